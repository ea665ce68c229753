"""Directions that differ by a reflection across the beam have the same Bloch waves, and excite them
differently.

So on a zone axis one solve serves a direction of the Brillouin zone and all its repeats. They then share
one set of beams, where each would choose its own; the self-check measures what that changes.
"""

from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats, Numbers
from mpibloch.bloch.beams import Beams
from mpibloch.bloch.dressing import DressedField
from mpibloch.bloch.field import FieldSolver, Modes

# The self-check measures what these cost together, and else takes separate solves.
WAVE_POWER = 0.1  # times the threshold, of the waves that a field keeps
MIXED, MOST_MIXED = 0.5, 320  # the share of the waves, and their number, that absorption is to mix
FEWEST_MEMBERS, FEWEST_BEAMS = 12, 100
REACH = 0.6  # of the farthest beam: a direction beyond it has too few beams on its far side


def reduction_pays(members: float, beams: int) -> bool:
    """Whether one whole solve is cheaper than the dressed ones of a family with so many members."""
    return members >= FEWEST_MEMBERS and beams >= FEWEST_BEAMS


def reduced(directions: Floats, zolz: Floats) -> Floats:
    """Transverse wave vectors [..., 2], less the nearest reflection of the zero-order Laue zone [2, 3]."""
    return np.asarray(directions - np.rint(directions @ np.linalg.inv(zolz[:, :2]) + 1e-6) @ zolz[:, :2])


@dataclass(frozen=True, eq=False)
class SharedModes:
    beams: Beams
    gamma: Numbers
    vectors: Numbers  # √(1/p_g) V_gj
    excitations: Numbers  # (V⁻¹)_jg √p_g, as [g, j]
    powers: Floats  # of the vectors
    diagonal: Numbers  # of H

    @classmethod
    def of(cls, solver: FieldSolver, x: float, y: float) -> "SharedModes":
        beams = solver.beams(x, y)
        matrix = solver.matrix.whole(beams, solver.outgoing)
        gamma, vectors, inverse = _diagonalised(matrix, solver.potential.absorbing)
        scales = beams.scales[:, None]
        powers = (np.abs(vectors) ** 2).sum(axis=0)
        by_wave = np.asfortranarray(vectors * scales)
        excitations = np.ascontiguousarray(inverse.T / scales)
        return cls(beams, gamma, by_wave, excitations, powers, solver.matrix.diagonal(beams))

    @property
    def nbytes(self) -> int:
        return 2 * self.vectors.nbytes

    def field(self, k: Floats, normal: Floats, threshold: float) -> DressedField | None:
        """The field of the plane wave with this k inside; None unless k lies well within the beams."""
        beams = self.beams
        # By k + g: on the Ewald sphere, a beam of another Laue zone may lie at the same place.
        offset = k - beams.wavevectors[:, 0]
        entering = int(np.abs(beams.reflections - offset[:, None]).sum(axis=0).argmin())
        lengths = np.hypot(*beams.reflections[:2])
        gap = offset - beams.reflections[:, entering]
        delta = float(gap @ normal)
        if np.abs(gap - delta * normal).max() > 1e-6 or lengths[entering] > REACH * lengths.max():
            return None
        order = np.arange(len(lengths))
        order[[0, entering]] = entering, 0
        excitations = self.excitations[entering]
        kept = np.abs(excitations) ** 2 * self.powers * beams.scales[entering] ** 2 > WAVE_POWER * threshold
        diads = (self.vectors.T[kept] * excitations[kept, None]).take(order, axis=1).T
        own = -diads.sum(axis=1) + 0j
        own[0] = 0  # the rest there is the tails of faint waves
        reflections = (beams.reflections - beams.reflections[:, [entering]]).take(order, axis=1)
        vectors = reflections, beams.wavevectors.take(order, axis=1)
        gamma, own_gamma = self.gamma[kept] - delta, self.diagonal[order] - delta
        return DressedField(*vectors, gamma, diads, own, own_gamma, threshold)


def _diagonalised(matrix: Numbers, absorbing: bool) -> tuple[Numbers, Numbers, Numbers]:
    """γ, V and V⁻¹. Absorption mixes the waves of the Hermitian part, but hardly those of the steepest
    beams."""
    hermitian = _real_if_possible((matrix + matrix.conj().T) / 2)
    modes = Modes.of(np.asfortranarray(hermitian))
    if not absorbing:
        return modes.gamma, modes.vectors, modes.vectors.conj().T
    adjoint = modes.vectors.conj().T
    damped = _real_if_possible((matrix - hermitian) / 1j) @ modes.vectors
    gamma = modes.gamma + 1j * np.einsum("jg,gj->j", adjoint, damped)
    brightest = modes.gamma[np.abs(modes.vectors[0]).argmax()]
    mixed = np.abs(modes.gamma - brightest).argsort()[: min(round(MIXED * len(gamma)), MOST_MIXED)]
    among = np.diag(modes.gamma[mixed]) + 1j * (adjoint[mixed] @ damped[:, mixed])
    block = Modes.of(np.asfortranarray(among), absorbing=True)
    vectors, inverse = modes.vectors + 0j, adjoint + 0j
    gamma[mixed], vectors[:, mixed] = block.gamma, vectors[:, mixed] @ block.vectors
    inverse[mixed] = np.linalg.solve(block.vectors, inverse[mixed])
    return gamma, vectors, inverse


def _real_if_possible(matrix: Numbers) -> Numbers:
    return matrix if matrix.imag.any() else np.ascontiguousarray(matrix.real)
