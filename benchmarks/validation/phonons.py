"""`thermal = "rechannelled"` against abTEM's frozen phonons.

python -m benchmarks phonons            compares with the tables in tests/reference
python -m benchmarks phonons --peer     first makes them anew with abTEM 1.0.12, in 20 minutes
"""

import argparse
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import mpibloch
from benchmarks.cases import bare
from mpibloch.crystal.xray_tables import edge_energies
from mpibloch.inelastic.ionisation import ionisation

REFERENCE = Path(__file__).parents[2] / "tests" / "reference"
ENERGY = 200e3
GAAS, GAAS_B = 5.6533, {"Ga": 0.68, "As": 0.6}
GAAS_PLANES = 50, 150  # of (220), 2 Å apart
# In mrad, with x along the polar axis: on and near the zone axis, and then across a row far from it.
GAAS_TILTS = (0, 0), (-4, 0), (9, 3), (18, 8), (2.5, 53)
STO, STO_B = 3.905, {"Sr": 0.62, "Ti": 0.44, "O": 0.72}
STO_SITES = [
    ("Sr", 0, 0, 0),
    ("Ti", 0.5, 0.5, 0.5),
    ("O", 0.5, 0.5, 0),
    ("O", 0.5, 0, 0.5),
    ("O", 0, 0.5, 0.5),
]
STO_CELLS = 13, 26, 52
STO_PROBES = (0, 0), (0.125, 0), (0.25, 0.25), (0.375, 0.375), (0.5, 0.5), (0.5, 0)  # in cells
# Equivalent places, which halve the peer's noise: on a flank that of the same column, where it cancels.
STO_TWINS = (1, 1), (-0.125, 0), (1.25, 1.25), (0.625, 0.625), (1.5, 1.5), (1.5, 1)
CONVERGENCE, ANNULUS = 20, (60, 150)


def gaas_job() -> dict:
    sites = [{"element": "Ga", "position": [0, 0, 0]}, {"element": "As", "position": [0.25, 0.25, 0.25]}]
    x, y = (sorted(set(along)) for along in zip(*GAAS_TILTS, strict=True))
    return bare(
        {
            "crystal": _crystal(GAAS, sites, GAAS_B) | {"space_group": "F-43m"},
            "sample": {"thickness_nm": [planes * GAAS / 8**0.5 / 10 for planes in GAAS_PLANES]},
            "beam": {
                "energy_kev": ENERGY / 1e3,
                "direction": [1, 1, 0],
                "g": [0, 0, 2],
                "tilt": {"x": x, "y": y, "unit": "mrad"},
            },
            "detector": {"kind": "edx"},
            "edges": [{"element": element, "shell": "K", "model": "atomic"} for element in GAAS_B],
        }
    )


def sto_job() -> dict:
    sites = [{"element": element, "position": position} for element, *position in STO_SITES]
    across = [STO * step / 8 for step in range(5)]
    return bare(
        {
            "crystal": _crystal(STO, sites, STO_B),
            "sample": {"thickness_nm": [cells * STO / 10 for cells in STO_CELLS]},
            "beam": {
                "energy_kev": ENERGY / 1e3,
                "direction": [0, 0, 1],
                "g": [1, 0, 0],
                "convergence_mrad": CONVERGENCE,
            },
            "probe": {"x": across, "y": across},
            "detector": {"kind": "elastic", "aperture_mrad": list(ANNULUS)},
        }
    )


def _crystal(side: float, sites: list[dict], b_iso: dict[str, float]) -> dict:
    return {
        "cell": [side, side, side, 90, 90, 90],
        "sites": sites,
        "b_iso": b_iso,
        "absorption": "tds",
        "scattering_factors": "mott-bethe",
    }


def _frozen(atoms: Any, b_iso: dict[str, float], seed: int, **grid: Any) -> Any:
    """The pixels must be below 0.02 Å. abTEM spreads an atom over four of them, and on pixels of 0.05 Å its
    dark field is 15% too weak."""
    import abtem

    sigmas = {element: (b / 8 / np.pi**2) ** 0.5 for element, b in b_iso.items()}
    shaken = abtem.FrozenPhonons(atoms, 1, sigmas, seed=seed).randomize(atoms)
    return abtem.Potential(shaken, **grid).build(lazy=False)


