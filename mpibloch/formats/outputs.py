"""Writing a file: never in the place of an input, and whole or not at all."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mpibloch.errors import InputError, RunError
from mpibloch.formats.inputs import refuse_input


def check_folder(path: Path) -> None:
    """To be called before any long work, once the inputs are read."""
    if os.path.exists(path) and not path.is_file():
        raise InputError(f"{path}: the output must be a file, and this is a folder or a device")
    folder = Path(os.path.realpath(path)).parent if os.path.islink(path) else path.parent
    if not os.path.isdir(folder):
        raise InputError(f"{path}: the folder {folder} does not exist")
    if not os.access(folder, os.W_OK) or (os.path.exists(path) and not os.access(path, os.R_OK | os.W_OK)):
        raise InputError(f"{path}: no permission to write it")
    refuse_input(path)


@contextmanager
def drafted(path: Path) -> Iterator[BinaryIO]:
    """A new file to write to, which then takes the place of `path`."""
    refuse_input(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(_draft_name(target, os.urandom(6).hex()))
    try:
        with draft.open("x+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise RunError(f"{path}: cannot be written ({error.strerror or error})") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def remove_drafts(path: Path) -> None:
    """Those that killed processes left of this file. The caller must hold its lock."""
    for draft in path.parent.glob(_draft_name(path, "[0-9a-f]" * 12)):
        with suppress(OSError):
            draft.unlink()


def side_file(output: Path, kind: str, mark: bytes) -> Path:
    """OUT.kind, unless that is someone else's: ours are empty, or begin with the mark."""
    for name in f"{output.name}.{kind}", f"{output.name}.mpibloch-{kind}":
        path = output.with_name(name)
        if not os.path.lexists(path):
            return path
        if path.is_file() and not path.is_symlink():
            try:
                with path.open("rb") as stream:
                    if stream.read(len(mark)) in (b"", mark):
                        return path
            except FileNotFoundError:
                return path
            except OSError:
                continue
    raise InputError(f"{path}: it is in the way, and mpibloch did not write it; choose another output")


def _draft_name(path: Path, token: str) -> str:
    return f".mpibloch-{zlib.crc32(os.fsencode(path.name)):08x}-{token}.draft"
