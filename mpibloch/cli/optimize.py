"""`mpibloch optimize`."""

import argparse

from mpibloch.cli import study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    study.add_source(parser)
    study.add_edge(parser)
    parser.add_argument("--dose", type=float, help="incident electrons for each spectrum (default: 1e10)")
    parser.add_argument("--background", type=float, help="its counts over the edge's (default: 1)")
    parser.add_argument(
        "--asymmetry",
        type=float,
        help="the fraction of the non-magnetic asymmetry that is an error (default: 1)",
    )
    parser.add_argument(
        "--radii", nargs="+", type=float, metavar="MRAD", help="of the apertures (default: 0.5 to 20)"
    )
    parser.add_argument(
        "--separate", nargs=2, metavar=("SITE", "OTHER"), help="seek one site's signal without the other's"
    )
    parser.add_argument("--count", type=int, help="of conditions to list (default: 5)")
    parser.add_argument("--snr", type=float, help="rank by the dose that gives this signal-to-noise ratio")
    parser.add_argument(
        "--robust", action="store_true", help="rank by the worst of ±2 nm and ±0.5 mrad, and not as planned"
    )
    study.add_scheme(parser)
    study.add_plot(parser, "the best apertures on the map")


def execute(arguments: argparse.Namespace) -> int:
    study.call("optimize", arguments)
    return 0
