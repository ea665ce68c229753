"""Fits to simulated measurements. benchmarks/validation/fit_recovery.py has the full-size patterns."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from small_jobs import IRON, SKEWED, axis, changed

import mpibloch
from mpibloch.analysis.response import beam_scales
from mpibloch.cli.main import main
from mpibloch.formats.images import read_pattern
from mpibloch.formats.spectra import read_spectra
from mpibloch.job.reader import read_job
from mpibloch.studies.fitting.image import BinnedImage

L23 = [{"element": "Fe", "shell": "L23", "energy_ev": [708, 721]}]
BEAMS = [[2, 0, 0], [-2, 0, 0], [4, 0, 0], [1, 1, 0], [1, -1, 0], [-1, -1, 0], [0, 2, 0]]
FEW = changed(IRON, beam={"direction": [0, 1, 40]}, reflections={"count": None, "list": BEAMS})


def test_a_turned_and_mirrored_pattern_gives_its_setting(tmp_path):
    true = changed(
        FEW,
        sample={"thickness_nm": 33.3},
        beam={"tilt": {"x": -6.3, "y": 0.45, "unit": "mrad"}},
        detector={"x": axis(-9, 21, 25), "y": axis(-12, 11.75, 20), "unit": "mrad"},
    )
    intensity = mpibloch.run(true).intensity.squeeze()
    scale = 3e6 / intensity.sum()
    counts = np.random.default_rng(3).poisson(scale * intensity + 200).astype(np.float32)
    counts[3, 4], counts[15, 20] = np.nan, 1e6  # a dead pixel and a hot one
    tifffile.imwrite(tmp_path / "pattern.tif", counts.T)
    options = {"pixel_mrad": 1.26, "rotation_deg": 91, "flip": True, "tilt_range_mrad": 1}
    found = mpibloch.fit(FEW, tmp_path / "pattern.tif", **options, plot=tmp_path / "fit.png")
    expected = {"thickness_nm": 33.3, "tilt_mrad": (-6.3, 0.45), "centre": (9.6, 7.2), "scale": scale}
    for name, value in (expected | {"background": 200, "rotation_deg": 90, "pixel_mrad": 1.25}).items():
        assert (np.abs(np.subtract(getattr(found, name), value)) < 4 * found.errors[name]).all(), name
    assert found.errors["thickness_nm"] < 0.25 and found.errors["tilt_mrad"].max() < 0.05
    assert found.misfit < 0.01 and found.notes == ("Pixels left out: 1 hot or dead.",) and "33." in str(found)


def test_the_search_goes_on_to_400_nm_if_no_thinner_foil_fits():
    detector = {"x": axis(-6, 20, 14), "y": axis(-11, 11, 12), "unit": "mrad"}
    intensity = mpibloch.run(changed(FEW, sample={"thickness_nm": 200}, detector=detector)).intensity
    counts = np.random.default_rng(0).poisson(3e6 * intensity / intensity.sum())
    found = mpibloch.fit(FEW, counts, pixel_mrad=2, centre=(3, 5.5), tilt_range_mrad=0)
    assert found.trusted and found.thickness_nm == pytest.approx(200, abs=1) and not found.notes


def test_a_thick_row_is_not_taken_for_one_an_extinction_distance_away():
    row = changed(IRON, reflections={"count": None, "row": 2})
    detector = {"x": axis(-6, 20, 27), "y": axis(-11, 11, 23), "unit": "mrad"}
    intensity = mpibloch.run(changed(row, sample={"thickness_nm": 200}, detector=detector)).intensity
    counts = np.random.default_rng(0).poisson(3e6 * intensity / intensity.sum())
    found = mpibloch.fit(row, counts, pixel_mrad=1, centre=(6, 11), tilt_range_mrad=0)
    assert found.trusted and found.thickness_nm == pytest.approx(200, abs=1)


def test_a_wrong_calibration_is_not_passed_off_as_a_fit():
    job = changed(
        FEW, reflections={"list": BEAMS[:2]}, detector={"x": axis(-1, 2, 13), "y": axis(-1.5, 1.5, 13)}
    )
    found = mpibloch.fit(job, mpibloch.run(job).intensity, pixel_mrad=1.5, tilt_range_mrad=0)
    assert "do not trust" in str(found)


@pytest.mark.parametrize(
    ("suffix", "unit", "mrad"), [(".tif", "mrad", 1), (".tif", "1/nm", 1.9687), (".hspy", "1/Å", 19.687)]
)
def test_the_calibration_is_read_from_what_hyperspy_writes(tmp_path, suffix, unit, mrad):
    """The wavelength at 300 kV is 1.9687 pm."""
    writer = pytest.importorskip(f"rsciio.{'tiff' if suffix == '.tif' else 'hspy'}").file_writer
    image = np.arange(14.0 * 17).reshape(14, 17)
    axes = [
        {"name": name, "size": size, "scale": step, "offset": -2.0, "units": unit, "navigate": False}
        for name, size, step in (("height", 14, 0.25), ("width", 17, 0.5))
    ]
    empty = dict.fromkeys(("original_metadata", "tmp_parameters", "learning_results", "models"), {})
    signal = {"data": image, "axes": axes, "metadata": {"General": {"title": ""}, "Signal": {}}, **empty}
    writer(
        str(tmp_path / f"a{suffix}"),
        signal | {"attributes": {"_lazy": False}, "package_info": {"name": "", "version": ""}},
    )
    found, scales = read_pattern(tmp_path / f"a{suffix}"), beam_scales(read_job(IRON))
    x, y = found.scales
    assert np.array_equal(found.values, image) and x.offset == -2
    assert [x.mrad(*scales), y.mrad(*scales)] == pytest.approx([0.5 * mrad, 0.25 * mrad], rel=1e-4)


def test_binning_keeps_the_place_of_a_spot():
    rows, columns = np.mgrid[:301, :400]
    image = 1 / (15**2 + (rows - 130.3) ** 2 + (columns - 251.6) ** 2)
    binned = BinnedImage(image, np.ones(2)).binned(6, whole=True)
    assert binned.binning > 4 and binned.spots(15)[0] == pytest.approx([251.6, 130.3], abs=0.1)


def spectra_job(orbital, base=IRON):
    moments = {"direction": [0.2, 0, 1], "moments": {"Fe": {"spin": 2, "orbital": orbital, "holes": 3.4}}}
    return changed(
        base, edges=L23, detector={"x": 0.5, "y": [0.6, -0.6]}, sample={"thickness_nm": 25}, magnetism=moments
    )


def measured(job, **options):
    found = mpibloch.spectrum(job, energies=(660, 760, 0.25), **options)
    return np.array([found.energy, *found.intensity.squeeze()])


@pytest.mark.parametrize("base", [IRON, SKEWED])
@pytest.mark.parametrize("orbital", [0.085, -0.3])
@pytest.mark.parametrize("equal", [False, True])
def test_spectra_return_their_moments_ratio(base, orbital, equal):
    found = mpibloch.fit(spectra_job(0, base), measured(spectra_job(orbital, base)), equal_exposure=equal)
    assert found.ml_ms == pytest.approx(orbital / 2, rel=0.005) and not found.notes
    assert found.uncorrected != pytest.approx(orbital / 2, rel=0.02)


def test_exact_spectra_are_read_by_a_fast_map():
    job = changed(spectra_job(0.085), reflections={"count": 120})
    result = mpibloch.run(changed(job, detector={"x": axis(0, 2, 5)}, method={"name": "fast"}))
    assert mpibloch.fit(result, measured(job), at={"x": 0.5}).ml_ms == pytest.approx(0.0425, rel=0.02)


def test_background_shift_and_exposure_are_dealt_with(tmp_path):
    job = spectra_job(0.085)
    result, (energy, *pair) = mpibloch.run(job), measured(job)
    pair = (pair + np.max(pair) * np.array([[3], [2.8]]) * (energy / 700) ** -3.2) * [[1.1], [1]]
    warned = str(mpibloch.fit(result, [energy, *pair], equal_exposure=True))
    assert "+10.0" in warned and "Without --equal-exposure, m_L/m_S = 0.04" in warned
    found = mpibloch.fit(result, [energy + 2, *pair[::-1]], at={"y": -0.6}, plot=tmp_path / "a.svg")
    assert found.ml_ms == pytest.approx(0.0425, rel=0.02) and found.windows[0] == pytest.approx(702, abs=0.3)


def test_the_uncertainty_is_the_scatter_of_noisy_spectra():
    result = mpibloch.run(spectra_job(0.2))
    (energy, *pair), random = measured(result), np.random.default_rng(0)
    counts = np.divide(pair, 1e-5 * np.max(pair))
    fits = [mpibloch.fit(result, [energy, *random.poisson(counts)]) for _ in range(30)]
    pulls = [(found.ml_ms - 0.1) / found.error for found in fits]
    assert abs(np.mean(pulls)) < 0.6 and 0.7 < np.std(pulls) < 1.4


EMSA = """#FORMAT : EMSA/MAS Spectral Data File
#NPOINTS : 24.
#XUNITS : {}
#DATATYPE : {}
{}#SPECTRUM :
{}
#ENDOFDATA :
"""
ENERGY, VALUES = 700 + np.arange(24) / 2, np.arange(24) + 0.25
ROWS = [f"{energy}, {value}" for energy, value in zip(ENERGY, VALUES, strict=True)]
LISTED = "\n".join(", ".join(map(str, row)) + "," for row in VALUES.reshape(-1, 4))


@pytest.mark.parametrize(
    "content",
    [
        EMSA.format("eV", "XY", "", "\n".join(ROWS)).replace("\n", "\r\n"),
        EMSA.format("keV", "Y", "#XPERCHAN -keV: 5.0 E-04\n#OFFSET : 0.7\n", LISTED),
        EMSA.format("eV", "Y", "#XPERCHAN : 0.5\n#OFFSET : 700\n", LISTED)
        .replace(".25", ",25")
        .replace("0.5", "0,5"),
        "Upper aperture\nLoss (eV);Counts\n" + "\n".join(ROWS[::-1]).replace(", ", ";").replace(".", ","),
    ],
)
def test_spectrum_files_as_programs_write_them(tmp_path, content):
    (tmp_path / "a.msa").write_text(content)
    (found,) = read_spectra(tmp_path / "a.msa", 708)
    assert found.energy == pytest.approx(ENERGY) and found.counts == pytest.approx(VALUES)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("image.npy", "no calibration"),
        ("stack.npy --pixel-mrad 1", "one grey-scale image"),
        ("blank.npy --pixel-mrad 1", "blank"),
        ("negative.npy --pixel-mrad 1", "check the subtracted background"),
        ("text.tif --pixel-mrad 1", "cannot be read"),
        ("image.npy --pixel-mrad 1 --equal-exposure", "for spectra"),
        ("short.msa short.msa --flip", "for a pattern"),
        ("short.msa short.msa", "must hold both lines"),
        ("short.msa cut.msa", "#NPOINTS is 24"),
        ("short.msa", "one spectrum"),
        ("pair.csv", "several values of x"),
        ("pair.csv --at x=0.5 --windows 730 720 700", "rising"),
    ],
)
def test_fit_refuses(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text(read_job(IRON).text)
    for name, array in ("image", np.eye(20)), ("stack", np.ones((3, 20, 20))), ("blank", np.zeros((20, 20))):
        np.save(name, array)
    np.save("negative", np.random.default_rng(0).normal(-1.5, 1, (14, 14)))
    for name, rows in ("short.msa", ROWS), ("cut.msa", ROWS[:-2]), ("text.tif", []):
        (tmp_path / name).write_text(EMSA.format("eV", "XY", "", "\n".join(rows)))
    energy = np.arange(690, 740.0)
    np.savetxt("pair.csv", np.transpose([energy, *[np.isin(energy, (708, 721))] * 2]), delimiter=",")
    assert main(["fit", "job.toml", *words.split()]) == 2
    assert cause in capsys.readouterr().err


def test_a_beam_that_enters_between_two_losses_does_not_bend_the_continuum():
    # With beams chosen for each loss, these spectra gave 0.037.
    job = tomllib.loads((Path(__file__).parents[2] / "jobs" / "iron-on-mgo.toml").read_text("utf-8"))
    job |= {"layers": [], "reflections": {"count": 160}, "detector": {"x": 0.5, "y": [-0.45, 0.45]}}
    spectra = mpibloch.spectrum(job, energies=(690, 760, 0.25))
    lower, upper = spectra.intensity.reshape(2, -1)
    assert mpibloch.fit(job, (spectra.energy, upper, lower)).ml_ms == pytest.approx(0.085 / 1.98, abs=0.001)
