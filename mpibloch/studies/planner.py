"""Apertures on a result's map, and what they hold when the experiment slips a little."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpibloch.analysis.apertures import collected, disc_nodes
from mpibloch.analysis.merit import Merit
from mpibloch.analysis.response import in_mrad, need_sites
from mpibloch.analysis.schemes import DetectorGrid, Scheme, mirror_lines
from mpibloch.arrays import Floats
from mpibloch.axes import Axis, peak
from mpibloch.errors import InputError
from mpibloch.simulation.settling import self_check_of
from mpibloch.studies.sampler import Sampler
from mpibloch.studies.source import Study, positive

THICKNESS_SLIP, ANGLE_SLIP = 2.0, 0.5  # nm, mrad
MAX_RADII = 100
_RADII = (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 15, 20)
_SLIPS = ANGLE_SLIP * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
_ANGLES = ("tilt_y", "tilt_x", "y", "x")

Score = Callable[
    [Floats, float], Floats
]  # from the parts and the thickness; positive, and the higher the better


class Planner:
    """Arrays over conditions lie along `axes`: thickness, any others, tilt_y, tilt_x, y, x."""

    def __init__(
        self, study: Study, edge: int, radii: Sequence[float] | None, mirror_x: float | None
    ) -> None:
        job = study.job
        if not job.detector.signal.is_energy_loss:
            raise InputError(
                f'optimize places apertures for an edge, and detector.kind is "{job.detector.kind}"'
            )
        need_sites(job)
        self.study, self.edge = study, edge
        given = {axis.name: axis for axis in study.axes}
        self.others = [name for name in given if name not in ("thickness", *_ANGLES)]
        self.axes = {name: given[name] for name in ("thickness", *self.others, *_ANGLES)}
        self._order = [1 + list(given).index(name) for name in self.axes]
        self.thickness = given["thickness"].values
        self.mrad = {name: given[name].values * in_mrad(job, given[name].units) for name in _ANGLES}
        self.unit = in_mrad(job, given["x"].units)  # the detector's
        lines = mirror_lines(self.mrad["tilt_x"] / self.unit, mirror_x)
        self.grid = DetectorGrid(given["x"].values, given["y"].values, lines)
        steps = [Axis("", self.mrad[name], "").step for name in "yx"]
        is_map = min(self.grid.y.size, self.grid.x.size) >= 4 and not job.detector.aperture
        self.steps = (abs(steps[0]), abs(steps[1])) if is_map and steps[0] and steps[1] else None
        self.radii = self._radii(radii)

    def sites(self) -> tuple[Floats, Floats]:
        """The intensity and its magnetic part, as [group, *axes]."""
        result, name = self.study.result, f"edges/{self.edge}"
        intensity = result[f"{name}/site_intensity"].transpose(0, *self._order)
        magnetic = result[f"{name}/site_magnetic"].transpose(0, *self._order)
        return intensity, magnetic

    def search(self, merit: Merit, score: Score, with_shifts: bool) -> tuple[Floats, Floats, Floats]:
        """For each condition the best radius, its score and its parts.

        `with_shifts` takes the worst score of the apertures' slips, as the map's slopes give them.
        """
        parts = merit.parts(*self.sites())
        radius, scores, best = np.zeros(parts.shape[1:]), np.zeros(parts.shape[1:]), np.zeros(parts.shape)
        for trial in self.radii:
            allowed = self._allowed(merit.scheme, trial)
            for t, thickness in enumerate(self.thickness):
                inside = self._collected(parts[:, t], trial)
                held = self._combined(merit, inside)
                value = score(held, thickness)
                for axis, name in ((-2, "y"), (-1, "x")) if with_shifts and self.steps else ():
                    slope = np.gradient(inside, self.mrad[name], axis=axis)
                    change = ANGLE_SLIP * self._combined(merit, slope)
                    worse = np.minimum(score(held + change, thickness), score(held - change, thickness))
                    value = np.minimum(value, worse)
                better = (value > scores[t]) & allowed
                radius[t][better], scores[t][better] = trial, value[better]
                best[:, t][:, better] = held[:, better]
        return radius, scores, best

    def distinct(self, scores: Floats, radius: Floats) -> Iterator[tuple[int, ...]]:
        """The best conditions first, without their close neighbours."""
        scores = scores.copy()
        while scores.max() > 0:
            index = tuple(part.start for part in peak(scores))
            yield index
            tilt_y, tilt_x, y, x = (
                self.mrad[name] - self.mrad[name][i] for name, i in zip(_ANGLES, index[-4:], strict=True)
            )
            tilted, moved = np.hypot(tilt_y[:, None], tilt_x), np.hypot(y[:, None], x)
            close = np.multiply.outer(tilted <= 2 * ANGLE_SLIP, moved <= radius[index])
            for t in np.flatnonzero(np.abs(self.thickness - self.thickness[index[0]]) <= 2 * THICKNESS_SLIP):
                scores[t, *index[1:-4]][close] = 0

    def centres(self, scheme: Scheme, index: tuple[int, ...]) -> Floats:
        """[aperture, x or y], in the detector's unit."""
        return np.array(
            [[v[index[-3:]] for v in self.grid.places(aperture)] for aperture in scheme.apertures]
        )

    def slipped(self, merit: Merit, index: tuple[int, ...], radius: float) -> Floats:
        """[part, thickness, case], computed anew: as planned, four tilts, four shifts of the apertures."""
        if self.steps:
            nodes, areas = disc_nodes(radius, 2 if radius < 3 else 3)
        else:
            nodes, areas = np.zeros((1, 2)), self._collected(np.ones(1), radius)
        apertures = self.unit * self.centres(merit.scheme, index)
        centres, centre_of = np.unique(apertures, axis=0, return_inverse=True)
        tilt = np.array([self.mrad["tilt_x"][index[-3]], self.mrad["tilt_y"][index[-4]]])
        tilts = tilt + np.vstack([[0, 0], _SLIPS, 0 * _SLIPS])
        shifts = np.vstack([[0, 0], 0 * _SLIPS, _SLIPS])
        points = shifts[:, None] + (centres[:, None] + nodes).reshape(-1, 2)
        values = self._sampler()(thicknesses_about(self.thickness[index[0]]), tilts, points)
        parts = merit.parts(values["edges/0/site_intensity"], values["edges/0/site_magnetic"])
        others: tuple[Any, ...] = (..., *index[1:-4])
        parts = parts[others]
        held = parts.reshape(*parts.shape[:-1], len(centres), -1) @ areas
        return merit.combined([held[..., centre] for centre in centre_of.ravel()])

    def _sampler(self) -> Sampler:
        job = replace(self.study.job, edges=(self.study.job.edges[self.edge],))
        # Only changes are taken from it, so it needs no self-check of its own.
        plan = self.study.team.together(lambda: self_check_of(job.simulation()).likely_plan(2))
        return Sampler(job, plan, self.study.team.map, self.study.team.size)

    def _combined(self, merit: Merit, inside: Floats) -> Floats:
        return merit.combined([self.grid.seen(aperture, inside) for aperture in merit.scheme.apertures])

    def _allowed(self, scheme: Scheme, radius: float) -> np.ndarray:
        """[tilt_x, y, x]: where no apertures overlap. Of mirror images, the first is up and to the right."""
        x, y = self.grid.places(scheme.apertures[0])
        allowed = self.grid.holds(scheme)
        if scheme.first:
            allowed &= (x == scheme.first[0]) & (y == scheme.first[1])
        if scheme.mirrors_y:
            allowed &= y > 0
        if scheme.mirrors_x:
            allowed &= x > self.grid.lines[:, None, None]
        places = [self.grid.places(aperture) for aperture in scheme.apertures if aperture.moment > 0]
        for i, (x, y) in enumerate(places):
            for other_x, other_y in places[:i]:
                allowed &= self.unit * np.hypot(x - other_x, y - other_y) >= 2 * radius - 1e-6
        return allowed

    def _collected(self, values: Floats, radius: float) -> Floats:
        if self.steps:
            return collected(values, self.steps, radius)
        return values * (1 if self.study.job.detector.aperture else math.pi * (1e-3 * radius) ** 2)

    def _radii(self, given: Sequence[float] | None) -> list[float]:
        own = 1e3 * self.study.job.detector.aperture
        height, width = np.ptp(self.mrad["y"]), np.ptp(self.mrad["x"])
        if given is None:
            largest = min(height / 4, width / 2)
            return ([r for r in _RADII if r <= largest] or [largest]) if self.steps else [own or 1.0]
        radii = [positive("radii", radius, 500) for radius in np.ravel(np.array(given, object))]
        if not 1 <= len(radii) <= MAX_RADII:
            raise InputError(f"radii: give 1 to {MAX_RADII}")
        if own and not np.allclose(radii, own):
            raise InputError(
                f"radii: the job has its own aperture of {own:g} mrad; others need a map without one"
            )
        if self.steps and 2 * min(radii) > min(height, width):
            raise InputError("radii: no such aperture fits on the map; the unit is mrad")
        return [r for r in radii if not self.steps or 2 * r <= min(height, width)]


def thicknesses_about(planned: float) -> Floats:
    return np.maximum(planned + THICKNESS_SLIP * np.array([-1, 0, 1]), 1e-3 * planned)
