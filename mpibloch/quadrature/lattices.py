"""Means over a shape of directions, from values on one lattice that all its positions share.

A node's weight is the integral over the shape of its cubic interpolation function. Inside the shape that is
the trapezoid rule, which converges fastest for smooth peaks, and at the rim it is of fourth order.
The lattice has a node on the z axis, so the crystal's symmetry takes nodes to nodes.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.bloch.symmetry import DECIMALS, distinct, rows_at
from mpibloch.setup.shapes import Annulus, Shape

# No self-check refines these. `python -m benchmarks samplings` measures how far they move a result.
NEGLIGIBLE = 1e-5  # of the largest weight: a tenth of the finest tolerance that is sampled
GRID_POINTS = 160, 1200  # the fewest and the most across a shape, on which its weights are integrated
LAGRANGE_STEPS = np.arange(-2, 4)
_LAGRANGE = np.linalg.inv(np.vander(LAGRANGE_STEPS))
Patch = tuple[Integers, Integers, Numbers]  # the nodes' two indices, and their weights


@dataclass(frozen=True, eq=False)
class Stencil:
    """Position `rows[i]` gives the weight `weights[i]` to node `columns[i]`. A position's add up to one."""

    nodes: Floats  # [node, 2]
    indices: Integers  # [node, 2] on the lattice
    rows: Integers
    columns: Integers
    weights: Floats

    @classmethod
    def of(cls, shape: Shape | None, k: float, centres: Floats, basis: Floats | None) -> "Stencil":
        """`k` turns the shape's angles into wave vectors. Without a lattice's basis, of the centres alone."""
        if shape is None or basis is None:
            nodes, columns = distinct(centres.round(DECIMALS) + 0.0)
            rows = np.arange(len(centres))
            return cls(nodes, np.zeros(nodes.shape, np.int64), rows, columns, np.ones(len(rows)))
        patches = _patches(shape, k, centres, basis)
        indices, columns = distinct(np.hstack([patch[:2] for patch in patches]).T)
        rows = np.repeat(np.arange(len(patches)), [len(patch[2]) for patch in patches])
        weights = np.concatenate([values / values.sum() for _, _, values in patches])
        return cls((indices @ basis).round(DECIMALS) + 0.0, indices, rows, columns, weights)

    def without_faint(self, least: float) -> "Stencil":
        """The stencil without weights below this share of the largest. Those lie outside the rim."""
        kept = np.abs(self.weights) >= least * self.weights.max()
        nodes, columns = np.unique(self.columns[kept], return_inverse=True)
        rows, weights = self.rows[kept], self.weights[kept]
        weights = weights / np.bincount(rows, weights)[rows]
        return Stencil(self.nodes[nodes], self.indices[nodes], rows, columns, weights)

    def dense(self) -> Floats:
        """The weights as [position, node]."""
        matrix = np.zeros((self.rows[-1] + 1, len(self.nodes)))
        matrix[self.rows, self.columns] = self.weights
        return matrix

    def by_node(self) -> list[tuple[Integers, Floats]]:
        """The positions that each node serves, and its weights there."""
        return [(self.rows[own], self.weights[own]) for own in rows_at(self.columns)]


def square(spacing: float, turned: bool = False) -> Floats:
    """A lattice's basis. A turned one has no row along x, y or a diagonal."""
    return spacing * np.array([[0.9342, 0.3568], [-0.3568, 0.9342]]) if turned else np.diag([spacing] * 2)


def lagrange(fractions: Floats) -> Floats:
    """The weights [n, node] of the nodes at `LAGRANGE_STEPS`, for values between 0 and 1."""
    return np.asarray(np.vander(fractions, len(LAGRANGE_STEPS)) @ _LAGRANGE)


def node_count(shape: Shape | None, k: float, spacing: float) -> float:
    """About how many nodes one position has. They reach two steps past the rim."""
    if shape is None:
        return 1
    width, height = (2 * half * k / spacing + 4.6 for half in shape.half_widths)
    return width * height * (math.pi / 4 if isinstance(shape, Annulus) else 1)


