"""Every term. The sum factorises: B = bᵀ F a by two matrix products, then one depth integral."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from dataclasses import field as attribute
from typing import Any

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.field import Field
from mpibloch.inelastic.channels import FormFactor
from mpibloch.kernels.sums import Rows
from mpibloch.methods.base import FamilyAmplitudes, FamilySums, Lines, Method, PairByPair, PairSums, product
from mpibloch.quadrature.depths import Depths, gauss_depths

MAX_AMPLITUDES = 1 << 23  # held at once, unless one block has more
MAX_KEPT = 1 << 19  # amplitudes of one family
PIECE = 1 << 13  # values of q that stay in the cache


class Exact(Method):
    has_families = True

    def sums(self, lines: Lines, depths: Depths | None) -> PairSums:
        return ExactSums(lines)

    def family_sums(self, lines: Lines, depths: Depths) -> FamilySums:
        return ExactFamilySums(lines)


class ExactSums(PairByPair):
    def __init__(self, lines: Lines) -> None:
        from mpibloch.methods.depth import DepthIntegral  # late: `fast` does not need SciPy's FFT

        super().__init__(lines)
        self._depth = DepthIntegral(lines.thickness)

    def pair(self, incoming: Field, outgoing: Field, form_factor: FormFactor) -> tuple[Complexes, Integers]:
        atoms, size = self.lines.atoms, form_factor.channels
        phases_in, phases_out = atoms.phases(incoming.reflections), atoms.phases(-outgoing.reflections)
        r_tucc = np.zeros((len(self.lines.thickness), len(atoms.positions), size, size), complex)
        step = max(1, MAX_AMPLITUDES // (size * len(incoming.diads) * len(outgoing.diads)))
        for start in range(0, form_factor.blocks, step):
            blocks = slice(start, start + step)
            k_in, k_out = incoming.wavevectors, outgoing.wavevectors
            f_chg = form_factors(form_factor, blocks, k_in, k_out, incoming.direction)
            for atom, (phase_in, phase_out) in enumerate(zip(phases_in, phases_out, strict=True)):
                a_gj, b_hl = incoming.diads, outgoing.diads
                if not atoms.at_origin:
                    a_gj, b_hl = np.multiply(a_gj, phase_in[:, None], order="C"), b_hl * phase_out[:, None]
                b_clj = np.empty((len(f_chg), b_hl.shape[1], a_gj.shape[1]), np.result_type(a_gj, b_hl))
                for f_hg, b_lj in zip(f_chg, b_clj, strict=True):
                    product(b_hl.T, product(f_hg, a_gj), b_lj)
                r_tucc[:, atom] += self._depth(b_clj, size, incoming.gamma, outgoing.gamma).sum(axis=1)
        return r_tucc, np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class CommonBeams:
    """The fields of a family, and the beams that they have in all."""

    fields: Sequence[Field]
    wavevectors: Floats  # [3, row]: the distinct ones
    rows: list[Integers]  # of each member's beams
    kept: dict[tuple, Complexes] = attribute(default_factory=dict)  # its amplitudes, while they are few

    @classmethod
    def of(cls, fields: Sequence[Field]) -> "CommonBeams":
        rows = common_rows([field.wavevectors for field in fields])
        union = np.empty((3, max(own.max() for own in rows) + 1))
        union[:, np.concatenate(rows)] = np.hstack([field.wavevectors for field in fields])
        return cls(fields, union, rows)

    @property
    def nbytes(self) -> int:
        return sum(member.nbytes for member in self.fields) + 16 * MAX_KEPT * (len(self.fields) > 2)


class ExactFamilySums(FamilySums):
    def __init__(self, lines: Lines) -> None:
        self._lines = lines

    def prepare(self, fields: Sequence[Field], outgoing: bool, g_z: float | None, size: float) -> CommonBeams:
        return CommonBeams.of(fields)

    def amplitudes(
        self, incoming: CommonBeams, outgoing: CommonBeams, stagger: float, g_z: float | None
    ) -> Iterator[FamilyAmplitudes]:
        lines = self._lines
        vectors = (incoming.wavevectors, outgoing.wavevectors)
        direction = np.mean([field.direction for field in incoming.fields], axis=0)
        direction /= np.linalg.norm(direction)
        f_ebhg = np.array([form_factors(f, slice(None), *vectors, direction) for f in lines.form_factors])
        members = max(len(incoming.fields), len(outgoing.fields))
        atoms = len(lines.atoms.positions)
        step = max(1, MAX_AMPLITUDES // 4 // (f_ebhg[..., 0].size * members * atoms))
        bandwidth = span_of(incoming.fields) + span_of(outgoing.fields) + (g_z or 0)
        for foil, thickness in enumerate(lines.thickness):
            all_depths, all_weights = gauss_depths(thickness, bandwidth)
            for start in range(0, len(all_depths), step):
                depths, weights = all_depths[start : start + step], all_weights[start : start + step]
                psi_ugdn = self._at_atoms(incoming, depths, 1)
                phi_udho = self._at_atoms(outgoing, thickness - depths, -1).transpose(0, 2, 1, 3)
                f_psi = product(f_ebhg[:, None], psi_ugdn.reshape(atoms, 1, psi_ugdn.shape[1], -1))
                f_psi_eubdnh = np.moveaxis(f_psi.reshape(*f_psi.shape[:4], len(depths), -1), 3, -1)
                values = np.ascontiguousarray(f_psi_eubdnh) @ np.ascontiguousarray(phi_udho)[:, None]
                yield FamilyAmplitudes(slice(foil, foil + 1), depths[None], weights, values[:, None])

    def _at_atoms(self, family: CommonBeams, paths: Floats, sign: int) -> Complexes:
        """Each member's ψ_g exp(±ig·u) after each path, as [atom, row, path, member]."""
        if (key := (paths[0], paths[-1], len(paths))) in family.kept:
            return family.kept[key]
        atoms = self._lines.atoms
        shape = len(atoms.positions), family.wavevectors.shape[1], len(paths), len(family.fields)
        values = np.zeros(shape, complex)
        for member, (field, rows) in enumerate(zip(family.fields, family.rows, strict=True)):
            beams = atoms.phases(sign * field.reflections)[:, :, None] * field.amplitudes(paths)
            if np.bincount(rows).max() == 1:
                values[:, rows, :, member] = beams.swapaxes(0, 1)
            else:
                np.add.at(values[..., member].swapaxes(0, 1), rows, beams.swapaxes(0, 1))
        held = sum(kept.size for kept in family.kept.values())
        if len(family.fields) > 2 and held + values.size <= MAX_KEPT:
            family.kept[key] = values
        return values


