"""A small periodic piece of the crystal, in slices, through which diffusely scattered waves are followed.

Two lattice vectors that lie nearly across the beam span it, so it is periodic at any orientation. The
slices are parallel to them: the crystal is sheared along the beam, which moves no atom out of its column.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.medium import Medium
from mpibloch.constants import lorentz_factor, wavenumber
from mpibloch.crystal.scattering import elastic_factor
from mpibloch.crystal.thermal import absorptive_curve
from mpibloch.multislice.foils import THICKEST_SLICE
from mpibloch.multislice.grid import Grid, pixel_counts

WIDTH = 10.0  # Å, at least: its directions then lie 0.6 Å⁻¹ apart, which is a small part of a zone
PIXEL = 0.085  # Å, about the atoms' displacement
BAND = math.pi / PIXEL  # of the potential, in Å⁻¹
APERTURE = 0.8 * BAND  # of the waves, against aliasing; what passes it is no longer followed
SLOPE_COST = 3.0  # of a side's slope, against its relative length
TRACE = 1e-6  # the occupancy below which an atom scatters nothing


@dataclass(frozen=True, eq=False)
class SliceAtoms:
    """Atoms and their images in one slice."""

    atoms: Integers
    places: Floats  # [n, 2], as fractions of the supercell's sides

    def among(self, wanted: np.ndarray) -> "SliceAtoms":
        """`wanted` is true or false for each atom."""
        kept = wanted[self.atoms]
        return SliceAtoms(self.atoms[kept], self.places[kept])


@dataclass(frozen=True, eq=False)
class Species:
    """The cell's atoms that scatter alike."""

    element: str
    members: np.ndarray  # true or false for each atom
    b_iso: float
    spread: Floats  # u = spread @ (two standard normal numbers), across the beam
    phase: Floats  # the Fourier transform of the phase that one atom at rest gives a wave, in Å²
    damping: Floats  # its Debye–Waller factor
    mu: Floats  # the same transform of its absorption,
    beyond: Floats  # and of the part that stands for angles beyond the band


