"""The signal-to-noise ratio of a measurement with one aperture, or with the apertures of a scheme.

    SNR = |signal| / √(counts (1 + background) + (asymmetry · a)² + other²)

For a scheme, the signal is the difference of the magnetic parts and a that of the non-magnetic parts.
`other` is the signal of a site that is to be kept out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpibloch.analysis.schemes import SINGLE, Scheme
from mpibloch.arrays import Floats

COUNTS, SIGNAL, ASYMMETRY, OTHER = range(4)


@dataclass(frozen=True, eq=False)
class Merit:
    scheme: Scheme
    wanted: Floats  # one for the groups of sites whose signal is sought, else zero
    unwanted: Floats
    dose: float
    strength: float  # makes the cross-section absolute
    atoms: Callable[[Floats | float], Floats]  # of each group, in a column 1 Å² wide and so many nm long
    background: float
    asymmetry: float

    @property
    def paired(self) -> bool:
        return self.scheme is not SINGLE

    def parts(self, site_intensity: Floats, site_magnetic: Floats) -> Floats:
        """What one aperture holds, as [COUNTS to OTHER, ...], from the groups along the first axis."""
        signal = site_magnetic if self.paired else site_intensity
        total = site_intensity.sum(axis=0)
        plain = total - site_magnetic.sum(axis=0) if self.paired else 0 * total
        of_wanted, of_unwanted = np.tensordot(self.wanted, signal, 1), np.tensordot(self.unwanted, signal, 1)
        return np.array([total, of_wanted, plain, of_unwanted])

    def combined(self, held: Sequence[Floats]) -> Floats:
        """From the parts in each aperture of the scheme."""
        found = np.zeros(held[0].shape)
        for aperture, parts in zip(self.scheme.apertures, held, strict=True):
            found[COUNTS] += parts[COUNTS] if aperture.moment > 0 else 2 * parts[ASYMMETRY] - parts[COUNTS]
            found[ASYMMETRY] += aperture.sign * parts[ASYMMETRY]
            found[SIGNAL::2] += aperture.sign * aperture.moment * parts[SIGNAL::2]
        return found

    def snr(self, parts: Floats, thickness: Floats | float) -> Floats:
        signal, counting, systematic = self._squares(parts, thickness)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(np.sqrt(signal / (counting + systematic)))

    def dose_for(self, snr: float, parts: Floats, thickness: Floats | float) -> Floats:
        """Infinite where the systematic errors alone keep the ratio below it."""
        signal, counting, systematic = self._squares(parts, thickness)
        room = signal / snr**2 - systematic
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(room > 0, self.dose * counting / room, np.inf)

    def counts(self, thickness: Floats | float) -> Floats:
        """For each Å² of cross-section per atom."""
        return np.asarray(self.dose * self.strength * self.atoms(thickness).sum(axis=0))

    def _squares(self, parts: Floats, thickness: Floats | float) -> tuple[Floats, Floats, Floats]:
        counts, signal, plain, other = parts * self.counts(thickness)
        return signal**2, counts * (1 + self.background), (self.asymmetry * plain) ** 2 + other**2
