"""WGBS: every term among the beams of smallest w and the Bloch waves that are strong on them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpibloch.arrays import Numbers
from mpibloch.bloch.beams import Beams
from mpibloch.bloch.dressing import Emphasis
from mpibloch.bloch.field import Field, FieldSolver
from mpibloch.errors import InputError
from mpibloch.kernels.beams import TIE_WIDTH
from mpibloch.methods.base import Choice
from mpibloch.methods.exact import Exact


class Wgbs(Exact):
    keys = "sum_count", "sum_w_max", "norm_min"
    truncates = True
    has_families = False

    def field(
        self,
        solver: FieldSolver,
        beams: Beams,
        entrance: Numbers | None = None,
        importance: float = 1.0,
        emphasis: Emphasis | None = None,
    ) -> Field:
        whole = solver.solve(beams, entrance)
        choice = self.choice
        limit = np.inf if choice.sum_w_max is None else choice.sum_w_max
        if choice.sum_count is not None and choice.sum_count < len(beams.w):
            limit = min(limit, np.sort(beams.w)[choice.sum_count - 1] * (1 + TIE_WIDTH) + TIE_WIDTH)
        kept = beams.w <= limit
        diads = whole.diads[kept]
        entering = 1 if entrance is None else np.linalg.norm(entrance)
        waves = np.linalg.norm(diads, axis=0) > choice.norm_min * entering
        if not waves.any():
            raise InputError(f"method.norm_min: no Bloch wave has a norm above {choice.norm_min:g}")
        vectors = whole.reflections[:, kept], whole.wavevectors[:, kept]
        return Field(*vectors, whole.gamma[waves], diads[:, waves])

    def tighter(self, target: float, beams: int) -> Iterator[tuple[str, Choice]]:
        sizes = [8, 13, 20, *(int(float(f"{30 * 1.5**step:.2g}")) for step in range(20))]
        for size in [*(size for size in sizes if size < beams), beams]:
            norm = 0.0 if size == beams else float(f"{min(self.choice.norm_min, 0.1 / size):.1g}")
            yield "sum_count", replace(self.choice, sum_count=size, sum_w_max=None, norm_min=norm)
