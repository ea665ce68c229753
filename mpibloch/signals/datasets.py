"""The numbers computed at each position, as rows of one array and as named datasets, and the one way to add
to them.

Only one of the points that symmetry relates is computed, and a point on a mirror gets the mean of its images.
So a true mirror is exact, whatever was sampled or left out.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from mpibloch.arrays import Floats, Integers, Numbers
from mpibloch.axes import Axis
from mpibloch.bloch.symmetry import canonical, distinct
from mpibloch.inelastic.channels import FormFactor, turned
from mpibloch.setup.experiment import Experiment
from mpibloch.setup.sites import EdgeSites, Symmetry
from mpibloch.setup.specimen import common_shift, shares_of

ELASTIC_EDGE = Axis("edge", np.zeros(1), "eV", ("elastic",))
MAX_WAVES = 1 << 20  # pixels times terms that are held at once


@dataclass(frozen=True)
class Layout:
    # Each dataset has these axes, as names and lengths, and then those of the positions.
    # "intensity" and "magnetic" come first.
    axes: dict[str, tuple[tuple[str, int], ...]]

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(length for _, length in axes) for name, axes in self.axes.items()}

    @property
    def rows(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes.values())

    def split(self, values: Floats) -> dict[str, Floats]:
        """Views of values[row, ...] by dataset."""
        views, start = {}, 0
        for name, shape in self.shapes.items():
            views[name] = values[start : start + math.prod(shape)].reshape(*shape, *values.shape[1:])
            start += math.prod(shape)
        return views


@dataclass(frozen=True, eq=False)
class Part:
    """Some of a signal at some points: Re Σ_G exp(iG·r) Σ W R, at the probe's place r."""

    points: Integers
    foils: slice
    values: Numbers  # pack(R) as [point, term, foil, group, c, c′]; R = 1 × 1 needs no last axes
    # G of each term; None if the terms are the pixels themselves
    frequencies: Floats | None = field(default_factory=lambda: np.zeros((1, 3)))
    sites: EdgeSites | None = None  # that it belongs to, unless it is a pattern's
    weights: Floats | None = None  # pack(W*) as [intensity or magnetic, group, c, c′], unless W = 1
    form_factor: FormFactor | None = None  # if its channels turn with the symmetry
    line: int = 0  # within the edge
    counts: dict[str, Floats] = field(default_factory=dict)  # [point]


