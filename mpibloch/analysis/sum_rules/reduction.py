"""From the raw spectra of one condition to their magnetic difference.

Each spectrum is matched to the first. Every step is linear in small changes, so seeded noise is sent through
the same steps, one more at a time, to show what each adds to the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mpibloch.analysis.channels import filtered, lowering
from mpibloch.analysis.plural import LowLoss
from mpibloch.analysis.sum_rules import continuum, noise
from mpibloch.analysis.sum_rules.alignment import slope_weights
from mpibloch.analysis.sum_rules.background import has_background, law_changes, power_laws
from mpibloch.analysis.sum_rules.continuum import Parts, Term, separated
from mpibloch.analysis.sum_rules.frame import Frame
from mpibloch.arrays import Floats, Numbers
from mpibloch.errors import InputError

DRAWS = 400  # of noise; an error is then known to 3.5%
SOURCES = ("noise", "background", "normalisation", "tails", "alignment", "low loss", "misfit")
CALLED_FOR = 3.5  # standard deviations by which a further term must show itself
MATTERS = 0.002  # and the share of the lines' dichroism by which it must change their sum
SMALL = 1e-4  # of the unit noise, for a change of the low loss that stays linear


@dataclass(frozen=True, eq=False)
class Reduced:
    """Spectra are aligned, matched, and divided by T. Differences are sums over them with the given signs."""

    spectra: Floats  # [aperture, E]
    plain: Floats  # the difference of the spectra without their power laws, and nothing else
    measured: Floats
    magnetic: Floats  # as measured within the windows, and the fitted tails outside
    otherwise: Floats  # the same with the other choice of `equal_exposure`
    draws: Floats  # [source, draw, line]: errors of its integrals, from each source and those before it
    shifts: Floats  # [aperture], in eV
    exposures: Floats | None  # [aperture] over the computed ones; None without a continuum
    exposures_differ: bool
    has_background: bool
    noise: noise.Noise
    variance: float  # of the continuum's mean over 1 eV, in one spectrum


@dataclass(frozen=True, eq=False)
class _Spectrum:
    edge: Floats  # without its power law
    law: Floats
    variance: Floats
    response: Floats  # T
    low_loss: LowLoss | None
    removal: Numbers | float

    def single(self, values: Floats, shift: float) -> Floats:
        """Without plural scattering, moved down by these channels, and over T."""
        return filtered(values, self.removal * lowering(len(self.edge), shift)) / self.response


class _Match:
    """Of one spectrum to the first."""

    def __init__(
        self, frame: Frame, first: _Spectrum, other: _Spectrum, backgrounds: list[Term], align: bool
    ) -> None:
        self.frame, self.first, self.other, self.backgrounds = frame, first, other, backgrounds
        self.reference, self.shift = first.single(first.edge, 0), 0.0
        self.moved = other.single(other.edge, 0)
        self.factor = self.reference[frame.inside].sum() / self.moved[frame.inside].sum()
        self.weights = 1 / (first.variance + self.factor**2 * other.variance)
        self.has_continuum = continuum.has_continuum(frame, self.reference + self.factor * self.moved)
        self.tails, self.doubtful = continuum.tail_terms(frame)
        self.slope = np.zeros(len(frame.energy))
        for _ in range(6 if align else 0):
            parts = self.parts(self.terms(equal=False), self.difference)
            self.slope = slope_weights(frame, self.mean, parts.measured)
            self.shift -= float(np.clip(self.slope @ parts.measured, -1 / frame.width, 1 / frame.width))
            self.moved = other.single(other.edge, self.shift)
        if self.has_continuum:
            self.factor *= 1 - self.parts(self.terms(equal=False), self.difference).amounts[0]
        else:
            self.factor = 1.0

    @property
    def difference(self) -> Floats:
        return self.factor * self.moved - self.reference

    @property
    def mean(self) -> Floats:
        return (self.factor * self.moved + self.reference) / 2

    def terms(self, equal: bool) -> list[Term]:
        """That of the exposure is first, if it is free."""
        if equal or not self.has_continuum:
            return self.backgrounds + (self.tails if self.has_continuum else [])
        smooth = continuum.exposure_term(self.frame, self.mean).smooth
        return [Term("normalisation", self.factor * self.moved, smooth), *self.backgrounds, *self.tails]

    def parts(self, terms: Sequence[Term], difference: Floats) -> Parts:
        return separated(self.frame, terms, self.weights, difference)

    def called_for(self, terms: list[Term], draws: Floats) -> list[Term]:
        """With those further terms that stand out of the noise and change the result."""
        terms, left = list(terms), list(self.doubtful)
        if len(left) > 1:
            left.append(continuum.slope_term(self.frame, terms[0]))
            logs = np.log(self.frame.energy / self.frame.peaks[0])
            left += [Term("background", term.shape * logs) for term in self.backgrounds[1:]]  # a curvature
        while left:
            now = self.frame.integrals(self.parts(terms, self.difference).magnetic)
            scores = []
            for term in left:
                parts = self.parts([*terms, term], self.difference)
                scatter = (
                    draws @ continuum.estimator(self.frame, [*terms, term], self.weights)[-1]
                ).std() + 1e-300
                change = abs((self.frame.integrals(parts.magnetic) - now).sum())
                scores.append(abs(parts.amounts[-1]) / scatter * (change > MATTERS * np.abs(now).sum()))
            if max(scores) < CALLED_FOR:
                break
            terms.append(left.pop(int(np.argmax(scores))))
        return terms

    def errors(self, terms: list[Term], bare: Floats, counting: Floats, low_loss: Floats) -> Floats:
        """[source, draw, line], for all the sources but the misfit. `bare` noise has moved no power law."""
        stages = [bare * self.frame.inside] + [
            self.parts([term for term in terms if term.source in SOURCES[:count]], counting).magnetic
            for count in range(2, 5)
        ]
        slope = self.parts(terms, np.gradient(self.mean))
        for draws in counting, counting + low_loss:
            parts = self.parts(terms, draws)
            shifts = parts.measured @ self.slope / (slope.measured @ self.slope or 1)
            stages.append(parts.magnetic - shifts[:, None] * slope.magnetic)
        return np.array([self.frame.integrals(stage) for stage in stages])


def reduced(
    frame: Frame,
    rows: slice,
    low_losses: Sequence[LowLoss | None],
    responses: Floats,
    signs: Floats,
    equal_exposure: bool,
    align: bool,
) -> Reduced:
    """`rows` are the condition's spectra in the frame. `responses` are their T; `signs` add up to zero."""
    counts, channels = frame.counts[rows], len(frame.energy)
    on_background = has_background(frame, counts)
    laws = power_laws(frame, counts, low_losses) if on_background else 0 * counts
    if not ((counts - laws)[:, frame.inside].sum(axis=1) > 0).all():
        raise InputError(
            f"the spectra show no edge between {frame.windows[0]:.0f} and {frame.windows[2]:.0f} eV"
        )
    variances, was_subtracted = noise.variance_shapes(frame, counts, on_background)
    spectra = [
        _Spectrum(one - law, law, variance, response, low, low.removal(channels) if low else 1.0)
        for one, law, variance, response, low in zip(
            counts, laws, variances, responses, low_losses, strict=True
        )
    ]
    backgrounds = []
    if on_background or was_subtracted:
        law = laws[0] if on_background else (frame.energy / frame.peaks[0]) ** -3
        shapes = law, law * np.log(frame.energy / frame.peaks[0])
        backgrounds = [Term("background", shape / responses[0]) for shape in shapes]
    matches = [_Match(frame, spectra[0], other, backgrounds, align) for other in spectra[1:]]

    random = np.random.default_rng(rows.start)
    bare, counting, plural, low_noise = _unit_noise(spectra, matches, random)
    free = [match.terms(equal=False) for match in matches]
    found = _powers(matches, free, counting, plural).noise()
    if found is None or not (matches[0].has_continuum or on_background):
        found = noise.Noise(noise.rough_gain(counts, variances), None)
    low_gains = [noise.low_loss_gain(low, draws, found.blur or 0) for low, draws in low_noise]
    counting, plural = np.sqrt(found.gain) * counting, np.sqrt(np.mean(low_gains or 0)) * plural
    if matches[0].has_continuum:
        free = [m.called_for(*given) for m, *given in zip(matches, free, counting + plural, strict=True)]
    misfit = _powers(matches, free, counting, plural).misfit(1, 1) if found.blur is not None else 1.0

    fixed = [match.terms(equal=True) for match in matches]
    by_continuum = [m.parts(terms, m.difference) for m, terms in zip(matches, free, strict=True)]
    as_computed = [m.parts(terms, m.moved - m.reference) for m, terms in zip(matches, fixed, strict=True)]
    chosen, others = (as_computed, by_continuum) if equal_exposure else (by_continuum, as_computed)
    errors = [
        match.errors(*given)
        for match, *given in zip(
            matches,
            fixed if equal_exposure else free,
            np.sqrt(found.gain) * bare,
            counting,
            plural,
            strict=True,
        )
    ]
    draws = np.tensordot(signs[1:], errors, 1)
    factors = np.array([1.0, *(match.factor for match in matches)])
    doubts = [
        m.parts(terms, a + b).amounts[:, 0].std() * np.sqrt(misfit) if m.has_continuum else np.inf
        for m, terms, a, b in zip(matches, free, counting, plural, strict=True)
    ]
    level = variances[0][frame.after].mean() / responses[0].mean() ** 2 if frame.after.any() else 0.0
    return Reduced(
        spectra=matches[0].reference + np.array([np.zeros(channels), *(part.measured for part in chosen)]),
        plain=signs @ (counts - laws),
        measured=signs[1:] @ [part.measured for part in chosen],
        magnetic=signs[1:] @ [part.magnetic for part in chosen],
        otherwise=signs[1:] @ [part.magnetic for part in others],
        draws=np.concatenate([draws, np.sqrt(misfit) * draws[-1:]]),
        shifts=frame.shifts[rows]
        - frame.shifts[rows][0]
        + frame.width * np.array([0, *(m.shift for m in matches)]),
        exposures=1 / factors if matches[0].has_continuum else None,
        exposures_differ=bool((np.abs(factors[1:] - 1) > np.maximum(3 * np.array(doubts), 2e-4)).any()),
        has_background=on_background,
        noise=found,
        variance=float(found.gain * level * frame.width),
    )


