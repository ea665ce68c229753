"""What rank 0 tells the user: a bar on a terminal, and plain lines in a log or under an MPI launcher."""

import sys
import time
from contextlib import suppress
from typing import Any

_BAR = "{desc} {percentage:3.0f}% |{bar}| {elapsed} gone, {remaining} left"


def duration_text(seconds: float) -> str:
    for unit, size in ("h", 3600), ("min", 60):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"


def is_interactive() -> bool:
    """On a terminal, or in Jupyter."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    def __init__(self, shown: bool, title: str | None = None) -> None:
        """With a title, as a call from Python gives, a bar is shown in the place of all messages."""
        self._shown, self._title = shown and not title, title or ""
        self._bar = _new_bar(title) if title else None
        self._next_check = 0.5 if title else 3.0  # seconds of self-checks after which they are next reported

    def say(self, text: str) -> None:
        if self._shown:
            with suppress(OSError):  # a closed pipe, or a log on a full disk, is no reason to stop
                print(text, flush=True)

    def checking(self, stage: str, seconds: float, left: float) -> None:
        """`left` is the time to the end of the plan that is being tried, where that is known."""
        if seconds <= self._next_check:
            return
        if self._bar is not None:
            self._next_check = seconds + 0.5
            self._bar.set_description_str(f"{self._title}, self-check {stage};")
        else:
            self._next_check = seconds + min(max(3, seconds / 3), 60)
            rest = f", {duration_text(left)} left of this try" if left >= 1 else ""
            self.say(f"Self-check {stage}: {duration_text(seconds)} gone{rest}")

    def start(self, done: int, total: int) -> None:
        self._before, self._total = done, total
        self._start = self._last_time = time.monotonic()
        self._last_fraction = done / total
        self.close()  # the bar of the self-checks
        if self._title or (self._shown and is_interactive()):
            self._bar = _new_bar(self._title, done, total)

    def update(self, finished: int) -> None:
        now = time.monotonic()
        fraction = (self._before + finished) / self._total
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


def _new_bar(title: str, done: int = 0, total: int = 1) -> Any:
    """One line on stderr, which also works in Jupyter and is wiped at the end."""
    from tqdm import tqdm

    return tqdm(desc=title, initial=done, total=total, bar_format=_BAR, ncols=78, smoothing=0, leave=False)
