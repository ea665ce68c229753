"""The one table of prices, and of memory. Signals only count their steps.

Prices depend on the job alone, since the tiles follow from them. They are rough seconds, fitted to
`python -m benchmarks methods` and `speed`; `check` corrects them by timing a few steps.
"""

from dataclasses import dataclass

from mpibloch.metering import Steps
from mpibloch.methods.base import Method, Size
from mpibloch.plan import Plan
from mpibloch.signals.base import Signal
from mpibloch.waves.store import SHELVES

PROGRAM_BYTES = 130 << 20  # Python, the libraries, and tiles that wait to be written
ARRAY_BYTES = 100 << 20  # of the temporary arrays of a thickness series, a further term or an ensemble
SHARED = "shared field", "shared slice"  # every share repeats these, unless its rank still holds them
ONCE = "first slice"  # each rank pays for it once
# The kinds that the meter times, each with those whose time it takes. "pair" and "share" are mere counts.
TIMED = {
    "field": ("field", "shared field", "band"),
    "preparation": ("preparation",),
    "pair": (
        "plane",
        "sampled plane",
        "family plane",
        "family column",
        "yield",
        "response",
        "background",
        "spots",
        "disc sample",
        "pixel",
    ),
    "slice": ("slice", "shared slice", "first slice"),
}
# Of multislice, for one pixel of one wave. The meter times each kind.
SLICE_PRICES = {
    "launch": 8e-9,
    "split step": 1.5e-9,
    "transmission": 2.5e-8,
    "density": 1.5e-9,
    "transition": 3e-9,
    "form": 1.5e-8,  # of one plane
}
Paces = dict[str, float]  # how much slower than its price each kind of step was found to be


def size_of(signal: Signal, beams: int) -> Size:
    crystal = signal.experiment.crystal
    eigensolve = 20 if crystal.absorption else 1 if crystal.cell.centrosymmetric else 4
    return Size(beams, len(signal.stack.series), eigensolve)


def prices(signal: Signal, beams: int, plan: Plan) -> dict[str, float]:
    if plan.slicing:
        return SLICE_PRICES
    method = signal.solver.method(plan)
    size = size_of(signal, beams)
    field, plane = method.price(size)
    if plan.is_reduced:  # those are whole solves
        field = Method.price(method, size)[0]
    # Behind another lattice a direction has a wave for each of its bright beams.
    crystals = len(signal.stack.crystals)
    waves = crystals if signal.stack.has_one_lattice else crystals**2
    by_wave = {
        "field": field,
        "shared field": field,
        "preparation": 5e-5,  # of a wave for the sums
        "plane": plane,  # of the form factor, for a pair of waves and an atom
        "sampled plane": 0.3 * plane,  # the same at a few depths
        "family plane": 5e-5 + 1e-9 * beams**2,  # the same for a pair of families,
        "family column": 2e-10 * beams**2,  # and for each of their members and depths
        "yield": 2e-4 + beams**2 * (2e-8 if plan.accuracy else 1e-7 + 4e-10 * beams),  # of a wave in a group
        "response": 1e-3,  # of a wave, for a source of thermal scattering
        "background": 5e-3,  # of a tilt, for an edge's atoms in one slab
        "band": 1e-3,  # of a direction, for the Kikuchi bands of an energy loss
        "spots": 2e-4 + 1e-5 * size.foils,  # of a parallel beam
    }
    return {kind: waves * price for kind, price in by_wave.items()} | {
        "disc sample": 2e-6 * size.foils,
        "pixel": 2e-8 * size.foils,
        **dict.fromkeys(TIMED["slice"], 6e-9),  # of one grid point of a wave in frozen phonons
        "grain": 0.06,  # to set one up
    }


@dataclass(frozen=True, eq=False)
class Cost:
    """The steps that some points take, and the price of each kind."""

    steps: Steps
    prices: dict[str, float]

    @classmethod
    def of(cls, steps: Steps, signal: Signal, beams: int, plan: Plan) -> "Cost":
        return cls(steps, prices(signal, beams, plan))

    def paced(self, paces: Paces) -> "Cost":
        return Cost(self.steps, {kind: price * paces.get(kind, 1) for kind, price in self.prices.items()})

    def of_kinds(self, *kinds: str) -> float:
        return sum(self.steps.get(kind, 0) * self.prices.get(kind, 0) for kind in kinds)

    @property
    def seconds(self) -> float:
        return self.of_kinds(*self.prices) - self.of_kinds(ONCE)

    @property
    def shared_seconds(self) -> float:
        return self.of_kinds(*SHARED)

    @property
    def shares(self) -> float:
        """The most that the work divides into."""
        return max(self.steps.get("share", 1), 1)


def memory_bytes(signal: Signal, beams: int, ensembles: int) -> int:
    experiment = signal.experiment
    images = 64 * signal.datasets.layout.rows * experiment.pixels
    if sliced := signal.sliced_bytes():
        return PROGRAM_BYTES + sliced + sum(SHELVES.values()) + images
    size = size_of(signal, beams)
    channels = max([4, *(line.form_factor.channels for lines in signal.transitions for line in lines)])
    matrices = signal.solver.method(Plan()).working_bytes(size) + 16 * channels * beams**2
    has_many_directions = experiment.beam.cone or not signal.solver.reuse.is_one_tilt
    keeps_fields = has_many_directions or experiment.layers or signal.terms
    arrays = ARRAY_BYTES * ((size.foils > 1) + len(signal.terms) + ensembles)
    arrays += signal.nbytes + sum(term.nbytes for term in signal.terms)
    shelves = sum(SHELVES.values()) if keeps_fields else 0
    if experiment.probe and experiment.detector.signal.is_energy_loss:
        shelves *= 2  # its families come and go, and leave holes in the heap
    return PROGRAM_BYTES + matrices + shelves + arrays + images
