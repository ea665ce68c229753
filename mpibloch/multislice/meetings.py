"""Which waves of an energy loss meet, and at which slices.

One side's waves are kept at the slices, each by itself, and the other side's go through together. The mean
over a cone, an aperture and the slices needs only an even sample of their meetings. The samples are alike
above and below the x axis, where a difference would pass for a dichroism.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpibloch.arrays import Floats, Integers
from mpibloch.multislice.resolution import direction_step
from mpibloch.multislice.solver import Pass, SliceSolver
from mpibloch.quadrature.pairs import generator
from mpibloch.quadrature.spirals import STEPS
from mpibloch.setup.shapes import Annulus, Shape

# These set only the cost of an error, which the self-check measures.
MEETINGS = 150  # of one point at level 1, times the root of the slices,
FROZEN_MEETINGS = 3  # and in an arrangement
SLICES_MET = 10  # at most, by one direction of a spiral. Far from an atom all slices give nearly the same,
DIRECTION_DENSITY = 8.0  # so a wide aperture needs this many distinct directions in 1 Å⁻²
TRIED_DIRECTIONS = 2  # of an aperture at level 0
FAMILY_STEPS = np.sqrt([3, 2]) % 1  # of a Kronecker sequence, unlike those of the spiral
OVERLAP = 3.0  # apertures that share a node, from which on a lattice is cheaper than a spiral for each


@dataclass(frozen=True, eq=False)
class Meetings:
    outgoing: Floats  # [node, 2]
    weights: sparse.csc_array  # [point, node]
    keeps_incoming: bool
    firsts: Integers  # each kept wave meets this one of the slices with ionised atoms,
    stride: int  # and then those at this step

    @classmethod
    def of(cls, solver: SliceSolver, one: Pass, k: float, centres: Floats, slices: float) -> "Meetings":
        """For apertures about these directions."""
        shape, probe, is_mean = (
            solver.experiment.detector.shape,
            solver.experiment.probe,
            one.arrangement is None,
        )
        slices = max(slices, 1)
        turn = one.family if one.arrangement is None else one.arrangement
        wanted = math.sqrt(slices) * (MEETINGS * 2 ** (one.directions - 1) if is_mean else FROZEN_MEETINGS)
        lattice = solver.stencil(
            shape, k, centres, direction_step(solver.experiment, shape, max(one.directions, 1))
        )
        outgoing, indices = lattice.nodes, lattice.indices
        weights = sparse.csc_array((lattice.weights, (lattice.rows, lattice.columns)))
        is_apart = len(lattice.rows) < OVERLAP * len(outgoing)
        if shape and not one.directions:
            outgoing, passed, _ = _spirals(shape, k, centres, one.tilt, TRIED_DIRECTIONS, 1, 0)
            weights, indices = _apart(passed), np.zeros((passed.size, 2), np.int64)
            outgoing = outgoing.reshape(-1, 2)
        elif shape and is_apart and probe:
            distinct = DIRECTION_DENSITY * shape.area * k * k * 2 ** (one.directions - 1)
            stride = max(1, round(slices / np.clip(wanted / distinct, 1 if is_mean else 3, SLICES_MET)))
            count = math.ceil(wanted / slices)
            nodes, passed, firsts = _spirals(shape, k, centres, one.tilt, count, stride, one.arrangement or 0)
            is_own = _families(one, nodes, centres) == one.family
            weights = _apart(one.families * passed)[:, is_own.ravel()]
            return cls(nodes[is_own], weights, False, np.broadcast_to(firsts, is_own.shape)[is_own], stride)
        kept = weights.nnz / len(centres) * one.families
        keeps_incoming = not probe and len(cone := solver.cone(one)[2]) <= len(outgoing)
        if keeps_incoming:
            indices, kept = cone, len(cone)
        stride = kept * slices / wanted
        stride = max(1, int((min(stride, kept / 6 * bool(one.directions)) if is_mean else stride) - 1) | 1)
        firsts = (
            np.c_[indices[:, 0], np.abs(indices[:, 1]), np.full(len(indices), turn)] @ generator(stride)[1:]
        )
        if one.is_thinned:
            stride, firsts = max(1, round(slices / SLICES_MET)) | 1, 0 * firsts
        return cls(outgoing, weights, keeps_incoming, firsts % stride, stride)


def _spirals(
    shape: Shape, k: float, centres: Floats, tilt: tuple[float, float], count: int, stride: int, turn: int
) -> tuple[Floats, Floats, Integers]:
    """For each slice of the stride, so many directions that fill each aperture.

    Returns them and their weights as [point, node], and each node's slice.
    """
    half_x, half_y = shape.half_widths
    count = (
        count
        if isinstance(shape, Annulus)
        else math.ceil(count * min(4 * half_x * half_y / shape.area, 1000))
    )
    firsts, steps = np.divmod(np.arange(stride * count), count)
    shifts = firsts + stride * turn
    rising = (steps + (shifts * STEPS[0] + 0.5) % 1) / count
    turning = (steps * STEPS[2] + shifts * STEPS[1] + 0.1) % 1
    if isinstance(shape, Annulus):
        radii = np.sqrt(shape.inner**2 + rising * (shape.outer**2 - shape.inner**2))
        angles = radii[:, None] * np.c_[np.cos(2 * np.pi * turning), np.sin(2 * np.pi * turning)]
    else:
        angles = (2 * np.c_[rising, turning] - 1) * shape.half_widths
    passed = shape.passes(*angles.T)
    angles, firsts, passed = (
        angles[passed > 0],
        firsts[passed > 0],
        passed[passed > 0] / max(passed.sum(), 1e-300),
    )
    is_mirrored = (centres[:, 1] < tilt[1]) & shape.keeps(np.diag([1.0, -1.0]))
    nodes = centres[:, None] + k * angles * np.where(is_mirrored[:, None], [1, -1], 1)[:, None]
    return nodes, np.broadcast_to(passed, nodes.shape[:2]), firsts


def _apart(weights: Floats) -> sparse.csc_array:
    """For points that each have their own nodes."""
    rows = np.arange(len(weights)).repeat(weights.shape[1])
    return sparse.csc_array((weights.ravel(), (rows, np.arange(weights.size))))


def _families(one: Pass, nodes: Floats, centres: Floats) -> Integers:
    """The family of the probe that each direction meets.

    The signal peaks where the two differ by a reflection, so it is that difference which is spread evenly.
    """
    offsets = (
        np.arange(nodes.shape[1])[:, None]
        * FAMILY_STEPS
        * np.where(centres[:, None, 1:] < one.tilt[1], -1, 1)
    )
    in_zone = ((nodes - one.tilt) @ one.sides.T / (2 * np.pi) + offsets + 0.5) % 1
    first, second = np.moveaxis((in_zone * one.divisions).astype(np.int64), 2, 0)
    return np.asarray(first * one.divisions[1] + second)
