"""`fast` against `exact` on every case, at 630 beams. `python -m benchmarks accuracy`."""

from benchmarks.cases import CASES, on_grid
from benchmarks.timing import errors, print_header, print_row, run, timed

SIDE, STEP = 8, 2  # `exact` has every second pixel of `fast`'s grid


def main(names: list[str]) -> None:
    print_header(
        "Errors as fractions of their limits (rms, magnetic rms, largest), and the speed over `exact`",
        "case", "tolerance 10⁻²", "times faster", "tolerance 10⁻³", "times faster",
    )  # fmt: skip
    for name, job in CASES.items():
        if names and not any(word in name for word in names):
            continue
        exact, cells = run(on_grid(job, SIDE, {"name": "exact"})), []
        for tolerance in 1e-2, 1e-3:
            found = timed(job, (SIDE - 1) * STEP + 1, {"name": "fast", "tolerance": tolerance})
            error = errors(found.result, exact, STEP)
            fractions = error["rms"], 5 * error["magnetic_rms"], error["largest"] / 4
            cells.append(", ".join(f"{fraction / tolerance:.2f}" for fraction in fractions))
            cells.append(f"{exact.attributes['compute_seconds'] / SIDE**2 / found.seconds:.0f}")
        print_row(name, *cells)
