"""[crystal]"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch import limits
from mpibloch.crystal.crystal import Crystal
from mpibloch.crystal.displacements import with_displacements
from mpibloch.crystal.equivalence import MAX_ATOMS, with_rotations
from mpibloch.crystal.metric import closest_contact
from mpibloch.crystal.scattering import TABLES, is_tabulated
from mpibloch.crystal.structure import Site, Structure
from mpibloch.errors import InputError, listing
from mpibloch.job import values
from mpibloch.job.section import Table, shown
from mpibloch.job.structure_keys import b_factor, read_cell, site_keys

_IMPLAUSIBLE = 0.6  # of the sum of covalent radii
# In Å². Zero-point motion alone gives more than the least, and a crystal near melting less than the most.
_LEAST_B, _MOST_B, _MOST_B_OF_HYDROGEN = 0.03, 10.0, 25.0


def read_crystal(table: Table, folder: Path, most_atoms: int = limits.ATOMS) -> Crystal | None:
    reading = read_cell(table, folder, most_atoms)
    structure = _with_b_iso(table, reading.structure if reading else None)
    if structure:
        structure = with_displacements(structure)
        table.canonical["sites"] = [site_keys(site) for site in structure.sites]
    factors = table.take("scattering_factors", values.choice(*TABLES), "mott-bethe")
    absorption = table.take("absorption", _absorption, "tds")
    table.close()
    if reading is None or structure is None:
        return None
    ratio, contact = closest_contact(structure)
    if ratio < _IMPLAUSIBLE:
        table.warn("", f"{contact}, closer than any bond; check the cell, the coordinates and the origin")
    _check_scattering(table, structure, factors)
    _check_displacements(table, structure)
    if absorption == "tds" and not any(np.any(site.displacement) for site in structure.sites):
        absorption = 0.0  # atoms at rest absorb nothing, and a Hermitian matrix is quicker
    return Crystal(structure, factors, absorption, reading.cell_note)


def turned_by_symmetry(table: Table, crystal: Crystal) -> Crystal:
    """For tensors in the crystal's frame: finds the rotations of a cell that came without them."""
    if any(not np.array_equal(site.rotation, np.eye(3)) for site in crystal.structure.sites):
        return crystal
    if (structure := with_rotations(crystal.structure)) is None:
        table.refuse("", f'frame = "crystal" needs its symmetry, which is found for up to {MAX_ATOMS} atoms')
        return crystal
    table.canonical["sites"] = [site_keys(site) for site in structure.sites]
    return replace(crystal, structure=structure)


def label_or_element(name: object, sites: Sequence[Site]) -> str:
    """The crystal's own spelling of a label, or else of an element."""
    typed = values.text(name)
    names = dict.fromkeys([site.label for site in sites] + [site.element for site in sites])
    matches = [typed] if typed in names else [name for name in names if name.lower() == typed.lower()]
    if len(matches) != 1:
        raise InputError(f"no site has the label or element {shown(typed)}; there are {listing(names)}")
    return matches[0]


def _absorption(value: Any) -> float | str:
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return str(values.choice("tds")(value))
    return float(values.between(0, 1)(value))


def _with_b_iso(table: Table, structure: Structure | None) -> Structure | None:
    given = table.raw("b_iso", {})
    sites = structure.sites if structure else ()
    factors: dict[str, float | None] = {}
    if not isinstance(given, Mapping):
        factors = dict.fromkeys([site.element for site in sites], table.read("b_iso", b_factor) or 0.0)
        given = {}
    for typed, value in list(given.items())[: limits.LABEL_KEYS]:
        try:
            name = label_or_element(typed, sites) if structure else typed
            if name in factors:
                raise InputError("given twice, in different spellings")
            factors[name] = b_factor(value)
        except InputError as error:
            table.refuse(f"b_iso.{typed}", str(error))
    if len(given) > limits.LABEL_KEYS:
        table.refuse("b_iso", f"{len(given)} entries are past the limit of {limits.LABEL_KEYS}")

    def changed(site: Site) -> Site:
        b_iso = factors.get(site.label, factors.get(site.element))
        return site if b_iso is None else replace(site, displacement=b_iso * np.eye(3))

    return replace(structure, sites=tuple(map(changed, sites))) if structure else None


def _check_displacements(table: Table, structure: Structure) -> None:
    large, small = {}, {}
    for site in structure.sites:
        b = site.b_iso
        if b > (_MOST_B_OF_HYDROGEN if site.element == "H" else _MOST_B):
            large[site.label] = b
        elif 0 < b < _LEAST_B:
            small[site.label] = b
    for found, doubt in (
        (large, "implausibly large: a placeholder, or a B given as U?"),
        (small, "implausibly small: a U given as B, which is 8π²U?"),
    ):
        if found:
            names = listing(f"{label} ({b:.3g} Å²)" for label, b in found.items())
            table.warn("b_iso", f"the displacement factor B of {names} is {doubt} Set crystal.b_iso")


def _check_scattering(table: Table, structure: Structure, factors: str | None) -> None:
    if factors and (absent := [name for name in structure.contents if not is_tabulated(name, factors)]):
        table.refuse("scattering_factors", f'"{factors}" has no entry for {listing(absent)}')
    if not any(site.occupancy > 1e-9 for site in structure.sites):
        table.refuse("sites", "every occupancy is zero, so the cell is empty")
