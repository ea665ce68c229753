"""The pattern of one setting on a picture's bins, and least squares.

    value = scale · (the discs, blurred by the camera) + halos + hills + a plane

A halo is the pattern blurred over some mrad, as plasmons leave it, and a hill is a Gaussian about 000, as
phonons do. The sizes of all these parts follow from linear least squares, at every setting.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft
from scipy.optimize import least_squares, nnls

from mpibloch.arrays import Floats
from mpibloch.studies.fitting.discs import drawing as at
from mpibloch.studies.fitting.discs.drawing import Canvas, Drawing, Setting
from mpibloch.studies.fitting.discs.picture import Picture
from mpibloch.studies.fitting.discs.rocking import Rocking
from mpibloch.studies.fitting.pattern_model import OUTLIER

# Standard deviations in mrad. A plasmon's Lorentzian has equal weights in equal ratios of the angle.
HALOS, HILLS = (0.35, 0.9, 2.2, 6.0), (12.0, 30.0)
LEAST_HALO = 1.6  # bins; a narrower one cannot be told from the camera's blur
MOST_SLIP = 2.0  # mrad of tilt in one refinement; a table reaches little further
PLANE = 3  # terms, which may have any sign


@dataclass(frozen=True, eq=False)
class Solution:
    setting: Setting
    drawing: Drawing
    sizes: Floats  # of the parts: the discs, the halos, the hills and the plane
    parts: Floats  # [part, row, column]
    residuals: Floats  # of the known bins, in standard deviations
    cost: float
    slopes: Floats | None = None  # of the residuals and then of the priors, by the setting's vector

    @property
    def scale(self) -> float:
        return float(self.sizes[0])

    @cached_property
    def model(self) -> Floats:
        return np.tensordot(self.sizes, self.parts, 1)

    @property
    def sharp(self) -> Floats:
        """The part that the discs give."""
        return self.scale * self.drawing.image


def hills(angles: Floats, convergence: float) -> Floats:
    """[hill, ...]"""
    widths = np.array([min(convergence, HILLS[0] / 2), *HILLS])
    return np.asarray(np.exp(np.multiply.outer(-0.5 / widths**2, (angles**2).sum(axis=-1))))


@dataclass(frozen=True, eq=False)
class DiscModel:
    canvas: Canvas
    rocking: Rocking
    sigma: Floats  # [row, column]
    convergence: float  # the job's, in mrad
    pixel: float  # roughly, in mrad
    # A setting's vector, and the errors that it is taken to have. They settle what the pattern does not show.
    expected: Floats
    doubts: Floats

    @property
    def picture(self) -> Picture:
        return self.canvas.picture

    def solution(self, setting: Setting) -> Solution:
        drawing = Drawing(self.canvas, self.rocking, setting)
        parts = self._with_background([drawing.image], setting)
        sizes = self._sizes(parts)
        residuals = ((self.picture.values - np.tensordot(sizes, parts, 1)) / self.sigma)[self.known]
        cost = float(losses(residuals).sum() + np.sum(self._priors(setting.vector) ** 2))
        return Solution(setting, drawing, sizes, parts, residuals, cost)

    def featureless(self, solution: Solution, count: int = 40) -> Floats:
        """The best model whose discs are each of one brightness, which knows nothing of the foil."""
        parts = self._with_background(solution.drawing.even_discs(count), solution.setting)
        return np.tensordot(self._sizes(parts), parts, 1)

    def refined(self, start: Setting, rounds: int) -> Solution:
        thickness, angle = self.rocking.thickness, min(0.1, self.convergence / 40)
        look = max(0.5, start.thickness / 100), angle, angle, 0.003, angle**2
        units = np.array([*look, *[0.3 * self.picture.binning] * 2, *[0.003] * 4])
        reach = np.full(len(units), np.inf)
        reach[[at.RADIUS, at.PIXEL]], reach[at.STRETCH] = 0.25, 0.15  # further off, it is another pose
        reach[at.TILT] = MOST_SLIP
        low, high = start.vector - reach, start.vector + reach
        low[[at.THICKNESS, at.BLUR]] = thickness[0], 0
        high[[at.THICKNESS, at.BLUR]] = thickness[-1], self.convergence**2
        # The solver's first step is as long as its start is far from zero.
        origin = np.clip(start.vector, low + 0.01 * units, high - 0.01 * units) - 10 * units

        @lru_cache(2)
        def solved(*steps: float) -> Solution:
            return self.solution(start.at(origin + units * steps))

        found = least_squares(
            lambda steps: np.append(solved(*steps).residuals, self._priors(origin + units * steps)),
            np.full(len(units), 10.0),
            lambda steps: self._slopes(solved(*steps)) * units,
            ((low - origin) / units, (high - origin) / units),
            loss="huber", f_scale=OUTLIER, max_nfev=rounds, ftol=0.3 / self.known.sum() + 1e-4, xtol=1e-4,
        )  # fmt: skip
        return replace(solved(*found.x), slopes=found.jac / units)

    @cached_property
    def known(self) -> np.ndarray:
        return np.isfinite(self.picture.values)

    @cached_property
    def places(self) -> Floats:
        return self.picture.places(*np.indices(self.known.shape))

    @cached_property
    def _halos(self) -> Floats:
        """What each multiplies a cosine transform by."""
        steps = self.pixel * self.picture.binning * np.abs(self.picture.aspect[::-1])
        down, across = (
            np.pi * np.arange(side) / (side * step)
            for side, step in zip(self.known.shape, steps, strict=True)
        )
        widths = np.array([halo for halo in HALOS if halo > min(LEAST_HALO * steps.max(), HALOS[1] / 2)])
        return np.exp(-0.5 * np.multiply.outer(widths**2, np.add.outer(down**2, across**2)), dtype=np.float32)

    def _spread(self, images: Floats, transfers: Floats) -> Floats:
        terms = fft.dctn(images.astype(np.float32), axes=(-2, -1))
        return np.asarray(fft.idctn(terms * transfers, axes=(-2, -1)))

    def _priors(self, vector: Floats) -> Floats:
        return (vector - self.expected) / self.doubts

    def _with_background(self, discs: list[Floats], setting: Setting) -> Floats:
        """The halos are those of the last."""
        angles = setting.pose.angles(self.places)
        plane = np.ones(self.known.shape), angles[..., 0], angles[..., 1]
        return np.concatenate(
            [discs, self._spread(discs[-1], self._halos), hills(angles, self.convergence), plane]
        )

    def _sizes(self, parts: Floats) -> Floats:
        design = parts[:, self.known] / self.sigma[self.known]
        normal = design @ design.T
        norms = np.sqrt(normal.diagonal()) + 1e-30
        lower = np.linalg.cholesky(normal / norms / norms[:, None] + 1e-10 * np.eye(len(norms)))
        target = np.linalg.solve(lower, design @ (self.picture.values / self.sigma)[self.known] / norms)
        sizes = nnls(np.hstack([lower.T, -lower.T[:, -PLANE:]]), target, maxiter=2000)[0]
        sizes[-2 * PLANE : -PLANE] -= sizes[-PLANE:]
        return np.asarray(sizes[:-PLANE] / norms)

    def _slopes(self, solution: Solution) -> Floats:
        """Of the residuals and the priors. What the parts' sizes can take up is left out (Kaufman's rule)."""
        setting, vector, picture = solution.setting, solution.setting.vector, self.picture
        by_look, by_place = solution.drawing.slopes()
        halo: Floats = np.tensordot(solution.sizes[1 : 1 + len(self._halos)], self._halos, 1)
        changes = list(solution.scale * by_look + self._spread(by_look, halo))
        background = np.gradient(solution.model - solution.sharp, *picture.aspect[::-1] * picture.binning)
        by_place = np.moveaxis(solution.scale * by_place + background[::-1], 0, -1)
        steps = 1e-6 * np.eye(len(vector))
        angles = setting.pose.angles(self.places)
        for step in steps[at.CENTRE.start :]:
            moves = self.places - setting.at(vector + step).pose.places(angles)
            changes.append(np.einsum("rci,rci->rc", by_place, moves) / 1e-6)
        weights = 1 / self.sigma[self.known]
        slopes = np.array(changes)[:, self.known] * weights
        used = solution.parts[solution.sizes != 0][:, self.known] * weights
        used /= np.linalg.norm(used, axis=1, keepdims=True) + 1e-300
        slopes -= np.linalg.solve(used @ used.T + 1e-10 * np.eye(len(used)), used @ slopes.T).T @ used
        return np.hstack([-slopes, np.diag(1 / self.doubts)]).T


def losses(residuals: Floats) -> Floats:
    size = np.abs(residuals)
    return np.where(size < OUTLIER, size**2, OUTLIER * (2 * size - OUTLIER))
