"""ImageJ keeps 8- and 16-bit values raw, beside a function that calibrates them. Signed ones get one too."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpibloch.errors import InputError

_NONE, _OPTICAL_DENSITY = 20, 21
# By ImageJ's number for each, of the raw value x and the coefficients c0, c1 and so on.
_FUNCTIONS: dict[int, Callable[..., Any]] = {
    **dict.fromkeys(range(4), lambda x, *coefficients: np.polyval(coefficients[::-1], x)),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * x),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
    8: lambda x, a, b, c, d: b * np.maximum(x - a, 0) ** c * np.exp((a - x) / d),
    9: lambda x, a, b, c: a + b * np.log(x - c),
    10: lambda x, a, b, c, d: np.where((a <= x) & (x < d), c * ((x - a) / (d - x)) ** (1 / b), 0),
    11: lambda x, a, b, c: a * np.exp(-b * x) + c,
    12: lambda x, a, b, c, d: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d**2)),
    13: lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c,
}


def calibrated(data: np.ndarray, description: Mapping[str, Any], is_inverted: bool) -> np.ndarray:
    """The values that ImageJ shows."""
    function = description.get("cf", _NONE)
    if function == _NONE or data.dtype.kind not in "iu" or data.dtype.itemsize > 2:
        return data
    raw = np.arange(256.0**data.dtype.itemsize)
    coefficients = [float(description[key]) for key in ("c0", "c1", "c2", "c3", "c4") if key in description]
    if function == _OPTICAL_DENSITY and len(raw) == 256:
        values = np.log10(255 / np.maximum(255 - raw if is_inverted else raw, 0.5))
    elif function in _FUNCTIONS and len(coefficients) >= 2:
        with np.errstate(all="ignore"):
            values = _FUNCTIONS[function](raw, *coefficients)
    else:
        raise InputError(f"ImageJ's calibration cf={function} is unknown; save the image with 32 bits")
    if description.get("zeroclip"):
        values = np.maximum(values, 0)
    if data.dtype.kind == "i":  # ImageJ raises these by half their range as it opens them
        values = np.roll(values, len(values) // 2)
    return np.asarray(values.astype(np.float32)[data])
