"""`mpibloch.sweep`."""

import hashlib
import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch.api.running import JobSource, computed
from mpibloch.axes import Axis
from mpibloch.errors import InputError
from mpibloch.job.loading import Overrides, override_list
from mpibloch.job.model import Job
from mpibloch.job.reader import read_job
from mpibloch.job.section import shown
from mpibloch.parallel.launch import world
from mpibloch.parallel.team import Team
from mpibloch.results.result import Result, held_jobs, opened, read_result
from mpibloch.results.sweep import Sweep, is_number, swept_axis
from mpibloch.results.units import signal_units
from mpibloch.running.progress import is_interactive
from mpibloch.running.runner import Options

MAX_VALUES = 1000
REMEDY = "remove it, choose another folder, or compute every value again with overwrite=True"


def sweep(
    job: JobSource,
    key: str,
    values: Iterable[Any],
    folder: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    overrides: Overrides = (),
    overwrite: bool = False,
    progress: bool | None = None,
) -> Sweep:
    """Runs the job at each value of a key, such as "beam.energy_kev", and gives one result with that axis.

    Every value is checked before any is computed. With `folder`, each result is kept there, and a second
    call computes only what is missing. The other arguments are those of `run`.
    """
    with Team(world() if comm is None else comm) as team:
        axis, jobs, names = team.from_first(lambda: _jobs(job, key, values, overrides))
        paths = team.from_first(lambda: _paths(folder, axis, jobs, names))
        has_bar = is_interactive() if progress is None else progress
        results = []
        for number, (one, path) in enumerate(zip(jobs, paths, strict=True)):
            bar = f"{axis.text(number)} ({number + 1} of {len(jobs)})" if has_bar else None
            kept = None if overwrite else team.from_first(partial(_finished, path, one))
            options = Options(overwrite, remedy=REMEDY, bar=bar)
            results.append(kept or computed(team, _given(one), path, options))
    return Sweep(key, axis, results)


def _finished(path: Path | None, job: Job) -> Result | None:
    """Any other file in its place is left to the run, which resumes, mends or refuses it."""
    if path:
        with suppress(InputError), opened(path, is_input=False) as file:
            if job.text in held_jobs(file) and (result := read_result(path)).complete:
                return result
    return None


def _given(job: Job) -> Callable[[], Job]:
    return lambda: job


def _jobs(
    source: JobSource, key: str, given: Iterable[Any], overrides: Overrides
) -> tuple[Axis, list[Job], list[str]]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"sweep: expected a list of values for {shown(key)}, not {shown(given)}")
    values = [
        value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for _, value in zip(range(MAX_VALUES + 1), given, strict=False)
    ]
    if not 0 < len(values) <= MAX_VALUES:
        raise InputError(f"sweep: {shown(key)} needs from 1 to {MAX_VALUES} values")
    jobs = [read_job(source, [*override_list(overrides), *override_list({key: value})]) for value in values]
    for value, job in zip(values, jobs, strict=True):
        for (name, first), (_, other) in zip(_frame(jobs[0]), _frame(job), strict=False):
            if first != other:
                raise InputError(
                    f"sweep: {key} = {shown(value)} changes {name}, which the results must share. "
                    "An axis takes a list in the job itself; other such jobs are run one by one"
                )
    axis = swept_axis(key, values)
    if np.unique(axis.values).size < len(values):
        raise InputError(f"sweep: a value of {key} is given twice")
    notices = [warning for job in jobs for warning in job.warnings]
    beam_turns = any((job.beam.direction != jobs[0].beam.direction).any() for job in jobs)
    if jobs[0].sample.normal is None and beam_turns:
        notices.append("sample.normal is not given, so the surface turns with the beam; one foil needs it")
    for notice in dict.fromkeys(notices):
        warnings.warn(notice, stacklevel=1)
    return axis, jobs, [_file_name(value) for value in values]


def _frame(job: Job) -> list[tuple[str, Any]]:
    """What must be alike for results to stack."""
    axes = job.thickness_axis, *job.point_axes, *job.image_axes
    per_angle = job.detector.is_per_steradian
    return [
        ("the kind of signal", (job.detector.kind, len(axes))),
        ("the edges", [(edge.element, edge.shell) for edge in job.edges]),
        ("the signal's unit", (per_angle, [signal_units(edge, per_angle) for edge in job.edges])),
        *((f"the axis {axis.name}", (axis.units, axis.values.tolist())) for axis in axes),
    ]


def _file_name(value: Any) -> str:
    """The same in every call. The digest parts values that are alike in the letters that a name may hold."""
    if is_number(value):
        return str(float(value)).removesuffix(".0")
    text = json.dumps(value, sort_keys=True, default=repr)
    letters = re.sub(r"[^A-Za-z0-9.-]+", "_", text)[:40].strip("_")
    return f"{letters}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _paths(
    folder: str | os.PathLike[str] | None, axis: Axis, jobs: list[Job], names: list[str]
) -> list[Path | None]:
    """The file that holds a job already, whatever its value was called; or else a new one."""
    if folder is None:
        return [None] * len(jobs)
    path, held = Path(folder).expanduser(), dict[str, Path]()
    try:
        path.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: this folder cannot be made ({error.strerror})") from None
    for kept in sorted(path.glob(f"{axis.name}=*.h5")):
        with suppress(InputError), opened(kept, is_input=False) as file:
            held |= dict.fromkeys(held_jobs(file), kept)
    return [
        held.get(job.text, path / f"{axis.name}={name}.h5") for job, name in zip(jobs, names, strict=True)
    ]
