"""The self-check of `fast`: the coarsest accuracy at which its spot checks keep well inside the tolerance."""

from collections.abc import Callable

import numpy as np

FINER = 16  # times finer are the thresholds of the reference, whose own error is then about a quarter
FINEST = 1e-10  # below this `exact` is no slower
FINEST_TOLERANCE = 1e-4  # which single precision still keeps
# Shares of the three limits that the spot checks may use, since they are only a sample. The worst point of a
# large map is typically 1.6 times their worst (`python -m benchmarks accuracy`).
RMS_MARGIN, LARGEST_MARGIN = 0.6, 0.33


def first_accuracy(tolerance: float) -> float:
    """Where two-beam iron just passes."""
    return min(2e-4 * (tolerance / 0.01) ** 1.85, 1e-3) if tolerance >= FINEST_TOLERANCE else 0.0


def excess(errors: dict[str, float], tolerance: float) -> float:
    """Above one, the errors are too large."""
    rms = max(errors["rms"], 5 * errors["magnetic_rms"])
    return max(rms / RMS_MARGIN, errors["largest"] / (4 * LARGEST_MARGIN)) / tolerance


def choose_accuracy(
    errors_at: Callable[[float, float], dict[str, float]], tolerance: float
) -> tuple[float, dict[str, float]]:
    """`errors_at(accuracy, finer)` compares two accuracies. The result is zero if every term must be
    taken."""
    accuracy = first_accuracy(tolerance)
    finer = accuracy / FINER
    while accuracy >= FINEST:
        errors = errors_at(accuracy, finer)
        if (over := excess(errors, tolerance)) <= 1:
            return accuracy, errors
        accuracy *= float(np.clip(np.nan_to_num(0.85 / over**1.5), 1 / 16, 0.7))
        if finer > accuracy / 4:
            finer = accuracy / FINER
    return 0.0, {"rms": 0.0, "largest": 0.0, "magnetic_rms": 0.0}
