"""Finds the setting of a measured pattern: a grid search on few bins, and then least squares on many."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from mpibloch.arrays import Floats
from mpibloch.constants import wavenumber
from mpibloch.errors import InputError
from mpibloch.job.model import Job
from mpibloch.methods.fast.thresholds import first_accuracy
from mpibloch.plan import Reuse
from mpibloch.simulation.settling import settled_plan
from mpibloch.simulation.simulation import Simulation
from mpibloch.studies.fitting import pose as at
from mpibloch.studies.fitting.core_loss.model import PixelModel, PixelSolution, linear_range
from mpibloch.studies.fitting.image import gain_of
from mpibloch.studies.fitting.pose import FitSetting, Pose
from mpibloch.studies.fitting.problem import FitProblem
from mpibloch.studies.fitting.report import PatternFit
from mpibloch.studies.fitting.solver import PixelNoise
from mpibloch.studies.fitting.verdict import DISTRUST, shortfall
from mpibloch.studies.sampler import Sampler

# These are choices, and the benchmark `fit_recovery` checks that they find the truth.
SEARCH_PIXELS, STARTING_PIXELS, FINAL_PIXELS = 110, 250, 1000
SEARCH_TOLERANCE, TILT_SPACING, STARTS = 0.03, 1.0, 3
SEARCH_STEP, FINAL_STEP = 0.1, 0.005  # at which least squares stops, over its longest first one
PICTURE_PIXELS = 3000
CALIBRATION_ERROR = 0.03  # that the user's rotation and pixel size are taken to have
# The most that a trusted fit leaves. The tests hold right and wrong patterns to their sides of these.
MOST_MISFIT, MOST_UNEXPLAINED = 0.08, 0.1

Bins = tuple[np.ndarray, ...]  # their rows, and their columns


@dataclass(frozen=True, eq=False)
class CoreLossFit(FitProblem):
    """The job has one edge."""

    grid: tuple[float, float]  # the part of the thicknesses in which the tilt is searched too

    def fit(self, drawn: bool) -> PatternFit:
        """The mirror image is always tried. If the fit fails, so are the image turned over and half round."""
        found = self._search()
        mirrored = self._mirror_of(found[0])
        is_mirrored = mirrored.cost < min(0.9 * found[0].cost, found[0].cost - 25)
        report = self._polished([mirrored] if is_mirrored else found, drawn)
        if not report.trusted:
            others = [self._turned(True, 0.0), self._turned(True, math.pi), self._turned(False, math.pi)]
            rival = min(others, key=lambda other: other._grid[0])
            if rival._grid[0] < 0.9 * self._grid[0]:
                second = rival._polished(rival._search(), drawn)
                report = second if second.trusted else report
        if report.flip != self.hints.flip:
            report = replace(report, notes=(*report.notes, "The mirror image of the given one fits better."))
        return report

    def _turned(self, mirrored: bool, turn: float) -> "CoreLossFit":
        hints = replace(self.hints, flip=self.hints.flip != mirrored, rotation=self.hints.rotation + turn)
        return replace(self, hints=hints)

    @property
    def _pixel(self) -> float:
        assert self.hints.pixel is not None, "a pattern without a calibration is refused when it is read"
        return self.hints.pixel

    def _pose(self, centre: Floats) -> Pose:
        return Pose(centre, self.hints.rotation, self.hints.flip, self._pixel)

    @cached_property
    def _level(self) -> Floats:
        level = self.image.smooth(1.0)
        if level.max() <= 0:
            raise InputError("the pattern is negative but for its noise; check the subtracted background")
        return level

    @cached_property
    def _grid(self) -> tuple[float, list[FitSetting], PixelModel]:
        """The least cost on the grid, the starts that it gives, and the model on which they are refined."""
        poses = self._poses()
        sampler = self._sampler(SEARCH_TOLERANCE, poses[0], self.tilt, self.grid[1])
        cost, starts = self._starts(self._model(sampler, self._drawn(SEARCH_PIXELS), floor=0.06), poses)
        return cost, starts, self._model(sampler, self._drawn(STARTING_PIXELS))

    def _search(self) -> list[PixelSolution]:
        """The best solution at a loose tolerance, and then those within three standard deviations of it."""
        _, starts, model = self._grid
        found = [model.refined(start, 6, SEARCH_STEP) for start in starts]
        if start := model.hop(min(found, key=lambda one: one.cost)):
            found.append(model.refined(start, 6, SEARCH_STEP))
        while start := model.alias(best := min(found, key=lambda one: one.cost), *self.thickness):
            found.append(model.refined(start, 6, SEARCH_STEP))
            if found[-1].cost > best.cost - 3**2:
                break
        found.sort(key=lambda one: one.cost)
        return [one for one in found if one.cost < found[0].cost + 3**2]

    def _mirror_of(self, found: PixelSolution) -> PixelSolution:
        """The best solution with y reversed."""
        model, setting = self._grid[2], found.setting
        tilt = self.tilt + (setting.tilt - self.tilt) * [1, -1]
        start = replace(setting, tilt=tilt, pose=replace(setting.pose, flip=not setting.pose.flip))
        mirrored = model.refined(start, 4, SEARCH_STEP)
        is_promising = mirrored.cost < 1.5 * found.cost and not mirrored.is_minimum
        return model.refined(mirrored.setting, 4, SEARCH_STEP) if is_promising else mirrored

    def _polished(self, found: list[PixelSolution], drawn: bool) -> PatternFit:
        setting, width = found[0].setting, spot_width(self.job)
        tolerance = min(self.job.method.tolerance, SEARCH_TOLERANCE)
        bins = self._with_neighbours(*self._drawn(FINAL_PIXELS // 3))
        model = self._model(self._sampler(tolerance, setting.pose, setting.tilt, setting.thickness), bins)
        model.slopes(setting)  # which gives I there as well
        model.measure_blur(setting, (width / 5) ** 2)
        model.measure_noise(setting, tolerance / 3)
        setting = model.refined(setting, 3, FINAL_STEP).setting
        if setting.blur > (width / 5) ** 2:
            model.measure_blur(setting, min(setting.blur, width**2))
        model.measure_noise(setting, tolerance / 3)
        best = model.refined(setting, 10, FINAL_STEP)
        setting = best.setting
        noise = model.measure_noise(setting, tolerance / 3)
        errors = np.sqrt(model.refined(setting, 1, FINAL_STEP).covariance.diagonal())  # which takes no step
        misfit, unexplained = self._shortfall(bins, model.values(setting))
        misfit = max(misfit, noise.floor)
        is_sharp = setting.blur <= (2 * width) ** 2
        trusted = best.is_minimum and is_sharp and misfit <= MOST_MISFIT and unexplained <= MOST_UNEXPLAINED
        return self.report(
            setting,
            errors,
            misfit=misfit,
            unexplained=unexplained,
            trusted=bool(trusted),
            notes=self._notes(setting, errors, trusted, [one.setting for one in found]),
            _pictures=self._pictures(model.sampler, setting, noise) if drawn else np.empty(0),
        )

    def _shortfall(self, bins: Bins, values: Floats) -> tuple[float, float]:
        """Against a pattern of one brightness."""
        model, level = np.full((2, *self._level.shape), np.nan)
        model[bins] = values
        level[bins] = np.abs(self._level[bins]) + 1e-3 * self._level.max()
        flat = np.average(self.image.values[bins], weights=1 / level[bins])
        return shortfall(self.image.values, model, flat, level)

    def _pictures(self, sampler: Sampler, setting: FitSetting, noise: PixelNoise) -> Floats:
        stride = math.ceil(math.sqrt(self._level.size / PICTURE_PIXELS))
        width = spot_width(self.job)
        rows, columns = np.indices(self._level.shape)[:, ::stride, ::stride]
        model = self._model(sampler, (rows.ravel(), columns.ravel()))
        if setting.blur > (width / 20) ** 2:
            model.measure_blur(setting, min(setting.blur, width**2))
        values = model.values(setting)
        residuals = (model.data - values) / noise.sigma(values)
        planes = *setting.pose.angles(model.places).T, model.data, values, residuals
        return np.reshape(planes, (-1, *rows.shape))

    def _poses(self) -> list[Pose]:
        """With 000 wherever it may be: it is often not the brightest spot."""
        width, given = spot_width(self.job) / self._pixel, self.hints.centre
        spots = self.image.spots(width)
        if given is not None:
            near = [spot for spot in spots[:50] if np.linalg.norm(spot - given) < 2 * width]
            return [self._pose(centre) for centre in (*near[:1], given)]
        spots = spots[:5] + ([] if self.hints.origin is None else [self.hints.origin])
        if not spots:
            raise InputError("the pattern shows no Bragg spot; give the place of 000 with --centre")
        # A weak 000 may be split by a Kikuchi line, so also try one reflection from the brightest spot.
        reflections = self.spots.strongest(4).g[:, :2] / self.job.geometry.scale("mrad")
        for place in self._pose(spots[0]).places(-reflections):
            if np.linalg.norm(spots - place, axis=1).min() > width / 4:
                spots.append(place)
        return [self._pose(centre) for centre in spots]

    def _sampler(self, tolerance: float, pose: Pose, tilt: Floats, thickness: float) -> Sampler:
        """With the plan that `fast` finds for the image's bins."""
        job, (rows, columns) = self.job, self.image.values.shape
        corners = pose.angles(self.image.places(np.array([0, 0, rows, rows]), np.array([0, columns] * 2)))
        if (reach := np.abs(corners).max()) > 300:
            raise InputError(
                f"the pattern reaches {reach:.0f} mrad from 000, past the limit of 300; "
                "check its calibration and --centre"
            )
        job = replace(
            job,
            sample=replace(job.sample, thickness=10 * np.array([thickness])),
            detector=replace(job.detector, shape=None),
            method=replace(job.method, name="fast", tolerance=tolerance),
            store_channels=False,
        )
        angles = pose.angles(self.image.places(*np.argwhere(np.isfinite(self.image.values)).T))
        scale = job.geometry.scale("mrad")
        reuse = Reuse(scale * tilt[None], scale * angles, 1, len(angles))
        plan = settled_plan(Simulation(job, job.method, reuse))
        # A map of few beams takes every term, which is too slow for the many thicknesses of a search.
        plan = replace(plan, accuracy=plan.accuracy or first_accuracy(tolerance / 3))
        return Sampler(job, plan, self.mapper, self.workers)

    def _drawn(self, count: int) -> Bins:
        """At random but always the same, more of them where it is bright."""
        level, (rows, columns) = self._level, np.nonzero(np.isfinite(self.image.values))
        odds = np.sqrt(np.maximum(level[rows, columns], 1e-4 * level.max()))
        chosen = np.random.default_rng(0).choice(len(rows), min(count, len(rows)), False, odds / odds.sum())
        return rows[chosen], columns[chosen]

    def _with_neighbours(self, rows: np.ndarray, columns: np.ndarray) -> Bins:
        """A small pattern is taken whole."""
        known = np.isfinite(self.image.values)
        chosen = np.full(np.add(known.shape, 1), known.sum() < 1.3 * FINAL_PIXELS)
        chosen[rows, columns] = chosen[rows + 1, columns] = chosen[rows, columns + 1] = True
        return np.nonzero(chosen[:-1, :-1] & known)

    def _model(self, sampler: Sampler, bins: Bins, floor: float = 0.02) -> PixelModel:
        """With the noise that the image alone suggests, and this relative error of the model."""
        values = self.image.values
        sigma = PixelNoise(gain_of(values, self._level), floor).sigma(self._level[bins])
        prior = self.prior(
            at.BACKGROUND + 1,
            (at.ROTATION, self.hints.rotation, CALIBRATION_ERROR),
            (at.PIXEL, math.log(self._pixel), CALIBRATION_ERROR),
            (at.BLUR, 0, spot_width(self.job) ** 2),
        )
        return PixelModel(sampler, self.image.places(*bins), values[bins], sigma, prior)

    def _starts(self, model: PixelModel, poses: list[Pose]) -> tuple[float, list[FitSetting]]:
        """The least cost on a grid of thickness and tilt, and the deepest minima."""
        low, high = self.grid
        thickness = np.linspace(low, high, int(np.clip((high - low) / 2.5, 1, 100)) + 1)
        data = model.data / model.sigma

        def costs(tilts: Floats, poses: list[Pose]) -> tuple[Floats, Floats]:
            """And the best scales, as [thickness, tilt]. Cauchy's loss forgives the grid's coarseness."""
            angles = np.array([pose.angles(model.places) for pose in poses])
            values = model.sampler(thickness, tilts, angles)["intensity"][0] / model.sigma
            scales = values @ data / (values**2).sum(axis=-1)
            return np.log1p((scales[..., None] * values - data) ** 2 / 9).sum(axis=-1), scales

        # A wrong choice of 000 looks like a tilt by a whole Bragg angle, so one tilt tells them apart.
        first = costs(np.tile(self.tilt, (len(poses), 1)), poses)[0].min(axis=0)
        side = math.ceil(self.tilt_range / TILT_SPACING)
        line = np.linspace(-self.tilt_range, self.tilt_range, 2 * side + 1)
        tilts = self.tilt + np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        found = []
        for pose in [poses[i] for i in np.argsort(first)[:2] if first[i] < 1.3 * first.min()]:
            cost, scales = costs(tilts, [pose] * len(tilts))
            # Along a systematic row's normal the tilt hardly shows, and the job's is the best start.
            cost += 0.1 * ((tilts - self.tilt) ** 2).sum(axis=1) / self.tilt_width**2
            lowest = ndimage.minimum_filter(cost.reshape(len(thickness), len(line), -1), 3)
            for t, n in np.argwhere(cost == lowest.reshape(cost.shape)):
                found.append((cost[t, n], FitSetting(thickness[t], tilts[n], pose, 0.0, (scales[t, n], 0.0))))
        found.sort(key=lambda start: start[0])
        return found[0][0], [setting for cost, setting in found[:STARTS] if cost < 2.5 * found[0][0]]

    def _notes(
        self, setting: FitSetting, errors: Floats, trusted: bool, searched: list[FitSetting]
    ) -> tuple[str, ...]:
        causes = (
            "Check the calibration, the rotation, the centre, the ranges searched, and the job; "
            'an elastic pattern needs one with detector.kind = "elastic".'
        )
        notes = ([] if trusted else [f"{DISTRUST} {causes}"]) + self.tilt_notes(setting, errors)
        if not self.allows(setting.thickness):
            notes.append("The thickness is outside the range searched; a wider one may hold a better fit.")
        for rival in searched[1:]:
            is_apart = np.abs(rival.vector - setting.vector) > np.maximum(linear_range(setting), 2 * errors)
            if is_apart[np.r_[at.THICKNESS, at.TILT, at.CENTRE]].any():
                place = "{:.0f} nm at ({:.1f}, {:.1f}) mrad".format(rival.thickness, *rival.tilt)
                notes.append(f"In the search, {place} did about as well.")
        if self.job.detector.aperture:
            notes.append("The job's aperture was left out, since a pattern has none.")
        return tuple(dict.fromkeys(notes))


def spot_width(job: Job) -> float:
    """θ_E and the convergence together, in mrad."""
    k = wavenumber(job.beam.energy)
    return 1e3 * math.hypot(1 - wavenumber(job.beam.energy - job.edges[0].energy) / k, job.beam.convergence)
