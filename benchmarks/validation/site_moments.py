"""The two iron sites of NiFe2O4, from two conditions: `python -m benchmarks site_moments`.

Each site has lines of its own, and its own m_L/m_S. The spectra are made as in sum_rules.py.
"""

from typing import Any

import numpy as np

import mpibloch
from benchmarks.cases import bare
from benchmarks.validation import sum_rules as made
from mpibloch.arrays import Floats

RATIOS, SPINS, SHIFTS = (
    {"FeT": 0.01, "FeO": 0.05},
    {"FeT": -4.0, "FeO": 4.2},
    {"FeT": 0, "FeO": 6},
)  # in steps
CONDITIONS = [{"tilt_x": -0.5, "x": -0.5}, {"tilt_x": -0.5, "x": 0.5}]
SITES = [
    {"element": "Fe", "label": "FeT", "position": [0.125] * 3, "b_iso": 0.4},
    {"element": "Fe", "label": "FeO", "position": [0.5] * 3, "occupancy": 0.5, "b_iso": 0.4},
    {"element": "Ni", "position": [0.5] * 3, "occupancy": 0.5, "b_iso": 0.4},
    {"element": "O", "position": [0.2555] * 3, "b_iso": 0.6},
]


def job_at(tilt_x: Any, x: Any) -> dict[str, Any]:
    """The fit's job knows the spins, and no orbital moment."""
    return bare(
        {
            "crystal": {
                "cell": [8.339] * 3 + [90] * 3,
                "space_group": "Fd-3m:2",
                "sites": SITES,
                "absorption": 0.05,
            },
            "sample": {"thickness_nm": 50},
            "beam": {
                "energy_kev": 300,
                "zone_axis": [0, 0, 1],
                "tilt_deg": 8.5,
                "g": [4, 0, 0],
                "tilt": {"x": tilt_x},
            },
            "reflections": {"row": 4},
            "detector": {"x": x, "y": [0.6, -0.6]},
            "edges": [{"element": "Fe", "shell": "L23", "energy_ev": [708, 721]}],
            "magnetism": {
                "moments": {label: {"spin": spin, "orbital": 0, "holes": 5} for label, spin in SPINS.items()}
            },
            "method": {"name": "exact"},
        }
    )


def site_trials(count: int, peak_counts: float, damage: made.Damage | None = None) -> Floats:
    """[trial, site, 2]: how far the fit was from the truth, and its error bar."""
    energy = 708 + made.ABOUT_L3.clip(-40, 130)
    responses = [
        {label: made.responses(job_at(**place), energy, [label]) for label in RATIOS} for place in CONDITIONS
    ]
    result = mpibloch.run(
        job_at(*(sorted({place[axis] for place in CONDITIONS}) for axis in ("tilt_x", "x")))
    )
    rows = []
    for trial in range(count):
        random, edges = np.random.default_rng(trial), np.zeros((len(CONDITIONS), 2, len(energy)))
        for label, ratio in RATIOS.items():
            shapes = made.model_shapes(random, 13, ratio=ratio)
            n, m = (
                np.roll(values, SHIFTS[label]) / shapes.n[np.abs(made.ABOUT_L3) < 20].sum()
                for values in (shapes.n, shapes.m)
            )
            edges += [t * n + np.sign(SPINS[label]) * v * m for t, v in (own[label] for own in responses)]
        edges /= edges.max(axis=(1, 2), keepdims=True)
        spectra, low = made.flawed(
            random, 708, edges.reshape(4, -1), [made.model_low_loss(random, 0.5)], peak_counts
        )
        if damage:
            spectra, low = damage(random, spectra, low)
        found: Any = mpibloch.fit(result, spectra, low_loss=low, conditions=CONDITIONS)
        rows.append(
            [[found.sites[label].ml_ms - ratio, found.sites[label].error] for label, ratio in RATIOS.items()]
        )
    return np.array(rows)


if __name__ == "__main__":
    print("| site | m_L/m_S | found | scatter | within one error bar |\n|---|---|---|---|---|")
    for (label, ratio), (misses, errors) in zip(
        RATIOS.items(), site_trials(100, 1e7).transpose(1, 2, 0), strict=True
    ):
        found = f"{ratio + misses.mean():.4f} ± {misses.std() / np.sqrt(len(misses)):.4f}"
        print(
            f"| {label} | {ratio} | {found} | {misses.std():.4f} | {np.mean(np.abs(misses) < errors):.0%} |"
        )
