"""Ionisations per atom, at all angles and losses, as X-rays count them. In Å².

    Y = μ(0) + (1/t) ∫₀ᵗ dz Σ_gh ψ_g X_gh ψ_h*

with X of mpibloch/inelastic/mu_matrix.py. So the electrons that absorption has taken out of the coherent wave
go on ionising as plane waves. Oxley and Allen, J. Appl. Cryst. 36, 940 (2003).
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.bloch.field import Field
from mpibloch.bloch.reduced_zone import reduction_pays
from mpibloch.inelastic.ionisation import Ionisation, ionisation
from mpibloch.inelastic.mu_matrix import IonisedGroup, excess_matrices
from mpibloch.means.density import CoherentBeams, Density, Observable, in_families, solve_count
from mpibloch.metering import Steps
from mpibloch.methods.exact import span_of
from mpibloch.methods.fast.thresholds import SINGLE_PRECISION
from mpibloch.methods.quadratic import QuadraticMeans
from mpibloch.plan import Plan, Share
from mpibloch.quadrature.depths import Depths, gauss_depths
from mpibloch.quadrature.lattices import Stencil, square
from mpibloch.quadrature.levels import LatticeLevels, Lattices
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.sites import EdgeSites
from mpibloch.signals.base import Signal
from mpibloch.signals.datasets import Part
from mpibloch.waves.atom_cores import core_deficit
from mpibloch.waves.interface import WaveSolver

# The self-check measures what these leave out.
FAMILY_DEPTHS = 12  # for each foil of a family; the levels raise it
SLOTS = 101  # over which those depths are staggered
FAINT_OWN_WAVE = 3e-3  # times the accuracy: the power of a beam's own wave that meets only Bloch waves


class XRays(Signal[WaveSolver]):
    def __init__(self, solver: WaveSolver) -> None:
        super().__init__(solver)
        mus = ionisations(self.experiment)
        self.groups = {s: [IonisedGroup.of(mus[s.edge], group) for group in s.groups] for s in self.sites}
        self._reach = 2 * self.k * self.experiment.beam.convergence  # of the reflections in a probe's image

    def parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]:
        for sites, groups in self.groups.items() if share.index == 0 else ():
            shape = len(points), 1, len(self.stack.series), len(groups)
            plain = np.broadcast_to([group.plain for group in groups], shape)
            yield Part(np.arange(len(points)), slice(None), plain, sites=sites)
        for slab in self.stack.crystals:  # nothing channels in the others
            all_sites = [sites for sites in self.sites if sites.slab == slab]
            for one in self.stack.stretches(slab, outgoing=False) if all_sites else ():
                groups = [group for sites in all_sites for group in self.groups[sites]]
                excess = partial(self._excess, groups, one.thickness, plan)
                every = np.arange(len(points))
                for part in self.observed(
                    excess, all_sites, one.incoming, one.foils, points, every, plan, share
                ):
                    yield replace(part, values=part.values * one.weights[:, None])

    def observed(
        self,
        observable: Observable,
        all_sites: list[EdgeSites],
        slab: int,
        foils: slice,
        points: Floats,
        own: Integers,
        plan: Plan,
        share: Share,
    ) -> Iterator[Part]:
        """The mean of a yield [foil, group of these sites] over the waves in a slab, at the points `own`."""
        density = Density(self.solver, self.solver.incoming(plan), slab, foils.start)
        ends = np.cumsum([len(s.groups) for s in all_sites])
        shape = (len(self.stack.series[foils]), ends[-1])

        def by_sites(rows: Integers, frequencies: Floats, y_pfts: Numbers) -> Iterator[Part]:
            for sites, values in zip(all_sites, np.split(y_pfts, ends[:-1], axis=3), strict=True):
                yield Part(rows, foils, values, frequencies, sites)

        if self.experiment.probe and isinstance(plan.directions, Lattices):
            for row in own:
                spacing = plan.directions.cone_spacing
                lit = in_families(self.solver, plan, slab, points[row, :2], self._reach, spacing)
                zolz = self.solver.zolz(slab, self._reach)
                lit = lit.one_of_each_orbit(zolz, self.symmetry.stabiliser(points[row]))
                y_fts = density.traces(observable, shape, lit, share)
                if y_fts.any():  # a share may have no family
                    yield from by_sites(row[None], lit.frequencies, y_fts[None])
        else:
            means = density.means(observable, shape, points[own, :2], _basis(plan), share)
            yield from by_sites(own, np.zeros((1, 3)), means[:, None])

    def own_steps(self, points: Floats, plan: Plan) -> Steps:
        nodes = Stencil.of(self.experiment.beam.cone, self.k, points[:, :2], _basis(plan)).nodes
        fields = solve_count(self.solver.incoming(plan), nodes)
        groups = sum(map(len, self.groups.values()))
        pairs = len(nodes) if self.experiment.probe else fields
        shares = len(nodes) // 16 if plan.directions else 1
        if self.experiment.probe and len(points) == 1:
            pairs = math.ceil(
                pairs / len(self.symmetry.stabiliser(points[0])) ** 0.6
            )  # some are their own images
        return {"field": fields, "pair": pairs, "yield": pairs * groups, "share": shares}

    def directions(self, level: int, tolerance: float | None) -> Lattices | None:
        zolz = self.solver.zolz(self.stack.main, self._reach) if self.experiment.probe else None
        return LatticeLevels(self.experiment.beam.cone, None, self.k, zolz=zolz).at(level, tolerance)

    def core_deficits(self) -> Floats:
        deficits, energy = super().core_deficits(), self.experiment.beam.energy
        for sites, groups in self.groups.items():
            if sites.slab in self.stack.crystals:
                deficit = core_deficit(groups[0].mu, sites.groups[0], energy)
                deficits[sites.edge] += deficit * sites.shares.max()
        return deficits

    def can_reduce(self) -> bool:
        if not self.experiment.probe:  # the lattice of a plain cone does not fit the reflections
            return False
        zolz = self.solver.zolz(self.stack.crystals[0], self._reach)
        beams = self.solver.reflections(self.stack.main).shape[1]
        return all(zolz.real) and reduction_pays(zolz.members(self._reach / 2), beams)

    def _excess(
        self, groups: list[IonisedGroup], thickness: Floats, plan: Plan, beams: CoherentBeams, pairs: Integers
    ) -> Numbers:
        """(1/t) ∫ ψ X ψ′* dz as [pair, foil, group]."""
        members, wave = len(beams.waves), beams.waves[0]
        products = np.zeros((len(thickness), len(groups), members, members), complex)
        if not wave.is_coherent:  # it ionises as plane waves do
            return products[None, ..., 0, 0]
        is_single = plan.accuracy > SINGLE_PRECISION
        matrices = list(excess_matrices(groups, beams.reflections, beams.wavevectors, beams.flux, is_single))
        if members == 1 and isinstance(wave, Field):
            means = QuadraticMeans(wave, thickness, FAINT_OWN_WAVE * plan.accuracy)
            return np.transpose([means(x) for x in matrices])[None]
        for totals, t in zip(products, thickness, strict=True):
            depths, weights = _depths(beams, t, plan)
            for piece in beams.pieces(len(depths)):
                self.solver.meter.poll()
                psi_ndg = beams.amplitudes(depths[piece]) * np.sqrt(weights[piece, None])
                psi_ndg = psi_ndg.astype(matrices[0].dtype, copy=False)
                conjugates = psi_ndg.reshape(members, -1).conj().T
                for total, x in zip(totals, matrices, strict=True):
                    total += (psi_ndg.reshape(-1, len(x)) @ x).reshape(members, -1) @ conjugates
        return np.moveaxis(products[..., pairs[0], pairs[1]], 2, 0)


def ionisations(experiment: Experiment) -> list[Ionisation]:
    energy, retardation = experiment.beam.energy, experiment.model.retardation
    return [
        ionisation(edge.element, edge.shell, edge.energy, energy, retardation) for edge in experiment.edges
    ]


def _basis(plan: Plan) -> Floats | None:
    return square(plan.directions.cone_spacing) if isinstance(plan.directions, Lattices) else None


def _depths(beams: CoherentBeams, thickness: float, plan: Plan) -> tuple[Floats, Floats]:
    """The depths at which a family is sampled, and their weights in the mean over the foil."""
    g_z = beams.g_z or 0
    level = plan.directions.level if plan.directions else 1
    if not plan.accuracy:
        return gauss_depths(thickness, span_of(beams.waves) + g_z)
    count = math.ceil(max(FAMILY_DEPTHS * 1.3**level, thickness * g_z))
    return Depths(count, SLOTS).of(thickness, beams.stagger)
