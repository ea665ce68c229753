"""The one place where a user's file is opened for reading, so that no output can take its place."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from mpibloch.errors import InputError

_opened: ContextVar[list[tuple[str, os.stat_result]] | None] = ContextVar("opened inputs", default=None)


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """One command, or one call of a public function. Blocks within it share its record."""
    known = _opened.get()
    token = _opened.set([] if known is None else known)
    try:
        yield
    finally:
        _opened.reset(token)


def open_input(path: str | os.PathLike[str]) -> BinaryIO:
    stream = open(path, "rb")  # noqa: SIM115 (the caller closes it)
    if (known := _opened.get()) is not None:
        known.append((os.fspath(path), os.fstat(stream.fileno())))
    return stream


def refuse_input(output: Path) -> None:
    """Files are told apart by their inodes, so no link or spelling hides one."""
    for name, status in _opened.get() or ():
        if output.exists() and os.path.samestat(status, output.stat()):
            raise InputError(f"{output}: the output would replace an input ({name}); choose another name")
