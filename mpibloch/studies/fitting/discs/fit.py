"""From the rims of the discs to a search, to least squares, and to a verdict."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.crystal.crystal import Crystal
from mpibloch.errors import InputError
from mpibloch.job.description import indices_text
from mpibloch.job.model import Job
from mpibloch.job.spots import ElasticPattern
from mpibloch.studies.fitting.discs import model as at
from mpibloch.studies.fitting.discs.finding import Hints, Rims
from mpibloch.studies.fitting.discs.model import DiscModel, Setting, Solution, losses
from mpibloch.studies.fitting.discs.picture import Picture
from mpibloch.studies.fitting.discs.rocking import Rocker, Rocking
from mpibloch.studies.fitting.discs.search import Grid
from mpibloch.studies.fitting.judgement import DISTRUST, shared_power, unexplained
from mpibloch.studies.fitting.pattern import gain_of, rotated
from mpibloch.studies.fitting.pattern_model import Noise
from mpibloch.studies.fitting.report import PatternFit

SEARCH_TOLERANCE, STARTS = 0.05, 5
SEARCH_NODES, FINAL_NODES = 24, 30  # at most, along the radius of a table
COARSE_BINS, FINE_BINS = 12, 26  # along the radius of a disc
REACH = 26.0  # mrad: how far beyond the rim of 000 the pattern is used, at least
NEAR_THICKNESS = 0.75 * np.arange(-8, 9)  # nm
# A fit has failed if it leaves more than this of what featureless discs leave, and is off by more than that.
MOST_UNEXPLAINED, FAIR_MISFIT = 0.35, 0.015
MOST_BLUR, LEAST_SHARP = 0.2, 0.15  # of a disc's radius; and the discs' share of the pattern's contrast
CLEAR = 3.0  # standard deviations


@dataclass(frozen=True, eq=False)
class DiscFit:
    rocker: Rocker
    picture: Picture
    hints: Hints
    thickness: tuple[float, float]
    tilt_range: float

    def fit(self) -> PatternFit:
        coarse, (best, *rivals) = self._search()
        model, solution = self._final(self.rocker, coarse.rocking.offsets, best.setting)
        notes = [
            f"In the search, {rival.setting.thickness:.0f} nm did about as well."
            for rival in rivals
            if abs(rival.setting.thickness - best.setting.thickness) > 3
            and _lead(coarse, best, rival) < CLEAR
        ]
        polarity = None
        if not self._job.crystal.cell.centrosymmetric and not self._verdict(model, solution)[1]:
            model, solution, polarity, remarks = self._polarity(model, solution)
            notes += remarks
        return self._report(model, solution, polarity, notes)

    @property
    def _job(self) -> Job:
        return self.rocker.job

    @property
    def _convergence(self) -> float:
        return 1e3 * self._job.beam.convergence

    @cached_property
    def _spots(self) -> ElasticPattern:
        return ElasticPattern(self._job)

    @property
    def _tilt(self) -> Floats:
        return self._spots.incident[:2] / self._job.geometry.scale("mrad")

    @cached_property
    def _reach(self) -> float:
        """In mrad from 000. It holds the job's g, and the brightest reflections."""
        geometry = self._job.geometry
        brightest = np.linalg.norm(self._spots.strongest(2).g[:, :2], axis=1)
        farthest = max([geometry.g_length, *brightest]) / geometry.scale("mrad")
        return self._convergence + max(REACH, min(1.2 * farthest, 100))

    def _search(self) -> tuple[DiscModel, list[Solution]]:
        """The best few settings, refined on a coarse picture."""
        job, convergence, (low, high) = self._job, self._convergence, self.thickness
        thickness = [max(low - 1, low / 2)]
        while thickness[-1] < high or len(thickness) < 4:
            thickness.append(thickness[-1] + max(2, thickness[-1] / 40))
        radius = 1.1 * convergence + 1.2 * self.tilt_range + 0.5
        pitch = max(min(_pitch(high), convergence / 5), radius / SEARCH_NODES)
        offsets = self.rocker.offsets(self._tilt, radius, self._reach + convergence, np.array(thickness))
        rocking = self.rocker.table(
            offsets, self._tilt, radius + pitch, pitch, np.array(thickness), SEARCH_TOLERANCE
        )
        rotations = np.array([operations[0].rotation[:2, :2] for operations in job.stack.operations])
        rotations = rotations[np.abs(rotations @ self._tilt - self._tilt).max(axis=1) < 1e-6]
        poses = list(Rims(self.picture).poses(convergence, offsets, rocking.power, rotations, self.hints))
        if not poses:
            raise InputError(
                "the pattern shows no discs; for an energy-filtered one, give a job with its edge"
            )
        grid = Grid(rocking, convergence, job.beam.inner / job.beam.convergence, self._tilt, self.tilt_range)
        starts = grid.starts(self.picture, poses, STARTS)
        model = self._model(rocking, starts[0], COARSE_BINS)
        found = sorted((model.refined(start, 4) for start in starts), key=lambda solution: solution.cost)
        found = [model.refined(one.setting, 8) for one in found if one.cost < 2 * found[0].cost]
        return model, sorted(found, key=lambda solution: solution.cost)

    def _model(self, rocking: Rocking, setting: Setting, bins: int) -> DiscModel:
        """With the errors that the picture alone suggests."""
        pose, beam = setting.pose, self._job.beam
        radius, reach = pose.radius / pose.pixel, self._reach / pose.pixel
        side = min(2 * reach, math.sqrt(self.picture.values.size))
        binning = max(radius / bins, min(side / (6 * bins), 3 * radius / bins))
        picture = self.picture.binned(round(binning), pose.centre, reach)
        level = picture.smooth(1.5)
        level = np.maximum(level, 0) + 0.003 * np.abs(level).max()
        sigma = np.sqrt(gain_of(picture.values, level) * level + 0.02**2 * level * np.percentile(level, 95))
        hollow, tilt_error = beam.inner / beam.convergence, self.tilt_range + 1
        return DiscModel(
            picture, rocking, sigma, self._convergence, hollow, self._tilt, tilt_error, pose.pixel
        )

    def _final(self, rocker: Rocker, offsets: Floats, setting: Setting) -> tuple[DiscModel, Solution]:
        """A table that the thickness runs out of is made once more."""
        for _ in range(2):
            model = self._model(self._table(rocker, offsets, setting), setting, FINE_BINS)
            solution = model.refined(setting, 6)
            setting = solution.setting
            if np.abs(model.rocking.thickness[[0, -1]] - setting.thickness).min() > 0.2:
                break
        pixels = np.maximum(solution.model, 0) + 0.003 * np.abs(solution.model).max()
        noise = Noise.estimated(
            (model.picture.values - solution.model + pixels)[model.known], pixels[model.known], 0.002
        )
        model = replace(model, sigma=noise.sigma(pixels))
        return model, model.refined(setting, 8)

    def _table(self, rocker: Rocker, offsets: Floats, setting: Setting) -> Rocking:
        radius = 1.03 * min(setting.pose.radius, 1.3 * self._convergence) + 0.6
        pitch = max(min(_pitch(setting.thickness), radius / 8), radius / FINAL_NODES)
        thickness = max(setting.thickness, 0.2 - NEAR_THICKNESS[0]) + NEAR_THICKNESS
        tolerance = min(self._job.method.tolerance, SEARCH_TOLERANCE)
        return rocker.table(offsets, setting.tilt, radius, pitch, thickness, tolerance)

    def _polarity(self, model: DiscModel, solution: Solution) -> tuple[DiscModel, Solution, int, list[str]]:
        """The job's crystal against its inverse, in the same pose."""
        job, offsets = self._job, model.rocking.offsets
        rocker = replace(self.rocker, job=replace(job, crystal=_inverted(job.crystal)))
        other = replace(model, rocking=self._table(rocker, offsets, solution.setting))
        rival = other.refined(solution.setting, 6)
        lead, hkl = _lead(model, solution, rival), self._polar_reflection()
        if abs(lead) < CLEAR or abs(rival.cost / solution.cost - 1) < 0.01 or hkl is None:
            return model, solution, 0, ["The pattern does not tell the crystal from its inverse."]
        g = np.sign(lead) * (hkl @ job.geometry.reciprocal)[:2]
        seen = np.linalg.solve(solution.setting.pose.to_mrad, g)
        expected = rotated(self.hints.rotation) @ (np.sign(lead) * g * [1, -1 if self.hints.flip else 1])
        angle = math.degrees(math.atan2(seen[1], seen[0]))
        notes = [
            f"Polarity: {indices_text(hkl)} points to {angle:.0f}°, from rising columns towards rising rows. "
            f"The reverse is worse by {abs(lead):.0f} standard deviations."
        ]
        if lead < 0:
            model, solution = other, rival
            notes.append("The numbers are for the inverse of the job's crystal: negate its atoms' positions.")
        return model, solution, 1 if seen @ expected > 0 else -1, notes

    def _polar_reflection(self) -> Floats | None:
        """The shortest of the bright reflections whose reverse no symmetry of the pattern gives."""
        spots = self._spots.strongest(40)
        g, lengths = spots.g[:, :2], np.linalg.norm(spots.g[:, :2], axis=1)
        rotations = np.array(
            [
                operation.rotation[:2, :2]
                for operation in self._job.stack.slabs[self._job.stack.main].operations
            ]
        )
        kept = np.linalg.norm(rotations.mean(axis=0) @ g.T, axis=0) / np.maximum(lengths, 1e-9)
        polar = np.flatnonzero((np.abs(g @ rotations + g).max(axis=2) > 1e-3).all(axis=0))
        if not len(polar):
            return None
        keys = -spots.hkl[polar].sum(axis=1), lengths[polar].round(3), -kept[polar].round(3)
        return np.asarray(spots.hkl[polar[np.lexsort(keys)[0]]])

    def _verdict(self, model: DiscModel, solution: Solution) -> tuple[tuple[float, float], bool]:
        """The misfit and the unexplained share, and whether the fit has failed."""
        data, setting = model.picture.values, solution.setting
        level = np.maximum(model.picture.smooth(1.5) - min(np.nanmin(data), 0), 0)
        root = np.sqrt(level + 0.01 * level.max())
        residuals = (data - solution.model) / root
        misfit = math.sqrt(shared_power(residuals) / np.mean(root**2))
        share = unexplained(residuals, (data - model.featureless(setting)) / root)
        has_discs = setting.blur < (MOST_BLUR * setting.pose.radius) ** 2
        has_discs &= bool(solution.sharp.std() > LEAST_SHARP * solution.model.std())
        has_discs &= abs(math.log(setting.pose.radius / self._convergence)) < 0.2
        return (misfit, share), not has_discs or (share > MOST_UNEXPLAINED and misfit > FAIR_MISFIT)

    def _notes(self, setting: Setting, sigma: Floats) -> list[str]:
        notes, pose, given = [], setting.pose, self.hints.pixel
        if np.abs(setting.tilt - self._tilt).max() > self.tilt_range + 0.5:
            notes.append("The tilt is outside the range searched; a wider one may hold a better fit.")
        if not self.thickness[0] - 1 < setting.thickness < self.thickness[1] + 1:
            notes.append("The thickness is outside the range searched; a wider one may hold a better fit.")
        for name, error in zip("xy", sigma[at.TILT], strict=True):
            if error > (self.tilt_range + 1) / 2:
                notes.append(f"The pattern does not show the tilt along {name}.")
        if abs(math.log(pose.radius / self._convergence)) > max(0.02, CLEAR * sigma[at.RADIUS]):
            notes.append(
                f"By the lattice, the convergence is {pose.radius:.3g} mrad, not {self._convergence:g}."
            )
        if given and abs(math.log(pose.pixel / given)) > 0.05:
            notes.append(
                f"The pixel's size was given as {given:.3g} mrad, which the lattice does not bear out."
            )
        if self._job.probe or self._job.detector.shape:
            notes.append(
                "The job's probe and aperture were left out: the pattern is taken as a mean over the cell."
            )
        return notes

    def _report(
        self, model: DiscModel, solution: Solution, polarity: int | None, notes: list[str]
    ) -> PatternFit:
        setting, pose, geometry = solution.setting, solution.setting.pose, self._job.geometry
        sigma, ((misfit, share), has_failed) = _errors(model, solution), self._verdict(model, solution)
        if has_failed:
            notes = [f"{DISTRUST} Check the crystal, its direction, the convergence and the ranges searched."]
        residuals = (model.picture.values - solution.model) / model.sigma
        background = (solution.model - solution.sharp)[model.known]
        scatter = math.sqrt(np.mean(solution.residuals**2) / model.known.sum())
        errors = {
            "thickness_nm": sigma[at.THICKNESS],
            "tilt_mrad": sigma[at.TILT],
            "centre": sigma[at.CENTRE] / np.abs(self.picture.aspect),
            "scale": solution.scale
            * np.float64(
                max(misfit, scatter / np.sqrt(np.mean((solution.sharp / model.sigma) ** 2) + 1e-300))
            ),
            "background": scatter * model.sigma.mean() + misfit * np.abs(background.mean()),
            "rotation_deg": np.degrees(sigma[at.ROTATION]),
            "pixel_mrad": pose.pixel * sigma[at.PIXEL],
        }
        x, y = np.moveaxis(pose.angles(model.places), -1, 0)
        return PatternFit(
            thickness_nm=setting.thickness,
            tilt_mrad=tuple(setting.tilt.tolist()),
            centre=tuple((pose.centre / self.picture.aspect).tolist()),
            scale=solution.scale,
            background=float(background.mean()),
            rotation_deg=math.degrees(pose.rotation),
            pixel_mrad=pose.pixel,
            errors=errors,
            misfit=misfit,
            notes=tuple(dict.fromkeys(notes + self._notes(setting, sigma))),
            _pictures=np.array([x, y, model.picture.values, solution.model, residuals]),
            _mrad_per_g=geometry.g_length / geometry.scale("mrad"),
            blur_pixels=math.sqrt(setting.blur) / pose.pixel,
            flip=pose.flip,
            unexplained=share,
            trusted=not has_failed,
            polarity=polarity,
            _is_elastic=True,
        )


