"""The self-checks before the first tile, shared among the ranks and resumable.

For a wide aperture they can take many minutes. They are the same calls in the same order in every run of a
job, so their results, kept in OUT.checks until the result file exists, let a later run skip ahead.
"""

import time
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch.errors import Stopped
from mpibloch.parallel.team import Team
from mpibloch.running.loop import Timing
from mpibloch.version import VERSION

ROUND = 8  # calls on each rank between looks at the clock
PATIENCE_SECONDS = 20.0  # --max-time does not cut checks shorter than this


class Journal:
    def __init__(self, team: Team, output: Path | None, job_text: str, timing: Timing) -> None:
        self._team, self._timing, self._identity = team, timing, VERSION + job_text
        self._path = output and output.with_name(output.name + ".checks")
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
            self._path.unlink(missing_ok=True)

    def _mind_the_clock(self) -> None:
        now = time.monotonic()
        if now > max(self._timing.deadline, self._began + PATIENCE_SECONDS):
            raise Stopped("stopped by --max-time during the self-checks; the same command resumes them")
        if now > self._saved + self._timing.write_every:
            self._save()

    def _save(self) -> None:
        self._saved = time.monotonic()
        if self._path and self._results:
            draft = self._path.with_name(self._path.name + ".draft")
            with suppress(OSError):  # it only saves time
                with draft.open("wb") as stream:
                    np.savez(stream, np.array(self._identity), *self._results)
                draft.replace(self._path)
            draft.unlink(missing_ok=True)

    def _read(self) -> list[np.ndarray]:
        if self._path:
            with (
                suppress(OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile),
                np.load(self._path) as saved,
            ):
                if str(saved["arr_0"]) == self._identity:
                    return [saved[f"arr_{index}"] for index in range(1, len(saved))]
        return []
