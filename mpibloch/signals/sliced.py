"""The three signals, with their means taken by multislice.

They have the equations of mpibloch/signals/eels.py, edx.py and elastic.py, with the sum over the foil's own
atoms in the place of the mean over depth. Each is the signal of the mean waves, and what the phonons'
arrangements add.
"""

import math
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mpibloch import limits
from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.symmetry import by_tilt, canonical
from mpibloch.constants import wavenumber
from mpibloch.errors import InputError
from mpibloch.kernels.slices import LANES
from mpibloch.metering import Steps, summed
from mpibloch.multislice import losses, patterns, yields
from mpibloch.multislice.forms import SharedLines
from mpibloch.multislice.illumination import MEMBER_BYTES
from mpibloch.multislice.meetings import Meetings
from mpibloch.multislice.solver import SAME_ENERGY, Pass, SliceSolver
from mpibloch.multislice.symmetry import SliceSymmetry
from mpibloch.plan import Plan, Share, Slicing
from mpibloch.setup.sites import EdgeSites, Symmetry
from mpibloch.setup.specimen import shares_of
from mpibloch.signals.base import Signal
from mpibloch.signals.datasets import Part
from mpibloch.signals.edx import ionisations
from mpibloch.signals.eels import declared_transitions, sharing_exits
from mpibloch.signals.norms import Errors, image_errors, pattern_errors

SITE_BYTES = 3300  # of one atom in the job, in its text and in the specimen


