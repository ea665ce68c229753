"""The stack as atoms, in the frame of its surface: z is the depth, and x and y lie in the surface."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from mpibloch.arrays import Floats, Integers
from mpibloch.crystal.cell import Cell
from mpibloch.crystal.structure import Structure
from mpibloch.setup.experiment import Experiment

B_DECIMALS = 2  # of Å²: atoms whose B agree so far share their scattering factors, which moves none by 0.1%


@dataclass(frozen=True)
class Scatterer:
    """Atoms that scatter alike."""

    element: str
    displacement: tuple[float, ...] | None  # B as a flat 3 × 3; None in an amorphous layer
    factors: str
    absorption: float | str
    is_frozen: bool  # what it absorbs is followed, in random arrangements

    @property
    def b_iso(self) -> float:
        return round(sum((self.displacement or ())[::4]) / 3, 8)

    @property
    def loses_electrons(self) -> bool:
        """Whether it absorbs some that are not followed."""
        return not self.is_frozen and bool(self.b_iso if self.absorption == "tds" else self.absorption)


@dataclass(frozen=True, eq=False)
class SlabCell:
    """The smallest cell of one slab that tells apart its scatterers, and the groups of each edge."""

    cell: Cell  # its origin is the common one
    scatterers: Integers  # of each atom
    groups: Integers  # [edge, atom]: the atom's place among the edge's groups, or −1


class Specimen:
    def __init__(self, experiment: Experiment) -> None:
        self.stack, self.edge_count = experiment.stack, len(experiment.edges)
        normal = experiment.geometry.normal
        axis = np.cross(normal, [0, 0, 1])
        angle = np.arctan2(np.linalg.norm(axis), normal[2])
        self.turn: Floats = Rotation.from_rotvec(
            axis / np.sinc(angle / np.pi)
        ).as_matrix()  # of the beam's frame
        self._experiment, self._scatterers = experiment, dict[Scatterer, int]()
        self._groups = [experiment.groups(edge) for edge in experiment.edges]
        self.group_counts = [len(groups) for groups in self._groups]
        self.cells = [self._cell(slab) for slab in range(len(self.stack.slabs))]
        self.scatterers = list(self._scatterers)

    @cached_property
    def has_arrangements(self) -> bool:
        return any(one.is_frozen for one in self.scatterers)

    def frozen_b(self, edge: int) -> float:
        """The mean B by which the arrangements displace the edge's atoms."""
        own = [
            self.scatterers[n] for one in self.cells for n in one.scatterers[one.groups[edge] >= 0].tolist()
        ]
        return float(np.mean([one.b_iso * one.is_frozen for one in own]))

    def wavevectors(self, directions: Floats, k: float) -> Floats:
        """[..., 3] in this frame, of directions (x, y) in the beam's."""
        return on_sphere(directions, k) @ self.turn.T

    def directions(self, in_surface: Floats, k: float) -> Floats:
        """The reverse, from the part [..., 2] that lies in the surface."""
        return (on_sphere(in_surface, k) @ self.turn)[..., :2]

    def _cell(self, number: int) -> SlabCell:
        experiment, slab = self._experiment, self.stack.slabs[number]
        crystal, axes = slab.medium.crystal, self.turn @ slab.medium.geometry.axes
        sites = crystal.structure.sites
        by_edge = [
            {
                site: row
                for row, group in enumerate(groups)
                if group.target is slab.target
                for site in group.sites
            }
            for groups in self._groups
        ]
        tensors = np.array([np.zeros((3, 3)) if s.displacement is None else s.displacement for s in sites])
        tensors = (axes @ tensors.round(B_DECIMALS) @ axes.T).round(9).reshape(-1, 9) + 0.0
        is_followed = experiment.model.thermal == "rechannelled" and crystal.absorption == "tds"
        kinds: dict[tuple, int] = {}
        kind_of = [
            kinds.setdefault((site.element, tuple(b), *(rows.get(site, -1) for rows in by_edge)), len(kinds))
            for site, b in zip(sites, tensors.tolist(), strict=True)
        ]
        scatterers = [
            Scatterer(element, None, "mott-bethe", "tds", True)
            if slab.amorphous
            else Scatterer(element, b, crystal.scattering_factors, crystal.absorption, is_followed and any(b))
            for element, b, *_ in kinds
        ]
        numbers = np.array([self._scatterers.setdefault(one, len(self._scatterers)) for one in scatterers])
        groups = np.array([rows for _, _, *rows in kinds], np.int64).T
        # `Cell` tells atoms apart by their element, so that stands for the kind.
        named = [
            replace(s, element=str(kind), displacement=None) for s, kind in zip(sites, kind_of, strict=True)
        ]
        cell = Cell.of(Structure(crystal.structure.lattice @ axes.T, tuple(named)))
        own = np.array(cell.elements).astype(np.int64)
        cell = replace(cell, positions=cell.positions + cell.origin, origin=np.zeros(3))
        return SlabCell(cell, numbers[own], groups[:, own])


specimen_of = lru_cache(2)(Specimen)  # a million atoms take a minute


def on_sphere(across: Floats, k: float) -> Floats:
    """Wave vectors [..., 3] of length k with these parts [..., 2] across z."""
    along = np.sqrt(np.maximum(k * k - across[..., :1] ** 2 - across[..., 1:] ** 2, 0))
    return np.concatenate([across, along], axis=-1)
