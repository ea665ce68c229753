"""All the physics that a job states. Lengths are in Å, energies in eV and angles in radians."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mpibloch.arrays import Floats, Integers
from mpibloch.axes import Axis
from mpibloch.bloch.geometry import Geometry
from mpibloch.bloch.medium import Medium, Reflections
from mpibloch.crystal.crystal import Crystal
from mpibloch.crystal.displacements import with_other_guess
from mpibloch.inelastic.edges import Edge, Magnetism, Model, Target
from mpibloch.inelastic.transitions import SiteGroup, site_groups
from mpibloch.setup.illumination import Beam, Plane, Probe
from mpibloch.setup.matching import matched
from mpibloch.setup.shapes import Shape
from mpibloch.setup.specimen import Layer, Sample, Slab, Stack


@dataclass(frozen=True)
class Kind:
    """What the rest of the program may know of a kind of signal. Only tables ask for its name."""

    has_edges: bool  # else it is a pattern, with dark points and sharp rims
    has_directions: bool  # else it takes all angles

    @property
    def is_energy_loss(self) -> bool:
        return self.has_edges and self.has_directions


KINDS = {"eels": Kind(True, True), "edx": Kind(True, False), "elastic": Kind(False, True)}
DEFAULT_KIND = "eels"


def kind_of(tables: Mapping[str, Any]) -> Kind:
    """The kind of signal that a job's tables ask for."""
    return KINDS.get(tables.get("detector", {}).get("kind"), KINDS[DEFAULT_KIND])


@dataclass(frozen=True, eq=False)
class Detector:
    kind: str  # one of KINDS
    positions: Plane  # one point, (0, 0), if it has no directions
    shape: Shape | None = None  # at each position

    @property
    def signal(self) -> Kind:
        return KINDS[self.kind]

    @property
    def is_per_steradian(self) -> bool:
        return self.signal.has_directions and not self.shape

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
        def slab(medium: Medium, layer: Layer | None = None) -> Slab:
            target = Target(
                medium.crystal, medium.geometry.axes, self.magnetism, self.beam.energy, self.model
            )
            if layer is None:
                return Slab(medium, target, None)
            return Slab(medium, target, layer.thickness, layer.amorphous, layer.has_own_reflections)

        on_shell = self.model.momentum_transfer == "on-shell"
        main = Medium(self.crystal, self.geometry, self.reflections, on_shell)
        sides: dict[str, list[Slab]] = {"entrance": [], "exit": []}
        for layer in self.layers:
            geometry = Geometry.of(layer.crystal.structure, layer.direction, layer.g, None, self.beam.energy)
            geometry = replace(geometry, normal=self.geometry.normal)
            medium = Medium(layer.crystal, geometry, layer.reflections, on_shell)
            medium = matched(medium, main) if layer.may_match else medium
            sides[layer.side].append(slab(medium, layer))
        slabs = *sides["entrance"], slab(main), *sides["exit"]
        return Stack(slabs, len(sides["entrance"]), self.sample.thickness)

    @property
    def layer_numbers(self) -> list[int | None]:
        """Each slab's place in `layers`; None for `crystal`."""
        before = [number for number, layer in enumerate(self.layers) if layer.side == "entrance"]
        after = [number for number, layer in enumerate(self.layers) if layer.side == "exit"]
        return [*before, None, *after]

    @property
    def target(self) -> Target:
        """The atoms of `crystal` under the beam."""
        return self.stack.slabs[self.stack.main].target

    def groups(self, edge: Edge) -> list[SiteGroup]:
        """The edge's atoms, layer by layer."""
        return [group for slab in self.stack.slabs for group in site_groups(slab.target, edge)]

    def with_beams(self, count: int) -> Self:
        """So many in the crystal, and in the layers that follow its choice."""
        rules = replace(self.reflections, count=count, w_max=None, is_shared=False, is_chosen=False)
        layers = (one if one.has_own_reflections else replace(one, reflections=rules) for one in self.layers)
        return replace(self, reflections=rules, layers=tuple(layers))

    def with_other_guess(self) -> Self | None:
        """With other values for the B that were guessed; None if there are none."""
        crystals = [self.crystal, *(layer.crystal for layer in self.layers)]
        if not any(site.displacement_source == "guessed" for one in crystals for site in one.structure.sites):
            return None
        main, *others = (replace(one, structure=with_other_guess(one.structure)) for one in crystals)
        layers = (replace(layer, crystal=one) for layer, one in zip(self.layers, others, strict=True))
        return replace(self, crystal=main, layers=tuple(layers))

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

    @cached_property
    def image_axes(self) -> tuple[Axis, ...]:
        """Each point has an image along these axes, which is computed whole."""
        return (Axis("probe_y", self.probe.y, "Å"), Axis("probe_x", self.probe.x, "Å")) if self.probe else ()

    @property
    def pixels(self) -> int:
        return self.probe.x.size * self.probe.y.size if self.probe else 1

    @property
    def thickness_axis(self) -> Axis:
        return Axis("thickness", (self.sample.thickness / 10).round(12), "nm")

    @property
    def angle_sizes(self) -> list[Floats]:
        """Along each of the point axes."""
        return [np.abs(axis.values) for axis in self.point_axes]

    def points(self, indices: Integers) -> Floats:
        """[point, 4]: x and y of the incoming wave vector in vacuum, and then of the outgoing one."""
        places = np.unravel_index(indices, [axis.values.size for axis in self.point_axes])
        tilt_y, tilt_x, y, x = (
            axis.values[place] * self.geometry.scale(axis.units)
            for axis, place in zip(self.point_axes, places, strict=True)
        )
        return np.column_stack([tilt_x, tilt_y, tilt_x + x, tilt_y + y])
