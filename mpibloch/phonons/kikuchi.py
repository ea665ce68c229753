"""Kikuchi bands, by reciprocity: the diffuse intensity in a direction goes as the share that is absorbed of a
wave sent back along it.

That is the contrast of a foil in which the diffuse intensity varies slowly with angle. It is taken relative
to its mean round the beam, so that it moves electrons within a ring and makes none.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.phonons import rings
from mpibloch.phonons.response import centre_of
from mpibloch.phonons.spans import span_thickness
from mpibloch.plan import Plan
from mpibloch.quadrature.spirals import spiral, sunflower
from mpibloch.setup.shapes import Annulus, Shape
from mpibloch.setup.specimen import Stack
from mpibloch.waves.interface import WaveSolver

ACCURACY = 2e-4  # of the fields, whatever the method: it moves a band by about 2% of its ring
MEAN_DIRECTIONS, MEAN_REACH = 400, 30.0  # on a spiral out to so many Å⁻¹, for the means round the beam
MEAN_WIDTH = 0.6, 0.15  # of a ring for those means: in Å⁻¹, plus this share of its radius
BAND_CELL, BAND_SAMPLES = 0.3, 256  # Å⁻² of an aperture for each direction of its bands, and the most of them
BAND_LATTICE = 0.25  # Å⁻¹: those directions are moved on to it, so that apertures share them


class Absorbed:
    """The share that one span's crystal absorbs of a wave that is sent back along a direction."""

    def __init__(self, solver: WaveSolver, span: range, plan: Plan) -> None:
        crystal = replace(solver.experiment.stack.slabs[span.start], thickness=None, has_own_beams=False)
        stack = Stack((crystal,), 0, span_thickness(solver.experiment.stack, span))
        self._waves, self._store = (
            solver.for_specimen(solver.experiment, stack).outgoing(plan, 0.0),
            solver.store,
        )

    def __call__(self, directions: Floats) -> Floats:
        """As [direction, foil]."""
        solved = self._waves.solved_for(directions).tolist()
        return np.array([self._store.get((self, x, y), partial(self._of, x, y)) for x, y in solved])

    def _of(self, x: float, y: float) -> Floats:
        leaving = self._waves.leaving(0, slice(0, None), x, y).amplitudes
        return np.maximum(1 - (np.abs(leaving) ** 2).sum(axis=0), 1e-6)


class Kikuchi:
    """The bands of one span's crystal, on the electrons that it has scattered."""

    def __init__(self, solver: WaveSolver, span: range) -> None:
        experiment, k = solver.experiment, solver.experiment.geometry.wavenumber
        self._absorbed = Absorbed(solver, span, Plan(ACCURACY))
        self._store, self._shape = solver.store, experiment.detector.shape
        self._offsets, self._solid_angles = band_samples(self._shape, k, BAND_CELL, BAND_SAMPLES)
        steps = (np.arange(MEAN_DIRECTIONS) + 0.5) / MEAN_DIRECTIONS
        reach = min(MEAN_REACH, 0.15 * k)  # no direction of the spiral may graze the surface
        self._spiral = sunflower(reach * steps**1.3)
        self._areas = steps**1.6

    def bands(self, tilt: Floats, positions: Floats, foils: slice, powers_tr: Floats) -> Floats:
        """The contrast as [position, foil], in the mean over the aperture's share of these rings."""
        contrast = np.ones((len(positions), len(powers_tr)))
        banded = self._banded(positions)
        pieces = 1 + len(banded) * len(self._offsets) // 4096
        for part in np.array_split(banded, pieces) if len(banded) else ():
            places = (positions[part, None] + self._offsets).reshape(-1, 2)
            directions = tilt + places
            if len(self._offsets) > 1:
                directions = BAND_LATTICE * np.rint(directions / BAND_LATTICE)
            weights = (powers_tr @ rings.densities(np.hypot(*places.T))).T.clip(1e-300)
            weights = weights.reshape(len(part), len(self._offsets), -1) * self._solid_angles[:, None]
            found = self._contrast(directions, tilt)[:, foils].reshape(weights.shape)
            contrast[part] = (weights * found).sum(axis=1) / weights.sum(axis=1)
        return contrast

    def solves(self, positions: Floats) -> float:
        """About how many fields these positions need."""
        return len(self._banded(positions)) * math.sqrt(len(self._offsets))

    def _banded(self, positions: Floats) -> np.ndarray:
        """A ring about the beam has none."""
        return np.flatnonzero((np.abs(positions).max(axis=1) > 1e-9) | (not isinstance(self._shape, Annulus)))

    def _contrast(self, directions: Floats, tilt: Floats) -> Floats:
        """The contrast as [direction, foil]. Tilts with one centre share the directions of their means."""
        known = centre_of(tilt) + self._spiral
        by_known = self._store.get((self, centre_of(tilt).tobytes()), lambda: self._absorbed(known))
        known_radii = np.hypot(*(known - tilt).T)
        radii = np.linspace(0, known_radii.max(), 120)
        widths = MEAN_WIDTH[0] + MEAN_WIDTH[1] * radii[:, None]
        weights = self._areas * np.exp(-(((known_radii - radii[:, None]) / widths) ** 2))
        means = weights @ by_known / weights.sum(axis=1, keepdims=True)
        around = [np.interp(np.hypot(*(directions - tilt).T), radii, mean) for mean in means.T]
        return np.asarray(self._absorbed(directions) / np.transpose(around))


def band_samples(shape: Shape | None, k: float, cell: float, most: int) -> tuple[Floats, Floats]:
    """Wave vectors over the shape, about one for each cell of this area, and their solid angles."""
    if shape is None or math.pi * (k * shape.reach) ** 2 < cell:
        return np.zeros((1, 2)), np.ones(1)
    angles, weights = spiral(shape, int(np.clip(k * k * shape.area / cell, 8, most)))
    return k * angles, weights
