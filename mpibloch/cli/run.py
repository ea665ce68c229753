"""`mpibloch run`."""

import argparse
import math
import os
import sys
import time
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

from mpibloch.cli.options import add_overrides, positive, print_warning
from mpibloch.errors import InputError, Stopped
from mpibloch.parallel.launch import world
from mpibloch.parallel.stopping import StopRequest
from mpibloch.parallel.team import Team

if TYPE_CHECKING:
    from mpibloch.job.model import Job

REMEDY = "choose another output with -o, or replace it with --overwrite"
PLOT_SECONDS = 1.0  # that a stop waits for the picture of a complete result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "job", nargs="?", type=Path, help="default: ./job.toml, else the bundled iron example"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="OUT.h5", help="default: the job's name with .h5"
    )
    add_overrides(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace OUT, whatever it holds")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the result (.png, .pdf or .svg)")
    parser.add_argument(
        "--max-time", type=positive, metavar="SECONDS", help="then stop, resumably, with status 75"
    )
    parser.add_argument(
        "--write-every",
        type=positive,
        default=30.0,
        metavar="SECONDS",
        help="between checkpoints (default: 30)",
    )
    parser.add_argument(
        "--stop-file", type=Path, metavar="FILE", help="stop, resumably, once this file exists"
    )
    parser.add_argument(
        "--writer",
        choices=("collective", "rank0"),
        help="all ranks write by MPI-IO, or rank 0 for all (default: $MPIBLOCH_WRITER, else collective)",
    )
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def execute(arguments: argparse.Namespace) -> int:
    # Signals are caught before the slow imports, so that an early one does not kill the run.
    stop = StopRequest()
    stop.listen()
    deadline = time.monotonic() + (arguments.max_time or math.inf)

    comm = world(whole_allocation=True)
    stop.listen()  # again, as an MPI library may have set handlers of its own
    if comm is None:
        print("mpibloch: no MPI library was found, so this runs as one process", file=sys.stderr)
    with Team(comm, stop) as team:
        stop.file = arguments.stop_file if team.rank == 0 else None
        _run(team, arguments, deadline)
    return 0


def _run(team: Team, arguments: argparse.Namespace, deadline: float) -> None:
    from mpibloch.running.loop import Timing
    from mpibloch.running.progress import Progress
    from mpibloch.running.runner import Options, run_job

    timing = Timing(arguments.write_every, deadline)
    options = Options(
        arguments.overwrite,
        timing,
        not arguments.quiet,
        writer=arguments.writer,
        remedy=REMEDY,
        warn=print_warning,
    )
    say = Progress(team.rank == 0 and not arguments.quiet).say
    job_path, output = team.from_first(lambda: _paths(arguments))
    if arguments.job is None:
        say(f"Running {'job.toml' if job_path == Path('job.toml') else 'the bundled iron example'}.")
    run_job(team, lambda: _read(job_path, arguments.overrides), output, options)
    team.stop.is_late, picture = True, arguments.plot
    if picture:
        try:
            team.stoppably(lambda: _draw(output, picture) if team.rank == 0 else None, PLOT_SECONDS)
        except Stopped:  # 75 would have a script run it again
            picture = None
            Progress(team.rank == 0).say(f"Stopped before the picture; mpibloch plot {output} draws it.")
    say(f"Wrote {output}" + (f" and {picture}." if picture else "."))


def _paths(arguments: argparse.Namespace) -> tuple[Path, Path]:
    job = arguments.job
    if job is None:
        bundled = Path(str(files("mpibloch.jobs") / "iron.toml"))
        job = Path("job.toml") if os.path.lexists("job.toml") else bundled
    output = arguments.output or Path(job.stem + ".h5")
    if output.exists() and job.exists() and output.samefile(job):
        raise InputError(f"{output}: the output would replace the job file")
    if arguments.plot:
        from mpibloch.plots import check_picture_path

        check_picture_path(arguments.plot)
        if os.path.realpath(arguments.plot) == os.path.realpath(output):
            raise InputError(f"{output}: -o and --plot name the same file")
    return job, output


def _read(path: Path, overrides: list[str]) -> "Job":
    from mpibloch.job.reader import read_job

    job = read_job(path, overrides)
    for warning in job.warnings:
        print_warning(warning)
    return job


def _draw(result: Path, picture: Path) -> None:
    from mpibloch.plots import plot
    from mpibloch.results.result import read_result

    plot([read_result(result)], picture)
