"""A measured pattern from TIFF, NumPy or HyperSpy's format, with the calibration that the file holds."""

import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.geometry import Geometry
from mpibloch.errors import InputError

MAX_PIXELS, MIN_SIDE = 8192**2, 12
SUFFIXES = (".tif", ".tiff", ".npy", ".hspy")


@dataclass(frozen=True)
class Scale:
    """Of one axis: value = offset + step × index."""

    step: float
    offset: float
    unit: str

    def mrad(self, geometry: Geometry) -> float | None:
        """One step, or None if the unit is no angle. Microscopes give 1/nm and 1/Å without the 2π."""
        unit = unicodedata.normalize("NFKC", self.unit).lower().replace("−", "-").replace("å", "a")
        unit = re.sub(r"[\s^{}$()\[\]]|\\u00c5", lambda found: "a" * (len(found[0]) > 1), unit)
        per_angstrom = 2e3 * math.pi / geometry.wavenumber
        factors = {"mrad": 1.0, "rad": 1e3, "g": 1e3 * geometry.g_length / geometry.wavenumber}
        factors |= dict.fromkeys(("deg", "°", "degree", "degrees"), 1e3 * math.pi / 180)
        factors |= dict.fromkeys(("1/nm", "nm-1"), per_angstrom / 10)
        factors |= dict.fromkeys(("1/a", "a-1", "1/angstrom"), per_angstrom)
        return (
            factors[unit] * self.step if unit in factors and self.step and math.isfinite(self.step) else None
        )


def read_pattern(path: Path) -> tuple[Floats, tuple[Scale, Scale] | None]:
    """The image as [row, column], and the scales of its columns and its rows."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    reader = {".npy": _numpy, ".hspy": _hyperspy}.get(path.suffix.lower(), _tiff)
    try:
        image, scales = reader(path)
        return as_image(image), scales
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"{path}: cannot be read as an image: {error}") from None


def as_image(array: Any) -> Floats:
    _check_shape(np.shape(array))
    if np.asarray(array).dtype.kind not in "fiu":
        raise InputError(f"the pattern must hold real numbers, not {np.asarray(array).dtype}")
    image = np.ma.filled(np.ma.asarray(array, float), np.nan).squeeze()
    image = np.where(np.isfinite(image), image, np.nan)
    if np.isfinite(image).sum() < MIN_SIDE**2 or not np.nanmax(image) > max(np.nanmin(image), 0):
        raise InputError("the pattern is blank")
    return image


def _check_shape(shape: tuple[int, ...]) -> None:
    sides = [side for side in shape if side != 1]
    if len(sides) != 2:
        raise InputError(f"expected one grey-scale image, and this has the shape {tuple(shape)}")
    if min(sides) < MIN_SIDE or math.prod(sides) > MAX_PIXELS:
        raise InputError(f"{sides[0]} × {sides[1]} pixels are outside the limits, {MIN_SIDE}² to 8192²")


def _numpy(path: Path) -> tuple[Any, None]:
    return np.load(path, mmap_mode="r", allow_pickle=False), None


def _hyperspy(path: Path) -> tuple[Any, tuple[Scale, Scale] | None]:
    with h5py.File(path) as file:
        signals = [group for group in file.get("Experiments", {}).values() if "data" in group]
        if len(signals) != 1:
            raise InputError(f"expected one HyperSpy signal, and found {len(signals)}")
        data = signals[0]["data"]
        _check_shape(data.shape)
        rows, columns = (signals[0][f"axis-{i}"].attrs for i, side in enumerate(data.shape) if side > 1)
        if "scale" not in rows or "scale" not in columns:
            raise InputError("its axes are not evenly spaced")
        x, y = (
            Scale(float(a["scale"]), float(a["offset"]), _text(a.get("units", ""))) for a in (columns, rows)
        )
        return data[()], (x, y)


def _tiff(path: Path) -> tuple[Any, tuple[Scale, Scale] | None]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = max(file.series, key=lambda series: series.size)  # not the thumbnail
        _check_shape(series.shape)
        tags, imagej = series.keyframe.tags, file.imagej_metadata or {}
        if 65009 in tags and 65010 in tags:  # DigitalMicrograph's, which HyperSpy writes too
            x, y = (
                Scale(
                    tags.valueof(65009 + i), tags.valueof(65006 + i, 0.0), _text(tags.valueof(65003 + i, ""))
                )
                for i in range(2)
            )
        elif "unit" in imagej:
            x, y = (
                Scale(1 / density, -imagej.get(f"{letter}origin", 0) / density, str(imagej["unit"]))
                for letter, density in zip("xy", series.keyframe.resolution, strict=True)
            )
        else:
            return series.asarray(), None
        return series.asarray(), (x, y)


def _text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
