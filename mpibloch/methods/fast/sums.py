"""The sums of `fast` over pairs of fields: in closed form, or at a few depths where many pairs are
averaged."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from mpibloch.arrays import Floats, Numbers
from mpibloch.bloch.dressing import DressedField
from mpibloch.bloch.field import Field
from mpibloch.inelastic.channels import FormFactor
from mpibloch.kernels import sums as kernel
from mpibloch.methods.base import Depths, Lines, Sums
from mpibloch.methods.fast import thresholds


@lru_cache(maxsize=32)
def _compiled(form_factor: FormFactor) -> kernel.Form:
    return form_factor.compiled()


def contraction_of(lines: Lines) -> kernel.Contraction:
    alike = all(form_factor == lines.form_factors[0] for form_factor in lines.form_factors)
    forms = [_compiled(form_factor) for form_factor in lines.form_factors]
    return kernel.Contraction(forms, lines.shifts, lines.normal, alike)


def wave_of(field: Field, lines: Lines, outgoing: bool) -> kernel.Wave:
    assert isinstance(field, DressedField)
    phases, accuracy = (
        lines.atoms.phases(-field.reflections if outgoing else field.reflections),
        field.threshold,
    )
    least = thresholds.BEAM_POWER * accuracy
    faint = (thresholds.FAINT_OUTGOING if outgoing else thresholds.FAINT_INCOMING) * accuracy**0.5
    waves = field.gamma, field.diads, field.own, field.own_gamma
    return kernel.Wave(field.wavevectors, *waves, phases, lines.wavenumber, least, faint, accuracy)


class ClosedSums(Sums):
    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        limits = lru_cache(8)(partial(thresholds.limits, thickness=lines.thickness))
        self._kernel = kernel.Sums(
            contraction_of(lines), lines.channels, lines.thickness, lines.atoms.shares, limits
        )

    def prepare(self, field: Field, outgoing: bool) -> kernel.Wave:
        return wave_of(field, self._lines, outgoing)

    def pairs(
        self, incoming: Sequence[kernel.Wave], outgoing: Sequence[kernel.Wave], turns: Floats
    ) -> Floats:
        return self._kernel.over_depth(list(incoming), list(outgoing)).reshape(
            len(turns), self._lines.shape[0], -1
        )


@dataclass(frozen=True, eq=False)
class Samples:
    wave: kernel.Wave
    values: Numbers

    @property
    def nbytes(self) -> int:
        return self.wave.nbytes + self.values.nbytes


class SampledSums(Sums):
    def __init__(self, lines: Lines, depths: Depths) -> None:
        self._lines, self._depths, self._kernel = lines, depths, ClosedSums(lines)._kernel

    def prepare(self, field: Field, outgoing: bool) -> Samples:
        wave = wave_of(field, self._lines, outgoing)
        return Samples(
            wave, wave.sampled(self._lines.thickness, self._depths.slots, self._depths.count, outgoing)
        )

    def pairs(self, incoming: Sequence[Samples], outgoing: Sequence[Samples], turns: Floats) -> Floats:
        slots, parts, start = (turns * self._depths.slots).astype(np.int64), [], 0
        for samples, run in itertools.groupby(outgoing):
            part = slice(start, start := start + len(list(run)))
            waves, values = [one.wave for one in incoming[part]], [one.values for one in incoming[part]]
            parts.append(
                self._kernel.at_depths(
                    waves, values, samples.wave, samples.values, slots[part], self._depths.count
                )
            )
        return np.concatenate(parts).reshape(len(turns), self._lines.shape[0], -1)
