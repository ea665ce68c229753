"""An amorphous solid as independent atoms, each with dσ/dΩ = γ² f(s)² and s = q/4π."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import gemmi
import numpy as np

from mpibloch.arrays import Floats
from mpibloch.constants import lorentz_factor, wavenumber
from mpibloch.crystal.crystal import Crystal
from mpibloch.crystal.potential import Potential
from mpibloch.crystal.scattering import elastic_factor
from mpibloch.crystal.structure import Site, Structure

DALTON = 1.66053906660  # in g/cm³ × Å³
FACTORS = "mott-bethe"  # the fits fall too fast for a total cross-section


@dataclass(frozen=True, eq=False)
class Amorphous:
    counts: dict[str, float]  # of the formula
    density: float  # in g/cm³

    @cached_property
    def structure(self) -> Structure:
        """The mean atom in a cube of its volume. Without reflections nothing shows where it sits."""
        fractions = {element: count / sum(self.counts.values()) for element, count in self.counts.items()}
        mass = sum(gemmi.Element(element).weight * fraction for element, fraction in fractions.items())
        sites = tuple(
            Site(element, f"a-{element}", np.zeros(3), fraction, moment_direction=np.zeros(3))
            for element, fraction in fractions.items()
        )
        return Structure(np.cbrt(DALTON * mass / self.density) * np.eye(3), sites)

    def scattering(self, energy: float, q: Floats) -> Floats:
        """The chance to scatter, per Å of path and per unit of area in q."""
        k = wavenumber(energy)
        s_squared = (q / (4 * np.pi)) ** 2
        squares = sum(
            site.occupancy * elastic_factor(site.element, FACTORS, s_squared) ** 2
            for site in self.structure.sites
        )
        return np.asarray((q < k) * squares * (lorentz_factor(energy) / k) ** 2 / self.structure.volume)

    def free_path(self, energy: float) -> float:
        """The mean path between two elastic events, in Å."""
        return 1 / over_all_angles(partial(self.scattering, energy), energy)

    def crystal(self, energy: float) -> Crystal:
        """What a wave meets: the mean potential, and as absorption all that is scattered out of it."""
        mean = Potential(Crystal(self.structure, "peng", 0.0), energy).mean
        return Crystal(self.structure, "peng", wavenumber(energy) / (mean * self.free_path(energy)))


def over_all_angles(function: Callable[[Floats], Floats], energy: float) -> float:
    """∫ function(q) d²q up to q = k, by the midpoint rule in ln q."""
    step = 0.01
    q = wavenumber(energy) * np.exp(-step * (np.arange(1600) + 0.5))
    return float(2 * np.pi * step * q**2 @ function(q))
