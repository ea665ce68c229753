"""Which waves of an energy loss meet, and at which slices.

One side's waves are kept at the slices, each by itself, and the other side's go through together. The mean over
a cone, an aperture and the slices needs only an even sample of their meetings. The samples are alike above and
below the x axis, where a difference would pass for a dichroism.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpibloch.arrays import Floats, Integers
from mpibloch.multislice.solver import Pass, SliceSolver
from mpibloch.quadrature.pairs import generator
from mpibloch.quadrature.spirals import STEPS
from mpibloch.setup.shapes import Annulus, Shape

# These set only the cost of an error, which the self-check measures.
MEETINGS, FROZEN_MEETINGS = (
    150,
    3,
)  # of one point, times the root of the slices: at level 1, and in an arrangement
SLICES_MET = 10  # by each direction of a spiral, so that they cost more than its wave does
TRIED_DIRECTIONS = 2  # of an aperture at level 0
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
        turn = one.family if one.arrangement is None else one.arrangement
        wanted = math.sqrt(slices) * (MEETINGS * 2 ** (one.directions - 1) if is_mean else FROZEN_MEETINGS)
        lattice = solver.stencil(shape, k, centres, solver.direction_step(shape, max(one.directions, 1)))
        outgoing, indices = lattice.nodes, lattice.indices
        weights = sparse.csc_array((lattice.weights, (lattice.rows, lattice.columns)))
        is_apart = len(lattice.rows) < OVERLAP * len(outgoing)
        if shape and not one.directions:
            outgoing, weights, _ = _spirals(shape, k, centres, one.tilt, TRIED_DIRECTIONS, 1, 0, 1)
            indices = np.zeros(outgoing.shape, np.int64)
        elif shape and is_apart and probe:
            stride = max(1, round(slices / SLICES_MET)) if is_mean else max(1, round(slices / 3))
            each = math.ceil(wanted / max(slices, 1) / one.families)
            outgoing, weights, firsts = _spirals(
                shape, k, centres, one.tilt, each, stride, turn, one.families
            )
            return cls(outgoing, weights, False, firsts, stride)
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
    shape: Shape,
    k: float,
    centres: Floats,
    tilt: tuple[float, float],
    count: int,
    stride: int,
    turn: int,
    turns: int,
) -> tuple[Floats, sparse.csc_array, Integers]:
    """For each slice of the stride, so many directions that fill each aperture, with their weights and slices.

    So many turns make one spiral together. With one, each is a spiral of its own.
    """
    half_x, half_y = shape.half_widths
    count = (
        count
        if isinstance(shape, Annulus)
        else math.ceil(count * min(4 * half_x * half_y / shape.area, 1000))
    )
    firsts, steps = np.divmod(np.arange(stride * count), count)
    steps, shifts = steps * turns + (turn + firsts) % turns, firsts + stride * (turn // turns)
    rising = (steps + (shifts * STEPS[0] + 0.5) % 1) / (count * turns)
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
    weights = sparse.csc_array(sparse.kron(sparse.identity(len(centres)), passed[None]))
    return nodes.reshape(-1, 2), weights, np.tile(firsts, len(centres))
