"""A structure file of any supported format, told by its content and else by its name."""

import re
from pathlib import Path

from mpibloch.errors import InputError
from mpibloch.formats.structures.atom_lists import read_xyz
from mpibloch.formats.structures.cif import read_cif
from mpibloch.formats.structures.poscar import read_poscar
from mpibloch.formats.structures.reading import Reading
from mpibloch.formats.structures.wien2k import read_struct
from mpibloch.formats.text import read_text

MAX_LINES, MAX_WORDS = 300_000, 2_000_000  # what the parsers' time and memory grow with
_NUMBER = r"[ \t]*[+-]?\.?\d\S*"
_CONTENT = {
    "CIF": r"(?im)^[ \t]*_cell[_.]length_a\b",
    "WIEN2k": r"(?i)\A(?:.*\n){1,4}.*LATTICE, ?NONEQ",
    "XYZ": r"(?i)\A\s*\d+[ \t]*\n.*\bLattice[ \t]*=",
    "POSCAR": rf"\A.*\n{_NUMBER}.*\n(?:{_NUMBER}[ \t]{_NUMBER}[ \t]{_NUMBER}(?!\S).*\n){{3}}",
}
_NAME = {
    "CIF": r"\.m?cif\b",
    "WIEN2k": r"\.struct",
    "XYZ": r"\.(ext)?xyz\b",
    "POSCAR": r"poscar|contcar|\.vasp\b",
}


def read_structure(path: Path, block: str | None, max_atoms: int, max_bytes: int) -> Reading:
    text = read_text(path, max_bytes)
    head = text[:20_000]
    kinds = [kind for kind, mark in _CONTENT.items() if re.search(mark, text if kind == "CIF" else head)]
    kinds += [kind for kind, mark in _NAME.items() if re.search(mark, path.name.lower())]
    try:
        if text.count("\n") > MAX_LINES or len(text.split(maxsplit=MAX_WORDS)) > MAX_WORDS:
            raise InputError(f"more than the limit of {MAX_LINES:,} lines or {MAX_WORDS:,} words")
        if not kinds:
            raise InputError("not a CIF, magnetic CIF, POSCAR, extended XYZ or WIEN2k struct file")
        if kinds[0] == "CIF":
            return read_cif(text, block, max_atoms)
        if kinds[0] == "XYZ":
            return read_xyz(text, block, max_atoms)
        if block is not None:
            raise InputError(f"a {kinds[0]} file has no blocks; leave crystal.block out")
        return (
            read_struct(text, max_atoms)
            if kinds[0] == "WIEN2k"
            else read_poscar(text, path.parent, max_atoms)
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