def _unit_noise(
    spectra: list[_Spectrum], matches: list[_Match], random: np.random.Generator
) -> tuple[Floats, Floats, Floats, list[tuple[LowLoss, Floats]]]:
    """Differences [pair, draw, E] without and with the laws' fit, and by the low losses; and their own."""
    shifts, factors = [0.0, *(m.shift for m in matches)], [1.0, *(m.factor for m in matches)]
    channels = len(spectra[0].edge)
    low_noise = {
        low: np.sqrt(np.maximum(gaussian_filter1d(low.counts, 1), 0))
        * random.normal(size=(DRAWS, len(low.energy)))
        for low in dict.fromkeys(one.low_loss for one in spectra if one.low_loss)
    }
    changes = {
        low: (low.with_counts(low.counts + SMALL * draws).removal(channels) - low.removal(channels)) / SMALL
        for low, draws in low_noise.items()
    }
    bare, counting, plural = np.zeros((3, len(spectra), DRAWS, channels))
    for i, (one, shift, factor) in enumerate(zip(spectra, shifts, factors, strict=True)):
        draws = np.sqrt(one.variance) * random.normal(size=(DRAWS, channels))
        counting[i] = bare[i] = factor * one.single(draws, shift)
        if one.law.any():
            amounts, shapes = law_changes(matches[0].frame, one.law, draws)
            counting[i] -= factor * amounts @ one.single(shapes, shift)
        if one.low_loss:
            plural[i] = (
                factor * filtered(one.edge, changes[one.low_loss] * lowering(channels, shift)) / one.response
            )
    return bare[1:] - bare[0], counting[1:] - counting[0], plural[1:] - plural[0], list(low_noise.items())


def _powers(matches: list[_Match], terms: list[list[Term]], counting: Floats, plural: Floats) -> noise.Powers:
    residuals = (
        np.array(
            [match.parts(own, one).residual for match, own, one in zip(matches, terms, values, strict=True)]
        )
        for values in ([match.difference for match in matches], counting, plural)
    )
    return noise.Powers.of(matches[0].frame, np.array([match.weights for match in matches]), *residuals)
