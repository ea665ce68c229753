"""One arrangement of frozen phonons in a supercell, by Einstein's model, as the T = exp(iV) of each slice.

The mean of |ψ|² over arrangements is the whole intensity, and |⟨ψ⟩|² is its elastic part. This is the
"quantum excitation of phonons" model; see Zeiger, Barthel, Allen and Rusz, arXiv:2304.13510.
"""

import numpy as np

from mpibloch.arrays import Complexes, phase_factor
from mpibloch.phonons.supercell import SliceAtoms, Supercell

SEED = 1905
ENTRANCES = 30.0  # Å, longer than a cell: the surface cuts the lattice at a random height within it


class Arrangement:
    def __init__(self, cell: Supercell, number: int) -> None:
        self._cell, self.random = cell, np.random.default_rng([SEED, number])
        self.entrance = ENTRANCES * self.random.random()

    def transmission(self, points: SliceAtoms) -> Complexes:
        """A partly filled site scatters diffusely as its share of atoms."""
        cell, grid = self._cell, self._cell.grid
        total = np.zeros(grid.shape, np.complex64)
        for species in cell.species:
            if not len((own := points.among(species.members)).atoms):
                continue
            filled = cell.occupancies[own.atoms]
            moved = cell.moved(own.places, self.random.standard_normal(own.places.shape) @ species.spread.T)
            shaken = grid.structure(moved, np.sqrt(filled))
            if filled.min() < 1:
                shaken += species.damping * grid.structure(own.places, filled - np.sqrt(filled))
                total += 1j * species.beyond * grid.structure(moved, filled) + species.phase * shaken
            else:
                total += (species.phase + 1j * species.beyond) * shaken
        return phase_factor(grid.synthesis(total))
