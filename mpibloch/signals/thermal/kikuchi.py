"""Kikuchi bands, by reciprocity: a direction is as bright as a wave sent back along it is absorbed.

That is the contrast of a foil in which the diffuse intensity varies slowly with angle. It is taken relative
to its mean round the beam, so that it moves electrons within a ring and makes none.
"""

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.field import Field, FieldSolver
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.methods.base import Choice
from mpibloch.methods.table import WHOLE, method_at
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.spirals import GOLDEN
from mpibloch.signals.base import Meter
from mpibloch.signals.cache import Cache
from mpibloch.signals.waves import Waves

ACCURACY = 2e-4  # of the fields, whatever the method: it moves a band by about 2% of its ring
MEAN_DIRECTIONS, MEAN_REACH = 400, 30.0  # on a spiral out to so many Å⁻¹, for the means round the beam
MEAN_WIDTH = 0.6, 0.15  # of a ring for those means: in Å⁻¹, plus this share of its radius


def exit_power(field: Field, normal: Floats, thickness: Floats) -> Floats:
    """The share of the current that is still in the field, for each thickness."""
    flux = normal @ (field.k[:, None] + field.reflections) / (normal @ field.k)
    return np.asarray(flux @ np.abs(field.amplitudes(thickness)) ** 2)


class Kikuchi:
    def __init__(self, experiment: Experiment, meter: Meter) -> None:
        stack, self._normal = experiment.stack, experiment.geometry.normal
        solver = FieldSolver(stack.slabs[stack.main].medium, experiment.beam.energy, outgoing=True)
        method = method_at(Choice(WHOLE), ACCURACY, float(stack.series.max()))
        self._waves, self._thickness = Waves(stack, [solver], method, meter, 0), stack.series
        self._known = Cache(32 << 20)
        # No direction of the spiral may graze the surface.
        reach = min(MEAN_REACH, 0.15 * experiment.geometry.wavenumber)
        steps = (np.arange(MEAN_DIRECTIONS) + 0.5) / MEAN_DIRECTIONS
        spiral = reach * steps**1.3 * np.exp(2j * np.pi * GOLDEN * np.arange(MEAN_DIRECTIONS))
        self._spiral, self._areas = spiral.view(float).reshape(-1, 2), steps**1.6

    def contrast(self, directions: Floats, tilt: Floats, centre: Floats) -> Floats:
        """[direction, foil]. Tilts with the same `centre` share the directions of their means."""
        known = centre + self._spiral
        by_known = self._known.get(centre.tobytes(), lambda: self._absorbed(known))
        known_radii = np.hypot(*(known - tilt).T)
        radii = np.linspace(0, known_radii.max(), 120)[:, None]
        weights = self._areas * np.exp(
            -(((known_radii - radii) / (MEAN_WIDTH[0] + MEAN_WIDTH[1] * radii)) ** 2)
        )
        means = weights @ by_known / weights.sum(axis=1, keepdims=True)
        wanted = np.hypot(*(directions - tilt).T)
        around = np.transpose([np.interp(wanted, radii[:, 0], mean) for mean in means.T])
        return np.asarray(self._absorbed(directions) / around)

    def _absorbed(self, directions: Floats) -> Floats:
        def absorbed(x: float, y: float) -> Floats:
            left = exit_power(self._waves.inside(0, 0, x, y)[0], self._normal, self._thickness)
            return np.maximum(1 - left, 1e-6)

        solved, places = distinct(canonical(self._waves.rotations, directions)[0])
        found = [self._known.get((x, y), lambda: absorbed(x, y)) for x, y in solved.tolist()]  # noqa: B023
        return np.array(found)[places]
