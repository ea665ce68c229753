"""`mpibloch spectrum`."""

import argparse
from pathlib import Path

from mpibloch.cli import study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    study.add_source(parser)
    study.add_place(parser)
    parser.add_argument(
        "--energies",
        nargs=3,
        type=float,
        metavar=("FIRST", "LAST", "STEP"),
        help="in eV (default: all the edges)",
    )
    parser.add_argument(
        "--width", type=float, metavar="EV", help="of a white line, at half its height (default: 2.5)"
    )
    parser.add_argument(
        "--step", type=float, help="the continuum's height over the white line's (default: 0.1)"
    )
    recorded = parser.add_argument_group("as recorded")
    recorded.add_argument("--dose", type=float, help="incident electrons: give counts")
    recorded.add_argument("--background", type=float, help="its counts over the first edge's (default: 0)")
    recorded.add_argument("--resolution", type=float, metavar="EV", help="at half the height (default: 0)")
    recorded.add_argument("--plural", type=float, metavar="T/λ", help="add plural scattering by a plasmon")
    recorded.add_argument("--low-loss", type=Path, metavar="FILE", help="or that of a measured low loss")
    recorded.add_argument("--seed", type=int, help="add counting noise")
    recorded.add_argument("--slit", choices=("x", "y"), help="a q–E image along this axis; --at places it")
    recorded.add_argument("--slit-mrad", type=float, help="its width (default: one pixel)")
    study.add_output(parser, "counts, intensity, magnetic, or one site's, such as magnetic_FeT")
    study.add_plot(parser, "the spectra where the magnetic signal is clearest")


def execute(arguments: argparse.Namespace) -> int:
    if arguments.output is None and arguments.plot is None:
        arguments.output = Path(f"{arguments.source.stem}-spectra.hspy")
    study.call("spectrum", arguments)
    return 0
