"""The files of cameras and their programs give the counts, axes and settings that they were made with."""

import json
import os
import shutil
import struct
import sys
from pathlib import Path

import dm4_files
import h5py
import numpy as np
import psutil
import pytest
import tifffile

import mpibloch
from mpibloch.cli.main import main
from mpibloch.errors import InputError
from mpibloch.formats.images import read_pattern
from mpibloch.formats.measured import recording
from mpibloch.formats.measured.recording import Region, Scale
from mpibloch.formats.spectra import holds_spectra, read_spectra

FAULTS = Path(__file__).parents[1] / "faults"
SCAN = np.random.default_rng(0).poisson(90, (13, 12, 14, 16)).astype("f4")
PATTERN = SCAN[0, 0]
PLACE, ANGLE = (0.0, 2.0, "nm"), (-3.0, 0.5, "1/nm")
K = 2 * np.pi / 0.025  # so that 1/nm is 2.5 mrad


@pytest.fixture
def rosetta():
    return pytest.importorskip("rsciio")


@pytest.fixture
def dm4(rosetta, tmp_path):
    def write(*images):
        dm4_files.write(
            tmp_path / "a.dm4", [dm4_files.image(f"image {i}", *one) for i, one in enumerate(images)]
        )
        return tmp_path / "a.dm4"

    return write


def pixel_mrad(image):
    return [scale.mrad(K, 1) for scale in image.scales]


@pytest.mark.parametrize(
    ("units", "mrad"),
    [
        (["1/µm", "1/μm", "1 / um", "um^-1", "1/micron", "1/\\u00B5m", "µm⁻¹"], 2.5e-3),
        (["1/nm", "nm^-1", "[n_m^-1]", "nm$^{-1}$", "1 / nanometer"], 2.5),
        (["1/Å", "A^-1", "1/angstrom", "Å⁻¹"], 25),
        (["1/pm"], 2500),
        (["µrad", "urad"], 1e-3),
        (["mrad", "milliradians"], 1),
        (["nm", "µm", "px", "pixels", "eV", ""], None),
    ],
)
def test_units_of_angle(units, mrad):
    assert [Scale(1, 0, unit).mrad(K, 1) for unit in units] == pytest.approx([mrad] * len(units))


def test_a_dm4_in_inverse_micrometres(dm4):
    found = read_pattern(dm4((PATTERN, 2 * [(0.0, 200.0, "1/µm")])))
    assert pixel_mrad(found) == pytest.approx([0.5, 0.5])


def test_a_scan_with_its_pattern_on_the_slow_axes(rosetta):
    fast, slow = (
        read_pattern(FAULTS / "dm4-scan-first" / f"{name}-first.dm4", Region.of("0:2,0:2"))
        for name in ("detector", "scan")
    )
    assert slow.values.shape == (31, 39) and np.array_equal(slow.values, fast.values)
    assert pixel_mrad(slow) == pixel_mrad(fast) == pytest.approx([1.26987] * 2, rel=1e-5)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 0, 1), (0, 2, 1, 3)])
@pytest.mark.parametrize("detector", [ANGLE, (0.0, 1.0, "")])
def test_the_units_tell_the_axes_of_a_scan(dm4, monkeypatch, order, detector):
    monkeypatch.setattr(recording, "SLAB_VALUES", 500)
    axes = [PLACE, PLACE, detector, detector]
    path = dm4((SCAN.transpose(order), [axes[i] for i in order]))
    assert np.array_equal(read_pattern(path, Region.of("1:4,2:9")).values, SCAN[2:9, 1:4].sum(axis=(0, 1)))


def test_a_pattern_beside_its_profile(rosetta):
    path = FAULTS / "dm4-pattern-with-profile" / "both.dm4"
    from rsciio.digitalmicrograph import file_reader

    assert not holds_spectra(path)
    assert np.array_equal(read_pattern(path).values, file_reader(path)[0]["data"])


