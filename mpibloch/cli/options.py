"""Arguments that several commands share."""

import argparse
import math
import sys


def add_overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the job, such as sample.thickness_nm=30; may be repeated",
    )


def positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number, not {text!r}")
    return value


def print_warning(message: object) -> None:
    print(f"warning: {message}", file=sys.stderr, flush=True)
