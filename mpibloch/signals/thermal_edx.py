"""What thermally scattered electrons ionise, beyond the plane waves that stood for them:

    ΔY = (1/t) ∫₀ᵗ dz Σ_atoms Σ_mm′ c_m(z) F_mm′(t − z) c_m′*(z)

with the response F of mpibloch/phonons/response.py.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers
from mpibloch.bloch.symmetry import by_tilt
from mpibloch.inelastic.mu_matrix import IonisedGroup
from mpibloch.means.density import CoherentBeams
from mpibloch.metering import Steps
from mpibloch.phonons.response import Crossing, Response, centre_of
from mpibloch.phonons.scattered import Launch, Recorder, ScatteredWaves
from mpibloch.phonons.spans import span_thickness, spans
from mpibloch.phonons.supercell import BAND, Supercell
from mpibloch.plan import Plan, Share
from mpibloch.setup.sites import EdgeSites
from mpibloch.signals.base import Term
from mpibloch.signals.datasets import Part
from mpibloch.signals.edx import XRays

MODEL_ERROR, NOISE = 0.2, 0.08  # by `python -m benchmarks phonons` and `samplings`


class Ionisations(Recorder):
    """F is the yield times the path, less that of a plane wave: in Å³."""

    def __init__(self, cell: Supercell, groups: Sequence[IonisedGroup]) -> None:
        self._cell, self.count, self._kinds = cell, len(groups), []
        for number, group in enumerate(groups):
            for kind in group.kinds:
                # An atom's displacement is independent of the wave that reaches it.
                form = group.mu(cell.q) * cell.damping(kind.displacement) * (cell.q < BAND) * (cell.q > 0)
                self._kinds.append((number, kind, (cell.volume * form).astype("f4")))

    def weights(self, entrance: float, slices: int) -> Iterator[Floats | None]:
        cell = self._cell
        by_kind = [cell.slices(kind.positions, entrance, slices) for _, kind, _ in self._kinds]
        for layers in zip(*by_kind, strict=True):
            transforms = np.zeros((self.count, *cell.grid.shape), np.complex64)
            for (number, kind, form), atoms in zip(self._kinds, layers, strict=True):
                transforms[number] += form * cell.grid.structure(atoms.places, kind.shares[atoms.atoms])
            yield cell.grid.synthesis(transforms).real

    def curve(self, taken: Complexes, launch: Launch) -> Complexes:
        return taken.cumsum(axis=0)[launch.middle :]


class ThermalIonisation(Term):
    is_divided = True
    is_thermal, model_error = True, MODEL_ERROR

    def __init__(self, signal: XRays) -> None:
        self._signal, self._stack = signal, signal.stack
        self._responses = dict[range, Response]()
        for span in spans(self._stack):
            if groups := [group for sites in self._sites_in(span) for group in signal.groups[sites]]:
                cell = Supercell(self._stack.slabs[span.start].medium, signal.experiment.beam.energy)
                scattered = ScatteredWaves(cell, Ionisations(cell, groups), signal.solver.meter)
                if scattered.sources:
                    self._responses[span] = Response(scattered, span_thickness(self._stack, span).max())
                    self.noise = max(self.noise, NOISE * self._responses[span].noise)
                    self.nbytes = max(self.nbytes, scattered.nbytes)

    def parts(self, points: Floats, plan: Plan, share: Share) -> Iterator[Part]:
        stack = self._stack
        for slab, span in {slab: one for one in self._responses for slab in one}.items():
            reached = self._sites_in(range(slab, span.stop))
            for foils in stack.alike_foils(slab, outgoing=False) if reached else ():
                ends = stack.depths[slab + 1 : span.stop + 1, foils]
                crossing = Crossing.of(stack.thicknesses[slab, foils], ends - ends[0])
                for centre, own, _ in by_tilt(points, centre_of(points)):  # a cone has that of its axis
                    gain = partial(self._gain, span, slab, foils, crossing, centre, plan.phonons)
                    yield from self._signal.observed(gain, reached, slab, foils, points, own, plan, share)

    def steps(self, points: Floats, plan: Plan) -> Steps:
        responses = self._responses.values()
        tilts = np.abs(self._signal.solver.reuse.tilts)
        sources = sum(len(one.scattered.sources) for one in responses)
        return {
            "response": sources * self._signal.own_steps(points, plan)["pair"],
            "first slice": sum(one.grid_points(tilts, plan.phonons) for one in responses),
        }

    def _sites_in(self, slabs: range) -> list[EdgeSites]:
        return [sites for slab in slabs for sites in self._signal.sites if sites.slab == slab]

    def _gain(
        self,
        span: range,
        slab: int,
        foils: slice,
        crossing: Crossing,
        centre: Floats,
        level: int,
        beams: CoherentBeams,
        pairs: Integers,
    ) -> Complexes:
        """ΔY as [pair, foil, group], of the sites in this slab and in the span's later ones."""
        response, thickness = self._responses[span], self._stack.thicknesses[slab : span.stop, foils]
        by_slab = np.diff(response.integrals(beams, pairs, crossing, centre, level), axis=1, prepend=0)
        by_slab *= response.cell.cosine(centre) / thickness[..., None]
        # A group counts only within its own slab.
        slabs = np.array([sites.slab - slab for sites in self._sites_in(span) for _ in sites.groups])
        groups = np.flatnonzero(slabs >= 0)
        return by_slab.swapaxes(1, 2)[:, :, slabs[groups], groups]
