"""Text files as editors on any system save them."""

import codecs
import os
import re
import unicodedata
import zlib
from pathlib import Path

from mpibloch.errors import InputError
from mpibloch.formats.inputs import open_input

_GZIP = b"\x1f\x8b"


def read_text(path: Path, max_bytes: int) -> str:
    """The text with plain line ends and spaces: UTF-8, UTF-16 or else Windows-1252, gzipped or not."""
    try:
        with open_input(_as_stored(path)) as file:
            data = file.read(max_bytes + 1)
        if data.startswith(_GZIP) and len(data) <= max_bytes:
            unpacker = zlib.decompressobj(wbits=31)
            data = unpacker.decompress(data, max_bytes + 1)
            if len(data) <= max_bytes and not unpacker.eof:
                raise InputError("the gzip file is cut short")
    except (OSError, ValueError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: the file is larger than the limit of {max_bytes / 1e6:g} MB")
    text = _decoded(data).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Text pasted from a web page or a PDF brings these along.
    for pasted, meant in (("\ufeff", ""), ("\u200b", ""), ("\xa0", " "), ("\u202f", " "), ("−", "-")):
        text = text.replace(pasted, meant)
    return text


def _as_stored(path: Path) -> str:
    """macOS stores an accent apart from its letter, and an editor does not."""
    forms = [str(path), unicodedata.normalize("NFC", str(path)), unicodedata.normalize("NFD", str(path))]
    return next((form for form in forms if os.path.exists(form)), forms[0])


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    if re.match(rb"(?:[^\0]\0){8}", data):
        return data.decode("utf-16-le", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
