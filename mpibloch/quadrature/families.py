"""The directions of a cone in families, the plane waves κ + G of one reduced wave vector κ.

Members share their beams' wave vectors, and so the form factor; and in a probe they interfere. The image is

    R(r) = Σ_G exp(iG·r) Σ_κ w_G(κ) ⟨Ã(κ) Ã*(κ + G)⟩        Ã(κ + G) = A(κ + G) exp(iG·u + iδz)

where w_G(κ) is the integral of P(κ) P*(κ + G) against the node's cubic. The reflections of the zero-order
Laue zone (ZOLZ) join nodes of one lattice. Each oblique G is small in effect, and has a coarser lattice.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.symmetry import DECIMALS, distinct, rows_at
from mpibloch.quadrature.lattices import FineGrid, Patch, Stencil, square
from mpibloch.setup.illumination import Probe
from mpibloch.setup.shapes import Annulus

# No self-check refines these. `python -m benchmarks samplings` measures how far they move a result.
ZOLZ_SLOPE = 0.03  # G_z/|G| of a reflection that counts as lying across the beam; its δz phase is kept
# An oblique term is about (2/t + |H_G|) / |G_z| of one with full contrast: the surfaces' share, and that of
# the beam's own wave. |H_G| is taken as this, in Å⁻¹, which is iron's 110 at 200 kV.
OBLIQUE_COUPLING = 0.02
DROPPED_TERMS = 0.5  # times the tolerance: the size of the oblique terms that `fast` drops, at full contrast
FAINT_WEIGHT = 3e-3  # of the largest, in a term that is small itself
BLOCH_BEATS = 0.3  # Å⁻¹ that the waves add to an oblique term's G_z: an extinction distance of 2 nm


@dataclass(frozen=True, eq=False)
class Zolz:
    """The lattice of the zero-order Laue zone: up to two reflections across the beam.

    A row without one holds any normal vector, and joins no nodes.
    """

    reflections: Floats  # [2, 3]
    real: tuple[bool, bool]

    @classmethod
    def of(cls, reflections: Floats, reach: float = math.inf) -> "Zolz":
        """The shortest of these [3, n], if they are within the reach."""
        lengths = np.hypot(reflections[0], reflections[1])
        usable = (lengths > 1e-6) & (lengths < reach) & (np.abs(reflections[2]) < ZOLZ_SLOPE * lengths)
        forward = reflections[0] + 1e-3 * reflections[1] > 0
        rows = (reflections * np.where(forward, 1, -1)).T[usable]
        rows = rows[np.lexsort((-rows[:, 0].round(6), lengths[usable].round(6)))]
        if not len(rows):
            return cls(np.eye(3)[:2], (False, False))
        others = rows[np.abs(rows[:, 0] * rows[0, 1] - rows[:, 1] * rows[0, 0]) > 1e-6]
        normal = np.array([-rows[0, 1], rows[0, 0], 0])
        return cls(np.array([rows[0], others[0] if len(others) else normal]), (True, len(others) > 0))

    @property
    def lengths(self) -> Floats:
        return np.hypot(self.reflections[:, 0], self.reflections[:, 1])

    def members(self, radius: float) -> float:
        """About how many a disc holds of one family."""
        if all(self.real):
            return max(1.0, math.pi * radius**2 / abs(np.linalg.det(self.reflections[:, :2])))
        return max(1.0, 1.6 * radius / self.lengths[0] * self.real[0])

    def divisions(self, spacing: float) -> Integers:
        """Steps of the nodes' lattice in each reflection."""
        return np.asarray(np.ceil(self.lengths / spacing - 1e-9), np.int64)

    def basis(self, divisions: Integers) -> Floats:
        return np.asarray(self.reflections[:, :2] / divisions[:, None])

    def split(self, indices: Integers, divisions: Integers) -> tuple[Integers, Integers]:
        """For each node, the indices of its family, and the whole reflections that it lies from them."""
        orders = (indices + divisions // 2) // divisions * self.real
        return indices - orders * divisions, orders


@dataclass(frozen=True, eq=False)
class Family:
    directions: Floats  # [member, 2]
    reflections: Floats  # [member, 3]: G from the family's origin
    index: Integers  # on the lattice
    terms: Integers  # for each product Ã Ã*: its term of the image,
    members: Integers  # its two members as [2, product],
    weights: Complexes  # and its w
    g_z: float | None = None  # of an oblique term: the frequency in Å⁻¹ that a mean over depth must resolve
    size: float = 1.0  # and about how large that term is, over one with full contrast

    def among(self, members: Integers) -> tuple[Integers, Integers, Complexes]:
        """The products of these members alone: their places among them, their terms and their weights."""
        places = np.full(len(self.directions), -1)
        places[members] = np.arange(len(members))
        present = (places[self.members] >= 0).all(axis=0)
        return places[self.members[:, present]], self.terms[present], self.weights[present]


@dataclass(frozen=True, eq=False)
class Illumination:
    """A cone at one tilt. Of each pair ±G only one is a term, and the image is the real part of the sum."""

    frequencies: Floats  # G as [term, 3], 000 first
    families: list[Family]

    def one_of_each_orbit(self, zolz: Zolz, rotations: Floats) -> "Illumination":
        """With one family of those that the rotations relate, for an image that gets the mean over them."""
        level = [family for family in self.families if not family.g_z]
        if len(rotations) == 1 or not all(zolz.real):
            return self
        sizes = _orbit_sizes(np.array([family.directions[0] for family in level]), zolz, rotations).tolist()
        kept = [
            replace(one, weights=size * one.weights) for one, size in zip(level, sizes, strict=True) if size
        ]
        return replace(self, families=kept + [family for family in self.families if family.g_z])

    @classmethod
    def incoherent(cls, cone: Stencil, order: Integers) -> "Illumination":
        """Each node is a family of one, and the terms are the stencil's positions."""
        served = cone.by_node()
        origin = np.zeros((1, 3))
        families = []
        for node in order.tolist():
            rows, weights = served[node]
            pairs = np.zeros((2, len(rows)), np.int64)
            families.append(Family(cone.nodes[[node]], origin, cone.indices[node], rows, pairs, weights + 0j))
        return cls(np.zeros((cone.rows[-1] + 1, 3)), families)


class ConeInFamilies:
    def __init__(self, shape: Annulus, k: float, probe: Probe | None, thickness: Floats) -> None:
        """`thickness` is that of the foils, up to the far side of the atoms."""
        self._shape, self._k, self._probe = shape, k, probe
        self._thinnest = float(thickness.min())
        # The defocus that the foil undoes belongs with the amplitudes, whose phases it flattens.
        self._focus = float(np.clip(probe.defocus, 0, thickness.max())) if probe else 0.0

    def illumination(
        self, tilt: Floats, beams: Floats, zolz: Zolz, spacing: float, tolerance: float
    ) -> Illumination:
        """`beams` are the reflections [3, n] at this tilt. Oblique terms are dropped within the tolerance."""
        divisions = zolz.divisions(spacing)
        basis = zolz.basis(divisions)
        frequencies = self._frequencies(beams)
        steps = frequencies[:, :2] @ np.linalg.inv(zolz.reflections[:, :2])
        orders = np.rint(steps).astype(np.int64) * zolz.real
        in_zolz = np.abs(orders @ zolz.reflections - frequencies).max(axis=1) < 1e-6
        oblique = self._oblique(frequencies[~in_zolz], DROPPED_TERMS * tolerance)
        frequencies = np.vstack([frequencies[in_zolz], *(g for g, _ in oblique)])
        patches = [self._patch(tilt, g, basis, beams) for g in frequencies[: in_zolz.sum()]]
        families = _zolz_families(patches, orders[in_zolz] * divisions, zolz, divisions)
        for term, (g, size) in enumerate(oblique, len(patches)):
            step = min(spacing / math.sqrt(10 * size), self._k * self._shape.outer / 1.5)
            coarse = square(max(spacing, step))
            families += _pairs_of(term, g, size, self._patch(tilt, g, coarse, beams), coarse)
        return Illumination(frequencies, families)

    def _frequencies(self, beams: Floats) -> Floats:
        lengths = np.hypot(beams[0], beams[1])
        overlap = (lengths > 1e-6) & (lengths < 2 * self._k * self._shape.outer) & (self._probe is not None)
        forward = beams[0] + 1e-3 * beams[1] > 0
        found = (beams * np.where(forward, 1, -1)).T[overlap]
        first: Any = np.unique(distinct(found.round(7))[1], return_index=True)[1] if len(found) else []
        return np.vstack([np.zeros(3), found[first]])

    def _oblique(self, frequencies: Floats, allowance: float) -> list[tuple[Floats, float]]:
        """The oblique terms to keep, each with its size."""
        sizes = self._sizes(frequencies)
        order = sizes.argsort()
        dropped = sizes[order][np.sqrt(np.cumsum(sizes[order] ** 2)) <= allowance]
        least = dropped.max(initial=0) * (1 + 1e-6) * (len(dropped) > 0)  # so that images go or stay together
        return [(g, size) for g, size in zip(frequencies, sizes.tolist(), strict=True) if size > least]

    def oblique_power(self, beams: Floats) -> float:
        """About the mean square of the oblique terms that these reflections give an image."""
        frequencies = self._frequencies(beams)
        is_oblique = np.abs(frequencies[:, 2]) > ZOLZ_SLOPE * np.hypot(*frequencies.T[:2])
        return float((self._sizes(frequencies[is_oblique]) ** 2).sum() / 2)

    def _sizes(self, frequencies: Floats) -> Floats:
        """Of oblique terms, over one with full contrast."""
        if not len(frequencies) or self._probe is None:
            return np.zeros(0)
        half = np.hypot(*frequencies.T[:2]) / (2 * self._k * self._shape.outer)
        overlap = (np.arccos(half) - half * np.sqrt(1 - half**2)) * 2 / np.pi
        damping = np.minimum(1, (2 / self._thinnest + OBLIQUE_COUPLING) / (np.abs(frequencies[:, 2]) + 1e-12))
        return np.asarray(overlap * damping * self._probe.blur(frequencies[:, :2]))

    def _patch(self, tilt: Floats, g: Floats, basis: Floats, beams: Floats) -> Patch:
        shape, k, probe = self._shape, self._k, self._probe
        if not g.any() or probe is None:
            stencil = Stencil.of(shape, k, tilt[None], basis)
            return *stencil.indices[stencil.columns].T, stencil.weights
        radius = k * shape.outer
        length = math.hypot(g[0], g[1])
        lens = [radius - length / 2, math.sqrt(radius**2 - length**2 / 4)]  # the overlap along G, and across
        half_widths = np.abs([g[:2], g[1::-1]]).T / length @ lens
        half_widths = np.minimum(half_widths, radius)
        grid = FineGrid(half_widths, min(k * shape.detail, self._fringe(g)), basis)
        x, x_other = ((grid.x - side * g[0] / 2) / k for side in (1, -1))
        y, y_other = ((grid.y - side * g[1] / 2) / k for side in (1, -1))
        cover = shape.cover(x, y, grid.pixel / k) * shape.cover(x_other, y_other, grid.pixel / k)
        slope = -self._focus * g[:2] / k
        aberration = probe.phase(x, y, k) - probe.phase(x_other, y_other, k)
        phase = aberration - slope[0] * grid.x - slope[1] * grid.y
        centre = tilt - g[:2] / 2
        i, j, weights = grid.patch(cover * np.exp(1j * phase) if phase.any() else cover, centre)
        # Twice, for −G; but a term counts only as far as it is among the beams.
        present = sum(bool((np.abs(beams.T - side * g).max(axis=1) < 1e-6).any()) for side in (1, -1))
        phases = np.exp(1j * (np.column_stack([i, j]) @ basis - centre) @ slope)
        return i, j, weights * phases * present / (k * k * shape.area)

    def _fringe(self, g: Floats) -> float:
        """The shortest period of P(κ) P*(κ + G), from the probe's geometric radius."""
        assert self._probe is not None
        angle = self._shape.outer
        aberrations = sum(abs(a.size) * angle**a.order for a in self._probe.aberrations)
        blur = abs(self._probe.defocus) * angle + aberrations
        return 2 * math.pi / (2 * blur + 1e-9)


def _zolz_families(patches: list[Patch], steps: Integers, zolz: Zolz, divisions: Integers) -> list[Family]:
    firsts = np.vstack([np.column_stack(patch[:2]) for patch in patches])
    terms = np.repeat(np.arange(len(patches)), [len(patch[2]) for patch in patches])
    weights = np.concatenate([patch[2] for patch in patches]).astype(complex)
    nodes, places = distinct(np.vstack([firsts, firsts + steps[terms]]))
    pairs = places.reshape(2, -1)
    origins, orders = zolz.split(nodes, divisions)
    indices, family_of = distinct(origins)
    directions = (nodes @ zolz.basis(divisions)).round(DECIMALS) + 0.0
    families = []
    for number, (index, members) in enumerate(zip(indices, rows_at(family_of), strict=True)):
        own = family_of[pairs[0]] == number
        local = members.searchsorted(pairs[:, own])
        reflections = orders[members] @ zolz.reflections
        families.append(Family(directions[members], reflections, index, terms[own], local, weights[own]))
    return families


def _pairs_of(term: int, g: Floats, size: float, patch: Patch, basis: Floats) -> list[Family]:
    """The families κ and κ + G of one oblique term."""
    indices = np.column_stack(patch[:2])
    weights = patch[2].astype(complex)
    kept = np.abs(weights) > FAINT_WEIGHT * np.abs(weights).max(initial=0)
    both, terms, members = np.array([0 * g, g]), np.array([term]), np.array([[0], [1]])
    g_z = round(abs(float(g[2])), DECIMALS - 2) + BLOCH_BEATS
    directions = ((indices[kept] @ basis)[:, None] + both[:, :2]).round(DECIMALS)
    return [
        Family(pair, both, index, terms, members, weight[None], g_z, size)
        for pair, index, weight in zip(directions, indices[kept], weights[kept], strict=True)
    ]


def one_of_each_orbit(
    aperture: Stencil, families: Integers, zolz: Zolz, rotations: Floats
) -> tuple[Stencil, Integers]:
    """Keeps one family of those that the rotations relate, for a point that gets the mean over them."""
    family_of = distinct(families)[1]
    nodes = aperture.nodes[np.unique(family_of, return_index=True)[1]]
    factors = _orbit_sizes(nodes, zolz, rotations)[family_of]
    reduced = replace(aperture, weights=aperture.weights * factors[aperture.columns]).without_faint(1e-12)
    return reduced, families[factors > 0]


def _orbit_sizes(nodes: Floats, zolz: Zolz, rotations: Floats) -> Integers:
    """For families that hold these nodes: how many each stands for, which is none if an earlier one does."""
    orders = (nodes @ rotations[:, :2, :2]) @ np.linalg.inv(zolz.reflections[:, :2])  # [rotation, family, 2]
    gaps = orders[:, :, None] - orders[0]
    is_image = (np.abs(gaps - np.rint(gaps) * zolz.real).max(axis=3) < 1e-6).any(axis=0)
    return np.bincount(is_image.argmax(axis=1), minlength=len(nodes))
