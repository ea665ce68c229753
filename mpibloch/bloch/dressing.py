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
from mpibloch.bloch.field import Field, FieldSolver, Modes, phasors, plane_wave
from mpibloch.kernels import dressing as kernel

CORE = 0.01  # population of the beams that feed the others, in the first estimate
PARTNER = 0.003  # power of the beams that set the other field's emphasis
LEANING = 0.03  # g_z/|g| of a beam outside the zero layer
FEW_BEAMS = 24  # up to here, and past this share of strong beams, the whole matrix is the cheaper route
MOSTLY_STRONG = 0.55
# In units of the threshold. They set only the cost of an error, which the self-check measures;
# `python -m benchmarks thresholds` shows what each of them trades.
STRONG = 32.0  # risk of a strong beam
PROMOTION = 100.0  # risk at which a weak beam forces a new start; after a rough start, three times that
WAVE_WEIGHT = 0.2  # importance of the waves that a field keeps
MAIN_WEIGHT = 60.0  # and of those dressed to second order
SETTLED = 0.4  # power of the change at which the dressing is taken to no higher order
WHOLE_WEIGHT = 1e-3  # power of the waves that are kept of a whole solve
ROUGH = 2e-3  # risk of the strong beams in a first, cheap solve, where the threshold is far below it
# No self-check refines these. `python -m benchmarks samplings` measures how far they move a result.
OVERLAPPING, NEIGHBOURS = 3000.0, 2.0  # see `Emphasis`; in Å⁻¹, how far beyond the discs it reaches

_Solution = tuple[Numbers, Numbers, Complexes]  # γ, the diads, and the own waves


@dataclass(frozen=True, eq=False)
class DressedField(Field):
    """Beam g also has its own wave, own[g] exp(i own_gamma[g] z)."""

    own: Complexes
    own_gamma: Numbers
    threshold: float  # that it was solved to

    @property
    def frequencies(self) -> Numbers:
        return np.append(self.gamma, self.own_gamma)

    def amplitudes(self, paths: Floats, absorbed_over: Floats | None = None) -> Numbers:
        own = self.own[:, None] * phasors(self.own_gamma, paths, absorbed_over)
        return np.asarray(super().amplitudes(paths, absorbed_over) + own)

    def times(self, factors: Numbers) -> Self:
        return replace(self, diads=self.diads * factors[:, None], own=self.own * factors)


class IncoherentBeams(DressedField):
    """Own waves alone, which share no lattice with the atoms, and so add as intensities."""

    is_coherent = False


@dataclass(frozen=True, eq=False)
class Partners:
    """The other field's bright beams. A weak beam close to one of them has a small q, and counts more."""

    wavevectors: Floats  # [image, 3, beam]
    power: Floats

    @classmethod
    def of(cls, field: Field, rotations: Floats, blur: float) -> "Partners":
        """The field's bright beams, and their images under the rotations [image, 3, 3].

        A cone of radius `blur` keeps q from zero.
        """
        power = (np.abs(field.diads) ** 2).sum(axis=1)
        bright = power > PARTNER * power.sum()
        wavevectors = field.wavevectors[:, bright] + blur / 2 * field.direction[:, None]
        return cls(np.unique((rotations @ wavevectors).round(9), axis=0), power[bright])

    def emphasis(self, wavevectors: Floats, populations: Floats) -> Floats:
        return kernel.emphasis(wavevectors, populations, self.wavevectors, self.power)


@dataclass(frozen=True, eq=False)
class Emphasis:
    """Which beams count for more than their population.

    Under a probe, a beam that leans out of the zero layer and whose disc overlaps that of 000 enters the
    image by its amplitude. It diffracts in its turn, so an own wave will not do for it.
    """

    partners: Partners | None = None
    overlap: float = 0.0  # the diameter of the probe's cone, in Å⁻¹

    def of(self, beams: Beams, populations: Floats) -> Floats:
        factors = np.ones(len(populations))
        if self.partners:
            factors = self.partners.emphasis(beams.wavevectors, populations)
        if self.overlap:
            across = np.hypot(*beams.reflections[:2])
            is_oblique = np.abs(beams.reflections[2]) > LEANING * across + 1e-6
            factors[is_oblique & (across < self.overlap + NEIGHBOURS)] += OVERLAPPING
        return factors


class Dresser:
    def __init__(self, solver: FieldSolver, thickness: float) -> None:
        self._solver, self._absorption = solver, solver.matrix.mean_absorption
        # A beam in resonance grows only as far as the foil lets it: |H|² t²/3 in the mean.
        self._width = 6 / thickness**2

    def field(
        self, beams: Beams, threshold: float, entrance: Numbers | None, emphasis: Emphasis | None
    ) -> DressedField:
        entrance = plane_wave(beams) if entrance is None else entrance
        waves = self._dressed(beams, threshold, entrance, emphasis) or self._whole(beams, threshold, entrance)
        own_gamma = self._solver.matrix.diagonal(beams)
        return DressedField(beams.reflections, beams.wavevectors, *waves, own_gamma, threshold)

    def _whole(self, beams: Beams, threshold: float, entrance: Numbers) -> _Solution:
        whole = self._solver.solve(beams, entrance)
        powers = (np.abs(whole.diads) ** 2).sum(axis=0)
        kept = powers > WHOLE_WEIGHT * threshold * powers.sum()
        return whole.gamma[kept], whole.diads[:, kept], whole.diads[:, ~kept].sum(axis=1) + 0j

    def _dressed(
        self, beams: Beams, threshold: float, entrance: Numbers, emphasis: Emphasis | None
    ) -> _Solution | None:
        """Steps 1 to 5 above; or None if solving the whole matrix is cheaper."""
        if len(entrance) <= FEW_BEAMS:
            return None
        codes = -beams.codes if self._solver.outgoing else beams.codes
        couplings = self._solver.table.couplings(codes, beams.scales)
        unit_entrance = entrance / (np.sqrt(np.vdot(entrance, entrance)) + 0j)
        steps = kernel.Dressing(couplings, beams.excitation, unit_entrance, self._width)
        populations, risks = steps.estimate(CORE)
        factors = emphasis.of(beams, populations) if emphasis else np.ones(len(risks))
        is_rough = STRONG * threshold < ROUGH / 2
        is_strong = risks * factors > (ROUGH if is_rough else STRONG * threshold)
        promotion = 0.0 if is_rough else PROMOTION * threshold
        is_strong[risks.argmax()] = True
        while True:
            strong = is_strong.nonzero()[0]
            if len(strong) > MOSTLY_STRONG * len(is_strong):
                return None
            modes = Modes.of(steps.bethe(strong))
            risks = steps.dress(modes.gamma, modes.vectors, factors, WAVE_WEIGHT * threshold)
            if risks.max() <= max(promotion, STRONG * threshold):
                break
            promotion = (3 if is_rough else 1) * PROMOTION * threshold
            is_strong |= risks > STRONG * threshold
        basis, matrix = steps.project(MAIN_WEIGHT * threshold, SETTLED * threshold, self._absorption)
        modes = Modes.of(matrix, absorbing=self._absorption != 0)
        start = (entrance.conj() @ basis).conj()
        own = entrance - basis @ start
        # On the strong beams it also holds the tails of the weak ones' own waves, which beat too fast to
        # count.
        own[strong] -= basis[strong] @ (own[strong].conj() @ basis[strong]).conj()
        flux = beams.scales / beams.scales[0]
        return modes.gamma, (modes.excited(start).T @ basis.T * flux).T, own * (flux + 0j)
