"""All that a signal may ask of a wave solver. A direction is a transverse wave vector (x, y) in vacuum.

The density matrix of the electrons in a slab is ρ(z) = Σ w ψ(z) ψ†(z), over the directions and over the waves
of each. Bloch waves meet this interface (mpibloch/waves/bloch.py), and nothing in it needs their eigenvalues.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpibloch.arrays import Complexes, Floats, Numbers
from mpibloch.metering import Meter
from mpibloch.methods.base import Method
from mpibloch.plan import BeamSet, Plan, Reuse
from mpibloch.quadrature.families import Zolz
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.specimen import Stack
from mpibloch.waves.store import Store


class ElectronWave(Protocol):
    """ψ(r, z) = Σ_g ψ_g(z) exp(i(k + g)·r), where z counts from where it enters its slab."""

    @property
    def is_coherent(self) -> bool:
        """Whether its beams interfere. If not, they add as intensities."""

    @property
    def k(self) -> Floats: ...

    @property
    def reflections(self) -> Floats:
        """g as [3, beam]."""

    @property
    def wavevectors(self) -> Floats:
        """k + g, moved along the normal on to the Ewald sphere."""

    @property
    def k_z_range(self) -> tuple[float, float]:
        """The least and the greatest k_z in it. Their difference is its fastest beat with depth."""

    def amplitudes(self, paths: Floats, absorbed_over: Floats | None = None) -> Numbers:
        """ψ_g as [beam, path]. If asked, each of its modes has faded as it does over another path."""

    def projected(self, matrix: Numbers, paths: Floats) -> Numbers:
        """Σ_g matrix[..., g] ψ_g as [path, ...], perhaps without the faintest parts."""


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """The beams at an interface. The first belongs to the direction itself, and several may be parallel."""

    carriers: Floats  # k + g as [3, n]
    wavevectors: Floats
    # [n, foil], at the foot of the normal from the cells' origin. The squares are shares of the current.
    amplitudes: Complexes


class Waves(Protocol):
    """The incoming waves of a stack, or those that are traced back from the detector."""

    def inside(self, slab: int, foil: int, x: float, y: float) -> list[ElectronWave]:
        """A direction's waves in a slab, which add as intensities. Behind another crystal it has several."""

    def leaving(self, slab: int, foils: slice, x: float, y: float) -> PlaneWaves:
        """The beams that leave a slab, for foils that have the same waves in it."""

    def refracted(self, slab: int, x: float, y: float) -> Floats:
        """The direction's own k."""

    def solved_for(self, directions: Floats) -> Floats:
        """[n, 2]: directions that share a solve have the same row."""


class Solver(Protocol):
    """What Bloch waves and multislice (mpibloch/multislice/solver.py) have in common."""

    experiment: Experiment
    reuse: Reuse
    meter: Meter
    store: Store

    def beam_count(self) -> int:
        """In the main crystal, at the first tilt."""

    def locality(self, points: Floats) -> Floats:
        """As `Signal.locality`."""


class WaveSolver(Solver, Protocol):
    def beam_count(self) -> int:
        return int(self.reflections(self.experiment.stack.main).shape[1])

    def locality(self, points: Floats) -> Floats:
        incoming, outgoing = self.incoming(Plan()), self.outgoing(Plan(), 0.0)
        return np.hstack([incoming.solved_for(points[:, :2]), outgoing.solved_for(points[:, 2:])])

    def incoming(self, plan: Plan) -> Waves: ...

    def outgoing(self, plan: Plan, loss: float) -> Waves: ...

    def method(self, plan: Plan) -> Method:
        """The method that sums these waves."""

    def reflections(self, slab: int, tilt: Floats | None = None, beams: BeamSet | None = None) -> Floats:
        """The reflections [3, beam] of an incoming wave; by default at a typical tilt, and the job's own."""

    def for_specimen(self, experiment: Experiment, stack: Stack) -> "WaveSolver":
        """A solver of the same kind for another stack under this beam, such as one crystal of it alone."""

    def zolz(self, slab: int, reach: float = math.inf) -> Zolz:
        return Zolz.of(self.reflections(slab), reach)

    def zone_axis(self, reach: float = math.inf) -> tuple[int, ...] | None:
        """[uvw], if the beam runs along a zone axis whose first two reflections are within the reach.

        Every crystal must have the same indices for it.
        """
        stack, zolz = self.experiment.stack, self.zolz(self.experiment.stack.main, reach)
        main, *layers = (
            stack.slabs[slab].medium.geometry.reciprocal for slab in (stack.main, *stack.crystals)
        )
        if not all(zolz.real) or not np.allclose(layers, main):
            return None
        uvw = np.cross(*np.rint(zolz.reflections @ np.linalg.inv(main)).astype(int))
        return tuple((uvw // np.gcd.reduce(uvw) * (1 if uvw.sum() >= 0 else -1)).tolist())
