"""Checksums that tell what a run wrote from what a crash, a bad disk or a lost write left in its place."""

import hashlib
import math
from collections.abc import Collection, Iterator, Sequence

import h5py
import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.formats.hdf5 import read_values

SLAB_VALUES = 1 << 21  # read at once
_SEAL = "seal"


def column_sums(values: Floats, columns: Integers, first_row: int = 0) -> np.ndarray:
    """Of values[row, column]. They add up over rows and columns, and change if a value changes or moves."""
    rows = np.arange(first_row + 1, first_row + 1 + len(values), dtype=np.uint64)
    places = _mixed(rows)[:, None] + columns.astype(np.uint64)
    return np.asarray(_mixed(np.asarray(values, float).view(np.uint64) + places).sum(axis=0))


def stored_sums(items: Sequence[h5py.Dataset], columns: int) -> np.ndarray:
    """The `column_sums` of datasets that are stacked as rows, and whose last axes hold the columns."""
    sums, row = np.zeros(columns, np.uint64), 0
    for item in items:
        for slab in _slabs(item, columns):
            sums += column_sums(slab, np.arange(columns), row)
            row += len(slab)
    return sums


def seal(file: h5py.File, changing: Collection[str]) -> None:
    """Vouches for all but the values of the `changing` datasets and the root's attributes."""
    file["restart"].attrs[_SEAL] = np.frombuffer(_digest(file, changing), np.uint8)


def is_sealed(file: h5py.File, changing: Collection[str]) -> bool:
    return bytes(file["restart"].attrs[_SEAL]) == _digest(file, changing)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64: one to one, and each bit stirs all the others."""
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ bits >> np.uint64(31))


def _slabs(item: h5py.Dataset, columns: int) -> Iterator[Floats]:
    largest = max(columns, SLAB_VALUES)
    leading = next(axis for axis in range(item.ndim + 1) if math.prod(item.shape[axis:]) <= largest)
    for index in np.ndindex(item.shape[:leading]):
        yield item[index].reshape(-1, columns)


def _digest(file: h5py.File, changing: Collection[str]) -> bytes:
    digest = hashlib.sha256()

    def add(name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset):
            return
        labels = list(item.attrs.get("DIMENSION_LABELS", ()))
        layout = name, item.shape, item.dtype.str, item.id.get_offset(), item.attrs.get("units"), labels
        digest.update(repr(layout).encode())
        if name not in changing:
            digest.update(repr(np.asarray(read_values(item)).tolist()).encode())

    file.visititems(add)
    return digest.digest()
