"""Every command here starts from a job or from a result."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpibloch.axes import Axis, Place, slices
from mpibloch.errors import InputError
from mpibloch.formats.inputs import guarding_inputs
from mpibloch.job import values
from mpibloch.job.model import Job
from mpibloch.job.reader import read_job
from mpibloch.parallel.launch import world
from mpibloch.parallel.team import Team
from mpibloch.parallel.threads import one_thread
from mpibloch.results.result import Result, axes_of, job_of, read_result, unfinished_note
from mpibloch.running.runner import Options, run_job
from mpibloch.signals.datasets import ELASTIC_EDGE
from mpibloch.simulation.settling import settle


@dataclass(frozen=True)
class Overridden:
    """A file, with the KEY=VALUE strings of `--set`."""

    path: Path
    overrides: Sequence[str]

    def __fspath__(self) -> str:
        return str(self.path)


Source = str | os.PathLike[str] | Mapping[str, Any] | Result


class Study:
    """A job, and its result once that is asked for. Every rank of the team makes the same calls."""

    def __init__(self, source: Source, team: Team) -> None:
        self.team = team
        self.stored, self.job = team.from_first(lambda: _read(source))

    @property
    def result(self) -> Result:
        if self.stored is None:
            self.stored = self._run(self.job, Options())
        return self.stored

    @property
    def edges(self) -> Axis:
        if not self.job.edges:
            return ELASTIC_EDGE
        names = tuple(f"{edge.element} {edge.shell}" for edge in self.job.edges)
        return Axis("edge", np.array([edge.energy for edge in self.job.edges]), "eV", names)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Those of the result, without the edges."""
        if self.stored is not None:
            return axes_of(self.stored)[1:]
        return self.job.thickness_axis, *self.job.point_axes, *self.job.image_axes

    def axes_at(self, at: Place | None) -> dict[str, Axis]:
        """By name, with one value of each that the place names."""
        return {a.name: a.sliced(part) for a, part in zip(self.axes, slices(self.axes, at), strict=True)}

    def need_edges(self, command: str) -> None:
        if not self.job.edges:
            raise InputError(f'{command} is for inner-shell edges, and detector.kind is "elastic"')

    def compute(self, job: Job) -> Result:
        """A job made from the study's own, whose other errors would only be measured and told again."""
        return self._run(job, Options(settle=partial(settle, measures_all=False)))

    def _run(self, job: Job, options: Options) -> Result:
        return Result(run_job(self.team, lambda: job, None, options) or b"")


@contextmanager
def studying(source: Source, comm: Any = None) -> Iterator[Study]:
    with Team(world() if comm is None else comm) as team, one_thread(), guarding_inputs():
        yield Study(source, team)


def _read(source: Source) -> tuple[Result | None, Job]:
    overrides = source.overrides if isinstance(source, Overridden) else ()
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if path.suffix.lower() in (".h5", ".hdf5") or (path.is_file() and h5py.is_hdf5(path)):
            source = read_result(path)
    if not isinstance(source, Result):
        return None, read_job(source, overrides).announced()
    if overrides:  # the stored numbers are then of another job
        return None, read_job(source.job, overrides)
    if note := unfinished_note(source):
        if not np.isfinite(source.intensity).any():
            raise InputError("the result is unfinished, and holds no position yet")
        warnings.warn(f"the result is {note}", stacklevel=1)
    return source, job_of(source)


def checked(name: str, value: Any, check: Callable[[Any], Any]) -> Any:
    """An argument from Python, checked as a job's keys are."""
    try:
        return check(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def positive(name: str, value: Any, high: float = 1e30, zero: bool = False) -> float:
    return float(checked(name, value, values.between(0, high) if zero else values.positive(high)))
