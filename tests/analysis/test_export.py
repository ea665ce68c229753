"""Exported files, as HyperSpy's reader sees them."""

import csv
from importlib import import_module

import h5py
import numpy as np
import pytest
from small_jobs import IRON, axis, changed

import mpibloch
from mpibloch.cli.main import main

JOB = changed(
    IRON,
    sample={"thickness_nm": [30, 10, 15]},
    reflections={"count": 9},
    detector={"x": axis(-1, 2, 7), "y": axis(-0.6, 0.6, 4)},
    edges=[{"element": "Fe", "shell": "L23", "energy_ev": [708, 721]}],
)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "iron.h5"
    return path, mpibloch.run(JOB, path)


def read_back(path):
    pytest.importorskip("rsciio")
    reader = {".hspy": "hspy", ".tif": "tiff", ".msa": "msa"}[path.suffix]
    (signal,) = import_module(f"rsciio.{reader}").file_reader(str(path))
    return signal


def values(axis):
    return axis["axis"] if "axis" in axis else axis["offset"] + axis["scale"] * np.arange(axis["size"])


def test_hspy_keeps_values_axes_and_units(stored, tmp_path):
    path, result = stored
    assert main(["export", str(path), "-o", str(tmp_path / "a.hspy"), "--data", "magnetic"]) == 0
    signal = read_back(tmp_path / "a.hspy")
    assert np.array_equal(signal["data"], result.magnetic[:, [1, 2, 0], 0, 0])
    assert [(a["name"], a["units"], a["navigate"]) for a in signal["axes"]] == [
        ("edge", "eV", True), ("thickness", "nm", True), ("y", "g", False), ("x", "g", False),
    ]  # fmt: skip
    for found, expected in zip(signal["axes"], ([708, 721], [10, 15, 30], result.y, result.x), strict=True):
        assert values(found) == pytest.approx(expected)
    assert signal["metadata"]["Signal"]["quantity"] == "magnetic (relative per sr)"


@pytest.mark.parametrize("at", [{}, {"edge": "L2"}, {"edge": 1, "thickness": 15}])
def test_tiff_is_32_bit_and_calibrated(stored, tmp_path, at):
    result = stored[1]
    mpibloch.export(result, tmp_path / "a.tif", at=at)
    signal = read_back(tmp_path / "a.tif")
    assert signal["data"].dtype == np.float32
    assert signal["data"] == pytest.approx(result.intensity[(1, 2)[: len(at)]].squeeze(), rel=1e-6)
    for found, expected in zip(signal["axes"][-2:], (result.y, result.x), strict=True):
        assert values(found) == pytest.approx(expected) and found["units"] == "g"


def test_msa_is_the_spectrum_at_one_place_or_a_curve(stored, tmp_path):
    result, at = stored[1], {"thickness": 10, "x": 0.5, "y": 0.6}
    assert "x 0.5 g" in mpibloch.export(result, tmp_path / "a.msa", at=at)
    signal, expected = read_back(tmp_path / "a.msa"), mpibloch.spectrum(result, at=at)
    assert signal["data"] == pytest.approx(expected.intensity.ravel(), rel=1e-11)
    assert values(signal["axes"][0]) == pytest.approx(expected.energy) and signal["axes"][0]["units"] == "eV"
    assert signal["metadata"]["Signal"]["signal_type"] == "EELS"
    assert max(map(len, (tmp_path / "a.msa").read_text("ascii").splitlines())) < 80
    assert "at thickness" in mpibloch.export(result, tmp_path / "b.msa")
    mpibloch.export(result, tmp_path / "c.msa", data="magnetic", at={"edge": 0, "thickness": 30, "y": 0.2})
    curve = read_back(tmp_path / "c.msa")
    assert curve["data"] == pytest.approx(result.magnetic[0, 0, 0, 0, 2])
    assert values(curve["axes"][0]) == pytest.approx(result.x)


def test_spectrum_images(stored, tmp_path):
    for name in "a.hspy", "a.tif", "a.h5":
        spectra = mpibloch.spectrum(stored[1], tmp_path / name, at={"thickness": 30})
    cube, stack = read_back(tmp_path / "a.hspy"), read_back(tmp_path / "a.tif")
    assert np.array_equal(cube["data"], spectra.intensity.squeeze())
    assert [axis["navigate"] for axis in cube["axes"]] == [True, True, False]
    assert stack["data"] == pytest.approx(np.moveaxis(cube["data"], -1, 0), rel=1e-6)
    for energy in cube["axes"][2], stack["axes"][0]:
        assert values(energy) == pytest.approx(spectra.energy) and energy["units"] == "eV"
    with h5py.File(tmp_path / "a.h5") as file:
        assert np.array_equal(file["magnetic"], spectra.magnetic)


def test_csv_has_a_row_for_each_point_and_no_formula(stored, tmp_path):
    result = stored[1]
    mpibloch.export(result, tmp_path / "a.csv")
    head, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert head[1] == "thickness (nm)" and rows[-1][:6] == ["Fe L2", "15", "0", "-0.5", "0.6", "2"]
    assert np.array_equal(
        np.array(rows)[:, 6:].astype(float).T, [result.intensity.ravel(), result.magnetic.ravel()]
    )
    job = changed(JOB, detector={"x": 0, "y": 0})
    job["crystal"]["sites"][0]["label"] = "=1+1"
    mpibloch.sites(job, tmp_path / "b.csv", plot=tmp_path / "b.png")
    assert (tmp_path / "b.csv").read_text().splitlines()[1].startswith("'=1+1,")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("export iron.h5 -o iron.h5 --overwrite", "replace an input"),
        ("spectrum job.toml -o iron.h5 --overwrite", "result of a run"),
        ("spectrum job.toml -o table.csv --overwrite", "replace an input"),
        ("export iron.h5 -o table.csv", "--overwrite"),
        ("export iron.h5 -o a.jpg", "extension"),
        ("export iron.h5 -o none/a.csv", "does not exist"),
        ("export none.h5 -o a.csv", "no such file"),
        ("export iron.h5 -o a.csv --at thickness=90", "holds 10 to 30 nm"),
        ("export iron.h5 -o a.csv --at z=1", "no axis 'z'"),
        ("export iron.h5 -o a.csv --at edge=Fe", "fits several"),
        ("export iron.h5 -o a.csv --data phase", "only intensity, magnetic"),
        ("export iron.h5 -o a.msa --data magnetic", "one curve"),
        ("spectrum iron.h5 --energies 100 200 1", "no edge lies"),
        ("spectrum iron.h5 --width nan", "width"),
        ("sites iron.h5 --set output.channels=false", "output.channels"),
    ],
)
def test_bad_requests_lose_nothing(stored, tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    files = {"iron.h5": stored[0].read_bytes(), "table.csv": b"700,1\n710,2\n720,1\n"}
    files["job.toml"] = (
        stored[1]["job"].replace('shell = "L3"', 'shell = "L3"\nspectrum = "table.csv"').encode()
    )
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    assert main(words.split()) == 2
    assert cause in capsys.readouterr().err
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == files
