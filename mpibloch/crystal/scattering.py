"""Elastic scattering factors of neutral atoms, in Å.

"peng" and "doyle-turner" are fits up to s = 2 Å⁻¹, f(s) = Σ a_i exp(−b_i s²), and fall too fast beyond.
"mott-bethe" goes over from Peng's fit to f = (Z − f_x) / 8π²a₀s², which ends in Rutherford's law.
"""

from functools import cache

import gemmi
import numpy as np

from mpibloch.arrays import Floats
from mpibloch.constants import BOHR_RADIUS
from mpibloch.crystal.tables import table_rows
from mpibloch.crystal.xray_tables import x_ray_gaussians

TABLES = ("peng", "doyle-turner", "mott-bethe")
RUTHERFORD = 1 / (8 * np.pi**2 * BOHR_RADIUS)
# In Å⁻¹. At small s, Z − f_x is a small difference that a fit of f_x does not hold.
_BLEND_START, _BLEND_END = 0.5, 1.0
_X_RAY_FIT_END = 6.0


@cache
def _doyle_turner() -> dict[str, list[float]]:
    rows = (row.values() for row in table_rows("doyle-turner"))
    return {symbol: [float(value) for value in values] for symbol, *values in rows}


def is_tabulated(element: str, table: str) -> bool:
    if table == "doyle-turner":
        return element in _doyle_turner()
    entry = gemmi.Element(element)
    return entry.atomic_number > 0 and entry.c4322 is not None


def gaussians(element: str, table: str) -> tuple[Floats, Floats]:
    """The a_i and b_i from "peng" or "doyle-turner"."""
    values = _doyle_turner()[element] if table == "doyle-turner" else gemmi.Element(element).c4322.get_coefs()
    a, b = np.array(values, dtype=float).reshape(2, -1)
    return a, b


def elastic_factor(element: str, table: str, s_squared: Floats) -> Floats:
    if table != "mott-bethe":
        return _gaussian_sum(*gaussians(element, table), s_squared)
    fitted = np.minimum(s_squared, _X_RAY_FIT_END**2)
    outer = np.maximum(s_squared, _BLEND_START**2)
    # Past its fit, f_x falls about as 1/s².
    screening = _gaussian_sum(*x_ray_gaussians(element), fitted) * fitted / outer
    tail = RUTHERFORD * (gemmi.Element(element).atomic_number - screening) / outer
    step = np.minimum((np.sqrt(outer) - _BLEND_START) / (_BLEND_END - _BLEND_START), 1)
    weight = step**2 * (3 - 2 * step)
    return np.asarray(weight * tail + (1 - weight) * elastic_factor(element, "peng", s_squared))


def _gaussian_sum(a: Floats, b: Floats, s_squared: Floats) -> Floats:
    return np.asarray(sum(height * np.exp(-width * s_squared) for height, width in zip(a, b, strict=True)))
