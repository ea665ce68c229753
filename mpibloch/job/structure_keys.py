"""The keys of [crystal] that give the cell and its atoms: inline, from a file, or as ase.Atoms."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch import limits
from mpibloch.crystal.elements import element_of_symbol
from mpibloch.crystal.metric import cell_of, check_overlaps, lattice_of
from mpibloch.crystal.spacegroups import GroupSetting, check_repeats, choose, settings_of
from mpibloch.crystal.structure import Site, Structure
from mpibloch.errors import InputError
from mpibloch.formats.structures.reading import Reading
from mpibloch.job import values
from mpibloch.job.loading import resolve
from mpibloch.job.section import REQUIRED, Findings, Table, shown

b_factor = values.between(0, limits.B_FACTOR, "Å²")


def read_cell(table: Table, folder: Path, most_atoms: int) -> Reading | None:
    if "file" not in table:
        table.raw("file")
        table.exclude(["block"], "names a block of crystal.file, which is not given")
        return _inline(table, most_atoms)
    table.exclude(
        ["cell", "sites", "space_group"], "cannot be combined with file, which gives the whole crystal"
    )
    block = table.read("block", values.text)
    reading: Reading | None = table.read(
        "file", lambda value: _from_file(value, block, folder, "b_iso" in table, most_atoms)
    )
    if reading is None:
        return None
    for notice in reading.notices:
        table.warn("file", notice)
    return _as_written(table, reading)


def is_atoms(value: object) -> bool:
    return hasattr(value, "get_chemical_symbols") and hasattr(value, "arrays")


def _from_file(value: Any, block: str | None, folder: Path, overrides_b: bool, most_atoms: int) -> Reading:
    # Imported here, so that a crystal given in the job starts without them.
    from mpibloch.formats.structures.ase_atoms import read_atoms
    from mpibloch.formats.structures.files import read_structure

    if is_atoms(value):
        name, reading = "ase.Atoms", read_atoms(value, most_atoms)
    else:
        path = resolve(folder, value)
        name = path.name
        most_bytes = max(limits.STRUCTURE_BYTES, limits.ATOM_BYTES * most_atoms)
        reading = read_structure(path, block, most_atoms, most_bytes)
    if overrides_b:
        reading = _without_placeholders(reading)
    # Held to the rules of inline sites, since `Job.text` lists them so.
    findings = Findings()
    keys = [{**site_keys(site), "position": np.round(site.position, 14)} for site in reading.structure.sites]
    sites = [_site(Table(entry, str(entry["label"]), findings)) for entry in keys]
    if findings.mistakes:
        raise InputError(f"{name}: {findings.mistakes[0]}")
    pairs = zip(sites, reading.structure.sites, strict=True)
    signed = tuple(replace(site, moment_sign=listed.moment_sign) for site, listed in pairs if site)
    structure = Structure(reading.structure.lattice, signed)
    return Reading(structure, f"{name}: {reading.cell_note}", tuple(f"{name}: {n}" for n in reading.notices))


def _without_placeholders(reading: Reading) -> Reading:
    """A displacement past the limit must not refuse a job that gives its own."""
    sites = tuple(
        site
        if site.displacement is None or np.linalg.eigvalsh(site.displacement)[-1] <= limits.B_FACTOR
        else replace(site, displacement=None)
        for site in reading.structure.sites
    )
    return replace(reading, structure=Structure(reading.structure.lattice, sites))


def _as_written(table: Table, reading: Reading) -> Reading:
    """With the very lattice that reading `Job.text` gives."""
    cell = table.canonical["cell"] = cell_of(reading.structure.lattice)
    return replace(reading, structure=Structure(lattice_of(cell), reading.structure.sites))


def _inline(table: Table, most_atoms: int) -> Reading | None:
    if "cell" not in table and "sites" not in table:
        for key in ("cell", "sites", "space_group"):
            table.raw(key)
        table.refuse("", "give either file, or cell and sites")
        return None
    cell = table.take("cell", _cell, REQUIRED)
    settings = table.read("space_group", _space_group)
    sites = [_site(entry) for entry in table.tables("sites", most_atoms)]
    if not cell or not sites or not all(sites) or ("space_group" in table and not settings):
        return None
    unit = Structure(lattice_of(cell), tuple(site for site in sites if site))
    try:
        if not settings:
            check_overlaps(unit)
            return Reading(unit, "the cell given in the job")
        if any(
            site.moment_direction is not None or (site.rotation != np.eye(3)).any() for site in unit.sites
        ):
            raise InputError("sites with moment_direction or rotation must list the whole cell, without it")
        found = choose(unit, settings, limits.ATOMS)
        notices = check_repeats(unit, found)
    except InputError as error:
        table.refuse("space_group" if settings else "sites", str(error))
        return None
    for notice in notices:
        table.warn("sites", notice)
    return _as_written(
        table, Reading(found.structure, f"the cell given in the job, filled by {found.setting.name}")
    )


def _space_group(value: Any) -> list[GroupSetting]:
    return settings_of(value if isinstance(value, str) else str(values.whole(1, 230)(value)))


def element(value: Any) -> str:
    return element_of_symbol(values.text(value))


def _cell(value: Any) -> list[float]:
    cell: list[float] = values.vector(6)(value)
    lattice_of(cell)
    return cell


def _position(value: Any) -> list[float]:
    position: list[float] = values.vector(3)(value)
    if max(map(abs, position)) > 100:
        raise InputError(f"expected fractions of the cell, not {shown(value)}")
    return position


def _b_tensor(value: Any) -> list[list[float]]:
    rows = values.symmetric_matrix(value)
    principal = np.linalg.eigvalsh(rows)
    if principal[0] < -1e-9 or principal[-1] > limits.B_FACTOR + 1e-9:
        raise InputError(f"the principal values must be 0 to {limits.B_FACTOR:g} Å²")
    return rows


def _rotation(value: Any) -> list[list[float]]:
    rows = values.matrix(value)
    if not np.allclose(np.array(rows) @ np.array(rows).T, np.eye(3), atol=1e-3):
        raise InputError("not a rotation or a mirror: the rows must be orthonormal")
    return rows


def _site(table: Table) -> Site | None:
    symbol = table.read("element", element, REQUIRED)
    label = table.read("label", values.text, symbol)
    position = table.read("position", _position, REQUIRED)
    occupancy = table.read("occupancy", values.between(0, 1), 1.0)
    b_iso, b_aniso = table.read("b_iso", b_factor), table.read("b_aniso", _b_tensor)
    rotation = table.read("rotation", _rotation)
    moment = table.read("moment_direction", values.vector(3))
    if "b_iso" in table:
        table.exclude(["b_aniso"], "give either b_iso or b_aniso")
    if not table.close():
        return None
    displacement = b_iso * np.eye(3) if b_iso is not None else np.array(b_aniso) if b_aniso else None
    if moment:
        # A unit vector is left as it is, or reading `Job.text` could change its last digit.
        length = float(np.linalg.norm(moment))
        moment = np.array(moment) / (length if length > 1e-12 and abs(length - 1) > 1e-9 else 1)
    turn = np.array(rotation) if rotation else np.eye(3)
    return Site(symbol, label, np.array(position), occupancy, displacement, turn, moment)


def site_keys(site: Site) -> dict[str, Any]:
    keys: dict[str, Any] = {
        "element": site.element,
        "label": site.label,
        "position": (site.position + 0.0).tolist(),
    }
    keys["occupancy"] = float(site.occupancy)
    if (b := site.displacement) is not None:
        isotropic = np.array_equal(b, b[0, 0] * np.eye(3))
        keys |= {"b_iso": float(b[0, 0]) + 0.0} if isotropic else {"b_aniso": (b + 0.0).tolist()}
    if not np.array_equal(site.rotation, np.eye(3)):
        keys["rotation"] = (site.rotation + 0.0).tolist()
    if site.moment_direction is not None:
        keys["moment_direction"] = (site.moment_direction + 0.0).tolist()
    return keys
