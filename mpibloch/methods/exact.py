"""Every term. The sum factorises: B = bᵀ F a by two matrix products, then one depth integral."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from dataclasses import field as attribute

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.field import Field
from mpibloch.inelastic.channels import FormFactor
from mpibloch.kernels.sums import Rows
from mpibloch.methods.base import Amplitudes, Bundles, Depths, Lines, Method, PairByPair, Sums, product

MAX_AMPLITUDES = 1 << 23  # held at once, unless one block has more
MAX_KEPT = 1 << 19  # amplitudes of one bundle
PIECE = 1 << 13  # values of q that stay in the cache
PANEL_NODES, PANEL_RADIANS = 32, 76.0  # Gauss's rule with so many nodes integrates so long a wave to 10⁻¹⁰


class Exact(Method):
    has_bundles = True

    def sums(self, lines: Lines, depths: Depths) -> Sums:
        return ExactSums(lines)

    def bundles(self, lines: Lines, depths: Depths) -> Bundles:
        return ExactBundles(lines)


class ExactSums(PairByPair):
    def __init__(self, lines: Lines) -> None:
        from mpibloch.methods.depth import (
            DepthIntegral,  # and with it SciPy's FFT, which `fast` does not need
        )

        super().__init__(lines)
        self._depth = DepthIntegral(lines.thickness)

    def pair(self, incoming: Field, outgoing: Field, form_factor: FormFactor) -> tuple[Complexes, Integers]:
        atoms, size = self.lines.atoms, form_factor.channels
        phases_in, phases_out = atoms.phases(incoming.reflections), atoms.phases(-outgoing.reflections)
        r_tucc = np.zeros((len(self.lines.thickness), len(atoms.positions), size, size), complex)
        step = max(1, MAX_AMPLITUDES // (size * len(incoming.diads) * len(outgoing.diads)))
        for start in range(0, form_factor.blocks, step):
            blocks = slice(start, start + step)
            f_chg = form_factors(
                form_factor, blocks, incoming.wavevectors, outgoing.wavevectors, incoming.direction
            )
            for atom, (phase_in, phase_out) in enumerate(zip(phases_in, phases_out, strict=True)):
                a_gj = (
                    incoming.diads
                    if atoms.at_origin
                    else np.multiply(incoming.diads, phase_in[:, None], order="C")
                )
                b_hl = outgoing.diads if atoms.at_origin else outgoing.diads * phase_out[:, None]
                b_clj = np.empty(
                    (len(f_chg), len(outgoing.gamma), len(incoming.gamma)), np.result_type(a_gj, b_hl)
                )
                for f_hg, b_lj in zip(f_chg, b_clj, strict=True):
                    product(b_hl.T, product(f_hg, a_gj), b_lj)
                r_tucc[:, atom] += self._depth(b_clj, size, incoming.gamma, outgoing.gamma).sum(axis=1)
        return r_tucc, np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Bundle:
    fields: Sequence[Field]
    wavevectors: Floats  # [3, row]: the distinct ones
    rows: list[Integers]  # of each member's beams
    kept: dict[tuple, Complexes] = attribute(default_factory=dict)  # its amplitudes, while they are few

    @classmethod
    def of(cls, fields: Sequence[Field], keys: Sequence[Floats] | None = None) -> "Bundle":
        """Beams share a row where their keys, by default their wave vectors, are the same."""
        wavevectors = np.hstack([field.wavevectors for field in fields])
        rows = Rows(wavevectors if keys is None else np.hstack(keys), np.ones(wavevectors.shape[1]), 0, 0, 0)
        union = np.empty((3, rows.count))
        union[:, rows.rows] = wavevectors
        return cls(fields, union, np.split(rows.rows, np.cumsum([len(field.diads) for field in fields])[:-1]))

    @property
    def nbytes(self) -> int:
        return sum(member.nbytes for member in self.fields) + 16 * MAX_KEPT * (len(self.fields) > 2)

    @property
    def span(self) -> float:
        """Of the waves' k_z + γ."""
        return float(np.ptp(np.concatenate([field.frequencies.real + field.k[2] for field in self.fields])))


class ExactBundles(Bundles):
    def __init__(self, lines: Lines) -> None:
        self._lines = lines

    def bundle(self, fields: Sequence[Field], outgoing: bool, beats: bool) -> Bundle:
        return Bundle.of(fields)

    def amplitudes(
        self, incoming: Bundle, outgoing: Bundle, turn: float, beat: float
    ) -> Iterator[Amplitudes]:
        lines, vectors = self._lines, (incoming.wavevectors, outgoing.wavevectors)
        direction = np.mean([field.direction for field in incoming.fields], axis=0)
        direction /= np.linalg.norm(direction)
        f_lphg = np.array([form_factors(f, slice(None), *vectors, direction) for f in lines.form_factors])
        members, atoms = max(len(incoming.fields), len(outgoing.fields)), len(lines.atoms.positions)
        step = max(1, MAX_AMPLITUDES // 4 // (f_lphg[..., 0].size * members * atoms))
        for foil, thickness in enumerate(lines.thickness):
            all_depths, all_weights = gauss_depths(thickness, incoming.span + outgoing.span + beat)
            for start in range(0, len(all_depths), step):
                depths, weights = all_depths[start : start + step], all_weights[start : start + step]
                psi_ugdn = self._at_atoms(incoming, depths, 1)
                phi_udhm = self._at_atoms(outgoing, thickness - depths, -1).transpose(0, 2, 1, 3)
                t_luphdn = product(f_lphg[:, None], psi_ugdn.reshape(atoms, 1, psi_ugdn.shape[1], -1))
                t_lupdnh = np.moveaxis(t_luphdn.reshape(*t_luphdn.shape[:4], len(depths), -1), 3, -1)
                values = np.ascontiguousarray(t_lupdnh) @ np.ascontiguousarray(phi_udhm)[:, None]
                yield Amplitudes(slice(foil, foil + 1), depths[None], weights, values[:, None])

    def _at_atoms(self, bundle: Bundle, paths: Floats, sign: int) -> Complexes:
        """[atom, row, path, member]"""
        if (key := (paths[0], paths[-1], len(paths))) in bundle.kept:
            return bundle.kept[key]
        atoms = self._lines.atoms
        values = np.zeros(
            (len(atoms.positions), bundle.wavevectors.shape[1], len(paths), len(bundle.fields)), complex
        )
        for member, (field, rows) in enumerate(zip(bundle.fields, bundle.rows, strict=True)):
            beams = atoms.phases(sign * field.reflections)[:, :, None] * field.amplitudes(paths)
            if np.bincount(rows).max() == 1:
                values[:, rows, :, member] = beams.swapaxes(0, 1)
            else:
                np.add.at(values[..., member].swapaxes(0, 1), rows, beams.swapaxes(0, 1))
        if (
            len(bundle.fields) > 2
            and values.size + sum(kept.size for kept in bundle.kept.values()) <= MAX_KEPT
        ):
            bundle.kept[key] = values
        return values


def gauss_depths(thickness: float, bandwidth: float) -> tuple[Floats, Floats]:
    """Depths and weights of the mean over a foil, for frequencies up to the bandwidth in Å⁻¹."""
    panels = math.ceil(bandwidth * thickness / PANEL_RADIANS + 1e-9)
    nodes, weights = np.polynomial.legendre.leggauss(PANEL_NODES)
    depths = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() * (thickness / panels)
    return depths, np.tile(weights, panels) / (2 * panels)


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
