"""`fast` under cones, on each of its routes, and jobs whose cost could jump."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from small_jobs import IRON, SKEWED, axis, changed

import mpibloch
from benchmarks.convergent import CASES, fractions
from mpibloch.job.reader import read_job
from mpibloch.plan import Plan, Share
from mpibloch.running.schema import Schedule
from mpibloch.simulation.budget import stored_errors
from mpibloch.simulation.self_check import SelfCheck
from mpibloch.simulation.settling import settle

FAULTS = Path(__file__).parents[1] / "faults"
ZONE_AXIS = changed(
    IRON,
    crystal={"absorption": "tds"},
    sample={"thickness_nm": 10},
    beam={"direction": [0, 0, 1], "tilt": {}, "convergence_mrad": 22},
    reflections={"count": 120, "zone": [0, 0, 1]},
    detector={"x": 0, "y": 0, "aperture_mrad": 24},
    method={"name": "fast"},
)


@pytest.mark.parametrize(
    "name", ["FePt two-beam, 3 nm, 12 mrad, map", "Co [1 2 9], 80 kV, 30 nm, 10 mrad, map"]
)
def test_tolerance_is_kept_at_few_depths(name):
    assert (
        0
        < max(
            fractions(changed(CASES[name], reflections={"count": 40}) | {"detector": CASES[name]["detector"]})
        )
        < 1
    )


def test_few_pairs_stand_for_all():
    job = changed(
        SKEWED, beam={"convergence_mrad": 5}, detector={"aperture_mrad": 4}, method={"name": "fast"}
    )
    simulation = read_job(job).simulation()
    plan, points = SelfCheck(simulation).likely_plan(2), simulation.experiment.points(np.arange(2))
    sparse = simulation.evaluate(points, plan)[:2]
    paired = simulation.meter.counts["pair"]
    whole = simulation.evaluate(
        points, replace(plan, directions=replace(plan.directions, samples=10**9, depths=16))
    )[:2]
    assert simulation.meter.counts["pair"] > 3.5 * paired
    np.testing.assert_allclose(sparse, whole, rtol=0.007)


def test_families_and_shared_solves_give_what_pairs_give(monkeypatch):
    simulation = read_job(ZONE_AXIS).simulation()
    plan, point = SelfCheck(simulation).likely_plan(2), np.zeros((1, 4))
    assert plan.directions.in_families and plan.is_reduced
    reduced = simulation.evaluate(point, replace(plan, accuracy=1e-6))[0]
    solves = simulation.meter.counts["field"]
    alone = replace(plan, accuracy=1e-5, is_reduced=False)
    by_family = simulation.evaluate(point, alone)[0]
    monkeypatch.setattr("mpibloch.signals.eels.MANY_MEMBERS", np.inf)
    without = read_job(ZONE_AXIS).simulation()
    by_pair = without.evaluate(point, replace(SelfCheck(without).likely_plan(2), accuracy=2e-5))[0]
    assert "family plane" in simulation.cost(point, plan).steps
    assert "family plane" not in without.cost(point, SelfCheck(without).likely_plan(2)).steps
    assert simulation.meter.counts["field"] > 10 * solves
    np.testing.assert_allclose([reduced, by_pair], [by_family] * 2, rtol=0.01)


@pytest.mark.parametrize("aperture", [0, 3])
def test_a_point_is_the_same_in_any_tile(aperture):
    detector = {"x": axis(0.2, 1.1, 4), "y": axis(-0.6, 0.6, 4), "aperture_mrad": aperture}
    job = read_job(changed(IRON, beam={"convergence_mrad": 4}, detector=detector, method={"name": "fast"}))
    plan, points = SelfCheck(job.simulation()).likely_plan(1), job.points(np.arange(16))
    together = job.simulation().evaluate(points, plan)[:, [5]]
    alone = sum(job.simulation().evaluate(points[[5]], plan, Share(i, 3)) for i in range(3))
    np.testing.assert_allclose(alone, together, rtol=1e-9, atol=1e-12)


def test_a_row_gets_no_false_dichroism_from_the_sampling():
    job = changed(
        IRON, beam={"convergence_mrad": 6}, reflections={"count": None, "row": 3}, method={"name": "fast"}
    )
    result = mpibloch.run(changed(job, detector={"x": axis(0, 1, 4), "y": axis(-0.9, 0.9, 4)}))
    assert Schedule.from_json(result["restart/plan"]).settled.plan.directions.depths
    plain = result.intensity - result.magnetic
    np.testing.assert_allclose(plain, plain[..., ::-1, :], rtol=1e-9)


def test_a_large_cell_needs_no_finer_accuracy_and_keeps_the_tolerance():
    job = read_job(
        FAULTS / "garnet" / "job.toml", ["detector.x=[-1, 0.3, 1.4, 2]", "detector.y=[-1, 0.3, 0.7]"]
    )
    simulation, points = job.simulation(), job.points(np.array([1, 10]))
    accuracy = settle(simulation).plan.accuracy
    assert accuracy > 1e-4
    fast, exact = (SelfCheck(simulation).values(points, Plan(one))[..., 0][0] for one in (accuracy, 0.0))
    np.testing.assert_allclose(fast, exact, rtol=0.01)


def test_a_very_thick_foil_takes_the_closed_form(monkeypatch):
    monkeypatch.setattr("mpibloch.methods.depth.DepthIntegral.transform", None)
    alone, in_series = (
        read_job(FAULTS / "thick-cliff" / "job.toml", [f"sample.thickness_nm={thickness}"]).simulation()
        for thickness in ("1e5", "[1, 1e5]")
    )
    point = alone.experiment.points(np.array([9]))
    np.testing.assert_allclose(alone.evaluate(point, Plan())[0], in_series.evaluate(point, Plan())[1])


def test_few_beams_under_a_cone_and_an_aperture_need_few_pairs():
    simulation = read_job(FAULTS / "few-beams-cone" / "job.toml").simulation()
    settled = settle(simulation)
    assert stored_errors(settled, simulation.choice)["quadrature"] < 0.003
    assert simulation.cost(simulation.experiment.points(np.arange(2)), settled.plan).steps["pair"] < 30_000
