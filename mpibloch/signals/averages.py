"""Means of a signal over tilts and thicknesses. `Settings.spread` is the level of their samples."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from mpibloch import limits
from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.setup import spreads
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.illumination import Plane
from mpibloch.signals.base import Settings, Share, Signal, Work
from mpibloch.signals.wrapping import Wrapper

Maker = Callable[[Experiment], Signal]

# They set only the first level, from which the self-check refines.
BRIGHT_REFLECTION = 4.4  # Å⁻¹: its rocking fringes are 2π/gt apart
THICKNESS_FRINGE = 100.0  # Å
BESIDE_DRAWS = 2  # the level of a regular mean beside one over random draws, in which its errors average out
NUMBERS = 1 << 22  # of one evaluation inside


class Average(Wrapper):
    keys: str  # that ask for it

    @abstractmethod
    def count(self, spread: int) -> int:
        """Of the samples at this level."""

    def has_spread(self, spread: int) -> bool:
        return self.samples(spread) <= limits.SPREAD_SAMPLES

    def samples(self, spread: int) -> int:
        return self.count(spread) * (self.inner.samples(spread) if isinstance(self.inner, Average) else 1)

    def sampling(self, level: int, tolerance: float | None) -> Settings | None:
        settings = self.inner.sampling(level, tolerance)
        if not self.has_spread(2):
            raise self._too_many()
        return settings and replace(settings, level=max(settings.level, 1), spread=min(level, 2))

    def _too_many(self) -> InputError:
        return InputError(
            f"{self.keys}: the mean needs more than the limit of {limits.SPREAD_SAMPLES:,} samples; "
            "narrow a spread, or leave one out"
        )


class OverTilts(Average):
    """Precession, mosaic and bending. The detector keeps its place beside the transmitted beam."""

    keys = "beam.precession_mrad, sample.mosaic_mrad and bend_mrad"

    def __init__(self, experiment: Experiment, make: Maker) -> None:
        beam, self._k = experiment.beam, experiment.geometry.wavenumber
        period = 2 * math.pi / (BRIGHT_REFLECTION * float(experiment.stack.depths.max()))
        if spreads.fringes(experiment.sample.spreads, beam.precession, period) > limits.SPREAD_SAMPLES:
            raise self._too_many()
        self._tilts = cache(lambda n: spreads.tilts(experiment.sample.spreads, beam.precession, n, period))
        # The signal inside must not count on one tilt.
        reach = self._k * np.abs(self._tilts(1)[0]).max(axis=0) / experiment.geometry.scale(beam.tilt.unit)
        x, y = (
            np.append(axis, axis.max() + r) for axis, r in zip((beam.tilt.x, beam.tilt.y), reach, strict=True)
        )
        super().__init__(
            experiment, make(replace(experiment, beam=replace(beam, tilt=Plane(x, y, beam.tilt.unit))))
        )

    def count(self, spread: int) -> int:
        return len(self._tilts(spread)[1]) if spread else 1

    def evaluate(self, points: Floats, settings: Settings, share: Share) -> Floats:
        offsets, weights = self._offsets(settings.spread)
        own, share = divided(len(weights), share)
        total = self.zeros(points, settings)
        for part in np.array_split(own, math.ceil(len(own) / max(1, min(64, NUMBERS // total.size)))):
            values = self.inner.evaluate((offsets[part, None] + points).reshape(-1, 4), settings, share)
            total += np.einsum(
                "rspi,s->rpi", values.reshape(len(total), len(part), *total.shape[1:]), weights[part]
            )
        return total

    def work(self, points: Floats, settings: Settings) -> Work:
        offsets = self._offsets(settings.spread)[0]
        return repeated(self.inner.work(points + offsets[0], settings), len(offsets))

    def _offsets(self, spread: int) -> tuple[Floats, Floats]:
        """As [sample, 4], with mirror images together, since they may share their work."""
        offsets, weights = self._tilts(max(spread, 1))
        if not spread:  # the bare points are as far off the axis as most samples
            offsets, weights = offsets[[(weights * np.hypot(*offsets.T)).argmax()]], np.ones(1)
        order = np.lexsort(np.sort(np.abs(offsets), axis=1).round(12).T)
        return self._k * np.tile(offsets[order], 2), weights[order]


class OverThicknesses(Average):
    """A signal per atom is the mean over the lit atoms, of which a thicker part has more."""

    keys = "sample.thickness_spread_nm and wedge_nm"

    def __init__(self, experiment: Experiment, make: Maker) -> None:
        super().__init__(experiment, make(experiment))
        self._make, sample = make, experiment.sample
        self._foils = cache(
            lambda n: spreads.thicknesses(
                sample.thickness, sample.spreads, BESIDE_DRAWS if self.draws(1) else n, THICKNESS_FRINGE
            )
        )
        self._last: tuple[int, Signal] = 0, self.inner

    def count(self, spread: int) -> int:
        return math.ceil(len(self._foils(spread)[0]) / len(self.experiment.sample.thickness)) if spread else 1

    def has_spread(self, spread: int) -> bool:
        if self.draws(1) and spread > BESIDE_DRAWS:
            return self.inner.has_spread(spread)
        sample, step = self.experiment.sample, THICKNESS_FRINGE / 1.6**spread
        is_small = (sample.spreads.wedge + 5 * sample.spreads.thickness) / step < limits.AXIS_POINTS / 8
        return is_small and len(self._foils(spread)[0]) <= limits.AXIS_POINTS and super().has_spread(spread)

    def evaluate(self, points: Floats, settings: Settings, share: Share) -> Floats:
        signal = self._signal(settings.spread)
        if not settings.spread:
            return signal.evaluate(points, settings, share)
        total, weights = self.zeros(points, settings), self._weights(signal.experiment, settings.spread)
        step = max(1, 4 * NUMBERS // (signal.layout.rows * total.shape[2]))
        for part in (slice(start, start + step) for start in range(0, len(points), step)):
            found = signal.layout.split(signal.evaluate(points[part], settings, share))
            for name, view in self.layout.split(total).items():
                if self.layout.axes[name][-1][0] != "thickness":
                    view[..., part, :] = found[name]
                elif name.startswith("edges/"):
                    view[..., part, :] = np.einsum(
                        "mf,...fpi->...mpi", weights[int(name.split("/")[1])], found[name]
                    )
                else:
                    view[..., part, :] = np.einsum("emf,efpi->empi", weights, found[name])
        return total

    def work(self, points: Floats, settings: Settings) -> Work:
        return self._signal(settings.spread).work(points, settings)

    def _signal(self, spread: int) -> Signal:
        if spread and self._last[0] != spread:
            sample = replace(self.experiment.sample, thickness=self._foils(spread)[0])
            self._last = spread, self._make(replace(self.experiment, sample=sample))
        return self._last[1] if spread else self.inner

    def _weights(self, sampled: Experiment, spread: int) -> Floats:
        """[edge, mean, foil]"""
        areas = self._foils(spread)[1]
        if sampled.detector.kind == "elastic":
            return areas[None]
        atoms = [sampled.stack.atoms(sampled.groups(edge)).sum(axis=0) for edge in sampled.edges]
        weights = areas * np.array(atoms)[:, None]
        return np.asarray(weights / weights.sum(axis=2, keepdims=True))


def divided(count: int, share: Share) -> tuple[np.ndarray, Share]:
    """This share's samples, and its share of each. More shares than samples divide the work inside."""
    if share.count <= count:
        return share.of(np.arange(count)), Share()
    own = share.index % count
    return np.array([own]), Share(share.index // count, len(range(own, share.count, count)))


def repeated(work: Work, count: int) -> Work:
    return replace(
        work,
        common_fields=0,
        fields=count * (work.common_fields + work.fields),
        pairs=count * work.pairs,
        parts=count * work.parts,
        directions=count * work.directions,
        is_mean=True,
    )
