"""`mpibloch check`."""

import argparse
import json
import sys
import time
from pathlib import Path
from typing import Any

from mpibloch.cli.options import add_overrides
from mpibloch.job.description import describe, format_description
from mpibloch.job.model import Job
from mpibloch.job.reader import read_job
from mpibloch.plots import check_picture_path
from mpibloch.running.estimate import estimate
from mpibloch.running.progress import duration_text
from mpibloch.running.resources import size_text
from mpibloch.running.schema import file_bytes

IMPORT_SECONDS = 0.7  # of Python and the libraries


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", type=Path)
    add_overrides(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the spots, the Laue circle and the detector"
    )


def execute(arguments: argparse.Namespace) -> int:
    if arguments.plot:
        check_picture_path(arguments.plot)
    job = read_job(arguments.job, arguments.overrides)
    for warning in job.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    description = describe(job)
    if not arguments.json:
        print(format_description(description), flush=True)
    if arguments.plot:
        from mpibloch.plots.setup import draw_setup

        draw_setup(job, arguments.plot)
    cost = _cost(job)
    print(json.dumps(description | {"cost": cost}, indent=1) if arguments.json else _cost_text(cost))
    return 0


def _cost(job: Job) -> dict[str, Any]:
    start = time.perf_counter()
    simulation = job.simulation()
    found = estimate(simulation, IMPORT_SECONDS + time.perf_counter() - start)
    return {
        "beams": simulation.beam_count,
        "cpu_hours": found.cpu_seconds / 3600,
        "rough": found.guessed,
        "memory_per_rank_bytes": simulation.memory_bytes,
        "file_bytes": file_bytes(simulation),
        "suggested_ranks": found.ranks,
    }


def _cost_text(cost: dict[str, Any]) -> str:
    seconds, ranks = 3600 * cost["cpu_hours"], cost["suggested_ranks"]
    quality = "with guessed settings" if cost["rough"] else "from a few timed steps"
    return (
        f"\nCost, at {cost['beams']} beams\n"
        f"  CPU time       {duration_text(seconds)} ({cost['cpu_hours']:.2g} CPU hours), {quality}\n"
        f"  memory a rank  up to {size_text(cost['memory_per_rank_bytes'])}\n"
        f"  result file    {size_text(cost['file_bytes'])}\n"
        f"  ranks          {ranks} suggested: {duration_text(seconds / ranks)} and start-up"
    )
