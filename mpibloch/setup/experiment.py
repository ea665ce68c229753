"""All the physics that a job states. Lengths are in Å, energies in eV and angles in radians."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.axes import Axis
from mpibloch.bloch.geometry import Geometry
from mpibloch.bloch.medium import Medium, Reflections
from mpibloch.crystal.crystal import Crystal
from mpibloch.inelastic.edges import Edge, Magnetism, Model, Target
from mpibloch.inelastic.transitions import SiteGroup, site_groups
from mpibloch.setup.illumination import Beam, Plane, Probe
from mpibloch.setup.shapes import Shape
from mpibloch.setup.specimen import Layer, Sample, Slab, Stack


@dataclass(frozen=True, eq=False)
class Detector:
    kind: str  # a signal of mpibloch/signals/table.py
    positions: Plane  # one point, (0, 0), for "edx"
    shape: Shape | None = None  # at each position; without one the signal is per steradian

    @property
    def aperture(self) -> float:
        """The semi-angle that holds the shape."""
        return self.shape.reach if self.shape else 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    crystal: Crystal
    sample: Sample
    beam: Beam
    reflections: Reflections
    detector: Detector
    edges: tuple[Edge, ...]
    magnetism: Magnetism
    model: Model
    probe: Probe | None = None
    layers: tuple[Layer, ...] = ()
    store_channels: bool = True  # each site's share and channel matrices are wanted too
    text: str = ""  # as a job file states it, for the result file; equal texts mean the same numbers

    @cached_property
    def geometry(self) -> Geometry:
        beam = self.beam
        return Geometry.of(self.crystal.structure, beam.direction, beam.g, self.sample.normal, beam.energy)

    @cached_property
    def stack(self) -> Stack:
        def slab(crystal: Crystal, geometry: Geometry, rules: Reflections, thickness: float | None) -> Slab:
            medium = Medium(crystal, geometry, rules, self.model.momentum_transfer == "on-shell")
            return Slab(
                medium,
                Target(crystal, geometry.axes, self.magnetism, self.beam.energy, self.model),
                thickness,
            )

        sides: dict[str, list[Slab]] = {"entrance": [], "exit": []}
        for layer in self.layers:
            geometry = Geometry.of(layer.crystal.structure, layer.direction, layer.g, None, self.beam.energy)
            geometry = replace(geometry, normal=self.geometry.normal)
            made = slab(layer.crystal, geometry, layer.reflections, layer.thickness)
            sides[layer.side].append(replace(made, amorphous=layer.amorphous))
        main = slab(self.crystal, self.geometry, self.reflections, None)
        return Stack(
            (*sides["entrance"], main, *sides["exit"]), len(sides["entrance"]), self.sample.thickness
        )

    @property
    def layer_numbers(self) -> list[int | None]:
        """Of each slab in `layers`; None for `crystal`."""
        before, after = (
            [number for number, layer in enumerate(self.layers) if layer.side == side]
            for side in ("entrance", "exit")
        )
        return [*before, None, *after]

    @property
    def target(self) -> Target:
        """That of `crystal`."""
        return self.stack.slabs[self.stack.main].target

    def groups(self, edge: Edge) -> list[SiteGroup]:
        """The edge's atoms, layer by layer."""
        return [group for slab in self.stack.slabs for group in site_groups(slab.target, edge)]

    @cached_property
    def point_axes(self) -> tuple[Axis, ...]:
        """A point is one incoming and one outgoing direction, and has a flat index into these axes."""
        tilt, detector = self.beam.tilt, self.detector.positions
        return (
            Axis("tilt_y", tilt.y, tilt.unit),
            Axis("tilt_x", tilt.x, tilt.unit),
            Axis("y", detector.y, detector.unit),
            Axis("x", detector.x, detector.unit),
        )

    @property
    def tilt_count(self) -> int:
        return self.beam.tilt.x.size * self.beam.tilt.y.size

    @property
    def some_tilts(self) -> Floats:
        """[tilt, 2] in Å⁻¹, up to 64 along each axis."""
        x, y = (axis[:: 1 + axis.size // 65] for axis in (self.beam.tilt.x, self.beam.tilt.y))
        return np.reshape(np.meshgrid(x, y), (2, -1)).T * self.geometry.scale(self.beam.tilt.unit)

    @cached_property
    def image_axes(self) -> tuple[Axis, ...]:
        """Each point has an image along these axes, which is computed whole."""
        return (Axis("probe_y", self.probe.y, "Å"), Axis("probe_x", self.probe.x, "Å")) if self.probe else ()

    @property
    def thickness_axis(self) -> Axis:
        return Axis("thickness", (self.sample.thickness / 10).round(12), "nm")

    def points(self, indices: Integers) -> Floats:
        """[point, 4]: x and y of the incoming wave vector in vacuum, and then of the outgoing one."""
        places = np.unravel_index(indices, [axis.values.size for axis in self.point_axes])
        tilt_y, tilt_x, y, x = (
            axis.values[place] * self.geometry.scale(axis.units)
            for axis, place in zip(self.point_axes, places, strict=True)
        )
        return np.column_stack([tilt_x, tilt_y, tilt_x + x, tilt_y + y])
