"""Pixels per bare zheevd for each method, and how the cost grows. `python -m benchmarks methods`."""

import copy
from pathlib import Path

from benchmarks.cases import CASES, Case, on_grid
from benchmarks.peer import abtem_seconds
from benchmarks.timing import errors, print_header, print_row, run, timed, zheevd_seconds

TWO_BEAM, ZONE_AXIS = "Fe two-beam, 20 nm", "Fe [001], 50 nm"
POLAR = "SiC (polar), 40 nm", "SiC, α = 0.05, 40 nm"
SIDE, FAST_STEP = 7, 5  # `fast` runs on a grid this many times finer, so that it can be timed
EXACT: Case = {"name": "exact"}


def fast(tolerance: float) -> Case:
    return {"name": "fast", "tolerance": tolerance}


def mats(p_min: float) -> Case:
    return {"name": "mats", "p_min": p_min}


def _label(method: Case) -> str:
    return " ".join(
        [f"`{method['name']}`", *(f"{value:g}" for key, value in method.items() if key != "name")]
    )


def methods_table() -> dict[str, list[tuple[float, float, float]]]:
    """Returns the setting, seconds and error of each method on two-beam iron."""
    rows = [(TWO_BEAM, fast(tolerance)) for tolerance in (3e-2, 1e-2, 3e-3, 1e-3, 1e-4)]
    rows += [(TWO_BEAM, mats(10.0**-power)) for power in range(2, 7)]
    rows += [(TWO_BEAM, EXACT), (ZONE_AXIS, fast(1e-2))]
    rows += [(name, method) for name in POLAR for method in (fast(1e-2), mats(1e-4), EXACT)]
    print_header("Methods", "case", "method", "pixels per zheevd", "ms a pixel", "rms error", "start-up (s)")
    exact = {name: timed(CASES[name], SIDE, EXACT) for name in (TWO_BEAM, ZONE_AXIS, *POLAR)}
    curves: dict[str, list[tuple[float, float, float]]] = {}
    for name, method in rows:
        step = FAST_STEP if method.get("tolerance", 0) > 1e-3 else 1
        repeats = 5 if method == fast(1e-2) and name not in POLAR else 1 + 2 * (name == TWO_BEAM)
        found = exact[name] if method is EXACT else timed(CASES[name], (SIDE - 1) * step + 1, method, repeats)
        error = errors(found.result, exact[name].result, step)["rms"]
        speed, shown = f"{found.speed:.3g}", f"{error:.3%}" if error else "–"
        print_row(name, _label(method), speed, f"{1e3 * found.seconds:.3g}", shown, f"{found.startup:.1f}")
        if name == TWO_BEAM:
            setting = float(method.get("tolerance") or method.get("p_min", 0))
            curves.setdefault(method["name"], []).append((setting, 1 / found.speed, error))
    peer, unit = abtem_seconds(), zheevd_seconds()
    figures = ("not installed", "–") if peer is None else (f"{unit / peer:.3g}", f"{1e3 * peer:.3g}")
    print_row(TWO_BEAM, "abTEM, elastic field only", *figures, "–", "–")
    return curves


def growth_table(rows: list[tuple[int, Case | float]]) -> None:
    methods = fast(1e-2), mats(1e-4), EXACT
    print_header("Pixels per zheevd, two-beam iron", "beams", "thickness (nm)", *map(_label, methods))
    for beams, thickness in rows:
        job = copy.deepcopy(CASES[TWO_BEAM])
        job["reflections"]["count"], job["sample"]["thickness_nm"] = beams, thickness
        sides = 31, *[3 if beams > 700 else 5] * 2
        speeds = [timed(job, side, method).speed for side, method in zip(sides, methods, strict=True)]
        shown = (
            "{count} from {start} to {stop}".format(**thickness) if isinstance(thickness, dict) else thickness
        )
        print_row(beams, shown, *(f"{speed:.3g}" for speed in speeds))


def thickness_table() -> None:
    series = [{"start": start, "stop": stop, "count": 100} for start, stop in ((10, 50), (1, 100))]
    growth_table([(630, thickness) for axis in series for thickness in (axis["start"], axis["stop"], axis)])


def draw(curves: dict[str, list[tuple[float, float, float]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, meaning in ("fast", "tolerance"), ("mats", "$P_\\mathrm{min}$"):
        _, times, error = zip(*curves[name], strict=True)
        axes.loglog(times, error, "o-", label=f"{name}, labelled by its {meaning}")
        for setting, *point in curves[name]:
            axes.annotate(
                f"{setting:g}", (point[0], point[1]), (6, 3), textcoords="offset points", fontsize=8
            )
    axes.axvline(curves["exact"][0][1], color="0.3", linestyle="--", label="exact")
    axes.set(
        xlabel="time for one pixel, in bare zheevd calls of size 630",
        ylabel="rms relative error of the intensity",
        title="Iron, two-beam, 20 nm, 630 beams",
    )
    axes.margins(0.1, 0.07)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left", fontsize=9)
    figure.savefig(path, dpi=120)


def main(pictures: list[str]) -> None:
    run(on_grid(CASES[TWO_BEAM], 2, EXACT))  # so that no row pays for the imports
    print(f"One bare zheevd of size 630 takes {1e3 * zheevd_seconds():.0f} ms.")
    curves = methods_table()
    for picture in pictures:
        draw(curves, Path(picture))
    growth_table([(beams, 20) for beams in (100, 300, 1200, 2000)])
    thickness_table()
