"""The amplitudes of `fast` between families of fields, at a few depths."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpibloch.arrays import Floats, Numbers
from mpibloch.bloch.field import Field
from mpibloch.kernels import sums as kernel
from mpibloch.methods.base import FamilyAmplitudes, FamilySums, Lines
from mpibloch.methods.fast import thresholds
from mpibloch.methods.fast.sums import contraction_of, wave_of
from mpibloch.quadrature.depths import FEWEST_STEPS, Depths

BEAT_STEP = 1.2  # radians between depths that resolve G_z; the midpoint rule is then 6% high on its term
MEMBER_RATIO = 4  # of outgoing to incoming members; it sets only the speed
MAX_PRODUCTS = 1 << 24  # numbers held at once, unless one depth has more


class SampledFamily:
    """The members' amplitudes at some depths, which take far less room than their waves."""

    def __init__(
        self, fields: Sequence[Field], lines: Lines, depths: Depths, outgoing: bool, is_small: bool
    ) -> None:
        waves = [wave_of(field, lines, outgoing) for field in fields]
        wavevectors, powers = zip(*(wave.described() for wave in waves), strict=True)
        accuracy = max(wave.accuracy for wave in waves)
        self.rows = kernel.Rows(np.hstack(wavevectors), np.concatenate(powers), lines.wavenumber, 0, accuracy)
        self.bright = self.rows.brightest(thresholds.BRIGHT_POWER * accuracy) if is_small else None
        self.depths, self.members = depths, len(fields)
        foils, atoms = len(lines.thickness), len(lines.atoms.positions)
        columns = 2 * foils * depths.count
        values = np.empty((self.members, depths.slots, atoms, columns, self.rows.stride), np.float32)
        all_places = np.split(self.rows.rows, np.cumsum([wave.count for wave in waves])[:-1])
        for mine, wave, places in zip(values, waves, all_places, strict=True):
            own = wave.sampled(lines.thickness, depths.slots, depths.count, outgoing)
            sources = np.full(self.rows.stride, -1)
            sources[places] = np.arange(wave.count)
            own[:, :, :columns].take(sources, -1, mine, "clip")
            mine *= (sources >= 0).astype(np.float32)
        values = values.reshape(self.members, depths.slots, atoms, foils, depths.count, 2, -1)
        # As [slot, foil, atom, depth, Re or Im, member, row].
        self.values, self.nbytes = values.transpose(1, 3, 2, 4, 5, 0, 6), values.nbytes


def _kept_bright(incoming: SampledFamily, outgoing: SampledFamily) -> kernel.Rows | None:
    """The bright outgoing rows, if it pays to sum the weak ones apart. That sum goes over every outgoing
    member."""
    return outgoing.bright if outgoing.members <= MEMBER_RATIO * incoming.members else None


class SampledFamilySums(FamilySums):
    def __init__(self, lines: Lines, depths: Depths) -> None:
        self._lines, self._depths = lines, depths
        self._contraction = contraction_of(lines)

    def prepare(
        self, fields: Sequence[Field], outgoing: bool, g_z: float | None, size: float
    ) -> SampledFamily:
        depths = self._depths
        if g_z:
            depths = Depths(max(FEWEST_STEPS, math.ceil(g_z * self._lines.thickness.max() / BEAT_STEP)))
        return SampledFamily(fields, self._lines, depths, outgoing, is_small=size < thresholds.SMALL_TERM)

    def amplitudes(
        self, incoming: SampledFamily, outgoing: SampledFamily, stagger: float, g_z: float | None
    ) -> Iterator[FamilyAmplitudes]:
        lines, depths = self._lines, incoming.depths
        psi, phi = (family.values[depths.slot(stagger)] for family in (incoming, outgoing))
        z, weights = depths.of(lines.thickness, stagger)
        products = lines.shape[0] * lines.planes * (_kept_bright(incoming, outgoing) or outgoing.rows).stride
        per_depth = psi[0, :, 0, ..., 0].size * max(products, incoming.rows.stride)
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
        """A = Σ_gh ψ_g F_gh φ_h. A small term takes no pair of two weak beams."""
        accuracy = max(incoming.rows.accuracy, outgoing.rows.accuracy)
        limits = thresholds.of_families(accuracy, incoming.members * outgoing.members, bool(incoming.bright))
        if not (incoming.bright and (bright := _kept_bright(incoming, outgoing))):
            return self._summed(incoming.rows, psi, outgoing.rows, phi, limits, keeps_outgoing=True)
        weak = phi.copy()
        weak[..., : bright.stride] = 0
        into_bright = self._summed(incoming.rows, psi, bright, phi, limits, keeps_outgoing=True)
        from_bright = self._summed(outgoing.rows, weak, incoming.bright, psi, limits, keeps_outgoing=False)
        return into_bright + from_bright.swapaxes(-1, -2)

    def _summed(
        self,
        first: kernel.Rows,
        x: Numbers,
        second: kernel.Rows,
        y: Numbers,
        limits: Floats,
        keeps_outgoing: bool,
    ) -> Numbers:
        """Σ x F y, first over the rows of x. Both are [foil, atom, depth, Re or Im, member, row]."""
        (*places, _, x_members, _), y_members = x.shape, y.shape[-2]
        count = math.prod(x.shape[:-1])
        columns = np.zeros((-(-count // 4) * 4, first.stride), np.float32)
        columns[:count].reshape(x.shape)[...] = x
        least, least_change = limits
        t = self._contraction.apply(first, columns, second, least, least_change, keeps_outgoing)
        t = t[:, :, :count].reshape(-1, *places, 2 * x_members, second.stride)
        y = y[..., : second.stride].reshape(*places, 2 * y_members, -1).swapaxes(-1, -2)
        if len(t) > 2 * x_members:  # the planes make the longer side of fewer products
            parts = np.moveaxis(np.moveaxis(t, 0, -2) @ y[:, :, :, None], -2, 0)
        else:
            parts = t @ y
        parts = parts.reshape(self._contraction.lines, -1, *places, 2, x_members, 2, y_members)
        parts = np.moveaxis(parts, 1, 3)  # [line, foil, atom, plane, depth, …]
        values = np.empty((*parts.shape[:5], x_members, y_members), np.complex64)
        values.real = parts[..., 0, :, 0, :] - parts[..., 1, :, 1, :]
        values.imag = parts[..., 0, :, 1, :] + parts[..., 1, :, 0, :]
        return values
