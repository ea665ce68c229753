"""Contractions of a dipole edge's stored channel matrices with any N and M, without new diffraction."""

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.inelastic.channels import pack
from mpibloch.inelastic.dipole import magnetic_weights
from mpibloch.job.model import Job
from mpibloch.results.result import Result

Parts = tuple[slice, ...]  # of [thickness, tilt_y, tilt_x, y, x]
EVERYWHERE: Parts = (slice(None),) * 5


def need_sites(job: Job) -> None:
    if not job.store_channels:
        raise InputError(
            "output.channels = false keeps no sites or channel matrices; use --set to make it true"
        )


def unit_moment(direction: Floats) -> Floats:
    """The packed weights of M = direction, in Å²."""
    return pack(magnetic_weights(direction).conj())


def edge_channels(result: Result, edge: int, parts: Parts = EVERYWHERE) -> Floats:
    """[group, c, c, thickness, tilt_y, tilt_x, y, x], averaged over the edge's losses by their strength."""
    strength = np.einsum("lscc->l", result[f"edges/{edge}/weights"][:, 0])
    shares = strength / strength.sum() if strength.sum() else np.full(len(strength), 1 / len(strength))
    return np.tensordot(shares, result[f"edges/{edge}/channels"][..., *parts], 1)


def by_label(result: Result, edge: int, values: Floats) -> tuple[tuple[str, ...], Floats]:
    """Adds up the groups, along the first axis, that differ only in how they are turned."""
    labels = result[f"edges/{edge}/site_labels"]
    distinct = tuple(dict.fromkeys(labels))
    return distinct, np.array([values[labels == label].sum(axis=0) for label in distinct])
