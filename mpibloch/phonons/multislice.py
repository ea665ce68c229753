"""Waves through the slices of a supercell, in one arrangement of frozen phonons by Einstein's model:

    ψ ← P ⊗ (T ψ),   T = exp(iV)

The mean of |ψ|² over arrangements is the whole intensity, and |⟨ψ⟩|² is its elastic part. This is the
"quantum excitation of phonons" model; see Zeiger, Barthel, Allen and Rusz, arXiv:2304.13510.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from mpibloch.arrays import Complexes, Floats, phase_factor
from mpibloch.metering import Meter
from mpibloch.phonons.supercell import APERTURE, SliceAtoms, Supercell

SEED = 1905
ENTRANCES = 30.0  # Å, longer than a cell: the surface cuts the lattice at a random height within it


class Multislice:
    def __init__(self, cell: Supercell, centre: Floats, arrangement: int, meter: Meter) -> None:
        """The waves' q counts from the transverse wave vector `centre`."""
        self._cell, self._meter = cell, meter
        self.random = np.random.default_rng([SEED, arrangement])
        self.entrance = ENTRANCES * self.random.random()
        across = (cell.q_xn[0] + centre[0]) ** 2 + (cell.q_xn[1] + centre[1]) ** 2
        phase = cell.spacing * (np.sqrt(np.maximum(cell.k**2 - across, 0)) - cell.k)
        self._propagator = (np.exp(1j * phase) * (cell.q < APERTURE)).astype(np.complex64)

    def propagated(self, waves: Complexes, look: Callable[[Complexes], None] | None = None) -> Complexes:
        """The waves at the next slice; the given ones are overwritten. `look` sees their transforms."""
        with self._meter.step("slice", waves.size):
            transforms = fft.fft2(waves, norm="ortho", overwrite_x=True)
            transforms *= self._propagator
            if look:
                look(transforms)
            return np.asarray(fft.ifft2(transforms, norm="ortho", overwrite_x=True))

    def frozen(self, points: SliceAtoms) -> Complexes:
        """T with frozen phonons. A partly filled site scatters diffusely as its share of atoms."""
        cell = self._cell
        total = np.zeros(self._cell.shape, np.complex64)
        for species in cell.species:
            if not len((own := points.among(species.members)).atoms):
                continue
            filled = cell.occupancies[own.atoms]
            moved = cell.moved(own.places, self.random.standard_normal(own.places.shape) @ species.spread.T)
            shaken = cell.structure(moved, np.sqrt(filled))
            if filled.min() < 1:
                shaken += species.damping * cell.structure(own.places, filled - np.sqrt(filled))
                total += 1j * species.beyond * cell.structure(moved, filled) + species.phase * shaken
            else:
                total += (species.phase + 1j * species.beyond) * shaken
        return phase_factor(cell.synthesis(total))

    def mean(self, points: SliceAtoms) -> Complexes:
        """T with the Bloch waves' Debye–Waller factors and absorption."""
        cell = self._cell
        total = np.zeros(self._cell.shape, np.complex64)
        for species in cell.species:
            if len((own := points.among(species.members)).atoms):
                optical = species.phase * species.damping + 0.5j * species.mu
                total += optical * cell.structure(own.places, cell.occupancies[own.atoms])
        return phase_factor(cell.synthesis(total))
