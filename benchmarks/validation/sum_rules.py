"""m_L/m_S from seeded spectra with a spectrometer's flaws: `python -m benchmarks sum_rules [FOLDER]`.

The spectra owe nothing to `spectrum` or to the fit. The apertures' responses come from plain runs at several
losses, and all spreading is done on a fine grid, in real space. FOLDER holds measured shapes: the XMCD of Fe
and Co (FeCTChen.mf, Co.mf) and two low losses (ll.msa, Cr_L_ll.hspy).
"""

import argparse
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve
from scipy.special import ndtr, voigt_profile

import mpibloch
from benchmarks.cases import bare
from mpibloch.arrays import Floats
from mpibloch.formats.spectra import read_spectra

STEP = 0.05  # eV
LOSS = np.arange(-30, 250, STEP)
ABOUT_L3 = np.arange(-350, 130, STEP)
LINES = {"Fe": (708.0, 721.0), "Co": (778.0, 793.5)}
Table = list[Floats]  # the energies, and then the counts of each spectrum
Damage = Callable[[np.random.Generator, Table, Table], tuple[Table, Table]]  # of a pair and its low losses


@dataclass(frozen=True)
class Shapes:
    """On ABOUT_L3, with N of unit height."""

    n: Floats
    m: Floats
    ratio: float


def job_of(element: str) -> dict[str, Any]:
    sites = [{"element": element, "position": [0, 0, 0], "b_iso": 0.35}]
    return bare(
        {
            "crystal": {
                "cell": [2.8665] * 3 + [90] * 3,
                "space_group": "Im-3m",
                "sites": sites,
                "absorption": 0.05,
            },
            "sample": {"thickness_nm": 20},
            "beam": {"energy_kev": 300, "direction": [0, 1, 6], "g": [2, 0, 0], "tilt": {"x": -0.5}},
            "reflections": {"count": 20},
            "detector": {"x": 0.5, "y": [0.5, -0.5]},
            "edges": [{"element": element, "shell": "L23", "energy_ev": list(LINES[element])}],
            "magnetism": {"moments": {element: {"spin": 2, "orbital": 0, "holes": 3.4}}},
            "method": {"name": "exact"},
        }
    )


def responses(
    job: dict[str, Any], energy: Floats, sites: list[str] | None = None, m: Any = (0, 0, 1)
) -> Floats:
    """[T or V, position, E], from a run with N = 1 and a unit M at each of a few losses."""
    element, l3 = job["edges"][0]["element"], np.ravel(job["edges"][0]["energy_ev"])[0]
    losses = l3 + np.array([-20, 15, 50, 85])
    edge = {"element": element, "shell": "L3", "n": 1, "m": list(m)} | ({"sites": sites} if sites else {})
    tables = {name: table for name, table in job.items() if name != "magnetism"}
    result = mpibloch.run(tables | {"edges": [edge | {"energy_ev": loss} for loss in losses]})
    parts = np.reshape([result.intensity - result.magnetic, result.magnetic], (2, len(losses), -1))
    return np.array(
        [
            np.polynomial.polynomial.polyval(energy - l3, np.polyfit(losses - l3, part, 2)[::-1])
            for part in parts
        ]
    )


def model_shapes(
    random: np.random.Generator, gap: float, lorentzian: float = 0.0, ratio: float | None = None
) -> Shapes:
    """Lines of seeded widths on their steps. The dichroism is narrower, and peaks a little lower."""
    ratio = random.uniform(0, 0.12) if ratio is None else ratio
    sigma, offset = random.uniform(0.7, 1.3), random.uniform(0, 0.3)
    lines = [(0.0, sigma, lorentzian), (gap, 1.2 * sigma, 1.5 * lorentzian)]
    white = [voigt_profile(ABOUT_L3 - at, s, g) for at, s, g in lines]
    m3, m2 = (voigt_profile(ABOUT_L3 - at + offset, 0.85 * s, g) for at, s, g in lines)
    steps = 2 / 3 * ndtr(ABOUT_L3 / sigma) + 1 / 3 * ndtr((ABOUT_L3 - gap) / sigma)
    n = 2 / 3 * white[0] + 1 / 3 * white[1] + random.uniform(0.02, 0.04) * steps
    m = 0.6 * ((3 * ratio + 1) / 6 * m3 + (3 * ratio - 2) / 12 * m2)
    return Shapes(n / n.max(), m / n.max(), ratio)


