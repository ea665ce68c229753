"""The units of work. They follow from the job alone, so any number of ranks gives the same numbers.

A block is a set of points that lie close, together with their images under the crystal's symmetry. Under
an aperture or a cone a block is large, so that its points share fields, and each tile is one share of its
directions.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mpibloch.arrays import Integers
from mpibloch.plan import Plan, Share
from mpibloch.simulation.cost import TIMED, Cost
from mpibloch.simulation.simulation import LONGEST_SHARE_SECONDS, Simulation
from mpibloch.simulation.trials import trial_of

TILE_SECONDS = 0.05  # enough to hide the handling of a tile
MEAN_TILE_SECONDS = 0.3  # and that of a mean's directions, which every tile goes through
WASTE = 1.5  # how much slower a point may get, so that there are tiles for more ranks
SLICED_WASTE = 1.05  # the passes of multislice already make many shares
ENOUGH_TILES = 2048
MAX_ORDERED = 1 << 21  # points; a larger job takes them as they lie in the file, and so spares the memory


@dataclass(frozen=True)
class TileShape:
    points: int  # in a block, about
    shares: int


class Tiling:
    def __init__(self, simulation: Simulation, shape: TileShape) -> None:
        self.shape, self.shares, self._pixels = shape, shape.shares, simulation.pixels
        self._order, starts = _ordered(simulation)
        cuts = np.arange(0, simulation.point_count, shape.points)
        if starts is not None:
            cuts = np.unique(starts[starts.searchsorted(cuts, "right") - 1])
        self._cuts = np.append(cuts, simulation.point_count)
        self.blocks = len(cuts)
        self.count, self.largest = self.blocks * self.shares, int(np.diff(self._cuts).max()) * self._pixels

    def points(self, block: int) -> Integers:
        """In rising order."""
        start, stop = self._cuts[block : block + 2]
        if self._order is None:
            return np.arange(start, stop)
        return np.sort(self._order[start:stop]).astype(np.int64)

    def positions(self, block: int) -> Integers:
        return np.add.outer(self.points(block) * self._pixels, np.arange(self._pixels)).ravel()

    def tile(self, number: int) -> tuple[Integers, Share]:
        block, share = divmod(number, self.shares)
        return self.positions(block), Share(share, self.shares)


@lru_cache(maxsize=1)
def _ordered(simulation: Simulation) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The points along a curve that keeps neighbours together, and where each run of one locality starts."""
    if simulation.point_count > MAX_ORDERED:
        return None, None
    pieces = np.array_split(np.arange(simulation.point_count), simulation.point_count // 20_000 + 1)
    points = map(simulation.experiment.points, pieces)
    locality = np.vstack([simulation.locality(some).astype(np.float32) for some in points])
    tilts, exits = _z_order(locality[:, :2]), _z_order(locality[:, 2:])
    order = np.lexsort((exits, tilts)).astype(np.int32)
    is_new = (np.diff(tilts[order]) != 0) | (np.diff(exits[order]) != 0)
    return order, np.flatnonzero(np.append(True, is_new)).astype(np.int32)


def _z_order(vectors: np.ndarray) -> np.ndarray:
    """Morton's code of the cells of a fine square grid."""
    scale = 2**14 * 1.01 / (np.ptp(vectors, axis=0).max() + 1e-30)
    x, y = np.rint((vectors - vectors.min(axis=0)) * scale).astype(np.int32).T
    return sum((x >> bit & 1) << 2 * bit | (y >> bit & 1) << 2 * bit + 1 for bit in range(15))


def keeps_cone(simulation: Simulation, plan: Plan, cost: Cost) -> bool:
    """At one tilt, a rank keeps the cone's fields from tile to tile."""
    is_cone_map = simulation.reuse.is_one_tilt and not simulation.experiment.detector.shape
    return bool(plan.accuracy and plan.directions and is_cone_map) and "member" not in cost.steps


def choose_shape(simulation: Simulation, plan: Plan) -> TileShape:
    """Blocks shrink from the largest size until a tile is short, or until their points share too little."""
    total, reuse = simulation.point_count, simulation.reuse
    if plan.has_means and not plan.slicing and len(points := trial_of(simulation).mean_points(plan)) == total:
        return TileShape(total, simulation.share_count(points, plan))  # the self-check has computed these
    size = simulation.block_points
    if plan.has_means and not reuse.is_one_tilt:
        size = min(size, 64 * reuse.position_count)
    shape, tile_seconds, cheapest = None, math.inf, math.inf
    while True:
        tiling = Tiling(simulation, TileShape(size, 1))
        points = simulation.experiment.points(tiling.points(tiling.blocks // 2))
        cost = simulation.cost(points, plan)
        if not plan.has_means:
            return TileShape(max(1, min(size, math.ceil(TILE_SECONDS * len(points) / cost.seconds))), 1)
        is_kept = keeps_cone(simulation, plan, cost)
        without_cone = cost.of_kinds(*TIMED["pair"]) + len(points) * cost.prices.get("field", 0)
        seconds = without_cone if is_kept else cost.seconds
        cheapest = min(cheapest, seconds / len(points))
        if (
            shape
            and seconds / len(points) > (SLICED_WASTE if plan.slicing else WASTE) * cheapest
            and tile_seconds < LONGEST_SHARE_SECONDS
        ):
            return shape
        is_whole = is_kept and seconds < LONGEST_SHARE_SECONDS
        shape = TileShape(size, 1 if is_whole else simulation.share_count(points, plan, tiling.blocks))
        tile_seconds = seconds / shape.shares
        longest = LONGEST_SHARE_SECONDS if shape.shares * tiling.blocks >= ENOUGH_TILES else MEAN_TILE_SECONDS
        if size < 4 or tile_seconds <= longest:
            return shape
        size //= 3
