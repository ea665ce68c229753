"""From a job file or a mapping, and the `--set` overrides, to plain data."""

import itertools
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpibloch import limits
from mpibloch.errors import InputError
from mpibloch.formats.text import read_text
from mpibloch.job.section import plain_key, shown

Overrides = Mapping[str, Any] | Sequence[str | tuple[str, Any]]  # values by their keys, or KEY=VALUE

# An override replaces the job's other way of saying the same thing.
_BY_WEIGHT = ("count", "w_max", "s_max", "max_index", "zone", "shared")
_RIVALS = {
    "reflections.row": (*_BY_WEIGHT, "list"),
    "reflections.list": (*_BY_WEIGHT, "row"),
    "reflections.count": ("row", "list", "shared"),
    "reflections.w_max": ("row", "list"),
    "beam.direction": ("zone_axis", "tilt_deg"),
    "beam.zone_axis": ("direction",),
    "crystal.file": ("cell", "sites", "space_group"),
    "method.sum_count": ("sum_w_max",),
    "method.sum_w_max": ("sum_count",),
}
_KEY_DOT = re.compile(r"\.(?!\d+(?:[eE][+-]?\d+)?[ \t]*[,\]}\n#])")
_DEEP = re.compile(r"(?:\.[ \t]?[\w\"'-]{1,40}[ \t]?){200}")
_LONG_NUMBER = re.compile(r"(?<!\w)\w{1000}")  # the parser takes over 100 bytes for each digit
_SYNTAX_HINTS = (
    (r"[“”‘’]", "use straight quotes"),
    (r"=\s*\"[^\"]*\\", "write a path with / or in 'single quotes'"),
    (r"=\s*-?\d+,\d+\s*(#|$)", "write a decimal point"),
    (r"[=\[,]\s*-?\d+\s*/\s*\d", 'put a fraction in quotes, as "1/3"'),
    (r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))", "a decimal point needs a digit on both sides"),
    (r"=\s*\[[^,\]]*\d\s+-?\d", "separate the numbers by commas"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"=\s*-?[\d.]+\s*(?![eE][+-]?\d)[^\W\d]", "leave the unit out; it is in the key's name"),
    (r"=\s*(?!true|false|nan|inf)[^\W\d]", "put text in quotes"),
)


def load(path: Path) -> dict[str, Any]:
    text = read_text(path, limits.JOB_BYTES)
    if text.count("\n") > limits.JOB_LINES or text.count(",") > limits.JOB_ITEMS:
        raise InputError(f"{path}: past the limit of {limits.JOB_LINES} lines or {limits.JOB_ITEMS} values")
    # The parser builds a table for each dot in a key, at a cost that grows with the square of the depth.
    too_many_dots = next(itertools.islice(_KEY_DOT.finditer(text), limits.JOB_LINES // 2, None), None)
    if too_many_dots or _DEEP.search(text):
        raise InputError(f"{path}: not a job file: it has too many dotted keys")
    if long := _LONG_NUMBER.search(text):
        line = text.count("\n", 0, long.start()) + 1
        raise InputError(f"{path}, line {line}: a number or word is past the limit of 1000 characters")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a valid TOML job file: {error}{_syntax_hint(text, error)}") from None


def _syntax_hint(text: str, error: Exception) -> str:
    if re.search(r"^\s*_cell_length_a\b", text[:100_000], re.MULTILINE):
        return "\n  This is a structure file; name it in a job, as crystal.file."
    place = re.search(r"at line (\d+)", str(error))
    line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]).strip()[:120]
    hints = [hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)]
    return (f"\n  {line}" if line.isprintable() else "") + (f"\n  Hint: {hints[0]}." if hints else "")


def override_list(overrides: Overrides) -> list[str | tuple[str, Any]]:
    items = list(overrides.items()) if isinstance(overrides, Mapping) else overrides
    items = [items] if isinstance(items, str) else items
    if not isinstance(items, Sequence) or not all(
        isinstance(item, str) or (isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], str))
        for item in items
    ):
        raise InputError(f'overrides: expected such as {{"beam.energy_kev": 200}}, not {shown(overrides)}')
    return list(items)


def overridden(content: Mapping[str, Any], overrides: Overrides) -> Mapping[str, Any]:
    """A copy of the job with each KEY=VALUE set. The caller's mapping is left as it is."""
    for override in override_list(overrides):
        if isinstance(override, str):
            key, _, typed = override.partition("=")
            value = _typed_value(typed.strip()) if typed.strip() else None
        else:
            key, value = override
        parts = [part.strip().strip("\"'") for part in re.sub(r"\[(\d+)\]", r".\1", key).split(".")]
        if value is None or not all(parts) or len(parts) > 8:
            raise InputError(f"--set {shown(override)}: expected KEY=VALUE, such as beam.energy_kev=200")
        content = _with_value(content, parts, 0, value)
    return content


def _typed_value(typed: str) -> Any:
    try:
        parsed = tomllib.loads(f"value = {typed}")
    except (ValueError, RecursionError):
        return typed
    return parsed["value"] if len(parsed) == 1 else typed


def _with_value(node: Any, parts: list[str], depth: int, value: Any) -> Any:
    if depth == len(parts):
        return value
    part, parent = parts[depth], ".".join(parts[:depth])
    if isinstance(node, list | tuple) and (part.isdecimal() or any(isinstance(i, Mapping) for i in node)):
        if not part.isdecimal() or len(part) > 9 or int(part) > len(node):
            raise InputError(
                f"--set {'.'.join(parts)}: {parent} is a list of {len(node)}; "
                f"name an entry by its number from 0, as in {parent}.0"
            )
        index, items = int(part), list(node)
        old = items[index] if index < len(items) else None
        items[index : index + 1] = [_with_value(old, parts, depth + 1, value)]
        return items
    if part == "0" and plain_key(parent) in ("edges", "crystal.sites"):
        return [_with_value(node, parts, depth + 1, value)]
    if plain_key(parent) == "crystal.b_iso" and not isinstance(node, Mapping | None):
        raise InputError(f"--set {'.'.join(parts)}: the job has one b_iso for all sites; set the whole table")
    rivals = _RIVALS.get(plain_key(".".join(parts)), ()) if depth == len(parts) - 1 else ()
    table = dict(node) if isinstance(node, Mapping) else {}
    table = {key: item for key, item in table.items() if plain_key(key) not in rivals}
    key = part if part in table else next((key for key in table if plain_key(key) == plain_key(part)), part)
    table[key] = _with_value(table.get(key), parts, depth + 1, value)
    return table


def resolve(folder: Path, typed: Any) -> Path:
    """A path in a job, which is relative to the job file's folder."""
    if not isinstance(typed, str | os.PathLike) or not (name := os.fsdecode(typed)).strip() or "\0" in name:
        raise InputError(f"expected a file name, not {shown(typed)}")
    spellings = [name, name.strip(), name.strip().replace("\\", "/")]
    # macOS stores an accent apart from its letter, and an editor does not.
    spellings += [unicodedata.normalize("NFC", spellings[-1]), unicodedata.normalize("NFD", spellings[-1])]
    paths = [folder / os.path.expanduser(spelling) for spelling in spellings]
    return next((path for path in paths if os.path.exists(path)), paths[1])
