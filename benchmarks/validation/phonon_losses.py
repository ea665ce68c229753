"""The thermal background of energy losses, against multislice. `python -m benchmarks phonon_losses`.

The true background is what frozen phonons add to an absorptive potential. It is added to the absorbed signal
of the Bloch waves, so that the errors are those of the thermal model alone.
"""

import argparse

import numpy as np

from benchmarks.timing import print_header, print_row, run
from mpibloch.job.reader import read_job
from mpibloch.plan import Plan, Share, Slicing


def background(keys: dict, arrangements: int) -> np.ndarray:
    """Of the job's one edge, as [arrangement, position]."""

    def intensity(thermal: str, plan: Plan, shares: int = 1) -> np.ndarray:
        simulation = read_job(
            keys | {"method": {"name": "multislice"}, "model": {"thermal": thermal}}
        ).simulation()
        points = simulation.experiment.points(np.arange(simulation.point_count))
        return shares * np.array(
            [simulation.evaluate(points, plan, Share(n, shares))[0].ravel() for n in range(shares)]
        )

    slicing = Slicing(phonon_grid=2, arrangements=arrangements)
    absorbed, coherent = (
        intensity(one, Plan(slicing=slicing, terms="coherent")) for one in ("absorbed", "rechannelled")
    )
    return np.asarray(
        coherent - absorbed + intensity("rechannelled", Plan(slicing=slicing, terms="thermal"), arrangements)
    )


def _job(
    cell: list, group: str, sites: list, nm: float, beam: dict, edge: dict, detector: dict, **more: dict
) -> dict:
    listed = [{"element": element, "position": place, "b_iso": b} for element, place, b in sites]
    return {
        "crystal": {"cell": cell, "space_group": group, "sites": listed},
        "sample": {"thickness_nm": nm},
        "beam": beam,
        "edges": [edge],
        "detector": {"unit": "mrad"} | detector,
    } | more


IRON = [2.8665] * 3 + [90] * 3, "Im-3m", [("Fe", [0, 0, 0], 0.35)]
TITANATE = (
    [3.905] * 3 + [90] * 3,
    "Pm-3m",
    [("Sr", [0, 0, 0], 0.6), ("Ti", [0.5] * 3, 0.45), ("O", [0, 0.5, 0.5], 0.7)],
)
ARSENIDE = [5.653] * 3 + [90] * 3, "F-43m", [("Ga", [0, 0, 0], 0.63), ("As", [0.25] * 3, 0.68)]
MAGNESIA = [4.21] * 3 + [90] * 3, "Fm-3m", [("Mg", [0, 0, 0], 0.31), ("O", [0.5] * 3, 0.34)]
COPPER = [3.615] * 3 + [90] * 3, "Fm-3m", [("Cu", [0, 0, 0], 0.55)]
SILICON = [5.431] * 3 + [90] * 3, "Fd-3m:1", [("Si", [0, 0, 0], 0.46)]
WHITE_LINE = {"element": "Fe", "shell": "L3"}
MOMENTS = {"moments": {"Fe": "bcc Fe"}}
ON_AXIS = {"energy_kev": 200, "direction": [0, 0, 1], "g": [2, 0, 0]}
TWO_BEAM = {"energy_kev": 300, "direction": [0, 1, 6], "g": [2, 0, 0], "condition": "two-beam"}


def _edge(element: str, shell: str) -> dict:
    return {"element": element, "shell": shell, "window_ev": 30}


CASES = {
    "Fe L3, two beams, 20 nm": _job(
        *IRON,
        20,
        TWO_BEAM,
        WHITE_LINE,
        {"x": [-20, -7, 7], "y": [7, 20, 34], "aperture_mrad": 4},
        magnetism=MOMENTS,
    ),
    "Fe L3, [001], 30 nm": _job(
        *IRON, 30, ON_AXIS, WHITE_LINE, {"x": [0, 9, 26], "y": [0, 26], "aperture_mrad": 6}, magnetism=MOMENTS
    ),
    "O K of MgO, three beams, 100 kV, 40 nm": _job(
        *MAGNESIA,
        40,
        {"energy_kev": 100, "direction": [0, 1, 7], "g": [2, 0, 0]},
        _edge("O", "K"),
        {"x": [0, 18, 45], "y": [0, 30], "aperture_mrad": 8},
    ),
    "Ti L3 of SrTiO3, probe, 30 nm": _job(
        *TITANATE,
        30,
        ON_AXIS | {"convergence_mrad": 22},
        _edge("Ti", "L3"),
        {"aperture_mrad": 35},
        probe={"x": [0, 1.9525], "y": [0, 1.9525]},
    ),
    "As L3 of GaAs [110], probe, 20 nm": _job(
        *ARSENIDE,
        20,
        {"energy_kev": 200, "direction": [1, 1, 0], "g": [0, 0, 2], "convergence_mrad": 18},
        _edge("As", "L3"),
        {"aperture_mrad": 25},
        probe={"x": [0, 1.413, 3.5]},
    ),
    # The constants of mpibloch/signals/background.py were fitted to the cases above, and not to these.
    "Cu L3, two beams, 120 kV, 30 nm": _job(
        *COPPER,
        30,
        TWO_BEAM | {"energy_kev": 120, "direction": [0, 1, 5]},
        _edge("Cu", "L3"),
        {"x": [-30, 0, 12], "y": [0, 25], "aperture_mrad": 7},
    ),
    "Si K, [011], 300 kV, 60 nm": _job(
        *SILICON,
        60,
        {"energy_kev": 300, "direction": [0, 1, 1], "g": [4, 0, 0]},
        _edge("Si", "K"),
        {"x": [0, 10, 30], "y": [0, 20], "aperture_mrad": 6},
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", type=int, default=range(len(CASES)), help="by their numbers")
    parser.add_argument("--arrangements", type=int, default=6)
    arguments = parser.parse_args()
    titles = "case", "background's share", "error without it", "error with it", "reported", "peer's noise"
    print_header("Energy losses against frozen phonons, rms over the positions", *titles)
    for name, job in ([*CASES.items()][number] for number in arguments.cases):
        absorbed, result = run(job | {"model": {"thermal": "absorbed"}}), run(job)
        found = background(job, arguments.arrangements)
        true = absorbed.intensity.ravel() + found.mean(axis=0)
        shares = found.mean(axis=0) / true
        errors = shares, result.intensity.ravel() / true - 1, result["errors/budget/thermal"]
        noise = found.std(axis=0, ddof=1) / np.sqrt(len(found)) / true
        cells = (f"{np.sqrt(np.mean(np.square(one))):.1%}" for one in (*errors, noise))
        print_row(name, f"{shares.min():.0%} to {shares.max():.0%}", *cells)


if __name__ == "__main__":
    main()
