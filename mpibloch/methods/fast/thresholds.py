"""What `fast` leaves out, as functions of one number, the accuracy. The error goes about as its root.

The factors were set so that each part adds about the same error for its time; `python -m benchmarks
thresholds` repeats that. They decide only the speed, since the self-check measures the error of them all
together.
"""

import numpy as np

from mpibloch.arrays import Floats

PAIR_POWER = 0.1  # times accuracy²: the least product of two beams' powers
FAINT_PAIR_POWER = 1e-1  # times accuracy^1.5: the same, for the faint incoming waves
CORRECTION_POWER = 1.0  # times the accuracy: the same, for the difference between two lines
BEAM_POWER = 1e-5  # times the accuracy: the least power of a beam
SMALL_TERM = 0.1  # the size of an image's term, over full contrast, below which it has these thresholds:
BRIGHT_POWER = 2.0  # times the accuracy: the power that one of two beams must have,
SMALL_PAIR_POWER = 2e-3  # and the least product of both
# Times √accuracy: the power in the Bloch waves that meet only the other field's bright ones.
FAINT_INCOMING, FAINT_OUTGOING = 2.0, 0.5
TERM_PRODUCT = 1e-4  # times the accuracy, for a foil of 20 nm: the least product of two terms' shares
TERMS_LEAD = 2e-5  # the accuracy below which that would be the largest error, so that it falls faster
NEAR_LOSS = 0.04  # times √accuracy: losses within this share of the beam's energy have one outgoing field
OWN_FIELD = 30.0  # times the accuracy: the power of a plane wave, after another layer, that gets a field
FEW_TERMS = 2000  # of two Bloch waves: up to here the closed form is the cheaper depth integral
COARSEST = 2e-3  # the accuracy of a field, however faint
FINEST = 1e-10  # the accuracy below which `exact` is no slower
SINGLE_PRECISION = 1e-7  # the accuracy above which it is enough for the means, too
FINEST_TOLERANCE = 1e-4  # which single precision still keeps


def first_accuracy(tolerance: float) -> float:
    """Where two-beam iron just passes."""
    return min(2e-4 * (tolerance / 0.01) ** 1.85, 1e-3) if tolerance >= FINEST_TOLERANCE else 0.0


def depth_step(accuracy: float) -> float:
    """The step between depths, in radians of the fastest beat, which is a faint one."""
    return float(min(5.0, 4 * (accuracy / 1e-4) ** 0.15))


def limits(accuracy: float, thickness: Floats) -> Floats:
    """The thresholds of `kernels.sums.Sums`. Terms of unlike frequency interfere less in a thicker foil."""
    beams = PAIR_POWER * accuracy**2, FAINT_PAIR_POWER * accuracy**1.5, CORRECTION_POWER * accuracy
    product = TERM_PRODUCT * accuracy * np.clip(accuracy / TERMS_LEAD, 0.1, 1)
    return np.append(beams, product * np.clip(thickness / 200, 0.03, 3) ** 2)


def of_families(accuracy: float, pairs: int, is_small: bool) -> Floats:
    """The least products of two rows' powers, for a line and for its difference from another.

    The rows hold the power of whole families, which have so many pairs of members.
    """
    least = SMALL_PAIR_POWER * accuracy if is_small else PAIR_POWER * accuracy**2
    return np.array([least, max(least, CORRECTION_POWER * accuracy)]) / pairs
