"""A camera's readouts meet at one channel, so all the spectra have their dark steps there.

Steps that are too faint to be believed in one spectrum are found together.
"""

from collections.abc import Sequence

import numpy as np

from mpibloch.analysis.camera.search import Limits, Search, stretches
from mpibloch.analysis.camera.trace import STRETCH, Trace
from mpibloch.arrays import Floats

SUSPECT = 12.0  # a sum of χ² at which the steps are measured
TOGETHER, EACH = 19.0, 3.0  # the χ² that they must then reach: the first, and the second for each spectrum
AT_BORDER = 1.0  # standard deviations, for a step at a channel where the readouts are known to meet
APART = 14  # channels from a known step


def share_steps(traces: Sequence[Trace], limits: Sequence[Limits]) -> None:
    if len({(len(one.spectrum.counts), one.binning) for one in traces}) > 1:
        return  # they were cut in different ways, so their channels are not the camera's
    borders = {one.first + step * one.binning for one in traces for step in one.steps}
    evidence = np.sum([_evidence(*given) for given in zip(traces, limits, strict=True)], axis=0)
    if evidence.max() > SUSPECT:
        likeliest = int(evidence.argmax())
        if sum(_significance(one, likeliest) ** 2 for one in traces) > TOGETHER + EACH * len(traces):
            borders.add(likeliest)
    for border in sorted(borders):
        for one in traces:
            if abs(_significance(one, border)) > AT_BORDER:
                one.steps.add((border - one.first) / one.binning)


def _evidence(trace: Trace, limits: Limits) -> Floats:
    """For a step at each of the camera's channels."""
    found, inner = np.zeros(len(trace.spectrum.counts)), slice(STRETCH // 4, -STRETCH // 4)
    for part in stretches(trace):
        if trace.is_readable(part):
            channels = trace.first + trace.binning * np.arange(part.start, part.stop)
            found[channels[inner]] = Search(trace, part, limits).step_evidence()[inner]
    return found


def _significance(trace: Trace, border: float) -> float:
    """Of one more step, at this channel of the camera."""
    step = (border - trace.first) / trace.binning
    if any(abs(step - own) < APART for own in trace.steps):
        return 0.0
    trace.steps.add(step)
    height, error = trace.step_at(step)
    trace.steps.remove(step)
    return height / error
