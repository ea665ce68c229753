"""The places at which the probe is computed, and how the source's size makes the image's pixels from them."""

import math

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.setup.illumination import Probe

REACH = 3.7  # standard deviations, in space and in frequency: the Gaussian has fallen to 10⁻³


class ProbePlaces:
    def __init__(self, probe: Probe | None, radius: float) -> None:
        """`radius` is the cone's, in Å⁻¹. An image has no frequency above twice that."""
        x, y = (probe.x, probe.y) if probe else np.zeros((2, 1))
        self._weights = None
        if probe and probe.source_fwhm:
            sigma = probe.source_fwhm / math.sqrt(8 * math.log(2))
            step = 2 * math.pi / (2 * radius + REACH / sigma)
            (x, along_x), (y, along_y) = (_blurring(axis, sigma, step) for axis in (x, y))
            self._weights = along_y, along_x
        self.places: Floats = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)

    def pixels(self, values: Floats) -> Floats:
        """[point, pixel, ...] from [point, place, ...]."""
        if self._weights is None:
            return values
        along_y, along_x = self._weights
        by_rows = along_y @ values.reshape(len(values), along_y.shape[1], -1)
        image = along_x @ by_rows.reshape(len(values), len(along_y), along_x.shape[1], -1)
        return np.asarray(image.reshape(len(values), -1, *values.shape[2:]))


def _blurring(axis: Floats, sigma: float, step: float) -> tuple[Floats, Floats]:
    """The nodes along one axis, and the weights [pixel, node]."""
    near = math.ceil(REACH * sigma / step)
    nodes = step * np.unique(np.rint(axis / step)[:, None] + np.arange(-near, near + 1))
    weights = np.exp(-(((axis[:, None] - nodes) / sigma) ** 2) / 2)
    return np.asarray(nodes, float), weights / weights.sum(axis=1, keepdims=True)
