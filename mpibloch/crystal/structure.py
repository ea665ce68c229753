"""A whole unit cell, with every symmetry image listed."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from mpibloch.arrays import Floats


@dataclass(frozen=True, eq=False)
class Site:
    """One atom. Vectors and tensors are in the crystal's Cartesian frame, that of `Structure.lattice`."""

    element: str
    label: str
    position: Floats  # fractional
    occupancy: float = 1.0
    # B in Å², 3×3: the atom scatters as f(s) exp(−s·B·s), with s = g/4π. None until a job has been read.
    displacement: Floats | None = None
    # The rotation, proper or not, that carries the first atom of this label to this one.
    rotation: Floats = field(default_factory=lambda: np.eye(3))
    # Unit vector from a magnetic structure file. None: along `magnetism.direction`.
    moment_direction: Floats | None = None
    # −1, 0 or 1, from a file with collinear moments. It is the same for all atoms of a label. Reading a job
    # puts it into that label's moment, so the physics must not apply it.
    moment_sign: int = 1
    displacement_source: str = "given"  # or "tabulated", or "guessed"

    @property
    def b_iso(self) -> float:
        """The mean of B over all directions, or zero."""
        return 0.0 if self.displacement is None else float(np.trace(self.displacement)) / 3


@dataclass(frozen=True, eq=False)
class Structure:
    lattice: Floats  # rows a, b, c in Å, with a along x and b in the xy plane
    sites: tuple[Site, ...]

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.lattice)))

    @property
    def reciprocal(self) -> Floats:
        """Rows a*, b*, c* with 2π, so that g = hkl @ reciprocal."""
        return np.asarray(2 * np.pi * np.linalg.inv(self.lattice).T, dtype=float)

    @property
    def contents(self) -> dict[str, float]:
        """Atoms per cell by element, weighted by occupancy."""
        total: dict[str, float] = Counter()  # type: ignore[assignment]
        for site in self.sites:
            total[site.element] += site.occupancy
        return {element: round(count, 9) for element, count in total.items()}
