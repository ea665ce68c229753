"""Measured elastic patterns of other groups, which are not part of this project (docs/patterns.md).

    python -m benchmarks measured_patterns FOLDER

The folder holds `lacbed-gaas/`, the samples/GaAs_long patterns of Felix, and µSTEM's F20_Si110_PACBED.tif.
"""

import argparse
import re
import time
from importlib.resources import files
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import mpibloch
from benchmarks.cases import bare
from mpibloch.arrays import Floats
from mpibloch.formats.images import read_pattern
from mpibloch.job.reader import read_job

PITCH = 2 * np.pi * 0.021674  # Å⁻¹ of tilt from pixel to pixel
THICKNESS_NM = np.arange(76, 93, 0.5)


def lacbed_correlations(folder: Path, sign: int, thickness: Floats = THICKNESS_NM) -> Floats:
    """The mean over the reflections at each thickness, with As at ±(¼ ¼ ¼) and a blur of one pixel."""
    paths = sorted(folder.glob("*.img"))
    measured = np.array([read_pattern(path).values for path in paths])
    job = bare(
        {
            "crystal": {
                "cell": [5.6533, 5.6533, 5.6533, 90, 90, 90],
                "space_group": "F-43m",
                "sites": [
                    {"element": "Ga", "position": [0, 0, 0], "b_iso": 0.68},
                    {"element": "As", "position": [sign / 4] * 3, "b_iso": 0.60},
                ],
                "absorption": "tds",
            },
            "sample": {"thickness_nm": thickness},
            "beam": {"energy_kev": 200, "direction": [-1, 1, 0], "g": [-2, -2, 0]},
            "reflections": {"count": 100, "zone": [-1, 1, 0]},
            "detector": {"kind": "elastic", "aperture_mrad": 0.5},
        }
    )
    geometry = read_job(job).geometry
    hkl = np.array([re.findall(r"[+-]\d+", path.stem) for path in paths], float)
    places = (hkl @ geometry.reciprocal)[:, :2] / geometry.g_length
    (x, columns), (y, rows) = (np.unique(axis.round(6), return_inverse=True) for axis in places.T)
    tilts = PITCH / geometry.g_length * (np.arange(70) - 34.5)
    job["beam"] |= {"tilt": {"x": tilts, "y": tilts}}
    job["detector"] |= {"x": x, "y": y}
    patterns = np.moveaxis(mpibloch.run(job).intensity[0][..., rows, columns], -1, 1)
    first, second = (
        (values - values.mean(axis=(-1, -2), keepdims=True)) / values.std(axis=(-1, -2), keepdims=True)
        for values in (gaussian_filter(patterns, 1, axes=(-1, -2)), measured)
    )
    return np.asarray((first * second).mean(axis=(1, 2, 3)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for sign in (1, -1):
        start, found = time.process_time(), lacbed_correlations(folder / "lacbed-gaas", sign)
        print(
            f"GaAs LACBED, As at {sign / 4:+g}: correlation {found.max():.3f} "
            f"at {THICKNESS_NM[found.argmax()]:g} nm, "
            f"in {time.process_time() - start:.0f} CPU seconds",
            flush=True,
        )
    start = time.process_time()
    print(mpibloch.fit(str(files("mpibloch.jobs") / "silicon-pacbed.toml"), folder / "F20_Si110_PACBED.tif"))
    print(f"Si PACBED: {time.process_time() - start:.0f} CPU seconds")


if __name__ == "__main__":
    main()
