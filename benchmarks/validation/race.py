"""Multislice beside abTEM, on one core. `python -m benchmarks race PYTHON [JOB ...]`.

PYTHON is that of an environment with abTEM 1.0.12. abTEM gets FFTW, a small box, a coarse grid and the
crystal's symmetry, and its start-up is not counted. Its frozen phonons run a few times, and the time for a
noise of 1% follows from their scatter. Its core-loss scan runs at a few places, and is scaled to all.
"""

import argparse
import json
import math
import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import mpibloch
from benchmarks.speed import FOLDER, command
from benchmarks.timing import print_header, print_row
from mpibloch.constants import wavenumber
from mpibloch.crystal.scattering import gaussians
from mpibloch.job.reader import read_job

A, B, PIXELS, CELLS, LOSS = 3.905, 0.5, 48, 6, 456.0  # six cells give the jobs' pixels of 1.07 mrad
SAMPLES, TOLERANCE = 4, 0.01
CORE_LOSS = [
    "crystal.absorption=0",
    "crystal.scattering_factors=peng",
    "model.retardation=false",
    "sample.thickness_nm=19.9",
    "detector={aperture_mrad=30}",
    f'edges=[{{element="Ti", shell="L3", model="dipole", energy_ev={LOSS}}}]',
]
CORE_LOSS_PLACES = list(range(24, 32))  # from a Ti column to between two columns


def by_abtem(python: str, name: str, changes: list[str], scan: Any, folder: Path, **case: Any) -> Any:
    job = read_job(FOLDER / "plain" / f"{name}.toml", changes)
    structure = job.crystal.structure
    lengths = np.diag(structure.lattice)
    repeats = [max(1, round(CELLS * A / length)) for length in lengths[:2]]
    case = {
        "elements": [site.element for site in structure.sites],
        "positions": [(site.position % 1 * lengths).tolist() for site in structure.sites],
        "cell": lengths.tolist(),
        "repeats": repeats,
        "pixels": [round(n * length / A) * PIXELS for n, length in zip(repeats, lengths, strict=False)],
        "slices": [math.ceil(2 * t / A) for t in job.sample.thickness],
        "factors": {e: (np.array(gaussians(e, "peng")) + [[0], [B]]).tolist() for e in structure.contents},
        "cone": 1e3 * job.beam.convergence,
        "aperture": 1e3 * job.detector.aperture,
        "is_soft": bool(job.detector.shape),
        "scan": np.asarray(scan).tolist(),
        "b": B,
        "pool": 8,
        "samples": SAMPLES,
        "q_z": 0,
    } | case
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    script = Path(__file__).with_name("race_abtem.py")
    subprocess.run(
        [python, "-P", script, json.dumps(case), folder / "abtem"], env=os.environ | threads, check=True
    )
    return np.load(folder / "abtem.npz")


def patterns(found: Any, steps: int) -> Any:
    """[sample, foil, y, x, place y, place x] per steradian, from the places of one eighth of the cell."""
    middle = found["values"].shape[-1] // 2
    wedge = found["values"][..., middle - 37 : middle + 38, middle - 37 : middle + 38]
    wedge = wedge.reshape(SAMPLES, -1, *wedge.shape[-3:]) * (CELLS * A * wavenumber(200e3) / (2 * np.pi)) ** 2
    whole, counts = np.zeros((*wedge.shape[:2], 75, 75, steps, steps)), np.zeros((steps, steps))
    for (i, j), pattern in zip(eighth(steps), np.moveaxis(wedge, 2, 0), strict=True):
        for x, y, image in (i, j, pattern.swapaxes(2, 3)), (j, i, pattern):
            for along_x, along_y in (1, 1), (1, -1), (-1, 1), (-1, -1):
                whole[..., along_y * y, along_x * x] += image[..., ::along_y, ::along_x]
                counts[along_y * y, along_x * x] += 1
    return whole / counts


def eighth(steps: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(steps // 2 + 1) for j in range(i + 1)]


def distance(values: Any, reference: Any) -> float:
    """The largest rms difference of any foil, over the rms value."""
    axes = tuple(range(1, reference.ndim))
    return float(np.sqrt(((values - reference) ** 2).mean(axes) / (reference**2).mean(axes)).max())


def row(python: str, name: str, folder: Path) -> list[str]:
    changes, job = (CORE_LOSS, "column") if name == "core-loss" else ([], name)
    words = [word for change in changes for word in ("--set", change)]
    seconds = command("run", FOLDER / "plain" / f"{job}.toml", "-o", folder / f"{name}.h5", *words)[0]
    ours = mpibloch.load(folder / f"{name}.h5").intensity[0, :, 0, 0]
    line = np.c_[np.arange(128) * 8 * A / 128, np.full(128, A / 2)]
    if name == "core-loss":
        q_z = wavenumber(200e3) - wavenumber(200e3 - LOSS)
        found = by_abtem(python, job, changes, line[CORE_LOSS_PLACES], folder, q_z=q_z, samples=1)
        ours, theirs = (
            ours.ravel()[CORE_LOSS_PLACES],
            found["values"].reshape(-1, len(CORE_LOSS_PLACES)).sum(axis=0),
        )
        apart = distance(theirs[None] / theirs.mean(), ours[None] / ours.mean())
        needed, run = found["seconds"].sum() * 65 / len(theirs), f"{len(theirs)} of 65 places"
    else:
        if name == "column":  # it has a mirror through the iron, at the place 8
            found = by_abtem(python, job, [], line[8:73], folder)
            each, ours = found["values"].reshape(SAMPLES, 1, -1), ours.reshape(1, -1)[:, 8:73]
        else:
            steps = 16 if name == "4d-stem" else 8
            found = by_abtem(python, job, [], np.array(eighth(steps)) * A / steps, folder)
            each = patterns(found, steps)
            each = each if name == "4d-stem" else each.mean(axis=(4, 5))
        mean = each.mean(axis=0)
        count = max(1, math.ceil((distance(mean + each.std(axis=0, ddof=1), mean) / TOLERANCE) ** 2))
        needed, run, apart = (
            count * found["seconds"].min(),
            f"{SAMPLES} of {count} arrangements",
            distance(mean, ours),
        )
    cells = f"{seconds:.1f}", run, f"{found['seconds'].sum():.0f}", f"{apart:.1%}", f"{needed:.0f}"
    return [f"`{name}`", *cells, f"{needed / seconds:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python")
    parser.add_argument("jobs", nargs="*", default=["pacbed", "4d-stem", "column", "core-loss"])
    arguments = parser.parse_args()
    titles = "job", "mpibloch (s)", "abTEM ran", "in (s)", "results apart", "abTEM needs (s)", "ratio"
    print_header("Whole jobs beside abTEM", *titles)
    with TemporaryDirectory() as scratch:
        for one in arguments.jobs:
            print_row(*row(arguments.python, one, Path(scratch)))
