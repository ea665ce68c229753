"""Ranks and memory. `python -m benchmarks scaling`."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.interpolate import NearestNDInterpolator

import mpibloch
from benchmarks.replay import replay
from benchmarks.timing import print_header, print_row
from mpibloch.arrays import Floats
from mpibloch.job.reader import read_job
from mpibloch.plan import Plan
from mpibloch.running.tiles import Tiling, choose_shape

IRON = Path(__file__).parent / "jobs" / "map.toml"  # with the paper's physics
ONE_EDGE = 'edges=[{element="Fe", shell="L3", model="dipole"}]'
PEAK = """
import resource, sys
from mpibloch.cli.main import main
status = main(sys.argv[1:])
print(f"peak={resource.getrusage(resource.RUSAGE_SELF).ru_maxrss};")
sys.exit(status)
"""


def grid(side: int) -> list[str]:
    return [f"detector.x.count={side}", f"detector.y.count={side}"]


def launch(ranks: int, *overrides: str) -> tuple[mpibloch.Result, float, float]:
    """The result, the wall time after start-up, and the largest rank's peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out.h5")
        command = [
            "mpiexec",
            "-n",
            str(ranks),
            sys.executable,
            "-c",
            PEAK,
            "run",
            str(IRON),
            "-o",
            str(output),
        ]
        command += [word for override in overrides for word in ("--set", override)]
        peaks, began, ended = [], 0.0, 0.0
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=dict(os.environ)) as process:
            for line in process.stdout or ():
                began = time.perf_counter() if "positions" in line else began
                ended = time.perf_counter() if "Took" in line else ended
                peaks += [int(kib) * 1024e-6 for kib in re.findall(r"peak=(\d+)", line)]  # ranks share lines
        return mpibloch.load(output), ended - began, max(peaks)


def real_ranks() -> None:
    job = [*grid(25), ONE_EDGE, "method.name=mats"]
    (one, alone, _), (_, together, _) = launch(1, *job), launch(2, *job)
    print(
        f"Two ranks are {alone / together:.2f} times as fast as one ({together:.1f} s against {alone:.1f} s)."
    )
    same = np.array_equal(launch(64, *job)[0].intensity, one.intensity)
    print(f"64 oversubscribed ranks give {'the same bits' if same else 'OTHER NUMBERS'}.")


def memory() -> None:
    print_header("Peak memory of a rank", "job", "MB")
    for side in 100, 1000:
        peak = launch(2, *grid(side), ONE_EDGE, "reflections={row=1}")[2]
        print_row(f"{side**2:,} pixels, 3 beams, 2 ranks", f"{peak:.0f}")
    print_row("`mats` 10⁻⁶", f"{launch(1, *grid(3), 'method.name=mats', 'method.p_min=1e-6')[2]:.0f}")
    for method in "fast", "exact":
        peak = launch(1, *grid(4), ONE_EDGE, f"method.name={method}", "reflections.count=2000")[2]
        print_row(f"`{method}`, 2,000 beams", f"{peak:.0f}")


def tile_seconds(p_min: float, timed_tiles: int) -> Floats:
    """A tile that was not timed takes the time of the nearest one that was."""
    zone_axis = ["beam.direction=[0,0,1]", "beam.tilt.x=0", "sample.thickness_nm=50", "method.name=mats"]
    job = read_job(IRON, [*grid(201), *zone_axis, f"method.p_min={p_min}"])
    simulation = job.simulation()
    tiling = Tiling(simulation, choose_shape(simulation, Plan()))
    blocks = [tiling.positions(block) for block in range(tiling.blocks)]
    places = np.array(
        [[*np.abs(simulation.locality(job.points(block[:1]))[0, 2:]), 100 * len(block)] for block in blocks]
    )
    chosen, seconds = np.random.default_rng(0).choice(tiling.blocks, timed_tiles, replace=False), []
    simulation.compute(blocks[0], Plan())
    for block in chosen:
        start = time.perf_counter()
        simulation.compute(blocks[block], Plan())
        seconds.append(time.perf_counter() - start)
    return np.asarray(NearestNDInterpolator(places[chosen], seconds)(places))


def simulated_ranks() -> None:
    counts = 64, 256, 512, 1024
    print_header(
        "Simulated efficiency of a 201 × 201 MATS map on the zone axis (in brackets, without the writes)",
        "P_min", "a tile (s)", "on one rank (s)", *(f"{ranks} ranks" for ranks in counts),
    )  # fmt: skip
    for p_min, timed_tiles in (1e-4, 300), (1e-5, 100):
        times = tile_seconds(p_min, timed_tiles)
        cells = [f"{replay(times, ranks):.1%} ({replay(times, ranks, 0):.1%})" for ranks in counts]
        print_row(f"{p_min:g}", f"{times.min():.2f} to {times.max():.2f}", f"{times.sum():.0f}", *cells)


def main(words: list[str]) -> None:
    real_ranks()
    memory()
    simulated_ranks()
