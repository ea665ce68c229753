"""From a job's edges to transitions: one loss, one form factor, the atoms, and the weights W."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpibloch.arrays import Floats
from mpibloch.bloch.geometry import Geometry
from mpibloch.constants import BOHR_RADIUS, lorentz_factor, wavenumber
from mpibloch.crystal.cell import OPERATION_TOLERANCE, Cell
from mpibloch.crystal.structure import Site
from mpibloch.inelastic.channels import FormFactor, Line, pack
from mpibloch.inelastic.dipole import dipole_lines
from mpibloch.job.model import Edge, Job


@dataclass(frozen=True, eq=False)
class SiteGroup:
    """Atoms of one label that have the same W."""

    sites: tuple[Site, ...]
    share: float  # of the edge's atoms, by occupancy

    @property
    def label(self) -> str:
        return self.sites[0].label


@dataclass(frozen=True, eq=False)
class Atoms:
    """An edge's atoms within the primitive cell."""

    positions: Floats  # [u, 3] in the beam's frame, from the origin of `Cell`
    shares: Floats  # [s, u], adding up to one
    on_centres: bool  # every exp(i g·u) is ±1

    @cached_property
    def at_origin(self) -> bool:
        return len(self.positions) == 1 and bool(np.abs(self.positions).max() < 1e-12)


@dataclass(frozen=True, eq=False)
class Transition:
    edge: int
    loss: float
    form_factor: FormFactor
    atoms: Atoms
    prefactor: float  # C
    weights: Floats  # pack(W*) as [2, s, c, c]: for the intensity, and for its magnetic part


def site_groups(job: Job, edge: Edge) -> list[SiteGroup]:
    members: dict[tuple, list[Site]] = {}
    for site in job.crystal.structure.sites:
        if (
            site.element == edge.element
            and site.occupancy > 0
            and (not edge.sites or site.label in edge.sites)
        ):
            moment = () if site.moment_direction is None else tuple(site.moment_direction.round(9))
            # Tensors and axial vectors do not feel an inversion.
            proper = site.rotation * np.linalg.det(site.rotation)
            rotation = tuple(proper.round(6).flat) if edge.frame == "crystal" else ()
            members.setdefault((site.label, moment, rotation), []).append(site)
    occupancies = [sum(site.occupancy for site in sites) for sites in members.values()]
    shares = np.array(occupancies) / sum(occupancies)
    return [SiteGroup(tuple(sites), share) for sites, share in zip(members.values(), shares, strict=True)]


def edge_atoms(job: Job, cell: Cell, groups: list[SiteGroup]) -> Atoms:
    sites = [site for group in groups for site in group.sites]
    positions = np.array([site.position for site in sites]) @ job.crystal.structure.lattice - cell.origin
    kept, atom_of_site = np.unique(cell.representatives(positions), return_inverse=True)
    group_of_site = np.repeat(range(len(groups)), [len(group.sites) for group in groups])
    shares = np.zeros((len(groups), len(kept)))
    np.add.at(shares, (group_of_site, atom_of_site), [site.occupancy for site in sites])
    fractions = positions[kept] @ cell.inverse
    fractions -= np.rint(fractions)
    on_centres = np.abs((fractions - np.rint(2 * fractions) / 2) @ cell.lattice).max() < OPERATION_TOLERANCE
    return Atoms(fractions @ cell.lattice @ Geometry.of(job).axes.T, shares / shares.sum(), bool(on_centres))


def edge_lines(job: Job, edge: Edge) -> list[Line]:
    if edge.model == "atomic":
        from mpibloch.inelastic.atomic import atomic_lines

        return atomic_lines(job, edge)
    if edge.model == "white-line":
        from mpibloch.inelastic.white_line import white_lines

        return white_lines(job, edge)
    return dipole_lines(job, edge)


def transitions(job: Job, cell: Cell) -> list[Transition]:
    energy, found = job.beam.energy, []
    for index, edge in enumerate(job.edges):
        groups = site_groups(job, edge)
        atoms = edge_atoms(job, cell, groups)
        for line in edge_lines(job, edge):
            plain, magnetic = np.array([line.weights(group.sites[0]) for group in groups], complex).swapaxes(
                0, 1
            )
            weights = pack(np.array([plain + magnetic, magnetic]).conj())
            prefactor = (2 * lorentz_factor(energy) / BOHR_RADIUS) ** 2
            prefactor *= wavenumber(energy - line.loss) / wavenumber(energy)
            found.append(Transition(index, line.loss, line.form_factor, atoms, prefactor, weights))
    return found
