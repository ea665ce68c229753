"""`model = "tensor"`: the dipole's N and M, with the fall-off in q that the atom's size gives them.

    F(q) = F_dipole(q) · 3⟨f| j₁(qr) |i⟩ / q⟨f| r |i⟩

The final state is the white line's where the edge has one, and else the continuum just above the edge.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.atom.subshell import Subshell, interpolate
from mpibloch.atom.valence import open_shell, white_line_integrals
from mpibloch.inelastic.channels import Line
from mpibloch.inelastic.dipole import Dipole, dipole_lines
from mpibloch.inelastic.edges import Edge, Target
from mpibloch.kernels.sums import TABLE_Q, Form, RadialForm

EJECTED = 10.0  # eV, in the middle of the fine structure that a table or a tensor describes


@dataclass(frozen=True, eq=False)
class RadialDipole:
    q: Floats
    radial: Floats  # one at small q
    dipole: Dipole
    blocks: int = 1
    channels: int = 3

    def amplitudes(self, q_xn: Floats, incoming_direction: Floats) -> Floats:
        return self.dipole.amplitudes(q_xn, incoming_direction) * self._at(np.linalg.norm(q_xn, axis=0))

    def compiled(self) -> Form:
        return RadialForm(self.dipole.kappa, self.dipole.beta, self._at(TABLE_Q).astype(np.float32))

    def _at(self, length: Floats) -> Floats:
        return np.asarray(interpolate(self.q, self.radial, length) * (length < self.q[-1]))


def tensor_lines(target: Target, edge: Edge) -> list[Line]:
    q, radial = radial_factor(edge.element, edge.shell)
    return dipole_lines(target, edge, lambda loss: RadialDipole(q, radial, Dipole.of(target, loss)))


@lru_cache(maxsize=32)
def radial_factor(element: str, shell: str) -> tuple[Floats, Floats]:
    if open_shell(element, shell):
        q, (dipole, _) = white_line_integrals(element, shell)
    else:
        subshell = Subshell(element, shell, EJECTED)
        q, dipole = subshell.q, np.linalg.norm(subshell.multipoles(EJECTED)[1], axis=0)
    return q, dipole / q * (q[0] / dipole[0])