@pytest.mark.parametrize(
    "other",
    [(SCAN[1, 1, 0], [(0.0, 1.0, "")]), (SCAN[1, 1, 0], [(600.0, 1.0, "eV")]), (SCAN[1, 1], [PLACE, PLACE])],
)
def test_a_pattern_beside_a_curve_or_an_image(dm4, other):
    path = dm4(other, (PATTERN, [ANGLE, ANGLE]))
    assert not holds_spectra(path) and np.array_equal(read_pattern(path).values, PATTERN)


def test_two_patterns_are_named(dm4):
    with pytest.raises(InputError, match="a.dm4: expected one pattern, and found 'image 0', 'image 1'"):
        read_pattern(dm4(*2 * [(PATTERN, [ANGLE, ANGLE])]))


@pytest.mark.parametrize(("name", "first"), [("dual", 400), ("dual-narrow", 500)])
def test_dualeels_gives_the_core_loss_and_the_low_loss(rosetta, name, first):
    path = FAULTS / "dualeels-overlap" / f"{name}.dm4"
    for loss, start in (707, first), (0, -50):
        assert [one.energy[0] for one in read_spectra(path, loss, apart=True)] == [start, start]


def test_overlapping_dualeels_is_fitted_as_its_arrays_are(rosetta):
    from rsciio.digitalmicrograph import file_reader

    folder, at = FAULTS / "dualeels-overlap", {"x": 0.5, "y": 0.5}
    result, path, channels = mpibloch.run(folder / "job.toml"), folder / "dual.dm4", np.arange(2048) / 2
    low, core = (signal["data"] for signal in file_reader(path))
    expected = mpibloch.fit(result, (400 + channels, *core), low_loss=(channels - 50, *low), at=at)
    assert mpibloch.fit(result, path, low_loss=path, at=at).ml_ms == pytest.approx(expected.ml_ms)


def test_spectra_that_were_picked_from_a_spectrum_image_are_passed_over(dm4):
    cube, energy = SCAN.reshape(-1, 4, 3)[:64], (680.0, 1.0, "eV")
    path = dm4((cube[:, 0, 0], [energy]), (cube, [energy, PLACE, PLACE]), (PATTERN, [PLACE, PLACE]))
    assert np.array_equal(read_spectra(path, 707, [Region.of("2,1")])[0].counts, cube[:, 1, 2])


@pytest.mark.skipif(sys.platform != "linux", reason="it counts the bytes that are read")
def test_a_spectrum_image_is_read_once(dm4):
    path = dm4((np.ones((1024, 64, 16), "f4"), [(500.0, 0.25, "eV"), PLACE, PLACE]))
    read_spectra(path, 708, [Region.of("0,0")])  # which imports the reader
    before = psutil.Process().io_counters().read_chars
    (found,) = read_spectra(path, 708, [Region.of(":,:")])
    assert psutil.Process().io_counters().read_chars - before < 1.5 * path.stat().st_size
    assert (found.counts == 64 * 16).all()


def test_an_old_rosettasciio_is_refused(dm4, rosetta, monkeypatch):
    monkeypatch.setattr(rosetta, "__version__", "0.7.1")
    with pytest.raises(InputError, match='0.7.1 is too old: pip install "rosettasciio>=0.12"'):
        read_pattern(dm4((PATTERN, [ANGLE, ANGLE])))


def test_a_missing_package_has_its_name_in_pip(rosetta, monkeypatch, capsys):
    for name in "skimage", "skimage.util":
        monkeypatch.setitem(sys.modules, name, None)
    for name in [name for name in sys.modules if name.startswith("rsciio.blockfile")]:
        monkeypatch.delitem(sys.modules, name)
    folder = FAULTS / "file-messages"
    assert main(["fit", str(folder / "job.toml"), str(folder / "pattern.blo"), "--processes", "1"]) == 2
    assert "pattern.blo: RosettaSciIO needs scikit-image" in capsys.readouterr().err


