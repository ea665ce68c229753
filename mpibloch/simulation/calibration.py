"""The self-checks, which settle a run's `Settings` on a few of its points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.methods.fast.calibration import FINER, choose_accuracy, excess, first_accuracy
from mpibloch.methods.table import METHODS, has_tolerance
from mpibloch.signals.base import Settings, Share, Signal
from mpibloch.simulation.draw_checks import settle_draws
from mpibloch.simulation.pattern_checks import settle_pattern
from mpibloch.simulation.simulation import Mapper, Simulation
from mpibloch.simulation.spot_checks import errors_of, spot_directions, spot_indices

SPOTS, SPOT_SIDES = 40, 4
# Below this tolerance, so many spots are also held against `exact`: finer thresholds share the errors of
# single precision and of the form factors' tables.
ANCHORED, ANCHORS = 2e-3, 2
FEW_BEAMS, FEW_SUMS = 24, 8  # up to which `exact` is no slower than `fast` with its check
TIGHT, FEW_TIGHT_SUMS = 1e-3, 64  # below that tolerance its fields cost about as much as whole ones
MANY_POINTS, TRUNCATION_SPOTS = 200, 4  # beside so many points, so few more cost nothing
MEAN_SPOTS = 5  # on which the means are refined; a map under one cone has thrice as many
MEAN_STEP = 0.002  # the largest change on refining at which 0.5% holds at points that were not tried
SURROGATE_TOLERANCE = (
    0.012  # of `fast` where it stands in for a method: its errors average out over the nodes
)
# Times the tolerance. The finer level's own error is at most about half of the change that led to it.
SAMPLED_STEP, LONE_SAMPLED_STEP = 0.8, 0.5
FOLDED_FINER = 40  # a zone axis needs that, and with shared solves it costs little
FEW_VALUES = 8
BIAS = 1.2  # times the mean error that is found, for the reference's own
AVERAGED = 2.0  # times the tolerance that single pairs may be off, if their errors do not add up in the mean


def serial(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


@dataclass(frozen=True)
class Calibration:
    settings: Settings
    errors: dict[str, float] = field(default_factory=dict)  # measured, relative to the intensity


def calibrate(simulation: Simulation, mapper: Mapper = serial) -> Calibration:
    choice, errors = simulation.choice, dict[str, float]()
    settings = first_settings(simulation)
    if simulation.experiment.detector.kind == "elastic":
        return Calibration(*settle_pattern(simulation, settings, mapper))
    if has_tolerance(choice):
        settings, errors = _choose_accuracy(simulation, settings, mapper)
    elif METHODS[choice.name].truncates and simulation.experiment.detector.kind == "eels":
        errors = _truncation_errors(simulation, mapper)
    if settings.level:
        settings, changes = _refine_means(simulation, settings, mapper)
        errors |= {"quadrature": max(changes)} if changes else {}
    if simulation.signal.draws(1):
        tried = replace(settings, accuracy=settings.accuracy or stand_in_accuracy(simulation))
        spread, errors["standard"] = settle_draws(
            simulation, mean_spots(simulation), tried, _draw_error, mapper
        )
        settings = replace(settings, spread=spread)
    return Calibration(settings, errors)


def _draw_error(values: Floats, reference: Floats) -> float:
    errors = errors_of(values.reshape(2, -1), reference.reshape(2, -1))
    return max(errors["rms"], errors["largest"] / 2, 5 * errors["magnetic_rms"])


def first_settings(simulation: Simulation) -> Settings:
    """The first level of the means, and the accuracy that `fast` starts from."""
    choice = simulation.choice
    tolerance = choice.tolerance if has_tolerance(choice) else None
    settings = simulation.signal.sampling(1, tolerance)
    assert settings is not None
    most = FEW_SUMS if choice.tolerance >= TIGHT else FEW_TIGHT_SUMS
    few_sums = simulation.point_count <= most and not settings.level
    few_beams = simulation.beam_count <= FEW_BEAMS and not simulation.experiment.beam.cone
    is_small = (few_sums or few_beams) and simulation.experiment.stack.has_one_lattice
    return replace(settings, accuracy=first_accuracy(tolerance) if tolerance and not is_small else 0.0)


def likely_settings(simulation: Simulation, level: int) -> Settings:
    """Unchecked."""
    tolerance = simulation.choice.tolerance if has_tolerance(simulation.choice) else None
    first = first_settings(simulation)
    return replace(
        simulation.signal.sampling(level, tolerance) or first,
        accuracy=first.accuracy,
        folded=bool(first.accuracy) and simulation.signal.can_fold(),
    )


def signals_at(
    simulation: Simulation, points: Floats, accuracy: float, mapper: Mapper, folded: bool = False
) -> Floats:
    """[intensity or magnetic, (edge, thickness), point] at bare points."""
    rows = 2 * math.prod(simulation.layout.shapes["intensity"])
    pieces = np.array_split(points, math.ceil(len(points) / (SPOT_SIDES if accuracy else 1)))
    parts = mapper(
        lambda piece: simulation.evaluate(piece, Settings(accuracy, folded=folded))[:rows, :, 0], pieces
    )
    return np.hstack(parts).reshape(2, -1, len(points))


def _choose_accuracy(
    simulation: Simulation, settings: Settings, mapper: Mapper
) -> tuple[Settings, dict[str, float]]:
    if not settings.accuracy:
        return settings, {"rms": 0.0, "largest": 0.0, "magnetic_rms": 0.0}
    tolerance, can_fold = simulation.choice.tolerance, simulation.signal.can_fold()
    points = spot_directions(simulation.experiment, SPOTS, SPOT_SIDES - can_fold)
    values_at = cache(lambda accuracy, folded: signals_at(simulation, points, accuracy, mapper, folded))
    exact_anchors = cache(lambda: signals_at(simulation, points[-ANCHORS:], 0.0, mapper))

    def errors_at(accuracy: float, finer: float, folded: bool = False) -> dict[str, float]:
        reference, values = values_at(finer, False), values_at(accuracy, folded)
        errors = errors_of(values, reference)
        if tolerance < ANCHORED:
            anchored = errors_of(values[..., -ANCHORS:], exact_anchors())
            errors = {name: max(error, anchored[name] / 2) for name, error in errors.items()}
        if not settings.level or settings.spread:
            return errors
        bias = errors_of(*((both / reference[:1].clip(1e-300)).mean(axis=2) for both in (values, reference)))
        return {name: math.hypot(BIAS * bias[name], error / AVERAGED) for name, error in errors.items()}

    if can_fold:  # a zone axis, where dressing converges slowly: the reference must be the finer for that
        errors = errors_at(settings.accuracy / FOLDED_FINER, settings.accuracy / FINER**2, folded=True)
        if excess(errors, tolerance) <= 1:
            return replace(settings, accuracy=settings.accuracy / FOLDED_FINER, folded=True), errors
    accuracy, errors = choose_accuracy(errors_at, tolerance)
    return replace(settings, accuracy=accuracy), errors


def _truncation_errors(simulation: Simulation, mapper: Mapper) -> dict[str, float]:
    """On a zone axis such a method can lose most of the intensity, without a sign."""
    if simulation.point_count < MANY_POINTS:
        if simulation.choice.p_min < 1e-6:  # its lists may pass their limit, which is to be known at once
            signals_at(simulation, spot_directions(simulation.experiment, 1), 0.0, mapper)
        return {}
    points = spot_directions(simulation.experiment, TRUNCATION_SPOTS)
    return errors_of(
        *(signals_at(simulation, points, accuracy, mapper) for accuracy in (0.0, first_accuracy(0.002)))
    )


def mean_spots(simulation: Simulation) -> Floats:
    experiment = simulation.experiment
    is_cone_map = has_tolerance(simulation.choice) and experiment.tilt_count == 1
    count = 3 * MEAN_SPOTS if is_cone_map and not experiment.detector.shape else MEAN_SPOTS
    return experiment.points(spot_indices(experiment, count))


def stand_in_accuracy(simulation: Simulation) -> float:
    """At which `fast` tries the means for a method without a tolerance; zero where that method is as
    cheap."""
    experiment = simulation.experiment
    has_many_pairs = bool(experiment.probe or (experiment.beam.cone and experiment.detector.shape))
    has_many_pairs = has_many_pairs or not experiment.stack.has_one_lattice
    return first_accuracy(SURROGATE_TOLERANCE) if simulation.beam_count > FEW_BEAMS or has_many_pairs else 0.0


def _refine_means(simulation: Simulation, chosen: Settings, mapper: Mapper) -> tuple[Settings, list[float]]:
    """Doubles the work until the spot checks stop changing, and gives the last change of each ladder.

    For a method without a tolerance the integrand is that of `fast`: it has the same peaks and lines, and
    costs least.
    """
    points, accuracy = mean_spots(simulation), chosen.accuracy
    tolerance = simulation.choice.tolerance if accuracy else None
    tried = accuracy or stand_in_accuracy(simulation)
    folded = chosen.folded if accuracy else bool(tried) and simulation.signal.can_fold()
    rows = 2 * math.prod(simulation.layout.shapes["intensity"])

    def evaluate(settings: Settings) -> Floats:
        settings, is_whole_job = (
            replace(settings, accuracy=tried, folded=folded),
            len(points) == simulation.point_count,
        )
        count = simulation.share_count(points, settings)
        kept = slice(None if is_whole_job and tried == accuracy else rows)
        shares = mapper(lambda i: simulation.evaluate(points, settings, Share(i, count))[kept], range(count))
        if kept.stop is None:
            simulation.remember(points, settings, shares)
        return np.asarray(sum(share[:rows] for share in shares)).reshape(2, -1)

    settings = simulation.signal.sampling(1, tolerance)
    assert settings is not None
    ladders, changes = _ladders(simulation.signal, tolerance), []
    values = evaluate(settings) if ladders else np.zeros(0)
    for step in ladders:
        change, agreements = math.inf, 0
        while (finer := step(settings)) is not None:
            refined = evaluate(finer)
            change, settled = _change(values, refined, tolerance, finer)
            settings, values, agreements = finer, refined, agreements + 1 if settled else 0
            # So few numbers from sparse pairs agree too often by chance.
            is_weak = tolerance and values[0].size < FEW_VALUES and finer.samples and finer.aperture_spacing
            if agreements > bool(is_weak and not finer.families):
                break
        changes.append(change)
    return replace(settings, accuracy=accuracy, folded=chosen.folded), changes


def _ladders(signal: Signal, tolerance: float | None) -> list[Callable[[Settings], Settings | None]]:
    """Each gives the next level. The specimen's spreads are refined first, and then the directions."""

    def wider(settings: Settings) -> Settings | None:
        spread = settings.spread + 1
        return replace(settings, spread=spread) if signal.has_spread(spread) else None

    def finer(settings: Settings) -> Settings | None:
        found = signal.sampling(settings.level + 1, tolerance)
        return found and replace(found, spread=settings.spread)

    if not signal.has_spread(1):
        return [finer]
    second = signal.sampling(2, tolerance)
    wanted = (wider, not signal.draws(1)), (finer, not second or second.level > 1)
    return [ladder for ladder, is_wanted in wanted if is_wanted]


