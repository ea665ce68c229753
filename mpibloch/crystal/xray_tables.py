"""Two tables of XrayDB, read from its file: importing the package is slow, and it locks the file."""

import json
import sqlite3
from contextlib import closing
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.crystal.tables import table_rows
from mpibloch.errors import RunError


def _rows(query: str, element: str) -> list[Any]:
    package = find_spec("xraydb")
    if package is None or package.origin is None:
        raise RunError("the package xraydb is not installed")
    address = Path(package.origin).with_name("xraydb.sqlite").as_uri()
    # SQLite takes no locks on an immutable file.
    with closing(sqlite3.connect(f"{address}?mode=ro&immutable=1", uri=True)) as database:
        return database.execute(query, (element,)).fetchall()


@cache
def edge_energies(element: str) -> dict[str, float]:
    """In eV, by shell: the onset in an energy-loss spectrum where that is known, and else the X-ray edge."""
    query = "SELECT iupac_symbol, absorption_edge FROM xray_levels WHERE element = ? AND absorption_edge > 0"
    own = next((row for row in table_rows("eels-onsets") if row["element"] == element), {})
    return {shell: float(own.get(shell) or energy) for shell, energy in _rows(query, element)}


@cache
def x_ray_gaussians(element: str) -> tuple[Floats, Floats]:
    """Waasmaier and Kirfel's f_x(s) = Σ a_i exp(−b_i s²) of the neutral atom, for s up to 6 Å⁻¹."""
    ((constant, a, b),) = _rows("SELECT offset, scale, exponents FROM Waasmaier WHERE ion = ?", element)
    return np.array([*json.loads(a), constant]), np.array([*json.loads(b), 0.0])
