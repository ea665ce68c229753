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
from mpibloch.signals.cache import Cache
from mpibloch.signals.incoming import Kin
from mpibloch.signals.ionisers import Ioniser
from mpibloch.signals.ionising import Sites
from mpibloch.signals.thermal.fates import Crossing, Fates, centre_of
from mpibloch.signals.thermal.following import Follower, Launch, Tally
from mpibloch.signals.thermal.layers import run_thickness, runs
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
        self._runs, self._fates, self._last_crossing = dict[int, range](), dict[range, Fates](), Cache(0)
        for run in runs(self.stack):
            if ionisers := [one for sites in self._sites_in(run) for one in self.ionisers[sites]]:
                cell = Supercell(self.stack.slabs[run.start].medium, experiment.beam.energy)
                follower = Follower(cell, Ionisations(cell, ionisers), meter)
                self._fates[run] = Fates(follower, run_thickness(self.stack, run).max())
                self._runs |= dict.fromkeys(run, run)
        # A cone at one tilt has one centre, however wide it is.
        is_one_cone = experiment.beam.cone and experiment.tilt_count == 1
        self._only_tilt = canonical(self.rotations, experiment.some_tilts)[0][0] if is_one_cone else None

    def reached(self, slab: int) -> list[Sites]:
        return self._sites_in(range(slab, self._runs[slab].stop if slab in self._runs else slab + 1))

    def plane_wave(self, count: Count, field: Field, incident: Floats) -> Floats:
        values = self._added(count, *Kin.alone(field), incident[:2])[0].real
        if count.ionisers:
            values[:, : len(count.ionisers)] += super().plane_wave(count, field, incident)
        return values

    def interference(self, count: Count, tilt: Floats, kin: Kin, pairs: Integers) -> Complexes:
        values = self._added(count, kin, pairs, tilt)
        if count.ionisers:
            values[..., : len(count.ionisers)] += super().interference(count, tilt, kin, pairs)
        return values

    def work(self, points: Floats, settings: Settings) -> Work:
        work, sources = super().work(points, settings), sum(len(f.sources) for f in self._fates.values())
        return replace(work, pair_seconds=work.pair_seconds + 1e-3 * sources)

    def starting_seconds(self) -> float:
        tilts = canonical(self.rotations, self.experiment.some_tilts)[0]
        return sum(fates.seconds(tilts) for fates in self._fates.values())

    def working_bytes(self) -> int:
        return super().working_bytes() + max(
            (f.follower.working_bytes() for f in self._fates.values()), default=0
        )

    def _sites_in(self, slabs: range) -> list[Sites]:
        return [sites for slab in slabs for sites in self.sites if sites.slab == slab]

    def _added(self, count: Count, kin: Kin, pairs: Integers, tilt: Floats) -> Complexes:
        """[pair, foil, ioniser] of the sites that are `reached`."""
        if (run := self._runs.get(count.slab)) is None:
            return np.zeros((pairs.shape[1], *count.shape), complex)
        fates, stack, later = self._fates[run], self.stack, slice(count.slab, run.stop)
        ends = stack.depths[1:][later, count.foils]
        crossing = self._last_crossing.get(count, lambda: Crossing.of(count.thickness, ends - ends[0]))
        centre = centre_of(tilt if self._only_tilt is None else self._only_tilt)
        by_slab = np.diff(fates.integrals(kin, pairs, crossing, centre, centre), axis=1, prepend=0)
        by_slab *= fates.cell.cosine(centre) / stack.thicknesses[later, count.foils, None]
        # An ioniser counts only within its own slab.
        slabs = np.array(
            [sites.slab - count.slab for sites in self._sites_in(run) for _ in self.ionisers[sites]]
        )
        columns = np.flatnonzero(slabs >= 0)
        return by_slab.swapaxes(1, 2)[:, :, slabs[columns], columns]
