"""What the commands on a job or a result share."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpibloch.cli.options import add_overrides, print_warning
from mpibloch.errors import InputError


def add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="JOB|RESULT")
    add_overrides(parser)


def add_edge(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--edge", help='such as L3, "Fe L3" or its number from 0 (default: the first)')


def add_place(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--at",
        action="append",
        metavar="AXIS=VALUE",
        help="keep the nearest value of an axis, such as thickness=20 or x=0.5; may be repeated",
    )


def add_scheme(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--scheme", help="updown, leftright, double or reversed (default: by the signal's symmetry)"
    )
    parser.add_argument(
        "--aperture",
        dest="apertures",
        action="append",
        nargs=2,
        type=float,
        metavar=("X", "Y"),
        help="in the place of a scheme, once for each aperture; in the detector's unit",
    )
    parser.add_argument(
        "--mirror-x",
        type=float,
        metavar="X",
        help="the left-right mirror, in the detector's unit (default: minus tilt.x)",
    )


def add_plot(parser: argparse.ArgumentParser, shown: str) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help=f"draw {shown} (.png, .pdf or .svg)")


def add_output(parser: argparse.ArgumentParser, quantities: str, required: bool = False) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=required, metavar="FILE", help=".hspy, .tif, .msa, .csv or .h5"
    )
    parser.add_argument("--data", metavar="NAME", help=f"what to write: {quantities}")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace FILE, unless it is an input or a result"
    )


def call(name: str, arguments: argparse.Namespace, report: Callable[[Any], str] = str) -> Any:
    """Calls the function of this name with the options given, which have its arguments' names, and prints."""
    from mpibloch.api import experiment as api
    from mpibloch.parallel.launch import world
    from mpibloch.studies.source import Overridden

    given = {key: value for key, value in vars(arguments).items() if value is not None and key != "command"}
    source = Overridden(given.pop("source"), given.pop("overrides"))
    if "at" in given:
        given["at"] = _place("--at", given["at"])
    if "conditions" in given:
        given["conditions"] = [_place("--condition", words) for words in given["conditions"]]
    comm = world()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print_warning(message)
        found = getattr(api, name)(source, comm=comm, **given)
    if comm is None or comm.rank == 0:
        files = [str(given[key]) for key in ("output", "plot") if key in given and name != "export"]
        print(report(found) + (f"\nWrote {' and '.join(files)}." if files else ""))
    return found


def _place(flag: str, words: list[str]) -> dict[str, str]:
    place: dict[str, str] = {}
    for word in words:
        name, _, value = (part.strip() for part in word.partition("="))
        if not name or not value or name in place:
            raise InputError(
                f"{flag} {word[:40]}: expected AXIS=VALUE, such as thickness=20, once for each axis"
            )
        place[name] = value
    return place
