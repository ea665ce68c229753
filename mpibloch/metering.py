"""The steps of a calculation are counted beforehand, and timed as they happen."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Steps = dict[str, float]  # how many there are of each kind in mpibloch/simulation/cost.py


def summed(*parts: Steps) -> Steps:
    return {kind: sum(part.get(kind, 0) for part in parts) for one in parts for kind in one}


class Meter:
    """`poll` is called before each step, and may raise to give up the work."""

    def __init__(self) -> None:
        self.poll: Callable[[], None] = lambda: None
        self.stage = ""  # of the self-check, for the user
        self.counts: dict[str, float] = defaultdict(float)
        # The seconds and the counts of the last steps of each kind.
        self.timings: dict[str, deque[tuple[float, float]]] = defaultdict(lambda: deque(maxlen=2000))
        self._timed = 0.0

    @contextmanager
    def step(self, kind: str, count: float = 1) -> Iterator[None]:
        self.poll()
        start, before = time.perf_counter(), self._timed
        yield
        self.counts[kind] += count
        own = time.perf_counter() - start - (self._timed - before)  # less the steps within it
        self._timed += own
        self.timings[kind].append((own, count))
