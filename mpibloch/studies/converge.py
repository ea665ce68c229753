"""The fewest beams and the loosest method that meet a target, judged on a few positions.

An error is the rms relative error of the intensity, or five times the rms error of magnetic/intensity if
that is larger, as for the tolerance of `fast`.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise

from mpibloch import limits
from mpibloch.arrays import Floats
from mpibloch.methods.base import Choice
from mpibloch.methods.fast.thresholds import first_accuracy
from mpibloch.methods.table import METHODS, WHOLE, is_sliced
from mpibloch.plan import BeamSet, Plan
from mpibloch.quadrature.levels import Spiral
from mpibloch.results.display import Printed
from mpibloch.signals.norms import Errors
from mpibloch.simulation.check_points import check_points
from mpibloch.simulation.engine import is_supercell
from mpibloch.simulation.refinement import CountRule, refine
from mpibloch.simulation.self_check import SelfCheck
from mpibloch.simulation.settling import settled_plan
from mpibloch.simulation.simulation import Simulation
from mpibloch.simulation.trials import FEW_BEAMS, FEW_SAMPLES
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
    if is_sliced(study.job.method) and is_supercell(study.job):
        note = (
            "Multislice has no beams to choose: every run refines its grid, slices and box to the tolerance."
        )
        return Convergence(True, {"method.tolerance": target}, target, {}, {}, (note,))
    job, notes, team = study.job.with_bloch_waves(), [], study.team
    if job.edges and (job.beam.convergence or job.detector.aperture):
        notes.append(
            "The aperture and the convergence were left out; their means can only smooth the errors."
        )
        job = replace(job, beam=replace(job.beam, convergence=0), detector=replace(job.detector, shape=None))
    job, method = replace(job, probe=None, store_channels=False), METHODS[job.method.name](job.method)
    whole = team.together(lambda: Simulation(job, Choice(WHOLE)))
    points = check_points(whole, positions)
    directions = Spiral(samples=FEW_SAMPLES) if job.beam.cone else None

    def error_of(values: Floats, reference: Floats) -> float:
        errors = whole.signal.errors(values, reference)
        return max(errors.rms, 5 * errors.magnetic_rms)

    @cache
    def values(count: int | None) -> Floats:
        """By `fast` at a fifth of the target, and without its costly check."""
        accuracy = first_accuracy(target / 5) if (count or 0) > FEW_BEAMS else 0.0
        simulation = (
            team.together(lambda: Simulation(job.with_beams(count), Choice(WHOLE))) if count else whole
        )
        return SelfCheck(simulation, team.map).values(points, Plan(accuracy, directions=directions))

    settings, count, beams, met = dict[str, float](), None, dict[int, float](), True
    if job.reflections.listed is not None:
        notes.append("The job names its beams, so they were kept, and their own error is not counted.")
    else:
        allowed, counts = target * (BEAMS_SHARE if method.keys else 1), _counts(max_beams)
        beams[counts[0]] = math.inf

        def beyond(_: Plan, reference: Plan) -> Errors:
            """What lies beyond the last count, if the error falls as 1/count."""
            last = reference.beams.count if reference.beams else 0
            changes = {n: error_of(values(n), values(last)) for n in counts if n <= last}
            rest = max(changes[n] * n / (last - n) for n in [*changes][-3:-1])
            beams.update({n: change + rest for n, change in changes.items()})
            return Errors(rest if last >= LEAST_REFERENCE else math.inf)

        rule = CountRule("beams", dict(pairwise(map(BeamSet, counts))).get)
        bounds = Errors(allowed, allowed, allowed)
        errors = refine(rule, Plan(beams=BeamSet(counts[0])), beyond, bounds)[1]
        met = errors is not None and errors.over(bounds) <= 1
        enough = [n for n in beams if met and all(beams[m] <= allowed for m in beams if m >= n)]
        settings["reflections.count"] = count = min(enough, default=max(beams))
        if not met:
            notes.append(f"{count} beams do not show convergence; raise --max-beams or the target.")
        if job.reflections.w_max is not None:
            notes.append("Take reflections.w_max out of the job: the count stands in its place.")
    error, tried = beams.get(count or 0, 0.0), {}
    if met and whole.signal.has_method:
        job, beam_error = job.with_beams(count) if count else job, error
        for key, choice in method.tighter(target, count or whole.beam_count):
            simulation = team.together(partial(Simulation, job, choice))
            plan = Plan(settled_plan(simulation, team.map).accuracy)
            found = SelfCheck(simulation, team.map).values(points, plan)
            tried[getattr(choice, key)] = error = math.hypot(beam_error, error_of(found, values(count)))
            given = [
                key,
                *(name for name in method.keys if name != key and getattr(choice, name) is not None),
            ]
            settings |= {f"method.{name}": getattr(choice, name) for name in given}
            if error <= target:
                break
        else:
            notes += ['This method does not get there; try method.name = "fast" or "exact".'] * bool(tried)
    return Convergence(met and error <= target, settings, error, beams, tried, tuple(notes))


def _counts(most: int) -> list[int]:
    """Round numbers. A last small step would pass for convergence, so they stop short of the limit."""
    counts = [int(float(f"{FIRST_COUNT * GROWTH**step:.2g}")) for step in range(20)]
    return [count for count in counts if count <= most] or [most]
