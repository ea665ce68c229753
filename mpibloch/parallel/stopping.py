"""Signals, or a file, that ask a run to write what it has and stop."""

import os
import signal
import time
from pathlib import Path
from types import FrameType

from mpibloch.errors import Stopped

LOOK_SECONDS = 1.0  # between looks for the file


class StopRequest:
    def __init__(self) -> None:
        self.file: Path | None = None  # some launchers pass no signal on
        self._reason: str | None = None
        self._next_look = 0.0

    @property
    def reason(self) -> str | None:
        if self.file and not self._reason and time.monotonic() > self._next_look:
            self._next_look = time.monotonic() + LOOK_SECONDS
            if os.path.exists(self.file):
                self._reason = "--stop-file"
        return self._reason

    def listen(self) -> None:
        for number in signal.SIGUSR1, signal.SIGTERM, signal.SIGINT:
            signal.signal(number, self._handle)

    def poll(self) -> None:
        if self.reason:
            raise Stopped(f"stopped by {self.reason} during the self-checks; the same command resumes them")

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._reason = signal.Signals(number).name
