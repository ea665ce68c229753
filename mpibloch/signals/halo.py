"""The electrons that amorphous layers scatter. The coherent wave has lost them, as if absorbed.

They spread into a halo H (mpibloch/waves/plural.py), ionise as plane waves do, with a lone atom's spread L,
and add

    T (H_early ⊗ cone ⊗ L)(d) + Σ_g |φ_g|² (H_late ⊗ cone ⊗ L)(d − g)

The early ones were scattered before the crystals, and have left the Bragg conditions; T is what the mean
absorption leaves of them. The late ones were scattered only afterwards, out of the beams g. They have had the
channelling and the probe's image, so as far as they stay within the aperture they count as unscattered.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.symmetry import by_tilt, distinct
from mpibloch.constants import wavenumber
from mpibloch.means.patterns import batches
from mpibloch.plan import Plan, Share
from mpibloch.signals.base import Signal, Term
from mpibloch.signals.datasets import Part
from mpibloch.waves import radial
from mpibloch.waves.lone_atom import lone_atom
from mpibloch.waves.plural import PluralScattering

# These share the late halo among the beams, and leave its sum as it is. The halo is far wider than what they
# neglect; tests/signals/test_amorphous.py holds it to a sum over scattered directions.
BEAMS = Plan(accuracy=2e-4)
FAINTEST = 1e-4  # of the beams that have a halo of their own
CONE_NODES = 12  # on one ring, which has the mirrors of a square and of a hexagonal zone


class Halo(Term):
    def __init__(self, signal: Signal) -> None:
        self._signal, experiment, stack = signal, signal.experiment, signal.stack
        energy, shape, cone = experiment.beam.energy, experiment.detector.shape, experiment.beam.cone
        self._lines = [line for lines in signal.transitions for line in lines]
        energy_out = energy - float(np.mean([line.loss for line in self._lines] or [0]))
        amorphous = [number for number, slab in enumerate(stack.slabs) if slab.amorphous]
        early, late = [n for n in amorphous if n < stack.main], [n for n in amorphous if n > stack.main]
        incoming, outgoing = PluralScattering(experiment, energy), PluralScattering(experiment, energy_out)
        before, after = incoming.gain(early, slice(1))[0], outgoing.gain(late, slice(1))[0]
        self._transmitted, self._straight = incoming.straight(stack.crystals), incoming.straight(amorphous)
        self._gain = 1.0
        if shape and (cone or self._lines):  # for bare spots the formula is exact
            kept = radial.within(radial.density_of(after[0]))
            self._gain = 1 + np.interp(
                signal.k * min(shape.radius, shape.detail), radial.Q[radial.KEPT], kept
            )
        blur = incoming.straight(early)[0] * outgoing.straight(late)[0]
        if cone:
            blur = blur * radial.transform(radial.filled(cone, signal.k))
        if self._lines:
            atoms = [lone_atom(line, energy).reshape(-1, len(radial.Q)) for line in self._lines]
            blur = blur * radial.transform(np.vstack(atoms))
        collected = partial(radial.Collected, shape=shape, k=wavenumber(energy_out))
        self._early = collected(radial.density_of(before * (1 + after) * blur)) if early else None
        self._late = collected(radial.density_of((1 + after - self._gain) * blur)) if late else None

    def parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]:
        if self._early:
            everywhere = np.arange(len(points))
            positions = points[:, 2:] - points[:, :2]
            direct = np.zeros((1, 2))
            yield from self._of_beams(self._early, everywhere, positions, direct, self._transmitted[None])
        if self._late:
            for tilt, own, positions in by_tilt(points):
                beams = self._signal.solver.store.get((self, tilt.tobytes()), partial(self._beams, tilt))
                yield from self._of_beams(self._late, own, positions, *beams)

    def coherent(self, part: Part, points: Floats, plan: Plan) -> Part:
        return replace(part, values=self._gain * part.values)

    def _of_beams(
        self, halo: radial.Collected, points: Integers, positions: Floats, offsets: Floats, power_gt: Floats
    ) -> Iterator[Part]:
        for part in batches(len(points), 10 * len(offsets)):
            self._signal.solver.meter.poll()
            found = halo((positions[part, None] - offsets).reshape(-1, 2))
            halo_ptn = power_gt.T @ found.reshape(len(points[part]), len(offsets), -1)
            if not self._lines:
                yield Part(points[part], slice(None), halo_ptn.swapaxes(1, 2))
            for line in self._lines:  # each has c × c′ of the last axis
                size = line.form_factor.channels
                r, halo_ptn = np.split(halo_ptn, [size**2], axis=2)
                r_pftscc = r.reshape(len(r), 1, -1, 1, size, size)
                for sites in (sites for sites in self._signal.sites if sites.edge == line.edge):
                    values = r_pftscc * sites.atoms.shares.sum(axis=1)[:, None, None]
                    w = line.weights[:, sites.rows]
                    yield Part(points[part], slice(None), values, sites=sites, weights=w, line=line.line)

    def _beams(self, tilt: Floats) -> tuple[Floats, Floats]:
        """g⊥ as [beam, 2], and |φ_g|² as [beam, foil], as the crystals alone would leave them."""
        beam, stack = self._signal.experiment.beam, self._signal.stack
        waves = self._signal.solver.incoming(BEAMS)
        radius = self._signal.k * np.hypot(beam.convergence, beam.inner) / np.sqrt(2)
        angles = 2 * np.pi * (np.arange(CONE_NODES if radius else 1) + 0.5) / CONE_NODES
        nodes = tilt + radius * np.column_stack([np.cos(angles), np.sin(angles)])
        offsets, power, foils = [], [], []
        for foil in range(len(stack.series)):
            for x, y in nodes.tolist():
                leaving = waves.leaving(len(stack.slabs) - 1, slice(foil, foil + 1), x, y)
                shares = np.abs(leaving.amplitudes[:, 0]) ** 2 / (len(nodes) * self._straight[foil] + 1e-300)
                kept = shares >= FAINTEST * shares.max()
                offsets.append(leaving.wavevectors[:2, kept].T - leaving.wavevectors[:2, 0])
                power.append(shares[kept] * shares.sum() / (shares[kept].sum() or 1))
                foils.append(np.full(kept.sum(), foil))
        beams, places = distinct(np.vstack(offsets).round(3))
        total = np.zeros((len(beams), len(stack.series)))
        np.add.at(total, (places, np.concatenate(foils)), np.concatenate(power))
        return beams, total