def measured_shapes(random: np.random.Generator, gap: float, table: Floats) -> Shapes:
    """The measured XMCD, whole, under lines that have tails of their own."""
    near = table[np.abs(table[:, 0] - table[table[:, 2].argmin(), 0]) < 75]
    m = -np.interp(ABOUT_L3, near[:, 0] - near[near[:, 2].argmin(), 0], near[:, 2], left=0, right=0)
    m[ABOUT_L3 < -8] = 0
    l3, l2 = m[0.6 * gap > ABOUT_L3].sum(), m[0.6 * gap <= ABOUT_L3].sum()
    x = ABOUT_L3 - random.uniform(0, 0.3)
    steps = 0.5 + (2 * np.arctan(x / 0.7) + np.arctan((x - gap) / 0.7)) / 3 / np.pi
    white = 2 / 3 * voigt_profile(x, 0.7, 0.5) + 1 / 3 * voigt_profile(x - gap, 0.8, 0.8)
    n = gaussian_filter1d(white + random.uniform(0.03, 0.05) * steps, 0.1 / STEP)
    return Shapes(n / n.max(), 0.12 * m / (l3 * STEP) / n.max(), 2 / 3 * (l3 + l2) / (l3 - 2 * l2))


def model_low_loss(random: np.random.Generator, paths: float) -> Floats:
    """On LOSS: Poisson's series of a plasmon and a shallow edge, for t/λ = paths."""
    above, peak, width = LOSS[LOSS > -STEP / 2], random.uniform(18, 26), random.uniform(4, 8)
    single = (
        np.exp(-(((above - peak) / width) ** 2) / 2)
        + 0.25 * ndtr(above - 54) * (54 / (above + 1)).clip(max=1) ** 3
    )
    single *= above > 2
    term = voigt_profile(LOSS, random.uniform(0.3, 0.5), 0) * STEP * np.exp(-paths)
    total = term
    for order in range(1, 9):
        term = fftconvolve(term, single / single.sum())[: len(LOSS)] * paths / order
        total = total + term
    return np.asarray(total)


def measured_low_loss(path: Path) -> Floats:
    (found,) = read_spectra(path, 0)
    values = np.interp(
        LOSS, found.energy - found.energy[found.counts.argmax()], found.counts.clip(min=0), 0, 0
    )
    return np.asarray(values / values.sum())


def recorded(
    random: np.random.Generator, axis: Floats, values: Floats, channels: Floats, blur: float
) -> Floats:
    """Counts in the channels, and then the camera's blur, which correlates their noise."""
    half = (channels[1] - channels[0]) / 2
    sums = np.interp([channels - half, channels + half], axis + STEP / 2, np.cumsum(values))
    # A mean of zero takes no random number, so rounding would give each processor other noise.
    counts = random.poisson(np.maximum(sums[1] - sums[0], 1e-6)).astype(float)
    return np.asarray(gaussian_filter1d(counts, blur, mode="nearest")) if blur > 0.1 else counts


