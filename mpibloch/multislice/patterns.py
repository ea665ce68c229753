"""Elastic patterns of one pass, as [position, place of the probe, foil].

An aperture collects the waves that leave. A single direction is traced back instead, which gives its
amplitude from every direction of the cone at once, so that the discs keep their sharp rims.
"""

import math
from collections import deque
from itertools import pairwise

import numpy as np
from scipy import sparse

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.bloch.symmetry import distinct, rows_at
from mpibloch.multislice.foils import Foils, Slice
from mpibloch.multislice.grid import Entering, Grid
from mpibloch.multislice.illumination import Lit, batch_size
from mpibloch.multislice.passage import counted
from mpibloch.multislice.solver import Pass, SliceSolver
from mpibloch.quadrature.spirals import spiral

SCREENING = 8.0  # Å⁻¹, in Rutherford's law for what leaves the band; the self-check refines the band
TAIL_SAMPLES = 2000  # of an aperture, for that part
CANDIDATES = 1 << 20  # beams times positions that are weighed at once


def traced_back(solver: SliceSolver, one: Pass, positions: Floats) -> Floats:
    """|Σ_G P(κ − G) exp(−i(κ − G)·R) χ_G|² over the cone's solid angle."""
    passage, specimen, k = solver.passage(one), solver.specimen, solver.k
    grid, spacing, centre = passage.grid, passage.foils.spacing, solver.centre(one)
    probe, cone = solver.experiment.probe, solver.experiment.beam.cone
    assert cone
    places = solver.scan.places[solver.places(one)]
    values = np.zeros((len(positions), len(places), len(specimen.stack.series)))
    near = np.flatnonzero(
        np.hypot(*grid.g.T) < 1.05 * solver.cone_radius / specimen.turn[2, 2] + np.abs(grid.reciprocal).sum()
    )
    size = batch_size(grid.pixels)
    for some in (slice(start, start + size) for start in range(0, len(positions), size)):
        leaving = specimen.wavevectors(one.tilt + positions[some], k)[:, :2]
        entering = Entering.plane_waves(grid, -leaving, -centre)
        is_far = np.hypot(*(entering.kappas + centre).T) > np.abs(grid.reciprocal).sum()
        beams = np.arange(len(grid.g)) if is_far.any() else near
        incoming = specimen.directions(-entering.kappas - grid.g[beams, None], k)
        x, y = np.moveaxis(incoming - one.tilt, 2, 0) / k
        lit = cone.passes(x, y)
        is_used = lit.any(axis=1)
        x, y, lit, beams = x[is_used], y[is_used], lit[is_used], beams[is_used]
        for slices, foils in _shared_ways_back(passage.foils):
            batches = passage.launched(entering)
            for done, count in pairwise([0, *sorted(foils)]):
                deque(passage.through(batches, slices[done:count]), maxlen=0)
                chi = batches[0].amplitudes()[beams]
                if probe is None:
                    found = (lit * np.abs(chi) ** 2).sum(axis=0)[:, None]
                else:  # the last step has gone a whole slice, and not to the entrance surface
                    to_surface = (spacing.first - spacing.thickness) * bool(count) * batches[0].k_z[beams]
                    terms = np.sqrt(lit) * chi * np.exp(1j * (probe.phase(x, y, k) + to_surface))
                    found = np.abs(terms.T @ np.exp(1j * grid.g[beams] @ places.T)) ** 2
                values[some, :, foils[count]] = found[..., None] / cone.area
    return values


def _shared_ways_back(foils: Foils) -> list[tuple[list[Slice], dict[int, list[int]]]]:
    """Slices from an exit surface up, and the foils that end after so many of them.

    A crystal repeats its slices, so a thin foil is the start of a thicker one's way.
    """
    ways: list[tuple[list[Slice], dict[int, list[int]]]] = []
    every = [foils.slices(foil)[::-1] for foil in range(len(foils.shared))]
    for foil, own in sorted(enumerate(every), key=lambda item: -len(item[1])):
        alike = (
            way for way in ways if all(a.content == b.content for a, b in zip(own, way[0], strict=False))
        )
        if (way := next(alike, None)) is None:
            ways.append(way := (own, {}))
        way[1].setdefault(len(own), []).append(foil)
    return ways


