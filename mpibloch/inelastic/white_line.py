"""`model = "white-line"`: 2p → d with both of its multipoles, λ = 1 and 3, as ten channels.

    ⟨d| exp(−iq·r) |2p⟩ = Σ_c q² F_c(q) T_c        F_c = (2λ+1) R_λ(q) X_c(q̂)/q²,  T_c = (−i)^λ ⟨d| X_c(r̂) |p⟩
    W_cc′ = tr(ρ T_c P_j T_c′†)

X are real harmonics with Σ X(a) X(b) = P_λ(a·b), and P_j projects on the core level. The holes'
density matrix ρ = n_h/10 + (m_L/20) L·m̂ + (m_S/10) σ·m̂ has the given moments, and no ⟨L·S⟩ or ⟨T_z⟩.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from mpibloch.arrays import Complexes, Floats, Numbers
from mpibloch.atom.subshell import interpolate
from mpibloch.atom.valence import white_line_integrals
from mpibloch.crystal.structure import Site
from mpibloch.errors import InputError
from mpibloch.inelastic.channels import Line
from mpibloch.inelastic.dipole import Dipole, moment_direction
from mpibloch.inelastic.edges import Edge, Moment, Target
from mpibloch.kernels.sums import TABLE_Q, Form, WhiteLineForm

_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _octupoles(x: Floats, y: Floats, z: Floats) -> Floats:
    """Of a unit vector."""
    xx, yy, zz = x * x, y * y, z * z
    first = (3 / 8) ** 0.5 * (5 * zz - 1)
    second, third = 15**0.5 * z, (5 / 8) ** 0.5
    return np.array([
        z * (2.5 * zz - 1.5),
        first * x,
        first * y,
        second * (xx - yy) / 2,
        second * x * y,
        third * x * (xx - 3 * yy),
        third * y * (3 * xx - yy),
    ])  # fmt: skip


@dataclass(frozen=True, eq=False)
class WhiteLine:
    """The first three channels are the dipole's, times ⟨r⟩ at small q."""

    q: Floats
    radial: Floats  # (2λ+1) R_λ/q^λ as [2, q]
    dipole: Dipole
    blocks: int = 1
    channels: int = 10

    def amplitudes(self, q_xn: Floats, incoming_direction: Floats) -> Floats:
        length = np.sqrt(np.einsum("xn,xn->n", q_xn, q_xn))
        first, third = interpolate(self.q, self.radial, length) * (length < self.q[-1])
        result = np.empty((1, self.channels, length.size))
        np.multiply(self.dipole.amplitudes(q_xn, incoming_direction)[0], first, out=result[0, :3])
        np.multiply(_octupoles(*(q_xn / length)), third * length, out=result[0, 3:])
        return result

    def compiled(self) -> Form:
        radial = interpolate(self.q, self.radial, TABLE_Q) * (self.q[-1] > TABLE_Q)
        return WhiteLineForm(self.dipole.kappa, self.dipole.beta, np.ascontiguousarray(radial.T, np.float32))


@cache
def _angular_operators() -> tuple[Numbers, Numbers, Numbers]:
    """T as [c, d, p], and L as [x, p, p] and [x, d, d], among real orbitals."""
    height, weights = np.polynomial.legendre.leggauss(4)
    turn = np.exp(2j * np.pi * np.arange(8) / 8)[:, None] * np.sqrt(1 - height**2)
    points = np.array([turn.real.ravel(), turn.imag.ravel(), np.tile(height, 8)])
    mean = np.tile(weights, 8) / 16  # over the sphere, exact up to the seventh degree

    # A d orbital is r·D·r, with D symmetric and traceless.
    x, y, z = np.eye(3)
    pairs = [np.outer(a, b) + np.outer(b, a) for a, b in ((x, y), (y, z), (z, x))]
    tensors = np.array([*pairs, np.diag([1, -1, 0]), np.diag([-1, -1, 2]) / 3**0.5]) / 2**0.5
    d_orbitals = 7.5**0.5 * np.einsum("dij,in,jn->dn", tensors, points, points)
    harmonics = np.vstack([-1j * points, 1j * _octupoles(*points)])
    transition = np.einsum("dn,cn,pn,n->cdp", d_orbitals, harmonics, 3**0.5 * points, mean)
    l_p = -1j * np.cross(np.eye(3)[:, None], np.eye(3))
    return transition, l_p, 2 * np.einsum("aij,xjk,bki->xab", tensors, l_p, tensors)


def channel_weights(shell: str, holes: float, orbital: Floats, spin: Floats) -> Complexes:
    """W for moments given as vectors, in μB. Electrons turn against their moment, and so holes with it."""
    transition, l_p, l_d = _angular_operators()
    spin_orbit = sum(np.kron(l, sigma) for l, sigma in zip(l_p, _PAULI, strict=True))
    core = (2 * np.eye(6) + spin_orbit) / 3 if shell == "L3" else (np.eye(6) - spin_orbit) / 3
    density = np.kron(holes / 10 * np.eye(5) + np.tensordot(orbital / 20, l_d, 1), np.eye(2))
    density = density + np.kron(np.eye(5), np.tensordot(spin / 10, _PAULI, 1))
    with_spin = np.kron(transition, np.eye(2))
    return np.asarray(np.einsum("cdp,edp->ce", density @ with_spin @ core, with_spin.conj()))


def white_lines(target: Target, edge: Edge) -> list[Line]:
    q, (first, third) = white_line_integrals(edge.element, edge.shell)
    form_factor = WhiteLine(q, np.array([3 * first / q, 7 * third / q**3]), Dipole.of(target, edge.energy))
    return [Line(edge.energy, form_factor, partial(_weights, target, edge))]


def _weights(target: Target, edge: Edge, site: Site) -> tuple[Floats, Complexes]:
    moment = target.magnetism.moment(site.label, site.element) or Moment(0, 0, edge.holes)
    if moment.holes > 10:
        raise InputError(
            f"magnetism.moments: {site.label} has {moment.holes:g} holes, but a d shell holds 10"
        )
    direction = moment_direction(target, site)
    plain = channel_weights(edge.shell, moment.holes, np.zeros(3), np.zeros(3))
    return plain.real, channel_weights(edge.shell, 0, moment.orbital * direction, moment.spin * direction)
