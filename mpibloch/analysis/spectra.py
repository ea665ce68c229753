"""The energy-loss spectrum at every position: each edge's N(E) and M(E), contracted with R(E)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from mpibloch.analysis.losses import Channels, Span
from mpibloch.analysis.response import Group, atoms_in_column, continuum_strength, edge_groups, strength
from mpibloch.arrays import Floats
from mpibloch.axes import Dataset
from mpibloch.inelastic.edges import Edge
from mpibloch.job.model import Job
from mpibloch.results.display import Labelled, Printed

SIGMA_PER_WIDTH = 1 / math.sqrt(8 * math.log(2))


@dataclass(frozen=True, eq=False)
class Spectra(Printed, Labelled):
    """Arrays end in the result's axes after the edge, and energy. They are per eV and per atom."""

    energy: Floats
    intensity: Floats
    magnetic: Floats
    labels: tuple[str, ...]
    site_intensity: Floats  # [site, …], adding up to the intensity
    site_magnetic: Floats
    counts: Floats | None  # in each channel, for a dose
    low_loss: tuple[Floats, Floats] | None  # energies and shares of what the edges were spread by
    notes: tuple[str, ...]
    _dataset: Dataset
    _slit: str | None  # the axis that it lies along

    def __repr__(self) -> str:
        return f"<Spectra from {self.energy[0]:g} to {self.energy[-1]:g} eV, shape {self.intensity.shape}>"

    def __str__(self) -> str:
        count = self.intensity.size // self.energy.size
        span = f"{self.energy.size} channels from {self.energy[0]:g} to {self.energy[-1]:g} eV"
        line = f"{count:,} {'spectrum' if count == 1 else 'spectra'} of {span}"
        return "\n".join([", at ".join(filter(None, [line, self._dataset.fixed_text])), *self.notes])


@dataclass(frozen=True)
class LineShape:
    """Of an edge without a table: a Gaussian of unit area, on a step as sharp."""

    width: float = 2.5  # full, at half the height, in eV
    step: float = 0.1  # of the Gaussian's height

    def binned(self, bounds: Floats) -> Floats:
        """The means between these distances from the edge."""
        sigma = SIGMA_PER_WIDTH * self.width
        x, peak = bounds / sigma, 1 / math.sqrt(2 * math.pi)
        integral = ndtr(x) + self.step * peak * (x * ndtr(x) + peak * np.exp(-(x**2) / 2))
        return np.asarray(np.diff(integral) / np.diff(bounds))


def edge_span(edge: Edge, bounds: Floats, shape: LineShape) -> Span | None:
    """The losses at which the edge adds to the spectrum."""
    if edge.spectrum:
        first, last = edge.spectrum.energy[[0, -1]]
    elif edge.model == "atomic":
        first, last = edge.energy, math.inf
    else:
        first = edge.energy - 3 * shape.width
        last = math.inf if shape.step else edge.energy + 3 * shape.width
    first, last = max(first, bounds[0]), min(last, bounds[-1])
    return (float(first), float(last)) if first < last else None


def site_labels(job: Job) -> tuple[str, ...]:
    return tuple(dict.fromkeys(group.name for i in range(len(job.edges)) for group in edge_groups(job, i)))


def single_scattering(
    job: Job, channels: Mapping[int, Channels], bounds: Floats, shape: LineShape, absolute: bool
) -> tuple[Floats, Floats | None]:
    """[intensity or magnetic, site, *positions, E] in the channels between these bounds.

    If `absolute`, also the share of the beam that the edges scatter, per eV and per nm of the foil.
    """
    energy, labels = (bounds[1:] + bounds[:-1]) / 2, site_labels(job)
    groups = [edge_groups(job, index) for index in range(len(job.edges))]
    thickness = next(iter(channels.values())).thickness
    per_nm = [atoms_in_column(job, index)(thickness) / thickness for index in range(len(job.edges))]
    by_label = {
        (edge.element, name): counts[[group.name == name for group in some]].sum(axis=0)
        for edge, some, counts in zip(job.edges, groups, per_nm, strict=True)
        for name in {group.name for group in some}
    }
    positions = next(iter(channels.values())).parts.shape[3:]
    values = np.zeros((2, len(labels), *positions, len(energy)))
    scattered = np.zeros(values.shape[2:]) if absolute else None
    for index, found in channels.items():
        edge, atoms = job.edges[index], per_nm[index].sum(axis=0)
        first, last = np.searchsorted(bounds, edge_span(edge, bounds, shape) or ())
        window = slice(max(first - 1, 0), last)
        for number, group in enumerate(groups[index]):
            intensity, magnetic = (
                atoms * found.signal(number, energy[window], weights[window])
                for weights in _weights(edge, group, bounds, shape)
            )
            values[0, labels.index(group.name), ..., window] += intensity
            values[1, labels.index(group.name), ..., window] += magnetic
            if scattered is not None:
                scattered[..., window] += strength(job, index)[0] * intensity
    values /= np.maximum(sum(by_label.values()), 1e-300)
    return values, scattered


def _weights(edge: Edge, group: Group, bounds: Floats, shape: LineShape) -> tuple[Floats, Floats]:
    """For the intensity and its magnetic part, as [channel of the spectrometer, part of `Channels`]."""
    if edge.spectrum:
        table = edge.spectrum.energy
        plain, magnetic = (_rebinned(table, w.reshape(-1, 9), bounds) for w in (group.plain, group.magnetic))
    elif edge.model == "atomic":  # its dipole part
        plain = np.outer(continuum_strength(edge, bounds), np.eye(3))
        magnetic = 0 * plain
    else:
        n, m = (group.plain, group.magnetic) if edge.has_tensors else np.eye(2)
        plain = np.outer(shape.binned(bounds - edge.energy), n)
        magnetic = np.outer(LineShape(shape.width, 0).binned(bounds - edge.energy), m)
    return plain + magnetic, magnetic


def _rebinned(energy: Floats, values: Floats, bounds: Floats) -> Floats:
    """Means over the channels, which keep the area of lines narrower than a channel."""
    from scipy.interpolate import make_interp_spline

    antiderivative = make_interp_spline(energy, values, k=1).antiderivative()
    integral = antiderivative(np.clip(bounds, energy[0], energy[-1]))
    return np.asarray(np.diff(integral, axis=0) / np.diff(bounds)[:, None])
