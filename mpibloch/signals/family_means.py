"""The mean over a cone and an aperture, family by family (mpibloch/signals/families.py), as the terms of
an image."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.bloch.symmetry import distinct
from mpibloch.methods.base import Amplitudes, Bundles, Depths, Lines, Method
from mpibloch.setup.quadrature import Stencil
from mpibloch.signals import pairing
from mpibloch.signals.base import Settings, Share, Work
from mpibloch.signals.families import Family, Illumination, Net, components, one_of_each_orbit
from mpibloch.signals.ionising import Ionising
from mpibloch.signals.sampling import staggered
from mpibloch.signals.scenes import Mean, Means, Scene, by_node, kin_together, solve_count
from mpibloch.signals.waves import Waves

DEPTH_STEP = 12.0  # Å; on a zone axis the beats of bright waves are longer than twice this
FAMILY_SAMPLES = 32  # at most: what a pair of families at one depth counts for, among `Settings.samples`


@dataclass(frozen=True, eq=False)
class Kin:
    """Those fields of a family's members that belong together."""

    members: Integers
    k_z: Floats
    bundles: list  # for each of the scene's `Lines`

    @property
    def nbytes(self) -> int:
        return sum(bundle.nbytes for bundle in self.bundles)


class FamilyMeans(Means):
    def __init__(self, signal: Ionising, net: Net) -> None:
        super().__init__(signal)
        self.net = net

    def of(self, scene: Scene, points: Floats, settings: Settings, share: Share) -> Iterator[Mean]:
        classes, depths = self._plan(settings)
        if (Bundles, depths) not in scene.summers:
            scene.summers[Bundles, depths] = [scene.method.bundles(lines, depths) for lines in scene.lines]
        tilts, tilt_of = distinct(points[:, :2])
        for number, tilt in enumerate(tilts):
            own, illumination = (
                np.flatnonzero(tilt_of == number),
                self.signal.illumination(scene.slab, tilt, self.net, settings),
            )
            exits = self._exits(scene, points[own], settings)
            totals = self._totals(scene, scene.summers[Bundles, depths], illumination, *exits, classes, share)
            yield from (
                Mean(index, own, illumination.frequencies, total) for index, total in enumerate(totals)
            )

    def work(self, scene: Scene, points: Floats, settings: Settings) -> Work:
        """That of the first tilt, times the tilts."""
        tilts, tilt_of = distinct(points[:, :2])
        families = self.signal.illumination(scene.slab, tilts[0], self.net, settings).families
        aperture, exit_families = self._exits(scene, points[tilt_of == 0], settings)
        directions, sinks = (
            np.vstack([family.directions for family in families]),
            len(distinct(exit_families)[0]),
        )
        size, (classes, depths) = self.signal.size(scene.planes), self._plan(settings)
        field_seconds = (Method.price(scene.method, size) if settings.folded else scene.method.price(size))[0]
        columns = (
            len(directions)
            / len(families)
            * (depths.count * size.foils if settings.accuracy else 100 + self.signal.stack.series.sum())
        )
        pair_seconds = 3e-4 + size.planes * size.beams**2 * (1e-9 + 2e-10 * columns)
        common, divided = solve_count(directions, scene.incoming), solve_count(aperture.nodes, scene.outgoing)
        pairs, prepared = (
            len(families) * sinks * len(scene.lines) / classes,
            len(directions) + len(aperture.nodes),
        )
        if sinks == 1:
            common, divided = divided, common
        common, divided, pairs = len(tilts) * common, len(tilts) * divided, len(tilts) * pairs
        return Work(
            common,
            divided,
            pairs,
            field_seconds,
            pair_seconds,
            sinks if sinks > 1 else len(families),
            len(tilts) * prepared,
            "bundle",
        )

    def _divisions(self, settings: Settings) -> tuple[Integers, Integers]:
        """The aperture's are one more than the cone's, so that their differences resolve the forward peak."""
        cone = self.net.divisions(settings.cone_spacing)
        if not self.aperture:
            return cone, cone
        spaced = self.net.divisions(settings.aperture_spacing)
        return cone, np.where(self.net.real, np.maximum(cone + 1, spaced // 2), spaced)

    def _exits(self, scene: Scene, points: Floats, settings: Settings) -> tuple[Stencil, Integers]:
        """The outgoing nodes, and the indices of each one's family."""
        divisions = self._divisions(settings)[1]
        aperture = Stencil.of(self.aperture, scene.k, points[:, 2:], self.net.basis(divisions))
        if not self.aperture:
            return aperture, np.column_stack([np.arange(len(aperture.nodes)), aperture.indices[:, 0]])
        families = self.net.split(aperture.indices, divisions)[0]
        if len(points) == 1:
            return one_of_each_orbit(aperture, families, self.net, self.signal.stabiliser(points[0]))
        return aperture, families

    def _plan(self, settings: Settings) -> tuple[int, Depths]:
        """The classes of families that meet, and their depths."""
        assert self.cone is not None
        steps = self.signal.stack.thicknesses.max() / DEPTH_STEP
        if not self.aperture and not self.many_points:  # the fields cost more than all depths do
            return 1, Depths(4 * staggered(1, steps, settings.level).slots)
        incoming, outgoing = (
            max(
                1.0,
                shape.area
                * self.k**2
                / abs(np.linalg.det(self.net.basis(divisions)))
                / self.net.members(self.k * shape.radius),
            )
            if shape
            else 1.0
            for shape, divisions in zip((self.cone, self.aperture), self._divisions(settings), strict=True)
        )
        samples = settings.samples / min(self.net.members(self.k * self.cone.outer), FAMILY_SAMPLES)
        classes = pairing.class_count(incoming, outgoing, round(max(samples, settings.samples / 3)))
        pairs = incoming * outgoing / classes / math.sqrt(len(self.signal.rotations))
        return classes, staggered(max(1, math.ceil(samples / pairs - 0.1)), steps, settings.level)

    def _totals(
        self,
        scene: Scene,
        bundles: list[Bundles],
        illumination: Illumination,
        aperture: Stencil,
        exit_families: Integers,
        classes: int,
        share: Share,
    ) -> list[Complexes]:
        """For each of the scene's `Lines`, [point, term, line, foil, group, c, c′]."""
        families, (indices, family_of) = illumination.families, distinct(exit_families)
        classes_in = pairing.classes(np.array([family.index for family in families]), classes, False)
        classes_out = pairing.classes(indices, classes, True)
        served = by_node(replace(aperture, weights=classes * aperture.weights))
        exits = np.split(family_of.argsort(kind="stable"), np.bincount(family_of).cumsum()[:-1])
        innermost = [nodes[np.abs(aperture.nodes[nodes]).sum(axis=1).argmin()] for nodes in exits]
        sources, sinks = (
            np.arange(len(families)),
            kin_together(aperture.nodes[innermost], scene.outgoing.rotations),
        )
        sources, sinks = (
            (sources, share.of(sinks)) if len(sinks) >= share.count else (share.of(sources), sinks)
        )
        # Few families must cover the depth evenly. Without an aperture, a point's depths are the same in any
        # tile.
        turns_in = np.arange(len(families)) * pairing.STEPS[2] % 1
        turns_out = (indices @ pairing.STEPS[:2] % 1).argsort().argsort() / len(indices) * bool(self.aperture)
        has_beats = any(family.beat for family in families)

        def bundled(waves: Waves, directions: Floats, outgoing: bool, beats: bool) -> list[Kin]:
            fields = [waves.inside(scene.slab, scene.foils.start, x, y) for x, y in directions.tolist()]
            with self.meter.step("preparation", len(fields)):
                return [
                    Kin(
                        members,
                        np.array([f.k[2] for f in kin]),
                        [one.bundle(kin, outgoing, beats) for one in bundles],
                    )
                    for members, kin in components(fields, directions)
                ]

        chunks = scene.in_chunks(
            sources,
            lambda n: (bundles[0], families[n].directions.tobytes()),
            lambda n: bundled(scene.incoming, families[n].directions, False, bool(families[n].beat)),
        )
        totals = [
            np.zeros((aperture.rows[-1] + 1, len(illumination.frequencies), *lines.shape), complex)
            for lines in scene.lines
        ]
        for numbers, held in chunks:
            for sink in sinks.tolist():
                met = [
                    (n, kin)
                    for n, kins in zip(numbers, held, strict=True)
                    for kin in kins
                    if classes_in[n] == classes_out[sink]
                ]
                for outgoing in (
                    bundled(scene.outgoing, aperture.nodes[exits[sink]], True, has_beats) if met else ()
                ):
                    points, weights_pm = _weights_of([served[node] for node in exits[sink][outgoing.members]])
                    for (number, kin), index in (
                        (pair, index) for pair in met for index in range(len(bundles))
                    ):
                        family, turn = families[number], (turns_in[number] + turns_out[sink]) % 1
                        with self.meter.step("bundle"):
                            for piece in bundles[index].amplitudes(
                                kin.bundles[index], outgoing.bundles[index], turn, family.beat
                            ):
                                self.meter.poll()
                                piece = self._in_phase(scene, scene.lines[index], family, kin, piece)
                                terms, values = _terms(
                                    scene.lines[index], family, kin.members, piece, weights_pm
                                )
                                totals[index][:, :, :, piece.foils][np.ix_(points, terms)] += values
        return totals

    def _in_phase(
        self, scene: Scene, lines: Lines, family: Family, kin: Kin, piece: Amplitudes
    ) -> Amplitudes:
        """Ã = A exp(iG·u + iδz), with u from the cells' common origin and z from the entrance surface."""
        if not self.signal.experiment.probe:
            return piece
        stack, g = self.signal.stack, family.reflections[kin.members]
        at_atoms = (lines.atoms.positions + stack.slabs[scene.slab].medium.origin) @ g.T
        in_depth = (stack.depths[scene.slab, scene.foils.start] + piece.depths)[:, :, None] * (
            kin.k_z - kin.k_z[0] - g[:, 2]
        )
        phases = np.exp(1j * (at_atoms[:, None, None] + in_depth[:, None, None])).astype(piece.values.dtype)
        return replace(piece, values=piece.values * phases[..., None])


def _weights_of(served: list[tuple[Integers, Floats]]) -> tuple[Integers, Floats]:
    """The points that these nodes serve, and the weights as [point, node]."""
    points, rows = np.unique(np.concatenate([points for points, _ in served]), return_inverse=True)
    columns = np.repeat(range(len(served)), [len(weights) for _, weights in served])
    weights_pm = np.zeros((len(points), len(served)))
    weights_pm[rows, columns] = np.concatenate([weights for _, weights in served])
    return points, weights_pm


def _terms(
    lines: Lines, family: Family, members: Integers, piece: Amplitudes, weights_pm: Floats
) -> tuple[Integers, Complexes]:
    """The family's terms, and X = Σ w_m w_G(n) ⟨Ã_n Ã*_n+G⟩ of each as [point, term, line, foil, group,
    c, c′]."""
    (first, second), term_of, weights = family.among(members)
    terms, term_of = np.unique(term_of, return_inverse=True)
    a = piece.values.reshape(*piece.values.shape[:3], -1, lines.channels, *piece.values.shape[4:])
    a = a.transpose(0, 1, 2, 6, 4, 3, 5, 7)  # [line, foil, atom, n, c, block, depth, m]

    def products(a: Numbers, weights_m: Floats) -> Numbers:
        weighted = a * np.outer(piece.weights, weights_m).astype(a.real.dtype)
        return _products(
            weighted.reshape(*a.shape[:5], -1), a.conj().reshape(*a.shape[:5], -1), first, second
        )

    by_point = len(weights_pm) < weights_pm.shape[1]  # else by node, of which there are then fewer
    x = np.array(
        [products(a, row) for row in weights_pm]
        if by_point
        else [products(a[..., [m]], np.ones(1)) for m in range(a.shape[-1])]
    )
    x = np.tensordot((term_of == np.arange(len(terms))[:, None]) * weights, x, (1, 1)).swapaxes(0, 1)
    x = np.moveaxis(np.tensordot(lines.atoms.shares, x, (1, 4)), 0, 4)
    x = x if by_point else np.tensordot(weights_pm, x, 1)
    # Times exp(iθ), the real part of this is pack of the Hermitian part of X exp(iθ).
    return terms, ((1 - 1j) * x + (1 + 1j) * x.swapaxes(-1, -2)) / 2


def _products(left: Numbers, right: Numbers, first: Integers, second: Integers) -> Numbers:
    """Σ left[…, first, c, :] right[…, second, c′, :] as [product, line, foil, atom, c, c′]."""
    if len(first) <= 2 * left.shape[3]:
        return np.moveaxis(left[:, :, :, first] @ right[:, :, :, second].swapaxes(-1, -2), 3, 0)
    *outer, members, size, _ = left.shape
    rows = (*outer, members * size, -1)
    whole = left.reshape(rows) @ right.reshape(rows).swapaxes(-1, -2)
    return whole.reshape(*outer, members, size, members, size)[:, :, :, first, :, second]
