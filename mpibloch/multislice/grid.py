"""Waves on the grid of a window: ψ = exp(iκ·r) Σ_G ψ_G exp(iG·r), with the beams G in a round band.

The Bloch vector κ is free, so a plane wave in any direction needs only one cell's grid.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.kernels.slices import LANES, Stepper, aligned_zeros, frequencies
from mpibloch.metering import Meter
from mpibloch.multislice.box import area

# The band over the grid's Nyquist frequency. The usual 2/3 guards against aliases of two frequencies that are
# both at the band's rim, where the waves and the potential are faint.
FILL = 0.92
OWN_CENTRE = 0.7  # of the band: a plane wave farther than this from the beam gets a band about itself


def pixel_counts(least: Floats) -> tuple[int, int]:
    """A grid's shape, with at least so many pixels along its two sides. The second side comes first."""
    width, height = (fft.next_fast_len(max(4, math.ceil(count)), real=True) for count in least)
    return height, width


def grid_shape(sides: Floats, band: float) -> tuple[int, int]:
    return pixel_counts(np.linalg.norm(sides, axis=1) * band / (math.pi * FILL))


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
        self.pixels, self.area = math.prod(self.shape), area(sides)
        self._fft_orders = [fft.fftfreq(count, 1 / count) for count in self.shape]
        self.nbytes = 50 * self.pixels

    def beams(self, orders: Integers) -> Integers:
        """The beams with these orders [..., 2], or −1 beyond the band."""
        is_near = (2 * np.abs(orders) < self._beams.shape).all(axis=-1)
        return np.where(is_near, self._beams[*np.moveaxis(orders * is_near[..., None], -1, 0)], -1)

    def frequencies(self) -> Floats:
        """The q of a transform, as [y, x, 2]. Transforms have the whole grid, in the order of `scipy.fft`."""
        rows, columns = self._fft_orders
        return np.asarray(rows[:, None, None] * self.reciprocal[1] + columns[:, None] * self.reciprocal[0])

    def structure(self, places: Floats, weights: Floats) -> Numbers:
        """Σ weight exp(−iq·u), for places [atom, 2] as fractions of the sides."""
        rows, columns = map(turns, self._fft_orders, -places.T[::-1])
        return np.asarray((rows.T * weights.astype(np.float32)) @ columns)

    def transform(self, values: Numbers) -> Complexes:
        return np.asarray(fft.fft2(values, norm="forward") * self.area)

    def synthesis(self, transform: Numbers) -> Numbers:
        """The function on the grid that has this Fourier transform."""
        return np.asarray(fft.ifft2(transform * (1 / self.area), norm="forward", overwrite_x=True))


def blurred(values: Numbers, damping: Floats) -> Complexes:
    """The mean of a function that moves with an atom of this Debye–Waller factor."""
    return np.asarray(fft.ifft2(fft.fft2(values) * damping, overwrite_x=True))


def turns(orders: Numbers, fractions: Floats) -> Numbers:
    """exp(2πi order fraction) as [fraction, order]."""
    cycles = np.multiply.outer(fractions, orders)
    angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).view(np.complex64)[..., 0]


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

    @classmethod
    def of_fields(cls, grid: Grid, fields: Numbers, centre: Floats) -> "Entering":
        """ψ exp(−i centre·r) as [wave, y, x]."""
        amplitudes = fft.fft2(fields, norm="forward")[:, *grid.orders.T[::-1]]
        waves, beams = np.indices(amplitudes.shape).reshape(2, -1)
        return cls(centre[None], centre[None], beams, waves, amplitudes.ravel())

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
