"""Does `fit` find the setting of elastic patterns that it is told nothing about, and refuse wrong ones?

    python -m benchmarks.disc_recovery [--first 0] [--settings 12]

A pattern is a run on a fine grid, with more beams than the fit has. It is then turned, perhaps mirrored, put
on a background of Lorentzians that the fit does not have, blurred, and given Poisson noise.
"""

import argparse
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

import mpibloch
from mpibloch.arrays import Floats
from mpibloch.job.reader import read_job
from mpibloch.studies.fitting.pattern import rotated
from mpibloch.studies.fitting.report import PatternFit


def _job(a: float, group: str, atoms: dict[str, Any], beam: dict[str, Any], beams: int) -> dict[str, Any]:
    sites = [{"element": name, "position": place, "b_iso": 0.5} for name, place in atoms.items()]
    return {
        "crystal": {"cell": [a, a, a, 90, 90, 90], "space_group": group, "sites": sites, "absorption": "tds"},
        "sample": {"thickness_nm": 20},
        "beam": {"energy_kev": 200} | beam,
        "reflections": {"count": beams},
        "detector": {"kind": "elastic"},
    }


GAAS = 5.6533, "F-43m", {"Ga": [0, 0, 0], "As": [0.25] * 3}
STO = 3.905, "Pm-3m", {"Sr": [0, 0, 0], "Ti": [0.5] * 3, "O": [0.5, 0.5, 0]}
IRON = 2.8665, "Im-3m", {"Fe": [0, 0, 0]}
ROW = {"zone_axis": [0, 0, 1], "tilt_deg": 10, "g": [2, 0, 0], "condition": "two-beam"}
CASES = {
    "GaAs [110] PACBED": _job(*GAAS, {"direction": [1, 1, 0], "g": [0, 0, 2], "convergence_mrad": 10}, 110),
    "SrTiO3 [001] PACBED": _job(*STO, {"direction": [0, 0, 1], "g": [1, 0, 0], "convergence_mrad": 20}, 140),
    "Fe two-beam CBED": _job(*IRON, ROW | {"convergence_mrad": 6}, 40),
    "GaAs [110] CBED": _job(*GAAS, {"direction": [1, 1, 0], "g": [0, 0, 2], "convergence_mrad": 3.2}, 110),
}


@dataclass(frozen=True)
class Truth:
    thickness: float
    tilt: tuple[float, float]  # mrad
    centre: tuple[float, float]
    rotation: float  # degrees
    flip: bool
    pixel: float  # mrad
    blur: float  # pixels


def recorded(job: dict[str, Any], truth: Truth, side: int, counts: float, seed: int = 0) -> Floats:
    fine = (np.arange(2 * side) - 0.5) / 2
    places = np.stack(np.meshgrid(fine - truth.centre[0], fine - truth.centre[1]), axis=-1)
    angles = truth.pixel * places @ rotated(np.radians(truth.rotation)) * [1, -1 if truth.flip else 1]
    reach = np.abs(angles).max() + truth.pixel
    axis = np.linspace(-reach, reach, 3 * side)
    beam = {key: value for key, value in job["beam"].items() if key != "condition"}
    true = job | {
        "sample": {"thickness_nm": truth.thickness},
        "beam": beam | {"tilt": {"x": truth.tilt[0], "y": truth.tilt[1], "unit": "mrad"}},
        "detector": {"kind": "elastic", "unit": "mrad", "x": axis, "y": axis},
    }
    indices = np.moveaxis((angles + reach) / (axis[1] - axis[0]), -1, 0)[::-1]
    image = ndimage.map_coordinates(mpibloch.run(true).intensity.squeeze(), indices, order=1)
    image += 0.08 * image.max() / (1 + (angles**2).sum(axis=-1) / 14**2) + 0.01 * image.max()
    image = ndimage.gaussian_filter(image, 2 * truth.blur).reshape(side, 2, side, 2).mean(axis=(1, 3))
    return np.asarray(np.random.default_rng(seed).poisson(counts * image / image.sum()), float)


def drawn(job: dict[str, Any], seed: int, side: int) -> Truth:
    random, read = np.random.default_rng(seed), read_job(job)
    nominal = np.array([read.beam.tilt.x[0] * read.geometry.g_length / read.geometry.scale("mrad"), 0])
    field = 2 * (job["beam"]["convergence_mrad"] + random.uniform(14, 22))
    return Truth(
        random.uniform(8, 120),
        tuple(nominal + random.uniform(-2, 2, 2)),
        tuple(side * random.uniform(0.42, 0.58, 2)),
        random.uniform(-180, 180),
        bool(random.integers(2)),
        field / side,
        random.uniform(0.5, 1.5),
    )


def in_image(tilt: Any, rotation: float, flip: bool) -> Floats:
    """A vector of the crystal's frame, which is the same for all the settings that symmetry makes alike."""
    return np.asarray(rotated(np.radians(rotation)) @ np.multiply(tilt, [1, -1 if flip else 1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--settings", type=int, default=12)
    arguments, side = parser.parse_args(), 160
    print(
        "seed case                 t (nm)  error ± σ     tilt (mrad)  pixel  unexplained  polarity  CPU (s)"
    )
    for seed in range(arguments.first, arguments.first + arguments.settings):
        name, job = list(CASES.items())[seed % len(CASES)]
        truth = drawn(job, seed, side)
        more_beams = job | {"reflections": {"count": round(1.4 * job["reflections"]["count"])}}
        image, start = recorded(more_beams, truth, side, 3e6, seed), time.process_time()
        found = mpibloch.fit(job, image)
        assert isinstance(found, PatternFit)
        tilt = in_image(found.tilt_mrad, found.rotation_deg, found.flip)
        tilt -= in_image(truth.tilt, truth.rotation, truth.flip)
        side_of_g = np.sign(np.cos(np.radians(truth.rotation)))  # g is the polar axis
        polarity = {None: "", 0: "not told", side_of_g: "right"}.get(found.polarity, "WRONG")
        print(
            f"{seed:3}  {name:20} {truth.thickness:6.1f} {found.thickness_nm - truth.thickness:+6.2f} ± "
            f"{found.errors['thickness_nm']:.2f} {np.hypot(*tilt):8.2f} "
            f"{found.pixel_mrad / truth.pixel - 1:+11.2%} "
            f"{found.unexplained:9.1%} {polarity:>10} {time.process_time() - start:8.0f}",
            *([] if found.trusted else ["not trusted"]),
            flush=True,
        )


if __name__ == "__main__":
    main()
