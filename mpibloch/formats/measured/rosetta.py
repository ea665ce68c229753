"""dm3, dm4, emd, mrc and the other formats of RosettaSciIO. It is under the GPL, and so it is optional."""

import logging
import math
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch.errors import InputError
from mpibloch.formats.inputs import open_input
from mpibloch.formats.measured.recording import Acquisition, Recording, Scale, as_text

# The module of rsciio that reads each. Its formats for other instruments are left out.
READERS = {
    **dict.fromkeys((".dm3", ".dm4"), "digitalmicrograph"),
    **dict.fromkeys((".emd", ".de5"), "emd"),
    **dict.fromkeys((".mrc", ".ali"), "mrc"),
    **dict.fromkeys((".ser", ".emi"), "tia"),
    ".blo": "blockfile",
    ".mib": "quantumdetector",
    ".mrcz": "mrcz",
    ".nxs": "nexus",
    ".prz": "pantarhei",
    ".rpl": "ripple",
    ".tvips": "tvips",
    ".unf": "semper",
}
_MICROSCOPE = "Acquisition_instrument.TEM."
_SETTINGS = ("beam_energy", "convergence_angle", "Detector.EELS.collection_angle")


def rosetta_recordings(path: Path) -> list[Recording]:
    suffix = path.suffix.lower()
    open_input(path).close()  # so that no output replaces it
    log = logging.getLogger("rsciio")
    try:
        module = import_module(f"rsciio.{READERS[suffix]}")
        level = log.level
        log.setLevel(logging.ERROR)  # it warns of dates and other tags that are not used here
        try:
            signals = module.file_reader(str(path), lazy=True)
        finally:
            log.setLevel(level)
    except ModuleNotFoundError as error:
        missing = str(error.name).partition(".")[0]
        if missing == "rsciio":
            raise InputError(
                f"{suffix} is read by RosettaSciIO: pip install rosettasciio (the extra mpibloch[files])"
            ) from None
        raise InputError(f"RosettaSciIO needs {missing} to read it: pip install {missing}") from None
    x_rays = [s for s in signals if str(_item(s["metadata"], "Signal.signal_type")).startswith("EDS")]
    return [_recording(signal) for signal in signals if not any(signal is other for other in x_rays)]


def _recording(signal: Mapping[str, Any]) -> Recording:
    ordered = sorted(enumerate(signal["axes"]), key=lambda pair: pair[1].get("index_in_array", pair[0]))
    scales = [_scale(axis) for _, axis in ordered]
    scales += [Scale()] * (len(signal["data"].shape) - len(scales))
    acquisition = Acquisition.of(*(_setting(signal, _MICROSCOPE + name) for name in _SETTINGS))
    title = as_text(_item(signal["metadata"], "General.title"))
    return Recording(signal["data"], tuple(scales), acquisition, title)


def _scale(axis: Mapping[str, Any]) -> Scale:
    unit = as_text(axis.get("units"))
    if "axis" in axis:
        return Scale(math.nan, math.nan, unit, np.asarray(axis["axis"], float))
    return Scale(float(axis.get("scale", 1)), float(axis.get("offset", 0)), unit)


def _setting(signal: Mapping[str, Any], name: str) -> Any:
    """Most readers leave the settings in the maker's tags, and give a mapping from those."""
    for tag, (target, convert) in signal.get("mapping", {}).items():
        if target == name and (value := _item(signal["original_metadata"], tag)) is not None:
            try:
                return convert(value) if convert else value
            except (TypeError, ValueError, KeyError):
                continue
    return _item(signal["metadata"], name)


def _item(tree: Any, path: str) -> Any:
    for key in path.split("."):
        tree = tree.get(key) if isinstance(tree, Mapping) else None
    return tree
