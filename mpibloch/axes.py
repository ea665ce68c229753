"""Values with named, calibrated axes, and the rule by which `--at` picks among them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.errors import InputError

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

    @property
    def title(self) -> str:
        name = self.name.replace("_", " ")
        return f"{name} ({self.units})" if self.units else name

    def text(self, index: int) -> str:
        if self.labels:
            return self.labels[index]
        return f"{self.name} {round(self.values[index], 9) + 0.0:.4g} {self.units}".rstrip()

    def index(self, wanted: float | str) -> int:
        """Of a label, of a label's number from 0, or of the nearest value within the axis."""
        if self.labels:
            return self._label_index(str(wanted).strip())
        value = self._number(wanted)
        distinct = np.unique(self.values)
        ends = np.diff(distinct)[[0, -1]] / 2 if distinct.size > 1 else np.zeros(2)
        slack = ends + 1e-3 * np.abs(distinct).max() + 1e-9
        if not distinct[0] - slack[0] <= value <= distinct[-1] + slack[1]:
            span = " to ".join(dict.fromkeys(f"{end:g}" for end in distinct[[0, -1]]))
            raise InputError(f"{self.name} = {value:g} was not computed; the axis holds {span} {self.units}")
        return int(np.abs(self.values - value).argmin())

    def matching(self, wanted: object) -> list[int]:
        """The labels that hold all these words, or the one with this number from 0."""
        text = str(wanted).strip()
        if text.isdecimal() and len(text) < 9 and int(text) < len(self.labels):
            return [int(text)]
        words = set(text.lower().replace("-", " ").replace("_", " ").split())
        found = [i for i, label in enumerate(self.labels) if words and words <= set(label.lower().split())]
        return [i for i, label in enumerate(self.labels) if label == text] or found

    @property
    def listing(self) -> str:
        return ", ".join(f"{i} ({label})" for i, label in enumerate(self.labels[:20]))

    def _label_index(self, wanted: str) -> int:
        found = self.matching(wanted)
        if len(found) != 1:
            cause = "fits several" if found else "is unknown"
            raise InputError(f"{self.name} {wanted[:40]!r} {cause}; there are {self.listing}")
        return found[0]

    def _number(self, wanted: object) -> float:
        """Also a fraction, such as 1/3."""
        numerator, is_fraction, denominator = str(wanted).replace("−", "-").partition("/")
        try:
            value = float(numerator) / (float(denominator) if is_fraction else 1)
        except (ValueError, ZeroDivisionError):
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{self.name}: expected a number without a unit, not {str(wanted)[:40]!r}")
        return value

    def sliced(self, part: slice) -> "Axis":
        return replace(self, values=self.values[part], labels=self.labels[part])


@dataclass(frozen=True, eq=False)
class Dataset:
    """Several quantities on the same axes."""

    axes: tuple[Axis, ...]
    data: dict[str, Floats]
    units: dict[str, str]
    job: str  # its TOML text
    settings: dict[str, float]  # of beam_kev, convergence_mrad and collection_mrad, those that have one value

    def at(self, place: Place | None) -> "Dataset":
        parts = slices(self.axes, place)
        axes = tuple(axis.sliced(part) for axis, part in zip(self.axes, parts, strict=True))
        return replace(self, axes=axes, data={name: array[parts] for name, array in self.data.items()})

    def only(self, name: str | None) -> "Dataset":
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


def named(axes: Sequence[Axis], typed: object) -> Axis:
    """Also as a job spells it: `thickness_nm`, `tilt.x`."""
    name = str(typed).strip().lower().replace("-", "_").replace(".", "_").removesuffix("_nm")
    for axis in axes:
        if name in (axis.name, f"{axis.name}_{axis.units.lower()}"):
            return axis
    raise InputError(f"there is no axis {str(typed)[:40]!r}, only {', '.join(axis.name for axis in axes)}")


def is_plane(across: str, up: str) -> bool:
    """Whether two axes span a picture, as x and y do, or tilt_x and tilt_y."""
    return across.rpartition("_")[2] == "x" and up == across[:-1] + "y"


def slices(axes: Sequence[Axis], place: Place | None) -> tuple[slice, ...]:
    """Keeps every axis, and one value of those that the place names."""
    parts = dict.fromkeys(axes, slice(None))
    for typed, wanted in (place or {}).items():
        axis = named(axes, typed)
        index = axis.index(wanted)
        parts[axis] = slice(index, index + 1)
    return tuple(parts.values())


def peak(array: Floats) -> tuple[slice, ...]:
    """The slices that keep the largest value. Of mirror images, which rounding alone parts, the last."""
    flat = np.nan_to_num(array, nan=-math.inf, posinf=-math.inf).ravel()
    last = np.flatnonzero(flat >= flat.max() - 1e-9 * abs(flat.max()))[-1]
    return tuple(slice(int(i), int(i) + 1) for i in np.unravel_index(last, array.shape))
