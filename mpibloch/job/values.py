"""Parsers of single values, as people type them. Each returns plain TOML data or raises InputError."""

import math
import numbers
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from mpibloch import limits
from mpibloch.errors import InputError
from mpibloch.job.section import nearest, shown

Parser = Callable[[Any], Any]
_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_FRACTION = re.compile(rf"({_DECIMAL})(?:\s*/\s*({_DECIMAL}))?", re.ASCII)


def plain(value: Any) -> Any:
    """NumPy's arrays and scalars, tuples and ranges as Python's lists and numbers."""
    if isinstance(value, np.ndarray | range):
        if (value.size if isinstance(value, np.ndarray) else len(value[: 10**9])) > limits.JOB_ITEMS:
            raise InputError(f"more than the limit of {limits.JOB_ITEMS} values")
        return value.tolist() if isinstance(value, np.ndarray) else list(value)
    if isinstance(value, np.generic):
        return value.item()
    return list(value) if isinstance(value, tuple) else value


def number(value: Any) -> float:
    value = plain(value)
    typed = value.strip().replace("−", "-") if isinstance(value, str) else ""
    if len(typed) <= 400 and (match := _FRACTION.fullmatch(typed)):
        denominator = float(match[2] or 1)
        value = float(match[1]) / denominator if denominator else math.nan
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        comma = isinstance(value, str) and re.fullmatch(r"\s*-?\d+,\d+\s*", value)
        hint = "; write a decimal point" if comma else ""
        raise InputError(f"expected a number, not {shown(value)}{hint}")
    if value != value or abs(value) == math.inf:
        raise InputError(f"expected a finite number, not {'NaN' if value != value else value}")
    if not abs(value) <= limits.MAGNITUDE:
        raise InputError(f"{shown(value)} is too large")
    return float(value) + 0.0  # no negative zero


def between(low: float, high: float, unit: str = "") -> Parser:
    def parse(value: Any) -> float:
        if not low <= (result := number(value)) <= high:
            raise InputError(f"{result:g} is outside the limits, {low:g} to {high:g} {unit}".rstrip())
        return result

    return parse


def positive(high: float = limits.MAGNITUDE, unit: str = "") -> Parser:
    def parse(value: Any) -> float:
        if (result := number(value)) <= 0:
            raise InputError(f"must be above zero, not {result:g}")
        if result > high:
            raise InputError(f"{result:g} is above the limit of {high:g} {unit}".rstrip())
        return result

    return parse


def whole(low: int, high: int) -> Parser:
    def parse(value: Any) -> int:
        if (result := number(value)) != round(result):
            raise InputError(f"expected a whole number, not {result}")
        if not low <= result <= high:
            raise InputError(f"{result:.0f} is outside the limits, {low} to {high}")
        return round(result)

    return parse


def boolean(value: Any) -> bool:
    value = plain(value)
    words = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False}
    word = shown(value) if isinstance(value, int) else value.strip() if isinstance(value, str) else ""
    if word.lower() not in (*words, "0"):
        raise InputError(f"expected true or false, not {shown(value)}")
    return words.get(word.lower(), False)


def text(value: Any) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        value = shown(value)
    if not isinstance(value, str) or not value.strip() or not value.strip().isprintable():
        raise InputError(f"expected a name in quotes, not {shown(value)}")
    return str(value.strip())


def choice(*options: str) -> Parser:
    def squeezed(word: str) -> str:
        return re.sub(r"[\s_–-]", "", word.lower())

    def parse(value: Any) -> str:
        for option in options:
            if isinstance(value, str) and squeezed(value) == squeezed(option):
                return option
        close = nearest(value, options) if isinstance(value, str) else None
        listed = ", ".join(f'"{option}"' for option in options)
        hint = f'; did you mean "{close}"?' if close else ""
        raise InputError(f"{shown(value)} is not one of {listed}{hint}")

    return parse


def vector(*sizes: int) -> Parser:
    """A list of numbers, or the same in a string: "1/3 2/3 1/4"."""

    def parse(value: Any) -> list[float]:
        items = plain(value)
        if isinstance(items, str):
            items = re.split(r"[\s,]+", items.strip().strip("[]()").strip(), maxsplit=max(sizes))
        if not isinstance(items, list) or len(items) not in sizes:
            raise InputError(f"expected {' or '.join(map(str, sizes))} numbers, not {shown(value)}")
        return [number(item) for item in items]

    return parse


def nonzero_vector(value: Any) -> list[float]:
    result: list[float] = vector(3)(value)
    if np.linalg.norm(result) < 1e-12:
        raise InputError("a zero vector has no direction")
    return result


def matrix(value: Any) -> list[list[float]]:
    rows = plain(value)
    if not isinstance(rows, list) or len(rows) != 3 or not all(isinstance(plain(r), list) for r in rows):
        raise InputError(f"expected 3 rows of 3 numbers, not {shown(value)}")
    return [vector(3)(row) for row in rows]


def symmetric_matrix(value: Any) -> list[list[float]]:
    rows = matrix(value)
    tensor = np.array(rows)
    if abs(tensor - tensor.T).max() > 1e-6 * abs(tensor).max():
        raise InputError("the 3×3 tensor must be symmetric")
    return rows
