"""The incoming waves of one pass, and how their signals add up at the probe's places.

One probe on an endless specimen is the mean over the Bloch vectors κ of a lattice of probes, and each pass
takes one κ. Its waves are a few that span the probes, or the cone's plane waves κ + G if those are fewer.

Each plane wave stands for a small cell of the cone. Where the rim covers the share c of that, the wave has
the amplitude c, and the rest of its intensity, c − c², is incoherent: it is the probe's far tail. That makes
the overlap of two discs right to the first order in the cell's size.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.kernels.slices import LANES
from mpibloch.multislice.grid import Entering, Grid
from mpibloch.quadrature.spirals import STEPS
from mpibloch.setup.illumination import Probe
from mpibloch.setup.shapes import Annulus

MOST_PROBES, TILE = 256, 4.0  # in one batch, which takes them from squares of so many Å
NEGLIGIBLE = 1e-3  # of a probe's amplitude, that a batch's fewer waves may miss
FEWEST_RIM_WAVES = 2  # that stand for the incoherent part, which is about 2% of a probe
MOST_OUTPUTS = 4096  # up to which a small cell's probes are repeated across the window, against the noise
BATCH_BYTES, MEMBER_BYTES = 8 << 20, 100 << 20  # of one state: any, and one that must be whole


@dataclass(frozen=True, eq=False)
class Lit:
    """Waves, and the outputs that are made of them: first those of single places, and then incoherent
    ones."""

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
        own = np.bincount(self.entering.waves, np.abs(self.entering.amplitudes) ** 2)
        if self.mix is not None:
            return np.asarray(own @ np.abs(self.mix) ** 2)  # the waves that are mixed are orthogonal
        return own


def batch_size(pixels: int) -> int:
    return LANES * max(1, BATCH_BYTES // (8 * LANES * pixels))


def plane_waves(grid: Grid, wavevectors: Floats, weights: Floats, centre: Floats) -> Iterator[Lit]:
    size = batch_size(grid.pixels)
    for some in (slice(start, start + size) for start in range(0, len(weights), size)):
        yield Lit(Entering.plane_waves(grid, wavevectors[some], centre), np.zeros(0, np.int64), weights[some])


@dataclass(frozen=True, eq=False)
class ProbeFamily:
    """The plane waves of a cone that have one Bloch vector."""

    number: int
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
        number: int,
        divisions: tuple[int, int] | None,
    ) -> "ProbeFamily":
        """The families of these divisions of the Brillouin zone have unit current together.

        Without any, the family is one of a sequence that fills the zone, with unit current and a hard rim.
        """
        every = (np.indices(divisions or (1, 1)).reshape(2, -1).T + 0.5) / (divisions or 1) - 0.5
        every = (every if divisions else (number * STEPS[None, :2] + 0.3) % 1 - 0.5) @ grid.reciprocal
        offset, pixel = (
            every[number % len(every)],
            math.sqrt(abs(np.linalg.det(grid.reciprocal)) / len(every)),
        )

        def cover(angles: Floats) -> Floats:
            x, y = angles.T
            return cone.cover(x, y, pixel / k) if divisions else cone.passes(x, y)

        near = np.flatnonzero(np.hypot(*grid.g.T) < k * cone.outer + np.abs(grid.reciprocal).sum() + pixel)
        total = sum(float(cover((grid.g[near] + one) / k).sum()) for one in every)
        angles = (grid.g[near] + offset) / k
        lit = cover(angles) > 0
        shares, angles, total = cover(angles)[lit], angles[lit], max(total, 1e-30)
        amplitudes = shares * np.exp(1j * probe.phase(angles[:, 0], angles[:, 1], k)) / np.sqrt(total)
        return cls(number, offset, near[lit], amplitudes, (shares - shares**2) / total)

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
            outputs = np.hstack([coefficients, np.eye(count)[:, rim]]).astype(np.complex64)
            entering = Entering(kappa, centre[None], self.beams, np.arange(count), np.ones(count, complex))
            yield Lit(entering, own, self.incoherent[rim], outputs)
            return
        few = copies[: max(1, LANES // len(places))]
        tiles = np.floor(places / TILE)
        order = np.lexsort(tiles.T)
        size = max(1, min(MOST_PROBES, LANES * max(1, MEMBER_BYTES // (8 * LANES * grid.pixels))) // len(few))
        for start in range(0, len(places), size):
            chosen = np.sort(order[start : start + size])
            own, coefficients = self._at(grid, places[chosen], few)
            basis, mix = _fewer_waves(coefficients) if not mixing else (coefficients, None)
            spare = -(basis.shape[1] + FEWEST_RIM_WAVES) % LANES + FEWEST_RIM_WAVES
            extra = self._rim_sample(grid, rim, spare * (start == 0))
            beams = np.append(self.beams.repeat(basis.shape[1]), extra)
            waves = np.append(
                np.tile(np.arange(basis.shape[1]), count), basis.shape[1] + np.arange(len(extra))
            )
            entering = Entering(kappa, centre[None], beams, waves, np.append(basis, np.ones(len(extra))))
            mix = None if mix is None else block_diag(mix, np.eye(len(extra))).astype(np.complex64)
            yield Lit(
                entering, chosen[own], np.full(len(extra), self.incoherent.sum() / max(len(extra), 1)), mix
            )

    def _at(self, grid: Grid, places: Floats, copies: Floats) -> tuple[Integers, Numbers]:
        """Each probe's place, and its amplitudes as [plane wave, probe]."""
        positions = (places[:, None] + copies).reshape(-1, 2)
        phases = np.exp(-1j * grid.g[self.beams] @ positions.T)
        return np.arange(len(places)).repeat(len(copies)), self.amplitudes[:, None] * phases / np.sqrt(
            len(copies)
        )

    def _rim_sample(self, grid: Grid, rim: Integers, count: int) -> Integers:
        """Beams at even steps of the incoherent intensity around the rim."""
        if not len(rim):
            return rim
        x, y = (grid.g[self.beams[rim]] + self.offset).T
        rim = rim[np.arctan2(y, x).argsort()]
        shares = self.incoherent[rim].cumsum() / self.incoherent[rim].sum()
        return np.asarray(
            self.beams[
                rim[shares.searchsorted((np.arange(count) + (self.number * STEPS[2] + 0.5) % 1) / count)]
            ]
        )


def _fewer_waves(coefficients: Numbers) -> tuple[Numbers, Numbers | None]:
    """Probes that lie closer than their size are nearly dependent, so fewer waves span them."""
    powers, vectors = np.linalg.eigh(coefficients.conj().T @ coefficients)
    kept = powers.cumsum() > NEGLIGIBLE**2 * powers.sum()
    if math.ceil(kept.sum() / LANES) >= math.ceil(len(kept) / LANES):
        return coefficients, None
    return coefficients @ vectors[:, kept], vectors[:, kept].conj().T


def are_plane_waves_fewer(members: float, probes: int, pixels: int, mixing: float) -> bool:
    return (
        members * (1 + mixing * members) < probes + FEWEST_RIM_WAVES and 8 * members * pixels < MEMBER_BYTES
    )
