"""`mpibloch.alchemi`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpibloch.api.running import JobSource
from mpibloch.formats.inputs import guarding_inputs
from mpibloch.job.loading import Overrides
from mpibloch.job.reader import read_job
from mpibloch.parallel.threads import one_thread
from mpibloch.plots import check_picture_path
from mpibloch.plots.alchemi import draw_patterns
from mpibloch.studies.alchemi import site_fractions
from mpibloch.studies.site_report import SiteFractions


def alchemi(
    job: JobSource,
    yields: str | os.PathLike[str] | Mapping[str, Any],
    dopant: str,
    sites: Sequence[str] | None = None,
    *,
    pixel_mrad: float | None = None,
    k_factor: Mapping[str, float] | None = None,
    plot: str | os.PathLike[str] | None = None,
    overrides: Overrides = (),
) -> SiteFractions:
    """The job's edges are the host's lines. `sites` are the candidates; by default, those of these edges.

    `yields` is a table, a folder of images named after their lines, or images by line: {"Mg K": array, …}.
    `k_factor`, such as {"Al K": 1.3}, is Cliff and Lorimer's of the dopant against one host line.
    """
    with guarding_inputs(), one_thread():
        parsed = read_job(job, overrides)
        if plot is not None:
            check_picture_path(plot)
        measured = yields if isinstance(yields, Mapping) else Path(yields).expanduser()
        labels = [sites] if isinstance(sites, str) else sites
        found, patterns = site_fractions(parsed, measured, dopant, labels, pixel_mrad, k_factor)
        if plot is not None:
            draw_patterns(found, patterns, parsed, plot)
    return found
