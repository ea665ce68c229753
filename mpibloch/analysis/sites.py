"""What each inequivalent site gives, and what it would give with M along x, y or z."""

from dataclasses import dataclass

import numpy as np

from mpibloch.analysis.response import atoms_in_column, edge_groups, unit_moment
from mpibloch.arrays import Floats
from mpibloch.axes import Axis, Dataset, Place, peak, slices
from mpibloch.job.model import Job
from mpibloch.results.display import Labelled, Printed, microscope_settings
from mpibloch.results.result import Result, axes_of, edge_units
from mpibloch.setup.specimen import shares_of


@dataclass(frozen=True, eq=False)
class Sites(Printed, Labelled):
    """Arrays end in the result's axes after the edge. Over the sites, the first two add up to the edge's."""

    edge: str
    labels: tuple[str, ...]
    shares: Floats  # [site], of the edge's atoms, at the first thickness
    shares_by_thickness: Floats  # [site, thickness]; they vary with layers, and in a supercell
    intensity: Floats  # [site, …]
    magnetic: Floats  # [site, …]
    weight: Floats | None  # [site, …]: the signal of one atom with N = 1 Å²; None unless the edge is a dipole
    response: Floats | None  # [site, direction, …]: that of one atom with M = 1 Å² along x, y or z
    _dataset: Dataset

    def __repr__(self) -> str:
        return f"<Sites {', '.join(self.labels)} of {self.edge}, shape {self.intensity.shape}>"

    def __str__(self) -> str:
        here = (slice(None), *most_telling(self.intensity.sum(axis=0), self.magnetic.sum(axis=0)))
        axes = self._dataset.axes
        place = ", ".join(axis.text(part.start) for axis, part in zip(axes[1:], here[1:], strict=True))
        total = self.intensity[here].sum() or np.nan
        shares = self.shares_by_thickness[here[:2]].ravel()
        columns = {"atoms": shares, "intensity": self.intensity[here].ravel() / total}
        columns["magnetic"] = self.magnetic[here].ravel() / total
        notes = ["Intensity and magnetic part are fractions of the edge's intensity."]
        if self.weight is not None and self.response is not None:
            mean = np.nansum(shares * self.weight[here].ravel())
            columns["weight"] = self.weight[here].ravel() / mean
            columns |= {f"M along {a}": self.response[:, i][here].ravel() / mean for i, a in enumerate("xyz")}
            notes.append("The weight (N = 1) and the responses (M = 1) are per atom, over the mean weight.")
        width = max(4, *map(len, self.labels))
        lines = [f"{self.edge} at {place}", f"{'site':<{width}}" + "".join(f"{n:>11}" for n in columns)]
        for row, label in enumerate(self.labels):
            cells = (f"{round(column[row], 4) + 0.0:>11.4f}" for column in columns.values())
            lines.append(f"{label:<{width}}" + "".join(cells))
        return "\n".join(lines + notes)


def most_telling(intensity: Floats, magnetic: Floats) -> tuple[slice, ...]:
    """Where the magnetic part stands out most against counting noise; without one, the brightest place."""
    with np.errstate(invalid="ignore", divide="ignore"):
        magnetic_somewhere = (np.abs(magnetic) > 1e-9 * intensity).any()
        return peak(np.abs(magnetic) / np.sqrt(intensity) if magnetic_somewhere else intensity)


def site_maps(result: Result, job: Job, index: int, at: Place | None = None) -> Sites:
    """`job` is the result's, and `index` numbers the edge."""
    name, whole = f"edges/{index}", axes_of(result)[1:]
    parts = slices(whole, at)
    groups, thickness = edge_groups(job, index), result.thickness[parts[0]]
    names = np.array([group.name for group in groups])
    labels, shares = _by_label(names, shares_of(atoms_in_column(job, index)(thickness)))
    data = {
        part: _by_label(names, result[f"{name}/site_{part}"][:, *parts])[1]
        for part in ("intensity", "magnetic")
    }
    units = dict.fromkeys(data, edge_units(result)[index])
    weight = response = None
    if f"{name}/channels" in result:
        channels = _by_label(names, _mean_channels(result, index, parts))[1]
        channels /= np.where(shares, shares, np.nan).reshape(
            len(shares), 1, 1, -1, *[1] * (channels.ndim - 4)
        )
        weight = data["weight"] = np.einsum("scc...->s...", channels)
        response = np.einsum("acd,scd...->sa...", [unit_moment(axis) for axis in np.eye(3)], channels)
        data |= {f"response_{letter}": response[:, i] for i, letter in enumerate("xyz")}
        units = dict.fromkeys(data, "1/sr" if "sr" in units["intensity"] else "1") | units
    axes = [axis.sliced(part) for axis, part in zip(whole, parts, strict=True)]
    site_axis = Axis("site", np.arange(float(len(labels))), "", labels)
    dataset = Dataset((site_axis, *axes), data, units, job.text, microscope_settings(job.text))
    return Sites(
        result.edges[index],
        labels,
        shares[:, 0],
        shares,
        data["intensity"],
        data["magnetic"],
        weight,
        response,
        dataset,
    )


def _mean_channels(result: Result, edge: int, parts: tuple[slice, ...]) -> Floats:
    """[group, c, c, *positions], averaged over the edge's losses by their strength."""
    strength = np.einsum("lscc->l", result[f"edges/{edge}/weights"][:, 0])
    shares = strength / strength.sum() if strength.sum() else np.full(len(strength), 1 / len(strength))
    return np.tensordot(shares, result[f"edges/{edge}/channels"][..., *parts], 1)


def _by_label(labels: np.ndarray, values: Floats) -> tuple[tuple[str, ...], Floats]:
    """Adds up the groups, along the first axis, that differ only in how they are turned."""
    distinct = tuple(dict.fromkeys(labels.tolist()))
    return distinct, np.array([values[labels == label].sum(axis=0) for label in distinct])
