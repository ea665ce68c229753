"""The differences that an EMCD experiment takes, and the sum rule for one of them:

m_L/m_S = (2/3) (ΔL3 + ΔL2) / (ΔL3 − 2 ΔL2), or (ΔM5 + ΔM4) / (ΔM5 − 1.5 ΔM4).
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpibloch.analysis import schemes
from mpibloch.analysis.emcd_maps import RATIOS, EmcdMaps, check_output, write_maps
from mpibloch.analysis.schemes import DetectorGrid, Scheme, detector_last, indices_of
from mpibloch.arrays import Floats
from mpibloch.axes import named
from mpibloch.errors import InputError
from mpibloch.formats.inputs import guarding_inputs
from mpibloch.inelastic.edges import LINE_PAIRS, SumRule, sum_rule_of
from mpibloch.results.result import Content, Result, axes_of, read_result, unfinished_note
from mpibloch.setup.experiment import kind_of

_ROUNDING = 1e-11  # of the intensities: a smaller difference between them is zero


@guarding_inputs()
def emcd(
    result: Result | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    edges: Sequence[int] | None = None,
    mirror_x: float | None = None,
    partial: bool = False,
    scheme: str | None = None,
    apertures: Sequence[Sequence[float]] | None = None,
) -> EmcdMaps:
    """Makes the difference maps of a result, and writes them to `output` if that is given.

    `edges` numbers the L3 and L2 edges of the sum rule (default: the first such pair). `mirror_x` places the
    left-right mirror, in the detector's unit (default: −tilt.x, the middle of the Kikuchi band of g).
    With `partial`, rows without a mirror image are NaN, and not an error. `scheme` or `apertures` sets the
    difference that the sum rule takes (default: by the signal's symmetry).
    """
    if output is not None:
        check_output(Path(output))
    result = result if isinstance(result, Result) else read_result(result)
    if not kind_of(result.job).has_directions:
        raise InputError("the result holds X-ray yields, which have no detector positions to mirror")
    if not kind_of(result.job).has_edges:
        raise InputError('emcd is for inner-shell edges, and detector.kind is "elastic"')
    names, grid = result.axis_names, _grid(result, mirror_x)
    intensity, magnetic = (detector_last(values, names) for values in (result.intensity, result.magnetic))
    pair, notes = _edge_pair(result, edges)
    chosen = schemes.asked_for(scheme, apertures)
    if chosen is None or chosen.mirrors_y:
        _check_rows(result, grid, partial)
    if chosen is None:
        chosen, reasons = grid.suited(intensity, magnetic)
        notes += reasons
    chosen = schemes.on_grid(chosen, *(named(axes_of(result), name) for name in "xy"))
    if not grid.holds(schemes.LEFT_RIGHT).any():
        lack = f"no x has its mirror image about x = {grid.lines[0] + 0.0:g} {result.units('x')} in the grid"
        if chosen.mirrors_x:
            raise InputError(f"{lack}; --mirror-x moves the mirror")
        notes.append(f"{lack}, so there is no left-right or double difference (--mirror-x moves the mirror)")
    rules = {edge: rule for edge in pair if (rule := sum_rule_of(*result.edges[edge].split()))}
    maps = _differences(grid, chosen, intensity, magnetic, rules)
    if chosen.first:
        notes.append(_at_first_aperture(result, chosen, maps["apertures"], maps["apertures_magnetic"]))
    datasets: dict[str, Any] = {
        name: detector_last(values, names, undo=True) for name, values in maps.items()
    }
    copied = "axes/edge_names", "axes/mrad_per_g", *(f"axes/{name}" for name in names)
    datasets |= {name: result[name] for name in copied} | {"job": result.job_text, "mirror_x": grid.lines}
    content = Content(datasets, {f"axes/{name}": result.units(name) for name in names}, {}, names)
    found = EmcdMaps(content, pair, unfinished_note(result), tuple(notes), chosen.name)
    if output is not None:
        write_maps(found, Path(output))
    return found


def _grid(result: Result, mirror_x: float | None) -> DetectorGrid:
    mrad = {"g": float(result["axes/mrad_per_g"]), "mrad": 1.0}
    tilt_x = result.tilt_x * mrad[result.units("tilt_x")] / mrad[result.units("x")]
    return DetectorGrid(result.x, result.y, schemes.mirror_lines(tilt_x, mirror_x))


def _check_rows(result: Result, grid: DetectorGrid, partial: bool) -> None:
    lone = indices_of(grid.y, -grid.y) < 0
    has_pairs = grid.holds(schemes.UP_DOWN).any()
    cure = "Run it with detector.y symmetric about 0, such as [-0.5, 0.5], or "
    cure += "leave such rows out with --partial" if has_pairs else "choose another --scheme"
    if lone.any() and not (partial and has_pairs):
        value = grid.y[lone.argmax()]
        raise InputError(
            f"detector.y has {value:g} {result.units('y')} but not its mirror image, {-value:g}. {cure}"
        )
    if not has_pairs:
        raise InputError(f"detector.y is only 0, which is its own mirror image. {cure}")


def _edge_pair(result: Result, chosen: Sequence[int] | None) -> tuple[tuple[int, ...], list[str]]:
    edges = [name.split() for name in result.edges]
    listed = axes_of(result)[0].listing
    pairs = [
        (i, j)
        for i, edge in enumerate(edges)
        for j, other in enumerate(edges if edge[-1] in LINE_PAIRS and sum_rule_of(*edge) else ())
        if other == [edge[0], LINE_PAIRS[edge[1]]]
    ]
    if chosen is not None:
        if tuple(chosen) not in pairs:
            raise InputError(
                f"--edges: give the numbers of an L3 edge and of its L2 (or M5 and M4), among {listed}"
            )
        return tuple(chosen), []
    sites = [sorted(edge.get("sites") or ()) for edge in result.job.get("edges", ())]
    pairs = [(i, j) for i, j in pairs if sites[i] == sites[j]]
    if not pairs:
        return (), [
            f"m_L/m_S is NaN: it needs the L3 and L2 edges of the same atoms, and the result has {listed}"
        ]
    note = "m_L/m_S is from edges {} and {}; --edges picks others, among ".format(*pairs[0]) + listed
    return pairs[0], [note] if len(pairs) > 1 else []


def _differences(
    grid: DetectorGrid, chosen: Scheme, intensity: Floats, magnetic: Floats, rules: dict[int, SumRule]
) -> dict[str, Floats]:
    found = {}
    for scheme in dict.fromkeys([*schemes.SCHEMES.values(), chosen]):
        total, whole, true = grid.differences(scheme, intensity, magnetic)
        with np.errstate(divide="ignore", invalid="ignore"):
            found[scheme.name] = whole / total
            if scheme is not schemes.REVERSED:  # which is all magnetic
                found[f"{scheme.name}_magnetic"] = true / total
                if scheme in (schemes.UP_DOWN, chosen):
                    found[f"{scheme.name}_nonmagnetic"] = (whole - true) / total
        if scheme is chosen:
            found |= {
                name: _sum_rule(part, total, rules) for name, part in zip(RATIOS, (whole, true), strict=True)
            }
    return found


def _sum_rule(difference: Floats, total: Floats, rules: dict[int, SumRule]) -> Floats:
    """m_L/m_S from the two edges with these numbers."""
    if not rules:
        return np.full(difference.shape[1:], np.nan)
    (first, lower), (second, upper) = rules.items()
    orbital = lower.spin * difference[second] - upper.spin * difference[first]
    spin = upper.orbital * difference[first] - lower.orbital * difference[second]
    size = upper.orbital * abs(total[first]) + lower.orbital * abs(total[second])
    return np.asarray(orbital / np.where(abs(spin) > _ROUNDING * size, spin, np.nan))


def _at_first_aperture(result: Result, scheme: Scheme, whole: Floats, true: Floats) -> str:
    assert scheme.first is not None
    x, y = scheme.first
    here = (0, ..., abs(result.y - y).argmin(), abs(result.x - x).argmin())
    whole, true = whole[here].ravel(), true[here].ravel()
    best = np.nan_to_num(abs(true)).argmax()
    return (
        f"/apertures moves the first aperture over the map. At ({x:g}, {y:g}) the difference of "
        f"{result.edges[0]} is {whole[best]:.2%} where its magnetic part is largest, {true[best]:.2%}"
    )
