"""The sites that a CIF lists, with their displacements and moments in the Cartesian frame."""

import re
from collections.abc import Collection

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.crystal.elements import element_of_label, formula_counts, names_a_mixture
from mpibloch.crystal.metric import FULL
from mpibloch.crystal.structure import Site
from mpibloch.errors import InputError
from mpibloch.formats.structures.cif_block import Block, number, standard_error
from mpibloch.formats.structures.cif_elements import SiteNames, plain_element
from mpibloch.formats.structures.cif_moments import with_moments
from mpibloch.formats.structures.reading import B_PER_U, check_vectors, usable_occupancy

_COLUMNS = ("label", "type_symbol", "occupancy", "u_iso_or_equiv", "b_iso_or_equiv", "calc_flag")


def coordinate_tags(block: Block) -> list[str]:
    """Fractional or else Cartesian; none if the block lists no atoms."""
    kinds = [kind for kind in ("fract", "cartn") if block.has(f"_atom_site_{kind}_x")]
    return [f"_atom_site_{kind}_{axis}" for kind in kinds[:1] for axis in "xyz"]


def read_sites(block: Block, lattice: Floats, formula: Collection[str], notices: list[str]) -> list[Site]:
    tags = coordinate_tags(block)
    rows = block.rows(*tags, *(f"_atom_site_{tag}" for tag in _COLUMNS))
    to_fractions = _from_cartesian(block, lattice, notices) if "cartn" in tags[0] else np.eye(4, 3)
    labels = {row[3] or row[4] or "" for row in rows}
    typed = {plain_element(row[4]) for row in rows if row[4]}
    is_magnetic = bool(block.tags("^_atom_site_moment"))
    names = SiteNames({label[:2] for label in labels}, typed, formula, is_magnetic, notices)
    tensors = _tensors(block, lattice)
    if strays := sorted(tensors.keys() - labels):
        notices.append(f"there are anisotropic displacements for {strays[0]}, but no such site")
    sites = []
    for x, y, z, label, symbol, filled, u_iso, b_iso, flag in rows:
        if not (name := label or symbol):
            raise InputError("a site has neither _atom_site_label nor _atom_site_type_symbol")
        stated = number(filled or "1", f"the occupancy of {name}")
        occupancy = usable_occupancy(name, stated, notices, standard_error(filled or ""))
        if occupancy == 0 or (flag or "").lower() == "dum":
            continue
        position = [*(number(value, f"a coordinate of {name}") for value in (x, y, z)), 1] @ to_fractions
        b = number(b_iso or "0", f"B of {name}") or B_PER_U * number(u_iso or "0", f"U of {name}")
        displacement = _displacement(name, b, tensors.get(name), notices)
        shares = _shares(symbol or name)
        if not shares and names_a_mixture(symbol or name) and (symbol or occupancy == 1):
            raise InputError(
                f"{(symbol or name)[:40]!r} names several elements but not their shares; "
                "list the site once for each, with its occupancy"
            )
        for element, share in (shares or {names.element(label, symbol): 1.0}).items():
            sites.append(Site(element, name, position, min(occupancy * share, 1), displacement))
    return with_moments(block, lattice, sites, labels, notices)


def _from_cartesian(block: Block, lattice: Floats, notices: list[str]) -> Floats:
    """The 4×3 matrix that takes (x, y, z, 1) to fractions."""
    for kind in ("fract", "cartn"):
        matrix = sorted(block.tags(rf"^_atom_sites_{kind}_tran(sf)?_matrix"))
        shift = sorted(block.tags(rf"^_atom_sites_{kind}_tran(sf)?_vector"))
        if len(matrix) == 9:
            affine = np.eye(4)
            affine[:3, :3].T.flat = [number(block.text(tag), tag) for tag in matrix]
            if len(shift) == 3:
                affine[3, :3] = [number(block.text(tag), tag) for tag in shift]
            check_vectors(1e3 * affine[:3, :3])
            affine = affine if kind == "fract" else np.linalg.inv(affine)
            turn = affine[:3, :3] @ lattice
            if not np.allclose(turn @ turn.T, np.eye(3), atol=0.01):
                raise InputError(f"{matrix[0]} and the rest of its matrix do not fit the cell")
            return affine[:, :3]
    if np.tril(lattice, -1).any() or block.has("_atom_sites_cartn_transform_axes"):
        notices.append("it has no matrix for its Cartesian sites, so x is taken along a, and z along c*")
    return np.vstack([np.linalg.inv(lattice), np.zeros(3)])


def _shares(symbol: str) -> dict[str, float]:
    """Of a mixed site, written "0.8Nb + 0.2Zr" as in the Pauling File, or "Fe0.5Co0.5"; else empty."""
    terms = [re.fullmatch(r"\s*([\d.()]+)\s*([A-Z]\w*)\s*", term) for term in symbol[:200].split("+")]
    shares: dict[str, float] = {}
    if all(terms):
        for term in filter(None, terms):
            element = element_of_label(term[2], (), ())
            shares[element] = shares.get(element, 0) + number(term[1], f"a share in {symbol[:40]}")
    elif "." in symbol:
        shares = formula_counts(re.sub("[/,;]", " ", symbol))
    return shares if sum(shares.values()) <= FULL else {}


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
    for kind, factor, basis in (("beta", 4.0, lattice), ("b", 1.0, scaled), ("u", B_PER_U, scaled)):
        for label, *row in block.rows(
            key, *(f"_atom_site_aniso_{kind}_{ij}" for ij in (11, 22, 33, 12, 13, 23))
        ):
            if label and all(row[:3]):
                entries = np.array([number(value or "0", f"a displacement of {label}") for value in row])
                tensors[label] = factor * basis.T @ entries[[[0, 3, 4], [3, 1, 5], [4, 5, 2]]] @ basis
    return tensors
