"""The energy losses of one atom in plane waves, which is how scattered electrons meet it."""

from collections.abc import Sequence

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.constants import wavenumber
from mpibloch.inelastic.ionisation import Ionisation
from mpibloch.inelastic.transitions import Transition
from mpibloch.waves import radial

WIDEST = 0.7  # of the outgoing k: the largest q, which only a bare dipole reaches
# No self-check refines these. `python -m benchmarks samplings` measures how far they move a result.
SEPARATIONS, RADIAL_NODES, ANGULAR_NODES = 24, 40, 8
FARTHEST = 80.0  # Å⁻¹; the Debye–Waller factor leaves nothing of μ there


def lone_atom(line: Transition, energy: float) -> Floats:
    """C R of an atom in a plane wave, per unit of area in q, as [c, c′, Q], in the mean over the azimuth."""
    k_out = wavenumber(energy - line.loss)
    q = np.geomspace(1e-4, WIDEST * k_out, 400)
    azimuths = np.pi * (np.arange(8) + 0.5) / 4
    x, y = np.outer(q, np.cos(azimuths)), np.outer(q, np.sin(azimuths))
    f_bcqa = _on_shell(line, x, y, wavenumber(energy), k_out)
    r = np.einsum("bcqa,bdqa->cdq", f_bcqa, f_bcqa) / len(azimuths)
    sampled = np.apply_along_axis(lambda row: np.interp(np.log(radial.Q), np.log(q), row, right=0), 2, r)
    return line.prefactor * sampled / k_out**2


def localisation(lines: Sequence[Transition], weights: Sequence[Floats], energy: float) -> Ionisation:
    """μ(K)/μ(0) of these losses at all angles, where μ(K) = Σ C ∫ d²t F(t + K/2) W F(t − K/2).

    `weights` is the diagonal of each line's W.
    """
    k = wavenumber(energy)
    scale = k - wavenumber(energy - min(line.loss for line in lines))
    steps = np.linspace(0, np.arcsinh(min(FARTHEST, WIDEST * k) / scale), SEPARATIONS)
    half = scale * np.sinh(steps.clip(0.01))[:, None, None] / 2
    values = np.zeros(SEPARATIONS)
    for line, w in zip(lines, weights, strict=True):
        k_out = wavenumber(energy - line.loss)
        # Elliptic coordinates crowd their nodes at the two peaks, t = ±K/2.
        outward = np.arccosh((WIDEST * k_out / half - 1).clip(1.1)) / RADIAL_NODES
        u = outward * (np.arange(RADIAL_NODES)[:, None] + 0.5)
        v = np.pi / 2 * (np.arange(ANGULAR_NODES) + 0.5) / ANGULAR_NODES
        x, y = half * np.cosh(u) * np.cos(v), half * np.sinh(u) * np.sin(v)
        areas = outward * half**2 * (np.cosh(u) ** 2 - np.cos(v) ** 2)
        plus, minus = (_on_shell(line, x + side * half, y, k, k_out) for side in (1, -1))
        values += line.prefactor * (np.einsum("bckrs,c,bckrs->krs", plus, w, minus) * areas).sum(axis=(1, 2))
    fine = np.linspace(0, steps[-1], 500)
    return Ionisation(scale, fine, np.interp(fine, steps, values / (values[0] or 1)))


def _on_shell(line: Transition, x: Floats, y: Floats, k: float, k_out: float) -> Floats:
    """F as [block, channel, ...], for a deflection (x, y) of a wave along z."""
    q_z = np.sqrt(np.maximum(k_out**2 - x * x - y * y, 0)) - k
    f = line.form_factor.amplitudes(np.array([x, y, q_z]).reshape(3, -1), np.eye(3)[2])
    return f.reshape(*f.shape[:2], *x.shape)
