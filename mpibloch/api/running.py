"""`mpibloch.run`."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpibloch.job.loading import Overrides
from mpibloch.job.model import Job
from mpibloch.job.reader import read_job
from mpibloch.parallel.launch import world
from mpibloch.parallel.team import Team
from mpibloch.results.result import Result, read_later, read_result
from mpibloch.running.progress import is_interactive
from mpibloch.running.resources import node_memory, ranks_on_node
from mpibloch.running.runner import Options, run_job

JobSource = str | os.PathLike[str] | Mapping[str, Any]


def run(
    job: JobSource,
    output: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    overwrite: bool = False,
    overrides: Overrides = (),
    progress: bool | None = None,
) -> Result:
    """Computes a job, given as the path of a TOML file or as a mapping of the same shape.

    With `output` the result goes to that HDF5 file, and an unfinished file of the same job is resumed.
    Without it nothing is written. Every rank of `comm` (by default MPI's world) must make the call, and
    every rank gets the result. Bad input raises `InputError`.

    `overrides` change keys as `--set` does: {"beam.energy_kev": 200}. A progress bar shows by default on
    a terminal and in Jupyter.
    """

    def read() -> Job:
        return read_job(job, overrides).announced()

    has_bar = is_interactive() if progress is None else progress
    options = Options(overwrite, bar="mpibloch" if has_bar else None)
    with Team(world() if comm is None else comm) as team:
        return computed(team, read, None if output is None else Path(output), options)


def computed(team: Team, read: Callable[[], Job], path: Path | None, options: Options) -> Result:
    content = run_job(team, read, path, options)
    if path is None:
        return Result(content or b"")
    # A few copies of the file on each rank must leave the node room.
    fits = team.size == 1 or 4 * ranks_on_node(team) * path.stat().st_size < node_memory()
    return team.together(lambda: read_result(path) if fits else read_later(path))