def peer_gaas(configurations: int = 8) -> None:
    """Each plane's atoms are ionised by the wave that arrives there, with mpibloch's free-atom μ(K)."""
    import abtem
    from ase import Atoms

    side, spacing, points = GAAS, GAAS / 8**0.5, (640, 640)
    # x is [001], y is [1 −1 0] and z is [110]. Each plane lies in the middle of its slice.
    places = np.array([[0, 0, 0.25], [0.5, 0.5, 0.75], [0.25, 0, 0.75], [0.75, 0.5, 0.25]])
    unit = Atoms("Ga2As2", scaled_positions=places, cell=[side, 2 * spacing, 2 * spacing], pbc=True)
    period = unit * (2, 3, 1)
    q_x, q_y = np.meshgrid(
        *(
            2 * np.pi * np.fft.fftfreq(n, length / n)
            for n, length in zip(points, period.cell.lengths(), strict=False)
        ),
        indexing="ij",
    )
    q, maps = np.hypot(q_x, q_y), np.zeros((2, 2, *points))
    for edge, (element, b) in enumerate(GAAS_B.items()):
        mu = ionisation(element, "K", edge_energies(element)["K"], ENERGY, False)
        form = mu(q) / mu.values[0] * np.exp(-b * (q / 4 / np.pi) ** 2)
        for x, y, z in period.positions[period.symbols == element]:
            maps[edge, int(z // spacing)] += np.fft.ifft2(form * np.exp(-1j * (q_x * x + q_y * y))).real / 6
    yields = np.zeros((configurations, len(GAAS_TILTS), 2, len(GAAS_PLANES)))
    foil = period * (1, 1, GAAS_PLANES[-1] // 2)
    for seed in range(configurations):
        potential = _frozen(foil, GAAS_B, seed, gpts=points, slice_thickness=spacing * 1.00001, exit_planes=1)
        for number, tilt in enumerate(GAAS_TILTS):
            waves = abtem.PlaneWave(energy=ENERGY, tilt=tilt).multislice(potential, lazy=False)
            arriving = np.abs(waves.array.reshape(-1, *points)[:-1]) ** 2
            arriving /= arriving[0].mean()
            by_plane = np.einsum("zpxy,epxy->ezp", arriving.reshape(-1, 2, *points), maps).reshape(2, -1)
            # What the grid's aperture has removed goes on as plane waves.
            by_plane += 1 - arriving.mean(axis=(1, 2))
            yields[seed, number] = np.transpose([by_plane[:, :n].mean(axis=1) for n in GAAS_PLANES])
    _save("gaas-phonons.csv", "tilt,edge,thickness", yields)


def peer_sto(configurations: int = 24) -> None:
    import abtem
    from ase import Atoms

    places = np.array([position for _, *position in STO_SITES]) + np.array([0, 0, 0.25])
    unit = Atoms([site[0] for site in STO_SITES], scaled_positions=places, cell=[STO] * 3, pbc=True)
    foil, planes = unit * (3, 3, STO_CELLS[-1]), tuple(2 * cells - 1 for cells in STO_CELLS)
    scan = abtem.CustomScan(STO * np.vstack([STO_PROBES, STO_TWINS]))
    # A soft aperture would cut off the tails of the probe, which give a sixth of the signal between columns.
    probe, detector = (
        abtem.Probe(energy=ENERGY, semiangle_cutoff=CONVERGENCE, soft=False),
        abtem.AnnularDetector(*ANNULUS),
    )
    images = np.zeros((configurations, len(STO_CELLS), len(STO_PROBES)))
    for seed in range(configurations):
        potential = _frozen(
            foil, STO_B, seed, gpts=896, slice_thickness=STO / 2 * 1.00001, exit_planes=planes
        )
        counts = probe.scan(potential, scan, detector, lazy=False).array
        images[seed] = counts.reshape(len(STO_CELLS), 2, -1).mean(axis=1)
    _save("srtio3-phonons.csv", "thickness,probe", images)


def _save(name: str, axes: str, samples: np.ndarray) -> None:
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    rows = np.column_stack([list(np.ndindex(error.shape)), samples.mean(axis=0).ravel(), error.ravel()])
    np.savetxt(REFERENCE / name, rows, "%.5g", ",", header=f"{axes},value,standard_error", comments="")


def peer_table(crystal: str, *shape: int) -> np.ndarray:
    """[value or standard error, *shape]"""
    return np.loadtxt(REFERENCE / f"{crystal}-phonons.csv", delimiter=",", skiprows=1)[:, -2:].T.reshape(
        2, *shape
    )


def relative_yields(job: dict, tilts: np.ndarray, thermal: str) -> np.ndarray:
    """[tilt, edge, thickness] over the free atom's."""
    job = job | {"model": {"thermal": thermal}}
    result, energy = mpibloch.run(job), 1e3 * job["beam"]["energy_kev"]
    free = [
        ionisation(e["element"], e["shell"], edge_energies(e["element"])[e["shell"]], energy, False).values[0]
        for e in job["edges"]
    ]
    x, y = (job["beam"]["tilt"][name] for name in "xy")
    yields = [result.intensity[:, :, y.index(b), x.index(a), 0, 0] for a, b in tilts]
    return np.array(yields) / np.array(free)[:, None]


def _report_yields(name: str, job: dict, tilts: np.ndarray, peer: np.ndarray, errors: np.ndarray) -> None:
    modulation, nm = np.ptp(peer, axis=0), [round(t) for t in job["sample"]["thickness_nm"]]
    print(f"{name}: largest error over the tilts, in % of the modulation, at {nm} nm")
    print("  the peer's standard error", (100 * errors.max(axis=0) / modulation).round(1).tolist())
    for thermal in "absorbed", "rechannelled":
        gaps = relative_yields(job, tilts, thermal) - peer
        print(f"  {thermal}", (100 * np.abs(gaps).max(axis=0) / modulation).round(1).tolist())


def _feal_job() -> dict:
    return tomllib.loads((REFERENCE / "phonon.toml").read_text())


def compare_feal() -> None:
    rows = np.loadtxt(REFERENCE / "phonon.csv", delimiter=",", skiprows=1).reshape(3, -1, 5)
    for name, rules in ("", {}), (", zero layer alone", {"reflections": {"count": 630, "zone": [0, 0, 1]}}):
        _report_yields(
            f"FeAl [001], Fe K{name}", _feal_job() | rules, rows[0, :, 1:3], *rows[:, :, 3:].T[:, :, None]
        )


def compare_gaas() -> None:
    peer = peer_table("gaas", len(GAAS_TILTS), 2, len(GAAS_PLANES))
    _report_yields("GaAs [110], Ga K and As K", gaas_job(), np.array(GAAS_TILTS), *peer)


def compare_sto() -> None:
    peer, errors = peer_table("srtio3", len(STO_CELLS), len(STO_PROBES))
    x, y = np.rint(8 * np.transpose(STO_PROBES)).astype(int)
    print(f"SrTiO3 [001], {ANNULUS} mrad, [thickness, probe]: abTEM\n{peer.round(4)}")
    print(f"its standard error in %\n{(100 * errors / peer).round(1)}")
    for rules in {"count": 630}, {"count": 630, "zone": [0, 0, 1]}:
        result = mpibloch.run(sto_job() | {"model": {"thermal": "rechannelled"}, "reflections": rules})
        print(
            f"error in % with "
            f"{rules}\n{(100 * (result.intensity[0, :, 0, 0, 0, 0][:, y, x] / peer - 1)).round(1)}"
        )


def time_rocking() -> None:
    across = {"start": -20, "stop": 20, "count": 41}
    x_rays = _feal_job()
    x_rays["beam"]["tilt"] |= {"x": across, "y": across}
    elastic = x_rays | {"detector": {"kind": "elastic", "aperture_mrad": 3}}
    del elastic["edges"]
    for name, job in ("X-rays", x_rays), ("bright field", elastic):
        times = [time.process_time()]
        for thermal in "absorbed", "rechannelled":
            mpibloch.run(job | {"model": {"thermal": thermal}})
            times.append(time.process_time())
        plain, followed = np.diff(times)
        print(
            f"FeAl, 41 × 41 tilts, {name}: {followed:.1f} CPU s against {plain:.1f}, or "
            f"{followed / plain:.1f} times"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--peer", action="store_true")
    if parser.parse_args().peer:
        peer_gaas()
        peer_sto()
    compare_feal()
    compare_gaas()
    compare_sto()
    time_rocking()
