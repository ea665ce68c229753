"""Plural elastic scattering of plane waves, by amorphous layers and by phonons.

With S(q) the chance to scatter once, and τ the chance of any event, all orders together spread a beam as
K̃ = exp(S̃ − τ), where the tilde is the Fourier transform across the beam (the small-angle form of Goudsmit
and Saunderson, Phys. Rev. 57, 1940). Round convolutions commute, so a stack is one product. Bragg scattering
is left out: it moves an electron by much less than the diffuse intensity is wide.
"""

from collections.abc import Sequence

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.matrix import StructureMatrix
from mpibloch.constants import wavenumber
from mpibloch.crystal.potential import Potential
from mpibloch.crystal.scattering import elastic_factor
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.specimen import Slab
from mpibloch.waves import radial

BOUND = 4.0  # Å², the width of such a wave; fitted to `python -m benchmarks phonon_losses`


class PluralScattering:
    def __init__(self, experiment: Experiment, energy: float) -> None:
        self._slabs, self._energy, self._cosine = (
            experiment.stack.slabs,
            energy,
            experiment.geometry.normal[2],
        )
        self._paths = experiment.stack.thicknesses / self._cosine
        self._rates = np.array([_rate(slab, energy) for slab in experiment.stack.slabs])
        angles = np.array([_angles(slab, energy) for slab in experiment.stack.slabs])
        self._scattering_rates = self._rates * angles.any(axis=1)  # what a plain α absorbs is lost
        angles /= radial.integral(angles).clip(1e-300)[:, None]
        self._once = self._rates[:, None] * radial.transform(angles).clip(-1, 1)

    def straight(self, slabs: Sequence[int]) -> Floats:
        """exp(−τ) for each foil: the share that nothing scatters."""
        return np.asarray(np.exp(-self._rates[list(slabs)] @ self._paths[list(slabs)]))

    def gain(self, slabs: Sequence[int], foils: slice | Integers = slice(None)) -> tuple[Floats, Floats]:
        """exp(S̃) − 1 as [foil, r], and its value at zero: the scattered electrons over the straight ones."""
        slabs = list(slabs)
        paths = self._paths[slabs][:, foils].T
        return np.expm1(paths @ self._once[slabs]), np.expm1(paths @ self._scattering_rates[slabs])

    def rate(self, slab: int) -> float:
        """Of a plane wave's events, per Å of depth."""
        return float(self._rates[slab] / self._cosine)

    def at_nuclei(self, slab: int) -> Floats:
        """The transform of the angles of a wave that is bound to the nuclei, less that of a plane wave's."""
        angles = _angles(self._slabs[slab], self._energy, BOUND)
        return np.asarray(
            radial.transform(angles / radial.integral(angles)) - self._once[slab] / self._rates[slab]
        )


def _rate(slab: Slab, energy: float) -> float:
    """The rate of all events per Å, as the Bloch field has it."""
    if slab.amorphous:
        return 1 / slab.amorphous.free_path(energy)
    return float(StructureMatrix(Potential(slab.medium.crystal, energy)).mean_absorption / wavenumber(energy))


def _angles(slab: Slab, energy: float, width: float = np.inf) -> Floats:
    """S(q), but for a factor. Phonons scatter as f² (1 − exp(−2Bs²)), by Einstein's model.

    A wave that has only this width about the nucleus, as a B, lacks the small angles.
    """
    if slab.amorphous:
        return slab.amorphous.scattering(energy, radial.Q)
    cell = slab.medium.crystal.cell
    s_squared = (radial.Q / 4 / np.pi) ** 2
    total = np.zeros(len(radial.Q))
    if slab.medium.crystal.absorption == "tds":
        for element, share, b in zip(cell.elements, cell.occupancies, cell.displacements, strict=True):
            diffuse = -np.expm1(-2 * np.trace(b) / 3 * s_squared) * -np.expm1(-width * s_squared)
            total += share * elastic_factor(element, "mott-bethe", s_squared) ** 2 * diffuse
    return total * (wavenumber(energy) > radial.Q)
