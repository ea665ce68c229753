"""The paper's figures. Each function takes a case's results by name, and the path of the picture."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpibloch.analysis.emcd import emcd
from mpibloch.arrays import Floats
from mpibloch.axes import named
from mpibloch.paper.cases import DIRECTIONS, P_MIN
from mpibloch.paper.measures import fourfold_breaking
from mpibloch.paper.terms import Terms
from mpibloch.plots.panels import bragg_spots, draw_map, label_spots, other_unit
from mpibloch.plots.style import Scale, colour_bar, colour_scale, log_ticks, picture, power_text
from mpibloch.results.result import Result, axes_of, job_of

Results = dict[str, Result]
TRUE_RATIO = 0.085 / 1.98  # m_L/m_S of the jobs' moments


@dataclass(frozen=True, eq=False)
class Row:
    """Maps on one colour scale."""

    label: str
    scale: Scale
    maps: list[Floats]
    limits: tuple[float, float] | None = None


def term_histogram(results: Results, path: Path) -> None:
    levels = 10 ** np.arange(-20, 0.1, 0.25)
    with picture(path, 6.4, 4) as figure:
        axes = figure.subplots()
        for result in results.values():
            terms = Terms.of(job_of(result))
            label = f"{terms.sizes_text}: {power_text(terms.total)} terms"
            axes.stairs(-np.diff(terms.above(levels)), levels, label=label, lw=1.4)
        axes.set(xscale="log", yscale="log", xlim=(1e-20, 1), ylim=(0.5, 1e10))
        axes.set(xlabel="magnitude of a term, |Y|", ylabel="terms in a quarter of a decade")
        axes.set_title("WGBS terms: Fe, three-beam, detector at (½, ½) g")
        log_ticks(axes.xaxis)
        log_ticks(axes.yaxis)
        axes.legend(loc="upper right")


def weak_spots(results: Results, path: Path) -> None:
    rows = [
        Row(
            f"{thickness:g} nm: intensity (relative)",
            "log",
            [r.intensity[0, t, 0, 0] for r in results.values()],
        )
        for t, thickness in enumerate(results["row"].thickness)
    ]
    titles = ["row ±4g", "WGBS, 12 beams", _mats("1e-2"), _mats("1e-4"), "the same, on-shell q"]
    _sheet(path, "Fe L3, [0 1 10], three-beam", list(results.values()), titles, rows)


def convergence(results: Results, path: Path) -> None:
    chosen = [results[f"mats-{p_min}"] for p_min in P_MIN]
    _sheet(path, "Fe, [0 1 6], two-beam, 20 nm", chosen, list(map(_mats, P_MIN)), _emcd_rows(chosen))


def momentum_transfer(results: Results, path: Path) -> None:
    chosen = [results["paper-q"], results["on-shell-q"]]
    titles = ["the paper's q", "on-shell q"]
    _sheet(path, "Fe, [0 1 6], two-beam, 20 nm, all terms", chosen, titles, _emcd_rows(chosen))


def tilt_series(results: Results, path: Path) -> None:
    chosen = list(results.values())
    tilts = [f"[{u} {v} {w}], {np.degrees(np.arctan2(v, w)):.2f}°" for u, v, w in DIRECTIONS.values()]
    relative = [100 * (result.magnetic / result.intensity)[0, 0, 0, 0] for result in chosen]
    rows = [
        Row("intensity (relative)", "log", [result.intensity[0, 0, 0, 0] for result in chosen]),
        Row("magnetic / intensity (%)", "signed", relative),
    ]
    titles = ["[0 0 1], 25 ZOLZ beams", *tilts, "[0 1 6], row ±5g"]
    _sheet(path, f"Fe L3, 50 nm; the middle five by {_mats('1e-4')}", chosen, titles, rows, per_line=4)


def row_rocking(results: Results, path: Path) -> None:
    maps = [result.intensity[0, :, 0, :, 0, 0] for result in results.values()]
    _sheet(
        path, "Si K in SiC, [-1 1 8], g = (220), 10 mrad aperture", list(results.values()),
        ["85 ZOLZ beams", "row ±4g", _mats("1e-4")], [Row("intensity (relative)", "linear", maps)],
        ("tilt_x", "thickness"),
    )  # fmt: skip


def zone_rocking(results: Results, path: Path) -> None:
    thickness = results["mats"].thickness
    pairs = [(result, t) for t in range(len(thickness)) for result in results.values()]
    names = (
        f"{results['zolz'].job['reflections']['count']} ZOLZ beams",
        _mats(results["mats"].job["method"]["p_min"]),
    )
    titles = [f"{name}, {value:g} nm" for value in thickness for name in names]
    maps = [result.intensity[0, t, ..., 0, 0] for result, t in pairs]
    rows = [
        Row("intensity / its mean", "linear", [values / values.mean() for values in maps]),
        Row("change on turning by 90° (%)", "signed", [100 * fourfold_breaking(r)[t] for r, t in pairs]),
    ]
    heading = "Si K in SiC, [001], g = (200), 10 mrad aperture"
    _sheet(path, heading, [result for result, _ in pairs], titles, rows, ("tilt_x", "tilt_y"))


def _mats(p_min: str | float) -> str:
    return f"MATS {power_text(float(p_min))}"


def _emcd_rows(results: list[Result]) -> list[Row]:
    maps, limits = list(map(emcd, results)), (TRUE_RATIO - 0.3, TRUE_RATIO + 0.3)
    return [
        Row("L3 intensity (relative)", "log", [result.intensity[0, 0, 0, 0] for result in results]),
        Row("L3 up-down difference (%)", "signed", [100 * m.updown[0, 0, 0, 0] for m in maps], (-25, 25)),
        Row("apparent $m_L/m_S$", "ratio", [m.ml_ms[0, 0, 0] for m in maps], limits),
    ]


def _sheet(
    path: Path,
    heading: str,
    results: Sequence[Result],
    titles: Sequence[str],
    rows: Sequence[Row],
    drawn: tuple[str, str] = ("x", "y"),
    per_line: int | None = None,
) -> None:
    """A column for each result. Past `per_line` columns, the rows are repeated below."""
    width = per_line or len(results)
    blocks = -(-len(results) // width)
    with picture(path, 1.6 + 2.3 * width, 1.1 + 2.45 * len(rows) * blocks, dpi=96) as figure:
        figure.suptitle(heading)
        grid = figure.subplots(blocks * len(rows), width, squeeze=False)
        for number, row in enumerate(rows):
            colours = colour_scale(row.scale, row.maps, row.limits)
            panels = grid[number :: len(rows)].ravel()
            for place, (axes, result, values) in enumerate(zip(panels, results, row.maps, strict=False)):
                across, up = (named(axes_of(result), name) for name in drawn)
                image = draw_map(axes, across, up, values, colours)
                if number == 0:
                    axes.set_title(titles[place])
                if number == 0 and drawn == ("x", "y") and place >= min(width, len(results) - 1):
                    label_spots(axes, bragg_spots(job_of(result)))
                if number == 0 and place < width:
                    other_unit(axes, across, result["axes/mrad_per_g"], "top")
                if number < len(rows) - 1:
                    axes.set_xlabel("")
                if place % width:
                    axes.set_ylabel("")
                    axes.tick_params(labelleft=False)
            for axes in panels[len(results) :]:
                axes.set_axis_off()
            for line in panels.reshape(blocks, width):
                colour_bar(figure, image, line, row.label)
