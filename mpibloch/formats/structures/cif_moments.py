"""The magnetic moments of a CIF's sites: directions from a magnetic CIF, or signs as pymatgen writes them."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.crystal.structure import Site
from mpibloch.errors import InputError
from mpibloch.formats.structures.cif_block import Block, number

_VECTORS = {
    "cartn": ("cartn_x", "cartn_y", "cartn_z"),
    "crystalaxis": ("crystalaxis_x", "crystalaxis_y", "crystalaxis_z"),
    "spherical": ("spherical_modulus", "spherical_polar", "spherical_azimuthal"),
}
_SCALAR = r"^_atom_site_(magmoms?|moment|spin|magnetic_moment)$"
_NO_MOMENT = 0.05  # μB; a calculation leaves this much on any atom


def with_moments(
    block: Block, lattice: Floats, sites: list[Site], labels: Collection[str], notices: list[str]
) -> list[Site]:
    """Beside magnetic atoms of its element, an atom without a moment stays without one."""
    directions, signs = _directions(block, lattice), _signs(block)
    if strays := sorted(name for name in directions if name not in labels):
        raise InputError(f"there is a moment for {strays[0]}, but no such site")
    if not directions and not signs and (unread := block.tags(r"^_(magnetic_)?atom_site.*(moment|magmom)")):
        raise InputError(
            f"its moments ({unread[-1]}) must be given as _atom_site_moment.crystalaxis_x, _y and _z"
        )
    for label, size in block.rows("_atom_site_moment_label", "_atom_site_moment_magnitude"):
        if label not in directions and re.match(r"-?[0.]*[1-9]", size or ""):
            notices.append(f"the moment of {label} has a size but no direction, and is left out")
    directed = {site.element for site in sites if directions.get(site.label, np.zeros(3)).any()}
    signed = {site.element for site in sites if signs.get(site.label)} - directed
    return [
        replace(
            site,
            moment_direction=directions.get(site.label, np.zeros(3)) if site.element in directed else None,
            moment_sign=signs.get(site.label, 0) if site.element in signed else 1,
        )
        for site in sites
    ]


def _directions(block: Block, lattice: Floats) -> dict[str, Floats]:
    """Unit vectors or zero. Crystal-axis components are along unit vectors parallel to a, b and c."""
    key = "_atom_site_moment_label" if block.has("_atom_site_moment_label") else "_atom_site_label"
    directions: dict[str, Floats] = {}
    for kind, names in reversed(_VECTORS.items()):
        stated: dict[str, Floats] = {}
        for label, *row in block.rows(key, *(f"_atom_site_moment_{name}" for name in names)):
            if not label or not any(row[1:] if kind == "spherical" else row):
                continue
            if kind == "spherical":
                row[0] = row[0] or "1"
            moment = np.array([number(value or "0", f"the moment of {label}") for value in row])
            if kind == "crystalaxis":
                moment = moment @ (lattice / np.linalg.norm(lattice, axis=1)[:, None])
            elif kind == "spherical":
                polar, azimuth = np.radians(moment[1:])
                across = np.sin(polar) * np.array([np.cos(azimuth), np.sin(azimuth)])
                moment = moment[0] * np.append(across, np.cos(polar))
            length = np.linalg.norm(moment)
            unit = moment / length if length > 1e-6 else np.zeros(3)
            if not np.allclose(stated.setdefault(label, unit), unit, atol=1e-3):
                raise InputError(f"{label} is given two different moments; give each atom a label of its own")
        # Crystal axes outrank the other forms, and any moment outranks a zero.
        for label, unit in stated.items():
            if label not in directions or (unit.any() and (kind != "cartn" or not directions[label].any())):
                directions[label] = unit
    return directions


def _signs(block: Block) -> dict[str, int]:
    """From a column of its own, or from a type symbol such as "Fe2+,spin=-4"."""
    column = [*block.tags(_SCALAR), "_atom_site_magmom"][0]
    signs: dict[str, int] = {}
    key = "_atom_site_label" if block.has("_atom_site_label") else "_atom_site_type_symbol"
    for label, symbol, value in block.rows(key, "_atom_site_type_symbol", column):
        spin = re.search(r",spin=([^,]+)", symbol or "")
        if label and (stated := spin[1] if spin else value):
            moment = number(stated, f"the moment of {label}")
            sign = int(np.sign(moment)) if abs(moment) > _NO_MOMENT else 0
            if signs.setdefault(label, sign) != sign:
                raise InputError(f"{label} is given two different moments; give each atom a label of its own")
    return signs
