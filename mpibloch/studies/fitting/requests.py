"""`fit` for a pattern: from the user's choices to the search."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpibloch.analysis.response import beam_scales
from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.formats.images import MeasuredImage, as_image, read_pattern
from mpibloch.formats.measured.recording import Region
from mpibloch.job import values
from mpibloch.job.model import Job
from mpibloch.parallel.pool import process_pool
from mpibloch.parallel.team import Team
from mpibloch.simulation.calibration import Mapper
from mpibloch.studies.fitting.measured import compare_settings, paths_of
from mpibloch.studies.fitting.pattern import Pattern
from mpibloch.studies.fitting.pattern_fit import Search, spot_width
from mpibloch.studies.fitting.report import PatternFit
from mpibloch.studies.source import Study, positive

THICKNESS_NM, TILT_RANGE_MRAD = (3.0, 100.0), 3.0
MAX_THICKNESS_NM, MAX_TILT_RANGE_MRAD = 1000, 20


@dataclass(frozen=True)
class PatternOptions:
    pixel_mrad: float | None
    rotation_deg: float
    flip: bool
    centre: Sequence[float] | None
    thickness_nm: Sequence[float] | None
    tilt_range_mrad: float | None

    @property
    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None and np.any(value)]


def fit_pattern(
    study: Study,
    measured: Any,
    edge: int,
    regions: Sequence[Region],
    options: PatternOptions,
    processes: int,
    drawn: bool,
) -> PatternFit:
    job = replace(study.job, edges=(study.job.edges[edge],))
    thickness = THICKNESS_NM if options.thickness_nm is None else _pair("thickness_nm", options.thickness_nm)
    low, high = sorted(positive("thickness_nm", value, MAX_THICKNESS_NM) for value in thickness)
    reach = TILT_RANGE_MRAD if options.tilt_range_mrad is None else options.tilt_range_mrad
    reach = positive("tilt_range_mrad", reach, MAX_TILT_RANGE_MRAD, zero=True)
    rotation = math.radians(_pair("rotation_deg", [options.rotation_deg, 0])[0])
    pattern, centre = study.team.from_first(lambda: _pattern(job, measured, regions, options, rotation))
    with _workers(study.team, math.ceil(positive("processes", processes, 256))) as (mapper, count):
        return Search(job, pattern, centre, (low, high), reach, mapper, count).fit(
            rotation, options.flip, drawn
        )


def _pattern(
    job: Job, measured: Any, regions: Sequence[Region], options: PatternOptions, rotation: float
) -> tuple[Pattern, Floats | None]:
    paths = paths_of(measured)
    if len(regions) > len(paths):
        raise InputError("region: a pattern is the sum over one region of a file")
    read = read_pattern(paths[0], *regions) if paths else MeasuredImage(as_image(measured))
    compare_settings(job, paths[0] if paths else "", read.acquisition, has_aperture=False)
    image, scales = read.values, read.scales
    steps = np.array([scale.mrad(*beam_scales(job)) for scale in scales], float)
    calibrated = np.isfinite(steps).all()
    if options.pixel_mrad is not None:
        steps = positive("pixel_mrad", options.pixel_mrad, 100) * (
            np.sign(steps) if calibrated else np.ones(2)
        )
    elif not calibrated:
        found = (
            f"is calibrated in {scales[0].unit[:20]!r}, which is no angle"
            if scales[0].unit
            else "has no calibration"
        )
        raise InputError(f"{paths[0] if paths else 'the pattern'} {found}; give --pixel-mrad")
    pattern = Pattern.of(image, steps, rotation, options.flip, spot_width(job))
    if np.isfinite(pattern.image).sum() < 100:
        raise InputError("the pattern has too many masked pixels: fewer than 100 whole bins are left")
    centre = None
    if options.centre is not None:
        centre = _pair("centre", options.centre)
    elif calibrated and (scales[0].offset or scales[1].offset):
        centre = np.array([-scale.offset / scale.step for scale in scales])
    return pattern, None if centre is None else pattern.to_mrad @ centre


@contextmanager
def _workers(team: Team, processes: int) -> Iterator[tuple[Mapper, int]]:
    if team.size > 1 or processes == 1:
        yield team.map, team.size
        return
    with process_pool(processes) as pool:
        yield (lambda function, items: list(pool.map(function, items))), processes


def _pair(name: str, given: Any) -> Floats:
    try:
        return np.array(values.vector(2)(given))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