class Datasets:
    def __init__(self, experiment: Experiment, symmetry: Symmetry) -> None:
        self._experiment, self._symmetry = experiment, symmetry
        self._turned = cache(lambda form_factor, op: turned(form_factor, symmetry.rotations[op]))
        labels = tuple(f"{edge.element} {edge.shell}" for edge in experiment.edges)
        energies = np.array([edge.energy for edge in experiment.edges])
        self.edges = Axis("edge", energies, "eV", labels) if labels else ELASTIC_EDGE
        foils = "thickness", len(experiment.stack.series)
        self.layout = Layout(dict.fromkeys(("intensity", "magnetic"), (("edge", len(labels) or 1), foils)))
        self.constants: dict[str, list] = {}  # the datasets that do not depend on the position
        for index, groups in enumerate(map(experiment.groups, experiment.edges)):
            self.constants[f"edges/{index}/site_labels"] = [group.label for group in groups]
            self.constants[f"edges/{index}/site_shares"] = list(
                shares_of(experiment.stack.atoms(groups))[:, 0]
            )
            for name in ("intensity", "magnetic") if experiment.store_channels else ():
                self.layout.axes[f"edges/{index}/site_{name}"] = ("site", len(groups)), foils

    def representatives(self, points: Floats) -> Floats:
        """The points that are computed, and stand for these."""
        return distinct(canonical(self._symmetry.rotations, points)[0])[0]

    def filled(self, points: Floats, pixels: int, parts: Iterable[Part]) -> Floats:
        """The values [row, point, pixel], from parts at the points' `representatives`."""
        images, leads_back = canonical(self._symmetry.rotations, points)
        places = distinct(images)[1]
        if not self._experiment.edges and not self._experiment.probe:  # its images are all alike
            leads_back = np.ones((1, len(points)), bool)
        values = np.zeros((self.layout.rows, len(points), pixels))
        weights = leads_back / leads_back.sum(axis=0)
        views = self.layout.split(values)
        for part in parts:
            rows = np.full(len(points), -1)
            rows[part.points] = np.arange(len(part.points))
            rows = rows[places]
            for op, is_image in enumerate(leads_back & (rows >= 0)):
                if len(wanted := np.flatnonzero(is_image)):
                    self._add(views, part, op, wanted, rows[wanted], weights[op, wanted])
        return values

    def _add(
        self, views: dict[str, Floats], part: Part, op: int, points: Integers, rows: Integers, shares: Floats
    ) -> None:
        """The image of the part's rows under one operation, with these shares."""
        sites, r_pftscc = part.sites, part.values[rows]
        if sites is None:
            image = self._image(r_pftscc.transpose(2, 0, 1), part, op)
            views["intensity"][0, part.foils][:, points] += image * shares[:, None]
            return
        r_pftscc = r_pftscc.reshape(*r_pftscc.shape, *[1] * (6 - r_pftscc.ndim))
        r_pftscc = r_pftscc[:, :, :, self._symmetry.operations[op][1][sites.atoms]]
        if op and part.form_factor:
            matrix = self._turned(part.form_factor, op)
            r_pftscc = matrix @ r_pftscc @ matrix.T
        r_pftscc = r_pftscc * np.outer(shares, sites.shares[part.foils])[:, None, :, None, None, None]
        name = f"edges/{sites.edge}"
        w = np.ones((1, 1, 1, 1)) if part.weights is None else part.weights
        by_site = self._image(np.einsum("nscd,pftscd->nstpf", w, r_pftscc), part, op)
        for quantity, values in zip(("intensity", "magnetic"), by_site, strict=False):
            views[quantity][sites.edge, part.foils][:, points] += values.sum(axis=0)
            if f"{name}/site_{quantity}" in views:
                views[f"{name}/site_{quantity}"][sites.rows, part.foils][:, :, points] += values
        if f"{name}/channels" in views:
            channels = self._image(r_pftscc[..., :3, :3].transpose(3, 4, 5, 2, 0, 1), part, op)
            views[f"{name}/channels"][part.line, sites.rows, :, :, part.foils][..., points, :] += channels
        for count, values in part.counts.items():
            views[f"counts/{count}"][sites.edge, points] += (values[rows] * shares)[:, None]

    def _image(self, terms: Numbers, part: Part, op: int) -> Floats:
        """Re Σ terms[..., G] exp(iG·r), as [..., pixel]."""
        probe, g = self._experiment.probe, part.frequencies
        if g is None:
            return np.asarray(terms[..., self._symmetry.pixel_sources(op)])
        if probe is None or not g.any():
            return np.asarray(terms.real)
        if op and part.sites:
            operation = self._symmetry.operations[op][0][part.sites.slab]
            g = g @ operation.rotation.T
            shift = common_shift(operation, self._experiment.stack.slabs[part.sites.slab].medium)
            terms = terms * np.exp(-1j * g @ shift)
        flat = (terms * probe.blur(g[:, :2])).reshape(-1, len(g)).astype(complex)
        image = np.zeros((len(flat), self._experiment.pixels))
        for own in np.array_split(np.arange(len(g)), min(len(g), 1 + len(g) * image.shape[1] // MAX_WAVES)):
            along_y = np.exp(1j * np.outer(probe.y, g[own, 1]))
            along_x = np.exp(1j * np.outer(probe.x, g[own, 0]))
            left, right = flat[:, own], along_x
            if len(flat) > len(along_x):  # the factor of y goes where it makes the smaller array
                right = (along_y[:, None] * along_x).reshape(-1, len(own))
            else:
                left = (left[:, None] * along_y).reshape(-1, len(own))
            left, right = np.ascontiguousarray(left), np.ascontiguousarray(right.conj())
            image += (left.view(float) @ right.view(float).T).reshape(image.shape)
        return image.reshape(*terms.shape[:-1], -1)
