"""What rank 0 alone does to the result file: making it, taking it up again, and declaring it complete."""

import io
from contextlib import closing, nullcontext
from dataclasses import dataclass
from pathlib import Path

from mpibloch.errors import InputError, RunError
from mpibloch.formats.hdf5 import new_hdf5, read_values
from mpibloch.formats.outputs import drafted
from mpibloch.results.result import opened
from mpibloch.running.checksums import is_sealed
from mpibloch.running.schema import DONE, SUMS, Plan, changing, lay_out
from mpibloch.running.tiles import Tiling
from mpibloch.running.writer import Writer
from mpibloch.simulation.simulation import Simulation
from mpibloch.version import VERSION


@dataclass(frozen=True)
class Earlier:
    """What an unfinished file holds."""

    plan: Plan
    compute_seconds: float = 0.0
    damaged_tiles: int = 0


def create(target: Path | io.BytesIO, simulation: Simulation, plan: Plan) -> None:
    place = drafted(target) if isinstance(target, Path) else nullcontext(target)
    with place as stream, new_hdf5(stream) as file:
        lay_out(file, simulation, plan)


def take_up(path: Path, simulation: Simulation) -> Earlier:
    """Readies an unfinished file of this job for more tiles. Refuses any other file."""
    try:
        with opened(path, is_input=False) as file:
            if read_values(file["job"]) != simulation.experiment.text:
                raise InputError(f"{path}: it holds a different job")
            if file.attrs["complete"] and file[DONE][...].all():
                raise InputError(f"{path}: it already holds this job's finished result")
            if file.attrs["version"] != VERSION or SUMS not in file:
                began = str(file.attrs["version"])[:20]
                raise InputError(f"{path}: mpibloch {began} began it, and only that can finish it")
            if not is_sealed(file, changing(simulation)):
                raise InputError(f"{path}: the file is damaged (its axes, job or plan have changed)")
            plan = Plan.from_json(read_values(file["restart/plan"]))
            seconds = float(file.attrs["compute_seconds"])
        try:
            with closing(Writer(path, simulation, Tiling(simulation, plan.tiles))) as writer:
                damaged = writer.damaged()
                writer.forget(damaged)
                writer.record(complete=False, ranks=0, startup_seconds=0.0)
        except (OSError, RuntimeError, LookupError, ValueError, TypeError) as error:
            raise InputError(f"{path}: the file is damaged, or cannot be written ({error})") from None
    except InputError as error:
        raise InputError(f"{error}; choose another output with -o, or replace it with --overwrite") from None
    return Earlier(plan, seconds, len(damaged))


def complete(target: Path | io.BytesIO, simulation: Simulation, tiling: Tiling) -> None:
    """Only a file that is found under its name, and reads back as it was written, is called complete."""
    try:
        if isinstance(target, Path):
            with opened(target, is_input=False) as file:
                if read_values(file["job"]) != simulation.experiment.text or not is_sealed(
                    file, changing(simulation)
                ):
                    raise InputError(f"{target}: it was replaced or damaged during the run")
        with closing(Writer(target, simulation, tiling)) as writer:
            if not writer.is_whole():
                raise InputError(
                    f"{target}: some tiles do not read back as they were written. The same command computes "
                    "them again; if the file system has no locks across nodes, add --writer rank0"
                )
            writer.record(complete=True)
    except InputError as error:
        raise RunError(str(error)) from None
    except OSError as error:
        raise RunError(f"{target}: cannot be read back ({error})") from None
