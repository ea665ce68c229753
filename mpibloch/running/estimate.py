"""A job's cost, self-checks included: its steps are counted, and a few of each are timed."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.errors import Stopped
from mpibloch.metering import Meter
from mpibloch.methods.table import is_sliced
from mpibloch.plan import Plan, Share
from mpibloch.quadrature.levels import Spiral
from mpibloch.running.tiles import Tiling, choose_shape, keeps_cone
from mpibloch.simulation.cost import ONCE, SHARED, SLICE_PRICES, TIMED, Cost, Paces
from mpibloch.simulation.refinement import FINER
from mpibloch.simulation.self_check import FIRST_PILOT, PILOT_GAP, SelfCheck
from mpibloch.simulation.simulation import Simulation
from mpibloch.simulation.trials import trial_of

T = TypeVar("T")
TIMED_BEAMS = 700  # a job with many more is timed at this size, and scaled
CHECK_SECONDS = 3.5  # of the self-checks, past which the plan is guessed
TIMING_SECONDS = 2.0  # of a tile
LIKELY_LEVEL = 3  # of the means, on the jobs of `python -m benchmarks speed`; a pattern needs one less
TYPICAL_SCATTER = 0.35  # of one grain, relative to the mean, on maps of iron
ALL_LEVELS = 1.8  # times the last level of a mean's check: those before it take nearly as long as it does
ALL_SUMS = 2.0  # times the reference of the sums: with it come the beams' trials and the coarser sums
OTHER_KIND = 30  # times the median: a step that takes longer is a thermal term's whole solve
UNMETERED = 1.15  # for what happens between the steps
RANK_SECONDS = 60.0  # of work that makes a rank worth its start-up


@dataclass(frozen=True)
class Estimate:
    cpu_seconds: float
    ranks: int
    guessed: bool  # the plan or the beam count were not those of the run


def estimate(simulation: Simulation, setup_seconds: float) -> Estimate:
    if is_sliced(simulation.choice):
        return _sliced_estimate(simulation, setup_seconds)
    timed = _with_fewer_beams(simulation)
    is_random = simulation.experiment.sample.spreads.is_random
    start = time.perf_counter()
    check = SelfCheck(timed)
    settled = _within(CHECK_SECONDS, timed.meter, check.settle)
    check_seconds = time.perf_counter() - start
    plan = settled.plan if settled else _guessed_plan(check, timed)

    tiling = Tiling(simulation, choose_shape(simulation, plan))
    numbers = np.unique(np.arange(6) * tiling.blocks // 6)
    blocks = [simulation.experiment.points(tiling.points(number)) for number in numbers]
    _time_steps(timed, blocks, plan, Share(0, tiling.shares), start + check_seconds + TIMING_SECONDS / 2)
    paces = _paces(timed.meter, timed.cost(blocks[0], plan))
    costs = [simulation.cost(points, plan).paced(paces) for points in blocks]
    kept = float(np.mean([_kept_seconds(simulation, plan, cost) for cost in costs]))
    seconds = kept + (float(np.mean([cost.seconds for cost in costs])) - kept) * tiling.blocks

    points = trial_of(simulation).mean_points(plan)
    if plan.accuracy and plan.has_means and len(points) == simulation.point_count and not is_random:
        seconds = 0.0  # the last self-check is the job
    if not settled:
        guess = _check_seconds(simulation, points, plan, check.trial.stand_in(plan), paces)
        check_seconds += guess + costs[0].of_kinds(ONCE)
    seconds += check_seconds
    return Estimate(seconds + setup_seconds, _ranks(tiling, seconds), not settled or timed is not simulation)


def _ranks(tiling: Tiling, seconds: float) -> int:
    return 1 << int(
        math.log2(max(1, min(tiling.count / 4, max(seconds / RANK_SECONDS, min(seconds / 5, 4)))))
    )


def _sliced_estimate(simulation: Simulation, setup_seconds: float) -> Estimate:
    """Its steps go at one pace, which the start of the self-check shows."""
    from mpibloch.simulation.slice_check import SliceCheck

    start, check, meter = time.perf_counter(), SliceCheck(simulation), simulation.meter
    settled = _within(CHECK_SECONDS, meter, check.settle)
    seconds, plan = time.perf_counter() - start, settled.plan if settled else check.likely_plan(LIKELY_LEVEL)
    tiling = Tiling(simulation, choose_shape(simulation, plan))
    job = (
        simulation.cost(simulation.experiment.points(tiling.points(tiling.blocks // 2)), plan).seconds
        * tiling.blocks
    )
    taken, counted = np.reshape(meter.timings["split step"], (-1, 2)).sum(axis=0)
    pace = taken / counted / SLICE_PRICES["split step"] if counted else 1.0
    seconds += pace * (job + (0 if settled else check.likely_seconds()))
    return Estimate(seconds + setup_seconds, _ranks(tiling, seconds), not settled)


def _guessed_plan(check: SelfCheck, simulation: Simulation) -> Plan:
    plan = check.likely_plan(LIKELY_LEVEL - (not simulation.experiment.edges))
    if plan.accuracy == check.first_plan().accuracy:  # the sums have not been tried
        plan = replace(plan, accuracy=check.trial.first_sums(plan)[1].accuracy)
    if simulation.experiment.sample.spreads.is_random:
        plan = replace(plan, ensemble=check.enough_grains(TYPICAL_SCATTER))
    return plan


def _time_steps(simulation: Simulation, blocks: list[Floats], plan: Plan, share: Share, until: float) -> None:
    """Leaves the times of a few steps in the simulation's meter."""
    simulation.meter.timings.clear()
    for points in blocks[::-1] * 2:
        if time.perf_counter() < until:
            sample = points if plan.has_means else points[:: 1 + len(points) // 8]
            _within(TIMING_SECONDS, simulation.meter, partial(simulation.evaluate, sample, plan, share))


def _check_seconds(simulation: Simulation, points: Floats, plan: Plan, tried: Plan, paces: Paces) -> float:
    """A guess for the self-checks, which try the means on these points with the sums of `tried`."""
    finer = Plan(plan.accuracy / FINER, beams=plan.beams)
    cost = simulation.cost(trial_of(simulation).first_sums(plan)[0], finer)
    sums = ALL_SUMS * cost.paced({} if plan.has_means else paces).seconds if plan.accuracy else 0
    if not plan.has_means:
        return sums
    if plan.ensemble and simulation.experiment.sample.spreads.is_random:
        tried = replace(tried, ensemble=max(FIRST_PILOT, plan.ensemble - PILOT_GAP))
    cost = simulation.cost(points, tried).paced(paces if tried.accuracy == plan.accuracy else {})
    shares_fields = isinstance(tried.directions, Spiral) and tried.directions.interpolation
    return sums + (1 if shares_fields else ALL_LEVELS) * cost.seconds


def _paces(meter: Meter, cost: Cost) -> Paces:
    """A kind of step that was not timed goes as the fields, if it needs them."""
    paces: Paces = {}
    for name, kinds in TIMED.items():
        timings = np.reshape(meter.timings[name], (-1, 2))
        if (later := timings[len(timings) // 4 :])[:, 1].any():  # the first also fill tables
            timings = later
        if name == "field" and len(timings):
            timings = timings[timings[:, 0] <= OTHER_KIND * np.median(timings[:, 0])]
        seconds, count = timings.sum(axis=0)
        price = cost.prices.get(name) or cost.of_kinds(*kinds) / max(cost.steps.get(name, 0), 1e-9)
        untimed = UNMETERED if name == "slice" else paces.get("field", UNMETERED)
        pace = UNMETERED * seconds / max(count, 1) / price if seconds and price else untimed
        paces |= dict.fromkeys(kinds, pace)
    return paces


def _kept_seconds(simulation: Simulation, plan: Plan, cost: Cost) -> float:
    """Of a block's steps that a rank takes once for the whole job."""
    if keeps_cone(simulation, plan, cost):  # its fields are the more, even where the shares divide them
        return max(cost.shared_seconds, cost.of_kinds("field"))
    return cost.of_kinds(*SHARED) if simulation.reuse.is_one_tilt else 0.0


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
    counted = replace(rules, count=TIMED_BEAMS, listed=None)
    layers = tuple(one if one.amorphous else replace(one, reflections=counted) for one in experiment.layers)
    return Simulation(replace(experiment, reflections=rules, layers=layers), simulation.choice)


def _within(seconds: float, meter: Meter, work: Callable[[], T]) -> T | None:
    deadline = time.perf_counter() + seconds

    def poll() -> None:
        if time.perf_counter() > deadline:
            raise Stopped

    meter.poll = poll
    try:
        return work()
    except Stopped:
        return None
    finally:
        meter.poll = lambda: None
