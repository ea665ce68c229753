"""A measured pattern, binned to what the fit needs, with its pixels placed in the detector's plane."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpibloch.arrays import Floats


@dataclass(frozen=True, eq=False)
class Pattern:
    """Places are (x, y) in mrad, from the first pixel of the user's image."""

    image: Floats  # sums over bins; NaN where masked
    binning: int
    steps: Floats  # of the user's columns and rows
    rotation: float
    flip: bool

    @classmethod
    def of(cls, image: Floats, steps: Floats, rotation: float, flip: bool, feature: float) -> "Pattern":
        """A bin stays well below the width of a feature, so that its middle stands for its mean."""
        binning = int(np.clip(feature / 2.5 / np.abs(steps).max(), 1, max(1, min(image.shape) // 24)))
        rows, columns = (side // binning for side in image.shape)
        binned = image[: rows * binning, : columns * binning].reshape(rows, binning, columns, binning)
        return cls(binned.sum(axis=(1, 3)), binning, steps, rotation, flip)

    @property
    def to_mrad(self) -> Floats:
        """2×2, from a step of (column, row) in the user's image."""
        return np.asarray(
            np.diag([1, -1 if self.flip else 1]) @ rotated(-self.rotation) @ np.diag(self.steps)
        )

    @property
    def pixel(self) -> float:
        return self.binning * math.sqrt(abs(np.linalg.det(self.to_mrad)))

    def places(self, rows: np.ndarray, columns: np.ndarray) -> Floats:
        indices = np.stack([columns, rows], axis=-1) * self.binning + (self.binning - 1) / 2
        return np.asarray(indices @ self.to_mrad.T)

    def smooth(self, width: float) -> Floats:
        """Blurred over this many mrad, across the masked pixels too."""
        known = np.isfinite(self.image)
        sums, weights = (
            ndimage.gaussian_filter(array, width / self.pixel, mode="nearest")
            for array in (np.nan_to_num(self.image), known * 1.0)
        )
        return np.asarray(sums / np.maximum(weights, 1e-9))

    def gain(self) -> float:
        return gain_of(self.image, self.smooth(self.pixel))

    def spots(self, width: float, count: int) -> list[Floats]:
        """The brightest peaks of about this half-width. 1/I of a Lorentzian is a parabola."""
        smooth = self.smooth(width / 3)
        is_peak = smooth == ndimage.maximum_filter(smooth, 2 * math.ceil(width / self.pixel) + 1)
        is_peak &= smooth > 0.1 * smooth.max()
        is_peak[[0, -1]] = is_peak[:, [0, -1]] = False
        rows, columns = np.nonzero(is_peak)
        inverse, found = 1 / np.maximum(smooth, 1e-6 * smooth.max()), []
        for i in np.argsort(-smooth[rows, columns])[:count]:
            row, column = rows[i], columns[i]
            lines = inverse[row - 1 : row + 2, column], inverse[row, column - 1 : column + 2]
            shifts = [(a - c) / 2 / max(a - 2 * b + c, 1e-300) for a, b, c in lines]
            found.append(self.places(row + shifts[0], column + shifts[1]))
        return found


def gain_of(image: Floats, level: Floats) -> float:
    """Variance over mean, from the differences of neighbours. Real detail makes it too large."""
    second = np.array([1, -2, 1])
    rough, level = ndimage.correlate(image, np.outer(second, second) / 6)[1:-1, 1:-1], level[1:-1, 1:-1]
    usable = np.isfinite(rough) & (level > 0)
    return float(np.median(rough[usable] ** 2 / level[usable]) / 0.455) if usable.any() else 0.0


def rotated(angle: float) -> Floats:
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
