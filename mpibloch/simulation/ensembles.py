"""Means of a signal over tilts and thicknesses. `Plan.ensemble` is the level of their samples."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from typing import Union

import numpy as np

from mpibloch import limits
from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.metering import Steps
from mpibloch.methods.base import Choice
from mpibloch.plan import WHOLE_WORK, Plan, Reuse, Share
from mpibloch.setup import spreads
from mpibloch.setup.experiment import Experiment
from mpibloch.signals.atom_counts import atom_counter
from mpibloch.signals.base import Signal

Member = Union[Signal, "Ensemble"]
Maker = Callable[[Experiment, Reuse], Member]

# They set only the first level, from which the self-check refines.
BRIGHT_REFLECTION = 4.4  # Å⁻¹: its rocking fringes are 2π/gt apart
THICKNESS_FRINGE = 100.0  # Å
BESIDE_RANDOM = 2  # the highest level of a regular mean beside a random one, in which its errors average out
NUMBERS = 1 << 22  # of one evaluation inside


class Ensemble(ABC):
    keys: str  # that ask for it
    is_of_grains = False

    def __init__(self, inner: Member) -> None:
        """`inner` is a typical member."""
        self.inner = inner
        self.signal: Signal = inner.signal if isinstance(inner, Ensemble) else inner

    @abstractmethod
    def count(self, level: int) -> float:
        """The number of its samples; infinite if they are too many to make."""

    @abstractmethod
    def evaluate(self, points: Floats, plan: Plan, share: Share) -> Floats: ...

    @abstractmethod
    def steps(self, points: Floats, plan: Plan) -> Steps: ...

    def locality(self, points: Floats) -> Floats:
        return self.inner.locality(points)

    def zeros(self, points: Floats, plan: Plan) -> Floats:
        return np.zeros((self.signal.datasets.layout.rows, len(points), self.signal.pixels(plan)))

    def too_many(self) -> InputError:
        return InputError(
            f"{self.keys}: the mean needs more than the limit of {limits.SPREAD_SAMPLES:,} samples; "
            "narrow a spread, or leave one out"
        )


class OverTilts(Ensemble):
    """Precession, mosaic and bending. The detector keeps its place beside the transmitted beam."""

    keys = "beam.precession_mrad, sample.mosaic_mrad and bend_mrad"

    def __init__(self, experiment: Experiment, reuse: Reuse, make: Maker) -> None:
        beam, sample, self._k = experiment.beam, experiment.sample, experiment.geometry.wavenumber
        period = 2 * math.pi / (BRIGHT_REFLECTION * float(experiment.stack.depths.max()))
        if spreads.fringes(sample.spreads, beam.precession, period) > limits.SPREAD_SAMPLES:
            raise self.too_many()
        self._tilts = cache(lambda level: spreads.tilts(sample.spreads, beam.precession, level, period))
        offsets = self._k * self._tilts(1)[0]
        tilts = np.vstack([reuse.tilts, reuse.tilts[0] + offsets[:: 1 + len(offsets) // 1000]])
        reuse = replace(reuse, tilts=tilts, tilt_count=reuse.tilt_count * len(offsets))
        still, flat = replace(beam, precession=0.0), replace(sample, spreads=spreads.Spreads())
        super().__init__(make(replace(experiment, beam=still, sample=flat), reuse))

    def count(self, level: int) -> float:
        return len(self._tilts(level)[1])

    def evaluate(self, points: Floats, plan: Plan, share: Share) -> Floats:
        offsets, weights = self._offsets(plan.ensemble)
        total = self.zeros(points, plan)
        own, share = divided(len(weights), share)
        for part in np.array_split(own, math.ceil(len(own) / max(1, min(64, NUMBERS // total.size)))):
            values = self.inner.evaluate((offsets[part, None] + points).reshape(-1, 4), plan, share)
            by_sample = values.reshape(len(total), len(part), *total.shape[1:])
            total += np.tensordot(by_sample, weights[part], (1, 0))
        return total

    def steps(self, points: Floats, plan: Plan) -> Steps:
        offsets = self._offsets(plan.ensemble)[0]
        return repeated(self.inner.steps(points + offsets[0], plan), len(offsets))

    def _offsets(self, level: int | None) -> tuple[Floats, Floats]:
        """The shifts [sample, 4] and their weights. Mirror images, which may share work, are adjacent."""
        offsets, weights = self._tilts(level or 1)
        if level is None:  # the typical one is as far off the axis as most samples
            offsets, weights = offsets[[(weights * np.hypot(*offsets.T)).argmax()]], np.ones(1)
        order = np.lexsort(np.sort(np.abs(offsets), axis=1).round(12).T)
        return self._k * np.tile(offsets[order], 2), weights[order]


class OverThicknesses(Ensemble):
    """A signal per atom is the mean over the lit atoms, of which a thicker part has more."""

    keys = "sample.thickness_spread_nm and wedge_nm"

    def __init__(self, experiment: Experiment, reuse: Reuse, make: Maker, choice: Choice) -> None:
        self._sample = sample = experiment.sample
        rest = replace(sample, spreads=replace(sample.spreads, thickness=0.0, wedge=0.0))
        super().__init__(make(replace(experiment, sample=rest), reuse))
        counters = [atom_counter(experiment, choice, edge) for edge in range(len(experiment.edges))]

        def member(level: int) -> tuple[Member, Floats]:
            """The member that has all the foils, and their weights as [edge, mean, foil]."""
            foils, areas = self._foils(level)
            own = replace(experiment, sample=replace(rest, thickness=foils))
            atoms = [counter(foils).sum(axis=0) for counter in counters] or [np.ones(len(foils))]
            weights = areas * np.array(atoms)[:, None]
            return make(own, reuse), weights / weights.sum(axis=2, keepdims=True).clip(1e-300)

        self._member = lru_cache(1)(member)

    def count(self, level: int) -> float:
        sample = self._sample
        step = THICKNESS_FRINGE / 1.6**level
        if (sample.spreads.wedge + 5 * sample.spreads.thickness) / step >= limits.AXIS_POINTS / 8:
            return math.inf
        foils = len(self._foils(level)[0])
        return math.ceil(foils / len(sample.thickness)) if foils <= limits.AXIS_POINTS else math.inf

    def evaluate(self, points: Floats, plan: Plan, share: Share) -> Floats:
        if plan.ensemble is None:
            return self.inner.evaluate(points, plan, share)
        member, weights = self._member(self._level(plan.ensemble))
        total = self.zeros(points, plan)
        layout = self.signal.datasets.layout
        of_foils = (member.signal if isinstance(member, Ensemble) else member).datasets.layout
        step = max(1, 4 * NUMBERS // (of_foils.rows * total.shape[2]))
        for part in (slice(start, start + step) for start in range(0, len(points), step)):
            found = of_foils.split(member.evaluate(points[part], plan, share))
            for name, view in layout.split(total).items():
                if layout.axes[name][-1][0] != "thickness":
                    view[..., part, :] = found[name]
                else:
                    own = weights[int(name.split("/")[1])] if name.startswith("edges/") else weights
                    view[..., part, :] = np.einsum("...at,...tpi->...api", own, found[name])
        return total

    def steps(self, points: Floats, plan: Plan) -> Steps:
        member = self._member(self._level(plan.ensemble))[0] if plan.ensemble else self.inner
        return member.steps(points, plan)

    def _level(self, level: int) -> int:
        return BESIDE_RANDOM if self._sample.spreads.is_random else level

    def _foils(self, level: int) -> tuple[Floats, Floats]:
        return spreads.thicknesses(self._sample.thickness, self._sample.spreads, level, THICKNESS_FRINGE)


def divided(count: int, share: Share) -> tuple[np.ndarray, Share]:
    """This share's samples, and its share of each. More shares than samples divide the work inside."""
    if share.count <= count:
        return share.of(np.arange(count)), WHOLE_WORK
    own = share.index % count
    return np.array([own]), Share(share.index // count, len(range(own, share.count, count)))


def repeated(steps: Steps, count: float) -> Steps:
    """The steps of so many members, which share nothing but what a rank does once."""
    found = {"share": 0.0 if "share" in steps else count, "member": count}
    for kind, number in steps.items():
        own = kind.removeprefix("shared ")
        found[own] = found.get(own, 0) + number * (1 if kind.startswith("first") else count)
    return found
