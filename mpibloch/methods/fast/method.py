"""`fast`: dressed fields (mpibloch/bloch/dressing.py), summed over the pairs of beams and waves that
matter."""

from collections.abc import Iterator
from dataclasses import replace

from mpibloch import limits
from mpibloch.arrays import Numbers
from mpibloch.bloch.beams import Beams
from mpibloch.bloch.dressing import DressedField, Dresser, Emphasis
from mpibloch.bloch.field import FieldSolver
from mpibloch.methods.base import Choice, FamilySums, Lines, Method, PairSums, Size
from mpibloch.methods.fast import thresholds
from mpibloch.methods.fast.families import SampledFamilySums
from mpibloch.methods.fast.sums import SampledSums, WholeSums
from mpibloch.quadrature.depths import Depths


class Fast(Method):
    keys = ("tolerance",)
    has_families = True

    def __init__(self, choice: Choice, accuracy: float = 1e-4, thickness: float = 200.0) -> None:
        """`thickness` is the longest path through the specimen."""
        super().__init__(choice)
        self.accuracy, self.tolerance, self._thickness = accuracy, choice.tolerance, thickness
        self.loss_window, self.faint = thresholds.NEAR_LOSS * accuracy**0.5, thresholds.OWN_FIELD * accuracy
        self._dressers: dict[FieldSolver, Dresser] = {}

    def field(
        self,
        solver: FieldSolver,
        beams: Beams,
        entrance: Numbers | None = None,
        importance: float = 1.0,
        emphasis: Emphasis | None = None,
    ) -> DressedField:
        if solver not in self._dressers:
            self._dressers[solver] = Dresser(solver, self._thickness)
        threshold = min(self.accuracy / importance, thresholds.COARSEST)
        return self._dressers[solver].field(beams, threshold, entrance, emphasis)

    def sums(self, lines: Lines, depths: Depths | None) -> PairSums:
        return SampledSums(lines, depths) if depths else WholeSums(lines)

    def family_sums(self, lines: Lines, depths: Depths) -> FamilySums:
        return SampledFamilySums(lines, depths)

    def price(self, size: Size) -> tuple[float, float]:
        scale = min(size.beams / 630, 3) * (1e-4 / self.accuracy) ** 0.4
        field = 2e-4 + 8e-4 * scale * size.eigensolve**0.5
        return field, 2e-5 + 3e-5 * scale * (1 + size.foils / 10)

    def working_bytes(self, size: Size) -> int:
        return size.beams**2 * 48

    def tighter(self, target: float, beams: int) -> Iterator[tuple[str, Choice]]:
        for step in range(6):
            tolerance = max(float(f"{target * 0.5 / 2**step:.2g}"), limits.TOLERANCE)
            yield "tolerance", replace(self.choice, tolerance=tolerance)
