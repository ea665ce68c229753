"""The noise of one spectrum, roughly, but unmoved by its lines and its flaws."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from mpibloch.arrays import Floats

MEDIAN_OF_NORMAL = 0.6745  # that of |x|, for a standard deviation of 1
FINE_SHARES = (0.02, 0.05, 0.1, 0.2, 0.4, 1.0)  # few, since each has a `Smoothness` of its own


@dataclass(frozen=True, eq=False)
class Noise:
    scatter: Floats  # of each channel, if the camera had not blurred it
    fine_share: float  # of its power at the finest scale, that the blur has left

    @classmethod
    def of(cls, counts: Floats, width: float) -> "Noise":
        """From fourth differences of sums of channels. Above the median counts it grows as their root."""
        level = np.abs(median_filter(counts, 7, mode="nearest"))
        usual = max(float(np.median(level)), 1e-3 * np.percentile(level, 98), 1e-300)
        shape, scatters = np.sqrt(np.maximum(level / usual, 1)), []
        for size in 1, 2, 4, 8:
            count = len(counts) // size
            if size == 1 or (count >= 40 and size * width < 2.1):
                sums, shapes = (v[: count * size].reshape(count, size).mean(axis=1) for v in (counts, shape))
                bends = np.abs(np.diff(sums, 4)) / shapes[2:-2] * np.sqrt(size / 70)
                scatters.append(np.median(bends[bends > 0]) / MEDIAN_OF_NORMAL if bends.any() else 0)
        most = max(*scatters, 1e-100)
        noise = cls(most * shape, _rounded_up((scatters[0] / most) ** 2))
        return noise.at_least(1e-9 * np.abs(counts).max())

    def at_least(self, least: Floats | float) -> "Noise":
        """At every scale."""
        scatter = np.maximum(self.scatter, least)
        return Noise(scatter, _rounded_up(max(self.fine_share, float(np.median(least / scatter)) ** 2)))


def _rounded_up(share: float) -> float:
    return next((allowed for allowed in FINE_SHARES if allowed >= share), 1.0)
