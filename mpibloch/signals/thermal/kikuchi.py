"""Kikuchi bands, by reciprocity: a direction is as bright as a wave sent back along it is absorbed.

That is the contrast of a foil in which the diffuse intensity varies slowly with angle. It is taken relative
to its mean round the beam, so that it moves electrons within a ring and makes none.
"""

import math

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.field import FieldSolver
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.methods.base import Choice
from mpibloch.methods.table import WHOLE, method_at
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.specimen import Stack
from mpibloch.setup.spirals import GOLDEN
from mpibloch.signals.base import Meter
from mpibloch.signals.cache import Cache
from mpibloch.signals.incoming import current_shares
from mpibloch.signals.thermal import rings
from mpibloch.signals.thermal.fates import centre_of
from mpibloch.signals.thermal.layers import run_thickness
from mpibloch.signals.waves import Waves

ACCURACY = 2e-4  # of the fields, whatever the method: it moves a band by about 2% of its ring
MEAN_DIRECTIONS, MEAN_REACH = 400, 30.0  # on a spiral out to so many Å⁻¹, for the means round the beam
MEAN_WIDTH = 0.6, 0.15  # of a ring for those means: in Å⁻¹, plus this share of its radius
BAND_CELL, BAND_SAMPLES = 0.3, 256  # Å⁻² of an aperture for each direction of its bands, and the most of them
BAND_LATTICE = 0.25  # Å⁻¹: those directions are moved on to it, so that apertures share them


class Kikuchi:
    """The bands of one run's crystal, on the electrons that it has scattered."""

    def __init__(self, experiment: Experiment, run: range, meter: Meter) -> None:
        slab, self._thickness = experiment.stack.slabs[run.start], run_thickness(experiment.stack, run)
        self._normal, self._shape, k = (
            experiment.geometry.normal,
            experiment.detector.shape,
            experiment.geometry.wavenumber,
        )
        solver = FieldSolver(slab.medium, experiment.beam.energy, outgoing=True)
        method = method_at(Choice(WHOLE), ACCURACY, float(self._thickness.max()))
        self._waves = Waves(Stack((slab,), 0, self._thickness), [solver], method, meter, 0)
        self._known, self._samples = Cache(32 << 20), rings.samples(self._shape, k, BAND_CELL, BAND_SAMPLES)
        reach = min(MEAN_REACH, 0.15 * k)  # no direction of the spiral may graze the surface
        steps = (np.arange(MEAN_DIRECTIONS) + 0.5) / MEAN_DIRECTIONS
        spiral = reach * steps**1.3 * np.exp(2j * np.pi * GOLDEN * np.arange(MEAN_DIRECTIONS))
        self._spiral, self._areas = spiral.view(float).reshape(-1, 2), steps**1.6

    def bands(self, tilt: Floats, positions: Floats, foils: slice, powers_tr: Floats) -> Floats:
        """[position, foil]: the contrast, as a mean over the aperture's share of these rings."""
        contrast, (offsets, areas) = np.ones((len(positions), len(powers_tr))), self._samples
        banded = np.flatnonzero([not rings.is_centred(self._shape, position) for position in positions])
        for part in np.array_split(banded, 1 + len(banded) * len(areas) // 4096) if len(banded) else ():
            places = (positions[part, None] + offsets).reshape(-1, 2)
            directions = (
                BAND_LATTICE * np.rint((tilt + places) / BAND_LATTICE) if len(areas) > 1 else tilt + places
            )
            weights = (rings.densities(np.hypot(*places.T)) @ powers_tr.T).clip(1e-300)
            weights = weights.reshape(len(part), len(areas), -1) * areas[:, None]
            found = self._contrast(directions, tilt)[:, foils].reshape(weights.shape)
            contrast[part] = (weights * found).sum(axis=1) / weights.sum(axis=1)
        return contrast

    def solves(self, points: Floats) -> float:
        """About how many fields these points need."""
        banded = sum(not rings.is_centred(self._shape, point[2:] - point[:2]) for point in points)
        return banded * math.sqrt(len(self._samples[1]))

    def _contrast(self, directions: Floats, tilt: Floats) -> Floats:
        """[direction, foil]. Tilts with the same centre share the directions of their means."""
        centre = centre_of(tilt)
        known = centre + self._spiral
        by_known = self._known.get(centre.tobytes(), lambda: self._absorbed(known))
        known_radii = np.hypot(*(known - tilt).T)
        radii = np.linspace(0, known_radii.max(), 120)[:, None]
        weights = self._areas * np.exp(
            -(((known_radii - radii) / (MEAN_WIDTH[0] + MEAN_WIDTH[1] * radii)) ** 2)
        )
        means = weights @ by_known / weights.sum(axis=1, keepdims=True)
        wanted = np.hypot(*(directions - tilt).T)
        around = np.transpose([np.interp(wanted, radii[:, 0], mean) for mean in means.T])
        return np.asarray(self._absorbed(directions) / around)

    def _absorbed(self, directions: Floats) -> Floats:
        def absorbed(x: float, y: float) -> Floats:
            (field,) = self._waves.inside(0, 0, x, y)
            left = (
                current_shares(field, field.k, self._normal) @ np.abs(field.amplitudes(self._thickness)) ** 2
            )
            return np.maximum(1 - left, 1e-6)

        solved, places = distinct(canonical(self._waves.rotations, directions)[0])
        found = [self._known.get((x, y), lambda: absorbed(x, y)) for x, y in solved.tolist()]  # noqa: B023
        return np.array(found)[places]
