"""ALCHEMI from images: the sites and the frame of the tilts are fitted together."""

import math

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.job.model import Job
from mpibloch.studies.site_fit import SiteFit, fit_sites
from mpibloch.studies.site_report import Fits, ImageFrame
from mpibloch.studies.tilt_frame import SCALE_REACH, Binned, Frame, Rocking, find_frames, wander
from mpibloch.studies.yield_images import YieldImages

LEAST_TILTS = 8  # along each axis of the job
_SPOT_CHECKS = 24
_ROUGHEST = 0.1  # the interpolation's rms error, over that of a flat pattern


class TiltGrid:
    """The job's tilts, on which the patterns are computed, and a few between them to check on."""

    def __init__(self, job: Job) -> None:
        tilt, self._per_mrad = job.beam.tilt, job.geometry.scale("mrad")
        self.x, self.y = (
            np.unique(a) * job.geometry.scale(tilt.unit) / self._per_mrad for a in (tilt.x, tilt.y)
        )
        if min(self.x.size, self.y.size) < LEAST_TILTS:
            raise InputError(
                f"beam.tilt: for images, x and y each need {LEAST_TILTS} or more values that span the images"
            )
        random = np.random.default_rng(0)
        self._spots = np.column_stack([random.uniform(a[0], a[-1], _SPOT_CHECKS) for a in (self.x, self.y)])
        self.step = float(min(np.diff(self.x).min(), np.diff(self.y).min()))

    @property
    def tilts(self) -> Floats:
        """In Å⁻¹."""
        grid = np.stack(np.meshgrid(self.x, self.y), axis=-1).reshape(-1, 2)
        return self._per_mrad * np.vstack([grid, self._spots])

    def rocking(self, yields: Floats) -> Rocking:
        """From [line, tilt]."""
        return Rocking(self.x, self.y, yields[:, :-_SPOT_CHECKS].reshape(-1, self.y.size, self.x.size))

    def roughness(self, yields: Floats) -> float:
        error = self.rocking(yields).at(self._spots) - yields[:, -_SPOT_CHECKS:]
        return math.sqrt(np.mean(error**2) / (yields.var(axis=1).mean() + 1e-300))


def fit_images(images: YieldImages, grid: TiltGrid, yields_eti: Floats) -> Fits:
    hosts, binned = len(images.counts) - 1, Binned.of(images, grid.step)
    known = np.nan_to_num(binned.counts[:-1].sum(axis=0)) > 0
    if known.sum() < 100:
        raise InputError("yields: fewer than 100 whole bins of the images are unmasked and hold counts")
    rockings = [grid.rocking(yields) for yields in yields_eti.swapaxes(0, 1)]
    frame, *rivals = find_frames(grid.rocking(yields_eti[:hosts].mean(axis=1)), binned)
    prior = wander(rockings[0])

    def inside(frame: Frame) -> np.ndarray:
        return np.asarray(
            known & rockings[0].holds(frame.tilts(binned.places).reshape(-1, 2)).reshape(known.shape)
        )

    def fit(frame: Frame, rocking: Rocking, used: np.ndarray) -> SiteFit:
        places = binned.places[used]
        slopes = prior[:, None, None] * frame.slopes(rocking, places)
        yields = rocking.at(frame.tilts(places))
        return fit_sites(binned.counts[:, used], yields[:hosts], yields[hosts:], slopes)

    used = inside(frame)
    if used.sum() < 100:
        raise InputError(
            "beam.tilt: the job's tilts span too little of the images; check it and --pixel-mrad"
        )
    few = rockings[:: math.ceil(len(rockings) / 6)]
    likely = min(few, key=lambda rocking: fit(frame, rocking, used).chi_square)
    for _ in range(2):
        frame = frame.moved(prior * fit(frame, likely, used).shifts)
    fits = [fit(frame, rocking, used) for rocking in rockings]
    index = int(np.argmin([one.chi_square for one in fits]))
    best, warnings = fits[index], []
    if (share := used.sum() / known.sum()) < 0.9:
        warnings.append(
            f"beam.tilt: the job's tilts span only {share:.0%} of the images; the rest is not used"
        )
    if (rough := grid.roughness(yields_eti[:, index])) > _ROUGHEST:
        warnings.append(
            f"beam.tilt: between the job's tilts the patterns are off by {rough:.0%} of their "
            "contrast; use more"
        )
    for rival in (rival for rival in rivals if inside(rival).sum() >= 100):
        other = fit(rival, rockings[index], inside(rival))
        if (abs(other.fractions - best.fractions) > 3 * best.uncertainties + 0.02).any():
            warnings.append(
                f"the host lines fit as well at a rotation of {rival.rotation_deg:.0f}°, which gives "
                "the fractions " + ", ".join(f"{value:.2f}" for value in other.fractions)
            )
            break
    frame = frame.moved(prior * best.shifts)
    found = _in_pixels(frame, np.outer(prior, prior) * best.shift_covariance, images)
    if abs(frame.values[2]) > SCALE_REACH or found.errors["pixel_mrad"] > 0.05 * found.pixel_mrad:
        warnings.append(
            "the pixel size is poorly fixed, or beyond the search; check --pixel-mrad and the plot"
        )
    return Fits(fits, found, frame.tilts(binned.places), used, binned.counts[:, used], warnings)


def _in_pixels(frame: Frame, covariance: Floats, images: YieldImages) -> ImageFrame:
    def numbers(frame: Frame) -> Floats:
        middle = (np.array(images.counts.shape[:0:-1]) - 1) / 2
        centre = middle - np.linalg.solve(frame.matrix, frame.values[:2]) / images.steps
        return np.array([*centre, images.steps[0] * math.exp(frame.values[2]), math.degrees(frame.values[3])])

    slopes = np.array([numbers(frame.moved(step)) - numbers(frame) for step in 1e-6 * np.eye(4)]) / 1e-6
    column, row, pixel, _ = numbers(frame).tolist()
    *centre, scale, angle = np.sqrt(np.diag(slopes.T @ covariance @ slopes)).tolist()
    errors = {"centre": tuple(centre), "pixel_mrad": scale, "rotation_deg": angle}
    return ImageFrame((column, row), pixel, frame.rotation_deg, frame.flipped, errors)