class Supercell:
    def __init__(self, medium: Medium, energy: float) -> None:
        cell, axes = medium.crystal.cell, medium.geometry.axes
        self.energy = energy
        self.k = wavenumber(energy)
        self.positions = cell.positions @ axes.T
        self.occupancies = cell.occupancies
        self.volume, self._normal = cell.volume, medium.geometry.normal
        sides, self._in_plane, self._step = _spanned(cell.lattice @ axes.T)
        self.sides = sides[:, :2]
        self._to_cell = np.linalg.inv(np.vstack([sides, [0, 0, 1]]))  # two fractions, and the height
        self._period = float(self._step @ self._to_cell[:, 2])
        ratio = THICKEST_SLICE / self._period
        self.spacing = self._period * (math.floor(ratio) if ratio >= 1 else 1 / math.ceil(1 / ratio))
        self.repeat = math.ceil(1.001 * self._period / self.spacing)  # slices that surely hold every atom
        self.grid = Grid(self.sides, APERTURE, pixel_counts(np.linalg.norm(self.sides, axis=1) / PIXEL))
        self.q_xn = np.moveaxis(self.grid.frequencies(), 2, 0)
        self.q = np.hypot(*self.q_xn)
        self.species = list(self._species(cell.elements, axes @ cell.displacements @ axes.T))

    def slices(self, positions: Floats, entrance: float, count: int) -> list[SliceAtoms]:
        """The images of these atoms [u, 3] in so many slices, from the height `entrance` on."""
        places, step = positions @ self._to_cell, self._step @ self._to_cell
        places[:, 2] -= entrance
        places -= np.floor(places[:, 2:] / self._period) * step
        planes = np.arange(math.ceil(count * self.spacing / self._period))
        places = (places + planes[:, None, None] * step).reshape(-1, 3)
        order = places[:, 2].argsort(kind="stable")
        ends = places[order, 2].searchsorted(self.spacing * np.arange(1, count + 1))
        return [
            SliceAtoms(
                np.repeat(own % len(positions), len(self._in_plane)),
                (places[own, None, :2] + self._in_plane).reshape(-1, 2),
            )
            for own in np.split(order, ends)[:count]
        ]

    def damping(self, displacement: Floats) -> Floats:
        """exp(−q·displacement·q)"""
        return np.exp(-np.einsum("aij,ab,bij->ij", self.q_xn, displacement[:2, :2], self.q_xn), dtype="f4")

    def moved(self, places: Floats, displacements: Floats) -> Floats:
        return np.asarray(places + displacements @ self._to_cell[:2, :2])

    def cosine(self, tilt: Floats) -> float:
        """The cosine between the surface's normal and the beam."""
        across = tilt / self.k
        return max(float(self._normal @ [*across, math.sqrt(max(1 - float(across @ across), 0))]), 0.1)

    def absorptive(self, element: str, b_iso: float, q: Floats) -> Floats:
        """The Fourier transform of one atom's μ = ⟨δV²⟩, in Å²."""
        if b_iso <= 0:
            return np.zeros(q.shape)
        strength = 4 * np.pi * lorentz_factor(self.energy) / self.k
        return strength * absorptive_curve(element, b_iso, self.energy, q / (4 * np.pi))

    def _species(self, elements: tuple[str, ...], tensors: Floats) -> Iterator[Species]:
        keys = [(element, (b.round(8) + 0.0).tobytes()) for element, b in zip(elements, tensors, strict=True)]
        strength = 2 * np.pi * lorentz_factor(self.energy) / self.k
        for key in dict.fromkeys(keys):
            members = np.array([other == key for other in keys]) & (self.occupancies > TRACE)
            if not members.any():
                continue
            tensor = tensors[members][0]
            variances, directions = np.linalg.eigh(tensor[:2, :2] / (8 * np.pi**2))
            # As in the absorptive factors, f has Rutherford's tail whichever table the job names.
            f = elastic_factor(key[0], "mott-bethe", (self.q / 4 / np.pi) ** 2)
            f_edge = elastic_factor(key[0], "mott-bethe", (np.array(BAND) / 4 / np.pi) ** 2)
            lost = (strength * f_edge * BAND) ** 2 / (4 * np.pi) if tensor.any() else 0.0
            b_iso = round(float(np.trace(tensor)) / 3, 10)
            yield Species(
                key[0],
                members,
                b_iso,
                directions * np.sqrt(variances.clip(0)),
                (strength * f * (self.q < BAND)).astype("f4"),
                self.damping(tensor / (4 * np.pi) ** 2),
                self.absorptive(key[0], b_iso, self.q).astype("f4"),
                (lost / 2 * np.exp(-2 * (self.q / BAND) ** 2)).astype("f4"),
            )


def side_lengths(medium: Medium) -> Floats:
    """Of the supercell of this crystal, in Å."""
    sides = _spanned(medium.crystal.cell.lattice @ medium.geometry.axes.T)[0]
    return np.asarray(np.linalg.norm(sides[:, :2], axis=1))


def _spanned(lattice: Floats) -> tuple[Floats, Floats, Floats]:
    """The two sides, the lattice points between them as fractions, and a step to the next such plane."""
    reach = 1.2 * WIDTH + 1.5 * np.linalg.norm(lattice, axis=1).max()
    bounds = np.minimum(np.ceil(reach * np.linalg.norm(np.linalg.inv(lattice), axis=0)), 40).astype(int)
    indices = np.mgrid[tuple(slice(-bound, bound + 1) for bound in bounds)].reshape(3, -1).T
    vectors = indices @ lattice
    lengths = np.hypot(vectors[:, 0], vectors[:, 1])
    costs = (lengths / WIDTH + SLOPE_COST * np.abs(vectors[:, 2]) / np.maximum(lengths, 1e-9)).round(9)
    first = np.where(lengths >= WIDTH, costs, np.inf).argmin()
    heights = np.abs(np.cross(vectors, vectors[first])[:, 2]) / lengths[first]
    second = np.where((heights >= 0.85 * lengths) & (lengths >= WIDTH), costs, np.inf).argmin()
    sides = vectors[[first, second]]
    plane = np.cross(indices[first], indices[second])
    count = np.gcd.reduce(plane)
    levels = indices @ plane // count
    fractions = vectors @ np.linalg.inv(np.vstack([sides, [0, 0, 1]]))
    in_plane = np.unique(np.rint(fractions[levels == 0, :2] * count) % count, axis=0) / count
    assert len(in_plane) == count
    return sides, in_plane, vectors[(np.abs(levels) == 1) & (fractions[:, 2] > 0)][0]
