"""An aberrated CBED pattern of SiC on [110], beside abTEM's multislice, in CPU seconds.

    python -m benchmarks cbed [--cells 5 7]

Both get the same scattering factors and the same pixels, which are those of abTEM's supercell. A difference
is the rms over the pixels, over the rms intensity, from our pattern with many beams. Imports are not timed.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import mpibloch
from benchmarks.cases import bare
from mpibloch.arrays import Floats
from mpibloch.constants import wavenumber
from mpibloch.crystal.scattering import gaussians
from mpibloch.parallel.threads import one_thread

A, B_ISO, KEV, MRAD, REACH_MRAD, PERIODS = 4.3596, 0.8, 300, 20.0, 50.0, 50
PERIOD = A / np.sqrt(2)  # along the beam, and along y
POSITION = 0.7, 0.4
LENS = {"C10": 2.0, "C12": 1.5, "phi12": 20.0, "C21": 60.0, "phi21": -40.0, "C30": 5e3}  # nm and degrees
OURS = [(60, 0.01), (80, 0.01), (100, 0.01), (150, 0.01), (250, 0.01), (250, 0.003)]  # beams, tolerance
THEIRS = [(24,), (32,), (48,), (64,), (96,)]  # points along a


def orders(cells: tuple[int, int]) -> list[tuple[Floats, float]]:
    """Along x and y: the pixels' numbers, and their pitch in mrad."""
    pitches = [2e3 * np.pi / (n * a * wavenumber(1e3 * KEV)) for n, a in zip(cells, (A, PERIOD), strict=True)]
    return [(np.arange(-(n := int(REACH_MRAD / pitch)), n + 1.0), pitch) for pitch in pitches]


def ours(cells: tuple[int, int], beams: int, tolerance: float, periods: int = PERIODS) -> Floats:
    """[x, y], in units of the incident disc."""
    x, y = (numbers * pitch for numbers, pitch in orders(cells))
    sites = [("Si", [0, 0, 0]), ("C", [0.25, 0.25, 0.25])]
    job = bare(
        {
            "crystal": {
                "cell": [A, A, A, 90, 90, 90],
                "space_group": "F-43m",
                "sites": [{"element": name, "position": place, "b_iso": B_ISO} for name, place in sites],
            },
            "sample": {"thickness_nm": periods * PERIOD / 10},
            "beam": {"energy_kev": KEV, "direction": [1, 1, 0], "g": [0, 0, 2], "convergence_mrad": MRAD},
            "reflections": {"count": beams} | ({"zone": [1, 1, 0]} if beams < 500 else {}),
            "probe": {"x": POSITION[0], "y": POSITION[1], "aberrations": LENS},
            "detector": {"kind": "elastic", "unit": "mrad", "x": x, "y": y},
            "method": {"tolerance": tolerance},
        }
    )
    return np.asarray(mpibloch.run(job).intensity.squeeze().T * np.pi * (1e-3 * MRAD) ** 2)


def theirs(cells: tuple[int, int], points: int, periods: int = PERIODS) -> Floats:
    """abTEM's fastest route: a slice for each plane of atoms, whose transmission function is made once."""
    import abtem
    from abtem.antialias import AntialiasAperture
    from abtem.multislice import FresnelPropagator, conventional_multislice_step
    from ase import Atoms

    # abTEM's own "peng" is another fit, so it gets our Gaussians, with the displacement factor folded in.
    factors = {element: np.array(gaussians(element, "peng")) + [[0], [B_ISO]] for element in ("Si", "C")}
    frame = np.array([[0, 0, np.sqrt(2)], [1, -1, 0], [1, 1, 0]]) / np.sqrt(2)
    cubic = A * np.array([[0, 0, 0], [0.5, 0, 0.5], [0.25, 0.25, 0.25], [0.75, 0.25, 0.75]])
    atoms = Atoms("Si2C2", cubic @ frame.T + [0, 0, PERIOD / 4], cell=[A, PERIOD, PERIOD], pbc=True)
    atoms.wrap()
    cell = abtem.Potential(
        atoms,
        gpts=(points, 3 * points // 4),
        slice_thickness=PERIOD / 2 * (1 + 1e-9),
        parametrization=abtem.parametrizations.PengParametrization(factors),
        projection="infinite",
    ).build(lazy=False)
    period, propagator, limit = cell.tile(cells), FresnelPropagator(), AntialiasAperture()
    first, second = period.generate_slices()
    half = first.copy()
    half.array = first.array / 2  # our surfaces run through the cell's origin, and so halve a plane of atoms
    half, first, second = (
        limit.bandlimit(one.transmission_function(1e3 * KEV)) for one in (half, first, second)
    )
    lens = {name: np.radians(value) if name.startswith("phi") else 10 * value for name, value in LENS.items()}
    probe = abtem.Probe(
        energy=1e3 * KEV, semiangle_cutoff=MRAD, soft=False, gpts=period.gpts, extent=period.extent, **lens
    )
    waves = probe.build(scan=[POSITION], lazy=False)
    incident = np.abs(np.fft.fft2(np.squeeze(waves.array))).max()
    for step in [half, *(periods - 1) * [second, first], second, half]:
        waves = conventional_multislice_step(waves, step, propagator, limit)
    x, y = (numbers.astype(int) for numbers, _ in orders(cells))
    return np.asarray(np.abs(np.fft.fft2(np.squeeze(waves.array))[np.ix_(x, y)] / incident) ** 2)


def difference(pattern: Floats, reference: Floats) -> float:
    return float(np.linalg.norm(pattern - reference) / np.linalg.norm(reference))


def _row(name: str, route: Callable[..., Floats], arguments: tuple[Any, ...], reference: Floats) -> float:
    """The seconds, if the route is within 1%."""
    start = time.process_time()
    error = difference(route(*arguments), reference)
    seconds = time.process_time() - start
    print(f"{name:44} {error:7.2%} {seconds:8.2f} s", flush=True)
    return seconds if error < 0.01 else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs=2, default=[5, 7], help="of the supercell")
    cells = tuple(parser.parse_args().cells)
    warnings.simplefilter("ignore")
    import abtem

    abtem.config.set({"fftw.planning_effort": "FFTW_ESTIMATE"})  # measuring costs more than it saves here
    theirs((1, 1), 32, 1)  # compiles abTEM's kernels
    reference, best = ours(cells, 600, 0.004), []
    print(f"{reference.shape[0]} × {reference.shape[1]} pixels")
    for route, ladder, name in (
        (ours, OURS, "mpibloch, {} beams, tolerance {}"),
        (theirs, THEIRS, "abTEM, {} points along a"),
    ):
        times = (_row(name.format(*step), route, (cells, *step), reference) for step in ladder)
        best.append(next((seconds for seconds in times if seconds < np.inf), np.inf))
    print(f"Within 1%, abTEM takes {best[1] / best[0]:.1f} times as long.")


if __name__ == "__main__":
    with one_thread():
        main()
