"""The amplitudes of `fast` between families of fields, at a few depths."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpibloch.arrays import Numbers
from mpibloch.bloch.field import Field
from mpibloch.kernels import sums as kernel
from mpibloch.methods.base import FamilyAmplitudes, FamilySums, Lines
from mpibloch.methods.fast import thresholds
from mpibloch.methods.fast.sums import contraction_of, wave_of
from mpibloch.quadrature.depths import Depths

BEAT_STEP = 1.2  # radians between depths that resolve G_z; the midpoint rule is then 6% high on its term
MAX_PRODUCTS = 1 << 24  # numbers held at once, unless one depth has more


class SampledFamily:
    def __init__(
        self, fields: Sequence[Field], lines: Lines, depths: Depths, outgoing: bool, is_oblique: bool
    ) -> None:
        self._waves = [wave_of(field, lines, outgoing) for field in fields]
        self._lines, self._outgoing, self.members = lines, outgoing, len(fields)
        wavevectors, powers = zip(*(wave.described() for wave in self._waves), strict=True)
        accuracy = max(wave.accuracy for wave in self._waves)
        self.rows = kernel.Rows(np.hstack(wavevectors), np.concatenate(powers), lines.wavenumber, 0, accuracy)
        self._places = np.split(self.rows.rows, np.cumsum([wave.count for wave in self._waves])[:-1])
        self._kept: dict[Depths, Numbers] = {}
        if is_oblique:
            self.nbytes = sum(wave.nbytes for wave in self._waves)
        else:  # the waves take far more room than their samples
            self.nbytes = self.sampled(depths, keep=True).nbytes
            self._waves = []

    def sampled(self, depths: Depths, keep: bool) -> Numbers:
        """The members' amplitudes, as [slot, foil, atom, depth, Re or Im, member, row]."""
        if depths in self._kept:
            return self._kept[depths]
        foils, atoms = len(self._lines.thickness), len(self._lines.atoms.positions)
        columns = 2 * foils * depths.count
        values = np.empty((self.members, depths.slots, atoms, columns, self.rows.stride), np.float32)
        for mine, wave, places in zip(values, self._waves, self._places, strict=True):
            own = wave.sampled(self._lines.thickness, depths.slots, depths.count, self._outgoing)
            sources = np.full(self.rows.stride, -1)
            sources[places] = np.arange(wave.count)
            own[:, :, :columns].take(sources, -1, mine, "clip")
            mine *= (sources >= 0).astype(np.float32)
        values = values.reshape(self.members, depths.slots, atoms, foils, depths.count, 2, -1)
        values = values.transpose(1, 3, 2, 4, 5, 0, 6)
        if keep:
            self._kept[depths] = values
        return values


class SampledFamilySums(FamilySums):
    def __init__(self, lines: Lines, depths: Depths) -> None:
        self._lines, self._depths = lines, depths
        self._contraction = contraction_of(lines)

    def prepare(self, fields: Sequence[Field], outgoing: bool, is_oblique: bool) -> SampledFamily:
        return SampledFamily(fields, self._lines, self._depths, outgoing, is_oblique)

    def amplitudes(
        self, incoming: SampledFamily, outgoing: SampledFamily, stagger: float, g_z: float | None
    ) -> Iterator[FamilyAmplitudes]:
        lines, depths = self._lines, self._depths
        if g_z:  # in powers of two, so that an outgoing family is sampled for few of them
            depths = Depths(2 ** max(4, math.ceil(math.log2(g_z * lines.thickness.max() / BEAT_STEP))))
        slot = depths.slot(stagger)
        psi, phi = incoming.sampled(depths, keep=not g_z)[slot], outgoing.sampled(depths, keep=True)[slot]
        z, weights = depths.of(lines.thickness, stagger)
        per_depth = lines.shape[0] * lines.planes * psi[0, :, 0, ..., 0].size * outgoing.rows.stride
        step = max(1, MAX_PRODUCTS // per_depth)
        foil_step = max(1, step // depths.count)
        for foil in range(0, len(lines.thickness), foil_step):
            foils = slice(foil, foil + foil_step)
            for start in range(0, depths.count, step):
                part = foils, slice(None), slice(start, start + step)
                values = self._products(incoming, psi[part], outgoing, phi[part])
                yield FamilyAmplitudes(foils, z[foils, part[2]], weights[part[2]], values)

    def _products(
        self, incoming: SampledFamily, psi: Numbers, outgoing: SampledFamily, phi: Numbers
    ) -> Numbers:
        """A = Σ_gh ψ_g F_gh φ_h, from ψ and φ as [foil, atom, depth, Re or Im, member, row]."""
        columns = math.prod(psi.shape[:-1])
        x = np.zeros((-(-columns // 4) * 4, incoming.rows.stride), np.float32)
        x[:columns].reshape(psi.shape)[...] = psi
        least = thresholds.PAIR_POWER * max(incoming.rows.accuracy, outgoing.rows.accuracy) ** 2
        t = self._contraction.apply(incoming.rows, x, outgoing.rows, least, by_row=outgoing.members == 1)
        t = t[:, :, :columns].reshape(*t.shape[:2], *psi.shape[:3], 2 * incoming.members, -1)
        parts = t @ phi.reshape(*phi.shape[:3], 2 * outgoing.members, -1).swapaxes(-1, -2)
        shape = len(t), *psi.shape[:2], -1, psi.shape[2], 2, incoming.members, 2, outgoing.members
        parts = np.moveaxis(parts, 1, 3).reshape(shape)
        values = np.empty((*parts.shape[:5], incoming.members, outgoing.members), np.complex64)
        values.real = parts[..., 0, :, 0, :] - parts[..., 1, :, 1, :]
        values.imag = parts[..., 0, :, 1, :] + parts[..., 1, :, 0, :]
        return values
