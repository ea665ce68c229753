"""Fits that find a pattern's setting, and fits that know when they have failed."""

from pathlib import Path

import numpy as np
import pytest

import mpibloch
from benchmarks.disc_recovery import CASES, Truth, in_image, recorded
from benchmarks.measured_patterns import lacbed_correlations
from mpibloch.errors import InputError
from mpibloch.studies.fitting.judgement import unexplained

FAULTS, JOBS = Path(__file__).parents[1] / "faults", Path(__file__).parents[2] / "jobs"
GAAS = CASES["GaAs [110] PACBED"] | {"reflections": {"count": 25, "zone": [1, 1, 0]}}
GAAS["beam"] = GAAS["beam"] | {"convergence_mrad": 6}
NARROW = {"thickness_nm": (15, 45), "tilt_range_mrad": 1}


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    """A fit of core loss solves a field for each pixel, and fewer only make its task harder."""
    for name, count in ("SEARCH_PIXELS", 60), ("STARTING_PIXELS", 70), ("FINAL_PIXELS", 240):
        monkeypatch.setattr(f"mpibloch.studies.fitting.pattern_fit.{name}", count)


def test_a_polar_crystal_gives_its_setting_and_its_polarity(tmp_path):
    truth = Truth(27.3, (0.6, -0.4), (30.2, 33.7), 141.0, True, 0.55, 0.8)
    found = mpibloch.fit(GAAS, recorded(GAAS, truth, 64, 3e6), **NARROW, plot=tmp_path / "fit.png")
    assert found.trusted and found.polarity == -1 and "(0 0 2) points to 141°" in str(found)
    assert found.thickness_nm == pytest.approx(27.3, abs=0.3) and found.pixel_mrad == pytest.approx(
        0.55, 0.005
    )
    assert found.centre == pytest.approx(truth.centre, abs=0.1) and 0.7 < found.blur_pixels < 0.95
    tilt = in_image(found.tilt_mrad, found.rotation_deg, found.flip)
    assert tilt == pytest.approx(in_image(truth.tilt, truth.rotation, truth.flip), abs=0.15)


def test_an_elastic_job_does_not_pass_an_energy_filtered_pattern():
    found = mpibloch.fit(GAAS, FAULTS / "pattern-of-another-kind" / "efdif.npy", **NARROW)
    assert not found.trusted and "do not trust" in str(found)


def test_a_parallel_beam_and_spectra_are_refused():
    parallel = GAAS | {"beam": GAAS["beam"] | {"convergence_mrad": 0}}
    with pytest.raises(InputError, match="needs a cone"):
        mpibloch.fit(parallel | {"detector": {"kind": "elastic", "aperture_mrad": 1}}, np.eye(20))
    with pytest.raises(InputError, match="spectra.*elastic"):
        mpibloch.fit(GAAS, np.arange(300.0).reshape(3, 100))


def test_noise_is_not_counted_as_unexplained_and_structure_is():
    noise, fringes = np.random.default_rng(0).normal(size=(60, 60)), np.sin(np.arange(60) / 4)
    assert unexplained(noise, noise + 2 * fringes) == 0
    assert unexplained(noise + 2 * fringes, noise + 4 * fringes) == pytest.approx(0.25, abs=0.03)


def test_a_core_loss_job_does_not_pass_an_elastic_pattern():
    folder = FAULTS / "pattern-of-another-kind"
    options = {"pixel_mrad": 0.4, "centre": (16, 20), "thickness_nm": (20, 40), "tilt_range_mrad": 0}
    found = mpibloch.fit(folder / "fe-row.toml", folder / "cbed.npy", **options)
    assert not found.trusted and found.unexplained > 0.2 and "do not trust" in str(found)


def test_a_blurred_pattern_is_accepted():
    folder = FAULTS / "pattern-of-another-kind"
    options = {"pixel_mrad": 0.8, "centre": (10, 10), "thickness_nm": (20, 45), "tilt_range_mrad": 1}
    found = mpibloch.fit(folder / "fe-row.toml", folder / "efdif.npy", **options)
    assert found.trusted and found.thickness_nm == pytest.approx(33, abs=1)
    assert found.blur_pixels == pytest.approx(0.7, abs=0.15)


@pytest.mark.parametrize("name", ["near.tif", "far.tif"])
def test_an_origin_outside_the_image_is_not_believed(name):
    folder = FAULTS / "pattern-origin-outside-image"
    found = mpibloch.fit(folder / "job.toml", folder / name, thickness_nm=(18, 35), tilt_range_mrad=1)
    assert found.trusted and found.centre == pytest.approx((10, 12), abs=0.1)
    assert (found.thickness_nm, found.tilt_mrad[0]) == pytest.approx((27, -6.3), abs=0.15)


def test_a_systematic_row_is_fitted_although_it_hides_one_tilt():
    folder = FAULTS / "fit-systematic-row"
    found = mpibloch.fit(folder / "job.toml", folder / "p.tif", thickness_nm=(10, 45), tilt_range_mrad=1)
    assert found.trusted and "does not show the tilt along y" in str(found)
    assert (found.thickness_nm, found.tilt_mrad[0]) == pytest.approx((27, -6.3), abs=0.15)


def test_measured_pacbed_of_silicon(shared):
    found = mpibloch.fit(JOBS / "silicon-pacbed.toml", shared / "measured" / "F20_Si110_PACBED.tif")
    assert found.trusted and found.unexplained < 0.1 and found.polarity is None
    # The disc of 000 is 252 pixels across.
    assert found.pixel_mrad == pytest.approx(8.67 / 126, rel=0.02)


def test_measured_lacbed_of_gallium_arsenide_picks_the_polarity(shared):
    right, reverse = (
        lacbed_correlations(shared / "measured" / "lacbed-gaas", sign, np.array([84.5])) for sign in (1, -1)
    )
    assert right > 0.97 > reverse + 0.005
