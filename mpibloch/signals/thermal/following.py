"""The scattered waves δV φ_m of many atoms, with random phases, on their way through frozen phonons.

There they channel, scatter again and ionise as often as they will.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from mpibloch.arrays import Complexes, Floats
from mpibloch.setup.spirals import GOLDEN
from mpibloch.signals.base import Meter
from mpibloch.signals.thermal.sources import MODES, Source, find_sources
from mpibloch.signals.thermal.supercell import Points, Supercell

TRIALS = 5  # arrangements of the phonons, for the strongest source; weaker ones have fewer
LAUNCHED, LAUNCH_SLICES = 12, 4  # atoms of a source in one trial, if so many slices hold them
LAUNCH_GAP = 1.8  # Å, across the beam
SEED = 1905
WAVE_SECONDS = 3e-8  # roughly, for one point of one wave in one slice


@dataclass(frozen=True, eq=False)
class Launch:
    """The scattered waves of some atoms of one source."""

    waves: dict[int, Complexes]  # of `Source.scattered`, by the slice in which they start
    atoms: int
    middle: int  # the atoms' mean slice


class Tally(ABC):
    """Some quantities of the scattered waves, which are taken as they go."""

    count: int
    in_angle = False  # the weights are those of the wave's Fourier transform, and are round about the beam

    @abstractmethod
    def trial(self, entrance: float, slices: int) -> Iterator[Floats | None]:
        """For each slice, the weights [quantity, grid] of |ψ|², or None where nothing is taken."""

    @abstractmethod
    def curve(self, taken: Complexes, launch: Launch) -> Complexes:
        """F from the launch on, out of what was taken in every slice. Both are [slice, ...]."""


class Follower:
    def __init__(self, cell: Supercell, tally: Tally, meter: Meter) -> None:
        self.cell, self.sources, self.tally, self._meter = cell, find_sources(cell), tally, meter

    def working_bytes(self) -> int:
        grids = (3 + 2 * LAUNCH_SLICES) * MODES * len(self.sources) + 3 * self.tally.count + 20
        return 8 * grids * math.prod(self.cell.shape) + (50 << 20)

    def seconds(self, slices: int) -> float:
        """Roughly, of `curves`."""
        waves = MODES * sum(map(self._trials, self.sources)) + 4 * TRIALS
        return WAVE_SECONDS * waves * slices * math.prod(self.cell.shape)

    def curves(self, centre: Floats, slices: int) -> Complexes:
        """The mean over the atoms, as [slice, quantity, source, m, m′], half a slice after each."""
        totals = np.zeros((slices, self.tally.count, len(self.sources), MODES, MODES), complex)
        atoms = np.zeros(len(self.sources))
        for trial in range(TRIALS if self.sources else 0):
            chosen = [number for number, source in enumerate(self.sources) if trial < self._trials(source)]
            curves, launched = self._trial(trial, [self.sources[n] for n in chosen], centre, slices)
            totals[:, :, chosen] += curves
            atoms[chosen] += launched
        for number, source in enumerate(self.sources if self.tally.in_angle else ()):
            totals[:, :, number] = source.rounded(totals[:, :, number])
        return (totals / atoms.clip(1)[:, None, None]).astype(np.complex64)

    def _trials(self, source: Source) -> int:
        return math.ceil(TRIALS * (source.rate / max(other.rate for other in self.sources)) ** 0.7)

    def _trial(
        self, trial: int, sources: Sequence[Source], centre: Floats, slices: int
    ) -> tuple[Complexes, list[int]]:
        """The sum of F over some atoms of each source, and their numbers."""
        cell, random = self.cell, np.random.default_rng([SEED, trial])
        entrance, count = 30 * random.random(), slices + cell.repeat + LAUNCH_SLICES
        layers = cell.slices(cell.positions, entrance, count)
        launches = [_launch(cell, source, layers, random) for source in sources]
        waves = np.zeros((len(sources), MODES, *cell.shape), np.complex64)
        taken = np.zeros((count, self.tally.count, len(sources), MODES, MODES), complex)
        propagator, pixel = cell.propagator(centre), cell.area / math.prod(cell.shape)
        for number, (points, weights) in enumerate(
            zip(layers, self.tally.trial(entrance, count), strict=True)
        ):
            self._meter.poll()
            starting = [
                (n, launch.waves[number]) for n, launch in enumerate(launches) if number in launch.waves
            ]
            if weights is not None and not self.tally.in_angle:
                taken[number] = pixel * _products(waves, weights)
                for source, (_, within) in starting:
                    taken[number, :, source] += pixel * _products(within[None], weights)[:, 0]
            waves *= cell.transmission(points, random)
            for source, (leaving, _) in starting:
                waves[source] += leaving
            waves = fft.fft2(waves, norm="ortho", overwrite_x=True)
            waves *= propagator
            if weights is not None and self.tally.in_angle:
                taken[number] = pixel * _products(waves, weights)
            waves = fft.ifft2(waves, norm="ortho", overwrite_x=True)
        curves = [
            self.tally.curve(taken[:, :, number], launch)[:slices] for number, launch in enumerate(launches)
        ]
        return np.stack(curves, axis=2), [launch.atoms for launch in launches]


def _launch(cell: Supercell, source: Source, layers: list[Points], random: np.random.Generator) -> Launch:
    is_own = np.isin(np.arange(len(cell.positions)), source.atoms)
    own = _apart(cell, [points.among(is_own) for points in layers[: cell.repeat + LAUNCH_SLICES]], random)
    counts = np.array([len(points.atoms) for points in own])
    counts[np.flatnonzero(counts)[0] + LAUNCH_SLICES :] = 0
    counts[counts.cumsum() - counts >= LAUNCHED] = 0
    atoms = int(counts.sum())
    # Displacements of even quantiles, with the true covariance: few atoms then stand well for all.
    radii = -2 * np.log((np.arange(atoms) + 0.5) / atoms)
    turns = np.arange(atoms) * GOLDEN + random.random()
    normals = np.sqrt(2 * radii / radii.mean()) * np.exp(2j * np.pi * turns)
    vectors = random.permutation(normals).view(float).reshape(-1, 2)
    if atoms > 2:
        vectors = vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ vectors / atoms)).T
    by_slice = np.split(vectors, counts.cumsum())
    waves = {
        number: source.scattered(cell, own[number], by_slice[number], random.random(counts[number]))
        for number in np.flatnonzero(counts).tolist()
    }
    return Launch(waves, atoms, round(float(counts @ np.arange(len(counts))) / atoms))


def _apart(cell: Supercell, layers: list[Points], random: np.random.Generator) -> list[Points]:
    """Atoms whose waves hardly overlap. Two of one column would interfere, and their power be 10% off."""
    taken, found = np.zeros((0, 2)), []
    for points in layers:
        chosen = []
        for number in random.permutation(len(points.atoms)).tolist():
            gaps = ((taken - points.places[number] + 0.5) % 1 - 0.5) @ cell.sides
            if np.hypot(*gaps.T).min(initial=np.inf) > LAUNCH_GAP:
                taken = np.vstack([taken, points.places[number]])
                chosen.append(number)
        found.append(Points(points.atoms[chosen], points.places[chosen]))
    return found


def _products(waves: Complexes, weights: Floats) -> Complexes:
    """Σ weight ψ_m ψ_m′* over the grid, as [quantity, source, m, m′]."""
    flat = waves.reshape(*waves.shape[:2], -1)
    conjugates = flat.conj().swapaxes(1, 2)
    return np.array([(flat * weight.ravel()) @ conjugates for weight in weights])
