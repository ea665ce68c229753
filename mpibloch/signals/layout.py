"""The numbers computed at each position, as rows of one array and as named datasets."""

import math
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.axes import Axis

ELASTIC_EDGE = Axis("edge", np.zeros(1), "eV", ("elastic",))


@dataclass(frozen=True)
class Layout:
    # Each dataset has these axes, as names and lengths, and then those of the positions.
    # "intensity" and "magnetic" come first.
    axes: dict[str, tuple[tuple[str, int], ...]]

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(length for _, length in axes) for name, axes in self.axes.items()}

    @property
    def rows(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes.values())

    def split(self, values: Floats) -> dict[str, Floats]:
        """Views of values[row, ...] by dataset."""
        views, start = {}, 0
        for name, shape in self.shapes.items():
            views[name] = values[start : start + math.prod(shape)].reshape(*shape, *values.shape[1:])
            start += math.prod(shape)
        return views
