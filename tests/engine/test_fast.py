"""`fast` keeps its promise. benchmarks/accuracy.py does the same at 630 beams, on more crystals."""

import numpy as np
import pytest
from small_jobs import IRON, SKEWED, axis, changed

import mpibloch
from benchmarks.cases import CASES, on_grid
from mpibloch.simulation.spot_checks import errors_of


def errors(result, exact):
    return errors_of(
        np.array([result.intensity, result.magnetic]), np.array([exact.intensity, exact.magnetic])
    )


JOBS = {
    name: changed(on_grid(CASES[name], 7, {}), reflections={"count": 130})
    for name in (
        "Fe [001], 50 nm",
        "Au [011], 200 kV, 25 nm",
        "Co [1 2 9], 80 kV, 30 nm",
        "SiC (polar), 40 nm",
    )
}
JOBS["skewed, absorbing, thin to thick"] = changed(
    SKEWED,
    reflections={"count": 70, "s_max": 4},
    sample={"thickness_nm": [2, 20, 150]},
    detector={"x": axis(-2, 3, 7), "y": axis(-2.2, 2.5, 7)},
)
JOBS["a series from 1 to 60 nm"] = changed(
    JOBS["SiC (polar), 40 nm"], sample={"thickness_nm": axis(1, 60, 30)}, reflections={"count": 100}
)
JOBS["rocking, two edges"] = changed(
    IRON,
    reflections={"count": 130},
    beam={"tilt": {"x": axis(-1.1, 0.8, 8), "y": axis(-1, 2, 6)}},
    detector={"x": 0.5, "y": 0.5},
    edges=[{"element": "Fe", "shell": "L23"}],
)


@pytest.mark.parametrize("name", JOBS)
def test_tolerance_is_kept(name):
    exact = mpibloch.run(changed(JOBS[name], method={"name": "exact"}))
    for tolerance in 1e-2, 1e-3:
        result = mpibloch.run(changed(JOBS[name], method={"name": "fast", "tolerance": tolerance}))
        found = errors(result, exact)
        assert 0 < found["rms"] < tolerance
        assert found["magnetic_rms"] < tolerance / 5
        assert found["largest"] < 4 * tolerance
        assert found["rms"] / 3 < result["errors/rms"] < 3 * found["rms"]


def test_it_tends_to_exact():
    job = JOBS["Fe [001], 50 nm"]
    exact = mpibloch.run(changed(job, method={"name": "exact"}))
    for tolerance in 1e-4, 1e-6:
        assert errors(mpibloch.run(changed(job, method={"tolerance": tolerance})), exact)["rms"] < tolerance


def test_a_mirror_gives_a_mirrored_map():
    grid = {"x": axis(-1.5, 1.5, 7), "y": axis(-1.2, 1.2, 4)}
    job = changed(IRON, beam={"tilt": {}}, detector=grid, reflections={"count": 400}, method={"name": "fast"})
    result = mpibloch.run(job)
    plain = result.intensity - result.magnetic
    assert result["errors/rms"] > 0
    np.testing.assert_allclose(plain, plain[..., ::-1], rtol=1e-8)
    np.testing.assert_allclose(result.magnetic / plain, -result.magnetic[..., ::-1] / plain, atol=1e-8)


def test_a_large_mats_run_measures_its_truncation():
    job = changed(IRON, beam={"direction": [0, 0, 1]}, detector={"x": axis(0, 1, 20), "y": axis(0, 1, 10)})
    result, exact = mpibloch.run(changed(job, method={"name": "mats", "p_min": 1e-2})), mpibloch.run(job)
    assert result["errors/rms"] == pytest.approx(errors(result, exact)["rms"], rel=0.4)
