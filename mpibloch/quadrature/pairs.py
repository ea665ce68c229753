"""Which directions of a cone meet which of an aperture, and at which depths.

The mean over both is an integral in four dimensions, and with the depth in five. A lattice rule needs few
of the pairs, so the cost of a cone and that of an aperture add. Each choice follows from the nodes'
indices alone, so it is the same in any tile, and alike above and below the x axis, where a difference
would pass for dichroism.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.quadrature.families import Family
from mpibloch.quadrature.spirals import STEPS

# These set how fast the rule converges, which the self-check measures.
UNEVEN = 1.13  # the aperture's spacing over the cone's, so that their differences do not repeat
PEAK_WEIGHT = 8.0  # of the aliases of the forward peak, beside the others
CANDIDATES = 200  # generators that are tried
CLASS_NODES = 4  # the fewest of a cone's or an aperture's in one class
OBLIQUE_SAMPLES = 8.0  # times its size: an oblique term's pairs, over those of a cone


@dataclass(frozen=True, eq=False)
class FamilyBatch:
    """The incoming families that take the same depths."""

    g_z: float | None
    size: float  # of their largest term
    families: Integers
    classes: int


def batches(families: list[Family], sinks: float, samples: int, zolz_classes: int) -> Iterator[FamilyBatch]:
    """An oblique term needs many depths, but only so many of the outgoing families as its size calls for."""
    by_beat: dict[float | None, list[int]] = {}
    for number, family in enumerate(families):
        by_beat.setdefault(family.g_z, []).append(number)
    for g_z, numbers in by_beat.items():
        size = max(families[number].size for number in numbers)
        sparse = int(min(len(numbers) * sinks / (OBLIQUE_SAMPLES * size * samples), sinks / CLASS_NODES)) | 1
        yield FamilyBatch(g_z, size, np.array(numbers), max(sparse, zolz_classes) if g_z else zolz_classes)


def class_count(cone_nodes: float, aperture_nodes: float, pairs: int | None) -> int:
    """Odd, so that every difference of two directions is met equally often."""
    if not pairs:
        return 1
    count = min(cone_nodes * aperture_nodes / pairs, min(cone_nodes, aperture_nodes) / CLASS_NODES)
    return int(count) | 1


def classes(indices: Integers, nodes: Integers, count: int, outgoing: bool) -> dict[int, int]:
    """Each node's class. An incoming node meets the outgoing ones of its class; a pair stands for `count`.

    Scaling a class by its own sum of weights would bias the mean by the variance of that sum, up to 1%.
    """
    across, up = generator(count)[2:] if outgoing else generator(count)[:2]
    offset = count // 2 if outgoing else 0  # or the forward pair itself would always be one of the few
    found = (across * indices[nodes, 0] + up * np.abs(indices[nodes, 1]) + offset) % count
    return dict(zip(nodes.tolist(), found.tolist(), strict=True))


@cache
def generator(count: int) -> Integers:
    """Korobov's (1, a, a², a³), with the a whose slowest alias is the fastest.

    The rule mistakes for a constant each frequency k (1, a, a², a³) / count, in turns per node. The forward
    peak depends on the difference of two directions, so it has fast frequencies where both sides' are alike.
    """
    candidates = np.unique(np.linspace(1, max(1, count // 2), CANDIDATES).astype(np.int64))
    generators = candidates[np.gcd(candidates, count) == 1, None] ** np.arange(4) % count
    aliases = np.arange(1, count // 2 + 2)[:, None, None] * generators / count
    incoming, outgoing = np.split(aliases - np.rint(aliases), 2, axis=2)
    speeds = (incoming**2 + outgoing**2 + PEAK_WEIGHT * (outgoing - UNEVEN * incoming) ** 2).sum(axis=2)
    return np.asarray(generators[speeds.min(axis=0).argmax()])


def staggers(indices: Integers) -> Floats:
    """How far the depths of each of a cone's nodes are staggered, from 0 to 1."""
    return np.asarray((indices[:, 0] * STEPS[0] + np.abs(indices[:, 1]) * STEPS[1]) % 1)
