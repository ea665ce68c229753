"""The self-checks before the first tile, shared among the ranks and resumable.

For a wide aperture they can take many minutes. They are the same calls in the same order in every run of a
job, so their results, kept in OUT.checks until the result file exists, let a later run skip ahead.
"""

import io
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch.errors import RunError, Stopped
from mpibloch.formats.outputs import drafted, remove_drafts, side_file
from mpibloch.parallel.team import Team
from mpibloch.running.loop import Timing
from mpibloch.version import VERSION

ROUND = 8  # calls on each rank between looks at the clock
PATIENCE_SECONDS = 20.0  # --max-time does not cut checks shorter than this
_MARK = b"mpibloch self-checks\n"  # then a NumPy archive, which has checksums of its own


class Journal:
    def __init__(self, team: Team, output: Path | None, job_text: str, timing: Timing) -> None:
        self._team, self._timing, self._identity = team, timing, VERSION + job_text
        self._path = team.from_first(lambda: output and side_file(output, "checks", _MARK))
        self._results: list[np.ndarray] = team.from_first(self._read)
        self._used = 0
        self._began = self._saved = time.monotonic()

    def map(self, function: Callable[[Any], np.ndarray], items: Sequence[Any]) -> list[np.ndarray]:
        while (known := len(self._results) - self._used) < len(items):
            try:
                self._results += self._team.map(function, items[known : known + ROUND * self._team.size])
                self._team.from_first(self._mind_the_clock)
            except Stopped:
                self._team.from_first(self._save)
                raise
        self._used += len(items)
        return self._results[self._used - len(items) : self._used]

    def discard(self) -> None:
        if self._path and self._team.rank == 0:
            remove_drafts(self._path)
            with suppress(OSError):
                if self._path.stat().st_size:
                    self._path.unlink()

    def _mind_the_clock(self) -> None:
        now = time.monotonic()
        if now > max(self._timing.deadline, self._began + PATIENCE_SECONDS):
            raise Stopped("stopped by --max-time during the self-checks; the same command resumes them")
        if now > self._saved + self._timing.write_every:
            self._save()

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
