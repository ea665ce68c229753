"""The channel matrices of one scene, averaged over a cone and an aperture."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.methods.base import Amplitudes, Bundles, Lines, Sums
from mpibloch.setup.quadrature import Stencil
from mpibloch.signals import pairing
from mpibloch.signals.base import Meter, Share
from mpibloch.signals.cache import Cache
from mpibloch.signals.families import Family, Illumination, components
from mpibloch.signals.waves import Waves

HELD_BYTES = 192 << 20  # of prepared incoming fields


@dataclass(frozen=True, eq=False)
class Scene:
    """The atoms of one slab, in the foils that have the same waves there, and one outgoing energy."""

    slab: int
    foil: int  # the first
    start: float  # the depth at which the slab begins
    origin: Floats  # of its primitive cell
    incoming: Waves
    outgoing: Waves
    lines: list[Lines]
    meter: Meter
    prepared: Cache

    def in_chunks(
        self, items: Integers, key: Callable[[int], Hashable], prepare: Callable[[int], Any]
    ) -> Iterator[tuple[Integers, list]]:
        """As many prepared incoming items at a time as may be held."""
        held: list = []
        size = 0
        for end, item in enumerate(items.tolist(), 1):
            held.append(self.prepared.get(name := key(item), partial(prepare, item)))
            size += self.prepared.size(name)
            if size > HELD_BYTES or end == len(items):
                yield items[end - len(held) : end], held
                held, size = [], 0


def kin_together(nodes: Floats, rotations: Floats) -> Integers:
    """An order in which the directions that share a solve follow each other."""
    return np.lexsort(canonical(rotations, nodes)[0].T[::-1])


def _by_node(aperture: Stencil) -> list[tuple[Integers, Floats]]:
    """The positions that each node serves, and its weights there."""
    order = aperture.columns.argsort(kind="stable")
    cuts = np.bincount(aperture.columns).cumsum()[:-1]
    return list(
        zip(np.split(aperture.rows[order], cuts), np.split(aperture.weights[order], cuts), strict=True)
    )


def plane_wave_means(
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
    turns = pairing.turns(cone.indices).tolist()
    served, weights_in = _by_node(pairing.by_class(aperture, classes_out, classes)), cone.dense()
    sources = kin_together(cone.nodes, scene.incoming.rotations)
    sinks = kin_together(aperture.nodes, scene.outgoing.rotations)
    if 2 * len(sinks) >= len(sources) or len(sinks) >= 4 * share.count:
        sinks = share.of(sinks)
    else:
        sources = share.of(sources)

    def prepared(waves: Waves, direction: list[float], turn: float | None) -> list[list]:
        fields = waves.inside(scene.slab, scene.foil, *direction)
        with scene.meter.step("preparation", len(fields)):
            return [[one.prepare(field, turn) for one in sums] for field in fields]

    directions = cone.nodes.tolist()
    chunks = scene.in_chunks(
        sources,
        lambda n: (sums[0], *directions[n]),
        lambda n: prepared(scene.incoming, directions[n], turns[n]),
    )
    totals: list[Any] = [None] * len(sums)
    for nodes, held in chunks:
        nodes = np.repeat(nodes, [len(fields) for fields in held])
        fields, weights_tn = [field for fields in held for field in fields], weights_in[:, nodes]
        of_class = [np.flatnonzero(classes_in[nodes] == number) for number in range(classes)]
        for node in sinks.tolist():
            (points, weights_out), met = served[node], of_class[classes_out[node]]
            weights_pn = weights_tn[:, met] if len(weights_tn) == 1 else weights_tn[tilt_of[points]][:, met]
            if len(weights_tn) > 1:
                needed = weights_pn.any(axis=0)
                met, weights_pn = met[needed], weights_pn[:, needed]
            if not len(met):
                continue
            for outgoing in prepared(scene.outgoing, aperture.nodes[node].tolist(), None):
                for index, one in enumerate(sums):
                    r = _in_steps(scene, one, [fields[n][index] for n in met.tolist()], outgoing[index])
                    if totals[index] is None:
                        totals[index] = np.zeros((len(tilt_of), *r.shape[1:]))
                    mean = (weights_pn @ r.reshape(len(r), -1)).reshape(-1, *r.shape[1:])
                    totals[index][points] += weights_out[:, None, None] * mean
    return totals


def _in_steps(scene: Scene, sums: Sums, incoming: list, outgoing: Any) -> Floats:
    """In batches that are short enough for a stop to be heard."""
    parts = []
    for start in range(0, len(incoming), sums.batch):
        part = slice(start, start + sums.batch)
        with scene.meter.step("pair", len(incoming[part])):
            parts.append(sums.pairs(incoming[part], outgoing))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def family_means(
    scene: Scene,
    bundles: list[Bundles],
    illumination: Illumination,
    aperture: Stencil,
    family_indices: Integers,
    classes: int,
    share: Share,
) -> list[Complexes]:
    """For each of the scene's `Lines`, the terms of the image as [point, term, line, foil, group, c, c′].

    `family_indices` gives the family of each of the aperture's nodes.
    """
    families, count = illumination.families, aperture.rows[-1] + 1
    indices_in = np.array([family.index for family in families])
    indices_out, family_of = distinct(family_indices)
    classes_in, classes_out = (
        pairing.classes(indices_in, classes, False),
        pairing.classes(indices_out, classes, True),
    )
    served = _by_node(pairing.by_class(aperture, classes_out[family_of], classes))
    members_out = np.split(family_of.argsort(kind="stable"), np.bincount(family_of).cumsum()[:-1])
    nearest = [members[np.abs(aperture.nodes[members]).sum(axis=1).argmin()] for members in members_out]
    sources, sinks = np.arange(len(families)), kin_together(aperture.nodes[nearest], scene.outgoing.rotations)
    if len(sinks) >= share.count:
        sinks = share.of(sinks)
    else:
        sources = share.of(sources)
    has_beats = any(family.beat for family in families)
    turns_in = np.arange(len(families)) * pairing.STEPS[2] % 1
    turns_out = (aperture.indices[nearest] != 0).any() * _even_turns(indices_out)

    def bundled(
        waves: Waves, directions: Floats, outgoing: bool, beats: bool
    ) -> list[tuple[Integers, list, list]]:
        fields = [waves.inside(scene.slab, scene.foil, x, y) for x, y in directions.tolist()]
        with scene.meter.step("preparation", len(fields)):
            return [
                (
                    members,
                    [field.k[2] for field in kin],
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
        np.zeros((count, len(illumination.frequencies), *lines.shape), complex) for lines in scene.lines
    ]
    for numbers, held in chunks:
        for sink in sinks.tolist():
            met = np.flatnonzero(classes_in[numbers] == classes_out[sink])
            nodes = members_out[sink]
            for members, _, outgoing in (
                bundled(scene.outgoing, aperture.nodes[nodes], True, has_beats) if len(met) else ()
            ):
                points, weights_pm = _weights_of([served[node] for node in nodes[members]])
                for number, kin in ((numbers[n], kin) for n in met for kin in held[n]):
                    family, turn = families[number], (turns_in[number] + turns_out[sink]) % 1
                    for index, one in enumerate(bundles):
                        with scene.meter.step("oblique" if family.beat else "bundle"):
                            for piece in one.amplitudes(kin[2][index], outgoing[index], turn, family.beat):
                                scene.meter.poll()
                                terms, values = _terms(
                                    scene, scene.lines[index], family, kin[0], kin[1], piece, weights_pm
                                )
                                totals[index][:, :, :, piece.foils][np.ix_(points, terms)] += values
    return totals


def _even_turns(indices: Integers) -> Floats:
    """Few families must cover the depth evenly."""
    return np.asarray((indices @ pairing.STEPS[:2] % 1).argsort().argsort() / len(indices))


def _weights_of(served: list[tuple[Integers, Floats]]) -> tuple[Integers, Floats]:
    """The points that these nodes serve, and the weights as [point, node]."""
    points, rows = np.unique(np.concatenate([points for points, _ in served]), return_inverse=True)
    weights = np.zeros((len(points), len(served)))
    weights[rows, np.repeat(range(len(served)), [len(w) for _, w in served])] = np.concatenate(
        [w for _, w in served]
    )
    return points, weights


def _terms(
    scene: Scene,
    lines: Lines,
    family: Family,
    members: Integers,
    k_z: list[float],
    piece: Amplitudes,
    weights_pm: Floats,
) -> tuple[Integers, Complexes]:
    """The terms that this family has, and their values as [point, term, line, foil, group, c, c′]."""
    ((first, second), term_of, product_weights), size, a = family.among(members), lines.channels, piece.values
    terms, term_of = np.unique(term_of, return_inverse=True)
    if (first != second).any():
        g = family.reflections[members]
        at_atoms = ((lines.atoms.positions + scene.origin) @ g.T)[:, None, None]
        in_depth = ((scene.start + piece.depths)[:, :, None] * (np.array(k_z) - k_z[0] - g[:, 2]))[
            :, None, None
        ]
        a = a * np.exp(1j * (at_atoms + in_depth)).astype(a.dtype)[..., None]
    # [line, foil, atom, (member, c), (block, depth, outgoing member)]
    a = a.reshape(*a.shape[:3], -1, size, *a.shape[4:]).transpose(0, 1, 2, 6, 4, 3, 5, 7)
    by_point = len(weights_pm) < weights_pm.shape[1]
    found = []
    for row in range(min(weights_pm.shape)):
        own = a if by_point else a[..., row : row + 1]
        weights = np.outer(piece.weights, weights_pm[row] if by_point else 1).astype(a.real.dtype)
        left, right = ((own * weights).reshape(*a.shape[:5], -1), own.conj().reshape(*a.shape[:5], -1))
        found.append(_products(left, right, first, second))
    x_pnltucc = np.array(found) * product_weights.reshape(-1, 1, 1, 1, 1, 1)
    x_pgltucc = np.tensordot(term_of == np.arange(len(terms))[:, None], x_pnltucc, (1, 1)).swapaxes(0, 1)
    x_pgltscc = np.moveaxis(np.tensordot(lines.atoms.shares, x_pgltucc, (1, 4)), 0, 4)
    if not by_point:
        x_pgltscc = np.tensordot(weights_pm, x_pgltscc, 1)
    # Re(packed exp(iθ)) is pack of the Hermitian part of X exp(iθ).
    return terms, ((1 - 1j) * x_pgltscc + (1 + 1j) * x_pgltscc.swapaxes(-1, -2)) / 2


def _products(left: Numbers, right: Numbers, first: Integers, second: Integers) -> Numbers:
    """Σ left[…, first, c, :] right[…, second, c′, :] as [product, line, foil, atom, c, c′]."""
    if len(first) <= 2 * left.shape[3]:
        return np.moveaxis(left[:, :, :, first] @ right[:, :, :, second].swapaxes(-1, -2), 3, 0)
    *outer, members, size, _ = left.shape
    rows = (*outer, members * size, -1)
    whole = (left.reshape(rows) @ right.reshape(rows).swapaxes(-1, -2)).reshape(
        *outer, members, size, members, size
    )
    return whole[:, :, :, first, :, second]
