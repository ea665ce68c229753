"""The radial integrals of a white line, R_λ(q) = ∫ (P_i P_f + Q_i Q_f) j_λ(qr) dr, in Å."""

from functools import lru_cache

import gemmi
import numpy as np

from mpibloch.arrays import Floats
from mpibloch.atom import dirac
from mpibloch.atom.potential import self_consistent_potential
from mpibloch.atom.subshell import momentum_grid, quantum_numbers, spherical_bessels
from mpibloch.constants import BOHR_RADIUS
from mpibloch.errors import InputError

# For the two lines of each core level: the n and l of the open shell that they reach, by atomic number.
_OPEN_D = {(3, 2): range(21, 31), (4, 2): range(39, 49), (5, 2): range(57, 81)}
_OPEN_F = {(4, 3): range(57, 72)}
_REACHED = {"L3": _OPEN_D, "L2": _OPEN_D, "M5": _OPEN_F, "M4": _OPEN_F}


def open_shell(element: str, shell: str) -> tuple[int, int] | None:
    """The n and l of the edge's white line, if it has one."""
    atomic_number = gemmi.Element(element).atomic_number
    return next((one for one, series in _REACHED.get(shell, {}).items() if atomic_number in series), None)


@lru_cache(maxsize=32)
def white_line_integrals(element: str, shell: str) -> tuple[Floats, Floats]:
    """q, and R_1 and R_3 as [2, q]."""
    atomic_number = gemmi.Element(element).atomic_number
    if (reached := open_shell(element, shell)) is None:
        raise InputError(
            f'edges: model = "white-line" needs a valence d shell (Sc to Zn, Y to Cd, La to Hg), '
            f'and {element} has none; use "atomic" or "tensor"'
        )
    valence, l = reached
    potential = self_consistent_potential(atomic_number)
    q = momentum_grid(atomic_number / 2, 6 * atomic_number)
    grid = dirac.RadialGrid.reaching(potential, dirac.orbital_radius(potential, valence, l), q[-1])
    n, kappa = quantum_numbers(shell)
    _, core = dirac.bound_state(potential, grid, n, kappa)
    # The dipole reaches d5/2 from L3, nine times in ten, and only d3/2 from L2. M5 and M4 are alike.
    _, final = dirac.bound_state(potential, grid, valence, -(l + 1) if kappa < 0 else l)
    product = grid.weights * np.sum(core * final, axis=1)
    near = np.flatnonzero(product)
    integrals = product[near] @ spherical_bessels(3, np.outer(grid.radius[near], q))[1::2]
    return q / BOHR_RADIUS, integrals * np.sign(integrals[0, 0])
