"""The element of a CIF's site, from its type symbol, its label and the formula."""

import contextlib
import re
from collections.abc import Collection
from dataclasses import dataclass

from mpibloch.crystal.elements import element_of_form_factor, element_of_label, element_of_symbol
from mpibloch.errors import InputError

_OXYGEN = re.compile(r"(?i)wat|o-?h\d?-?|h2o|ow")  # mineralogists' types


@dataclass(frozen=True)
class SiteNames:
    """A type symbol names the scattering factor of a refinement, which need not be that of the element."""

    stems: Collection[str]  # the first two characters of every label
    typed: Collection[str | None]  # the elements of all plain type symbols
    formula: Collection[str]
    is_magnetic: bool
    notices: list[str]

    def element(self, label: str | None, symbol: str | None) -> str:
        if not symbol or not label or label == symbol:
            return self._of_one_name(symbol or label or "", is_type=bool(symbol))
        labelled = self._leading(label)
        if labelled and labelled == element_of_form_factor(symbol):
            return labelled
        if typed := plain_element(symbol):
            return self._of_plain_type(label, symbol, typed)
        if not labelled:
            return self._of_one_name(symbol, is_type=True)
        readings = self._readings(symbol)
        if labelled in readings or (labelled in self.formula and readings.isdisjoint(self.formula)):
            return labelled
        raise InputError(
            f"the site {label[:40]} has the type symbol {symbol[:40]!r}, which does not name {labelled}; "
            "write its element as _atom_site_type_symbol"
        )

    def _of_plain_type(self, label: str, symbol: str, typed: str) -> str:
        """A substituted site often keeps its label, so the type wins unless the formula speaks against it."""
        letters = re.split(r"[\d_]", label)[0]
        labelled = plain_element(letters) if letters.istitle() and len(letters) == 2 else None
        if not labelled or labelled in self.typed or typed in self.formula:
            return typed
        site = f"the site {label[:40]} has the type symbol {symbol[:40]!r}"
        if labelled not in self.formula:
            self.notices.append(f"{site}, and is read as {typed}")
            return typed
        if not self.is_magnetic:
            raise InputError(f"{site}, but the formula has {labelled} and no {typed}; correct one of them")
        # A magnetic refinement may borrow the form factor of a neighbouring element.
        self.notices.append(f"{site}, and is read as {labelled}, since the formula has no {typed}")
        return labelled

    def _of_one_name(self, name: str, is_type: bool) -> str:
        if is_type and (element := plain_element(name)):
            return element
        readings = self._readings(name)
        readings = readings.intersection(self.formula) or readings
        if len(readings) > 1:
            raise InputError(
                f"{name[:40]!r} could be {' or '.join(sorted(readings))}; "
                "write the site's element as _atom_site_type_symbol"
            )
        element = readings.pop() if readings else element_of_label(name, self.formula, self.stems)
        # A label goes on in capitals and digits, as FeT and CaM2 do; "Feoct" and "Cation" are words.
        is_word = re.match(r"[A-Za-z][a-z]{2}|[A-Z]{4}", name) and not _OXYGEN.match(name)
        if element not in self.formula and (is_type or is_word or element != self._leading(name)):
            self.notices.append(f"{name[:40]!r} is not the symbol of an element, and is read as {element}")
        return element

    def _readings(self, name: str) -> set[str]:
        """MNI2 is a form factor of nickel, but it begins as manganese does."""
        as_form_factor = None if plain_element(name) else element_of_form_factor(name)
        return {element for element in (as_form_factor, self._leading(name)) if element}

    def _leading(self, name: str) -> str | None:
        with contextlib.suppress(InputError):
            return element_of_label(name, self.formula, self.stems)
        return None


def plain_element(symbol: str) -> str | None:
    """pymatgen writes properties after a comma: "Fe2+,spin=4"."""
    name = re.sub(r",\w+=.*", "", symbol)
    with contextlib.suppress(InputError):
        return element_of_symbol(name)
    return "O" if _OXYGEN.fullmatch(name) else None
