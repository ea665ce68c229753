"""Multislice against `exact` on perfect crystals, and its time against a supercell's length.

`python -m benchmarks multislice [exact] [length] [constants] [stepper]`
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import fft

from benchmarks.speed import FOLDER
from benchmarks.timing import best_seconds, print_header, print_row, run
from mpibloch.bloch.beams import BeamChooser, Beams
from mpibloch.crystal.metric import lattice_of
from mpibloch.job.loading import load
from mpibloch.job.reader import read_job
from mpibloch.kernels.slices import LANES
from mpibloch.multislice.grid import Grid, in_lanes
from mpibloch.plan import Plan, Slicing
from mpibloch.signals.norms import Errors, pattern_errors, relative_errors

Keys = dict[str, Any]
BEAMS, IMAGE_BEAMS = 630, 300  # an image takes hundreds of whole solves


def site(element: str, *position: float, b_iso: float = 1.2) -> Keys:
    return {"element": element, "position": list(position), "b_iso": b_iso}


# Light and soft crystals, for which `exact` comes within 0.5% of its limit with a few hundred beams.
# Their atoms lie about the middle of the cell's depth, as they do in the mean over every way to cut it.
POLAR = {
    "cell": [3.112, 3.112, 4.982, 90, 90, 120],
    "sites": [
        site("Al", 7 / 12, 11 / 12, 0),
        site("Al", 11 / 12, 7 / 12, 0.5),
        site("N", 7 / 12, 11 / 12, 0.382),
        site("N", 11 / 12, 7 / 12, 0.882),
    ],
}
TRICLINIC: Keys = {
    "cell": [3.1, 3.4, 3.0, 82, 97, 104],
    "sites": [site("Ti", 0.1, 0.2, 0.33, b_iso=2), site("O", 0.55, 0.4, 0.8, b_iso=2)],
}
IRON = {"cell": [2.8665] * 3 + [90] * 3, "sites": [site("Fe", x, x, x, b_iso=0.35) for x in (0, 0.5)]}
MOMENT = {"spin": 2, "orbital": 0.1, "holes": 3.4}
TILT = {"x": -3, "y": 2, "unit": "mrad"}
PIXELS = {"unit": "mrad", "x": [-7, 3, 12], "y": [-5, 8]}
PROBE = {"x": [0, 1.1], "y": 0.6, "defocus_nm": 3, "aberrations": {"C12": 4, "phi12": 20}}


def signals(edge: Keys, x_ray: Keys) -> dict[str, Keys]:
    cone, elastic = {"convergence_mrad": 7}, {"kind": "elastic"}
    loss, x_rays = {"detector": PIXELS, "edges": [edge]}, {"detector": {"kind": "edx"}, "edges": [x_ray]}
    scanned = {"beam": cone, "probe": PROBE}
    return {
        "energy loss": loss,
        "X-rays": x_rays,
        "spots": {"detector": elastic | {"x": [-1, 0, 1], "aperture_mrad": 2}},
        "discs": {"detector": elastic | PIXELS, "beam": cone},
        "4D-STEM": {"detector": elastic | PIXELS} | scanned,
        "dark-field image": {"detector": elastic | {"aperture_mrad": [12, 30]}} | scanned,
        "X-ray image": x_rays | scanned,
        "energy-loss image": loss | {"detector": {"unit": "mrad", "x": 9, "y": 8}} | scanned,
    }


def perfect_crystals() -> Iterator[tuple[str, Keys]]:
    """Each foil has a whole number of cells, so that it holds as many atoms as a mean over depth does."""
    polar: Keys = {
        "crystal": POLAR,
        "sample": {"thickness_nm": 50 * 0.3112},
        "beam": {"energy_kev": 200, "direction": [1, 1, 0], "g": [0, 0, 2], "tilt": TILT},
    }
    reciprocal = np.linalg.inv(lattice_of(TRICLINIC["cell"])).T
    spacing = 1 / np.linalg.norm(reciprocal[2])
    triclinic: Keys = {
        "crystal": TRICLINIC,
        "sample": {"thickness_nm": 5 * spacing, "normal": [0, 0, 1]},
        "beam": {"energy_kev": 200, "direction": [0, 0, 1], "g": [1, 0, 0], "tilt": TILT},
        "magnetism": {"moments": {"Ti": MOMENT}, "direction": [0.3, 0.4, 0.87]},
    }
    for name, job, edge, x_ray in (
        ("AlN", polar, {"element": "N", "shell": "K", "model": "tensor"}, {"element": "N", "shell": "K"}),
        ("triclinic", triclinic, {"element": "Ti", "shell": "L3"}, {"element": "Ti", "shell": "L3"}),
    ):
        for signal, keys in signals(edge, x_ray).items():
            own: Keys = job | keys | {"beam": job["beam"] | keys.get("beam", {})}
            if "probe" in keys and job is triclinic:  # a probe needs a surface across the beam
                own["beam"]["direction"] = (reciprocal[2] @ reciprocal.T).tolist()
            if "image" in signal:  # its oblique terms need fewer directions in a thin foil
                own["sample"] = job["sample"] | {"thickness_nm": 0.32 * job["sample"]["thickness_nm"]}
            yield f"{name}, {signal}", own
    yield (
        "iron, two-beam EMCD at 9.5°",
        {
            "crystal": IRON,
            "sample": {"thickness_nm": 20},
            "beam": {"energy_kev": 300, "direction": [0, 1, 6], "g": [2, 0, 0], "condition": "two-beam"},
            "detector": {"x": [-0.5, 0.5, 1.4], "y": [-1.2, -0.5, 0.5]},
            "edges": [{"element": "Fe", "shell": "L3"}],
            "magnetism": {"moments": {"Fe": MOMENT}},
        },
    )


@contextmanager
def beams_on_the_sphere() -> Iterator[None]:
    """The Bloch equations drop γ², which turns a beam at s from the Ewald sphere by s²t/2k. That phase counts
    only under a probe. Here each beam's diagonal is its true distance from the sphere, which mends it."""
    choose = BeamChooser.choose

    def mended(*arguments: Any, **options: Any) -> Beams:
        beams = choose(*arguments, **options)
        p, s = 0.5 / beams.scales**2, beams.excitation
        return replace(beams, excitation=np.sqrt(np.maximum(p * p + 2 * p * s, 0)) - p)

    with patch.object(BeamChooser, "choose", mended):
        yield


