"""The errors that end a command with a message in place of a traceback."""

from collections.abc import Iterable


class InputError(ValueError):
    """Bad input (exit status 2). The message names the key or file, and the cause."""


class RunError(RuntimeError):
    """A failure that is not the input's fault, such as a full disk (exit status 1)."""


class Stopped(Exception):
    """The run was told to stop, and the same command resumes it (exit status 75)."""


def listing(names: Iterable[str]) -> str:
    """Distinct names, few enough for a message."""
    distinct = list(dict.fromkeys(names))
    first = ", ".join(distinct[:12])
    return f"{first} and {len(distinct) - 12} more" if len(distinct) > 12 else first
