"""The power that one run scatters thermally into each ring about the beam.

The fates give most of it. What the Bloch field loses beyond their sum, a few percent, is scattered far from
the nuclei, and has the angles of the outermost φ_m. So every electron leaves the foil.
"""

from collections.abc import Iterator

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.field import Field
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.quadrature import Stencil, square
from mpibloch.signals.base import Meter, Share
from mpibloch.signals.families import Cone, Illumination, Net
from mpibloch.signals.incoming import Incoming, Kin, current_shares
from mpibloch.signals.thermal import rings
from mpibloch.signals.thermal.fates import Crossing, Fates, centre_of
from mpibloch.signals.thermal.following import Follower, Launch, Tally
from mpibloch.signals.thermal.layers import run_thickness
from mpibloch.signals.thermal.sources import MODES
from mpibloch.signals.thermal.supercell import Supercell
from mpibloch.signals.waves import Waves

SLICES_APART = 8  # between two looks at the angles, which change slowly
CONE_SPACING = 0.6  # Å⁻¹ at most, of the cone's nodes: a sum over depth and angles is smooth in them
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


class Scatterer:
    def __init__(self, experiment: Experiment, run: range, meter: Meter) -> None:
        self._experiment, self._stack, self._run, self._meter = experiment, experiment.stack, run, meter
        cell = Supercell(self._stack.slabs[run.start].medium, experiment.beam.energy)
        self.fates = Fates(Follower(cell, Angles(cell), meter), run_thickness(self._stack, run).max())
        self._radius = cell.k * experiment.beam.convergence
        self._spacing = min(CONE_SPACING, self._radius / 2.5)

    def powers(
        self, waves: Waves, slab: int, foils: slice, tilt: Floats, is_bare: bool, allowance: float
    ) -> tuple[Floats, Complexes]:
        """What one slab scatters, at the end of the run: an image's frequencies, and [term, foil, ring or
        tail].

        A bare tilt has no cone. The allowance is that of `Cone.illumination`.
        """
        stack, experiment, centre = self._stack, self._experiment, centre_of(tilt)
        thickness = stack.thicknesses[slab, foils]
        crossing = Crossing.of(
            thickness, (stack.depths[self._run.stop] - stack.depths[slab + 1])[None, foils]
        )
        surfaces, shape = np.append(0, thickness), (len(thickness), Angles.count + 1)

        def with_losses(kin: Kin, pairs: Integers, currents: Complexes) -> Complexes:
            """[pair, foil, each ring, the tail, and then what the field loses]"""
            followed = self.fates.integrals(kin, pairs, crossing, centre, tilt)[:, 0]
            return np.concatenate([followed, (currents[:, :1] - currents[:, 1:])[..., None]], axis=2)

        def plane_wave(field: Field, incident: Floats) -> Floats:
            flux = current_shares(field, incident, experiment.geometry.normal)
            currents = flux[None] @ np.abs(field.amplitudes(surfaces)) ** 2
            return with_losses(*Kin.alone(field), currents)[0].real

        def interference(kin: Kin, pairs: Integers) -> Complexes:
            psi_tng = kin.amplitudes(surfaces).swapaxes(0, 1)
            currents = (psi_tng * kin.flux) @ psi_tng.conj().swapaxes(1, 2)
            return with_losses(kin, pairs, currents[:, pairs[0], pairs[1]].T)

        incoming = Incoming(waves, slab, foils.start, stack.depths[slab, foils.start], self._meter, Share())
        if experiment.probe and not is_bare:
            probe = self._probe(waves, slab, tilt, allowance)
            frequencies, terms = probe.frequencies[:, :2], incoming.image_terms(probe, interference, shape)
        else:
            lattice = square(0.0 if is_bare else self._spacing)
            nodes = Stencil.of(experiment.beam.cone, self.fates.cell.k, tilt[None], lattice)
            frequencies, terms = (
                np.zeros((1, 2)),
                incoming.cone_means(nodes, plane_wave, shape).astype(complex),
            )
        unfollowed = terms[..., -1:] - terms[..., :-1].sum(axis=2, keepdims=True)
        return frequencies, terms[..., :-1] + unfollowed * self._outermost(crossing, centre)

    def _probe(self, waves: Waves, slab: int, tilt: Floats, allowance: float) -> Illumination:
        experiment, beams = self._experiment, waves.solvers[slab].beams(*tilt).reflections
        assert experiment.beam.cone is not None
        beams = beams[:, np.abs(beams[2]) < STEEPEST_TERM]
        cone = Cone(experiment.beam.cone, self.fates.cell.k, experiment.probe, self._stack.thicknesses[slab])
        return cone.illumination(tilt, beams, Net.of(beams, 2 * self._radius), self._spacing, allowance)

    def _outermost(self, crossing: Crossing, centre: Floats) -> Floats:
        """[foil, ring or tail]: the fate of the φ_m that is scattered least widely, from the slab's
        middle."""
        fates = self.fates
        by_mode = np.einsum("zrsmm->zrsm", fates.curves(centre)).real
        modes = by_mode[0, -1].argmin(axis=1)
        curve = by_mode[:, :, np.arange(len(modes)), modes] @ [source.rate for source in fates.sources]
        middles = (crossing.left[0] * crossing.widths).sum(axis=1) / crossing.widths.sum(axis=1)
        chosen = curve[(middles / fates.cell.cosine(centre) / fates.cell.spacing).astype(int)]
        return np.asarray(chosen / chosen.sum(axis=1, keepdims=True))
