"""The Bloch waves of one direction in each slab, incoming or traced back from the detector.

The beams that leave a slab are the plane waves that enter the next. Those that differ by one of its
reflections, and by any step along the normal, excite one field together. Different fields add as intensities.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.beams import Beams
from mpibloch.bloch.dressing import Emphasis, IncoherentBeams, Partners
from mpibloch.bloch.field import Field, FieldSolver
from mpibloch.bloch.reduced_zone import SharedModes, reduced
from mpibloch.bloch.symmetry import DECIMALS, canonical, find_operations
from mpibloch.constants import wavenumber
from mpibloch.metering import Meter
from mpibloch.methods.base import Choice, Method
from mpibloch.methods.fast.thresholds import COARSEST
from mpibloch.methods.table import method_at
from mpibloch.plan import BeamSet, Plan, Reuse
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.specimen import Stack
from mpibloch.waves.interface import PlaneWaves, WaveSolver
from mpibloch.waves.store import Store

SAME_DIRECTION = 1e-6  # Å⁻¹
# No self-check refines these. `python -m benchmarks samplings` measures how far they move a result.
STEEPEST = 0.1  # the least cosine, to the normal, of a wave that enters the next slab
FAINTEST = 1e-4  # of the power that earns a field, which falls with the accuracy: less is dropped
SHARED_IMPORTANCE = 10.0  # an incoming field that serves many sums can afford so much more accuracy


class BlochSolver(WaveSolver):
    def __init__(
        self, experiment: Experiment, stack: Stack, choice: Choice, reuse: Reuse, meter: Meter
    ) -> None:
        self.experiment, self.stack, self.reuse, self.meter = experiment, stack, reuse, meter
        self.store = Store()
        self._choice, self._energy = choice, experiment.beam.energy
        self._method = cache(lambda accuracy: method_at(choice, accuracy, float(self.stack.depths.max())))
        self._solvers, self._waves = cache(self._new_solvers), cache(self._new_waves)

    def incoming(self, plan: Plan) -> "BlochWaves":
        return self._waves(plan.of_waves, None)

    def outgoing(self, plan: Plan, loss: float) -> "BlochWaves":
        return self._waves(plan.of_waves, loss)

    def method(self, plan: Plan) -> Method:
        return self._method(plan.accuracy)

    def reflections(self, slab: int, tilt: Floats | None = None, beams: BeamSet | None = None) -> Floats:
        direction = self.reuse.tilts[0] if tilt is None else tilt
        return self._solvers(None, beams)[slab].beams(*direction).reflections

    def for_specimen(self, experiment: Experiment, stack: Stack) -> "BlochSolver":
        return BlochSolver(experiment, stack, self._choice, self.reuse, self.meter)

    def _new_solvers(self, loss: float | None, beams: BeamSet | None) -> list[FieldSolver]:
        media = [slab.with_beams(beams.rules if beams else None) for slab in self.stack.slabs]
        if loss is None:
            return [FieldSolver(medium, self._energy) for medium in media]
        channels = self.experiment.model.channelling == "double" or not loss
        return [FieldSolver(medium, self._energy - loss, True, channels) for medium in media]

    def _new_waves(self, plan: Plan, loss: float | None) -> "BlochWaves":
        accuracy, is_reduced = plan.accuracy, plan.is_reduced
        experiment, crystals = self.experiment, self.stack.crystals
        cone, aperture = experiment.beam.cone, experiment.detector.shape
        zolz = self.zolz(crystals[0]).reflections if is_reduced else None
        # A detector that is wider than the cone takes the mean over the fringes of overlapping discs.
        has_fringes = not experiment.edges and not (aperture and cone and aperture.area >= cone.area)
        has_image = experiment.probe and (plan.in_families or has_fringes) and not is_reduced
        overlap = 2 * experiment.geometry.wavenumber * experiment.beam.convergence if has_image else 0.0
        if loss is None:
            has_many_exits = aperture or self.reuse.has_many_positions
            is_shared = experiment.detector.signal.is_energy_loss and has_many_exits and not cone
            savings = _Savings("fields", zolz, SHARED_IMPORTANCE if is_shared else 1.0, overlap=overlap)
        else:
            has_partners = loss and self.reuse.is_one_tilt and accuracy and not is_reduced
            savings = _Savings(
                shelf="fields" if loss and (cone or experiment.layers) else "passing",
                zolz=zolz if aperture and len(crystals) == 1 else None,
                partners=self._partners(plan) if has_partners else None,
                overlap=overlap,
            )
        return BlochWaves(self, self._solvers(loss, plan.beams), self._method(accuracy), savings)

    def _partners(self, plan: Plan) -> list[Partners]:
        """Where one tilt serves the whole job, the outgoing beams near its bright ones matter most."""
        tilt = self.reuse.tilts[0].tolist()
        first = self.stack.crystals[0]
        field = self.incoming(plan).inside(first, 0, *tilt)[0]
        blur = wavenumber(self._energy) * self.experiment.beam.convergence
        rotations = [np.array([one.rotation for one in slab.operations]) for slab in self.stack.slabs]
        return [Partners.of(field, own, blur) for own in rotations]


@dataclass(frozen=True, eq=False)
class _Savings:
    shelf: str  # of the store
    zolz: Floats | None  # the two reflections, if directions are reduced to the 2D Brillouin zone
    importance: float = 1.0  # see `Method.field`
    partners: list[Partners] | None = None  # for each slab
    overlap: float = 0.0  # see `Emphasis`


class BlochWaves:
    def __init__(
        self, solver: BlochSolver, solvers: list[FieldSolver], method: Method, savings: _Savings
    ) -> None:
        self._stack, self._meter, self._store = solver.stack, solver.meter, solver.store
        self._solvers, self._method, self._savings = solvers, method, savings
        self._normal = solver.experiment.geometry.normal
        self._sign = -1 if solvers[0].outgoing else 1
        self._first = range(len(solvers))[:: self._sign][0]
        self._lead = self._stack.crystals[:: self._sign][0]  # the crystal that a lone plane wave enters
        slab, medium = self._stack.slabs[self._lead], solvers[self._lead].medium
        is_widened = slab.medium.reflections.is_restricted and medium is not slab.medium
        self._operations = find_operations(medium) if is_widened else slab.operations
        self._rotations = np.array([operation.rotation for operation in self._operations])

    def inside(self, slab: int, foil: int, x: float, y: float) -> list:
        if slab != self._first:
            return self._store.get((self, slab, foil, x, y), lambda: self._enter(slab, foil, x, y), "fields")
        if slab == self._lead:
            return [self._lone(x, y)]
        return [self._method.field(self._solvers[slab], self._solvers[slab].beams(x, y))]  # amorphous

    def leaving(self, slab: int, foils: slice, x: float, y: float) -> PlaneWaves:
        fields = self.inside(slab, foils.start, x, y)
        k = self.refracted(slab, x, y)
        paths = self._stack.thicknesses[slab, foils]
        if not fields:  # all is absorbed
            return PlaneWaves(k[:, None], k[:, None], np.zeros((1, len(paths)), complex))
        carriers = np.hstack([field.k[:, None] + field.reflections for field in fields])
        reflections = np.hstack([field.reflections for field in fields])
        along = self._normal @ carriers
        depths = self._stack.depths[slab + (self._sign > 0), foils]
        phases = np.outer(along, depths) - (self._solvers[slab].medium.origin @ reflections)[:, None]
        amplitudes = np.vstack([field.amplitudes(paths) for field in fields])
        amplitudes *= np.sqrt(along / (self._normal @ k))[:, None] * np.exp(1j * self._sign * phases)
        return PlaneWaves(carriers, np.hstack([field.wavevectors for field in fields]), amplitudes)

    def refracted(self, slab: int, x: float, y: float) -> Floats:
        return self._solvers[slab].chooser.inside(x, y)

    def solved_for(self, directions: Floats) -> Floats:
        zolz = self._savings.zolz
        directions = directions if zolz is None else reduced(directions, zolz)
        return canonical(self._rotations, directions)[0].round(6)

    def _lone(self, x: float, y: float) -> Field:
        """The field of a plane wave of unit amplitude in the first crystal. One of its images is solved."""
        images = (np.array([x, y]) @ self._rotations[:, :2, :2]).round(DECIMALS) + 0.0
        zolz = self._savings.zolz
        keys = images if zolz is None else np.hstack([reduced(images, zolz), images])
        ranks = keys.round(DECIMALS - 2).tolist()
        best = ranks.index(max(ranks))
        x, y = images[best].tolist()
        field = self._store.get((self, x, y), lambda: self._solved(x, y), self._savings.shelf)
        return self._operations[best].image(field, self._solvers[self._lead]) if best else field

    def _solved(self, x: float, y: float) -> Field:
        solver = self._solvers[self._lead]
        if (zolz := self._savings.zolz) is not None:
            origin = tuple((reduced(np.array([x, y]), zolz).round(DECIMALS - 2) + 0.0).tolist())
            modes = self._store.get((solver, origin), lambda: self._shared_modes(*origin), "fields")
            with self._meter.step("preparation", 0):
                field = modes.field(solver.chooser.inside(x, y), self._normal, self._method.accuracy)
            if field is not None:
                return field
        with self._meter.step("field"):
            return self._field(self._lead, solver.beams(x, y), None, 1.0)

    def _shared_modes(self, x: float, y: float) -> SharedModes:
        with self._meter.step("field"):
            return SharedModes.of(self._solvers[self._lead], x, y)

    def _field(self, slab: int, beams: Beams, entrance: Complexes | None, weight: float) -> Field:
        importance = weight * self._savings.importance
        partners = self._savings.partners
        emphasis = Emphasis(partners[slab] if partners else None, self._savings.overlap)
        return self._method.field(self._solvers[slab], beams, entrance, importance, emphasis)

    def _enter(self, slab: int, foil: int, x: float, y: float) -> list[Field]:
        """The fields of a slab that the waves reach through another one."""
        waves = self.leaving(slab - self._sign, slice(foil, foil + 1), x, y)
        amplitudes, depth = waves.amplitudes[:, 0], self._stack.depths[slab + (self._sign < 0), foil]
        if not (np.abs(amplitudes) ** 2).any():  # all is absorbed
            return []
        if self._stack.slabs[slab].amorphous:
            return [self._passing(slab, depth, x, y, waves.carriers, amplitudes)]
        if slab == self._lead:
            field = self._lone(x, y)
            entrance = amplitudes[0] * np.exp(-1j * self._sign * (self._normal @ field.k) * depth)
            return [field.times(np.full(len(field.diads), entrance))]
        return self._behind_crystal(slab, depth, x, y, waves)

    def _behind_crystal(self, slab: int, depth: float, x: float, y: float, waves: PlaneWaves) -> list[Field]:
        """The brightest waiting wave leads those that differ from it by a reflection into one field."""
        solver, normal, faint = self._solvers[slab], self._normal, self._method.faint
        amplitudes = waves.amplitudes[:, 0]
        power = np.abs(amplitudes) ** 2
        weights = power / power.sum()
        k = wavenumber(solver.potential.energy)
        if partners := self._savings.partners:
            weights = weights * partners[slab].emphasis(waves.wavevectors, weights)
        across = waves.carriers - np.outer(normal, normal @ waves.carriers)
        cosines = np.sqrt(np.maximum(1 - (across**2).sum(axis=0) / k**2, 0))
        waiting = np.flatnonzero((weights > FAINTEST * faint) & (cosines > STEEPEST))
        incident = normal @ self.refracted(slab, x, y)
        leader, fields = 0, []
        while len(waiting):
            direction = across[:2, leader] + k * cosines[leader] * normal[:2]
            beams = solver.beams(*(direction.tolist() if leader else (x, y)))
            found = _matching(waves.carriers[:, waiting] - waves.carriers[:, [leader]], beams, normal)
            members, found, waiting = waiting[found >= 0], found[found >= 0], waiting[found < 0]
            entrance = np.zeros(len(beams.codes), complex)
            np.add.at(entrance, found, amplitudes[members])
            along = normal @ (beams.wavevectors[:, :1] + beams.reflections)
            entrance *= np.exp(1j * self._sign * (solver.medium.origin @ beams.reflections - along * depth))
            entrance *= np.sqrt(incident / along[0])
            if entrance.any():
                fields.append(self._excited(slab, beams, entrance, min(1.0, float(weights[members].sum()))))
            if not len(waiting) or weights[leader := waiting[weights[waiting].argmax()]] < faint:
                break
        if self._method.accuracy and weights[waiting].sum() > faint / 10:  # `fast` leaves them unchannelled
            fields.append(self._passing(slab, depth, x, y, waves.carriers[:, waiting], amplitudes[waiting]))
        return fields

    def _excited(self, slab: int, beams: Beams, entrance: Complexes, weight: float) -> Field:
        """The field of one plane wave serves every foil, since only its amplitude differs."""
        weight = 2.0 ** round(math.log2(weight))

        def solve(wave: Complexes | None) -> Field:
            with self._meter.step("field"):
                return self._field(slab, beams, wave, weight)

        if entrance[1:].any():
            return solve(entrance)
        key = self, slab, beams.wavevectors[:, 0].tobytes(), weight
        return self._store.get(key, lambda: solve(None), "fields").times(np.full(len(entrance), entrance[0]))

    def _passing(
        self, slab: int, depth: float, x: float, y: float, carriers: Floats, amplitudes: Complexes
    ) -> IncoherentBeams:
        """Each of these plane waves goes on alone, and fades with the mean absorption."""
        solver = self._solvers[slab]
        k = self.refracted(slab, x, y)
        normal = self._normal
        along = normal @ carriers
        refracted = np.sqrt(np.maximum(k @ k - (carriers**2).sum(axis=0) + along**2, 1e-6))
        wavevectors = np.ascontiguousarray(carriers + np.outer(normal, refracted - along))
        reflections = carriers - wavevectors[:, :1]
        phases = solver.medium.origin @ reflections - along * depth
        entrance = amplitudes * np.exp(1j * self._sign * phases) * np.sqrt(normal @ k / along)
        gamma = refracted - along + 0.5j * solver.matrix.mean_absorption / refracted
        no_diads = np.zeros((len(along), 1))
        return IncoherentBeams(reflections, wavevectors, gamma[:1], no_diads, entrance, gamma, COARSEST)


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
        across = np.abs(gaps - np.outer(normal, along)).max(axis=0)
        fits = (across < SAME_DIRECTION) & (np.abs(along) < nearest)
        found[fits], nearest[fits] = candidates[fits], np.abs(along[fits])
    return found
