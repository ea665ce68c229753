"""A validated job: an experiment, and the method to compute it by.

Its text is TOML with defaults filled in and files inlined. Reading that gives this job and this text again.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Self

from mpibloch.methods.base import Choice
from mpibloch.methods.table import DEFAULT, is_sliced
from mpibloch.setup.experiment import Experiment
from mpibloch.simulation.simulation import Simulation


def announce(warning: str) -> None:
    warnings.warn(warning, stacklevel=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Job(Experiment):
    method: Choice
    warnings: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the result: edge, thickness, and then the positions."""
        axes = self.thickness_axis, *self.point_axes, *self.image_axes
        return (max(1, len(self.edges)), *(axis.values.size for axis in axes))

    def announced(self) -> Self:
        """The job, after its warnings have been given."""
        for warning in self.warnings:
            announce(warning)
        return self

    def with_bloch_waves(self) -> Self:
        """For a study that needs them, in the place of multislice. Their signal is smooth in the
        thickness."""
        return replace(self, method=replace(self.method, name=DEFAULT)) if is_sliced(self.method) else self

    def simulation(self) -> Simulation:
        return Simulation(self, self.method)
