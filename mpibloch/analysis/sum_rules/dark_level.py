"""A dark offset between two spectra: a constant that the power laws have not taken off.

It shows in three ways: as a difference in the backgrounds' level, slope and curvature. Only
the last is sure, but it is faint, since two apertures may well have power laws of their own. So the three are
weighed by Bayes's rule, for backgrounds that are alike or not, and for a dark reference that is right or not.
"""

from itertools import product

import numpy as np

from mpibloch.analysis.sum_rules.continuum import Term
from mpibloch.analysis.sum_rules.frame import Frame
from mpibloch.analysis.sum_rules.matching import Match
from mpibloch.arrays import Floats

# Each is a standard deviation, as a share of the background, with its chance.
OFFSETS = {0.015: 0.9, 0.2: 0.1}
BACKGROUNDS = {0.0: 0.4, 0.05: 0.5, 0.3: 0.1}  # the difference of their levels
SLOPE = 1 / 3  # that of their slopes, over it: 0.05 in an exponent of 3
CHANCE, CHANCE_AFTER_FLAW = 0.15, 0.8  # of an offset; the second if the dark reference has shown another flaw
LEVEL_ERROR = 0.003  # of the background, since the offset itself moves the normalisation
LEAST = 2e-4  # of the background, or of the lines if there is none


def offset_of(match: Match, noise: Floats, gain: float, has_dark_flaw: bool) -> tuple[float, float] | None:
    """In the other spectrum's counts, and its error; None if there is probably none.

    `noise` is [draw, E] of the difference. An offset that was already taken off is included.
    """
    frame, first, other = match.frame, match.first, match.other
    if not (frame.has_room and match.has_continuum and first.law.any()):
        return None
    before, terms = frame.before, match.terms(equal=False)
    law = first.law[before]
    scale = (match.factor * first.response / other.response)[before]  # from the other's counts to the first's
    excess = (
        scale * np.interp(frame.energy + match.shift * frame.width, frame.energy, other.law)[before] - law
    )
    unit = law.mean() / scale.mean()  # the background, in the other's counts
    by_level = excess.mean() / law.mean()
    by_slope = np.polyfit(law, excess, 1)[1] / law.mean()
    slope_error = np.sqrt(gain / match.weights[before].sum()) / law.std()
    asymmetry = np.log(first.response / other.response)[before]  # the background need not share it
    shape = Term("background", match.factor * other.changed(frame, np.full(len(before), unit), match.shift))
    by_curvature = float(match.amount(terms, shape, match.difference))

    estimates = np.array([by_level, by_slope, by_curvature]) + other.correction.offset / unit
    errors = np.array(
        [
            np.hypot(LEVEL_ERROR, asymmetry.mean()),
            np.hypot(slope_error, np.ptp(asymmetry) * law.mean() / np.ptp(law)),
            match.amount(terms, shape, noise).std(),
        ]
    )
    found = _weighed(estimates, np.hypot(errors, LEAST), CHANCE_AFTER_FLAW if has_dark_flaw else CHANCE)
    return None if found is None else (unit * found[0], unit * found[1])


def _weighed(estimates: Floats, errors: Floats, chance: float) -> tuple[float, float] | None:
    """The mean and the spread of the offset over all the cases, if those without one are the less likely."""
    offsets, cases = {0.0: 1 - chance} | {size: chance * share for size, share in OFFSETS.items()}, []
    for (offset, prior), (unlike, other_prior) in product(offsets.items(), BACKGROUNDS.items()):
        covariance = np.diag(errors**2 + (unlike * np.array([1, SLOPE, 0])) ** 2) + offset**2
        pulls = np.linalg.solve(covariance, np.column_stack([estimates, np.ones(3)]))
        evidence = (
            np.log(prior * other_prior) - (estimates @ pulls[:, 0] + np.linalg.slogdet(covariance)[1]) / 2
        )
        mean, variance = offset**2 * pulls[:, 0].sum(), offset**2 - offset**4 * pulls[:, 1].sum()
        cases.append((evidence, offset, mean, variance))
    evidences, sizes, means, variances = np.transpose(cases)
    weights = np.exp(evidences - evidences.max())
    weights /= weights.sum()
    if weights[sizes > 0].sum() < 0.5:
        return None
    mean = weights @ means
    return float(mean), float(np.sqrt(weights @ (variances + (means - mean) ** 2)))


def pedestal(frame: Frame, counts: Floats) -> tuple[float, float]:
    """The dark offset of a spectrum without a background, and its error: a flat level before the lines."""
    far = counts[frame.before][: frame.before.sum() * 2 // 3]
    if len(far) < 10:
        return 0.0, 0.0
    error = 2 * far.std() / np.sqrt(len(far))  # a camera's blur may double it
    rise = abs(np.subtract(*(half.mean() for half in np.array_split(far, 2))))  # of a line's wing
    is_flat = abs(far.mean()) > max(4 * error, 5 * (rise - 4 * error), LEAST * counts.max())
    return (float(far.mean()), float(error)) if is_flat else (0.0, 0.0)