def collected(solver: SliceSolver, one: Pass, positions: Floats) -> Floats:
    """Σ_G |ψ_G|² over the detector. An arrangement gives the diffuse part alone."""
    passage = solver.passage(one)
    values = np.zeros((len(solver.places(one)), len(positions), len(solver.specimen.stack.series)))
    tail = _tail(solver, one, positions)
    for lit in solver.lit(one, passage.grid):
        kappas, kappa_of = distinct(lit.entering.kappas)
        collectors = [_collector(solver, one, passage.grid, kappa, positions) for kappa in kappas]
        outputs = [np.arange(len(lit.own) + len(lit.common))] if len(kappas) == 1 else rows_at(kappa_of)
        for layer, foils, batches in passage.down(lit.entering):
            if layer is None:
                amplitudes = counted(batches).amplitudes()
                found = np.zeros((len(lit.own) + len(lit.common), len(positions)))
                for (beams, weights), own in zip(collectors, outputs, strict=True):
                    chosen = lit.outputs(amplitudes[beams]) if len(kappas) == 1 else amplitudes[beams][:, own]
                    found[own] = (weights @ (chosen.real**2 + chosen.imag**2)).T
                if tail.any():
                    found += np.outer(lit.currents - _currents(lit, batches[1].amplitudes()), tail)
                lit.add(values[..., foils[0]], found)
    return values.swapaxes(0, 1)


def _currents(lit: Lit, amplitudes: Numbers) -> Floats:
    if lit.mix is None:
        return np.asarray((amplitudes.real**2 + amplitudes.imag**2).sum(axis=0, dtype=float))
    return np.asarray(((amplitudes.conj().T @ amplitudes @ lit.mix) * lit.mix.conj()).real.sum(axis=0))


def _tail(solver: SliceSolver, one: Pass, positions: Floats) -> Floats:
    """The share, at each position, of the electrons that the phonons have scattered out of the band."""
    shape, k = solver.experiment.detector.shape, solver.k
    is_all_followed = not any(one.loses_electrons for one in solver.specimen.scatterers)
    is_outside = np.hypot(*positions.T) + k * solver.experiment.detector.aperture > one.band
    shares = np.zeros(len(positions))
    if one.arrangement is not None and is_all_followed and is_outside.any():
        count = max(64, TAIL_SAMPLES // len(positions))
        angles, weights = spiral(shape, count) if shape else (np.zeros((1, 2)), np.ones(1))
        squares = ((positions[is_outside, None] + k * angles) ** 2).sum(axis=2)
        density = (one.band**2 + SCREENING**2) / (np.pi * (squares + SCREENING**2) ** 2)
        shares[is_outside] = k * k * (density * (squares > one.band**2)) @ weights
    return shares


def _collector(
    solver: SliceSolver, one: Pass, grid: Grid, kappa: Floats, positions: Floats
) -> tuple[Integers, sparse.csr_array]:
    """The beams of this Bloch vector that reach the detector, and their weights as [position, beam]."""
    shape, specimen, k = solver.experiment.detector.shape, solver.specimen, solver.k
    cell = 2 * np.pi / math.sqrt(grid.area)
    # Each beam stands for a cell of directions. The diffuse intensity fills the whole cell of the window.
    pixel = cell if one.arrangement is not None else solver.cell_size(one) * bool(solver.cone_radius)
    is_small = shape is None or (one.arrangement is not None and k * shape.radius < cell / 2)
    to_orders = np.linalg.inv(grid.reciprocal)
    centres = (specimen.wavevectors(one.tilt + positions, k)[:, :2] - kappa) @ to_orders
    reach = 0.0 if is_small else 1.1 * k * solver.experiment.detector.aperture / specimen.turn[2, 2] + pixel
    half = np.ceil(reach * np.linalg.norm(to_orders, axis=0)).astype(int)
    around = np.mgrid[-half[0] : half[0] + 2, -half[1] : half[1] + 2].reshape(2, -1).T
    rows, columns, values = [], [], []
    pieces = min(len(centres), 1 + len(centres) * len(around) // CANDIDATES)
    for own in np.array_split(np.arange(len(centres)), pieces):
        orders = np.floor(centres[own, None]).astype(np.int64) + around
        if is_small or shape is None:
            tents = (1 - np.abs(orders - centres[own, None])).prod(axis=2)
            weights = tents * (k / cell) ** 2 / specimen.turn[2, 2] * (shape.area if shape else 1)
        else:
            directions = specimen.directions(kappa + orders @ grid.reciprocal, k) - one.tilt
            x, y = np.moveaxis(directions - positions[own, None], 2, 0) / k
            parts = 4 if k * shape.detail < 3 * pixel else 1
            shifts = ((np.arange(parts) + 0.5) / parts - 0.5) * pixel / k
            covers = (shape.cover(x + a, y + b, pixel / k / parts) for a in shifts for b in shifts)
            weights = sum(covers, 0 * x) / parts**2 if pixel else shape.passes(x, y)
        beams = grid.beams(orders)
        row, column = np.nonzero((weights > 0) & (beams >= 0))
        rows.append(own[row])
        columns.append(beams[row, column])
        values.append(weights[row, column])
    used, places = np.unique(np.concatenate(columns), return_inverse=True)
    entries = np.concatenate(values).astype(np.float32), (np.concatenate(rows), places)
    return used, sparse.csr_array(entries, (len(positions), len(used)))
