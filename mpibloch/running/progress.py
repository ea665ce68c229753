"""What rank 0 tells the user: a bar on a terminal, plain lines in a log."""

import os
import sys
import time
from contextlib import suppress
from typing import Any

import psutil

LAUNCHERS = ("mpirun", "mpiexec", "hydra", "prte", "orte", "srun")


def duration_text(seconds: float) -> str:
    for unit, size in ("h", 3600), ("min", 60):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"


def _on_terminal() -> bool:
    """A launcher stands between a rank and the terminal, so look at where the launcher writes."""
    if sys.stderr.isatty():
        return True
    with suppress(OSError, psutil.Error):
        launcher = None
        for parent in psutil.Process().parents():
            if not parent.name().startswith(LAUNCHERS):
                break
            launcher = parent
        if launcher is not None:
            return os.readlink(f"/proc/{launcher.pid}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False


def is_interactive() -> bool:
    """On a terminal, or in Jupyter."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and _on_terminal())


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bar: Any = None
        self._next_check = 3.0  # seconds of self-checks after which they are next reported

    def say(self, text: str) -> None:
        if self._shown:
            with suppress(OSError):  # a closed pipe, or a log on a full disk, is no reason to stop
                print(text, flush=True)

    def checking(self, stage: int, fraction: float, seconds: float) -> None:
        if seconds > self._next_check:
            self._next_check = seconds + min(max(3, seconds / 3), 60)
            self.say(f"Self-check {stage}: {fraction:.0%} after {duration_text(seconds)}")

    def start(self, done: int, total: int) -> None:
        self._before, self._total = done, total
        self._start = self._last_time = time.monotonic()
        self._last_fraction = done / total
        if self._shown and _on_terminal():
            from tqdm import tqdm

            shape = "{percentage:3.0f}% |{bar}| {elapsed} gone, {remaining} left"
            self._bar = tqdm(total=total, initial=done, bar_format=shape, ncols=78, smoothing=0, leave=False)

    def update(self, finished: int) -> None:
        now, fraction = time.monotonic(), (self._before + finished) / self._total
        gap = now - self._last_time
        if self._bar is not None:
            with suppress(OSError):
                self._bar.update(self._before + finished - self._bar.n)
        elif finished and fraction < 1 and (gap > 60 or (gap > 2 and fraction > self._last_fraction + 0.1)):
            left = (now - self._start) * (self._total - self._before - finished) / finished
            self.say(f"{fraction:4.0%} after {duration_text(now - self._start)}, {duration_text(left)} left")
            self._last_time, self._last_fraction = now, fraction

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Bar(Progress):
    """For a call from Python: one line on stderr, which also works in Jupyter and is wiped at the end."""

    def __init__(self, title: str) -> None:
        from tqdm import tqdm

        super().__init__(False)
        shape = "{desc} {percentage:3.0f}% |{bar}| {elapsed} gone, {remaining} left"
        self._title, self._next_check = title, 0.5
        self._bar = tqdm(desc=title, total=1, bar_format=shape, ncols=78, smoothing=0, leave=False)

    def checking(self, stage: int, fraction: float, seconds: float) -> None:
        if seconds > self._next_check:
            self._next_check = seconds + 0.5
            self._bar.set_description_str(f"{self._title}, self-check {stage} at {fraction:.0%};")

    def start(self, done: int, total: int) -> None:
        super().start(done, total)
        self._bar.set_description_str(self._title, refresh=False)
        self._bar.reset(total)
        self._bar.n = self._bar.initial = done
