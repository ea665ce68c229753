"""From what the user gives to `fit`, to checked data."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.geometry import Geometry
from mpibloch.engine.probes import Mapper
from mpibloch.errors import InputError
from mpibloch.formats.images import SUFFIXES, as_image, read_pattern
from mpibloch.formats.spectra import Curve, read_pair, rising
from mpibloch.job import values
from mpibloch.job.model import Job
from mpibloch.parallel.pool import process_pool
from mpibloch.parallel.team import Team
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


def is_pattern(measured: Any) -> bool:
    if paths := _paths(measured):
        if len(paths) > 1 and any(path.suffix.lower() in SUFFIXES for path in paths):
            raise InputError("give one pattern at a time; a pair of spectra comes as .msa or as columns")
        return paths[0].suffix.lower() in SUFFIXES
    return 3 not in _array(measured).shape


def pair_of(measured: Any) -> tuple[Curve, Curve]:
    if paths := _paths(measured):
        return read_pair(paths)
    array = _array(measured).astype(float)
    energy, upper, lower = array if len(array) == 3 else array.T
    return rising("measured", energy, upper), rising("measured", energy, lower)


def fit_pattern(
    study: Study, measured: Any, edge: int, options: PatternOptions, processes: int, drawn: bool
) -> PatternFit:
    job = replace(study.job, edges=(study.job.edges[edge],))
    thickness = THICKNESS_NM if options.thickness_nm is None else _pair("thickness_nm", options.thickness_nm)
    low, high = sorted(positive("thickness_nm", value, MAX_THICKNESS_NM) for value in thickness)
    reach = TILT_RANGE_MRAD if options.tilt_range_mrad is None else options.tilt_range_mrad
    reach = positive("tilt_range_mrad", reach, MAX_TILT_RANGE_MRAD, zero=True)
    rotation = math.radians(_pair("rotation_deg", [options.rotation_deg, 0])[0])
    pattern, centre = study.team.from_first(lambda: _pattern(job, measured, options, rotation))
    with _workers(study.team, math.ceil(positive("processes", processes, 256))) as (mapper, count):
        return Search(job, pattern, centre, (low, high), reach, mapper, count).fit(
            rotation, options.flip, drawn
        )


def _pattern(
    job: Job, measured: Any, options: PatternOptions, rotation: float
) -> tuple[Pattern, Floats | None]:
    paths = _paths(measured)
    image, scales = read_pattern(paths[0]) if paths else (as_image(measured), None)
    steps = np.array([scale.mrad(Geometry.of(job)) for scale in scales or ()], float)
    calibrated = scales is not None and np.isfinite(steps).all()
    if options.pixel_mrad is not None:
        steps = positive("pixel_mrad", options.pixel_mrad, 100) * (
            np.sign(steps) if calibrated else np.ones(2)
        )
    elif not calibrated:
        found = (
            f"is calibrated in {scales[0].unit[:20]!r}, which is no angle" if scales else "has no calibration"
        )
        raise InputError(f"{paths[0] if paths else 'the pattern'} {found}; give --pixel-mrad")
    pattern = Pattern.of(image, steps, rotation, options.flip, spot_width(job))
    if np.isfinite(pattern.image).sum() < 100:
        raise InputError("the pattern has too many masked pixels: fewer than 100 whole bins are left")
    centre = None
    if options.centre is not None:
        centre = _pair("centre", options.centre)
    elif scales and calibrated and (scales[0].offset or scales[1].offset):
        centre = np.array([-scale.offset / scale.step for scale in scales])
    return pattern, None if centre is None else pattern.to_mrad @ centre


@contextmanager
def _workers(team: Team, processes: int) -> Iterator[tuple[Mapper, int]]:
    if team.size > 1 or processes == 1:
        yield team.map, team.size
        return
    with process_pool(processes) as pool:
        yield (lambda function, items: list(pool.map(function, items))), processes


def _paths(measured: Any) -> list[Path]:
    items = measured if isinstance(measured, list | tuple) else [measured]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        return []
    if len(items) > 2:
        raise InputError(f"give one pattern or two spectra, not {len(items)} files")
    return [Path(item).expanduser() for item in items]


def _array(measured: Any) -> np.ndarray:
    try:
        array = np.squeeze(measured)
    except ValueError:
        array = np.empty(0)
    if array.ndim != 2 or array.dtype.kind not in "fiu":
        raise InputError("measured: expected files, an image, or the three arrays energy, upper and lower")
    return array


def _pair(name: str, given: Any) -> Floats:
    try:
        return np.array(values.vector(2)(given))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
