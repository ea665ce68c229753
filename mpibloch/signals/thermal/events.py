"""Ionisation as transition potentials H with random phases, for waves that go through slices."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Complexes, Floats
from mpibloch.constants import wavenumber
from mpibloch.inelastic.channels import unpack
from mpibloch.inelastic.transitions import SiteGroup, Transition
from mpibloch.setup.spirals import GOLDEN
from mpibloch.signals.ionising import Sites
from mpibloch.signals.thermal import rings
from mpibloch.signals.thermal.following import SEED
from mpibloch.signals.thermal.supercell import APERTURE, Points, Supercell

MIXTURES = 24  # of an edge's channels with random phases, one of which serves a slice
EVENT_BAND = 0.8 * APERTURE  # of H. Events at larger q have the same share of background.


@dataclass(frozen=True, eq=False)
class Events:
    """The ionisations of one edge in one slab, on the grid of a supercell."""

    positions: Floats
    shares: Floats
    variance: float  # of an atom's displacement along one axis
    damping: Floats
    mixtures: Complexes  # the Fourier transform of one atom's H as [mixture, grid]
    cross_section: float  # that it holds
    radii: Floats  # past the band,
    beyond: Floats  # and the cross-section per Å⁻² there

    @classmethod
    def of(
        cls, cell: Supercell, sites: Sites, groups: Sequence[SiteGroup], lines: Sequence[Transition]
    ) -> "Events":
        random, inside = np.random.default_rng(SEED), cell.q < EVENT_BAND
        shares = np.array([group.share for group in groups])
        mixtures = np.zeros((MIXTURES, *cell.shape), np.complex64)
        # Each mixture is taken a part of a step off the grid, so that together they resolve the forward peak.
        steps = np.array([(np.arange(MIXTURES) + 0.5) / MIXTURES, np.arange(MIXTURES) * GOLDEN % 1]) - 0.5
        for mixture, offset in zip(mixtures, (2 * np.pi * np.linalg.inv(cell.sides) @ steps).T, strict=True):
            for planes in _channels(
                cell, lines, sites.groups, shares, cell.q_xn[:, inside] + offset[:, None]
            ):
                angles = 2 * np.pi * random.random(len(planes))
                mixture[inside] += np.cos(angles) @ planes + 1j * (np.sin(angles) @ planes)
        radii = np.geomspace(EVENT_BAND, max(0.9 * cell.k, 2 * EVENT_BAND), 60)
        circles = np.outer(radii, np.exp(2j * np.pi * np.arange(5) / 5)).view(float).reshape(-1, 2).T
        beyond = sum(
            (planes**2).sum(axis=0) for planes in _channels(cell, lines, sites.groups, shares, circles)
        )
        tensors = [site.displacement for group in groups for site in group.sites]
        b_iso = float(np.mean([0.0 if b is None else np.trace(b) / 3 for b in tensors]))
        return cls(
            sites.atoms.positions,
            sites.atoms.shares.sum(axis=0),
            b_iso / (8 * np.pi**2),
            cell.damping(b_iso / (4 * np.pi) ** 2 * np.eye(3)),
            mixtures,
            float((np.abs(mixtures) ** 2).sum(dtype=float) / MIXTURES / cell.area),
            radii,
            np.reshape(beyond, (-1, 5)).mean(axis=1) / (2 * np.pi) ** 2,
        )

    def potentials(
        self, cell: Supercell, points: Points, mixture: int, random: np.random.Generator
    ) -> Complexes:
        """H of a slice for χ, ⟨χ⟩ and χ₀."""
        weights = np.sqrt(self.shares[points.atoms]) * np.exp(2j * np.pi * random.random(len(points.atoms)))
        moved = cell.moved(points.places, self.variance**0.5 * random.standard_normal(points.places.shape))
        at_rest = cell.structure(points.places, weights)
        structures = np.array([cell.structure(moved, weights), self.damping * at_rest, at_rest])
        return cell.synthesis(structures * self.mixtures[mixture % MIXTURES])

    def lone_atom(self, cell: Supercell, offset: Floats) -> Floats:
        """Its cross-section in each ring and in the tail, for a plane wave so far off the beam."""
        shares = rings.shares(np.hypot(*(cell.q_xn + offset[:, None, None])))
        return np.tensordot(shares, (np.abs(self.mixtures) ** 2).mean(axis=0), 2) / cell.area

    def profile(self, radii: Floats) -> Floats:
        """Per Å⁻²: of each ring, of the tail, and of the events past the band for a unit of those within."""
        beyond = np.interp(radii, self.radii, self.beyond, left=0, right=0) / self.cross_section
        return np.column_stack([rings.densities(radii), beyond])


def _channels(
    cell: Supercell, lines: Sequence[Transition], own: slice, shares: Floats, q_xn: Floats
) -> Iterator[Floats]:
    """For each line [plane, n]: transforms of H whose squares add up to (2π)² dσ/d²q, without magnetism."""
    squares = (q_xn**2).sum(axis=0)
    for line in lines:
        k = wavenumber(cell.energy - line.loss)
        q = np.vstack([q_xn, np.sqrt(np.maximum(k * k - squares, 0)) - cell.k])
        plain = unpack(np.tensordot(shares, line.weights[0, own] - line.weights[1, own], 1)).real
        values, vectors = np.linalg.eigh(plain)
        planes = (vectors * np.sqrt(values.clip(0))).T @ line.form_factor.amplitudes(q, np.array([0, 0, 1.0]))
        yield planes.reshape(-1, len(squares)) * (
            2 * np.pi * math.sqrt(line.prefactor) / k * (squares < k * k)
        )
