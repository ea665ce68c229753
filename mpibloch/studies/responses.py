"""The edges' response across a span of losses. Only what the stored result lacks is computed."""

import itertools
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpibloch.analysis.losses import Channels, Node, Span, channels_of, losses_across, stored_nodes
from mpibloch.analysis.response import edge_groups, need_sites
from mpibloch.analysis.schemes import indices_of
from mpibloch.analysis.sum_rules.responses import TRIAL_HOLES, TRIAL_MOMENT
from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.inelastic.edges import Edge
from mpibloch.job.model import Job
from mpibloch.job.reader import read_job
from mpibloch.studies.source import Study

Positions = Mapping[str, Floats]  # the values wanted on each of the study's axes
_KEYS = {"thickness": "sample.thickness_nm", "tilt_x": "beam.tilt.x", "tilt_y": "beam.tilt.y"}
_KEYS |= {"x": "detector.x", "y": "detector.y", "probe_x": "probe.x", "probe_y": "probe.y"}


def channels_over(study: Study, spans: Mapping[int, Span], positions: Positions) -> dict[int, Channels]:
    """For the edges with these numbers."""
    job = study.job
    _check(job, spans)
    nodes = {index: stored_nodes(job, index, span) for index, span in spans.items()}
    if not all(nodes.values()):
        copies = [_copies(job.edges[index], span) for index, span in spans.items()]
        return dict(zip(spans, _computed(study, positions, copies, {}), strict=True))
    indices = [indices_of(axis.values, positions[axis.name]) for axis in study.axes]
    if study.stored is not None and job.store_channels and all((some >= 0).all() for some in indices):
        return {index: channels_of(study.stored, job, some, indices) for index, some in nodes.items()}
    return dict(zip(nodes, _channels(study, positions, list(nodes.values()), {}), strict=True))


def line_channels(
    study: Study, edges: list[int], span: Span, positions: Positions
) -> tuple[dict[int, Channels], dict[int, Channels]]:
    """What `site_responses` takes for these L3 edges."""
    job = study.job
    white = [index for index in edges if job.edges[index].model == "white-line"]
    others = {index: span for index in edges if index not in white}
    l3 = channels_over(study, others, positions) if others else {}
    if not white:
        return l3, {}
    _check(job, dict.fromkeys(white, span))
    copies = [
        [table | {"shell": shell} for table in _copies(job.edges[index], span)]
        for shell in ("L3", "L2")
        for index in white
    ]
    trial = {"spin": TRIAL_MOMENT, "orbital": TRIAL_MOMENT, "holes": TRIAL_HOLES}
    moments = {group.label: trial for index in white for group in edge_groups(job, index)}
    found = _computed(study, positions, copies, moments)
    return l3 | dict(zip(white, found, strict=False)), dict(zip(white, found[len(white) :], strict=True))


def _check(job: Job, spans: Mapping[int, Span]) -> None:
    if not job.detector.signal.is_energy_loss:
        raise InputError(f'spectra are of energy losses, and detector.kind is "{job.detector.kind}"')
    for _, last in spans.values():
        if last >= job.beam.energy / 2:
            raise InputError(f"a loss of {last:g} eV is past the limit of half the beam's energy")


def _copies(edge: Edge, span: Span) -> list[dict[str, Any]]:
    """The edge's atoms, in the same groups, at each loss that the span needs."""
    table: dict[str, Any] = {"element": edge.element, "shell": edge.shell, "model": edge.model}
    if edge.sites:
        table["sites"] = list(edge.sites)
    if edge.model != "white-line":
        table |= {"model": "tensor" if edge.model == "atomic" else edge.model, "n": 1, "frame": edge.frame}
    return [table | {"energy_ev": loss} for loss in losses_across(span)]


def _computed(
    study: Study, positions: Positions, copies: list[list[dict[str, Any]]], moments: dict[str, Any]
) -> list[Channels]:
    changes: dict[str, Any] = {"edges": [table for some in copies for table in some]}
    if moments:
        changes["magnetism.moments"] = tomllib.loads(study.job.text)["magnetism"]["moments"] | moments
    numbers = itertools.count()
    return _channels(study, positions, [[(next(numbers), 0) for _ in some] for some in copies], changes)


def _channels(
    study: Study, positions: Positions, nodes: list[list[Node]], changes: dict[str, Any]
) -> list[Channels]:
    """From a run at these positions, with these changes to the job's keys."""
    need_sites(study.job)
    changes = changes | {_KEYS[name]: values.tolist() for name, values in positions.items()}
    job = study.team.from_first(lambda: read_job(tomllib.loads(study.job.text), changes))
    result = study.compute(job)
    everywhere = [np.arange(len(positions[axis.name])) for axis in study.axes]
    return [channels_of(result, job, some, everywhere) for some in nodes]
