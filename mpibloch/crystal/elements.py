"""Chemical elements from symbols, type symbols and site labels."""

import re
from collections.abc import Collection

import gemmi

from mpibloch.errors import InputError

_CHARGE = r"\s*(?:\(?(?:\d*(?:\.0*)?|[+-]+\d*\.?\d*|\d*\.?\d*[+-]+)\)?|\([IVX]+\))"  # Fe0.5 is a share
_LIGHT = ("H", "C", "N", "O")  # whose labels often go on in letters: CA, OW, HB
_MAGNETIC = {
    8,
    *range(21, 30),
    *range(39, 47),
    *range(58, 80),
    *range(92, 96),
}  # Z with a magnetic form factor
_HEAVIEST = 98  # the end of the tables of scattering factors; NO3 and NH4 are no elements


def _known(letters: str) -> str | None:
    element = gemmi.Element(letters)
    if not 1 <= element.atomic_number <= _HEAVIEST or element.name.lower() != letters.lower():
        return None
    return "H" if element.is_hydrogen else str(element.name)


def element_of_symbol(symbol: str) -> str:
    """ "Fe" from Fe, FE, fe, Fe3+ or Fe+3. Deuterium scatters as hydrogen."""
    match = re.fullmatch(rf"([A-Za-z]{{1,2}}){_CHARGE}", symbol.strip()[:40])
    if not match or not (element := _known(match[1])):
        raise InputError(f"{symbol[:40]!r} is not the symbol of an element from H to Cf")
    return element


def element_of_form_factor(name: str) -> str | None:
    """ "Ni" from MNI2, and "Ho" from JHO3: FullProf's and SpinW's names of magnetic form factors."""
    match = re.fullmatch(r"[MJ]([A-Z][A-Za-z]?)\+?\d\+?", name)
    element = _known(match[1]) if match else None
    return element if element and gemmi.Element(element).atomic_number in _MAGNETIC else None


def element_of_number(charge: float) -> str:
    if charge != round(charge) or not 1 <= charge <= _HEAVIEST:
        raise InputError(f"Z = {charge:g} is no element from H to Cf; give a mixed site as two atoms")
    return str(gemmi.Element(round(charge)).name)


def names_a_mixture(name: str) -> bool:
    """True of Fe/Co, FeCo and Fe0.5Co0.5, but not of FeB, CoO1 or OH, which are labels of one element."""
    parts = re.findall(r"([^A-Za-z\d.+-]*)([A-Z][A-Za-z]?(?![a-z])|[A-Z])([\d.]*)", name[:80])
    elements = {
        _known(letters)
        for i, (mark, letters, count) in enumerate(parts)
        if i == 0 or letters[1:].islower() or set(mark) & set("/,;|&") or "." in count
    }
    return len(elements - {None, "H"}) > 1


def element_of_label(label: str, formula: Collection[str], other_labels: Collection[str]) -> str:
    """The element that a label such as FeT, CO1 or OW2 begins with. The formula's elements settle doubts."""
    letters = re.split(r"[^A-Za-z]", label)[0]
    if letters.lower().startswith("wat"):  # a water molecule, in mineral structures
        return "O"
    if len(letters) > 2 and letters.lower() in (names := _english_names()):
        return names[letters.lower()]
    if letters.lower() in ("atom", "site"):
        letters = ""
    two = _known(letters[:2]) if len(letters) > 1 else None
    one = _known(letters[:1]) if letters else None
    if formula:
        # A formula often leaves out hydrogen and traces, so an element spelt out in full still counts.
        spelt_out = two and letters[:2] == two and one not in formula
        found = (
            two if two in formula or spelt_out else one if one in formula or letters in ("H", "D") else None
        )
    elif two:
        light = one in _LIGHT and letters[:2] != two
        doubtful = light and any(re.match(f"{one}(?![A-Za-z])", other) for other in other_labels)
        found = None if doubtful else two
    else:
        found = one if len(letters) == 1 or (one in _LIGHT and letters.upper() != "NO") else None
    if not found:
        raise InputError(f"the label {label[:40]!r} does not tell its element; add _atom_site_type_symbol")
    return found


def _english_names() -> dict[str, str]:
    from ase.data import atomic_names, chemical_symbols

    names = {atomic_names[z].lower(): chemical_symbols[z] for z in range(1, _HEAVIEST + 1)}
    return names | {"aluminum": "Al", "sulphur": "S", "cesium": "Cs"}


def formula_counts(formula: str) -> dict[str, float]:
    """Atoms by element in "Fe3 O4" or "(Ni.5 Fe.5) Pt". Empty where the text is not plainly a formula."""
    count = r"(\d+\.?\d*|\.\d+)?"
    text = re.sub(r"\b[A-Z]{2}(?=[\d.\s]|$)", _capitalised, formula[:500])
    while group := re.search(rf"[(\[]([^()\[\]]*)[)\]]{count}", text):
        terms = formula_counts(group[1])
        flat = " ".join(f"{name}{n * float(group[2] or 1):f}" for name, n in terms.items()) or "?"
        text = f"{text[: group.start()]} {flat} {text[group.end() :]}"
    term = re.compile(rf"([A-Z][a-z]?){count}")
    counts: dict[str, float] = {}
    for letters, number in term.findall(text):
        if not (name := _known(letters)):
            return {}
        counts[name] = counts.get(name, 0) + float(number or 1)
    return {} if term.sub("", text).strip() else {name: n for name, n in counts.items() if n}


def _capitalised(match: re.Match[str]) -> str:
    """FE is iron, while CO and NI could as well be two elements each."""
    return match[0] if all(map(_known, match[0])) else match[0].capitalize()
