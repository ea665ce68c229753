"""Arrays with calibrated axes: what every exported file is made from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.job import values
from mpibloch.results.result import AXES, Result

Place = Mapping[str, float | str]  # a value on some of the axes, by their names


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    values: Floats
    units: str
    labels: tuple[str, ...] = ()  # of edges and sites

    @property
    def step(self) -> float | None:
        """None unless the values are evenly spaced."""
        if self.values.size < 2:
            return None
        step = float(self.values[-1] - self.values[0]) / (self.values.size - 1)
        return step if step and np.abs(np.diff(self.values) - step).max() < 1e-6 * abs(step) else None

    def text(self, index: int) -> str:
        if self.labels:
            return self.labels[index]
        return f"{self.name} {round(self.values[index], 9) + 0.0:.4g} {self.units}"

    def index(self, wanted: float | str) -> int:
        """Of a label, of a label's number from 0, or of the nearest value within the axis."""
        if self.labels:
            return self._label_index(str(wanted).strip())
        try:
            value = values.number(wanted)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        distinct = np.unique(self.values)
        ends = np.diff(distinct)[[0, -1]] / 2 if distinct.size > 1 else np.zeros(2)
        slack = ends + 1e-3 * np.abs(distinct).max() + 1e-9
        if not distinct[0] - slack[0] <= value <= distinct[-1] + slack[1]:
            span = f"{distinct[0]:g}" + f" to {distinct[-1]:g}" * (distinct.size > 1)
            raise InputError(f"{self.name} = {value:g} was not computed; the axis holds {span} {self.units}")
        return int(np.abs(self.values - value).argmin())

    def _label_index(self, wanted: str) -> int:
        if wanted.isdecimal() and len(wanted) < 9 and int(wanted) < len(self.labels):
            return int(wanted)
        words = set(wanted.lower().replace("-", " ").replace("_", " ").split())
        found = [i for i, label in enumerate(self.labels) if words and words <= set(label.lower().split())]
        found = [i for i, label in enumerate(self.labels) if label == wanted] or found
        if len(found) != 1:
            known = ", ".join(f"{i} ({label})" for i, label in enumerate(self.labels[:12]))
            cause = "fits several" if found else "is unknown"
            raise InputError(f"{self.name} {wanted[:40]!r} {cause}; there are {known}")
        return found[0]

    def sliced(self, part: slice) -> "Axis":
        return replace(self, values=self.values[part], labels=self.labels[part])


@dataclass(frozen=True, eq=False)
class Signals:
    """Several quantities on the same axes."""

    axes: tuple[Axis, ...]
    data: dict[str, Floats]
    units: dict[str, str]
    job: str  # its TOML text
    beam_kev: float

    def at(self, place: Place | None) -> "Signals":
        parts = slices(self.axes, place)
        axes = tuple(axis.sliced(part) for axis, part in zip(self.axes, parts, strict=True))
        return replace(self, axes=axes, data={name: array[parts] for name, array in self.data.items()})

    def only(self, name: str | None) -> "Signals":
        if name is not None and name not in self.data:
            raise InputError(f"data: there is no {name[:40]!r}, only {', '.join(self.data)}")
        return self if name is None else replace(self, data={name: self.data[name]})

    @property
    def varying(self) -> list[Axis]:
        return [axis for axis in self.axes if axis.values.size > 1]

    @property
    def fixed_text(self) -> str:
        """The axes that hold one value."""
        return ", ".join(axis.text(0) for axis in self.axes if axis.values.size == 1)


def slices(axes: Sequence[Axis], place: Place | None) -> tuple[slice, ...]:
    """Keeps every axis, and one value of those that the place names."""
    names, parts = [axis.name for axis in axes], [slice(None)] * len(axes)
    for typed, wanted in (place or {}).items():
        name = str(typed).strip().lower().replace("-", "_").replace(".", "_").removesuffix("_nm")
        if name not in names:
            raise InputError(f"at: there is no axis {str(typed)[:40]!r}, only {', '.join(names)}")
        index = axes[names.index(name)].index(wanted)
        parts[names.index(name)] = slice(index, index + 1)
    return tuple(parts)


def peak(array: Floats) -> tuple[slice, ...]:
    """The slices that keep the largest value. Of mirror images, which rounding alone parts, the last."""
    flat = np.nan_to_num(array, nan=-math.inf, posinf=-math.inf).ravel()
    last = np.flatnonzero(flat >= flat.max() - 1e-9 * abs(flat.max()))[-1]
    return tuple(slice(int(i), int(i) + 1) for i in np.unravel_index(last, array.shape))


def result_axes(result: Result) -> tuple[Axis, ...]:
    return tuple(
        Axis(name, result[f"axes/{name}"], result.units(name), result.edges if name == "edge" else ())
        for name in AXES
    )


def result_signals(result: Result) -> Signals:
    names = "intensity", "magnetic"
    data, units = {name: result[name] for name in names}, {name: result.units(name) for name in names}
    return Signals(result_axes(result), data, units, result["job"], result.job["beam"]["energy_kev"])
