"""The beam's frame: z along `direction`, x along `g` projected normal to z, y = z × x."""

from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.constants import wavenumber
from mpibloch.crystal.structure import Structure


@dataclass(frozen=True, eq=False)
class Geometry:
    axes: Floats  # rows x, y, z in the crystal's frame: v_beam = axes @ v_crystal
    reciprocal: Floats  # rows a*, b*, c* in the beam's frame
    normal: Floats  # unit surface normal in the beam's frame, pointing along the beam
    g_length: float  # the unit "g", in Å⁻¹
    wavenumber: float  # k(E₀)

    @classmethod
    def of(
        cls, structure: Structure, uvw: Floats, hkl: Floats, surface: Floats | None, energy: float
    ) -> "Geometry":
        z = uvw @ structure.lattice
        z = z / np.linalg.norm(z)
        g = hkl @ structure.reciprocal
        projected = g - (g @ z) * z
        g_length = float(np.linalg.norm(projected))
        x = projected / g_length
        axes = np.array([x, np.cross(z, x), z])
        reciprocal = structure.reciprocal @ axes.T
        normal = np.array([0.0, 0.0, 1.0]) if surface is None else surface @ reciprocal
        normal = np.copysign(1 / np.linalg.norm(normal), normal[2]) * normal
        return cls(axes, reciprocal, normal, g_length, wavenumber(energy))

    def scale(self, unit: str) -> float:
        """Å⁻¹ per "g" or "mrad"."""
        return self.g_length if unit == "g" else 1e-3 * self.wavenumber
