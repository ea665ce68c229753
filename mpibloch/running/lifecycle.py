"""What rank 0 alone does to the result file: making it, taking it up again, and declaring it complete."""

import io
from contextlib import closing, nullcontext
from dataclasses import dataclass
from pathlib import Path

from mpibloch.errors import InputError, RunError
from mpibloch.formats.hdf5 import new_hdf5, read_values
from mpibloch.formats.outputs import drafted
from mpibloch.results.checksums import SUMS, Poll, damage, is_finished, is_sealed, is_whole
from mpibloch.results.result import held_jobs, opened
from mpibloch.running.schema import Schedule, lay_out
from mpibloch.running.tiles import Tiling
from mpibloch.running.writer import Writer
from mpibloch.simulation.simulation import Simulation
from mpibloch.version import VERSION


@dataclass(frozen=True)
class Earlier:
    """What an unfinished file holds."""

    schedule: Schedule
    compute_seconds: float = 0.0


def create(target: Path | io.BytesIO, simulation: Simulation, schedule: Schedule, poll: Poll) -> None:
    place = drafted(target) if isinstance(target, Path) else nullcontext(target)
    with place as stream, new_hdf5(stream, poll) as file:
        lay_out(file, simulation, schedule)


def take_up(path: Path, simulation: Simulation, poll: Poll) -> Earlier:
    """Of a file of this job that lacks tiles, or has damaged ones. Refuses any other file."""
    with opened(path, is_input=False) as file:
        if simulation.experiment.text not in held_jobs(file):
            raise InputError(f"{path}: it holds a different job")
        if not damage(file, file, is_complete=False) and is_finished(file, poll):
            raise InputError(f"{path}: it already holds this job's finished result")
        if SUMS in file and not is_sealed(file):
            raise InputError(f"{path}: the file is damaged (its axes, job or plan have changed)")
        if file.attrs["version"] != VERSION or SUMS not in file:
            state = "the file is damaged. " * bool(file.attrs["complete"])
            began = str(file.attrs["version"])[:20]
            raise InputError(f"{path}: {state}mpibloch {began} began it, and only that can finish it")
        schedule = Schedule.from_json(read_values(file["restart/plan"]))
        return Earlier(schedule, float(file.attrs["compute_seconds"]))


def reopen(path: Path, simulation: Simulation, tiling: Tiling, poll: Poll) -> int:
    """Readies that file for more tiles, and returns how many were damaged."""
    try:
        with closing(Writer(path, simulation, tiling)) as writer:
            damaged = writer.damaged(poll)
            writer.record(complete=False, ranks=0, startup_seconds=0.0)
            writer.forget(damaged)
    except (OSError, RuntimeError, LookupError, ValueError, TypeError) as error:
        raise InputError(f"{path}: the file is damaged, or cannot be written ({error})") from None
    return len(damaged)


def complete(target: Path | io.BytesIO, simulation: Simulation, tiling: Tiling, poll: Poll) -> None:
    """Only a file that is found under its name, and reads back as it was written, is called complete."""
    try:
        if isinstance(target, Path):
            with opened(target, is_input=False) as file:
                if simulation.experiment.text not in held_jobs(file) or not is_sealed(file):
                    raise InputError(f"{target}: it was replaced or damaged during the run")
                if not is_whole(file, poll):
                    raise InputError(
                        f"{target}: some tiles do not read back as they were written. The same command "
                        "computes them again; if the file system has no locks across nodes, add "
                        "--writer rank0"
                    )
        with closing(Writer(target, simulation, tiling)) as writer:
            writer.record(complete=True)
    except InputError as error:
        raise RunError(str(error)) from None
    except OSError as error:
        raise RunError(f"{target}: cannot be read back ({error})") from None
