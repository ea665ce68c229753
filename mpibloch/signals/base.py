"""A signal is a sum of terms. Its own is that of the coherent waves; others add the scattered electrons.

A point is [x, y] of the incoming wave vector in vacuum, and then [x, y] of the outgoing one.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Generic, TypeVar

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.inelastic.transitions import Transition
from mpibloch.metering import Steps, summed
from mpibloch.plan import Plan, Share
from mpibloch.quadrature.levels import Directions
from mpibloch.setup.sites import Symmetry, find_sites
from mpibloch.signals.datasets import Datasets, Part
from mpibloch.signals.norms import Errors, relative_errors
from mpibloch.waves.interface import Solver

AnySolver = TypeVar("AnySolver", bound=Solver)


class Term(ABC):
    """What electrons add that have left the coherent wave."""

    nbytes = 0  # of its largest arrays
    is_thermal = False
    # A thermal term's rms errors over its own size: of its model, and from its phonons at the first level.
    model_error = noise = 0.0
    is_divided = False  # among the shares; else the first has it all

    @abstractmethod
    def parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]: ...

    def coherent(self, part: Part, points: Floats, plan: Plan) -> Part:
        """A part of the coherent term, as this scattering leaves it."""
        return part

    def steps(self, points: Floats, plan: Plan) -> Steps:
        return {}


class Signal(ABC, Generic[AnySolver]):
    block_points, block_numbers = 1024, 1 << 18  # the most in one tile
    nbytes = 0  # as for a `Term`
    has_method: ClassVar[bool] = False  # the job's method chooses among its terms; else all are summed

    def __init__(self, solver: AnySolver) -> None:
        self.solver, self.experiment = solver, solver.experiment
        self.stack, self.k = self.experiment.stack, self.experiment.geometry.wavenumber
        self.sites = list(find_sites(self.experiment))
        self.symmetry = self.find_symmetry()
        self.datasets = Datasets(self.experiment, self.symmetry)
        self.transitions: list[list[Transition]] = []  # of each edge, if its losses are told apart
        self.terms: list[Term] = []

    def find_symmetry(self) -> Symmetry:
        return Symmetry(self.experiment, self.sites)

    @abstractmethod
    def parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]: ...

    @abstractmethod
    def own_steps(self, points: Floats, plan: Plan) -> Steps:
        """The steps that `parts` takes, as if each direction had one wave in each slab."""

    @abstractmethod
    def directions(self, level: int, tolerance: float | None) -> Directions | None:
        """The samples of cone and aperture at a level from 1 up, each about twice the work of the last.

        None if there is no mean to take, or past the limits of size.
        """

    def errors(self, values: Floats, reference: Floats) -> Errors:
        """The errors in this signal's norm, of [intensity or magnetic, (edge, thickness), point, pixel]."""
        return relative_errors(values, reference)

    def core_deficits(self) -> Floats:
        """For each edge, the share that beams from several Laue zones miss (mpibloch/waves/atom_cores.py)."""
        return np.zeros(max(len(self.experiment.edges), 1))

    def sliced_bytes(self) -> int:
        """What the arrays of multislice need; nothing for Bloch waves."""
        return 0

    def can_reduce(self) -> bool:
        """Whether `Plan.is_reduced` would save time."""
        return False

    def locality(self, points: Floats) -> Floats:
        """[point, 4]: points with the same row share their work, and those with close rows much of it."""
        return self.solver.locality(points)

    def pixels(self, plan: Plan) -> int:
        return self.experiment.pixels if plan.directions else 1

    def evaluate(self, points: Floats, plan: Plan, share: Share) -> Floats:
        """The sum of all the terms, as [row, point, pixel]."""
        parts = self._all_parts(self.datasets.representatives(points), plan, share)
        return self.datasets.filled(points, self.pixels(plan), parts)

    def steps(self, points: Floats, plan: Plan) -> Steps:
        computed = self.datasets.representatives(points)
        own = self.own_steps(computed, plan)
        return summed(own, *(term.steps(computed, plan) for term in self._terms(plan)))

    def _terms(self, plan: Plan) -> list[Term]:
        """Single pairs of directions out of a mean serve only to check the coherent sums."""
        if self.terms and not plan.directions and self.directions(1, None):
            return []
        return [
            one for one in self.terms if plan.terms == "all" or one.is_thermal == (plan.terms == "thermal")
        ]

    def _all_parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]:
        for part in self.parts(points, plan, share) if plan.terms != "thermal" else ():
            for term in self._terms(plan):
                part = term.coherent(part, points, plan)
            yield part
        for term in self._terms(plan):
            if term.is_divided or share.index == 0:
                yield from term.parts(points, plan, share)
