"""Axes (a number, a list or a range) and Miller indices."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpibloch import limits
from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.job import values
from mpibloch.job.section import REQUIRED, Table


def take_axis(table: Table, key: str, point: values.Parser, default: Any) -> Floats | None:
    if not isinstance(table.raw(key), Mapping):
        listed = table.take(key, lambda value: _points(value, point), default)
        return None if listed is None else np.atleast_1d(np.array(listed, dtype=float))
    span = table.table(key)
    start, stop = span.take("start", point, REQUIRED), span.take("stop", point, REQUIRED)
    count = span.take("count", values.whole(1, limits.AXIS_POINTS), REQUIRED)
    if count == 1 and None not in (start, stop) and start != stop:
        span.refuse("count", "one point cannot include both ends; give a number in place of the range")
    return np.linspace(start, stop, count) if span.close() else None


def _points(value: Any, point: values.Parser) -> float | list[float]:
    value = values.plain(value)
    if not isinstance(value, list):
        return float(point(value))
    if not 1 <= len(value) <= limits.AXIS_POINTS:
        raise InputError(f"{len(value)} points are outside the limits, 1 to {limits.AXIS_POINTS}")
    points = [point(item) for item in value]
    return points if len(points) > 1 else points[0]


def direction_indices(lattice: Floats | None) -> values.Parser:
    """[uvw], from three indices or from Weber's four."""
    return lambda value: _indices(value, lattice, is_direction=True)


def plane_indices(lattice: Floats | None, allow_zero: bool = False) -> values.Parser:
    """(hkl), from three indices or from (hkil)."""
    return lambda value: _indices(value, lattice, allow_zero=allow_zero)


def _indices(
    value: Any, lattice: Floats | None, is_direction: bool = False, allow_zero: bool = False
) -> list[float]:
    if isinstance(value, str) and re.fullmatch(r"\s*[\[(]?(-?\d){3,4}[\])]?\s*", value):
        value = re.findall(r"-?\d", value)
    indices = values.vector(3, 4)(value)
    largest = max(map(abs, indices))
    if largest > limits.INDEX:
        raise InputError(f"an index of {largest:g} is above the limit of {limits.INDEX}")
    if len(indices) == 4:
        first, second, third, last = indices
        if lattice is not None and not is_hexagonal(lattice):
            raise InputError("four indices need a hexagonal cell (a = b, α = β = 90°, γ = 120°)")
        if abs(first + second + third) > 1e-9 * largest:
            raise InputError(f"the third of four indices must be {-first - second + 0.0:g}, not {third:g}")
        indices = [first - third, second - third, last] if is_direction else [first, second, last]
    if largest < 1e-6 and not allow_zero:
        raise InputError("all indices are zero, which is no direction")
    return [round(index) if index == round(index) else index for index in indices]


def is_hexagonal(lattice: Floats) -> bool:
    metric = lattice @ lattice.T
    ideal = np.array([[1, -0.5, 0], [-0.5, 1, 0]])
    return bool(np.allclose(metric[:2] / metric[0, 0], ideal, atol=2e-3))