class SlicedSignal(Signal[SliceSolver]):
    block_points, block_numbers = 1 << 30, 1 << 23  # the points of one tilt share their passes

    def __init__(self, solver: SliceSolver) -> None:
        if (groups := max(solver.specimen.group_counts, default=0)) > limits.ATOMS:
            raise InputError(
                f"edges: the atoms of one edge have {groups:,} different labels and moment directions, "
                f"past the limit of {limits.ATOMS:,}; round the directions"
            )
        super().__init__(solver)
        self._foils = len(self.stack.series)
        counts = solver.ionised_per_area(solver.box(1))
        for number, (edge, count) in enumerate(zip(self.experiment.edges, counts, strict=True)):
            self.datasets.constants[f"edges/{number}/site_shares"] = list(shares_of(count)[:, 0])
            if not count.any():
                raise InputError(
                    f"sample.thickness_nm: no {edge.element} atom of this edge lies within the foil, whose "
                    "entrance surface goes through the cell's origin"
                )

    @property
    def samples_directions(self) -> bool:
        """Whether the level of the directions changes anything."""
        experiment = self.experiment
        is_loss = experiment.detector.signal.is_energy_loss
        has_incoherent_cone = experiment.beam.cone and not experiment.probe
        is_traced_back = experiment.detector.is_per_steradian and not is_loss
        return bool((has_incoherent_cone and not is_traced_back) or (is_loss and experiment.detector.shape))

    def find_symmetry(self) -> Symmetry:
        return SliceSymmetry(self.experiment, self.sites, self.solver.specimen, self.solver.box(1))

    @abstractmethod
    def of_pass(self, one: Pass, positions: Floats) -> list[Floats]:
        """Arrays [position, place, foil, ...]."""

    @abstractmethod
    def parts_of(self, points: Integers, images: list[Floats], slicing: Slicing) -> Iterator[Part]:
        """From the sums of `of_pass`, with pixels for its places."""

    @abstractmethod
    def pass_steps(self, one: Pass, positions: Floats) -> Steps: ...

    def passes(self, tilt: Floats, slicing: Slicing, arrangement: int | None) -> list[Pass]:
        return self.solver.passes(tilt, slicing, arrangement)

    def parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]:
        assert plan.slicing
        tilts, alike = list(by_tilt(points)), defaultdict(list)
        for number, one in self._work(tilts, plan, share):
            alike[number, one.arrangement is None].append(one)
        for (number, is_mean), passes in alike.items():
            _, own, positions = tilts[number]
            totals = self._summed(passes, self.asked(passes[0], positions))
            images = [self.answered(passes[0], self.solver.scan.pixels(total)) for total in totals]
            count = 1 if is_mean else plan.slicing.arrangements
            yield from self.parts_of(own, [image / count for image in images], plan.slicing)

    def _summed(self, passes: list[Pass], positions: Floats) -> list[Floats]:
        """The store keeps each pass, so that the self-check's count towards the job."""
        solver, totals = self.solver, list[Floats]()
        for one in passes:
            found = solver.store.get((one, positions.tobytes()), partial(self.of_pass, one, positions))
            totals = totals or [np.zeros((len(a), len(solver.scan.places), *a.shape[2:])) for a in found]
            for total, values in zip(totals, found, strict=True):
                total[:, solver.places(one)] += values
        return totals

    def asked(self, one: Pass, positions: Floats) -> Floats:
        """The positions that a pass computes for these."""
        return positions

    def answered(self, one: Pass, images: Floats) -> Floats:
        """And the images of these, from those."""
        return images

    def own_steps(self, points: Floats, plan: Plan) -> Steps:
        """The steps of the first tilt, times the number of tilts."""
        tilts = list(by_tilt(points))
        work = [one for _, one in self._work(tilts[:1], plan, Share())]
        alike = {(one.window, one.arrangement is None): one for one in work}
        counts = Counter((one.window, one.arrangement is None) for one in work)
        found = [
            {kind: n * counts[key] * len(tilts) for kind, n in self.pass_steps(one, tilts[0][2]).items()}
            for key, one in alike.items()
        ]
        return summed({"share": len(work) * len(tilts)}, *found)

    def working_bytes(self, slicing: Slicing) -> int:
        """The states and propagators of one block of waves, the potentials, and the atoms."""
        scatterers = len(self.solver.specimen.scatterers)
        return self._largest(slicing).pixels * (64 * LANES + 200 + 32 * scatterers) + 3 * MEMBER_BYTES

    def _largest(self, slicing: Slicing) -> Pass:
        arrangements = [None, 0] if self.solver.specimen.has_arrangements else [None]
        passes = (self.passes(self.solver.reuse.tilts[0], slicing, one)[0] for one in arrangements)
        return max(passes, key=lambda one: one.pixels)

    def sliced_bytes(self) -> int:
        sites = sum(len(slab.medium.crystal.structure.sites) for slab in self.stack.slabs)
        return self.working_bytes(Slicing(grid=2, box=2, phonon_grid=2)) + SITE_BYTES * sites

    def directions(self, level: int, tolerance: float | None) -> None:
        return None

    def errors(self, values: Floats, reference: Floats) -> Errors:
        return image_errors(values, reference)

    def locality(self, points: Floats) -> Floats:
        return super().locality(canonical(self.symmetry.rotations, points)[0])

    def pixels(self, plan: Plan) -> int:
        return self.experiment.pixels

    def _all_parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]:
        return self.parts(points, plan, share)

    def _work(self, tilts: list, plan: Plan, share: Share) -> list[tuple[int, Pass]]:
        """This share's passes, each with its tilt. With as many shares as arrangements, each has one."""
        assert plan.slicing
        count = plan.slicing.arrangements * self.solver.specimen.has_arrangements * (plan.terms != "coherent")
        found: list[tuple[int, Pass]] = []
        # The mean waves' passes go to the first shares, and the arrangements to the last.
        backwards = replace(share, index=share.count - 1 - share.index)
        for arrangements, own in ([None] * (plan.terms != "thermal"), share), (range(count), backwards):
            every = [
                (number, one)
                for arrangement in arrangements
                for number, (tilt, _, _) in enumerate(tilts)
                for one in self.passes(tilt, plan.slicing, arrangement)
            ]
            found += [every[number] for number in own.of(np.arange(len(every)))]
        return found

    def _way(self, one: Pass, waves: float, slices: float) -> Steps:
        """The steps of so many waves through so many slices."""
        padded, states = LANES * math.ceil(waves / LANES) * one.pixels, 1 + (one.arrangement is not None)
        built = self.solver.slice_counts(one).max() * one.pixels / (1 if states > 1 else 4 * one.families)
        return {"launch": padded, "split step": states * padded * slices, "transmission": built}

    def _per_atom(self, sites: EdgeSites, slicing: Slicing) -> tuple[EdgeSites, Floats]:
        """The sites with no share left to apply, and 1/(the edge's atoms under 1 Å²) for each foil."""
        counts = self.solver.ionised_per_area(self.solver.box(slicing.box))[sites.edge].sum(axis=0)
        return replace(sites, shares=np.ones(len(counts))), (counts > 0) / counts.clip(1e-300)


