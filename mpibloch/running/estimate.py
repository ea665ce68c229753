"""A job's cost, self-checks included: its steps are counted, and a few of each are timed."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpibloch.errors import Stopped
from mpibloch.methods.fast.calibration import FINER
from mpibloch.running.tiles import Tiling, choose_shape, keeps_cone
from mpibloch.signals.base import Meter, Settings, Share, Work
from mpibloch.simulation.calibration import SPOTS, calibrate, likely_settings, mean_spots, stand_in_accuracy
from mpibloch.simulation.draw_checks import FIRST_PILOT, PILOT_GAP, likely_spread
from mpibloch.simulation.simulation import Simulation

TIMED_BEAMS = 700  # a job with many more is timed at this size, and scaled
CHECK_SECONDS = 3.5  # of the self-checks, past which the settings are guessed
TIMING_SECONDS = 2.0  # of a tile
LIKELY_LEVEL = 3  # of the means, on the jobs of `python -m benchmarks speed`
UNMETERED = 1.15  # for what happens between the steps
RANK_SECONDS = 60.0  # of work that makes a rank worth its start-up


@dataclass(frozen=True)
class Estimate:
    cpu_seconds: float
    ranks: int
    guessed: bool  # the settings or the beam count were not those of the run


def estimate(simulation: Simulation, setup_seconds: float) -> Estimate:
    timed, start = _with_fewer_beams(simulation), time.perf_counter()
    settings = _within(CHECK_SECONDS, timed.meter, lambda: calibrate(timed).settings)
    checks, is_guess = time.perf_counter() - start, settings is None
    settings, has_draws = settings or likely_settings(timed, LIKELY_LEVEL), bool(timed.signal.draws(1))
    if is_guess and has_draws:
        settings = replace(settings, spread=likely_spread(timed))
    tiling = Tiling(simulation, choose_shape(simulation, settings))
    blocks = [
        simulation.experiment.points(tiling.points(b)) for b in np.unique(np.arange(6) * tiling.blocks // 6)
    ]
    timed.meter.rates.clear()
    for points in blocks[::-1] * 2:
        if time.perf_counter() - start < checks + TIMING_SECONDS / 2:
            sample = points if settings.level else points[:: 1 + len(points) // 8]
            _within(
                TIMING_SECONDS,
                timed.meter,
                partial(timed.signal.evaluate, sample, settings, Share(0, tiling.shares)),
            )
    pace = _Pace(timed.meter, timed.signal.work(blocks[0], settings))
    works = [simulation.signal.work(points, settings) for points in blocks]
    whole = float(np.mean([pace.seconds(work) for work in works]))
    once = float(
        np.mean([pace.field_seconds(work, _kept_fields(simulation, settings, work)) for work in works])
    )
    seconds = once + (whole - once) * tiling.blocks
    if is_guess:
        checked = (
            replace(settings, spread=max(FIRST_PILOT, settings.spread - PILOT_GAP)) if has_draws else settings
        )
        checks = max(checks, _check_seconds(simulation, checked, pace))
    if (
        settings.accuracy
        and settings.level
        and len(mean_spots(simulation)) == simulation.point_count
        and not has_draws
    ):
        seconds = 0.0  # the last self-check is the job
    seconds = float(seconds + checks + is_guess * simulation.signal.starting_seconds())
    ranks = max(1, min(tiling.count / 4, max(seconds / RANK_SECONDS, min(seconds / 5, 4))))
    return Estimate(seconds + setup_seconds, 1 << int(math.log2(ranks)), is_guess or timed is not simulation)


class _Pace:
    """How much slower than their rough price the steps were."""

    def __init__(self, meter: Meter, work: Work) -> None:
        def rate(kind: str) -> float | None:
            later = meter.rates.get(kind, [])[
                len(meter.rates.get(kind, [])) // 4 :
            ]  # the first also fill tables
            return (
                sum(seconds for seconds, _ in later) / max(1, sum(count for _, count in later))
                if later
                else None
            )

        self._field = (rate("field") or work.field_seconds) / work.field_seconds
        self._pair = (rate(work.pair_kind) or self._field * work.pair_seconds) / work.pair_seconds
        self._preparation = rate("preparation") or 0.0

    def seconds(self, work: Work) -> float:
        sums = work.pairs * work.pair_seconds * self._pair + work.directions * self._preparation
        return self.field_seconds(work, work.common_fields + work.fields) + UNMETERED * sums

    def field_seconds(self, work: Work, fields: float) -> float:
        return UNMETERED * fields * work.field_seconds * self._field


def _kept_fields(simulation: Simulation, settings: Settings, work: Work) -> float:
    """Those of a block that a rank solves once for the whole job."""
    if keeps_cone(simulation, settings, work):  # they are the more, even where the shares divide them
        return max(work.common_fields, work.fields)
    return work.common_fields if simulation.experiment.tilt_count == 1 else 0.0


def _with_fewer_beams(simulation: Simulation) -> Simulation:
    experiment = simulation.experiment
    if simulation.beam_count <= 1.25 * TIMED_BEAMS:
        return simulation
    rules = experiment.reflections
    if rules.listed is None:
        rules = replace(rules, count=TIMED_BEAMS)
    else:
        lengths = np.linalg.norm(rules.listed @ experiment.geometry.reciprocal, axis=1)
        rules = replace(rules, listed=rules.listed[lengths.argsort()[:TIMED_BEAMS]])
    layers = tuple(
        layer
        if layer.amorphous
        else replace(layer, reflections=replace(rules, count=TIMED_BEAMS, listed=None))
        for layer in experiment.layers
    )
    return Simulation(replace(experiment, reflections=rules, layers=layers), simulation.choice)


def _within(seconds: float, meter: Meter, work: Callable[[], Settings | object]) -> Settings | None:
    deadline = time.perf_counter() + seconds

    def poll() -> None:
        if time.perf_counter() > deadline:
            raise Stopped

    meter.poll = poll
    try:
        found = work()
    except Stopped:
        return None
    finally:
        meter.poll = lambda: None
    return found if isinstance(found, Settings) else None


def _check_seconds(simulation: Simulation, settings: Settings, pace: _Pace) -> float:
    points = mean_spots(simulation)
    seconds = 0.0
    if settings.accuracy:
        finer = simulation.signal.work(points[:1], Settings(settings.accuracy / FINER))
        seconds += SPOTS * (finer.field_seconds + 2 * finer.pair_seconds)
    if settings.level:  # the levels before the last take as long as it does
        tried = simulation.signal.work(
            points, replace(settings, accuracy=settings.accuracy or stand_in_accuracy(simulation))
        )
        seconds += 1.8 * (pace.seconds(tried) if settings.accuracy else tried.seconds)
    return seconds
