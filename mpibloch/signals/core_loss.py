"""The energy-loss signal: C Σ W R at each point, averaged over the cone and the aperture."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.dressing import Partners
from mpibloch.bloch.field import FieldSolver
from mpibloch.bloch.folding import folding_pays
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.constants import wavenumber
from mpibloch.inelastic.transitions import Transition, edge_transitions
from mpibloch.methods.base import Choice, Lines
from mpibloch.methods.table import METHODS
from mpibloch.setup.experiment import Experiment
from mpibloch.signals.base import Meter, Settings, Share, Work
from mpibloch.signals.cache import Cache
from mpibloch.signals.families import Net
from mpibloch.signals.family_means import FamilyMeans
from mpibloch.signals.ionising import Ionising, Part, Sites
from mpibloch.signals.layout import Layout
from mpibloch.signals.pair_means import PairMeans
from mpibloch.signals.sampling import Discs
from mpibloch.signals.scenes import HELD_BYTES, Mean, Means, Scene
from mpibloch.signals.waves import Waves

FIELD_BYTES = 128 << 20  # of each side's fields, where directions come back
SHARED_IMPORTANCE = 10.0  # of an incoming field that serves many sums
# From this size on, families are the cheaper route on the jobs of `python -m benchmarks accuracy`.
MANY_MEMBERS = 40  # pairs of members of two families
FINEST_NET = 0.45  # Å⁻¹: the nodes on a finer one would lie closer than any mean needs


class CoreLoss(Ionising):
    def __init__(self, experiment: Experiment, choice: Choice, meter: Meter) -> None:
        super().__init__(experiment, choice, meter)
        self.transitions = [
            edge_transitions(i, edge, self.groups[i]) for i, edge in enumerate(experiment.edges)
        ]
        axes = self.site_axes()
        axes |= {f"counts/{name}": (("edge", len(self.groups)),) for name in METHODS[choice.name].counts}
        for index, (edge, lines) in enumerate(zip(experiment.edges, self.transitions, strict=True)):
            if experiment.store_channels and edge.model == "dipole":
                site, foils = axes[f"edges/{index}/site_intensity"]
                matrix = ("row", 3), ("column", 3)
                axes[f"edges/{index}/channels"] = ("line", len(lines)), site, *matrix, foils
                self.constants[f"edges/{index}/losses"] = [line.loss for line in lines]
                self.constants[f"edges/{index}/weights"] = [line.weights for line in lines]
        self.layout = Layout(axes)
        self._cone, self._aperture = experiment.beam.cone, experiment.detector.shape
        self._one_tilt = experiment.tilt_count == 1
        self._pair_means, self._last_scenes = PairMeans(self), Cache(0)
        self._exit_solvers: dict[float, list[FieldSolver]] = {}

    def parts(self, points: Floats, settings: Settings, share: Share) -> Iterator[Part]:
        area = self._aperture.area if self._aperture and settings.level else 1
        for scene in self._scenes(settings):
            for mean in self._means(scene, settings).of(scene, points, settings, share):
                for line, (sites, transition) in enumerate(scene.members[mean.lines]):
                    values = area * transition.prefactor * mean.values[:, :, line]
                    part = Part(
                        mean.points,
                        sites,
                        scene.foils,
                        mean.frequencies,
                        values,
                        transition.weights[:, sites.groups],
                    )
                    counts = self._counts(scene, mean, line, sites)
                    yield replace(
                        part, form_factor=transition.form_factor, line=transition.line, counts=counts
                    )

    def sampling(self, level: int, tolerance: float | None) -> Settings | None:
        energy = self.experiment.beam.energy
        peak = min(self.k - wavenumber(energy - line.loss) for lines in self.transitions for line in lines)
        net = next(filter(None, self._nets), None) if METHODS[self.choice.name].has_bundles else None
        return Discs(self._cone, self._aperture, self.k, peak, net).at(level, tolerance)

    def work(self, points: Floats, settings: Settings) -> Work:
        """That of a crystal's scene, times the scenes. After another layer a direction has several fields."""
        scenes, points = self._scenes(settings), distinct(canonical(self.rotations, points)[0])[0]
        scene = min(scenes, key=lambda one: self.stack.slabs[one.slab].amorphous is not None)
        work = self._means(scene, settings).work(scene, points, settings)
        repeats = len(scenes) * len(self.stack.slabs) ** 2
        return replace(
            work,
            fields=work.fields * repeats,
            pairs=work.pairs * repeats,
            directions=work.directions * repeats,
        )

    def can_fold(self) -> bool:
        net, reach = (
            self._nets[self.stack.crystals[0]],
            self.k * max(self.experiment.beam.convergence, self.experiment.detector.aperture),
        )
        if net is None or not all(net.real) or self.experiment.model.momentum_transfer == "paper":
            return False
        return folding_pays(net.members(reach), len(self.first_beams.T))

    def working_bytes(self) -> int:
        channels = max(line.form_factor.channels for lines in self.transitions for line in lines)
        size = self.size(channels)
        needed = METHODS[self.choice.name](self.choice).working_bytes(size) + 16 * channels * size.beams**2
        if self._cone or not self._one_tilt:
            needed += HELD_BYTES + 2 * FIELD_BYTES
        return needed + (100 << 20 if size.foils > 1 else 0)

    @cached_property
    def _nets(self) -> list[Net | None]:
        """For each slab, the net by which directions may be taken in families."""
        nets: list[Net | None] = [None] * len(self.stack.slabs)
        is_level = (
            self.experiment.geometry.normal[2] == 1 and self.experiment.model.momentum_transfer == "on-shell"
        )
        if not self._cone or not (self.experiment.probe or (self._aperture and is_level)):
            return nets
        radii = self.k * self._cone.outer, self.k * self._aperture.radius if self._aperture else 0
        for slab in {sites.slab for sites in self.sites if not self.stack.slabs[sites.slab].amorphous}:
            net = self.net(slab, 2 * max(radii))
            is_large = net.members(radii[0]) * net.members(radii[1]) > MANY_MEMBERS
            if self.experiment.probe or (all(net.real) and net.lengths.min() > FINEST_NET and is_large):
                nets[slab] = net
        return nets

    def _means(self, scene: Scene, settings: Settings) -> Means:
        net = self._nets[scene.slab]
        if net and settings.families:
            return FamilyMeans(self, net)
        return self._pair_means

    def _counts(self, scene: Scene, mean: Mean, line: int, sites: Sites) -> dict[str, Floats]:
        """This line's part in the mean over the edge's lines, foils and atoms."""
        if mean.counts is None:
            return {}
        share = sites.shares[scene.foils].sum() / len(sites.shares) / len(self.transitions[sites.edge])
        return dict(zip(scene.method.counts, share * mean.counts[:, line].T, strict=True))

    def _scenes(self, settings: Settings) -> list[Scene]:
        key = settings.accuracy, settings.folded
        scenes: list[Scene] = self._last_scenes.get(key, lambda: list(self._new_scenes(*key)))
        return scenes

    def _new_scenes(self, accuracy: float, folded: bool) -> Iterator[Scene]:
        stack, energy, method = self.stack, self.experiment.beam.energy, self.method(accuracy)
        is_shared = not self._cone and (self._aperture or self._pair_means.many_points)
        incoming = Waves(
            stack, self.solvers, method, self.meter, FIELD_BYTES, SHARED_IMPORTANCE if is_shared else 1
        )
        incoming.net = net.reflections if folded and (net := self._nets[stack.crystals[0]]) else None
        prepared, exits = Cache(HELD_BYTES * 9 // 8), _exits(self.transitions, method.loss_window * energy)
        partners = self._partners(incoming) if self._one_tilt and accuracy and not folded else None
        capacity = FIELD_BYTES // len(exits) if self._cone or self.experiment.layers else 4 << 20
        for loss, transitions in exits:
            outgoing, k = (
                Waves(stack, self._solvers_at(loss), method, self.meter, capacity),
                wavenumber(energy - loss),
            )
            outgoing.partners = partners or outgoing.partners
            outgoing.net = incoming.net if self._aperture and len(stack.crystals) == 1 else None
            for slab in sorted({sites.slab for sites in self.sites}):
                members = self._kinds(slab, transitions)
                for foils in stack.alike_foils(slab) if members else ():
                    lines = [self._lines(kind, k, stack.thicknesses[slab, foils]) for kind in members]
                    yield Scene(method, slab, foils, k, incoming, outgoing, lines, members, prepared)

    def _solvers_at(self, loss: float) -> list[FieldSolver]:
        if loss not in self._exit_solvers:
            energy, channels = (
                self.experiment.beam.energy - loss,
                self.experiment.model.channelling == "double",
            )
            self._exit_solvers[loss] = [
                FieldSolver(slab.medium, energy, True, channels) for slab in self.stack.slabs
            ]
        return self._exit_solvers[loss]

    def _kinds(self, slab: int, transitions: list[Transition]) -> list[list[tuple[Sites, Transition]]]:
        """The slab's transitions that can be summed together."""
        kinds: dict[tuple, list[tuple[Sites, Transition]]] = {}
        for line in transitions:
            for sites in self.sites:
                if (sites.edge, sites.slab) == (line.edge, slab):
                    key = sites.atoms, line.form_factor.blocks, line.form_factor.channels
                    kinds.setdefault(key, []).append((sites, line))
        return list(kinds.values())

    def _lines(self, members: list[tuple[Sites, Transition]], k: float, thickness: Floats) -> Lines:
        shifts = np.array([wavenumber(self.experiment.beam.energy - line.loss) - k for _, line in members])
        form_factors, normal = tuple(line.form_factor for _, line in members), self.experiment.geometry.normal
        return Lines(form_factors, shifts, members[0][0].atoms, thickness.copy(), normal, self.k)

    def _partners(self, incoming: Waves) -> list[Partners | None]:
        """Where one tilt serves the whole job, the outgoing beams near its bright ones matter most."""
        tilt = canonical(self.rotations, self.experiment.points(np.array([0]))[:, :2])[0][0].tolist()
        first = self.stack.crystals[0]
        field, blur = incoming.inside(first, 0, *tilt)[0], self.k * self.experiment.beam.convergence
        rotations = [
            np.array([operation.rotation for operation in slab.operations]) for slab in self.stack.slabs
        ]
        return [Partners.of(field, own, blur) for own in rotations]


def _exits(transitions: list[list[Transition]], window: float) -> list[tuple[float, list[Transition]]]:
    """The transitions that share an outgoing field, and the loss at which it is solved."""
    groups: list[list[Transition]] = []
    for transition in sorted((line for lines in transitions for line in lines), key=lambda line: line.loss):
        if groups and transition.loss - groups[-1][0].loss <= window:
            groups[-1].append(transition)
        else:
            groups.append([transition])
    return [((group[0].loss + group[-1].loss) / 2, group) for group in groups]
