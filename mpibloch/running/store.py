"""The team's hold on the result file: collective with parallel h5py, else through rank 0."""

import io
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpibloch.engine.problem import Problem
from mpibloch.engine.tiles import Tiling
from mpibloch.errors import RunError
from mpibloch.parallel.team import Team
from mpibloch.running.writer import Finished, Writer


class Store:
    """Every rank makes every call."""

    def __init__(self, team: Team, target: Path | io.BytesIO, problem: Problem, tiling: Tiling) -> None:
        self._team, self._target = team, target
        self.collective = team.size > 1 and isinstance(target, Path) and bool(h5py.get_config().mpi)
        self.seconds = 0.0
        self._writer: Writer | None = None

        def open_file() -> None:
            if self.collective or team.rank == 0:
                self._writer = Writer(target, problem, tiling, team.comm if self.collective else None)

        self._together(open_file)

    def done(self) -> np.ndarray:
        """On rank 0 alone."""
        assert self._writer is not None
        return self._writer.done()

    def write(self, finished: Finished) -> None:
        if not self.collective:
            self._team.wait()
            finished = [tile for part in self._team.gather(finished) for tile in part]
        self._with_writer(lambda writer: writer.write(finished))

    def record(self, **attributes: float) -> None:
        self._with_writer(lambda writer: writer.record(**attributes))

    def close(self) -> None:
        self._with_writer(Writer.close)

    def _with_writer(self, action: Callable[[Writer], None]) -> None:
        self._together(lambda: None if self._writer is None else action(self._writer))

    def _together(self, action: Callable[[], Any]) -> None:
        def timed() -> None:
            start = time.perf_counter()
            try:
                action()
            except (OSError, RuntimeError) as error:
                raise RunError(
                    f"{self._target}: writing failed ({' '.join(str(error).split())}). Is the disk full? "
                    "What was written before is kept, and the same command resumes"
                ) from None
            self.seconds += time.perf_counter() - start

        self._team.wait()  # HDF5 spins while it waits, and holds the interpreter that the worker needs
        self._team.together(timed, self.collective)
