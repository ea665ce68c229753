"""What the signals from inner shells share: sites, layers, symmetry, and the image of a probe.

Only one of the points that symmetry relates is computed, and a point on a mirror gets the mean of its images.
So a true mirror is exact, whatever was sampled or left out.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.axes import Axis
from mpibloch.bloch.field import FieldSolver
from mpibloch.bloch.symmetry import IDENTITY, Operation, canonical, distinct
from mpibloch.constants import wavenumber
from mpibloch.inelastic.channels import FormFactor, turned
from mpibloch.inelastic.transitions import Atoms
from mpibloch.methods.base import Choice, Method, Size
from mpibloch.methods.table import method_at
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.specimen import common_shift
from mpibloch.signals.base import Meter, Settings, Share, Signal
from mpibloch.signals.cache import Cache
from mpibloch.signals.families import Cone, Illumination, Net

MAX_SYMMETRIC_ATOMS = 500  # past this, their images take longer to find than they save
DROPPED_TERMS = 0.5  # times the tolerance: the size of the oblique terms that `fast` drops, at full contrast


@dataclass(frozen=True, eq=False)
class Sites:
    """An edge's atoms in one slab."""

    edge: int
    slab: int
    groups: slice  # among the edge's
    atoms: Atoms
    shares: Floats  # of the edge's atoms, for each foil


@dataclass(frozen=True, eq=False)
class Part:
    """Some of one line's signal at some points, as the terms of an image."""

    points: Integers
    sites: Sites
    foils: slice
    frequencies: Floats  # G as [term, 3]
    values: Numbers  # pack(R) as [point, term, foil, group, c, c′]; the image is Re Σ values exp(iG·r)
    weights: Floats  # pack(W*) as [2, group, c, c′]
    form_factor: FormFactor | None = None  # if there are channels to turn
    line: int = 0
    counts: dict[str, Floats] | None = None  # [point]


