"""Elastic patterns with their diffuse electrons: the background, its Kikuchi bands, and annular dark field.

The fates give the power in each ring about the beam. What the Bloch field loses beyond their sum, a few
percent, is scattered far from the nuclei, and has the angles of the outermost φ_m. So every electron leaves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.field import Field
from mpibloch.bloch.folding import FOLDED_BEAMS, FOLDED_MEMBERS
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.methods.base import Choice
from mpibloch.methods.table import WHOLE, method_at
from mpibloch.setup.quadrature import Stencil, square
from mpibloch.signals.base import Settings, Share, Signal, Work
from mpibloch.signals.cache import Cache
from mpibloch.signals.elastic import Elastic
from mpibloch.signals.families import Cone, Net
from mpibloch.signals.incoming import Incoming, Kin, current_shares
from mpibloch.signals.ionising import DROPPED_TERMS
from mpibloch.signals.thermal import rings
from mpibloch.signals.thermal.fates import Crossing, Fates, centre_of
from mpibloch.signals.thermal.following import Follower, Launch, Tally
from mpibloch.signals.thermal.kikuchi import Kikuchi
from mpibloch.signals.thermal.layers import Passage, run_thickness, runs
from mpibloch.signals.thermal.sources import MODES
from mpibloch.signals.thermal.supercell import Supercell
from mpibloch.signals.waves import Waves
from mpibloch.signals.wrapping import Wrapper

SLICES_APART = 8  # between two looks at the angles, which change slowly
CONE_SPACING = 0.6  # Å⁻¹ at most, of the cone's nodes: a sum over depth and angles is smooth in them
FOLDED_ACCURACY = 2e-6  # it only chooses among the waves of a whole solve
STEEPEST_TERM = 0.3  # |G_z| in Å⁻¹; past it a term tells only where the surfaces cut the lattice


class Angles(Tally):
    """F is the share of the scattered power in each ring, and then in the tail."""

    count, in_angle = rings.RINGS + 1, True

    def __init__(self, cell: Supercell) -> None:
        self._weights = np.pad(rings.tents(cell.q), ((0, 1), (0, 0), (0, 0))).astype("f4")
        self._early = cell.repeat + SLICES_APART

    def trial(self, entrance: float, slices: int) -> Iterator[Floats | None]:
        return (self._weights if self._looks(number) else None for number in range(slices))

    def curve(self, taken: Complexes, launch: Launch) -> Complexes:
        looks = np.array([number for number in range(max(launch.waves), len(taken)) if self._looks(number)])
        places = np.interp(np.arange(launch.middle, len(taken)), looks, np.arange(len(looks)))
        below, share = places.astype(int), (places % 1)[:, None, None, None]
        curve = (1 - share) * taken[looks[below]] + share * taken[looks[np.ceil(places).astype(int)]]
        curve[:, -1] = launch.atoms * np.eye(MODES) - curve.sum(axis=1)
        return np.asarray(curve)

    def _looks(self, number: int) -> bool:
        return number < self._early or number % SLICES_APART == 0


@dataclass(frozen=True, eq=False)
class Diffuse:
    """The electrons that were first scattered in one run, or in an amorphous layer, as they leave the
    stack."""

    run: range | None
    foils: slice
    frequencies: Floats  # of the image
    terms: Complexes  # [term, foil, ring or tail]

    @property
    def nbytes(self) -> int:
        return self.terms.nbytes


class WithDiffuse(Wrapper):
    def __init__(self, inner: Signal, pattern: Elastic) -> None:
        """`inner` is the pattern, with the halo of any amorphous layers."""
        super().__init__(experiment := inner.experiment, inner)
        self._pattern, self._stack, self._passage = pattern, experiment.stack, Passage(experiment)
        self._fates, self._kikuchi, self._known = (
            dict[range, Fates](),
            dict[range, Kikuchi](),
            Cache(16 << 20),
        )
        for run in runs(self._stack):
            medium, thickness = self._stack.slabs[run.start].medium, run_thickness(self._stack, run)
            cell = Supercell(medium, experiment.beam.energy)
            if (follower := Follower(cell, Angles(cell), self.meter)).sources:
                self._fates[run] = Fates(follower, thickness.max())
                self._kikuchi[run] = Kikuchi(experiment, run, self.meter)
        amorphous = [number for number, slab in enumerate(self._stack.slabs) if slab.amorphous]
        self._early = [number for number in amorphous if number < self._stack.main]
        self._late = [number for number in amorphous if number > self._stack.main]

    def evaluate(self, points: Floats, settings: Settings, share: Share) -> Floats:
        values, pattern = self.inner.evaluate(points, settings, share), self._pattern
        if share.index or not self._fates:
            return values
        computed, places = distinct(canonical(pattern.rotations, points)[0])
        tilts, tilt_of = distinct(computed[:, :2])
        if self._folded and settings.accuracy and settings.level:
            settings = replace(settings, accuracy=FOLDED_ACCURACY, folded=True)
        added = np.zeros((len(self._stack.series), len(computed), values.shape[2]))
        for number, tilt in enumerate(tilts):
            own = np.flatnonzero(tilt_of == number)
            positions = computed[own, 2:] - tilt
            shares_pr = rings.collected(rings.densities, self.experiment.detector.shape, pattern.k, positions)
            key = tilt.tobytes(), settings.accuracy, settings.level > 0
            for diffuse in self._known.get(key, partial(self._diffuse, tilt, settings)):
                terms_tpg = np.einsum("gtr,pr->tpg", diffuse.terms, shares_pr)
                if diffuse.run:
                    bands = self._kikuchi[diffuse.run].bands(
                        tilt, positions, diffuse.foils, diffuse.terms[0].real
                    )
                    terms_tpg *= bands.T[..., None]
                added[diffuse.foils, own] += pattern.image(terms_tpg, diffuse.frequencies, values.shape[2])
        values[: len(added)] += added[:, places]
        return values

    def work(self, points: Floats, settings: Settings) -> Work:
        work = self.inner.work(points, settings)
        return replace(
            work, fields=work.fields + sum(bands.solves(points) for bands in self._kikuchi.values())
        )

    def starting_seconds(self) -> float:
        tilts = canonical(self._pattern.rotations, self.experiment.some_tilts)[0]
        return sum(fates.seconds(tilts) for fates in self._fates.values())

    def working_bytes(self) -> int:
        return super().working_bytes() + max(
            (f.follower.working_bytes() for f in self._fates.values()), default=0
        )

    @cached_property
    def _folded(self) -> Waves | None:
        """For a wide probe on a zone axis. Its few whole solves are quicker than dressed ones, which converge
        slowly at a heavy nucleus."""
        experiment, stack, solvers = self.experiment, self._stack, self._pattern.solvers
        if not experiment.probe or len(stack.crystals) > 1 or experiment.tilt_count > 1:
            return None
        beams, radius = (
            solvers[stack.main].beams(*experiment.some_tilts[0]),
            self._pattern.k * experiment.beam.convergence,
        )
        net = Net.of(beams.reflections, 2 * radius)
        if not all(net.real) or net.members(radius) < FOLDED_MEMBERS or len(beams.codes) < FOLDED_BEAMS:
            return None
        method = method_at(Choice(WHOLE), FOLDED_ACCURACY, float(stack.depths.max()))
        waves = Waves(stack, solvers, method, self.meter, 0)
        waves.net = net.reflections
        return waves

    def _diffuse(self, tilt: Floats, settings: Settings) -> list[Diffuse]:
        """The halo holds all that amorphous layers scatter and no phonon does; these are the rest."""
        passage, found = self._passage, []
        for run in self._fates:
            onward = passage.whole(
                [*self._late, *(slab for slab in self._stack.crystals if slab >= run.stop)]
            )
            # As in the halo, a layer acts before or after all the crystals.
            before = [slab for slab in self._early + self._late if slab < run.start]
            onward = onward * passage.straight(self._early) / passage.straight(before)
            for slab in run:
                for foils in self._stack.alike_foils(slab, outgoing=False):
                    frequencies, terms = self._scattered(run, slab, foils, tilt, settings)
                    found.append(
                        Diffuse(run, foils, frequencies, np.einsum("gtr,trs->gts", terms, onward[foils]))
                    )
        if self._early:
            halo = passage.whole(self._early) - passage.straight(self._early) * np.eye(Angles.count)
            later = (
                passage.whole(self._stack.crystals) - passage.cold(self._stack.crystals)
            ) @ passage.whole(self._late)
            powers = rings.of_cone(self.experiment.beam, self._pattern.k) @ (halo @ later)
            found.append(Diffuse(None, slice(None), np.zeros((1, 2)), powers[None].astype(complex)))
        return found

    def _scattered(
        self, run: range, slab: int, foils: slice, tilt: Floats, settings: Settings
    ) -> tuple[Floats, Complexes]:
        """What one slab scatters, at the end of its run: the image's frequencies, and its terms."""
        stack, fates, experiment = self._stack, self._fates[run], self.experiment
        thickness = stack.thicknesses[slab, foils]
        waves = (settings.folded and self._folded) or self._pattern.waves(settings.accuracy)
        crossing = Crossing.of(thickness, (stack.depths[run.stop] - stack.depths[slab + 1])[None, foils])
        incoming = Incoming(waves, slab, foils.start, stack.depths[slab, foils.start], self.meter, Share())
        cone, k, surfaces = experiment.beam.cone, self._pattern.k, np.append(0, thickness)

        def with_losses(kin: Kin, pairs: Integers, currents: Complexes) -> Complexes:
            """[pair, foil, each ring, the tail, and then what the field loses]"""
            followed = fates.integrals(kin, pairs, crossing, centre_of(tilt), tilt)[:, 0]
            return np.concatenate([followed, (currents[:, :1] - currents[:, 1:])[..., None]], axis=2)

        def plane_wave(field: Field, incident: Floats) -> Floats:
            flux = current_shares(field, incident, experiment.geometry.normal)
            return with_losses(*Kin.alone(field), flux[None] @ np.abs(field.amplitudes(surfaces)) ** 2)[
                0
            ].real

        def interference(kin: Kin, pairs: Integers) -> Complexes:
            psi_tng = kin.amplitudes(surfaces).swapaxes(0, 1)
            currents = (psi_tng * kin.flux) @ psi_tng.conj().swapaxes(1, 2)
            return with_losses(kin, pairs, currents[:, pairs[0], pairs[1]].T)

        radius, shape = k * experiment.beam.convergence, (len(thickness), Angles.count + 1)
        spacing = min(CONE_SPACING, radius / 2.5) if settings.level else 0.0
        if experiment.probe and cone and settings.level:
            beams = waves.solvers[slab].beams(*tilt).reflections
            beams = beams[:, np.abs(beams[2]) < STEEPEST_TERM]
            allowance = DROPPED_TERMS * self.choice.tolerance if settings.accuracy else 0.0
            illumination = Cone(cone, k, experiment.probe, stack.thicknesses[slab]).illumination(
                tilt, beams, Net.of(beams, 2 * radius), spacing, allowance
            )
            frequencies, terms = (
                illumination.frequencies[:, :2],
                incoming.image_terms(illumination, interference, shape),
            )
        else:
            frequencies, nodes = np.zeros((1, 2)), Stencil.of(cone, k, tilt[None], square(spacing))
            terms = incoming.cone_means(nodes, plane_wave, shape).astype(complex)
        unfollowed = terms[..., -1:] - terms[..., :-1].sum(axis=2, keepdims=True)
        return frequencies, terms[..., :-1] + unfollowed * _outermost(fates, crossing, centre_of(tilt))


def _outermost(fates: Fates, crossing: Crossing, centre: Floats) -> Floats:
    """[foil, ring or tail]: the fate of the φ_m that is scattered least widely, from the slab's middle."""
    by_mode = np.einsum("zrsmm->zrsm", fates.curves(centre)).real
    modes = by_mode[0, -1].argmin(axis=1)
    curve = by_mode[:, :, np.arange(len(modes)), modes] @ [source.rate for source in fates.sources]
    middles = (crossing.left[0] * crossing.widths).sum(axis=1) / crossing.widths.sum(axis=1)
    chosen = curve[(middles / fates.cell.cosine(centre) / fates.cell.spacing).astype(int)]
    return np.asarray(chosen / chosen.sum(axis=1, keepdims=True))
