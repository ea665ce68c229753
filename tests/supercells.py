"""Small specimens for the tests of multislice, and their values without a self-check."""

import numpy as np

from mpibloch.job.reader import read_job
from mpibloch.plan import WHOLE_WORK, Plan, Slicing

A = 2.8665
MOMENT = {"spin": 2.0, "orbital": 0.1, "holes": 3.4}


def iron(cells=(1, 1, 1), **changes):
    """bcc cells. `changes` are the keys of the atoms at some places, such as at_0_0_2={"element": "Co"}."""
    sites = []
    for cell in np.ndindex(*cells):
        for half in 0, 0.5:
            position = (np.add(cell, half) + [0, 0, 0.25]) / cells
            own = {} if half else changes.get("at_{}_{}_{}".format(*cell), {})
            sites.append({"element": "Fe", "position": position.tolist(), "b_iso": 0.6} | own)
    return {"cell": [*(A * np.array(cells)).tolist(), 90, 90, 90], "sites": sites}


LOSS = {
    "crystal": iron(),
    "sample": {"thickness_nm": 0.8 * A},
    "beam": {"energy_kev": 200, "direction": [0, 0, 1], "g": [1, 0, 0]},
    "detector": {"unit": "mrad", "x": 6, "y": [-7, 7]},
    "edges": [{"element": "Fe", "shell": "L3", "model": "dipole"}],
    "magnetism": {"moments": {"Fe": MOMENT}},
    "method": {"name": "multislice"},
    "model": {"thermal": "absorbed"},
}
CONE, FROZEN = {"convergence_mrad": 14}, {"thermal": "rechannelled"}
X_RAYS = {"detector": {"kind": "edx"}, "edges": [{"element": "Fe", "shell": "K"}]}
PATTERN = {"detector": {"kind": "elastic", "unit": "mrad", "x": [1, 9, 20], "y": 3}, "edges": None}
BRIGHT_FIELD = {"detector": {"kind": "elastic", "aperture_mrad": 9}, "edges": None}


def job_with(*changes, beam=(), **tables):
    """Each table takes the place of the job's, but `beam` adds to it."""
    job = LOSS | {"beam": LOSS["beam"] | dict(beam)}
    for change in *changes, tables:
        job |= change
    return {name: table for name, table in job.items() if table is not None}


def datasets(job, share=WHOLE_WORK, terms="all", **levels):
    simulation = read_job(job).simulation()
    points = simulation.experiment.points(np.arange(simulation.point_count))
    return simulation.layout.split(
        simulation.evaluate(points, Plan(slicing=Slicing(**levels), terms=terms), share)
    )


def intensity(job, **options):
    """[foil, point, pixel] of the first edge."""
    return datasets(job, **options)["intensity"][0]
