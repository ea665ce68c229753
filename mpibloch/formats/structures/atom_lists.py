"""Whole cells without symmetry or labels: ase.Atoms, extended XYZ, and what POSCAR shares with them."""

import io
import re
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.crystal.elements import element_of_symbol
from mpibloch.crystal.equivalence import labelled
from mpibloch.crystal.metric import FULL, cell_of, check_overlaps, lattice_of
from mpibloch.crystal.structure import Site, Structure
from mpibloch.errors import InputError
from mpibloch.formats.structures.reading import Reading


def check_count(atoms: int, max_atoms: int) -> None:
    if not 1 <= atoms <= max_atoms:
        raise InputError(f"{atoms} atoms are outside the limits, 1 to {max_atoms}")


def check_vectors(vectors: Floats) -> None:
    if not (abs(vectors) < 1e9).all() or abs(np.linalg.det(vectors)) < 1e-9:
        raise InputError("it has no cell: three finite, independent lattice vectors are needed")


def whole_cell(vectors: Floats, sites: Sequence[Site], kinds: Sequence[Hashable]) -> Reading:
    """`vectors` are rows in any orientation. Atoms of different `kinds` get different labels."""
    check_vectors(vectors)
    if not all((abs(site.position) < 100).all() for site in sites):
        raise InputError("a coordinate is far outside the cell")
    note, notices = "the cell as written", []
    if np.linalg.det(vectors) < 0:
        # Lengths and angles alone would give the mirror image.
        sites = [Site(site.element, site.label, -site.position, site.occupancy) for site in sites]
        note = "−a, −b, −c, since the cell as written is left-handed"
        notices.append(f"Miller indices refer to {note}")
    structure = Structure(lattice_of(cell_of(vectors)), tuple(sites))
    check_overlaps(structure)
    structure, dataset = labelled(structure, kinds)
    if dataset and abs(np.linalg.det(dataset.transformation_matrix)) < 0.9:
        notices.append(
            f"Miller indices refer to this cell, which is smaller than the conventional cell of "
            f"{dataset.international}; `mpibloch check` shows both"
        )
    return Reading(structure, note, tuple(notices))


def read_atoms(atoms: Any, max_atoms: int) -> Reading:
    check_count(len(atoms), max_atoms)
    check_vectors(vectors := np.array(atoms.cell))
    if not (abs(atoms.positions) < 1e9).all():
        raise InputError("a coordinate is not finite")
    positions = atoms.positions @ np.linalg.inv(vectors)
    moments = np.round(atoms.get_initial_magnetic_moments(), 2).reshape(len(atoms), -1)
    sites, kinds = [], []
    for position, mixture, moment in zip(positions, _mixtures(atoms), moments, strict=True):
        for symbol, occupancy in mixture.items():
            if not 0 <= occupancy <= FULL:
                raise InputError(f"the occupancy of {symbol} is {occupancy:g}; it must be 0 to 1")
            element = element_of_symbol(symbol)
            sites.append(Site(element, element, position, min(occupancy, 1.0)))
            kinds.append((element, occupancy, *moment))
    check_count(len(sites), max_atoms)
    reading = whole_cell(vectors, sites, kinds)
    notice = "its magnetic moments only set the labels apart; give the moments in magnetism.moments"
    return Reading(reading.structure, reading.cell_note, reading.notices + (notice,) * bool(moments.any()))


def _mixtures(atoms: Any) -> list[dict[str, float]]:
    """ASE keeps a CIF's mixed sites in `info`, by site number, and shows only the main element."""
    symbols, stored = atoms.get_chemical_symbols(), atoms.info.get("occupancy")
    try:
        if stored is None:
            filled = atoms.arrays.get("occupancy", atoms.arrays.get("occupancies", np.ones(len(atoms))))
            return [{symbol: float(share)} for symbol, share in zip(symbols, filled, strict=True)]
        stored = {str(k): {name: float(x) for name, x in mixture.items()} for k, mixture in stored.items()}
        if all(list(mixture.values()) == [1.0] for mixture in stored.values()):
            return [{symbol: 1.0} for symbol in symbols]
        mixtures = [stored[str(kind)] for kind in atoms.arrays.get("spacegroup_kinds", atoms.get_tags())]
    except (AttributeError, KeyError, TypeError, ValueError):
        mixtures = [{}] * len(symbols)
    if any(symbol not in mixture for symbol, mixture in zip(symbols, mixtures, strict=True)):
        raise InputError("its occupancies do not match its atoms")
    return mixtures


def read_xyz(text: str, frame_name: str | None, max_atoms: int) -> Reading:
    import ase.io

    lines = text.strip().split("\n")
    starts, line = [], 0
    while line < len(lines):
        if not re.fullmatch(r"[0-9]{1,12}", lines[line].strip()):
            raise InputError(f"line {line + 1} should hold the number of atoms, not {lines[line][:40]!r}")
        check_count(int(lines[line]), max_atoms)
        starts.append(line)
        line += int(lines[line]) + 2
        if line > len(lines):
            raise InputError("it ends before its last atom")
        while line < len(lines) and (not lines[line].strip() or lines[line].lstrip().startswith("VEC")):
            line += 1
    frame = frame_name or ("1" if len(starts) == 1 else "")
    if not re.fullmatch(r"[0-9]{1,9}", frame) or not 1 <= int(frame) <= len(starts):
        raise InputError(f"it holds {len(starts)} frames; name one in crystal.block, counting from 1")
    count, comment, *rows = lines[starts[int(frame) - 1] : [*starts, len(lines)][int(frame)]]
    if len(comment) > 1_000_000:
        raise InputError("its second line is longer than the limit of 1 MB")
    comment = re.sub(r"(?i)\b(lattice|properties)(?=\s*=)", lambda key: key[0].capitalize(), comment)
    try:
        with warnings.catch_warnings(action="ignore"):
            frame_text = "\n".join([count, comment, *rows]).rstrip() + "\n"
            atoms: Any = ase.io.read(io.StringIO(frame_text), format="extxyz")
    except Exception as error:  # ASE's parser raises errors of every type
        raise InputError(f"not valid extended XYZ: {type(error).__name__}: {str(error)[:200]}") from None
    if not np.any(atoms.cell):
        raise InputError('plain XYZ has no cell; the second line needs Lattice="ax ay az bx by bz cx cy cz"')
    return read_atoms(atoms, max_atoms)
