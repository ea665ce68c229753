"""T = exp(iΣv) of a slice. An atom gives the phase v, whose Fourier transform is (2πγ/k cos θ) f(q).

In the mean over its vibration it has the Bloch waves' Debye–Waller factor and absorption. In one arrangement
of frozen phonons, by Einstein's model, it is displaced instead, and absorbs only what the grid cannot hold.
The mean of those arrangements is then exactly the mean T, so that the intensity is |⟨ψ⟩|² + ⟨|ψ − ⟨ψ⟩|²⟩,
and only the second, small part has any noise. Zeiger, Barthel, Allen and Rusz, arXiv:2304.13510.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mpibloch.arrays import Floats, Numbers, phase_factor
from mpibloch.constants import lorentz_factor, wavenumber
from mpibloch.crystal.amorphous import over_all_angles
from mpibloch.crystal.scattering import elastic_factor
from mpibloch.crystal.thermal import absorptive_curve
from mpibloch.metering import Meter
from mpibloch.multislice.foils import Slice
from mpibloch.multislice.grid import Grid, blurred
from mpibloch.multislice.specimen import Scatterer
from mpibloch.waves.store import Store

SEED = 1957
DEPTH_NODES, DEPTH_SCALE = 5, 6.0  # in q_z, and Å⁻¹ as an atom's inverse size: they give its integral to 2%
FAINT = 1e-20  # below which a factor is zero, since subnormal numbers are slow


@dataclass(frozen=True, eq=False)
class Phases:
    """Fourier transforms for one scatterer."""

    mean: Numbers
    moving: Numbers  # with a displaced atom
    vibrating: Numbers  # the mean of that
    still: Numbers  # the rest


class Transmissions:
    def __init__(
        self,
        grid: Grid,
        scatterers: list[Scatterer],
        energy: float,
        slope: Floats,
        store: Store,
        meter: Meter,
    ) -> None:
        self._grid, self._scatterers, self._energy, self._store, self._meter = (
            grid,
            scatterers,
            energy,
            store,
            meter,
        )
        across = grid.frequencies()
        self._project = np.c_[np.eye(2), -slope]  # a displacement, along the beam into the slice's plane
        self.q = across @ self._project  # [y, x, 3], across the beam
        self.q_length = np.linalg.norm(self.q, axis=-1)
        self._nyquist = np.pi * min(grid.shape[::-1] / np.linalg.norm(grid.sides, axis=1))
        self.is_held = np.linalg.norm(across, axis=-1) < self._nyquist - 1e-9
        self._strength = 2 * np.pi * lorentz_factor(energy) / wavenumber(energy)
        self._path = float(np.hypot(1, np.hypot(*slope)))  # 1/cos θ
        self._phases = [self._of_scatterer(one) for one in scatterers]
        self.nbytes = grid.pixels * (33 + 32 * len(scatterers))

    def __call__(self, layer: Slice, arrangement: int | None) -> Numbers:
        """The mean T, or that of one arrangement."""
        if arrangement is None:
            return self._store.get((self, layer.content), partial(self._mean, layer), "fields")
        return self._store.get(
            (self, layer, arrangement), partial(self._frozen, layer, arrangement), "fields"
        )

    def places(self, layer: Slice, arrangement: int) -> Floats:
        """Where the slice's atoms are in this arrangement."""
        random = np.random.default_rng([SEED, arrangement, layer.number])
        normal, places = random.standard_normal(layer.places.shape), layer.places.copy()
        for number, own in self._by_scatterer(layer):
            scatterer = self._scatterers[number]
            if scatterer.displacement is None:
                places[own] = random.random(places[own].shape)
            elif scatterer.is_frozen:
                covariance = self._project @ np.reshape(scatterer.displacement, (3, 3)) @ self._project.T
                spread = np.linalg.cholesky(covariance / (8 * np.pi**2) + 1e-14 * np.eye(2))
                places[own] += normal[own] @ spread.T @ np.linalg.inv(self._grid.sides)
        return places

    def damping(self, scatterer: Scatterer) -> Floats:
        """The Debye–Waller factor. An amorphous layer's atoms may be anywhere."""
        if scatterer.displacement is None:
            return (self.q_length == 0).astype(float)
        tensor = np.reshape(scatterer.displacement, (3, 3)) / (4 * np.pi) ** 2
        return np.asarray(np.exp(-(self.q @ tensor * self.q).sum(axis=-1)))

    def _by_scatterer(self, layer: Slice) -> list[tuple[int, np.ndarray]]:
        return [(one, layer.atoms.scatterers == one) for one in sorted(set(layer.atoms.scatterers.tolist()))]

    def _mean(self, layer: Slice) -> Numbers:
        with self._meter.step("transmission", self._grid.pixels):
            total = np.zeros(self._grid.shape, np.complex64)
            for number, own in self._by_scatterer(layer):
                total += self._phases[number].mean * self._grid.structure(
                    layer.places[own], layer.atoms.occupancies[own]
                )
            return phase_factor(self._grid.synthesis(total))

    def _frozen(self, layer: Slice, arrangement: int) -> Numbers:
        """A partly filled site scatters diffusely as its share of atoms does."""
        with self._meter.step("transmission", self._grid.pixels):
            total = self._store.get(
                (self, layer.content, "still"), partial(self._still, layer), "fields"
            ).copy()
            places = self.places(layer, arrangement)
            for number, own in self._by_scatterer(layer):
                if self._scatterers[number].is_frozen:
                    moved = self._grid.structure(places[own], np.sqrt(layer.atoms.occupancies[own]))
                    total += self._phases[number].moving * moved
            return phase_factor(self._grid.synthesis(total))

    def _still(self, layer: Slice) -> Numbers:
        """The part of the phase that all arrangements share."""
        total = np.zeros(self._grid.shape, np.complex64)
        for number, own in self._by_scatterer(layer):
            phases, places, filled = self._phases[number], layer.places[own], layer.atoms.occupancies[own]
            total += phases.still * self._grid.structure(places, filled)
            if filled.min() < 1 and self._scatterers[number].is_frozen:
                total += phases.vibrating * self._grid.structure(places, filled - np.sqrt(filled))
        return total

    def _of_scatterer(self, scatterer: Scatterer) -> Phases:
        scale, damping = self._strength * self._path * self.is_held, self.damping(scatterer)
        at_rest = scale * elastic_factor(
            scatterer.element, scatterer.factors, (self.q_length / (4 * np.pi)) ** 2
        )
        vibrating = at_rest * damping
        if isinstance(scatterer.absorption, str):
            absorption = scale * self._absorptive(scatterer, damping)
        else:
            absorption = scatterer.absorption * vibrating
        depth = self._of_depth(scatterer, damping)
        mean = vibrating + depth + 1j * absorption
        moving, still = at_rest + 0j, mean
        if scatterer.is_frozen:
            phase, smooth = self._grid.synthesis(at_rest).real, self._grid.synthesis(vibrating).real
            beyond = (
                absorption - self._grid.transform(blurred(phase**2, damping) - smooth**2).real / 2
            ) * self.is_held
            # Scattering beyond the grid happens at the nucleus, and so moves with it.
            at_nucleus = (
                max(beyond[0, 0], 0) * np.exp(-2 * (self.q_length / self._nyquist) ** 2) * self.is_held
            )
            moving, still = at_rest + 1j * at_nucleus, depth + 1j * (beyond - at_nucleus * damping)
            # Near a heavy nucleus the phase passes π, so the logarithm is taken about its mean.
            rest = np.log(blurred(np.exp(1j * self._grid.synthesis(moving)), damping) * np.exp(-1j * smooth))
            mean = vibrating + self._grid.transform(-1j * rest) * self.is_held + still
        parts = (np.where(np.abs(one) > FAINT, one, 0) for one in (mean, moving, moving * damping, still))
        return Phases(*(one.astype(np.complex64) for one in parts))

    def _of_depth(self, scatterer: Scatterer, damping: Floats) -> Floats:
        """An atom is not flat, and a wave that its top has bent meets its bottom elsewhere. That adds the
        phase

            (1/4k) ∬ dz dz′ |z − z′| ∇V(z)·∇V(z′) = (1/2πk) ∫₀^∞ dq_z (|∇v(0)|² − |∇v(q_z)|²) / q_z²

        which is the second term of the Magnus series. It moves a pattern of GaN at 20 nm by 1%.
        """
        if scatterer.displacement is None:
            return np.zeros(damping.shape)
        lengths = np.linspace(0, self.q_length.max(), 600)
        gradient = (
            1j * (self.q[..., 0] + 1j * self.q[..., 1]) * self._strength * self._path * self.is_held * damping
        )

        def squared_gradient(q_z: float) -> Floats:
            f = elastic_factor(scatterer.element, scatterer.factors, (lengths**2 + q_z**2) / (4 * np.pi) ** 2)
            f *= np.exp(-scatterer.b_iso * (q_z / (4 * np.pi)) ** 2)
            transform = gradient * np.interp(self.q_length, lengths, f)
            return np.abs(self._grid.synthesis(transform.astype(np.complex64))) ** 2

        # With q_z = scale × tan x, the integrand is smooth in x.
        flat, x = squared_gradient(0.0), (np.arange(DEPTH_NODES) + 0.5) * np.pi / (2 * DEPTH_NODES)
        total = sum((flat - squared_gradient(DEPTH_SCALE * np.tan(one))) / np.sin(one) ** 2 for one in x)
        phase = total / (4 * DEPTH_NODES * DEPTH_SCALE * wavenumber(self._energy))
        return np.asarray(self._grid.transform(phase).real * self.is_held)

    def _absorptive(self, scatterer: Scatterer, damping: Floats) -> Floats:
        """f′ with its Debye–Waller factor, as in mpibloch/crystal/potential.py."""
        if scatterer.displacement is None:
            f = partial(elastic_factor, scatterer.element, scatterer.factors)
            squares = over_all_angles(lambda q: f((q / (4 * np.pi)) ** 2) ** 2, self._energy)
            return np.asarray(damping * self._strength * squares / (8 * np.pi**2))
        b_iso = scatterer.b_iso
        if b_iso <= 0:
            return np.zeros(damping.shape)
        s = np.sqrt(-np.log(damping.clip(1e-300)) / b_iso)
        return absorptive_curve(scatterer.element, b_iso, self._energy, s)
