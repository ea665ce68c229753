"""The one loop that refines an approximation, and a rule for each.

A rule names a better plan to hold the present one against. The loop goes on until the two agree.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpibloch.methods.fast.thresholds import FINEST
from mpibloch.plan import BeamSet, Plan
from mpibloch.quadrature.levels import Directions, Spiral
from mpibloch.signals.norms import Errors

FINER = 16  # times finer are the thresholds of the sums' reference, whose own error is then about a quarter
REDUCED_FINER = 40  # a zone axis needs that, and with shared solves it costs little
# The accuracy goes about as this power of the sums' error. A bare dipole owes less to weak beams.
POWER, DIPOLE_POWER = 2.2, 1.5


class Rule(ABC):
    keeps_reference = True  # it has been paid for, and its own error is at most about half of the change
    agreements = 1  # in a row

    @abstractmethod
    def reference(self, plan: Plan) -> Plan | None:
        """The better plan; None if this one is exact in this respect, or at the limit of size."""

    def next(self, plan: Plan, reference: Plan, excess: float) -> Plan:
        """If the two differ by so many times the limits."""
        return reference


def refine(
    rule: Rule, plan: Plan, compare: Callable[[Plan, Plan], Errors], limits: Errors
) -> tuple[Plan, Errors | None]:
    """The first plan that keeps the limits, or else the last; and its errors, unless it is exact."""
    errors, agreements = None, 0
    while reference := rule.reference(plan):
        errors = compare(plan, reference)
        agreements = agreements + 1 if errors.over(limits) <= 1 else 0
        if agreements >= rule.agreements:
            return reference if rule.keeps_reference else plan, errors
        plan = rule.next(plan, reference, errors.over(limits))
    return plan, errors if rule.keeps_reference else None


class SumsRule(Rule):
    """The accuracy of `fast`: the coarsest that will do."""

    keeps_reference = False

    def __init__(self, first: float, may_share: bool = False, power: float = POWER) -> None:
        """Unless directions `may_share` their beams, that must change nothing, or it is given up."""
        self._first, self._finer, self._may_share = first, first / FINER, may_share
        self._power = power

    def reference(self, plan: Plan) -> Plan | None:
        if not plan.accuracy:
            return None
        if plan.is_reduced and not self._may_share:  # on a zone axis dressing converges slowly
            return replace(plan, accuracy=self._first / FINER**2, is_reduced=False)
        if self._finer > plan.accuracy / 4:  # else the last one still serves
            self._finer = plan.accuracy / FINER
        return replace(plan, accuracy=self._finer)

    def next(self, plan: Plan, reference: Plan, excess: float) -> Plan:
        if plan.is_reduced and not self._may_share:
            return replace(plan, accuracy=self._first, is_reduced=False)
        accuracy = plan.accuracy * float(np.clip(np.nan_to_num(0.8 / excess**self._power), 1 / FINER, 0.7))
        return (
            replace(plan, accuracy=accuracy)
            if accuracy >= FINEST
            else replace(plan, accuracy=0.0, is_reduced=False)
        )


@dataclass
class BeamsRule(Rule):
    """The count of the beams, held against the one so many doublings on."""

    doublings: int
    keeps_reference = False
    COUNTS = 40, 80, 160, 315, 630, 1260, 2500
    USUAL = 630  # with fewer, the values can rest for several steps while still 5% off

    @classmethod
    def enough(cls, count: float) -> int:
        return next((one for one in cls.COUNTS if one >= count), cls.COUNTS[-1])

    @classmethod
    def doubled(cls, count: int, times: int = 1) -> int:
        """As far as `COUNTS` goes, either way."""
        return cls.COUNTS[int(np.clip(cls.COUNTS.index(count) + times, 0, len(cls.COUNTS) - 1))]

    def reference(self, plan: Plan) -> Plan | None:
        assert plan.beams
        least = self.doubled(self.USUAL, -2 if plan.beams.zone else -1)
        more = self.doubled(max(plan.beams.count, least), self.doublings)
        return with_count(plan, more) if more > plan.beams.count else None

    def next(self, plan: Plan, reference: Plan, excess: float) -> Plan:
        """The error falls no faster than 1/count², so the counts before that are passed over."""
        assert plan.beams and reference.beams
        count = plan.beams.count
        served = self.doubled(reference.beams.count, -self.doublings)  # the most that this reference checks
        return with_count(plan, max(self.doubled(count), min(self.enough(count * math.sqrt(excess)), served)))


def with_count(plan: Plan, count: int) -> Plan:
    return replace(plan, beams=BeamSet(count, plan.beams.zone if plan.beams else None))


@dataclass
class DirectionsRule(Rule):
    """The samples of the cone and the aperture, and with them the depths of each."""

    at_level: Callable[[int], Directions | None]
    agreements: int = 1

    def reference(self, plan: Plan) -> Plan | None:
        finer = plan.directions and self.at_level(plan.directions.level + 1)
        return replace(plan, directions=finer) if finer else None


class InterpolationRule(DirectionsRule):
    """The lattice from which a pattern's pixels are interpolated. It is held against solves at each."""

    keeps_reference = False

    def reference(self, plan: Plan) -> Plan | None:
        is_interpolated = isinstance(plan.directions, Spiral) and plan.directions.interpolation
        return replace(plan, directions=Spiral()) if is_interpolated else None

    def next(self, plan: Plan, reference: Plan, excess: float) -> Plan:
        return super().reference(plan) or reference


@dataclass
class CountRule(Rule):
    """A field of the plan that goes through given values, such as the level of the ensemble."""

    name: str
    after: Callable[[Any], Any]

    def reference(self, plan: Plan) -> Plan | None:
        more = self.after(getattr(plan, self.name))
        return replace(plan, **{self.name: more}) if more else None
