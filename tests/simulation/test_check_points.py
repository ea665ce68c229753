"""A study that has no grid states what it will ask for, and the plan is tried on that."""

import numpy as np
from small_jobs import IRON, axis, changed

from mpibloch.job.reader import read_job
from mpibloch.plan import Reuse
from mpibloch.simulation.check_points import check_directions, check_points
from mpibloch.simulation.settling import settle
from mpibloch.simulation.simulation import Simulation

JOB = changed(IRON, reflections={"count": 60}, method={"name": "fast"})


def test_the_points_are_among_those_that_the_study_states():
    job, (tilts, positions) = read_job(JOB), np.random.default_rng(0).normal(0, 3, (2, 30, 2))
    simulation = Simulation(job, job.method, Reuse(tilts, positions, 30, 30))
    asked = np.array([[*tilt, *(tilt + position)] for tilt in tilts for position in positions])
    for points in check_points(simulation, 20), check_directions(simulation, 20):
        assert len(np.unique(points, axis=0)) == 20
        assert all((asked == point).all(axis=1).any() for point in points)
        assert np.isclose(np.hypot(*(points[:, 2:] - points[:, :2]).T).max(), np.hypot(*positions.T).max())


def test_the_plan_of_a_study_does_not_depend_on_the_grid_of_its_job():
    reuse = Reuse(np.array([[-2.0, 0.0]]), np.random.default_rng(0).normal(0, 3, (50, 2)), 1, 50)
    grids = {"x": 0, "y": 0}, {"x": axis(-3, 3, 9), "y": axis(0, 2, 5)}
    jobs = [read_job(changed(JOB, detector=grid)) for grid in grids]
    first, second = (settle(Simulation(job, job.method, reuse)) for job in jobs)
    assert first.plan.accuracy and first == second
