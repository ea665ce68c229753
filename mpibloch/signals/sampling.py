"""How finely a cone and an aperture are sampled at each level of the self-check."""

import math
from dataclasses import dataclass

from mpibloch.errors import InputError
from mpibloch.methods.base import Depths
from mpibloch.setup.quadrature import node_count
from mpibloch.setup.shapes import Shape
from mpibloch.signals.base import Settings
from mpibloch.signals.families import Net
from mpibloch.signals.pairing import UNEVEN

MAX_NODES = 1_000_000  # of one cone or aperture
MAX_LEVEL = 10  # of sampled means, which is 500 times the work of the first
PEAK_STEP = 1.5  # times θ_E k: the first spacing of a lone disc, which must see the forward peak
# Where depths or pairs are sampled, the second level is meant to pass at a tolerance of 1%, as it does on
# most cases of `python -m benchmarks accuracy`. Other values would cost time, and no accuracy.
SAMPLED_STEP = 1.15  # times θ_E k
PAIRED_STEPS = 0.5, 0.8  # Å⁻¹: the bounds of that for two discs, whose differences resolve the peak
FEWEST_STEPS = 3  # in a radius; two coarser lattices too often agree by chance
NET_STEP = 0.85  # Å⁻¹
FIRST_SAMPLES, MAX_FIRST_SAMPLES = 800, 100_000
PEAK_PAIRS = 4  # for each θ_E² of the differences of two directions
TURNED_LEVEL = 4
DEPTHS = 4  # for each direction of a cone


@dataclass(frozen=True)
class Discs:
    cone: Shape | None
    aperture: Shape | None
    k: float
    peak: float = math.inf  # the width of the forward peak, in Å⁻¹
    net: Net | None = None  # if the cone's nodes must fit one

    def at(self, level: int, tolerance: float | None) -> Settings | None:
        if not self.cone and not self.aperture:
            return Settings()
        cone, aperture, samples = self._first(tolerance)
        for _ in range(level - 1):
            finer = self._finer(cone)
            cone, aperture, samples = (
                finer,
                aperture / math.sqrt(2),
                round(samples * (2 if tolerance or self.net else 1.6)),
            )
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
        turned = bool(samples) and self.net is None and (tolerance is None or level >= TURNED_LEVEL)
        depths = 2 * math.ceil(DEPTHS * _scale(tolerance) / 2) if samples else 0
        return Settings(
            0.0, cone, aperture, samples, level, depths=depths, turned=turned, families=self.net is not None
        )

    def _first(self, tolerance: float | None) -> tuple[float, float, int]:
        scale = _scale(tolerance)
        widest = [self.k * shape.radius / 1.2 if shape else 0.0 for shape in (self.cone, self.aperture)]
        if self.cone and self.aperture:
            step = min(max(SAMPLED_STEP * self.peak, PAIRED_STEPS[0]), PAIRED_STEPS[1])
            step, samples = (NET_STEP, FIRST_SAMPLES) if self.net else (step, self._pair_count())
            spacings = min(widest[0] / FEWEST_STEPS, step), min(widest[1] / FEWEST_STEPS, UNEVEN * step)
            return *spacings, round(samples * (scale if tolerance or self.net else 0.7))
        cone, aperture = (min(width, PEAK_STEP * self.peak) for width in widest)
        if not self.cone or (tolerance is None and self.net is None):
            return cone, aperture, 0
        cone = min(
            cone * SAMPLED_STEP / PEAK_STEP, widest[0] / FEWEST_STEPS, NET_STEP if self.net else math.inf
        )
        return cone, aperture, round(DEPTHS * scale * inner_nodes(self.cone, self.k, cone))

    def _pair_count(self) -> float:
        """Enough that the differences of two directions resolve the forward peak, wherever it lies among
        them."""
        assert self.cone and self.aperture
        differences = math.pi * (self.k * (self.cone.radius + self.aperture.radius) / self.peak) ** 2
        return min(max(FIRST_SAMPLES, PEAK_PAIRS * differences), MAX_FIRST_SAMPLES)

    def _finer(self, spacing: float) -> float:
        """On a net, the first step that surely gives another lattice."""
        if self.net is None or not spacing:
            return spacing / math.sqrt(2)
        longest = float(self.net.lengths.max())
        divisions = int(self.net.divisions(spacing).max())
        return longest / max(divisions + 1, round(divisions * 1.33))


def staggered(count: int, steps: float, level: int) -> Depths:
    """Slots of `count` depths that make about so many steps. Each level has others, so that aliases show."""
    return Depths(count, math.ceil(min(max(steps, 16), 200) * 1.2 ** (level - 1) / count) | 1)


def _scale(tolerance: float | None) -> float:
    return min(0.01 / (tolerance or 0.005), 30)


def inner_nodes(shape: Shape | None, k: float, spacing: float) -> float:
    """About how many nodes carry a position's weight."""
    return max(1.0, shape.area * (k / spacing) ** 2) if shape and spacing else 1.0
