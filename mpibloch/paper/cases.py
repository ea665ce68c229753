"""The runs behind each figure, as changes to the case's job in jobs/paper/."""

from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from mpibloch.job.model import Job
from mpibloch.job.reader import read_job

P_MIN = ("1e-2", "1e-3", "1e-4", "1e-5", "1e-6")
DIRECTIONS = {
    "001": (0, 0, 1),
    "0-1-40": (0, 1, 40),
    "0-1-20": (0, 1, 20),
    "0-1-10": (0, 1, 10),
    "016": (0, 1, 6),
}

_EXACT = 'method={name="exact"}'
_ON_SHELL = 'model.momentum_transfer="on-shell"'


@dataclass(frozen=True)
class Variant:
    changes: tuple[str, ...]  # as for `--set`
    # The step between the aperture's directions. None: the run refines it to 0.5%, as any other does.
    aperture_step_mrad: float | None = None


def case_job(case: str, *changes: str) -> Job:
    return read_job(Path(str(files("mpibloch.jobs") / "paper" / f"{case}.toml")), changes)


def variants(case: str, quick: bool) -> dict[str, Variant]:
    """The quick size has coarser grids and fewer beams, except for Table I, which needs them all."""
    return _VARIANTS[case](quick)


def _span(key: str, start: float, stop: float, count: int) -> str:
    return f"{key}={{start={start}, stop={stop}, count={count}}}"


def _square(half: float, count: int, middle: float = 0) -> tuple[str, ...]:
    return _span("detector.x", middle - half, middle + half, count), _span("detector.y", -half, half, count)


def _term_histogram(quick: bool) -> dict[str, Variant]:
    return {
        "12-beams": Variant(()),
        "12-beams-more-waves": Variant(("method.norm_min=0.005",)),
        "20-beams": Variant(("method.sum_w_max=116.3",)),  # 800 on the paper's scale
    }


def _weak_spots(quick: bool) -> dict[str, Variant]:
    size: tuple[str, ...] = (
        _span("detector.x", -3, 3, 61),
        _span("detector.y", -2, 2, 41),
        "reflections.count=160",
    )
    size = size if quick else ()
    return {
        "row": Variant((*size, "reflections.row=4", _EXACT)),
        "wgbs": Variant((*size, 'method={name="wgbs", sum_count=12}')),
        "mats-1e-2": Variant((*size, "method.p_min=1e-2")),
        "mats-1e-4": Variant(size),
        "on-shell": Variant((*size, _ON_SHELL)),
    }


def _convergence(quick: bool) -> dict[str, Variant]:
    size = (*_square(2.5, 31, 0.5), "reflections.count=200") if quick else ()
    every_term = 'method={name="fast", tolerance=0.005}' if quick else _EXACT
    table = (
        *(_square(2.4, 13, 0.5) if quick else ()),
        'edges=[{element="Fe", shell="L3", energy_ev=708, model="dipole"}]',
    )
    return {
        **{f"mats-{p_min}": Variant((*size, f"method.p_min={p_min}")) for p_min in P_MIN},
        **{f"table-{p_min}": Variant((*table, f"method.p_min={p_min}")) for p_min in P_MIN},
        "paper-q": Variant((every_term,)),
        "on-shell-q": Variant((every_term, _ON_SHELL)),
    }


def _tilt_series(quick: bool) -> dict[str, Variant]:
    size = (*_square(4, 65), "reflections.count=130") if quick else ()
    zero_layer = [[h, k, 0] for h in range(-3, 4) for k in range(-3, 4) if (h + k) % 2 == 0]
    return {
        "001-zolz": Variant((*size, f"reflections.list={zero_layer}", _EXACT)),
        **{name: Variant((*size, f"beam.direction={list(uvw)}")) for name, uvw in DIRECTIONS.items()},
        "016-row": Variant((*size, "beam.direction=[0, 1, 6]", "reflections.row=5", _EXACT)),
    }


def _row_rocking(quick: bool) -> dict[str, Variant]:
    size = (_span("beam.tilt.x", -2, 2, 41), _span("sample.thickness_nm", 8, 200, 25)) if quick else ()
    step = 2.5 if quick else None
    return {
        "zolz": Variant((*size, "reflections={count=85, zone=[-1, 1, 8], s_max=8}", _EXACT), step),
        "row": Variant((*size, "reflections.row=4", _EXACT), step),
        "mats": Variant((*size, "reflections.count=200") if quick else (), step),
    }


def _zone_rocking(quick: bool) -> dict[str, Variant]:
    size = tuple(_span(f"beam.tilt.{axis}", -1.5, 1.5, 17) for axis in "xy") if quick else ()
    step = 3.0 if quick else None
    return {
        "zolz": Variant(
            (*size, f"reflections={{count={69 if quick else 197}, zone=[0, 0, 1]}}", _EXACT), step
        ),
        "mats": Variant((*size, "reflections.count=150", "method.p_min=1e-3") if quick else (), step),
    }


_VARIANTS = {
    "term-histogram": _term_histogram,
    "weak-spots": _weak_spots,
    "convergence": _convergence,
    "tilt-series": _tilt_series,
    "row-rocking": _row_rocking,
    "zone-rocking": _zone_rocking,
}
