"""The Bragg spots and the Laue circle of a job, estimated without solving for a Bloch field."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.crystal.potential import Potential
from mpibloch.job.model import Job

_REACH = 4 * np.pi * 1.5  # |g| in Å⁻¹, for s = 1.5 Å⁻¹
_LATTICE_POINTS = 400_000
_CANDIDATES = 3000


@dataclass(frozen=True, eq=False)
class Spots:
    hkl: Floats
    g: Floats  # in the beam's frame
    extinction: Floats  # ξ_g = 2πk cos θ_B / |U_g| in Å; inf where the reflection is forbidden
    excitation: Floats  # (k² − |k + g|²)/2k in Å⁻¹, with 2π; positive inside the Ewald sphere

    @property
    def strength(self) -> Floats:
        """The mean intensity of each spot, were it the only one beside 000."""
        coupling = 2 * np.pi / self.extinction
        return np.asarray(0.5 * coupling**2 / (coupling**2 + self.excitation**2 + 1e-300))


class ElasticPattern:
    """At the middle of the job's tilts."""

    def __init__(self, job: Job) -> None:
        self.job, self.geometry = job, job.geometry
        self._potential = Potential(job.crystal, job.beam.energy)
        tilt, k = job.beam.tilt, self.geometry.wavenumber
        self.tilt = np.array([axis.min() + axis.max() for axis in (tilt.x, tilt.y)]) / 2
        transverse = self.tilt * self.geometry.scale(tilt.unit)
        self.incident = np.array([*transverse, math.sqrt(k**2 - transverse @ transverse)])

    def spots(self, hkl: Floats) -> Spots:
        k, g = self.geometry.wavenumber, hkl @ self.geometry.reciprocal
        u = abs(self._potential.coefficients(hkl))
        cosine = np.sqrt(np.maximum(1 - (g**2).sum(axis=1) / (2 * k) ** 2, 1e-6))
        allowed = u > 1e-7 * self._potential.mean
        extinction = np.where(allowed, 2 * np.pi * k * cosine / np.where(allowed, u, 1), np.inf)
        return Spots(hkl, g, extinction, self._excitation(g))

    def strongest(self, count: int) -> Spots:
        """Among the job's listed beams or, if it has none, those near the Ewald sphere. Without 000."""
        listed = self.job.reflections.listed
        hkl = self._lattice_points() if listed is None else listed.astype(float)
        hkl = hkl[hkl.any(axis=1)]
        g = hkl @ self.geometry.reciprocal
        # Structure factors fall roughly as 1/g².
        hkl = hkl[np.argsort((abs(self._excitation(g)) + 1e-3) * (g**2).sum(axis=1))[:_CANDIDATES]]
        strength = self.spots(hkl).strength
        order = np.argsort(-strength.round(12), kind="stable")[:count]
        return self.spots(hkl[order[strength[order] > 0]])

    def nearest_zone(self) -> tuple[Floats, float]:
        """A low-index zone axis near the beam, with g in its zone if it can be, and the angle to it."""
        zones = np.array([z for z in itertools.product(range(-4, 5), repeat=3) if math.gcd(*z) == 1], float)
        in_zone = abs(zones @ self.job.beam.g) < 1e-9
        zones = zones[in_zone] if in_zone.any() else zones
        vectors = zones @ self.job.crystal.structure.lattice @ self.geometry.axes.T
        lengths = np.linalg.norm(vectors, axis=1)
        angles = np.arccos(np.clip(vectors[:, 2] / lengths, -1, 1))
        best = ((angles + 0.003) * lengths).argmin()
        return zones[best], float(angles[best])

    def laue_circle(self, zone: Floats, points: int = 7201) -> tuple[Floats, Floats]:
        """Where the zone's zero layer cuts the Ewald sphere: the centre and the curve, as (x, y) in Å⁻¹."""
        axis = self.geometry.axes @ (zone @ self.job.crystal.structure.lattice)
        axis = axis / np.linalg.norm(axis)
        centre = (self.incident @ axis) * axis - self.incident
        angles = np.linspace(0, 2 * np.pi, points)[:, None]
        curve = centre * (1 - np.cos(angles)) + np.cross(axis, centre) * np.sin(angles)
        return centre[:2], curve[:, :2]

    def _excitation(self, g: Floats) -> Floats:
        return np.asarray(-(2 * g @ self.incident + (g**2).sum(axis=1)) / (2 * self.geometry.wavenumber))

    def _lattice_points(self) -> Floats:
        primitive = self._potential.cell.lattice
        lengths = np.linalg.norm(primitive, axis=1) / (2 * np.pi)
        reach = min(_REACH, (_LATTICE_POINTS / lengths.prod()) ** (1 / 3) / 2)
        spans = [np.arange(-n, n + 1) for n in np.maximum(reach * lengths, 1).astype(int)]
        indices = np.stack(np.meshgrid(*spans), axis=-1).reshape(-1, 3)
        hkl = indices @ np.linalg.solve(primitive.T, self.job.crystal.structure.lattice.T)
        return np.asarray(np.rint(hkl) + 0.0)