class Ionising(Signal):
    def __init__(self, experiment: Experiment, choice: Choice, meter: Meter) -> None:
        super().__init__(experiment, choice, meter)
        self.stack, self.k = experiment.stack, wavenumber(experiment.beam.energy)
        self.groups = [experiment.groups(edge) for edge in experiment.edges]
        self.sites = list(self._find_sites())
        self.solvers = [FieldSolver(slab.medium, experiment.beam.energy) for slab in self.stack.slabs]
        names = tuple(f"{edge.element} {edge.shell}" for edge in experiment.edges)
        self.edges = Axis("edge", np.array([edge.energy for edge in experiment.edges]), "eV", names)
        self.constants = {}
        for index, groups in enumerate(self.groups):
            self.constants[f"edges/{index}/site_labels"] = [group.label for group in groups]
            self.constants[f"edges/{index}/site_shares"] = list(self.stack.group_shares(groups)[:, 0])
        self._last_illumination = Cache(0)
        self._turned = cache(lambda form_factor, op: turned(form_factor, self.rotations[op]))

    @abstractmethod
    def parts(self, points: Floats, settings: Settings, share: Share) -> Iterator[Part]: ...

    def evaluate(self, points: Floats, settings: Settings, share: Share) -> Floats:
        images, leads_back = canonical(self.rotations, points)
        computed, places = distinct(images)
        weights = leads_back / leads_back.sum(axis=0)
        pixels = math.prod(axis.values.size for axis in self.experiment.image_axes) if settings.level else 1
        values = np.zeros((self.layout.rows, len(points), pixels))
        views = self.layout.split(values)
        for part in self.parts(computed, settings, share):
            rows = np.full(len(computed), -1)
            rows[part.points] = np.arange(len(part.points))
            for op in range(len(weights)):
                if len(wanted := np.flatnonzero(leads_back[op] & (rows[places] >= 0))):
                    self._add(views, part, op, wanted, rows[places[wanted]], weights[op, wanted], pixels)
        return values

    def kinship(self, points: Floats) -> Floats:
        exit_rotations = np.array([operation.rotation for operation in self.stack.slabs[-1].operations])
        return np.hstack(
            [canonical(self.rotations, points[:, :2])[0], canonical(exit_rotations, points[:, 2:])[0]]
        )

    def site_axes(self) -> dict[str, tuple[tuple[str, int], ...]]:
        """Of the datasets that every such signal has."""
        foils = "thickness", len(self.stack.series)
        axes = dict.fromkeys(("intensity", "magnetic"), (("edge", len(self.groups)), foils))
        for index, groups in enumerate(self.groups if self.experiment.store_channels else ()):
            for name in "intensity", "magnetic":
                axes[f"edges/{index}/site_{name}"] = ("site", len(groups)), foils
        return dict(axes)

    def method(self, accuracy: float) -> Method:
        return method_at(self.choice, accuracy, float(self.stack.depths.max()))

    def size(self, planes: int) -> Size:
        crystal = self.experiment.crystal
        dearness = 20 if crystal.absorption else 1 if crystal.cell.centrosymmetric else 4
        return Size(len(self.first_beams.T), planes, len(self.stack.series), dearness)

    @cached_property
    def first_beams(self) -> Floats:
        """The main crystal's reflections at the first tilt."""
        return self.solvers[self.stack.main].beams(*self.experiment.points(np.array([0]))[0, :2]).reflections

    def net(self, slab: int, reach: float) -> Net:
        beams = self.solvers[slab].beams(*self.experiment.points(np.array([0]))[0, :2])
        return Net.of(beams.reflections, reach)

    def illumination(self, slab: int, tilt: Floats, net: Net, settings: Settings) -> Illumination:
        assert self.experiment.beam.cone is not None
        cone = Cone(self.experiment.beam.cone, self.k, self.experiment.probe, self.stack.thicknesses[slab])
        allowance = DROPPED_TERMS * self.choice.tolerance if settings.accuracy else 0.0
        found: Illumination = self._last_illumination.get(
            (slab, settings, tilt.tobytes()),
            lambda: cone.illumination(
                tilt, self.solvers[slab].beams(*tilt).reflections, net, settings.cone_spacing, allowance
            ),
        )
        return found

    def _find_sites(self) -> Iterator[Sites]:
        known: dict[tuple, Atoms] = {}  # L3 and L2 have the same atoms, which lets them share their sums
        for edge, groups in enumerate(self.groups):
            slabs, shares = [self.stack.slab_of(group) for group in groups], self.stack.slab_shares(groups)
            for slab in dict.fromkeys(slabs):
                own = slice(slabs.index(slab), slabs.index(slab) + slabs.count(slab))
                key = slab, *(group.sites for group in groups[own])
                if key not in known:
                    known[key] = Atoms.of(groups[own])
                yield Sites(edge, slab, own, known[key], shares[slab])

    @cached_property
    def _symmetry(self) -> list[tuple[tuple[Operation, ...], dict[Atoms, Integers]]]:
        """The operations that the whole experiment has, each with the groups that it takes each group
        from."""
        experiment, found = self.experiment, []
        for operations in self.stack.operations:
            rotation = operations[0].rotation[:2, :2]
            if all(part.keeps(rotation) for part in (experiment.detector.shape, experiment.probe) if part):
                origins = {s.atoms: self._group_origins(s, operations[s.slab]) for s in self.sites}
                if all(origin is not None for origin in origins.values()):
                    found.append((operations, origins))
        return found  # type: ignore[return-value]

    @cached_property
    def rotations(self) -> Floats:
        return np.array([operations[0].rotation for operations, _ in self._symmetry])

    def stabiliser(self, point: Floats) -> Floats:
        """The rotations that leave the point where it is. `evaluate` takes the mean over them."""
        return self.rotations[canonical(self.rotations, point[None])[1][:, 0]]

    def _group_origins(self, sites: Sites, operation: Operation) -> Integers | None:
        medium, atoms = self.stack.slabs[sites.slab].medium, sites.atoms
        if operation is IDENTITY or self.stack.slabs[sites.slab].amorphous:
            return np.arange(len(atoms.shares))
        if len(atoms.positions) > MAX_SYMMETRIC_ATOMS:
            return None
        images = atoms.positions @ operation.spatial.T + operation.shift
        first = medium.crystal.cell.representatives(
            np.vstack([atoms.positions, images]) @ medium.geometry.axes
        )
        if (landings := first[len(images) :]).max() >= len(images):
            return None
        gaps = np.abs(atoms.shares[:, None, landings] - atoms.shares).max(axis=2)
        return np.asarray(gaps.argmin(axis=1)) if gaps.min(axis=1).max() < 1e-12 else None

    def _add(
        self,
        views: dict[str, Floats],
        part: Part,
        op: int,
        points: Integers,
        rows: Integers,
        weights: Floats,
        pixels: int,
    ) -> None:
        """The image of the part's rows under one operation."""
        sites, name = part.sites, f"edges/{part.sites.edge}"
        r_pgtscc = part.values[rows][:, :, :, self._symmetry[op][1][sites.atoms]]
        if op and part.form_factor:
            matrix = self._turned(part.form_factor, op)
            r_pgtscc = matrix @ r_pgtscc @ matrix.T
        r_pgtscc = r_pgtscc * np.outer(weights, sites.shares[part.foils])[:, None, :, None, None, None]
        by_site = self._image(np.einsum("nscd,pgtscd->nstpg", part.weights, r_pgtscc), part, op, pixels)
        for quantity, values in zip(("intensity", "magnetic"), by_site, strict=True):
            views[quantity][sites.edge, part.foils][:, points] += values.sum(axis=0)
            if f"{name}/site_{quantity}" in views:
                views[f"{name}/site_{quantity}"][sites.groups, part.foils][:, :, points] += values
        if f"{name}/channels" in views:
            channels = self._image(r_pgtscc.transpose(3, 4, 5, 2, 0, 1), part, op, pixels)
            views[f"{name}/channels"][part.line, sites.groups, :, :, part.foils][..., points, :] += channels
        for count, values in (part.counts or {}).items():
            views[f"counts/{count}"][sites.edge, points] += (values[rows] * weights)[:, None]

    def _image(self, terms: Numbers, part: Part, op: int, pixels: int) -> Floats:
        """[..., pixel] from [..., term]."""
        probe = self.experiment.probe
        if probe is None or len(part.frequencies) == 1:
            return np.asarray(terms.real)
        operation = self._symmetry[op][0][part.sites.slab]
        g = part.frequencies @ operation.rotation.T
        terms = (
            terms
            * probe.blur(g[:, :2])
            * np.exp(-1j * g @ common_shift(operation, self.stack.slabs[part.sites.slab].medium))
        )
        rows = terms[..., None, :] * np.exp(1j * np.outer(probe.y, g[:, 1]))
        columns = np.exp(-1j * np.outer(probe.x, g[:, 0]))
        return np.asarray(np.ascontiguousarray(rows).view(float) @ columns.view(float).T).reshape(
            *terms.shape[:-1], pixels
        )
