"""From edges to transitions: one loss, one form factor, the atoms, and the weights W."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mpibloch.arrays import Floats, Numbers
from mpibloch.constants import BOHR_RADIUS, lorentz_factor, wavenumber
from mpibloch.crystal.cell import OPERATION_TOLERANCE
from mpibloch.crystal.structure import Site
from mpibloch.inelastic.channels import FormFactor, Line, pack
from mpibloch.inelastic.dipole import Dipole, dipole_lines
from mpibloch.inelastic.edges import Edge, Target


@dataclass(frozen=True, eq=False)
class SiteGroup:
    """Atoms of one layer and one label that have the same W."""

    sites: tuple[Site, ...]
    share: float  # of the edge's atoms in this layer, by occupancy
    target: Target

    @property
    def label(self) -> str:
        return self.sites[0].label

    @property
    def density(self) -> float:
        """Atoms per Å³."""
        return sum(site.occupancy for site in self.sites) / self.target.crystal.structure.volume


@dataclass(frozen=True, eq=False)
class Atoms:
    """An edge's atoms within the primitive cell of one layer."""

    positions: Floats  # [u, 3] in the beam's frame, from the origin of that cell
    shares: Floats  # [s, u], adding up to one
    on_centres: bool  # every exp(i g·u) is ±1

    @classmethod
    def of(cls, groups: Sequence[SiteGroup]) -> "Atoms":
        crystal = groups[0].target.crystal
        sites = [site for group in groups for site in group.sites]
        cell = crystal.cell
        positions = np.array([site.position for site in sites]) @ crystal.structure.lattice - cell.origin
        kept, atom_of_site = np.unique(cell.representatives(positions), return_inverse=True)
        group_of_site = np.repeat(range(len(groups)), [len(group.sites) for group in groups])
        shares = np.zeros((len(groups), len(kept)))
        np.add.at(shares, (group_of_site, atom_of_site), [site.occupancy for site in sites])
        fractions = positions[kept] @ cell.inverse
        fractions -= np.rint(fractions)
        off_centre = np.abs((fractions - np.rint(2 * fractions) / 2) @ cell.lattice).max()
        in_beam_frame = fractions @ cell.lattice @ groups[0].target.axes.T
        return cls(in_beam_frame, shares / shares.sum(), bool(off_centre < OPERATION_TOLERANCE))

    def vibrating(self, b_iso: float) -> "Atoms":
        """Each at three places about its own, which have its mean square displacement across the beam."""
        around = np.sqrt(b_iso / (4 * np.pi**2)) * np.exp(2j * np.pi * np.arange(3) / 3)
        moved = self.positions[:, None] + np.column_stack([around.real, around.imag, np.zeros(3)])
        return Atoms(moved.reshape(-1, 3), self.shares.repeat(3, axis=1) / 3, False)

    @cached_property
    def at_origin(self) -> bool:
        return len(self.positions) == 1 and bool(np.abs(self.positions).max() < 1e-12)

    def phases(self, g_xn: Floats) -> Numbers:
        """exp(i g·u) as [u, n], for reflections g of the crystal."""
        if self.at_origin:
            return np.ones((1, g_xn.shape[1]))
        angles = self.positions @ g_xn
        return np.cos(angles) if self.on_centres else np.exp(1j * angles)


@dataclass(frozen=True, eq=False)
class Transition:
    edge: int
    line: int  # its number within the edge
    loss: float
    form_factor: FormFactor
    prefactor: float  # C
    weights: Floats  # pack(W*) as [2, s, c, c], over all layers: for the intensity, and for its magnetic part


def site_groups(target: Target, edge: Edge) -> list[SiteGroup]:
    members: dict[tuple, list[Site]] = {}
    for site in target.crystal.structure.sites:
        if edge.ionises(site):
            moment = () if site.moment_direction is None else tuple(site.moment_direction.round(9))
            # Tensors and axial vectors do not feel an inversion.
            proper = site.rotation * np.linalg.det(site.rotation)
            rotation = tuple(proper.round(6).flat) if edge.frame == "crystal" else ()
            members.setdefault((site.label, moment, rotation), []).append(site)
    total = sum(site.occupancy for sites in members.values() for site in sites)
    return [
        SiteGroup(tuple(sites), sum(site.occupancy for site in sites) / total, target)
        for sites in members.values()
    ]


def edge_lines(target: Target, edge: Edge) -> list[Line]:
    # The atomic models bring in much of SciPy, which a dipole job should not wait for.
    if edge.model == "atomic":
        from mpibloch.inelastic.atomic import atomic_lines

        return atomic_lines(target, edge)
    if edge.model == "white-line":
        from mpibloch.inelastic.white_line import white_lines

        return white_lines(target, edge)
    if edge.model == "tensor":
        from mpibloch.inelastic.tensor import tensor_lines

        return tensor_lines(target, edge)
    return dipole_lines(target, edge, partial(Dipole.of, target))


def edge_transitions(index: int, edge: Edge, groups: Sequence[SiteGroup]) -> list[Transition]:
    lines = {target: edge_lines(target, edge) for target in dict.fromkeys(group.target for group in groups)}
    energy, found = groups[0].target.energy, []
    for number, line in enumerate(lines[groups[0].target]):
        by_group = [lines[group.target][number].weights(group.sites[0]) for group in groups]
        plain, magnetic = np.array(by_group, complex).swapaxes(0, 1)
        weights = pack(np.array([plain + magnetic, magnetic]).conj())
        prefactor = (2 * lorentz_factor(energy) / BOHR_RADIUS) ** 2 * wavenumber(energy - line.loss)
        constant = prefactor / wavenumber(energy)
        found.append(Transition(index, number, line.loss, line.form_factor, constant, weights))
    return found
