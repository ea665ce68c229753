"""Each reflection's intensity on a lattice of incident directions. The fit cuts its patterns from it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from mpibloch.arrays import Floats
from mpibloch.job.model import Job
from mpibloch.setup.experiment import Detector
from mpibloch.setup.illumination import Plane
from mpibloch.setup.shapes import Annulus
from mpibloch.signals.base import Meter
from mpibloch.signals.elastic import Elastic
from mpibloch.simulation.calibration import calibrate
from mpibloch.simulation.simulation import Mapper
from mpibloch.studies.sampler import Sampler

APERTURE = 0.1  # mrad: reflections so close count as one
MAX_DISCS, FAINTEST = 160, 2e-5  # of the beam


@dataclass(frozen=True, eq=False)
class Rocking:
    """Angles are in mrad, and thicknesses in nm."""

    offsets: Floats  # of the discs, 000 first
    thickness: Floats
    corner: Floats  # the tilt of the first node
    pitch: float
    values: Floats  # [thickness, disc, x, y], as shares of the beam

    @cached_property
    def power(self) -> Floats:
        return np.asarray(self.values.mean(axis=(0, 2, 3)))

    def splines(self, thickness: float) -> Floats:
        """[disc, x, y]: the coefficients of cubic splines, at a thickness between those held."""
        first = int(np.clip(self.thickness.searchsorted(thickness) - 2, 0, len(self.thickness) - 4))
        gaps = self.thickness[first : first + 4] - thickness
        weights = np.linalg.inv(np.vander(gaps))[-1].astype(np.float32)
        values = np.tensordot(weights, self.values[first : first + 4], 1)
        return np.asarray(ndimage.spline_filter1d(ndimage.spline_filter1d(values, axis=1), axis=2))


@dataclass(frozen=True, eq=False)
class Rocker:
    job: Job
    mapper: Mapper
    workers: int

    def offsets(self, tilt: Floats, radius: float, reach: float, thickness: Floats) -> Floats:
        """Of the discs within the reach that are bright somewhere within this radius of the tilt."""
        scale, tried = self.job.geometry.scale("mrad"), thickness[:: 1 + len(thickness) // 6]
        job = self._parallel(tilt, radius, tried, 0.03)
        offsets = Elastic(job, job.method, Meter()).discs(scale * tilt, scale * radius).offsets / scale
        offsets = offsets[np.linalg.norm(offsets, axis=1) < reach]
        turns = np.arange(24)
        tilts = (radius * np.sqrt((turns + 0.5) / 24) * np.exp(2.4j * turns)).view(float).reshape(-1, 2)
        power = self._sampler(job).rocking(tried, tilt + tilts, offsets).mean(axis=1).max(axis=0)
        kept = [np.zeros(2)]
        for disc in np.argsort(-power):
            is_apart = np.linalg.norm(kept - offsets[disc], axis=1).min() > 2 * APERTURE
            if is_apart and power[disc] > FAINTEST * power.max() and len(kept) < MAX_DISCS:
                kept.append(offsets[disc])
        return np.array(kept)

    def table(
        self, offsets: Floats, tilt: Floats, radius: float, pitch: float, thickness: Floats, tolerance: float
    ) -> Rocking:
        """The lattice has a node on the z axis, so that the crystal's symmetry spares solves."""
        half = math.ceil(radius / pitch) + 2
        corner = (np.rint(tilt / pitch) - half) * pitch
        nodes = corner + pitch * np.moveaxis(np.mgrid[: 2 * half + 1, : 2 * half + 1], 0, -1)
        beyond = np.linalg.norm(nodes - tilt, axis=-1) > radius + 1.5 * pitch
        sampler = self._sampler(self._parallel(tilt, radius, thickness[-1:], tolerance))
        found = sampler.rocking(thickness, nodes[~beyond], offsets)
        numbers = (~beyond).cumsum().reshape(beyond.shape) - 1
        nearest = ndimage.distance_transform_edt(beyond, return_distances=False, return_indices=True)
        return Rocking(offsets, thickness, corner, pitch, found.swapaxes(1, 2)[:, :, numbers[tuple(nearest)]])

    def _sampler(self, job: Job) -> Sampler:
        return Sampler(job, calibrate(job.simulation()).settings, self.mapper, self.workers)

    def _parallel(self, tilt: Floats, radius: float, thickness: Floats, tolerance: float) -> Job:
        job, span, origin = self.job, radius * np.linspace(-0.7, 0.7, 8), np.zeros(1)
        return replace(
            job,
            sample=replace(job.sample, thickness=10 * thickness),
            beam=replace(
                job.beam, convergence=0, inner=0, tilt=Plane(tilt[0] + span, tilt[1] + span, "mrad")
            ),
            detector=Detector("elastic", Plane(origin, origin, "mrad"), Annulus(1e-3 * APERTURE)),
            method=replace(job.method, name="fast", tolerance=tolerance),
            probe=None,
        )
