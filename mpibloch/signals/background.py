"""The background under an energy-loss signal: electrons that scatter thermally before, in or after the loss.

With the inelastic waves of mpibloch/phonons/ionisation.py, of which the signal has χ₀ already,

    background = |χ − ⟨χ⟩|² + |⟨χ⟩|² − |χ₀|²

It is averaged round the beam, so it has no bands and no magnetic part, and its noise breaks no symmetry.
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property, partial

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.symmetry import by_tilt, canonical
from mpibloch.constants import wavenumber
from mpibloch.metering import Steps
from mpibloch.phonons import ionisation, rings
from mpibloch.phonons.ionisation import Passage, TransitionPotentials, plain_weights
from mpibloch.phonons.spans import spans
from mpibloch.phonons.supercell import Supercell
from mpibloch.plan import Plan, Share
from mpibloch.setup.sites import EdgeSites
from mpibloch.signals.base import Term
from mpibloch.signals.datasets import Part
from mpibloch.signals.eels import EnergyLoss
from mpibloch.signals.halo import lone_atom
from mpibloch.waves import radial

# No self-check refines these. `python -m benchmarks samplings` measures how far they move a result.
ARRANGEMENTS = 12  # of the phonons at the first level. The noise of one is 2 to 6% of the signal.
TILT_LATTICE = 0.5  # Å⁻¹, a sixth of a bright reflection: on it the tilts of a mean share their background


class Background(Term):
    def __init__(self, signal: EnergyLoss) -> None:
        self._signal, self._experiment, self._stack = signal, signal.experiment, signal.stack
        self._transfer = rings.Transfer(signal.experiment)
        energy = signal.experiment.beam.energy
        self._cells = {
            span: Supercell(self._stack.slabs[span.start].medium, energy) for span in spans(self._stack)
        }
        self._lone_atom = cache(self._new_lone_atom)
        points = max(math.prod(cell.shape) for cell in self._cells.values())
        self.nbytes = 8 * (ionisation.MIXTURES + 12) * (len(signal.sites) + 2) * points

    def parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]:
        for tilt, own, positions in by_tilt(points, self._tilts(points)):
            key = self, tilt.tobytes(), plan.phonons
            powers = self._signal.solver.store.get(key, partial(self._powers, tilt, plan.phonons))
            for sites, powers_tr in zip(self._signal.sites, powers, strict=True):
                yield from self._isotropic(sites, own, self._lone_atom(sites)[1](positions) @ powers_tr.T)

    def steps(self, points: Floats, plan: Plan) -> Steps:
        arrangements = len(np.unique(self._tilts(points), axis=0)) * (ARRANGEMENTS << plan.phonons - 1)
        return {"shared slice": arrangements * sum(one.grid_points for _, one in self._passages(np.zeros(2)))}

    def _isotropic(self, sites: EdgeSites, points: np.ndarray, added_pt: Floats) -> Iterator[Part]:
        """The added intensities as an R that is a multiple of the unit matrix, so that spectra have them."""
        lines = self._signal.transitions[sites.edge]
        traces = sum(np.einsum("scc->s", line.weights[0, sites.rows]) for line in lines)
        by_group = np.array([group.share for group in sites.groups]) / np.maximum(traces, 1e-300)
        for line in lines:
            r = np.multiply.outer(added_pt[:, None, :, None] * by_group, np.eye(line.form_factor.channels))
            w = line.weights[:, sites.rows]
            yield Part(points, slice(None), r, sites=sites, weights=w, line=line.line)

    def _tilts(self, points: Floats) -> Floats:
        """The tilt at which the phonons are followed for each point."""
        rotations = self._signal.symmetry.rotations
        tilts = canonical(rotations, points[:, :2])[0]
        if self._signal.solver.reuse.is_spread:  # after the images are one: the lattice lacks a six-fold axis
            tilts = canonical(rotations, TILT_LATTICE * np.rint(tilts / TILT_LATTICE))[0]
        return tilts

    def _new_lone_atom(self, sites: EdgeSites) -> tuple[Floats, radial.Collected]:
        """A lone atom's cross-section in each ring, under the cone and within the band of H.

        And what the detector takes of a unit in each ring. Losses past the band have the same share of
        background as those within it, so they go with every ring.
        """
        experiment, lines = self._experiment, self._signal.transitions[sites.edge]
        energy, cone = experiment.beam.energy, experiment.beam.cone
        in_band = radial.Q < ionisation.BAND
        whole = sum(np.tensordot(plain_weights(line, sites), lone_atom(line, energy), 2) for line in lines)
        within = np.asarray(whole * in_band)
        beyond = (whole - within) / radial.integral(within)
        if cone:
            spread = radial.transform(within) * radial.transform(radial.filled(cone, self._signal.k))
            within = np.zeros(len(radial.Q))
            within[radial.KEPT] = radial.density_of(spread)
        k_out = wavenumber(energy - experiment.edges[sites.edge].energy)
        densities = (rings.on_radial_grid() + beyond)[:, radial.KEPT]
        collected = radial.Collected(densities, experiment.detector.shape, k_out)
        return radial.integral(rings.shares(radial.Q) * within), collected

    @cached_property
    def _potentials(self) -> dict[range, list[TransitionPotentials]]:
        signal = self._signal
        return {
            span: [
                TransitionPotentials(cell, s, signal.transitions[s.edge])
                for s in signal.sites
                if s.slab in span
            ]
            for span, cell in self._cells.items()
        }

    def _passages(self, tilt: Floats) -> Iterator[tuple[slice, Passage]]:
        """The passages through each span, with the foils that each serves."""
        stack = self._stack
        for span, cell in self._cells.items():
            depths = (stack.depths - stack.depths[span.start]) / (cell.cosine(tilt) * cell.spacing)
            slabs = np.array([[one.sites.slab, one.sites.slab + 1] for one in self._potentials[span]])
            # Behind the main slab, a layer begins at another depth in each foil.
            last = span[-1] if stack.main in span[:-1] else 0
            for foils in stack.alike_foils(last, outgoing=False) if len(slabs) else ():
                bounds = depths[slabs, foils].max(axis=2)
                yield foils, Passage(cell, self._potentials[span], bounds, depths[span.stop, foils])

    def _powers(self, tilt: Floats, level: int) -> list[Floats]:
        """The background's power for each of the signal's sites, as [foil, ring or tail] in Å² per atom."""
        stack, signal, transfer = self._stack, self._signal, self._transfer
        slabs = range(len(self._stack.slabs))
        offsets = rings.cone_directions(self._experiment.beam, signal.k, ARRANGEMENTS << level - 1)
        powers = {sites: self._lone_atom(sites)[0] @ transfer.by_phonons(slabs) for sites in signal.sites}
        # So far all electrons are plane waves. Those that reach a span unscattered channel there instead.
        for foils, passage in self._passages(tilt):
            found = passage.powers(tilt, offsets, signal.solver.meter)
            for potentials, per_electron in zip(passage.potentials, found, strict=True):
                sites, cell = potentials.sites, passage.cell
                span = next(span for span in self._cells if sites.slab in span)
                before, onward, after = slabs[: span.start], slabs[span.start :], slabs[span.stop :]
                atoms = stack.thicknesses[sites.slab, foils] / cell.cosine(tilt) / cell.volume
                background, at_rest = per_electron[:, :, None] / atoms[:, None, None]
                channelled = background @ transfer.whole(after)[foils]
                channelled += at_rest @ transfer.by_phonons(after)[foils]
                plain = self._lone_atom(sites)[0] @ transfer.by_phonons(onward)[foils]
                powers[sites][foils] += transfer.straight(before)[foils, 0] * (channelled[:, 0] - plain)
        return list(powers.values())
