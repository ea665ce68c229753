"""The primitive cell, with its origin on a centre of symmetry where there is one.

A supercell thus costs what its primitive cell does, and a centred crystal has a real structure matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy.spatial import KDTree

from mpibloch.arrays import Floats, Integers
from mpibloch.crystal.structure import Structure
from mpibloch.limits import ATOMS

# In Å. Centring must be found in coordinates typed to four decimals. A point operation is used only
# to save time, so it must hold too well to change a result.
TRANSLATION_TOLERANCE = 3e-3
OPERATION_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Cell:
    """All in the crystal's Cartesian frame."""

    lattice: Floats
    origin: Floats
    positions: Floats  # [atom, 3], from the origin
    elements: tuple[str, ...]
    occupancies: Floats
    displacements: Floats  # [atom, 3, 3]
    centrosymmetric: bool = False

    @classmethod
    def of(cls, structure: Structure) -> "Cell":
        sites = [site for site in structure.sites if site.occupancy > 0]
        cell = cls(
            _shortened(structure.lattice),
            np.zeros(3),
            np.array([site.position for site in sites]) @ structure.lattice,
            tuple(site.element for site in sites),
            np.array([site.occupancy for site in sites]),
            np.array([np.zeros((3, 3)) if s.displacement is None else s.displacement for s in sites]),
        )
        while (smaller := cell._reduced()) is not None:
            cell = smaller
        shift = cell.shift_for(-np.eye(3))
        if shift is None:
            return cell
        return replace(cell, origin=shift / 2, positions=cell.positions - shift / 2, centrosymmetric=True)

    @cached_property
    def inverse(self) -> Floats:
        """Cartesian @ inverse is fractional."""
        return np.asarray(np.linalg.inv(self.lattice), dtype=float)

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.lattice)))

    def shift_for(self, rotation: Floats) -> Floats | None:
        """τ such that r → rotation r + τ is a symmetry of the potential, if there is one. A huge cell is not
        searched."""
        images = self.lattice @ rotation.T @ self.inverse
        if (
            len(self.positions) > ATOMS
            or np.abs((images - np.rint(images)) @ self.lattice).max() > OPERATION_TOLERANCE
        ):
            return None
        fitting = (s for s in self._candidates(rotation) if self.maps(rotation, s, OPERATION_TOLERANCE))
        return next(fitting, None)

    def representatives(self, positions: Floats, tags: Integers | None = None) -> Integers:
        """For each position, the first that has its tag and lies a lattice vector away."""
        points = self._points(positions, np.zeros(len(positions), np.int64) if tags is None else tags)
        others = KDTree(points, boxsize=self._box)
        first = np.full(len(points), -1)
        for atom, point in enumerate(points):
            if first[atom] < 0:
                first[others.query_ball_point(point, 2 * TRANSLATION_TOLERANCE)] = atom
        return first

    @cached_property
    def _kinds(self) -> Integers:
        numbers = np.unique(self.elements, return_inverse=True)[1]
        traits = np.c_[numbers, self.occupancies, np.trace(self.displacements, axis1=1, axis2=2)]
        return np.unique(traits.round(6), axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def _box(self) -> Floats:
        return np.append(np.linalg.norm(self.lattice, axis=1), 0)  # the fourth axis is not periodic

    @cached_property
    def _atoms(self) -> KDTree:
        return KDTree(self._points(self.positions, self._kinds), boxsize=self._box)

    def _points(self, positions: Floats, tags: Integers) -> Floats:
        lengths = self._box[:3]
        return np.asarray(np.c_[(positions @ self.inverse % 1 * lengths) % lengths, tags])

    def _candidates(self, rotation: Floats) -> Iterator[Floats]:
        rarest = self.positions[self._kinds == np.bincount(self._kinds).argmin()]
        return iter(rarest - rotation @ rarest[0])

    def maps(self, rotation: Floats, shift: Floats, tolerance: float) -> bool:
        for atoms in slice(None, None, len(self.positions) // 8 + 1), slice(None):  # most fail on a few
            images = self._points(self.positions[atoms] @ rotation.T + shift, self._kinds[atoms])
            distances, partners = self._atoms.query(images, distance_upper_bound=tolerance)
            if not np.isfinite(distances).all():
                return False
        turned = rotation @ self.displacements @ rotation.T
        return bool(np.allclose(turned, self.displacements[partners], rtol=0, atol=1e-7))

    def _reduced(self) -> "Cell | None":
        """The cell after one more pure translation has joined the lattice."""
        multiple = int(np.gcd.reduce(np.bincount(self._kinds)))  # a translation's order divides this
        for shift in self._candidates(np.eye(3)):
            steps = np.rint(shift @ self.inverse * multiple).astype(np.int64)
            exact = steps @ self.lattice / multiple
            if not (steps % multiple).any() or np.linalg.norm(exact - shift) > TRANSLATION_TOLERANCE:
                continue
            if self.maps(np.eye(3), exact, TRANSLATION_TOLERANCE):
                basis = integer_basis(np.vstack([multiple * np.eye(3, dtype=np.int64), steps % multiple]))
                return self._on_lattice(_shortened(basis @ self.lattice / multiple))
        return None

    def _on_lattice(self, lattice: Floats) -> "Cell":
        cell = replace(self, lattice=lattice)
        tensors = np.c_[self._kinds, self.displacements.reshape(-1, 9).round(5)]
        kinds = np.unique(tensors, axis=0, return_inverse=True)[1].ravel()
        first = cell.representatives(self.positions, kinds)
        kept, copies = np.unique(first, return_counts=True)
        return replace(
            cell,
            positions=self.positions[kept],
            elements=tuple(self.elements[atom] for atom in kept),
            occupancies=self.occupancies[kept] * copies / round(self.volume / cell.volume),
            displacements=self.displacements[kept],
        )


def integer_basis(rows: Integers, columns: int = 3) -> Integers:
    """Three rows that span the same lattice, by Euclid's algorithm on each of the first columns."""
    rows = rows.copy()
    for column in range(columns):
        for other in range(column + 1, len(rows)):
            while rows[other, column]:
                rows[column] -= rows[column, column] // rows[other, column] * rows[other]
                rows[[column, other]] = rows[[other, column]]
    return rows[:3]


def _shortened(lattice: Floats) -> Floats:
    """A basis of the same lattice in which no vector gets shorter by adding another."""
    lattice = lattice.copy()
    changed = True
    while changed:
        changed = False
        for i, j in permutations(range(3), 2):
            overlap = lattice[i] @ lattice[j] / (lattice[j] @ lattice[j])
            if abs(overlap) > 0.5 + 1e-9:
                lattice[i] -= round(overlap) * lattice[j]
                changed = True
    return lattice
