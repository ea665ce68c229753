"""What each threshold of `fast` trades: its error and time with that one ten times lower, and higher.

`python -m benchmarks thresholds [CASE ...]`. A good value is one that costs time to lower and accuracy to
raise.
"""

import time
from unittest.mock import patch

from benchmarks.cases import CASES, on_grid
from benchmarks.timing import print_header, print_row
from mpibloch.bloch import dressing
from mpibloch.job.reader import read_job
from mpibloch.methods.fast import thresholds
from mpibloch.simulation.calibration import serial, signals_at
from mpibloch.simulation.spot_checks import errors_of, spot_directions

ACCURACY, POINTS = 2e-5, 32
NAMES = {
    dressing: ("STRONG", "PROMOTION", "WAVE_WEIGHT", "MAIN_WEIGHT", "SETTLED", "ROUGH"),
    thresholds: (
        "PAIR_POWER",
        "FAINT_PAIR_POWER",
        "BEAM_POWER",
        "FAINT_INCOMING",
        "FAINT_OUTGOING",
        "TERM_PRODUCT",
    ),
}


def table(name: str) -> None:
    job = read_job(on_grid(CASES[name], 21, {}))
    points = spot_directions(job, POINTS)
    exact = signals_at(job.simulation(), points, 0.0, serial)

    def trial() -> str:
        simulation = job.simulation()
        signals_at(simulation, 1.01 * points, ACCURACY, serial)  # fills the tables
        start = time.process_time()
        error = errors_of(signals_at(simulation, points, ACCURACY, serial), exact)["rms"]
        return f"{error:.3%}, {1e3 * (time.process_time() - start) / POINTS:.2f} ms"

    print_header(f"{name}: {trial()} as they are", "threshold", "a tenth", "ten times")
    for module, constants in NAMES.items():
        for constant in constants:
            cells = []
            for factor in 0.1, 10:
                with patch.object(module, constant, factor * getattr(module, constant)):
                    cells.append(trial())
            print_row(constant, *cells)


def main(names: list[str]) -> None:
    for name in names or ("Fe two-beam, 20 nm", "Fe [001], 50 nm"):
        table(name)
