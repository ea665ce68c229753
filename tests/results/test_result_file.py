"""The result file, and the commands and functions around it."""

import json

import h5py
import numpy as np
import pytest
from launching import command, the_message, write_job
from small_jobs import IRON, SKEWED, axis, changed

import mpibloch
from mpibloch.cli.main import COMMANDS, main


def test_layout(tmp_path):
    job = changed(SKEWED, method={"name": "mats"}, beam={"tilt": {"x": [1, 2, 3], "unit": "mrad"}})
    mpibloch.run(job, tmp_path / "é 1.h5")
    with h5py.File(tmp_path / "é 1.h5") as file:
        assert (file.attrs["format_version"], file.attrs["version"]) == (2, mpibloch.__version__)
        for name in "intensity", "magnetic":
            assert (file[name].shape, file[name].dtype) == ((1, 2, 1, 3, 1, 2), np.float64)
            assert file[name].attrs["units"] == "Å²/sr per atom"
            scales = [
                (dimension[0][...].tolist(), dimension[0].attrs["units"]) for dimension in file[name].dims
            ]
            assert scales == [
                ([708], "eV"), ([31, 7.5], "nm"), ([0], "mrad"), ([1, 2, 3], "mrad"),
                ([0.53], "g"), ([0.47, -0.9], "g"),
            ]  # fmt: skip
        assert file["counts/n8"].shape == (1, 1, 3, 1, 2)
        signals = np.einsum("lkscd,lscd...->k...", file["edges/0/weights"], file["edges/0/channels"])
        np.testing.assert_allclose(signals, [file["intensity"][0], file["magnetic"][0]], rtol=1e-10)
        np.testing.assert_allclose(file["edges/0/site_intensity"][...].sum(axis=0), file["intensity"][0])


def test_the_stored_job_runs_again():
    first = mpibloch.run(SKEWED)
    np.testing.assert_array_equal(mpibloch.run(first.job).intensity, first.intensity)


def test_files_that_are_not_results(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["data"] = 1
    with h5py.File(tmp_path / "newer.h5", "w") as file:
        file.attrs["format_version"] = 99
    for name, cause in ("absent.h5", "no such file"), ("other.h5", "not an mpibloch"), ("newer.h5", "newer"):
        with pytest.raises(mpibloch.InputError, match=f"{name}: .*{cause}"):
            mpibloch.load(tmp_path / name)


def test_the_bundled_example_runs_in_an_empty_folder(tmp_path):
    small = ["--set", "detector.x.count=6", "--set", "detector.y.count=5"]
    finished = command(tmp_path, "run", *small, "--plot", "iron.png", "--quiet")
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")
    assert mpibloch.load(tmp_path / "iron.h5").edges == ("Fe L3", "Fe L2")
    assert (tmp_path / "iron.png").read_bytes().startswith(b"\x89PNG")


def test_the_job_file_is_never_the_output(tmp_path):
    content = write_job(tmp_path, IRON).read_text()
    assert "job file" in the_message(command(tmp_path, "run", "-o", "job.toml", "--overwrite"), 2)
    assert (tmp_path / "job.toml").read_text() == content


def test_check(tmp_path, capsys):
    job = changed(
        IRON,
        method={"name": "exact"},
        magnetism={"direction": [1, 0, 0], "moments": None},
        detector={"x": axis(0, 1, 40), "y": axis(0, 1, 50)},
    )
    assert main(["check", str(write_job(tmp_path, job)), "--json"]) == 0
    printed = capsys.readouterr()
    found = json.loads(printed.out)
    assert found["contents"] == {"Fe": 2} and found["volume_A3"] == pytest.approx(2.8665**3)
    assert found["cost"]["cpu_hours"] > 0 and found["cost"]["suggested_ranks"] >= 1
    assert "warning: magnetism.direction" in printed.err
    mpibloch.run(job, tmp_path / "out.h5")
    assert found["cost"]["file_bytes"] == pytest.approx((tmp_path / "out.h5").stat().st_size, rel=0.2)


@pytest.mark.parametrize("words", [["--version"], ["--help"], *([name, "--help"] for name in COMMANDS)])
def test_help(words, capsys):
    with pytest.raises(SystemExit) as stop:
        main(words)
    assert stop.value.code == 0
    assert "mpibloch" in capsys.readouterr().out
