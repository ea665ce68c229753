"""A structure file of any supported format, told by its content and else by its name."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpibloch.errors import InputError
from mpibloch.formats.inputs import open_input
from mpibloch.formats.structures.ase_atoms import read_with_ase, read_xyz
from mpibloch.formats.structures.cif import read_cif
from mpibloch.formats.structures.multislice import read_cel, read_kirkland, read_xtl
from mpibloch.formats.structures.poscar import read_poscar
from mpibloch.formats.structures.reading import Reading
from mpibloch.formats.structures.wien2k import read_struct
from mpibloch.formats.text import read_text
from mpibloch.limits import ATOMS

MAX_LINES, MAX_WORDS = 300_000, 2_000_000  # what the parsers' time and memory grow with


@dataclass(frozen=True)
class Format:
    name: str
    content: str | None  # patterns, of the start of the text and of the file's name in lower case
    file_name: str | None
    ase_name: str | None = None

    @property
    def lists_atoms(self) -> bool:
        """Without symmetry, whose images take a time that grows as the square of their number."""
        return self.name not in ("CIF", "WIEN2k")


def _row(least: int, most: int | None = None) -> str:
    """A line of so many numbers, and perhaps a remark."""
    number = r"[+-]?\.?\d[\d.eEdD+-]{0,40}(?![^\s,])[ \t,]*"
    return rf"\s*(?:{number}){{{least},{most or least}}}(?:[^\s\d.,+-].*)?\n"


_TITLE = r"\A(?:\s*\n)?.*\n"
_FORMATS = (
    Format("CIF", r"(?im)^[ \t]*_cell[_.]length_a\b", r"\.m?cif\b"),
    Format("WIEN2k", r"(?i)\A(?:.*\n){1,4}(?:.*LATTICE, ?NONEQ|MODE OF CALC)", r"\.struct(?!_(out|in|next))"),
    Format("extended XYZ", r"(?i)\A\s*\d+[ \t]*\n.*\bLattice[ \t]*=", r"\.(ext)?xyz\b"),
    Format("VASP XDATCAR", r"(?m)^Direct configuration=", r"xdatcar", "vasp-xdatcar"),
    Format("Dr. Probe CEL", rf"{_TITLE}{_row(7)}\s*[A-Za-z]", r"\.cel\b"),
    Format("µSTEM XTL", rf"{_TITLE}{_row(6)}{_row(1)}", r"\.xtl\b"),
    Format("Kirkland XYZ", rf"{_TITLE}{_row(3)}{_row(5, 6)}", None),
    Format("POSCAR", rf"{_TITLE}{_row(1, 3)}(?:{_row(3)}){{3}}", r"poscar|contcar|\.vasp\b"),
    Format("XSF", r"(?m)^\s*PRIMVEC\b", r"\.a?xsf\b", "xsf"),
    Format("Quantum ESPRESSO input", r"(?im)^\s*&system\b", r"\.pwi\b", "espresso-in"),
    Format("FHI-aims geometry", r"(?m)^\s*lattice_vector\s", r"^geometry\.in", "aims"),
    Format("DFTB+ gen", r"\A(?:#.*\n)*\s*\d+[ \t]+[SFsf][ \t]*\n\s*[A-Z]", r"\.gen\b", "gen"),
    Format("SIESTA STRUCT_OUT", None, r"\.struct_(out|in|next)", "struct_out"),
    Format("ASE JSON", r'\A\s*\{\s*"1":\s*\{', None, "json"),
)
# ASE reads more formats, but may drop their symmetry, occupancies or units, or guess their elements.
_ADVICE = "save it as CIF, POSCAR or extended XYZ"


def read_structure(path: Path, block: str | None, max_atoms: int, max_bytes: int) -> Reading:
    text = None if _bytes(path, 8) == b"- of Ulm" else read_text(path, max_bytes)  # ASE's binary trajectory
    try:
        if text is not None:
            return _from_text(text, path, block, max_atoms)
        if len(data := _bytes(path, max_bytes + 1)) > max_bytes:
            raise InputError(f"the file is larger than the limit of {max_bytes / 1e6:g} MB")
        return read_with_ase(data, "traj", "ASE trajectory", block, max_atoms)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _bytes(path: Path, count: int) -> bytes:
    """Empty if the file cannot be read, which `read_text` then reports."""
    try:
        with open_input(path) as file:
            return bytes(file.read(count))
    except (OSError, ValueError):
        return b""


def _format(text: str, file_name: str) -> Format:
    head = re.sub(r"[ \t]{100,}|\n\s{100,}", "\n ", text[:20_000]) + "\n"
    found = [k for k in _FORMATS if k.content and re.search(k.content, text if k.name == "CIF" else head)]
    found += [k for k in _FORMATS if k.file_name and re.search(k.file_name, file_name.lower())]
    if not found:
        raise InputError(f"its format is none of {', '.join(kind.name for kind in _FORMATS)}; {_ADVICE}")
    return found[0]


def _from_text(text: str, path: Path, block: str | None, max_atoms: int) -> Reading:
    kind = _format(text, path.name)
    max_atoms = max_atoms if kind.lists_atoms else min(max_atoms, ATOMS)
    lines, words = max(MAX_LINES, 2 * max_atoms), max(MAX_WORDS, 20 * max_atoms)
    if text.count("\n") > lines or len(text.split(maxsplit=words)) > words:
        raise InputError(f"more than the limit of {lines:,} lines or {words:,} words")
    if kind.ase_name:
        if kind.ase_name == "espresso-in":
            _check_espresso(text)
        return read_with_ase(text.encode(), kind.ase_name, kind.name, block, max_atoms)
    if kind.name == "CIF":
        return read_cif(text, block, max_atoms)
    if kind.name == "extended XYZ":
        return read_xyz(text, block, max_atoms)
    if block is not None:
        raise InputError(f"a {kind.name} file has no blocks; leave crystal.block out")
    readers: dict[str, Callable[[str, int], Reading]] = {
        "POSCAR": partial(read_poscar, folder=path.parent),
        "WIEN2k": read_struct,
        "Kirkland XYZ": read_kirkland,
        "µSTEM XTL": read_xtl,
        "Dr. Probe CEL": read_cel,
    }
    try:
        return readers[kind.name](text, max_atoms)
    except InputError as error:
        raise InputError(f"{error} (read as {kind.name})") from None


def _check_espresso(text: str) -> None:
    """ASE would give another crystal: it has one moment for each element, and no symmetry."""
    if found := re.search(r"(?i)\b(space_group|crystal_sg|angle1)\b", text):
        raise InputError(f"a Quantum ESPRESSO input with {found[0]} is not read; {_ADVICE}")
    species = re.search(
        r"(?m)^[ \t]*([A-Za-z]{1,2}[\d_-]\w*|[A-Z][a-z]\w+)[ \t]+\d+\.?\d*[ \t]+\S+[ \t]*$", text
    )
    if species and "starting_magnetization" in text.lower():
        raise InputError(
            f"the magnetisation of a Quantum ESPRESSO species such as {species[1][:20]} is not read; "
            "save the crystal as extended XYZ with its moments"
        )
