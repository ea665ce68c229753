"""Bloch waves. With H V = V diag(γ) and the entrance wave c, a field's diads are √(p₀/p_g) V_gj (V⁻¹c)_j.

A plane wave has c = (1, 0, 0, …). The outgoing field is the incoming field of Hᵀ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from mpibloch.arrays import Floats, Numbers
from mpibloch.bloch.beams import BeamChooser, Beams
from mpibloch.bloch.couplings import CouplingTable
from mpibloch.bloch.matrix import StructureMatrix
from mpibloch.bloch.medium import Medium
from mpibloch.crystal.potential import Potential
from mpibloch.kernels import eigen


@dataclass(frozen=True, eq=False)
class Field:
    """After the path z, beam g has the amplitude Σ_j diads[g, j] exp(iγ_j z). 000 comes first.

    Vectors are [3, beam] in the beam's frame, and phases refer to the origin of the primitive cell.
    """

    reflections: Floats  # g
    wavevectors: Floats  # k_g
    gamma: Numbers
    diads: Numbers
    is_coherent: ClassVar[bool] = True

    @property
    def k(self) -> Floats:
        return self.wavevectors[:, 0]

    @property
    def direction(self) -> Floats:
        return np.asarray(self.k / np.sqrt(self.k @ self.k))

    @property
    def nbytes(self) -> int:
        return self.diads.nbytes + 12 * self.wavevectors.nbytes // 3 + 1000

    @property
    def frequencies(self) -> Numbers:
        """The γ of every wave."""
        return self.gamma

    @property
    def k_z_range(self) -> tuple[float, float]:
        k_z = self.frequencies.real + self.k[2]
        return float(k_z.min()), float(k_z.max())

    def amplitudes(self, paths: Floats, absorbed_over: Floats | None = None) -> Numbers:
        """ψ_g after each path, as [beam, path]."""
        return np.asarray(self.diads @ phasors(self.gamma, paths, absorbed_over))

    def projected(self, matrix: Numbers, paths: Floats) -> Numbers:
        """Σ_g matrix[..., g] ψ_g of the Bloch waves, as [path, ...]."""
        return np.tensordot(np.exp(1j * np.outer(paths, self.gamma)), matrix @ self.diads, (1, -1))

    def times(self, factors: Numbers) -> Self:
        """The field with each beam's amplitude multiplied by its factor."""
        return replace(self, diads=self.diads * factors[:, None])


@dataclass(frozen=True, eq=False)
class Modes:
    """γ and V, which any entrance wave can excite."""

    gamma: Numbers
    vectors: Numbers
    unitary: bool

    @classmethod
    def of(cls, matrix: Numbers, absorbing: bool = False) -> "Modes":
        """The matrix, in Fortran order, is overwritten."""
        if absorbing:
            return cls(*eigen.general(matrix), unitary=False)
        gamma = eigen.symmetric(matrix) if matrix.dtype.kind == "f" else eigen.hermitian(matrix)
        return cls(gamma, matrix, unitary=True)

    def excited(self, entrance: Numbers) -> Numbers:
        """V_gj (V⁻¹ entrance)_j"""
        if self.unitary:
            return np.asarray(self.vectors * (entrance.conj() @ self.vectors).conj())
        return np.asarray(self.vectors * eigen.solve(self.vectors, entrance))


class FieldSolver:
    """Solves the secular equation at one energy, for the incoming or the outgoing wave."""

    def __init__(self, medium: Medium, energy: float, outgoing: bool = False, channels: bool = True) -> None:
        """Unless it `channels`, a wave has the beam 000 alone."""
        self.medium, self.outgoing, self.channels = medium, outgoing, channels
        self.potential = Potential(medium.crystal, energy)
        self.chooser = BeamChooser(medium, self.potential)
        self.matrix = StructureMatrix(self.potential)

    @cached_property
    def table(self) -> CouplingTable:
        return CouplingTable(self.potential, self.matrix, self.medium.geometry.axes[2])

    def beams(self, x: float, y: float) -> Beams:
        """The beams that are chosen for the transverse wave vector (x, y) in vacuum."""
        return self.chooser.choose(x, y, direct_only=not self.channels)

    def solve(self, beams: Beams, entrance: Numbers | None = None) -> Field:
        modes = Modes.of(self.matrix.whole(beams, self.outgoing), self.potential.absorbing)
        diads = modes.excited(plane_wave(beams) if entrance is None else entrance)
        diads *= (beams.scales / beams.scales[0])[:, None]
        return Field(beams.reflections, beams.wavevectors, modes.gamma, diads)


def phasors(gamma: Numbers, paths: Floats, absorbed_over: Floats | None) -> Numbers:
    """exp(iγz) as [wave, path], with the damping of other paths if they are given."""
    damping = np.outer(gamma.imag, paths if absorbed_over is None else absorbed_over)
    return np.asarray(np.exp(1j * np.outer(gamma.real, paths) - damping))


def plane_wave(beams: Beams) -> Floats:
    entrance = np.zeros(len(beams.codes))
    entrance[0] = 1
    return entrance
