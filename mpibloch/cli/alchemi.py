"""`mpibloch alchemi`."""

import argparse
import json
import sys
from dataclasses import asdict
from pathlib import Path

from mpibloch.cli.options import add_overrides


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "job", type=Path, help='the host crystal, with detector.kind = "edx" and its lines as edges'
    )
    parser.add_argument(
        "yields", type=Path, help="a table with the columns tilt_x, tilt_y and one for each line"
    )
    parser.add_argument(
        "--dopant", required=True, metavar="LINE", help='such as "Fe K" or "Ce L"; Fe means Fe K'
    )
    parser.add_argument(
        "--sites", nargs="+", metavar="LABEL", help="the candidate sites (default: those of the host lines)"
    )
    add_overrides(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def execute(arguments: argparse.Namespace) -> int:
    from mpibloch.job.reader import read_job
    from mpibloch.studies.alchemi import site_fractions

    job = read_job(arguments.job, arguments.overrides)
    found = site_fractions(job, arguments.yields, arguments.dopant, arguments.sites)
    for warning in found.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if arguments.json:
        print(json.dumps(asdict(found), indent=2))
        return 0
    width = max(map(len, found.fractions))
    for label, fraction in found.fractions.items():
        print(f"{arguments.dopant} on {label:{width}}  {fraction:6.3f} ± {found.uncertainties[label]:.3f}")
    print(
        f"Thickness {found.thickness_nm:g} nm, unchannelled share {found.unchannelled:.2f}, "
        f"reduced χ² {found.reduced_chi_square:.3g}."
    )
    return 0
