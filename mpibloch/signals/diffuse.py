"""The thermal diffuse electrons of an elastic pattern: its background, Kikuchi bands, and annular dark field.

    I(d) = K(d) Σ_r P_r D_r(|d|)

P is the power that the phonons scatter into each ring r (mpibloch/phonons/angles.py), after plural scattering
in the later slabs. D is the ring's density, and K the contrast of the bands (mpibloch/phonons/kikuchi.py).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mpibloch.arrays import Floats, Numbers
from mpibloch.bloch.reduced_zone import reduction_pays
from mpibloch.bloch.symmetry import by_tilt
from mpibloch.metering import Steps
from mpibloch.phonons import rings
from mpibloch.phonons.angles import DiffusePower
from mpibloch.phonons.kikuchi import Kikuchi
from mpibloch.phonons.spans import as_one_crystal, spans
from mpibloch.plan import Plan, Share
from mpibloch.signals.base import Signal, Term
from mpibloch.signals.datasets import Part
from mpibloch.waves import radial

MODEL_ERROR, NOISE = 0.08, 0.015  # by `python -m benchmarks phonons`, `kikuchi` and `samplings`
REDUCED_ACCURACY = 2e-5  # it only chooses among the waves of a whole solve


class _Scattered(NamedTuple):
    """Electrons as they leave the stack."""

    bands: Kikuchi | None  # of the span that scattered them first; else an amorphous layer did
    foils: slice
    frequencies: Floats  # of the image
    powers: Numbers  # [term, foil, ring or tail]


class Diffuse(Term):
    is_thermal, model_error = True, MODEL_ERROR

    def __init__(self, signal: Signal) -> None:
        solver = signal.solver
        experiment = as_one_crystal(signal.experiment)
        if experiment is not signal.experiment:
            solver = solver.for_specimen(experiment, experiment.stack)
        self._solver, self._stack = solver, experiment.stack
        self._cone_radius = experiment.geometry.wavenumber * experiment.beam.convergence
        self._transfer = rings.Transfer(experiment)
        powers = {span: DiffusePower(solver, span) for span in spans(self._stack)}
        self._powers = {span: one for span, one in powers.items() if one.response.scattered.sources}
        self._bands = {span: Kikuchi(solver, span) for span in self._powers}
        densities = rings.on_radial_grid()[:, radial.KEPT]
        self._collected = radial.Collected(densities, experiment.detector.shape, signal.k)
        self.noise = NOISE * max((one.response.noise for one in self._powers.values()), default=0)
        self.nbytes = max((one.response.scattered.nbytes for one in self._powers.values()), default=0)

    def parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]:
        is_reduced = bool(plan.accuracy) and self._can_reduce
        beams = plan.beams
        if beams and self._solver.experiment.probe:  # on an axis, only the zero layer gives a nucleus's cusp
            beams = replace(beams, zone=self._solver.zone_axis(2 * self._cone_radius) or beams.zone)
        plan = Plan(
            REDUCED_ACCURACY if is_reduced else plan.accuracy, is_reduced, phonons=plan.phonons, beams=beams
        )
        for tilt, own, positions in by_tilt(points):
            shares_pr = self._collected(positions)
            key = self, tilt.tobytes(), plan
            for one in self._solver.store.get(key, partial(self._scattered, tilt, plan)):
                values_pft = np.einsum("ftr,pr->pft", one.powers, shares_pr)
                if one.bands:
                    values_pft *= one.bands.bands(tilt, positions, one.foils, one.powers[0].real)[:, None]
                yield Part(own, one.foils, values_pft, one.frequencies)

    def steps(self, points: Floats, plan: Plan) -> Steps:
        tilts = np.abs(self._solver.reuse.tilts)  # most crystals have mirrors
        return {
            "field": sum(one.solves(points[:, 2:] - points[:, :2]) for one in self._bands.values()),
            "first slice": sum(
                one.response.grid_points(tilts, plan.phonons) for one in self._powers.values()
            ),
        }

    @cached_property
    def _can_reduce(self) -> bool:
        """Whether this is a wide probe on a zone axis.

        Its few whole solves are quicker than dressed ones, which converge slowly at a heavy nucleus.
        """
        experiment, main = self._solver.experiment, self._stack.main
        if not experiment.probe or len(self._stack.crystals) > 1:
            return False
        zolz = self._solver.zolz(main, 2 * self._cone_radius)
        beams = self._solver.reflections(main).shape[1]
        return all(zolz.real) and reduction_pays(zolz.members(self._cone_radius), beams)

    def _scattered(self, tilt: Floats, plan: Plan) -> list[_Scattered]:
        """The halo holds all that amorphous layers scatter and no phonon does; these are the rest."""
        stack, transfer, crystals, found = self._stack, self._transfer, self._stack.crystals, []
        # As in the halo, an amorphous layer acts before or after all the crystals.
        early = [slab for slab in range(stack.main) if slab not in crystals]
        late = [slab for slab in range(stack.main, len(stack.slabs)) if slab not in crystals]
        for span, power in self._powers.items():
            onward = transfer.whole(late + [slab for slab in crystals if slab >= span.stop])
            passed = [slab for slab in early + late if slab < span.start]
            onward *= transfer.straight(early) / transfer.straight(passed)
            for slab in span:
                for foils in stack.alike_foils(slab, outgoing=False):
                    frequencies, powers = power.of(slab, foils, tilt, plan)
                    powers = np.einsum("ftr,trs->fts", powers, onward[foils])
                    found.append(_Scattered(self._bands[span], foils, frequencies, powers))
        if early:
            experiment = self._solver.experiment
            cone = rings.cone_directions(experiment.beam, experiment.geometry.wavenumber, 200)
            halo = transfer.whole(early) - transfer.straight(early) * np.eye(rings.RINGS + 1)
            spread = halo @ transfer.by_phonons(crystals) @ transfer.whole(late)
            powers = rings.shares(np.hypot(*cone.T)).mean(axis=1) @ spread
            found.append(_Scattered(None, slice(None), np.zeros((1, 3)), powers[None]))
        return found
