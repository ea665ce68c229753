"""The small terms of a probe's image off a zone axis, for which `fast` takes fewer pairs and beams."""

from functools import cache

import numpy as np
import pytest
from small_jobs import IRON, X_RAYS, changed

import mpibloch
from benchmarks.validation.multislice import perfect_crystals
from mpibloch.bloch import dressing
from mpibloch.job.reader import read_job
from mpibloch.methods.fast import thresholds
from mpibloch.plan import Plan, Share
from mpibloch.quadrature import pairs
from mpibloch.simulation.beam_count import missing_terms

JOB = changed(
    IRON,
    crystal={"absorption": "tds"},
    sample={"thickness_nm": 6},
    beam={"direction": [-1, 1, 8], "g": [1, 1, 0], "convergence_mrad": 9.5, "tilt": {}},
    reflections={"count": 40},
    detector={"x": 0, "y": 11, "unit": "mrad", "aperture_mrad": 3},
    probe={"x": [0, 0.5, 1], "y": [-0.4, 0.6, 1.3]},
    method={"name": "fast"},
)
ALL_ANGLES = {"unit": None, "aperture_mrad": None}


def image(shares=1, job=JOB, accuracy=2e-4):
    simulation = read_job(job).simulation()
    plan = Plan(accuracy, directions=simulation.signal.directions(1, 0.01))
    point = simulation.experiment.points(np.arange(1))
    values = sum(simulation.evaluate(point, plan, Share(number, shares)) for number in range(shares))
    return values[0, 0], simulation.meter.counts["pair"]


usual = cache(image)


def test_few_pairs_give_the_image_of_all(monkeypatch):
    found, few_pairs = usual()
    monkeypatch.setattr(pairs, "OBLIQUE_SAMPLES", 1e9)
    expected, all_pairs = image()
    assert all_pairs > 2 * few_pairs
    monkeypatch.setattr(pairs, "batches", level_alone(pairs.batches))
    terms = expected - image()[0]
    assert np.abs(terms / expected).max() > 0.01
    assert np.abs(found - expected).max() < 0.25 * np.abs(terms).max()


def level_alone(batches):
    return lambda *arguments: (batch for batch in batches(*arguments) if not batch.g_z)


def test_pairs_of_two_weak_beams_add_little(monkeypatch):
    found = usual()[0]
    monkeypatch.setattr(thresholds, "SMALL_TERM", 0)
    assert 0 < np.abs(found / image()[0] - 1).max() < 0.002


def test_the_shares_add_up():
    assert image(shares=7)[0] == pytest.approx(usual()[0], rel=1e-5)


@pytest.mark.parametrize(
    "signal", [{}, X_RAYS | {"detector": X_RAYS["detector"] | ALL_ANGLES}], ids=["loss", "X-rays"]
)
def test_dressed_fields_give_the_image_of_whole_ones(signal, monkeypatch):
    """A weak beam whose disc overlaps that of 000 diffracts in its turn, and counts by its amplitude."""
    job = changed(JOB, sample={"thickness_nm": 12}, reflections={"count": 60}, **signal)
    whole, found = image(job=job, accuracy=1e-8)[0], image(job=job)[0]
    monkeypatch.setattr(dressing, "OVERLAPPING", 0)
    error, unemphasised = (np.abs(one / whole - 1).max() for one in (found, image(job=job)[0]))
    assert error < 0.003 < unemphasised / 2, (error, unemphasised)


def test_dressed_fields_give_the_pattern_of_whole_ones():
    """Finer and finer dressing would agree with itself, and be 2.5% off."""
    job = dict(perfect_crystals())["AlN, 4D-STEM"] | {
        "reflections": {"count": 400},
        "model": {"thermal": "absorbed"},
    }
    found, whole = (mpibloch.run(job | {"method": {"name": name}}).intensity for name in ("fast", "exact"))
    np.testing.assert_allclose(found, whole, atol=0.005 * whole.max())


def test_the_terms_that_few_beams_lack_are_in_the_error():
    few = changed(JOB, reflections={"count": 9}, detector={"aperture_mrad": None})
    many = changed(few, reflections={"count": 100})
    result, better = mpibloch.run(few), mpibloch.run(many)
    error = np.sqrt(np.mean((result.intensity / better.intensity - 1) ** 2))
    missing = missing_terms(read_job(few).simulation(), None)
    assert 0.01 < missing < result["errors/budget/beams"]
    assert error < 1.5 * result["errors/budget/beams"], (error, missing)
