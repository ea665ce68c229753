"""A measured pattern, with the calibration that its file holds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.formats.measured.files import recordings
from mpibloch.formats.measured.recording import Acquisition, Recording, Region, Scale, titles

MAX_PIXELS, MIN_SIDE = 8192**2, 12


@dataclass(frozen=True, eq=False)
class MeasuredImage:
    values: Floats  # [row, column], NaN where masked
    scales: tuple[Scale, Scale] = (Scale(), Scale())  # of its columns and its rows
    acquisition: Acquisition = Acquisition()


def read_pattern(path: Path, region: Region | None = None) -> MeasuredImage:
    """`region` sums the patterns of a scan."""
    with recordings(path) as found:
        recording = _pattern_among(found, is_scan=region is not None)
        kept = recording.pattern_axes
        _check_shape(tuple(recording.shape[axis] for axis in kept) if region else recording.shape)
        scales = [recording.scales[axis] for axis in kept]
        rows, columns = (Scale() if scale.is_placeholder else scale for scale in scales)
        if rows.values is not None or columns.values is not None:
            raise InputError("its axes are not evenly spaced")
        return MeasuredImage(as_image(recording.summed(kept, region)), (columns, rows), recording.acquisition)


def read_plain_image(path: Path, longest: int) -> Floats:
    """[row, column] of one grey-scale image, whatever its calibration."""
    with recordings(path) as found:
        recording = _pattern_among(found, is_scan=False)
        if len(recording.long_axes) != 2 or max(recording.shape) > longest:
            raise InputError(
                f"expected one grey-scale image of 2² to {longest}² pixels, not the shape {recording.shape}"
            )
        return np.asarray(recording.summed(recording.long_axes, None), float)


def as_image(array: Any) -> Floats:
    _check_shape(np.shape(array))
    if np.asarray(array).dtype.kind not in "fiu":
        raise InputError(f"the pattern must hold real numbers, not {np.asarray(array).dtype}")
    image = np.ma.filled(np.ma.asarray(array, float), np.nan).squeeze()
    image = np.where(np.isfinite(image), image, np.nan)
    if np.isfinite(image).sum() < MIN_SIDE**2 or not np.nanmax(image) > max(np.nanmin(image), 0):
        raise InputError("the pattern is blank")
    return image


def _pattern_among(found: list[Recording], is_scan: bool) -> Recording:
    """Beside a pattern, a file may hold profiles, spectra, images of the sample and their transforms."""

    def narrowed(test: Callable[[Recording], bool]) -> list[Recording]:
        return [one for one in found if test(one)] or found

    found = narrowed(lambda one: one.is_image)
    found = narrowed(lambda one: one.is_calibrated_pattern)
    found = narrowed(lambda one: not any(one.scales[axis].is_length for axis in one.pattern_axes))
    if is_scan or any(one.is_calibrated_pattern for one in found):  # else an image may be a scan's survey
        found = narrowed(lambda one: (len(one.long_axes) > 2) == is_scan)
    if len(found) != 1:
        has_scan = not is_scan and any(len(one.long_axes) > 2 for one in found)
        cure = "--region picks among the patterns of a scan" if has_scan else "save the one to use alone"
        raise InputError(f"expected one pattern, and found {titles(found)}; {cure}")
    return found[0]


def _check_shape(shape: tuple[int, ...]) -> None:
    sides = [side for side in shape if side != 1]
    if len(sides) != 2:
        cure = "; --region picks among the patterns of a scan" if len(sides) > 2 else ""
        raise InputError(f"expected one grey-scale image, and this has the shape {tuple(shape)}{cure}")
    if min(sides) < MIN_SIDE or math.prod(sides) > MAX_PIXELS:
        raise InputError(f"{sides[0]} × {sides[1]} pixels are outside the limits, {MIN_SIDE}² to 8192²")
