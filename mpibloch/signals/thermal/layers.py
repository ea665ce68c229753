"""Scattered electrons in a stack.

They are followed through a run: adjacent slabs of one crystal, such as a film and its dead layers. In any
other slab they have lost their place on the columns, and meet its atoms as plane waves do.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from mpibloch.arrays import Floats
from mpibloch.crystal.potential import Potential
from mpibloch.crystal.scattering import elastic_factor
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.specimen import Slab, Stack
from mpibloch.signals.thermal import rings

KICKS, KICK_AZIMUTHS = 300, 24  # of the integral over one scattering event


def runs(stack: Stack) -> list[range]:
    """Those that scatter thermally."""
    found: list[range] = []
    for number, slab in enumerate(stack.slabs):
        if found and found[-1].stop == number and _is_one_crystal(stack.slabs[number - 1], slab):
            found[-1] = range(found[-1].start, number + 1)
        elif slab.medium.crystal.absorption == "tds":
            found.append(range(number, number + 1))
    return found


def run_thickness(stack: Stack, run: range) -> Floats:
    return np.asarray(stack.depths[run.stop] - stack.depths[run.start])


def as_one_crystal(experiment: Experiment) -> Experiment:
    """For what tells no atoms apart: with one slab for all the crystals, if they are one and share their
    beams."""
    stack, found = experiment.stack, runs(experiment.stack)
    has_own_beams = any(layer.has_own_reflections for layer in experiment.layers if not layer.amorphous)
    if len(stack.crystals) == 1 or [list(run) for run in found] != [stack.crystals] or has_own_beams:
        return experiment
    sample = replace(experiment.sample, thickness=run_thickness(stack, found[0]))
    return replace(
        experiment, sample=sample, layers=tuple(layer for layer in experiment.layers if layer.amorphous)
    )


def _is_one_crystal(first: Slab, second: Slab) -> bool:
    def facts(slab: Slab) -> list[Floats]:
        cell, axes = slab.medium.crystal.cell, slab.medium.geometry.axes
        places = np.vstack([cell.lattice, cell.origin, cell.positions]) @ axes.T
        return [places, cell.occupancies, axes @ cell.displacements @ axes.T]

    one, other = first.medium.crystal, second.medium.crystal
    return (one.absorption, one.cell.elements) == (other.absorption, other.cell.elements) and all(
        np.allclose(a, b, rtol=0, atol=1e-6) for a, b in zip(facts(first), facts(second), strict=True)
    )


class Passage:
    """Of plane waves through some slabs: matrices [foil, ring or tail, ring or tail] that act from the right.

    Bragg scattering is left out. It moves an electron by much less than the diffuse intensity is wide.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._slabs = experiment, experiment.stack.slabs
        self._paths = experiment.stack.thicknesses / experiment.geometry.normal[2]

    def whole(self, slabs: Iterable[int]) -> Floats:
        slabs = list(slabs)
        return self._spread(slabs, slabs)

    def cold(self, slabs: Iterable[int]) -> Floats:
        """Of the electrons that no phonon scatters there."""
        slabs = list(slabs)
        return self._spread(slabs, [slab for slab in slabs if self._slabs[slab].amorphous])

    def straight(self, slabs: Iterable[int]) -> Floats:
        """[foil, 1, 1]: the share that nothing scatters."""
        slabs = list(slabs)
        return np.asarray(np.exp(-self._rates[slabs] @ self._paths[slabs])[:, None, None])

    def _spread(self, slabs: list[int], kept: list[int]) -> Floats:
        if not kept:
            return np.asarray(self.straight(slabs) * np.eye(rings.RINGS + 1))
        events = np.tensordot(self._rates[kept, None] * self._paths[kept], self._events[kept], (0, 0))
        return np.asarray(self.straight(slabs) * expm(events))

    @cached_property
    def _rates(self) -> Floats:
        """Per Å, as the Bloch field has them."""
        energy, k = self._experiment.beam.energy, self._experiment.geometry.wavenumber
        potentials = (Potential(slab.medium.crystal, energy) for slab in self._slabs)
        return np.array([potential.optical(np.zeros((3, 1)))[0].imag / k for potential in potentials])

    @cached_property
    def _events(self) -> Floats:
        """[slab, ring before, ring after] of one event. What a plain α absorbs is lost."""
        q = np.geomspace(0.02, self._experiment.geometry.wavenumber, KICKS)
        kicks = np.outer(q, np.exp(1j * np.pi * (np.arange(KICK_AZIMUTHS) + 0.5) / KICK_AZIMUTHS))
        landings = rings.shares(np.abs(np.add.outer(rings.MIDDLES, kicks))).mean(axis=3)
        chances = np.array([q**2 * self._scattering(slab, q) for slab in self._slabs])
        return np.einsum("sq,abq->sba", chances / chances.sum(axis=1, keepdims=True).clip(1e-300), landings)

    def _scattering(self, slab: Slab, q: Floats) -> Floats:
        """Per unit of area in q, but for a factor."""
        if slab.amorphous:
            return slab.amorphous.scattering(self._experiment.beam.energy, q)
        cell, s_squared, total = slab.medium.crystal.cell, (q / 4 / np.pi) ** 2, np.zeros(len(q))
        if slab.medium.crystal.absorption == "tds":
            for element, share, b in zip(cell.elements, cell.occupancies, cell.displacements, strict=True):
                diffuse = -np.expm1(-2 * np.trace(b) / 3 * s_squared)
                total += share * elastic_factor(element, "mott-bethe", s_squared) ** 2 * diffuse
        return total
