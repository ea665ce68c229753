"""The self-checks before the first tile, shared among the ranks and resumable.

They are the same calls in the same order in every run of a
job, so their results, kept in OUT.checks until the result file exists, let a later run skip ahead.
"""

import io
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

from mpibloch.errors import RunError, Stopped
from mpibloch.formats.outputs import drafted, remove_drafts, side_file
from mpibloch.parallel.stopping import in_background
from mpibloch.parallel.team import Team
from mpibloch.running.loop import Timing
from mpibloch.running.progress import Progress
from mpibloch.simulation.simulation import Mapper, Simulation
from mpibloch.version import VERSION

T = TypeVar("T")
ROUND_SECONDS = 1.0  # between meetings of the ranks, once the pace is known
PATIENCE_SECONDS = 2.0  # --max-time does not cut checks shorter than this
_MARK = b"mpibloch self-checks\n"  # then a NumPy archive, which has checksums of its own


class Journal:
    def __init__(
        self, team: Team, output: Path | None, simulation: Simulation, timing: Timing, progress: Progress
    ) -> None:
        self._team, self._timing = team, timing
        self._identity = VERSION + simulation.experiment.text
        self._meter = simulation.meter
        self._path = team.from_first(lambda: output and side_file(output, "checks", _MARK))
        self._results: list[np.ndarray] = team.from_first(self._read)
        self._progress, self._used, self._has_gained = progress, 0, False
        self._began = self._saved = time.monotonic()

    def conduct(self, checks: Callable[[Mapper], T]) -> T:
        """Runs the checks with a mapper that keeps their results."""
        try:
            return self._handing_over(checks) if self._team.stop.is_heard else checks(self._map)
        except Stopped:
            self._team.from_first(self._save)
            raise

    def _handing_over(self, checks: Callable[[Mapper], T]) -> T:
        """The checks run in the background, and hand each call to this thread, which alone may use MPI."""
        calls, answers = SimpleQueue[Any](), SimpleQueue[list[np.ndarray]]()

        def handed_over(*call: Any) -> list[np.ndarray]:
            calls.put(call)
            return answers.get()

        work = in_background(lambda: checks(handed_over))
        work.add_done_callback(lambda _: calls.put(None))

        def next_call() -> Any:
            call = calls.get()
            if call is None:
                work.result()  # its error, if it has one
            return call

        while call := self._team.stoppably(next_call):
            answers.put(self._map(*call))
        return work.result()

    def _map(self, function: Callable[[Any], np.ndarray], items: Sequence[Any]) -> list[np.ndarray]:
        calls = 1  # on each rank in a round
        while (known := len(self._results) - self._used) < len(items):
            start = time.monotonic()
            self._results += self._team.map(function, items[known : known + calls * self._team.size])
            self._has_gained = True
            calls = self._team.from_first(partial(self._after_round, calls, start, len(items)))
        self._used += len(items)
        return self._results[self._used - len(items) : self._used]

    def poll(self) -> None:
        """Every run gains something, so that resuming comes to an end."""
        if self._has_gained and time.monotonic() > max(self._timing.deadline, self._began + PATIENCE_SECONDS):
            raise Stopped("stopped by --max-time during the self-checks; the same command resumes them")

    def discard(self) -> None:
        if self._path and self._team.rank == 0:
            remove_drafts(self._path)
            with suppress(OSError):
                if self._path.stat().st_size:
                    self._path.unlink()

    def _after_round(self, calls: int, start: float, total: int) -> int:
        """Returns the calls for the next one."""
        self.poll()
        now = time.monotonic()
        if now > self._saved + self._timing.write_every:
            self._save()
        done, each = len(self._results) - self._used, calls * self._team.size
        left = (now - start) / each * (total - done) if done > each else 0  # the first round also sets up
        self._progress.checking(self._meter.stage, now - self._began, left)
        return int(max(1, min(8 * calls, calls * ROUND_SECONDS / (now - start + 1e-9))))

    def _save(self) -> None:
        self._saved = time.monotonic()
        if self._path and self._results:
            archive = io.BytesIO()
            np.savez(archive, np.array(self._identity), *self._results)
            with suppress(RunError), drafted(self._path) as stream:  # it only saves time
                stream.write(_MARK + archive.getvalue())

    def _read(self) -> list[np.ndarray]:
        if self._path:
            with (
                suppress(Exception),  # each kind of damage has an error of its own
                np.load(io.BytesIO(self._path.read_bytes().removeprefix(_MARK))) as saved,
            ):
                if str(saved["arr_0"]) == self._identity:
                    return [saved[f"arr_{index}"] for index in range(1, len(saved))]
        return []
