"""The specimen: a stack of parallel crystals. Lengths are in Å."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.medium import Medium, Reflections
from mpibloch.bloch.symmetry import Operation, find_operations
from mpibloch.crystal.crystal import Crystal
from mpibloch.inelastic.edges import Target
from mpibloch.inelastic.transitions import SiteGroup


@dataclass(frozen=True, eq=False)
class Sample:
    thickness: Floats  # in the user's order, repeats allowed
    normal: Floats | None  # (hkl)


@dataclass(frozen=True, eq=False)
class Layer:
    """A further crystal, as the job states it."""

    side: Literal["entrance", "exit"]
    thickness: float
    crystal: Crystal
    direction: Floats  # its [uvw] along z
    g: Floats  # its (hkl) along x
    reflections: Reflections


@dataclass(frozen=True, eq=False)
class Slab:
    """One crystal of the stack, in the beam's frame."""

    medium: Medium
    target: Target
    thickness: float | None  # None: that of the series

    @cached_property
    def operations(self) -> list[Operation]:
        return find_operations(self.medium)


@dataclass(frozen=True, eq=False)
class Stack:
    slabs: tuple[Slab, ...]  # in the order that the beam meets them
    main: int  # the slab whose thickness is the series
    series: Floats  # each of its values makes one foil

    @cached_property
    def thicknesses(self) -> Floats:
        """[slab, foil]"""
        return np.array(
            [self.series if s.thickness is None else 0 * self.series + s.thickness for s in self.slabs]
        )

    @cached_property
    def depths(self) -> Floats:
        """[interface, foil], from the entrance surface to the exit surface."""
        return np.vstack([0 * self.series, self.thicknesses.cumsum(axis=0)])

    def alike_foils(self, slab: int, outgoing: bool = True) -> list[slice]:
        """The foils that have the same waves in this slab: the incoming one, and the outgoing one if
        asked."""
        if slab <= self.main and not (outgoing and len(self.slabs) - 1 > min(slab, self.main)):
            return [slice(0, len(self.series))]
        return [slice(foil, foil + 1) for foil in range(len(self.series))]

    def slab_of(self, group: SiteGroup) -> int:
        return [slab.target for slab in self.slabs].index(group.target)

    def slab_shares(self, groups: Sequence[SiteGroup]) -> Floats:
        """[slab, foil]: how the atoms of these groups are shared among the slabs."""
        densities = np.bincount(
            [self.slab_of(g) for g in groups], [g.density for g in groups], len(self.slabs)
        )
        atoms = densities[:, None] * self.thicknesses
        return np.asarray(atoms / atoms.sum(axis=0))

    @cached_property
    def operations(self) -> list[tuple[Operation, ...]]:
        """Those of the whole stack, each as every slab has it. The slabs must agree on its shift."""
        found = []
        for first in self.slabs[0].operations:
            alike = [
                operation
                for slab in self.slabs
                for operation in slab.operations
                if np.allclose(operation.rotation, first.rotation)
                and np.allclose(operation.spatial, first.spatial)
            ]
            if len(alike) == len(self.slabs) and self._share_a_shift(alike):
                found.append(tuple(alike))
        return found

    def _share_a_shift(self, operations: list[Operation]) -> bool:
        media = [slab.medium for slab in self.slabs]
        shifts = [
            common_shift(operation, medium) for operation, medium in zip(operations, media, strict=True)
        ]
        steps = [
            (shift - shifts[0]) @ medium.geometry.axes @ medium.crystal.cell.inverse
            for shift, medium in zip(shifts, media, strict=True)
        ]
        return bool(np.abs(steps - np.rint(steps)).max() < 1e-6)


def common_shift(operation: Operation, medium: Medium) -> Floats:
    """The operation's shift about the origin that all the job's cells share."""
    return operation.shift + medium.origin - operation.spatial @ medium.origin
