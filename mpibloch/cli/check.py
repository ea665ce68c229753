"""`mpibloch check`."""

import argparse
import json
from pathlib import Path

from mpibloch.api.checking import cost_of, cost_text
from mpibloch.cli.options import add_overrides, print_warning
from mpibloch.job.description import describe, format_description
from mpibloch.job.reader import read_job
from mpibloch.plots import check_picture_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", type=Path)
    add_overrides(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the spots, the Laue circle, cone, detector and probe"
    )


def execute(arguments: argparse.Namespace) -> int:
    if arguments.plot:
        check_picture_path(arguments.plot)
    job = read_job(arguments.job, arguments.overrides)
    for warning in job.warnings:
        print_warning(warning)
    description = describe(job)
    if not arguments.json:
        print(format_description(description), flush=True)
    if arguments.plot:
        from mpibloch.plots.setup import draw_setup

        draw_setup(job, arguments.plot)
    cost = cost_of(job)
    print(json.dumps(description | {"cost": cost}, indent=1) if arguments.json else cost_text(cost))
    return 0
