"""The syntax of CIF: blocks, tags and numbers."""

import re

import gemmi

from mpibloch.errors import InputError

_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:\(\d*\.?\d*\))?([eEdD][+-]?\d+)?(?:\(\d*\.?\d*\)?)?", re.ASCII
)
_WANTED = re.compile(
    r"_(atom_site|cell|symmetry|space_group|chemical_formula|magnetic|exptl_crystal_density)"
)


class Block:
    """Tags are lower case, with _ for the dot of newer dictionaries. Unknown values (? and .) are None."""

    def __init__(self, block: gemmi.cif.Block) -> None:
        self.name: str = block.name.strip()
        self._columns: dict[str, list[list[str | None]]] = {}
        self._loops: dict[str, int] = {}
        for place, item in enumerate(block):
            if item.pair:
                self._add(item.pair[0], [item.pair[1]], -1)
            elif item.loop and any(_WANTED.match(tag.lower()) for tag in item.loop.tags):
                values, width = item.loop.values, item.loop.width()
                for i, tag in enumerate(item.loop.tags):
                    self._add(tag, values[i::width], place)

    def _add(self, tag: str, raw: list[str], loop: int) -> None:
        tag = tag.lower().replace(".", "_")
        if tag.startswith("_atom_site_fract"):  # a dot is the default, zero; older ICSD files write it so
            raw = ["0" if value == "." else value for value in raw]
        column = [gemmi.cif.as_string(value).strip() for value in raw]
        known = [None if value in ("", "?", ".") else value for value in column]
        if any(known):
            self._columns.setdefault(tag, []).append(known)
            self._loops.setdefault(tag, loop)

    def tags(self, pattern: str) -> list[str]:
        return [tag for tag in self._columns if re.search(pattern, tag)]

    def has(self, prefix: str) -> bool:
        return any(tag.startswith(prefix) for tag in self._columns)

    def column(self, *tags: str) -> list[str | None]:
        """The values of the first of these tags that has any."""
        for tag in tags:
            first, *repeats = self._columns.get(tag, [[]])
            if any(repeat != first for repeat in repeats) and tag.startswith(("_cell", "_atom_site")):
                raise InputError(f"{tag} is given twice, with different values")
            if first:
                return first
        return []

    def text(self, *tags: str) -> str | None:
        return next(iter(self.column(*tags)), None)

    def rows(self, key: str, *tags: str) -> list[list[str | None]]:
        """One row for each value of `key`, which comes first in it. Another loop has another order."""
        keys = self.column(key)
        blank: list[str | None] = [None] * len(keys)
        columns = [self.column(tag) if self._loops.get(tag) == self._loops.get(key) else [] for tag in tags]
        return [list(row) for row in zip(keys, *(column or blank for column in columns), strict=True)]


def number(value: str | None, what: str) -> float:
    """5.431(2) or 1/3."""
    top, slash, bottom = _without_stray_mark(value or "").partition("/")
    match = _NUMBER.fullmatch(top) if len(top) < 50 else None
    if match and (not slash or re.fullmatch(r"[1-9]\d?", bottom, re.ASCII)):
        result = float(match[1] + (match[2] or "").lower().replace("d", "e")) / int(bottom or 1)
        if abs(result) < 1e9:
            return result
    raise InputError(f"{what} is missing" if value is None else f"{what} is not a number: {value[:40]!r}")


def standard_error(value: str) -> float:
    """0.02 of 1.02(2)."""
    match = re.fullmatch(r"[+-]?\d*\.?(\d*)\((\d+)\)", _without_stray_mark(value)[:50], re.ASCII)
    return int(match[2]) / 10 ** len(match[1]) if match else 0.0


def _without_stray_mark(value: str) -> str:
    """A number copied from a sentence often keeps its full stop or comma."""
    return value[:-1] if value.endswith((".", ",", ";")) else value


def read_blocks(text: str) -> list[Block]:
    try:
        return _parsed(text)
    except (ValueError, RuntimeError):
        pass
    try:
        return _parsed(_repaired(text))
    except (ValueError, RuntimeError) as error:
        cause = re.sub(r"^(?:string|data):(\d+)\S*", r"line \1:", str(error))[:200]
        raise InputError(f"not a valid CIF: {cause}") from None


def _parsed(text: str) -> list[Block]:
    return [Block(block) for block in gemmi.cif.read_string(text, check_level=0)]


def _repaired(text: str) -> str:
    """Mends what programs and people often get wrong, keeping the line numbers.

    Loops that say nothing of the structure go, since that is where most of the faults are.
    """
    lines = text.translate(str.maketrans("‘’“”", "''\"\"")).encode("ascii", "replace").decode().split("\n")
    started, in_text, in_header, keep = False, False, False, False
    for i, line in enumerate(lines):
        word, *rest = line.split(maxsplit=1) or [""]
        if line.startswith(";") or in_text:
            in_text ^= line.startswith(";")
        elif word.lower().startswith("data_"):
            lines[i], started, in_header, keep = "_".join(line.split("#")[0].split()), True, False, False
            continue
        elif word.lower() == "loop_":
            following = next((later for later in (*rest, *lines[i + 1 : i + 9]) if "_" in later), "")
            in_header, keep = True, bool(_WANTED.match(following.strip().lower()))
        elif word.startswith("_"):
            if not in_header:
                keep = bool(_WANTED.match(word.lower()))
                if rest and not re.search(r"^['\"#]|\s_", rest[0]):
                    lines[i] = f'{word} "{rest[0].split(" #")[0].strip()}"'
        elif word and not word.startswith("#"):
            in_header = False
        if not keep:
            lines[i] = ""
        elif not started:
            lines[i], started = f"data_unnamed {lines[i]}", True
    return "\n".join(lines)
