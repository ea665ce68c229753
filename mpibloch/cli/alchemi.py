"""`mpibloch alchemi`."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from mpibloch.cli.options import add_overrides, positive, print_warning


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "job", type=Path, help='the host crystal, with detector.kind = "edx" and its lines as edges'
    )
    parser.add_argument(
        "yields",
        type=Path,
        help="a table with the columns tilt_x, tilt_y and one for each line; "
        'or a folder of images, such as "Fe K.tif"',
    )
    parser.add_argument(
        "--dopant", required=True, metavar="LINE", help='such as "Fe K" or "Ce L"; Fe means Fe K'
    )
    parser.add_argument(
        "--sites", nargs="+", metavar="LABEL", help="the candidate sites (default: those of the host lines)"
    )
    parser.add_argument(
        "--pixel-mrad", type=positive, metavar="MRAD", help="of images without a calibration, to within 25%%"
    )
    parser.add_argument(
        "--k-factor",
        type=_k_factor,
        metavar="LINE=K",
        help="the dopant's against a host line, by weight; gives the concentration",
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the measured, fitted and residual patterns"
    )
    add_overrides(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def execute(arguments: argparse.Namespace) -> int:
    from mpibloch.api.alchemi import alchemi

    found = alchemi(
        arguments.job,
        arguments.yields,
        arguments.dopant,
        arguments.sites,
        pixel_mrad=arguments.pixel_mrad,
        k_factor=arguments.k_factor,
        plot=arguments.plot,
        overrides=arguments.overrides,
    )
    for warning in found.warnings:
        print_warning(warning)
    print(json.dumps(asdict(found), indent=2) if arguments.json else found)
    return 0


def _k_factor(text: str) -> dict[str, float]:
    line, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(
            f'expected a host line and a number, such as "Al K=1.3", not {text!r}'
        )
    return {line: positive(value)}
