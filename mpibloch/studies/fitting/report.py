"""What the fit of a pattern finds."""

from dataclasses import dataclass, field

import numpy as np

from mpibloch.analysis.uncertainty import with_error
from mpibloch.arrays import Floats
from mpibloch.results.display import Printed


@dataclass(frozen=True, eq=False)
class PatternFit(Printed):
    """`errors` holds a standard deviation under the name of each number."""

    thickness_nm: float
    tilt_mrad: tuple[float, float]  # the job's beam.tilt, with unit = "mrad"
    centre: tuple[float, float]  # the column and the row of 000, from 0
    scale: float  # a pixel's value for each unit of the model
    background: float  # in one pixel
    rotation_deg: float
    pixel_mrad: float
    errors: dict[str, Floats]
    misfit: float  # the model's relative error, beyond the counting noise
    notes: tuple[str, ...]
    _pictures: Floats = field(repr=False)  # [x, y, data, model, residual in σ; row, column]
    _mrad_per_g: float = field(repr=False)
    blur_pixels: float = 0.0  # the standard deviation of the camera's blur
    flip: bool = False  # the image is mirrored
    unexplained: float = 0.0  # the share of the pattern's structure, beyond the noise, that the model misses
    # Where discs lie apart and show fringes: the correlation of these with the model's, without the noise.
    fringes: float | None = None
    trusted: bool = True  # the model describes the pattern
    # Of an elastic pattern of a crystal without a centre: 1 if it points as the job and the given rotation
    # and flip have it, −1 if the other way, and 0 if the pattern does not tell.
    polarity: int | None = None
    _is_elastic: bool = field(default=False, repr=False)

    def __str__(self) -> str:
        def measured(name: str, factor: float = 1) -> str:
            pairs = zip(np.ravel(getattr(self, name)), np.ravel(self.errors[name]), strict=True)
            return ", ".join(with_error(value * factor, error * factor) for value, error in pairs)

        unit = "unit of the model, in 1/sr" if self._is_elastic else "Å²/sr"
        mirror = ", mirrored" if self.flip else ""
        return "\n".join([
            f"thickness   {measured('thickness_nm')} nm",
            f"tilt x, y   {measured('tilt_mrad')} mrad   ({measured('tilt_mrad', 1 / self._mrad_per_g)} g)",
            f"centre      {measured('centre')} (column, row)",
            f"scale       {measured('scale')} per {unit}",
            f"background  {measured('background')}",
            f"rotation    {measured('rotation_deg')}°{mirror}",
            f"pixel       {measured('pixel_mrad')} mrad",
            f"blur        {self.blur_pixels:.2f} pixels",
            f"misfit      {self.misfit:.1%} beyond the counting noise",
            f"unexplained {self.unexplained:.1%} of the pattern's structure",
            *([] if self.fringes is None else [f"fringes     {self.fringes:.2f} correlated with the model"]),
            *self.notes,
        ])  # fmt: skip
