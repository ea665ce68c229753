"""The scattered waves δV φ_m of many atoms, with random phases, on their way through frozen phonons.

There they channel, scatter again and ionise as often as they will.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.metering import Meter
from mpibloch.multislice.grid import Entering, WaveBatch
from mpibloch.phonons.arrangement import Arrangement
from mpibloch.phonons.sources import MODES, Source, find_sources
from mpibloch.phonons.supercell import SliceAtoms, Supercell
from mpibloch.quadrature.spirals import sunflower

LAUNCHED, LAUNCH_SLICES = 12, 4  # atoms of a source in one arrangement, if so many slices hold them
TRANSMISSION_WAVES = 20  # that take as long through a slice as its T does to make
LAUNCH_GAP = 1.8  # Å across the beam, which is less than a bond


@dataclass(frozen=True, eq=False)
class Launch:
    """The scattered waves of some atoms of one source."""

    waves: dict[int, Numbers]  # of `Source.scattered`, by the slice in which they start
    atoms: int
    middle: int  # the atoms' mean slice


class Recorder(ABC):
    """Some quantities of the scattered waves, which are taken as they go."""

    count: int
    in_angle = False  # the weights are those of the grid's beams, and are round about the beam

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
        self.nbytes = 8 * grids * cell.grid.pixels

    def waves(self, most: int) -> int:
        """How many waves `curves` takes through each slice."""
        arrangements = self._arrangements(most)
        return int(MODES * arrangements.sum() + TRANSMISSION_WAVES * arrangements.max(initial=0))

    def curves(self, centre: Floats, slices: int, most: int) -> Complexes:
        """F: the mean over the atoms, as [slice, quantity, source, m, m′], half a slice after each."""
        totals = np.zeros((slices, self.recorder.count, len(self.sources), MODES, MODES), complex)
        atoms = np.zeros(len(self.sources))
        arrangements = self._arrangements(most)
        for number in range(arrangements.max(initial=0)):
            chosen = np.flatnonzero(number < arrangements)
            sources = [self.sources[n] for n in chosen]
            curves, launched = self._followed(Arrangement(self.cell, number), centre, sources, slices)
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
        self, arrangement: Arrangement, centre: Floats, sources: Sequence[Source], slices: int
    ) -> tuple[Complexes, list[int]]:
        """The sum of F over some atoms of each source, and their numbers. Their q counts from `centre`."""
        cell, grid, recorder = self.cell, self.cell.grid, self.recorder
        count = slices + cell.repeat + LAUNCH_SLICES
        layers = cell.slices(cell.positions, arrangement.entrance, count)
        launches = [_launch(cell, source, layers, arrangement.random) for source in sources]
        none = np.zeros((2, MODES, *grid.shape), np.complex64)

        def started(number: int) -> tuple[WaveBatch, Numbers]:
            """The waves that start in this slice, as they reach the next; and what stays at their atoms."""
            leaving, within = np.concatenate([one.waves.get(number, none) for one in launches], axis=1)
            entering = Entering.of_fields(grid, leaving, centre)
            return WaveBatch(grid, entering, cell.k, cell.spacing, cell.spacing, Meter()), within

        batch = started(-1)[0]
        taken = np.zeros((count, recorder.count, len(sources), MODES, MODES), complex)
        all_weights = recorder.weights(arrangement.entrance, count)
        for number, (atoms, weights, here) in enumerate(zip(layers, all_weights, taken, strict=True)):
            with self._meter.step("slice", (batch.count + TRANSMISSION_WAVES) * grid.pixels):
                if weights is not None and not recorder.in_angle:
                    _add_products(here, weights, batch.fields())
                batch.step(arrangement.transmission(atoms))
                if any(number in one.waves for one in launches):
                    leaving, within = started(number)
                    batch.state += leaving.state
                    if weights is not None and not recorder.in_angle:
                        _add_products(here, weights, np.moveaxis(within, 0, -1).copy())
                if weights is not None and recorder.in_angle:
                    _add_products(here, weights, batch.amplitudes())
        taken *= grid.area / (1 if recorder.in_angle else grid.pixels)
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


def _add_products(totals: Complexes, weights: Floats, waves: Numbers) -> None:
    """Σ weight ψ_m ψ_m′* over the pixels or beams of waves[..., (source, m)], to totals[quantity, source, m,
    m′]."""
    parts = waves.reshape(-1, waves.shape[-1])[:, : totals.shape[1] * MODES].view(np.float32)
    for total, weight in zip(totals, weights.reshape(len(weights), -1), strict=True):
        inside = np.flatnonzero(weight)  # a ring covers little of the grid
        own = parts if len(inside) == len(weight) else parts[inside]
        products = ((own * weight[inside, None]).T @ own).reshape((len(total), MODES, 2) * 2)
        total += np.einsum("smasnb,a,b->smn", products, [1, 1j], [1, -1j])
