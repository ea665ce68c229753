"""Each reflection's intensity on a lattice of incident directions. The fit cuts its patterns from it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from mpibloch.arrays import Floats
from mpibloch.job.model import Job
from mpibloch.means.discs import find_discs
from mpibloch.setup.experiment import Detector
from mpibloch.setup.illumination import Plane
from mpibloch.setup.shapes import Annulus
from mpibloch.simulation.settling import settled_plan
from mpibloch.simulation.simulation import Mapper
from mpibloch.studies.sampler import Sampler

APERTURE = 0.1  # mrad: reflections so close count as one
MAX_DISCS, FAINTEST = 160, 2e-5  # of the beam
NODES_PER_FRINGE = 5.0  # of a reflection of the rms length; the longer ones then still have over three
LEAST_NODES = 5  # along a radius


@dataclass(frozen=True, eq=False)
class DrawnReflections:
    """Those whose discs the fit draws, 000 first."""

    offsets: Floats  # [disc, 2], in mrad
    power: Floats  # the most that each holds at any thickness, as a share of the beam
    wavelength: float  # nm

    def pitch(self, thickness: float, radius: float, most_nodes: float) -> Floats:
        """In mrad along x and y, for the fringes of this thickness, or as fine as the nodes allow.

        Those of reflection g have the period 1/gt along g, so a systematic row needs few nodes across it.
        """
        power = self.power[1:] / (self.power[1:].sum() + 1e-300)
        lengths = np.sqrt(power @ self.offsets[1:] ** 2) + 1e-9
        if lengths.max() < 1.5 * lengths.min():  # a square lattice keeps the crystal's symmetry
            lengths[:] = lengths.max()
        fringes = 1e6 * self.wavelength / (lengths * thickness)
        pitch = np.minimum(fringes / NODES_PER_FRINGE, radius / LEAST_NODES)
        while math.pi * radius**2 / pitch.prod() > most_nodes:
            pitch = np.minimum(1.05 * pitch, radius / LEAST_NODES)
        return np.asarray(pitch)


@dataclass(frozen=True, eq=False)
class RockingTable:
    """Angles are in mrad, and thicknesses in nm."""

    offsets: Floats  # of the discs, 000 first
    thickness: Floats
    corner: Floats  # the tilt of the first node
    pitch: Floats  # along x and y
    values: Floats  # [thickness, disc, x, y], as shares of the beam

    @cached_property
    def power(self) -> Floats:
        return np.asarray(self.values.mean(axis=(0, 2, 3)))

    def at(self, thickness: float) -> Floats:
        """The values and their slopes by the thickness, as [2, disc, x, y], from a cubic through four."""
        first = int(np.clip(self.thickness.searchsorted(thickness) - 2, 0, len(self.thickness) - 4))
        gaps = self.thickness[first : first + 4] - thickness
        weights = np.linalg.inv(np.vander(gaps, increasing=True))[:2].astype(np.float32)
        return np.tensordot(weights, self.values[first : first + 4], 1)


@dataclass(frozen=True, eq=False)
class TableMaker:
    job: Job
    mapper: Mapper
    workers: int

    def reflections(self, tilt: Floats, radius: float, reach: float, thickness: Floats) -> DrawnReflections:
        """Those within the reach that are bright somewhere within this radius of the tilt."""
        scale = self.job.geometry.scale("mrad")
        tried = thickness[:: 1 + len(thickness) // 6]
        job = self._parallel(tilt, radius, tried, 0.03)
        offsets = find_discs(job.simulation().signal.solver, scale * tilt, scale * radius).offsets / scale
        offsets = offsets[np.linalg.norm(offsets, axis=1) < reach]
        turns = np.arange(48)
        tilts = (radius * np.sqrt((turns + 0.5) / 48) * np.exp(2.4j * turns)).view(float).reshape(-1, 2)
        power = self._sampler(job).rocking(tried, tilt + tilts, offsets).mean(axis=1).max(axis=0)
        kept = [int(np.linalg.norm(offsets, axis=1).argmin())]
        for disc in np.argsort(-power):
            is_apart = np.linalg.norm(offsets[kept] - offsets[disc], axis=1).min() > 2 * APERTURE
            if is_apart and power[disc] > FAINTEST * power.max() and len(kept) < MAX_DISCS:
                kept.append(disc)
        return DrawnReflections(offsets[kept], power[kept], 0.2 * math.pi / self.job.geometry.wavenumber)

    def table(
        self, offsets: Floats, tilt: Floats, radius: float, pitch: Floats, thickness: Floats, tolerance: float
    ) -> RockingTable:
        """The lattice has a node on the z axis, so that the crystal's symmetry spares solves."""
        half = np.ceil(radius / pitch).astype(int) + 3
        corner = (np.rint(tilt / pitch) - half) * pitch
        nodes = corner + pitch * np.moveaxis(np.indices((2 * half + 1).tolist()), 0, -1)
        beyond = np.linalg.norm(np.maximum(np.abs(nodes - tilt) - 1.2 * pitch, 0), axis=-1) > radius
        sampler = self._sampler(self._parallel(tilt, radius, thickness[-1:], tolerance))
        found = sampler.rocking(thickness, nodes[~beyond], offsets)
        numbers = (~beyond).cumsum().reshape(beyond.shape) - 1
        # The corners are filled along the axis with the wider pitch, along which the values change least.
        nearest = ndimage.distance_transform_edt(
            beyond, 1 / pitch, return_distances=False, return_indices=True
        )
        filled = found.swapaxes(1, 2)[:, :, numbers[tuple(nearest)]]
        return RockingTable(offsets, thickness, corner, pitch, filled)

    def _sampler(self, job: Job) -> Sampler:
        return Sampler(job, settled_plan(job.simulation()), self.mapper, self.workers)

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
            model=replace(job.model, thermal="absorbed"),  # the fit has a background of its own
            probe=None,
        )
