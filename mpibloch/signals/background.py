"""The background under an energy-loss signal: electrons that scatter thermally before or after the loss.

    R_cc′(d) = K(d) (Y − Y′) Σ_g b_g (D ⊗ cone ⊗ L_cc′)(d − g)

Y counts all ionisations, over those of a lone atom, as X-rays do (mpibloch/signals/edx.py). Y′ counts those
whose electron leaves the foil unabsorbed. A loss mostly keeps the electron in its Bloch wave (Howie, Proc. R.
Soc. A 271, 268), so Y′ is the yield of the Bloch waves as they are damped at the exit surface. The others
leave from the beams g, of mean power b_g, with the angles D of plural thermal scattering and L of the loss.
What they lose beyond the mean rate of absorption is lost at the nuclei, and goes to wider angles. K is the
contrast of the Kikuchi bands (mpibloch/phonons/kikuchi.py).

The ionised atom vibrates too. The magnetic part is all interference of beams, so it takes their
Debye–Waller factor. What vibration does to the rest is left out, and the self-check measures it.
`python -m benchmarks phonon_losses` holds this model against frozen phonons.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.bloch.symmetry import by_tilt
from mpibloch.constants import wavenumber
from mpibloch.inelastic.ionisation import Ionisation
from mpibloch.inelastic.mu_matrix import IonisedGroup, excess_matrices
from mpibloch.inelastic.transitions import Transition
from mpibloch.means.density import CoherentBeams, Density
from mpibloch.means.patterns import batches
from mpibloch.metering import Steps
from mpibloch.phonons.kikuchi import BAND_LATTICE, Absorbed, band_samples
from mpibloch.phonons.spans import spans
from mpibloch.plan import BeamSet, Plan, Share
from mpibloch.quadrature.depths import Depths
from mpibloch.setup.sites import EdgeSites
from mpibloch.signals.base import Term
from mpibloch.signals.datasets import Part
from mpibloch.signals.eels import EnergyLoss
from mpibloch.waves import radial
from mpibloch.waves.lone_atom import localisation, lone_atom
from mpibloch.waves.plural import PluralScattering

MODEL_ERROR = 0.3  # by `python -m benchmarks phonon_losses`, beside the vibration that is left out
# No self-check refines these. `python -m benchmarks samplings` measures how far they move a result.
ACCURACY = 2e-4  # of the fields, at the finest
DEPTHS, FAMILY_DEPTHS, SLOTS = 24, 8, 101  # in each foil: for a plane wave, and for each family of a cone
FAINTEST = 3e-6  # of the power, in a beam that ionises
FAINTEST_SOURCE = 3e-3  # of the brightest beam's, in one that has a background of its own
BANDS, BAND_CELL, BAND_SAMPLES = Plan(2e-3, beams=BeamSet(120)), 1.0, 24  # the cell is in Å⁻²
# Of the magnetic signal that the Debye–Waller factor takes, the share that stays lost. It is 1.0 and 0.3 in
# two frozen-phonon calculations of iron: this project's, and that of tests/reference/phonon-eels.csv.
MAGNETIC_LOSS = 0.7
# Å⁻¹. μ at this K, over μ(0), is the share of the losses that change the Bloch wave; fitted likewise.
INTERBAND = 1.5
SHAPES = 6  # foils at which D is taken; between them it is interpolated


@dataclass(frozen=True, eq=False)
class _Beams:
    """The bright beams of one tilt."""

    offsets: Floats  # g⊥ as [beam, 2]
    power: Floats  # b as [beam, foil]


class Background(Term):
    is_thermal, model_error = True, MODEL_ERROR

    def __init__(self, signal: EnergyLoss) -> None:
        self._signal, self._experiment, self._stack = signal, signal.experiment, signal.stack
        self._store = signal.solver.store
        self._plural = PluralScattering(self._experiment, self._experiment.beam.energy)
        self._spans = {slab: span for span in spans(self._stack) for slab in span}
        self._others = [slab for slab in range(len(self._stack.slabs)) if slab not in self._spans]
        self._last_span = self._spans.get(self._stack.main) or self._spans[max(self._spans)]
        self._absorbed = Absorbed(signal.solver, self._last_span, BANDS)

    def parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]:
        plan = _coarse(plan)
        for tilt, own, positions in by_tilt(points):
            beams = self._beams(tilt, plan)
            yields = self._store.get((self, tilt.tobytes(), plan), partial(self._yields, tilt, plan))
            bands = self._bands(tilt + positions)[..., None]
            for edge, lines in enumerate(self._signal.transitions):
                for line, collected in zip(lines, self._collected[edge], strict=True):
                    l_kptc = self._of_beams(collected, positions, beams) * bands
                    for sites, foils, frequencies, y_ftsk in (one for one in yields if one[0].edge == edge):
                        diagonal = np.einsum("ftsk,kptc->pftsc", y_ftsk, l_kptc[:, :, foils])
                        r = diagonal[..., None] * np.eye(line.form_factor.channels)
                        w = line.weights[:, sites.rows]
                        yield Part(own, foils, r, frequencies, sites, w, line=line.line)

    def coherent(self, part: Part, points: Floats, plan: Plan) -> Part:
        """The magnetic part is the antisymmetric one of the packed R."""
        sites = part.sites
        if sites is None or part.values.shape[-1] == 1 or sites.slab not in self._spans:
            return part
        lost_pts = np.zeros((len(part.points), len(self._stack.series), len(sites.groups)))
        for tilt, own, _ in by_tilt(points[part.points]):
            key = self, sites, tilt.tobytes(), _coarse(plan)
            lost_pts[own] = MAGNETIC_LOSS * (
                1 - self._store.get(key, partial(self._damping, sites, tilt, _coarse(plan)))
            )
        antisymmetric = (part.values - part.values.swapaxes(-1, -2)) / 2
        return replace(
            part, values=part.values - lost_pts[:, None, part.foils, :, None, None] * antisymmetric
        )

    def steps(self, points: Floats, plan: Plan) -> Steps:
        tilts = len(np.unique(points[:, :2], axis=0))
        bands = len(points) * math.sqrt(len(self._band_samples[0]))
        return {"shared field": tilts, "background": tilts * len(self._signal.sites), "band": bands}

    @cached_property
    def _band_samples(self) -> tuple[Floats, Floats]:
        return band_samples(self._experiment.detector.shape, self._signal.k, BAND_CELL, BAND_SAMPLES)

    def _bands(self, exits: Floats) -> Floats:
        """K as [point, foil]: what is absorbed of a wave sent back, over the share of a plane wave."""
        offsets, weights = self._band_samples
        directions = (exits[:, None] + offsets).reshape(-1, 2)
        if len(offsets) > 1:
            directions = BAND_LATTICE * np.rint(directions / BAND_LATTICE)
        absorbed = self._absorbed(directions).reshape(len(exits), len(offsets), -1)
        plain = (1 - self._plural.straight(self._last_span)).clip(1e-6)
        return np.asarray(np.average(absorbed, axis=1, weights=weights) / plain)

    @cached_property
    def _mus(self) -> list[Ionisation]:
        """For each edge."""
        energy = self._experiment.beam.energy
        return [
            localisation(lines, [np.einsum("scc->c", line.weights[0]) for line in lines], energy)
            for lines in self._signal.transitions
        ]

    @cached_property
    def _groups(self) -> dict[EdgeSites, list[IonisedGroup]]:
        return {s: [IonisedGroup.of(self._mus[s.edge], one) for one in s.groups] for s in self._signal.sites}

    @cached_property
    def _shapes(self) -> tuple[Floats, Floats]:
        """The transforms of D as [kind, shape, r], and the weights [shape, foil] that the foils give them.

        The first kind is a plane wave's, and the second is what scattering at the nuclei changes of it.
        """
        series = self._stack.series
        foils = np.unique(series, return_index=True)[1]
        foils = foils[np.unique(np.linspace(0, len(foils) - 1, SHAPES).round().astype(int))]
        whole, total = self._plural.gain(range(len(self._stack.slabs)), foils)
        without, rest = self._plural.gain(self._others, foils)
        weights = [np.interp(series, series[foils], one) for one in np.eye(len(foils))]
        plain = (whole - without) / (total - rest)[:, None].clip(1e-300)
        again = (1 + whole) / (1 + total[:, None])
        return np.array([plain, again * self._plural.at_nuclei(self._last_span.start)]), np.array(weights)

    @cached_property
    def _collected(self) -> list[list[radial.Collected]]:
        """For each edge and line, what the detector takes of D ⊗ cone ⊗ L_cc, as [(shape, kind, c)]."""
        energy, cone = self._experiment.beam.energy, self._experiment.beam.cone
        blur = self._shapes[0] * (radial.transform(radial.filled(cone, self._signal.k)) if cone else 1)

        def collected(line: Transition) -> radial.Collected:
            atom = radial.transform(np.einsum("ccq->cq", lone_atom(line, energy)))
            densities = radial.density_of((blur.swapaxes(0, 1)[:, :, None] * atom).reshape(-1, len(radial.Q)))
            return radial.Collected(
                densities, self._experiment.detector.shape, wavenumber(energy - line.loss)
            )

        return [[collected(line) for line in lines] for lines in self._signal.transitions]

    def _of_beams(self, collected: radial.Collected, positions: Floats, beams: _Beams) -> Floats:
        """Σ_g b_g (D ⊗ cone ⊗ L_cc)(d − g) as [kind, position, foil, c]."""
        weights_st, found = self._shapes[1], []
        weights = (beams.power[:, None] * weights_st).reshape(-1, weights_st.shape[1])
        for part in batches(len(positions), 20 * len(weights)):
            self._signal.solver.meter.poll()
            values = collected((positions[part, None] - beams.offsets).reshape(-1, 2))
            found.append(weights.T @ values.reshape(len(positions[part]), len(weights), -1))
        return np.moveaxis(np.concatenate(found).reshape(len(positions), weights.shape[1], 2, -1), 2, 0)

    def _beams(self, tilt: Floats, plan: Plan) -> _Beams:
        def find() -> _Beams:
            main = self._stack.main
            waves = self._signal.solver.incoming(plan).inside(main, 0, *tilt.tolist())
            if not waves:  # all is absorbed before
                return _Beams(np.zeros((1, 2)), np.ones((1, len(self._stack.series))))
            depths = Depths(DEPTHS).of(self._stack.series, 0.5)[0]
            psi = waves[0].amplitudes(depths.ravel(), 0 * depths.ravel())
            power = (np.abs(psi) ** 2).reshape(-1, *depths.shape).mean(axis=2)
            power *= power > FAINTEST_SOURCE * power.max(axis=0)
            offsets = (waves[0].wavevectors[:2] - tilt[:, None]).T
            return _Beams(offsets[power.any(axis=1)], power[power.any(axis=1)] / power.sum(axis=0))

        return self._store.get((self, "beams", tilt.tobytes(), plan), find)

    def _damping(self, sites: EdgeSites, tilt: Floats, plan: Plan) -> Floats:
        """exp(−s·B·s) as [foil, group], in the mean over the pairs of bright beams."""
        beams = self._beams(tilt, plan)
        gaps = beams.offsets[:, None] - beams.offsets
        lengths = np.linalg.norm(gaps, axis=2)
        strengths = np.abs(self._mus[sites.edge](lengths)) * (lengths > 1e-3) / lengths.clip(1e-3) ** 2

        def mean(values: Floats | float) -> Floats:
            return np.asarray(((strengths * values) @ beams.power * beams.power).sum(axis=0) + 1e-300)

        tensors = [group.kinds[0].displacement[:2, :2] for group in self._groups[sites]]
        return np.transpose([mean(np.exp(-((gaps @ b) * gaps).sum(axis=2))) / mean(1) for b in tensors])

    def _yields(self, tilt: Floats, plan: Plan) -> list[tuple[EdgeSites, slice, Floats, Numbers]]:
        """Y − Y′ of some sites in some foils, with the G of its terms, as [term, foil, group, kind].

        The first kind is all of it, and the second its part that is lost at the nuclei.
        """
        solver, stack, found = self._signal.solver, self._stack, []
        kept = self._plural.straight(
            [slab for slab in self._others if slab in stack.crystals]
        )  # by a plain α
        for sites, groups in self._groups.items():
            plain = np.array([group.plain for group in groups])
            # The main crystal's waves go on through its own layers, and serve every foil.
            source = stack.main if sites.slab > stack.main and sites.slab in stack.unbroken else sites.slab
            for foils in (
                stack.alike_foils(source, outgoing=False) if source in self._spans else [slice(None)]
            ):
                if source in self._spans:
                    density = Density(solver, solver.incoming(plan), source, foils.start)
                    observable = partial(self._lost, sites, source, foils)
                    shape = len(stack.series[foils]), len(groups), 2
                    frequencies, y_ftsk = density.smooth_mean(observable, shape, tilt, plan)
                else:  # nothing channels there
                    unscattered = self._plural.straight(list(self._spans))
                    frequencies, y_ftsk = (
                        np.zeros((1, 3)),
                        -np.multiply.outer(unscattered, np.outer(plain, [1, 0]))[None],
                    )
                y_ftsk[0, ..., 0] += plain
                found.append((sites, foils, frequencies, y_ftsk * kept[foils, None, None]))
        return found

    def _lost(
        self, sites: EdgeSites, source: int, foils: slice, beams: CoherentBeams, pairs: Integers
    ) -> Complexes:
        """Y − Y′ less the yield of plane waves, and its part at the nuclei, as [pair, foil, group, kind]."""
        stack, plural, groups = self._stack, self._plural, self._groups[sites]
        end, rate = self._spans[source].stop, plural.rate(source)
        top, exit = (stack.depths[[sites.slab, end]] - stack.depths[source])[:, foils, None]
        rule = Depths(FAMILY_DEPTHS, SLOTS) if self._experiment.beam.cone else Depths(DEPTHS)
        z_td = top + rule.of(stack.thicknesses[sites.slab, foils], beams.stagger)[0]
        # A loss that is localised also moves the electron to other Bloch waves, which fade at the mean rate.
        as_plane_wave = float(self._mus[sites.edge](np.array(INTERBAND))) * (exit - z_td)
        psi_wndg = np.array(
            [beams.amplitudes(z_td.ravel(), over) for over in (None, (exit - as_plane_wave).ravel())]
        )
        power = (np.abs(psi_wndg[0]) ** 2).sum(axis=(0, 1))
        bright = power >= FAINTEST * power.sum()
        psi_wdng = psi_wndg[..., bright].astype(np.complex64).swapaxes(1, 2)
        conjugates, flux = psi_wdng.conj().swapaxes(2, 3), beams.flux[bright]

        def products(left: Numbers) -> Complexes:
            """With ψ*, as [as it is or as it leaves, pair, foil, depth]."""
            found = (left.reshape(psi_wdng.shape) @ conjugates)[..., pairs[0], pairs[1]]
            return np.moveaxis(found, 2, 1).reshape(2, -1, *z_td.shape).astype(complex)

        entering = beams.amplitudes(np.zeros(1))[:, 0]
        entering = ((entering * beams.flux) @ entering.conj().T)[pairs[0], pairs[1], None]
        currents = products(psi_wdng * flux.astype("f4"))
        # Y′ is not to lose what amorphous layers scatter, which is the halo's.
        later = plural.straight([one for one in self._spans if one >= end])
        survival = (later / plural.straight([one for one in self._others if one < source]))[foils]
        matrices = excess_matrices(
            groups, beams.reflections[:, bright], beams.wavevectors[:, bright], flux, True
        )
        lost = np.zeros((pairs.shape[1], len(z_td), len(groups), 2), complex)
        for number, (group, x) in enumerate(zip(groups, matrices, strict=True)):
            excess = products(psi_wdng.reshape(-1, len(x)) @ x) * beams.waves[0].is_coherent
            yields, faded = excess + group.plain * currents
            leaving = (faded * np.exp(-rate * as_plane_wave)).mean(axis=2)
            # The mean rate acts on the way to the atom, after which they are plane waves, and on the way out.
            before = z_td * group.plain * (entering[..., None] + currents[0]) / 2
            after = (exit - z_td) * (yields + faded * np.exp(-rate * as_plane_wave)) / 2
            here = excess[0].mean(axis=2)
            lost[..., number, 0] = here - survival * leaving
            lost[..., number, 1] = (
                group.plain * entering + here - leaving - rate * (before + after).mean(axis=2)
            )
        return lost


def _coarse(plan: Plan) -> Plan:
    """The coherent term's solves serve where they are shared; else rough ones are quicker."""
    if plan.is_reduced:
        return plan.of_waves
    return Plan(max(plan.accuracy, ACCURACY), beams=plan.beams)
