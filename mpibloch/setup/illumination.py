"""The beam. Lengths are in Å, energies in eV and angles in radians."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.setup.shapes import Annulus


@dataclass(frozen=True, eq=False)
class Plane:
    """A grid of transverse wave vectors. It keeps the user's unit, which the result's axes show."""

    x: Floats
    y: Floats
    unit: Literal["g", "mrad"]

    @property
    def corners(self) -> Floats:
        return np.array([[x, y] for x in (self.x.min(), self.x.max()) for y in (self.y.min(), self.y.max())])


@dataclass(frozen=True, eq=False)
class Beam:
    energy: float
    direction: Floats  # [uvw], not always whole numbers
    g: Floats  # (hkl)
    tilt: Plane
    convergence: float
    inner: float = 0.0  # of a hollow cone
    precession: float = 0.0

    @property
    def cone(self) -> Annulus | None:
        return Annulus(self.convergence, self.inner) if self.convergence else None


@dataclass(frozen=True)
class Aberration:
    """Krivanek's C_nm, and its angle φ_nm."""

    order: int
    symmetry: int
    size: float
    angle: float


@dataclass(frozen=True, eq=False)
class Probe:
    """It makes the cone coherent, with P = exp(−iχ + iℓφ) and χ = k Σ C_nm θⁿ⁺¹ cos m(φ − φ_nm) / (n + 1)."""

    x: Floats
    y: Floats
    defocus: float = 0.0  # −C₁₀
    aberrations: tuple[Aberration, ...] = ()
    vortex: int = 0
    source_fwhm: float = 0.0

    def phase(self, x: Floats, y: Floats, k: float) -> Floats:
        """The phase of P, at these angles from the cone's centre."""
        square = x * x + y * y
        azimuth = np.arctan2(y, x) if self.vortex or any(a.symmetry for a in self.aberrations) else 0.0
        chi = -self.defocus * square / 2
        for term in self.aberrations:
            radial = term.size / (term.order + 1) * square ** ((term.order + 1) / 2)
            chi = chi + radial * np.cos(term.symmetry * (azimuth - term.angle))
        return np.asarray(self.vortex * azimuth - k * chi)

    def blur(self, frequencies: Floats) -> Floats:
        """What the source's size leaves of the image's frequencies [n, 2]."""
        return np.asarray(np.exp(-(frequencies**2).sum(axis=1) * self.source_fwhm**2 / (16 * np.log(2))))

    def keeps(self, rotation: Floats) -> bool:
        """Whether this orthogonal 2 × 2 matrix leaves P as it is, but for a constant."""
        turn = np.arctan2(rotation[1, 0], rotation[0, 0])
        is_mirror = np.linalg.det(rotation) < 0
        moved = [a.symmetry * (turn - 2 * a.angle if is_mirror else turn) for a in self.aberrations if a.size]
        return not (is_mirror and self.vortex) and all(abs(np.exp(1j * angle) - 1) < 1e-9 for angle in moved)
