"""A core-loss signal in scenes: the atoms of one slab, the foils that have the same waves there, one
outgoing energy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.inelastic.transitions import Transition
from mpibloch.methods.base import Lines, Method
from mpibloch.setup.quadrature import Stencil
from mpibloch.signals.base import Settings, Share, Work
from mpibloch.signals.cache import Cache
from mpibloch.signals.ionising import Ionising, Sites
from mpibloch.signals.waves import Waves

HELD_BYTES = 192 << 20  # of prepared incoming fields
MANY_POINTS = 12  # at one tilt: from here on their sums cost more than the incoming fields


@dataclass(frozen=True, eq=False)
class Scene:
    method: Method
    slab: int
    foils: slice
    k: float  # of the outgoing wave
    incoming: Waves
    outgoing: Waves
    lines: list[Lines]
    members: list[list[tuple[Sites, Transition]]]  # what each line of each `Lines` stands for
    prepared: Cache
    summers: dict = field(default_factory=dict)  # the method's `Sums` or `Bundles` for the lines

    @property
    def planes(self) -> int:
        return sum(
            lines.planes * len(lines.form_factors) * len(lines.atoms.positions) for lines in self.lines
        )

    def in_chunks(
        self, items: Integers, key: Callable[[int], Hashable], prepare: Callable[[int], Any]
    ) -> Iterator[tuple[Integers, list]]:
        """As many prepared incoming items at a time as may be held."""
        held: list = []
        size = 0
        for end, item in enumerate(items.tolist(), 1):
            held.append(self.prepared.get(name := key(item), partial(prepare, item)))
            size += self.prepared.size(name)
            if size > HELD_BYTES or end == len(items):
                yield items[end - len(held) : end], held
                held, size = [], 0


@dataclass(frozen=True, eq=False)
class Mean:
    """Of one of a scene's `Lines`, over the cone and the aperture."""

    lines: int
    points: Integers
    frequencies: Floats  # G as [term, 3]
    values: Numbers  # pack(R) as [point, term, line, foil, group, c, c′]
    counts: Floats | None = None  # [point, line, count]


class Means(ABC):
    """A way to take the means of a signal's scenes."""

    def __init__(self, signal: Ionising) -> None:
        self.signal, self.meter, self.k = signal, signal.meter, signal.k
        detector = signal.experiment.detector
        self.cone, self.aperture = signal.experiment.beam.cone, detector.shape
        self.many_points = detector.positions.x.size * detector.positions.y.size >= MANY_POINTS

    @abstractmethod
    def of(self, scene: Scene, points: Floats, settings: Settings, share: Share) -> Iterator[Mean]: ...

    @abstractmethod
    def work(self, scene: Scene, points: Floats, settings: Settings) -> Work: ...


def kin_together(nodes: Floats, rotations: Floats) -> Integers:
    """An order in which the directions that share a solve follow each other."""
    return np.lexsort(canonical(rotations, nodes)[0].T[::-1])


def solve_count(nodes: Floats, waves: Waves) -> int:
    return len(distinct(canonical(waves.rotations, waves.folded(nodes))[0].round(6))[0])


def by_node(aperture: Stencil) -> list[tuple[Integers, Floats]]:
    """The points that each node serves, and its weights there."""
    order = aperture.columns.argsort(kind="stable")
    rows, weights, ends = (
        aperture.rows[order],
        aperture.weights[order],
        np.bincount(aperture.columns).cumsum().tolist(),
    )
    return [(rows[start:end], weights[start:end]) for start, end in zip([0, *ends], ends, strict=False)]
