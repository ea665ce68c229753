"""The atoms of each foil within a window of the box, in slices of one thickness.

An atom is moved along the beam into its slice's plane. A foil holds the atoms at depths 0 ≤ z < t.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from hashlib import blake2b

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.multislice.box import Box, Planes, area
from mpibloch.multislice.specimen import SlabCell, Specimen

SURFACE = 1e-3  # Å: an atom so little above a surface, as typed coordinates leave it, lies on it
THICKEST_SLICE = 3.0  # Å; a column then has about one atom in each
OFFSET = 0.55  # Å: how far the atoms may be moved, in the rms, at the first level of the slices
IN_PLANES = 0.2  # of that, for which somewhat thinner slices are worth their cost
SAMPLED_ATOMS = 5000  # from which that is judged


@dataclass(frozen=True)
class Window:
    """A part of the box or some copies of it, which is then taken as periodic. Both are in units of its
    sides."""

    size: tuple[float, float] = 1.0, 1.0
    start: tuple[float, float] = 0.0, 0.0


@dataclass(frozen=True, eq=False)
class AtomList:
    depths: Floats
    entries: Floats  # [atom, 2]: where the beam that meets it enters the surface
    occupancies: Floats
    scatterers: Integers
    groups: Integers  # [atom, edge]

    def __getitem__(self, chosen: np.ndarray | slice) -> "AtomList":
        return AtomList(*(getattr(self, one.name)[chosen] for one in fields(self)))

    def __add__(self, other: "AtomList") -> "AtomList":
        return AtomList(
            *(np.concatenate([getattr(a, one.name) for a in (self, other)]) for one in fields(self))
        )


@dataclass(frozen=True, eq=False)
class Slice:
    number: int  # from the entrance surface
    atoms: AtomList
    places: Floats  # [atom, 2] in its plane, as fractions of the window's sides

    @cached_property
    def content(self) -> bytes:
        """It is the same for the slices that a crystal repeats."""
        atoms = self.atoms
        rows = np.c_[np.rint(self.places * 1e7) % 1e7, atoms.occupancies, atoms.scatterers, atoms.groups]
        return blake2b((rows[np.lexsort(rows.T)] + 0.0).tobytes(), digest_size=16).digest()


@dataclass(frozen=True)
class Spacing:
    thickness: float
    first: float  # the depth of the first slice's plane

    @classmethod
    def of(cls, specimen: Specimen, box: Box, level: int) -> "Spacing":
        """The thickest that fits the lattice and moves the atoms little. Atoms in planes are not moved at
        all."""
        stack = specimen.stack
        ends = stack.depths[:, stack.series.argmax()]
        depths = np.concatenate(
            [_between(one, *ends[slab : slab + 2])[1][:, 2] for slab, one in box.planes.items()]
        )
        depths = np.random.default_rng(0).permutation(depths)[:SAMPLED_ATOMS] if len(depths) else np.zeros(1)
        period = float(box.planes[stack.main].step[2])
        multiples = period * np.arange(math.floor(THICKEST_SLICE / period), 1, -1)
        parts = period / (math.ceil(period / THICKEST_SLICE) + np.arange(round(40 * period) + 1))
        chosen = None
        for thickness in np.append(multiples, parts).tolist():
            if chosen and thickness < chosen.thickness / 2.5:
                break
            middle = np.angle(np.exp(2j * np.pi * depths / thickness).mean()) / (2 * np.pi)
            offsets = (depths / thickness - middle + 0.5) % 1 - 0.5
            offset = thickness * math.sqrt(np.mean(offsets**2)) * 1.7 ** (level - 1) / OFFSET
            if offset < IN_PLANES:
                return cls(thickness, float(middle) * thickness)
            if offset < 1 and not chosen:
                chosen = cls(thickness, float(middle) * thickness)
        return chosen or cls(thickness, 0.0)

    def numbers(self, depths: Floats) -> Integers:
        return np.floor((depths - self.first) / self.thickness + 0.5 + 1e-6).astype(np.int64).clip(0)


class Foils:
    """Each foil is the first slices of the `trunk`, and then a `tail` of its own."""

    def __init__(self, specimen: Specimen, box: Box, window: Window, spacing: Spacing, slope: Floats) -> None:
        """`slope` is the beam's, against the normal."""
        self._specimen, self._box, self._window, self._slope = specimen, box, window, slope
        self.spacing, self.sides = spacing, box.sides * np.array(window.size)[:, None]
        stack = specimen.stack
        trunk = self._atoms(range(stack.main + 1), stack.depths[:, stack.series.argmax()])
        self.trunk = self._sliced(trunk, 0)
        self.shared, self.tails = list[int](), list[list[Slice]]()
        for ends in stack.depths.T:
            later = self._atoms(range(stack.main + 1, len(stack.slabs)), ends)
            count = int(trunk.depths.searchsorted(ends[stack.main + 1] - SURFACE))
            others = np.append(trunk.depths[count : count + 1], later.depths[:1])
            last = spacing.numbers(trunk.depths[:count][-1:]).max(initial=-1) + 1
            shared = int(spacing.numbers(others).min(initial=last))
            first = spacing.numbers(trunk.depths[:count]).searchsorted(shared)
            self.shared.append(shared)
            self.tails.append(self._sliced(trunk[first:count] + later, shared))
        self.nbytes = sum(100 * len(one.places) + 1000 for some in (self.trunk, *self.tails) for one in some)

    def slices(self, foil: int) -> list[Slice]:
        return self.trunk[: self.shared[foil]] + self.tails[foil]

    def _sliced(self, atoms: AtomList, start: int) -> list[Slice]:
        numbers = self.spacing.numbers(atoms.depths)
        planes = self.spacing.first + self.spacing.thickness * numbers
        places = (atoms.entries + planes[:, None] * self._slope) @ np.linalg.inv(self.sides) % 1
        every = range(start, numbers.max(initial=-1) + 1)
        cuts = numbers.searchsorted(np.arange(every.start, every.stop + 1))
        return [Slice(n, atoms[a:b], places[a:b]) for n, a, b in zip(every, cuts, cuts[1:], strict=False)]

    def _atoms(self, slabs: range, ends: Floats) -> AtomList:
        """By depth."""
        none = np.zeros((0, self._specimen.edge_count), np.int64)
        atoms = AtomList(np.zeros(0), np.zeros((0, 2)), np.zeros(0), np.zeros(0, np.int64), none)
        for slab in slabs:
            cell, planes = self._specimen.cells[slab], self._box.planes.get(slab)
            top, bottom = ends[slab : slab + 2]
            if planes:
                atoms += self._crystal(cell, planes, top, bottom)
            else:
                atoms = sum(self._amorphous(cell, top, bottom), atoms)
        return atoms[atoms.depths.argsort(kind="stable")]

    def _crystal(self, cell: SlabCell, planes: Planes, top: float, bottom: float) -> AtomList:
        own, positions = _between(planes, top, bottom)
        corner = np.array(self._window.start) @ self._box.sides
        to_cells = np.linalg.inv(planes.sides)
        in_cell = (positions[:, :2] - positions[:, 2:] * self._slope - corner) @ to_cells % 1
        corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) @ self.sides @ to_cells
        low, high = (
            np.floor(corners.min(axis=0)).astype(int) - 1,
            np.ceil(corners.max(axis=0)).astype(int) + 1,
        )
        shifts = np.mgrid[low[0] : high[0], low[1] : high[1]].reshape(2, -1).T
        to_window = planes.sides @ np.linalg.inv(self.sides)
        in_window = in_cell @ to_window + 1e-7  # of an atom's two images on opposite edges, one is inside
        found = [
            np.flatnonzero((np.floor(in_window + shift) == 0).all(axis=1)) for shift in shifts @ to_window
        ]
        rows = np.concatenate(found)
        entries = (in_cell[rows] + shifts.repeat([*map(len, found)], axis=0)) @ planes.sides + corner
        own = own[rows]
        return AtomList(
            positions[rows, 2], entries, cell.cell.occupancies[own], cell.scatterers[own], cell.groups.T[own]
        )

    def _amorphous(self, cell: SlabCell, top: float, bottom: float) -> Iterator[AtomList]:
        """Each arrangement gives them their places."""
        for atom, share in enumerate(cell.cell.occupancies):
            mean = share * area(self.sides) * (bottom - top) / cell.cell.volume
            own = np.full(math.ceil(mean), atom)
            depths = top + (bottom - top - SURFACE) * (np.arange(len(own)) + 0.5) / len(own)
            occupancies = np.full(len(own), mean / len(own))
            yield AtomList(
                depths, np.zeros((len(own), 2)), occupancies, cell.scatterers[own], cell.groups.T[own]
            )


