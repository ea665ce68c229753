"""The crystals and orientations that the benchmarks and the tests of `fast` share."""

import copy
from typing import Any

Case = dict[str, Any]


def bare(job: Case) -> Case:
    """The job with the paper's physics wherever it names none: what a comparison with a simple peer needs."""
    job = copy.deepcopy(job)
    for owner in job, *job.get("layers", ()):
        if isinstance(owner.get("crystal"), dict):
            owner["crystal"] = {"scattering_factors": "peng", "absorption": 0} | owner["crystal"]
    job["model"] = {"retardation": False, "thermal": "absorbed"} | job.get("model", {})
    job.setdefault("reflections", {"count": 630})
    if "edges" in job and job.get("detector", {}).get("kind") != "edx":
        job["edges"] = [{"model": "dipole"} | edge for edge in job["edges"]]
    return job


def _crystal(cell: list[float], group: str, *sites: tuple[str, list[float], float]) -> Case:
    listed = [
        {"element": element, "position": position, "b_iso": b_iso} for element, position, b_iso in sites
    ]
    return {"cell": cell, "space_group": group, "sites": listed, "absorption": 0}


def _cubic(a: float) -> list[float]:
    return [a, a, a, 90, 90, 90]


IRON = _crystal(_cubic(2.8665), "Im-3m", ("Fe", [0, 0, 0], 0.35))
IRON_PLATINUM = _crystal(
    [2.72, 2.72, 3.71, 90, 90, 90], "P4/mmm", ("Fe", [0, 0, 0], 0.4), ("Pt", [0.5, 0.5, 0.5], 0.35)
)
GOLD = _crystal(_cubic(4.078), "Fm-3m", ("Au", [0, 0, 0], 0.62))
COBALT = _crystal([2.507, 2.507, 4.069, 90, 90, 120], "P63/mmc", ("Co", [1 / 3, 2 / 3, 0.25], 0.39))
SILICON_CARBIDE = _crystal(_cubic(4.3596), "F-43m", ("Si", [0, 0, 0], 0.3), ("C", [0.25, 0.25, 0.25], 0.4))
GALLIUM_NITRIDE = _crystal(
    [3.189, 3.189, 5.185, 90, 90, 120],
    "P63mc",
    ("Ga", [1 / 3, 2 / 3, 0], 0.3),
    ("N", [1 / 3, 2 / 3, 0.377], 0.4),
)
MAGNETITE = _crystal(
    _cubic(8.396), "Fd-3m:2", ("Fe", [0.125] * 3, 0.35), ("Fe", [0.5] * 3, 0.45), ("O", [0.2549] * 3, 0.5)
)


def case(
    crystal: Case,
    edge: tuple[str, str, float],
    direction: list[int],
    g: list[int],
    thickness: float | list[float],
    kv: float = 300,
    tilt: float = -0.5,
    absorption: float | str = 0,
) -> Case:
    element, shell, loss = edge
    return bare(
        {
            "crystal": crystal | {"absorption": absorption},
            "sample": {"thickness_nm": thickness},
            "beam": {"energy_kev": kv, "direction": direction, "g": g, "tilt": {"x": tilt}},
            "edges": [{"element": element, "shell": shell, "energy_ev": loss, "n": 1, "m": [0, 0, 0.17]}],
        }
    )


def on_grid(job: Case, side: int, method: Case) -> Case:
    """The paper's field of view, on a grid that no mirror maps on to itself."""
    x, y = {"start": -1.93, "stop": 2.89, "count": side}, {"start": -2.37, "stop": 2.46, "count": side}
    return copy.deepcopy(job) | {"detector": {"x": x, "y": y}, "method": method}


FE_L3 = ("Fe", "L3", 708.0)
CASES = {
    "Fe two-beam, 20 nm": case(IRON, FE_L3, [0, 1, 6], [2, 0, 0], 20),
    "Fe [001], 50 nm": case(IRON, FE_L3, [0, 0, 1], [2, 0, 0], 50, tilt=0),
    "Fe two-beam, 150 nm": case(IRON, FE_L3, [0, 1, 6], [2, 0, 0], 150),
    "Fe two-beam, 2 nm": case(IRON, FE_L3, [0, 1, 6], [2, 0, 0], 2),
    "Co [1 2 9], 80 kV, 30 nm": case(COBALT, ("Co", "L3", 779), [1, 2, 9], [2, -1, 0], 30, kv=80),
    "Au [011], 200 kV, 25 nm": case(GOLD, ("Au", "M5", 2206), [0, 1, 1], [2, 0, 0], 25, kv=200, tilt=0.1),
    "FePt two-beam, 40 nm": case(IRON_PLATINUM, FE_L3, [0, 1, 4], [1, 0, 0], 40),
    "GaN (polar), 200 kV, 60 nm": case(GALLIUM_NITRIDE, ("N", "K", 401), [5, 1, 0], [0, 0, 2], 60, kv=200),
    "Fe₃O₄ (56 atoms), 30 nm": case(MAGNETITE, FE_L3, [0, 1, 5], [4, 0, 0], 30),
    "SiC (polar), 40 nm": case(SILICON_CARBIDE, ("Si", "K", 1839), [-1, 1, 8], [2, 2, 0], 40),
    "SiC, α = 0.05, 40 nm": case(
        SILICON_CARBIDE, ("Si", "K", 1839), [-1, 1, 8], [2, 2, 0], 40, absorption=0.05
    ),
    "Fe [0 1 20], thermal, 100 nm": case(IRON, FE_L3, [0, 1, 20], [2, 0, 0], 100, tilt=0, absorption="tds"),
}
