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
    scale: float  # a pixel's value for each Å²/sr of the model
    background: float  # in one pixel
    rotation_deg: float
    pixel_mrad: float
    errors: dict[str, Floats]
    misfit: float  # the model's relative error, beyond the counting noise
    notes: tuple[str, ...]
    _pictures: Floats = field(repr=False)  # [x, y, data, model, residual in σ; row, column]
    _mrad_per_g: float = field(repr=False)

    def __str__(self) -> str:
        def measured(name: str, factor: float = 1) -> str:
            pairs = zip(np.ravel(getattr(self, name)), np.ravel(self.errors[name]), strict=True)
            return ", ".join(with_error(value * factor, error * factor) for value, error in pairs)

        return "\n".join([
            f"thickness   {measured('thickness_nm')} nm",
            f"tilt x, y   {measured('tilt_mrad')} mrad   ({measured('tilt_mrad', 1 / self._mrad_per_g)} g)",
            f"centre      {measured('centre')} (column, row)",
            f"scale       {measured('scale')} per Å²/sr",
            f"background  {measured('background')}",
            f"rotation    {measured('rotation_deg')}°",
            f"pixel       {measured('pixel_mrad')} mrad",
            f"misfit      {self.misfit:.1%} beyond the counting noise",
            *self.notes,
        ])  # fmt: skip
