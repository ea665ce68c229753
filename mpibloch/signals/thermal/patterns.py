"""Elastic patterns with their diffuse electrons: the background, its Kikuchi bands, and annular dark field.

The fates give the power in each ring about the beam. What the Bloch field loses beyond their sum, a few
percent, is shared out in the same proportions, so that every electron leaves the foil.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.field import Field
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.methods.base import Choice
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.quadrature import Stencil, square
from mpibloch.signals.base import Meter, Settings, Share, Work
from mpibloch.signals.cache import Cache
from mpibloch.signals.elastic import Elastic
from mpibloch.signals.families import Cone, Net
from mpibloch.signals.incoming import Incoming, Kin
from mpibloch.signals.ionising import DROPPED_TERMS
from mpibloch.signals.thermal import rings
from mpibloch.signals.thermal.fates import Fates, Launch, Tally
from mpibloch.signals.thermal.kikuchi import Kikuchi, exit_power
from mpibloch.signals.thermal.sources import MODES
from mpibloch.signals.thermal.supercell import Supercell

SLICES_APART = 8  # between two looks at the angles, which change slowly
CONE_SPACING = 0.6  # Å⁻¹ at most, of the cone's nodes: a sum over depth and angles is smooth in them
STEEPEST_TERM = 0.3  # |G_z| in Å⁻¹; past it a term tells only where the surfaces cut the lattice
BAND_CELL, BAND_SAMPLES = 0.3, 256  # Å⁻² of an aperture for each direction of its bands, and the most of them
BAND_LATTICE = 0.25  # Å⁻¹: those directions are moved on to it, so that apertures share them


class Angles(Tally):
    """F is the share of the scattered power in each ring, and then in the tail."""

    count, in_angle = rings.RINGS + 1, True

    def __init__(self, cell: Supercell) -> None:
        self._weights = np.pad(rings.tents(cell.q), ((0, 1), (0, 0), (0, 0))).astype("f4")
        self._early = cell.repeat + SLICES_APART

    def trial(self, entrance: float, slices: int) -> Iterator[Floats | None]:
        return (self._weights if self._looks(number) else None for number in range(slices))

    def curve(self, taken: Complexes, launch: Launch) -> Complexes:
        looks = np.array([number for number in range(max(launch.waves), len(taken)) if self._looks(number)])
        places = np.interp(np.arange(launch.middle, len(taken)), looks, np.arange(len(looks)))
        below, share = places.astype(int), (places % 1)[:, None, None, None]
        curve = (1 - share) * taken[looks[below]] + share * taken[looks[np.ceil(places).astype(int)]]
        curve[:, -1] = launch.atoms * np.eye(MODES) - curve.sum(axis=1)
        return np.asarray(curve)

    def _looks(self, number: int) -> bool:
        return number < self._early or number % SLICES_APART == 0


class RechannelledPattern(Elastic):
    def __init__(self, experiment: Experiment, choice: Choice, meter: Meter) -> None:
        super().__init__(experiment, choice, meter)
        cell = Supercell(self.stack.slabs[0].medium, experiment.beam.energy)
        self._fates = Fates(cell, self.stack.series, Angles(cell), meter)
        self._known_powers = Cache(16 << 20)

    def evaluate(self, points: Floats, settings: Settings, share: Share) -> Floats:
        values = super().evaluate(points, settings, share)
        if share.index or not self._fates.sources:
            return values
        computed, places = distinct(canonical(self._rotations, points)[0])
        tilts, tilt_of = distinct(computed[:, :2])
        diffuse = np.zeros((len(self.stack.series), len(computed), values.shape[2]))
        for number, tilt in enumerate(tilts):
            own = np.flatnonzero(tilt_of == number)
            frequencies, powers_gtr = self._known_powers.get(
                (tilt.tobytes(), settings.accuracy, settings.level > 0), partial(self._powers, tilt, settings)
            )
            positions = computed[own, 2:] - tilt
            shares_pr = rings.collected(rings.densities, self._shape, self.k, positions)
            terms_tpg = np.einsum("gtr,pr->tpg", powers_gtr, shares_pr)
            terms_tpg *= self._bands(tilt, positions, powers_gtr[0].real).T[..., None]
            diffuse[:, own] = self._image(terms_tpg, frequencies, values.shape[2])
        values[: len(diffuse)] += diffuse[:, places]
        return values

    def work(self, points: Floats, settings: Settings) -> Work:
        work, directions = super().work(points, settings), len(self._band_samples[1])
        banded = sum(not rings.is_centred(self._shape, point[2:] - point[:2]) for point in points)
        return replace(work, fields=work.fields + banded * math.sqrt(directions))

    def working_bytes(self) -> int:
        return super().working_bytes() + self._fates.working_bytes()

    def _powers(self, tilt: Floats, settings: Settings) -> tuple[Floats, Complexes]:
        """The frequencies of the image, and its terms as [term, foil, ring or tail]."""
        incoming = Incoming(self.waves(settings.accuracy), 0, 0, 0.0, self.meter, Share())
        spacing = min(CONE_SPACING, self._radius / 2.5) if settings.level else 0.0
        shape = len(self.stack.series), Angles.count + 1
        if self._probe and self._cone and settings.level:
            beams = self.solvers[0].beams(*tilt).reflections
            beams = beams[:, np.abs(beams[2]) < STEEPEST_TERM]
            allowance = DROPPED_TERMS * self.choice.tolerance if settings.accuracy else 0.0
            illumination = Cone(self._cone, self.k, self._probe, self.stack.series).illumination(
                tilt, beams, Net.of(beams, 2 * self._radius), spacing, allowance
            )
            frequencies = illumination.frequencies[:, :2]
            terms = incoming.image_terms(illumination, partial(self._interference, tilt), shape)
        else:
            cone, frequencies = Stencil.of(self._cone, self.k, tilt[None], square(spacing)), np.zeros((1, 2))
            terms = incoming.cone_means(cone, partial(self._plane_wave, tilt), shape).astype(complex)
        unfollowed = -terms.sum(axis=2, keepdims=True)
        unfollowed[0] += 1
        mean = terms[0, :, :-1].real
        return frequencies, terms[..., :-1] + unfollowed * mean / mean.sum(axis=1, keepdims=True)

    def _plane_wave(self, tilt: Floats, field: Field, incident: float) -> Floats:
        """[foil, each ring, the tail, and then what stays elastic]"""
        elastic = exit_power(field, self.experiment.geometry.normal, self.stack.series)
        return np.column_stack([self._followed(tilt, *Kin.alone(field))[0].real, elastic])

    def _interference(self, tilt: Floats, kin: Kin, pairs: Integers) -> Complexes:
        """The same for pairs of members."""
        psi_tng = kin.amplitudes(self.stack.series).swapaxes(0, 1)
        elastic = ((psi_tng * kin.flux) @ psi_tng.conj().swapaxes(1, 2))[:, pairs[0], pairs[1]]
        return np.concatenate([self._followed(tilt, kin, pairs), elastic.T[..., None]], axis=2)

    def _followed(self, tilt: Floats, kin: Kin, pairs: Integers) -> Complexes:
        return self._fates.integrals(kin, pairs, self._fates.centre(tilt), tilt)

    def _bands(self, tilt: Floats, positions: Floats, powers_tr: Floats) -> Floats:
        """[position, foil]: the Kikuchi contrast, as a mean over the aperture's diffuse intensity."""
        contrast = np.ones((len(positions), len(powers_tr)))
        banded = np.flatnonzero([not rings.is_centred(self._shape, position) for position in positions])
        offsets, areas = self._band_samples
        for part in np.array_split(banded, 1 + len(banded) * len(areas) // 4096) if len(banded) else ():
            places = (positions[part, None] + offsets).reshape(-1, 2)
            directions = (
                BAND_LATTICE * np.rint((tilt + places) / BAND_LATTICE) if len(areas) > 1 else tilt + places
            )
            weights = (rings.densities(np.hypot(*places.T)) @ powers_tr.T).clip(1e-300)
            weights = weights.reshape(len(part), len(areas), -1) * areas[:, None]
            found = self._kikuchi.contrast(directions, tilt, self._fates.centre(tilt)).reshape(weights.shape)
            contrast[part] = (weights * found).sum(axis=1) / weights.sum(axis=1)
        return contrast

    @cached_property
    def _band_samples(self) -> tuple[Floats, Floats]:
        return rings.samples(self._shape, self.k, BAND_CELL, BAND_SAMPLES)

    @cached_property
    def _kikuchi(self) -> Kikuchi:
        return Kikuchi(self.experiment, self.meter)
