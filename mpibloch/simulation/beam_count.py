"""How many beams a job needs, and the error of those that it has."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from mpibloch.errors import InputError
from mpibloch.plan import BeamSet, Plan
from mpibloch.signals.norms import Errors, limits_of
from mpibloch.simulation.refinement import BeamsRule, refine, with_count
from mpibloch.simulation.simulation import Simulation

# With beams from every Laue zone, each doubling changes the result about as much as the last, until the
# Debye–Waller factor cuts the potential off. The first few are the strong ones, and gain faster.
CUT_OFF, STRONG = 4000, 160  # beams; from series of up to 5,000 in Fe, Co, Ni, Gd, CoPt, FeGe and NiO
# A cone on a zone axis needs the zero layer most, whose error falls as count^−1.2. That of a count is then
# this share of the last doubling's change; less under a probe, which starts with the far beams.
IN_LAYER, UNDER_PROBE = 0.7, 0.4
FAR_ZONES = 0.006  # what the higher zones then lack, in dark field of MgO and SrTiO₃ against 2,500 beams
CHANNELLED = 10.0  # Å⁻¹ beyond a probe's own directions, which the beams must reach on a zone axis
HIGHER_ZONES = 1.5  # times the tolerance that they may add; with them, an image takes ten times as long
HOPELESS = 0.03  # the error, or thrice the tolerance if that is more, at which a job is refused

LEAST_HIGHER = 0.2  # of the cores' deficit, by which the zero layer was off from 3D multislice in SrTiO₃


class Compare(Protocol):
    def __call__(self, fewer: Plan, more: Plan, filled: float = 0.0) -> Errors:
        """The values of `more` are first raised by the share `filled` of the signal's `core_deficits`."""


def chosen_beams(simulation: Simulation, plan: Plan, compare: Compare) -> tuple[BeamSet, Errors]:
    """The fewest that keep the tolerance, and their error.

    On a zone axis a cone needs many beams of the zero layer, and X-rays are spared their deficit in the
    atoms' cores. So there the higher zones are left out, if they add little.
    """
    solver, deficit = simulation.signal.solver, float(simulation.signal.core_deficits().max())
    tolerance = simulation.choice.tolerance
    is_wanted = plan.is_reduced or (deficit > tolerance and not simulation.experiment.sample.spreads.grains)
    if is_wanted and (zone := solver.zone_axis()):
        every = BeamSet(BeamsRule.USUAL)
        g = solver.reflections(simulation.experiment.stack.main, beams=every).T
        hkl = g @ np.linalg.inv(simulation.experiment.geometry.reciprocal)
        flat = BeamSet(int((np.abs(hkl @ zone) < 0.5).sum()), zone)
        fewer, more = (replace(plan, beams=one, is_reduced=False) for one in (flat, every))
        higher = min(compare(fewer, more, filled) for filled in (0, 1 / 3, 2 / 3, 1))  # less on an axis
        if higher.over(limits_of(1.0)) <= max(HIGHER_ZONES * tolerance, deficit):
            beams, errors = _refined(simulation, plan, zone, compare, tolerance)
            return beams, errors.beside(higher._replace(rms=max(higher.rms, LEAST_HIGHER * deficit)))
    return _refined(simulation, plan, None, compare, max(tolerance, deficit / 3))


def cores_error(simulation: Simulation, plan: Plan) -> Errors | None:
    """The greatest of the edges' deficits, unless the beams lie in one plane."""
    deficit, signal = float(simulation.signal.core_deficits().max()), simulation.signal
    g = signal.solver.reflections(signal.stack.main, beams=plan.beams)
    return Errors(deficit, deficit) if deficit and np.linalg.matrix_rank(g, 1e-6) == 3 else None


