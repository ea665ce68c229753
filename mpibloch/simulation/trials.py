"""How the self-check tries a plan: on which points, by which rules, and within what share of the limits.

The signal of an edge is smooth, and a pattern has discs with sharp rims. So each has a trial of its own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.reduced_zone import reduced
from mpibloch.bloch.symmetry import distinct
from mpibloch.methods.fast.thresholds import COARSEST, first_accuracy
from mpibloch.methods.table import has_tolerance
from mpibloch.plan import Plan
from mpibloch.quadrature.levels import Lattices, Spiral
from mpibloch.signals.norms import Errors, limits_of
from mpibloch.simulation.check_points import check_directions, check_points
from mpibloch.simulation.refinement import (
    DIPOLE_POWER,
    POWER,
    REDUCED_FINER,
    BeamsRule,
    DirectionsRule,
    InterpolationRule,
    SumsRule,
)
from mpibloch.simulation.simulation import Simulation

# The check points are only a sample, so they may use only these shares of the limits. The worst point of a
# large map is typically 1.6 times their worst (`python -m benchmarks accuracy`).
MARGIN = Errors(0.6, 0.33, 0.6)
FINER_MARGIN = Errors(0.8, 0.6, 0.8)  # for an edge's means, whose finer level is kept
FEW_VALUES, FEW_VALUES_MARGIN = 8, Errors(0.5, 0.375, 0.5)  # fewer values agree too often by chance
# For a method without a tolerance. These hold 0.5% at the points that were not tried.
WHOLE_LIMITS, SAMPLED_LIMITS = Errors(0.002, 0.002, 0.002), Errors(0.003, 0.009, 0.003)
PATTERN_TOLERANCE = 0.003
POINTS, SIDES = 40, 4  # on which the sums are tried, and the distinct directions on each side of a lone point
CHECKED_SHARE = 15  # points of a map for each one that is tried, whose reference costs about five
SHARED_FINER = 4  # times finer do the sums start on a zone axis, where the beams are shared
MEAN_POINTS = 5  # on which an edge's means are refined; a map under one cone has thrice as many
FEWEST_POINTS, APERTURE_POINTS, SOLVES = 12, 6, 80  # of a pattern, and what they may cost
FEW_SAMPLES = 16  # of a pattern's aperture, on which its sums are tried
PATTERN_COARSER = 8  # a pattern's sums start so much coarser than an edge's: only the bright beams count
# Below this tolerance, so many points are also held against `exact`: finer thresholds share the errors of
# single precision and of the form factors' tables.
ANCHORED, ANCHORS = 2e-3, 2
FEW_BEAMS = 24  # up to which `exact` is no slower than `fast` with its check
STAND_IN_TOLERANCE = 0.012  # of `fast` where it tries the means for another method: its errors average out
BIAS = 1.2  # times the mean error that is found, for the reference's own
AVERAGED = 2.0  # times the tolerance that single pairs may be off, if their errors do not add up in the mean


class Trial(ABC):
    settles_sums_first = False  # and then the beams

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.signal, self.experiment = simulation, simulation.signal, simulation.experiment
        self.tolerance = simulation.choice.tolerance if has_tolerance(simulation.choice) else None

    @abstractmethod
    def first_sums(self, plan: Plan) -> tuple[Floats, Plan, SumsRule]:
        """The points on which the sums are tried, the plan that they start from, and their rule."""

    @abstractmethod
    def mean_points(self, plan: Plan) -> Floats:
        """The points on which the means are refined."""

    @abstractmethod
    def mean_limits(self, plan: Plan, points: Floats) -> Errors:
        """How far two levels of a mean may differ on those points."""

    @abstractmethod
    def directions_rule(self, plan: Plan, points: Floats) -> DirectionsRule: ...

    def sums_errors(self, plan: Plan, values: Floats, finer: Floats, exact: Callable[[], Floats]) -> Errors:
        """The errors of the job's sums. `exact` gives the values of the last few points."""
        return self.errors(plan, values, finer)

    def errors(self, plan: Plan, values: Floats, better: Floats) -> Errors:
        """The errors of a job with this plan, from values at the points of `first_sums`."""
        return self.signal.errors(values, better)

    def beams_errors(self, plan: Plan, values: Floats, better: Floats) -> Errors:
        """Near directions lack the same beams, so only a mean over many reflections lessens the error.

        The worst point is a dark one, and is not judged: to mend it would take several times the beams.
        """
        errors = self.errors(plan, values, better) if self.can_reduce else self.signal.errors(values, better)
        return errors._replace(largest=0.0)

    def stand_in(self, plan: Plan) -> Plan:
        """The plan whose sums serve while the means are refined."""
        return plan

    def has_many_samples(self, plan: Plan) -> bool:
        """If so, the ranks divide the directions among them, and not the points."""
        return bool(plan.directions)

    @cached_property
    def can_reduce(self) -> bool:
        has_grains = self.experiment.sample.spreads.grains  # few of them lie on a zone axis
        return bool(not has_grains and self.signal.can_reduce())


