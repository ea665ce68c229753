"""The waves that leave the specimen, disc by disc, for any direction of a cone.

A disc's amplitude is kept without the phase t (k_z + k_z′)/2 of a wave that is turned half-way down. What is
left varies half as fast with the direction, so a coarse lattice of solved directions gives all the others.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.spatial import KDTree

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.symmetry import DECIMALS, distinct
from mpibloch.methods.fast.thresholds import SINGLE_PRECISION
from mpibloch.plan import BeamSet, Plan
from mpibloch.quadrature.lattices import LAGRANGE_STEPS, lagrange
from mpibloch.setup.experiment import Experiment
from mpibloch.waves.interface import Waves, WaveSolver

RESOLUTION = 1e-5  # Å⁻¹, to which two waves have one direction
ORDER = len(LAGRANGE_STEPS)  # nodes along each axis of the interpolation
RIM, LAYERED_RIM = 360, 12  # directions on the cone's rim at which the discs are looked for
ROUGH = 1e-6  # the accuracy of the waves that tell what discs several layers make


@dataclass(frozen=True, eq=False)
class Exit:
    """The waves of one incident direction, in some foils."""

    foils: slice
    codes: Integers  # of their discs
    offsets: Floats  # g⊥ as [wave, 2]
    amplitudes: Complexes  # [wave, foil]


def code_of(offsets: Floats) -> Integers:
    return np.asarray(np.rint(offsets / RESOLUTION).astype(np.int64) @ [1 << 31, 1])


def exits(experiment: Experiment, waves: Waves, x: float, y: float) -> list[Exit]:
    stack, normal, k = experiment.stack, experiment.geometry.normal, experiment.geometry.wavenumber
    last = len(stack.slabs) - 1
    found = []
    for foils in stack.alike_foils(last, outgoing=False):
        if not waves.inside(last, foils.start, x, y):
            continue
        leaving = waves.leaving(last, foils, x, y)
        across = leaving.carriers - np.outer(normal, normal @ leaving.carriers)
        along = np.sqrt(np.maximum(k * k - (across * across).sum(axis=0), 0))
        phases = np.outer(along + along[0], stack.depths[-1, foils] / 2)
        offsets = (leaving.carriers[:2] - leaving.carriers[:2, :1]).T
        # Behind a slanted interface, only the part along it is the same for every direction.
        codes = code_of((across[:2] - across[:2, :1]).T if last else offsets)
        found.append(Exit(foils, codes, offsets, leaving.amplitudes * np.exp(-1j * phases)))
    return found


@dataclass(frozen=True, eq=False)
class Discs:
    """The diffraction discs of a cone at one tilt."""

    codes: Integers  # rising
    offsets: Floats  # [disc, 2]
    power: Floats  # the most that each was seen to hold; one for all the discs of a single crystal

    @property
    def nbytes(self) -> int:
        return 64 * len(self.codes)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.offsets)


def find_discs(solver: WaveSolver, tilt: Floats, radius: float, beams: BeamSet | None = None) -> Discs:
    """The discs of the cone with this radius. They are the same at any accuracy."""
    key = "discs", tilt.tobytes(), radius, beams
    return solver.store.get(key, lambda: _new_discs(solver, tilt, radius, beams))


def _new_discs(solver: WaveSolver, tilt: Floats, radius: float, beams: BeamSet | None) -> Discs:
    """A beam is chosen in a strip of directions, which crosses the rim if it meets the cone."""
    experiment = solver.experiment
    is_fixed = experiment.reflections.listed is not None and not beams
    count = LAYERED_RIM if experiment.layers else 0 if is_fixed else RIM
    rim = radius * np.exp(2j * np.pi * np.arange(count) / max(count, 1))
    directions = tilt + np.append(0j, rim).view(float).reshape(-1, 2)
    if experiment.layers:
        waves = solver.incoming(Plan(ROUGH, beams=beams))
        found = [one for x, y in directions.tolist() for one in exits(experiment, waves, x, y)]
        codes = np.concatenate([[0], *(one.codes for one in found)])
        offsets = np.vstack([[0.0, 0.0], *(one.offsets for one in found)])
        power = np.concatenate([[1.0], *(np.abs(one.amplitudes).max(axis=1) ** 2 for one in found)])
    else:
        offsets = np.hstack([solver.reflections(0, direction, beams)[:2] for direction in directions]).T
        codes, power = code_of(offsets), np.ones(len(offsets))
    order = np.argsort(-power, kind="stable")
    codes, first = np.unique(codes[order], return_index=True)
    return Discs(codes, offsets[order[first]], power[order[first]])


class DiscAmplitudes:
    """The discs' amplitudes at incident directions [n, 2]: interpolated if given a spacing, else solved."""

    def __init__(self, solver: WaveSolver, plan: Plan, discs: Discs, spacing: float | None) -> None:
        self._experiment, self._store, self._spacing = solver.experiment, solver.store, spacing
        self.discs, self.accuracy, self._foils = discs, plan.accuracy, len(solver.experiment.stack.series)
        self._waves = solver.incoming(plan)
        self._precision = np.complex64 if plan.accuracy > SINGLE_PRECISION else np.complex128

    def single(self, directions: Floats, discs: Integers) -> Complexes:
        """The amplitude of one disc for each direction, as [n, foil]."""
        wanted, columns = np.unique(discs, return_inverse=True)
        nodes, places, weights = self._nodes(directions)
        table = self._table(nodes, wanted).reshape(-1, self._foils)
        return _weighted(table, places * len(wanted) + columns[:, None], weights).astype(complex)

    def every(self, directions: Floats, discs: Integers) -> Complexes:
        """The amplitude of each of these discs for each direction, as [n, disc, foil]."""
        nodes, places, weights = self._nodes(directions)
        table = self._table(nodes, discs).reshape(len(nodes), -1)
        return _weighted(table, places, weights).reshape(len(directions), len(discs), -1)

    def _nodes(self, directions: Floats) -> tuple[Floats, Integers, Floats]:
        """The directions to solve, and as [n, node] those that each direction takes, and their weights."""
        if not self._spacing:
            nodes, places = distinct(directions.round(DECIMALS - 2) + 0.0)
            return nodes, places[:, None], np.ones((len(places), 1))
        steps = directions / self._spacing
        cells = np.floor(steps).astype(np.int64)
        low = cells.min(axis=0)
        width = int(cells[:, 1].max() - low[1]) + ORDER
        corners, corner_of = np.unique((cells - low) @ [width, 1], return_inverse=True)
        block = np.add.outer(width * np.arange(ORDER), np.arange(ORDER)).ravel()
        flat, places = np.unique(corners[:, None] + block, return_inverse=True)
        nodes = (np.column_stack(np.divmod(flat, width)) + low + LAGRANGE_STEPS[0]) * self._spacing
        along_x, along_y = (lagrange(part) for part in (steps - cells).T)
        weights = (along_x[:, :, None] * along_y[:, None]).reshape(len(cells), -1)
        return nodes, places.reshape(len(corners), -1)[corner_of], weights

    def _table(self, nodes: Floats, discs: Integers) -> Complexes:
        table = np.empty((len(nodes), len(discs), self._foils), self._precision)
        for row, (x, y) in zip(table, nodes.tolist(), strict=True):
            key = self._waves, self.discs, x, y
            self._store.get(key, partial(self._row, x, y)).take(discs, 0, row, "clip")
        return table

    def _row(self, x: float, y: float) -> Complexes:
        known = self.discs.codes
        row = np.zeros((len(known), self._foils), complex)
        for one in exits(self._experiment, self._waves, x, y):
            discs = np.minimum(known.searchsorted(one.codes), len(known) - 1)
            present = known[discs] == one.codes
            discs, amplitudes, part = discs[present], one.amplitudes[present], row[:, one.foils]
            np.add.at(part, discs, amplitudes)
            if not self._experiment.probe and np.bincount(discs, minlength=1).max() > 1:
                power = np.zeros(part.shape)  # beams above one another add as intensities too
                np.add.at(power, discs, np.abs(amplitudes) ** 2)
                part[:] = np.sqrt(power) * np.exp(1j * np.angle(part))
        return row.astype(self._precision)


def _weighted(table: Complexes, places: Integers, weights: Floats) -> Complexes:
    """Σ weights[n, i] table[places[n, i]]"""
    if places.shape[1] == 1:
        return table[places[:, 0]]
    if table.shape[1] == 1:
        return np.asarray(np.einsum("ni,ni->n", weights, table[:, 0][places])[:, None])
    from scipy.sparse import csr_array

    starts = np.arange(len(places) + 1) * places.shape[1]
    real = table.real.dtype
    matrix = csr_array((weights.astype(real).ravel(), places.ravel(), starts), (len(places), len(table)))
    return np.asarray(matrix @ table.view(real)).view(table.dtype)
