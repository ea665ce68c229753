"""[[edges]]"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch import limits
from mpibloch.crystal.structure import Structure
from mpibloch.crystal.xray_tables import edge_energies
from mpibloch.errors import InputError, listing
from mpibloch.inelastic.edges import Edge, Magnetism, sum_rule_of
from mpibloch.job import values
from mpibloch.job.crystal_keys import label_or_element
from mpibloch.job.section import REQUIRED, Table, shown
from mpibloch.job.spectrum_keys import read_spectra, spectrum_keys
from mpibloch.job.structure_keys import element

_SUBSHELLS = {"L": 3, "M": 5, "N": 7, "O": 5}
_SHELLS = ("K", *(f"{letter}{i + 1}" for letter, count in _SUBSHELLS.items() for i in range(count)))
_PAIRS = {"L23": ("L3", "L2"), "M23": ("M3", "M2"), "M45": ("M5", "M4"), "N45": ("N5", "N4")}
_MODEL_SHELLS = {"dipole": _SHELLS, "tensor": _SHELLS, "atomic": _SHELLS, "white-line": ("L2", "L3")}
_WINDOW = 100.0


def read_edges(
    job: Table, structure: Structure | None, magnetism: Magnetism | None, edx: bool, folder: Path
) -> list[tuple[Table, Edge]]:
    """The valid edges, each with the table that it came from. Paths are relative to `folder`."""
    found: list[tuple[Table, Edge]] = []
    job.canonical["edges"] = []
    for table in job.tables("edges", limits.EDGES // 2):
        for edge in _edges(table, structure, magnetism, edx, folder):
            if any(_same_table(edge, other) for _, other in found):
                table.refuse(
                    "spectrum", 'an earlier edge has the same table; for both lines, use shell = "L23"'
                )
            found.append((table, edge))
            named = {"element": edge.element, "shell": edge.shell, "energy_ev": edge.energy}
            job.canonical["edges"].append(named | table.canonical | named)  # the first sets the order
            if edge.spectrum:
                job.canonical["edges"][-1]["spectrum"] = spectrum_keys(edge.spectrum)
    return found


def _same_table(one: Edge, other: Edge) -> bool:
    if not one.spectrum or not other.spectrum or one.shell == other.shell:
        return False
    same_atoms = (one.element, one.sites) == (other.element, other.sites)
    return (
        same_atoms
        and np.array_equal(one.spectrum.energy, other.spectrum.energy)
        and np.array_equal(one.spectrum.n, other.spectrum.n)
    )


def _edges(
    table: Table, structure: Structure | None, magnetism: Magnetism | None, edx: bool, folder: Path
) -> list[Edge]:
    symbol = table.take("element", element, REQUIRED)
    shell = table.take("shell", _shell, REQUIRED)
    shells = _PAIRS.get(shell, (shell,))
    energies = table.take("energy_ev", lambda value: _energies(value, len(shells) if shell else 2))
    if structure and symbol and not structure.contents.get(symbol):
        table.refuse("element", f"the crystal holds no {symbol}, only {listing(_present(structure))}")
        structure = None
    labels = table.take("sites", lambda value: _labels(value, structure, symbol))
    sites = [s for s in (structure.sites if structure else ()) if s.element == symbol and s.occupancy]
    moments = [
        magnetism.moment(s.label, s.element) for s in sites if magnetism and s.label in (labels or [s.label])
    ]
    holes = [moment.holes for moment in moments if moment]
    usual = "atomic" if edx or not (symbol and shell) else _usual_model(table, symbol, shells[0], holes)
    model = table.take("model", values.choice(*_MODEL_SHELLS), usual)
    if model and shell and not set(shells) <= set(_MODEL_SHELLS[model]):
        table.refuse("model", f'"{model}" is for {", ".join(_MODEL_SHELLS[model])} edges, not {shell}')
    if edx and model not in (None, "atomic"):
        table.refuse("model", f'detector.kind = "edx" needs model = "atomic", not "{model}"')
    window = _window(table, model, edx)
    n, m, frame = _tensors(table, model, len(shells))
    if not table.close():
        return []
    try:
        energies = _with_tabulated(symbol, shells, energies or [], must_exist=model != "dipole")
    except InputError as error:
        table.refuse("shell", str(error))
        return []
    if min(energies) < 10:
        table.warn("energy_ev", f"{min(energies):g} eV is low for a core edge; the unit is eV, not keV")
    edge = Edge(
        symbol,
        shell,
        0.0,
        labels and tuple(labels),
        model,
        window,
        n,
        m,
        frame,
        holes=float(np.mean(holes or [0])),
    )
    is_tabulated = "spectrum" in table
    spectra = read_spectra(table, folder, symbol, shells, energies) if is_tabulated else [None] * len(shells)
    return [
        replace(edge, shell=name, energy=energy, spectrum=spectrum)
        for name, energy, spectrum in zip(shells, energies, spectra, strict=False)  # none after a mistake
    ]


def _usual_model(table: Table, symbol: str, shell: str, holes: list[float]) -> str:
    """One that falls off with q, and has the magnetic signal that the job asks for."""
    if "n" in table or "spectrum" in table:
        return "tensor"
    if "window_ev" in table or not (holes and sum_rule_of(symbol, shell)):
        return "atomic"
    if shell not in _MODEL_SHELLS["white-line"] or max(holes) > 10:
        return "tensor"
    from mpibloch.atom.valence import open_shell  # and with it much of SciPy, which either model needs

    return "white-line" if open_shell(symbol, shell) else "tensor"


def _present(structure: Structure) -> list[str]:
    return [name for name, count in structure.contents.items() if count]


def _shell(value: Any) -> str:
    name = re.sub(r"[\s,_/{}-]", "", values.text(value).upper())
    name = {"L32": "L23", "L2L3": "L23", "L3L2": "L23", "M54": "M45", "K1": "K"}.get(name, name)
    if name not in _SHELLS and name not in _PAIRS:
        raise InputError(f'{shown(value)} is no shell; write "K", "L1", "L2", "L3", "L23", "M1" and so on')
    return name


def _energies(value: Any, count: int) -> list[float]:
    items = values.plain(value)
    items = items if isinstance(items, list) and len(items) == count else [value]
    energies = [values.positive()(item) for item in items]
    if energies != sorted(energies):
        raise InputError("of two edges the lower comes first, as in [708, 721] for L3 and L2")
    return energies


def _with_tabulated(
    symbol: str, shells: tuple[str, ...], given: list[float], must_exist: bool
) -> list[float]:
    """One energy given for a pair is that of its lower edge; the tabulated splitting gives the other."""
    if len(given) == len(shells) and not must_exist:
        return given
    known = edge_energies(symbol)
    if absent := [shell for shell in shells if shell not in known]:
        advice = f"its edges are {', '.join(known)}" if must_exist else "give energy_ev"
        raise InputError(f"no {absent[0]} edge is tabulated for {symbol}; {advice}")
    tabulated = [known[shell] for shell in shells]
    if not given:
        return tabulated
    return given + [round(given[0] + energy - tabulated[0], 9) for energy in tabulated[len(given) :]]


def _labels(value: Any, structure: Structure | None, symbol: str | None) -> list[str]:
    names = values.plain(value)
    names = names if isinstance(names, list) else [names]
    if not 1 <= len(names) <= limits.LABEL_KEYS:
        raise InputError(f"expected 1 to {limits.LABEL_KEYS} labels, not {len(names)}")
    if structure is None or symbol is None:
        return [values.text(name) for name in names]
    sites = {site.label: site for site in structure.sites if site.element == symbol and site.occupancy}
    labels = []
    for name in names:
        try:
            label = (
                name if isinstance(name, str) and name in sites else label_or_element(name, [*sites.values()])
            )
        except InputError:
            label = None
        if label not in sites:
            raise InputError(f"no {symbol} site has the label {shown(name)}; there are {listing(sites)}")
        labels.append(label)
    return list(dict.fromkeys(labels))


def _window(table: Table, model: str | None, edx: bool) -> float | None:
    if model == "atomic" and not edx:
        return table.take("window_ev", values.positive(), _WINDOW)
    if table.read("window_ev", values.positive()):
        table.warn(
            "window_ev", "not used: " + ('"edx" takes all losses' if edx else 'it is for model = "atomic"')
        )
    return _WINDOW if model == "atomic" else None


def _tensor(value: Any) -> list[list[float]]:
    if isinstance(values.plain(value), list):
        return values.symmetric_matrix(value)
    rows: list[list[float]] = (values.between(0, limits.MAGNITUDE)(value) * np.eye(3)).tolist()
    return rows


def _tensors(table: Table, model: str | None, shell_count: int) -> tuple[Any, Any, Any]:
    if table.raw("spectrum") is not None:
        table.exclude(["n", "m"], "give either spectrum, or n and m")
        if model not in (None, "dipole", "tensor"):
            table.refuse("spectrum", f'a table is for model = "tensor" or "dipole", not "{model}"')
        return None, None, table.take("frame", values.choice("beam", "crystal"), "beam")
    if "n" not in table:
        table.raw("n")
        table.exclude(["m"], "needs n as well")
        if table.read("frame", values.choice("beam", "crystal")) == "crystal":
            table.refuse("frame", "is the frame of n and m, and n is not given")
        return None, None, "beam"
    n, m = table.take("n", _tensor), table.take("m", values.vector(3), [0, 0, 0])
    if model not in (None, "dipole", "tensor"):
        table.refuse("n", f'n and m are for model = "tensor" or "dipole", not "{model}"')
    if shell_count > 1:
        table.refuse("n", "the two edges of a pair differ in n and m; give each its own [[edges]]")
    return np.array(n), np.array(m), table.take("frame", values.choice("beam", "crystal"), "beam")
