"""The power that one span scatters thermally into each ring about the beam.

Most of it is the response to the six waves φ_m at each nucleus. The coherent wave loses a few percent more
than that, farther from the nuclei. This rest is given the angles of the widest φ_m, so every electron leaves.
"""

from collections.abc import Iterator

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers, Numbers
from mpibloch.means.density import CoherentBeams, Density
from mpibloch.phonons import rings
from mpibloch.phonons.response import Crossing, Response, centre_of
from mpibloch.phonons.scattered import Launch, Recorder, ScatteredWaves
from mpibloch.phonons.sources import MODES
from mpibloch.phonons.spans import span_thickness
from mpibloch.phonons.supercell import Supercell
from mpibloch.plan import Plan
from mpibloch.waves.interface import WaveSolver

SLICES_APART = 8  # between two looks at the angles, which change slowly


class Angles(Recorder):
    """F is the share of the scattered power in each ring, and then in the tail."""

    count = rings.RINGS + 1
    in_angle = True

    def __init__(self, cell: Supercell) -> None:
        self._weights = np.pad(rings.tents(np.hypot(*cell.grid.g.T)), ((0, 1), (0, 0))).astype("f4")
        self._early = cell.repeat + SLICES_APART

    def weights(self, entrance: float, slices: int) -> Iterator[Floats | None]:
        return (self._weights if self._looks(number) else None for number in range(slices))

    def curve(self, taken: Complexes, launch: Launch) -> Complexes:
        looks = np.array([number for number in range(max(launch.waves), len(taken)) if self._looks(number)])
        places = np.interp(np.arange(launch.middle, len(taken)), looks, np.arange(len(looks)))
        below, share = places.astype(int), (places % 1)[:, None, None, None]
        curve = (1 - share) * taken[looks[below]] + share * taken[looks[np.ceil(places).astype(int)]]
        curve[:, -1] = launch.atoms * np.eye(MODES) - curve.sum(axis=1)
        return np.asarray(curve)

    def _looks(self, number: int) -> bool:
        return number < self._early or number % SLICES_APART == 0


class DiffusePower:
    def __init__(self, solver: WaveSolver, span: range) -> None:
        self._solver, self._stack, self._span = solver, solver.experiment.stack, span
        cell = Supercell(self._stack.slabs[span.start].medium, solver.experiment.beam.energy)
        scattered = ScatteredWaves(cell, Angles(cell), solver.meter)
        self.response = Response(scattered, span_thickness(self._stack, span).max())

    def of(self, slab: int, foils: slice, tilt: Floats, plan: Plan) -> tuple[Floats, Numbers]:
        """What one slab scatters, at the span's end: an image's G, and [term, foil, ring or tail]."""
        solver, stack, thickness = self._solver, self._stack, self._stack.thicknesses[slab, foils]
        onward = stack.depths[self._span.stop] - stack.depths[slab + 1]
        crossing = Crossing.of(thickness, onward[None, foils])
        widest = self._widest(crossing, centre_of(tilt), plan.phonons)

        def powers(beams: CoherentBeams, pairs: Integers) -> Complexes:
            followed_ptr = self.response.integrals(beams, pairs, crossing, tilt, plan.phonons)[:, 0]
            psi_tng = beams.amplitudes(np.append(0, thickness)).swapaxes(0, 1)
            currents_pt = ((psi_tng * beams.flux) @ psi_tng.conj().swapaxes(1, 2))[:, pairs[0], pairs[1]].T
            rest_pt = currents_pt[:, :1] - currents_pt[:, 1:] - followed_ptr.sum(axis=2)
            return np.asarray(followed_ptr + rest_pt[..., None] * widest)

        density = Density(solver, solver.incoming(plan), slab, foils.start)
        return density.smooth_mean(powers, widest.shape, tilt, plan)

    def _widest(self, crossing: Crossing, centre: Floats, level: int) -> Floats:
        """The angles of the φ_m that sends least into the tail, as [foil, ring or tail], from mid-slab."""
        response, cell = self.response, self.response.cell
        by_mode = np.einsum("drsmm->drsm", response.curves(centre, level)).real
        modes = by_mode[0, -1].argmin(axis=1)
        rates = [source.rate for source in response.scattered.sources]
        curve = by_mode[:, :, np.arange(len(modes)), modes] @ rates
        middles = (crossing.left[0] * crossing.widths).sum(axis=1) / crossing.widths.sum(axis=1)
        chosen = curve[(middles / cell.cosine(centre) / cell.spacing).astype(int)]
        return np.asarray(chosen / chosen.sum(axis=1, keepdims=True))
