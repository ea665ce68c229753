"""The incoming waves of one pass, and how their signals add up at the probe's places.

One probe on an endless specimen is the mean over the Bloch vectors κ of a lattice of probes, and each pass
takes one κ. Its waves are the probes themselves, or the cone's plane waves κ + G if those are fewer.

Each plane wave stands for a small cell of the cone. Where the rim covers the share c of that, the wave has the
amplitude c, and the rest of its intensity, c − c², is incoherent: it is the probe's far tail. That makes the
overlap of two discs right to the first order in the cell's size.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.kernels.slices import LANES
from mpibloch.multislice.grid import Entering, Grid
from mpibloch.setup.illumination import Probe
from mpibloch.setup.shapes import Annulus

RIM_WAVES = 8  # that stand for the incoherent part, which is about 2% of a probe
MOST_OUTPUTS = 4096  # up to which a small cell's probes are repeated across the window, against the noise
BATCH_BYTES, MEMBER_BYTES = 8 << 20, 100 << 20  # of one state: any, and one that must be whole


@dataclass(frozen=True, eq=False)
class Lit:
    """Waves, and the outputs that are made of them: first those of single places, and then incoherent ones."""

    entering: Entering
    own: Integers  # the place of each single output, among those of the pass
    common: Floats  # the weight of each incoherent one, at all places
    mix: Numbers | None = None  # [wave, output], unless each wave is one

    def outputs(self, amplitudes: Numbers) -> Numbers:
        """[..., output] from [..., wave]."""
        amplitudes = amplitudes[..., : self.entering.count]
        if self.mix is None:
            return amplitudes
        return np.asarray(amplitudes.reshape(-1, len(self.mix)) @ self.mix).reshape(
            *amplitudes.shape[:-1], -1
        )

    def add(self, totals: Numbers, values: Numbers) -> None:
        """values[output, ...] to totals[place, ...]."""
        count = len(self.own)
        if count:
            places, starts = np.unique(self.own, return_index=True)
            totals[places] += np.add.reduceat(values[:count], starts)
        if len(self.common):
            totals += np.tensordot(self.common, values[count:], 1)

    @property
    def currents(self) -> Floats:
        """Of each output, as it enters."""
        if self.mix is not None:
            return np.asarray((np.abs(self.mix) ** 2).sum(axis=0))
        return np.bincount(self.entering.waves, np.abs(self.entering.amplitudes) ** 2)


def batch_size(pixels: int) -> int:
    return LANES * max(1, BATCH_BYTES // (8 * LANES * pixels))


def plane_waves(grid: Grid, wavevectors: Floats, weights: Floats, centre: Floats) -> Iterator[Lit]:
    size = batch_size(grid.pixels)
    for some in (slice(start, start + size) for start in range(0, len(weights), size)):
        yield Lit(Entering.plane_waves(grid, wavevectors[some], centre), np.zeros(0, np.int64), weights[some])


@dataclass(frozen=True, eq=False)
class ProbeFamily:
    """The plane waves of a cone that have one Bloch vector."""

    offset: Floats  # of that from the cone's centre
    beams: Integers
    amplitudes: Numbers  # P
    incoherent: Floats  # the intensity that they have besides

    @classmethod
    def of(
        cls,
        grid: Grid,
        probe: Probe,
        cone: Annulus,
        k: float,
        offset: Floats,
        every: Floats | None,
        pixel: float,
    ) -> "ProbeFamily":
        """The families with `every` offset have unit current. Without those, this one alone has, and a hard rim."""

        def cover(angles: Floats) -> Floats:
            return cone.cover(*angles.T, pixel / k) if every is not None else cone.passes(*angles.T)

        near = np.flatnonzero(np.hypot(*grid.g.T) < k * cone.outer + np.abs(grid.reciprocal).sum() + pixel)
        total = sum(
            cover((grid.g[near] + one) / k).sum() for one in (offset[None] if every is None else every)
        )
        angles = (grid.g[near] + offset) / k
        lit = cover(angles) > 0
        shares, angles, total = cover(angles)[lit], angles[lit], max(total, 1e-30)
        amplitudes = shares * np.exp(1j * probe.phase(*angles.T, k)) / np.sqrt(total)
        return cls(offset, near[lit], amplitudes, (shares - shares**2) / total)

    def probes(
        self, grid: Grid, centre: Floats, places: Floats, copies: Floats, mixing: float
    ) -> Iterator[Lit]:
        """Probes at these places, each the mean of some copies that lie these lattice vectors away.

        A plane wave costs 1 + mixing × their number times as much as a probe.
        """
        kappa, count = (centre + self.offset)[None], len(self.beams)
        if not count:
            return
        rim = np.flatnonzero(self.incoherent > 1e-9 * self.incoherent.sum())
        many = copies[: max(1, MOST_OUTPUTS // len(places))]
        if are_plane_waves_fewer(count, len(places) * len(many), grid.pixels, mixing):
            own, coefficients = self._at(grid, places, many)
            mix = np.hstack([coefficients, np.eye(count)[:, rim]]).astype(np.complex64)
            entering = Entering(kappa, self.beams, np.arange(count), np.ones(count) + 0j)
            yield Lit(entering, own, self.incoherent[rim], mix)
            return
        few, rim_beams = copies[: max(1, LANES // len(places))], self._rim_sample(grid, rim)
        size = batch_size(grid.pixels) // len(few)
        for start in range(0, len(places) + len(rim_beams), size):
            own, coefficients = self._at(grid, places[start : start + size], few)
            extra = rim_beams[max(0, start - len(places)) : max(0, start + size - len(places))]
            beams = np.append(self.beams.repeat(len(own)), extra)
            waves = np.append(np.tile(np.arange(len(own)), count), len(own) + np.arange(len(extra)))
            entering = Entering(kappa, beams, waves, np.append(coefficients, np.ones(len(extra))))
            yield Lit(entering, start + own, np.full(len(extra), self.incoherent.sum() / RIM_WAVES))

    def _at(self, grid: Grid, places: Floats, copies: Floats) -> tuple[Integers, Numbers]:
        """Each probe's place, and its amplitudes as [plane wave, probe]."""
        positions = (places[:, None] + copies).reshape(-1, 2)
        phases = np.exp(-1j * grid.g[self.beams] @ positions.T)
        return np.arange(len(places)).repeat(len(copies)), self.amplitudes[:, None] * phases / np.sqrt(
            len(copies)
        )

    def _rim_sample(self, grid: Grid, rim: Integers) -> Integers:
        """Beams at even steps of the incoherent intensity around the rim."""
        if not len(rim):
            return rim
        x, y = (grid.g[self.beams[rim]] + self.offset).T
        rim = rim[np.arctan2(y, x).argsort()]
        shares = self.incoherent[rim].cumsum() / self.incoherent[rim].sum()
        return np.asarray(self.beams[rim[shares.searchsorted((np.arange(RIM_WAVES) + 0.5) / RIM_WAVES)]])


def are_plane_waves_fewer(members: float, probes: int, pixels: int, mixing: float) -> bool:
    return members * (1 + mixing * members) < probes + RIM_WAVES and 8 * members * pixels < MEMBER_BYTES