def common_rows(vectors: Sequence[Floats]) -> list[Integers]:
    """For several lists of beams [3, n], the place of each beam among the distinct ones."""
    together = np.hstack(vectors)
    rows = Rows(together, np.ones(together.shape[1]), 0, 0, 0).rows
    return np.split(rows, np.cumsum([own.shape[1] for own in vectors])[:-1])


def span_of(fields: Sequence[Any]) -> float:
    """The highest frequency with depth of the intensity of these waves together."""
    return float(np.ptp([field.k_z_range for field in fields]))


def form_factors(
    form_factor: FormFactor, blocks: slice, k_in: Floats, k_out: Floats, direction: Floats
) -> Floats:
    """F as [(block, c), h, g]."""
    planes = len(range(form_factor.blocks)[blocks]) * form_factor.channels
    f_chg = np.empty((planes, k_out.shape[1], k_in.shape[1]))
    step = max(1, PIECE // k_in.shape[1])
    for start in range(0, k_out.shape[1], step):
        q_xhg = k_out[:, start : start + step, None] - k_in[:, None, :]
        piece = form_factor.amplitudes(q_xhg.reshape(3, -1), direction)[blocks]
        f_chg[:, start : start + step] = piece.reshape(planes, -1, k_in.shape[1])
    return f_chg
