"""`mpibloch.check`."""

import os
import time
from typing import Any

from mpibloch.api.running import JobSource
from mpibloch.job.description import describe, format_description
from mpibloch.job.loading import Overrides
from mpibloch.job.model import Job
from mpibloch.job.reader import read_job
from mpibloch.parallel.threads import one_thread
from mpibloch.plots import check_picture_path
from mpibloch.results.display import Printed
from mpibloch.running.estimate import estimate
from mpibloch.running.progress import duration_text
from mpibloch.running.resources import size_text
from mpibloch.running.schema import file_bytes

IMPORT_SECONDS = 0.7  # of Python and the libraries


class Checked(Printed, dict[str, Any]):
    """Holds what `mpibloch check --json` prints, and prints as the command does."""

    def __str__(self) -> str:
        return f"{format_description(self)}\n{cost_text(self['cost'])}"


def check(
    job: JobSource, *, overrides: Overrides = (), plot: str | os.PathLike[str] | None = None
) -> Checked:
    """The crystal as read, the geometry and the cost. `plot` draws the spots and the detector."""
    parsed = read_job(job, overrides).announced()
    if plot is not None:
        from mpibloch.plots.setup import draw_setup

        check_picture_path(plot)
        draw_setup(parsed, plot)
    with one_thread():
        return Checked(describe(parsed), cost=cost_of(parsed))


def cost_of(job: Job) -> dict[str, Any]:
    start = time.perf_counter()
    simulation = job.simulation()
    found = estimate(simulation, IMPORT_SECONDS + time.perf_counter() - start)
    return {
        "method": job.method.name,
        "beams": simulation.beam_count,
        "cpu_hours": found.cpu_seconds / 3600,
        "rough": found.guessed,
        "memory_per_rank_bytes": simulation.memory_bytes,
        "file_bytes": file_bytes(simulation),
        "suggested_ranks": found.ranks,
    }


def cost_text(cost: dict[str, Any]) -> str:
    seconds, ranks = 3600 * cost["cpu_hours"], cost["suggested_ranks"]
    quality = "with guessed settings" if cost["rough"] else "from a few timed steps"
    return (
        f"\nCost, by {cost['method']} at {cost['beams']} beams\n"
        f"  CPU time       {duration_text(seconds)} ({cost['cpu_hours']:.2g} CPU hours), {quality}\n"
        f"  memory a rank  up to {size_text(cost['memory_per_rank_bytes'])}\n"
        f"  result file    {size_text(cost['file_bytes'])}\n"
        f"  ranks          {ranks} suggested: {duration_text(seconds / ranks)} and start-up"
    )
