"""The wave of one direction in each layer of the specimen, incoming or traced back from the detector.

The beams that leave a layer are the plane waves that enter the next. Those that differ by one of its
reflections, and by any step along the normal, excite one field together. Different fields add as intensities.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.beams import Beams
from mpibloch.bloch.dressing import DressedField, Partners
from mpibloch.bloch.field import Field, FieldSolver
from mpibloch.bloch.folding import SharedModes, folded
from mpibloch.bloch.symmetry import DECIMALS
from mpibloch.constants import wavenumber
from mpibloch.methods.base import Method
from mpibloch.setup.specimen import Stack
from mpibloch.signals.base import Meter
from mpibloch.signals.cache import Cache

SAME_DIRECTION = 1e-6  # Å⁻¹
MODES_BYTES = 96 << 20
STEEPEST = 0.1  # the least cosine, to the normal, of a wave that enters the next layer
FAINTEST = 1e-4  # of the power that earns a field: below it a plane wave is dropped


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """At an interface. The first belongs to the direction itself, and several may have one direction."""

    carriers: Floats  # k + g as [3, n]
    wavevectors: Floats  # the same, moved along the normal on to the Ewald sphere
    amplitudes: (
        Complexes  # at the foot of the normal from the cells' origin; the squares are shares of the current
    )


class Waves:
    def __init__(
        self,
        stack: Stack,
        solvers: list[FieldSolver],
        method: Method,
        meter: Meter,
        capacity: int,
        importance: float = 1.0,
    ) -> None:
        """Fields are kept up to `capacity` bytes. `importance` is that of `Method.field`."""
        self._stack, self.solvers, self._method, self._meter = stack, solvers, method, meter
        self._cache, self._importance = Cache(capacity), importance
        self._sign = -1 if solvers[0].outgoing else 1
        self._path = list(range(len(solvers)))[:: self._sign]
        self._normal = solvers[0].medium.geometry.normal
        # The first crystal on the way, which a lone plane wave enters.
        self._lead = stack.crystals[:: self._sign][0]
        self._operations = stack.slabs[self._lead].operations
        self.rotations = np.array(
            [operation.rotation for operation in self._operations]
        )  # that share a solve
        self.partners: list[Partners | None] = [None] * len(solvers)  # for each slab
        self.net: Floats | None = None  # if directions that differ by these two reflections share one solve
        self._modes = Cache(MODES_BYTES)

    def inside(self, slab: int, foil: int, x: float, y: float) -> list[Field]:
        """For the transverse wave vector (x, y) in vacuum. Paths start where the wave enters the slab."""
        if slab == self._path[0]:
            return [self._lone(x, y) if slab == self._lead else self._unscattered(x, y)]
        fields: list[Field] = self._cache.get(
            (slab, foil, x, y),
            lambda: self._enter(slab, foil, x, y, self.leaving(slab - self._sign, foil, x, y)),
        )
        return fields

    def leaving(self, slab: int, foil: int, x: float, y: float) -> PlaneWaves:
        waves = self.leaving_foils(slab, slice(foil, foil + 1), x, y)
        return PlaneWaves(waves.carriers, waves.wavevectors, waves.amplitudes[:, 0])

    def leaving_foils(self, slab: int, foils: slice, x: float, y: float) -> PlaneWaves:
        """With amplitudes as [wave, foil], for foils that have the same fields in this slab."""
        fields, medium = self.inside(slab, foils.start, x, y), self.solvers[slab].medium
        if not fields:  # all is absorbed
            k = self.solvers[slab].chooser.inside(x, y)[:, None]
            return PlaneWaves(k, k, np.zeros((1, len(self._stack.series[foils])), complex))
        carriers = np.hstack([field.k[:, None] + field.reflections for field in fields])
        reflections = np.hstack([field.reflections for field in fields])
        paths, depths = (
            self._stack.thicknesses[slab, foils],
            self._stack.depths[slab + (self._sign > 0), foils],
        )
        along = self._normal @ carriers
        amplitudes = np.vstack([field.amplitudes(paths) for field in fields])
        amplitudes *= np.sqrt(along / (self._normal @ self.solvers[slab].chooser.inside(x, y)))[:, None]
        amplitudes *= np.exp(
            1j * self._sign * (np.outer(along, depths) - (medium.origin @ reflections)[:, None])
        )
        return PlaneWaves(carriers, np.hstack([field.wavevectors for field in fields]), amplitudes)

    def folded(self, directions: Floats) -> Floats:
        """Those whose solves serve these."""
        return directions if self.net is None else folded(directions, self.net)

    def _unscattered(self, x: float, y: float) -> Field:
        """In an amorphous layer at the surface."""
        solver = self.solvers[self._path[0]]
        return self._method.field(solver, solver.beams(x, y), None, self._importance, None)

    def _lone(self, x: float, y: float) -> Field:
        """In the first crystal, for a plane wave of unit amplitude."""
        solver = self.solvers[self._lead]
        images = (np.array([x, y]) @ self.rotations[:, :2, :2]).round(DECIMALS) + 0.0
        keys = (
            (images if self.net is None else np.hstack([folded(images, self.net), images]))
            .round(DECIMALS - 2)
            .tolist()
        )
        best = keys.index(max(keys))
        direction = tuple(images[best].tolist())
        field: Field = self._cache.get(direction, lambda: self._solved(solver, *direction))
        return self._operations[best].image(field, solver) if best else field

    def _solved(self, solver: FieldSolver, x: float, y: float) -> Field:
        if self.net is not None:
            origin = tuple((folded(np.array([x, y]), self.net).round(DECIMALS - 2) + 0.0).tolist())
            modes = self._modes.get(origin, lambda: self._shared_modes(solver, *origin))
            with self._meter.step("preparation", 0):
                field = modes.field(solver.chooser.inside(x, y), self._normal, self._method.accuracy)
            if field is not None:
                return field
        with self._meter.step("field"):
            return self._method.field(
                solver, solver.beams(x, y), None, self._importance, self.partners[self._lead]
            )

    def _shared_modes(self, solver: FieldSolver, x: float, y: float) -> SharedModes:
        with self._meter.step("field"):
            return SharedModes.of(solver, x, y)

    def _enter(self, slab: int, foil: int, x: float, y: float, waves: PlaneWaves) -> list[Field]:
        solver, partners, normal = self.solvers[slab], self.partners[slab], self._normal
        depth, k = self._stack.depths[slab + (self._sign < 0), foil], wavenumber(solver.potential.energy)
        power = np.abs(waves.amplitudes) ** 2
        if not power.any():  # all is absorbed
            return []
        if self._stack.slabs[slab].amorphous:
            return [self._passing(solver, depth, x, y, waves)]
        if slab == self._lead:
            field = self._lone(x, y)
            entrance = waves.amplitudes[0] * np.exp(-1j * self._sign * (normal @ field.k) * depth)
            return [field.times(np.full(len(field.diads), entrance))]
        weights = (
            power
            / power.sum()
            * (partners.emphasis(waves.wavevectors, power / power.sum()) if partners else 1)
        )
        across = waves.carriers - np.outer(normal, normal @ waves.carriers)
        cosines = np.sqrt(np.maximum(1 - (across**2).sum(axis=0) / k**2, 0))
        waiting = np.flatnonzero((weights > FAINTEST * self._method.faint) & (cosines > STEEPEST))
        own_beams, leader, fields = solver.beams(x, y), 0, []
        incident = normal @ own_beams.wavevectors[:, 0]
        while len(waiting):
            direction = across[:2, leader] + k * cosines[leader] * normal[:2]
            beams = solver.beams(*direction.tolist()) if leader else own_beams
            found = _matching(waves.carriers[:, waiting] - waves.carriers[:, [leader]], beams, normal)
            members, found, waiting = waiting[found >= 0], found[found >= 0], waiting[found < 0]
            entrance = np.zeros(len(beams.codes), complex)
            np.add.at(entrance, found, waves.amplitudes[members])
            along = normal @ (beams.wavevectors[:, :1] + beams.reflections)
            entrance *= np.exp(1j * self._sign * (solver.medium.origin @ beams.reflections - along * depth))
            entrance *= np.sqrt(incident / along[0])
            if entrance.any():
                fields.append(self._excited(slab, beams, entrance, min(1.0, float(weights[members].sum()))))
            if not len(waiting) or weights[leader := waiting[weights[waiting].argmax()]] < self._method.faint:
                break
        if weights[waiting].sum() > self._method.faint / 10:
            vectors = np.ascontiguousarray(waves.wavevectors[:, waiting])
            fields += self._method.unchannelled(solver, own_beams, vectors, waves.amplitudes[waiting])
        return fields

    def _excited(self, slab: int, beams: Beams, entrance: Complexes, weight: float) -> Field:
        """The field of one plane wave serves every foil, since only its amplitude differs."""
        importance = self._importance * 2.0 ** round(math.log2(weight))

        def solve(wave: Complexes | None) -> Field:
            with self._meter.step("field"):
                return self._method.field(self.solvers[slab], beams, wave, importance, self.partners[slab])

        if entrance[1:].any():
            return solve(entrance)
        key = slab, beams.wavevectors[:, 0].tobytes(), importance
        field: Field = self._cache.get(key, lambda: solve(None))
        return field.times(np.full(len(entrance), entrance[0]))

    def _passing(self, solver: FieldSolver, depth: float, x: float, y: float, waves: PlaneWaves) -> Field:
        """Through an amorphous layer each plane wave goes on alone, as a beam's own wave, and fades."""
        k, normal = solver.chooser.inside(x, y), self._normal
        along = normal @ waves.carriers
        refracted = np.sqrt(np.maximum(k @ k - (waves.carriers**2).sum(axis=0) + along**2, 1e-6))
        entrance = waves.amplitudes * np.exp(-1j * self._sign * along * depth) * np.sqrt(normal @ k / along)
        gamma = refracted - along + 0.5j * solver.matrix.mean_absorption / refracted
        wavevectors = waves.carriers + np.outer(normal, refracted - along)
        reflections = waves.carriers - wavevectors[:, :1]
        return DressedField(
            reflections, wavevectors, gamma[:0], np.zeros((len(along), 0)), entrance, gamma, 0
        )


def _matching(offsets: Floats, beams: Beams, normal: Floats) -> Integers:
    """For each offset [3, n], the nearest reflection that differs from it only along the normal, or −1."""
    slant = np.cross(normal, [1, math.e, 0])  # along the surface, and normal to no row of a lattice
    heights = slant @ beams.reflections
    order = heights.argsort()
    low, high = (heights[order].searchsorted(slant @ offsets + side * 3 * SAME_DIRECTION) for side in (-1, 1))
    found, nearest = np.full(offsets.shape[1], -1), np.full(offsets.shape[1], np.inf)
    for step in range((high - low).max()):
        candidates = order[np.minimum(low + step, len(order) - 1)]
        gaps = offsets - beams.reflections[:, candidates]
        along = normal @ gaps
        fits = (np.abs(gaps - np.outer(normal, along)).max(axis=0) < SAME_DIRECTION) & (
            np.abs(along) < nearest
        )
        found[fits], nearest[fits] = candidates[fits], np.abs(along[fits])
    return found
