"""The few points on which a run tries its settings. They follow from the job alone."""

import math

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.constants import wavenumber
from mpibloch.setup.experiment import Experiment
from mpibloch.signals.pairing import STEPS


def _spread(count: int) -> Floats:
    """Points that fill the unit cube of four dimensions evenly (a Kronecker sequence)."""
    return np.asarray((0.31 + np.arange(1, count + 1)[:, None] * STEPS) % 1)


def spot_indices(experiment: Experiment, count: int) -> Integers:
    """The most forward point, the farthest one, and then points spread over all the axes."""
    sizes = [np.abs(axis.values) for axis in experiment.point_axes]
    grid = [len(size) for size in sizes]
    if math.prod(grid) <= count:
        return np.arange(math.prod(grid))
    chosen = [[size.argmin() for size in sizes], [size.argmax() for size in sizes]]
    chosen += (_spread(20 * count) * grid).astype(int).tolist()
    flat = np.asarray(np.ravel_multi_index(tuple(np.transpose(chosen)), grid))
    return np.array(list(dict.fromkeys(flat.tolist()))[:count])


def spot_directions(experiment: Experiment, count: int, sides: int = 0) -> Floats:
    """Bare points, anywhere within the cone and the aperture.

    With `sides`, a job of few points has only so many distinct directions on each side, to spare dear fields.
    """
    indices, k = spot_indices(experiment, count), wavenumber(experiment.beam.energy)
    radii = k * np.array([experiment.beam.convergence, experiment.detector.aperture])
    if not radii.any():
        return experiment.points(indices)
    spread = _spread(count + 7)[7:]
    offsets = radii * np.sqrt(spread[:, :2]) * np.exp(2j * np.pi * spread[:, 2:])
    if sides and radii.all() and len(indices) == 1:
        offsets = np.column_stack([offsets[:sides, 0].repeat(sides), np.tile(offsets[:sides, 1], sides)])
    elif sides and experiment.tilt_count == 1:
        offsets[:, 0] = np.resize(offsets[: 2 * sides, 0], count)
    return experiment.points(np.resize(indices, len(offsets))) + np.ascontiguousarray(offsets).view(float)


def errors_of(values: Floats, reference: Floats) -> dict[str, float]:
    """Both are [intensity or magnetic, ...]. Only where the reference is dark too is a zero no error."""
    lit = (reference[0] != 0) | (values[0] != 0)
    if not lit.any():
        return {"rms": 0.0, "largest": 0.0, "magnetic_rms": 0.0}
    (intensity, magnetic), (true_intensity, true_magnetic) = values[:, lit], reference[:, lit]
    with np.errstate(all="ignore"):
        relative = np.where(true_intensity == 0, 1, intensity / true_intensity - 1)
        signal = np.nan_to_num(magnetic / intensity) - np.nan_to_num(true_magnetic / true_intensity)
    rms, magnetic_rms = (float(np.sqrt(np.mean(error**2))) for error in (relative, signal))
    return {"rms": rms, "largest": float(np.abs(relative).max()), "magnetic_rms": magnetic_rms}
