"""Round distributions over the transverse wave vector: their convolutions, and what a detector takes."""

import numpy as np
from scipy import fft, sparse

from mpibloch.arrays import Floats
from mpibloch.setup.shapes import Annulus, Shape

STEP = 0.005  # of ln q; a convolution of Gaussians is then collected within 1%, as a test holds
Q = np.exp(STEP * np.arange(-4096, 4096))  # Å⁻¹; so wide that the transforms' ends do not meet
KEPT = slice(*Q.searchsorted([1e-3, 1e4]))
_OFFSET = fft.fhtoffset(STEP, 0)
_R = np.exp(_OFFSET) / Q[::-1]
# No self-check refines these. `python -m benchmarks samplings` measures how far they move a result.
RIM_POINTS = 48, 400  # the fewest and the most across a shape
HALF_CIRCLE = 200  # points on the rim of a disc
NUMBERS = 1 << 21  # held at once


def transform(density: Floats) -> Floats:
    """Fourier's in two dimensions, of [..., Q]. That of a convolution is the product."""
    return np.asarray(2 * np.pi * fft.fht(density * Q, STEP, 0, _OFFSET) / _R)


def density_of(transformed: Floats) -> Floats:
    """The inverse of `transform`, as [..., Q[KEPT]]."""
    return np.asarray(fft.ifht(transformed * _R, STEP, 0, _OFFSET) / (2 * np.pi * Q))[..., KEPT]


def integral(density: Floats) -> Floats:
    """The integral over the plane of densities [..., Q]."""
    return np.asarray(2 * np.pi * STEP * density @ Q**2)


def overlaps(first: Floats, second: Floats, third: Floats) -> Floats:
    """∫ (first_a ⊗ second_t) third_b over the plane as [t, a, b], from their transforms, by Parseval."""
    products = first[:, None] * third * (STEP * _R**2 / (2 * np.pi))
    return np.tensordot(second, products, (1, 2))


def weighted_mean(values: Floats, weights: Floats) -> float:
    """Over real space, of two results of `transform`."""
    inside = (_R > 1e-4) & (_R < 1e2)  # Å; beyond, rounding rules
    return float(np.average(values[inside], weights=(weights * _R**2)[inside]))


def within(density: Floats) -> Floats:
    """The integral up to each of Q[KEPT]."""
    rings = 2 * np.pi * STEP * density * Q[KEPT] ** 2
    return np.asarray(rings.cumsum(axis=-1) - rings / 2 + rings[..., :1] * (1 / STEP - 1) / 2)


def filled(cone: Annulus, k: float) -> Floats:
    """A density on Q whose integral is one."""
    inside = [
        np.clip(np.log(k * angle / Q) / STEP / 2 + 0.5, 0, 1) for angle in (cone.outer, cone.inner or 1e-30)
    ]
    density = inside[0] - inside[1] if (inside[0] > inside[1]).any() else inside[0] * (1 - inside[0])
    return np.asarray(density / integral(density))


class Collected:
    """What a detector takes of some densities [n, Q[KEPT]]: per sr, or within its shape."""

    def __init__(self, densities: Floats, shape: Shape | None, k: float) -> None:
        self._table, self._rim = densities.T * k**2, None
        if shape:
            self._table, self._rim = within(densities).T, _rim(shape, k)
        if isinstance(shape, Annulus):
            self._table, self._rim = self(np.outer(Q[KEPT], [1, 0])), None

    def __call__(self, centres: Floats) -> Floats:
        """The collected power [centre, n], for detectors at these places [centre, 2] from the middle."""
        if self._rim is None:
            return self._read(np.hypot(*centres.T)[:, None], np.ones((len(centres), 1)))
        # By Gauss's theorem, the integral over the shape is ∮ within(|x|) x·n / 2π|x|² dl.
        (places, normals), found = self._rim, []
        for part in np.array_split(centres, 1 + len(centres) * len(places) // NUMBERS):
            x = part[:, None] + places
            squares = (x * x).sum(axis=2) + 1e-6
            found.append(self._read(np.sqrt(squares), (x * normals).sum(axis=2) / (2 * np.pi * squares)))
        return np.vstack(found)

    def _read(self, radii: Floats, weights: Floats) -> Floats:
        """Σ weights × table(radii) along each row."""
        place = np.clip(np.log(radii / Q[KEPT][0] + 1e-30) / STEP, 0, len(self._table) - 1.001)
        below, part = place.astype(np.int32), place % 1
        values, columns = np.hstack([weights * (1 - part), weights * part]), np.hstack([below, below + 1])
        starts = values.shape[1] * np.arange(len(values) + 1)
        matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), len(self._table)))
        return np.asarray(matrix @ self._table)


def _rim(shape: Shape, k: float) -> tuple[Floats, Floats]:
    """Places on it, and n dl there. Half of a circle serves for centres on the x axis."""
    if isinstance(shape, Annulus):
        angles = np.pi * (np.arange(HALF_CIRCLE) + 0.5) / HALF_CIRCLE
        circle = k * np.column_stack([np.cos(angles), np.sin(angles)])
        radii = np.array([shape.outer, -shape.inner] if shape.inner else [shape.outer])[:, None, None]
        arc = 2 * np.pi / HALF_CIRCLE
        return (np.abs(radii) * circle).reshape(-1, 2), arc * (radii * circle).reshape(-1, 2)
    widest = 2 * max(shape.half_widths)
    pixel = widest / np.clip(widest / min(shape.detail / 4, 2e-3), *RIM_POINTS)
    x, y = (pixel * np.arange(-int(half / pixel) - 3, int(half / pixel) + 4) for half in shape.half_widths)
    cover = shape.cover(x[:, None] + 0 * y, 0 * x[:, None] + y, pixel)
    places, normals = [], []
    for axis, along in enumerate(np.eye(2)):
        steps = -np.diff(cover, axis=axis)
        i, j = np.nonzero(np.abs(steps) > 1e-9)
        places.append(np.column_stack([x[i], y[j]]) + along * pixel / 2)
        normals.append(np.outer(steps[i, j] * pixel, along))
    return k * np.vstack(places), k * np.vstack(normals)
