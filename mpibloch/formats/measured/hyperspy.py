"""HyperSpy's own format, which needs no extra library."""

import math
from typing import Any

import h5py
import numpy as np

from mpibloch.formats.measured.recording import Acquisition, Recording, Scale, as_text


def hyperspy_recordings(file: h5py.File) -> list[Recording]:
    return [_recording(group) for group in file.get("Experiments", {}).values() if "data" in group]


def _recording(group: h5py.Group) -> Recording:
    def setting(path: str, name: str) -> Any:
        return group[f"metadata/{path}"].attrs.get(name) if f"metadata/{path}" in group else None

    acquisition = Acquisition.of(
        setting("Acquisition_instrument/TEM", "beam_energy"),
        setting("Acquisition_instrument/TEM", "convergence_angle"),
        setting("Acquisition_instrument/TEM/Detector/EELS", "collection_angle"),
    )
    scales = tuple(_scale(group[f"axis-{number}"]) for number in range(group["data"].ndim))
    return Recording(group["data"], scales, acquisition, as_text(setting("General", "title")))


def _scale(axis: h5py.Group) -> Scale:
    unit = as_text(axis.attrs.get("units", ""))
    if "scale" in axis.attrs:
        return Scale(float(axis.attrs["scale"]), float(axis.attrs["offset"]), unit)
    if "axis" in axis:
        return Scale(math.nan, math.nan, unit, np.asarray(axis["axis"], float))
    return Scale()
