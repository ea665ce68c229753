"""The mean over a cone and an aperture as Σ w_n w_o R(n, o), over pairs of their nodes."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.symmetry import distinct
from mpibloch.means.density import solve_count, solves_together
from mpibloch.means.losses import IonisedSlab, Mean, meetings
from mpibloch.metering import Steps
from mpibloch.methods.amorphous import AmorphousSums
from mpibloch.methods.base import PairSums
from mpibloch.plan import Share
from mpibloch.quadrature import pairs
from mpibloch.quadrature.depths import Depths
from mpibloch.quadrature.lattices import Stencil, inner_nodes, square
from mpibloch.quadrature.levels import Lattices
from mpibloch.waves.interface import Waves, WaveSolver

# These set only the cost of an error, which the levels of the self-check measure.
FAINT_NODE = 0.015  # of the largest weight: sampled means do without the nodes below it, a third of all
MAX_DEPTHS, MAX_COLUMNS = 24, 160  # in a slot, and over all foils; past them the closed form is the cheaper
DEPTH_STEP = 7.0  # Å; the periods of bright waves are longer than twice this


class _Meeting(NamedTuple):
    """One outgoing wave, and the incoming ones that it meets. Each is prepared for each of the `Lines`."""

    incoming: list[list]
    outgoing: list
    points: Integers  # whose apertures hold the outgoing one
    weights_pn: Floats  # w_n
    weights_p: Floats  # w_o


class PairMeans:
    def __init__(self, solver: WaveSolver, ionised: IonisedSlab) -> None:
        self._solver, self._ionised, self._experiment = solver, ionised, solver.experiment
        self._sums = lru_cache(1)(self._new_sums)

    def of(self, points: Floats, lattices: Lattices | None, share: Share) -> Iterator[Mean]:
        ionised = self._ionised
        sums = self._sums(self._depths(lattices))
        sizes = [math.prod(lines.shape[1:]) for lines in ionised.lines]  # of one line's R
        totals = [
            np.zeros((len(points), lines.shape[0] * (size + len(ionised.method.counts))))
            for lines, size in zip(ionised.lines, sizes, strict=True)
        ]
        for incoming, outgoing, rows, weights_pn, weights_p in self._meetings(sums, points, lattices, share):
            for index, total in enumerate(totals):
                r_n = self._pairs(sums[index], [wave[index] for wave in incoming], outgoing[index])
                total[rows] += weights_p[:, None] * (weights_pn @ r_n.reshape(len(r_n), -1))
        for index, lines in enumerate(ionised.lines):
            by_line = totals[index].reshape(len(points), lines.shape[0], -1)
            r, counts = np.split(by_line, [sizes[index]], axis=2)
            r = r.reshape(-1, 1, *lines.shape)
            yield Mean(index, np.arange(len(points)), np.zeros((1, 3)), r, counts)

    def steps(self, points: Floats, lattices: Lattices | None) -> Steps:
        ionised = self._ionised
        tilts = distinct(points[:, :2])[0]
        cone, aperture = self._stencils(tilts, points[:, 2:], lattices)
        # Close points share all their pairs, and distant ones none.
        unshared = len(cone.weights) / len(tilts) * len(aperture.weights)
        count = min(unshared, len(cone.nodes) * len(aperture.nodes)) / self._classes(lattices)
        solves = solve_count(ionised.incoming, cone.nodes), solve_count(ionised.outgoing, aperture.nodes)
        shared, divided = solves if _divides_aperture(cone, aperture) else solves[::-1]
        return {
            "shared field": shared,
            "field": divided,
            "preparation": len(aperture.nodes),
            "pair": count * len(ionised.lines),
            "sampled plane" if self._depths(lattices) else "plane": count * ionised.planes,
            "share": max(len(cone.nodes), len(aperture.nodes)) // 2 if lattices else 1,
        }

    def _meetings(
        self, sums: list[PairSums], points: Floats, lattices: Lattices | None, share: Share
    ) -> Iterator[_Meeting]:
        """This share's pairs. Sources are nodes of the cones, and sinks are nodes of the apertures."""
        ionised = self._ionised
        classes = self._classes(lattices)
        tilts, tilt_of = distinct(points[:, :2])
        cone, aperture = self._stencils(tilts, points[:, 2:], lattices)
        sources = solves_together(ionised.incoming, cone.nodes)
        sinks = solves_together(ionised.outgoing, aperture.nodes)
        if _divides_aperture(cone, aperture):
            sinks = share.of(sinks)
        else:
            sources = share.of(sources)
        directions, staggers = cone.nodes.tolist(), pairs.staggers(cone.indices).tolist()
        served = aperture.by_node()
        weights_in = classes * cone.dense()
        for sink, nodes, incoming in meetings(
            self._solver.store,
            pairs.classes(cone.indices, sources, classes, outgoing=False),
            pairs.classes(aperture.indices, sinks, classes, outgoing=True),
            lambda node: (sums[0], *directions[node]),
            lambda node: self._prepared(ionised.incoming, sums, directions[node], staggers[node]),
        ):
            rows, weights_p = served[sink]
            if len(tilts) == 1:
                weights_pn = weights_in[:, nodes]
            else:  # only the cones of its own points meet it
                weights_pn = weights_in[np.ix_(tilt_of[rows], nodes)]
                needed = np.flatnonzero(weights_pn.any(axis=0))
                weights_pn, incoming = weights_pn[:, needed], [incoming[n] for n in needed.tolist()]
            if incoming:
                for outgoing in self._prepared(ionised.outgoing, sums, aperture.nodes[sink].tolist(), None):
                    yield _Meeting(incoming, outgoing, rows, weights_pn, weights_p)

    def _stencils(self, tilts: Floats, exits: Floats, lattices: Lattices | None) -> tuple[Stencil, Stencil]:
        beam, shape = self._experiment.beam, self._experiment.detector.shape
        cone_basis = square(lattices.cone_spacing, lattices.is_turned) if lattices else None
        aperture_basis = square(lattices.aperture_spacing, lattices.is_turned) if lattices else None
        cone = Stencil.of(beam.cone, self._experiment.geometry.wavenumber, tilts, cone_basis)
        aperture = Stencil.of(shape, self._ionised.k, exits, aperture_basis)
        if lattices and lattices.samples:
            return cone.without_faint(FAINT_NODE), aperture.without_faint(FAINT_NODE)
        return cone, aperture

    def _classes(self, lattices: Lattices | None) -> int:
        if lattices is None:
            return 1
        experiment, k = self._experiment, self._experiment.geometry.wavenumber
        cone = inner_nodes(experiment.beam.cone, k, lattices.cone_spacing)
        aperture = inner_nodes(experiment.detector.shape, k, lattices.aperture_spacing)
        return pairs.class_count(cone, aperture, lattices.samples)

    def _depths(self, lattices: Lattices | None) -> Depths | None:
        """Few depths pay where the sums cost more than the fields."""
        if not (lattices and lattices.depths and self._ionised.method.accuracy):
            return None
        stack = self._experiment.stack
        has_many_sums = self._experiment.detector.shape or self._solver.reuse.has_many_positions
        if not has_many_sums or lattices.depths > min(MAX_DEPTHS, MAX_COLUMNS / stack.series.size):
            return None
        return Depths.staggered(lattices.depths, stack.thicknesses.max() / DEPTH_STEP, lattices.level)

    def _new_sums(self, depths: Depths | None) -> list[PairSums]:
        method, all_lines = self._ionised.method, self._ionised.lines
        if self._experiment.stack.slabs[self._ionised.slab].amorphous:
            return [AmorphousSums(lines, method.counts) for lines in all_lines]
        return [method.sums(lines, depths) for lines in all_lines]

    def _prepared(
        self, waves: Waves, sums: list[PairSums], direction: list[float], stagger: float | None
    ) -> list:
        """The waves of one direction, ready for the sums, as [wave, lines]."""
        found = self._ionised.inside(waves, *direction)
        with self._solver.meter.step("preparation", len(found)):
            return [[one.prepare(wave, stagger) for one in sums] for wave in found]

    def _pairs(self, sums: PairSums, incoming: list, outgoing: Any) -> Floats:
        """R of each pair, computed in batches that are short enough for a stop to be heard."""
        parts = []
        for start in range(0, len(incoming), sums.batch):
            batch = incoming[start : start + sums.batch]
            with self._solver.meter.step("pair", len(batch)):
                parts.append(sums.pairs(batch, outgoing))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _divides_aperture(cone: Stencil, aperture: Stencil) -> bool:
    """Whether shares take parts of the aperture, and each the whole cone; or the reverse."""
    return 8 * len(aperture.nodes) >= len(cone.nodes)
