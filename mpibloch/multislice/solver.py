"""What each level of a `Slicing` means, and the passes into which it cuts the work at one tilt.

The constants set only where the self-check starts.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.bloch.symmetry import distinct, rows_at
from mpibloch.constants import wavenumber
from mpibloch.metering import Meter
from mpibloch.methods.base import Choice
from mpibloch.multislice.box import Box, area
from mpibloch.multislice.foils import Foils, Spacing, Window, ionised_per_area
from mpibloch.multislice.grid import Grid, grid_shape
from mpibloch.multislice.illumination import Lit, ProbeFamily, are_plane_waves_fewer, plane_waves
from mpibloch.multislice.passage import Passage
from mpibloch.multislice.resolution import RESOLVING, WIDTH, coherent_width, direction_step
from mpibloch.multislice.scan import ProbePlaces
from mpibloch.multislice.specimen import specimen_of
from mpibloch.multislice.transmission import Transmissions
from mpibloch.plan import Reuse, Slicing
from mpibloch.quadrature.lattices import Stencil, square
from mpibloch.quadrature.pairs import UNEVEN
from mpibloch.quadrature.spirals import STEPS
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.shapes import Shape
from mpibloch.waves.store import Store

BAND, BAND_STEP = 24.0, 1.3  # Å⁻¹ at the first level, and its growth
BESIDE, WIDEST_START = 9.0, 40.0  # Å⁻¹ that it has beyond the cone and the detector, up to this
COARSER = 5.0  # Å⁻¹ less for the diffuse part, which is small
CORE = 16.0  # Å: the probes within it share a window of a large cell
FAINT_DIRECTION = 2e-3  # of the largest weight
# These no self-check refines. `python -m benchmarks multislice` measures how far they move a result.
PHONON_WIDTH = 11.0  # Å, at least, over which the atoms are displaced independently
ARRANGEMENT_WAVES = 16  # directions of an incoherent cone in each arrangement
SLOPE_STEP = 0.004  # tilts so near share their slices
SAME_ENERGY = 3e-3  # of the beam's: electrons that have lost less meet the same T


@dataclass(frozen=True)
class Pass:
    """One unit of work. The values of all the passes of the mean waves add up, and the arrangements' have a
    mean."""

    tilt: tuple[float, float]
    box: Box
    window: Window
    spacing: Spacing
    band: float
    directions: int  # their level; at 0 a few stand for a cone and an aperture
    is_thinned: bool
    family: int = 0
    divisions: tuple[int, int] = 1, 1  # of the window's Brillouin zone into families
    arrangement: int | None = None

    @property
    def sides(self) -> Floats:
        return self.box.sides * np.array(self.window.size)[:, None]

    @property
    def pixels(self) -> int:
        return math.prod(grid_shape(self.sides, self.band))

    @property
    def families(self) -> int:
        return math.prod(self.divisions)


class SliceSolver:
    def __init__(self, experiment: Experiment, choice: Choice, reuse: Reuse, meter: Meter) -> None:
        self.experiment, self.choice, self.reuse, self.meter = experiment, choice, reuse, meter
        self.store = Store()
        self.specimen, self.k = specimen_of(experiment), experiment.geometry.wavenumber
        self.cone_radius = self.k * experiment.beam.convergence
        self.scan = ProbePlaces(experiment.probe, self.cone_radius)
        self.ionised_per_area = cache(
            lambda box: ionised_per_area(self.specimen, box, experiment.stack.depths)
        )
        self._boxes: dict[bytes, Box] = {}
        self._places: dict[tuple[Box, Window], Integers] = {}
        self.box = cache(self._box)
        self._spacing = cache(lambda box, level: Spacing.of(self.specimen, box, level))
        self._windows = cache(self._new_windows)

    def passes(
        self, tilt: Floats, slicing: Slicing, arrangement: int | None, in_families: bool = True
    ) -> list[Pass]:
        box, is_mean = self.box(slicing.box), arrangement is None
        width, least = coherent_width(self.experiment, slicing.box), 0.0
        level, directions = slicing.grid, max(slicing.directions, not self.experiment.edges)
        if not is_mean:
            width, least = coherent_width(self.experiment, 1) - WIDTH + PHONON_WIDTH, self._phonon_width()
            level, directions = slicing.phonon_grid, 1
        band, spacing = (
            self._first_band(is_mean) * BAND_STEP ** (level - 1),
            self._spacing(box, slicing.slices),
        )
        found = []
        for window in self._windows(box, width, least):
            counts = np.ceil(width / (box.widths * window.size) - 0.1).astype(int).clip(1)
            first, second = counts.tolist() if is_mean and in_families else (1, 1)
            one = Pass(
                (*tilt.tolist(),), box, window, spacing, band, directions, slicing.is_thinned and is_mean
            )
            one = replace(one, divisions=(first, second), arrangement=arrangement)
            found += [replace(one, family=family) for family in range(one.families)]
        return found

    def beam_count(self) -> int:
        one = self.passes(self.reuse.tilts[0], Slicing(), None)[0]
        return round(one.band**2 * area(one.sides) / (4 * np.pi))

    def locality(self, points: Floats) -> Floats:
        return points

    def places(self, one: Pass) -> Integers:
        """The scan's places that lie in the pass's window."""
        return self._places[one.box, one.window]

    def centre(self, one: Pass) -> Floats:
        """The beam's wave vector within the surface."""
        return self.specimen.wavevectors(np.array(one.tilt), self.k)[:2]

    def slope(self, one: Pass) -> Floats:
        beam = self.specimen.wavevectors(np.array(one.tilt), self.k)
        return np.asarray(SLOPE_STEP * np.rint(beam[:2] / beam[2] / SLOPE_STEP) + 0.0)

    def passage(self, one: Pass, loss: float = 0.0) -> Passage:
        specimen, store, slope = self.specimen, self.store, self.slope(one)
        energy = self.experiment.beam.energy
        of_grid = one.box, one.window.size, one.band
        grid = store.get(of_grid, lambda: Grid(one.sides, one.band), "fields")
        foils = store.get(
            (one.box, one.window, one.spacing, *slope),
            lambda: Foils(specimen, one.box, one.window, one.spacing, slope),
            "fields",
        )
        met = energy - loss * (loss > SAME_ENERGY * energy)
        transmissions = store.get(
            (*of_grid, *slope, met),
            lambda: Transmissions(grid, specimen.scatterers, met, slope, store, self.meter),
            "fields",
        )
        arrangements = (None,) if one.arrangement is None else (None, one.arrangement)
        return Passage(grid, foils, transmissions, wavenumber(energy - loss), arrangements, self.meter)

    def lit(self, one: Pass, grid: Grid, mixing: float = 0.0) -> Iterator[Lit]:
        """The incoming waves, in batches."""
        probe, cone, centre = self.experiment.probe, self.experiment.beam.cone, self.centre(one)
        if probe is None or cone is None:
            directions, weights, _ = self.cone(one)
            return plane_waves(grid, self.specimen.wavevectors(directions, self.k)[:, :2], weights, centre)
        if one.arrangement is None:
            family = ProbeFamily.of(grid, probe, cone, self.k, one.family, one.divisions)
        else:
            family = ProbeFamily.of(grid, probe, cone, self.k, one.arrangement, None)
        copies = np.indices([max(int(size), 1) for size in one.window.size]).reshape(2, -1).T @ one.box.sides
        return family.probes(grid, centre, self.scan.places[self.places(one)], copies, mixing)

    def wave_count(self, one: Pass, mixing: float = 0.0) -> float:
        """About how many waves `lit` gives."""
        cone = self.experiment.beam.cone
        if not (self.experiment.probe and cone):
            return len(self.cone(one)[1])
        members = cone.area * self.k**2 * area(one.sides) / (2 * np.pi) ** 2
        places, copies = self.scan.places[self.places(one)], round(np.maximum(one.window.size, 1).prod())
        if are_plane_waves_fewer(members, len(places) * copies, one.pixels, mixing):
            return members
        extents = np.ptp(places, axis=0)
        spanning = np.prod(extents * self.cone_radius / np.pi + np.where(extents, 6, 1))
        return float(len(places) if mixing else min(len(places), spanning)) + 2

    def cone(self, one: Pass) -> tuple[Floats, Floats, Integers]:
        """An incoherent cone's directions, their weights, and their indices on a lattice."""
        cone = self.experiment.beam.cone
        if cone is None or (one.arrangement is None and one.directions):
            stencil = self.stencil(cone, self.k, np.array([one.tilt]), self.cell_size(one))
            return stencil.nodes[stencil.columns], stencil.weights, stencil.indices[stencil.columns]
        numbers, turn = np.arange(ARRANGEMENT_WAVES), one.arrangement or 0
        squares = (numbers + (turn * STEPS[0] + 0.5) % 1) / len(numbers)
        radii = np.sqrt(cone.inner**2 + squares * (cone.outer**2 - cone.inner**2))
        angles = 2 * np.pi * (numbers * STEPS[2] + turn * STEPS[1])
        directions = one.tilt + self.k * radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
        return directions, np.full(len(numbers), 1 / len(numbers)), np.c_[numbers, 0 * numbers]

    def stencil(self, shape: Shape | None, k: float, centres: Floats, spacing: float) -> Stencil:
        stencil = Stencil.of(shape, k, centres, square(spacing) if shape else None)
        return stencil.without_faint(FAINT_DIRECTION)

    def cell_size(self, one: Pass) -> float:
        """The width in Å⁻¹ of the part of the cone that one plane wave stands for."""
        if self.experiment.probe:
            return 2 * np.pi / math.sqrt(area(one.sides) * one.families)
        return direction_step(self.experiment, self.experiment.beam.cone, one.directions) / UNEVEN

    def slice_counts(self, one: Pass) -> Floats:
        """Of each foil, about."""
        return np.asarray(self.experiment.stack.depths[-1] / one.spacing.thickness + 1)

    def _box(self, level: int) -> Box:
        box = Box.of(self.specimen, level)
        return self._boxes.setdefault(box.sides.round(9).tobytes(), box)

    def _first_band(self, is_mean: bool) -> float:
        reach = float(np.hypot(*self.reuse.positions.T).max()) + self.k * self.experiment.detector.aperture
        # A loose tolerance starts lower.
        usual = BAND * min(Choice.tolerance / self.choice.tolerance, 1) ** 0.15
        band = max(usual, self.cone_radius + BESIDE, min(reach + BESIDE, WIDEST_START))
        return band if is_mean else band - COARSER

    def _phonon_width(self) -> float:
        cone = self.experiment.beam.cone if self.experiment.probe else None
        return max(PHONON_WIDTH, RESOLVING / (self.k * cone.radius)) if cone else PHONON_WIDTH

    def _new_windows(self, box: Box, width: float, least: float) -> list[Window]:
        """A side that is much longer than the probe is cut, and one that is shorter than `least` is
        repeated."""
        is_cut = (box.widths > 1.3 * (CORE + width)) & bool(self.experiment.probe)
        size = np.where(is_cut, (CORE + width) / box.widths, np.ceil(least / box.widths).clip(1))
        tiles = np.floor(self.scan.places @ np.linalg.inv(box.sides) * box.widths / CORE) * is_cut
        corners, tile_of = distinct(tiles)
        windows = []
        for corner, places in zip(corners, rows_at(tile_of), strict=True):
            start = (corner * CORE - width / 2) / box.widths * is_cut
            windows.append(Window((*size.tolist(),), (*start.tolist(),)))
            self._places[box, windows[-1]] = places
        return windows
