"""`Simulation`: every number of a run, a check or a study comes from its `evaluate`."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from mpibloch.arrays import Floats, Integers
from mpibloch.axes import Axis
from mpibloch.metering import Meter
from mpibloch.methods.base import Choice
from mpibloch.plan import WHOLE_WORK, Plan, Reuse, Share
from mpibloch.setup.experiment import Experiment
from mpibloch.signals.base import Signal
from mpibloch.signals.table import signal_of
from mpibloch.simulation.cost import Cost, memory_bytes
from mpibloch.simulation.ensembles import Ensemble, Member, OverThicknesses, OverTilts
from mpibloch.simulation.thermal_need import refuse_obstacles

# Calls a function on every item, perhaps shared among ranks, and returns all results in order.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

SHARE_SECONDS = 0.05  # enough to hide the handling of a share
LONGEST_SHARE_SECONDS = 30.0
PARTIAL_NUMBERS = 1 << 22  # in the shares that wait in the file


def serial(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


class Simulation:
    """A position is a flat index into `position_axes`: a point, and a pixel of its image."""

    def __init__(
        self, experiment: Experiment, choice: Choice, reuse: Reuse | None = None, meter: Meter | None = None
    ) -> None:
        """It expects the experiment's own grid, unless `reuse` says what else it will be asked for."""
        self.experiment, self.choice = experiment, choice
        self.meter = meter or Meter()
        refuse_obstacles(experiment, choice)
        self.reuse, self.asked = reuse or Reuse.of(experiment), reuse or experiment
        self._own = member = self._member(experiment, self.reuse)
        self.ensembles: list[Ensemble] = []  # the outermost first
        while isinstance(member, Ensemble):
            self.ensembles.append(member)
            member = member.inner
        self.signal: Signal = member
        self.layout, self.pixels = member.datasets.layout, experiment.pixels
        self.position_axes = *experiment.point_axes, *experiment.image_axes
        self.grid = tuple(axis.values.size for axis in self.position_axes)
        self.point_count = math.prod(self.grid) // self.pixels
        self._known: dict[tuple[bytes, Plan, Share], Floats] = {}

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axes of the intensity."""
        return self.signal.datasets.edges, self.experiment.thickness_axis, *self.position_axes

    @cached_property
    def beam_count(self) -> int:
        return int(self.signal.solver.beam_count())

    @property
    def block_points(self) -> int:
        """The most that one tile holds."""
        by_numbers = self.signal.block_numbers // (self.layout.rows * self.pixels)
        return max(1, min(self.point_count, self.signal.block_points, by_numbers))

    @property
    def memory_bytes(self) -> int:
        """What one rank needs at most."""
        return memory_bytes(self.signal, self.beam_count, len(self.ensembles))

    def evaluate(self, points: Floats, plan: Plan, share: Share = WHOLE_WORK) -> Floats:
        """[row, point, pixel] at any points [point, 4]; `layout.split` names the rows."""
        if (known := self._known.pop((points.tobytes(), plan, share), None)) is not None:
            return known
        return self._own.evaluate(points, plan, share)

    def compute(self, positions: Integers, plan: Plan, share: Share = WHOLE_WORK) -> Floats:
        """[row, position], for positions that make whole images."""
        points = self.experiment.points(positions[:: self.pixels] // self.pixels)
        return self.evaluate(points, plan, share).reshape(self.layout.rows, -1)

    def of_other(self, experiment: Experiment) -> "Simulation":
        """A simulation that is asked the same of another specimen, and stops with this one."""
        return Simulation(experiment, self.choice, self.reuse, self.meter)

    def remember(self, points: Floats, plan: Plan, shares: list[Floats]) -> None:
        """The last self-check of a small job is the job itself."""
        self._known = {(points.tobytes(), plan, Share(i, len(shares))): one for i, one in enumerate(shares)}

    def cost(self, points: Floats, plan: Plan) -> Cost:
        return Cost.of(
            self._own.steps(points, plan),
            self.signal,
            plan.beams.count if plan.beams else self.beam_count,
            plan,
        )

    def locality(self, points: Floats) -> Floats:
        return self._own.locality(points)

    def share_count(self, points: Floats, plan: Plan, blocks: int = 1, wanted: int = 4096) -> int:
        """Into how many shares the work on these points divides well, if the job has so many such blocks."""
        cost = self.cost(points, plan)
        # A rank pays once for the shared steps of a job at one tilt, and else for each share that it takes.
        repeated = 1e-4 * len(points) + cost.shared_seconds * (0.05 if blocks == 1 else 1)
        useful = min(cost.seconds / (SHARE_SECONDS + 2 * repeated), wanted / blocks)
        room = PARTIAL_NUMBERS // (self.layout.rows * len(points) * self.pixels * blocks)
        return int(max(1, min(cost.shares, room, max(useful, cost.seconds / LONGEST_SHARE_SECONDS))))

    def _member(self, experiment: Experiment, reuse: Reuse) -> Member:
        """Each ensemble makes its members from an experiment that is without it."""
        spreads = experiment.sample.spreads
        if spreads.thickness or spreads.wedge:
            return OverThicknesses(experiment, reuse, self._member, self.choice)
        if spreads.grains:
            from mpibloch.simulation.grains import OverGrains  # and with it SciPy's sparse matrices

            return OverGrains(experiment, reuse, self._member)
        if spreads.widest_tilt or experiment.beam.precession:
            return OverTilts(experiment, reuse, self._member)
        return signal_of(experiment, self.choice, reuse, self.meter)
