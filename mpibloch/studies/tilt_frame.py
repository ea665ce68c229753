"""Which tilt each pixel of a rocking pattern has, found by matching the host's lines to computed ones.

A frame is (x, y, ln scale, rotation): the tilt in mrad of the image's middle, the factor on the pixel size
that was given, and the angle of g from rising columns towards rising rows. Patterns are compared by each
line's share of a pixel's counts, which a drifting beam does not change.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import least_squares

from mpibloch.arrays import Floats
from mpibloch.studies.fitting.pattern import rotated
from mpibloch.studies.yield_images import YieldImages

MAX_SIDE = 96  # bins along an image
_SEARCH_SIDE, _CANDIDATES, _MATCHED_BINS = 36, 12, 2500
_ROTATIONS = np.radians(np.arange(-180, 180, 6.0))
SCALE_REACH = 0.27  # of the logarithm
_LOG_SCALES = np.linspace(-SCALE_REACH, SCALE_REACH, 7)


class Rocking:
    """Computed patterns [line, tilt_y, tilt_x] on rising axes in mrad, between their points too."""

    def __init__(self, x: Floats, y: Floats, yields: Floats) -> None:
        self.low, self.high = np.array([x[0], y[0]]), np.array([x[-1], y[-1]])
        self._splines = [RectBivariateSpline(x, y, pattern.T) for pattern in yields]

    def at(self, tilts: Floats, dx: int = 0, dy: int = 0) -> Floats:
        """[line, tilt]. Beyond the computed tilts, the nearest holds."""
        x, y = np.clip(tilts, self.low, self.high).T
        return np.array([spline.ev(x, y, dx, dy) for spline in self._splines])

    def holds(self, tilts: Floats) -> np.ndarray:
        return np.asarray(((self.low <= tilts) & (tilts <= self.high)).all(axis=1))


@dataclass(frozen=True, eq=False)
class Binned:
    counts: Floats  # [line, row, column]
    places: Floats  # [row, column, 2], from the image's middle, in mrad of the given pixel size

    @classmethod
    def of(cls, images: YieldImages, feature: float) -> "Binned":
        """A bin stays below the width of a feature, so that its middle stands for its mean."""
        lines, *shape = images.counts.shape
        size = int(np.clip(feature / 2 / images.steps.max(), 1, max(1, min(shape) // 24)))
        size = min(max(size, math.ceil(max(shape) / MAX_SIDE)), min(shape) // 4)
        rows, columns = (side // size for side in shape)
        whole = images.counts[:, : rows * size, : columns * size].reshape(lines, rows, size, columns, size)
        indices = np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), axis=-1) * size + (size - 1) / 2
        return cls(whole.sum(axis=(2, 4)), (indices - (np.array(shape[::-1]) - 1) / 2) * images.steps)


@dataclass(frozen=True, eq=False)
class Frame:
    values: Floats
    flipped: bool

    @property
    def matrix(self) -> Floats:
        turn = np.diag([1, -1 if self.flipped else 1]) @ rotated(-self.values[3])
        return np.asarray(math.exp(self.values[2]) * turn)

    def tilts(self, places: Floats) -> Floats:
        return np.asarray(places @ self.matrix.T + self.values[:2])

    def moved(self, change: Floats) -> "Frame":
        return Frame(self.values + change, self.flipped)

    def slopes(self, rocking: Rocking, places: Floats) -> Floats:
        """Of the yields by the frame's four values: [value, line, place]."""
        tilts = self.tilts(places)
        (x, y), by_x, by_y = (tilts - self.values[:2]).T, rocking.at(tilts, dx=1), rocking.at(tilts, dy=1)
        sense = -1 if self.flipped else 1
        return np.array([by_x, by_y, by_x * x + by_y * y, sense * (by_x * y - by_y * x)])

    @property
    def rotation_deg(self) -> float:
        return (math.degrees(self.values[3]) + 180) % 360 - 180


