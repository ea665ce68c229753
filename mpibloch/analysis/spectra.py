"""The energy-loss spectrum at every position: each edge's N(E) and M(E), contracted with R(E)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from mpibloch.analysis.losses import Span, channels_over
from mpibloch.arrays import Floats
from mpibloch.axes import Axis, Dataset, Place, slices
from mpibloch.crystal.structure import Site
from mpibloch.errors import InputError
from mpibloch.inelastic.channels import pack
from mpibloch.inelastic.dipole import site_weights
from mpibloch.inelastic.transitions import site_groups
from mpibloch.job.model import Edge, Job
from mpibloch.studies.source import Study, positive

MAX_VALUES, MAX_CHANNELS = 300_000_000, 20_000
SIGMA_PER_WIDTH = 1 / math.sqrt(8 * math.log(2))


@dataclass(frozen=True, eq=False)
class Spectra:
    """Arrays end in [thickness, tilt_y, tilt_x, y, x, energy], per eV and per atom of all the edges."""

    energy: Floats
    intensity: Floats
    magnetic: Floats
    labels: tuple[str, ...]
    site_intensity: Floats  # [site, …], adding up to the intensity
    site_magnetic: Floats
    _dataset: Dataset

    def __repr__(self) -> str:
        return f"<Spectra from {self.energy[0]:g} to {self.energy[-1]:g} eV, shape {self.intensity.shape}>"

    def __str__(self) -> str:
        where = self._dataset.fixed_text
        count = self.intensity.size // self.energy.size
        span = f"{self.energy.size} channels from {self.energy[0]:g} to {self.energy[-1]:g} eV"
        return f"{count:,} {'spectrum' if count == 1 else 'spectra'} of {span}" + f", at {where}" * bool(
            where
        )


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


def spectra(
    study: Study,
    at: Place | None = None,
    energies: Sequence[float] | None = None,
    width: float = LineShape.width,
    step: float = LineShape.step,
) -> Spectra:
    job, parts = study.job, slices(study.axes, at)
    shape = LineShape(positive("width", width, 100), positive("step", step, 100, zero=True))
    bounds = _bounds(job, energies, shape)
    energy = ((bounds[1:] + bounds[:-1]) / 2).round(9)
    axes = (
        *(axis.sliced(part) for axis, part in zip(study.axes, parts, strict=True)),
        Axis("energy", energy, "eV"),
    )
    spans = {i: span for i, edge in enumerate(job.edges) if (span := _span(edge, bounds, shape))}
    if not spans:
        raise InputError(f"energies: no edge lies between {energy[0]:g} and {energy[-1]:g} eV")
    groups = [site_groups(job, edge) for edge in job.edges]
    labels = tuple(dict.fromkeys(group.label for some in groups for group in some))
    size = [2, len(labels), *(axis.values.size for axis in axes)]
    if math.prod(size) > MAX_VALUES:
        raise InputError(
            f"spectra of {math.prod(size):,} values are past the limit of {MAX_VALUES:,}; "
            "choose a thickness or a tilt with --at, or fewer energies"
        )
    atoms = sum({site: site.occupancy for some in groups for group in some for site in group.sites}.values())
    values = np.zeros(size)
    for index, channels in channels_over(study, spans, parts).items():
        share = sum(site.occupancy for group in groups[index] for site in group.sites) / atoms
        first, last = np.searchsorted(bounds, spans[index])
        window = slice(max(first - 1, 0), last)
        for number, group in enumerate(groups[index]):
            weights = _weights(job, job.edges[index], group.sites[0], bounds, shape)
            for total, weights_ecc in zip(values[:, labels.index(group.label)], weights, strict=True):
                total[..., window] += channels.signal(number, energy[window], share * weights_ecc[window])
    data = {"intensity": values[0].sum(axis=0), "magnetic": values[1].sum(axis=0)}
    for number, label in enumerate(labels if len(labels) > 1 else ()):
        data |= {f"intensity_{label}": values[0, number], f"magnetic_{label}": values[1, number]}
    units = dict.fromkeys(data, "Å²/eV per atom" if job.detector.aperture else "Å²/sr/eV per atom")
    signals = Dataset(axes, data, units, job.text, job.beam.energy / 1e3)
    return Spectra(energy, data["intensity"], data["magnetic"], labels, values[0], values[1], signals)


def _bounds(job: Job, energies: Sequence[float] | None, shape: LineShape) -> Floats:
    """Of the channels."""
    if energies is None:
        reach = max(10, 3 * shape.width)
        ends = [
            e.spectrum.energy[[0, -1]] if e.spectrum else e.energy + np.array([-reach, reach + 15])
            for e in job.edges
        ]
        start, stop = max(math.ceil(np.min(ends)), 1), math.floor(np.max(ends))
        width = next(w for w in (0.01, 0.1, 0.25, 0.5, 1, 10, 1e3) if stop - start <= 1000 * w)
        if stop - start < 2:
            return np.linspace(np.min(ends), np.max(ends), 201)
    elif np.shape(energies) != (3,):
        raise InputError("energies: give the first and the last loss and the channel's width, in eV")
    else:
        start, stop, width = (positive("energies", value) for value in energies)  # type: ignore[assignment]
    if not 1 <= (stop - start) / width < MAX_CHANNELS or start <= width / 2:
        raise InputError(
            f"energies: {start:g} to {stop:g} eV by {width:g} must make 2 to {MAX_CHANNELS:,} channels"
        )
    return np.asarray(start + width * (np.arange(math.floor((stop - start) / width + 1e-6) + 2) - 0.5), float)


def _span(edge: Edge, bounds: Floats, shape: LineShape) -> Span | None:
    """The losses at which the edge adds to the spectrum."""
    if edge.spectrum:
        first, last = edge.spectrum.energy[[0, -1]]
    else:
        first, last = edge.energy - 3 * shape.width, math.inf if shape.step else edge.energy + 3 * shape.width
    first, last = max(first, bounds[0]), min(last, bounds[-1])
    return (float(first), float(last)) if first < last else None


def _weights(job: Job, edge: Edge, site: Site, bounds: Floats, shape: LineShape) -> Floats:
    """Packed, as [intensity or magnetic, channel of the spectrometer, c, c]."""
    n, m = site_weights(job, edge, site)
    if edge.spectrum:
        plain, magnetic = (_rebinned(edge.spectrum.energy, part, bounds) for part in (n, m))
    else:
        plain = np.multiply.outer(shape.binned(bounds - edge.energy), n)
        magnetic = np.multiply.outer(LineShape(shape.width, 0).binned(bounds - edge.energy), m)
    return pack(np.array([plain + magnetic, magnetic]).conj())


def _rebinned(energy: Floats, values: np.ndarray, bounds: Floats) -> np.ndarray:
    """Means over the channels, which keep the area of lines narrower than a channel."""
    from scipy.interpolate import make_interp_spline

    integral = make_interp_spline(energy, values, k=1).antiderivative()(
        np.clip(bounds, energy[0], energy[-1])
    )
    return np.asarray(np.diff(integral, axis=0) / np.diff(bounds)[:, None, None])