def test_imagejs_signed_counts():
    signed, plain = (
        read_pattern(FAULTS / "imagej-signed-16" / f"{name}.tif") for name in ("signed", "plain")
    )
    assert np.array_equal(signed.values, plain.values) and signed.values.min() < 1000


@pytest.mark.parametrize(
    ("kind", "calibration", "shown"),
    [
        ("u2", {"cf": 0, "c0": -100, "c1": 1}, PATTERN - 100),
        ("u1", {"cf": 0, "c0": 3, "c1": 0.5}, 3 + PATTERN / 2),
        ("u2", {"cf": 1, "c0": 1, "c1": 0, "c2": 2}, 1 + 2 * PATTERN**2),
        ("u1", {"cf": 4, "c0": 2, "c1": 0.01}, 2 * np.exp(PATTERN / 100)),
        ("i2", {}, PATTERN),
        ("f4", {"cf": 0, "c0": -32768, "c1": 1}, PATTERN),  # ImageJ calibrates only whole numbers
    ],
)
def test_imagejs_calibrations(tmp_path, kind, calibration, shown):
    tifffile.imwrite(tmp_path / "a.tif", PATTERN.astype(kind), imagej=True, metadata=calibration)
    assert read_pattern(tmp_path / "a.tif").values == pytest.approx(shown)


@pytest.mark.parametrize("folder", ["prz-compressed", "file-messages"])
def test_a_prz_holds_what_numpy_finds(folder):
    with np.load(FAULTS / folder / "pattern.prz") as archive:
        assert np.array_equal(read_pattern(FAULTS / folder / "pattern.prz").values, archive["data"])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("is_pickled", [True, False])
def test_a_prz_with_its_tags(tmp_path, save, is_pickled):
    axis = {"value": 2e-4, "offset": 0, "unit": "rad", "pixel_factor": 2}
    tags = [{"device.calib": [axis, axis], "electron_gun.voltage": np.float64(2e5)}]
    stored = {"meta_data": np.array(tags)} if is_pickled else {"meta_data_json": json.dumps(tags)}
    with (tmp_path / "a.prz").open("wb") as stream:
        save(stream, data=np.asfortranarray(PATTERN.astype(">i2")), **stored)
    found = read_pattern(tmp_path / "a.prz")
    assert np.array_equal(found.values, PATTERN) and found.acquisition.beam_kev == 200
    assert pixel_mrad(found) == pytest.approx([0.4, 0.4])


