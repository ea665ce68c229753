"""A result is read, drawn and exported by the names of its axes, whichever they are."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure

import mpibloch
from mpibloch.axes import Axis
from mpibloch.formats.hdf5 import calibrate, write_axes

JOB = mpibloch.load(Path(__file__).parent / "1-plain.hdf5")["job"]
PLANES = [Axis(name, np.zeros(1), "g") for name in ("tilt_y", "tilt_x", "y")]
AXES = [
    Axis("edge", np.zeros(1), "eV", ("elastic",)),
    Axis("thickness", np.array([10.0, 20.0]), "nm"),
    *PLANES,
    Axis("x", np.array([0.0, 1.0]), "g"),
    Axis("probe_y", np.linspace(0, 2, 5), "Å"),
    Axis("probe_x", np.linspace(0, 2.5, 6), "Å"),
]


@pytest.fixture
def result(tmp_path):
    intensity = np.random.default_rng(1).uniform(1, 2, [axis.values.size for axis in AXES])
    with h5py.File(tmp_path / "image.h5", "w") as file:
        file.attrs.update(format_version=1, complete=True)
        write_axes(file, AXES)
        file["job"], file["axes/mrad_per_g"] = JOB, 13.7
        for name, values in ("intensity", intensity), ("magnetic", 0 * intensity):
            calibrate(file.create_dataset(name, data=values), [axis.name for axis in AXES], "1")
    return mpibloch.load(tmp_path / "image.h5")


def test_it_loads(result):
    assert result.axis_names[-2:] == ("probe_y", "probe_x") and result.edges == ("elastic",)
    assert result.probe_x[-1] == 2.5 and result.units("probe_x") == "Å" and not hasattr(result, "probe_z")


def test_it_is_drawn_as_an_image(result, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    mpibloch.plot(result, tmp_path / "a.png", at={"thickness_nm": 20, "x": "9/10"})
    panel, _ = figures[0].axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("probe x (Å)", "probe y (Å)")
    np.testing.assert_array_equal(panel.collections[0].get_array(), result.intensity[0, 1, 0, 0, 0, 1])


def test_it_is_exported(result, tmp_path):
    for suffix in "tif", "hspy", "csv", "h5":
        mpibloch.export(result, tmp_path / f"a.{suffix}", at={"x": 1})
    expected = result.intensity[0, :, 0, 0, 0, 1]
    np.testing.assert_allclose(tifffile.imread(tmp_path / "a.tif"), expected, rtol=1e-6)
    head, *rows = csv.reader((tmp_path / "a.csv").read_text("utf-8").splitlines())
    assert head[7] == "probe_x (Å)" and [float(row[8]) for row in rows] == expected.ravel().tolist()
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["intensity"].dims[7][0][-1] == 2.5
    at = {"x": 1, "thickness": 10, "probe.y": 1}
    mpibloch.export(result, tmp_path / "a.msa", at=at, data="intensity")
    pytest.importorskip("rsciio")
    from rsciio import hspy, msa, tiff

    np.testing.assert_allclose(msa.file_reader(str(tmp_path / "a.msa"))[0]["data"], expected[0, 2])
    axes = hspy.file_reader(str(tmp_path / "a.hspy"))[0]["axes"]
    assert [(a["name"], a["navigate"]) for a in axes][1:] == [("probe_y", False), ("probe_x", False)]
    across = tiff.file_reader(str(tmp_path / "a.tif"))[0]["axes"][-1]
    assert (across["scale"], across["units"]) == (pytest.approx(0.5), "Å")
