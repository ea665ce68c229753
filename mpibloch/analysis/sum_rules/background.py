"""The power law under an edge, fitted before it."""

import numpy as np

from mpibloch.analysis.sum_rules.frame import Frame
from mpibloch.arrays import Floats

LEAST_CHANNELS = 5
LEAST_LEVEL = 0.01  # of the spectra's height; less is the foot of the line, or what a subtraction left
STEEPEST = 12.0  # exponent


def has_background(frame: Frame, counts: Floats) -> bool:
    before = counts[:, frame.before]
    if before.shape[1] < LEAST_CHANNELS:
        return False
    far = before[:, : max(LEAST_CHANNELS, before.shape[1] // 2)]
    least = np.maximum(LEAST_LEVEL * np.ptp(counts, axis=1), far.std(axis=1))
    return bool((far.mean(axis=1) > least).all())


def power_law(frame: Frame, counts: Floats) -> Floats:
    """By Poisson's likelihood, which the logarithm of few counts would bias."""
    logs = np.log(frame.energy / frame.windows[0].clip(min=frame.energy[0]))
    x, y, exponent = logs[frame.before], counts[frame.before], 3.0
    for _ in range(8):  # Newton's method on the mean of x
        weights = np.exp(-exponent * x)
        mean = np.average(x, weights=weights)
        step = (mean - x @ y / y.sum()) / np.average((x - mean) ** 2, weights=weights)
        exponent = float(np.clip(exponent + step, 0, STEEPEST))
    return np.asarray(y.sum() / np.exp(-exponent * x).sum() * np.exp(-exponent * logs))
