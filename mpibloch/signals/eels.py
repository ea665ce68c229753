"""The energy-loss cross-section of one atom, per steradian or within an aperture:

    ∂σ/∂Ω = C Σ_cc′ W_cc′ R_cc′,   R_cc′ = (1/t) ∫₀ᵗ dz A_c A_c′*
    A_c(z) = Σ_gh ψ_g(z) χ_h(t − z) F_c(k_h − k_g) exp(i(g − h)·u)

ψ is the incoming wave, and χ the one traced back from the detector. F and W are the form factor's channels
(mpibloch/inelastic/channels.py). Rusz, Muto and Tatsumi, arXiv:1206.5847.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.reduced_zone import reduction_pays
from mpibloch.constants import wavenumber
from mpibloch.inelastic.transitions import Transition, edge_transitions
from mpibloch.means.family_pairs import FamilyMeans
from mpibloch.means.losses import IonisedSlab
from mpibloch.means.pairs import PairMeans
from mpibloch.metering import Steps
from mpibloch.methods.base import Lines
from mpibloch.plan import Plan, Share
from mpibloch.quadrature.families import Zolz
from mpibloch.quadrature.levels import LatticeLevels, Lattices
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.sites import EdgeSites
from mpibloch.signals.base import Signal
from mpibloch.signals.datasets import Datasets, Part
from mpibloch.waves.interface import WaveSolver

# From this size on, families are the cheaper route on the jobs of `python -m benchmarks accuracy`.
MANY_MEMBERS = 40  # pairs of members of two families
FINEST_ZOLZ = 0.45  # Å⁻¹: the nodes on a finer one would lie closer than any mean needs

Members = list[tuple[EdgeSites, Transition]]  # what each line of some `Lines` stands for


@dataclass(frozen=True, eq=False)
class _Source:
    """An ionised slab, and the two ways to take its means."""

    ionised: IonisedSlab
    members: list[Members]
    by_pairs: PairMeans
    by_families: FamilyMeans | None


class EnergyLoss(Signal[WaveSolver]):
    has_method = True

    def __init__(self, solver: WaveSolver) -> None:
        super().__init__(solver)
        experiment, axes = self.experiment, self.datasets.layout.axes
        self._cone, self._aperture = experiment.beam.cone, experiment.detector.shape
        self._sources = lru_cache(1)(lambda plan, vibrate: list(self._new_sources(plan, vibrate)))
        axes |= {f"counts/{name}": axes["intensity"][:1] for name in solver.method(Plan()).counts}
        self.transitions = declared_transitions(experiment, self.datasets)

    def parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]:
        solid_angle = self._aperture.area if self._aperture and plan.directions else 1
        for source in self._sources(plan.of_waves, plan.terms == "vibrating"):
            foils, names = source.ionised.foils, source.ionised.method.counts
            weights = solid_angle * source.ionised.stretch.weights[:, None, None, None]
            for mean in self._means(source, plan).of(points, plan.directions, share):
                for number, (sites, line) in enumerate(source.members[mean.lines]):
                    r = line.prefactor * weights * mean.values[:, :, number]
                    counts = {}
                    if mean.counts is not None:  # their mean over the edge's lines, foils and atoms
                        atoms = sites.shares[foils].sum() / len(sites.shares)
                        weight = atoms / len(self.transitions[sites.edge])
                        counts = dict(zip(names, weight * mean.counts[:, number].T, strict=True))
                    w = line.weights[:, sites.rows]
                    yield Part(
                        mean.points, foils, r, mean.frequencies, sites, w, line.form_factor, line.line, counts
                    )

    def own_steps(self, points: Floats, plan: Plan) -> Steps:
        """The steps of one crystalline slab, times the number of slabs."""
        sources = self._sources(plan.of_waves, False)
        source = min(sources, key=lambda one: self.stack.slabs[one.ionised.slab].amorphous is not None)
        steps = self._means(source, plan).steps(points, plan.directions)
        return {
            kind: n * (1 if kind in ("share", "shared field") else len(sources)) for kind, n in steps.items()
        }

    def directions(self, level: int, tolerance: float | None) -> Lattices | None:
        energy = self.experiment.beam.energy
        peak = min(self.k - wavenumber(energy - line.loss) for lines in self.transitions for line in lines)
        zolz = next(iter(self._zolzs.values()), None) if self.solver.method(Plan()).has_families else None
        return LatticeLevels(self._cone, self._aperture, self.k, peak, zolz).at(level, tolerance)

    def can_reduce(self) -> bool:
        experiment = self.experiment
        zolz = self._zolzs.get(self.stack.crystals[0])
        if zolz is None or not all(zolz.real) or experiment.model.momentum_transfer == "paper":
            return False
        radius = self.k * max(experiment.beam.convergence, experiment.detector.aperture)
        return reduction_pays(zolz.members(radius), self.solver.reflections(self.stack.main).shape[1])

    @cached_property
    def _radii(self) -> tuple[float, float]:
        """The radii of the cone and the aperture, in Å⁻¹."""
        aperture = self._aperture.radius if self._aperture else 0
        return self.k * self.experiment.beam.convergence, self.k * aperture

    @cached_property
    def _zolzs(self) -> dict[int, Zolz]:
        """The ZOLZ of each slab whose directions are taken in families."""
        experiment = self.experiment
        found = dict[int, Zolz]()
        is_level = experiment.geometry.normal[2] == 1 and experiment.model.momentum_transfer == "on-shell"
        if not self._cone or not (experiment.probe or (self._aperture and is_level)):
            return found
        for slab in sorted({sites.slab for sites in self.sites}.intersection(self.stack.crystals)):
            zolz = self.solver.zolz(slab, 2 * max(self._radii))
            is_large = zolz.members(self._radii[0]) * zolz.members(self._radii[1]) > MANY_MEMBERS
            if experiment.probe or (all(zolz.real) and zolz.lengths.min() > FINEST_ZOLZ and is_large):
                found[slab] = zolz
        return found

    @staticmethod
    def _means(source: _Source, plan: Plan) -> Any:
        """`FamilyMeans` or `PairMeans`, whichever takes this plan's directions."""
        in_families = isinstance(plan.directions, Lattices) and plan.directions.in_families
        return source.by_families if in_families and source.by_families else source.by_pairs

    def _new_sources(self, plan: Plan, vibrate: bool) -> Iterator[_Source]:
        solver, energy = self.solver, self.experiment.beam.energy
        method = self.solver.method(plan)
        for loss, transitions in sharing_exits(self.transitions, method.loss_window * energy):
            k = wavenumber(energy - loss)
            waves = (solver.incoming(plan), solver.outgoing(plan, loss))
            for slab in sorted({sites.slab for sites in self.sites}):
                members = self._summed_together(slab, transitions)
                for stretch in self.stack.stretches(slab, is_linear=not method.truncates) if members else ():
                    lines = [self._lines(one, k, stretch.thickness, vibrate) for one in members]
                    ionised = IonisedSlab(stretch, k, plan, method, *waves, lines)
                    by_families = None
                    if slab in self._zolzs:
                        by_families = FamilyMeans(solver, ionised, self.symmetry, 2 * max(self._radii))
                    yield _Source(ionised, members, PairMeans(solver, ionised), by_families)

    def _summed_together(self, slab: int, transitions: list[Transition]) -> list[Members]:
        """The slab's transitions, by their atoms and their numbers of channels."""
        found: dict[tuple, Members] = {}
        for line in transitions:
            for sites in self.sites:
                if (sites.edge, sites.slab) == (line.edge, slab):
                    key = sites.atoms, line.form_factor.blocks, line.form_factor.channels
                    found.setdefault(key, []).append((sites, line))
        return list(found.values())

    def _lines(self, members: Members, k: float, thickness: Floats, vibrate: bool) -> Lines:
        shifts = np.array([wavenumber(self.experiment.beam.energy - line.loss) - k for _, line in members])
        form_factors = tuple(line.form_factor for _, line in members)
        normal, sites = self.experiment.geometry.normal, members[0][0]
        atoms = sites.atoms.vibrating(sites.b_iso) if vibrate else sites.atoms
        return Lines(form_factors, shifts, atoms, thickness.copy(), normal, self.k)


