"""The symmetry of a foil whose atoms each have their own depth.

Of the crystal's operations, only those count that move no atom up or down, keep each atom's group, and take
the probe's pixels to pixels. So a true mirror is exact here too, and the phonons' noise cannot break it.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.symmetry import Operation
from mpibloch.crystal.cell import TRANSLATION_TOLERANCE
from mpibloch.inelastic.transitions import Atoms
from mpibloch.multislice.box import Box
from mpibloch.multislice.specimen import Specimen
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.sites import EdgeSites, Symmetry

PIXEL_TOLERANCE = 5e-4  # Å, as scans are typed; an image changes by about 0.2% over it


class SliceSymmetry(Symmetry):
    def __init__(self, experiment: Experiment, sites: list[EdgeSites], specimen: Specimen, box: Box) -> None:
        super().__init__(experiment, sites)
        self._specimen, self._box = specimen, box

    @cached_property
    def operations(self) -> list[tuple[tuple[Operation, ...], dict[Atoms, Integers]]]:
        kept = {sites.atoms: np.arange(len(sites.groups)) for sites in self._sites}
        return [(operations, kept) for operations, _ in self._found]

    def pixel_sources(self, op: int) -> Integers:
        return self._found[op][1]

    @cached_property
    def _found(self) -> list[tuple[tuple[Operation, ...], Integers]]:
        experiment, turn = self._experiment, self._specimen.turn
        identity, *others = experiment.stack.operations
        found = [(identity, np.arange(experiment.pixels))]
        for operations in others:
            rotation = operations[0].rotation
            if not all(
                part.keeps(rotation[:2, :2]) for part in (experiment.detector.shape, experiment.probe) if part
            ):
                continue
            shift = self._level_shift(turn @ rotation @ turn.T)
            if shift is not None and (sources := self._sources(rotation[:2, :2], shift[:2])) is not None:
                found.append((operations, sources))
        return found

    def _level_shift(self, rotation: Floats) -> Floats | None:
        """The shift within the surface that makes this rotation an operation of every crystal."""
        stack = self._specimen.stack
        main, *cells = (self._specimen.cells[slab].cell for slab in (stack.main, *stack.crystals))
        if (shift := main.shift_for(rotation)) is None or any(
            cell.shift_for(rotation) is None for cell in cells
        ):
            return None
        shifts = shift + (np.indices((7, 7, 7)).reshape(3, -1).T - 3) @ main.lattice
        level = sorted(shifts[np.abs(shifts[:, 2]) < 1e-6], key=np.linalg.norm)
        fitting = (s for s in level if all(cell.maps(rotation, s, TRANSLATION_TOLERANCE) for cell in cells))
        return next(fitting, None)

    def _sources(self, rotation: Floats, shift: Floats) -> Integers | None:
        """For each pixel, the one that the operation takes to it."""
        probe, sides = self._experiment.probe, self._box.sides
        if probe is None:
            return np.zeros(1, np.int64)
        pixels = np.stack(np.meshgrid(probe.x, probe.y), axis=-1).reshape(-1, 2)
        places, periods = np.array([pixels, (pixels - shift) @ rotation]), None
        if self._box.is_exact:
            periods = np.linalg.norm(sides, axis=1)
            places = (places @ np.linalg.inv(sides) % 1 * periods) % periods
        distances, sources = KDTree(places[0], boxsize=periods).query(places[1])
        return np.asarray(sources) if distances.max() < PIXEL_TOLERANCE else None
