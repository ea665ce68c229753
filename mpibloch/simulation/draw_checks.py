"""The self-check of a mean over random draws, as that over grains is.

Two sizes of such a sample too often agree by chance. So a pilot measures the scatter of the draws, and the
job takes so many that the standard error meets the tolerance.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.methods.table import has_tolerance
from mpibloch.signals.base import Settings, Share
from mpibloch.simulation.simulation import Mapper, Simulation

FIRST_PILOT = 3  # its level
PILOT_GAP = 3  # levels, at most, below the job's: a small pilot misses the rare bright draws
TYPICAL_SCATTER = 0.35  # of one draw, relative to the mean, on maps of iron
WHOLE_TOLERANCE = 0.01  # for a method that has none


def settle_draws(
    simulation: Simulation,
    points: Floats,
    settings: Settings,
    error_of: Callable[[Floats, Floats], float],
    mapper: Mapper,
) -> tuple[int, float]:
    """`Settings.spread`, and its standard error. `error_of` takes values and a reference, as [row, point,
    pixel]."""
    rows, pilot = 2 * math.prod(simulation.layout.shapes["intensity"]), FIRST_PILOT

    def draw(number: int, count: int, spread: int) -> Floats:
        return (
            count * simulation.evaluate(points, replace(settings, spread=spread), Share(number, count))[:rows]
        )

    while True:
        count = simulation.signal.draws(pilot)
        draws = np.array(mapper(partial(draw, count=count, spread=pilot), range(count)))
        mean, scatter = draws.mean(axis=0), draws.std(axis=0, ddof=1)
        spread, error = _enough(
            simulation, error_of(mean + scatter / math.sqrt(count), mean) * math.sqrt(count)
        )
        if spread <= pilot + PILOT_GAP:
            return spread, error
        pilot = spread - PILOT_GAP


def likely_spread(simulation: Simulation) -> int:
    """Unchecked."""
    return _enough(simulation, TYPICAL_SCATTER)[0]


def _enough(simulation: Simulation, scatter: float) -> tuple[int, float]:
    choice, signal, spread = simulation.choice, simulation.signal, FIRST_PILOT
    tolerance = choice.tolerance if has_tolerance(choice) else WHOLE_TOLERANCE
    while (error := scatter / math.sqrt(signal.draws(spread))) > tolerance and signal.has_spread(spread + 1):
        spread += 1
    return spread, error