def flawed(
    random: np.random.Generator, l3: float, edges: Floats, low_losses: list[Floats], peak_counts: float
) -> tuple[Table, Table]:
    """The arguments of `fit`, from single scattering [aperture, ABOUT_L3] and one low loss or one each."""
    width, blur = random.choice([0.1, 0.25, 0.5]), random.uniform(0, 2)
    channels, low_channels = np.arange(l3 - 70, l3 + 90, width), np.arange(-20.0, 180, width)
    energy, scale = l3 + ABOUT_L3, peak_counts * STEP / 0.25 / edges[:, np.abs(ABOUT_L3) < 5].max()
    level, exponent, spectra = random.uniform(0.3, 1.5), random.uniform(2.5, 4), []
    for number, edge in enumerate(edges):
        law = level * random.uniform(0.95, 1.05) * (energy / l3) ** -(exponent + random.uniform(-0.05, 0.05))
        single = scale * edge + peak_counts * STEP / 0.25 * law
        plural = fftconvolve(single, low_losses[number % len(low_losses)])[round(-LOSS[0] / STEP) :][
            : len(energy)
        ]
        drift = random.uniform(-1, 1) if number else 0
        spectra.append(recorded(random, energy + drift, random.uniform(0.75, 1.3) * plural, channels, blur))
    lows = [
        recorded(random, LOSS + random.uniform(-1, 1), 300 * peak_counts * low, low_channels, blur)
        for low in low_losses
    ]
    return [channels, *spectra], [low_channels, *lows]


def trials(
    numbers: Iterable[int],
    peak_counts: float,
    element: str = "Fe",
    shapes: Callable[[np.random.Generator, float], Shapes] = model_shapes,
    low_loss: Floats | None = None,
    seed: int = 0,
    damage: Damage | None = None,
) -> Floats:
    """[trial, 2]: how far the fit was from the truth, and its error bar. NaN where it refused."""
    job, (l3, l2) = job_of(element), LINES[element]
    result, (t, v), rows = mpibloch.run(job), responses(job, l3 + ABOUT_L3.clip(-40, 130)), []
    for trial in numbers:
        random = np.random.default_rng([seed, trial])
        true, paths = shapes(random, l2 - l3), random.uniform(0.1, 0.9)
        lows = [
            model_low_loss(np.random.default_rng([seed, trial, 1]), paths + 0.1 * n)
            for n in range(1 + trial % 2)
        ]
        pair, low = flawed(
            random, l3, t * true.n + v * true.m, lows if low_loss is None else [low_loss], peak_counts
        )
        if damage:
            pair, low = damage(random, pair, low)
        try:
            found: Any = mpibloch.fit(result, pair, low_loss=low)
            rows.append([found.ml_ms - true.ratio, found.error])
        except mpibloch.InputError:
            rows.append([np.nan, np.nan])
    return np.array(rows)


def print_table(cases: dict[str, dict[str, Any]], count: int, peak_counts: float, seed: int) -> None:
    """`cases` holds the arguments of `trials` for each row."""
    titles = "spectra", "bias", "median miss", "scatter", "median error bar", "within one", "beyond three"
    print(f"| {' | '.join(titles)} | refused |\n" + "|---" * 8 + "|")
    for name, case in cases.items():
        rows = trials(range(count), peak_counts, seed=seed, **case)
        misses, errors = rows[~np.isnan(rows[:, 0])].T
        cells = [
            name,
            f"{misses.mean():+.4f} ± {misses.std() / np.sqrt(len(misses)):.4f}",
            f"{np.median(misses):+.4f}",
            f"{misses.std():.3f}",
            f"{np.median(errors):.3f}",
            f"{np.mean(np.abs(misses) < errors):.0%}",
            f"{np.mean(np.abs(misses) > 3 * errors):.1%}",
            f"{count - len(misses)}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks sum_rules", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--counts", type=float, default=1e6, help="at the peak of L3, in 0.25 eV")
    parser.add_argument("--seed", type=int, default=2)
    arguments = parser.parse_args()
    cases: dict[str, dict[str, Any]] = {
        "Gaussian lines": {},
        "Voigt lines": {"shapes": lambda random, gap: model_shapes(random, gap, 0.3)},
    }
    for element, xmcd, low in (
        [("Fe", "FeCTChen.mf", "ll.msa"), ("Co", "Co.mf", "Cr_L_ll.hspy")] if arguments.folder else []
    ):
        table = np.loadtxt(arguments.folder / xmcd)
        cases[f"{xmcd}, {low}"] = {
            "element": element,
            "shapes": lambda random, gap, table=table: measured_shapes(random, gap, table),
            "low_loss": measured_low_loss(arguments.folder / low),
        }
    print_table(cases, arguments.trials, arguments.counts, arguments.seed)


if __name__ == "__main__":
    main()
