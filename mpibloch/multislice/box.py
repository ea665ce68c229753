"""Two vectors in the surface, along which every slab is periodic.

Where the surface is no simple lattice plane, each crystal is sheared a little along the beam, which moves no
atom out of its column. A mismatched layer is also strained a little in the surface. Both shrink level by
level.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.crystal.cell import integer_basis
from mpibloch.multislice.specimen import Specimen

# At the first level; each further one halves them, and the self-check measures what that changes.
SLOPE, STRAIN = 0.012, 0.004
LONGEST_SIDE, MOST_CELLS = 150.0, 60  # Å, unless the cell is longer; and cells along it
EXACT = 1e-6  # the slope or strain below which there is none


@dataclass(frozen=True, eq=False)
class Planes:
    """One crystal as lattice planes that are parallel to the surface."""

    sides: Floats  # [2, 2]: its own cell in such a plane
    step: Floats  # to the next plane
    positions: Floats  # [atom, 3], at depths from zero to one step


@dataclass(frozen=True, eq=False)
class Box:
    sides: Floats  # [2, 2], the longer first
    planes: dict[int, Planes]  # of each crystalline slab
    is_exact: bool

    @classmethod
    def of(cls, specimen: Specimen, level: int) -> "Box":
        stack, beam = specimen.stack, specimen.turn[:, 2]
        lattices = {slab: specimen.cells[slab].cell.lattice for slab in stack.crystals}
        vectors = _near_surface(lattices[stack.main], beam)
        nearest = {slab: np.rint(vectors @ np.linalg.inv(one)) for slab, one in lattices.items()}
        across = _along_beam(vectors, beam)
        lengths = np.linalg.norm(across, axis=1)
        own = np.array([nearest[slab] @ one for slab, one in lattices.items()])
        slopes = np.abs(own[..., 2]).max(axis=0) / lengths
        strains = np.linalg.norm(_along_beam(own, beam) - across, axis=2).max(axis=0) / lengths
        excess = np.maximum(slopes / SLOPE, strains / STRAIN) * 2 ** (level - 1)
        order = np.lexsort((-np.abs(across[:, 0]).round(6), lengths.round(6), excess.clip(1)))
        areas = np.abs(across[order] @ (across[order[0], ::-1] * [1, -1]))
        pair = [order[areas > 0.8 * lengths[order] * lengths[order[0]]][0], order[0]]
        pair = pair if lengths[pair[0]] >= lengths[pair[1]] - 1e-6 else pair[::-1]
        planes = {
            slab: _planes(specimen.cells[slab].cell.positions, one, nearest[slab][pair], across[pair], beam)
            for slab, one in lattices.items()
        }
        return cls(across[pair], planes, bool(np.maximum(slopes, strains)[pair].max() < EXACT))

    @property
    def widths(self) -> Floats:
        """Between the opposite edges that each side joins."""
        return np.asarray(area(self.sides) / np.linalg.norm(self.sides, axis=1)[::-1])


def area(sides: Floats) -> float:
    return abs(float(np.linalg.det(sides)))


def _along_beam(vectors: Floats, beam: Floats) -> Floats:
    """Where the beam through each meets the surface."""
    return np.asarray(vectors[..., :2] - vectors[..., 2:] * beam[:2] / beam[2])


def _near_surface(lattice: Floats, beam: Floats) -> Floats:
    """Lattice vectors [n, 3]: for each pair of indices, the third that comes nearest to the surface."""
    steepest, *others = np.argsort(-np.abs(lattice[:, 2]) / np.linalg.norm(lattice, axis=1), kind="stable")
    lengths = np.linalg.norm(lattice[others], axis=1)
    reach = np.clip(LONGEST_SIDE / lengths, 1, MOST_CELLS).astype(int)
    vectors = np.mgrid[0 : reach[0] + 1, -reach[1] : reach[1] + 1].reshape(2, -1).T @ lattice[others]
    vectors -= np.rint(vectors[:, 2:] / lattice[steepest, 2]) * lattice[steepest]
    return np.asarray(vectors[np.linalg.norm(_along_beam(vectors, beam), axis=1) > 1e-6])


def _planes(positions: Floats, lattice: Floats, indices: Floats, sides: Floats, beam: Floats) -> Planes:
    """After the deformation that takes the lattice vectors with these indices to the sides, and keeps the
    beam."""
    deformation = np.linalg.solve(
        np.vstack([indices @ lattice, beam]), np.vstack([np.c_[sides, [0, 0]], beam])
    )
    lattice, positions = lattice @ deformation, positions @ deformation
    normal: Integers = np.cross(*indices.astype(np.int64))
    # With each vector's number of planes in front, Euclid's algorithm leaves one step and two that have none.
    basis = (
        integer_basis(np.c_[normal // np.gcd.reduce(normal), np.eye(3, dtype=np.int64)], 1)[:, 1:] @ lattice
    )
    step, first, second = basis[0] * np.sign(basis[0, 2]), basis[1, :2], basis[2, :2]
    while (
        abs(overlap := first @ second / (first @ first)) > 0.5 + 1e-9
        or second @ second < first @ first - 1e-9
    ):
        first, second = second - math.floor(overlap + 0.5) * first, first
    return Planes(np.array([first, second]), step, positions - np.floor(positions[:, 2:] / step[2]) * step)
