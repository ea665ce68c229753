"""TIFF, with the calibration of ImageJ or DigitalMicrograph. Cameras add previews, which are passed over."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch.errors import InputError
from mpibloch.formats.inputs import open_input
from mpibloch.formats.measured.imagej import calibrated
from mpibloch.formats.measured.recording import Recording, Scale, as_text, check_size

_UNIT, _OFFSET, _STEP = 65003, 65006, 65009  # DigitalMicrograph's tags for x; those for y and z follow


def read_tiff(path: Path) -> Recording:
    import tifffile

    with open_input(path) as stream, tifffile.TiffFile(stream) as file:
        series, *others = sorted(file.series, key=_rank, reverse=True)
        if others and _rank(others[0]) == _rank(series):
            raise InputError("it holds several images of one size and depth; save the one to use alone")
        check_size(series.nbytes, "a TIFF")
        data = series.asarray()
        if "S" in series.axes and _is_coloured(series):
            data = _grey(path, np.moveaxis(data, series.axes.index("S"), 0))
        elif series.keyframe.is_imagej:
            data = calibrated(data, file.imagej_metadata or {}, is_inverted=series.keyframe.photometric == 0)
        scales = [_scale(file, series.keyframe, number) for number in range(data.ndim)]
        return Recording(data, tuple(reversed(scales)))


def _is_coloured(series: Any) -> bool:
    return bool(series.keyframe.samplesperpixel > 1 and series.keyframe.photometric > 1)


def _rank(series: Any) -> tuple[bool, bool, bool, int]:
    """A preview may come first, and may be the larger; but it is coloured, marked as one, or of 8 bits."""
    return not _is_coloured(series), not series.keyframe.is_reduced, series.dtype.itemsize > 1, series.size


def _grey(path: Path, colours: np.ndarray) -> np.ndarray:
    if not (colours[1:3] == colours[0]).all():
        raise InputError("expected one grey-scale image, and this is a picture in colour; export the counts")
    warnings.warn(f"{path} is a grey picture saved in colour, so its values may not be counts", stacklevel=1)
    return np.asarray(colours[0])


def _scale(file: Any, page: Any, number: int) -> Scale:
    """Of x, y or z."""
    tags = page.tags
    if number < 3 and _STEP + number in tags:
        unit = as_text(tags.valueof(_UNIT + number, ""))
        return Scale(tags.valueof(_STEP + number), tags.valueof(_OFFSET + number, 0.0), unit)
    imagej = file.imagej_metadata if page.is_imagej else None
    if number < 2 and imagej and "unit" in imagej:
        letter, density = "xy"[number], page.resolution[number]
        unit = imagej.get(f"{letter}unit", imagej["unit"])
        return Scale(1 / density, -imagej.get(f"{letter}origin", 0) / density, str(unit))
    return Scale()