def _change(
    values: Floats, refined: Floats, tolerance: float | None, settings: Settings
) -> tuple[float, bool]:
    if tolerance is None and not settings.samples:
        change = float((np.abs(refined - values) / np.maximum(np.abs(refined[:1]), 1e-300)).max())
        return change, change <= MEAN_STEP
    errors = errors_of(values, refined)
    change = max(errors["rms"], errors["largest"] / 3, 5 * errors["magnetic_rms"] if tolerance else 0)
    if tolerance is None:
        return change, change <= 1.5 * MEAN_STEP
    return change, change <= tolerance * (SAMPLED_STEP if values[0].size >= FEW_VALUES else LONE_SAMPLED_STEP)


def calibration_notes(simulation: Simulation, calibration: Calibration) -> list[str]:
    notes, errors, choice = [], calibration.errors, simulation.choice
    if "quadrature" in errors:
        limit = (
            ", and more would pass the limit" if errors["quadrature"] > max(0.005, choice.tolerance) else ""
        )
        notes.append(
            f"Means over directions, at level {calibration.settings.level}: doubling the work last "
            f"changed the "
            f"spot checks by {errors['quadrature']:.2%}{limit}."
        )
    if "standard" in errors:
        limit = ", and more would pass the limit" if errors["standard"] > choice.tolerance else ""
        grains = simulation.signal.draws(calibration.settings.spread)
        notes.append(
            f"Mean over {grains:,} random orientations and their images: its standard error is about "
            f"{errors['standard']:.1%}{limit}."
        )
    if "rms" in errors and not has_tolerance(choice):
        advice = '; method.name = "fast" is more accurate' if errors["rms"] > 0.01 else ""
        notes.append(
            f"On the spot checks, {choice.name} is {errors['rms']:.1%} rms from fast at a tolerance "
            f"of 0.002{advice}."
        )
    elif "rms" in errors and not calibration.settings.accuracy:
        notes.append("Measured error: none. This job is cheapest as the exact sum, so fast takes every term.")
    elif "rms" in errors:
        notes.append(
            f"Measured error against far finer sums, at tolerance {choice.tolerance:g}: rms "
            f"{errors['rms']:.1e}, "
            f"largest {errors['largest']:.1e}, magnetic/intensity {errors['magnetic_rms']:.1e}."
        )
    return notes
