"""py4DSTEM's files. Each version nests the arrays and their calibration in its own way."""

import os
import re
from typing import Any

import h5py
import numpy as np

from mpibloch.formats.hdf5 import read_values
from mpibloch.formats.measured.recording import Recording, Scale, as_text

_PATTERNS = ("DataCube", "DiffractionSlice", "VirtualDiffraction", "DiffractionImage", "Array", "")
_OTHER_FOLDERS = re.compile(r"/(realslices|real|counted_datacubes)/")  # before version 0.13


def py4dstem_recordings(file: h5py.File) -> list[Recording]:
    """Its scans and patterns, without the images and probes that were made from them."""
    groups: list[h5py.Group] = []
    file.visititems(lambda _, item: groups.append(item) if isinstance(item, h5py.Group) else None)
    calibrations = [group for group in groups if "Q_pixel_size" in group]
    return [_recording(group, calibrations) for group in groups if _holds_patterns(group)]


def _holds_patterns(group: h5py.Group) -> bool:
    kind = group.attrs.get("python_class", group.attrs.get("py4dstem_class", ""))
    return (
        "emd_group_type" in group.attrs
        and isinstance(group.get("data", group.get("datacube")), h5py.Dataset)
        and as_text(kind) in _PATTERNS
        and not _OTHER_FOLDERS.search(group.name)
        and not group.name.endswith(("dp_max", "dp_median"))  # these are no counts
    )


def _recording(group: h5py.Group, calibrations: list[h5py.Group]) -> Recording:
    data = group.get("data", group.get("datacube"))
    first = 0 if "dim0" in group else 1
    scales = [_listed_scale(group.get(f"dim{first + axis}")) for axis in range(data.ndim)]
    if calibrations and data.ndim in (2, 4):
        # The axes of a mean pattern stay in pixels, and those of a scan mix pixels with 1/Å in their origin.
        nearest = max(calibrations, key=lambda other: len(os.path.commonpath([other.name, group.name])))
        calibrated = [_calibrated_scale(nearest, name) for name in ("qx0", "qy0")]
        if calibrated[0].is_angle:
            scales[-2:] = calibrated
    return Recording(data, tuple(scales), title=group.name.rpartition("/")[2])


def _listed_scale(axis: Any) -> Scale:
    """An even axis may list just its first two values."""
    if not isinstance(axis, h5py.Dataset) or axis.dtype.kind not in "fiu" or axis.size < 2:
        return Scale()
    first, second = map(float, axis[:2])
    return Scale(second - first, first, as_text(axis.attrs.get("units", "")))


def _calibrated_scale(calibration: h5py.Group, origin: str) -> Scale:
    """The origin is in pixels, and may be given for each place of the scan."""

    def value(name: str, default: Any) -> Any:
        return read_values(calibration[name]) if isinstance(calibration.get(name), h5py.Dataset) else default

    def number(name: str) -> float:
        found = np.asarray(value(name, 0))
        return float(found.mean()) if found.dtype.kind in "fiu" else 0.0

    step = number("Q_pixel_size")
    return Scale(step, -step * number(origin), as_text(value("Q_pixel_units", "")))
