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
from mpibloch.simulation.simulation import Mapper
from mpibloch.studies.fitting.discs.finding import LEAST_RADIUS, Hints
from mpibloch.studies.fitting.discs.fit import DiscFit
from mpibloch.studies.fitting.discs.picture import Picture
from mpibloch.studies.fitting.discs.rocking import Rocker
from mpibloch.studies.fitting.discs.scene import USUAL_NM, Scene
from mpibloch.studies.fitting.flaws import dark_level, without_flaws
from mpibloch.studies.fitting.measured import compare_settings, paths_of
from mpibloch.studies.fitting.pattern import Pattern
from mpibloch.studies.fitting.pattern_fit import Search, spot_width
from mpibloch.studies.fitting.report import PatternFit
from mpibloch.studies.source import Study, positive

THICKNESS_NM, THICKEST_NM = (3.0, 100.0), 400.0
TILT_RANGE_MRAD, ELASTIC_TILT_RANGE_MRAD = 3.0, 4.0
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
    job = replace(study.job, edges=study.job.edges[edge : edge + 1])
    is_elastic = job.detector.kind == "elastic"
    if is_elastic and not job.beam.convergence:
        raise InputError(
            "beam.convergence_mrad: fit takes an elastic pattern by its discs, so it needs a cone"
        )
    usual = USUAL_NM if is_elastic else THICKNESS_NM
    thickness = usual if options.thickness_nm is None else _pair("thickness_nm", options.thickness_nm)
    low, high = sorted(positive("thickness_nm", value, MAX_THICKNESS_NM) for value in thickness)
    usual_reach = ELASTIC_TILT_RANGE_MRAD if is_elastic else TILT_RANGE_MRAD
    reach = usual_reach if options.tilt_range_mrad is None else options.tilt_range_mrad
    reach = positive("tilt_range_mrad", reach, MAX_TILT_RANGE_MRAD, zero=True)
    rotation = math.radians(_pair("rotation_deg", [options.rotation_deg, 0])[0])
    processes = math.ceil(positive("processes", processes, 256))
    if is_elastic:
        picture, hints, notes = study.team.from_first(
            lambda: _picture(job, measured, regions, options, rotation)
        )
        with _workers(study.team, processes) as (mapper, count):
            found = DiscFit(Scene(Rocker(job, mapper, count), picture, hints, (low, high), reach)).fit()
    else:
        pattern, centre, origin, notes = study.team.from_first(
            lambda: _pattern(job, measured, regions, options, rotation)
        )
        with _workers(study.team, processes) as (mapper, count):
            search = Search(job, pattern, centre, origin, (low, high), reach, mapper, count)
            found = search.fit(drawn)
            if not found.trusted and options.thickness_nm is None:  # thick foils are rare here, and slow
                thicker = replace(search, thickness=(high, THICKEST_NM)).fit(drawn)
                found = thicker if thicker.trusted else found
    return replace(found, notes=(*found.notes, *notes))


@dataclass(frozen=True, eq=False)
class _Read:
    name: str
    image: MeasuredImage
    steps: Floats | None  # of the columns and the rows, in mrad
    centre: Floats | None  # the user's column and row of 000


def _read(job: Job, measured: Any, regions: Sequence[Region], options: PatternOptions) -> _Read:
    paths = paths_of(measured)
    if len(regions) > len(paths):
        raise InputError("region: a pattern is the sum over one region of a file")
    image = read_pattern(paths[0], *regions) if paths else MeasuredImage(as_image(measured))
    compare_settings(job, paths[0] if paths else "", image.acquisition, has_aperture=False)
    own = np.array([scale.mrad(*beam_scales(job)) for scale in image.scales], float)
    steps = own if np.isfinite(own).all() else None
    if options.pixel_mrad is not None:
        steps = positive("pixel_mrad", options.pixel_mrad, 100) * (
            np.ones(2) if steps is None else np.sign(own)
        )
    centre = None if options.centre is None else _pair("centre", options.centre)
    return _Read(str(paths[0]) if paths else "the pattern", image, steps, centre)


def _pattern(
    job: Job, measured: Any, regions: Sequence[Region], options: PatternOptions, rotation: float
) -> tuple[Pattern, Floats | None, Floats | None, list[str]]:
    """With the user's 000 and the file's origin if that lies in the image, as columns and rows; and notes."""
    read = _read(job, measured, regions, options)
    scales, values = read.image.scales, read.image.values
    if read.steps is None:
        unit = scales[0].unit
        found = f"is calibrated in {unit[:20]!r}, which is no angle" if unit else "has no calibration"
        raise InputError(f"{read.name} {found}; give --pixel-mrad")
    values, notes = without_flaws(values, spot_width(job) / np.abs(read.steps).max())
    pattern = Pattern.of(values, read.steps, rotation, options.flip, spot_width(job))
    if np.isfinite(pattern.image).sum() < 100:
        raise InputError("the pattern has too many masked pixels: fewer than 100 whole bins are left")
    origin = np.array([-scale.offset / (scale.step or 1) for scale in scales])
    is_inside = ((origin > 0) & (origin < values.shape[::-1])).all()
    return pattern, read.centre, origin if is_inside else None, notes


def _picture(
    job: Job, measured: Any, regions: Sequence[Region], options: PatternOptions, rotation: float
) -> tuple[Picture, Hints, list[str]]:
    read = _read(job, measured, regions, options)
    values, notes = without_flaws(read.image.values, LEAST_RADIUS)
    if np.isfinite(values).mean() < 0.2:
        raise InputError(f"{read.name} has too many masked or saturated pixels")
    pixel = None if read.steps is None else math.sqrt(abs(read.steps.prod()))
    aspect = np.ones(2) if read.steps is None or pixel is None else read.steps / pixel
    centre = None if read.centre is None else aspect * read.centre
    if read.centre is not None and not ((read.centre >= 0) & (read.centre < values.shape[::-1])).all():
        raise InputError(
            f"centre: 000 must lie in the image, of {values.shape[1]} columns and {len(values)} rows"
        )
    dark, hints = (
        dark_level(values),
        Hints(pixel, options.pixel_mrad is not None, rotation, options.flip, centre),
    )
    return Picture(values - dark, aspect, dark), hints, notes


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
