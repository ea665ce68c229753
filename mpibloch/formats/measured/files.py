"""Opens a binary file of measurements by its extension."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from mpibloch.errors import InputError
from mpibloch.formats.hdf5 import read_hdf5
from mpibloch.formats.inputs import open_input
from mpibloch.formats.measured.hyperspy import hyperspy_recordings
from mpibloch.formats.measured.panta_rhei import read_prz
from mpibloch.formats.measured.py4dstem import py4dstem_recordings
from mpibloch.formats.measured.recording import Recording, uncalibrated
from mpibloch.formats.measured.rosetta import READERS, rosetta_recordings
from mpibloch.formats.measured.tiff import read_tiff

_HDF5 = (".hspy", ".h5", ".hdf5")
SUFFIXES = (".tif", ".tiff", ".npy", ".img", ".prz", *_HDF5, *READERS)
MAX_RAW_SIDE = 8192


def is_binary(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


@contextmanager
def recordings(path: Path) -> Iterator[list[Recording]]:
    """Their data can be read within the block, where every failure becomes a message that names the file."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    suffix = path.suffix.lower()
    try:
        if suffix in _HDF5 or (suffix == ".emd" and _is_py4dstem(path)):
            with read_hdf5(path) as file:
                yield _in_hdf5(file)
        elif suffix in READERS:
            yield rosetta_recordings(path)
        else:
            yield [{".npy": _numpy, ".img": _raw_square, ".prz": read_prz}.get(suffix, read_tiff)(path)]
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"{path}: cannot be read as {suffix}: {error}") from None


def _is_py4dstem(path: Path) -> bool:
    """RosettaSciIO reads Velox's EMD and the Berkeley EMD before version 1."""
    with read_hdf5(path) as file:
        return "emd_group_type" in file.attrs


def _in_hdf5(file: h5py.File) -> list[Recording]:
    if found := hyperspy_recordings(file) or py4dstem_recordings(file):
        return found
    raise InputError(
        "of HDF5 files, only HyperSpy's signals and py4DSTEM's patterns are read, and this holds neither; "
        "save the data as .hspy, .tif or .npy"
    )


def _numpy(path: Path) -> Recording:
    open_input(path).close()  # so that no output replaces it
    return uncalibrated(np.load(path, mmap_mode="r", allow_pickle=False))


def _raw_square(path: Path) -> Recording:
    """As Felix keeps its patterns. Other bytes, read in this way, give absurd exponents."""
    size = path.stat().st_size
    side = math.isqrt(size // 8)
    if 8 * side**2 == size and side <= MAX_RAW_SIDE:
        with open_input(path) as stream:
            image = np.frombuffer(stream.read(), "<f8").reshape(side, side)
        sizes = np.abs(image[image != 0])
        if ((sizes > 1e-30) & (sizes < 1e15)).all():
            return uncalibrated(image)
    raise InputError(".img is read only as a square of little-endian 64-bit floats, without a header")
