"""The sites that a CIF lists, with their displacements and moments in the Cartesian frame."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.crystal.elements import element_of_label, element_of_symbol
from mpibloch.crystal.metric import FULL
from mpibloch.crystal.structure import Site
from mpibloch.errors import InputError
from mpibloch.formats.structures.cif_block import Block, number

_B_PER_U = 8 * np.pi**2
_COLUMNS = ("fract_y", "fract_z", "label", "type_symbol", "occupancy", "u_iso_or_equiv", "b_iso_or_equiv")


def read_sites(block: Block, lattice: Floats, formula: Collection[str], notices: list[str]) -> list[Site]:
    rows = block.rows("_atom_site_fract_x", *(f"_atom_site_{tag}" for tag in (*_COLUMNS, "calc_flag")))
    labels = {row[3] or row[4] or "" for row in rows}
    stems = {label[:2] for label in labels}
    tensors, moments = _tensors(block, lattice), _moments(block, lattice)
    if strays := sorted(moments.keys() - labels):
        raise InputError(f"there is a moment for {strays[0]}, but no such site")
    if strays := sorted(tensors.keys() - labels):
        notices.append(f"there are anisotropic displacements for {strays[0]}, but no such site")
    sites = []
    for x, y, z, label, symbol, filled, u_iso, b_iso, flag in rows:
        if not (name := label or symbol):
            raise InputError("a site has neither _atom_site_label nor _atom_site_type_symbol")
        occupancy = number(filled or "1", f"the occupancy of {name}")
        if occupancy == 0 or (flag or "").lower() == "dum":
            continue
        if not 0 < occupancy <= FULL:
            raise InputError(f"the occupancy of {name} is {occupancy:g}; it must be 0 to 1")
        position = np.array([number(value, f"a coordinate of {name}") for value in (x, y, z)])
        b = number(b_iso or "0", f"B of {name}") or _B_PER_U * number(u_iso or "0", f"U of {name}")
        displacement = _displacement(name, b, tensors.get(name), notices)
        for element, share in _mixture(symbol, name, formula, stems):
            filling = min(occupancy * share, 1)
            sites.append(Site(element, name, position, filling, displacement, np.eye(3), moments.get(name)))
    # Beside magnetic atoms of its element, an atom without a moment must not follow `magnetism.direction`.
    magnetic = {site.element for site in sites if site.moment_direction is not None}
    return [
        replace(site, moment_direction=np.zeros(3))
        if site.element in magnetic and site.moment_direction is None
        else site
        for site in sites
    ]


def _mixture(
    symbol: str | None, label: str, formula: Collection[str], stems: Collection[str]
) -> list[tuple[str, float]]:
    """Elements and their shares. The Pauling File writes a mixed site's type as "0.8Nb + 0.2Zr"."""
    terms = [re.fullmatch(r"\s*([\d.()]+)([A-Z]\w*)\s*", term) for term in (symbol or "")[:200].split("+")]
    if all(terms):
        shares = [(term[2], number(term[1], f"a share of {label}")) for term in terms if term]
        return [(element_of_label(name, formula, ()), share) for name, share in shares]
    try:
        return [(element_of_symbol(symbol or ""), 1.0)]
    except InputError:
        return [(element_of_label(symbol or label, formula, stems), 1.0)]


def _displacement(label: str, b_iso: float, tensor: Floats | None, notices: list[str]) -> Floats | None:
    """Zero means not given."""
    if tensor is not None and tensor.any():
        if np.linalg.eigvalsh(tensor)[0] >= 0:
            return tensor
        notices.append(f"the displacement tensor of {label} is not positive, so its isotropic mean is used")
        b_iso = float(np.trace(tensor)) / 3
    if b_iso < 0:
        notices.append(f"the displacement factor of {label} is negative, and is left out")
    return b_iso * np.eye(3) if b_iso > 0 else None


def _tensors(block: Block, lattice: Floats) -> dict[str, Floats]:
    """B = 8π² Σ U_ij a*_i a*_j (a_i ⊗ a_j), and β_ij = 2π² a*_i a*_j U_ij."""
    scaled = lattice * np.linalg.norm(np.linalg.inv(lattice), axis=0)[:, None]
    key = "_atom_site_aniso_label" if block.has("_atom_site_aniso_label") else "_atom_site_label"
    tensors = {}
    for kind, factor, basis in (("beta", 4.0, lattice), ("b", 1.0, scaled), ("u", _B_PER_U, scaled)):
        for label, *row in block.rows(
            key, *(f"_atom_site_aniso_{kind}_{ij}" for ij in (11, 22, 33, 12, 13, 23))
        ):
            if label and all(row[:3]):
                entries = np.array([number(value or "0", f"a displacement of {label}") for value in row])
                tensors[label] = factor * basis.T @ entries[[[0, 3, 4], [3, 1, 5], [4, 5, 2]]] @ basis
    return tensors


def _moments(block: Block, lattice: Floats) -> dict[str, Floats]:
    """Unit vectors. Crystal-axis components are along unit vectors parallel to a, b and c."""
    axes = lattice / np.linalg.norm(lattice, axis=1)[:, None]
    key = "_atom_site_moment_label" if block.has("_atom_site_moment_label") else "_atom_site_label"
    moments, found = {}, False
    for kind, basis in (("cartn", np.eye(3)), ("crystalaxis", axes)):
        for label, *row in block.rows(key, *(f"_atom_site_moment_{kind}_{axis}" for axis in "xyz")):
            found |= any(row)
            moment = np.array([number(value or "0", f"the moment of {label}") for value in row]) @ basis
            if label and (length := np.linalg.norm(moment)) > 1e-6:
                moments[label] = moment / length
    if block.has("_atom_site_moment") and not found:
        raise InputError("its moments must be given as _atom_site_moment.crystalaxis_x, _y and _z")
    return moments
