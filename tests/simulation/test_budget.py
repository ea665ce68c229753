"""The choice of the beams, and the error that a run reports."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from small_jobs import IRON, SKEWED, changed

import mpibloch
from mpibloch.cli.main import main
from mpibloch.job.canonical import to_toml
from mpibloch.job.reader import read_job
from mpibloch.plan import BeamSet, Plan
from mpibloch.signals.norms import relative_errors
from mpibloch.simulation.self_check import SelfCheck

FAULTS = Path(__file__).parents[1] / "faults"
CHOSEN = changed(IRON, reflections=None, method=None, detector={"x": [-0.6, 0.5, 1.3], "y": [0.5, 1.2]})


def rms(result, reference):
    return relative_errors(*(np.array([one.intensity, one.magnetic]) for one in (result, reference))).rms


def finer(job):
    return mpibloch.run(
        changed(job, method={"name": "fast", "tolerance": 0.002}) | {"reflections": {"count": 1300}}
    )


@pytest.mark.parametrize(
    "job", [CHOSEN, changed(SKEWED, reflections=None, method=None)], ids=["iron", "polar"]
)
def test_chosen_beams_keep_the_tolerance_and_the_total_is_near_the_true_error(job):
    result = mpibloch.run(job)
    true = rms(result, finer(job))
    assert true < 0.012 and true / 1.5 < result["errors/total"] < 0.015
    lines = [result[f"errors/budget/{name}"] for name in ("beams", "sums")]
    assert result["errors/total"] == pytest.approx(math.hypot(*lines))


def test_a_light_thin_foil_gets_few_beams_and_its_job_says_how_many(tmp_path):
    sites = [{"element": "Li", "position": [0, 0, 0], "b_iso": 3}]
    job = changed(
        CHOSEN,
        crystal={"sites": sites},
        sample={"thickness_nm": 3},
        edges=[{"element": "Li", "shell": "K"}],
        magnetism=None,
    )
    result = mpibloch.run(job, tmp_path / "a.h5")
    assert result.job["reflections"]["count"] <= 160
    assert mpibloch.run(result.job).intensity == pytest.approx(result.intensity, rel=0.002)
    for same in job, result.job:
        with pytest.raises(mpibloch.InputError, match="already holds this job's finished result"):
            mpibloch.run(same, tmp_path / "a.h5")


@pytest.mark.parametrize("rules", [{"count": 12}, {"row": 3}])
def test_named_beams_are_kept_and_their_error_is_reported(rules):
    job = CHOSEN | {"reflections": rules}
    with pytest.warns(UserWarning, match="these beams are too few"):
        result = mpibloch.run(job)
    assert rules.items() <= result.job["reflections"].items()
    assert 0.7 < result["errors/total"] / rms(result, finer(job)) < 1.5


def test_the_error_of_the_beams_holds_what_further_doublings_would_add():
    # In platinum each doubling changes the result as much as the last, so one doubling shows a third.
    sites = [{"element": "Pt", "position": [0, 0, 0], "b_iso": 0.35}]
    job = changed(
        CHOSEN,
        crystal={"cell": [3.92] * 3 + [90] * 3, "space_group": "Fm-3m", "sites": sites, "absorption": "tds"},
        sample={"thickness_nm": 12},
        edges=[{"element": "Pt", "shell": "L3", "model": "tensor", "n": 1}],
        magnetism=None,
    )
    job["reflections"] = {"count": 315}
    simulation = read_job(job).simulation()
    points = simulation.experiment.points(np.arange(6))
    few, best = (SelfCheck(simulation).values(points, Plan(1e-4, beams=BeamSet(n))) for n in (315, 4000))
    assert 0.7 < mpibloch.run(job)["errors/budget/beams"] / relative_errors(few, best).rms < 2


def test_the_deficit_in_the_cores_is_what_the_mean_over_all_directions_lacks():
    # By Lindhard's rule that mean is the yield of plane waves, which one beam gives.
    tilts = {
        "x": {"start": -11.3, "stop": 10.9, "count": 23},
        "y": {"start": -10.7, "stop": 11.6, "count": 21},
    }
    job = changed(
        CHOSEN,
        sample={"thickness_nm": 10},
        beam={"energy_kev": 80, "direction": [1, 2, 5], "g": [2, -1, 0], "tilt": tilts},
        detector={"kind": "edx", "x": None, "y": None},
        edges=[{"element": "Fe", "shell": "K"}],
        magnetism=None,
    )
    result, row, plane = (
        mpibloch.run(job | {"reflections": rules}) for rules in ({"count": 160}, {"row": 8}, {"count": 1})
    )
    missing = 1 - result.intensity.mean() / plane.intensity.mean()
    assert missing > 0.04 and result["errors/budget/cores"] == pytest.approx(missing, rel=0.3)
    assert "errors/budget/cores" not in row
    assert row.intensity.mean() == pytest.approx(plane.intensity.mean(), rel=0.015)


def test_a_vibrating_atom_keeps_the_debye_waller_share_of_two_beams_interference():
    job = changed(
        CHOSEN,
        crystal={"sites": [{"element": "Fe", "position": [0, 0, 0], "b_iso": 0.6}]},
        beam={"direction": [0, 1, 6], "g": [2, 0, 0], "tilt": {"x": -0.5}},
        detector={"x": 0.5, "y": 0.5},
        model={"channelling": "single"},
    )
    simulation = read_job(job | {"reflections": {"list": [[2, 0, 0]]}}).simulation()
    point = simulation.experiment.points(np.arange(1))
    at_rest, vibrating = (
        SelfCheck(simulation).values(point, Plan(terms=one)) for one in ("all", "vibrating")
    )
    # The magnetic part is all interference of 000 and 200.
    assert vibrating[1] / at_rest[1] == pytest.approx(math.exp(-0.6 / 2.8665**2), rel=0.01)


def test_the_total_of_mats_holds_its_truncation():
    job = changed(IRON, reflections={"count": 200}, method={"name": "mats", "p_min": 1e-2})
    result = mpibloch.run(job)
    assert 0.7 < result["errors/total"] / rms(result, finer(job)) < 1.5


def test_a_guessed_b_has_its_line():
    sites = [{"element": "Fe", "position": [0, 0, 0]}, {"element": "Co", "position": [0.5] * 3}]
    job = changed(IRON, crystal={"sites": sites, "absorption": "tds"})
    guessed, warmer = mpibloch.run(job), mpibloch.run(changed(job, crystal={"b_iso": 0.8}))
    assert guessed["errors/budget/displacements"] == pytest.approx(rms(warmer, guessed), rel=0.15)
    assert "errors/budget/displacements" not in warmer


def test_a_probe_on_a_zone_axis_takes_the_zero_layer_and_its_job_gives_the_same_image():
    job = changed(
        CHOSEN,
        crystal={
            "sites": [{"element": "Al", "position": [0, 0, 0], "b_iso": 0.8}],
            "cell": [4, 4, 2.5, 90, 90, 90],
        },
        sample={"thickness_nm": 4},
        beam={"direction": [0, 0, 1], "tilt": {}, "convergence_mrad": 12},
        probe={"x": [0, 0.6, 2]},
        detector={"kind": "edx", "x": None, "y": None},
        edges=[{"element": "Al", "shell": "K"}],
        magnetism=None,
    )
    result = mpibloch.run(job)
    assert result.job["reflections"]["zone"] == [0, 0, 1] and result.job["reflections"]["shared"]
    assert mpibloch.run(result.job).intensity == pytest.approx(result.intensity, rel=1e-9)
    own_beams = job | {"reflections": {"count": 500, "zone": [0, 0, 1]}, "method": {"tolerance": 0.003}}
    finer = mpibloch.run(own_beams)
    assert rms(result, finer) < result["errors/total"] + finer["errors/budget/directions"] < 0.02


def test_a_supercell_that_needs_too_many_beams_is_refused_at_once():
    with pytest.raises(mpibloch.InputError, match="reflections: Bloch waves cannot give this with up to"):
        mpibloch.run(FAULTS / "supercell-too-few-beams" / "job.toml", overrides={"method.name": "fast"})


def test_a_probe_of_few_beams_keeps_its_current():
    assert mpibloch.run(FAULTS / "probe-current-above-one" / "job.toml").intensity == pytest.approx(
        1, abs=1e-3
    )


def test_a_dark_field_of_few_beams_is_doubted_and_not_negative(tmp_path):
    with pytest.warns(UserWarning, match="these beams are too few"):
        mpibloch.run(FAULTS / "adf-too-few-beams" / "job.toml", tmp_path / "a.h5")
    current = mpibloch.load(tmp_path / "a.h5").intensity
    assert current.min() >= 0 and 0.01 < current.max() <= 1


def test_a_run_says_what_it_chose_and_ends_with_its_error(tmp_path, capsys):
    job = tomllib.loads((Path(__file__).parents[2] / "jobs" / "iron.toml").read_text("utf-8"))
    (tmp_path / "job.toml").write_text(to_toml(job | {"detector": {"x": 0.5, "y": [-0.5, 0.5]}}), "utf-8")
    assert main(["run", str(tmp_path / "job.toml"), "-o", str(tmp_path / "a.h5")]) == 0
    printed = capsys.readouterr()
    assert not printed.err and "tabulated for room temperature: Fe 0.34 Å²" in printed.out
    total = mpibloch.load(tmp_path / "a.h5")["errors/total"]
    assert printed.out.splitlines()[-2].startswith(f"Estimated error: {total:.1%} rms (beams")


def test_a_true_mirror_shows_no_dichroism():
    job = changed(
        CHOSEN,
        crystal={"absorption": "tds"},
        model={"thermal": "rechannelled"},
        beam={"direction": [0, 0, 1]},
        detector={"x": 0.5, "y": [-0.7, 0.7]},
    )
    result = mpibloch.run(job)
    below, above = (result.intensity - result.magnetic).ravel()
    assert below == pytest.approx(above, rel=1e-12)