def _pitch(thickness: float) -> float:
    """In mrad: over three nodes to a fringe of a reflection of 1 Å."""
    return 30 / thickness


def _inverted(crystal: Crystal) -> Crystal:
    sites = tuple(replace(site, position=-site.position % 1) for site in crystal.structure.sites)
    return replace(crystal, structure=replace(crystal.structure, sites=sites))


def _block_sums(model: DiscModel, values: Floats) -> Floats:
    """Of values [known bin, ...], over squares of half a disc's radius, within which errors may be alike."""
    side = max(2.0, model.convergence / (2 * model.pixel * model.picture.binning))
    rows, columns = (np.array(np.nonzero(model.known)) // side).astype(int)
    blocks = np.unique(rows * (columns.max() + 1) + columns, return_inverse=True)[1]
    sums = np.zeros((blocks.max() + 1, *values.shape[1:]))
    np.add.at(sums, blocks, values)
    return sums


def _lead(model: DiscModel, best: Solution, rival: Solution) -> float:
    """By how many standard deviations the first is the better, judged by the scatter among the squares."""
    gains = _block_sums(model, losses(rival.residuals) - losses(best.residuals))
    return float(gains.sum() / (math.sqrt(len(gains)) * gains.std() + 1e-300))


def _errors(model: DiscModel, solution: Solution) -> Floats:
    """From the noise, or from the scatter of the squares' pulls on the setting if that is larger."""
    assert solution.slopes is not None
    norms = np.linalg.norm(solution.slopes, axis=0) + 1e-300
    slopes, residuals = solution.slopes / norms, solution.residuals
    covariance = np.linalg.inv(slopes.T @ slopes + 1e-12 * np.eye(len(norms)))
    pulls = _block_sums(model, slopes[: len(residuals)] * residuals[:, None]) @ covariance
    return np.asarray(np.sqrt(np.maximum(covariance.diagonal(), (pulls**2).sum(axis=0))) / norms)
