"""How finely a cone and an aperture are sampled at each level of the self-check.

The constants set only where it starts. The second level passes at a tolerance of 1% on most cases of
`python -m benchmarks accuracy`; other values would cost time, and no accuracy.
"""

import math
from dataclasses import dataclass

from mpibloch.errors import InputError
from mpibloch.quadrature.families import Zolz
from mpibloch.quadrature.lattices import inner_nodes, node_count
from mpibloch.quadrature.pairs import UNEVEN
from mpibloch.setup.shapes import Annulus, Shape

MAX_NODES = 1_000_000  # of one cone or aperture
MAX_LEVEL = 10  # of sampled means, which is 500 times the work of the first
# These set the first level, from which the self-check refines.
PEAK_STEP = 1.5  # times θ_E k: the first spacing of a lone disc, which must see the forward peak
SAMPLED_STEP = 1.15  # the same, where depths or pairs are sampled
PAIRED_STEPS = 0.5, 0.8  # Å⁻¹: the bounds of that for two discs, whose differences resolve the peak
FEWEST_STEPS = 3  # in a radius; two coarser lattices too often agree by chance
FAMILY_STEP = 0.85  # Å⁻¹
FIRST_SAMPLES, MAX_FIRST_SAMPLES = 800, 100_000
PEAK_PAIRS = 4  # for each θ_E² of the differences of two directions
TURNED_LEVEL = 4
DEPTHS = 4  # for each direction of a cone


@dataclass(frozen=True)
class Lattices:
    """Lattices of directions over cone and aperture, for an edge's smooth signal. Spacings are in Å⁻¹."""

    level: int = 1
    cone_spacing: float = math.inf
    aperture_spacing: float = math.inf
    samples: int | None = None  # of pairs of directions, for one point, unless all are taken
    depths: int | None = None  # for each direction of the cone, if the method may sample them
    in_families: bool = False  # the lattices fit the reflections across the beam
    is_turned: bool = False  # they have no row along x or y


@dataclass(frozen=True)
class Spiral:
    """A spiral of directions over the smaller of cone and aperture, for a pattern, whose discs have rims."""

    level: int = 1
    samples: int | None = None  # if there is an aperture
    interpolation: float | None = None  # the spacing of the solved directions, unless each sample is solved


Directions = Lattices | Spiral


@dataclass(frozen=True)
class LatticeLevels:
    cone: Shape | None
    aperture: Shape | None
    k: float
    peak: float = math.inf  # θ_E k, the width of the forward peak, in Å⁻¹
    zolz: Zolz | None = None  # if the cone's nodes must fit one

    def at(self, level: int, tolerance: float | None) -> Lattices | None:
        if not self.cone and not self.aperture:
            return None
        cone, aperture, samples = self._first(tolerance)
        for _ in range(level - 1):
            cone, aperture = self._finer(cone), aperture / math.sqrt(2)
            samples = samples and round(samples * (2 if tolerance or self.zolz else 1.6))
        nodes = node_count(self.cone, self.k, cone), node_count(self.aperture, self.k, aperture)
        if level == 1 and 4 * max(nodes) > MAX_NODES:
            key = "beam.convergence_mrad" if nodes[0] > nodes[1] else "detector.aperture_mrad"
            raise InputError(
                f"{key}: a disc this much wider than θ_E = {1e3 * self.peak / self.k:.2g} mrad "
                f"needs more than the limit of {MAX_NODES:,} directions"
            )
        if max(nodes) > MAX_NODES or (samples and level > MAX_LEVEL):
            return None
        # Where a beam enters the set, the signal jumps along a line. If the lattice lies along it too, the
        # error falls only as the spacing. A turned one shares no solves with its images, so it is the second
        # choice.
        is_turned = bool(samples) and not self.zolz and (tolerance is None or level >= TURNED_LEVEL)
        depths = samples and 2 * math.ceil(DEPTHS * _effort(tolerance) / 2)
        return Lattices(level, cone, aperture, samples, depths, bool(self.zolz), is_turned)

    def _first(self, tolerance: float | None) -> tuple[float, float, int | None]:
        """The two spacings, and the samples."""
        effort = _effort(tolerance)
        widest = [self.k * shape.radius / 1.2 if shape else 0.0 for shape in (self.cone, self.aperture)]
        if self.cone and self.aperture:
            step = min(max(SAMPLED_STEP * self.peak, PAIRED_STEPS[0]), PAIRED_STEPS[1])
            step, samples = (FAMILY_STEP, FIRST_SAMPLES) if self.zolz else (step, self._pair_count())
            spacings = min(widest[0] / FEWEST_STEPS, step), min(widest[1] / FEWEST_STEPS, UNEVEN * step)
            return *spacings, round(samples * (effort if tolerance or self.zolz else 0.7))
        shapes = zip(widest, (self.cone, self.aperture), strict=True)
        cone, aperture = (min(width, PEAK_STEP * self.peak, self._ring_step(one)) for width, one in shapes)
        if not self.cone or not (tolerance or self.zolz):
            return cone, aperture, None
        cone = min(cone * SAMPLED_STEP / PEAK_STEP, widest[0] / FEWEST_STEPS)
        cone = min(cone, FAMILY_STEP) if self.zolz else cone
        return cone, aperture, round(DEPTHS * effort * inner_nodes(self.cone, self.k, cone))

    def _ring_step(self, shape: Shape | None) -> float:
        """A ring's inner rim cuts the flank of the peak, where two coarse lattices have the same error."""
        inner = shape.inner if isinstance(shape, Annulus) else 0.0
        return math.hypot(self.peak, self.k * inner) / 2 if inner else math.inf

    def _pair_count(self) -> float:
        """Enough that the differences of two directions resolve the forward peak, wherever it lies."""
        assert self.cone and self.aperture
        differences = math.pi * (self.k * (self.cone.radius + self.aperture.radius) / self.peak) ** 2
        return min(max(FIRST_SAMPLES, PEAK_PAIRS * differences), MAX_FIRST_SAMPLES)

    def _finer(self, spacing: float) -> float:
        """The cone's next spacing. In families it is the first step that surely gives another lattice."""
        if self.zolz is None:
            return spacing / math.sqrt(2)
        divisions = int(self.zolz.divisions(spacing).max())
        return float(self.zolz.lengths.max()) / max(divisions + 1, round(divisions * 1.33))


def _effort(tolerance: float | None) -> float:
    """The work that this tolerance asks for, over that of the default one."""
    return min(0.01 / (tolerance or 0.005), 30)