class EdgeTrial(Trial):
    """The sums are tried on single pairs of directions."""

    def first_sums(self, plan: Plan) -> tuple[Floats, Plan, SumsRule]:
        points = check_directions(self.simulation, self._point_count(plan), SIDES - self.can_reduce)
        may_share = self.can_reduce and self.experiment.reflections.is_shared
        points = self._in_two_families(points) if may_share else points
        finer = SHARED_FINER if may_share else REDUCED_FINER if self.can_reduce else 1
        start = Plan(plan.accuracy / finer, self.can_reduce, beams=plan.beams)
        power = DIPOLE_POWER if all(edge.model == "dipole" for edge in self.experiment.edges) else POWER
        return points, start, SumsRule(start.accuracy if may_share else plan.accuracy, may_share, power)

    def _in_two_families(self, points: Floats) -> Floats:
        """The points, each moved within its Brillouin zone, so that two solves serve each side."""
        zolz = self.signal.solver.zolz(self.experiment.stack.crystals[0]).reflections
        moved = []
        for side in points[:, :2], points[:, 2:]:
            directions, places = distinct(side)
            within = reduced(directions, zolz)
            moved.append((directions - within + np.resize(within[:2], within.shape))[places])
        return np.hstack(moved)

    def _point_count(self, plan: Plan) -> int:
        """A small map gets fewer, if its thicknesses still give so many values or its beams are many."""
        if plan.has_means:
            return POINTS
        least = max(FEWEST_POINTS, POINTS / len(self.experiment.stack.series) ** (2 / 3))
        if plan.beams and plan.beams.count > BeamsRule.USUAL:
            least = FEWEST_POINTS
        return math.ceil(min(max(self.simulation.reuse.point_count / CHECKED_SHARE, least), POINTS))

    def sums_errors(self, plan: Plan, values: Floats, finer: Floats, exact: Callable[[], Floats]) -> Errors:
        errors = self.errors(plan, values, finer)
        if self.simulation.choice.tolerance < ANCHORED:
            anchored = self.signal.errors(values[:, :, -ANCHORS:], exact())
            errors = Errors(*np.maximum(errors, anchored.times(1 / 2)).tolist())
        return errors

    def errors(self, plan: Plan, values: Floats, better: Floats) -> Errors:
        errors = self.signal.errors(values, better)
        if plan.directions and not plan.ensemble:  # in the mean over the pairs, only their bias adds up
            scale = better[:1].clip(1e-300)
            bias = self.signal.errors((values / scale).mean(axis=2), (better / scale).mean(axis=2))
            errors = bias.times(BIAS).beside(errors.times(1 / AVERAGED))
        return errors

    def stand_in(self, plan: Plan) -> Plan:
        """`fast` tries the means for the other methods. It has the same peaks, and costs least."""
        experiment = self.experiment
        has_many_pairs = experiment.probe or (experiment.beam.cone and experiment.detector.shape)
        has_many_beams = self.simulation.beam_count > FEW_BEAMS or not experiment.stack.has_one_lattice
        if plan.accuracy or not (has_many_pairs or has_many_beams):
            return plan
        return replace(plan, accuracy=first_accuracy(STAND_IN_TOLERANCE), is_reduced=self.can_reduce)

    def mean_points(self, plan: Plan) -> Floats:
        is_cone_map = self.simulation.reuse.is_one_tilt and not self.experiment.detector.shape
        return check_points(self.simulation, MEAN_POINTS * (3 if self.tolerance and is_cone_map else 1))

    def mean_limits(self, plan: Plan, points: Floats) -> Errors:
        if self.tolerance and plan.accuracy:
            return limits_of(self.tolerance, FEW_VALUES_MARGIN if self._are_few(points) else FINER_MARGIN)
        return SAMPLED_LIMITS if plan.directions and plan.directions.samples else WHOLE_LIMITS

    def directions_rule(self, plan: Plan, points: Floats) -> DirectionsRule:
        assert isinstance(plan.directions, Lattices)
        at_level = partial(self.signal.directions, tolerance=self.tolerance if plan.accuracy else None)
        is_sparse = plan.directions.samples and not plan.directions.in_families
        may_agree_by_chance = is_sparse and self.experiment.detector.shape and self._are_few(points)
        return DirectionsRule(at_level, agreements=2 if may_agree_by_chance else 1)

    def _are_few(self, points: Floats) -> bool:
        edges, foils = self.simulation.layout.shapes["intensity"]
        return bool(self.tolerance) and edges * foils * len(points) * self.simulation.pixels < FEW_VALUES


class PatternTrial(Trial):
    """The sums are tried on a few samples of the aperture."""

    settles_sums_first = True  # they start so coarse that they would hide what the far beams add

    def first_sums(self, plan: Plan) -> tuple[Floats, Plan, SumsRule]:
        accuracy = min(PATTERN_COARSER * plan.accuracy, COARSEST)
        directions = plan.directions and Spiral(samples=plan.directions.samples and FEW_SAMPLES)
        start = replace(plan, accuracy=accuracy, directions=directions)
        return self.mean_points(plan), start, SumsRule(accuracy)

    def mean_points(self, plan: Plan) -> Floats:
        simulation = self.simulation
        if plan.directions and plan.directions.samples:
            return check_points(simulation, APERTURE_POINTS)
        # Each disc over a point is a solve and a trial of its own, so fewer points do where many overlap.
        first = Plan(directions=plan.directions and Spiral(), ensemble=plan.ensemble and 1)
        solves = simulation.cost(simulation.asked.points(np.array([0])), first).steps["field"]
        return check_points(simulation, int(np.clip(SOLVES / max(solves, 1), FEWEST_POINTS, POINTS)))

    def mean_limits(self, plan: Plan, points: Floats) -> Errors:
        return limits_of(self.tolerance or PATTERN_TOLERANCE, MARGIN)

    def directions_rule(self, plan: Plan, points: Floats) -> DirectionsRule:
        rule = DirectionsRule if plan.directions and plan.directions.samples else InterpolationRule
        return rule(partial(self.signal.directions, tolerance=self.tolerance))

    def has_many_samples(self, plan: Plan) -> bool:
        return bool(plan.directions and (plan.directions.samples or 0) > FEW_SAMPLES)


def trial_of(simulation: Simulation) -> Trial:
    return EdgeTrial(simulation) if simulation.experiment.edges else PatternTrial(simulation)
