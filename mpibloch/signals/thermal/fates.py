"""The fate of a thermally scattered electron, as a matrix F_mm′(L) of the path L that it has left.

What such electrons add to a signal is

    ∫₀ᵗ dz Σ_atoms Σ_mm′ c_m(z) F_mm′(t − z) c_m′*(z)

with c from the Bloch field. One F serves every thickness, every probe position and all tilts near its centre.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.field import Field
from mpibloch.bloch.symmetry import distinct
from mpibloch.signals.incoming import Kin
from mpibloch.signals.thermal.following import Follower

PATCH = 12.0  # Å⁻¹: tilts within one square of this side share a centre
DEPTH_STEP = 4.0  # Å, of the integral over z; the beats of bright waves are six times as long or more
MAX_DEPTHS = 4000


def centre_of(tilt: Floats) -> Floats:
    return np.asarray(PATCH * np.rint(tilt[..., :2].round(6) / PATCH) + 0.0)


@dataclass(frozen=True, eq=False)
class Crossing:
    """The steps through a slab in which electrons are scattered, for several foils."""

    depths: Floats
    widths: Floats  # [foil, depth], zero past the slab
    left: Floats  # [end, foil, depth]: the way from there to each depth at which the electrons are counted

    @classmethod
    def of(cls, thickness: Floats, onward: Floats) -> "Crossing":
        """`onward` is [end, foil], from the slab's far side."""
        step = max(min(DEPTH_STEP, thickness.min() / 8), thickness.max() / MAX_DEPTHS)
        starts: Floats = np.asarray(step * np.arange(math.ceil(thickness.max() / step)))
        widths = np.clip(thickness[:, None] - starts, 0, step)
        return cls(
            starts + step / 2, widths, (thickness[:, None] - starts - widths / 2).clip(0) + onward[..., None]
        )


class Fates:
    def __init__(self, follower: Follower, thickest: float) -> None:
        self.follower, self.cell, self.sources = follower, follower.cell, follower.sources
        self._thickest, self._known = thickest, dict[tuple[float, ...], Complexes]()

    def integrals(
        self, kin: Kin, pairs: Integers, crossing: Crossing, centre: Floats, about: Floats
    ) -> Complexes:
        """[pair, end, foil, quantity]. The φ_m go with the transverse wave vector `about`."""
        found = np.zeros((pairs.shape[1], *crossing.left.shape[:2], self.follower.tally.count), complex)
        if not self.sources:
            return found
        curves, cosine = self.curves(centre), self.cell.cosine(centre)
        flat = self._densities(kin, pairs, crossing.depths, about).reshape(
            len(found), len(crossing.depths), -1
        )
        curves = curves.reshape(*curves.shape[:2], -1)
        for end, foil in np.ndindex(crossing.left.shape[:2]):
            inside = np.count_nonzero(crossing.widths[foil])
            places = crossing.left[end, foil, :inside] / cosine / self.cell.spacing - 0.5
            below = np.floor(places).astype(int).clip(0, len(curves) - 2)
            share = (places - below).clip(0, 1).astype("f4")[:, None, None]
            fates = curves[below] + share * (curves[below + 1] - curves[below])
            fates *= (crossing.widths[foil, :inside] / cosine).astype("f4")[:, None, None]
            found[:, end, foil] = np.tensordot(flat[:, :inside], fates, ((1, 2), (0, 2)))
        return found

    def curves(self, centre: Floats) -> Complexes:
        """F, as `Follower.curves` gives it."""
        if (key := tuple(centre.tolist())) not in self._known:
            self._known[key] = self.follower.curves(centre, self._slices(centre))
        return self._known[key]

    def seconds(self, tilts: Floats) -> float:
        """Roughly, of the curves that these tilts need."""
        return sum(self.follower.seconds(self._slices(centre)) for centre in distinct(centre_of(tilts))[0])

    def _slices(self, centre: Floats) -> int:
        return math.ceil(self._thickest / self.cell.cosine(centre) / self.cell.spacing) + 1

    def _local(self, field: Field, reflections: Floats, depths: Floats, about: Floats) -> list[Complexes]:
        """For each source, c as [depth, atom, m]. The beams' own waves of `fast` are too faint to count."""
        q_xn = (field.k[:2] - about)[:, None] + field.reflections[:2]
        waves = np.exp(1j * np.outer(depths, field.gamma))
        return [
            np.tensordot(waves, source.projector(reflections, q_xn) @ field.diads, (1, 2))
            for source in self.sources
        ]

    def _densities(self, kin: Kin, pairs: Integers, depths: Floats, about: Floats) -> Complexes:
        """Σ_atoms c_m c_m′* for pairs of members, as [pair, depth, source, m, m′]."""
        by_member = [
            self._local(field, reflections, depths, about)
            for field, reflections in zip(kin.fields, kin.member_reflections, strict=True)
        ]
        phases = kin.phases(depths)[..., None, None] if len(kin.fields) > 1 else 1
        by_source = [
            (np.array(c_ndum) * phases).astype(np.complex64) for c_ndum in zip(*by_member, strict=True)
        ]
        return np.stack([c[pairs[0]].swapaxes(2, 3) @ c[pairs[1]].conj() for c in by_source], axis=2)
