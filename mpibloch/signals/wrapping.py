"""A signal that is made from another, and has its layout."""

import math

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.setup.experiment import Experiment
from mpibloch.signals.base import Settings, Signal, Work


class Wrapper(Signal):
    def __init__(self, experiment: Experiment, inner: Signal) -> None:
        super().__init__(experiment, inner.choice, inner.meter)
        self.inner = inner
        self.layout, self.edges, self.constants = inner.layout, inner.edges, inner.constants

    def sampling(self, level: int, tolerance: float | None) -> Settings | None:
        return self.inner.sampling(level, tolerance)

    def has_spread(self, spread: int) -> bool:
        return self.inner.has_spread(spread)

    def draws(self, spread: int) -> int:
        return self.inner.draws(spread)

    def can_fold(self) -> bool:
        return self.inner.can_fold()

    def work(self, points: Floats, settings: Settings) -> Work:
        return self.inner.work(points, settings)

    def starting_seconds(self) -> float:
        return self.inner.starting_seconds()

    def working_bytes(self) -> int:
        return self.inner.working_bytes() + (100 << 20)

    def kinship(self, points: Floats) -> Floats:
        return self.inner.kinship(points)

    def zeros(self, points: Floats, settings: Settings) -> Floats:
        pixels = math.prod(axis.values.size for axis in self.experiment.image_axes) if settings.level else 1
        return np.zeros((self.layout.rows, len(points), pixels))