def inner_nodes(shape: Shape | None, k: float, spacing: float) -> float:
    """About how many nodes carry a position's weight."""
    return max(1.0, shape.area * (k / spacing) ** 2) if shape else 1.0


class FineGrid:
    """Fine points over a box, on which a function is integrated against the nodes' cubics."""

    def __init__(self, half_widths: Floats, detail: float, basis: Floats) -> None:
        self._basis = basis
        lengths = np.linalg.norm(basis, axis=1)
        extents = half_widths @ np.abs(np.linalg.inv(basis))  # in steps of the lattice
        wanted = 2 * extents * np.maximum(6, 6 * lengths / detail)
        counts = np.clip(wanted, *GRID_POINTS).astype(int)
        self.pixel = float((2 * extents * lengths / counts).max())
        extents = extents + self.pixel / lengths
        self._steps = [
            (2 * np.arange(n) + 1 - n) * (extent / n) for extent, n in zip(extents, counts, strict=True)
        ]
        self.area = abs(np.linalg.det(basis)) * np.prod(2 * extents / counts)  # that one point stands for
        self.x, self.y = (np.add.outer(self._steps[0] * a, self._steps[1] * b) for a, b in basis.T)

    def patch(self, values: Numbers, centre: Floats) -> Patch:
        """The nodes' weights for a function with these values, on the box about this centre."""
        places = [
            steps + c for steps, c in zip(self._steps, centre @ np.linalg.inv(self._basis), strict=True)
        ]
        i, j = (np.arange(math.floor(p[0]) - 1, math.ceil(p[-1]) + 2) for p in places)
        weights = _cubic(places[0] - i[:, None]) @ values @ _cubic(places[1][:, None] - j)
        return _pruned(i, j, self.area * weights)


def _patches(shape: Shape, k: float, centres: Floats, basis: Floats) -> list[Patch]:
    spacing = float(basis[0, 0])
    if isinstance(shape, Annulus) and not shape.inner and np.array_equal(basis, square(spacing)):
        return [disc_weights(x, y, k * shape.outer / spacing) for x, y in (centres / spacing).tolist()]
    grid = FineGrid(k * np.array(shape.half_widths), k * shape.detail, basis)
    cover = shape.cover(grid.x / k, grid.y / k, grid.pixel / k)
    return [grid.patch(cover, centre) for centre in centres]


def _pruned(i: Integers, j: Integers, weights: Numbers) -> Patch:
    rows, columns = np.nonzero(np.abs(weights) > NEGLIGIBLE * np.abs(weights).max())
    return i[rows], j[columns], weights[rows, columns]


def disc_weights(x: float, y: float, radius: float) -> Patch:
    """A disc on a square lattice, in units of its spacing. Along each chord the integral is exact."""
    i, j = (np.arange(math.floor(c - radius) - 1, math.ceil(c + radius) + 2) for c in (x, y))
    weights = _by_chords(i - x, j - y, radius) + _by_chords(j - y, i - x, radius).T  # alike in x and y
    return _pruned(i, j, weights)


def _by_chords(across: Numbers, along: Numbers, radius: float) -> Floats:
    count = 6 * math.ceil(radius) + 12
    angles = np.pi * (np.arange(count) + 0.5) / count
    offsets, halves = radius * np.cos(angles), radius * np.sin(angles)
    chords = _cubic_integral(halves[:, None] - along) + _cubic_integral(halves[:, None] + along)
    return np.asarray(_cubic(offsets - across[:, None]) * halves @ chords)


def _cubic(x: Floats) -> Floats:
    t = np.minimum(np.abs(x), 2)
    return (1 - t) * (2 - t) * np.where(t < 1, (1 + t) / 2, (3 - t) / 6)


def _cubic_integral(x: Floats) -> Floats:
    """The integral of `_cubic` from 0 to x."""
    t = np.minimum(np.abs(x), 2)
    inner = t * (1 + t * (-1 / 4 + t * (-1 / 3 + t / 8)))
    outer = 1 / 2 + (2 - t) ** 2 * (2 - (2 - t) ** 2) / 24
    return np.asarray(np.sign(x) * np.where(t < 1, inner, outer))
