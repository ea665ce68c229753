"""`fit` for a pattern: from the user's choices to the search."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.formats.images import MeasuredImage, as_image, read_pattern
from mpibloch.formats.measured.recording import Region
from mpibloch.job import values
from mpibloch.job.model import Job
from mpibloch.parallel.pool import process_pool
from mpibloch.parallel.team import Team
from mpibloch.simulation.simulation import Mapper
from mpibloch.studies.fitting.core_loss.fit import CoreLossFit, spot_width
from mpibloch.studies.fitting.discs.fit import DiscFit
from mpibloch.studies.fitting.discs.problem import USUAL_NM
from mpibloch.studies.fitting.discs.rims import LEAST_RADIUS
from mpibloch.studies.fitting.flaws import dark_level, without_flaws
from mpibloch.studies.fitting.image import BinnedImage, Hints
from mpibloch.studies.fitting.measured import compare_settings, paths_of, pixel_steps
from mpibloch.studies.fitting.report import PatternFit
from mpibloch.studies.source import Study, checked, positive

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
    job = replace(study.job.with_bloch_waves(), edges=study.job.edges[edge : edge + 1])
    is_elastic = not job.edges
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
    processes = math.ceil(positive("processes", processes, 256))
    image, hints, notes = study.team.from_first(lambda: _read(job, measured, regions, options, is_elastic))
    with _workers(study.team, processes) as (mapper, count):
        if is_elastic:
            found = DiscFit(job, image, hints, (low, high), reach, mapper, count).fit()
        else:
            thickest = THICKEST_NM if options.thickness_nm is None else high
            search = CoreLossFit(job, image, hints, (low, thickest), reach, mapper, count, (low, high))
            found = search.fit(drawn)
            if not found.trusted and thickest > high:  # thick foils are rare here, and slow
                thicker = replace(search, grid=(high, thickest)).fit(drawn)
                found = thicker if thicker.trusted else found
    return replace(found, notes=(*found.notes, *notes))


def _read(
    job: Job, measured: Any, regions: Sequence[Region], options: PatternOptions, is_elastic: bool
) -> tuple[BinnedImage, Hints, list[str]]:
    """Without the camera's flaws, and with notes on those."""
    paths = paths_of(measured)
    if len(regions) > len(paths):
        raise InputError("region: a pattern is the sum over one region of a file")
    name = paths[0] if paths else "the pattern"
    read = read_pattern(paths[0], *regions) if paths else MeasuredImage(as_image(measured))
    compare_settings(job, paths[0] if paths else "", read.acquisition, has_aperture=False)
    steps, sides = pixel_steps(job, read, options.pixel_mrad), read.values.shape[::-1]
    pixel = None if steps is None else math.sqrt(abs(steps.prod()))
    aspect = np.ones(2) if steps is None or pixel is None else steps / pixel
    centre = None if options.centre is None else _pair("centre", options.centre)
    origin = np.array([-scale.offset / (scale.step or 1) for scale in read.scales])
    hints = Hints(
        pixel,
        options.pixel_mrad is not None,
        math.radians(_pair("rotation_deg", [options.rotation_deg, 0])[0]),
        options.flip,
        None if centre is None else aspect * centre,
        aspect * origin if ((origin > 0) & (origin < sides)).all() else None,
    )
    if is_elastic:
        values, notes = without_flaws(read.values, LEAST_RADIUS)
        if np.isfinite(values).mean() < 0.2:
            raise InputError(f"{name} has too many masked or saturated pixels")
        if centre is not None and not ((centre >= 0) & (centre < sides)).all():
            raise InputError("centre: 000 must lie in the image, of {} columns and {} rows".format(*sides))
        dark = dark_level(values)  # anew, since hot pixels move it
        return BinnedImage(values - dark, aspect, dark), hints, notes
    if steps is None:
        unit = read.scales[0].unit
        found = f"is calibrated in {unit[:20]!r}, which is no angle" if unit else "has no calibration"
        raise InputError(f"{name} {found}; give --pixel-mrad")
    width = spot_width(job) / np.abs(steps).max()
    values, notes = without_flaws(read.values, width)
    # A bin stays well below the width of a spot, so that its middle stands for its mean.
    image = BinnedImage(values, aspect).binned(min(int(width / 2.5), min(sides) // 24), whole=True)
    if np.isfinite(image.values).sum() < 100:
        raise InputError("the pattern has too many masked pixels: fewer than 100 whole bins are left")
    return image, hints, notes


@contextmanager
def _workers(team: Team, processes: int) -> Iterator[tuple[Mapper, int]]:
    if team.size > 1 or processes == 1:
        yield team.map, team.size
        return
    with process_pool(processes) as pool:
        yield (lambda function, items: list(pool.map(function, items))), processes


def _pair(name: str, given: Any) -> Floats:
    return np.array(checked(name, given, values.vector(2)))
