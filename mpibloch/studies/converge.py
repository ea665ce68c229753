"""The fewest beams and the loosest method that meet a target, judged on a few positions.

An error is the rms relative error of the intensity, or five times the rms error of magnetic/intensity if
that is larger, as for the tolerance of `fast`.
"""

import math
from dataclasses import dataclass, replace

from mpibloch import limits
from mpibloch.arrays import Floats
from mpibloch.methods.base import Choice
from mpibloch.methods.fast.calibration import first_accuracy
from mpibloch.methods.table import METHODS, WHOLE
from mpibloch.results.display import Printed
from mpibloch.simulation.calibration import FEW_BEAMS, calibrate, signals_at
from mpibloch.simulation.pattern_checks import pattern_errors, pattern_spots
from mpibloch.simulation.simulation import Simulation
from mpibloch.simulation.spot_checks import errors_of, spot_indices
from mpibloch.studies.source import Study, positive

FIRST_COUNT, GROWTH = 30, 1.5
LEAST_REFERENCE = 500  # below it, the values can rest for several steps while still 5% off
BEAMS_SHARE = 0.85  # of the target; the method's error adds in quadrature
MAX_POSITIONS = 1000


@dataclass(frozen=True)
class Convergence(Printed):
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
    is_elastic = job.detector.kind == "elastic"
    error_of = _pattern_error if is_elastic else _error
    if not is_elastic and (job.beam.convergence or job.detector.aperture):
        notes.append(
            "The aperture and the convergence were left out; their means can only smooth the errors."
        )
        job = replace(job, beam=replace(job.beam, convergence=0), detector=replace(job.detector, shape=None))
    job, method = replace(job, probe=None, store_channels=False), METHODS[job.method.name](job.method)
    points = (
        pattern_spots(job.simulation(), positions) if is_elastic else job.points(spot_indices(job, positions))
    )

    def compute(count: int | None, choice: Choice | None = None) -> Floats:
        """Without a method, by `fast` at a fifth of the target, and without its costly check."""
        rules = job.reflections if count is None else replace(job.reflections, count=count, w_max=None)
        layers = tuple(
            layer if count is None or layer.has_own_reflections else replace(layer, reflections=rules)
            for layer in job.layers
        )
        simulation = study.team.together(
            lambda: Simulation(replace(job, reflections=rules, layers=layers), choice or Choice(WHOLE))
        )
        if choice is None:
            accuracy = first_accuracy(target / 5) if simulation.beam_count > FEW_BEAMS else 0.0
        else:
            accuracy = calibrate(simulation, study.team.map).settings.accuracy
        return signals_at(simulation, points, accuracy, study.team.map)

    settings, count, beams, met = dict[str, float](), None, dict[int, float](), True
    if job.reflections.listed is not None:
        notes.append("The job names its beams, so they were kept, and their own error is not counted.")
        reference = compute(None, Choice(WHOLE))
    else:
        allowed = target * (BEAMS_SHARE if method.keys else 1)
        values: dict[int, Floats] = {}
        for count in _counts(max_beams):
            values[count] = reference = compute(count)
            changes = {n: error_of(value, reference) for n, value in values.items()}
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
        listed = job.reflections.listed
        for key, choice in method.ladder(target, len(listed) if listed is not None else count or 1):
            value = getattr(choice, key)
            tried[value] = error = math.hypot(beam_error, _error(compute(count, choice), same_beams))
            given = [
                key,
                *(other for other in method.keys if other != key and getattr(choice, other) is not None),
            ]
            settings |= {f"method.{name}": getattr(choice, name) for name in given}
            if error <= target:
                break
        else:
            notes += ['This method does not get there; try method.name = "fast" or "exact".'] * bool(tried)
    return Convergence(met and error <= target, settings, error, beams, tried, tuple(notes))


def _error(values: Floats, reference: Floats) -> float:
    errors = errors_of(values, reference)
    return max(errors["rms"], 5 * errors["magnetic_rms"])


def _pattern_error(values: Floats, reference: Floats) -> float:
    return pattern_errors(values[0, ..., None], reference[0, ..., None])["rms"]


def _counts(most: int) -> list[int]:
    """Round numbers. A last small step would pass for convergence, so the ladder stops short of the limit."""
    ladder = [int(float(f"{FIRST_COUNT * GROWTH**step:.2g}")) for step in range(20)]
    return [count for count in ladder if count <= most] or [most]
