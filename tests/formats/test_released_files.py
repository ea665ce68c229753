# ruff: noqa: E501
"""Files of released versions open whole, and the commands work on them."""

import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

import mpibloch
from mpibloch.analysis.emcd_maps import read_maps
from mpibloch.cli.main import main
from mpibloch.job.canonical import to_toml
from mpibloch.job.reader import read_job
from mpibloch.results.migration import current_job

FOLDER = Path(__file__).parent
RESULTS = sorted(path.stem for path in FOLDER.glob("[0-9]*.hdf5"))
MAPS = ["1-plain", "1-mats", "1-aperture", "1-cone", "1-unfinished"]
pytestmark = pytest.mark.filterwarnings("ignore:.*unfinished")


def stored(path):
    found = {}

    def keep(name, item):
        if isinstance(item, h5py.Dataset) and not name.startswith("restart/"):
            found[name] = (item.asstr() if h5py.check_string_dtype(item.dtype) else item)[()]

    with h5py.File(path) as file:
        file.visititems(keep)
    return found


def succeeds(command, name, *words):
    return main([command, str(FOLDER / f"{name}.hdf5"), *map(str, words)]) == 0


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_whole(name):
    result, expected = mpibloch.load(FOLDER / f"{name}.hdf5"), stored(FOLDER / f"{name}.hdf5")
    for key, values in expected.items():
        np.testing.assert_array_equal(result[key], values, err_msg=key)
    for axis in "thickness", "tilt_y", "tilt_x", "y", "x":
        np.testing.assert_array_equal(getattr(result, axis), expected[f"axes/{axis}"])
    assert result.complete == ("unfinished" not in name) and result.units("thickness") == "nm"
    assert len(result.counts) == (5 if result.job["method"]["name"] == "mats" else 0)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("1", 1e-6), ("1-mats", 1e-6), ("1-unfinished", 1e-6), ("1-plain", 0.04), ("1-aperture", 0.01), ("1-cone", 0.01), ("1-edx", 0.01)],
)  # fmt: skip
def test_its_job_still_gives_its_numbers(name, tolerance):
    result = mpibloch.load(FOLDER / f"{name}.hdf5")
    again, known = mpibloch.run(result.job), np.isfinite(result.intensity)
    np.testing.assert_allclose(again.intensity[known], result.intensity[known], rtol=tolerance)
    assert (abs(again.magnetic - result.magnetic) <= tolerance * result.intensity)[known].all()
    for key in ("counts/n8", "edges/0/channels", "edges/0/site_intensity") if name == "1" else ():
        np.testing.assert_allclose(again[key], result[key], rtol=tolerance)


@pytest.mark.parametrize("name", [name for name in RESULTS if "0.2.0" in name and "grains" not in name])
def test_a_job_of_the_second_release_still_gives_its_numbers(name):
    result = mpibloch.load(FOLDER / f"{name}.hdf5")
    again, known = mpibloch.run(result.job), np.isfinite(result.intensity)
    margin = 0.01 * result.intensity[known].max()
    assert abs(again.intensity - result.intensity)[known].max() < margin
    assert abs(again.magnetic - result.magnetic)[known].max() < margin / 5


@pytest.mark.filterwarnings("ignore:no x has its mirror image")
def test_emcd_maps_of_a_probe_open_whole():
    maps = read_maps(FOLDER / "emcd-1-0.2.0-probe.hdf5")
    for key, values in stored(FOLDER / "emcd-1-0.2.0-probe.hdf5").items():
        np.testing.assert_array_equal(maps.edge_pair if key == "edge_pair" else maps[key], values, key)
    np.testing.assert_allclose(mpibloch.emcd(FOLDER / "1-0.2.0-probe.hdf5").updown, maps.updown, atol=1e-12)


def test_emcd_maps_open_whole(tmp_path):
    maps, fresh = read_maps(FOLDER / "emcd-1.hdf5"), mpibloch.emcd(FOLDER / "1-plain.hdf5")
    expected = stored(FOLDER / "emcd-1.hdf5")
    assert list(maps.edge_pair) == expected.pop("edge_pair").tolist() == [0, 1]
    for key, values in expected.items():
        np.testing.assert_array_equal(maps[key], values, err_msg=key)
    np.testing.assert_allclose(fresh.updown, maps.updown, atol=1e-12)
    assert succeeds("plot", "emcd-1", "-o", tmp_path / "a.png", "--show", "ml_ms", "--at", "thickness=20")


