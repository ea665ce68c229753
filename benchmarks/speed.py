"""Whole jobs, from the command to the file. `python -m benchmarks speed [JOB ...]`."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import mpibloch
from benchmarks.timing import print_header, print_row, zheevd_seconds
from mpibloch.job.reader import read_job
from mpibloch.methods.table import SLICED
from mpibloch.plan import Plan
from mpibloch.quadrature.levels import Spiral
from mpibloch.running.schema import Schedule
from mpibloch.simulation.check_points import check_directions, check_indices
from mpibloch.simulation.self_check import SelfCheck

FOLDER = Path(__file__).parent / "jobs"
# The limit and the aim of each, in zheevd.
JOBS = {
    "plain/iron-map": (90, 25),
    "plain/fege-map": (120, 30),
    "plain/eels-image": (250, 60),
    "plain/edx-image": (150, 40),
    "plain/dark-field": (90, 30),
    "plain/pacbed": (80, 15),
    "plain/4d-stem": (100, 20),
    "plain/column": (130, 25),
    "plain/interface": (750, 150),
    "map": (20, 8),
    "zone": (30, 8),
    "tight": (130, 40),
    "series": (100, 30),
    "cone-map": (170, 40),
    "cone-apertures": (80, 20),
    "wide": (400, 100),
    "image": (600, 200),
}
# A child starts with its parent's peak memory, so a small process goes between.
MEASURED = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(" ", time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
POINTS, SKIPPED = 6, 45  # the first points are those of the self-check


def command(*words: str | Path, ranks: int = 1) -> tuple[float, float, str]:
    """Its seconds, the peak memory of its largest process in MB, and what it printed."""
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] if ranks > 1 else []
    whole = [sys.executable, "-S", "-c", MEASURED, *launcher, sys.executable, "-m", "mpibloch", *words]
    done = subprocess.run(whole, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    if done.returncode:
        raise SystemExit(f"mpibloch {' '.join(map(str, words))} failed")
    printed, seconds, kilobytes = done.stdout.rsplit(maxsplit=2)
    return float(seconds), int(kilobytes) / 1e3, printed


def errors(path: Path, result: mpibloch.Result) -> tuple[float, float | None]:
    """The rms error against `exact` at a few pairs of directions; and that of the means against far finer
    ones.

    `exact` would take hours for a cone and an aperture at these sizes. `accuracy` does that with fewer beams.
    """
    job = read_job(path)
    simulation, plan = job.simulation(), Schedule.from_json(result["restart/plan"]).settled.plan
    check, points = SelfCheck(simulation), check_directions(simulation, SKIPPED + POINTS)[-POINTS:]
    sums = Plan(plan.accuracy, plan.is_reduced, beams=plan.beams)
    if not job.edges:
        points, sums = check.trial.first_sums(plan)[0], replace(sums, directions=Spiral(samples=4))
    of_sums = simulation.signal.errors(
        check.values(points, sums), check.values(points, replace(sums, accuracy=0.0, is_reduced=False))
    )
    finer = plan.directions and simulation.signal.directions(plan.directions.level + 2, job.method.tolerance)
    if finer is None:
        return of_sums.rms, None
    indices = check_indices(job, SKIPPED + POINTS)[-POINTS:]
    found = np.reshape(
        [result.intensity, result.magnetic], (2, -1, simulation.point_count, simulation.pixels)
    )
    reference = check.values(job.points(indices), replace(plan, directions=finer))
    return of_sums.rms, simulation.signal.errors(found[:, :, indices], reference).rms


def row(name: str, output: Path) -> list[str]:
    job, before = FOLDER / f"{name}.toml", zheevd_seconds()
    seconds, memory, _ = command("run", job, "-o", output)
    unit = (before + zheevd_seconds()) / 2
    paired = command("run", job, "-o", output, "--overwrite", ranks=2)[0]
    predicted = 3600 * json.loads(command("check", job, "--json")[2])["cost"]["cpu_hours"]
    result = mpibloch.load(output)
    is_sliced = result.job["method"]["name"] == SLICED  # `python -m benchmarks supercells` has its errors
    sums, means = (None, None) if is_sliced else errors(job, result)
    cells = [f"`{name}`", f"{seconds:.1f}", f"{seconds / unit:.0f}", "{}, {}".format(*JOBS[name])]
    cells += [f"{predicted:.1f}", f"{memory:.0f}", f"{seconds / paired:.2f}", f"{result['errors/total']:.1%}"]
    return [*cells, *("–" if error is None else f"{error:.2%}" for error in (sums, means))]


def main(names: list[str]) -> None:
    titles = "job", "seconds", "zheevd", "limit, aim", "`check` says (s)", "memory (MB)", "two ranks gain"
    print_header("Whole jobs on one rank", *titles, "total error", "of the sums", "of the means")
    with TemporaryDirectory() as folder:
        for name in names or JOBS:
            print_row(*row(name, Path(folder) / f"{Path(name).name}.h5"))
    print(f"\nOne bare zheevd of size 630 takes {1e3 * zheevd_seconds():.0f} ms.")
