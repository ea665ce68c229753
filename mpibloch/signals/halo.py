"""The electrons that amorphous layers scatter. The signal inside has lost them, as if absorbed.

With S(q) the chance to scatter once and τ its integral, all orders together spread as
H̃ = exp(S̃ − τ) − exp(−τ). These electrons ionise as plane waves do, with a lone atom's spread L, and add

    T (H_early ⊗ cone ⊗ L)(d) + Σ_g |φ_g|² (H_late ⊗ cone ⊗ L)(d − g)

The early ones were scattered before the crystals, and have left the Bragg conditions; T is what the mean
absorption leaves of them. The late ones were scattered only afterwards, out of the beams g. They have had the
channelling and the probe's image, so as far as they stay within the aperture they count as unscattered.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.field import FieldSolver
from mpibloch.bloch.symmetry import distinct
from mpibloch.constants import wavenumber
from mpibloch.inelastic.transitions import Transition, edge_transitions
from mpibloch.methods.table import method_at
from mpibloch.setup.experiment import Experiment
from mpibloch.signals import radial
from mpibloch.signals.base import Meter, Settings, Share, Signal
from mpibloch.signals.cache import Cache
from mpibloch.signals.waves import Waves
from mpibloch.signals.wrapping import Wrapper

ACCURACY = 2e-4  # of the fields that share the halo among the beams
FAINTEST = 1e-4  # of the beams that have a halo of their own
CONE_NODES = 12  # on one ring, which has the mirrors of a square and of a hexagonal zone
NUMBERS = 1 << 21


class WithHalo(Wrapper):
    def __init__(self, experiment: Experiment, inner: Signal) -> None:
        super().__init__(experiment, inner)
        self._k, self._last_beams = wavenumber(experiment.beam.energy), Cache(16 << 20)
        self._groups = [experiment.groups(edge) for edge in experiment.edges]
        self._is_elastic = experiment.detector.kind == "elastic"
        self._lines = [
            line
            for index, edge in enumerate(() if self._is_elastic else experiment.edges)
            for line in edge_transitions(index, edge, self._groups[index])
        ]

    def evaluate(self, points: Floats, settings: Settings, share: Share) -> Floats:
        values = self.inner.evaluate(points, settings, share)
        has_means = self.experiment.beam.cone or (self.experiment.detector.shape and not self._is_elastic)
        if has_means and not settings.level:  # bare points, at which only the method is checked
            return values
        (regained, early, late), views = self._model, self.layout.split(values)
        for name, view in views.items():
            view *= 1 if name.startswith("counts/") else 1 + regained
        if share.index:
            return values
        if early:
            self._add_beams(views, early, np.arange(len(points)), points, np.zeros((1, 2)), self._transmitted)
        tilts, tilt_of = distinct(points[:, :2])
        for number, tilt in enumerate(tilts):
            if late:
                beams = self._last_beams.get(tilt.tobytes(), partial(self._beams, tilt))
                self._add_beams(views, late, np.flatnonzero(tilt_of == number), points, *beams)
        return values

    def _add_beams(
        self,
        views: dict[str, Floats],
        collected: radial.Collected,
        own: Integers,
        points: Floats,
        offsets: Floats,
        power: Floats,
    ) -> None:
        for part in np.array_split(own, 1 + 20 * len(own) * len(offsets) // NUMBERS):
            with self.meter.step("halo"):
                positions = points[part, 2:] - points[part, :2]
                found = collected((positions[:, None] - offsets).reshape(-1, 2))
                halo = np.einsum("pgn,gf->nfp", found.reshape(len(part), len(offsets), -1), power)
                self._add(views, part, halo[..., None])

    def _add(self, views: dict[str, Floats], points: Integers, halo: Floats) -> None:
        """`halo` is [(line, c, c′), foil, point, 1]."""
        if self._is_elastic:
            views["intensity"][0][:, points] += halo[0]
        stack, start = self.experiment.stack, 0
        for line in self._lines:
            size, groups, name = line.form_factor.channels, self._groups[line.edge], f"edges/{line.edge}"
            r_cctp = halo[start : start + size**2].reshape(size, size, *halo.shape[1:])
            start += size**2
            shares = stack.group_shares(groups)
            by_site = np.einsum("nscd,st,cdtpi->nstpi", line.weights, shares, r_cctp, optimize=True)
            for quantity, values in zip(("intensity", "magnetic"), by_site, strict=True):
                views[quantity][line.edge][:, points] += values.sum(axis=0)
                if f"{name}/site_{quantity}" in views:
                    views[f"{name}/site_{quantity}"][:, :, points] += values
            if f"{name}/channels" in views:
                channels = np.einsum("st,cdtpi->scdtpi", shares, r_cctp)
                views[f"{name}/channels"][line.line][..., points, :] += channels

    @cached_property
    def _model(self) -> tuple[float, radial.Collected | None, radial.Collected | None]:
        """By how much the unscattered electrons count more; the early halo; and the rest of the late one."""
        experiment, shape, cone = self.experiment, self.experiment.detector.shape, self.experiment.beam.cone
        energy_out = experiment.beam.energy - float(np.mean([line.loss for line in self._lines] or [0]))
        before, tau_before = self._scattering("entrance", experiment.beam.energy)
        after, tau_after = self._scattering("exit", energy_out)
        regained, blur = 0.0, np.exp(-tau_before - tau_after)
        if shape and (cone or not self._is_elastic):  # for bare spots the formula is exact
            kept = radial.within(radial.density_of(np.expm1(after)))
            regained = float(
                np.interp(self._k * min(shape.radius, shape.detail), radial.Q[radial.KEPT], kept)
            )
        if cone:
            blur = blur * radial.transform(radial.filled(cone, self._k))
        if self._lines:
            blur = blur * radial.transform(np.vstack([self._lone_atom(line) for line in self._lines]))

        def collected(halo: Floats) -> radial.Collected:
            return radial.Collected(
                np.atleast_2d(radial.density_of(halo * blur)), shape, wavenumber(energy_out)
            )

        early = collected(np.expm1(before) * np.exp(after)) if tau_before else None
        return regained, early, collected(np.expm1(after) - regained) if tau_after else None

    @cached_property
    def _transmitted(self) -> Floats:
        """T as [1, foil]."""
        experiment, waves = self._crystals
        absorption = np.array([solver.matrix.mean_absorption for solver in waves.solvers])
        paths = experiment.stack.thicknesses / experiment.geometry.normal[2]
        return np.asarray(np.exp(-absorption @ paths / self._k)[None])

    def _scattering(self, side: str, energy: float) -> tuple[Floats, float]:
        """S̃ and τ of the layers on this side."""
        experiment, once, tau = self.experiment, np.zeros(len(radial.Q)), 0.0
        for layer in experiment.layers:
            if layer.amorphous and layer.side == side:
                path = layer.thickness / experiment.geometry.normal[2]
                once += path * layer.amorphous.scattering(energy, radial.Q)
                tau += path / layer.amorphous.free_path(energy)
        return np.clip(radial.transform(once), -tau, tau), tau

    def _lone_atom(self, line: Transition) -> Floats:
        """C R per unit of area in q, as [(c, c′), Q], in the mean over the azimuth."""
        k_out = wavenumber(self.experiment.beam.energy - line.loss)
        q, azimuths = np.geomspace(1e-4, 0.7 * k_out, 400), np.pi * (np.arange(8) + 0.5) / 4
        q_z = np.sqrt(k_out**2 - q**2) - self._k
        vectors = np.array(
            [np.outer(q, np.cos(azimuths)), np.outer(q, np.sin(azimuths)), np.outer(q_z, [1] * 8)]
        )
        f = line.form_factor.amplitudes(vectors.reshape(3, -1), np.array([0.0, 0.0, 1.0]))
        f_bcqa = f.reshape(*f.shape[:2], len(q), -1)
        r = np.einsum("bcqa,bdqa->cdq", f_bcqa, f_bcqa).reshape(-1, len(q)) / len(azimuths)
        sampled = [np.interp(np.log(radial.Q), np.log(q), row, right=0) for row in r]
        return line.prefactor * np.array(sampled) / k_out**2

    @cached_property
    def _crystals(self) -> tuple[Experiment, Waves]:
        experiment = replace(
            self.experiment, layers=tuple(x for x in self.experiment.layers if not x.amorphous)
        )
        stack = experiment.stack
        solvers = [FieldSolver(slab.medium, experiment.beam.energy) for slab in stack.slabs]
        method = method_at(self.choice, ACCURACY, float(stack.depths.max()))
        return experiment, Waves(stack, solvers, method, Meter(), 32 << 20)

    def _beams(self, tilt: Floats) -> tuple[Floats, Floats]:
        """g⊥ as [beam, 2], and |φ_g|² as [beam, foil], after the crystals alone."""
        (experiment, waves), beam = self._crystals, self.experiment.beam
        stack, angles = experiment.stack, 2 * np.pi * (np.arange(CONE_NODES) + 0.5) / CONE_NODES
        radius = self._k * np.hypot(beam.convergence, beam.inner) / np.sqrt(2)
        nodes = (
            tilt + radius * np.column_stack([np.cos(angles), np.sin(angles)])[: CONE_NODES if radius else 1]
        )
        offsets, power, foils = [], [], []
        for foil in range(len(stack.series)):
            for node in nodes:
                self.meter.poll()
                leaving = waves.leaving(len(stack.slabs) - 1, foil, *node.tolist())
                shares = np.abs(leaving.amplitudes) ** 2 / len(nodes)
                kept = shares >= FAINTEST * shares.max()
                offsets.append(leaving.wavevectors[:2, kept].T - leaving.wavevectors[:2, 0])
                power.append(shares[kept] * shares.sum() / (shares[kept].sum() or 1))
                foils.append(np.full(kept.sum(), foil))
        beams, places = distinct(np.vstack(offsets).round(3))
        total = np.zeros((len(beams), len(stack.series)))
        np.add.at(total, (places, np.concatenate(foils)), np.concatenate(power))
        return beams, total
