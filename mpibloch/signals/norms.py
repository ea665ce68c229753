"""How far a signal's values are from better ones. Both are [intensity or magnetic, row, ...]."""

from typing import NamedTuple

import numpy as np

from mpibloch.arrays import Floats

DARK = 0.05


class Errors(NamedTuple):
    """Measured ones, or their limits."""

    rms: float = 0.0  # of the intensity
    largest: float = 0.0
    magnetic_rms: float = 0.0  # of magnetic/intensity

    def times(self, factor: float) -> "Errors":
        return Errors(*(factor * error for error in self))

    def beside(self, other: "Errors") -> "Errors":
        """Those of two independent causes together."""
        return Errors(*np.hypot(self, other).tolist())

    def over(self, limits: "Errors") -> float:
        """Above one, they are too large."""
        return max(error / limit for error, limit in zip(self, limits, strict=True))


def limits_of(tolerance: float, margin: Errors = Errors(1, 1, 1)) -> Errors:  # noqa: B008
    """What a tolerance promises (docs/methods.md), or these shares of it."""
    return Errors(tolerance * margin.rms, 4 * tolerance * margin.largest, tolerance / 5 * margin.magnetic_rms)


def relative_errors(values: Floats, reference: Floats) -> Errors:
    """Each point's error is relative to its own intensity. A zero is right only if both are zero."""
    lit = (reference[0] != 0) | (values[0] != 0)
    if not lit.any():
        return Errors()
    (intensity, magnetic), (true_intensity, true_magnetic) = values[:, lit], reference[:, lit]
    with np.errstate(all="ignore"):
        relative = np.where(true_intensity == 0, 1, intensity / true_intensity - 1)
        signal = np.nan_to_num(magnetic / intensity) - np.nan_to_num(true_magnetic / true_intensity)
    rms, magnetic_rms = (float(np.sqrt(np.mean(error**2))) for error in (relative, signal))
    return Errors(rms, float(np.abs(relative).max()), magnetic_rms)


def image_errors(values: Floats, reference: Floats) -> Errors:
    """As `relative_errors`. But far from a supercell's ionised atoms an image is all but dark, so a pixel's
    scale is at least a share of the brightest one."""
    floor = np.maximum(DARK * reference[0].max(axis=-1, keepdims=True) - reference[0], 0)
    lift = np.stack([floor, 0 * floor])
    return relative_errors(values + lift, reference + lift)


def pattern_errors(values: Floats, reference: Floats) -> Errors:
    """A pattern has dark points. So its scale is, at each thickness, the rms intensity, or a point's own
    where that is larger."""
    values, reference = (one[0].reshape(one.shape[1], -1) for one in (values, reference))
    scale = np.sqrt((reference**2).mean(axis=1, keepdims=True)) + 1e-12
    difference = np.abs(values - reference)
    rms = np.sqrt(((difference / scale) ** 2).mean(axis=1)).max()
    return Errors(float(rms), float((difference / np.maximum(reference, scale)).max()))
