"""One edge's signal at any directions and thicknesses, without a grid or a file."""

from dataclasses import dataclass, replace

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.engine.engine import Engine
from mpibloch.engine.probes import Mapper
from mpibloch.engine.problem import Problem
from mpibloch.engine.settings import Settings
from mpibloch.job.model import Plane

POSITIONS = 4096  # in one call of the engine
ONE_TILT = 0.3  # mrad; `fast` may treat tilts this close as it treats a map, all by the same rules


@dataclass(frozen=True, eq=False)
class Sampler:
    problem: Problem  # of one edge
    settings: Settings
    mapper: Mapper
    workers: int

    def __call__(self, thickness: Floats, tilts: Floats, points: Floats) -> dict[str, Floats]:
        """The engine's datasets as [..., thickness, tilt, point].

        Thickness is in nm. Tilts [tilt, 2] and detector points [tilt, point, 2] are in mrad.
        """
        job, scale, count = self.problem.job, self.problem.geometry.scale("mrad"), points.shape[1]
        named = tilts[:1] if np.ptp(tilts, axis=0).max() < ONE_TILT else tilts
        sample = replace(job.sample, thickness=10 * thickness)
        beam = replace(job.beam, tilt=Plane(named[:, 0], named[:, 1], "mrad"))
        detector = replace(job.detector, positions=Plane(np.zeros(1), np.zeros(1), "mrad"))
        problem = replace(self.problem, job=replace(job, sample=sample, beam=beam, detector=detector))
        incoming = scale * np.broadcast_to(tilts[:, None], points.shape)
        outgoing = incoming + scale * points
        pieces = min(count, self.workers * -(-len(tilts) * count // (POSITIONS * self.workers)))
        tasks = [
            (problem, self.settings, incoming[:, i::pieces], outgoing[:, i::pieces]) for i in range(pieces)
        ]
        parts = self.mapper(_compute, tasks)
        whole = {name: np.empty((*part.shape[:-1], count)) for name, part in parts[0].items()}
        for i, part in enumerate(parts):
            for name, values in part.items():
                whole[name][..., i::pieces] = values
        return whole


def _compute(task: tuple[Problem, Settings, Floats, Floats]) -> dict[str, Floats]:
    problem, settings, incoming, outgoing = task
    engine = Engine(problem, settings)
    datasets = engine.layout.split(engine.at(incoming.reshape(-1, 2), outgoing.reshape(-1, 2)))
    return {
        name: values.reshape(*values.shape[:-1], *incoming.shape[:2]) for name, values in datasets.items()
    }
