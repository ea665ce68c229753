"""`Simulation`: every number of a run, a check or a study comes from its `evaluate`."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.axes import Axis
from mpibloch.bloch.field import FieldSolver
from mpibloch.methods.base import Choice
from mpibloch.setup.experiment import Experiment
from mpibloch.signals.base import Meter, Settings, Share
from mpibloch.signals.table import signal_of

# Calls a function on every item, perhaps shared among ranks, and returns all results in order.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

PROGRAM_BYTES = 130 << 20  # Python, the libraries, and tiles that wait to be written
SHARE_SECONDS = 0.05  # enough to hide the handling of a share
LONGEST_SHARE_SECONDS = 30.0
PARTIAL_NUMBERS = 1 << 22  # in the shares that wait in the file


class Simulation:
    """A position is a flat index into `position_axes`: a point, and a pixel of its image."""

    def __init__(self, experiment: Experiment, choice: Choice) -> None:
        self.experiment, self.choice, self.meter = experiment, choice, Meter()
        self.signal = signal_of(experiment, choice, self.meter)
        self.layout = self.signal.layout
        self.position_axes = *experiment.point_axes, *experiment.image_axes
        self.grid = tuple(axis.values.size for axis in self.position_axes)
        self.pixels = math.prod(axis.values.size for axis in experiment.image_axes)
        self.point_count = math.prod(self.grid) // self.pixels
        self._known: dict[tuple[bytes, Settings, Share], Floats] = {}

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Of the intensity."""
        return self.signal.edges, self.experiment.thickness_axis, *self.position_axes

    @cached_property
    def beam_count(self) -> int:
        """Of the main crystal, at the first tilt."""
        stack = self.experiment.stack
        solvers = getattr(self.signal, "solvers", None)
        solver = (
            solvers[stack.main]
            if solvers
            else FieldSolver(stack.slabs[stack.main].medium, self.experiment.beam.energy)
        )
        return len(solver.beams(*self.experiment.points(np.array([0]))[0, :2]).codes)

    @property
    def memory_bytes(self) -> int:
        """What one rank needs at most."""
        return PROGRAM_BYTES + 64 * self.layout.rows * self.pixels + self.signal.working_bytes()

    def evaluate(self, points: Floats, settings: Settings, share: Share = Share()) -> Floats:  # noqa: B008
        """[row, point, pixel] at any points [point, 4]; `layout.split` names the rows."""
        known = self._known.pop((points.tobytes(), settings, share), None)
        return self.signal.evaluate(points, settings, share) if known is None else known

    def compute(self, positions: Integers, settings: Settings, share: Share = Share()) -> Floats:  # noqa: B008
        """[row, position], for positions that make whole images."""
        points = self.experiment.points(positions[:: self.pixels] // self.pixels)
        return self.evaluate(points, settings, share).reshape(self.layout.rows, -1)

    def remember(self, points: Floats, settings: Settings, shares: list[Floats]) -> None:
        """The last self-check of a small job is the job itself."""
        count = len(shares)
        self._known = {
            (points.tobytes(), settings, Share(i, count)): values for i, values in enumerate(shares)
        }

    def share_count(self, points: Floats, settings: Settings, blocks: int = 1, wanted: int = 4096) -> int:
        """Into how many shares the work on these points divides well, if the job has so many such blocks."""
        work = self.signal.work(points, settings)
        # A rank pays once for the common fields of a job at one tilt, and else for each share that it takes.
        repeated = 1e-4 * len(points) + work.common_fields * work.field_seconds * (0.05 if blocks == 1 else 1)
        useful = min(work.seconds / (SHARE_SECONDS + 2 * repeated), wanted / blocks)
        most = min(work.parts, PARTIAL_NUMBERS // (self.layout.rows * len(points) * self.pixels * blocks))
        return int(max(1, min(most, max(useful, work.seconds / LONGEST_SHARE_SECONDS))))
