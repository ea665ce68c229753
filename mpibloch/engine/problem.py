"""A job with all that is worked out once, on one rank, and sent to the others."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.field import FieldSolver
from mpibloch.bloch.geometry import Geometry
from mpibloch.bloch.mirrors import Mirror, find_mirrors
from mpibloch.crystal.cell import Cell
from mpibloch.inelastic.transitions import SiteGroup, Transition, site_groups, transitions
from mpibloch.job.model import Job, Plane

if TYPE_CHECKING:
    from mpibloch.methods.edx import EdxYield


@dataclass(frozen=True, eq=False)
class Problem:
    job: Job
    geometry: Geometry
    cell: Cell
    mirrors: list[Mirror]
    groups: list[list[SiteGroup]]  # by edge
    transitions: list[Transition]  # none for X-rays
    x_rays: "EdxYield | None"
    beam_count: int  # at the first tilt

    @classmethod
    def of(cls, job: Job) -> "Problem":
        geometry, cell = Geometry.of(job), Cell.of(job.crystal.structure)
        solver = FieldSolver(job, cell, job.beam.energy)
        tilt, scale = job.beam.tilt, geometry.scale(job.beam.tilt.unit)
        beam_count = len(solver.beams(tilt.x[0] * scale, tilt.y[0] * scale).codes)
        x_rays = None
        if job.detector.kind == "edx":
            from mpibloch.methods.edx import EdxYield

            x_rays = EdxYield(job)
        groups = [site_groups(job, edge) for edge in job.edges]
        found = [] if x_rays else transitions(job, cell)
        return cls(job, geometry, cell, find_mirrors(geometry, solver), groups, found, x_rays, beam_count)

    @property
    def grid(self) -> tuple[int, int, int, int]:
        """[tilt_y, tilt_x, y, x]. A position is a flat index into it."""
        return self.job.shape[2:]

    def directions(self, positions: Integers) -> tuple[Floats, Floats]:
        """The transverse wave vectors [p, 2] of the incoming and the outgoing wave."""
        tilt_y, tilt_x, y, x = np.unravel_index(positions, self.grid)
        incoming = self._vectors(self.job.beam.tilt, tilt_x, tilt_y)
        return incoming, incoming + self._vectors(self.job.detector.positions, x, y)

    def _vectors(self, plane: Plane, x: np.ndarray, y: np.ndarray) -> Floats:
        return np.column_stack([plane.x[x], plane.y[y]]) * self.geometry.scale(plane.unit)
