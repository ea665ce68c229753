import tomllib

import h5py
import numpy as np
import pytest

import mpibloch
from mpibloch.analysis.emcd import emcd
from mpibloch.analysis.emcd_maps import read_maps
from mpibloch.cli.main import main
from mpibloch.errors import InputError
from mpibloch.paper.cases import case_job

ROW = (
    "reflections.row=3",
    'method={name="exact"}',
    "detector.x=[0.2, 0.5, 0.8]",
    "detector.y=[-0.4, 0, 0.4]",
)
TWO_ELEMENTS = (
    'crystal.sites.1.element="Co"',
    "magnetism.moments.Co={spin=1.6, orbital=0.16, holes=2.5}",
    'edges.2={element="Co", shell="L2", energy_ev=780, model="dipole"}',
    'edges.3={element="Co", shell="L3", energy_ev=780, model="dipole"}',
)


def computed(*changes, output=None):
    return mpibloch.run(tomllib.loads(case_job("convergence", *ROW, *changes).text), output)


@pytest.mark.parametrize(("spin", "orbital"), [(1.98, 0.085), (-0.6, 0.3)])
def test_a_row_with_equal_losses_returns_the_moments_ratio(spin, orbital):
    moments = f"magnetism.moments.Fe={{spin={spin}, orbital={orbital}, holes=3}}"
    maps = emcd(computed(moments, "edges.1.energy_ev=708", "sample.thickness_nm=[8, 20]"))
    np.testing.assert_allclose(maps.ml_ms[..., [0, 2], :], orbital / spin, rtol=1e-8)
    assert np.isnan(maps.ml_ms[..., 1, :]).all()
    assert abs(maps["updown_nonmagnetic"]).max() < 1e-10 < abs(maps.updown).max()


def test_differences_follow_their_formulas_on_shuffled_axes():
    result = computed("reflections.count=40", "detector.x=[0.8, 3, 0.2]", "detector.y=[0.4, -1, -0.4, 1]")
    maps = emcd(result)
    i, m = result.intensity[:, 0, 0, 0], result.magnetic[:, 0, 0, 0]
    a, b, c, d = i[:, 0, 0], i[:, 2, 0], i[:, 0, 2], i[:, 2, 2]
    expected = {
        "updown": (a - b) / (a + b),
        "leftright": (a - c) / (a + c),
        "double": (a - b - c + d) / (a + b + c + d),
        "updown_magnetic": (m[:, 0, 0] - m[:, 2, 0]) / (a + b),
        "double_magnetic": (m[:, 0, 0] - m[:, 2, 0] - m[:, 0, 2] + m[:, 2, 2]) / (a + b + c + d),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(maps[name][:, 0, 0, 0, 0, 0], values, rtol=1e-10)
    l3, l2 = a - b
    assert maps.ml_ms[0, 0, 0, 0, 0] == pytest.approx(2 / 3 * (l3 + l2) / (l3 - 2 * l2))
    assert np.isnan(maps["leftright"][..., 1]).all()


def test_the_left_right_mirror_follows_the_tilt_in_any_unit():
    per_g = computed()["axes/mrad_per_g"]
    tilt = f'beam.tilt={{x=[0, {-0.5 * per_g}], unit="mrad"}}'
    maps = emcd(computed("reflections.count=40", tilt, "detector.x=[-0.3, 0.3, 0.7]"))
    np.testing.assert_allclose(maps["mirror_x"], [0, 0.5], atol=1e-12)
    assert np.isfinite(maps["leftright"][0, 0, 0, :, 0]).tolist() == [[1, 1, 0], [0, 1, 1]]
    # In the three-beam condition the mirror is a true one, so all of the difference is magnetic.
    np.testing.assert_allclose(
        maps["leftright"][:, :, :, 0], maps["leftright_magnetic"][:, :, :, 0], atol=1e-10
    )


def test_rounding_noise_is_not_a_ratio():
    maps = emcd(computed("magnetism.moments.Fe={spin=0, orbital=0, holes=3}"))
    assert np.isnan(maps.ml_ms).all()


def test_a_pair_of_edges_can_be_chosen():
    result = computed(*TWO_ELEMENTS)
    assert "--edges" in emcd(result).notes[0]
    np.testing.assert_allclose(emcd(result, edges=(3, 2)).ml_ms[..., 0, :], 0.1)
    with pytest.raises(InputError, match="L3 edge and of its L2"):
        emcd(result, edges=(0, 2))


@pytest.mark.parametrize("y", ["0", "0.5", "[0, 0.5, 1]", "[-0.5, 0.5, 1]", "[-0.4, 0.5]"])
def test_a_grid_without_its_mirror_image_is_refused(y, tmp_path, capsys):
    computed(f"detector.y={y}", output=tmp_path / "r.h5")
    assert main(["emcd", str(tmp_path / "r.h5"), "-o", str(tmp_path / "e.h5")]) == 2
    assert "mirror image" in capsys.readouterr().err
    assert not (tmp_path / "e.h5").exists()


def test_partial_leaves_lone_rows_out():
    maps = emcd(computed("detector.y=[-0.5, 0.5, 1]"), partial=True)
    assert np.isfinite(maps.updown[0, 0, 0, 0, :, 0]).tolist() == [True, True, False]


def test_a_missing_edge_is_named(tmp_path, capsys):
    computed('edges=[{element="Fe", shell="L3"}]', output=tmp_path / "r.h5")
    assert main(["emcd", str(tmp_path / "r.h5"), "-o", str(tmp_path / "e.h5")]) == 0
    assert "L2" in capsys.readouterr().err
    maps = read_maps(tmp_path / "e.h5")
    assert np.isfinite(maps.updown).all() and np.isnan(maps.ml_ms).all()


def test_the_file_and_what_it_may_replace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = computed(output="r.h5")
    computed(output="other.h5")
    (tmp_path / "link.h5").symlink_to("r.h5")
    (tmp_path / "notes.h5").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name in "r.h5", "other.h5", "link.h5", "notes.h5", ".", "absent/e.h5":
        assert main(["emcd", "r.h5", "-o", name]) == 2
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["emcd", "r.h5"]) == main(["emcd", "r.h5"]) == 0
    with h5py.File("r-emcd.h5", "r+") as file:
        assert (file.attrs["kind"], file.attrs["format_version"]) == ("emcd", 1)
        assert file["updown"].shape == result.intensity.shape
        assert [dimension.label for dimension in file["ml_ms"].dims][::4] == ["thickness", "x"]
        np.testing.assert_array_equal(file["ml_ms"], emcd(result).ml_ms)
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="newer"):
        read_maps(tmp_path / "r-emcd.h5")
