"""Measured spectra, from EMSA/MAS files or from columns."""

import re
from pathlib import Path

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.formats.line_shapes import energy_unit
from mpibloch.formats.tables import MAX_BYTES, read_table
from mpibloch.formats.text import read_text

Curve = tuple[Floats, Floats]  # losses in eV, and values


def read_pair(paths: list[Path]) -> tuple[Curve, Curve]:
    """Two files of one spectrum each, or one with the columns energy, upper and lower."""
    curves = [curve for path in paths for curve in _curves(path, 3 - len(paths))]
    return curves[0], curves[1]


def rising(name: object, energy: Floats, values: Floats) -> Curve:
    if energy[0] > energy[-1]:
        energy, values = energy[::-1], values[::-1]
    if len(energy) < 20 or not (np.diff(energy) > 0).all() or not np.isfinite([energy, values]).all():
        raise InputError(f"{name}: expected a spectrum of 20 or more channels, with its energies in order")
    return energy, values


def _curves(path: Path, count: int) -> list[Curve]:
    text = read_text(path, MAX_BYTES)
    if re.search(r"^\s*#\s*(FORMAT\s*:\s*EMSA|SPECTRUM\s*:)", text, re.IGNORECASE | re.MULTILINE):
        if count > 1:
            raise InputError(f"{path}: this is one spectrum; give the upper and the lower aperture's")
        return [rising(path, *_emsa(path, text))]
    table = read_table(path)
    if table.width != count + 1:
        wanted = "energy and counts, when two files are given" if count == 1 else "energy, upper and lower"
        raise InputError(f"{path}: it has {table.width} columns; expected {wanted}")
    energy = table.column(0) * energy_unit(table.names[0] if table.names else "")
    return [rising(path, energy, table.column(index + 1)) for index in range(count)]


def _emsa(path: Path, text: str) -> Curve:
    head, *body = re.split(r"^\s*#\s*SPECTRUM\b.*$", text, maxsplit=1, flags=re.IGNORECASE | re.MULTILINE)
    keys = {
        key.upper(): value.strip()
        for key, value in re.findall(r"^\s*#\s*(\w+)[^:\n]*:(.*)$", head, re.MULTILINE)
    }

    def number(word: str, place: str) -> float:
        try:
            return float(word.replace(",", ".").replace(" ", ""))
        except ValueError:
            raise InputError(
                f"{path}: {place} is {repr(word[:40]) + ', not a number' if word else 'missing'}"
            ) from None

    data = re.split(r"^\s*#", "".join(body), maxsplit=1, flags=re.MULTILINE)[0]
    # Some programs write decimal commas, and then a blank after each comma that parts two numbers.
    decimal_commas = "." not in data and "," in keys.get("XPERCHAN", "") + keys.get("OFFSET", "")
    words = re.split(r",?(?:[\s;]+|$)" if decimal_commas else r"[\s,;]+", data)
    numbers = np.array([number(word, "a value") for word in words if word])
    is_xy = keys.get("DATATYPE", "Y").upper() == "XY"
    points = number(keys.get("NPOINTS", ""), "#NPOINTS")
    if len(numbers) != points * (1 + is_xy) or not points:
        raise InputError(f"{path}: #NPOINTS is {points:g}, and the file holds {len(numbers) / (1 + is_xy):g}")
    unit = energy_unit(keys.get("XUNITS", ""))
    if is_xy:
        return unit * numbers[::2], numbers[1::2]
    offset, step = (number(keys.get(key, ""), f"#{key}") for key in ("OFFSET", "XPERCHAN"))
    return unit * (offset + step * np.arange(len(numbers), dtype=np.float64)), numbers
