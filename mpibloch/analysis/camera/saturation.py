"""The channels at which a camera was full. They are equal, or nearly so after a gain reference."""

import numpy as np

from mpibloch.analysis.camera.flaws import length, run_at, runs
from mpibloch.arrays import Floats

FLAT, SHOULDER = 0.05, 0.25  # below a peak's top, as shares of its height
BOXY = 0.75  # the ratio of the widths there; a parabola has 0.45, and a quartic 0.67
LEAST_HEIGHT = 100  # times the noise; a lower peak may look flat by chance


def flat_top(counts: Floats, top: int, foot: float, noise: float) -> np.ndarray:
    """The mask of the clipped channels, if the peak at `top` has any: its own, and those of other peaks."""
    clipped = np.zeros(len(counts), bool)
    if counts[top] <= foot:
        return clipped
    depth = np.abs(counts - counts[top]) / (counts[top] - foot)
    flat, shoulder = run_at(depth <= FLAT, top), run_at(depth <= SHOULDER, top)
    is_boxy = length(flat) >= max(4, BOXY * length(shoulder)) and counts[top] - foot > LEAST_HEIGHT * noise
    if length(run_at(depth == 0, top)) >= 3 and counts[top] - foot > 10 * noise:
        return np.asarray(depth == 0)
    if not is_boxy:
        return clipped
    for run in runs(depth <= FLAT):
        around = counts[max(run.start - 1, 0) : run.stop + 1]
        clipped[run] = length(run) > 1 and around.max() <= counts[run].max()
    return clipped
