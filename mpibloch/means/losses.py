"""What the two means of an energy loss share: by pairs of directions, and by pairs of families."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.methods.base import Lines, Method
from mpibloch.plan import Plan
from mpibloch.setup.specimen import Stretch
from mpibloch.waves.interface import ElectronWave, Waves
from mpibloch.waves.store import SHELVES, Store, total_bytes

HELD_BYTES = 0.85 * SHELVES["products"]  # of prepared incoming waves


@dataclass(frozen=True, eq=False)
class IonisedSlab:
    """The atoms of one slab, in the foils that have the same waves there, at one outgoing energy."""

    stretch: Stretch
    k: float  # of the outgoing wave
    plan: Plan  # of its fields and sums
    method: Method
    incoming: Waves
    outgoing: Waves
    lines: list[Lines]

    @property
    def slab(self) -> int:
        return self.stretch.incoming

    @property
    def foils(self) -> slice:
        return self.stretch.foils

    def inside(self, waves: Waves, x: float, y: float) -> list[ElectronWave]:
        """Those of one direction, of `incoming` or of `outgoing`."""
        slab = self.stretch.outgoing if waves is self.outgoing else self.stretch.incoming
        return waves.inside(slab, self.foils.start, x, y)

    @property
    def planes(self) -> int:
        """The number of planes of the form factors, for all the lines and atoms."""
        return sum(one.planes * len(one.form_factors) * len(one.atoms.positions) for one in self.lines)


@dataclass(frozen=True, eq=False)
class Mean:
    """The channel matrices R of some points, in the mean over the cone and the aperture."""

    lines: int  # its place in `IonisedSlab.lines`
    points: Integers
    frequencies: Floats  # G as [term, 3]
    values: Numbers  # pack(R) as [point, term, line, foil, group, c, c′]
    counts: Floats | None = None  # [point, line, count]


def meetings(
    store: Store,
    sources: dict[int, int],
    sinks: dict[int, int],
    key: Callable[[int], tuple],
    prepare: Callable[[int], list],
) -> Iterator[tuple[int, Integers, list]]:
    """Each outgoing item, with the incoming ones of its class and what `prepare` has made of them.

    Both are given with their classes (mpibloch/quadrature/pairs.py). If the prepared items do not all fit in
    memory, each outgoing one comes several times.
    """
    held: dict[int, tuple[list[int], list[Any]]] = {}
    size = 0
    for count, (source, its_class) in enumerate(sources.items(), 1):
        prepared = store.get(key(source), partial(prepare, source))
        if prepared:
            numbers, items = held.setdefault(its_class, ([], []))
            numbers += [source] * len(prepared)
            items += prepared
        size += total_bytes(prepared)
        if size > HELD_BYTES or count == len(sources):
            met = {its_class: (np.array(numbers), items) for its_class, (numbers, items) in held.items()}
            yield from ((sink, *met[its_class]) for sink, its_class in sinks.items() if its_class in met)
            held, size = {}, 0
