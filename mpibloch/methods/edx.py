"""Ionisations per atom, at all angles and losses, as X-rays count them. In Å².

    Y = (1/t) ∫₀ᵗ dz [ Σ_gh ψ_g M_gh ψ_h* + μ(0) (1 − Σ_g (p_g/p₀) |ψ_g|²) ]
    M_gh = μ(|k_g − k_h|) ⟨exp(i(g − h)·u) exp(−s·B·s)⟩,   s = (g − h)/4π

The second term is from the electrons that absorption has taken out of the Bloch field, which go on as
plane waves. Oxley and Allen, J. Appl. Cryst. 36, 940 (2003).
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from mpibloch.arrays import Complexes, Floats, Numbers
from mpibloch.bloch.field import Field
from mpibloch.bloch.geometry import Geometry
from mpibloch.crystal.cell import Cell
from mpibloch.inelastic.ionisation import ionisation
from mpibloch.inelastic.transitions import SiteGroup, site_groups
from mpibloch.job.model import Job


@dataclass(frozen=True, eq=False)
class _Atoms:
    """Those of one group that vibrate alike, in the beam's frame."""

    positions: Floats  # [u, 3], from the origin of `Cell`
    shares: Floats  # of the edge's atoms
    displacement: Floats  # B/16π²

    def structure(self, g_xn: Floats) -> Complexes:
        phases = np.exp(1j * self.positions @ g_xn)
        cross = g_xn.T @ self.displacement @ g_xn
        exponent = 2 * cross - np.add.outer(cross.diagonal(), cross.diagonal())
        return np.asarray((phases.T * self.shares) @ phases.conj() * np.exp(exponent))


def _atoms_of(job: Job, origin: Floats, group: SiteGroup) -> list[_Atoms]:
    axes = Geometry.of(job).axes
    positions = (
        np.array([site.position for site in group.sites]) @ job.crystal.structure.lattice - origin
    ) @ axes.T
    shares = np.array([site.occupancy for site in group.sites])
    shares *= group.share / shares.sum()
    tensors = np.array([np.zeros((3, 3)) if s.displacement is None else s.displacement for s in group.sites])
    _, firsts, kinds = np.unique(tensors.round(10) + 0.0, axis=0, return_index=True, return_inverse=True)
    return [
        _Atoms(positions[alike], shares[alike], axes @ tensors[first] @ axes.T / (4 * np.pi) ** 2)
        for kind, first in enumerate(firsts)
        if (alike := kinds.ravel() == kind).any()
    ]


class _DepthMean:
    """Σ B_jj′ (1/t) ∫₀ᵗ exp(i(γ_j − γ_j′*) z) dz at every thickness."""

    def __init__(self, gamma: Numbers, thickness: Floats) -> None:
        rates = 1j * np.subtract.outer(gamma, gamma.conj())
        # The ends of the integral cancel for these pairs, so they are summed one by one.
        self._slow = np.abs(rates) * thickness.min() < 1e-6
        self._slow_rates = np.where(rates[self._slow] == 0, 1e-100, rates[self._slow])
        self._inverse = 1 / np.where(self._slow, np.inf, rates)
        self._waves = np.exp(1j * np.outer(thickness, gamma))
        self._thickness = thickness

    def __call__(self, pairs: Complexes) -> Floats:
        fast, slow = pairs * self._inverse, pairs[self._slow] / self._slow_rates
        total = np.einsum("tj,tj->t", self._waves @ fast, self._waves.conj()) - fast.sum()
        total += [slow @ np.expm1(self._slow_rates * t) for t in self._thickness]
        return np.asarray(total.real / self._thickness)


class EdxYield:
    def __init__(self, job: Job, cell: Cell | None = None) -> None:
        origin = (cell or Cell.of(job.crystal.structure)).origin
        self._normal, self._thickness = Geometry.of(job).normal, job.sample.thickness
        self._form_factors = [
            ionisation(edge.element, edge.shell, edge.energy, job.beam.energy, job.model.retardation)
            for edge in job.edges
        ]
        self._groups = [
            [_atoms_of(job, origin, group) for group in site_groups(job, edge)] for edge in job.edges
        ]

    @property
    def cross_sections(self) -> Floats:
        """Each edge's yield without channelling."""
        return np.array([form_factor.values[0] for form_factor in self._form_factors])

    def at(self, field: Field) -> Floats:
        """[edge, group, thickness], padded with zeros. An edge's groups add up to its intensity."""
        yields = np.zeros((len(self._groups), max(map(len, self._groups)), self._thickness.size))
        separation = cdist(field.wavevectors.T, field.wavevectors.T)
        flux = 1 + self._normal @ field.reflections / (self._normal @ field.wavevectors[:, 0])
        depth_mean, conjugate = _DepthMean(field.gamma, self._thickness), field.diads.conj()
        for edge, (form_factor, groups) in enumerate(zip(self._form_factors, self._groups, strict=True)):
            mu = form_factor(separation)
            for group, kinds in enumerate(groups):
                matrix = mu * np.sum([atoms.structure(field.reflections) for atoms in kinds], axis=0)
                plane_wave = matrix[0, 0].real
                matrix[np.diag_indices_from(matrix)] -= plane_wave * flux
                yields[edge, group] = plane_wave + depth_mean(field.diads.T @ matrix @ conjugate)
        return yields
