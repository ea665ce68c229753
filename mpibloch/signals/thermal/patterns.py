"""Elastic patterns with their diffuse electrons: the background, its Kikuchi bands, and annular dark
field."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mpibloch.arrays import Complexes, Floats
from mpibloch.bloch.folding import folding_pays
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.methods.base import Choice
from mpibloch.methods.table import WHOLE, method_at
from mpibloch.signals.base import Settings, Share, Signal, Work
from mpibloch.signals.cache import Cache
from mpibloch.signals.elastic import Elastic
from mpibloch.signals.families import Net
from mpibloch.signals.ionising import DROPPED_TERMS
from mpibloch.signals.thermal import rings
from mpibloch.signals.thermal.angles import Scatterer
from mpibloch.signals.thermal.kikuchi import Kikuchi
from mpibloch.signals.thermal.layers import Passage, as_one_crystal, runs
from mpibloch.signals.waves import Waves
from mpibloch.signals.wrapping import Wrapper

FOLDED_ACCURACY = 2e-6  # it only chooses among the waves of a whole solve


@dataclass(frozen=True, eq=False)
class Diffuse:
    """Electrons as they leave the stack."""

    run: range | None  # that scattered them first; else an amorphous layer did
    foils: slice
    frequencies: Floats  # of the image
    terms: Complexes  # [term, foil, ring or tail]

    @property
    def nbytes(self) -> int:
        return self.terms.nbytes


class WithDiffuse(Wrapper):
    def __init__(self, inner: Signal, pattern: Elastic) -> None:
        """`inner` is the pattern, with the halo of any amorphous layers."""
        super().__init__(inner.experiment, inner)
        experiment = as_one_crystal(inner.experiment)
        self._pattern = (
            pattern if experiment is inner.experiment else Elastic(experiment, self.choice, self.meter)
        )
        self._stack, self._passage, self._known = experiment.stack, Passage(experiment), Cache(16 << 20)
        scatterers = {run: Scatterer(experiment, run, self.meter) for run in runs(self._stack)}
        self._scatterers = {run: one for run, one in scatterers.items() if one.fates.sources}
        self._kikuchi = {run: Kikuchi(experiment, run, self.meter) for run in self._scatterers}

    def evaluate(self, points: Floats, settings: Settings, share: Share) -> Floats:
        values, pattern = self.inner.evaluate(points, settings, share), self._pattern
        if share.index or not self._scatterers:
            return values
        computed, places = distinct(canonical(pattern.rotations, points)[0])
        tilts, tilt_of = distinct(computed[:, :2])
        is_bare, accuracy = not settings.level, settings.accuracy
        if accuracy and not is_bare and self._folded:
            waves, accuracy = self._folded, FOLDED_ACCURACY
        else:
            waves = pattern.waves(accuracy)
        added = np.zeros((len(self._stack.series), len(computed), values.shape[2]))
        for number, tilt in enumerate(tilts):
            own = np.flatnonzero(tilt_of == number)
            positions = computed[own, 2:] - tilt
            shares_pr = rings.collected(rings.densities, self.experiment.detector.shape, pattern.k, positions)
            make = partial(
                self._diffuse,
                waves,
                tilt,
                is_bare,
                DROPPED_TERMS * self.choice.tolerance if accuracy else 0.0,
            )
            for diffuse in self._known.get((tilt.tobytes(), accuracy, is_bare), make):
                terms_tpg = np.einsum("gtr,pr->tpg", diffuse.terms, shares_pr)
                if diffuse.run:
                    kikuchi, powers_tr = self._kikuchi[diffuse.run], diffuse.terms[0].real
                    terms_tpg *= kikuchi.bands(tilt, positions, diffuse.foils, powers_tr).T[..., None]
                added[diffuse.foils, own] += pattern.image(terms_tpg, diffuse.frequencies, values.shape[2])
        values[: len(added)] += added[:, places]
        return values

    def work(self, points: Floats, settings: Settings) -> Work:
        work, solves = (
            self.inner.work(points, settings),
            sum(one.solves(points) for one in self._kikuchi.values()),
        )
        return replace(work, fields=work.fields + solves)

    def starting_seconds(self) -> float:
        tilts = canonical(self._pattern.rotations, self.experiment.some_tilts)[0]
        return sum(one.fates.seconds(tilts) for one in self._scatterers.values())

    def working_bytes(self) -> int:
        followers = [one.fates.follower.working_bytes() for one in self._scatterers.values()]
        return super().working_bytes() + max(followers, default=0)

    @cached_property
    def _folded(self) -> Waves | None:
        """For a wide probe on a zone axis. Its few whole solves are quicker than dressed ones, which converge
        slowly at a heavy nucleus."""
        experiment, stack, solvers = self.experiment, self._stack, self._pattern.solvers
        if not experiment.probe or len(stack.crystals) > 1 or experiment.tilt_count > 1:
            return None
        beams = solvers[stack.main].beams(*experiment.some_tilts[0])
        radius = self._pattern.k * experiment.beam.convergence
        net = Net.of(beams.reflections, 2 * radius)
        if not all(net.real) or not folding_pays(net.members(radius), len(beams.codes)):
            return None
        method = method_at(Choice(WHOLE), FOLDED_ACCURACY, float(stack.depths.max()))
        waves = Waves(stack, solvers, method, self.meter, 0)
        waves.net = net.reflections
        return waves

    def _diffuse(self, waves: Waves, tilt: Floats, is_bare: bool, allowance: float) -> list[Diffuse]:
        """The halo holds all that amorphous layers scatter and no phonon does; these are the rest."""
        stack, passage, crystals, found = self._stack, self._passage, self._stack.crystals, []
        # As in the halo, an amorphous layer acts before or after all the crystals.
        early = [slab for slab in range(stack.main) if slab not in crystals]
        late = [slab for slab in range(stack.main, len(stack.slabs)) if slab not in crystals]
        for run, scatterer in self._scatterers.items():
            onward = passage.whole(late + [slab for slab in crystals if slab >= run.stop])
            onward *= passage.straight(early) / passage.straight(
                slab for slab in early + late if slab < run.start
            )
            for slab in run:
                for foils in stack.alike_foils(slab, outgoing=False):
                    frequencies, terms = scatterer.powers(waves, slab, foils, tilt, is_bare, allowance)
                    terms = np.einsum("gtr,trs->gts", terms, onward[foils])
                    found.append(Diffuse(run, foils, frequencies, terms))
        if early:
            halo = passage.whole(early) - passage.straight(early) * np.eye(rings.RINGS + 1)
            later = (passage.whole(crystals) - passage.cold(crystals)) @ passage.whole(late)
            powers = rings.of_cone(self.experiment.beam, self._pattern.k) @ (halo @ later)
            found.append(Diffuse(None, slice(None), np.zeros((1, 2)), powers[None].astype(complex)))
        return found
