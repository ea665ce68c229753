"""The channel matrices R of one pass. With ψ going down and χ traced back from the detector, an atom at u has

    A_c = Σ_K F_c(−K) (ψ T χ)(K) exp(iK·u)        R_cc′ = Σ_u A_c A_c′*

so no inelastic wave is ever propagated. An arrangement of phonons adds the R of A − ⟨A⟩.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.inelastic.channels import pack
from mpibloch.kernels.slices import LANES
from mpibloch.multislice.box import area
from mpibloch.multislice.foils import Slice
from mpibloch.multislice.forms import SharedLines
from mpibloch.multislice.grid import Entering, Grid, WaveBatch, turns
from mpibloch.multislice.illumination import Lit, batch_size
from mpibloch.multislice.meetings import Meetings
from mpibloch.multislice.solver import Pass, SliceSolver

PRODUCT_BAND = 0.6  # of the waves' band, and refined with it: F ψχ falls faster than they do
KEPT_BYTES, FORM_BYTES, AMPLITUDE_BYTES = 160 << 20, 24 << 20, 16 << 20


@dataclass(frozen=True, eq=False)
class KeptWaves:
    """Plane waves of one side, at the slices that each of them meets."""

    numbers: list[int]  # among all of that side
    wavevectors: Floats
    kappas: list[Floats] = field(default_factory=list)
    # By slice and by wave: T ψ in the mean, and in the arrangement.
    fields: dict[int, dict[int, list[Numbers]]] = field(default_factory=lambda: defaultdict(dict))


@dataclass(frozen=True, eq=False)
class Meeting:
    """What one kept wave gives with a batch of the other side, at some slices."""

    kept: int
    groups: Integers
    matrices: list[Floats]  # pack(R) of each line, as [output, group, c, c′]


class LossPass:
    def __init__(self, solver: SliceSolver, one: Pass, shared: SharedLines, outgoing: Floats) -> None:
        """`outgoing` are the detector's directions."""
        self._solver, self._pass, self._shared, self._outgoing = solver, one, shared, outgoing
        is_diffracted = solver.experiment.model.channelling == "double"
        self._down = solver.passage(one)
        self._up = replace(solver.passage(one, shared.loss), is_diffracted=is_diffracted)
        self._grid, self._centre = self._down.grid, solver.centre(one)
        # The detector may lie far out, where F is faint and is all that there is.
        farthest = np.hypot(*(outgoing - one.tilt).T).max() + solver.k * solver.experiment.detector.aperture
        reach = min(one.band, max(PRODUCT_BAND * one.band, farthest + solver.cone_radius + one.band / 4))
        self._transfers = Grid(self._grid.sides, reach, self._grid.shape)
        self._form_bytes = 4 * len(self._transfers.g) * shared.planes * len(self._down.arrangements)

    def matrices(self, foil: int) -> list[Floats]:
        """For each line, pack(R) under 1 Å² of the surface, as [point, place, group, c, c′]."""
        solver, one, shared = self._solver, self._pass, self._shared
        slices = self._down.foils.slices(foil)
        ionised = np.flatnonzero([(layer.atoms.groups[:, shared.edge] >= 0).any() for layer in slices])
        meetings = Meetings.of(solver, one, self._up.k, self._outgoing, len(ionised))
        met = {
            n: ionised[first :: meetings.stride]
            for n, first in enumerate(meetings.firsts)
            if first < len(ionised)
        }
        shape = len(self._outgoing), len(solver.places(one)), shared.groups
        totals = [np.zeros((*shape, *[line.form_factor.channels] * 2)) for line in shared.lines]
        add = self._add_keeping_incoming if meetings.keeps_incoming else self._add_keeping_outgoing
        add(totals, meetings, met, slices)
        return [total * (meetings.stride / area(one.sides)) for total in totals]

    def _add_keeping_incoming(
        self, totals: list[Floats], meetings: Meetings, met: dict[int, Integers], slices: list[Slice]
    ) -> None:
        solver = self._solver
        directions, cone_weights, _ = solver.cone(self._pass)
        incoming = solver.specimen.wavevectors(directions, solver.k)[:, :2]
        outgoing = solver.specimen.wavevectors(meetings.outgoing, self._up.k)[:, :2]
        for kept in self._kept(incoming, met, slices, is_incoming=True, forms_each=LANES):
            blocks = max(1, FORM_BYTES // (self._form_bytes * len(kept.numbers) * LANES))
            size = min(batch_size(self._grid.pixels), LANES * blocks)
            for some in (slice(start, start + size) for start in range(0, len(outgoing), size)):
                entering = Entering.plane_waves(self._grid, -outgoing[some], -self._centre)
                lit, weights = (
                    Lit(entering, np.arange(entering.count), np.zeros(0)),
                    meetings.weights[:, some],
                )
                points = np.unique(weights.indices)
                weights_po = weights[points].toarray()
                for meeting in self._meetings(lit, kept, slices, is_incoming=False):
                    for total, r in zip(totals, meeting.matrices, strict=True):
                        total[points[:, None], 0, meeting.groups] += cone_weights[
                            meeting.kept
                        ] * np.tensordot(weights_po, r, 1)

    def _add_keeping_outgoing(
        self, totals: list[Floats], meetings: Meetings, met: dict[int, Integers], slices: list[Slice]
    ) -> None:
        solver, weights = self._solver, meetings.weights
        outgoing = solver.specimen.wavevectors(meetings.outgoing, self._up.k)[:, :2]
        forms_each = (
            1
            if solver.experiment.probe
            else min(batch_size(self._grid.pixels), round(solver.wave_count(self._pass)))
        )
        for kept in self._kept(-outgoing, met, slices, is_incoming=False, forms_each=forms_each):
            for lit in solver.lit(self._pass, self._grid):
                for meeting in self._meetings(lit, kept, slices, is_incoming=True):
                    served = slice(*weights.indptr[meeting.kept : meeting.kept + 2])
                    for total, r in zip(totals, meeting.matrices, strict=True):
                        image = np.zeros((total.shape[1], *r.shape[1:]))
                        lit.add(image, r)
                        for point, weight in zip(weights.indices[served], weights.data[served], strict=True):
                            total[point][:, meeting.groups] += weight * image

    def _travel(
        self, entering: Entering, slices: list[Slice], is_incoming: bool, wanted: Collection[int]
    ) -> Iterator[tuple[Slice, list[WaveBatch]]]:
        """The waves at the slices with these numbers."""
        passage = self._down if is_incoming else self._up
        batches = passage.launched(entering)
        way = slices[: max(wanted) + 1] if is_incoming else slices[min(wanted) :][::-1]
        return ((layer, batches) for layer in passage.through(batches, way) if layer.number in wanted)

    def _kept(
        self,
        wavevectors: Floats,
        met: dict[int, Integers],
        slices: list[Slice],
        is_incoming: bool,
        forms_each: int,
    ) -> Iterator[KeptWaves]:
        """As many at a time as fit in memory, with so many form factors for each."""
        numbers, held, size = [], 0, batch_size(self._grid.pixels)
        for count, (number, own) in enumerate(met.items(), 1):
            numbers.append(number)
            held += (
                8 * self._grid.pixels * len(own) * len(self._down.arrangements)
                + forms_each * self._form_bytes
            )
            if held > KEPT_BYTES or count == len(met):
                kept = KeptWaves(numbers, wavevectors[numbers])
                for start in range(0, len(numbers), size):
                    self._keep(kept, [met[one] for one in numbers[start : start + size]], slices, is_incoming)
                yield kept
                numbers, held = [], 0

    def _keep(self, kept: KeptWaves, met: list[Integers], slices: list[Slice], is_incoming: bool) -> None:
        """Adds the next batch. ψ and χ each cross half of the ionised atom's slice, unless χ is a plane
        wave."""
        start, centre = len(kept.kappas), self._centre if is_incoming else -self._centre
        entering = Entering.plane_waves(self._grid, kept.wavevectors[start : start + len(met)], centre)
        kept.kappas.extend(entering.kappas)
        wanted = defaultdict(list)
        for wave, numbers in enumerate(met):
            for number in numbers.tolist():
                wanted[number].append(wave)
        for layer, batches in self._travel(entering, slices, is_incoming, wanted):
            for batch, arrangement in zip(batches, self._down.arrangements, strict=True):
                transmission = self._down.transmissions(layer, arrangement)
                transmission = transmission if self._up.is_diffracted else np.sqrt(transmission)
                with self._solver.meter.step("density", batch.padded * self._grid.pixels):
                    fields = batch.fields()
                    for wave in wanted[layer.number]:
                        kept.fields[layer.number].setdefault(start + wave, []).append(
                            fields[..., wave] * transmission
                        )

    def _meetings(
        self, lit: Lit, kept: KeptWaves, slices: list[Slice], is_incoming: bool
    ) -> Iterator[Meeting]:
        """`lit` is a batch of the side that is not kept."""
        kappas = lit.entering.kappas + np.array(kept.kappas)[:, None]  # of the products
        middles = (lit.entering.wavevectors - kept.wavevectors[:, None]) * (0.5 if is_incoming else -0.5)
        forms = [
            self._shared.forms(self._solver, self._pass, -(self._transfers.g[:, None] + kappa), middle)
            for kappa, middle in zip(kappas, middles, strict=True)
        ]
        waiting: dict[int, list[tuple[Numbers, Integers]]] = defaultdict(list)
        held = 0
        for layer, batches in self._travel(lit.entering, slices, is_incoming, kept.fields):
            for wave, a_ucn, groups in self._amplitudes(
                layer, batches, kept.fields[layer.number], forms, kappas
            ):
                waiting[kept.numbers[wave]].append((a_ucn, groups))
                held += a_ucn.nbytes
            if held > AMPLITUDE_BYTES:
                yield from (self._products(lit, *one) for one in waiting.items())
                waiting, held = defaultdict(list), 0
        yield from (self._products(lit, *one) for one in waiting.items())

    def _amplitudes(
        self,
        layer: Slice,
        batches: list[WaveBatch],
        fields: dict[int, list[Numbers]],
        forms: list[list[Numbers]],
        kappas: Floats,
    ) -> Iterator[tuple[int, Numbers, Integers]]:
        """Each kept wave, its A as [atom, plane, wave of the batch] times √occupancy, and the atoms'
        groups."""
        grid, arrangement = self._grid, self._pass.arrangement
        groups = layer.atoms.groups[:, self._shared.edge]
        places = (
            [layer.places]
            if arrangement is None
            else [layer.places, self._down.transmissions.places(layer, arrangement)]
        )
        places = [one[groups >= 0] for one in places]
        phases = [self._phases(one) for one in places]
        roots = np.sqrt(layer.atoms.occupancies[groups >= 0, None, None], dtype=np.float32)
        for wave, others in fields.items():
            with self._solver.meter.step("transition", len(batches) * batches[0].padded * grid.pixels):
                a_ucn, *frozen = (
                    grid.stepper.transitions(batch.state, other, self._transfers.stepper, form, *own)[
                        ..., : batch.count
                    ]
                    for batch, other, form, own in zip(batches, others, forms[wave], phases, strict=True)
                )
            if frozen:  # the kernel leaves out exp(iκ·u), which a displacement changes
                angles_un = (places[1] - places[0]) @ grid.sides @ kappas[wave].T
                a_ucn = frozen[0] * np.exp(1j * angles_un[:, None], dtype=np.complex64) - a_ucn
            yield wave, a_ucn * roots, groups[groups >= 0]

    def _phases(self, places: Floats) -> tuple[Numbers, Numbers, Integers]:
        """exp(iG·u) as the kernel takes it: along the first side, along the second for each row, and the
        rows."""
        rows, row_of = np.unique(np.rint(places[:, 1] * 1e7) % 1e7 / 1e7, return_inverse=True)
        return turns(self._transfers.columns, places[:, 0]), turns(self._grid.rows, rows), row_of

    def _products(self, lit: Lit, kept: int, found: list[tuple[Numbers, Integers]]) -> Meeting:
        shared, outputs = self._shared, len(lit.own) + len(lit.common)
        a_ucn, of_atoms = (np.concatenate(parts) for parts in zip(*found, strict=True))
        groups, size = np.unique(of_atoms), max(1, AMPLITUDE_BYTES // (8 * shared.planes * outputs))
        matrices = [
            np.zeros((outputs, len(groups), *[line.form_factor.channels] * 2)) for line in shared.lines
        ]
        with self._solver.meter.step("product", len(of_atoms) * shared.planes * outputs):
            for row, group in enumerate(groups):
                atoms = np.flatnonzero(of_atoms == group)
                for start in range(0, len(atoms), size):
                    a_nuc = lit.outputs(a_ucn[atoms[start : start + size]]).transpose(2, 0, 1)
                    for r, planes in zip(matrices, shared.own_planes, strict=True):
                        a = np.ascontiguousarray(a_nuc[..., planes]).reshape(outputs, -1, r.shape[-1])
                        r[:, row] += pack(a.swapaxes(1, 2) @ a.conj())
        return Meeting(kept, groups, matrices)
