"""Whether a layer's lattice matches that of the main crystal along their interface."""

from dataclasses import replace

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.geometry import Geometry
from mpibloch.bloch.medium import Medium
from mpibloch.crystal.crystal import Crystal

ROUNDING = 5e-4  # of a reflection's length: a misfit below it comes from typing few digits
EXACT = 1e-8  # likewise: one below it is none
SHORTEST = 12  # reflections, by which a match is judged


def misfit(layer: Medium, main: Medium) -> float:
    """The least relative gap between a short reflection of the layer and one of the main crystal."""
    least = float(_sizes(*_gaps(layer, main)).min(initial=1))
    return least if least > EXACT else 0.0


def matched(layer: Medium, main: Medium) -> Medium:
    """The layer, strained along the interface if only rounding keeps its reflections from the main ones."""
    reflections, gaps = _gaps(layer, main)
    sizes = _sizes(reflections, gaps)
    near = sizes < ROUNDING
    if not (sizes[near] > EXACT).any():
        return layer
    strain = np.linalg.lstsq(reflections[near], gaps[near], rcond=10 * ROUNDING)[0]
    if _sizes(reflections, gaps - reflections @ strain)[near].max() > EXACT:  # they are near by chance
        return layer
    geometry, structure = layer.geometry, layer.crystal.structure
    in_crystal = geometry.axes.T @ (np.eye(3) + strain) @ geometry.axes
    structure = replace(structure, lattice=structure.lattice @ np.linalg.inv(in_crystal).T)
    geometry = replace(geometry, reciprocal=structure.reciprocal @ geometry.axes.T)
    return replace(layer, crystal=replace(layer.crystal, structure=structure), geometry=geometry)


def _gaps(layer: Medium, main: Medium) -> tuple[Floats, Floats]:
    """The layer's shortest reflections across the beam, and the way from each to the nearest of the main
    crystal's, along the interface. Both are [n, 3]."""
    own, others = (_across_beam(one.crystal, one.geometry) for one in (layer, main))
    own = own[np.linalg.norm(own, axis=1).argsort()[:SHORTEST]]
    normal = main.geometry.normal
    gaps = np.vstack([others, [1e3, 0, 0]]) - own[:, None]
    gaps -= (gaps @ normal)[..., None] * normal
    return own, gaps[np.arange(len(own)), np.linalg.norm(gaps, axis=2).argmin(axis=1)]


def _across_beam(crystal: Crystal, geometry: Geometry) -> Floats:
    steps = np.indices((9, 9, 9)).reshape(3, -1).T - 4
    g = steps @ (2 * np.pi * crystal.cell.inverse.T) @ geometry.axes.T
    return np.asarray(g[np.abs(g[:, 2]) < 0.25 * np.linalg.norm(g, axis=1)])


def _sizes(reflections: Floats, gaps: Floats) -> Floats:
    return np.asarray(np.linalg.norm(gaps, axis=1) / np.linalg.norm(reflections, axis=1))
