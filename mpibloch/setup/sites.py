"""The atoms that an experiment ionises, and the symmetry that it has as a whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.symmetry import IDENTITY, Operation, canonical
from mpibloch.inelastic.transitions import Atoms, SiteGroup
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.specimen import shares_of

MAX_SYMMETRIC_ATOMS = 500  # past this, their images take longer to find than they save


@dataclass(frozen=True, eq=False)
class EdgeSites:
    """An edge's atoms in one slab."""

    edge: int
    slab: int
    groups: list[SiteGroup]
    rows: slice  # of those among the edge's groups
    atoms: Atoms
    shares: Floats  # of the edge's atoms, for each foil

    @property
    def b_iso(self) -> float:
        """The mean of the sites."""
        return float(np.mean([site.b_iso for group in self.groups for site in group.sites]))


def find_sites(experiment: Experiment) -> Iterator[EdgeSites]:
    known: dict[tuple, Atoms] = {}  # L3 and L2 have the same atoms, which lets them share their sums
    stack = experiment.stack
    for edge, groups in enumerate(map(experiment.groups, experiment.edges)):
        slabs = [stack.slab_of(group) for group in groups]
        shares = shares_of(stack.atoms(groups))
        for slab in dict.fromkeys(slabs):
            rows = slice(slabs.index(slab), slabs.index(slab) + slabs.count(slab))
            key = slab, *(group.sites for group in groups[rows])
            if key not in known:
                known[key] = Atoms.of(groups[rows])
            yield EdgeSites(edge, slab, groups[rows], rows, known[key], shares[rows].sum(axis=0))


class Symmetry:
    """The rotations and mirrors that the stack, its ionised atoms, the probe and the detector all have."""

    def __init__(self, experiment: Experiment, sites: list[EdgeSites]) -> None:
        self._experiment, self._sites = experiment, sites

    @cached_property
    def operations(self) -> list[tuple[tuple[Operation, ...], dict[Atoms, Integers]]]:
        """Each operation in the form of every slab, with the group that it takes each group of atoms from."""
        experiment, found = self._experiment, []
        # The image of a pattern is not followed through an operation, which would move it.
        is_scanned_pattern = experiment.probe and not self._sites
        for operations in experiment.stack.operations[: 1 if is_scanned_pattern else None]:
            rotation = operations[0].rotation[:2, :2]
            if all(part.keeps(rotation) for part in (experiment.detector.shape, experiment.probe) if part):
                origins = {s.atoms: self._origins(s, operations[s.slab]) for s in self._sites}
                if all(origin is not None for origin in origins.values()):
                    found.append((operations, origins))
        return found  # type: ignore[return-value]

    @cached_property
    def rotations(self) -> Floats:
        return np.array([operations[0].rotation for operations, _ in self.operations])

    def stabiliser(self, point: Floats) -> Floats:
        """The rotations that leave the point where it is."""
        return self.rotations[canonical(self.rotations, point[None])[1][:, 0]]

    def pixel_sources(self, op: int) -> Integers:
        """For each pixel of an image, the one that the operation takes to it, where that is always a
        pixel."""
        raise NotImplementedError

    def _origins(self, sites: EdgeSites, operation: Operation) -> Integers | None:
        slab, atoms = self._experiment.stack.slabs[sites.slab], sites.atoms
        if operation is IDENTITY or slab.amorphous:
            return np.arange(len(atoms.shares))
        if len(atoms.positions) > MAX_SYMMETRIC_ATOMS:
            return None
        images = atoms.positions @ operation.spatial.T + operation.shift
        in_crystal = np.vstack([atoms.positions, images]) @ slab.medium.geometry.axes
        landings = slab.medium.crystal.cell.representatives(in_crystal)[len(images) :]
        if landings.max() >= len(images):
            return None
        gaps = np.abs(atoms.shares[:, None, landings] - atoms.shares).max(axis=2)
        return np.asarray(gaps.argmin(axis=1)) if gaps.min(axis=1).max() < 1e-12 else None
