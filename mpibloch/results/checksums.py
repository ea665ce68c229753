"""Checksums that tell what a run wrote from what a crash, a bad disk or a lost write left in its place."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.formats.hdf5 import read_values

SLAB_VALUES = 1 << 21  # read at once
DONE, SUMS, SHARES = "restart/done", "restart/checksums", "restart/shares"
HIGHEST = "restart/highest"  # of a pattern, which is a current
COUNTS = "n2_in", "n2_out", "n4", "n8", "nqq"
OWN = "axes", "counts", "edges", "errors", "intensity", "job", "magnetic", "restart"  # a user may add others
# Two digests. The first also holds each dataset's place, which a run must be sure of before it writes there.
_SEAL, _CONTENTS = "seal", "contents"

Poll = Callable[[], None]  # raises if the run is to stop
Arrays = Mapping[str, Any]  # a result file, or the arrays that were read from it


def column_sums(values: Floats, columns: Integers, first_row: int = 0) -> np.ndarray:
    """Of values[row, column]. They add up over rows and columns, and change if a value changes or moves."""
    rows = np.arange(first_row + 1, first_row + 1 + len(values), dtype=np.uint64)
    places = _mixed(rows)[:, None] + columns.astype(np.uint64)
    return np.asarray(_mixed(np.asarray(values, float).view(np.uint64) + places).sum(axis=0))


def stored_sums(items: Sequence[h5py.Dataset], columns: int, poll: Poll) -> np.ndarray:
    """The `column_sums` of datasets that are stacked as rows, and whose last axes hold the columns."""
    sums, row = np.zeros(columns, np.uint64), 0
    for item in items:
        for slab in _slabs(item, columns):
            poll()
            sums += column_sums(slab, np.arange(columns), row)
            row += len(slab)
    return sums


def bounded(values: Floats, file: Arrays) -> Floats:
    """Too few beams or samples can take a current below zero or above the beam's; the truth is within."""
    return np.clip(values, 0, np.asarray(file[HIGHEST])) if HIGHEST in file else values.copy()


def is_whole(file: Arrays, poll: Poll = lambda: None) -> bool:
    """Whether every tile is there as it was written. The tiles' checksums add up to that of the whole."""
    items = [file[name] for name in _computed(file)]
    columns = math.prod(file["intensity"].shape[2:])
    found, written = stored_sums(items, columns, poll).sum(), file[SUMS][...].sum()
    if SHARES in file:  # the tiles are shares, which the values are the sums of
        shares = file[SHARES][...]
        if stored_sums([shares], shares.shape[1], poll).sum() != written:
            return False
        totals = bounded(shares.reshape(len(shares), -1, columns).sum(axis=1), file)
        is_count = np.repeat([i.dtype.kind == "i" for i in items], [i.size // columns for i in items])
        totals[is_count] = totals[is_count].round().astype(np.int64)
        written = column_sums(totals, np.arange(columns)).sum()
    return bool(found == written and file[DONE][...].all())


def is_finished(file: h5py.File, poll: Poll = lambda: None) -> bool:
    """And undamaged, as far as it has checksums to tell."""
    return bool(file.attrs["complete"]) and (SUMS not in file or is_whole(file, poll))


def seal(file: h5py.File) -> None:
    """Vouches for all but the root's attributes, and the values that a run writes."""
    for name, digest in _digests(file).items():
        file["restart"].attrs[name] = np.frombuffer(digest, np.uint8)


def is_sealed(file: h5py.File) -> bool:
    matches = _matches(file)
    return matches[_SEAL] and all(matches.values())


def damage(file: h5py.File, values: Arrays, is_complete: bool) -> str | None:
    """What has changed since the run, in a file from which these values were read."""
    if "restart" not in file or (SUMS not in file and not file["restart"].attrs):  # 0.1.0 wrote no checksums
        return None
    # 0.2.0 wrote only the seal, which says nothing of a file that a user has compressed since.
    matches = _matches(file)
    if not (matches[_CONTENTS] if _CONTENTS in matches else file["intensity"].chunks or matches[_SEAL]):
        return "its axes or its job have changed"
    return "its values do not match their checksums" if is_complete and not is_whole(values) else None


def _matches(file: h5py.File) -> dict[str, bool]:
    """For each digest that the file holds, whether it is still true."""
    stored = file["restart"].attrs
    return {name: bytes(stored[name]) == digest for name, digest in _digests(file).items() if name in stored}


def _computed(file: Arrays) -> list[str]:
    """The datasets that tiles fill, in the order of the rows of a signal's layout."""
    edges = range(file["intensity"].shape[0])
    names = [f"edges/{edge}/site_{part}" for edge in edges for part in ("intensity", "magnetic")]
    names += [f"counts/{name}" for name in COUNTS] + [f"edges/{edge}/channels" for edge in edges]
    return ["intensity", "magnetic", *(name for name in names if name in file)]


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


def _digests(file: h5py.File) -> dict[str, bytes]:
    digests = {_SEAL: hashlib.sha256(), _CONTENTS: hashlib.sha256()}
    changing = {*_computed(file), DONE, SUMS, SHARES}

    def add(name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or name.split("/")[0] not in OWN:
            return
        labels = list(item.attrs.get("DIMENSION_LABELS", ()))
        values = "" if name in changing else repr(np.asarray(read_values(item)).tolist())
        for kind, place in (_SEAL, item.id.get_offset()), (_CONTENTS, None):
            layout = name, item.shape, item.dtype.str, place, item.attrs.get("units"), labels
            digests[kind].update((repr(layout) + values).encode())

    file.visititems(add)
    return {kind: digest.digest() for kind, digest in digests.items()}
