"""The response of a recorded quantity to one thermally scattered electron, as a matrix F_mm′(L) of the path L
that the electron has left. What such electrons add to a signal is

    ∫₀ᵗ dz Σ_atoms Σ_mm′ c_m(z) F_mm′(t − z) c_m′*(z)

with c from the coherent wave (mpibloch/phonons/sources.py). One F serves every thickness, every probe
position and all tilts near its centre.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.means.density import CoherentBeams
from mpibloch.phonons.scattered import ScatteredWaves
from mpibloch.phonons.sources import MODES, Source

PATCH = 12.0  # Å⁻¹: tilts within one square of this side share a centre. The φ_m span plane waves to 11 Å⁻¹.
DEPTH_STEP = 4.0  # Å, of the integral over z; the periods of bright waves are six times as long or more
MAX_DEPTHS = 4000
ARRANGEMENTS = 5  # of the phonons at the first level, for the strongest source; weaker ones have fewer
FULL_POINTS = 2.5e6  # in all the slices, up to which it has them all
FEW_QUANTITIES = 40  # in all foils, up to which a family's integrals are quicker without its density matrix
KNOT_RATIO = 1.12  # of two paths between which F is linear; it grows smoother as the electrons dechannel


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
        left = (thickness[:, None] - starts - widths / 2).clip(0) + onward[..., None]
        return cls(starts + step / 2, widths, left)


class Response:
    def __init__(self, scattered: ScatteredWaves, thickest: float) -> None:
        self.scattered, self.cell, self._thickest = scattered, scattered.cell, thickest
        self._curves = cache(
            lambda centre, level: scattered.curves(
                np.array(centre), self._slices(centre), self._arrangements(level)
            )
        )
        self._weights = lru_cache(2)(self._new_weights)

    def curves(self, centre: Floats, level: int) -> Complexes:
        """F, as `ScatteredWaves.curves` gives it."""
        return self._curves(tuple(centre.tolist()), level)

    def integrals(
        self, beams: CoherentBeams, pairs: Integers, crossing: Crossing, about: Floats, level: int
    ) -> Complexes:
        """The integral above as [pair, end, foil, quantity], for φ_m about this transverse wave vector."""
        centre = centre_of(about)
        sources = self.scattered.sources
        curves = self.curves(centre, level)
        knots, weights = self._weights(crossing, self.cell.cosine(centre), len(curves))
        c_ndum = _at_nuclei(sources, beams, crossing.depths, about)
        ends = np.cumsum([len(source.atoms) for source in sources])
        by_source = np.split(c_ndum, ends[:-1], axis=2)
        if len(c_ndum) > 1 and math.prod(weights.shape[:2]) * curves.shape[1] <= FEW_QUANTITIES:
            f_dsmqn = np.einsum("efkd,kqsmn->dsmefqn", weights, curves[knots], optimize=True)
            return _quadratic_forms(by_source, f_dsmqn, pairs)
        rho = _local_density(by_source, pairs)
        moments = (weights.reshape(-1, rho.shape[1]) @ rho.view(np.float32)).view(np.complex64)
        f = curves[knots].reshape(len(knots), curves.shape[1], -1).swapaxes(1, 2).reshape(-1, curves.shape[1])
        return np.asarray(
            (moments.reshape(-1, len(f)) @ f).reshape(len(rho), *weights.shape[:2], -1), complex
        )

    def _new_weights(self, crossing: Crossing, cosine: float, slices: int) -> tuple[Integers, Floats]:
        """The slices between which F is taken as linear, and their weights as [end, foil, knot, depth]."""
        count = math.ceil(math.log(slices) / math.log(KNOT_RATIO)) + 2
        knots = np.unique(np.geomspace(1, slices, count).round().astype(int)) - 1
        places = crossing.left / cosine / self.cell.spacing - 0.5
        # No electron has ionised before it has a path.
        onset = 1 if self.scattered.recorder.in_angle else (2 * places + 1).clip(0, 1)
        hats = [
            np.interp(places, knots, one) * onset * crossing.widths / cosine for one in np.eye(len(knots))
        ]
        return knots, np.stack(hats, axis=2, dtype=np.float32)

    def grid_points(self, tilts: Floats, level: int) -> float:
        """The grid points of all waves in all slices, for the curves that these tilts need."""
        slices = sum(map(self._slices, np.unique(centre_of(tilts), axis=0)))
        return self.scattered.waves(self._arrangements(level)) * slices * self.cell.grid.pixels

    @property
    def noise(self) -> float:
        """At the first level, over that of `ARRANGEMENTS`."""
        return math.sqrt(ARRANGEMENTS / self._arrangements(1))

    def _arrangements(self, level: int) -> int:
        """A thick foil or wide cell starts with fewer. The self-check adds levels if their noise matters."""
        points = self._thickest / self.cell.spacing * self.cell.grid.pixels
        return math.ceil(ARRANGEMENTS * min(1, FULL_POINTS / points)) << level - 1

    def _slices(self, centre: Floats) -> int:
        return math.ceil(self._thickest / self.cell.cosine(np.array(centre)) / self.cell.spacing) + 1


def _at_nuclei(sources: list[Source], beams: CoherentBeams, depths: Floats, about: Floats) -> Numbers:
    """c as [member, depth, atom, m]."""
    q_xn = (beams.waves[0].k[:2] - beams.offsets[0, :2] - about)[:, None] + beams.reflections[:2]
    projector = np.vstack([source.projector(beams.reflections, q_xn) for source in sources])
    by_member = [
        wave.projected(projector.reshape(-1, q_xn.shape[1])[:, rows], depths)
        for wave, rows in zip(beams.waves, beams.rows, strict=True)
    ]
    c_ndum = (np.array(by_member) * beams.phases(depths)[..., None]).astype(np.complex64)
    return c_ndum.reshape(*c_ndum.shape[:2], -1, MODES)


def _local_density(by_source: list[Numbers], pairs: Integers) -> Numbers:
    """Σ_atoms c_m c_m′* for pairs of members, as [pair, depth, (source, m, m′)]."""
    rho = np.empty((pairs.shape[1], by_source[0].shape[1], len(by_source), MODES, MODES), np.complex64)
    for number, c in enumerate(by_source):
        np.matmul(c[pairs[0]].swapaxes(2, 3), c[pairs[1]].conj(), out=rho[:, :, number])
    return rho.reshape(*rho.shape[:2], -1)


def _quadratic_forms(by_source: list[Numbers], f: Numbers, pairs: Integers) -> Complexes:
    """Σ c F c* as [pair, end, foil, quantity], from F as [depth, source, m, end, foil, quantity, m′]."""
    members, depths = by_source[0].shape[:2]
    total = np.zeros((math.prod(f.shape[3:6]), members, members), complex)
    for number, c_ndum in enumerate(by_source):
        left = c_ndum.swapaxes(0, 1).reshape(depths, -1, MODES) @ f[:, number].reshape(depths, MODES, -1)
        left_qndum = left.reshape(depths, members, -1, len(total), MODES).transpose(3, 1, 0, 2, 4)
        right = c_ndum.reshape(members, -1).conj().T
        total += (left_qndum.reshape(-1, len(right)) @ right).reshape(total.shape)
    return np.asarray(total[:, pairs[0], pairs[1]].T.reshape(-1, *f.shape[3:6]))
