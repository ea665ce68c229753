"""The form factors of an energy loss, on the beams of a product ψχ."""

from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats, Numbers
from mpibloch.inelastic.transitions import Transition
from mpibloch.kernels.slices import PLANE_GROUP
from mpibloch.multislice.grid import in_lanes
from mpibloch.multislice.solver import Pass, SliceSolver
from mpibloch.multislice.specimen import on_sphere


@dataclass(frozen=True, eq=False)
class SharedLines:
    """Transitions of the same atoms, whose losses are so near that they share the outgoing wave."""

    loss: float
    lines: list[Transition]
    wavenumbers: list[float]  # of each one's outgoing electron
    groups: int
    b_iso: float  # of the atoms, if they vibrate in the arrangements

    @property
    def edge(self) -> int:
        return self.lines[0].edge

    @property
    def own_planes(self) -> list[slice]:
        """Of each line."""
        sizes = [line.form_factor.blocks * line.form_factor.channels for line in self.lines]
        return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]

    @property
    def planes(self) -> int:
        """With those that fill the kernel's last group."""
        return int(-(-self.own_planes[-1].stop // PLANE_GROUP) * PLANE_GROUP)

    def forms(self, solver: SliceSolver, one: Pass, transfers: Floats, middles: Floats) -> list[Numbers]:
        """F for q⊥ [beam, wave, 2]: of the atom in the mean and, in an arrangement, of a displaced one.

        q_z is that of two beams which lie about the middle [wave, 2] of the two waves' own directions. That
        is exact for those directions, and right in the mean for the diffracted beams.
        """
        turn, shape = solver.specimen.turn, transfers.shape[:2]
        beam = turn.T @ on_sphere(solver.centre(one), solver.k) / solver.k
        incoming = on_sphere(middles - transfers / 2, solver.k)
        f_gcn = np.zeros((shape[0], self.planes, shape[1]), np.float32)
        with solver.meter.step("form", f_gcn.size):
            for line, k, planes in zip(self.lines, self.wavenumbers, self.own_planes, strict=True):
                q_xn = turn.T @ (on_sphere(middles + transfers / 2, k) - incoming).reshape(-1, 3).T
                f_gcn[:, planes] = line.form_factor.amplitudes(q_xn, beam).reshape(-1, *shape).swapaxes(0, 1)
            s_squared = (q_xn**2).sum(axis=0).reshape(shape[0], 1, -1) / (4 * np.pi) ** 2
            mean = f_gcn * np.exp(-self.b_iso * s_squared, dtype=np.float32) if self.b_iso else f_gcn
            return [in_lanes(mean)] if one.arrangement is None else [in_lanes(mean), in_lanes(f_gcn)]
