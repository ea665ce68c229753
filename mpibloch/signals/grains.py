"""The mean over grains, each of which goes through the whole foil.

Grains are turned every way about the beam. If nothing else marks a direction across it, the mean is round.
It is then taken on circles of the detector plane, each of which serves every point at its radius.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mpibloch.arrays import Floats
from mpibloch.bloch.symmetry import DECIMALS
from mpibloch.constants import wavenumber
from mpibloch.inelastic.edges import Edge
from mpibloch.setup import spreads
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.quadrature import LAGRANGE_STEPS, lagrange
from mpibloch.setup.shapes import Annulus
from mpibloch.signals.averages import BESIDE_DRAWS, Average, Maker, divided, repeated
from mpibloch.signals.base import Settings, Share, Signal, Work

GRAIN_SECONDS = 0.06  # to set a grain up
# On a circle. Few points can afford more, beside setting the grain up; a cone or an aperture needs fewer.
AZIMUTHS, LONE_AZIMUTHS, WIDE_AZIMUTHS = 8, 32, 4
FEW_POINTS = 4
RADIAL_STEP = 0.5  # times θ_E k, the width of the sharpest peak


def is_round(experiment: Experiment) -> bool:
    """Whether the job marks no direction across the beam, other than by its crystal."""
    tilt, shape = experiment.beam.tilt, experiment.detector.shape
    return (
        not (tilt.x.any() or tilt.y.any() or experiment.magnetism.direction[:2].any())
        and (shape is None or isinstance(shape, Annulus))
        and all(map(_is_axial, experiment.edges))
    )


def _is_axial(edge: Edge) -> bool:
    stated = edge.spectrum or edge
    if edge.frame == "crystal" or stated.n is None or stated.m is None:
        return True
    turn, follows_moments = _turns(np.ones(1))[0], bool(edge.spectrum) and stated.m.ndim == 1
    return np.allclose(turn @ stated.n @ turn.T, stated.n) and (
        follows_moments or not stated.m[..., :2].any()
    )


def _turns(angles: Floats) -> Floats:
    """[n, 3, 3]: each takes x to its azimuth."""
    return spreads.about(2, angles).swapaxes(1, 2)


def _radii(points: Floats, step: float) -> tuple[Floats, sparse.csr_array]:
    """The radii that serve these points, and their weights as [point, radius].

    With a step they are that far apart, if that makes them fewer. Some may then lie below zero.
    """
    own = np.hypot(*points[:, 2:].T).round(DECIMALS - 2)
    (radii, columns), weights = np.unique(own, return_inverse=True), np.ones((len(own), 1))
    if step:
        cells, fractions = np.divmod(own / step, 1)
        nodes, places = np.unique(cells[:, None] + LAGRANGE_STEPS, return_inverse=True)
        if len(nodes) < len(radii):
            radii, columns, weights = step * nodes, places, lagrange(fractions)
    starts = weights.shape[1] * np.arange(len(own) + 1)
    return radii, sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(own), len(radii)))


class OverGrains(Average):
    keys = "sample.grains"

    def __init__(self, experiment: Experiment, make: Maker) -> None:
        super().__init__(experiment, make(experiment))
        self._make, self._is_round = make, is_round(experiment)
        self._step = 2 if self._is_round else 1  # through the images of a grain: a circle holds half of them
        is_lone = math.prod(axis.values.size for axis in experiment.point_axes) <= FEW_POINTS
        is_wide = experiment.beam.cone or experiment.detector.shape
        count = WIDE_AZIMUTHS if is_wide else LONE_AZIMUTHS if is_lone else AZIMUTHS
        self._azimuths = 2 * np.pi * np.arange(count) / count

    def count(self, spread: int) -> int:
        return 4 * spreads.grain_count(spread) // self._step if spread else 1

    def samples(self, spread: int) -> int:
        return self.count(spread) if self.draws(1) else super().samples(spread)

    def draws(self, spread: int) -> int:
        stated = self.experiment.sample.spreads
        return spreads.grain_count(spread) if stated.grains == "random" or stated.texture else 0

    def evaluate(self, points: Floats, settings: Settings, share: Share) -> Floats:
        if not settings.spread:
            return self._typical.evaluate(points, settings, share)
        if not self._is_round:
            return self._mean(points, settings, share)
        on_circles, weights, angles = self._circles(points)
        found = self._mean(on_circles, settings, share).reshape(self.layout.rows, -1, len(self._azimuths))
        self._turn_channels(found, -self._azimuths)
        values = np.ascontiguousarray((weights @ found.mean(axis=2).T).T)
        self._turn_channels(values, angles)
        return values[..., None]

    def work(self, points: Floats, settings: Settings) -> Work:
        on_circles = self._is_round and settings.spread
        work = self._typical.work(self._circles(points)[0] if on_circles else points, self._within(settings))
        setting_up = GRAIN_SECONDS / work.field_seconds
        return repeated(replace(work, fields=work.fields + setting_up), self.count(settings.spread))

    def can_fold(self) -> bool:
        return False  # few grains lie on a zone axis

    def kinship(self, points: Floats) -> Floats:
        if self._is_round:
            return np.outer(np.hypot(*points[:, 2:].T).round(DECIMALS - 2), [0, 0, 1, 0])
        return self._typical.kinship(points)

    def _mean(self, points: Floats, settings: Settings, share: Share) -> Floats:
        frames = self._frames(settings.spread)
        own, share = divided(len(frames), share)
        total = self.zeros(points, settings)
        for frame in frames[own]:
            total += self._grain(frame).evaluate(points, self._within(settings), share)
        return total / len(frames)

    def _within(self, settings: Settings) -> Settings:
        """For the mean over precession in one grain."""
        return replace(settings, spread=min(settings.spread, BESIDE_DRAWS)) if self.draws(1) else settings

    def _circles(self, points: Floats) -> tuple[Floats, sparse.csr_array, Floats]:
        """The points [(circle, azimuth), 4] that serve these, the weights [point, circle], and each point's
        azimuth on its circle."""
        experiment, step = self.experiment, 0.0
        if experiment.detector.kind == "eels":  # an elastic pattern has sharp rims
            energy_out = experiment.beam.energy - min(edge.energy for edge in experiment.edges)
            step = RADIAL_STEP * (experiment.geometry.wavenumber - wavenumber(energy_out))
        if points[:, :2].any():  # a study may ask for other tilts than the job's
            starts, weights, angles = (
                points,
                sparse.eye_array(len(points), format="csr"),
                np.zeros(len(points)),
            )
        else:
            radii, weights = _radii(points, step)
            starts, angles = np.outer(radii, [0, 0, 1, 0]), np.arctan2(points[:, 3], points[:, 2])
        turned = np.ascontiguousarray(starts).view(complex)[:, None] * np.exp(1j * self._azimuths)[:, None]
        return turned.view(float).reshape(-1, 4), weights, angles

    def _turn_channels(self, values: Floats, angles: Floats) -> None:
        """Each column of the last axis by its angle. They are the dipole's, and so a tensor."""
        turns = _turns(angles)
        for name, view in self.layout.split(values).items():
            if name.endswith("/channels"):
                view[:] = np.einsum("aic,ajd,lscd...a->lsij...a", turns, turns, view)

    @cached_property
    def _typical(self) -> Signal:
        return self._grain(self._frames(1)[-1])

    def _frames(self, spread: int) -> Floats:
        experiment = self.experiment
        return spreads.grain_frames(experiment.sample.spreads, experiment.geometry.axes, spread)[
            :: self._step
        ]

    def _grain(self, frame: Floats) -> Signal:
        experiment = self.experiment
        lattice, g_length = experiment.crystal.structure.lattice, experiment.geometry.g_length
        uvw, hkl = np.linalg.solve(lattice.T, frame[2]), lattice @ frame[0] * g_length / (2 * np.pi)
        return self._make(replace(experiment, beam=replace(experiment.beam, direction=uvw, g=hkl)))
