"""The Kikuchi bands of iron on [001] against a plain frozen-phonon multislice: `python -m
benchmarks kikuchi`."""

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

import mpibloch
from benchmarks.cases import bare
from mpibloch.constants import lorentz_factor, wavenumber
from mpibloch.crystal.scattering import elastic_factor

SIDE, B_ISO, ENERGY = 2.8665, 0.35, 200e3
CELLS, POINTS, CONFIGURATIONS = 10, 400, 10
PLANES = 70, 280
ORDERS = np.arange(-99, 100)  # of the supercell; the odd ones meet no Bragg spot, and are compared
BANDS_MRAD = (10, 30), (30, 50), (50, 85)


def multislice() -> np.ndarray:
    """[thickness, y, x] per sr, without the Bragg spots."""
    k, width, random = wavenumber(ENERGY), CELLS * SIDE, np.random.default_rng(0)
    along = 2 * np.pi * np.fft.fftfreq(POINTS, width / POINTS)
    q = np.hypot(along[:, None], along)
    f = elastic_factor("Fe", "mott-bethe", (q / 4 / np.pi) ** 2) * (q < along.max())
    atom = 2 * np.pi * lorentz_factor(ENERGY) / k * f / width**2
    propagator = np.exp(-1j * SIDE * q**2 / (4 * k)) * (q < 0.75 * along.max())
    columns, patterns = np.indices((CELLS, CELLS)).reshape(2, -1), np.zeros((len(PLANES), POINTS, POINTS))
    for _ in range(CONFIGURATIONS):
        wave = np.ones((POINTS, POINTS), complex)
        for plane in range(1, PLANES[-1] + 1):
            x, y = random.normal(SIDE * (columns + plane % 2 / 2), (B_ISO / 8) ** 0.5 / np.pi)
            structure = np.exp(-1j * np.outer(along, x)) @ np.exp(-1j * np.outer(y, along))
            wave *= np.exp(1j * fft.ifft2(atom * structure, norm="forward").real)
            spectrum = fft.fft2(wave, norm="forward") * propagator
            wave = fft.ifft2(spectrum, norm="forward")
            if plane in PLANES:
                patterns[PLANES.index(plane)] += np.abs(spectrum) ** 2 * (k * width / 2 / np.pi) ** 2
    patterns = patterns[:, ORDERS[:, None], ORDERS] / CONFIGURATIONS
    patterns = np.mean(
        [np.rot90(p, n, (1, 2)) for p in (patterns, patterns[:, ::-1]) for n in range(4)], axis=0
    )
    is_diffuse = 1.0 * ((ORDERS[:, None] % CELLS != 0) | (ORDERS % CELLS != 0))
    smoothed = gaussian_filter(patterns * is_diffuse, (0, 0.8, 0.8)) / gaussian_filter(is_diffuse, 0.8)
    return smoothed[:, ::2, ::2]


def bloch_waves() -> np.ndarray:
    across = (ORDERS[::2] / (2 * CELLS)).tolist()
    sites = [{"element": "Fe", "position": [0, 0, 0], "b_iso": B_ISO}]
    job = bare(
        {
            "crystal": {
                "cell": [SIDE] * 3 + [90] * 3,
                "space_group": "Im-3m",
                "sites": sites,
                "absorption": "tds",
            },
            "sample": {"thickness_nm": [planes * SIDE / 20 for planes in PLANES]},
            "beam": {
                "energy_kev": ENERGY / 1e3,
                "direction": [0, 0, 1],
                "g": [2, 0, 0],
                "convergence_mrad": 0.5,
            },
            "detector": {"kind": "elastic", "x": across, "y": across},
            "model": {"thermal": "rechannelled"},
        }
    )
    return mpibloch.run(job).intensity[0, :, 0, 0]


def contrast(pattern: np.ndarray, mrad: np.ndarray) -> np.ndarray:
    """Against the median of each ring."""
    rings = (mrad / 2).astype(int)
    medians = [np.median(pattern[rings == ring]) for ring in range(rings.max() + 1)]
    return pattern / np.interp(mrad, 2 * np.arange(len(medians)) + 1, medians)


if __name__ == "__main__":
    mrad = 2e3 * np.pi * np.hypot(ORDERS[::2, None], ORDERS[::2]) / (CELLS * SIDE * wavenumber(ENERGY))
    print("| nm | mrad | correlation of the bands | their contrast, ours over the peer's | mean, likewise |")
    for planes, ours, peer in zip(PLANES, bloch_waves(), multislice(), strict=True):
        for low, high in BANDS_MRAD:
            inside = (mrad > low) & (mrad < high)
            a, b = (contrast(pattern, mrad)[inside] for pattern in (ours, peer))
            print(
                f"| {planes * SIDE / 20:.0f} | {low} to {high} | {np.corrcoef(a, b)[0, 1]:.2f} "
                f"| {a.std() / b.std():.2f} | {ours[inside].mean() / peer[inside].mean():.2f} |"
            )
