"""How a signal is approximated, and which of its work comes back."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.medium import Reflections
from mpibloch.quadrature.levels import Directions, Lattices, Spiral
from mpibloch.setup.experiment import Experiment

MANY_POSITIONS = 12  # at one tilt: from here on their sums cost more than the incoming fields


@dataclass(frozen=True)
class BeamSet:
    """The beams of smallest w."""

    count: int
    zone: tuple[int, ...] | None = None  # [uvw], if they are of its zero layer alone

    @property
    def rules(self) -> Reflections:
        return replace(Reflections.best(self.count), zone=np.array(self.zone, float) if self.zone else None)


@dataclass(frozen=True)
class Slicing:
    """The levels of multislice (mpibloch/multislice/solver.py), and the number of the phonons'
    arrangements."""

    grid: int = 1
    slices: int = 1
    box: int = 1
    directions: int = 1
    phonon_grid: int = 1
    arrangements: int = 1
    is_thinned: bool = False  # for a trial: only some slices are ionised

    def at(self, name: str, level: Any) -> "Slicing":
        return replace(self, **{name: level})


@dataclass(frozen=True)
class Plan:
    """The self-check settles it, and the result file keeps it. By default every term of one pair of
    directions is summed, in one typical member of an ensemble."""

    accuracy: float = 0.0  # sets how much `fast` leaves out of the fields and the sums
    is_reduced: bool = False  # to the 2D Brillouin zone: directions a reflection apart share one solve
    directions: Directions | None = None  # of the cone and the aperture, with the depths of each
    ensemble: int | None = None  # the level of the mean over tilts, thicknesses and grains
    phonons: int = 1  # the level of the frozen phonons; each has twice the arrangements of the last
    beams: BeamSet | None = None  # in the place of the job's own
    in_families: bool = False  # what `of_waves` keeps of the directions: their waves may interfere
    slicing: Slicing | None = None  # for multislice, in the place of all of those but the ensemble
    # The others tell what the thermal electrons add. The last is coherent, with the ionised atoms displaced.
    terms: Literal["all", "coherent", "thermal", "vibrating"] = "all"

    @classmethod
    def of_fields(cls, fields: dict[str, Any]) -> "Plan":
        """The plan from its fields, as `dataclasses.asdict` gives them."""
        directions = fields["directions"]
        rule = Spiral if "interpolation" in (directions or ()) else Lattices
        beams = fields["beams"] and BeamSet(
            fields["beams"]["count"], tuple(fields["beams"]["zone"] or ()) or None
        )
        slicing = Slicing(**fields["slicing"]) if fields.get("slicing") else None
        return replace(
            cls(**fields), directions=directions and rule(**directions), beams=beams, slicing=slicing
        )

    @property
    def of_waves(self) -> "Plan":
        """The part that the waves of one direction depend on."""
        of_rule = isinstance(self.directions, Lattices) and self.directions.in_families
        return Plan(self.accuracy, self.is_reduced, beams=self.beams, in_families=self.in_families or of_rule)

    @property
    def has_means(self) -> bool:
        return bool(self.directions or self.ensemble or self.slicing)


@dataclass(frozen=True, eq=False)
class Reuse:
    """What a simulation will be asked for. It steers only savings whose error the self-check measures.

    This is all that signals learn of a job's grid. A study that has no grid states its own.
    """

    tilts: Floats  # some of the incoming directions, as [n, 2] in Å⁻¹; the first is typical
    positions: Floats  # and some of the detector's, from the incoming one
    tilt_count: int
    position_count: int  # at each tilt

    @classmethod
    def of(cls, experiment: Experiment) -> "Reuse":
        tilt_y, tilt_x, y, x = (a.values * experiment.geometry.scale(a.units) for a in experiment.point_axes)
        tilts = np.reshape(np.meshgrid(*(a[:: 1 + len(a) // 65] for a in (tilt_x, tilt_y))), (2, -1)).T
        count = len(x) * len(y)
        rows, columns = np.divmod(np.arange(0, count, 1 + count // 20_011), len(x))
        return cls(tilts, np.column_stack([x[columns], y[rows]]), len(tilt_x) * len(tilt_y), count)

    @property
    def is_one_tilt(self) -> bool:
        return self.tilt_count == 1

    @property
    def has_many_positions(self) -> bool:
        return self.position_count >= MANY_POSITIONS

    @property
    def point_count(self) -> int:
        return self.tilt_count * self.position_count

    @property
    def angle_sizes(self) -> list[Floats]:
        return [np.hypot(*self.tilts.T), np.hypot(*self.positions.T)]

    def points(self, indices: Integers) -> Floats:
        """[point, 4], by flat indices into the tilts and the positions."""
        tilt, position = np.divmod(indices, len(self.positions))
        return np.hstack([self.tilts[tilt], self.tilts[tilt] + self.positions[position]])


@dataclass(frozen=True)
class Share:
    """One of several parts of the work on some points. Their values add up."""

    index: int = 0
    count: int = 1

    def of(self, items: np.ndarray) -> np.ndarray:
        return np.array_split(items, self.count)[self.index]


WHOLE_WORK = Share()
