"""Does `fit` find the thickness of flawed elastic patterns that it is told nothing about?

    python -m benchmarks disc_recovery [--first 1000] [--patterns 40]

The patterns are those of benchmarks/validation/camera_patterns.py. docs/patterns.md has the outcome.
"""

import argparse
import time
from typing import Any

import numpy as np

import mpibloch
from benchmarks.cases import bare
from benchmarks.validation.camera_patterns import Case, Truth, drawn
from mpibloch.arrays import Floats
from mpibloch.parallel.threads import one_thread
from mpibloch.studies.fitting.pose import rotated
from mpibloch.studies.fitting.report import PatternFit

RIGHT = 0.03  # of the thickness
PIXEL_MRAD = 0.1, 0.6
Atoms = dict[str, tuple[list[float], float]]  # the position and B of each element


def _crystal(a: float, group: str, atoms: Atoms) -> dict[str, Any]:
    sites = [{"element": name, "position": place, "b_iso": b} for name, (place, b) in atoms.items()]
    return {"cell": [a, a, a, 90, 90, 90], "space_group": group, "sites": sites, "absorption": "tds"}


def _job(crystal: dict[str, Any], beam: dict[str, Any], reflections: dict[str, Any]) -> dict[str, Any]:
    return bare(
        {
            "crystal": crystal,
            "sample": {"thickness_nm": 20},
            "beam": beam,
            "reflections": reflections,
            "detector": {"kind": "elastic"},
        }
    )


def _pacbed(crystal: dict[str, Any], kev: int, zone: list[int], basis: list[list[int]], beams: int) -> Case:
    beam = {"energy_kev": kev, "direction": zone, "g": basis[0]}
    return Case(_job(crystal, beam, {"count": beams, "zone": zone}), basis, (10, 100), PIXEL_MRAD, (7, 20))


def _two_beam(crystal: dict[str, Any], kev: int, zone: list[int], g: list[int], widest: float) -> Case:
    beam = {"energy_kev": kev, "direction": zone, "g": g, "condition": "two-beam"}
    return Case(_job(crystal, beam, {"row": 4}), [g], (50, 350), PIXEL_MRAD, (0.6 * widest, widest))


ORIGIN = [0.0, 0.0, 0.0]
STO = _crystal(3.905, "Pm-3m", {"Sr": (ORIGIN, 0.62), "Ti": ([0.5] * 3, 0.44), "O": ([0.5, 0.5, 0], 0.73)})
GAAS = _crystal(5.6533, "F-43m", {"Ga": (ORIGIN, 0.68), "As": ([0.25] * 3, 0.6)})
SILICON = _crystal(5.431, "Fd-3m:2", {"Si": ([0.125] * 3, 0.47)})
MGO = _crystal(4.212, "Fm-3m", {"Mg": (ORIGIN, 0.31), "O": ([0.5] * 3, 0.34)})
IRON = _crystal(2.8665, "Im-3m", {"Fe": (ORIGIN, 0.35)})
ALUMINIUM = _crystal(4.05, "Fm-3m", {"Al": (ORIGIN, 0.8)})
CASES = {
    "SrTiO3 [001]": _pacbed(STO, 200, [0, 0, 1], [[1, 0, 0], [0, 1, 0]], 200),
    "Al 220": _two_beam(ALUMINIUM, 200, [1, -1, 7], [2, 2, 0], 8),
    "GaAs [110]": _pacbed(GAAS, 200, [1, 1, 0], [[1, -1, 1], [-1, 1, 1]], 200),
    "Si 220": _two_beam(SILICON, 300, [1, -1, 7], [2, 2, 0], 5),
    "Si [110]": _pacbed(SILICON, 300, [1, 1, 0], [[1, -1, 1], [-1, 1, 1]], 150),
    "Fe 200": _two_beam(IRON, 200, [0, 1, 6], [2, 0, 0], 8),
    "MgO [001]": _pacbed(MGO, 120, [0, 0, 1], [[2, 0, 0], [0, 2, 0]], 80),
    "Fe [111]": _pacbed(IRON, 300, [1, 1, 1], [[1, -1, 0], [0, 1, -1]], 90),
}


def in_image(tilt: Any, rotation: float, flip: bool) -> Floats:
    """A vector of the crystal's frame, which is the same for all the settings that symmetry makes alike."""
    return np.asarray(rotated(np.radians(rotation)) @ np.multiply(tilt, [1, -1 if flip else 1]))


def line(truth: Truth, found: PatternFit) -> str:
    return (
        f"{truth.pixel:5.2f} {truth.thickness:6.1f} {found.thickness_nm / truth.thickness - 1:+8.2%} ± "
        f"{found.errors['thickness_nm'] / truth.thickness:5.2%} {found.pixel_mrad / truth.pixel - 1:+7.2%} "
        f"{found.unexplained:8.1%} {'trusted' if found.trusted else 'NOT trusted':>12}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--patterns", type=int, default=40)
    arguments, rows = parser.parse_args(), []
    print("seed case          mrad/px t (nm)   error of t     pixel  unexplained    verdict  CPU (s)")
    for seed in range(arguments.first, arguments.first + arguments.patterns):
        name, case = list(CASES.items())[seed % len(CASES)]
        job, image, truth, flaws = drawn(case, seed)
        start = time.process_time()
        found = mpibloch.fit(job, image)
        assert isinstance(found, PatternFit)
        seconds = time.process_time() - start
        print(f"{seed:4} {name:14} {line(truth, found)} {seconds:6.0f} ", *flaws, flush=True)
        error = found.thickness_nm - truth.thickness
        rows.append((error / truth.thickness, error / found.errors["thickness_nm"], found.trusted, seconds))
    errors, pulls, trusted, times = np.array(rows).T
    right, trusted = np.abs(errors) < RIGHT, trusted.astype(bool)
    print(
        f"Right within {RIGHT:.0%}: {right.sum()} of {len(rows)}, and {(right & trusted).sum()} of them "
        f"trusted. Wrong and trusted: {(~right & trusted).sum()}.\n"
        f"Of the trusted: {np.sqrt(np.mean(errors[trusted] ** 2)):.2%} rms, and "
        f"{np.mean(np.abs(pulls[trusted]) < 1):.0%} within one error bar. "
        f"Median time {np.median(times):.0f} CPU s, longest {times.max():.0f}."
    )


if __name__ == "__main__":
    with one_thread():
        main()
