"""The pattern of one setting on a picture's bins, and least squares.

    value = scale · (the discs, blurred by the camera) + halos + hills + a plane

A halo is the pattern blurred over some mrad, as plasmons leave it, and a hill is a Gaussian about 000, as
phonons do. The sizes of all these parts follow from linear least squares, at every setting.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares, nnls
from scipy.special import ive

from mpibloch.arrays import Floats
from mpibloch.studies.fitting.discs.picture import Picture, Pose
from mpibloch.studies.fitting.discs.rocking import Rocking
from mpibloch.studies.fitting.pattern_model import OUTLIER

HALOS, HILLS = (0.9, 2.2, 6.0), (12.0, 30.0)  # standard deviations, in mrad
CONVERGENCE_ERROR = 0.03  # that the job's is taken to have
FINE_RADIUS = 20  # of a disc, in the points on which it is drawn
# A setting as a vector. PIXEL and RADIUS are logarithms.
THICKNESS, TILT, CENTRE, ROTATION, PIXEL, RADIUS, BLUR = 0, slice(1, 3), slice(3, 5), 5, 6, 7, 8


@dataclass(frozen=True, eq=False)
class Setting:
    thickness: float  # nm
    tilt: Floats  # mrad
    pose: Pose
    blur: float  # a variance, in mrad²

    @property
    def vector(self) -> Floats:
        pose = self.pose
        turn_and_sizes = pose.rotation, math.log(pose.pixel), math.log(pose.radius)
        return np.array([self.thickness, *self.tilt, *pose.centre, *turn_and_sizes, self.blur])

    def at(self, vector: Floats) -> "Setting":
        sizes = math.exp(vector[PIXEL]), math.exp(vector[RADIUS])
        pose = Pose(vector[CENTRE], float(vector[ROTATION]), self.pose.flip, *sizes)
        return Setting(float(vector[THICKNESS]), vector[TILT], pose, float(vector[BLUR]))


@dataclass(frozen=True, eq=False)
class Solution:
    setting: Setting
    model: Floats  # [row, column]
    sharp: Floats  # its part that the discs give
    scale: float
    residuals: Floats  # of the known bins, in standard deviations
    cost: float
    slopes: Floats | None = None  # of the residuals and then of the priors, by the setting's vector


def disc_cover(distance: Floats, radius: float, hollow: float, width: float) -> Floats:
    """With a smooth rim of about this width."""

    def within(rim: float) -> Floats:
        depth = np.clip((rim - distance) / (1.5 * width) + 0.5, 0, 1)
        return np.asarray(depth * depth * (3 - 2 * depth))

    return within(radius) - within(hollow * radius) if hollow else within(radius)


def hills(angles: Floats, convergence: float) -> Floats:
    """[hill, ...]"""
    widths = np.array([min(convergence, HILLS[0] / 2), *HILLS])
    return np.asarray(np.exp(np.multiply.outer(-0.5 / widths**2, (angles**2).sum(axis=-1))))


@dataclass(frozen=True, eq=False)
class DiscModel:
    picture: Picture
    rocking: Rocking
    sigma: Floats  # [row, column]
    convergence: float  # the job's, in mrad
    hollow: float
    tilt: Floats  # the job's
    tilt_error: float  # that it is taken to have, which settles a tilt that the pattern does not show
    pixel: float  # roughly, in mrad

    def solution(self, setting: Setting, splines: Floats | None = None) -> Solution:
        splines = self.rocking.splines(setting.thickness) if splines is None else splines
        sharp = self._blurred(self._discs(setting, splines), setting)
        sizes, model = self._linear([sharp], sharp, setting)
        residuals = ((self.picture.values - model) / self.sigma)[self.known]
        cost = float(losses(residuals).sum() + np.sum(self._priors(setting) ** 2))
        return Solution(setting, model, sizes[0] * sharp, float(sizes[0]), residuals, cost)

    def featureless(self, setting: Setting, count: int = 40) -> Floats:
        """The best model whose discs are each of one brightness, which knows nothing of the foil."""
        splines, parts = self.rocking.splines(setting.thickness), []
        levels = splines.mean(axis=(1, 2), keepdims=True) * np.ones(splines.shape)
        for disc in np.argsort(-levels[:, 0, 0])[:count]:
            parts.append(self._blurred(self._discs(setting, levels, [disc]), setting))
        whole = self._blurred(self._discs(setting, levels), setting)
        return self._linear([*parts, whole], whole, setting)[1]

    def refined(self, start: Setting, rounds: int) -> Solution:
        bin_size, thickness = self.picture.binning, self.rocking.thickness
        angle = min(0.1, self.convergence / 40)
        units = np.array([0.5, angle, angle, *[0.3 * bin_size] * 2, 0.003, 0.003, 0.003, angle**2])
        origin, last = start.vector, dict[bytes, tuple[Floats, Floats]]()
        low, high = np.full(9, -np.inf), np.full(9, np.inf)
        low[[THICKNESS, BLUR]], high[[THICKNESS, BLUR]] = (
            (thickness[0], 0),
            (thickness[-1], self.convergence**2),
        )
        origin = np.clip(origin, low + 0.01 * units, high - 0.01 * units)

        def residuals(steps: Floats, splines: Floats | None = None) -> Floats:
            setting = start.at(origin + units * (steps - 10))
            return np.append(self.solution(setting, splines).residuals, self._priors(setting))

        def remembered(steps: Floats) -> Floats:
            last.clear()
            splines = self.rocking.splines(origin[THICKNESS] + units[THICKNESS] * (steps[THICKNESS] - 10))
            last[steps.tobytes()] = residuals(steps, splines), splines
            return last[steps.tobytes()][0].copy()

        def slopes(steps: Floats) -> Floats:
            if steps.tobytes() not in last:
                remembered(steps)
            here, splines = last[steps.tobytes()]
            moved = [
                residuals(steps + 0.05 * move, None if move[THICKNESS] else splines) for move in np.eye(9)
            ]
            return np.asarray((moved - here).T / 0.05)

        # The solver's first step is as long as its start is far from zero.
        bounds = (low - origin) / units + 10, (high - origin) / units + 10
        found = least_squares(
            remembered, np.full(9, 10.0), slopes, bounds, loss="huber", f_scale=OUTLIER, max_nfev=rounds,
            ftol=0.3 / self.known.sum() + 1e-4, xtol=1e-4,
        )  # fmt: skip
        return replace(self.solution(start.at(origin + units * (found.x - 10))), slopes=found.jac / units)

    @cached_property
    def known(self) -> np.ndarray:
        return np.isfinite(self.picture.values)

    @cached_property
    def places(self) -> Floats:
        return self.picture.places(*np.ogrid[: self.known.shape[0], : self.known.shape[1]])

    @cached_property
    def _fineness(self) -> int:
        """Points across a bin."""
        wanted = FINE_RADIUS * self.pixel * self.picture.binning / self.convergence
        return int(np.clip(math.ceil(wanted), 1, max(1, min(4, math.sqrt(3e5 / self.known.size)))))

    @cached_property
    def _fine_places(self) -> Floats:
        rows, columns = (
            (np.arange(side * self._fineness) + 0.5) / self._fineness - 0.5 for side in self.known.shape
        )
        return self.picture.places(rows[:, None], columns)

    def _priors(self, setting: Setting) -> Floats:
        radius = math.log(setting.pose.radius / self.convergence) / CONVERGENCE_ERROR
        return np.append((setting.tilt - self.tilt) / self.tilt_error, radius)

    def _discs(self, setting: Setting, splines: Floats, chosen: list[int] | None = None) -> Floats:
        """Per steradian, on the fine points."""
        pose, rocking, fine = setting.pose, self.rocking, self._fineness
        image, width = np.zeros(self._fine_places.shape[:2]), pose.pixel * self.picture.binning / fine
        middles = (self.picture.indices(pose.places(rocking.offsets)).T + 0.5) * fine - 0.5
        half = (pose.radius / width + 1) / np.abs(self.picture.aspect[::-1])
        lows, highs = (
            np.clip(ends, 0, image.shape).astype(int) for ends in (middles - half, middles + half + 2)
        )
        all_x, all_y = np.moveaxis(pose.angles(self._fine_places), -1, 0)
        shift = setting.tilt - rocking.corner
        for disc in chosen or np.flatnonzero((highs > lows).all(axis=1)):
            box = tuple(map(slice, lows[disc], highs[disc]))
            x, y = all_x[box] - rocking.offsets[disc, 0], all_y[box] - rocking.offsets[disc, 1]
            cover = disc_cover(np.sqrt(x * x + y * y), pose.radius, self.hollow, width)
            lit = cover > 0
            nodes = (x[lit] + shift[0]) / rocking.pitch, (y[lit] + shift[1]) / rocking.pitch
            image[box][lit] += cover[lit] * ndimage.map_coordinates(
                splines[disc], nodes, mode="mirror", prefilter=False
            )
        return image / (1e-6 * math.pi * pose.radius**2 * (1 - self.hollow**2))

    def _blurred(self, image: Floats, setting: Setting) -> Floats:
        """On the bins. The discrete Gaussian has the right variance, however small."""
        fine, step = self._fineness, setting.pose.pixel * self.picture.binning / self._fineness
        for axis, aspect in enumerate(self.picture.aspect[::-1]):
            variance = setting.blur / (step * aspect) ** 2
            half = math.ceil(4 * math.sqrt(variance)) + 2
            image = ndimage.correlate1d(
                image, ive(np.arange(-half, half + 1), variance), axis, mode="nearest"
            )
        return np.asarray(image.reshape(len(image) // fine, fine, -1, fine).mean(axis=(1, 3)))

    def _linear(self, parts: list[Floats], source: Floats, setting: Setting) -> tuple[Floats, Floats]:
        """The parts' sizes, and their sum with the background."""
        steps = self.pixel * self.picture.binning * np.abs(self.picture.aspect[::-1])
        halos = [ndimage.gaussian_filter(source, halo / steps, mode="nearest", truncate=3) for halo in HALOS]
        angles = setting.pose.angles(self.places)
        plane = np.array([np.ones(source.shape), angles[..., 0], angles[..., 1]])
        basis = np.concatenate([parts, halos, hills(angles, self.convergence), plane]).reshape(
            -1, source.size
        )
        weights = (self.known / self.sigma).ravel()
        design = basis * weights
        normal = design @ design.T
        norms = np.sqrt(normal.diagonal()) + 1e-300
        lower = np.linalg.cholesky(normal / norms / norms[:, None] + 1e-10 * np.eye(len(norms)))
        target = np.linalg.solve(
            lower, design @ (np.nan_to_num(self.picture.values).ravel() * weights) / norms
        )
        sizes = nnls(np.hstack([lower.T, -lower.T[:, -3:]]), target, maxiter=2000)[
            0
        ]  # the plane has any sign
        sizes = np.append(sizes[:-6], sizes[-6:-3] - sizes[-3:]) / norms
        return sizes, (sizes @ basis).reshape(source.shape)


def losses(residuals: Floats) -> Floats:
    size = np.abs(residuals)
    return np.where(size < OUTLIER, size**2, OUTLIER * (2 * size - OUTLIER))
