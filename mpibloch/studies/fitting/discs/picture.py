"""A measured pattern of unknown scale, and how the crystal's frame lies on it."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpibloch.arrays import Floats
from mpibloch.formats.images import MIN_SIDE
from mpibloch.studies.fitting.pattern import rotated


@dataclass(frozen=True, eq=False)
class Picture:
    """A place is `aspect` times the (column, row) of the user's image, so that a disc is round in places."""

    values: Floats  # means over bins, above the dark level; NaN where masked
    aspect: Floats  # of the columns and the rows, with a product of ±1
    dark: float = 0.0  # the user's value at which the noise would vanish
    binning: int = 1
    first: tuple[int, int] = (0, 0)  # the user's column and row at which it starts

    def binned(self, binning: int, corners: Floats | None = None) -> "Picture":
        """Only the box that holds these places."""
        sides = np.array(self.values.shape[::-1])
        low, high = np.zeros(2, int), sides
        if corners is not None:
            indices = self.indices(corners)[::-1]
            low = np.clip(indices.min(axis=1), 0, sides - MIN_SIDE).astype(int)
            high = np.clip(indices.max(axis=1), low + MIN_SIDE, sides).astype(int)
        binning = int(np.clip(binning, 1, max(1, (high - low).min() // MIN_SIDE)))
        columns, rows = (high - low) // binning
        part = self.values[low[1] : low[1] + rows * binning, low[0] : low[0] + columns * binning]
        means = part.reshape(rows, binning, columns, binning)
        counts = np.isfinite(means).sum(axis=(1, 3))
        means = np.nansum(means, axis=(1, 3)) / np.where(counts > 0.6 * binning**2, counts, np.nan)
        column, row = (self.first + low * self.binning).tolist()
        return Picture(means, self.aspect, self.dark, binning * self.binning, (column, row))

    def places(self, rows: Floats, columns: Floats) -> Floats:
        """[..., 2]"""
        indices = np.stack(np.broadcast_arrays(columns, rows), axis=-1)
        return np.asarray((indices * self.binning + (self.binning - 1) / 2 + self.first) * self.aspect)

    def indices(self, places: Floats) -> Floats:
        """[row or column, ...]"""
        indices = (places / self.aspect - self.first - (self.binning - 1) / 2) / self.binning
        return np.moveaxis(indices, -1, 0)[::-1]

    def smooth(self, width: float) -> Floats:
        """Blurred over so many bins, across the masked ones too."""
        known, widths = np.isfinite(self.values), width / np.abs(self.aspect[::-1])
        sums, weights = (
            ndimage.gaussian_filter(array, widths, mode="nearest")
            for array in (np.nan_to_num(self.values), known * 1.0)
        )
        nearest = ndimage.distance_transform_edt(weights < 0.01, return_distances=False, return_indices=True)
        return np.asarray((sums / np.maximum(weights, 0.01))[tuple(nearest)])


@dataclass(frozen=True, eq=False)
class Pose:
    centre: Floats  # the place of 000
    rotation: float  # of g, from rising columns towards rising rows
    flip: bool
    pixel: float  # mrad
    radius: float  # of a disc, in mrad
    # The lenses draw a circle as an ellipse. This is ln(long / short axis) exp(2i · angle of the long one).
    stretch: complex = 0j

    @property
    def to_mrad(self) -> Floats:
        axes, ratio = rotated(cmath.phase(self.stretch) / 2), math.exp(abs(self.stretch) / 2)
        rounding = axes @ np.diag([1 / ratio, ratio]) @ axes.T
        mirror = np.diag([1, -1 if self.flip else 1])
        return np.asarray(self.pixel * mirror @ rotated(-self.rotation) @ rounding)

    def angles(self, places: Floats) -> Floats:
        return np.asarray((places - self.centre) @ self.to_mrad.T)

    def places(self, angles: Floats) -> Floats:
        return np.asarray(self.centre + angles @ np.linalg.inv(self.to_mrad).T)
