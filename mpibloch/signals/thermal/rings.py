"""A diffuse intensity that is round about the beam, as the powers of overlapping rings and of a tail."""

from collections.abc import Callable

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.setup.illumination import Beam
from mpibloch.setup.shapes import Annulus, Shape
from mpibloch.setup.spirals import GOLDEN, spiral
from mpibloch.signals.thermal.supercell import APERTURE

RINGS = 17  # their weights are tents, which add up to one; past the last is the tail
REACH = 0.8 * APERTURE  # of the rings. Nearer to the aperture, Bragg scattering drains the waves across it.
STEP = REACH / (RINGS - 1)
SCREENING = 10.0  # Å⁻¹, in Rutherford's law for the tail: it then has the angles of frozen phonons in SrTiO3
_AREAS = np.pi * STEP**2 * np.r_[1 / 3, 2 * np.arange(1, RINGS - 1), RINGS - 1 - 1 / 3]
MIDDLES = STEP * np.r_[0.5, np.arange(1, RINGS - 1), RINGS - 1 - 1 / 3, 3 * RINGS]  # the tail's last
RADIAL_NODES, MAX_SAMPLES = 4000, 20_000


def tents(radii: Floats) -> Floats:
    """[ring, ...]"""
    return np.asarray(
        (1 - np.abs(np.subtract.outer(np.arange(RINGS), radii / STEP))).clip(0) * (radii < REACH)
    )


def shares(radii: Floats) -> Floats:
    """[ring or tail, ...], which add up to one."""
    return np.concatenate([tents(radii), [radii >= REACH]])


def densities(radii: Floats) -> Floats:
    """[n, ring or tail]: of unit power, per Å⁻²."""
    tail = np.where(radii < REACH, 0, (REACH**2 + SCREENING**2) / (np.pi * (radii**2 + SCREENING**2) ** 2))
    return np.column_stack([tents(radii).T / _AREAS, tail])


def cone_directions(beam: Beam, k: float, count: int) -> Floats:
    """[count, 2]: transverse wave vectors that fill the cone evenly."""
    squares = beam.inner**2 + (np.arange(count) + 0.5) / count * (beam.convergence**2 - beam.inner**2)
    return (
        np.asarray(k * np.sqrt(squares) * np.exp(2j * np.pi * GOLDEN * np.arange(count)))
        .view(float)
        .reshape(-1, 2)
    )


def of_cone(beam: Beam, k: float) -> Floats:
    """Its power in each ring, and in the tail."""
    return np.asarray(shares(np.hypot(*cone_directions(beam, k, 200).T)).mean(axis=1))


def is_centred(shape: Shape | None, position: Floats) -> bool:
    return isinstance(shape, Annulus) and bool(np.abs(position).max() < 1e-9)


def samples(shape: Shape | None, k: float, cell: float, most: int) -> tuple[Floats, Floats]:
    """Wave vectors over the shape, about one for each `cell` in Å⁻², and their solid angles."""
    if shape is None:
        return np.zeros((1, 2)), np.ones(1)
    if (k * shape.reach) ** 2 < cell / np.pi:
        return np.zeros((1, 2)), np.array([shape.area])
    angles, weights = spiral(shape, int(np.clip(k * k * shape.area / cell, 8, most)))
    return k * angles, weights


def collected(
    profile: Callable[[Floats], Floats], shape: Shape | None, k: float, positions: Floats
) -> Floats:
    """[position, column]: the integral over the shape, or the value per sr. `profile` is as `densities`."""
    offsets, weights = samples(shape, k, 0.05 * STEP**2, MAX_SAMPLES)
    found = []
    for position in positions:
        if isinstance(shape, Annulus) and is_centred(shape, position):
            ends = np.linspace(shape.inner, shape.outer, RADIAL_NODES + 1)
            found.append(np.pi * np.diff(ends**2) @ profile(k * (ends[1:] + ends[:-1]) / 2))
        else:
            found.append(weights @ profile(np.hypot(*(position + offsets).T)))
    return k * k * np.array(found)
