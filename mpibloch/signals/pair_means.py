"""The mean over a cone and an aperture as Σ w_n w_m R(n, m), over pairs of their nodes."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.symmetry import distinct
from mpibloch.methods.amorphous import AmorphousSums
from mpibloch.methods.base import Depths, Sums
from mpibloch.setup.quadrature import Stencil, square
from mpibloch.signals import pairing
from mpibloch.signals.base import Settings, Share, Work
from mpibloch.signals.sampling import inner_nodes, staggered
from mpibloch.signals.scenes import Mean, Means, Scene, by_node, kin_together, solve_count
from mpibloch.signals.waves import Waves

FAINT_NODE = 0.015  # of the largest weight: sampled means do without the nodes below it, a third of all
MAX_DEPTHS, MAX_COLUMNS = 24, 160  # in a slot, and over all foils; past them the closed form is the cheaper
DEPTH_STEP = 7.0  # Å; the beats of bright waves are longer than twice this
SAMPLED_PRICE = 0.3  # of a pair at a few depths, beside one in closed form


class PairMeans(Means):
    def of(self, scene: Scene, points: Floats, settings: Settings, share: Share) -> Iterator[Mean]:
        tilts, tilt_of = distinct(points[:, :2])
        cone, aperture = self._stencils(scene, tilts, points[:, 2:], settings)
        totals = self._totals(
            scene, self._sums(scene, settings), cone, tilt_of, aperture, self._classes(settings), share
        )
        for index, (lines, total) in enumerate(zip(scene.lines, totals, strict=True)):
            r, counts = np.split(total, [math.prod(lines.shape[1:])], axis=2)
            yield Mean(
                index, np.arange(len(points)), np.zeros((1, 3)), r.reshape(-1, 1, *lines.shape), counts
            )

    def work(self, scene: Scene, points: Floats, settings: Settings) -> Work:
        tilts = distinct(points[:, :2])[0]
        cone, aperture = self._stencils(scene, tilts, points[:, 2:], settings)
        field_seconds, pair_seconds = scene.method.price(self.signal.size(scene.planes))
        pair_seconds *= (SAMPLED_PRICE if self._depths(settings).count else 1) / len(scene.lines)
        # Close points share all their pairs, and distant ones none.
        pairs = min(
            len(cone.weights) / len(tilts) * len(aperture.weights), len(cone.nodes) * len(aperture.nodes)
        )
        pairs *= len(scene.lines) / self._classes(settings)
        common, divided = solve_count(cone.nodes, scene.incoming), solve_count(aperture.nodes, scene.outgoing)
        parts = max(len(cone.nodes), len(aperture.nodes)) // 2 if settings.level else 1
        if not _divides_aperture(cone, aperture):
            common, divided = divided, common
        return Work(common, divided, pairs, field_seconds, pair_seconds, max(1, parts), len(aperture.nodes))

    def _stencils(
        self, scene: Scene, tilts: Floats, exits: Floats, settings: Settings
    ) -> tuple[Stencil, Stencil]:
        cone = Stencil.of(self.cone, self.k, tilts, square(settings.cone_spacing, settings.turned))
        aperture = Stencil.of(
            self.aperture, scene.k, exits, square(settings.aperture_spacing, settings.turned)
        )
        if settings.samples:
            return cone.without_faint(FAINT_NODE), aperture.without_faint(FAINT_NODE)
        return cone, aperture

    def _classes(self, settings: Settings) -> int:
        cone = inner_nodes(self.cone, self.k, settings.cone_spacing)
        aperture = inner_nodes(self.aperture, self.k, settings.aperture_spacing)
        return pairing.class_count(cone, aperture, settings.samples)

    def _depths(self, settings: Settings) -> Depths:
        """Few depths pay where the sums cost more than the fields."""
        stack, count = self.signal.stack, settings.depths
        pays = (
            (self.aperture or self.many_points)
            and count <= MAX_DEPTHS
            and count * stack.series.size <= MAX_COLUMNS
        )
        if not (settings.accuracy and count and pays):
            return Depths()
        return staggered(count, stack.thicknesses.max() / DEPTH_STEP, settings.level)

    def _sums(self, scene: Scene, settings: Settings) -> list[Sums]:
        depths, amorphous = self._depths(settings), self.signal.stack.slabs[scene.slab].amorphous
        if depths not in scene.summers:
            scene.summers[depths] = [
                AmorphousSums(lines, scene.method.counts) if amorphous else scene.method.sums(lines, depths)
                for lines in scene.lines
            ]
        return list(scene.summers[depths])

    def _totals(
        self,
        scene: Scene,
        sums: list[Sums],
        cone: Stencil,
        tilt_of: Integers,
        aperture: Stencil,
        classes: int,
        share: Share,
    ) -> list[Floats]:
        """For each of the scene's `Lines`, [point, line, number] as `Sums.pairs` gives them."""
        classes_in, classes_out = (
            pairing.classes(cone.indices, classes, False),
            pairing.classes(aperture.indices, classes, True),
        )
        served, weights_in = by_node(aperture), classes * cone.dense()
        sources, sinks = (
            kin_together(cone.nodes, scene.incoming.rotations),
            kin_together(aperture.nodes, scene.outgoing.rotations),
        )
        if _divides_aperture(cone, aperture):
            sinks = share.of(sinks)
        else:
            sources = share.of(sources)

        def prepared(waves: Waves, direction: list[float], turn: float | None) -> list[list]:
            fields = waves.inside(scene.slab, scene.foils.start, *direction)
            with self.meter.step("preparation", len(fields)):
                return [[one.prepare(field, turn) for one in sums] for field in fields]

        directions, turns = cone.nodes.tolist(), pairing.turns(cone.indices).tolist()
        chunks = scene.in_chunks(
            sources,
            lambda n: (sums[0], *directions[n]),
            lambda n: prepared(scene.incoming, directions[n], turns[n]),
        )
        numbers = [math.prod(lines.shape[1:]) + len(scene.method.counts) for lines in scene.lines]
        totals = [
            np.zeros((len(tilt_of), lines.shape[0] * n))
            for lines, n in zip(scene.lines, numbers, strict=True)
        ]
        for nodes, held in chunks:
            nodes, fields = (
                np.repeat(nodes, [len(kin) for kin in held]),
                [field for kin in held for field in kin],
            )
            of_class = [np.flatnonzero(classes_in[nodes] == number) for number in range(classes)]
            weights_of_class = [weights_in[:, nodes[met]] for met in of_class]
            for node, number in zip(sinks.tolist(), classes_out[sinks].tolist(), strict=True):
                (points, weights_out), met, weights_pn = (
                    served[node],
                    of_class[number],
                    weights_of_class[number],
                )
                if len(weights_pn) > 1:
                    needed = (weights_pn := weights_pn[tilt_of[points]]).any(axis=0)
                    met, weights_pn = met[needed], weights_pn[:, needed]
                for outgoing in (
                    prepared(scene.outgoing, aperture.nodes[node].tolist(), None) if len(met) else ()
                ):
                    for index, one in enumerate(sums):
                        r = self._pairs(one, [fields[n][index] for n in met.tolist()], outgoing[index])
                        totals[index][points] += weights_out[:, None] * (weights_pn @ r.reshape(len(r), -1))
        return [total.reshape(len(total), -1, n) for total, n in zip(totals, numbers, strict=True)]

    def _pairs(self, sums: Sums, incoming: list, outgoing: Any) -> Floats:
        """In batches that are short enough for a stop to be heard."""
        parts = []
        for start in range(0, len(incoming), sums.batch):
            batch = incoming[start : start + sums.batch]
            with self.meter.step("pair", len(batch)):
                parts.append(sums.pairs(batch, outgoing))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _divides_aperture(cone: Stencil, aperture: Stencil) -> bool:
    """Whether shares take parts of the aperture, and each the whole cone; or the reverse."""
    return 8 * len(aperture.nodes) >= len(cone.nodes)
