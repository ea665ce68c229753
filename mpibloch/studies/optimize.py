"""Ranks a result's thicknesses and tilts, and apertures on its map, by signal-to-noise."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpibloch.analysis.apertures import collected, disc_nodes
from mpibloch.analysis.merit import ASYMMETRY, COUNTS, OTHER, SIGNAL, Merit, atoms_per_nm, strength
from mpibloch.analysis.response import need_sites
from mpibloch.arrays import Floats
from mpibloch.axes import Axis, peak
from mpibloch.bloch.geometry import Geometry
from mpibloch.engine.problem import Problem
from mpibloch.errors import InputError
from mpibloch.inelastic.dipole import edge_vectors
from mpibloch.inelastic.transitions import SiteGroup, site_groups
from mpibloch.running.schema import Plan
from mpibloch.studies.ranking import Condition, Ranking
from mpibloch.studies.sampler import Sampler
from mpibloch.studies.source import Study, positive

THICKNESS_SLIP, ANGLE_SLIP = 2.0, 0.5  # nm, mrad
MAX_ROWS, MAX_RADII = 50, 100
_SLIPS = ANGLE_SLIP * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])


class Planner:
    """Angles are in mrad here. Arrays over conditions are [thickness, tilt_y, tilt_x, y, x]."""

    def __init__(self, study: Study, edge: int, radii: Sequence[float] | None) -> None:
        job = study.job
        if job.detector.kind != "eels":
            raise InputError('optimize places apertures, and detector.kind = "edx" has none')
        need_sites(job)
        self.study, self.edge, geometry = study, edge, Geometry.of(job)
        self.thickness = study.axes[0].values
        self.tilt_y, self.tilt_x, self.y, self.x = (
            axis.values * geometry.scale("g" if axis.units == "g" else "mrad") / geometry.scale("mrad")
            for axis in study.axes[1:]
        )
        steps = [Axis("", values, "").step for values in (self.y, self.x)]
        is_map = min(self.y.size, self.x.size) >= 4 and not job.detector.aperture
        self.steps = (abs(steps[0]), abs(steps[1])) if is_map and steps[0] and steps[1] else None
        self.radii = self._radii(radii)
        distances = np.abs(self.y[:, None] + self.y)
        self.mirror = distances.argmin(axis=1)
        self.has_mirror = (distances.min(axis=1) < 1e-6) & (self.y > 1e-6)

    def search(self, merit: Merit) -> tuple[Floats, Floats, Floats]:
        """For each condition the best radius, its SNR and its parts."""
        result, name = self.study.result, f"edges/{self.edge}"
        parts = merit.parts(result[f"{name}/site_intensity"], result[f"{name}/site_magnetic"])
        radius, snr, best = np.zeros(parts.shape[1:]), np.zeros(parts.shape[1:]), np.zeros(parts.shape)
        for trial in self.radii:
            apart = self.has_mirror & (self.y >= trial - 1e-6) if merit.paired else np.full(self.y.size, True)
            for t, thickness in enumerate(self.thickness):
                held = self._collected(parts[:, t], trial)
                held = merit.combined(held, held[..., self.mirror, :])
                ratio = merit.snr(held, thickness)
                better = (ratio > snr[t]) & apart[:, None]
                radius[t][better], snr[t][better], best[:, t][:, better] = (
                    trial,
                    ratio[better],
                    held[:, better],
                )
        return radius, snr, best

    def distinct(self, snr: Floats, radius: Floats) -> Iterator[tuple[int, ...]]:
        """The best conditions first, without their close neighbours."""
        snr = snr.copy()
        while snr.max() > 0:
            t, ty, tx, y, x = index = tuple(part.start for part in peak(snr))
            yield index
            thick = np.abs(self.thickness - self.thickness[t]) <= 2 * THICKNESS_SLIP
            tilted = np.hypot(self.tilt_y[:, None] - self.tilt_y[ty], self.tilt_x - self.tilt_x[tx])
            moved = np.hypot(self.y[:, None] - self.y[y], self.x - self.x[x]) <= radius[index]
            snr[np.multiply.outer(np.multiply.outer(thick, tilted <= 2 * ANGLE_SLIP), moved)] = 0

    def slipped(self, merit: Merit, index: tuple[int, ...], radius: float) -> Floats:
        """[part, thickness, case], computed anew: as planned, four tilts, four shifts of the apertures."""
        job, (t, ty, tx, y, x) = self.study.job, index
        settings = Plan.from_json(self.study.result["restart/plan"]).tuning.settings
        problem = Problem.of(replace(job, edges=(job.edges[self.edge],)))
        sampler = Sampler(problem, settings, self.study.team.map, self.study.team.size)
        nodes, areas = (
            disc_nodes(radius, 2 if radius < 3 else 3)
            if self.steps
            else (np.zeros((1, 2)), self._collected(np.ones(1), radius))
        )
        centres = np.array([[self.x[x], self.y[y]], [self.x[x], -self.y[y]]])[: 1 + merit.paired]
        tilts = np.array([self.tilt_x[tx], self.tilt_y[ty]]) + np.vstack([[0, 0], _SLIPS, 0 * _SLIPS])
        shifts = np.vstack([[0, 0], 0 * _SLIPS, _SLIPS])
        points = shifts[:, None] + (centres[:, None] + nodes).reshape(-1, 2)
        values = sampler(_thicknesses(self.thickness[t]), tilts, points)
        parts = merit.parts(values["edges/0/site_intensity"], values["edges/0/site_magnetic"])
        held = parts.reshape(*parts.shape[:-1], len(centres), -1) @ areas
        return merit.combined(held[..., 0], held[..., -1])

    def _collected(self, values: Floats, radius: float) -> Floats:
        if self.steps:
            return collected(values, self.steps, radius)
        return values * (1 if self.study.job.detector.aperture else math.pi * (1e-3 * radius) ** 2)

    def _radii(self, given: Sequence[float] | None) -> list[float]:
        own = 1e3 * self.study.job.detector.aperture
        if given is None:
            if not self.steps:
                return [own or 1.0]
            largest = min(np.ptp(self.y) / 4, np.ptp(self.x) / 2)
            return [r for r in (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 15, 20) if r <= largest] or [
                largest
            ]
        radii = [positive("radii", radius, 500) for radius in np.ravel(np.array(given, object))]
        if not 1 <= len(radii) <= MAX_RADII:
            raise InputError(f"radii: give 1 to {MAX_RADII}")
        if own and not np.allclose(radii, own):
            raise InputError(
                f"radii: the job has its own aperture of {own:g} mrad; others need a map without one"
            )
        if self.steps and 2 * min(radii) > min(np.ptp(self.y), np.ptp(self.x)):
            raise InputError("radii: no such aperture fits on the map; the unit is mrad")
        return [r for r in radii if not self.steps or 2 * r <= min(np.ptp(self.y), np.ptp(self.x))]


def rank(
    study: Study,
    edge: int | str,
    dose: float,
    background: float,
    asymmetry: float,
    radii: Sequence[float] | None,
    separate: Sequence[str] | None,
    count: int,
) -> Ranking:
    job, index = study.job, study.edges.index(edge)
    dose, count = positive("dose", dose), math.ceil(positive("count", count, MAX_ROWS))
    background = positive("background", background, zero=True)
    asymmetry = positive("asymmetry", asymmetry, 1, zero=True)
    planner, groups = Planner(study, index, radii), site_groups(job, job.edges[index])
    wanted, unwanted = _sites(groups, separate)
    paired = _is_magnetic(study, index, groups, wanted)
    if not paired and not separate:
        raise InputError(
            f"{study.edges.labels[index]} has no magnetic signal to optimise: give magnetism.moments, "
            "choose another edge, or name two sites to separate"
        )
    if paired and not planner.has_mirror.any():
        raise InputError(
            "detector.y: the signal is the difference between +y and −y, and no position has both"
        )
    factor, note = study.team.from_first(lambda: strength(job, job.edges[index]))
    per_nm = dose * factor * atoms_per_nm(job, job.edges[index])
    merit = Merit(paired, wanted, unwanted, per_nm, background, asymmetry)
    radius, snr, parts = planner.search(merit)
    if not snr.any():
        raise InputError("radii: no aperture with a signal fits on the map without covering its mirror image")
    notes = [note] if note else []
    conditions, drift = [], 0.0
    shares = np.array([group.share for group in groups])
    for _, place in zip(range(count), planner.distinct(snr, radius), strict=False):
        held, slipped = np.moveaxis(parts, 0, -1)[place], planner.slipped(merit, place, radius[place])
        drift = max(drift, *np.abs(slipped[:2, 1, 0] / held[:2] - 1))
        conditions.append(_condition(planner, merit, place, radius[place], held, slipped, shares))
    if planner.steps and drift > 0.1:
        notes.append(f"The map is coarse for these apertures: a direct sum differs by up to {drift:.0%}.")
    if not planner.steps and not job.detector.aperture:
        notes.append(
            "The detector is no evenly spaced map, so the signal is taken as constant in an aperture."
        )
    first = next(planner.distinct(snr, radius))
    labels = tuple(groups[int(mask.argmax())].label for mask in (wanted, unwanted)) if separate else ()
    result, name = study.result, f"edges/{index}"
    maps = merit.parts(*(result[f"{name}/site_{part}"][:, *first[:3]] for part in ("intensity", "magnetic")))
    best_by_thickness = snr.max(axis=(1, 2, 3, 4))
    return Ranking(
        tuple(conditions),
        study.edges.labels[index],
        labels,
        paired,
        tuple(notes),
        job,
        maps,
        best_by_thickness,
    )


def _thicknesses(planned: float) -> Floats:
    return np.maximum(planned + THICKNESS_SLIP * np.array([-1, 0, 1]), 1e-3 * planned)


def _condition(
    planner: Planner,
    merit: Merit,
    place: tuple[int, ...],
    radius: float,
    held: Floats,
    slipped: Floats,
    shares: Floats,
) -> Condition:
    thickness, tilt_y, tilt_x, y, x = (
        float(a.values[i]) for a, i in zip(planner.study.axes, place, strict=True)
    )
    # Only the changes are taken from the direct sums, whose quadrature is not the map's.
    snr = merit.snr(held[:, None, None] + slipped - slipped[:, 1:2, :1], _thicknesses(thickness)[:, None])
    lost = [max(0.0, float(1 - part.min() / snr[1, 0])) for part in (snr[:, 0], snr[1, 1:5], snr[1, 5:])]
    contrast = None
    if merit.unwanted.any():
        other = abs(held[OTHER]) / (shares @ merit.unwanted)
        contrast = float(abs(held[SIGNAL]) / (shares @ merit.wanted) / other) if other else math.inf
    return Condition(
        snr=float(snr[1, 0]),
        thickness_nm=thickness,
        tilt=(tilt_x, tilt_y),
        position=(x, y),
        radius_mrad=float(radius),
        counts=float(held[COUNTS] * merit.counts_per_nm * thickness),
        signal=float(held[SIGNAL] / held[COUNTS]),
        asymmetry=float(held[ASYMMETRY] / held[COUNTS]),
        contrast=contrast,
        lost_by_thickness=lost[0],
        lost_by_tilt=lost[1],
        lost_by_position=lost[2],
    )


def _sites(groups: list[SiteGroup], separate: Sequence[str] | None) -> tuple[Floats, Floats]:
    if not separate:
        return np.ones(len(groups)), np.zeros(len(groups))
    labels = [group.label for group in groups]
    by_lower = {label.lower(): label for label in labels}
    names = [name if name in labels else by_lower.get(str(name).strip().lower()) for name in separate]
    if len(names) != 2 or None in names or names[0] == names[1]:
        raise InputError(
            f"separate: name two of this edge's sites, which are {', '.join(dict.fromkeys(labels))}"
        )
    wanted, unwanted = (np.array([label == name for label in labels], float) for name in names)
    return wanted, unwanted


def _is_magnetic(study: Study, index: int, groups: list[SiteGroup], wanted: Floats) -> bool:
    job, edge = study.job, study.job.edges[index]
    sites = [group.sites[0] for group, chosen in zip(groups, wanted, strict=True) if chosen]
    return edge.model != "atomic" and any(edge_vectors(job, edge, site).any() for site in sites)