@pytest.mark.parametrize("name", RESULTS)
def test_export_and_sites(name, tmp_path):
    result = mpibloch.load(FOLDER / f"{name}.hdf5")
    for suffix in "h5", "hspy", "tif", "csv":
        assert succeeds("export", name, "-o", tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(stored(tmp_path / "a.h5")["magnetic"], result.magnetic)
    if "edges/0/site_intensity" in result:
        np.testing.assert_allclose(mpibloch.sites(result).intensity.sum(axis=0), result.intensity[0])


@pytest.mark.parametrize("name", ["1-plain", "1-edx", "1-unfinished"])
def test_plot(name, tmp_path):
    assert succeeds("plot", name, "-o", tmp_path / "a.png", "--edge", 0, "--show", "intensity")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", MAPS)
def test_emcd_and_spectrum(name, tmp_path):
    intensity = mpibloch.load(FOLDER / f"{name}.hdf5").intensity
    assert succeeds("emcd", name, "-o", tmp_path / "a.h5")
    mirrored = intensity[..., ::-1, :]
    np.testing.assert_allclose(
        stored(tmp_path / "a.h5")["updown"], (intensity - mirrored) / (intensity + mirrored), atol=1e-12
    )
    assert succeeds("spectrum", name, "-o", tmp_path / "b.h5", "--energies", 700, 730, 1)
    assert np.nanmax(stored(tmp_path / "b.h5")["intensity"]) > 0


@pytest.mark.parametrize("name", ["1-plain", "1-mats"])
def test_optimize(name):
    best = mpibloch.optimize(FOLDER / f"{name}.hdf5", radii=[3], count=1).conditions[0]
    assert best.snr > 0 and best.thickness_nm in (12, 20)


@pytest.mark.parametrize("name", [name for name in RESULTS if "0.2.0" in name and "unfinished" not in name])
def test_their_checksums_still_tell_of_damage(name, tmp_path):
    path = Path(shutil.copy(FOLDER / f"{name}.hdf5", tmp_path))
    with h5py.File(path, "r+") as file:
        file["intensity"][(0,) * file["intensity"].ndim] += 1e-9
    with pytest.raises(mpibloch.InputError, match=f"{name}.hdf5: .*damaged .*checksums"):
        mpibloch.load(path)


@pytest.mark.parametrize(("name", "version"), [("1-unfinished", "0.1.0"), ("1-0.2.0-unfinished", "0.2.0")])
def test_an_unfinished_file_is_left_to_its_own_version(tmp_path, name, version):
    path = Path(shutil.copy(FOLDER / f"{name}.hdf5", tmp_path))
    with pytest.raises(mpibloch.InputError, match=f"{name}.hdf5: mpibloch {version} began it"):
        mpibloch.run(mpibloch.load(path).job, path)
    assert path.read_bytes() == (FOLDER / f"{name}.hdf5").read_bytes()


def test_a_job_of_format_1_gets_the_keys_of_its_own_physics():
    old = mpibloch.load(FOLDER / "1-plain.hdf5")["job"]
    keys = tomllib.loads(old)
    sites = [{"element": "Dy", "position": [0, 0, 0]}]
    layer = {"side": "exit", "thickness_nm": 1, "direction": [0, 1, 6], "g": [3, 0, 0]}
    keys |= {"reflections": {"row": 1}, "layers": [layer], "magnetism": {}}
    keys["crystal"] |= {"sites": sites, "cell": [3, 3, 3, 90, 90, 90]}
    keys["edges"] = [{"element": "Dy", "shell": "M5", "energy_ev": 1292, "model": "dipole"}]
    job = read_job(tomllib.loads(current_job(to_toml(keys), 1)))
    assert not job.crystal.structure.sites[0].displacement.any() and job.model.thermal == "absorbed"
    assert job.reflections.listed[:, 0].tolist() == [-2, 0, 2]
    assert job.layers[0].reflections.listed[:, 0].tolist() == [-3, 0, 3] and not job.layers[0].may_match
    np.testing.assert_array_equal(job.edges[0].n, np.eye(3))


def test_an_export_of_format_1_holds_a_job_for_today(tmp_path):
    assert succeeds("export", "1-edx", "-o", tmp_path / "a.h5")
    assert tomllib.loads(stored(tmp_path / "a.h5")["job"])["model"]["thermal"] == "absorbed"
