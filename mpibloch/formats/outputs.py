"""Writing a file that is derived from a result."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpibloch.errors import InputError


def check_folder(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: the output must be a file, and this is a folder or a device")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.R_OK | os.W_OK)):
        raise InputError(f"{path}: no permission to write it")


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A name to write to, which then takes the place of `path`: the file appears whole or not at all."""
    path = path.resolve()
    draft = path.with_name(f".mpibloch-{os.getpid()}.draft")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
