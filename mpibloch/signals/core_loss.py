"""The energy-loss signal: C Σ W R at each point, averaged over the cone and the aperture."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.bloch.dressing import Partners
from mpibloch.bloch.field import FieldSolver
from mpibloch.bloch.folding import folded
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.constants import wavenumber
from mpibloch.inelastic.transitions import Transition, edge_transitions
from mpibloch.methods.amorphous import AmorphousSums
from mpibloch.methods.base import Choice, Depths, Lines, Method
from mpibloch.methods.table import METHODS
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.quadrature import Stencil, square
from mpibloch.signals import pairing
from mpibloch.signals.base import Meter, Settings, Share, Work
from mpibloch.signals.cache import Cache
from mpibloch.signals.families import Net, one_of_each_orbit
from mpibloch.signals.ionising import Ionising, Part, Sites
from mpibloch.signals.layout import Layout
from mpibloch.signals.means import HELD_BYTES, Scene, family_means, plane_wave_means
from mpibloch.signals.sampling import Discs, inner_nodes
from mpibloch.signals.waves import Waves

FIELD_BYTES = 128 << 20  # of each side's fields, where directions come back
SHARED_IMPORTANCE = 10.0  # of an incoming field that serves many sums
MANY_POINTS = 12  # at one tilt: from here on a cone's sums cost more than its fields
FAINT_NODE = 0.015
MANY_MEMBERS = 40  # pairs between two families, from which on they are cheaper together than pair by pair
FOLDED_MEMBERS, FOLDED_BEAMS = (
    12,
    100,
)  # from which on one whole solve is cheaper than a family's dressed ones
MAX_DEPTHS = 24  # past this many in a slot, the closed form is the cheaper
MAX_COLUMNS = 160  # and so it is past this many over all foils
DEPTH_STEP = 7.0  # Å between depths at the first level: the beats of bright waves are longer than twice this
FAMILY_DEPTH_STEP = 12.0  # on a zone axis the beats are slower
FAMILY_SAMPLES = 32  # a pair of families at one depth counts as this many samples


@dataclass(frozen=True, eq=False)
class Stage:
    """A scene, and for each of its `Lines` the sites and transitions that they stand for."""

    scene: Scene
    k: float  # of the outgoing wave
    foils: slice
    members: list[list[tuple[Sites, Transition]]]
    summers: dict = field(default_factory=dict)


class CoreLoss(Ionising):
    def __init__(self, experiment: Experiment, choice: Choice, meter: Meter) -> None:
        super().__init__(experiment, choice, meter)
        self.transitions = [
            edge_transitions(i, edge, self.groups[i]) for i, edge in enumerate(experiment.edges)
        ]
        self._counts, axes = METHODS[choice.name].counts, self.site_axes()
        axes |= {f"counts/{name}": (("edge", len(self.groups)),) for name in self._counts}
        for index, (edge, lines) in enumerate(zip(experiment.edges, self.transitions, strict=True)):
            if experiment.store_channels and edge.model == "dipole":
                site, foils = axes[f"edges/{index}/site_intensity"]
                axes[f"edges/{index}/channels"] = (
                    ("line", len(lines)),
                    site,
                    ("channel", 3),
                    ("channel", 3),
                    foils,
                )
                self.constants[f"edges/{index}/losses"] = [line.loss for line in lines]
                self.constants[f"edges/{index}/weights"] = [line.weights for line in lines]
        self.layout = Layout(axes)
        self._cone, self._aperture = experiment.beam.cone, experiment.detector.shape
        tilts = experiment.beam.tilt.x.size * experiment.beam.tilt.y.size
        self._one_tilt, self._per_tilt = (
            tilts == 1,
            experiment.detector.positions.x.size * experiment.detector.positions.y.size,
        )
        self._exit_solvers: dict[float, list[FieldSolver]] = {}
        self._last_stages: tuple[tuple, Method, list[Stage]] | None = None

    def parts(self, points: Floats, settings: Settings, share: Share) -> Iterator[Part]:
        tilts, tilt_of = distinct(points[:, :2])
        method, stages = self._stages(settings)
        for stage in stages:
            net = self._nets[stage.scene.slab] if settings.level else None
            if net is None or not method.has_bundles or not (settings.accuracy or self.experiment.probe):
                yield from self._plane_wave_parts(method, stage, points, tilts, tilt_of, settings, share)
                continue
            for number, tilt in enumerate(tilts):
                own = np.flatnonzero(tilt_of == number)
                yield from self._family_parts(method, stage, net, own, tilt, points[own, 2:], settings, share)

    def sampling(self, level: int, tolerance: float | None) -> Settings | None:
        energy = self.experiment.beam.energy
        peak = min(self.k - wavenumber(energy - line.loss) for lines in self.transitions for line in lines)
        net = next(filter(None, self._nets), None) if tolerance or self.experiment.probe else None
        return Discs(self._cone, self._aperture, self.k, peak, net).at(level, tolerance)

    def work(self, points: Floats, settings: Settings) -> Work:
        method, stages = self._stages(settings)
        points = distinct(canonical(self._rotations, points)[0])[0]
        tilts, stage = distinct(points[:, :2])[0], stages[0]
        planes = sum(
            lines.planes * lines.shape[0] * len(lines.atoms.positions) for lines in stage.scene.lines
        )
        size, net = self.size(planes), self._nets[stage.scene.slab] if settings.level else None
        field_seconds, pair_seconds = method.price(size)
        by_family = (
            net is not None and method.has_bundles and bool(settings.accuracy or self.experiment.probe)
        )
        bases = (
            self._family_bases(net, settings)
            if net and by_family
            else (square(settings.cone_spacing), square(settings.aperture_spacing))
        )
        cone, aperture = (
            Stencil.of(self._cone, self.k, tilts, bases[0]),
            Stencil.of(self._aperture, stage.k, points[:, 2:], bases[1]),
        )
        solved_in, solved_out = (
            len(distinct(canonical(waves.rotations, stencil.nodes)[0])[0])
            for waves, stencil in ((stage.scene.incoming, cone), (stage.scene.outgoing, aperture))
        )
        if net and settings.folded:
            solved_in, solved_out = (
                len(
                    distinct(
                        canonical(stage.scene.incoming.rotations, folded(s.nodes, net.reflections))[0].round(
                            6
                        )
                    )[0]
                )
                for s in (cone, aperture)
            )
            field_seconds = Method.price(method, size)[0]
        solved_out *= len(stages) * len(self.stack.slabs) ** 2
        if net and by_family:
            families_in, families_out = self._family_counts(net, settings)
            families_out = (
                min(families_out, len(aperture.nodes)) if self._aperture else len(points) / len(tilts)
            )
            classes, depths = self._family_plan(net, settings)
            pairs, members = (
                len(tilts) * families_in * families_out / classes,
                len(cone.nodes) / len(tilts) / families_in,
            )
            count = depths.count if settings.accuracy else 100 + self.stack.series.mean()
            pair_seconds = 3e-4 + planes * size.beams**2 * (1e-9 + 2e-10 * members * count * size.foils)
            if self.experiment.probe:
                oblique = sum(
                    bool(f.beat)
                    for f in self.illumination(stage.scene.slab, tilts[0], net, settings).families
                )
                solved_in, pairs = solved_in + 2 * oblique * len(tilts), pairs * (1 + oblique / families_in)
            return Work(
                solved_in,
                solved_out,
                pairs * len(stages),
                field_seconds,
                pair_seconds,
                int(max(families_in, families_out)),
                len(cone.nodes) + len(aperture.nodes),
                "bundle",
            )
        apart = (
            len(cone.weights) / len(tilts) * len(aperture.weights)
        )  # close points share all pairs, distant ones none
        pairs = min(apart, len(cone.nodes) * len(aperture.nodes)) / self._classes(settings)
        if self._depths(settings).count:
            pair_seconds /= 4
        pairs *= sum(len(stage.scene.lines) for stage in stages) * len(self.stack.slabs) ** 2
        pair_seconds /= len(stage.scene.lines)
        if len(cone.nodes) > 2 * len(aperture.nodes):
            solved_in, solved_out = solved_out, solved_in
        parts = max(len(cone.nodes), len(aperture.nodes)) // 2 if settings.level else 1
        return Work(
            solved_in,
            solved_out,
            pairs,
            field_seconds,
            pair_seconds,
            max(1, parts),
            len(aperture.nodes) * len(stages),
        )

    def can_fold(self) -> bool:
        net, radius = (
            self._nets[0],
            self.k * max(self.experiment.beam.convergence, self.experiment.detector.aperture),
        )
        return (
            net is not None
            and all(net.real)
            and net.members(radius) >= FOLDED_MEMBERS
            and len(self.first_beams.T) >= FOLDED_BEAMS
        )

    def working_bytes(self) -> int:
        channels = max(line.form_factor.channels for lines in self.transitions for line in lines)
        size = self.size(channels)
        needed = METHODS[self.choice.name](self.choice).working_bytes(size) + 16 * channels * size.beams**2
        if self._cone or not self._one_tilt:
            needed += HELD_BYTES + 2 * FIELD_BYTES
        return needed + (100 << 20) * (size.foils > 1)

    @cached_property
    def _nets(self) -> list[Net | None]:
        """For each slab, the net by which directions are taken in families, if they are."""
        nets: list[Net | None] = [None] * len(self.stack.slabs)
        if not self._cone or not (
            self.experiment.probe or (self._aperture and self.experiment.geometry.normal[2] == 1)
        ):
            return nets
        radii = self.k * self._cone.outer, self.k * self._aperture.radius if self._aperture else 0
        for slab in {sites.slab for sites in self.sites if not self.stack.slabs[sites.slab].amorphous}:
            net = self.net(slab, 2 * max(radii))
            fits = (
                all(net.real) and net.lengths.min() > 0.45
            )  # else its nodes would lie closer than any needs
            if self.experiment.probe or (
                fits and net.members(radii[0]) * net.members(radii[1]) > MANY_MEMBERS
            ):
                nets[slab] = net
        return nets

    def _plane_wave_parts(
        self,
        method: Method,
        stage: Stage,
        points: Floats,
        tilts: Floats,
        tilt_of: Integers,
        settings: Settings,
        share: Share,
    ) -> Iterator[Part]:
        cone = Stencil.of(self._cone, self.k, tilts, square(settings.cone_spacing))
        aperture = Stencil.of(self._aperture, stage.k, points[:, 2:], square(settings.aperture_spacing))
        if settings.samples:
            cone, aperture = cone.without_faint(FAINT_NODE), aperture.without_faint(FAINT_NODE)
        depths = self._depths(settings)
        if depths not in stage.summers:
            amorphous = self.stack.slabs[stage.scene.slab].amorphous
            stage.summers[depths] = [
                AmorphousSums(lines, method.counts) if amorphous else method.sums(lines, depths)
                for lines in stage.scene.lines
            ]
        totals = plane_wave_means(
            stage.scene, stage.summers[depths], cone, tilt_of, aperture, self._classes(settings), share
        )
        for lines, members, total in zip(stage.scene.lines, stage.members, totals, strict=True):
            size = math.prod(lines.shape[1:])
            for line, (sites, transition) in enumerate(members if total is not None else ()):
                parts = (
                    len(self.transitions[sites.edge])
                    * len(self.stack.series)
                    / len(lines.thickness)
                    / sites.shares[stage.foils].mean()
                )
                counts = {
                    name: values / parts
                    for name, values in zip(method.counts, total[:, line, size:].T, strict=True)
                }
                values = total[:, None, line, :size].reshape(len(points), 1, *lines.shape[1:])
                yield self._part(
                    np.arange(len(points)),
                    sites,
                    transition,
                    stage,
                    np.zeros((1, 3)),
                    values,
                    settings,
                    counts,
                )

    def _family_parts(
        self,
        method: Method,
        stage: Stage,
        net: Net,
        points: Integers,
        tilt: Floats,
        centres: Floats,
        settings: Settings,
        share: Share,
    ) -> Iterator[Part]:
        scene, (classes, depths) = stage.scene, self._family_plan(net, settings)
        illumination = self.illumination(scene.slab, tilt, net, settings)
        aperture = Stencil.of(self._aperture, stage.k, centres, self._family_bases(net, settings)[1])
        if self._aperture:
            families = net.split(aperture.indices, self._aperture_divisions(net, settings))[0]
        else:
            families = np.column_stack([np.arange(len(aperture.nodes)), aperture.indices[:, 0]])
        if self._aperture and settings.accuracy and len(points) == 1:
            aperture, families = one_of_each_orbit(
                aperture, families, net, self._stabiliser(np.append(tilt, centres))
            )
        if (depths, net) not in stage.summers:
            stage.summers[depths, net] = [method.bundles(lines, depths) for lines in scene.lines]
        totals = family_means(
            scene, stage.summers[depths, net], illumination, aperture, families, classes, share
        )
        for members, total in zip(stage.members, totals, strict=True):
            for line, (sites, transition) in enumerate(members):
                yield self._part(
                    points, sites, transition, stage, illumination.frequencies, total[:, :, line], settings
                )

    def _part(
        self,
        points: Integers,
        sites: Sites,
        transition: Transition,
        stage: Stage,
        frequencies: Floats,
        r: Numbers,
        settings: Settings,
        counts: dict[str, Floats] | None = None,
    ) -> Part:
        area = self._aperture.area if self._aperture and settings.level else 1
        values, weights = area * transition.prefactor * r, transition.weights[:, sites.groups]
        return Part(
            points,
            sites,
            stage.foils,
            frequencies,
            values,
            weights,
            transition.form_factor,
            transition.line,
            counts,
        )

    def _classes(self, settings: Settings) -> int:
        cone = inner_nodes(self._cone, self.k, settings.cone_spacing)
        return pairing.class_count(
            cone, inner_nodes(self._aperture, self.k, settings.aperture_spacing), settings.samples
        )

    def _depths(self, settings: Settings) -> Depths:
        """Few depths pay where the sums cost more than the fields."""
        many_sums = self._aperture or self._per_tilt >= MANY_POINTS
        if (
            settings.accuracy
            and many_sums
            and 0 < settings.depths <= MAX_DEPTHS
            and self.stack.series.size * settings.depths <= MAX_COLUMNS
        ):
            return self._staggered(settings.depths, settings)
        return Depths()

    def _staggered(self, count: int, settings: Settings, step: float = DEPTH_STEP) -> Depths:
        wanted = min(max(self.stack.thicknesses.max() / step, 16), 200) * 1.2 ** (settings.level - 1)
        return Depths(count, math.ceil(wanted / count) | 1)

    def _aperture_divisions(self, net: Net, settings: Settings) -> Integers:
        """One more than the cone's, so that the two lattices' differences are fine enough for the forward
        peak."""
        divisions = net.divisions(settings.cone_spacing)
        return np.where(
            net.real,
            np.maximum(divisions + 1, net.divisions(2 * settings.aperture_spacing)),
            net.divisions(settings.aperture_spacing),
        )

    def _family_bases(self, net: Net, settings: Settings) -> tuple[Floats, Floats]:
        aperture = net.basis(self._aperture_divisions(net, settings)) if self._aperture else square(0)
        return net.basis(net.divisions(settings.cone_spacing)), aperture

    def _family_counts(self, net: Net, settings: Settings) -> tuple[float, float]:
        """About how many families carry the weight of the cone, and of one aperture."""
        counts = []
        for shape, basis in zip((self._cone, self._aperture), self._family_bases(net, settings), strict=True):
            nodes = shape.area * self.k**2 / abs(np.linalg.det(basis)) if shape else 1
            counts.append(max(1.0, nodes / net.members(self.k * shape.radius)) if shape else 1.0)
        return counts[0], counts[1]

    def _family_plan(self, net: Net, settings: Settings) -> tuple[int, Depths]:
        incoming, outgoing = self._family_counts(net, settings)
        members = net.members(self.k * self._cone.outer) if self._cone else 1
        if not self._aperture and self._per_tilt < MANY_POINTS:  # the fields cost more than all depths do
            return 1, Depths(2 * self._staggered(1, settings).slots)
        samples = settings.samples / min(members, FAMILY_SAMPLES)
        classes = pairing.class_count(incoming, outgoing, round(max(samples, settings.samples / 3)))
        pairs = incoming * outgoing / classes / math.sqrt(len(self._rotations))
        return classes, self._staggered(max(1, math.ceil(samples / pairs - 0.1)), settings, FAMILY_DEPTH_STEP)

    def _stages(self, settings: Settings) -> tuple[Method, list[Stage]]:
        if self._last_stages is None or self._last_stages[0] != (settings.accuracy, settings.folded):
            method = self.method(settings.accuracy)
            self._last_stages = (
                (settings.accuracy, settings.folded),
                method,
                list(self._new_stages(method, settings.folded)),
            )
        return self._last_stages[1:]

    def _new_stages(self, method: Method, folds: bool) -> Iterator[Stage]:
        experiment, stack, energy = self.experiment, self.stack, self.experiment.beam.energy
        shared = not self._cone and (self._aperture or self._per_tilt >= MANY_POINTS)
        incoming = Waves(
            stack, self.solvers, method, self.meter, FIELD_BYTES, SHARED_IMPORTANCE if shared else 1
        )
        incoming.net = net.reflections if folds and (net := self._nets[0]) else None
        prepared, exits = (
            Cache(HELD_BYTES + (32 << 20)),
            _exits(self.transitions, method.loss_window * energy),
        )
        partners = self._partners(incoming) if self._one_tilt and method.loss_window else None
        capacity = FIELD_BYTES // len(exits) if self._cone or experiment.layers else 4 << 20
        for loss, transitions in exits:
            if loss not in self._exit_solvers:
                channels = experiment.model.channelling == "double"
                self._exit_solvers[loss] = [
                    FieldSolver(slab.medium, energy - loss, True, channels) for slab in stack.slabs
                ]
            outgoing, k = (
                Waves(stack, self._exit_solvers[loss], method, self.meter, capacity),
                wavenumber(energy - loss),
            )
            outgoing.partners = partners or outgoing.partners
            outgoing.net = incoming.net if self._aperture and len(stack.slabs) == 1 else None
            for slab in sorted({sites.slab for sites in self.sites}):
                kinds: dict[tuple, list[tuple[Sites, Transition]]] = {}
                for sites, line in (
                    (s, t) for t in transitions for s in self.sites if (s.edge, s.slab) == (t.edge, slab)
                ):
                    kinds.setdefault(
                        (sites.atoms, line.form_factor.blocks, line.form_factor.channels), []
                    ).append((sites, line))
                for foils in stack.alike_foils(slab) if kinds else ():
                    lines = [
                        self._lines(members, k, stack.thicknesses[slab, foils]) for members in kinds.values()
                    ]
                    start, origin = stack.depths[slab, foils.start], stack.slabs[slab].medium.origin
                    scene = Scene(
                        slab, foils.start, start, origin, incoming, outgoing, lines, self.meter, prepared
                    )
                    yield Stage(scene, k, foils, list(kinds.values()))

    def _lines(self, members: list[tuple[Sites, Transition]], k: float, thickness: Floats) -> Lines:
        shifts = np.array([wavenumber(self.experiment.beam.energy - line.loss) - k for _, line in members])
        form_factors = tuple(line.form_factor for _, line in members)
        return Lines(
            form_factors,
            shifts,
            members[0][0].atoms,
            thickness.copy(),
            self.experiment.geometry.normal,
            self.k,
        )

    def _partners(self, incoming: Waves) -> list[Partners | None]:
        """Where one tilt serves the whole job, the outgoing beams near its bright ones matter most."""
        tilt = canonical(self._rotations, self.experiment.points(np.array([0]))[:, :2])[0][0].tolist()
        field, blur = incoming.inside(0, 0, *tilt)[0], self.k * self.experiment.beam.convergence
        return [
            Partners.of(field, np.array([op.rotation for op in slab.operations]), blur)
            for slab in self.stack.slabs
        ]


def _exits(transitions: list[list[Transition]], window: float) -> list[tuple[float, list[Transition]]]:
    """The transitions that share an outgoing field, and the loss at which it is solved."""
    groups: list[list[Transition]] = []
    for transition in sorted((line for lines in transitions for line in lines), key=lambda line: line.loss):
        if groups and transition.loss - groups[-1][0].loss <= window:
            groups[-1].append(transition)
        else:
            groups.append([transition])
    return [((group[0].loss + group[-1].loss) / 2, group) for group in groups]
