"""Nearest points. A small cell compares every pair, which is quicker than importing SciPy's tree."""

from functools import cached_property
from typing import Any

import numpy as np

from mpibloch.arrays import Floats, Integers

MAX_PAIRS = 200_000


class PointSet:
    """`periods` has one length for each axis, and zero for an axis that does not repeat."""

    def __init__(self, points: Floats, periods: Floats | None = None) -> None:
        self._points = points
        self._periods = np.zeros(points.shape[1]) if periods is None else periods

    def nearest(self, places: Floats, reach: float, count: int = 1) -> tuple[Floats, Integers]:
        """Distances and indices [place, count]; inf and the number of points where none is within reach."""
        size = len(self._points)
        if max(len(places), size // 8) * size > MAX_PAIRS:
            distances, found = self._tree.query(places, range(1, count + 1), distance_upper_bound=reach)
            return distances, found
        squares = np.zeros((len(places), max(size, count)))
        squares[:, size:] = np.inf
        for place, point, period in zip(places.T, self._points.T, self._periods, strict=True):
            offsets = place[:, None] - point
            squares[:, :size] += (offsets - period * np.rint(offsets / period) if period else offsets) ** 2
        found = np.argsort(squares, axis=1, kind="stable")[:, :count]
        distances = np.sqrt(np.take_along_axis(squares, found, axis=1))
        return np.where(distances < reach, distances, np.inf), np.where(distances < reach, found, size)

    def within(self, place: Floats, reach: float) -> Integers:
        if len(self._points) ** 2 > MAX_PAIRS:
            return np.array(self._tree.query_ball_point(place, reach), dtype=np.int64)
        distances, found = self.nearest(place[None], reach, len(self._points))
        return np.asarray(found[np.isfinite(distances)])

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._points, boxsize=self._periods if self._periods.any() else None)
