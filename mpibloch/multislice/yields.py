"""X-ray yields of one pass: Σ_u ∫ d²r μ(r − u) |ψ(r)|² over the ionised atoms, as [place, foil, group].

The electrons that have been absorbed go on ionising as plane waves, as in mpibloch/signals/edx.py. Those of a
probe stay near it.
"""

from functools import partial

import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.inelastic.ionisation import Ionisation
from mpibloch.multislice.box import area
from mpibloch.multislice.foils import Slice
from mpibloch.multislice.illumination import Lit
from mpibloch.multislice.passage import Passage, counted
from mpibloch.multislice.solver import Pass, SliceSolver

MIXING = 0.01  # what a product of two plane waves costs, over the step of one
LOST_SPREAD = 7.0  # Å, as 70 mrad over 10 nm. In a cell of up to 13 Å they are spread evenly, to 1%.


def yields(solver: SliceSolver, one: Pass, mus: list[Ionisation], group_counts: list[int]) -> Floats:
    """The groups of all the edges are in one row."""
    passage, places = solver.passage(one), solver.scan.places[solver.places(one)]
    values = np.zeros((len(places), len(solver.specimen.stack.series), sum(group_counts)))
    firsts = np.cumsum([0, *group_counts[:-1]])
    plain = np.repeat([mu.values[0] for mu in mus], group_counts)
    near = passage.grid.g[
        np.hypot(*passage.grid.g.T) < 3.7 / LOST_SPREAD * bool(solver.experiment.probe) + 1e-9
    ]
    spread = np.exp(-1j * places @ near.T - (LOST_SPREAD**2 / 2) * (near**2).sum(axis=1))
    for lit in solver.lit(one, passage.grid, MIXING):
        entering = lit.currents * (one.arrangement is None)
        for layer, foils, batches in passage.down(lit.entering):
            if layer is None or (layer.atoms.groups < 0).all():
                continue
            key = passage.transmissions, layer.content, "μ"
            groups, maps = solver.store.get(key, partial(_maps, solver, passage, layer, mus, firsts))
            with solver.meter.step("density", batches[0].padded * passage.grid.pixels):
                found = _expected(lit, counted(batches).fields(), maps)
            found[:, -1] = entering - found[:, -1]
            by_place = np.zeros((len(places), len(maps)))
            lit.add(by_place, found)
            atoms_near = (
                spread @ (np.exp(1j * near @ layer.atoms.entries.T) @ _members(layer, firsts, groups))
            ).real
            total = by_place[:, :-1] + by_place[:, -1:] * atoms_near * plain[groups]
            values[:, foils[:, None], groups] += total[:, None]
    return values / area(one.sides)


def _members(layer: Slice, firsts: Integers, groups: Integers) -> Floats:
    """The occupancy that each of the slice's atoms has in each of these groups."""
    own = np.where(layer.atoms.groups < 0, -1, layer.atoms.groups + firsts)
    return np.asarray((own[..., None] == groups).any(axis=1) * layer.atoms.occupancies[:, None])


def _maps(
    solver: SliceSolver, passage: Passage, layer: Slice, mus: list[Ionisation], firsts: Integers
) -> tuple[Integers, Numbers]:
    """The slice's groups, and their weights of |ψ|² as [group, pixel]. A last row gives the current."""
    transmissions, grid = passage.transmissions, passage.grid
    groups = np.unique((layer.atoms.groups + firsts)[layer.atoms.groups >= 0])
    maps = np.ones((len(groups) + 1, grid.pixels), np.float32)
    for row, (group, occupancies) in enumerate(zip(groups, _members(layer, firsts, groups).T, strict=True)):
        total = np.zeros(grid.shape, complex)
        for scatterer in np.unique(layer.atoms.scatterers[occupancies > 0]):
            own = (occupancies > 0) & (layer.atoms.scatterers == scatterer)
            damping = transmissions.damping(solver.specimen.scatterers[scatterer])
            total += damping * grid.structure(layer.places[own], occupancies[own])
        total *= mus[firsts.searchsorted(group, "right") - 1](transmissions.q_length) * transmissions.is_held
        maps[row] = grid.synthesis(total).real.ravel() * grid.area
    maps[:-1] *= np.abs(transmissions(layer, None)).ravel()  # half of the atom's own absorption
    return groups, maps / grid.pixels


def _expected(lit: Lit, fields: Numbers, maps: Numbers) -> Floats:
    """Σ_r map |ψ|² as [output, map]."""
    fields = fields.reshape(-1, fields.shape[-1])
    if lit.mix is None:
        squares = np.square(fields.view(np.float32), out=fields.view(np.float32))
        return np.asarray(
            (maps @ squares).reshape(len(maps), -1, 2).sum(axis=2).T[: lit.entering.count], float
        )
    fields = fields[:, : len(lit.mix)]
    conjugates = fields.conj().T
    return np.transpose(
        [((conjugates * one @ fields @ lit.mix) * lit.mix.conj()).real.sum(axis=0) for one in maps]
    )
