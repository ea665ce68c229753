"""The edges that OptaDOS, VASP, XSpectra, FDMNES and FEFF calculate. Each file is known by its header."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.formats.tables import parse_table

ONSET = 0.01  # of the largest value: where an absorption begins
_ALIKE = 0.01  # of the largest value: within this, two atoms have the same edge
_GAP = r'[ \t,;"]'  # between the names of a header, also once a spreadsheet has saved it


def _header(*names: str) -> re.Pattern[str]:
    """A line that begins with these names."""
    return re.compile(rf'^[ \t#"]*{(_GAP + "+").join(names)}.*', re.IGNORECASE | re.MULTILINE)


_OPTADOS = re.compile(
    rf'^[ \t"]*#{_GAP}*(?P<name>(?P<element>[A-Z][a-z]?) +\d+ +(?P<shell>[K-P]\d(,\d)?) *[\w:]*){_GAP}*$'
    r'(?=[\s"]*[-+]?\d)',
    re.MULTILINE,
)
_VASP = _header(r"E\(eV\)", "X", "Y", "Z", "XY", "YZ", "ZX")
_XSPECTRA = _header("Energy", r"\(eV\)", rf"sigma(_tot\b|{_GAP}*$)")
_XMU = _header("omega", "e", "k", "mu", "mu0", "chi")
_EELS = _header("Energy", "total", "atomic-bg")
_POLARISATION = r"\([-\d,]{3,}\)"
_FDMNES = _header("Energy", rf"(<xanes>|(abs)?{_POLARISATION})")


@dataclass(frozen=True)
class Wanted:
    """Which edge, of a file that holds several."""

    element: str = ""
    shell: str = ""
    block: str | None = None


@dataclass(frozen=True, eq=False)
class Columns:
    by_role: dict[str, Floats]
    threshold: float | None = None  # where the edge is, if the energies turn out not to be losses
    edge: float | None = None  # the loss at that threshold, if the file states it
    axes: str = ""  # of a tensor that lies in the crystal
    is_xmcd: bool = False  # its M was made from an XMCD
    block: str = ""  # OptaDOS's name of the edge
    sign: float | None = None  # Quanty's absorption was printed with this sign


def read_calculated(path: Path, text: str, wanted: Wanted) -> Columns | None:
    """None if the file is from none of these programs."""
    if edges := list(_OPTADOS.finditer(text)):
        return _optados(path, edges, wanted)
    if header := _VASP.search(text):
        return _vasp(path, header)
    if header := _XSPECTRA.search(text):
        if re.search(r"(?i)final state angular momentum: *2", text):
            raise InputError(f"{path}: this is XSpectra's quadrupole spectrum, and a table is a dipole's")
        energy, sigma, *_ = _below(path, header, (2, 4))
        return Columns({"energy": energy, "n": sigma}, threshold=0.0)
    if header := _XMU.search(text):
        omega, _, _, mu, _, _ = _below(path, header, (6,))
        return Columns({"energy": omega, "n": mu})
    if header := _EELS.search(text):
        energy, total, *_ = _below(path, header, (4, 13))
        return Columns({"energy": energy, "n": total})
    if header := _FDMNES.search(text):
        return _fdmnes(path, header)
    return None


def onset(energy: Floats, absorption: Floats, share: float = ONSET) -> float:
    return float(energy[absorption >= share * absorption.max()].min(initial=energy.max()))


def _below(path: Path, header: re.Match[str], widths: tuple[int, ...], end: int | None = None) -> Floats:
    """[column, row] of the numbers between a header and `end`."""
    text = header.string[header.end() : end]
    text = re.sub(r"(?<=\.\d{13})(?=[-+]\d{3}\b)", "E", text)  # Fortran drops the E of an exponent past 99
    text = re.sub(r"(?<=\d)\n *(-?\d+\.\d+) *(?=\n)", r" \1\n", text)  # and may wrap a long row
    table = parse_table(path, text, first_line=1 + header.string.count("\n", 0, header.end()))
    if table.width not in widths:
        expected = " or ".join(map(str, widths))
        raise InputError(f"{path}: {header[0].strip()[:60]!r} heads {expected} columns, not {table.width}")
    return np.array([table.column(index) for index in range(table.width)])


def _optados(path: Path, edges: list[re.Match[str]], wanted: Wanted) -> Columns:
    """SEED_core_edge.dat lists every edge of every atom."""
    names = [" ".join(edge["name"].split()) for edge in edges]
    if wanted.block is not None:
        chosen = [i for i, name in enumerate(names) if name.lower().split() == wanted.block.lower().split()]
    else:
        chosen = [
            index
            for index, edge in enumerate(edges)
            if wanted.element in ("", edge["element"]) and set(wanted.shell) <= set(edge["shell"])
        ]
    if not chosen:
        missing = wanted.block or f"{wanted.element} {wanted.shell}"
        raise InputError(f"{path}: it holds no {missing[:40]}, only {'; '.join(names[:12])}")
    ends = [*(edge.start() for edge in edges[1:]), None]
    spectra = (_optados_edge(_below(path, edges[i], (2, 3, 4, 7), ends[i])) for i in chosen)
    energy, sharp, broadened = next(spectra)
    for _, _, other in spectra:
        if other.shape != broadened.shape or np.abs(other - broadened).max() > _ALIKE * broadened.max():
            raise InputError(
                f"{path}: these edges differ: {'; '.join(names[i] for i in chosen[:12])}; choose one, as in "
                f'{{ file = "{path.name}", block = "{names[chosen[-1]]}" }}'
            )
    # Its energies are CASTEP's eigenvalues, whose zero need not be the Fermi level.
    return Columns({"energy": energy, "n": broadened}, threshold=onset(energy, sharp), block=names[chosen[0]])


def _optados_edge(columns: Floats) -> tuple[Floats, Floats, Floats]:
    """The energies, and the spectrum before and after any broadening."""
    energy, spectra = columns[0], columns[1:]
    if len(spectra) > 2:
        # Up, down and total. The total counts some orbitals of a p or d shell more than once.
        spectra = spectra[::3] + spectra[1::3]
    return energy, spectra[0], spectra[-1]


def _vasp(path: Path, header: re.Match[str]) -> Columns:
    """An OUTCAR, or the part of it that holds the dielectric function. The imaginary part comes first."""
    text = header.string
    if re.search(r"REAL +DIELECTRIC.*\s*\Z", text[max(header.start() - 300, 0) : header.start()]):
        raise InputError(f"{path}: this is the real part of the dielectric function; give the imaginary")
    following = re.compile(r"^.*[A-Za-z]{4}", re.MULTILINE).search(text, header.end())
    columns = _below(path, header, (7,), following.start() if following else None)
    roles = "energy", "nxx", "nyy", "nzz", "nxy", "nyz", "nxz"
    return Columns(dict(zip(roles, columns, strict=True)), axes="the Cartesian axes of VASP's POSCAR")


def _fdmnes(path: Path, header: re.Match[str]) -> Columns:
    """Abs(k) is the mean of the two circular polarisations along k, and Dic(k) their difference."""
    names = re.findall(r'(?:\([^()]*\)|[^\s,;"#()])+', header[0].lower())[1:]
    energy, *spectra = _below(path, header, (1 + len(names),))
    keys, stated = _fdmnes_settings(path, header.string[: header.start()])
    edge = stated[0] if stated else None
    if "Epsii" in keys[9:10] and len(stated) > 9:
        energy, spectra = _as_convolved(path, energy, np.array(spectra), stated)
    columns = {re.sub(r"(?<=[)>])_\w+", "", name): one for name, one in zip(names, spectra, strict=False)}
    dichroic = [name for name in columns if name.startswith("dic(")]
    polarised = [name for name in columns if re.fullmatch(f"(abs)?{_POLARISATION}", name)]
    if len(dichroic) > 1:
        raise InputError(f"{path}: it has {', '.join(dichroic)}; calculate the one along the moment alone")
    roles = {"energy": energy} | ({"m": -columns[dichroic[0]] / 2} if dichroic else {})
    diagonal = {"(100)": "nxx", "(010)": "nyy", "(001)": "nzz"}
    if "<xanes>" in columns or len(polarised) == 1:
        roles["n"] = columns["<xanes>" if "<xanes>" in columns else polarised[0]]
    elif diagonal.keys() <= columns.keys():
        roles |= {role: columns[name] for name, role in diagonal.items()}
    else:
        raise InputError(
            f"{path}: the polarisations {', '.join(polarised)} give neither the mean nor a tensor; "
            "calculate <xanes>, or (100), (010) and (001)"
        )
    axes = "" if "n" in roles else "a, b and c, which FDMNES's (100), (010) and (001) take for principal axes"
    return Columns(roles, threshold=0.0, edge=edge, axes=axes, is_xmcd=bool(dichroic))


def _fdmnes_settings(path: Path, text: str) -> tuple[list[str], list[float]]:
    """From a line such as "706.8 26 2 2 … = E_edge, Z, n_edge, j_edge, …", which a convolution may lack."""
    if not (line := re.search(r'^[ \t#"]*([^=\n]*)= *(E_edge.*)', text, re.MULTILINE)):
        return [], []
    try:
        return re.findall(r"\w+", line[2]), [float(word) for word in line[1].split()]
    except ValueError:
        raise InputError(f"{path}: the line of E_edge does not begin with numbers") from None


def _as_convolved(
    path: Path, energy: Floats, spectra: Floats, stated: list[float]
) -> tuple[Floats, list[Floats]]:
    """What FDMNES's convolution does besides broadening.

    Before it, each core state has columns of its own, on one scale that includes the occupied states.
    """
    edge, fermi = stated[0], stated[6]
    count, deeper = int(stated[7]), abs(int(stated[8]))
    levels = stated[9 : 9 + count]
    if not levels or len(spectra) % len(levels) or len(energy) < 2 or np.diff(energy).min() <= 0:
        raise InputError(f"{path}: its columns do not fit its first line; give the file that ends in _conv")
    is_absolute = energy[0] > edge / 2
    empty = np.clip((energy - edge * is_absolute - fermi) / np.gradient(energy) + 0.5, 0, 1)  # of each step
    # The states of L2 come before those of L3, whose mean is at the edge.
    shifts = np.array(levels) - np.mean(levels[deeper:] or levels)
    total = sum(
        np.array([np.interp(energy - shift, energy, empty * one, left=0) for one in state])
        for shift, state in zip(shifts, np.split(spectra, len(levels)), strict=True)
    )
    return energy, list(np.asarray(total))
