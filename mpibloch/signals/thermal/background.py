"""The background under an energy-loss signal: electrons that scatter thermally before, in or after it.

At one tilt, the wave ψ goes through frozen phonons, and in each slice feeds an inelastic wave χ += Hψ, where
H is the atoms' transition potentials with random phases. With the mean over phonons ⟨χ⟩, which absorption
gives, and the wave χ₀ of atoms that are ionised at rest, which is the one that the Bloch waves sum,

    background = |χ − ⟨χ⟩|² + |⟨χ⟩|² − |χ₀|²

It is averaged round the beam, so it has no bands and no magnetic part, and its noise breaks no symmetry.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import fft

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.constants import wavenumber
from mpibloch.signals.base import Settings, Share, Signal, Work
from mpibloch.signals.cache import Cache
from mpibloch.signals.core_loss import CoreLoss
from mpibloch.signals.ionising import Sites
from mpibloch.signals.thermal import rings
from mpibloch.signals.thermal.events import MIXTURES, Events
from mpibloch.signals.thermal.following import SEED, WAVE_SECONDS
from mpibloch.signals.thermal.layers import Passage, runs
from mpibloch.signals.thermal.supercell import Supercell
from mpibloch.signals.wrapping import Wrapper

# Arrangements of the phonons. The noise of one is 2 to 6% of the signal, and each takes one direction of a
# cone.
TRIALS, ROCKING_TRIALS, MANY_TILTS = 12, 4, 50
TILT_LATTICE = 0.5  # Å⁻¹, a sixth of a bright reflection


@dataclass(frozen=True, eq=False)
class Foils:
    """Some foils of one run, which one pass through the slices serves. Depths count slices from its start."""

    run: range
    foils: slice
    sites: list[Sites]
    spans: Floats  # [sites, start or end]
    ends: Floats  # [foil]


class WithBackground(Wrapper):
    def __init__(self, inner: Signal, loss: CoreLoss, in_mean: bool) -> None:
        """`inner` is the signal, with the halo of any amorphous layers. Tilts `in_mean` share a lattice."""
        super().__init__(experiment := inner.experiment, inner)
        self._loss, self._stack, self._passage = loss, experiment.stack, Passage(experiment)
        self._cells = {
            run: Supercell(self._stack.slabs[run.start].medium, experiment.beam.energy)
            for run in runs(self._stack)
        }
        is_rocking = experiment.tilt_count > MANY_TILTS and not experiment.beam.cone
        self._offsets = rings.cone_directions(
            experiment.beam, loss.k, ROCKING_TRIALS if is_rocking else TRIALS
        )
        self._known_powers, self._in_mean = Cache(32 << 20), in_mean

    def evaluate(self, points: Floats, settings: Settings, share: Share) -> Floats:
        values, experiment = self.inner.evaluate(points, settings, share), self.experiment
        shape = experiment.detector.shape
        if share.index or (not settings.level and (experiment.beam.cone or shape)):
            return values  # bare points, at which only the method is checked
        views = self.layout.split(values)
        tilts, tilt_of = self._tilts(points)
        for number, tilt in enumerate(tilts):
            own = np.flatnonzero(tilt_of == number)
            powers = self._known_powers.get(tilt.tobytes(), partial(self._powers, tilt))
            for (sites, events), powers_tr in zip(self._events.items(), powers, strict=True):
                k = wavenumber(experiment.beam.energy - experiment.edges[sites.edge].energy)
                collected = rings.collected(events.profile, shape, k, points[own, 2:] - points[own, :2])
                self._add(views, sites, own, sites.shares[:, None] * powers_tr @ collected.T)
        return values

    def _add(self, views: dict[str, Floats], sites: Sites, points: Integers, added: Floats) -> None:
        """`added` is [foil, point]. In the channels it is isotropic, so that spectra have it too."""
        name, groups = f"edges/{sites.edge}", self._loss.groups[sites.edge][sites.groups]
        by_site = np.multiply.outer([group.share for group in groups], added)
        views["intensity"][sites.edge, ..., 0][:, points] += added
        if f"{name}/site_intensity" in views:
            views[f"{name}/site_intensity"][sites.groups, ..., 0][..., points] += by_site
        if f"{name}/channels" in views:
            traces = sum(
                np.einsum("scc->s", line.weights[0, sites.groups])
                for line in self._loss.transitions[sites.edge]
            )
            isotropic = np.einsum(
                "stp,cd->scdtp", by_site / np.maximum(traces, 1e-300)[:, None, None], np.eye(3)
            )
            views[f"{name}/channels"][:, sites.groups, ..., 0][..., points] += isotropic

    def work(self, points: Floats, settings: Settings) -> Work:
        """A tilt's background counts as so many fields."""
        work, tilts = self.inner.work(points, settings), self._tilts(points)[0]
        waves = sum(
            (6 + 5 * len(one.sites)) * one.ends.max() * math.prod(self._cells[one.run].shape)
            for one in self._passes(np.zeros(2))
        )
        fields = len(tilts) * len(self._offsets) * waves * WAVE_SECONDS / work.field_seconds
        return replace(work, common_fields=work.common_fields + fields)

    def working_bytes(self) -> int:
        points = max(math.prod(cell.shape) for cell in self._cells.values())
        return super().working_bytes() + 8 * (MIXTURES + 12) * (len(self._loss.sites) + 2) * points

    def _tilts(self, points: Floats) -> tuple[Floats, Integers]:
        """Those to follow the phonons at, and each point's."""
        tilts = canonical(self._loss.rotations, points[:, :2])[0]
        if self._in_mean:  # after the images are one, since the lattice lacks a six-fold axis
            tilts = canonical(self._loss.rotations, TILT_LATTICE * np.rint(tilts / TILT_LATTICE))[0]
        return distinct(tilts)

    @cached_property
    def _events(self) -> dict[Sites, Events]:
        groups, lines = self._loss.groups, self._loss.transitions
        return {
            s: Events.of(self._cell_of(s), s, groups[s.edge][s.groups], lines[s.edge])
            for s in self._loss.sites
        }

    @cached_property
    def _lone_atoms(self) -> dict[Sites, Floats]:
        """`Events.lone_atom` in the mean over the cone, which is the same at every tilt."""
        return {
            sites: np.mean([events.lone_atom(self._cell_of(sites), one) for one in self._offsets], axis=0)
            for sites, events in self._events.items()
        }

    def _run_of(self, sites: Sites) -> range:
        return next((run for run in self._cells if sites.slab in run), range(sites.slab, sites.slab + 1))

    def _cell_of(self, sites: Sites) -> Supercell:
        """Any grid will do for atoms that no wave is followed through."""
        return self._cells.get(self._run_of(sites)) or next(iter(self._cells.values()))

    def _passes(self, tilt: Floats) -> list[Foils]:
        stack, found = self._stack, []
        for run, cell in self._cells.items():
            sites = [one for one in self._loss.sites if one.slab in run]
            depths = (stack.depths - stack.depths[run.start]) / (cell.cosine(tilt) * cell.spacing)
            # Behind the main slab, a layer begins at another depth in each foil.
            is_shifted = stack.main in run[:-1]
            for foils in stack.alike_foils(run[-1] if is_shifted else 0, outgoing=False) if sites else ():
                spans = np.array([depths[[one.slab, one.slab + 1], foils].max(axis=1) for one in sites])
                found.append(Foils(run, foils, sites, spans, depths[run.stop, foils]))
        return found

    def _powers(self, tilt: Floats) -> list[Floats]:
        """For each of `_events`, [foil, column of `Events.profile`] in Å² per atom."""
        passage, slabs, powers = self._passage, range(len(self._stack.slabs)), []
        followed = self._followed(tilt)
        for sites, lone in self._lone_atoms.items():
            run = self._run_of(sites)
            before, after = slabs[: run.start], slabs[run.stop :]
            total = lone @ (passage.whole(slabs) - passage.cold(slabs))
            if sites in followed:  # the electrons that reach the run unscattered channel there
                background, cold = followed[sites][:, :, None]
                channelled = (background + cold) @ passage.whole(after) - cold @ passage.cold(after)
                plain = lone @ (passage.whole([*run, *after]) - passage.cold([*run, *after]))
                total += passage.straight(before)[:, 0] * (channelled[:, 0] - plain)
            powers.append(np.column_stack([total, total.sum(axis=1)]))
        return powers

    def _followed(self, tilt: Floats) -> dict[Sites, Floats]:
        """[background or |χ₀|², foil, ring or tail] at the end of the run, in Å² per atom."""
        stack, found = self._stack, dict[Sites, Floats]()
        for one in self._passes(tilt):
            cell, below = self._cells[one.run], np.floor(one.ends).astype(int)
            looks = np.unique([below, below + 1])
            sums = np.mean([self._trial(n, one, tilt, looks) for n in range(len(self._offsets))], axis=0)
            places, share = looks.searchsorted(below), (one.ends - below)[:, None, None, None]
            sums = (1 - share) * sums[places] + share * sums[places + 1]
            for sites, sums_tkr in zip(one.sites, sums.swapaxes(0, 1), strict=True):
                paths = stack.thicknesses[sites.slab, one.foils] / cell.cosine(tilt)
                values = found.setdefault(sites, np.zeros((2, len(stack.series), rings.RINGS + 1)))
                values[:, one.foils] = sums_tkr.swapaxes(0, 1) * cell.volume / paths[:, None]
        return found

    def _trial(self, trial: int, foils: Foils, tilt: Floats, looks: Integers) -> Floats:
        """[look, sites, background or |χ₀|², ring or tail] after so many slices, per incident electron."""
        cell, events = self._cells[foils.run], [self._events[sites] for sites in foils.sites]
        random, offset, count = np.random.default_rng([SEED, trial]), self._offsets[trial], int(looks[-1])
        entrance, propagator = 30 * random.random(), cell.propagator(tilt + offset)
        layers = [cell.slices(u, entrance, count) for u in (cell.positions, *(e.positions for e in events))]
        shares = rings.shares(np.hypot(*(cell.q_xn + offset[:, None, None]))).reshape(rings.RINGS + 1, -1)
        # The last slab goes on through the last slice, since the looks interpolate.
        ends = np.where(foils.spans[:, 1] < foils.ends.max(), foils.spans[:, 1], count)
        plain = np.array([e.cross_section for e in events]) * cell.spacing / cell.volume
        psi, chi = (
            np.ones((2, *cell.shape), np.complex64),
            np.zeros((len(events), 3, *cell.shape), np.complex64),
        )
        found, tails = np.zeros((len(looks), len(events), 2, rings.RINGS + 1)), np.zeros(len(events))
        for number, (points, *ionised) in enumerate(zip(*layers, strict=True), 1):
            self.meter.poll()
            inside = (np.minimum(ends, number) - np.maximum(foils.spans[:, 0], number - 1)).clip(0)
            for n in np.flatnonzero(inside).tolist():
                h = events[n].potentials(cell, ionised[n], number + 7 * trial, random)
                chi[n] += math.sqrt(inside[n]) * h * psi[[0, 1, 1]]
            # Electrons that are past the aperture ionise as plane waves, and stay in the tail.
            tails += inside * plain * (1 - _power(psi[0])) + _power(chi[:, 0])
            frozen, mean = cell.transmission(points, random), cell.mean_transmission(points)
            psi = fft.ifft2(fft.fft2(psi * [frozen, mean], overwrite_x=True) * propagator, overwrite_x=True)
            chi = fft.fft2(chi * [frozen, mean, mean], norm="forward", overwrite_x=True) * propagator
            tails -= _power(chi[:, 0]) * propagator.size
            if number in looks:
                cold, here = np.abs(chi[:, 2]) ** 2, found[looks.searchsorted(number)]
                diffuse = np.abs(chi[:, 0] - chi[:, 1]) ** 2 + np.abs(chi[:, 1]) ** 2 - cold
                here[:] = np.stack([diffuse, cold], axis=1).reshape(len(chi), 2, -1) @ shares.T
                here[:, 0, -1] += tails
            chi = fft.ifft2(chi, norm="forward", overwrite_x=True)
        return found


def _power(waves: Complexes) -> Floats:
    """The mean of |ψ|² over the grid."""
    return np.asarray((waves.real**2 + waves.imag**2).mean(axis=(-2, -1), dtype=float))
