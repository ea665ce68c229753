"""What every reader gives: an array, its axes, and the microscope's settings."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.errors import InputError

MAX_VALUES = 2**33  # in one region; they are read a row at a time
_ELECTRONVOLTS = {"ev": 1.0, "kev": 1e3, "mev": 1e-3}


@dataclass(frozen=True, eq=False)
class Scale:
    """Of one axis: value = offset + step × index, unless `values` lists them."""

    step: float = 1.0
    offset: float = 0.0
    unit: str = ""
    values: Floats | None = None

    @property
    def is_energy(self) -> bool:
        return self._plain_unit in _ELECTRONVOLTS

    def energies(self, count: int) -> Floats:
        """In eV."""
        values = self.offset + self.step * np.arange(count) if self.values is None else self.values
        return np.asarray(_ELECTRONVOLTS[self._plain_unit] * values)

    def mrad(self, wavenumber: float, mrad_per_g: float) -> float | None:
        """One step, or None if the unit is no angle. Microscopes give 1/nm and 1/Å without the 2π."""
        per_angstrom = 2e3 * math.pi / wavenumber
        factors = {"mrad": 1.0, "rad": 1e3, "g": mrad_per_g}
        factors |= dict.fromkeys(("deg", "°", "degree", "degrees"), 1e3 * math.pi / 180)
        factors |= dict.fromkeys(("1/nm", "nm-1", "n_m-1"), per_angstrom / 10)
        factors |= dict.fromkeys(("1/a", "a-1", "1/angstrom"), per_angstrom)
        factors |= dict.fromkeys(("1/m", "m-1"), per_angstrom / 1e10)
        if self._plain_unit in factors and self.step and math.isfinite(self.step):
            return factors[self._plain_unit] * self.step
        return None

    @property
    def _plain_unit(self) -> str:
        unit = unicodedata.normalize("NFKC", self.unit).lower().replace("−", "-")
        return re.sub(r"[\s^{}$()\[\]]", "", unit.replace("å", "a").replace("\\u00c5", "a"))


@dataclass(frozen=True)
class Acquisition:
    """None where the file does not say. The angles are semi-angles."""

    beam_kev: float | None = None
    convergence_mrad: float | None = None
    collection_mrad: float | None = None

    @classmethod
    def of(cls, beam_kev: Any, convergence_mrad: Any, collection_mrad: Any) -> "Acquisition":
        """Programs write zero or nothing for a setting that nobody entered."""
        return cls(*map(_positive, (beam_kev, convergence_mrad, collection_mrad)))


@dataclass(frozen=True)
class Region:
    """Pixels of a spectrum image or a scan: the column first, as HyperSpy and DigitalMicrograph count."""

    parts: tuple[slice, ...]
    text: str

    @classmethod
    def of(cls, given: Any) -> "Region":
        """From text such as "10:20,5", or from numbers and slices."""
        items = given if isinstance(given, tuple | list) else [given]
        text = ",".join(_slice_text(item) if isinstance(item, slice) else str(item) for item in items)
        words = [re.fullmatch(r"(\d{1,9})|(\d{0,9}):(\d{0,9})", w) for w in text.replace(" ", "").split(",")]
        parts = [
            slice(int(w[1]), int(w[1]) + 1) if w[1] else slice(int(w[2] or 0), int(w[3]) if w[3] else None)
            for w in words
            if w
        ]
        if len(parts) < len(words):
            raise InputError(f"region {text[:40]}: expected COLUMNS,ROWS in pixels from 0, such as 10:20,5")
        return cls(tuple(parts), text)


@dataclass(frozen=True, eq=False)
class Recording:
    data: Any  # anything that is sliced as an array is; it may be read only then
    scales: tuple[Scale, ...]
    acquisition: Acquisition = Acquisition()
    title: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.shape) if size != 1]

    @property
    def energy_axis(self) -> int | None:
        return next((axis for axis in self.long_axes if self.scales[axis].is_energy), None)

    def summed(self, kept: list[int], region: Region | None) -> Floats:
        """Over a region of the other axes, or else over all of it."""
        if np.dtype(self.data.dtype).kind not in "fiu":
            raise InputError(f"it must hold real numbers, not {self.data.dtype}")
        others = [axis for axis in reversed(self.long_axes) if axis not in kept]
        parts = [slice(0, size) for size in self.shape]
        if region is not None:
            sizes = " × ".join(str(self.shape[axis]) for axis in others) or "one"
            if len(region.parts) != len(others):
                raise InputError(f"region {region.text} does not fit its pixels, of which it has {sizes}")
            for axis, part in zip(others, region.parts, strict=True):
                parts[axis] = slice(part.start, self.shape[axis] if part.stop is None else part.stop)
                if not parts[axis].start < parts[axis].stop <= self.shape[axis]:
                    raise InputError(f"region {region.text} is empty, or outside its {sizes} pixels")
        if math.prod(part.stop - part.start for part in parts) > MAX_VALUES:
            raise InputError(f"it is past the limit of {MAX_VALUES:,} values; choose a region")
        dropped = tuple(axis for axis in range(len(parts)) if axis not in kept)
        if not others:
            return np.asarray(self.data[tuple(parts)], float).squeeze(dropped)
        total, rows = np.zeros([self.shape[axis] for axis in kept]), parts[others[-1]]
        for row in range(rows.start, rows.stop):
            parts[others[-1]] = slice(row, row + 1)
            total += np.asarray(self.data[tuple(parts)]).sum(axis=dropped, dtype=float)
        return total


def uncalibrated(data: Any) -> Recording:
    return Recording(data, (Scale(),) * len(data.shape))


def as_text(value: Any) -> str:
    text = value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
    return "" if text in ("None", "_None_", "<undefined>") else text


def _slice_text(part: slice) -> str:
    ends = (part.start, part.stop) if part.step is None else (part.start, part.stop, part.step)
    return ":".join("" if end is None else str(end) for end in ends)


def _positive(value: Any) -> float | None:
    try:
        return float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None
