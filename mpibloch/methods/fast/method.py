"""`fast`: dressed fields (mpibloch/bloch/dressing.py), summed over the pairs of beams and waves that
matter."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpibloch import limits
from mpibloch.arrays import Complexes, Floats, Numbers
from mpibloch.bloch.beams import Beams
from mpibloch.bloch.dressing import DressedField, Dresser, Partners
from mpibloch.bloch.field import Field, FieldSolver
from mpibloch.methods.base import Bundles, Choice, Depths, Lines, Method, Size, Sums
from mpibloch.methods.fast import thresholds
from mpibloch.methods.fast.bundles import SampledBundles
from mpibloch.methods.fast.sums import SampledSums, WholeSums

GOLDEN = (5**0.5 - 1) / 2


class Fast(Method):
    keys = ("tolerance",)
    has_bundles = True

    def __init__(self, choice: Choice, accuracy: float = 1e-4, thickness: float = 200.0) -> None:
        """`thickness` is the longest path through the specimen."""
        super().__init__(choice)
        self.accuracy, self._thickness = accuracy, thickness
        self.loss_window, self.faint = thresholds.NEAR_LOSS * accuracy**0.5, thresholds.OWN_FIELD * accuracy
        self._dressers: dict[FieldSolver, Dresser] = {}

    def field(
        self,
        solver: FieldSolver,
        beams: Beams,
        entrance: Numbers | None = None,
        importance: float = 1.0,
        partners: Partners | None = None,
    ) -> DressedField:
        if solver not in self._dressers:
            self._dressers[solver] = Dresser(solver, self._thickness)
        threshold = min(self.accuracy / importance, thresholds.COARSEST)
        return self._dressers[solver].field(beams, threshold, entrance, partners)

    def unchannelled(
        self, solver: FieldSolver, beams: Beams, wavevectors: Floats, amplitudes: Complexes
    ) -> list[Field]:
        """One field of own waves alone. Frequencies that are far apart keep them from interfering."""
        count, decay = len(amplitudes), solver.matrix.diagonal(beams)[0].imag
        frequencies = 50 + 1e3 * (np.arange(count) * GOLDEN % 1) + (1j * decay if decay else 0)
        reflections, no_diads = wavevectors - wavevectors[:, :1], np.zeros((count, 1))
        return [
            DressedField(
                reflections,
                wavevectors,
                frequencies[:1],
                no_diads,
                amplitudes,
                frequencies,
                thresholds.COARSEST,
            )
        ]

    def sums(self, lines: Lines, depths: Depths) -> Sums:
        return SampledSums(lines, depths) if depths.count else WholeSums(lines)

    def bundles(self, lines: Lines, depths: Depths) -> Bundles:
        return SampledBundles(lines, depths)

    def price(self, size: Size) -> tuple[float, float]:
        scale = min(size.beams / 630, 3) * (1e-4 / self.accuracy) ** 0.4
        field = 2e-4 + 8e-4 * scale * size.dearness**0.5
        return field, 2e-5 + 3e-5 * scale * size.planes * (1 + size.foils / 10)

    def working_bytes(self, size: Size) -> int:
        return size.beams**2 * 48

    def ladder(self, target: float, beams: int) -> Iterator[tuple[str, Choice]]:
        for step in range(6):
            tolerance = max(float(f"{target * 0.5 / 2**step:.2g}"), limits.TOLERANCE)
            yield "tolerance", replace(self.choice, tolerance=tolerance)
