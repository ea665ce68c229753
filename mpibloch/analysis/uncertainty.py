"""A number with its standard deviation, as text."""

import math


def with_error(value: float, error: float) -> str:
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(error))
    if not -3 < decimals < 8:
        return f"{value:.5g} ± {error:.2g}"
    return " ± ".join(f"{round(number, decimals) + 0.0:.{max(decimals, 0)}f}" for number in (value, error))
