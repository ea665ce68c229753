"""The mean over a cone and an aperture by pairs of families (mpibloch/quadrature/families.py).

A pair of families shares its form factor, so its amplitudes are matrix products. Their cross terms are the
terms of a probe's image.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.bloch.symmetry import by_tilt, distinct, rows_at
from mpibloch.means.density import in_families, interfering, solve_count, solves_together
from mpibloch.means.losses import HELD_BYTES, IonisedSlab, Mean, meetings
from mpibloch.metering import Steps
from mpibloch.methods.base import FamilyAmplitudes, FamilySums, Lines
from mpibloch.plan import Share
from mpibloch.quadrature import pairs
from mpibloch.quadrature.depths import Depths
from mpibloch.quadrature.families import Family, Illumination, one_of_each_orbit
from mpibloch.quadrature.lattices import Stencil
from mpibloch.quadrature.levels import Lattices
from mpibloch.quadrature.pairs import FamilyBatch
from mpibloch.quadrature.spirals import STEPS
from mpibloch.setup.shapes import Shape
from mpibloch.setup.sites import Symmetry
from mpibloch.waves.interface import Waves, WaveSolver

# These set only the cost of an error, which the levels of the self-check measure.
DEPTH_STEP = 12.0  # Å; on a zone axis the periods of bright waves are longer than twice this
FAMILY_SAMPLES = 32  # at most: what a pair of families at one depth counts for, among `Lattices.samples`
OBLIQUE_RADIANS = 120.0  # of an oblique term over the foil, whose depths cost as much as a pair of families


@dataclass(frozen=True, eq=False)
class _Prepared:
    """The waves of a family's members that interfere, ready for the sums."""

    members: Integers
    k_z: Floats
    by_lines: list  # what `FamilySums.prepare` has made of them

    @property
    def nbytes(self) -> int:
        return sum(one.nbytes for one in self.by_lines)


@dataclass(frozen=True, eq=False)
class _FamilyPair:
    """An incoming and an outgoing family that meet."""

    family: Family  # the incoming one
    incoming: _Prepared
    outgoing: _Prepared
    stagger: float
    points: Integers  # whose apertures hold members of the outgoing one,
    weights_po: Floats  # and the weights that they give to those


