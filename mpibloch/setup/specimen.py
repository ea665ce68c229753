"""The specimen: a stack of parallel layers. Lengths are in Å."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.medium import USUAL_S_MAX, Medium, Reflections
from mpibloch.bloch.symmetry import Operation, find_operations
from mpibloch.crystal.amorphous import Amorphous
from mpibloch.crystal.crystal import Crystal
from mpibloch.inelastic.edges import Target
from mpibloch.inelastic.transitions import SiteGroup
from mpibloch.setup.matching import misfit
from mpibloch.setup.spreads import Spreads

FEW_FOILS = 4  # up to which a layer is hardly slower foil by foil
LONGEST_CUT = 8.0  # Å⁻¹; two beams that are farther apart along the normal are not both bright


@dataclass(frozen=True, eq=False)
class Sample:
    thickness: Floats  # in the user's order, repeats allowed
    normal: Floats | None  # (hkl)
    spreads: Spreads = Spreads()


@dataclass(frozen=True, eq=False)
class Layer:
    """A further crystal, or an amorphous solid, as the job states it."""

    side: Literal["entrance", "exit"]
    thickness: float
    crystal: Crystal
    direction: Floats  # its [uvw] along z
    g: Floats  # its (hkl) along x
    reflections: Reflections
    has_own_reflections: bool = True  # else they follow the job's
    dead: bool = False  # its sites have been stripped of their moments
    may_match: bool = False  # a lattice that all but matches the main one is strained until it does
    amorphous: Amorphous | None = None  # the crystal then stands for it

    @classmethod
    def of_amorphous(
        cls, side: Literal["entrance", "exit"], thickness: float, solid: Amorphous, energy: float
    ) -> "Layer":
        direct = Reflections(None, None, USUAL_S_MAX, None, None, np.zeros((1, 3), np.int64))
        x, _, z = np.eye(3)
        return cls(side, thickness, solid.crystal(energy), z, x, direct, amorphous=solid)


@dataclass(frozen=True, eq=False)
class Slab:
    """One crystal of the stack, in the beam's frame."""

    medium: Medium
    target: Target
    thickness: float | None  # None: that of the series
    amorphous: Amorphous | None = None
    has_own_beams: bool = False  # else it follows the job's

    @cached_property
    def operations(self) -> list[Operation]:
        return find_operations(self.medium)

    def is_crystal_of(self, other: "Slab") -> bool:
        """Whether the two are one crystal in one place, as a film and its dead layer are."""

        def facts(slab: Slab) -> list[Floats]:
            cell, axes = slab.medium.crystal.cell, slab.medium.geometry.axes
            places = np.vstack([cell.lattice, cell.origin, cell.positions]) @ axes.T
            return [places, cell.occupancies, axes @ cell.displacements @ axes.T]

        one, two = self.medium.crystal, other.medium.crystal
        if (one.absorption, one.cell.elements) != (two.absorption, two.cell.elements):
            return False
        return all(
            np.allclose(a, b, rtol=0, atol=1e-6) for a, b in zip(facts(self), facts(other), strict=True)
        )

    @property
    def has_short_period(self) -> bool:
        """Whether a reflection lies along the normal, so that it matters where an interface cuts the cell."""
        g = (np.indices((9, 9, 9)).reshape(3, -1).T - 4) @ (2 * np.pi * self.medium.crystal.cell.inverse.T)
        g = g[np.linalg.norm(g, axis=1) < LONGEST_CUT] @ self.medium.geometry.axes.T
        return bool((np.linalg.norm(np.cross(g, self.medium.geometry.normal), axis=1) < 1e-6).sum() > 1)

    def with_beams(self, rules: Reflections | None) -> Medium:
        return self.medium if rules is None or self.has_own_beams else replace(self.medium, reflections=rules)


