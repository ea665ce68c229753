"""What every signal offers."""

import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.axes import Axis
from mpibloch.methods.base import Choice
from mpibloch.setup.experiment import Experiment
from mpibloch.signals.layout import Layout


@dataclass(frozen=True)
class Settings:
    """What the self-checks settle. With the defaults every term is summed, at the bare points: no mean is
    taken."""

    accuracy: float = 0.0  # that `fast` works to
    cone_spacing: float = 0.0  # of the lattices of directions, in Å⁻¹
    aperture_spacing: float = 0.0
    samples: int = 0  # pairs of directions for one point; zero: all, each with its whole depth integral
    level: int = 0  # of refinement, from 1
    spread: int = 0  # the same for the means over tilts, thicknesses and grains
    depths: int = 0  # for each direction of the cone, if the method samples them
    families: bool = False  # the lattices fit the crystal's net
    turned: bool = False  # the lattices lie askew to x and y
    folded: bool = False  # directions that differ by a reflection share one solve


@dataclass(frozen=True)
class Share:
    """One of several parts of the work on some points. Their values add up."""

    index: int = 0
    count: int = 1

    def of(self, items: np.ndarray) -> np.ndarray:
        return np.array_split(items, self.count)[self.index]


@dataclass(frozen=True)
class Work:
    """For some points: how many of each step, and a rough price that depends on the job alone."""

    common_fields: float  # that every share solves
    fields: float
    pairs: float
    field_seconds: float
    pair_seconds: float
    parts: int = 1  # the most shares that it divides into
    directions: float = 0  # whose fields are prepared for the sums
    pair_kind: str = "pair"  # under which the meter counts them
    is_mean: bool = False  # over tilts or grains, whose fields are too many for a rank to keep

    @property
    def seconds(self) -> float:
        return (self.common_fields + self.fields) * self.field_seconds + self.pairs * self.pair_seconds


class Meter:
    """Counts and times the steps. `poll` is called before each, and may raise to give up the work."""

    def __init__(self) -> None:
        self.poll: Callable[[], None] = lambda: None
        self.counts: Counter[str] = Counter()
        self.rates: dict[str, list[tuple[float, float]]] = {}  # the seconds and counts of the last steps

    @contextmanager
    def step(self, kind: str, count: int = 1) -> Iterator[None]:
        self.poll()
        start = time.perf_counter()
        yield
        self.counts[kind] += count
        rates = self.rates.setdefault(kind, [])
        rates.append((time.perf_counter() - start, count))
        if len(rates) > 2000:
            del rates[:1000]


class Signal(ABC):
    """A point is [x, y] of the incoming wave vector in vacuum, and then [x, y] of the outgoing one."""

    layout: Layout
    edges: Axis
    constants: dict[str, Any]  # datasets that do not depend on the position

    def __init__(self, experiment: Experiment, choice: Choice, meter: Meter) -> None:
        self.experiment, self.choice, self.meter = experiment, choice, meter

    @abstractmethod
    def evaluate(self, points: Floats, settings: Settings, share: Share) -> Floats:
        """[row, point, pixel]. A point has one pixel, unless there is a probe and `settings.level` is not
        zero."""

    @abstractmethod
    def sampling(self, level: int, tolerance: float | None) -> Settings | None:
        """The means at a level from 1 up, each about twice the work of the last; None past the limits of
        size.

        Without any mean to take, it is `Settings()`. Without a tolerance the method has none.
        """

    def has_spread(self, spread: int) -> bool:
        """Whether there is such a level of `Settings.spread`, within the limits of size."""
        return False

    def draws(self, spread: int) -> int:
        """Into how many shares that level divides as independent random draws; zero if it is regular."""
        return 0

    @abstractmethod
    def work(self, points: Floats, settings: Settings) -> Work: ...

    @abstractmethod
    def working_bytes(self) -> int:
        """What a rank needs at most, beside the program."""

    def starting_seconds(self) -> float:
        """Roughly, of what a rank does once, and `work` leaves out."""
        return 0.0

    def can_fold(self) -> bool:
        """Whether `Settings.folded` would save time."""
        return False

    def kinship(self, points: Floats) -> Floats:
        """[point, 4]: points with the same row share their work, and those with close rows much of it."""
        return points
