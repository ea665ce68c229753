"""A series of thicknesses from thin to thick, for `fast`.

A thin foil needs many faint waves. In a thick one they beat too fast to interfere, and they are what makes
its depth integral dear. So there they only add their intensity.
"""

import numpy as np

from mpibloch.arrays import Complexes, Floats, Numbers
from mpibloch.methods.depth import DepthIntegral

THICK = 100.0  # Å; from here on, foils are taken in bands
BAND_RATIO = 2.5  # of the thickest foil of a band to the thinnest
FAINT = 0.1  # times the accuracy: the share of the intensity that a faint wave has at most, in the first band
FAINT_RATIO = 3.5  # of that share from band to band
LAST_BAND = 2


def is_thick(thickness: Floats) -> np.ndarray:
    return thickness >= THICK


class ThinAndThick:
    def __init__(self, thickness: Floats, accuracy: float) -> None:
        """`accuracy` is that of the thick foils, if there are thin ones too. Zero keeps every wave."""
        self._keeps_all = ~is_thick(thickness) | (not accuracy) | is_thick(thickness).all()
        self._all_waves, self._bands = DepthIntegral(thickness[self._keeps_all]), []
        bands = np.searchsorted(THICK * BAND_RATIO ** np.arange(1, LAST_BAND + 1), thickness, "right")
        for band in np.unique(bands[~self._keeps_all]).tolist():
            rows = ~self._keeps_all & (bands == band)
            self._bands.append((rows, DepthIntegral(thickness[rows]), FAINT * accuracy * FAINT_RATIO**band))

    def __call__(
        self, amplitudes: Numbers, channels: int, gamma_in: Numbers, gamma_out: Numbers, decay: float
    ) -> Complexes:
        """As `DepthIntegral`. The faint waves' intensity falls by `decay` per Å."""
        result = np.empty((len(self._keeps_all), len(amplitudes) // channels, channels, channels), complex)
        result[self._keeps_all] = self._all_waves(amplitudes, channels, gamma_in, gamma_out)
        if not self._bands:
            return result
        power_lj = np.einsum("plj,plj->lj", amplitudes, amplitudes.conj()).real
        powers = power_lj.sum(axis=1), power_lj.sum(axis=0)
        for rows, depth, share in self._bands:
            outgoing, incoming = (power >= min(share * power.sum(), power.max()) for power in powers)
            faint = (amplitudes * ~np.outer(outgoing, incoming)).reshape(-1, channels, power_lj.size)
            bright = amplitudes[:, outgoing][:, :, incoming]
            fading = np.exp(-decay * depth.thickness)[:, None, None, None]
            result[rows] = depth(bright, channels, gamma_in[incoming], gamma_out[outgoing])
            result[rows] += fading * (faint @ faint.conj().swapaxes(1, 2))
        return result
