"""X-ray yields, with what the scattered electrons ionise beyond the plane waves that stood for them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.field import Field
from mpibloch.bloch.symmetry import canonical
from mpibloch.methods.base import Choice
from mpibloch.setup.experiment import Experiment
from mpibloch.signals.base import Meter, Settings, Work
from mpibloch.signals.incoming import Kin
from mpibloch.signals.ionisers import Ioniser
from mpibloch.signals.thermal.fates import Fates, Launch, Tally
from mpibloch.signals.thermal.supercell import BAND, Supercell
from mpibloch.signals.x_rays import Count, XRays


class Ionisations(Tally):
    """F is the yield times the path, less that of a plane wave: in Å³."""

    def __init__(self, cell: Supercell, ionisers: Sequence[Ioniser]) -> None:
        self._cell, self.count, self._kinds = cell, len(ionisers), []
        for number, ioniser in enumerate(ionisers):
            for kind in ioniser.kinds:
                # An atom's displacement is independent of the wave that reaches it.
                form = ioniser.mu(cell.q) * cell.damping(kind.displacement) * (cell.q < BAND) * (cell.q > 0)
                self._kinds.append((number, kind, (cell.volume * form).astype("f4")))

    def trial(self, entrance: float, slices: int) -> Iterator[Floats | None]:
        cell = self._cell
        by_kind = [cell.slices(kind.positions, entrance, slices) for _, kind, _ in self._kinds]
        for layers in zip(*by_kind, strict=True):
            transforms = np.zeros((self.count, *cell.shape), np.complex64)
            for (number, kind, form), points in zip(self._kinds, layers, strict=True):
                transforms[number] += form * cell.structure(points.places, kind.shares[points.atoms])
            yield cell.synthesis(transforms).real

    def curve(self, taken: Complexes, launch: Launch) -> Complexes:
        return taken.cumsum(axis=0)[launch.middle :]


class RechannelledXRays(XRays):
    def __init__(self, experiment: Experiment, choice: Choice, meter: Meter) -> None:
        super().__init__(experiment, choice, meter)
        cell = Supercell(self.stack.slabs[0].medium, experiment.beam.energy)
        tally = Ionisations(cell, [ioniser for sites in self.sites for ioniser in self.ionisers[sites]])
        self._fates = Fates(cell, self.stack.series, tally, meter)
        self._first_tilt = canonical(self.rotations, experiment.points(np.array([0]))[:, :2])[0][0]

    def plane_wave(self, count: Count, field: Field, incident: float) -> Floats:
        added = self._added(*Kin.alone(field))[0].real
        return np.asarray(super().plane_wave(count, field, incident) + added)

    def interference(self, count: Count, kin: Kin, pairs: Integers) -> Complexes:
        return np.asarray(super().interference(count, kin, pairs) + self._added(kin, pairs))

    def work(self, points: Floats, settings: Settings) -> Work:
        work = super().work(points, settings)
        return replace(work, pair_seconds=work.pair_seconds + 1e-3 * len(self._fates.sources))

    def working_bytes(self) -> int:
        return super().working_bytes() + self._fates.working_bytes()

    def _added(self, kin: Kin, pairs: Integers) -> Complexes:
        fates, beam = self._fates, self.experiment.beam
        # A cone at one tilt has one centre, however wide it is.
        one_tilt = beam.tilt.x.size == beam.tilt.y.size == 1
        tilt = (
            self._first_tilt
            if one_tilt and beam.cone
            else np.mean([field.k[:2] for field in kin.fields], axis=0)
        )
        centre = fates.centre(tilt)
        paths = fates.thickness[:, None] / fates.cell.cosine(centre)
        return np.asarray(fates.integrals(kin, pairs, centre, centre) / paths)
