"""A job's signal at any directions and thicknesses, without a grid or a file."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.job.model import Job
from mpibloch.setup.illumination import Plane
from mpibloch.signals.base import Settings
from mpibloch.simulation.simulation import Mapper

POINTS = 1024  # in one evaluation
ONE_TILT = 0.3  # mrad; `fast` may treat tilts this close as it treats a map, all by the same rules


@dataclass(frozen=True, eq=False)
class Sampler:
    job: Job
    settings: Settings
    mapper: Mapper
    workers: int

    def __call__(self, thickness: Floats, tilts: Floats, points: Floats) -> dict[str, Floats]:
        """The datasets as [..., thickness, tilt, point], and then the probe's axes if there are any.

        Thickness is in nm. Tilts [tilt, 2] and detector points [tilt, point, 2] are in mrad.
        """
        job, scale, count = self.job, self.job.geometry.scale("mrad"), points.shape[1]
        named = tilts[:1] if np.ptp(tilts, axis=0).max() < ONE_TILT else tilts
        job = replace(
            job,
            sample=replace(job.sample, thickness=10 * thickness),
            beam=replace(job.beam, tilt=Plane(named[:, 0], named[:, 1], "mrad")),
            detector=replace(job.detector, positions=Plane(points[0, :, 0], points[0, :1, 1], "mrad")),
        )
        incoming = np.broadcast_to(tilts[:, None], points.shape)
        vectors = scale * np.concatenate([incoming, incoming + points], axis=2)
        pieces = min(count, self.workers * math.ceil(len(tilts) * count / (POINTS * self.workers)))
        parts = self.mapper(
            _evaluate, [(job, self.settings, piece) for piece in np.array_split(vectors, pieces, 1)]
        )
        return {
            name: np.concatenate([part[name] for part in parts], -1 - len(job.image_axes))
            for name in parts[0]
        }

    def rocking(self, thickness: Floats, tilts: Floats, spots: Floats) -> Floats:
        """The intensity as [thickness, tilt, spot], in single precision, at the same spots for each tilt."""
        job, scale = self.job, self.job.geometry.scale("mrad")
        job = replace(job, sample=replace(job.sample, thickness=10 * thickness))
        kinship = job.simulation().signal.kinship(scale * np.hstack([tilts, tilts]))
        order = np.lexsort(kinship[:, :2].round(8).T)
        pieces = np.array_split(scale * tilts[order], min(self.workers, 1 + len(tilts) // 100))
        parts = self.mapper(_rock, [(job, self.settings, piece, scale * spots) for piece in pieces])
        return np.concatenate(parts, axis=1)[:, order.argsort()]


def _rock(task: tuple[Job, Settings, Floats, Floats]) -> Floats:
    job, settings, tilts, spots = task
    simulation, found = job.simulation(), []
    for some in np.array_split(tilts, math.ceil(len(tilts) / 64)):
        points = np.concatenate(np.broadcast_arrays(some[:, None], some[:, None] + spots), axis=2)
        values = simulation.layout.split(simulation.evaluate(points.reshape(-1, 4), settings))["intensity"]
        found.append(values.reshape(-1, len(some), len(spots)).astype(np.float32))
    return np.concatenate(found, axis=1)


def _evaluate(task: tuple[Job, Settings, Floats]) -> dict[str, Floats]:
    job, settings, points = task
    simulation = job.simulation()
    values = simulation.evaluate(points.reshape(-1, 4), settings)
    return simulation.layout.split(
        values.reshape(len(values), *points.shape[:2], *simulation.grid[len(job.point_axes) :])
    )