def against_exact(job: Keys, beams: int, method: Keys) -> Errors:
    job = job | {"model": {"thermal": "absorbed"}}
    results = (
        run(job | {"method": {"name": "multislice"}}),
        run(job | {"method": method, "reflections": {"count": beams}}),
    )
    sliced, bloch = (np.array([one.intensity[0], one.magnetic[0]]) for one in results)
    return (relative_errors if "edges" in job else pattern_errors)(sliced, bloch)


def exact() -> None:
    titles = "case", "beams", "rms", "largest", "magnetic/intensity", "rms, with the beams on the sphere"
    print_header("Multislice against `exact`", *titles)
    for name, job in perfect_crystals():
        beams = IMAGE_BEAMS if "image" in name else BEAMS
        cells = [f"{error:.2%}" for error in against_exact(job, beams, {"name": "exact"})]
        with beams_on_the_sphere():
            mended = f"{against_exact(job, beams, {'name': 'exact'}).rms:.2%}" if "probe" in job else ""
        print_row(name, beams, *cells, mended)


def longer(times: int) -> Keys:
    """The job `column`, with one iron column in so many times the length, and so many times the places."""
    job = dict(load(FOLDER / "plain" / "column.toml"))
    crystal, sites = job["crystal"], []
    for copy in range(times):
        for one in crystal["sites"]:
            element = "Ti" if copy and one["element"] == "Fe" else one["element"]
            sites.append(
                {"element": element, "position": [(one["position"][0] + copy) / times, *one["position"][1:]]}
            )
    cell, count = [times * crystal["cell"][0], *crystal["cell"][1:]], 128 * times
    job["probe"] = job["probe"] | {"x": {"start": 0, "stop": cell[0] * (1 - 1 / count), "count": count}}
    return job | {"crystal": {"cell": cell, "sites": sites}, "beam": job["beam"] | {"g": [8 * times, 0, 0]}}


def length() -> None:
    print_header("A line scan over a longer cell", "times the length", "seconds", "times as long")
    first = 0.0
    for times in 1, 10:
        start = time.perf_counter()
        run(longer(times))
        seconds = time.perf_counter() - start
        first = first or seconds
        print_row(times, f"{seconds:.1f}", f"{seconds / first:.1f}")


def constants() -> None:
    """Those that no self-check refines, on a bright-field image and a pattern with frozen phonons."""
    print_header("Constants of multislice", "constant", "changed to", "rms change")
    changes = [
        "sample.thickness_nm=20",
        "detector.x=[0, 9, 18, 27]",
        "detector.y=[0, 13]",
        "method.name=multislice",
    ]

    def pattern() -> Any:
        simulation = read_job(
            FOLDER / "plain" / "pacbed.toml", [*changes, "beam.tilt={x=5, y=2, unit='mrad'}"]
        ).simulation()
        points = simulation.experiment.points(np.arange(simulation.point_count))
        return simulation.evaluate(points, Plan(slicing=Slicing(arrangements=24)))[:, None]

    usual = pattern()
    for name, value in (
        ("solver.PHONON_WIDTH", 19),
        ("solver.SLOPE_STEP", 1e-4),
        ("grid.FILL", 2 / 3),
        ("transmission.DEPTH_NODES", 20),
    ):
        with patch(f"mpibloch.multislice.{name}", value):
            print_row(f"`{name}`", f"{value:.3g}", f"{pattern_errors(pattern(), usual).rms:.2%}")


def stepper() -> None:
    print_header("One split step, in ns for a pixel of a wave", "grid", "compiled", "by scipy.fft", "ratio")
    for side in 4.0, 12.0, 40.0:
        grid = Grid(side * np.eye(2), 30.0)
        waves, transmission = (
            np.ones((2 * LANES, *grid.shape), np.complex64),
            np.ones(grid.shape, np.complex64),
        )
        state = grid.stepper.state(np.ones((len(grid.g), len(waves)), np.complex64))
        propagator = in_lanes(np.full((len(grid.g), 2, 1), np.sqrt(0.5)))

        def by_library(waves: Any = waves, factors: Any = transmission) -> None:
            waves *= factors
            waves = fft.fft2(waves, overwrite_x=True)
            waves *= factors
            fft.ifft2(waves, overwrite_x=True)

        steps = partial(grid.stepper.step, state, transmission, propagator), by_library
        ours, theirs = (1e9 * best_seconds(step) / waves.size for step in steps)
        print_row("{} × {}".format(*grid.shape), f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}")


if __name__ == "__main__":
    tables = {one.__name__: one for one in (exact, length, constants, stepper)}
    for word in sys.argv[1:] or tables:
        tables[word]()