def find_frames(hosts: Rocking, binned: Binned) -> list[Frame]:
    """The frames that match equally well, as a symmetric pattern has several; the plainest first."""
    counts = binned.counts[:-1]
    level = np.nanmean(counts, axis=(1, 2))
    known = np.nan_to_num(counts.sum(axis=0)) > 0
    data = np.zeros_like(counts)
    data[:, known] = _shares(counts[:, known] / level[:, None], level)
    chosen = np.random.default_rng(0).permutation(known.sum())[:_MATCHED_BINS]
    places, wanted = binned.places[known][chosen], data[:, known][:, chosen].ravel()

    def misfit(change: Floats, frame: Frame) -> Floats:
        model = _shares(hosts.at(frame.moved(change).tilts(places)), level).ravel()
        contrast = max(float(model @ wanted), 0) / (float(model @ model) + 1e-300)
        return np.append((wanted - contrast * model) / wanted.std(), change / wander(hosts))

    found = []
    for frame in _rough_frames(hosts, binned.places, data, level):
        fit = least_squares(misfit, np.zeros(4), args=(frame,), x_scale="jac", ftol=1e-5, max_nfev=15)
        found.append((float(np.sum(fit.fun[:-4] ** 2)), frame.moved(fit.x)))
    least = min(squares for squares, _ in found)
    tied = [
        frame for squares, frame in found if squares <= least * (1 + 12 / wanted.size) + 1e-4 * wanted.size
    ]
    return sorted(tied, key=lambda frame: (frame.flipped, abs(frame.rotation_deg)))


def wander(rocking: Rocking) -> Floats:
    """A loose prior on a frame. It matters only along a band, where the pattern cannot tell."""
    return np.array([*(rocking.high - rocking.low) / 4, 0.3, 0.5])


def _shares(yields: Floats, level: Floats) -> Floats:
    """[line, place], about their means, and weighted as counting noise asks."""
    shares = yields / (level @ yields / level.sum())
    return np.asarray(np.sqrt(level)[:, None] * (shares - shares.mean(axis=1, keepdims=True)))


def _rough_frames(hosts: Rocking, places: Floats, data: Floats, level: Floats) -> list[Frame]:
    """Every rotation, scale and mirror is tried at every shift at once, by cross-correlation."""
    bin_size: Floats = places[1, 1] - places[0, 0]
    reach = float(np.linalg.norm(places[0, 0])) * math.exp(_LOG_SCALES[-1])
    step = max(float((hosts.high - hosts.low).max()), reach) / _SEARCH_SIDE
    axes = [np.arange(low, high + step / 2, step) for low, high in zip(hosts.low, hosts.high, strict=True)]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    model = _shares(hosts.at(grid.reshape(-1, 2)), level).reshape(-1, *grid.shape[:2])
    half = math.ceil(reach / step)
    offsets = step * (np.indices((2 * half + 1,) * 2).transpose(1, 2, 0) - half)
    shape = [fft.next_fast_len(side + half, real=True) for side in np.maximum(grid.shape[:2], half + 1)]
    spectra, squares = fft.rfft2(model, shape), fft.rfft2((model**2).sum(axis=0), shape)
    smooth = [ndimage.gaussian_filter(line, 0.3 * step / bin_size[::-1]) for line in data]

    def best_shift(frame: Frame) -> tuple[float, Frame]:
        indices = ((offsets @ np.linalg.inv(frame.matrix).T - places[0, 0]) / bin_size).transpose(2, 0, 1)
        *turned, inside = (
            ndimage.map_coordinates(image, indices[::-1], order=1)
            for image in (*smooth, np.ones_like(smooth[0]))
        )
        overlap = fft.irfft2((spectra * fft.rfft2(turned, shape).conj()).sum(axis=0), shape)
        power = fft.irfft2(squares * fft.rfft2(inside, shape).conj(), shape)
        scores = overlap / np.sqrt(np.maximum(power, 1e-6 * power.max()) * np.square(turned).sum() + 1e-300)
        scores = np.roll(scores, (half, half), (0, 1))[: len(axes[0]), : len(axes[1])]
        place = np.unravel_index(scores.argmax(), scores.shape)
        return float(scores[place]), frame.moved(np.array([*grid[place], 0, 0]))

    peaks = []
    for flipped in False, True:
        ring = [
            max((best_shift(Frame(np.array([0, 0, s, angle]), flipped)) for s in _LOG_SCALES), key=_score)
            for angle in _ROTATIONS
        ]
        scores = np.array([score for score, _ in ring])
        peaks += [ring[i] for i in np.flatnonzero(scores == ndimage.maximum_filter1d(scores, 5, mode="wrap"))]
    peaks.sort(key=_score, reverse=True)
    return [frame for score, frame in peaks[:_CANDIDATES] if score >= peaks[0][0] - 0.15]


def _score(found: tuple[float, Frame]) -> float:
    return found[0]
