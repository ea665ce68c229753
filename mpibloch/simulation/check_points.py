"""The few points on which a plan is tried. They follow from the job alone, or from what a study will ask."""

import math

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.plan import Reuse
from mpibloch.quadrature.spirals import STEPS
from mpibloch.setup.experiment import Experiment
from mpibloch.simulation.simulation import Simulation

CANDIDATES = 600  # among which a pattern's bright points are looked for


def _evenly(count: int) -> Floats:
    """Points that fill the unit cube of four dimensions."""
    return np.asarray((0.31 + np.arange(1, count + 1)[:, None] * STEPS) % 1)


def check_indices(asked: Experiment | Reuse, count: int) -> Integers:
    """The most forward point, the farthest one, and then points spread over all the axes."""
    sizes = asked.angle_sizes
    grid = [len(size) for size in sizes]
    if math.prod(grid) <= count:
        return np.arange(math.prod(grid))
    chosen = [[size.argmin() for size in sizes], [size.argmax() for size in sizes]]
    chosen += (_evenly(20 * count)[:, : len(grid)] * grid).astype(int).tolist()
    flat = np.asarray(np.ravel_multi_index(tuple(np.transpose(chosen)), grid))
    return np.array(list(dict.fromkeys(flat.tolist()))[:count])


def check_points(simulation: Simulation, count: int) -> Floats:
    """The points of `check_indices`. For a pattern, half are where it is bright, near the direct beam."""
    experiment, asked = simulation.experiment, simulation.asked
    if experiment.edges:
        return asked.points(check_indices(asked, count))
    points = asked.points(check_indices(asked, CANDIDATES))
    if len(points) <= count:
        return points
    angles = np.linalg.norm(points[:, 2:] - points[:, :2], axis=1)
    reach = max(2 * experiment.geometry.wavenumber * experiment.beam.convergence, np.sort(angles)[count // 2])
    chosen = dict.fromkeys([*np.flatnonzero(angles <= reach)[: count // 2].tolist(), *range(count)])
    return points[list(chosen)[:count]]


def check_directions(simulation: Simulation, count: int, sides: int | None = None) -> Floats:
    """Single pairs of directions, anywhere within the cone and the aperture.

    With `sides`, a job of few points has only so many distinct directions on each side, to spare fields.
    """
    experiment, asked = simulation.experiment, simulation.asked
    indices = check_indices(asked, count)
    angles = np.array([experiment.beam.convergence, experiment.detector.aperture])
    radii = experiment.geometry.wavenumber * angles
    if not radii.any():
        return asked.points(indices)
    spread = _evenly(count + 7)[7:]
    offsets = radii * np.sqrt(spread[:, :2]) * np.exp(2j * np.pi * spread[:, 2:])
    if sides and radii.all() and len(indices) == 1:
        offsets = np.column_stack([offsets[:sides, 0].repeat(sides), np.tile(offsets[:sides, 1], sides)])
    elif sides and simulation.reuse.is_one_tilt:
        offsets[:, 0] = np.resize(offsets[: 2 * sides, 0], count)
    points = asked.points(np.resize(indices, len(offsets))) + np.ascontiguousarray(offsets).view(float)
    return np.asarray(points[np.sort(np.unique(points, axis=0, return_index=True)[1])])
