"""Cheap jobs for the tests of the engine."""

import copy

from benchmarks.cases import bare
from mpibloch.bloch.symmetry import IDENTITY

IRON = bare(
    {
        "crystal": {
            "cell": [2.8665, 2.8665, 2.8665, 90, 90, 90],
            "sites": [
                {"element": "Fe", "position": [0, 0, 0], "b_iso": 0.35},
                {"element": "Fe", "position": [0.5, 0.5, 0.5], "b_iso": 0.35},
            ],
            "absorption": 0,
        },
        "sample": {"thickness_nm": 20},
        "beam": {"energy_kev": 300, "direction": [0, 1, 6], "g": [2, 0, 0], "tilt": {"x": -0.5}},
        "reflections": {"count": 40},
        "detector": {"x": [0.5, 1.3], "y": [-0.5, 0.5]},
        "edges": [{"element": "Fe", "shell": "L3", "energy_ev": 708}],
        "magnetism": {"moments": {"Fe": {"spin": 1.98, "orbital": 0.085, "holes": 3.39}}},
        "method": {"name": "exact"},
    }
)

# No symmetry at all, a slanted surface, absorption, a partial site, and a moment off every axis.
SKEWED = bare(
    {
        "crystal": {
            "cell": [3.1, 3.7, 4.3, 81, 97, 104],
            "sites": [
                {"element": "Fe", "position": [0.11, 0.07, 0.02], "b_iso": 0.4},
                {"element": "Fe", "position": [0.58, 0.43, 0.39], "b_iso": 0.6, "occupancy": 0.7},
                {"element": "O", "position": [0.31, 0.77, 0.71], "b_iso": 0.5},
            ],
            "absorption": 0.06,
        },
        "sample": {"thickness_nm": [31, 7.5], "normal": [1, 0, 3]},
        "beam": {"energy_kev": 200, "direction": [1, 1, 7], "g": [1, -1, 0], "tilt": {"x": -0.41, "y": 0.13}},
        "reflections": {"count": 24, "s_max": 1.2},
        "detector": {"x": [0.47, -0.9], "y": 0.53},
        "edges": [{"element": "Fe", "shell": "L3", "energy_ev": 708, "n": 0.7, "m": [0.1, -0.2, 0.15]}],
        "method": {"name": "exact"},
    }
)


def changed(job, **tables):
    """A copy, with each named table updated; None removes a key or a table, and a list replaces the whole.

    New edges and layers have the paper's physics, as the jobs here do.
    """
    job = copy.deepcopy(job)
    for name, table in tables.items():
        if isinstance(table, dict):
            table = {key: value for key, value in (job.get(name, {}) | table).items() if value is not None}
        job[name] = table
    if tables.get("edges") and (job.get("detector") or {}).get("kind") != "edx":
        job["edges"] = [{"model": "dipole"} | edge for edge in job["edges"]]
    if "layers" in tables:
        job["layers"] = tables["layers"] and bare({"layers": tables["layers"]})["layers"]
    return {name: table for name, table in job.items() if table is not None}


ONE_CELL = [2.8665 * i / 8 for i in range(8)]
IRON_PROBE = changed(
    IRON,
    crystal={"absorption": 0.05},
    sample={"thickness_nm": 3},
    beam={"direction": [0, 0, 1], "tilt": {}, "convergence_mrad": 9},
    reflections={"count": 21, "zone": [0, 0, 1]},
    detector={"x": 0.3, "y": 0.6},
    probe={"x": ONE_CELL, "y": ONE_CELL},
)
X_RAYS = {
    "detector": {"kind": "edx", "x": None, "y": None},
    "edges": [{"element": "Fe", "shell": "K", "model": "atomic"}],
}


def axis(start, stop, count):
    return {"start": start, "stop": stop, "count": count}


def without_symmetry(monkeypatch):
    """From here on every field and every point is computed, and none is the image of another."""
    monkeypatch.setattr("mpibloch.setup.specimen.find_operations", lambda medium: [IDENTITY])
