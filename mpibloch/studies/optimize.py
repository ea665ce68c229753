"""Ranks a result's thicknesses and tilts, and apertures on its map, by signal-to-noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from mpibloch.analysis import schemes
from mpibloch.analysis.merit import ASYMMETRY, COUNTS, OTHER, SIGNAL, Merit
from mpibloch.analysis.response import Group, atoms_in_column, edge_groups, strength
from mpibloch.analysis.schemes import Scheme
from mpibloch.arrays import Floats
from mpibloch.errors import InputError
from mpibloch.studies.planner import Planner, Score, thicknesses_about
from mpibloch.studies.ranking import Condition, Ranking
from mpibloch.studies.source import Study, positive

MAX_ROWS = 50
USUAL_SNR = 5.0  # that the dose is given for, if the user names none
SPARE_ROWS = 8  # more conditions whose slips are computed, when they are ranked by those


@dataclass(frozen=True)
class Aim:
    """The arguments of `optimize`."""

    dose: float
    background: float
    asymmetry: float
    radii: Sequence[float] | None
    separate: Sequence[str] | None
    count: int
    scheme: str | None
    apertures: Sequence[Sequence[float]] | None
    mirror_x: float | None
    snr: float | None
    robust: bool


def rank(study: Study, edge: int | str, aim: Aim) -> Ranking:
    job, index = study.job, study.edges.index(edge)
    dose = positive("dose", aim.dose)
    count = math.ceil(positive("count", aim.count, MAX_ROWS))
    background = positive("background", aim.background, zero=True)
    asymmetry = positive("asymmetry", aim.asymmetry, 1, zero=True)
    target = USUAL_SNR if aim.snr is None else positive("snr", aim.snr, 1e6)
    planner = Planner(study, index, aim.radii, aim.mirror_x)
    groups = edge_groups(job, index)
    wanted, unwanted = _sites(groups, aim.separate)
    scheme, notes = _scheme(planner, aim, groups, wanted)
    factor, note = study.team.from_first(lambda: strength(job, index))
    merit = Merit(scheme, wanted, unwanted, dose, factor, atoms_in_column(job, index), background, asymmetry)
    score: Score = merit.snr if aim.snr is None else lambda parts, t: 1 / merit.dose_for(target, parts, t)
    radius, scores, parts = planner.search(merit, score, aim.robust)
    if not scores.any():
        if aim.snr is not None and planner.search(merit, merit.snr, False)[1].any():
            raise InputError(
                f"snr: no dose gives {target:g}; the asymmetry or the other site sets a lower limit"
            )
        raise InputError("radii: no aperture with a signal fits on the map without covering its mirror image")
    rows, drift = [], 0.0
    for place in islice(planner.distinct(scores, radius), count + (SPARE_ROWS if aim.robust else 0)):
        held = np.moveaxis(parts, 0, -1)[place]
        slipped = planner.slipped(merit, place, radius[place])
        drift = max(drift, *np.abs(slipped[:2, 1, 0] / held[:2] - 1))
        # Only the changes are taken from the direct sums, whose quadrature is not the map's.
        cases = held[:, None, None] + slipped - slipped[:, 1:2, :1]
        condition = _condition(planner, merit, place, radius[place], cases, target, aim.robust)
        rows.append((condition, place))
    if aim.robust:
        rows.sort(key=lambda row: (0 if aim.snr is None else row[0].dose, -row[0].worst_snr))
    notes += [note] if note else []
    if planner.steps and drift > 0.1:
        notes.append(f"The map is coarse for these apertures: a direct sum differs by up to {drift:.0%}.")
    if not planner.steps and not job.detector.aperture:
        notes.append(
            "The detector is no evenly spaced map, so the signal is taken as constant in an aperture."
        )
    with np.errstate(invalid="ignore"):
        snr = np.nan_to_num(merit.snr(parts, planner.thickness.reshape(-1, *[1] * (scores.ndim - 1))))
    return Ranking(
        conditions=tuple(condition for condition, _ in rows[:count]),
        edge=study.edges.labels[index],
        sites=tuple(groups[int(mask.argmax())].name for mask in (wanted, unwanted)) if aim.separate else (),
        paired=merit.paired,
        scheme=scheme.name,
        target_snr=target,
        robust=aim.robust,
        notes=tuple(notes),
        _title=scheme.title,
        _job=job,
        _maps=merit.parts(*(np.moveaxis(values, 0, -3)[rows[0][1][:-2]] for values in planner.sites())),
        _best_by_thickness=snr.reshape(len(snr), -1).max(axis=1),
    )


def _scheme(planner: Planner, aim: Aim, groups: list[Group], wanted: Floats) -> tuple[Scheme, list[str]]:
    asked, grid = schemes.asked_for(aim.scheme, aim.apertures), planner.grid
    if not any(group.moment.any() for group, chosen in zip(groups, wanted, strict=True) if chosen):
        if aim.separate and asked is None:
            return schemes.SINGLE, []
        raise InputError(
            f"{planner.study.edges.labels[planner.edge]} has no magnetic signal to optimise: give "
            "magnetism.moments, choose another edge, or name two sites to separate"
        )
    if (asked is None or asked.mirrors_y) and not grid.holds(schemes.UP_DOWN).any():
        raise InputError(
            "detector.y: the signal is the difference between +y and −y, and no position has both; "
            "--scheme picks another difference"
        )
    if asked is None:
        intensity, magnetic = planner.sites()
        return grid.suited(intensity.sum(axis=0), np.tensordot(wanted, magnetic, 1))
    if asked.mirrors_x and not grid.holds(asked).any():
        raise InputError(
            f"detector.x: no x has its mirror image about {grid.lines[0] + 0.0:g}; see --mirror-x"
        )
    asked = schemes.on_grid(asked, planner.axes["x"], planner.axes["y"])
    intensity, magnetic = planner.sites()
    share = grid.share_seen(asked, intensity.sum(axis=0), np.tensordot(wanted, magnetic, 1))[0]
    is_weak = share < schemes.ENOUGH and not asked.first
    return asked, [f"The {asked.title} sees only {share:.0%} of the magnetic signal."] if is_weak else []


def _condition(
    planner: Planner,
    merit: Merit,
    index: tuple[int, ...],
    radius: float,
    cases: Floats,
    target: float,
    robust: bool,
) -> Condition:
    """`cases` are the parts as [part, thickness, case] of `Planner.slipped`."""
    place = {name: float(axis.values[i]) for (name, axis), i in zip(planner.axes.items(), index, strict=True)}
    thicknesses, held = thicknesses_about(place["thickness"])[:, None], cases[:, 1, 0]
    snr = merit.snr(cases, thicknesses)
    dose = merit.dose_for(target, cases, thicknesses)
    lost = [max(0.0, float(1 - part.min() / snr[1, 0])) for part in (snr[:, 0], snr[1, 1:5], snr[1, 5:])]
    contrast = None
    if merit.unwanted.any():
        atoms = merit.atoms(place["thickness"])
        other = abs(held[OTHER]) / (atoms @ merit.unwanted)
        contrast = float(abs(held[SIGNAL]) / (atoms @ merit.wanted) / other) if other else math.inf
    return Condition(
        snr=float(snr[1, 0]),
        thickness_nm=place["thickness"],
        tilt=(place["tilt_x"], place["tilt_y"]),
        position=(place["x"], place["y"]),
        radius_mrad=float(radius),
        counts=float(held[COUNTS] * merit.counts(place["thickness"])),
        signal=float(held[SIGNAL] / held[COUNTS]),
        asymmetry=float(held[ASYMMETRY] / held[COUNTS]),
        contrast=contrast,
        lost_by_thickness=lost[0],
        lost_by_tilt=lost[1],
        lost_by_position=lost[2],
        dose=float(max(dose[:, 0].max(), dose[1].max()) if robust else dose[1, 0]),
        apertures=tuple((x, y) for x, y in planner.centres(merit.scheme, index).tolist()),
        at={name: place[name] for name in planner.others},
    )


def _sites(groups: list[Group], separate: Sequence[str] | None) -> tuple[Floats, Floats]:
    if not separate:
        return np.ones(len(groups)), np.zeros(len(groups))
    labels = [group.name for group in groups]
    by_lower = {label.lower(): label for label in labels}
    names = [name if name in labels else by_lower.get(str(name).strip().lower()) for name in separate]
    if len(names) != 2 or None in names or names[0] == names[1]:
        raise InputError(
            f"separate: name two of this edge's sites, which are {', '.join(dict.fromkeys(labels))}"
        )
    wanted, unwanted = (np.array([label == name for label in labels], float) for name in names)
    return wanted, unwanted