class SlicedLoss(SlicedSignal):
    def __init__(self, solver: SliceSolver) -> None:
        super().__init__(solver)
        self.transitions = declared_transitions(self.experiment, self.datasets)
        sizes = (one.groups * line.form_factor.channels**2 for one in self._shared for line in one.lines)
        self._matrix_numbers = self._foils * sum(sizes)  # of one position, which are more than its rows
        rows = self.datasets.layout.rows
        self.block_numbers = max(1, self.block_numbers * rows // (2 * self._matrix_numbers))

    @cached_property
    def _shared(self) -> list[SharedLines]:
        energy, specimen, found = self.experiment.beam.energy, self.solver.specimen, []
        for loss, transitions in sharing_exits(self.transitions, SAME_ENERGY * energy):
            by_atoms = defaultdict(list)
            for line in transitions:
                by_atoms[b"".join(cell.groups[line.edge].tobytes() for cell in specimen.cells)].append(line)
            for lines in by_atoms.values():
                wavenumbers, edge = [wavenumber(energy - line.loss) for line in lines], lines[0].edge
                groups, b_iso = specimen.group_counts[edge], specimen.frozen_b(edge)
                found.append(SharedLines(loss, lines, wavenumbers, groups, b_iso))
        return found

    def of_pass(self, one: Pass, positions: Floats) -> list[Floats]:
        found = []
        for shared in self._shared:
            meeting = losses.LossPass(self.solver, one, shared, one.tilt + positions)
            by_foil = [meeting.matrices(foil) for foil in range(self._foils)]
            found += [np.stack(matrices, axis=2) for matrices in zip(*by_foil, strict=True)]
        return found

    def parts_of(self, points: Integers, images: list[Floats], slicing: Slicing) -> Iterator[Part]:
        shape = self.experiment.detector.shape
        lines = [line for shared in self._shared for line in shared.lines]
        for line, r_pftscc in zip(lines, images, strict=True):
            for sites in (sites for sites in self.sites if sites.edge == line.edge):
                sites, per_atom = self._per_atom(sites, slicing)
                factors = line.prefactor * (shape.area if shape else 1) * per_atom[:, None, None, None]
                r, w = factors * r_pftscc[:, :, :, sites.rows], line.weights[:, sites.rows]
                yield Part(points, slice(None), r, None, sites, w, line.form_factor, line.line)

    def pass_steps(self, one: Pass, positions: Floats) -> Steps:
        solver, steps = self.solver, []
        for shared in self._shared:
            for slices in solver.slice_counts(one)[:: math.ceil(self._foils / 4)]:
                sampling = Meetings.of(solver, one, solver.k, one.tilt + positions, slices)
                kept = len(sampling.firsts) * min(1, slices / sampling.stride)
                others = len(sampling.outgoing) if sampling.keeps_incoming else solver.wave_count(one)
                states, padded = 1 + (one.arrangement is not None), LANES * math.ceil(others / LANES)
                meetings = len(sampling.firsts) * slices / sampling.stride
                forms = kept * (1 if self.experiment.probe else others) * shared.planes * one.pixels / 2
                own = {"transition": states * meetings * padded * one.pixels, "form": forms}
                steps += [own, self._way(one, kept, slices), self._way(one, others, slices)]
        repeats = self._foils / math.ceil(self._foils / math.ceil(self._foils / 4))
        return {kind: repeats * count for kind, count in summed(*steps).items()}

    def working_bytes(self, slicing: Slicing) -> int:
        one = self._largest(slicing)
        planes = max(shared.planes for shared in self._shared) * (1 if self.experiment.probe else LANES)
        each = 8 * self.solver.slice_counts(one).max() + 16 * planes
        matrices = 32 * self._matrix_numbers * len(self.solver.scan.places)
        return super().working_bytes(slicing) + losses.KEPT_BYTES + int(each * one.pixels) + matrices


class SlicedXRays(SlicedSignal):
    def __init__(self, solver: SliceSolver) -> None:
        super().__init__(solver)
        self._mus = ionisations(self.experiment)
        self._counts = solver.specimen.group_counts

    def of_pass(self, one: Pass, positions: Floats) -> list[Floats]:
        return [yields.yields(self.solver, one, self._mus, self._counts)[None]]

    def parts_of(self, points: Integers, images: list[Floats], slicing: Slicing) -> Iterator[Part]:
        by_edge = np.split(images[0], np.cumsum(self._counts)[:-1], axis=3)
        for sites, per_atom in (self._per_atom(sites, slicing) for sites in self.sites):
            y_pfts = by_edge[sites.edge][..., sites.rows] * per_atom[:, None]
            yield Part(points, slice(None), y_pfts, None, sites)

    def pass_steps(self, one: Pass, positions: Floats) -> Steps:
        waves = self.solver.wave_count(one, yields.MIXING)
        steps = self._way(one, waves, self.solver.slice_counts(one).max())
        return steps | {"density": steps["split step"]}


class SlicedPattern(SlicedSignal):
    def passes(self, tilt: Floats, slicing: Slicing, arrangement: int | None) -> list[Pass]:
        in_families = bool(self.experiment.detector.shape)  # a direction that is traced back is its own
        return self.solver.passes(tilt, slicing, arrangement, in_families)

    def of_pass(self, one: Pass, positions: Floats) -> list[Floats]:
        pattern = patterns.traced_back if self._is_traced(one) else patterns.collected
        return [pattern(self.solver, one, positions)]

    def asked(self, one: Pass, positions: Floats) -> Floats:
        """An arrangement gives a position's images under the symmetry at no cost, and their mean has less
        noise."""
        return np.vstack([positions @ self.symmetry.rotations[op, :2, :2] for op in self._images(one)])

    def answered(self, one: Pass, images: Floats) -> Floats:
        ops = self._images(one)
        by_op = zip(ops, np.split(images, len(ops)), strict=True)
        return np.asarray(sum(own[:, self.symmetry.pixel_sources(op)] for op, own in by_op) / len(ops))

    def parts_of(self, points: Integers, images: list[Floats], slicing: Slicing) -> Iterator[Part]:
        yield Part(points, slice(None), images[0], None)

    def pass_steps(self, one: Pass, positions: Floats) -> Steps:
        slices = self.solver.slice_counts(one)
        if self._is_traced(one):
            return self._way(one, len(positions), min(slices.sum(), 3 * slices.max()))
        return self._way(one, self.solver.wave_count(one), slices.max() + len(slices))

    def errors(self, values: Floats, reference: Floats) -> Errors:
        return pattern_errors(values, reference)

    def _is_traced(self, one: Pass) -> bool:
        return one.arrangement is None and not self.experiment.detector.shape

    def _images(self, one: Pass) -> list[int]:
        """The operations over which a pass takes the mean."""
        keep_tilt = np.abs(self.symmetry.rotations[:, :2, :2] @ one.tilt - one.tilt).max(axis=1) < 1e-9
        return [0] if one.arrangement is None else np.flatnonzero(keep_tilt).tolist()