def named_error(count: int, plan: Plan, compare: Callable[[Plan, Plan], Errors]) -> Errors:
    """Of the job's own beams, against more from every Laue zone. The very many are held against fewer."""
    most = BeamsRule.COUNTS[-1]
    if count > most / 1.5:
        fewer = min(count // 2, most)
        return compare(with_count(plan, fewer), plan).times(_remainder(fewer, count))
    more = min(max(2 * count, BeamsRule.USUAL), most)
    return compare(plan, with_count(plan, more)).times(1 + _remainder(count, more))


def _remainder(fewer: int, more: int) -> float:
    """The error of the greater count, over the change between the two, with beams from every Laue zone."""
    doublings_left = math.log2(max(CUT_OFF / more, 1.6))
    return doublings_left / math.log2(more / fewer) * math.sqrt(min(fewer / STRONG, 1))


def _refined(
    simulation: Simulation, plan: Plan, zone: tuple[int, ...] | None, compare: Compare, tolerance: float
) -> tuple[BeamSet, Errors]:
    limits, fewest = limits_of(tolerance), fewest_beams(simulation)
    diameter = 2 * simulation.signal.k * simulation.experiment.beam.convergence
    is_on_axis = bool(zone or simulation.signal.solver.zone_axis(diameter))  # and its discs overlap
    rule, most = BeamsRule(ratio=2 if is_on_axis else 4), BeamsRule.COUNTS[-1]
    best = BeamSet(min(rule.enough(fewest), rule.COUNTS[-2]), zone), Errors()

    def errors_of(fewer: Plan, more: Plan) -> Errors:
        nonlocal best
        assert fewer.beams and more.beams
        if not is_on_axis and fewer.beams.count == rule.USUAL:  # the last reference may show enough
            known = rule.enough(2 * rule.USUAL)
            errors = compare(fewer, with_count(more, known)).times(1 + _remainder(rule.USUAL, known))
            if (judged := errors.times(1 / (1 + _remainder(rule.USUAL // 2, known)))).over(limits) <= 1:
                best = fewer.beams, errors
                return judged
        change, counts = compare(fewer, more), (fewer.beams.count, more.beams.count)
        if is_on_axis:
            remainder = UNDER_PROBE if fewest else IN_LAYER
            judged = errors = change.times(2 * IN_LAYER)
        else:
            remainder = _remainder(*counts)
            judged, errors = change, change.times(1 + remainder)
        best = fewer.beams, errors
        if judged.over(limits) > 1 and counts[1] < 2.1 * counts[0]:  # the reference may do, unchecked
            judged = change.times(remainder)
            best = more.beams, judged
        is_near = counts[1] < 1.05 * rule.ratio * counts[0]
        if is_near and change.rms * remainder * (counts[1] / most) ** 2 > max(HOPELESS, 3 * tolerance):
            raise _too_many(f"from {counts[0]} to {counts[1]} it still changes by {change.rms:.0%}")
        return judged

    refine(rule, replace(plan, beams=best[0]), errors_of, limits)
    beams, errors = best
    return beams, errors._replace(rms=errors.rms + FAR_ZONES) if is_on_axis and not zone else errors


def fewest_beams(simulation: Simulation) -> float:
    """A probe's image needs the reflections across its cone, even where single directions do not.

    A job that needs too many is refused.
    """
    experiment, solver = simulation.experiment, simulation.signal.solver
    if not experiment.probe:
        return 0
    radius = experiment.geometry.wavenumber * experiment.beam.convergence
    count = max(
        solver.zolz(slab, 2 * radius).members(radius + CHANNELLED) for slab in experiment.stack.crystals
    )
    if count > BeamsRule.COUNTS[-1] / 1.25:
        raise _too_many(f"a probe on so large a cell needs about {2 * round(count, -2):,.0f} beams")
    return count


def _too_many(cause: str) -> InputError:
    return InputError(
        f"reflections: Bloch waves cannot give this with up to {BeamsRule.COUNTS[-1]:,} beams: {cause}. "
        "Take a smaller cell; or give reflections.count, and the run reports the error of so many"
    )
