"""How many beams a job needs, and the error of those that it has."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from mpibloch.errors import InputError
from mpibloch.plan import BeamSet, Plan
from mpibloch.signals.norms import Errors, limits_of
from mpibloch.simulation.refinement import BeamsRule, refine, with_count
from mpibloch.simulation.simulation import Simulation

# The errors of a count and of twice that count, over the change between the two. They hold if the error falls
# as count^−1.2; `python -m benchmarks defaults` compares them with the true ones.
BEFORE, AFTER = 1.4, 0.7
AFTER_ON_AXIS = 0.4  # a probe on a zone axis needs far beams, which the Debye–Waller factor soon cuts off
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
        every = BeamSet(BeamsRule.LEAST_REFERENCE)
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
        return compare(with_count(plan, min(count // 2, most)), plan).times(AFTER)
    more = min(max(2 * count, BeamsRule.LEAST_REFERENCE), most)
    return compare(plan, with_count(plan, more)).times(1 + (BEFORE - 1) * 2 * count / more)


def _refined(
    simulation: Simulation, plan: Plan, zone: tuple[int, ...] | None, compare: Compare, tolerance: float
) -> tuple[BeamSet, Errors]:
    rule, limits = BeamsRule(), limits_of(tolerance)
    fewest = _fewest(simulation)
    is_on_axis = fewest and simulation.signal.solver.zone_axis()
    best = BeamSet(min(rule.enough(fewest), rule.COUNTS[-2]), zone), Errors()

    def errors_of(fewer: Plan, more: Plan) -> Errors:
        nonlocal best
        assert fewer.beams and more.beams
        change = compare(fewer, more)
        best = fewer.beams, change.times(BEFORE)
        count = more.beams.count
        if best[1].over(limits) > 1 and count < 2.1 * fewer.beams.count:  # the reference may do, unchecked
            best = more.beams, change.times(AFTER_ON_AXIS if is_on_axis else AFTER)
            if best[1].rms * (count / rule.COUNTS[-1]) ** 2 > max(HOPELESS, 3 * tolerance):
                raise _too_many(f"from {fewer.beams.count} to {count} it still changes by {change.rms:.0%}")
        return best[1]

    refine(rule, replace(plan, beams=best[0]), errors_of, limits)
    return best


def _fewest(simulation: Simulation) -> float:
    """A probe's image needs the reflections across its cone, even where single directions do not."""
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