@dataclass(frozen=True, eq=False)
class Stretch:
    """A depth integral along which the incoming waves of one slab go on, and the outgoing ones of another.

    The mean over a slab is the sum of its stretches' means, times their weights.
    """

    incoming: int
    outgoing: int
    foils: slice
    thickness: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Stack:
    slabs: tuple[Slab, ...]  # in the order that the beam meets them
    main: int  # the slab whose thickness is the series
    series: Floats  # each of its values makes one foil

    @cached_property
    def thicknesses(self) -> Floats:
        """The thickness of each slab, as [slab, foil]."""
        ones = np.ones(len(self.series))
        return np.array([self.series if s.thickness is None else s.thickness * ones for s in self.slabs])

    @cached_property
    def depths(self) -> Floats:
        """The depths [interface, foil], from the entrance surface to the exit surface."""
        return np.vstack([0 * self.series, self.thicknesses.cumsum(axis=0)])

    @cached_property
    def crystals(self) -> list[int]:
        """The slabs that are not amorphous."""
        return [number for number, slab in enumerate(self.slabs) if not slab.amorphous]

    @cached_property
    def has_one_lattice(self) -> bool:
        """Whether all crystals share a lattice. If not, each beam of one may need a field in the next."""
        media = [self.slabs[slab].medium for slab in self.crystals]
        lattices = np.array([medium.crystal.cell.lattice @ medium.geometry.axes.T for medium in media])
        steps = lattices[:, None] @ np.linalg.inv(lattices)
        return bool(np.abs(steps - np.rint(steps)).max() < 1e-7)

    def alike_foils(self, slab: int, outgoing: bool = True) -> list[slice]:
        """The foils that have the same waves in this slab: the incoming one, and the outgoing one if
        asked."""
        later = [other for other in self.crystals if other > slab] if outgoing else []
        if slab <= self.main and not any(slab < self.main or self._moves_with_foil[other] for other in later):
            return [slice(0, len(self.series))]
        return [slice(foil, foil + 1) for foil in range(len(self.series))]

    def stretches(self, slab: int, outgoing: bool = True, is_linear: bool = True) -> list[Stretch]:
        """Where a layer has other waves in each foil, it takes one for each.

        But a layer of the main crystal is the difference of two that serve them all, if the sum `is_linear`.
        """
        foils, own, main = self.alike_foils(slab, outgoing), self.thicknesses[slab], self.main
        if not (
            is_linear
            and len(foils) > FEW_FOILS
            and slab in self.unbroken
            and len(self.alike_foils(main, outgoing)) == 1
        ):
            return [Stretch(slab, slab, some, own[some], np.ones(len(own[some]))) for some in foils]
        ends = [(main, slab), (main, slab - 1)] if slab > main else [(slab, main), (slab + 1, main)]
        lengths = [self.depths[last + 1] - self.depths[first] for first, last in ends]
        every = slice(0, len(own))
        return [
            Stretch(*pair, every, length, sign * length / own)
            for pair, length, sign in zip(ends, lengths, (1, -1), strict=True)
        ]

    @cached_property
    def unbroken(self) -> range:
        """The main slab and the layers beside it in which its Bloch waves go on."""
        main = self.slabs[self.main]

        def is_alike(slab: Slab) -> bool:
            has_its_factors = slab.medium.crystal.scattering_factors == main.medium.crystal.scattering_factors
            has_its_axes = np.allclose(slab.medium.geometry.reciprocal, main.medium.geometry.reciprocal)
            return not slab.has_own_beams and has_its_factors and has_its_axes and slab.is_crystal_of(main)

        breaks = [number for number, slab in enumerate(self.slabs) if slab is not main and not is_alike(slab)]
        first = max((number + 1 for number in breaks if number < self.main), default=0)
        return range(first, min((number for number in breaks if number > self.main), default=len(self.slabs)))

    @cached_property
    def _moves_with_foil(self) -> list[bool]:
        """Whether the waves that come back from a slab depend on how far down the main crystal ends."""
        main = self.slabs[self.main]
        is_lone = len([slab for slab in self.crystals if slab >= self.unbroken.stop]) == 1
        return [
            number not in self.unbroken
            and not (
                is_lone
                and misfit(slab.medium, main.medium)
                and not slab.has_short_period
                and not main.has_short_period
            )
            for number, slab in enumerate(self.slabs)
        ]

    def slab_of(self, group: SiteGroup) -> int:
        return [slab.target for slab in self.slabs].index(group.target)

    def atoms(self, groups: Sequence[SiteGroup]) -> Floats:
        """The mean number of each group's atoms under 1 Å² of the surface, as [group, foil]."""
        return np.array([group.density * self.thicknesses[self.slab_of(group)] for group in groups])

    @cached_property
    def operations(self) -> list[tuple[Operation, ...]]:
        """The whole stack's operations, each in the form of every slab. The slabs must agree on its shift."""
        crystals = [self.slabs[slab] for slab in self.crystals]
        found = []
        for first in crystals[0].operations:
            alike = {
                slab: operation
                for slab in crystals
                for operation in slab.operations
                if np.allclose(operation.rotation, first.rotation)
                and np.allclose(operation.spatial, first.spatial)
            }
            if len(alike) == len(crystals) and _share_a_shift(alike):
                found.append(tuple(alike.get(slab, first) for slab in self.slabs))
        return found


def shares_of(atoms: Floats) -> Floats:
    """Each group's share of these atoms [group, ...]; zero where a foil has none."""
    return np.asarray(atoms / atoms.sum(axis=0).clip(1e-300))


def _share_a_shift(operations: dict[Slab, Operation]) -> bool:
    """Whether one shift is each slab's own, but for a vector of its lattice."""
    shifts = {slab.medium: common_shift(operation, slab.medium) for slab, operation in operations.items()}

    def suits_all(candidate: Floats) -> bool:
        steps = [(own - candidate) @ m.geometry.axes @ m.crystal.cell.inverse for m, own in shifts.items()]
        return bool(np.abs(steps - np.rint(steps)).max() < 1e-6)

    return any(map(suits_all, [*shifts.values(), np.zeros(3)]))


def common_shift(operation: Operation, medium: Medium) -> Floats:
    """The operation's shift about the origin that all the job's cells share."""
    return operation.shift + medium.origin - operation.spatial @ medium.origin