def test_the_tags_of_a_prz_run_no_code(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with (tmp_path / "a.prz").open("wb") as stream:
        np.savez(stream, data=PATTERN, meta_data=np.array([{"note": MakesFolder()}]))
    assert np.array_equal(read_pattern(tmp_path / "a.prz").values, PATTERN)
    assert not (tmp_path / "made").exists()


def test_a_py4dstem_file_of_one_pattern(tmp_path):
    path = Path(shutil.copy(FAULTS / "file-messages" / "cube.hdf5", tmp_path / "cube.h5"))
    with h5py.File(path) as file:
        assert np.array_equal(read_pattern(path).values, file["root/datacube/data"][0, 0])
    assert not holds_spectra(path)


def test_py4dstems_scan_mean_and_calibration(tmp_path):
    """In the layout of version 0.14."""
    arrays = {
        "root/cube": ("DataCube", SCAN),
        "root/cube/dp_mean": ("VirtualDiffraction", SCAN.mean(axis=(0, 1))),
        "root/cube/dp_max": ("VirtualDiffraction", SCAN.max(axis=(0, 1))),
        "root/cube/bf": ("VirtualImage", SCAN.sum(axis=(2, 3))),
    }
    calibration = {"Q_pixel_size": 0.02, "Q_pixel_units": "A^-1", "qx0": 6.0, "qy0": 9.0}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, (kind, data) in arrays.items():
            file[f"{name}/data"] = data
            file[name].attrs.update(emd_group_type="array", python_class=kind)
        for name, value in calibration.items():
            file[f"root/metadatabundle/calibration/{name}"] = value
    mean, one = read_pattern(tmp_path / "a.h5"), read_pattern(tmp_path / "a.h5", Region.of("3,2"))
    assert np.array_equal(mean.values, SCAN.mean(axis=(0, 1))) and np.array_equal(one.values, SCAN[2, 3])
    assert pixel_mrad(mean) == pixel_mrad(one) == pytest.approx([0.5, 0.5])
    assert [-scale.offset / scale.step for scale in mean.scales] == pytest.approx([9, 6])


def test_another_hdf5_file_is_refused_as_a_format(tmp_path, capsys):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["frames"] = PATTERN
    assert main(["fit", str(FAULTS / "file-messages" / "job.toml"), str(tmp_path / "a.h5")]) == 2
    assert "a.h5: of HDF5 files, only HyperSpy's" in capsys.readouterr().err


def write_tia(folder, square):
    """One pattern of 0.1/nm a pixel, at 200 kV. Its rows are stored from the bottom."""
    head = struct.pack("<3H6I", 0x4949, 0x197, 0x210, 0x4122, 0x4152, 1, 1, 62, 1)
    dimension = struct.pack("<IddIII", 1, 0, 1, 0, 0, 0)
    image = struct.pack("<ddIddIHII", -6e8, 1e8, 0, -6e8, 1e8, 0, 7, *square.shape) + square[::-1].tobytes()
    places, tag = struct.pack("<II", 70, 70 + len(image)), struct.pack("<HHI", 0x4152, 0, 0)
    (folder / "a_1.ser").write_bytes(head + dimension + places + image + tag)
    rows = "".join(
        f"<Data><Label>{label}</Label><Value>{value}</Value><Unit>{unit}</Unit></Data>"
        for label, value, unit in [("High tension", 200, "kV"), ("Mode", "TEM uP SA Diffraction", "")]
    )
    (folder / "a.emi").write_text(
        f"\0<ObjectInfo><ExperimentalDescription><Root>{rows}</Root></ExperimentalDescription>"
        "<AcquireInfo><CameraNamePath>camera</CameraNamePath></AcquireInfo></ObjectInfo>"
    )


@pytest.mark.parametrize(("name", "kev"), [("a.emi", 200), ("a_1.ser", 200), ("alone_1.ser", None)])
def test_tias_voltage_and_scale(rosetta, tmp_path, name, kev):
    write_tia(tmp_path, PATTERN[:, :14])
    shutil.copy(tmp_path / "a_1.ser", tmp_path / "alone_1.ser")
    found = read_pattern(tmp_path / name)
    assert np.array_equal(found.values, PATTERN[:, :14]) and found.acquisition.beam_kev == kev
    assert pixel_mrad(found) == pytest.approx([0.25, 0.25]) and found.scales[0].offset == pytest.approx(-0.6)


@pytest.mark.parametrize(("is_scan", "size"), [(True, "0.1"), (True, "-1"), (False, "-1"), (False, None)])
def test_direct_electrons_placeholder_is_no_scale(rosetta, tmp_path, is_scan, size):
    frames = SCAN[:2, :2].reshape(4, 14, 16)
    path = tmp_path / "20260101_00001_movie.mrc"
    path.write_bytes(struct.pack("<4i", 16, 14, 4, 2).ljust(1024, b"\0") + frames.tobytes())
    settings = {
        "Instrument Accelerating Voltage (V)": 300000,
        "Instrument Project TEMorSTEM Mode": 1,
        "Scan - Enable": "Enable" if is_scan else "Disable",
        **{f"Scan - Size {axis}": 2 for axis in "XY"},
        **{f"Diffraction Pixel Size {axis}": size for axis in "XY" if size},
    }
    (tmp_path / "20260101_00001_info.txt").write_text("".join(f"{k} = {v}\n" for k, v in settings.items()))
    found = read_pattern(path, Region.of("1,0" if is_scan else "1"))
    assert np.array_equal(found.values, frames[1]) and found.acquisition.beam_kev == 300
    assert pixel_mrad(found) == [None, None]
