"""Means over the cone, and the terms of a probe's image, of anything quadratic in the incoming wave:

    Tr[X ρ(z)],   ρ = Σ w ψ_n ψ_n′†

The sum is over the pairs of members n, n′ of each family. Without a probe, a family has one member.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.methods.exact import common_rows
from mpibloch.plan import Plan, Share
from mpibloch.quadrature.families import ConeInFamilies, Illumination
from mpibloch.quadrature.lattices import Stencil, square
from mpibloch.quadrature.spirals import GOLDEN
from mpibloch.waves.interface import ElectronWave, Waves, WaveSolver

MAX_AMPLITUDES = 1 << 22  # held at once
# No self-check refines these. `python -m benchmarks samplings` measures how far they move a result.
SMOOTH_SPACING = 0.6  # Å⁻¹ at most, of the cone's nodes
STEEPEST_TERM = 0.3  # |G_z| in Å⁻¹; past it a term tells only where the surfaces cut the lattice


@dataclass(frozen=True, eq=False)
class CoherentBeams:
    """Waves that interfere: one block of ρ. Their directions differ by reflections, so they share beams."""

    waves: list[ElectronWave]
    offsets: Floats  # G as [member, 3]
    incident: Floats  # the refracted k of the first member's direction
    normal: Floats
    origin: Floats  # of the slab's primitive cell
    start: float  # the depth at which the slab begins
    g_z: float | None  # see `Family`
    stagger: float  # from 0 to 1; moves the depths from one family to the next

    @cached_property
    def member_reflections(self) -> list[Floats]:
        """g + G of each member's beams."""
        return [wave.reflections + g[:, None] for wave, g in zip(self.waves, self.offsets, strict=True)]

    @cached_property
    def rows(self) -> list[Integers]:
        """The place of each member's beams among the beams of all the members."""
        if len(self.waves) == 1:
            return [np.arange(self.waves[0].reflections.shape[1])]
        return common_rows(self.member_reflections)

    @cached_property
    def reflections(self) -> Floats:
        return self._of_all(self.member_reflections)

    @cached_property
    def wavevectors(self) -> Floats:
        return self._of_all([wave.wavevectors for wave in self.waves])

    @property
    def flux(self) -> Floats:
        """p_g/p₀: the current of each beam at unit amplitude, over that of the incident wave."""
        carriers = (self.waves[0].k - self.offsets[0])[:, None] + self.reflections
        return np.asarray(self.normal @ carriers / (self.normal @ self.incident))

    def phases(self, depths: Floats) -> Complexes:
        """exp(iG·origin + iδz) as [member, depth]."""
        delta = np.array([wave.k[2] for wave in self.waves]) - self.waves[0].k[2] - self.offsets[:, 2]
        return np.exp(1j * ((self.offsets @ self.origin)[:, None] + np.outer(delta, self.start + depths)))

    def amplitudes(self, depths: Floats, absorbed_over: Floats | None = None) -> Complexes:
        """ψ_g(z) times those phases, as [member, depth, beam]."""
        psi_ndg = np.zeros((len(self.waves), len(depths), self.reflections.shape[1]), complex)
        phases_nd = self.phases(depths)
        for psi_dg, wave, rows, phases in zip(psi_ndg, self.waves, self.rows, phases_nd, strict=True):
            psi_dg[:, rows] = (wave.amplitudes(depths, absorbed_over) * phases).T
        return psi_ndg

    def pieces(self, count: int) -> Iterator[slice]:
        """Cuts so many depths into pieces whose amplitudes fit in memory."""
        step = max(1, MAX_AMPLITUDES // (self.reflections.shape[1] * len(self.waves)))
        return (slice(start, start + step) for start in range(0, count, step))

    def _of_all(self, vectors: list[Floats]) -> Floats:
        rows = np.concatenate(self.rows)
        union = np.empty((3, rows.max() + 1))
        union[:, rows] = np.hstack(vectors)
        return union


# Gives ⟨ψ_n X ψ_n′*⟩ as [pair, ...] for the pairs of members [2, pair].
Observable = Callable[[CoherentBeams, Integers], Numbers]


@dataclass(frozen=True, eq=False)
class Density:
    """ρ of the incoming waves in one slab."""

    solver: WaveSolver
    waves: Waves
    slab: int
    foil: int

    def means(
        self, observable: Observable, shape: tuple, tilts: Floats, basis: Floats | None, share: Share
    ) -> Floats:
        """The observable's mean over the cone as [tilt, *shape], on a lattice with this basis."""
        experiment = self.solver.experiment
        cone = Stencil.of(experiment.beam.cone, experiment.geometry.wavenumber, tilts, basis)
        nodes = share.of(solves_together(self.waves, cone.nodes))
        return self.traces(observable, shape, Illumination.incoherent(cone, nodes), Share()).real

    def smooth_mean(
        self, observable: Observable, shape: tuple, tilt: Floats, plan: Plan
    ) -> tuple[Floats, Numbers]:
        """The G and the terms [term, *shape] of a sum over depth and angles, for which few directions do."""
        solver, experiment = self.solver, self.solver.experiment
        radius = experiment.geometry.wavenumber * experiment.beam.convergence
        spacing = min(SMOOTH_SPACING, radius / 2.5)
        if not experiment.probe:
            return np.zeros((1, 3)), self.means(observable, shape, tilt[None], square(spacing), Share())
        lit = in_families(solver, plan, self.slab, tilt, 2 * radius, spacing, STEEPEST_TERM)
        return lit.frequencies, self.traces(observable, shape, lit, Share())

    def traces(self, observable: Observable, shape: tuple, lit: Illumination, share: Share) -> Complexes:
        """Tr[X ρ_G] for each term G of the image, as [term, *shape]."""
        totals = np.zeros((len(lit.frequencies), *shape), complex)
        stack = self.solver.experiment.stack
        medium, start = stack.slabs[self.slab].medium, stack.depths[self.slab, self.foil]
        for number in share.of(np.arange(len(lit.families))):
            family = lit.families[number]
            directions = family.directions.tolist()
            stagger = 0.5 if family.g_z else number * GOLDEN % 1
            by_member = [self.waves.inside(self.slab, self.foil, x, y) for x, y in directions]
            for members, waves in interfering(by_member, family.directions):
                pairs, terms, weights = family.among(members)
                if not len(terms):  # behind another crystal, a wave may have lost its partners
                    continue
                offsets = family.reflections[members]
                incident = self.waves.refracted(self.slab, *directions[members[0]])
                place = medium.geometry.normal, medium.origin, start
                block = CoherentBeams(waves, offsets, incident, *place, family.g_z, stagger)
                with self.solver.meter.step("pair", len(members)):
                    products = observable(block, pairs[:, :1] if len(members) == 1 else pairs)
                    np.add.at(totals, terms, (products.T * weights).T)
        return totals


def in_families(
    solver: WaveSolver,
    plan: Plan,
    slab: int,
    tilt: Floats,
    reach: float,
    spacing: float,
    steepest: float = np.inf,
) -> Illumination:
    """The cone in this slab. Reflections within the reach join its nodes, and those with a steeper G_z are
    left out."""
    tolerance = solver.method(plan).tolerance
    if plan.is_reduced and solver.experiment.reflections.is_shared:
        steepest = STEEPEST_TERM

    def make() -> Illumination:
        experiment = solver.experiment
        beams = solver.reflections(slab, tilt, plan.beams)
        assert experiment.beam.cone is not None
        k, thickness = experiment.geometry.wavenumber, experiment.stack.thicknesses[slab]
        cone = ConeInFamilies(experiment.beam.cone, k, experiment.probe, thickness)
        kept = beams[:, np.abs(beams[2]) < steepest]
        return cone.illumination(tilt, kept, solver.zolz(slab, reach), spacing, tolerance)

    key = "cone", slab, tilt.tobytes(), reach, spacing, tolerance, steepest, plan.beams
    return solver.store.get(key, make, "passing")


def interfering(
    by_member: Sequence[list[ElectronWave]], directions: Floats
) -> list[tuple[Integers, list[ElectronWave]]]:
    """Behind another crystal a direction has several waves. Those that it deflects alike interfere."""
    if all(len(waves) == 1 and waves[0].is_coherent for waves in by_member):
        return [(np.arange(len(directions)), [waves[0] for waves in by_member])]
    found: dict[tuple, tuple[list[int], list[ElectronWave]]] = {}
    for member, waves in enumerate(by_member):
        for wave in waves:
            deflection = (wave.k[:2] - directions[member]).round(5) + 0.0
            members, alike = found.setdefault((*deflection,) if wave.is_coherent else (member,), ([], []))
            members.append(member)
            alike.append(wave)
    return [(np.array(members), waves) for members, waves in found.values()]


def solves_together(waves: Waves, directions: Floats) -> Integers:
    """An order in which the directions that share a solve follow each other."""
    return np.lexsort(waves.solved_for(directions).T[::-1])


def solve_count(waves: Waves, directions: Floats) -> int:
    return len(np.unique(waves.solved_for(directions) @ [1, 1j]))
