"""The columns of a file of N(E) and M(E), by their names or else by their number."""

import re
from pathlib import Path

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.constants import HARTREE
from mpibloch.errors import InputError
from mpibloch.formats.tables import NumericTable, read_table

COMPONENTS = ("xx", "yy", "zz", "xy", "xz", "yz")
_TENSOR, _VECTOR = tuple(f"n{pair}" for pair in COMPONENTS), ("mx", "my", "mz")
_BY_WIDTH = {
    2: ("energy", "n"),
    3: ("energy", "xas", "xmcd"),
    5: ("energy", "plus", "minus", "xmcd", "xas"),  # WIEN2k's case.xmcd
    7: ("energy", *_TENSOR),
    10: ("energy", *_TENSOR, *_VECTOR),
}
_NAMES = {
    "energy": r"e|ev|kev|ry|(photon)?energ.*|(energy)?loss|omega|hv",
    "xas": r"xas|xanes|abs.*|elnes|eels|sum",
    "xmcd": r"[xe]?mcd|dichro.*|diff.*",
    "plus": r"rightpol|rp|rcp|(mu|sigma|[μµσ])?(\+|plus)",
    "minus": r"leftpol|lp|lcp|(mu|sigma|[μµσ])?(-|minus)",
    **{name: name for name in ("n", "m", *_VECTOR)},
    **{f"n{pair}": f"n{pair}|n{pair[::-1]}" for pair in COMPONENTS},
}
_ENERGY_UNITS = {"kev": 1e3, "ry": HARTREE / 2, "ha": HARTREE, "hartree": HARTREE}


def read_spectrum_table(path: Path) -> tuple[Floats, Floats, Floats, list[str]]:
    """Energies in eV, N as [E] or [E, 6], M as [E] or [E, 3], and the roles that the columns were given."""
    table = read_table(path)
    roles = _roles(table)
    columns = {role: table.column(index) for index, role in enumerate(roles) if role}
    energy = columns["energy"] * energy_unit(table.names[roles.index("energy")] if table.names else "")
    zero = np.zeros(len(energy))
    if "plus" in columns and "minus" in columns:
        made = {"xas": columns["plus"] + columns["minus"], "xmcd": columns["plus"] - columns["minus"]}
        if not any(map(_role, table.names[1:])) and not all(
            np.allclose(columns[name], made[name], atol=1e-3 * np.abs(made["xas"]).max(), rtol=0)
            for name in made
        ):
            raise InputError(
                f"{path}: these five columns are not WIEN2k's (energy, RP, LP, XMCD, XAS); name them"
            )
        columns = made | {"xmcd": columns.get("xmcd", made["xmcd"])}
    if any(name in columns for name in _TENSOR):
        if not all(name in columns for name in _TENSOR[:3]):
            raise InputError(f"{path}: a tensor needs the columns Nxx, Nyy and Nzz")
        n = np.column_stack([columns.get(name, zero) for name in _TENSOR])
    elif "n" in columns or "xas" in columns:
        n = columns["n"] if "n" in columns else columns["xas"] / 2
    else:
        raise InputError(f"{path}: no column is named N, Nxx, XAS or absorption")
    if "xmcd" in columns:
        if "xas" not in columns:
            raise InputError(
                f"{path}: XMCD goes with XAS, and N with M; the two pairs differ in sign and scale"
            )
        m = -columns["xmcd"] / 2  # XMCD is negative at L3 where M is positive
    elif any(name in columns for name in _VECTOR):
        m = np.column_stack([columns.get(name, zero) for name in _VECTOR])
    else:
        m = columns.get("m", zero)
    return energy, n, m, roles


def energy_unit(name: str) -> float:
    """In eV, from a column's name."""
    words = re.findall(r"[a-z]+", name.lower())
    return next((_ENERGY_UNITS[word] for word in words if word in _ENERGY_UNITS), 1.0)


def _role(name: str) -> str:
    bare = re.sub(r"[(\[].*|[/,].*|[_ ](k?ev|ry)$", "", name.lower().strip())
    word = re.sub(r"[\s_{}.]|-(?=.)", "", bare)
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, word)), "")


def _holds_numbers(table: NumericTable, index: int) -> bool:
    """A column of remarks may be passed over, but not a misnamed quantity."""
    cells = (cell for _, row in table.rows for cell in row[index : index + 1])
    return any(re.fullmatch(r"[-+.,]*\d[-+.,\deEdD]*", cell) for cell in cells)


def _roles(table: NumericTable) -> list[str]:
    roles = [_role(name) for name in table.names]
    if not any(role not in ("", "energy") for role in roles):
        if table.width not in _BY_WIDTH or "energy" in roles[1:]:
            raise InputError(
                f"{table.path}: its {table.width} columns are unknown; name them in a header: "
                "energy, and then XAS and XMCD, or N and M, or Nxx … Nyz and Mx, My, Mz"
            )
        return list(_BY_WIDTH[table.width])
    if "energy" not in roles and not roles[0]:
        roles[0] = "energy"
    for index, (name, role) in enumerate(zip(table.names, roles, strict=True)):
        if roles.count(role) > 1 if role else _holds_numbers(table, index):
            cause = "is there twice" if role else "is none of energy, XAS, XMCD, N, M, Nxx … Nyz, Mx, My, Mz"
            raise InputError(f"{table.path}: the column {name[:40]!r} {cause}")
    if "energy" not in roles:
        raise InputError(f"{table.path}: no column is named energy")
    if ("plus" in roles) != ("minus" in roles):
        raise InputError(f"{table.path}: one circular polarisation needs the other")
    return roles
