"""Waves on their way through a window's slices: the mean waves, and beside them those of one arrangement."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Integers, Numbers
from mpibloch.metering import Meter
from mpibloch.multislice.foils import Foils, Slice
from mpibloch.multislice.grid import Entering, Grid, WaveBatch
from mpibloch.multislice.transmission import Transmissions


@dataclass(frozen=True, eq=False)
class Passage:
    """Of electrons with one energy. A list of batches has one for each of its `arrangements`."""

    grid: Grid
    foils: Foils
    transmissions: Transmissions
    k: float
    arrangements: tuple[int | None, ...]  # None is the mean, which comes first
    meter: Meter
    is_diffracted: bool = True  # else they stay plane waves, and meet only the mean absorption

    def launched(self, entering: Entering) -> list[WaveBatch]:
        """For waves that are traced back, the phases that they enter with do not matter."""
        spacing = self.foils.spacing
        mean = WaveBatch(self.grid, entering, self.k, spacing.first, spacing.thickness, self.meter)
        return [mean, *(mean.with_state(mean.state) for _ in self.arrangements[1:])]

    def through(self, batches: list[WaveBatch], slices: Iterable[Slice]) -> Iterator[Slice]:
        """Gives each slice when the batches have reached it, and then takes them on to the next."""
        for layer in slices:
            yield layer
            for batch, arrangement in zip(batches, self.arrangements, strict=True):
                batch.step(
                    self.transmissions(layer, arrangement) if self.is_diffracted else self._even(layer)
                )

    def _even(self, layer: Slice) -> Numbers:
        mean = self.transmissions(layer, None)
        return np.full_like(mean, np.exp(np.log(np.abs(mean)).mean()))

    def down(self, entering: Entering) -> Iterator[tuple[Slice | None, Integers, list[WaveBatch]]]:
        """Each slice, the foils that have it, and the waves there. Without a slice, they leave those foils.

        The foils share the way as far as they share the slices, so a series costs what its thickest foil
        does.
        """
        batches, shared = self.launched(entering), np.array(self.foils.shared)
        for number in range(shared.max() + 1):
            for foil in np.flatnonzero(shared == number):
                tail = self.foils.tails[foil]
                own = [one.with_state(one.state) for one in batches] if tail else batches
                yield from ((layer, foil[None], own) for layer in self.through(own, tail))
                yield None, foil[None], own
            for layer in self.through(batches, self.foils.trunk[number : min(number + 1, shared.max())]):
                yield layer, np.flatnonzero(shared > number), batches


def counted(batches: list[WaveBatch]) -> WaveBatch:
    """The waves whose intensity a pass adds: the mean ones, or what an arrangement has beyond them."""
    mean, *frozen = batches
    return mean.with_state(frozen[0].state - mean.state) if frozen else mean