def declared_transitions(experiment: Experiment, datasets: Datasets) -> list[list[Transition]]:
    """Of each edge. The datasets get their channel matrices."""
    axes, constants = datasets.layout.axes, datasets.constants
    transitions = [edge_transitions(i, e, experiment.groups(e)) for i, e in enumerate(experiment.edges)]
    for index, (edge, lines) in enumerate(zip(experiment.edges, transitions, strict=True)):
        if experiment.store_channels and edge.model != "atomic":  # of a white line, the dipole's part
            site, foils = axes[f"edges/{index}/site_intensity"]
            axes[f"edges/{index}/channels"] = ("line", len(lines)), site, ("row", 3), ("column", 3), foils
            constants[f"edges/{index}/losses"] = [line.loss for line in lines]
            constants[f"edges/{index}/weights"] = [line.weights[..., :3, :3] for line in lines]
    return transitions


def sharing_exits(transitions: list[list[Transition]], window: float) -> list[tuple[float, list[Transition]]]:
    """The transitions that share an outgoing field, and the loss at which it is solved."""
    groups: list[list[Transition]] = []
    for transition in sorted((line for lines in transitions for line in lines), key=lambda line: line.loss):
        if groups and transition.loss - groups[-1][0].loss <= window:
            groups[-1].append(transition)
        else:
            groups.append([transition])
    return [((group[0].loss + group[-1].loss) / 2, group) for group in groups]
