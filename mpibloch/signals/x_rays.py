"""Ionisations per atom, at all angles and losses, as X-rays count them. In Å².

    Y = μ(0) + (1/t) ∫₀ᵗ dz Σ_gh ψ_g X_gh ψ_h*

with X of mpibloch/signals/ionisers.py. So the electrons that absorption has taken out of the Bloch field go
on ionising as plane waves. Oxley and Allen, J. Appl. Cryst. 36, 940 (2003).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.bloch.dressing import DressedField
from mpibloch.bloch.field import Field
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.inelastic.ionisation import ionisation
from mpibloch.methods.base import Choice
from mpibloch.methods.exact import gauss_depths
from mpibloch.methods.table import WHOLE, method_at
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.quadrature import Stencil, square
from mpibloch.signals.base import Meter, Settings, Share, Work
from mpibloch.signals.cache import Cache
from mpibloch.signals.incoming import Incoming, Kin, current_shares
from mpibloch.signals.ionisers import Ioniser, excess_matrices
from mpibloch.signals.ionising import Ionising, Part, Sites
from mpibloch.signals.layout import Layout
from mpibloch.signals.sampling import Discs
from mpibloch.signals.waves import Waves

FIELD_BYTES = 192 << 20
FAMILY_DEPTHS = 12  # at the first level, for each foil of a family whose depths are staggered
SINGLE_PRECISION = 1e-7  # the accuracy above which it is enough
FAINT_OWN_WAVE = 3e-3  # times the accuracy: the power of a beam's own wave that meets only Bloch waves


@dataclass(frozen=True, eq=False)
class Count:
    """What the waves in one slab of some alike foils ionise. The results are [foil, ioniser]."""

    slab: int
    foils: slice
    ionisers: list[Ioniser]  # of this slab
    columns: int  # of the results: those, and then any of later slabs
    thickness: Floats
    settings: Settings

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.thickness), self.columns

    def matrices(self, reflections: Floats, wavevectors: Floats, flux: Floats) -> Iterator[Complexes]:
        single = self.settings.accuracy > SINGLE_PRECISION
        return excess_matrices(self.ionisers, reflections, wavevectors, flux, single)


class XRays(Ionising):
    """Every method but `fast` takes every term here."""

    def __init__(self, experiment: Experiment, choice: Choice, meter: Meter) -> None:
        super().__init__(experiment, choice, meter)
        self.layout = Layout(self.site_axes())
        energy, retardation = experiment.beam.energy, experiment.model.retardation
        mus = [ionisation(e.element, e.shell, e.energy, energy, retardation) for e in experiment.edges]
        self.ionisers = {
            sites: [Ioniser.of(mus[sites.edge], group) for group in self.groups[sites.edge][sites.groups]]
            for sites in self.sites
        }
        self._cone, self._last_waves = experiment.beam.cone, Cache(0)

    def waves(self, accuracy: float) -> Waves:
        method = method_at(Choice(WHOLE), accuracy, float(self.stack.depths.max()))
        waves: Waves = self._last_waves.get(
            accuracy, lambda: Waves(self.stack, self.solvers, method, self.meter, FIELD_BYTES)
        )
        return waves

    def reached(self, slab: int) -> list[Sites]:
        """Those whose yield depends on the waves in this slab, in the order of their slabs."""
        return [sites for sites in self.sites if sites.slab == slab]

    def parts(self, points: Floats, settings: Settings, share: Share) -> Iterator[Part]:
        for slab in filter(self.reached, range(len(self.stack.slabs))):
            reached = self.reached(slab)
            ionisers = [
                ioniser for sites in reached if sites.slab == slab for ioniser in self.ionisers[sites]
            ]
            ends = np.cumsum([len(self.ionisers[sites]) for sites in reached])
            for foils in self.stack.alike_foils(slab, outgoing=False):
                start = self.stack.depths[slab, foils.start]
                incoming = Incoming(
                    self.waves(settings.accuracy), slab, foils.start, start, self.meter, share
                )
                count = Count(
                    slab, foils, ionisers, int(ends[-1]), self.stack.thicknesses[slab, foils], settings
                )
                for places, frequencies, y_pgts in self._terms(incoming, count, points[:, :2]):
                    if share.index == 0:
                        y_pgts[:, 0, :, : len(ionisers)] += [ioniser.plain for ioniser in ionisers]
                    for sites, values in zip(reached, np.split(y_pgts, ends[:-1], axis=3), strict=True):
                        not_magnetic = np.multiply.outer([1.0, 0.0], np.ones((values.shape[3], 1, 1)))
                        yield Part(places, sites, foils, frequencies, values[..., None, None], not_magnetic)

    def sampling(self, level: int, tolerance: float | None) -> Settings | None:
        probe = self.experiment.probe and self._cone
        net = self.net(self.stack.main, 2 * self.k * self.experiment.beam.convergence) if probe else None
        return Discs(self._cone, None, self.k, net=net).at(level, tolerance)

    def work(self, points: Floats, settings: Settings) -> Work:
        tilts = distinct(canonical(self.rotations, points[:, :2])[0])[0]
        nodes = Stencil.of(self._cone, self.k, tilts, square(settings.cone_spacing)).nodes
        solved = len(distinct(canonical(self.waves(settings.accuracy).rotations, nodes)[0])[0])
        size, groups = self.size(1), sum(map(len, self.groups))
        field_seconds = method_at(Choice(WHOLE), settings.accuracy, 1).price(size)[0]
        entry_seconds = 2e-8 if settings.accuracy else 1e-7 + 4e-10 * size.beams
        pairs = len(nodes) if self.experiment.probe else solved
        parts = max(1, len(nodes) // 16) if settings.level else 1
        return Work(0, solved, pairs, field_seconds, 2e-4 + groups * size.beams**2 * entry_seconds, parts)

    def working_bytes(self) -> int:
        return 250 * self.size(1).beams ** 2 + FIELD_BYTES

    def plane_wave(self, count: Count, field: Field, incident: Floats) -> Floats:
        """Y − μ(0), in closed form."""
        flux = current_shares(field, incident, self.experiment.geometry.normal)
        means = _WaveMeans(field, count.thickness, FAINT_OWN_WAVE * count.settings.accuracy)
        return np.transpose([means(x) for x in count.matrices(field.reflections, field.wavevectors, flux)])

    def interference(self, count: Count, tilt: Floats, kin: Kin, pairs: Integers) -> Complexes:
        """(1/t) ∫ ψ X ψ′* dz for pairs of members, from their amplitudes at some depths."""
        matrices = list(count.matrices(kin.reflections, kin.bundle.wavevectors, kin.flux))
        members = len(kin.fields)
        products = np.zeros((len(count.thickness), len(matrices), members, members), complex)
        for foil, thickness in enumerate(count.thickness):
            depths, weights = _depths(kin, thickness, count.settings)
            for piece in kin.pieces(len(depths)):
                self.meter.poll()
                psi_ndg = kin.amplitudes(depths[piece]) * np.sqrt(weights[piece, None])
                psi_ndg = psi_ndg.astype(matrices[0].dtype, copy=False)
                conjugates = psi_ndg.reshape(members, -1).conj().T
                for total, matrix in zip(products[foil], matrices, strict=True):
                    total += (psi_ndg.reshape(-1, len(matrix)) @ matrix).reshape(members, -1) @ conjugates
        return np.moveaxis(products[..., pairs[0], pairs[1]], 2, 0)

    def _terms(
        self, incoming: Incoming, count: Count, tilts: Floats
    ) -> Iterator[tuple[Integers, Floats, Numbers]]:
        """Some of the points, the frequencies of their images, and [point, term, foil, ioniser]."""
        settings = count.settings
        if self.stack.slabs[incoming.slab].amorphous:  # nothing channels there
            yield np.arange(len(tilts)), np.zeros((1, 3)), np.zeros((len(tilts), 1, *count.shape))
            return
        if not (self.experiment.probe and settings.level):
            cone = Stencil.of(self._cone, self.k, tilts, square(settings.cone_spacing))
            means = incoming.cone_means(cone, partial(self.plane_wave, count), count.shape)
            yield np.arange(len(tilts)), np.zeros((1, 3)), means[:, None]
            return
        net = self.net(incoming.slab, 2 * self.k * self.experiment.beam.convergence)
        for point, tilt in enumerate(tilts):
            illumination = self.illumination(incoming.slab, tilt, net, settings)
            terms = incoming.image_terms(illumination, partial(self.interference, count, tilt), count.shape)
            yield np.array([point]), illumination.frequencies, terms[None]


def _depths(kin: Kin, thickness: float, settings: Settings) -> tuple[Floats, Floats]:
    """With their weights in the mean over the foil."""
    if not settings.accuracy:
        return gauss_depths(thickness, kin.bundle.span + kin.beat)
    count = math.ceil(max(FAMILY_DEPTHS * 1.3**settings.level, thickness * kin.beat))
    return (np.arange(count) + kin.turn) * thickness / count, np.full(count, 1 / count)


class _WaveMeans:
    """(1/t) ∫₀ᵗ ψ X ψ* dz at every thickness, wave by wave. Own waves below `faint` meet only Bloch waves."""

    def __init__(self, field: Field, thickness: Floats, faint: float) -> None:
        own: Numbers = field.own if isinstance(field, DressedField) else np.zeros(0)
        own_gamma = field.frequencies[len(field.gamma) :]
        self._diads, self._own, self._bright = field.diads, own, np.flatnonzero(np.abs(own) ** 2 > faint)
        self._bloch = _BeatMeans(field.gamma, np.append(field.gamma, own_gamma), thickness)
        self._among_own = _BeatMeans(own_gamma[self._bright], own_gamma[self._bright], thickness)

    def __call__(self, matrix: Complexes) -> Floats:
        rows, own = self._diads.T.astype(matrix.dtype) @ matrix, self._own[self._bright]
        with_own = 2 * rows[:, : len(self._own)] * self._own.conj()  # and its conjugate
        among_own = matrix[np.ix_(self._bright, self._bright)] * np.outer(own, own.conj())
        return self._bloch(np.hstack([rows @ self._diads.conj(), with_own])) + self._among_own(among_own)


class _BeatMeans:
    """Re Σ B_jj′ (1/t) ∫₀ᵗ exp(i(γ_j − γ′_j′*) z) dz at every thickness."""

    def __init__(self, first: Numbers, second: Numbers, thickness: Floats) -> None:
        rates = 1j * np.subtract.outer(first, second.conj())
        # The ends of the integral cancel for these pairs, so they are summed one by one.
        self._slow = np.abs(rates) * thickness.min() < 1e-6
        self._slow_rates = np.where(rates[self._slow] == 0, 1e-100, rates[self._slow])
        self._inverse = 1 / np.where(self._slow, np.inf, rates)
        self._first, self._second = (np.exp(1j * np.outer(thickness, gamma)) for gamma in (first, second))
        self._thickness = thickness

    def __call__(self, pairs: Complexes) -> Floats:
        fast, slow = pairs * self._inverse, pairs[self._slow] / self._slow_rates
        total = np.einsum("tj,tj->t", self._first @ fast, self._second.conj()) - fast.sum()
        total += [slow @ np.expm1(self._slow_rates * t) for t in self._thickness]
        return np.asarray(total.real / self._thickness)
