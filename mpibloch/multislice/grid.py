"""Waves on the grid of a window: ψ = exp(iκ·r) Σ_G ψ_G exp(iG·r), with the beams G in a round band.

The Bloch vector κ is free, so a plane wave in any direction needs only one cell's grid.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.kernels.slices import LANES, Stepper, aligned_zeros, frequencies
from mpibloch.metering import Meter

# The band over the grid's Nyquist frequency. The usual 2/3 guards against aliases of two frequencies that are
# both at the band's rim, where the waves and the potential are faint.
FILL = 0.92
OWN_CENTRE = 0.7  # of the band: a plane wave farther than this from the beam gets a band about itself


def grid_shape(sides: Floats, band: float) -> tuple[int, int]:
    """The pixels along the second side, and along the first."""
    counts = np.linalg.norm(sides, axis=1) * band / (math.pi * FILL)
    width, height = (next_fast_len(max(4, math.ceil(count)), real=True) for count in counts)
    return height, width


class Grid:
    def __init__(self, sides: Floats, band: float, shape: tuple[int, int] | None = None) -> None:
        self.sides, self.band, self.shape = sides, band, shape or grid_shape(sides, band)
        self.reciprocal: Floats = 2 * np.pi * np.linalg.inv(sides).T
        self.rows, columns = map(frequencies, self.shape)
        orders = np.stack(np.meshgrid(columns, self.rows, indexing="ij"), axis=-1)
        in_band = np.linalg.norm(orders @ self.reciprocal, axis=-1) < band
        self.columns = columns[in_band.any(axis=1)]
        self.stepper = Stepper(in_band)
        self.orders: Integers = orders[in_band]  # [beam, 2]
        self.g: Floats = self.orders @ self.reciprocal
        self._beams = np.full(self.shape[::-1], -1)
        self._beams[*self.orders.T] = np.arange(len(self.g))
        self.pixels = math.prod(self.shape)
        self.nbytes = 50 * self.pixels

    def beams(self, orders: Integers) -> Integers:
        """The beams with these orders [..., 2], or −1 beyond the band."""
        is_near = (2 * np.abs(orders) < self._beams.shape).all(axis=-1)
        return np.where(is_near, self._beams[*np.moveaxis(orders * is_near[..., None], -1, 0)], -1)


@dataclass(frozen=True, eq=False)
class Entering:
    """Some waves as they enter the foil, from above or from below."""

    kappas: Floats  # [wave, 2], or [1, 2] for all
    wavevectors: Floats  # likewise: their own within the surface, or a cone's central one
    beams: Integers  # of their nonzero amplitudes,
    waves: Integers  # whose waves are these
    amplitudes: Complexes

    @classmethod
    def plane_waves(cls, grid: Grid, wavevectors: Floats, centre: Floats) -> "Entering":
        """They all have their band about the centre, where the crystal channels them."""
        offsets = wavevectors - centre
        is_near = np.hypot(*offsets.T) < OWN_CENTRE * grid.band
        orders = np.rint(offsets @ np.linalg.inv(grid.reciprocal)).astype(np.int64)
        orders *= (is_near & (grid.beams(orders) >= 0))[:, None]
        count = len(orders)
        return cls(
            wavevectors - orders @ grid.reciprocal,
            wavevectors,
            grid.beams(orders),
            np.arange(count),
            np.ones(count, complex),
        )

    @property
    def count(self) -> int:
        return int(self.waves.max()) + 1


class WaveBatch:
    """Waves on their way through the slices. They are at a slice's plane, and have not yet met its atoms."""

    def __init__(
        self, grid: Grid, entering: Entering, k: float, first: float, step: float, meter: Meter
    ) -> None:
        """They travel the distance `first` to the first slice, and `step` to each next one."""
        self.grid, self.count, self._meter = grid, entering.count, meter
        self.padded = -(-self.count // LANES) * LANES
        kappas = entering.kappas
        with meter.step("launch", self.padded * grid.pixels):
            across = (kappas**2).sum(axis=1) + (grid.g**2).sum(axis=1)[:, None] + 2 * grid.g @ kappas.T
            along = np.sqrt(np.maximum(k * k - across, 0))
            self.k_z = (along - along[grid.beams(np.zeros(2, np.int64))]).astype(np.float32)  # [beam, wave]
            amplitudes = np.zeros((len(grid.g), self.padded), np.complex64)
            place = entering.beams, entering.waves
            amplitudes[place] = entering.amplitudes * np.exp(
                1j * first * self.k_z[place[0], place[1] % len(kappas)]
            )
            self.state = grid.stepper.state(amplitudes)
            self._propagator = in_lanes(np.stack([np.cos(step * self.k_z), np.sin(step * self.k_z)], axis=1))

    def step(self, transmission: Numbers) -> None:
        with self._meter.step("split step", self.padded * self.grid.pixels):
            self.grid.stepper.step(self.state, transmission, self._propagator)

    def with_state(self, state: Numbers) -> "WaveBatch":
        other = copy.copy(self)
        other.state = aligned_zeros(*state.shape)
        other.state[...] = state
        return other

    def amplitudes(self) -> Numbers:
        """ψ_G as [beam, wave]."""
        return self.grid.stepper.amplitudes(self.state)[:, : self.count]

    def fields(self) -> Numbers:
        """ψ exp(−iκ·r) as [y, x, wave], with the waves that fill the last block."""
        return self.grid.stepper.fields(self.state)


def in_lanes(values_gcn: Numbers) -> Numbers:
    """As the kernel takes factors: [block, beam, c, lane], or [1, beam, c, 1] if all the waves have the
    same."""
    *shape, count = values_gcn.shape
    width = 1 if count == 1 else LANES
    blocks = aligned_zeros(-(-count // width), *shape, width)
    for block, start in zip(blocks, range(0, count, width), strict=True):
        block[..., : count - start] = values_gcn[..., start : start + width]
    return blocks
