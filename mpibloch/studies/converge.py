"""The fewest beams and the loosest method that meet a target, judged on a few positions.

An error is the rms relative error of the intensity, or five times the rms error of magnetic/intensity if
that is larger, as for the tolerance of `fast`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpibloch import limits
from mpibloch.arrays import Floats
from mpibloch.engine.engine import Engine
from mpibloch.engine.probes import probes
from mpibloch.engine.problem import Problem
from mpibloch.engine.self_check import errors_of, first_accuracy
from mpibloch.engine.settings import Settings
from mpibloch.engine.tuning import tune
from mpibloch.job.model import Job, Method
from mpibloch.studies.source import Study, positive

FIRST_COUNT, GROWTH = 30, 1.5
LEAST_REFERENCE = 500  # below it, the values can rest for several steps while still 5% off
BEAMS_SHARE = 0.85  # of the target; the method's error adds in quadrature
MAX_POSITIONS = 1000


@dataclass(frozen=True)
class Convergence:
    met: bool
    settings: dict[str, float]  # by the job's keys, such as "reflections.count"
    error: float  # with these settings
    beams: dict[int, float]  # the error from the beams alone, at each count
    method: dict[float, float]  # the whole error at each value of the method's setting
    notes: tuple[str, ...]

    def __str__(self) -> str:
        lines = []
        key = next((key for key in self.settings if key.startswith("method.")), "")
        for name, errors in ("reflections.count", self.beams), (key, self.method):
            lines += [f"{name:>18}    error"] * bool(errors)
            lines += [f"{value:>18g} {error:8.3%}" for value, error in errors.items()]
        flags = " ".join(f"--set {key}={value:g}" for key, value in self.settings.items())
        if not self.met:
            verdict = f"The target was NOT met. The tightest settings tried: {flags}"
        else:
            verdict = (
                f"For an error of {self.error:.2%}, use: {flags}" if flags else "There is nothing to set."
            )
        return "\n".join([*lines, *self.notes, verdict])


def find_settings(study: Study, target: float, positions: int, max_beams: int) -> Convergence:
    target = positive("target", target, 0.5)
    positions = math.ceil(positive("positions", positions, MAX_POSITIONS))
    max_beams = math.ceil(positive("max_beams", max_beams, limits.BEAMS))
    job, notes = study.job, []
    if job.beam.convergence or job.detector.aperture:
        notes.append(
            "The aperture and the convergence were left out; their means can only smooth the errors."
        )
    job = replace(job, beam=replace(job.beam, convergence=0), detector=replace(job.detector, aperture=0))
    job = replace(job, store_channels=False)

    def compute(count: int | None, method: Method | None = None) -> Floats:
        """Without a method, by `fast` at a fifth of the target, and without its costly check."""
        rules = job.reflections if count is None else replace(job.reflections, count=count, w_max=None)
        trial = replace(job, reflections=rules, method=method or replace(job.method, name="fast"))
        problem = study.team.from_first(lambda: Problem.of(trial))
        if method is None:
            return _probe(study, problem, Settings(first_accuracy(problem, target / 5)), positions)
        return _probe(study, problem, tune(problem, study.team.map).settings, positions)

    settings, count, beams, met = dict[str, float](), None, dict[int, float](), True
    if job.reflections.listed is not None:
        notes.append("The job names its beams, so they were kept, and their own error is not counted.")
        reference = compute(None, replace(job.method, name="exact"))
    else:
        allowed = target * (1 if job.method.name == "exact" else BEAMS_SHARE)
        values: dict[int, Floats] = {}
        for count in _counts(max_beams):
            values[count] = reference = compute(count)
            changes = {n: _error(value, reference) for n, value in values.items()}
            # What lies beyond the last count, if the error falls as 1/count.
            rest = max((changes[n] * n / (count - n) for n in [*values][-3:-1]), default=math.inf)
            beams = {n: change + rest for n, change in changes.items()}
            if met := count >= LEAST_REFERENCE and rest <= allowed:
                break
        count = min(
            (n for n in beams if all(beams[m] <= allowed for m in beams if m >= n)), default=max(beams)
        )
        settings["reflections.count"] = count = count if met else max(beams)
        if not met:
            notes.append(f"{count} beams do not show convergence; raise --max-beams or the target.")
        if job.reflections.w_max is not None:
            notes.append("Take reflections.w_max out of the job: the count stands in its place.")
    error, tried = beams.get(count or 0, 0.0), {}
    if met and job.detector.kind == "eels":
        same_beams, beam_error = values[count] if count else reference, error
        for key, value, method in _tighter(job, target, count):
            tried[value] = error = math.hypot(beam_error, _error(compute(count, method), same_beams))
            settings[f"method.{key}"] = value
            if method.name == "wgbs":
                settings["method.norm_min"] = method.norm_min
            if error <= target:
                break
        else:
            notes += ['This method does not get there; try method.name = "fast" or "exact".'] * bool(tried)
    return Convergence(met and error <= target, settings, error, beams, tried, tuple(notes))


def _probe(study: Study, problem: Problem, settings: Settings, count: int) -> Floats:
    """[intensity or magnetic, ...]"""
    engine = Engine(problem, settings)
    pieces = [piece for piece in np.array_split(probes(problem, count), study.team.size) if piece.size]
    datasets = engine.layout.split(np.hstack(study.team.map(engine.compute, pieces)))
    return np.array([datasets["intensity"], datasets["magnetic"]])


def _error(values: Floats, reference: Floats) -> float:
    errors = errors_of(values, reference)
    return max(errors["rms"], 5 * errors["magnetic_rms"])


def _counts(most: int) -> list[int]:
    """Round numbers. A last small step would pass for convergence, so the ladder stops short of the limit."""
    ladder = [int(float(f"{FIRST_COUNT * GROWTH**step:.2g}")) for step in range(20)]
    return [count for count in ladder if count <= most] or [most]


def _tighter(job: Job, target: float, count: int | None) -> Iterator[tuple[str, float, Method]]:
    method = job.method
    if method.name == "fast":
        for step in range(6):
            value = max(float(f"{target * 0.5 / 2**step:.2g}"), limits.TOLERANCE)
            yield "tolerance", value, replace(method, tolerance=value)
    elif method.name in ("mats", "ats"):
        for value in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7):
            yield "p_min", value, replace(method, p_min=value)
    elif method.name == "wgbs":
        listed = job.reflections.listed
        beams = len(listed) if listed is not None else count or 1
        for size in [*(n for n in (8, 13, 20, *_counts(beams)) if n < beams), beams]:
            norm = 0.0 if size == beams else float(f"{min(method.norm_min, 0.1 / size):.1g}")
            yield "sum_count", size, replace(method, sum_count=size, sum_w_max=None, norm_min=norm)
