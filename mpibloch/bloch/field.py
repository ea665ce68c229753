"""One Bloch field. With H V = V diag(γ), its diads are

incoming: a_gj = √(p₀/p_g) V_gj (V⁻¹)_j0        outgoing: b_hl = √(p₀/p_h) V_0l (V⁻¹)_lh

so the outgoing field is the incoming field of Hᵀ.
"""

from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats, Numbers
from mpibloch.bloch.beams import BeamChooser, Beams
from mpibloch.bloch.geometry import Geometry
from mpibloch.bloch.matrix import StructureMatrix
from mpibloch.crystal.cell import Cell
from mpibloch.crystal.potential import Potential
from mpibloch.job.model import Job
from mpibloch.kernels import eigen


@dataclass(frozen=True, eq=False)
class Field:
    """Beam g has the amplitude Σ_j diads[g, j] exp(iγ_j z), and 000 comes first.

    Vectors are [3, beam] in the beam's frame, and phases refer to the origin of `Cell`.
    """

    reflections: Floats  # g
    wavevectors: Floats  # k_g
    gamma: Numbers
    diads: Numbers

    @property
    def direction(self) -> Floats:
        k = self.wavevectors[:, 0]
        return np.asarray(k / np.sqrt(k @ k))

    @property
    def nbytes(self) -> int:
        return self.diads.nbytes + 8 * self.wavevectors.size + 1000


class FieldSolver:
    """Solves the secular equation at one energy, for the incoming or the outgoing wave."""

    def __init__(self, job: Job, cell: Cell, energy: float, outgoing: bool = False) -> None:
        self.potential = Potential(job.crystal, energy, cell)
        self.chooser = BeamChooser(job, Geometry.of(job), self.potential)
        self.matrix = StructureMatrix(self.potential)
        self.outgoing = outgoing
        self._plane_wave = outgoing and job.model.channelling == "single"

    def beams(self, x: float, y: float) -> Beams:
        """For the transverse wave vector (x, y) in vacuum."""
        return self.chooser.choose(x, y, self._plane_wave)

    def solve(self, beams: Beams) -> Field:
        start = np.zeros(len(beams.codes))
        start[0] = 1
        gamma, diads = excite(self.matrix.whole(beams, self.outgoing), start, self.potential.absorbing)
        diads *= (beams.scales / beams.scales[0])[:, None]
        return Field(beams.reflections, beams.wavevectors, gamma, diads)


def diagonalise(hermitian: Numbers) -> Floats:
    """γ. The matrix, in Fortran order, becomes V."""
    return eigen.symmetric(hermitian) if hermitian.dtype.kind == "f" else eigen.hermitian(hermitian)


def excite(matrix: Numbers, start: Numbers, absorbing: bool) -> tuple[Numbers, Numbers]:
    """γ_j and V_gj (V⁻¹ start)_j. The matrix, in Fortran order, is overwritten."""
    if absorbing:
        excitations = start.astype(complex)
        rates, vectors = eigen.general(matrix, excitations)
        vectors *= excitations
        return rates, vectors
    gamma = diagonalise(matrix)
    matrix *= (start.conj() @ matrix).conj()
    return gamma, matrix
