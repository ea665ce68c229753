"""The elastic pattern, per incident electron.

    I(d, R) = |Σ_g P(κ) exp(−iκ·R) φ_g(κ)|² / Ω,   κ = d − g⊥

Ω is the cone's solid angle, and φ_g the beam's amplitude at the exit surface. Without a probe the terms add
as intensities. With one, two discs that overlap give the image its frequency G = g⊥ − h⊥. An aperture
integrates I. A parallel beam gives Σ|φ_g|² of the beams inside the aperture. For Bloch waves under a probe,
see Allen, Findlay, Oxley and Rossouw, Ultramicroscopy 96, 47 (2003).
"""

from collections.abc import Iterator

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.symmetry import by_tilt
from mpibloch.means.density import solve_count
from mpibloch.means.discs import exits
from mpibloch.means.patterns import BATCH, PatternMeans, batches
from mpibloch.metering import Steps
from mpibloch.plan import Plan, Share
from mpibloch.quadrature.levels import Spiral
from mpibloch.signals.base import Signal
from mpibloch.signals.datasets import Part
from mpibloch.signals.norms import Errors, pattern_errors
from mpibloch.waves.interface import WaveSolver


class Elastic(Signal[WaveSolver]):
    nbytes = 200 * BATCH

    def __init__(self, solver: WaveSolver) -> None:
        super().__init__(solver)
        self._means = PatternMeans(solver) if self.experiment.beam.cone else None

    def parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]:
        if self._means:
            for tilt, own, positions in by_tilt(points):
                for rows, frequencies, terms in self._means.of(tilt, positions, plan, share):
                    yield Part(own[rows], slice(None), terms, frequencies)
        elif share.index == 0:
            values = np.zeros((len(points), 1, len(self.stack.series)))
            for tilt, own, positions in by_tilt(points):
                values[own, 0] = self._spots(tilt, positions, plan)
            yield Part(np.arange(len(points)), slice(None), values)

    def own_steps(self, points: Floats, plan: Plan) -> Steps:
        if self._means and isinstance(plan.directions, Spiral):
            return self._means.steps(len(points), plan.directions)
        tilts = len(np.unique(points[:, :2], axis=0))
        return {
            "field": solve_count(self.solver.incoming(plan), points[:, :2]),
            "pair": tilts,
            "spots": tilts,
        }

    def directions(self, level: int, tolerance: float | None) -> Spiral | None:
        return self._means.level(level, tolerance) if self._means else None

    def errors(self, values: Floats, reference: Floats) -> Errors:
        return pattern_errors(values, reference)

    def locality(self, points: Floats) -> Floats:
        """Pixels that are a reflection apart take the same directions of the cone."""
        positions = points[:, 2:] - points[:, :2]
        waves = self.solver.incoming(Plan())
        if self._means and all((zolz := self.solver.zolz(self.stack.main)).real):
            basis = zolz.reflections[:, :2]
            positions = positions - np.rint(positions @ np.linalg.inv(basis)) @ basis
        return np.hstack([waves.solved_for(points[:, :2]), waves.solved_for(positions)])

    def _spots(self, tilt: Floats, positions: Floats, plan: Plan) -> Floats:
        """Σ|φ_g|² of a parallel beam's spots inside the aperture, as [position, foil]."""
        shape = self.experiment.detector.shape
        values = np.zeros((len(positions), len(self.stack.series)))
        assert shape is not None
        found = exits(self.experiment, self.solver.incoming(plan), *tilt.tolist())
        with self.solver.meter.step("pair"):
            for one in found:
                for part in batches(len(positions), len(one.offsets)):
                    x = (one.offsets[:, 0, None] - positions[part, 0]) / self.k
                    beam, point = np.nonzero(np.abs(x) <= 1.001 * shape.half_widths[0])
                    y = (one.offsets[beam, 1] - positions[part][point, 1]) / self.k
                    passed = shape.passes(x[beam, point], y)
                    beam, point, passed = beam[passed > 0], point[passed > 0], passed[passed > 0]
                    currents = np.abs(one.amplitudes[beam]) ** 2 * passed[:, None]
                    np.add.at(values[part, one.foils], point, currents)
        return values
