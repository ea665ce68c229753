"""The channel matrices R of one pass. With ψ going down and χ traced back from the detector, an atom at u has

    A_c = Σ_K F_c(−K) (ψ T χ)(K) exp(iK·u)        R_cc′ = Σ_u A_c A_c′*

so no inelastic wave is ever propagated.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.inelastic.channels import pack
from mpibloch.inelastic.transitions import Transition
from mpibloch.kernels.slices import LANES, PLANE_GROUP
from mpibloch.multislice.box import area
from mpibloch.multislice.foils import Slice
from mpibloch.multislice.grid import Entering, Grid, WaveBatch, in_lanes
from mpibloch.multislice.illumination import Lit, batch_size
from mpibloch.multislice.meetings import Meetings
from mpibloch.multislice.solver import Pass, SliceSolver
from mpibloch.multislice.specimen import on_sphere
from mpibloch.multislice.transmission import turns

PRODUCT_BAND = 0.6  # of the waves' band, and refined with it: F ψχ falls faster than they do
KEPT_BYTES, FORM_BYTES, AMPLITUDE_BYTES = 160 << 20, 24 << 20, 16 << 20


@dataclass(frozen=True, eq=False)
class SharedLines:
    """Transitions of the same atoms, whose losses are so near that they share the outgoing wave."""

    loss: float
    lines: list[Transition]
    wavenumbers: list[float]  # of each one's outgoing electron
    groups: int
    b_iso: float  # of the atoms, if they vibrate in the arrangements

    @property
    def edge(self) -> int:
        return self.lines[0].edge

    @property
    def ends(self) -> Integers:
        """Of each line's planes."""
        return np.cumsum([0, *(line.form_factor.blocks * line.form_factor.channels for line in self.lines)])

    @property
    def planes(self) -> int:
        return int(-(-self.ends[-1] // PLANE_GROUP) * PLANE_GROUP)


class LossPass:
    def __init__(self, solver: SliceSolver, one: Pass, shared: SharedLines, outgoing: Floats) -> None:
        """`outgoing` are the detector's directions."""
        self._solver, self._pass, self._shared, self._outgoing = solver, one, shared, outgoing
        self._down, self._up = solver.passage(one), solver.passage(one, shared.loss)
        self._grid, self._centre = self._down.grid, solver.centre(one)
        # The detector may lie far out, where F is faint and is all that there is.
        farthest = np.hypot(*(outgoing - one.tilt).T).max() + solver.k * solver.experiment.detector.aperture
        reach = min(one.band, max(PRODUCT_BAND * one.band, farthest + solver.cone_radius + one.band / 4))
        self._transfers = Grid(self._grid.sides, reach, self._grid.shape)
        self._up = replace(self._up, is_diffracted=solver.experiment.model.channelling == "double")

    def matrices(self, foil: int) -> list[Floats]:
        """For each line, pack(R) under 1 Å² of the surface, as [point, place, group, c, c′]."""
        solver, one, shared = self._solver, self._pass, self._shared
        slices = self._down.foils.slices(foil)
        ionised = np.flatnonzero([(layer.atoms.groups[:, shared.edge] >= 0).any() for layer in slices])
        sampling = Meetings.of(solver, one, self._up.k, self._outgoing, len(ionised))
        weights, nodes = sampling.weights, solver.specimen.wavevectors(sampling.outgoing, self._up.k)[:, :2]
        shape = len(self._outgoing), len(solver.places(one)), shared.groups
        totals = [np.zeros((*shape, *[line.form_factor.channels] * 2)) for line in shared.lines]
        met = {
            wave: ionised[n :: sampling.stride] for wave, n in enumerate(sampling.firsts) if n < len(ionised)
        }
        if sampling.keeps_incoming:
            directions, cone_weights, _ = solver.cone(one)
            kept_vectors = solver.specimen.wavevectors(directions, solver.k)[:, :2]
        for waves in self._pieces(met, sampling.keeps_incoming):
            own = [met[wave] for wave in waves]
            if sampling.keeps_incoming:
                kept = self._kept(kept_vectors[waves], own, slices, is_incoming=True)
                size = min(batch_size(self._grid.pixels), self._form_lanes(len(waves)))
                for some in (slice(start, start + size) for start in range(0, len(nodes), size)):
                    entering = Entering.plane_waves(self._grid, -nodes[some], -self._centre)
                    lit = Lit(entering, np.arange(entering.count), np.zeros(0))
                    for wave, matrices in self._meetings(lit, kept, slices, is_incoming=False):
                        for total, r in zip(totals, matrices, strict=True):
                            at_points = weights[:, some] @ r.reshape(len(r), -1)
                            total += cone_weights[waves[wave]] * at_points.reshape(total.shape)
                continue
            kept = self._kept(-nodes[waves], own, slices, is_incoming=False)
            for lit in solver.lit(one, self._grid):
                for wave, matrices in self._meetings(lit, kept, slices, is_incoming=True):
                    served = weights[:, [waves[wave]]]
                    for total, r in zip(totals, matrices, strict=True):
                        image = np.zeros(total.shape[1:])
                        lit.add(image, r)
                        total[served.indices] += np.multiply.outer(served.data, image)
        return [total * (sampling.stride / area(one.sides)) for total in totals]

    def _form_lanes(self, kept: int) -> int:
        """So many waves with form factors of their own fit in memory."""
        each = 4 * len(self._transfers.g) * self._shared.planes * len(self._down.arrangements) * kept
        return LANES * max(1, FORM_BYTES // (each * LANES))

    def _pieces(self, met: dict[int, Integers], keeps_incoming: bool) -> Iterator[list[int]]:
        """The waves that are kept at one time."""
        lanes = (
            1 if self._solver.experiment.probe else LANES if keeps_incoming else batch_size(self._grid.pixels)
        )
        lanes = (
            min(lanes, LANES * math.ceil(self._solver.wave_count(self._pass) / LANES))
            if not keeps_incoming
            else lanes
        )
        forms = 4 * len(self._transfers.g) * self._shared.planes * lanes
        piece, held = [], 0
        for count, (wave, slices) in enumerate(met.items(), 1):
            piece.append(wave)
            held += (8 * self._grid.pixels * len(slices) + forms) * len(self._down.arrangements)
            if held > KEPT_BYTES or count == len(met):
                yield piece
                piece, held = [], 0

    def _travel(
        self, entering: Entering, slices: list[Slice], is_incoming: bool, wanted: Collection[int]
    ) -> Iterator[tuple[Slice, list[WaveBatch]]]:
        """The waves at the slices with these numbers."""
        passage = self._down if is_incoming else self._up
        batches = passage.launched(entering)
        way = slices[: max(wanted) + 1] if is_incoming else slices[min(wanted) :][::-1]
        return ((layer, batches) for layer in passage.through(batches, way) if layer.number in wanted)

    def _kept(
        self, wavevectors: Floats, met: list[Integers], slices: list[Slice], is_incoming: bool
    ) -> "KeptWaves":
        kept = KeptWaves(wavevectors, [], defaultdict(dict))
        size = batch_size(self._grid.pixels)
        for start in range(0, len(met), size):
            centre = self._centre if is_incoming else -self._centre
            entering = Entering.plane_waves(self._grid, wavevectors[start : start + size], centre)
            kept.kappas.extend(entering.kappas)
            wanted = defaultdict(list)
            for wave, numbers in enumerate(met[start : start + size]):
                for number in numbers.tolist():
                    wanted[number].append(wave)
            for layer, batches in self._travel(entering, slices, is_incoming, wanted):
                fields = [
                    self._with_own_slice(b, layer, n, wanted[layer.number]) for n, b in enumerate(batches)
                ]
                for wave, *own in zip(wanted[layer.number], *fields, strict=True):
                    kept.fields[layer.number][start + wave] = own
        return kept

    def _with_own_slice(self, batch: WaveBatch, layer: Slice, number: int, waves: list[int]) -> list[Numbers]:
        """ψ and χ each cross half of the ionised atom's slice, or ψ alone if χ is a plane wave."""
        transmission = self._down.transmissions(layer, self._down.arrangements[number])
        transmission = transmission if self._up.is_diffracted else np.sqrt(transmission)
        with self._solver.meter.step("density", batch.padded * self._grid.pixels):
            fields = batch.fields()
            return [fields[..., wave] * transmission for wave in waves]

    def _meetings(
        self, lit: Lit, kept: "KeptWaves", slices: list[Slice], is_incoming: bool
    ) -> Iterator[tuple[int, list[Floats]]]:
        """Kept waves, each with some of its pack(R) as [line][output, group, c, c′]."""
        grid, meter = self._grid, self._solver.meter
        middles = (lit.entering.wavevectors - kept.wavevectors[:, None]) * (0.5 if is_incoming else -0.5)
        forms = [
            self._forms(lit.entering.kappas + one, own) for one, own in zip(kept.kappas, middles, strict=True)
        ]
        waiting: dict[int, list[tuple[Numbers, Integers]]] = defaultdict(list)
        held = 0
        for layer, batches in self._travel(lit.entering, slices, is_incoming, kept.fields):
            atoms = np.flatnonzero(layer.atoms.groups[:, self._shared.edge] >= 0)
            phases = [self._phases(layer, atoms, arrangement) for arrangement in self._down.arrangements]
            roots = np.sqrt(layer.atoms.occupancies[atoms, None, None], dtype=np.float32)
            for wave, fields in kept.fields[layer.number].items():
                with meter.step("transition", len(batches) * batches[0].padded * grid.pixels):
                    mean, *frozen = (
                        grid.stepper.transitions(batch.state, field, self._transfers.stepper, form, *phase)
                        for batch, field, form, phase in zip(
                            batches, fields, forms[wave], phases, strict=True
                        )
                    )
                    if frozen:  # a displaced atom has another phase exp(iκ·u) of the Bloch vector
                        shifts = self._shifts(layer, atoms) @ (lit.entering.kappas + kept.kappas[wave]).T
                        mean = (
                            frozen[0][..., : lit.entering.count]
                            * np.exp(1j * shifts[:, None], dtype=np.complex64)
                            - mean[..., : lit.entering.count]
                        )
                    waiting[wave].append((mean * roots, layer.atoms.groups[atoms, self._shared.edge]))
                    held += mean.nbytes
            if held > AMPLITUDE_BYTES:
                yield from ((wave, self._products(lit, found)) for wave, found in waiting.items())
                waiting, held = defaultdict(list), 0
        yield from ((wave, self._products(lit, found)) for wave, found in waiting.items())

    def _shifts(self, layer: Slice, atoms: Integers) -> Floats:
        assert self._pass.arrangement is not None
        return (self._down.transmissions.places(layer, self._pass.arrangement) - layer.places)[
            atoms
        ] @ self._grid.sides

    def _phases(
        self, layer: Slice, atoms: Integers, arrangement: int | None
    ) -> tuple[Numbers, Numbers, Integers]:
        places = layer.places if arrangement is None else self._down.transmissions.places(layer, arrangement)
        rows, row_of = np.unique(np.rint(places[atoms, 1] * 1e7) % 1e7 / 1e7, return_inverse=True)
        return turns(self._transfers.columns, places[atoms, 0]), turns(self._grid.rows, rows), row_of

    def _forms(self, kappas: Floats, middles: Floats) -> list[Numbers]:
        """F for products with these Bloch vectors: of the atom in the mean, and then of a displaced one.

        q_z is that of two beams which lie about the middle of the two waves' own directions. That is exact
        for those directions, and right in the mean for the diffracted beams.
        """
        solver, shared, turn = self._solver, self._shared, self._solver.specimen.turn
        beam = on_sphere(self._centre, solver.k)
        across = -(self._transfers.g[:, None] + kappas).reshape(-1, 2)
        middle = np.tile(middles, (len(self._transfers.g), 1))
        incoming = on_sphere(middle - across / 2, solver.k)
        forms = np.zeros((len(across), shared.planes), np.float32)
        with solver.meter.step("form", forms.size):
            for line, k, start, stop in zip(
                shared.lines, shared.wavenumbers, shared.ends, shared.ends[1:], strict=False
            ):
                q_xn = turn.T @ (on_sphere(middle + across / 2, k) - incoming).T
                forms[:, start:stop] = (
                    line.form_factor.amplitudes(q_xn, turn.T @ beam / solver.k).reshape(stop - start, -1).T
                )
            damping = np.exp(
                -shared.b_iso * (q_xn**2).sum(axis=0)[:, None] / (4 * np.pi) ** 2, dtype=np.float32
            )
            both = [forms * damping if shared.b_iso else forms, forms][: len(self._down.arrangements)]
            return [
                in_lanes(one.reshape(len(self._transfers.g), len(kappas), -1).swapaxes(1, 2)) for one in both
            ]

    def _products(self, lit: Lit, found: list[tuple[Numbers, Integers]]) -> list[Floats]:
        shared, outputs = self._shared, len(lit.own) + len(lit.common)
        a_ucn, groups = (np.concatenate(parts) for parts in zip(*found, strict=True))
        matrices = [
            np.zeros((outputs, shared.groups, *[line.form_factor.channels] * 2)) for line in shared.lines
        ]
        size = max(1, AMPLITUDE_BYTES // (8 * shared.planes * outputs))
        with self._solver.meter.step("product", len(groups) * shared.planes * outputs):
            for group in np.unique(groups):
                atoms = np.flatnonzero(groups == group)
                for start in range(0, len(atoms), size):
                    a_nuc = lit.outputs(a_ucn[atoms[start : start + size]]).transpose(2, 0, 1)
                    for r, first, stop in zip(matrices, shared.ends, shared.ends[1:], strict=False):
                        a = np.ascontiguousarray(a_nuc[..., first:stop]).reshape(outputs, -1, r.shape[-1])
                        r[:, group] += pack(a.swapaxes(1, 2) @ a.conj())
        return matrices


@dataclass(frozen=True, eq=False)
class KeptWaves:
    wavevectors: Floats
    kappas: list[Floats]
    fields: dict[int, dict[int, list[Numbers]]]  # by slice and by wave: T ψ for each arrangement
