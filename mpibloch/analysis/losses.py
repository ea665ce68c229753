"""An edge's response at any loss, interpolated between a few that were computed.

In ln E, a polynomial goes through the logarithm of its size and another through its parts over that size.
Both bend so little that two losses, such as L3 and L2, serve for 8% to either side.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.inelastic.edges import Edge
from mpibloch.inelastic.tabulated import lagrange, loss_nodes
from mpibloch.job.model import Job
from mpibloch.results.result import Result

REACH, MIN_SPAN = 0.08, 0.008  # relative to the loss
Span = tuple[float, float]
Node = tuple[int, int]  # an edge of a result, and one of its losses


@dataclass(frozen=True, eq=False)
class Channels:
    """The parts are the nine of a dipole's packed matrix R, or a white line's plain and magnetic signal."""

    losses: Floats
    parts: Floats  # [loss, group, part, *positions]
    thickness: Floats  # in nm, shaped to multiply [*positions, energy]

    def signal(self, group: int, energy: Floats, weights: Floats) -> Floats:
        """[*positions, energy] for one group's weights, [part] or [energy, part]."""
        count = self.parts.shape[2]
        parts = self.parts[:, group].reshape(len(self.losses), count, -1)
        size = parts[:, ::4].sum(axis=1)  # the trace, or the plain signal
        size[:, ~(size > 0).all(axis=0)] = 1  # a truncated sum may not be positive
        basis = lagrange(self.losses, energy)
        terms = (basis[:, :, None] * weights.reshape(-1, 1, count)).reshape(len(energy), -1)
        values = (parts / size[:, None]).reshape(terms.shape[1], -1).T @ terms.T
        values *= np.exp(np.log(size).T @ basis.T)
        return np.asarray(values.reshape(*self.parts.shape[3:], -1))


def channels_of(result: Result, job: Job, nodes: Sequence[Node], positions: Sequence[np.ndarray]) -> Channels:
    """`positions` holds the indices to keep along each axis."""
    kept = (..., *np.ix_(*positions))
    thickness = result.thickness[positions[0]].reshape(-1, *[1] * len(positions))
    if job.edges[nodes[0][0]].has_tensors:
        matrices = np.array([result[f"edges/{edge}/channels"][line][kept] for edge, line in nodes])
        parts = matrices.reshape(*matrices.shape[:2], 9, *matrices.shape[4:])
        line_losses = np.array([result[f"edges/{edge}/losses"][line] for edge, line in nodes])
        return Channels(line_losses, parts, thickness)
    total, magnetic = (
        np.array([result[f"edges/{edge}/site_{name}"][kept] for edge, _ in nodes])
        for name in ("intensity", "magnetic")
    )
    edge_losses = np.array([job.edges[edge].energy for edge, _ in nodes])
    return Channels(edge_losses, np.stack([total - magnetic, magnetic], 2), thickness)


def stored_nodes(job: Job, index: int, span: Span) -> list[Node]:
    """Those of the job's own result that serve a dipole edge across the span, or none."""
    edge = job.edges[index]
    if not edge.has_tensors:
        return []
    if edge.spectrum and edge.spectrum.energy[0] <= span[0] and span[1] <= edge.spectrum.energy[-1]:
        return [(index, line) for line in range(len(_losses(edge)))]
    middle = (span[0] + span[1]) / 2
    lines = sorted(
        (loss, other, line)
        for other, twin in enumerate(job.edges)
        if (twin.element, twin.model, twin.frame) == (edge.element, edge.model, edge.frame)
        and set(twin.sites or ()) == set(edge.sites or ())
        for line, loss in enumerate(_losses(twin))
        if abs(loss / middle - 1) < REACH
    )
    if not lines:
        return []
    low, high = lines[0][0], lines[-1][0]
    serve = high > low * (1 + MIN_SPAN) and span[0] > high * (1 - REACH) and span[1] < low * (1 + REACH)
    return [lines[0][1:], lines[-1][1:]] if serve else []


def losses_across(span: Span) -> list[float]:
    """Those to compute, where the stored ones do not serve."""
    return [float(loss) for loss in loss_nodes(np.array(span))]


def _losses(edge: Edge) -> list[float]:
    return list(loss_nodes(edge.spectrum.energy)) if edge.spectrum else [edge.energy]