class FamilyMeans:
    def __init__(self, solver: WaveSolver, ionised: IonisedSlab, symmetry: Symmetry, reach: float) -> None:
        """Reflections within the reach make the families."""
        self._solver, self._ionised, self._symmetry, self._reach = solver, ionised, symmetry, reach
        self._experiment = solver.experiment
        self._zolz = solver.zolz(ionised.slab, reach)
        self._aperture, self._k = solver.experiment.detector.shape, solver.experiment.geometry.wavenumber
        self._sums = lru_cache(1)(
            lambda depths: [ionised.method.family_sums(one, depths) for one in ionised.lines]
        )

    def of(self, points: Floats, lattices: Lattices, share: Share) -> Iterator[Mean]:
        all_lines = self._ionised.lines
        sums = self._sums(self._sampling(lattices)[1])
        for tilt, own, _ in by_tilt(points):
            illumination = self._illumination(tilt, lattices)
            shape = len(own), len(illumination.frequencies)
            totals = [np.zeros(shape + lines.shape, complex) for lines in all_lines]
            for pair in self._pairs(sums, illumination.families, points[own], lattices, share):
                for index, piece in self._amplitudes(sums, pair):
                    terms, values = _terms(all_lines[index], pair, piece)
                    totals[index][:, :, :, piece.foils][np.ix_(pair.points, terms)] += values
            for index, total in enumerate(totals):
                yield Mean(index, own, illumination.frequencies, total)

    def steps(self, points: Floats, lattices: Lattices) -> Steps:
        """The steps of the first tilt, times the number of tilts."""
        ionised = self._ionised
        tilts, tilt_of = distinct(points[:, :2])
        families = self._illumination(tilts[0], lattices).families
        directions = np.vstack([family.directions for family in families])
        aperture, exit_families = self._exits(points[tilt_of == 0], lattices)
        sinks = len(distinct(exit_families)[0])
        depths = self._sampling(lattices)[1]
        solves = solve_count(ionised.incoming, directions), solve_count(ionised.outgoing, aperture.nodes)
        shared, divided = solves if sinks > 1 else solves[::-1]
        series = self._experiment.stack.series
        batches = self._batches(families, lattices)
        count = sinks * sum(self._weight(one.g_z) * len(one.families) / one.classes for one in batches)
        all_depths = depths.count * len(series) if ionised.method.accuracy else 100 + series.sum()
        steps = {
            "shared field": shared,
            "field": divided,
            "preparation": len(directions) + len(aperture.nodes),
            "pair": count * len(ionised.lines),
            "family plane": count * ionised.planes,
            "family column": count * ionised.planes * all_depths * len(directions) / len(families),
        }
        steps = {kind: len(tilts) * value for kind, value in steps.items()}
        blocks = self._blocks(families, depths)
        if blocks > 1:
            return steps | {
                "share": blocks,
                "preparation": steps["preparation"] + blocks * len(aperture.nodes),
            }
        return steps | {"share": sinks if sinks > 1 else len(families)}

    def _blocks(self, families: list[Family], depths: Depths) -> int:
        """Into how many parts the cone must go for each to fit in memory, when sampled at these depths."""
        ionised = self._ionised
        members = sum(len(family.directions) for family in families if not family.g_z)
        rows = self._solver.reflections(ionised.slab, beams=ionised.plan.beams).shape[1]
        atoms = sum(len(one.atoms.positions) * len(one.thickness) for one in ionised.lines)
        return math.ceil(8 * members * rows * atoms * depths.slots * depths.count / HELD_BYTES)

    def _illumination(self, tilt: Floats, lattices: Lattices) -> Illumination:
        plan, slab = self._ionised.plan, self._ionised.slab
        return in_families(self._solver, plan, slab, tilt, self._reach, lattices.cone_spacing)

    def _divisions(self, lattices: Lattices) -> tuple[Integers, Integers]:
        """The aperture's are one more than the cone's, so that their differences resolve the forward peak."""
        cone = self._zolz.divisions(lattices.cone_spacing)
        if not self._aperture:
            return cone, cone
        spaced = self._zolz.divisions(lattices.aperture_spacing)
        return cone, np.where(self._zolz.real, np.maximum(cone + 1, spaced // 2), spaced)

    def _exits(self, points: Floats, lattices: Lattices) -> tuple[Stencil, Integers]:
        """The outgoing nodes, and the indices of each one's family."""
        divisions = self._divisions(lattices)[1]
        aperture = Stencil.of(self._aperture, self._ionised.k, points[:, 2:], self._zolz.basis(divisions))
        if not self._aperture:
            return aperture, np.column_stack([np.arange(len(aperture.nodes)), aperture.indices[:, 0]])
        families = self._zolz.split(aperture.indices, divisions)[0]
        if len(points) == 1:
            return one_of_each_orbit(aperture, families, self._zolz, self._symmetry.stabiliser(points[0]))
        return aperture, families

    def _family_count(self, shape: Shape | None, divisions: Integers) -> float:
        """About how many families the shape holds: its nodes over the members of one family."""
        if shape is None:
            return 1.0
        nodes = shape.area * self._k**2 / abs(np.linalg.det(self._zolz.basis(divisions)))
        return max(1.0, nodes / self._zolz.members(self._k * shape.radius))

    def _sampling(self, lattices: Lattices) -> tuple[int, Depths]:
        """The classes of families that meet, and their depths: (pairs that meet) × depths ≈ samples."""
        cone = self._experiment.beam.cone
        steps = self._experiment.stack.thicknesses.max() / DEPTH_STEP
        assert cone and lattices.samples
        if not self._aperture and not self._solver.reuse.has_many_positions:
            return 1, Depths(4 * Depths.staggered(1, steps, lattices.level).slots)  # the fields cost more
        incoming, outgoing = map(self._family_count, (cone, self._aperture), self._divisions(lattices))
        samples = lattices.samples / min(self._zolz.members(self._k * cone.outer), FAMILY_SAMPLES)
        classes = pairs.class_count(incoming, outgoing, round(max(samples, lattices.samples / 3)))
        # Images under the symmetry are alike, and so count for less as samples.
        independent = incoming * outgoing / classes / math.sqrt(len(self._symmetry.rotations))
        depths = max(1, math.ceil(samples / independent - 0.1))
        return classes, Depths.staggered(depths, steps, lattices.level)

    def _pairs(
        self,
        sums: list[FamilySums],
        families: list[Family],
        points: Floats,
        lattices: Lattices,
        share: Share,
    ) -> Iterator[_FamilyPair]:
        """This share's pairs. Sources are incoming families, and sinks are outgoing ones."""
        ionised = self._ionised
        aperture, exit_families = self._exits(points, lattices)
        indices, family_of = distinct(exit_families)
        members = rows_at(family_of)
        innermost = [nodes[np.abs(aperture.nodes[nodes]).sum(axis=1).argmin()] for nodes in members]
        sinks = solves_together(ionised.outgoing, aperture.nodes[innermost])
        # Few families must cover the depth evenly. Without an aperture, no tile changes a point's depths.
        staggers_in = np.arange(len(families)) * STEPS[2] % 1
        staggers_out = (indices @ STEPS[:2] % 1).argsort().argsort() / len(indices) * bool(self._aperture)
        served = aperture.by_node()

        def key(batch: FamilyBatch, number: int) -> tuple:
            return sums[0], families[number].directions.tobytes(), batch.g_z, batch.size

        def source(batch: FamilyBatch, number: int) -> list[_Prepared]:
            return self._prepared(ionised.incoming, sums, families[number].directions, batch)

        for batch, sources, own_sinks in self._of_share(families, sinks, lattices, share):
            classes = pairs.classes(indices, own_sinks, batch.classes, outgoing=True)
            met = meetings(self._solver.store, sources, classes, partial(key, batch), partial(source, batch))
            for sink, numbers, all_incoming in met:
                nodes = members[sink]
                for outgoing in self._prepared(ionised.outgoing, sums, aperture.nodes[nodes], batch):
                    rows, weights_po = _weights_of([served[node] for node in nodes[outgoing.members]])
                    weights_po *= batch.classes
                    for number, incoming in zip(numbers, all_incoming, strict=True):
                        stagger = (staggers_in[number] + staggers_out[sink]) % 1
                        yield _FamilyPair(families[number], incoming, outgoing, stagger, rows, weights_po)

    def _batches(self, families: list[Family], lattices: Lattices) -> Iterator[FamilyBatch]:
        assert lattices.samples
        sinks = self._family_count(self._aperture, self._divisions(lattices)[1])
        return pairs.batches(families, sinks, lattices.samples, self._sampling(lattices)[0])

    def _of_share(
        self, families: list[Family], sinks: Integers, lattices: Lattices, share: Share
    ) -> Iterator[tuple[FamilyBatch, dict[int, int], Integers]]:
        """Each batch's sources with their classes, and its sinks. Few are prepared in two shares.

        The oblique families of all the batches form one row, which is cut into pieces of equal cost.
        """
        indices = np.array([family.index for family in families])
        batches = list(self._batches(families, lattices))
        costs = [self._weight(one.g_z) / one.classes if one.g_z else 0.0 for one in batches]
        ends = np.cumsum([cost * len(one.families) for cost, one in zip(costs, batches, strict=True)])
        for batch, cost, end in zip(batches, costs, ends, strict=True):
            classes = pairs.classes(indices, batch.families, batch.classes, outgoing=False)
            sources, own_sinks = batch.families, sinks
            if batch.g_z:
                middles = end - cost * (np.arange(len(sources), 0, -1) - 0.5)
                is_own = (middles / ends[-1] * share.count).astype(int) == share.index
                sources = np.array(sorted(classes, key=classes.__getitem__))[is_own]
            elif len(sinks) >= share.count and self._blocks(families, self._sampling(lattices)[1]) <= 1:
                own_sinks = share.of(sinks)
            else:
                sources = share.of(sources)
            yield batch, {source: classes[source] for source in sources.tolist()}, own_sinks

    def _weight(self, g_z: float | None) -> float:
        """What a pair costs, over one of the ZOLZ."""
        return 1 + (g_z or 0) * float(self._experiment.stack.series.max()) / OBLIQUE_RADIANS

    def _prepared(
        self, waves: Waves, sums: list[FamilySums], directions: Floats, batch: FamilyBatch
    ) -> list[_Prepared]:
        ionised, found = self._ionised, []
        by_member = [ionised.inside(waves, x, y) for x, y in directions.tolist()]
        with self._solver.meter.step("preparation", len(by_member)):
            for members, alike in interfering(by_member, directions):
                by_lines = [
                    one.prepare(alike, waves is ionised.outgoing, batch.g_z, batch.size) for one in sums
                ]
                found.append(_Prepared(members, np.array([wave.k[2] for wave in alike]), by_lines))
        return found

    def _amplitudes(
        self, sums: list[FamilySums], pair: _FamilyPair
    ) -> Iterator[tuple[int, FamilyAmplitudes]]:
        """Ã = A exp(iG·u + iδz), with u from the cells' common origin and z from the entrance surface."""
        ionised, stack = self._ionised, self._experiment.stack
        g = pair.family.reflections[pair.incoming.members]
        delta = pair.incoming.k_z - pair.incoming.k_z[0] - g[:, 2]
        for index, (one, lines) in enumerate(zip(sums, ionised.lines, strict=True)):
            at_atoms_un = (lines.atoms.positions + stack.slabs[ionised.slab].medium.origin) @ g.T
            incoming, outgoing = pair.incoming.by_lines[index], pair.outgoing.by_lines[index]
            with self._solver.meter.step("pair", self._weight(pair.family.g_z)):
                for piece in one.amplitudes(incoming, outgoing, pair.stagger, pair.family.g_z):
                    self._solver.meter.poll()
                    if self._experiment.probe:
                        z_td = stack.depths[ionised.slab, ionised.foils.start] + piece.depths
                        angles = at_atoms_un[:, None, None] + (z_td[..., None] * delta)[:, None, None]
                        phases = np.exp(1j * angles).astype(piece.values.dtype)
                        piece = replace(piece, values=piece.values * phases[..., None])
                    yield index, piece


def _weights_of(served: list[tuple[Integers, Floats]]) -> tuple[Integers, Floats]:
    """The points that these nodes serve, and the weights as [point, node]."""
    points, rows = np.unique(np.concatenate([points for points, _ in served]), return_inverse=True)
    columns = np.repeat(range(len(served)), [len(weights) for _, weights in served])
    weights_po = np.zeros((len(points), len(served)))
    weights_po[rows, columns] = np.concatenate([weights for _, weights in served])
    return points, weights_po


def _terms(lines: Lines, pair: _FamilyPair, piece: FamilyAmplitudes) -> tuple[Integers, Complexes]:
    """The terms G, and X = Σ w_o w_G(n) ⟨Ã_n Ã*_n+G⟩ as [point, term, line, foil, group, c, c′]."""
    (first, second), term_of, weights = pair.family.among(pair.incoming.members)
    terms, term_of = np.unique(term_of, return_inverse=True)
    a = piece.values.reshape(*piece.values.shape[:3], -1, lines.channels, *piece.values.shape[4:])
    a = a.transpose(0, 1, 2, 6, 4, 3, 5, 7)  # [line, foil, atom, n, c, block, depth, o]

    def products(a: Numbers, weights_o: Floats) -> Numbers:
        """Summed over the blocks, the depths and the outgoing members."""
        weighted = a * np.outer(piece.weights, weights_o).astype(a.real.dtype)
        shape = (*a.shape[:5], -1)
        return _products(weighted.reshape(shape), a.conj().reshape(shape), first, second)

    points, members = pair.weights_po.shape
    if points < members:
        x = np.array([products(a, weights_o) for weights_o in pair.weights_po])
    else:  # member by member, which is then the shorter way
        x = np.array([products(a[..., [o]], np.ones(1)) for o in range(members)])
    x = np.tensordot(lines.atoms.shares.astype(x.real.dtype), x, (1, 4))  # the atoms into their groups
    x = np.moveaxis(x, 0, 4)
    into_terms = (term_of == np.arange(len(terms))[:, None]) * weights
    x = np.tensordot(into_terms, x, (1, 1)).swapaxes(0, 1)
    x = x if points < members else np.tensordot(pair.weights_po, x, 1)
    # The real part of this times exp(iG·r) is the Hermitian part of X exp(iG·r), packed as Re + Im.
    return terms, ((1 - 1j) * x + (1 + 1j) * x.swapaxes(-1, -2)) / 2


def _products(left: Numbers, right: Numbers, first: Integers, second: Integers) -> Numbers:
    """Σ left[…, first, c, :] right[…, second, c′, :] as [product, line, foil, atom, c, c′]."""
    if len(first) <= 2 * left.shape[3]:
        return np.moveaxis(left[:, :, :, first] @ right[:, :, :, second].swapaxes(-1, -2), 3, 0)
    *outer, members, size, _ = left.shape
    rows = (*outer, members * size, -1)
    whole = left.reshape(rows) @ right.reshape(rows).swapaxes(-1, -2)
    return whole.reshape(*outer, members, size, members, size)[:, :, :, first, :, second]
