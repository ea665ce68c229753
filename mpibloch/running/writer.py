"""Filling the result file."""

import io
import math
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.results.checksums import DONE, HIGHEST, SHARES, SUMS, Poll, bounded, column_sums, stored_sums
from mpibloch.running.tiles import Tiling
from mpibloch.simulation.simulation import Simulation

Finished = list[tuple[int, Floats]]  # tiles, and their values [row, position]
# ROMIO's data sieving reads, changes and rewrites the bytes between a rank's own, under a file lock. Where
# locks do not hold across nodes, that undoes other ranks' writes. Collective buffering needs no lock.
HINTS = {"romio_ds_write": "disable", "romio_cb_write": "enable"}


class Writer:
    """With a communicator every rank makes every call, and the writes are collective."""

    def __init__(
        self, target: Path | io.BytesIO, simulation: Simulation, tiling: Tiling, comm: Any = None
    ) -> None:
        self._layout, self._tiling, self._grid = simulation.layout, tiling, simulation.grid
        self._transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        self._leads, self._on_disk = comm is None or comm.rank == 0, comm is None and isinstance(target, Path)
        if comm is not None:
            self._transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
            self._file = _open_together(target, comm)
        else:
            self._file = h5py.File(target, "r+", **({"locking": False} if self._on_disk else {}))
        names = [*self._layout.shapes, DONE, SUMS, *([SHARES] if tiling.shares > 1 else [])]
        self._datasets = {name: self._file[name] for name in names}
        self._bounds = {HIGHEST: self._file[HIGHEST][()]} if HIGHEST in self._file else {}
        self._assembled = np.zeros(tiling.blocks if tiling.shares > 1 else 0, bool)

    def done(self) -> np.ndarray:
        """For each tile, whether the file holds it."""
        return np.asarray(self._datasets[DONE][...] != 0)

    def damaged(self, poll: Poll) -> Integers:
        """The tiles that are marked as done, and whose numbers are not those that were written."""
        count = math.prod(self._grid) * self._tiling.shares
        names = [SHARES] if self._tiling.shares > 1 else self._layout.shapes
        found = stored_sums([self._datasets[n] for n in names], count, poll)
        written = self._datasets[SUMS][...]
        done = np.flatnonzero(self.done()).tolist()
        return np.array([t for t in done if found[self._columns(t)].sum() != written[t]], np.int64)

    def forget(self, tiles: Integers) -> None:
        """Puts their places back to "not yet computed"."""
        self._put([DONE], tiles, [np.zeros(len(tiles))], 1)
        for block in np.unique(tiles // self._tiling.shares).tolist():
            blank = np.full((self._layout.rows, len(self._tiling.positions(block))), np.nan)
            self._write_blocks([(block, blank)])
        self._flush()

    def write(self, finished: Finished) -> None:
        """The numbers reach the disk before the marks that vouch for them."""
        finished = sorted(finished, key=lambda item: item[0])
        parts = [(self._columns(tile), values) for tile, values in finished]
        if self._tiling.shares == 1:
            self._write_blocks(finished)
            parts = [(columns, self._as_stored(values)) for columns, values in parts]
        else:
            columns, values = self._joined(parts)
            self._put([SHARES], columns, [values], 1)
        tiles = np.array([tile for tile, _ in finished], np.int64)
        sums: Any = np.array([column_sums(values, columns).sum() for columns, values in parts], np.uint64)
        self._put([SUMS], tiles, [sums], 1)
        self._flush()
        self._put([DONE], tiles, [np.ones(len(tiles))], 1)
        self._flush()
        if self._tiling.shares > 1:
            self._flush()  # MPI shows other ranks' writes only after a second synchronisation
            self._write_blocks(self._whole_blocks() if self._leads else [])
            self._flush()

    def record(self, **attributes: float) -> None:
        for name, value in attributes.items():
            self._file.attrs.modify(name, value)
        self._flush()

    def close(self) -> None:
        self._file.close()

    def _columns(self, tile: int) -> Integers:
        block, share = divmod(tile, self._tiling.shares)
        return self._tiling.positions(block) + share * math.prod(self._grid)

    def _whole_blocks(self) -> Finished:
        """Blocks whose last share has come in, added up in a fixed order."""
        shares = self._tiling.shares
        fresh = np.flatnonzero(self.done().reshape(-1, shares).all(axis=1) & ~self._assembled)
        if not len(fresh):
            return []
        self._assembled[fresh] = True
        total = self._sum_of_shares()
        return [(block, total[:, self._tiling.positions(block)]) for block in fresh.tolist()]

    def _sum_of_shares(self) -> Floats:
        shares = self._datasets[SHARES][...].reshape(self._layout.rows, self._tiling.shares, -1)
        return np.asarray(shares.sum(axis=1))

    def _as_stored(self, values: Floats) -> Floats:
        """Counts are whole numbers, and −1 where not computed."""
        values = bounded(values, self._bounds)
        for name, view in self._layout.split(values).items():
            if self._datasets[name].dtype.kind == "i":
                view[...] = np.nan_to_num(view, nan=-1).round().astype(np.int64)
        return values

    def _write_blocks(self, blocks: Finished) -> None:
        parts = [(self._tiling.positions(block), values) for block, values in blocks]
        positions, values = self._joined(parts)
        views = self._layout.split(self._as_stored(values))
        self._put(list(views), positions, list(views.values()), len(self._grid))

    def _joined(self, parts: list[tuple[Integers, Floats]]) -> tuple[Integers, Floats]:
        """In rising order of position, as HDF5 walks a selection."""
        positions = np.concatenate([np.zeros(0, np.int64), *(positions for positions, _ in parts)])
        values = np.hstack([np.zeros((self._layout.rows, 0)), *(values for _, values in parts)])
        order = np.argsort(positions)
        return positions[order], np.take(values, order, axis=1)

    def _put(self, names: list[str], positions: Integers, arrays: list[Numbers], axes: int) -> None:
        """Writes array[..., position], where a position is a flat index into the last `axes` axes."""
        selections: dict[tuple[int, ...], h5py.h5s.SpaceID] = {}
        for name, array in zip(names, arrays, strict=True):
            dataset = self._datasets[name]
            if dataset.shape not in selections:
                selections[dataset.shape] = _selection(dataset, positions, axes)
            # A conversion inside HDF5 would break collective I/O, and a rank with nothing must still call.
            data = np.ascontiguousarray(array if array.size else [0], dataset.dtype)
            memory = h5py.h5s.create_simple((data.size,))
            if not array.size:
                memory.select_none()
            dataset.id.write(memory, selections[dataset.shape], data, dxpl=self._transfer)

    def _flush(self) -> None:
        self._file.flush()  # under MPI this is MPI_File_sync
        if self._on_disk:
            os.fsync(self._file.id.get_vfd_handle())


def _open_together(path: Path | io.BytesIO, comm: Any) -> h5py.File:
    from mpi4py import MPI

    info = MPI.Info.Create()
    try:
        info.update(HINTS)
        return h5py.File(path, "r+", driver="mpio", comm=comm, info=info)
    finally:
        info.Free()


def _selection(dataset: h5py.Dataset, positions: Integers, axes: int) -> h5py.h5s.SpaceID:
    """The union of the runs of consecutive positions."""
    space = dataset.id.get_space()
    leading, grid = dataset.shape[:-axes], dataset.shape[-axes:]
    space.select_none()
    starts = np.flatnonzero((np.diff(positions, prepend=-2) != 1) | (positions % grid[-1] == 0))
    corners = np.transpose(np.unravel_index(positions[starts], grid)).tolist()
    for corner, length in zip(corners, np.diff(starts, append=len(positions)).tolist(), strict=True):
        start, block = (0,) * len(leading) + tuple(corner), leading + (1,) * (axes - 1) + (length,)
        space.select_hyperslab(start, (1,) * len(start), block=block, op=h5py.h5s.SELECT_OR)
    return space
