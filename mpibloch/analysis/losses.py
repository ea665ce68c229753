"""A dipole edge's channel matrices at any loss, interpolated between a few that were computed.

In ln E, a polynomial goes through ln(tr R) and another through R/tr R. Both bend so little that two losses,
such as L3 and L2, serve for 8% to either side.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpibloch.analysis.response import EVERYWHERE, Parts, need_sites
from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.inelastic.tabulated import lagrange, loss_nodes
from mpibloch.job.model import Edge, Job, Plane, Spectrum
from mpibloch.studies.source import Study

REACH, MIN_SPAN = 0.08, 0.008  # relative to the loss
Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Channels:
    losses: Floats
    matrices: Floats  # [loss, group, c, c, thickness, tilt_y, tilt_x, y, x]

    def signal(self, group: int, energy: Floats, weights_ecc: Floats) -> Floats:
        """[thickness, tilt_y, tilt_x, y, x, energy] for one group's packed weights."""
        shape = self.matrices.shape[4:]
        matrices = self.matrices[:, group].reshape(len(self.losses), 9, -1)
        trace = matrices[:, ::4].sum(axis=1)
        trace[:, ~(trace > 0).all(axis=0)] = 1  # a truncated sum may not be positive
        basis = lagrange(self.losses, energy)
        terms = (basis[:, :, None] * weights_ecc.reshape(-1, 1, 9)).reshape(len(energy), -1)
        values = (matrices / trace[:, None]).reshape(terms.shape[1], -1).T @ terms.T
        values *= np.exp(np.log(trace).T @ basis.T)
        return np.asarray(values.reshape(*shape, -1))


def channels_over(study: Study, spans: dict[int, Span], parts: Parts) -> dict[int, Channels]:
    """For each edge, across its span of losses. Only what the stored result lacks is computed."""
    job = study.job
    for index, (_, last) in spans.items():
        edge = job.edges[index]
        if edge.model != "dipole":
            raise InputError(f'edges.{index}: spectra need model = "dipole", and this edge is "{edge.model}"')
        if last >= job.beam.energy / 2:
            raise InputError(f"a loss of {last:g} eV is past the limit of half the beam's energy")
    nodes = {index: _nodes(job, index, span) for index, span in spans.items()}
    if study.stored is not None and job.store_channels and all(nodes.values()):
        result = study.stored
    else:
        need_sites(job)
        if not all(nodes.values()):  # a flat table makes the engine choose losses across the span
            edges = [replace(job.edges[index], spectrum=_flat(span)) for index, span in spans.items()]
            job = replace(job, edges=tuple(edges))
            nodes = {index: _nodes(job, new, spans[index]) for new, index in enumerate(spans)}
        result, parts = study.compute(_narrowed(job, parts)), EVERYWHERE
    return {
        index: Channels(
            np.array([result[f"edges/{edge}/losses"][line] for edge, line in lines]),
            np.array([result[f"edges/{edge}/channels"][line][..., *parts] for edge, line in lines]),
        )
        for index, lines in nodes.items()
    }


def _nodes(job: Job, index: int, span: Span) -> list[tuple[int, int]]:
    """The edges and lines whose matrices serve, or none."""
    edge = job.edges[index]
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


def _losses(edge: Edge) -> list[float]:
    return list(loss_nodes(edge.spectrum.energy)) if edge.spectrum else [edge.energy]


def _flat(span: Span) -> Spectrum:
    return Spectrum(np.linspace(span[0], span[1], 50), np.tile(np.eye(3), (50, 1, 1)), np.zeros(50))


def _narrowed(job: Job, parts: Parts) -> Job:
    def plane(old: Plane, y: slice, x: slice) -> Plane:
        return Plane(old.x[x], old.y[y], old.unit)

    return replace(
        job,
        sample=replace(job.sample, thickness=job.sample.thickness[parts[0]]),
        beam=replace(job.beam, tilt=plane(job.beam.tilt, *parts[1:3])),
        detector=replace(job.detector, positions=plane(job.detector.positions, *parts[3:])),
    )