def ionised_per_area(specimen: Specimen, box: Box, depths: Floats) -> list[Floats]:
    """For each edge, its atoms under 1 Å² of the surface as [group, foil], between these `Stack.depths`."""
    counts = [np.zeros((count, depths.shape[1])) for count in specimen.group_counts]
    for slab, planes in box.planes.items():
        cell, top, bottom = specimen.cells[slab], *depths[slab : slab + 2, :, None]
        copies = (_planes_above(planes, bottom) - _planes_above(planes, top)) * cell.cell.occupancies
        for total, groups in zip(counts, cell.groups, strict=True):
            np.add.at(total, groups[groups >= 0], copies.T[groups >= 0] / area(planes.sides))
    return counts


def _planes_above(planes: Planes, depth: Floats | float) -> Floats:
    """For each atom, the number of its first copy that is not above this depth."""
    return np.ceil((depth - SURFACE - planes.positions[:, 2]) / planes.step[2])


def _between(planes: Planes, top: float, bottom: float) -> tuple[Integers, Floats]:
    """The copies of the cell's atoms between two depths, one in each plane: their numbers and positions."""
    first, stop = (_planes_above(planes, depth).astype(np.int64) for depth in (top, bottom))
    own = np.arange(len(first)).repeat(stop - first)
    steps = np.arange(len(own)) - ((stop - first).cumsum() - stop)[own]
    return own, planes.positions[own] + steps[:, None] * planes.step
