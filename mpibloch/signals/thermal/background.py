"""The background under an energy-loss signal: electrons that scatter thermally before, in or after it.

At one tilt, the wave ψ goes through frozen phonons, and in each slice feeds an inelastic wave χ += Hψ, where
H is the atoms' transition potentials with random phases. With the mean over phonons ⟨χ⟩, which absorption
gives, and the wave χ₀ of atoms that are ionised at rest, which is the one that the Bloch waves sum,

    background = |χ − ⟨χ⟩|² + |⟨χ⟩|² − |χ₀|²

It is averaged round the beam, so it has no bands and no magnetic part, and its noise breaks no symmetry.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import fft

from mpibloch.arrays import Complexes, Floats
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.constants import wavenumber
from mpibloch.inelastic.channels import unpack
from mpibloch.inelastic.transitions import SiteGroup, Transition
from mpibloch.methods.base import Choice
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.spirals import GOLDEN
from mpibloch.signals.base import Meter, Settings, Share, Work
from mpibloch.signals.cache import Cache
from mpibloch.signals.core_loss import CoreLoss
from mpibloch.signals.ionising import Sites
from mpibloch.signals.thermal import rings
from mpibloch.signals.thermal.fates import SEED, WAVE_SECONDS
from mpibloch.signals.thermal.supercell import APERTURE, Points, Supercell

TRIALS, CONE_TRIALS = 4, 12  # arrangements of the phonons; each takes one direction of a cone
MIXTURES = 24  # of an edge's channels with random phases, one of which serves a slice
EVENT_BAND = 0.8 * APERTURE  # of H. Events at larger q have the same share of background.


@dataclass(frozen=True, eq=False)
class Events:
    """One edge's ionisations in the supercell."""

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
            for planes in _channels(cell, lines, shares, cell.q_xn[:, inside] + offset[:, None]):
                angles = 2 * np.pi * random.random(len(planes))
                mixture[inside] += np.cos(angles) @ planes + 1j * (np.sin(angles) @ planes)
        radii = np.geomspace(EVENT_BAND, max(0.9 * cell.k, 2 * EVENT_BAND), 60)
        circles = np.outer(radii, np.exp(2j * np.pi * np.arange(5) / 5)).view(float).reshape(-1, 2).T
        beyond = sum((planes**2).sum(axis=0) for planes in _channels(cell, lines, shares, circles))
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

    def profile(self, radii: Floats) -> Floats:
        """Per Å⁻²: of each ring, of the tail, and of the events past the band for a unit of those within."""
        beyond = np.interp(radii, self.radii, self.beyond, left=0, right=0) / self.cross_section
        return np.column_stack([rings.densities(radii), beyond])


def _channels(cell: Supercell, lines: Sequence[Transition], shares: Floats, q_xn: Floats) -> Iterator[Floats]:
    """For each line [plane, n]: transforms of H whose squares add up to (2π)² dσ/d²q, without magnetism."""
    squares = (q_xn**2).sum(axis=0)
    for line in lines:
        k = wavenumber(cell.energy - line.loss)
        q = np.vstack([q_xn, np.sqrt(np.maximum(k * k - squares, 0)) - cell.k])
        plain = unpack(np.tensordot(shares, line.weights[0] - line.weights[1], 1)).real
        values, vectors = np.linalg.eigh(plain)
        planes = (vectors * np.sqrt(values.clip(0))).T @ line.form_factor.amplitudes(q, np.array([0, 0, 1.0]))
        yield planes.reshape(-1, len(squares)) * (
            2 * np.pi * math.sqrt(line.prefactor) / k * (squares < k * k)
        )


