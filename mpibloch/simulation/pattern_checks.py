"""The self-checks of an elastic pattern. It has dark points, so errors are taken against its scale: at each
thickness, the rms intensity of the spot checks, or a point's own intensity where that is larger."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.methods.fast.calibration import choose_accuracy, excess
from mpibloch.methods.fast.thresholds import COARSEST
from mpibloch.methods.table import has_tolerance
from mpibloch.signals.base import Settings, Share
from mpibloch.simulation.draw_checks import settle_draws
from mpibloch.simulation.simulation import Mapper, Simulation
from mpibloch.simulation.spot_checks import spot_indices

SPOTS, FEWEST_SPOTS, APERTURE_SPOTS, CANDIDATES = 40, 12, 6, 600
SPOT_SOLVES = 80
FEW_SAMPLES = 16  # of an aperture, on which the fields' accuracy is tried
COARSER = 8  # than for core loss the fields may start, since only their bright beams count
WHOLE_STEP = 0.003  # stands for the tolerance of a method that has none


def settle_pattern(
    simulation: Simulation, first: Settings, mapper: Mapper
) -> tuple[Settings, dict[str, float]]:
    points, errors = pattern_spots(simulation, _spot_count(simulation, first)), dict[str, float]()
    tolerance = simulation.choice.tolerance if has_tolerance(simulation.choice) else None
    rows = math.prod(simulation.layout.shapes["intensity"])

    @cache
    def values_at(settings: Settings) -> Floats:
        if settings.samples > FEW_SAMPLES or settings.spread:
            count = simulation.share_count(points, settings)
            parts = mapper(lambda i: simulation.evaluate(points, settings, Share(i, count)), range(count))
            if len(points) == simulation.point_count:
                simulation.remember(points, settings, parts)
            return np.asarray(sum(parts))[:rows]
        pieces = np.array_split(points, math.ceil(len(points) / 8))
        return np.hstack(mapper(lambda piece: simulation.evaluate(piece, settings)[:rows], pieces))

    def solved(accuracy: float) -> Floats:
        samples = min(first.samples, FEW_SAMPLES)
        return values_at(replace(first, accuracy=accuracy, cone_spacing=0.0, samples=samples))

    accuracy = 0.0
    if tolerance:
        errors = {"rms": 0.0, "largest": 0.0, "magnetic_rms": 0.0}
        if first.accuracy:
            gain = min(COARSER, COARSEST / first.accuracy)
            accuracy, errors = choose_accuracy(
                lambda a, finer: pattern_errors(solved(gain * a), solved(gain * finer)), tolerance
            )
            accuracy *= gain
    settings = replace(first, accuracy=accuracy)
    # Interpolation alone is held against the solved directions, and an aperture against its last level.
    while settings.cone_spacing or settings.samples:
        finer = simulation.signal.sampling(settings.level + 1, tolerance)
        if finer is None:
            break
        finer = replace(finer, accuracy=accuracy, spread=settings.spread)
        change = pattern_errors(
            values_at(settings), values_at(finer) if settings.samples else solved(accuracy)
        )
        is_settled = excess(change, tolerance or WHOLE_STEP) <= 1
        errors["quadrature"] = change["rms"]
        if settings.samples or not is_settled:
            settings = finer
        if is_settled:
            break
    if not settings.cone_spacing and not settings.samples:
        errors.pop("quadrature", None)
    if simulation.signal.draws(1):
        spread, errors["standard"] = settle_draws(
            simulation, points, settings, lambda a, b: pattern_errors(a[:rows], b[:rows])["rms"], mapper
        )
        return replace(settings, spread=spread), errors
    change = {"rms": 0.0}
    while simulation.signal.has_spread(settings.spread + 1):
        coarse, settings = settings, replace(settings, spread=settings.spread + 1)
        change = pattern_errors(values_at(coarse), values_at(settings))
        if excess(change, tolerance or WHOLE_STEP) <= 1:
            break
    if settings.spread:
        errors["quadrature"] = max(errors.get("quadrature", 0.0), change["rms"])
    return settings, errors


def _spot_count(simulation: Simulation, settings: Settings) -> int:
    """Each disc over a spot is a solve and a trial of its own, so fewer spots do where many overlap."""
    if settings.samples:
        return APERTURE_SPOTS
    point = simulation.experiment.points(np.array([0]))
    solves = simulation.signal.work(point, replace(settings, cone_spacing=0.0)).fields
    return int(np.clip(SPOT_SOLVES / max(solves, 1), FEWEST_SPOTS, SPOTS))


def pattern_spots(simulation: Simulation, count: int) -> Floats:
    """Half of them where the pattern is bright, near the direct beam, and half anywhere."""
    experiment = simulation.experiment
    if simulation.point_count <= count:
        return experiment.points(np.arange(simulation.point_count))
    points = experiment.points(spot_indices(experiment, CANDIDATES))
    angles = np.linalg.norm(points[:, 2:] - points[:, :2], axis=1)
    reach = max(2 * experiment.geometry.wavenumber * experiment.beam.convergence, np.sort(angles)[count // 2])
    chosen = dict.fromkeys([*np.flatnonzero(angles <= reach)[: count // 2].tolist(), *range(count)])
    return points[list(chosen)[:count]]


def pattern_errors(values: Floats, reference: Floats) -> dict[str, float]:
    """Both are [thickness, point, pixel]."""
    scale = np.sqrt((reference**2).mean(axis=(1, 2), keepdims=True)) + 1e-12
    difference = np.abs(values - reference)
    return {
        "rms": float(np.sqrt(((difference / scale) ** 2).mean(axis=(1, 2))).max()),
        "largest": float((difference / np.maximum(reference, scale)).max()),
        "magnetic_rms": 0.0,
    }
