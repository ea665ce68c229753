"""The shift between two spectra that also differ by a magnetic signal.

Near line j their difference is a_j W_j + c_j N′, where W_j is the line without its step. A shift gives both
lines the same c. The dichroism need not peak where the line does, and that adds to c_j in proportion to a_j.
Since a changes sign from L3 to L2, one mean of the two c is free of it.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mpibloch.analysis.sum_rules.frame import Frame
from mpibloch.arrays import Floats

REACH = 1.4  # line widths to each side, which is 3.3 σ of a Gaussian
LEAST_REACH = 3.0  # eV
PAST_PEAK = 0.4  # line widths; the dichroism shares a line's threshold, but has a tail of its own
SMOOTHING = 0.15  # line widths
LEAST_CHANNELS = 6


def slope_weights(frame: Frame, spectrum: Floats, difference: Floats) -> Floats:
    """h such that h · difference is the multiple of N′ in it, with N′ per channel."""
    smoothing = SMOOTHING * frame.line_width / frame.width
    smooth, gap = gaussian_filter1d(spectrum, smoothing), frame.peaks[1] - frame.peaks[0]
    reach = max(min(max(REACH * frame.line_width, LEAST_REACH), gap / 2), LEAST_CHANNELS / 2 * frame.width)
    rules = np.zeros((2, 2, len(spectrum)))  # [line, a or c, E]
    for rule, peak in zip(rules, frame.peaks, strict=True):
        near = np.abs(frame.energy - peak) <= reach
        line = np.zeros(len(spectrum))
        line[near] = spectrum[near] - _step(smooth[near])
        shapes = np.array([line, np.gradient(spectrum)])
        rising = near & (frame.energy <= peak + max(PAST_PEAK * frame.line_width, 2 * frame.width))
        # Smooth copies serve as instruments, since noise in the shapes themselves would shrink the amounts.
        instruments = gaussian_filter1d(shapes, smoothing)[:, rising]
        rule[:, rising] = np.linalg.pinv(instruments @ shapes[:, rising].T) @ instruments
    sizes = np.abs(rules[:, 0] @ difference) + 1e-12
    share = np.clip(sizes[1] / sizes.sum(), 0.4, 0.85)  # of L3; the limits hold where a is mere noise
    return np.asarray(share * rules[0, 1] + (1 - share) * rules[1, 1])


def _step(smooth: Floats) -> Floats:
    """Shirley's: it rises as the integral of the line above it."""
    step = np.linspace(smooth[0], smooth[-1], len(smooth))
    for _ in range(5):
        line = np.maximum(smooth - step, 0)
        step = smooth[0] + (smooth[-1] - smooth[0]) * (np.cumsum(line) - line / 2) / (line.sum() or 1)
    return step
