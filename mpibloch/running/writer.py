"""Making, resuming and filling the result file."""

import io
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.engine.layout import Layout
from mpibloch.engine.problem import Problem
from mpibloch.engine.tiles import Tiling
from mpibloch.errors import InputError, RunError
from mpibloch.results.result import opened
from mpibloch.running.schema import Plan, lay_out
from mpibloch.version import VERSION

Finished = list[tuple[int, Floats]]  # tiles, and their values [row, position]


@dataclass(frozen=True)
class Earlier:
    """What an unfinished file holds."""

    plan: Plan
    compute_seconds: float


def inspect_output(path: Path, problem: Problem, overwrite: bool) -> Earlier | None:
    """The run to resume, if there is one. Refuses a file that must not be replaced."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: the output must be a file, and this is a folder or a device")
    if overwrite or not path.exists():
        return None
    try:
        with opened(path) as file:
            if file["job"].asstr()[()] != problem.job.text:
                raise InputError(f"{path}: it holds a different job")
            if file.attrs["complete"]:
                raise InputError(f"{path}: it already holds this job's finished result")
            if file.attrs["version"] != VERSION:
                raise InputError(
                    f"{path}: mpibloch {file.attrs['version']} began it, and only that can finish it"
                )
            if not os.access(path, os.W_OK):
                raise InputError(f"{path}: it is read-only")
            return Earlier(
                Plan.from_json(file["restart/plan"].asstr()[()]), float(file.attrs["compute_seconds"])
            )
    except InputError as error:
        raise InputError(f"{error}; choose another output with -o, or replace it with --overwrite") from None


def create(target: Path | io.BytesIO, problem: Problem, plan: Plan) -> None:
    """The file appears whole or not at all."""
    if isinstance(target, io.BytesIO):
        with h5py.File(target, "w") as file:
            lay_out(file, problem, plan)
        return
    draft = target.with_name(target.name + ".draft")
    try:
        # A Python file reports a full disk plainly, and leaves HDF5 nothing to close at exit.
        with draft.open("w+b", buffering=0) as stream:
            with h5py.File(stream, "w") as file:
                lay_out(file, problem, plan)
            os.fsync(stream.fileno())
        draft.replace(target)
    except (OSError, RuntimeError, ValueError) as error:
        raise RunError(f"{target}: cannot be written ({getattr(error, 'strerror', None) or error})") from None
    finally:
        draft.unlink(missing_ok=True)


class Writer:
    """With a communicator every rank makes every call, and the writes are collective."""

    def __init__(self, target: Path | io.BytesIO, problem: Problem, tiling: Tiling, comm: Any = None) -> None:
        self._layout, self._tiling, self._grid = Layout(problem), tiling, problem.grid
        self._transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        self._leads, self._on_disk = comm is None or comm.rank == 0, comm is None and isinstance(target, Path)
        if comm is not None:
            self._transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
            self._file = h5py.File(target, "r+", driver="mpio", comm=comm)
        else:
            self._file = h5py.File(target, "r+", **({"locking": False} if self._on_disk else {}))
        self._datasets = {name: self._file[name] for name in (*self._layout.shapes, "restart/done")}
        if tiling.shares > 1:
            self._datasets["restart/shares"] = self._file["restart/shares"]
        self._assembled = np.zeros(tiling.blocks if tiling.shares > 1 else 0, bool)

    def done(self) -> np.ndarray:
        """For each tile, whether the file holds it."""
        return np.asarray(self._datasets["restart/done"][...] != 0)

    def write(self, finished: Finished) -> None:
        """The numbers reach the disk before the marks that vouch for them."""
        if self._tiling.shares == 1:
            self._write_blocks(finished)
        else:
            parts = [(self._share_columns(tile), values) for tile, values in finished]
            columns, values = self._joined(parts)
            self._put(["restart/shares"], columns, [values], 1)
        self._flush()
        tiles = np.sort(np.array([tile for tile, _ in finished], np.int64))
        self._put(["restart/done"], tiles, [np.ones(len(tiles))], 1)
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

    def _share_columns(self, tile: int) -> Integers:
        block, share = divmod(tile, self._tiling.shares)
        return self._tiling.positions(block) + share * math.prod(self._grid)

    def _whole_blocks(self) -> Finished:
        """Blocks whose last share has come in, added up in a fixed order."""
        shares = self._tiling.shares
        fresh = np.flatnonzero(self.done().reshape(-1, shares).all(axis=1) & ~self._assembled)
        if not len(fresh):
            return []
        self._assembled[fresh] = True
        total = self._datasets["restart/shares"][...].reshape(self._layout.rows, shares, -1).sum(axis=1)
        return [(block, total[:, self._tiling.positions(block)]) for block in fresh.tolist()]

    def _write_blocks(self, blocks: Finished) -> None:
        positions, values = self._joined(
            [(self._tiling.positions(block), values) for block, values in blocks]
        )
        views = self._layout.split(values)
        arrays = [view.round() if name.startswith("counts/") else view for name, view in views.items()]
        self._put(list(views), positions, arrays, len(self._grid))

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


def _selection(dataset: h5py.Dataset, positions: Integers, axes: int) -> h5py.h5s.SpaceID:
    """The union of the runs of consecutive positions."""
    space, leading, grid = dataset.id.get_space(), dataset.shape[:-axes], dataset.shape[-axes:]
    space.select_none()
    starts = np.flatnonzero((np.diff(positions, prepend=-2) != 1) | (positions % grid[-1] == 0))
    corners = np.transpose(np.unravel_index(positions[starts], grid)).tolist()
    for corner, length in zip(corners, np.diff(starts, append=len(positions)).tolist(), strict=True):
        start, block = (0,) * len(leading) + tuple(corner), leading + (1,) * (axes - 1) + (length,)
        space.select_hyperslab(start, (1,) * len(start), block=block, op=h5py.h5s.SELECT_OR)
    return space
