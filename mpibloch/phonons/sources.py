"""Where thermal scattering happens, and what it sees of the elastic wave.

An atom that is displaced scatters the wave δV(r) ψ(r), at the rate ∫ μ |ψ|² with μ = ⟨δV²⟩, the absorptive
potential. μ reaches a few tenths of an Å, over which ψ is nearly Σ c_m φ_m(r) for six functions that are
orthonormal under μ: the principal components of plane waves at the angles of channelling.
"""

from dataclasses import dataclass

import numpy as np

from mpibloch.arrays import Complexes, Floats, Integers, Numbers, phase_factor
from mpibloch.multislice.grid import blurred
from mpibloch.phonons.supercell import SliceAtoms, Species, Supercell

MODES = 6  # 1s, 2p, 2s and 3d in shape: all of second order about the nucleus
FOLD = 12  # of the axis that those plane waves have, which holds every crystal's
_RINGS = (0.0, 1), (5.0, FOLD), (11.0, FOLD)  # of those plane waves: the radius in Å⁻¹, and their number
_WAVES = np.vstack([r * np.exp(2j * np.pi * np.arange(n) / n).view(float).reshape(n, 2) for r, n in _RINGS])
_WEIGHTS = np.repeat([0.25, 0.55 / FOLD, 0.2 / FOLD], [n for _, n in _RINGS])
_TABLE_STEP, _TABLE_END = 0.02, 160.0  # Å⁻¹
FAINT_SOURCE = 0.01  # the share of all thermal scattering below which a species is not followed
MAX_SOURCES = 6  # past this, atoms of one species are not told apart by their columns
COLUMN_WIDTH, COLUMN_SLICES = 0.3, 10  # in Å, and in length, of what counts as an atom's column


@dataclass(frozen=True, eq=False)
class Source:
    """The cell's atoms of one species in alike columns. Their scattered electrons share one response."""

    species: Species
    atoms: Integers
    positions: Floats
    densities: Floats  # of each atom, per Å³
    mu: Floats  # its Fourier transform in Å², at even steps
    basis: Floats  # φ_m = Σ basis[i, m] exp(iq_i·r)

    @property
    def rate(self) -> float:
        """The chance per Å that a plane wave is scattered here."""
        return float(self.mu[0] * self.densities.sum())

    def projector(self, reflections: Floats, q_xn: Floats) -> Complexes:
        """c_m of each beam times the root of the atom's density, as [atom, m, beam]."""
        shapes = self.basis.T @ _between(self.mu, q_xn)
        phases = np.exp(1j * self.positions @ reflections) * np.sqrt(self.densities)[:, None]
        return np.asarray(phases[:, None] * shapes)

    def rounded(self, matrices: Complexes) -> Complexes:
        """The mean of [..., m, m′] over the rotations and mirrors about the beam."""
        overlaps = self.basis.T @ _between(self.mu, _WAVES.T)
        ring = np.arange(FOLD)
        images = [(sign * ring + step) % FOLD for sign in (1, -1) for step in range(FOLD)]
        turns = np.array([overlaps @ self.basis[np.r_[0, 1 + image, 1 + FOLD + image]] for image in images])
        mean = np.einsum("ram,rbn->mnab", turns, turns) / len(turns)
        return np.tensordot(matrices, mean, 2)

    def scattered(self, cell: Supercell, points: SliceAtoms, normals: Floats, turns: Floats) -> Numbers:
        """[2, m, grid]: the sums over these atoms, each with its own displacement and phase, of the scattered
        φ_m and of √(μ/2) φ_m.

        The second is what the Bloch field has lost on its way into the atom, and is still at that atom.
        """
        waves = np.zeros((2, MODES, *cell.grid.shape), np.complex64)
        along_sides = _WAVES @ cell.sides.T
        moved = cell.moved(points.places, normals @ self.species.spread.T)
        for place, displaced, turn in zip(points.places, moved, turns, strict=True):
            rows, columns = (
                np.exp(1j * np.outer((np.arange(n) / n - at + 0.5) % 1 - 0.5, q)).astype(np.complex64)
                for n, at, q in zip(cell.grid.shape, place[::-1], along_sides.T[::-1], strict=True)
            )
            modes = (rows * self.basis.T[:, None].astype("f4")) @ columns.T
            waves += np.exp(2j * np.pi * turn) * self._factors(cell, place, displaced)[:, None] * modes
        return waves

    def _factors(self, cell: Supercell, place: Floats, displaced: Floats) -> Complexes:
        """The factors that turn φ_m into the two waves of `scattered`, for one atom, as [2, grid].

        An atom of phase V scatters exp(iV) − ⟨exp(iV)⟩. The absorption is Born's, ⟨δV²⟩, which is 4% more for
        strontium. That excess was never scattered, so it goes on from where it was, and most of it channels.
        """
        species = self.species
        at_rest = cell.grid.structure(place[None], np.ones(1))
        phase = cell.grid.synthesis(species.phase * at_rest).real
        shaken = cell.grid.synthesis(species.phase * cell.grid.structure(displaced[None], np.ones(1))).real
        mean, square = (blurred(power, species.damping).real for power in (phase, phase**2))
        elastic = blurred(phase_factor(phase), species.damping)
        # It is real, and so does not interfere with the first order of the scattered wave.
        excess = np.sqrt((square - mean**2 - 1 + np.abs(elastic) ** 2).clip(0))
        scattered = (phase_factor(shaken) - elastic) * phase_factor(-mean) + excess
        within = np.sqrt(cell.grid.synthesis(species.mu * at_rest).real.clip(0) / 2)
        # A Bloch wave at the nucleus has met half of the atom's mean potential.
        return np.asarray(np.array([scattered, within]) * phase_factor(mean / 2))


