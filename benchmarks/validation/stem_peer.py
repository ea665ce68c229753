"""A double-channelling STEM-EELS line scan of SrTiO3, against abTEM's multislice.

    python -m benchmarks stem_peer PYTHON [--cells 10] [--side 3] [--threshold 1 0.99]

PYTHON is that of an environment with abTEM 1.0.12 and GPAW, as docs/stem.md makes it. Both codes get the same
scattering factors and displacements, no absorption, and one thread. Each has its own atomic wave functions.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import mpibloch
from mpibloch.crystal.scattering import gaussians

JOB = Path(__file__).parents[2] / "jobs" / "stem" / "srtio3-eels.toml"
A, B_ISO, POSITIONS = 3.905, {"Sr": 0.62, "Ti": 0.44, "O": 0.73}, 9
CONE_MRAD, APERTURE_MRAD, EJECTED_EV = 20, 30, 10


def timed(*command: Any) -> tuple[str, float]:
    """The output, and the CPU seconds of the whole process."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    before = sum(os.times()[2:4])
    output = subprocess.check_output(list(map(str, command)), env=os.environ | threads, text=True)
    return output, sum(os.times()[2:4]) - before


def bloch_waves(cells: int) -> tuple[np.ndarray, float]:
    """From an O column to the Ti column."""
    overrides = [
        "crystal.absorption=0",
        "crystal.scattering_factors=peng",
        "model.retardation=false",
        "reflections={count=300, zone=[0, 0, 1]}",
        "method.tolerance=0.01",
        f"sample.thickness_nm={cells * A / 10}",
        f"beam.convergence_mrad={CONE_MRAD}",
        f"detector.aperture_mrad={APERTURE_MRAD}",
        f"probe={{x={{start=0, stop={A / 2}, count={POSITIONS}}}, y={A / 2}}}",
        f'edges=[{{element="Ti", shell="L3", model="atomic", window_ev={2 * EJECTED_EV}}}]',
    ]
    with tempfile.TemporaryDirectory() as folder:
        output, words = Path(folder, "scan.h5"), [word for text in overrides for word in ("--set", text)]
        _, seconds = timed(sys.executable, "-m", "mpibloch", "run", JOB, "-o", output, *words)
        return mpibloch.load(output).intensity.ravel(), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python")
    parser.add_argument("--cells", type=int, default=10, help="through the foil")
    parser.add_argument("--side", type=int, default=3, help="cells across abTEM's box")
    parser.add_argument("--pixels", type=int, default=32, help="of abTEM, across one cell")
    parser.add_argument("--order", type=int, default=1, help="abTEM's largest change of l")
    parser.add_argument(
        "--threshold", type=float, nargs="+", default=[0.99], help="abTEM's share of the signal to keep"
    )
    arguments = parser.parse_args()
    ours, seconds = bloch_waves(arguments.cells)
    print(f"mpibloch: {seconds:.1f} CPU s", (ours / ours.mean()).round(3), flush=True)
    case = vars(arguments) | {
        "a": A,
        "factors": {e: (np.array(gaussians(e, "peng")) + [[0], [b]]).tolist() for e, b in B_ISO.items()},
        "positions": POSITIONS,
        "angles": [CONE_MRAD, APERTURE_MRAD],
        "ejected": EJECTED_EV,
    }
    for threshold in arguments.threshold:
        script = Path(__file__).with_name("stem_peer_abtem.py")
        output, their_seconds = timed(
            arguments.python, "-P", script, json.dumps(case | {"threshold": threshold})
        )
        found = json.loads(output.splitlines()[-1])
        theirs = np.array(found["scan"]) / np.mean(found["scan"])
        gap = np.abs(ours / ours.mean() - theirs)
        print(
            f"abTEM, threshold {threshold:g}:",
            f"{their_seconds:.1f} CPU s, of which {found['seconds']:.1f} s in the scan",
            theirs.round(3),
            f"\n  largest difference {gap.max():.1%} of the mean, and {(gap / theirs).max():.1%} of a value;",
            f"mpibloch is {their_seconds / seconds:.1f} times as fast",
            flush=True,
        )


if __name__ == "__main__":
    main()
