"""X-ray counts against tilt as images, one for each line: which image is which."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch.analysis.response import beam_scales
from mpibloch.arrays import Floats
from mpibloch.errors import InputError, listing
from mpibloch.formats.images import MeasuredImage, as_image, read_pattern
from mpibloch.formats.measured.files import is_binary
from mpibloch.job.model import Job
from mpibloch.studies.fitting.measured import compare_settings
from mpibloch.studies.source import positive
from mpibloch.studies.yield_table import Line, parse_line

Images = Path | Mapping[str, Any]  # a folder, or a file or an array by the name of each line


@dataclass(frozen=True, eq=False)
class YieldImages:
    counts: Floats  # [line, row, column]; NaN where any image is masked
    steps: Floats  # in mrad from column to column and from row to row, as far as they are known


def read_yield_images(given: Images, job: Job, lines: list[Line], pixel_mrad: float | None) -> YieldImages:
    if isinstance(given, Path):
        named = [(path.stem, path) for path in sorted(given.iterdir()) if is_binary(path)]
    else:
        named = [(str(name), image) for name, image in given.items()]
    images = [_read(*_image_of(named, line, lines)) for line in lines]
    if len({image.values.shape for image in images}) > 1:
        sizes = (f"{' '.join(line)} {image.values.shape}" for line, image in zip(lines, images, strict=True))
        raise InputError(f"yields: the images differ in size: {', '.join(sizes)}")
    compare_settings(job, f"the image of {' '.join(lines[0])}", images[0].acquisition, has_aperture=False)
    steps = np.abs(np.array([scale.mrad(*beam_scales(job)) for scale in images[0].scales], float))
    if pixel_mrad is not None:
        steps = np.full(2, positive("pixel_mrad", pixel_mrad, 100))
    elif not np.isfinite(steps).all():
        raise InputError("yields: the images are not calibrated in angles; give --pixel-mrad, to within 25%")
    counts = np.array([image.values for image in images])
    counts[:, np.isnan(counts).any(axis=0)] = np.nan
    for line, values in zip(lines, counts, strict=True):
        if not np.nansum(values) > 0:
            raise InputError(f"yields: the image of {' '.join(line)} holds no signal")
    return YieldImages(counts, steps)


def _image_of(named: list[tuple[str, Any]], line: Line, lines: list[Line]) -> tuple[str, Any]:
    found = [item for item in named if parse_line(item[0]) == line]
    if not found and [element for element, _ in lines].count(line[0]) == 1:
        found = [item for item in named if parse_line(item[0]) == (line[0], None)]
    if len(found) != 1:
        cause, names = "more than one image" if found else "no image", [name for name, _ in found or named]
        raise InputError(
            f"yields: {cause} for {' '.join(line)} among {listing(names) or 'none'}; "
            'name each after its line, as in "Fe K.tif"'
        )
    return found[0]


def _read(name: str, image: Any) -> MeasuredImage:
    if isinstance(image, str | os.PathLike):
        return read_pattern(Path(image).expanduser())
    try:
        return MeasuredImage(as_image(image))
    except InputError as error:
        raise InputError(f"yields, {name}: {error}") from None