def find_sources(cell: Supercell) -> list[Source]:
    by_species = [_source(cell, s, np.flatnonzero(s.members)) for s in cell.species if s.b_iso > 0]
    by_species = [s for s in by_species if s.rate >= FAINT_SOURCE * sum(s.rate for s in by_species)]
    columns = np.rint(2 * np.log(_column_strengths(cell)))
    by_column = [
        _source(cell, source.species, source.atoms[columns[source.atoms] == column])
        for source in by_species
        for column in np.unique(columns[source.atoms])
    ]
    return by_column if len(by_column) <= MAX_SOURCES else by_species


def _source(cell: Supercell, species: Species, atoms: Integers) -> Source:
    mu = cell.absorptive(species.element, species.b_iso, np.arange(0, _TABLE_END, _TABLE_STEP))
    roots = np.sqrt(_WEIGHTS)[:, None]
    values, vectors = np.linalg.eigh(roots * _between(mu, _WAVES.T) * roots.T)
    values, vectors = values[::-1][:MODES], vectors[:, ::-1][:, :MODES]
    basis = roots * vectors / np.sqrt(values.clip(1e-4 * values[0]))
    return Source(species, atoms, cell.positions[atoms], cell.occupancies[atoms] / cell.volume, mu, basis)


def _between(mu: Floats, q_xn: Floats) -> Floats:
    """∫ μ exp(i(q − q_i)·r) d²r, as [wave i of the basis, n]."""
    gaps = np.sqrt((q_xn[0] - _WAVES[:, :1]) ** 2 + (q_xn[1] - _WAVES[:, 1:]) ** 2) / _TABLE_STEP
    below = gaps.astype(np.intp)
    low, high = mu.take(below, mode="clip"), mu.take(below + 1, mode="clip")
    return np.asarray(low + (gaps - below) * (high - low))


def _column_strengths(cell: Supercell) -> Floats:
    """For each atom of the cell, the projected potential of the atoms that lie straight below it."""
    strengths = sum(s.members * float(s.phase[0, 0]) for s in cell.species) * cell.occupancies
    found = np.ones(len(strengths))
    if len(strengths) > 200:  # so many atoms would make more than MAX_SOURCES
        return found
    for atom, position in enumerate(cell.positions):
        below = cell.slices(cell.positions - position, 0.1, COLUMN_SLICES)
        gaps = ((np.vstack([points.places for points in below]) + 0.5) % 1 - 0.5) @ cell.sides
        near = np.exp(-(gaps**2).sum(axis=1) / (2 * COLUMN_WIDTH**2))
        found[atom] = strengths.max() + near @ strengths[np.concatenate([points.atoms for points in below])]
    return found
