"""The scattered waves δV φ_m of many atoms, with random phases, on their way through frozen phonons.

There they channel, scatter again and ionise as often as they will.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.metering import Meter
from mpibloch.phonons.multislice import Multislice
from mpibloch.phonons.sources import MODES, Source, find_sources
from mpibloch.phonons.supercell import SliceAtoms, Supercell
from mpibloch.quadrature.spirals import sunflower

LAUNCHED, LAUNCH_SLICES = 12, 4  # atoms of a source in one arrangement, if so many slices hold them
LAUNCH_GAP = 1.8  # Å across the beam, which is less than a bond


@dataclass(frozen=True, eq=False)
class Launch:
    """The scattered waves of some atoms of one source."""

    waves: dict[int, Complexes]  # of `Source.scattered`, by the slice in which they start
    atoms: int
    middle: int  # the atoms' mean slice


class Recorder(ABC):
    """Some quantities of the scattered waves, which are taken as they go."""

    count: int
    in_angle = False  # the weights are those of the wave's Fourier transform, and are round about the beam

    @abstractmethod
    def weights(self, entrance: float, slices: int) -> Iterator[Floats | None]:
        """For each slice, the weights [quantity, grid] of |ψ|², or None where nothing is taken."""

    @abstractmethod
    def curve(self, taken: Complexes, launch: Launch) -> Complexes:
        """F from the launch on, out of what was taken in every slice. Both are [slice, ...]."""


class ScatteredWaves:
    def __init__(self, cell: Supercell, recorder: Recorder, meter: Meter) -> None:
        self.cell = cell
        self.sources = find_sources(cell)
        self.recorder, self._meter = recorder, meter
        grids = (3 + 2 * LAUNCH_SLICES) * MODES * len(self.sources) + 3 * recorder.count + 20
        self.nbytes = 8 * grids * math.prod(cell.shape)

    def waves(self, most: int) -> int:
        """How many waves `curves` takes through each slice. A transmission costs as much as four."""
        arrangements = self._arrangements(most)
        return int(MODES * arrangements.sum() + 4 * arrangements.max(initial=0))

    def curves(self, centre: Floats, slices: int, most: int) -> Complexes:
        """F: the mean over the atoms, as [slice, quantity, source, m, m′], half a slice after each."""
        totals = np.zeros((slices, self.recorder.count, len(self.sources), MODES, MODES), complex)
        atoms = np.zeros(len(self.sources))
        arrangements = self._arrangements(most)
        for number in range(arrangements.max(initial=0)):
            chosen = np.flatnonzero(number < arrangements)
            multislice = Multislice(self.cell, centre, number, self._meter)
            curves, launched = self._followed(multislice, [self.sources[n] for n in chosen], slices)
            totals[:, :, chosen] += curves
            atoms[chosen] += launched
        for number, source in enumerate(self.sources if self.recorder.in_angle else ()):
            totals[:, :, number] = source.rounded(totals[:, :, number])
        return (totals / atoms.clip(1)[:, None, None]).astype(np.complex64)

    def _arrangements(self, most: int) -> Integers:
        """How many arrangements each source gets. The noise is least if they go about as its rate."""
        rates = np.array([source.rate for source in self.sources])
        return np.ceil(most * (rates / rates.max(initial=0)) ** 0.7).astype(np.int64)

    def _followed(
        self, multislice: Multislice, sources: Sequence[Source], slices: int
    ) -> tuple[Complexes, list[int]]:
        """The sum of F over some atoms of each source, and their numbers."""
        cell, recorder = self.cell, self.recorder
        count = slices + self.cell.repeat + LAUNCH_SLICES
        layers = cell.slices(cell.positions, multislice.entrance, count)
        launches = [_launch(cell, source, layers, multislice.random) for source in sources]
        waves = np.zeros((len(sources), MODES, *cell.shape), np.complex64)
        taken = np.zeros((count, recorder.count, len(sources), MODES, MODES), complex)
        all_weights = recorder.weights(multislice.entrance, count)
        for number, (atoms, weights, here) in enumerate(zip(layers, all_weights, taken, strict=True)):
            starting = {n: one.waves[number] for n, one in enumerate(launches) if number in one.waves}
            record = None if weights is None else partial(_add_products, here, weights)
            if weights is not None and not recorder.in_angle:
                _add_products(here, weights, waves)
                for source, (_, within) in starting.items():
                    _add_products(here[:, source, None], weights, within[None])
            waves *= multislice.frozen(atoms)
            for source, (leaving, _) in starting.items():
                waves[source] += leaving
            waves = multislice.propagated(waves, record if recorder.in_angle else None)
        taken *= cell.area / math.prod(cell.shape)
        curves = [recorder.curve(taken[:, :, n], launch)[:slices] for n, launch in enumerate(launches)]
        return np.stack(curves, axis=2), [launch.atoms for launch in launches]


def _launch(cell: Supercell, source: Source, layers: list[SliceAtoms], random: np.random.Generator) -> Launch:
    is_own = np.isin(np.arange(len(cell.positions)), source.atoms)
    own = _apart(cell, [points.among(is_own) for points in layers[: cell.repeat + LAUNCH_SLICES]], random)
    counts = np.array([len(points.atoms) for points in own])
    counts[np.flatnonzero(counts)[0] + LAUNCH_SLICES :] = 0
    counts[counts.cumsum() - counts >= LAUNCHED] = 0
    atoms = int(counts.sum())
    # Displacements of even quantiles, with the true covariance: few atoms then stand well for all.
    radii = -2 * np.log((np.arange(atoms) + 0.5) / atoms)
    vectors = random.permutation(sunflower(np.sqrt(2 * radii / radii.mean()), random.random()))
    if atoms > 2:
        vectors = vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ vectors / atoms)).T
    by_slice = np.split(vectors, counts.cumsum())
    waves = {
        number: source.scattered(cell, own[number], by_slice[number], random.random(counts[number]))
        for number in np.flatnonzero(counts).tolist()
    }
    return Launch(waves, atoms, round(float(counts @ np.arange(len(counts))) / atoms))


def _apart(cell: Supercell, layers: list[SliceAtoms], random: np.random.Generator) -> list[SliceAtoms]:
    """Atoms whose waves hardly overlap. Two of one column would interfere, and their power be 10% off."""
    taken = np.zeros((0, 2))
    found = []
    for points in layers:
        chosen = []
        for number in random.permutation(len(points.atoms)).tolist():
            gaps = ((taken - points.places[number] + 0.5) % 1 - 0.5) @ cell.sides
            if np.hypot(*gaps.T).min(initial=np.inf) > LAUNCH_GAP:
                taken = np.vstack([taken, points.places[number]])
                chosen.append(number)
        found.append(SliceAtoms(points.atoms[chosen], points.places[chosen]))
    return found


def _add_products(totals: Complexes, weights: Floats, waves: Complexes) -> None:
    """Σ weight ψ_m ψ_m′* over the grid, to totals[quantity, source, m, m′]."""
    flat = waves.reshape(*waves.shape[:2], -1)
    for total, weight in zip(totals, weights.reshape(len(weights), -1), strict=True):
        inside = np.flatnonzero(weight != 0)  # a ring covers little of the grid
        part = flat if len(inside) == len(weight) else flat.take(inside, axis=2)
        total += (part * weight[inside]) @ part.conj().swapaxes(1, 2)
