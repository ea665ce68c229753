"""Ionisation of a filled subshell, by multipoles. Arguments and results are in Å and eV.

    S(q, q′, ε) = Σ_λ P_λ(q̂·q̂′) Σ_f a_λf(q) a_λf(q′)        per eV of the ejected electron's energy ε
    a_λf(q) = √[(2λ+1)(2j+1)(2j′+1)] (j j′ λ; ½ −½ 0) ∫ (P P_f + Q Q_f) j_λ(qr) dr

f runs over the 2j + 1 partial waves that the multipole λ reaches.
"""

import gemmi
import numpy as np
from scipy.special import eval_legendre, lpmv

from mpibloch.arrays import Floats, Integers
from mpibloch.atom import dirac
from mpibloch.atom.potential import configuration, self_consistent_potential
from mpibloch.constants import BOHR_RADIUS, HARTREE
from mpibloch.errors import InputError

_LOG_Q_STEP = 0.03
_MAX_ORDER = 120  # of multipoles; a true edge needs half as many


def quantum_numbers(shell: str) -> tuple[int, int]:
    """n and κ of "K", "L1", "L2" and so on."""
    index = int(shell[1:] or 1)
    return "KLMNOP".index(shell[0]) + 1, index // 2 if index % 2 == 0 else -(index + 1) // 2


def spherical_bessels(highest: int, x: Floats) -> Floats:
    """j_0 to j_highest at x > 0. One recurrence for all orders is far faster than SciPy's, order by order."""
    values = np.empty((highest + 2, *x.shape))
    ratio = np.zeros_like(x)
    for order in range(highest + 30, 0, -1):
        ratio = np.where(x < order, x / (2 * order + 1 - x * ratio), 0)
        if order <= highest:
            values[order] = ratio
    values[0], values[-1] = np.sin(x) / x, np.cos(x) / x
    for order in range(1, highest + 1):
        upwards = (2 * order - 1) / x * values[order - 1] - values[order - 2]  # stable for x > order
        values[order] = np.where(x < order, values[order] * values[order - 1], upwards)
    return values[:-1]


def angular_weights(kappa: int, final: Integers, highest: int) -> Floats:
    """(2λ+1)(2j+1)(2j′+1)(j j′ λ; ½ −½ 0)² as [λ, final], and zero where parity forbids it."""
    l, l_final = dirac.orbital_momentum(kappa), dirac.orbital_momentum(final)[:, None]
    x, weights = np.polynomial.legendre.leggauss(highest + int(l_final.max()) + 2)
    # The trace over spin of the two subshells' projectors, against the angle between r and r′.
    trace = np.abs(kappa * final)[:, None] * eval_legendre(l, x) * eval_legendre(l_final, x)
    trace += np.sign(kappa * final)[:, None] * lpmv(1, l, x) * lpmv(1, l_final, x)
    order = np.arange(highest + 1)[:, None]
    result = (2 * order + 1) * (eval_legendre(order, x) * weights) @ trace.T
    return np.where(result > 1e-7, result, 0)


def energy_nodes(low: float, high: float) -> tuple[Floats, Floats]:
    """Nodes and weights in ε, on panels that double in width: resonances lie near the threshold."""
    doubling = 2.0 ** np.arange(0, 30)
    bounds = np.concatenate([[low], doubling[(doubling > low) & (doubling < high)], [high]])
    x, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(bounds)[:, None] / 2
    return (bounds[:-1, None] + half * (x + 1)).ravel(), (half * weights).ravel()


def momentum_grid(scale: float, end: float) -> Floats:
    """Even in ln q. Below it the dipole limit holds, for an orbital whose momentum is `scale`."""
    return np.exp(np.arange(np.log(1e-3 * scale), np.log(end), _LOG_Q_STEP))


def locate(grid: Floats, q: Floats) -> tuple[Integers, Floats]:
    """The interval of a `momentum_grid` that holds each q, and the fraction along it. Clipped at the ends."""
    position = np.clip(np.log(q / grid[0]) / _LOG_Q_STEP, 0, grid.size - 1.000001)
    index = position.astype(np.int64)
    return index, position - index


def interpolate(grid: Floats, table: Floats, q: Floats) -> Floats:
    """A table [..., grid] at q, as [..., *q.shape]."""
    index, fraction = locate(grid, q)
    return np.asarray(table.take(index, axis=-1) * (1 - fraction) + table.take(index + 1, axis=-1) * fraction)


class Subshell:
    """A core level, ready for ejected energies up to `highest_energy`."""

    def __init__(self, element: str, shell: str, highest_energy: float) -> None:
        atomic_number = gemmi.Element(element).atomic_number
        n, self._kappa = quantum_numbers(shell)
        self._l = l = int(dirac.orbital_momentum(self._kappa))
        filling = configuration(atomic_number).get((n, l), 0) / (4 * l + 2)
        if filling < (1 if l else 0.5):
            raise InputError(
                f'edges: every model but "dipole" needs a filled shell, and {n}{"spdf"[l]} ({shell}) '
                f"is not filled in {element}"
            )
        self.electrons = 2 * abs(self._kappa) * filling
        self._potential = potential = self_consistent_potential(atomic_number)
        self._size = dirac.orbital_radius(potential, n, l, outside=1e-3)
        energies, probability = potential.levels(l, n - l)
        momentum = np.sqrt(2 * (energies[-1] + probability[:, -1] @ (potential.charge / potential.radius)))
        if self._highest_order(highest_energy) > _MAX_ORDER:
            raise InputError(
                f"edges.energy_ev: far too high for {element} {shell}, "
                f"which lies near {-energies[-1] * HARTREE:.0f} eV"
            )
        fastest = dirac.wavenumber(highest_energy / HARTREE)
        q = momentum_grid(momentum, 12 * momentum + fastest)
        radius = dirac.orbital_radius(potential, n, l)
        self._grid = dirac.RadialGrid.reaching(potential, radius, q[-1] + fastest)
        self._core = dirac.bound_state(potential, self._grid, n, self._kappa)[1]
        self._bessels = spherical_bessels(self._highest_order(highest_energy), np.outer(self._grid.radius, q))
        self.q = q / BOHR_RADIUS

    def _highest_order(self, energy: float) -> int:
        return self._l + 4 + int(dirac.wavenumber(energy / HARTREE) * self._size)

    def density_transform(self) -> Floats:
        """⟨exp(iq·r)⟩ of one electron, at `q`."""
        return np.asarray((self._grid.weights * np.sum(self._core**2, axis=1)) @ self._bessels[0])

    def multipoles(self, energy: float) -> Floats:
        """a as [λ, f, q], in eV^−½."""
        highest = self._highest_order(energy)
        final = np.arange(-(highest + self._l + 1), highest + self._l + 1)
        final = final[final != 0]
        waves = dirac.continuum(self._potential, self._grid, energy / HARTREE, final)
        product = np.einsum("r,rp,rpf->fr", self._grid.weights, self._core, waves)
        # The least overlap would be a false monopole, rising as 1/q².
        own = final == self._kappa
        product[own] -= product[own].sum() * self._grid.weights * np.sum(self._core**2, axis=1)
        share = self.electrons / (2 * abs(self._kappa))
        strengths = np.sqrt(angular_weights(self._kappa, final, highest) * share / HARTREE)
        amplitudes = np.zeros((highest + 1, 2 * abs(self._kappa), self.q.size))
        for order, strength in enumerate(strengths):
            reached = np.flatnonzero(strength)
            integrands = strength[reached, None] * product[reached]
            amplitudes[order, : reached.size] = integrands @ self._bessels[order]
        return amplitudes
