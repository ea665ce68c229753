"""`mpibloch plot`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from mpibloch.errors import InputError
from mpibloch.parallel.launch import launched_rank


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "results", nargs="+", type=Path, metavar="RESULT", help="files of run or emcd, drawn side by side"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help=".png, .pdf or .svg; default: RESULT's name with .png",
    )
    parser.add_argument(
        "--edge",
        action="append",
        default=[],
        help='such as L3, "Fe L3" or its number from 0; may be repeated',
    )
    parser.add_argument(
        "--axes",
        type=_words,
        default=[],
        metavar="A[,B]",
        help="the axis of a curve or the two of a map, such as thickness, tilt_x or y",
    )
    parser.add_argument(
        "--at",
        action="append",
        default=[],
        metavar="AXIS=V[,V…]",
        help="draw at the nearest values of another axis, such as thickness=20,40; may be repeated",
    )
    parser.add_argument(
        "--show",
        type=_words,
        default=[],
        metavar="NAME[,NAME…]",
        help="intensity, magnetic, relative; or datasets of emcd, such as updown,double,ml_ms",
    )


def execute(arguments: argparse.Namespace) -> int:
    from mpibloch.analysis.emcd_maps import holds_maps, read_maps
    from mpibloch.plots import check_picture_path, plot
    from mpibloch.results.result import Result, read_result, unfinished_note

    if launched_rank():
        return 0
    paths = arguments.results
    output = arguments.output or Path(paths[0].stem + ".png")
    check_picture_path(output)
    at = _fixed_values(arguments.at)
    sources = [read_maps(path) if holds_maps(path) else read_result(path) for path in paths]
    for path, source in zip(paths, sources, strict=True):
        if note := unfinished_note(source) if isinstance(source, Result) else source.unfinished_note:
            print(f"warning: {path} is {note}", file=sys.stderr)
    distinct = len({path.name for path in paths}) == len(paths)
    names = [(path.name if distinct else str(path)).encode(errors="replace").decode() for path in paths]
    plot(sources, output, names=names, edges=arguments.edge, axes=arguments.axes, at=at, show=arguments.show)
    print(f"Wrote {output}.")
    return 0


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _fixed_values(settings: list[str]) -> dict[str, Any]:
    at: dict[str, list[str]] = {}
    for setting in settings:
        name, _, typed = setting.partition("=")
        if not _words(typed):
            raise InputError(f"--at {setting}: expected AXIS=VALUE, such as thickness=20")
        at.setdefault(name, []).extend(_words(typed))
    return at
