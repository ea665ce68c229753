"""A Bloch field from its strong beams, with the weak ones as a perturbation.

1. Beams whose risk passes a threshold are strong, and are solved with Bethe's potentials. The risk is the
   population, raised near a resonance and for a beam that scatters with a small q.
2. Each excited wave is dressed with the weak beams, X = H_ws V / (γ − e_w). A weak beam that turns out
   bright is made strong, and the first step repeated.
3. The dressing is taken to second order. The weak beams are many, and in phase at the nuclei, so their
   coupling to each other changes the cross-section by over 1%.
4. H is diagonalised on the dressed waves (Rayleigh–Ritz).
5. What these waves leave of the entrance wave goes on in each beam alone, as that beam's own wave.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mpibloch.arrays import Complexes, Floats, Numbers
from mpibloch.bloch.beams import Beams
from mpibloch.bloch.couplings import CouplingTable
from mpibloch.bloch.field import Field, FieldSolver, Modes, plane_wave
from mpibloch.kernels import dressing as kernel

CORE = 0.01  # population of the beams that feed the others, in the first estimate
PARTNER = 0.003  # power of the beams that set the other field's emphasis
FEW_BEAMS = 24  # up to here, and past this share of strong beams, the whole matrix is the cheaper route
MOSTLY_STRONG = 0.55
# In units of the threshold. They set only the cost of an error, which the self-check measures;
# `python -m benchmarks thresholds` shows what each of them trades.
STRONG = 8.0  # risk of a strong beam
PROMOTION = 32.0  # risk at which a weak beam forces a new start
WAVE_WEIGHT = 0.1  # importance of the waves that a field keeps
MAIN_WEIGHT = 20.0  # and of those dressed to second order


@dataclass(frozen=True, eq=False)
class DressedField(Field):
    """Beam g also has its own wave, own[g] exp(i own_gamma[g] z)."""

    own: Complexes
    own_gamma: Numbers
    threshold: float  # that it was solved to

    @property
    def frequencies(self) -> Numbers:
        return np.append(self.gamma, self.own_gamma)

    def by_wave(self, matrix: Numbers) -> Numbers:
        return np.concatenate([matrix @ self.diads, matrix * self.own], axis=-1)

    def amplitudes(self, paths: Floats) -> Numbers:
        own = self.own[:, None] * np.exp(1j * np.outer(self.own_gamma, paths))
        return np.asarray(super().amplitudes(paths) + own)

    def times(self, factors: Numbers) -> Self:
        return replace(self, diads=self.diads * factors[:, None], own=self.own * factors)


@dataclass(frozen=True, eq=False)
class Partners:
    """The other field's bright beams. A weak beam close to one of them has a small q, and counts more."""

    wavevectors: Floats  # [image, 3, beam]
    power: Floats

    @classmethod
    def of(cls, field: Field, rotations: Floats, blur: float) -> "Partners":
        """With their images under the rotations [image, 3, 3]. A cone of radius `blur` keeps q from zero."""
        power = (np.abs(field.diads) ** 2).sum(axis=1)
        bright = power > PARTNER * power.sum()
        wavevectors = field.wavevectors[:, bright] + blur / 2 * field.direction[:, None]
        return cls(np.unique((rotations @ wavevectors).round(9), axis=0), power[bright])

    def emphasis(self, wavevectors: Floats, populations: Floats) -> Floats:
        return kernel.emphasis(wavevectors, populations, self.wavevectors, self.power)


class Dresser:
    def __init__(self, solver: FieldSolver, thickness: float) -> None:
        self._solver, self._absorption = solver, solver.matrix.mean_absorption
        self._table = CouplingTable(solver.potential, solver.matrix, solver.medium.geometry.axes[2])
        # A beam in resonance grows only as far as the foil lets it: |H|² t²/3 in the mean.
        self._width = 6 / thickness**2

    def field(
        self, beams: Beams, threshold: float, entrance: Numbers | None, partners: Partners | None
    ) -> DressedField:
        entrance = plane_wave(beams) if entrance is None else entrance
        dressed = self._dressed(beams, threshold, entrance, partners)
        if dressed is None:
            whole = self._solver.solve(beams, entrance)
            kept = (np.abs(whole.diads) ** 2).sum(axis=0) > 1e-4 * threshold * np.vdot(
                entrance, entrance
            ).real
            gamma, diads = whole.gamma[kept], whole.diads[:, kept]
        else:
            gamma, diads = dressed
        own = entrance * (beams.scales / beams.scales[0]) - diads.sum(axis=1) + 0j
        own_gamma = self._solver.matrix.diagonal(beams)
        return DressedField(beams.reflections, beams.wavevectors, gamma, diads, own, own_gamma, threshold)

    def _dressed(
        self, beams: Beams, threshold: float, entrance: Numbers, partners: Partners | None
    ) -> tuple[Numbers, Numbers] | None:
        """γ and the diads, unless the whole matrix is the cheaper route."""
        if len(entrance) <= FEW_BEAMS:
            return None
        couplings = self._table.couplings(
            -beams.codes if self._solver.outgoing else beams.codes, beams.scales
        )
        unit_entrance = entrance / (np.sqrt(np.vdot(entrance, entrance)) + 0j)
        steps = kernel.Dressing(couplings, beams.excitation, unit_entrance, self._width)
        populations, risks = steps.estimate(CORE)
        emphasis = partners.emphasis(beams.wavevectors, populations) if partners else np.ones(len(risks))
        is_strong = risks * emphasis > STRONG * threshold
        is_strong[risks.argmax()] = True
        while True:
            strong = is_strong.nonzero()[0]
            if len(strong) > MOSTLY_STRONG * len(is_strong):
                return None
            modes = Modes.of(steps.bethe(strong))
            risks = steps.dress(modes.gamma, modes.vectors, emphasis, WAVE_WEIGHT * threshold)
            if risks.max() <= PROMOTION * threshold:
                break
            is_strong |= risks > STRONG * threshold
        basis, matrix = steps.project(MAIN_WEIGHT * threshold, self._absorption)
        modes = Modes.of(matrix, absorbing=self._absorption != 0)
        diads_jg = modes.excited((entrance.conj() @ basis).conj()).T @ basis.T
        diads_jg *= beams.scales / beams.scales[0]
        return modes.gamma, diads_jg.T
