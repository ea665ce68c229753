"""CEOS Panta Rhei's .prz: a NumPy archive of the data and their tags, which older versions pickle."""

import io
import json
import math
import pickle
import struct
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from mpibloch.errors import InputError
from mpibloch.formats.inputs import open_input
from mpibloch.formats.measured.recording import Acquisition, Recording, Scale, as_text, check_size

MAX_TAG_BYTES = 16_000_000
_PLACES = {"ScanY": -2, "ScanX": -1, "CameraY": 1, "CameraX": 2}  # the order in which axes are wanted


def read_prz(path: Path) -> Recording:
    with open_input(path) as stream, zipfile.ZipFile(stream) as archive:
        data, tags = _data(stream, archive), _tags(archive)

    def of_axis(key: str, axis: int) -> Any:
        """Its lists begin with the fastest axis."""
        entries, index = tags.get(key) or (), data.ndim - 1 - axis
        return entries[index] if index < len(entries) else None

    def scale(axis: int) -> Scale:
        if given := of_axis("device.calib", axis):
            is_loss = tags.get("filter.mode") == "EELS" and of_axis("content.types", axis) == "Energy"
            # The camera counts the energy that is left.
            value = -given["value"] if is_loss else given["value"]
            binning = given.get("pixel_factor", 1)
        elif given := of_axis("inherited.calib", axis):  # as HyperSpy writes it
            value = given["value"]
            binning = given.get("pixel_factor", (of_axis("ref_size", axis) or 0) / data.shape[axis] or 1)
        else:
            return Scale()
        return Scale(float(value * binning), float(value * given["offset"]), as_text(given.get("unit")))

    order = sorted(range(data.ndim), key=lambda axis: _PLACES.get(of_axis("content.types", axis), 0))
    acquisition = Acquisition.of(
        (tags.get("electron_gun.voltage") or 0) / 1e3,
        (tags.get("condenser.convergence_semi_angle") or 0) * 1e3,
        (tags.get("filter.collection_semi_angle") or 0) * 1e3,
    )
    return Recording(data.transpose(order), tuple(map(scale, order)), acquisition)


def _data(stream: IO[bytes], archive: zipfile.ZipFile) -> np.ndarray:
    """Unpacked if they are compressed, and else read only where they are used."""
    entry = archive.getinfo("data.npy")
    with archive.open(entry) as member:
        shape, is_fortran, dtype = _header(member)
        size, start = dtype.itemsize * math.prod(shape), member.tell()
        if dtype.hasobject or start + size > entry.file_size:
            raise InputError("its data are cut short, or are no numbers")
        if entry.compress_type != zipfile.ZIP_STORED:
            check_size(size, "a compressed .prz")
            member.seek(0)
            return np.asarray(np.lib.format.read_array(member, allow_pickle=False))
    # ZIP's local header ends with the lengths of two fields that follow it.
    stream.seek(entry.header_offset + 26)
    start += entry.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))
    return np.memmap(stream, dtype, "r", start, shape, "F" if is_fortran else "C")


def _header(member: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    is_first_version = np.lib.format.read_magic(member) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    return read(member)


def _tags(archive: zipfile.ZipFile) -> dict[str, Any]:
    names = [name for name in ("meta_data_json.npy", "meta_data.npy") if name in archive.namelist()]
    if not names:
        return {}
    if archive.getinfo(names[0]).file_size > MAX_TAG_BYTES:
        raise InputError(f"its tags are past the limit of {MAX_TAG_BYTES / 1e6:g} MB")
    member = io.BytesIO(archive.read(names[0]))
    dtype = _header(member)[2]
    if dtype.hasobject:
        return dict(_TagReader(member).load().state[-1][0])
    return dict(json.loads(np.frombuffer(member.read(), dtype)[0])[0])


class _Inert:
    """Stands for any object of a pickle, and only keeps what that object would have been made from."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


def _number(dtype: _Inert, content: Any) -> Any:
    """A scalar of NumPy's."""
    plain = np.dtype(f"{dtype.state[1]}{dtype.arguments[0]}")
    return np.frombuffer(content, plain)[0].item() if plain.kind in "fiubU" and content else None


class _TagReader(pickle.Unpickler):
    """Builds dicts, lists, text and numbers. Nothing that the file names is imported or called."""

    def find_class(self, module: str, name: str) -> Any:
        return _number if module.endswith("multiarray") and name == "scalar" else type("Inert", (_Inert,), {})
