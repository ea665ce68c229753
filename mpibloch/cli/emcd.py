"""`mpibloch emcd`."""

import argparse
from pathlib import Path

from mpibloch.cli.options import print_warning
from mpibloch.cli.study import add_scheme
from mpibloch.errors import InputError
from mpibloch.parallel.launch import launched_rank


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="RESULT")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="OUT.h5", help="default: RESULT's name with -emcd.h5"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the maps (.png, .pdf or .svg)")
    parser.add_argument(
        "--edges",
        nargs=2,
        type=int,
        metavar=("L3", "L2"),
        help="the numbers, from 0, of the edges for m_L/m_S (default: the first such pair)",
    )
    add_scheme(parser)
    parser.add_argument(
        "--partial", action="store_true", help="accept rows without a mirror image, and leave them NaN"
    )


def execute(arguments: argparse.Namespace) -> int:
    from mpibloch.analysis.emcd import emcd
    from mpibloch.analysis.emcd_maps import check_output
    from mpibloch.plots import check_picture_path, plot
    from mpibloch.results.result import read_result

    if launched_rank():
        return 0
    source, picture = arguments.result, arguments.plot
    output = arguments.output or Path(f"{source.stem}-emcd.h5")
    if output.suffix.lower() in (".png", ".pdf", ".svg"):
        raise InputError(f"{output}: -o names an HDF5 file; for a picture, use --plot")
    check_output(output)
    if picture:
        check_picture_path(picture)
    result = read_result(source)
    try:
        maps = emcd(
            result,
            output,
            edges=arguments.edges,
            mirror_x=arguments.mirror_x,
            partial=arguments.partial,
            scheme=arguments.scheme,
            apertures=arguments.apertures,
        )
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    unfinished = [f"{source} is {maps.unfinished_note}"] if maps.unfinished_note else []
    for note in (*unfinished, *maps.notes):
        print_warning(note)
    if picture:
        plot(maps, picture)
    print(f"Wrote {output}" + (f" and {picture}." if picture else "."))
    return 0