class RechannelledLoss(CoreLoss):
    def __init__(self, experiment: Experiment, choice: Choice, meter: Meter) -> None:
        super().__init__(experiment, choice, meter)
        self._cell = Supercell(self.stack.slabs[0].medium, experiment.beam.energy)
        self._known_powers, self._trials = Cache(32 << 20), CONE_TRIALS if self._cone else TRIALS

    def evaluate(self, points: Floats, settings: Settings, share: Share) -> Floats:
        values = super().evaluate(points, settings, share)
        shape = self.experiment.detector.shape
        if share.index or (not settings.level and (self._cone or shape)):  # the self-check of single fields
            return values
        views = self.layout.split(values)
        tilts, tilt_of = distinct(canonical(self.rotations, points[:, :2])[0])
        for number, tilt in enumerate(tilts):
            own = np.flatnonzero(tilt_of == number)
            powers_etr = self._known_powers.get(tilt.tobytes(), partial(self._powers, tilt))
            for edge, (events, powers_tr) in enumerate(zip(self._events, powers_etr, strict=True)):
                k = wavenumber(self.experiment.beam.energy - self.experiment.edges[edge].energy)
                added = (
                    powers_tr @ rings.collected(events.profile, shape, k, points[own, 2:] - points[own, :2]).T
                )
                views["intensity"][edge, ..., 0][:, own] += added
                if (name := f"edges/{edge}/site_intensity") in views:
                    shares = [group.share for group in self.groups[edge]]
                    views[name][..., 0][:, :, own] += np.multiply.outer(shares, added)
        return values

    def work(self, points: Floats, settings: Settings) -> Work:
        """A tilt's background counts as so many fields."""
        work, cell = super().work(points, settings), self._cell
        waves = self._trials * (6 + 5 * len(self.groups)) * self.stack.series.max() / cell.spacing
        tilts = len(distinct(canonical(self.rotations, points[:, :2])[0])[0])
        fields = tilts * waves * math.prod(cell.shape) * WAVE_SECONDS / work.field_seconds
        return replace(work, common_fields=work.common_fields + fields)

    def working_bytes(self) -> int:
        return super().working_bytes() + 8 * (MIXTURES + 12) * (len(self.groups) + 2) * math.prod(
            self._cell.shape
        )

    @cached_property
    def _events(self) -> list[Events]:
        return [Events.of(self._cell, s, self.groups[s.edge], self.transitions[s.edge]) for s in self.sites]

    def _powers(self, tilt: Floats) -> Floats:
        """[edge, foil, column of `Events.profile`], in Å² per atom."""
        cell, beam = self._cell, self.experiment.beam
        paths = self.stack.series / cell.cosine(tilt)
        ends = np.floor(paths / cell.spacing).astype(int)
        looks = np.unique([ends, ends + 1])
        squares = beam.inner**2 + (np.arange(self._trials) + 0.5) / self._trials * (
            beam.convergence**2 - beam.inner**2
        )
        offsets = self.k * np.sqrt(squares) * np.exp(2j * np.pi * GOLDEN * np.arange(self._trials))
        sums_let = np.mean(
            [
                self._trial(n, tilt, offset, looks)
                for n, offset in enumerate(offsets.view(float).reshape(-1, 2))
            ],
            axis=0,
        )
        below, share = looks.searchsorted(ends), (paths / cell.spacing - ends)[:, None, None]
        powers_ter = (
            ((1 - share) * sums_let[below] + share * sums_let[below + 1]) * cell.volume / paths[:, None, None]
        )
        return np.concatenate([powers_ter, powers_ter.sum(axis=2, keepdims=True)], axis=2).swapaxes(0, 1)

    def _trial(self, trial: int, tilt: Floats, offset: Floats, looks: np.ndarray) -> Floats:
        """[look, edge, ring or tail]: the background after so many slices, per incident electron."""
        cell, events, random = self._cell, self._events, np.random.default_rng([SEED, trial])
        entrance, count = 30 * random.random(), int(looks[-1])
        layers = [cell.slices(u, entrance, count) for u in (cell.positions, *(e.positions for e in events))]
        tents = rings.tents(np.hypot(*(cell.q_xn + offset[:, None, None]))).reshape(rings.RINGS, -1)
        propagator, found = (
            cell.propagator(tilt + offset),
            np.zeros((len(looks), len(events), rings.RINGS + 1)),
        )
        psi, chi = (
            np.ones((2, *cell.shape), np.complex64),
            np.zeros((len(events), 3, *cell.shape), np.complex64),
        )
        tails, plain = (
            np.zeros(len(events)),
            np.array([e.cross_section for e in events]) * cell.spacing / cell.volume,
        )
        for number, (points, *ionised) in enumerate(zip(*layers, strict=True), 1):
            self.meter.poll()
            for own, own_events, own_points in zip(chi, events, ionised, strict=True):
                own += own_events.potentials(cell, own_points, number + 7 * trial, random) * psi[[0, 1, 1]]
            # Electrons that are past the aperture ionise as plane waves, and stay in the tail.
            tails += plain * (1 - _power(psi[0])) + _power(chi[:, 0])
            frozen, mean = cell.transmission(points, random), cell.mean_transmission(points)
            psi = fft.ifft2(fft.fft2(psi * [frozen, mean], overwrite_x=True) * propagator, overwrite_x=True)
            chi = fft.fft2(chi * [frozen, mean, mean], norm="forward", overwrite_x=True) * propagator
            tails -= _power(chi[:, 0]) * propagator.size
            if number in looks:
                diffuse = np.abs(chi[:, 0] - chi[:, 1]) ** 2 + np.abs(chi[:, 1]) ** 2 - np.abs(chi[:, 2]) ** 2
                found[looks.searchsorted(number)] = np.column_stack(
                    [diffuse.reshape(len(chi), -1) @ tents.T, tails]
                )
            chi = fft.ifft2(chi, norm="forward", overwrite_x=True)
        return found


def _power(waves: Complexes) -> Floats:
    """The mean of |ψ|² over the grid."""
    return np.asarray((waves.real**2 + waves.imag**2).mean(axis=(-2, -1), dtype=float))
