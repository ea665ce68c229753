"""Dark steps in the difference of two spectra.

The lines and the continuum hide a faint step in one spectrum, but they nearly cancel in the difference. That
is taken as multiples of the lines and of their derivatives, on a smooth curve. The steps that were found in
either spectrum are measured again there, and fainter ones are looked for.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_erosion, gaussian_filter1d, maximum_filter1d

from mpibloch.analysis.camera.flaws import STEP, Flaw, bounds_of, doubts_on, length
from mpibloch.analysis.camera.noise import Noise
from mpibloch.analysis.camera.smoothness import Fits, Smoothness, smoothness
from mpibloch.analysis.camera.trace import LONG_STRETCH, beyond
from mpibloch.analysis.sum_rules.alignment import line_shapes
from mpibloch.analysis.sum_rules.continuum import Term
from mpibloch.analysis.sum_rules.dark_level import level_evidence
from mpibloch.analysis.sum_rules.matching import Match, Steps
from mpibloch.arrays import Floats

STEP_COST = 20.0  # in deviance, so a step must be about 4.5 σ high
CONTINUUM_COST, ABRUPT = (
    25.0,
    8.0,
)  # or gain the first in the continuum's fit, and the second on a smooth curve
CLOSE_UP, CLOSE_UP_COST = 36, 14.0  # channels in which a step on the lines must gain so much too
MISFIT = 1.3  # times the noise that may be left there
FINE_STRUCTURE = 0.5  # of the dichroism nearby; a lower step may be a part of it
SUSPECT = 10.0  # the χ² at which a place is tried
SMOOTHER = (0, 0.1, 0.25)  # least lengths of the curves that suggest places, as shares of a stretch
RESOLVED = 0.75  # noise must fill this share of the modes, or the dichroism itself is too rough
LEAST_NOISE = 2e-4  # of L3's height
APART = 8  # channels between steps, and from the ends of a stretch
MOST_MENDED = 0.45  # of a stretch in which a step is measured
MOST = 2  # new steps


@dataclass(frozen=True)
class _Step:
    channel: float  # on the other spectrum, before its last shift
    error: float  # as known so far, in its counts


def steps_of(
    match: Match, noise: Floats, first: Sequence[Flaw], other: Sequence[Flaw], shifts: Floats
) -> Steps | None:
    """From the two spectra's flaws, and their shifts in the frame; None if neither has a step.

    `noise` is [draw, E] of the difference.
    """
    frame = match.frame
    gaps = [
        doubts_on([flaw for flaw in flaws if flaw.kind != STEP], frame.energy + shift)
        for flaws, shift in zip((first, other), shifts, strict=True)
    ]
    difference = _Difference(match, noise, np.vstack(gaps).any(axis=0))
    steps = _known_steps(match, first, other, shifts)
    known = len(steps)
    while len(steps) < known + MOST and (channel := difference.new_step(steps)) is not None:
        steps.append(_Step(channel, np.inf))
    if not steps:
        return None
    heights, covariance = difference.heights(steps)
    shapes = difference.steps([step.channel for step in steps])
    variances, vectors = np.linalg.eigh(covariance)
    places = bounds_of(frame.energy)[0] + shifts[1] + frame.width * np.array([step.channel for step in steps])
    new = tuple(zip(places[known:].tolist(), heights[known:].tolist(), strict=True))
    return Steps(heights @ shapes, (vectors * np.sqrt(variances.clip(0))).T @ shapes, new)


def _known_steps(match: Match, first: Sequence[Flaw], other: Sequence[Flaw], shifts: Floats) -> list[_Step]:
    """The readouts meet at one channel, so where one spectrum has a step, the second may have one too."""
    frame, steps = match.frame, []
    found = [[flaw for flaw in flaws if flaw.kind == STEP] for flaws in (first, other)]
    origins = bounds_of(frame.energy)[0] + shifts - [match.shift * frame.width, 0]
    for own, second, scale in (0, 1, 1 / match.factor), (1, 0, 1):
        for flaw in found[own]:
            channels = (flaw.span_ev[0] - origins) / frame.width
            steps.append(_Step(channels[own], scale * flaw.doubts[0, 0]))
            if all(abs(one.span_ev[0] - flaw.span_ev[0]) > 1 for one in found[second]):
                steps.append(_Step(channels[second], 2 * abs(flaw.counts)))
    return [step for step in steps if 0 < step.channel < len(frame.energy) - 1]


class _Difference:
    """Over its noise, so that all channels count alike."""

    def __init__(self, match: Match, draws: Floats, is_mended: np.ndarray) -> None:
        self.is_mended = is_mended
        frame, self.match, self.scale = match.frame, match, np.sqrt(match.weights)
        self.channels, self.size = len(frame.energy), min(LONG_STRETCH, len(frame.energy))
        self.values = self.scale * match.parts(match.terms(equal=False), match.difference).measured
        smooth = gaussian_filter1d(self.values / self.scale, 0.5 / frame.width)
        self.dichroism = maximum_filter1d(np.abs(smooth), int(2.5 / frame.width) | 1) * frame.inside
        self.lines = self.scale * line_shapes(frame, match.weighted_mean)
        least = LEAST_NOISE * (self.scale * match.mean).max()
        noise = Noise.even(self.values, float((self.scale * draws).std()) + 1e-100).at_least(least)
        self.noise, self.fine_share = float(noise.scatter.max()), noise.fine_share

    def steps(self, channels: Sequence[float]) -> Floats:
        return beyond(np.array(channels)[:, None], np.arange(self.channels))

    def _about(self, channel: float, size: int = LONG_STRETCH) -> slice:
        size = min(size, self.channels)
        start = int(np.clip(channel - size // 2, 0, self.channels - size))
        return slice(start, start + size)

    def _model(self, part: slice) -> Smoothness:
        return smoothness(length(part), self.fine_share)

    def _shown(self, channels: Sequence[float]) -> Floats:
        """The steps as the difference shows them."""
        return self.match.factor * self.match.other.single(self.steps(channels), self.match.shift)

    def _shapes(self, part: slice, channels: Sequence[float]) -> Floats:
        """The steps, the lines, and the mended channels, which tell nothing."""
        lines = self.lines[:, part]
        sizes = np.linalg.norm(lines, axis=1)
        is_there = sizes > 0.03 * np.linalg.norm(self.lines, axis=1)
        return np.concatenate(
            [
                (self.scale * self._shown(channels))[:, part],
                lines[is_there] / sizes[is_there, None],
                np.eye(length(part))[self.is_mended[part]],
            ]
        )

    def _fits(self, part: slice, channels: Sequence[float]) -> Fits:
        return self._model(part).fits(self.values[part], self._shapes(part, channels), self.noise)

    def _within(self, part: slice, steps: Sequence[_Step]) -> list[int]:
        return [
            i
            for i, one in enumerate(steps)
            if part.start + 2 < one.channel - self.match.shift < part.stop - 2
        ]

    def new_step(self, steps: Sequence[_Step]) -> float | None:
        """The likeliest place, if it is likely enough."""
        found = []
        starts = {self._about(centre).start for centre in range(0, self.channels, self.size // 3)}
        for part in (slice(start, start + self.size) for start in sorted(starts)):
            known = [steps[i].channel for i in self._within(part, steps)]
            suspects = self._suspects(part, known) if self.is_mended[part].mean() <= MOST_MENDED else []
            found += [(self._gain(part, steps, channel, by_level=True), channel) for channel in suspects]
        for gain, channel in sorted(found, reverse=True):
            # Over a long stretch, a step may stand in for a wiggle of the dichroism. Close up it does not.
            is_outside = not self.match.frame.inside[int(channel)]
            if gain > STEP_COST and (
                is_outside
                or self._gain(self._about(channel, CLOSE_UP), steps, channel, by_level=True) > CLOSE_UP_COST
            ):
                return channel
        fall, channel = self._by_continuum([step.channel for step in steps])
        if fall > CONTINUUM_COST and self._gain(self._about(channel), steps, channel) > ABRUPT:
            return channel
        return None

    def _gain(self, part: slice, steps: Sequence[_Step], channel: float, by_level: bool = False) -> float:
        """In deviance. A step moves the ratio of the exposures, and the backgrounds may agree or object."""
        match, known = self.match, [steps[i].channel for i in self._within(part, steps)]
        if self.is_mended[part].mean() > MOST_MENDED:
            return 0.0
        fits = self._fits(part, [channel, *known])
        is_resolved = self._model(part).noise_share(*fits.best()) > RESOLVED
        if not is_resolved or fits.variance_ka[fits.best()] > (MISFIT * self.noise) ** 2:
            return 0.0
        amounts, covariance = fits.estimate()
        height = abs(amounts[0]) * match.factor
        if height < FINE_STRUCTURE * (self.dichroism[int(channel)] - height):
            return 0.0
        gain = float(self._fits(part, known).deviance_ka.min() - fits.deviance_ka.min())
        if by_level:
            change = match.parts(match.terms(equal=False), self._shown([channel])).amounts[0, 0]
            gain += level_evidence(match, change * amounts[0], change * np.sqrt(covariance[0, 0]))
        return gain

    def _by_continuum(self, known: Sequence[float]) -> tuple[float, float]:
        """The χ² and the place of the step that best helps the fit outside the windows, which is stiffer."""
        match, outside = self.match, ~self.match.frame.inside
        channels = np.arange(self.channels) + match.shift
        is_open = binary_erosion(outside, iterations=APART // 2) & _are_apart(channels, known)
        if not is_open.any():
            return 0.0, 0.0
        terms = [*match.terms(equal=False), *(Term("repairs", shape) for shape in self._shown(known))]
        residual, shapes = (
            self.scale * match.parts(terms, values).residual
            for values in (match.difference, self._shown(channels[is_open].tolist()))
        )
        falls = (shapes @ residual / self.noise) ** 2 / ((shapes**2).sum(axis=1) + 1e-300)
        return float(falls.max()), float(channels[is_open][falls.argmax()])

    def _suspects(self, part: slice, known: Sequence[float]) -> list[float]:
        fits = self._fits(part, known)
        shapes, found = np.triu(np.ones((self.size, self.size))) * self.scale[part], set()
        channels = part.start + np.arange(self.size) + self.match.shift
        low, high = (
            APART if is_end else self.size // 4 for is_end in (part.start == 0, part.stop == self.channels)
        )
        is_open = np.pad(np.ones(max(self.size - low - high, 0), bool), (low, high))[: self.size]
        is_open &= _are_apart(channels, known)
        for curve in {fits.best(shortest) for shortest in SMOOTHER}:
            precision = (
                self._model(part).precision(*curve, self._shapes(part, known)) / fits.variance_ka[curve]
            )
            pulls = shapes @ precision
            falls = is_open * (pulls @ self.values[part]) ** 2 / ((pulls * shapes).sum(axis=1) + 1e-300)
            if falls.max() > SUSPECT:
                found |= {float(channels[falls.argmax()] + move) for move in (-0.5, 0, 0.5)}
        return sorted(found)

    def heights(self, steps: Sequence[_Step]) -> tuple[Floats, Floats]:
        """What is left of each step, and the covariance. Neighbours are measured together."""
        information = np.diag([step.error**-2.0 for step in steps])
        pulls, left = np.zeros(len(steps)), set(range(len(steps)))
        while left:
            centre = steps[min(left)].channel
            part, group = (
                self._about(centre),
                {i for i in left if abs(steps[i].channel - centre) < self.size / 4},
            )
            left -= group
            within = self._within(part, steps)
            own = [place for place, i in enumerate(within) if i in group]
            if own and self.is_mended[part].mean() <= MOST_MENDED:
                amounts, covariance = self._fits(part, [steps[i].channel for i in within]).estimate()
                measured, indices = np.linalg.inv(covariance[np.ix_(own, own)]), np.array(within)[own]
                information[np.ix_(indices, indices)] += measured
                pulls[indices] += measured @ amounts[own]
        covariance = np.linalg.inv(information)
        return covariance @ pulls, covariance


def _are_apart(channels: np.ndarray, known: Sequence[float]) -> np.ndarray:
    return np.asarray((np.abs(channels - np.array(known)[:, None]) > APART).all(axis=0))
