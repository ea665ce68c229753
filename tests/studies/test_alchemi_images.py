"""The images come from a crystal that holds the iron, at a thickness between the job's.

They are turned by computing them with another g, and not by the fit's own mapping of pixels to tilts.
"""

import json
import math

import numpy as np
import pytest
import tifffile
from small_jobs import axis, changed

import mpibloch
from benchmarks.cases import bare
from mpibloch.cli.main import main
from mpibloch.job.reader import read_job
from mpibloch.studies import alchemi, image_fit

NI, AL = ({"element": e, "position": [u] * 3, "b_iso": 0.5} for e, u in (("Ni", 0), ("Al", 0.5)))
HOST = bare(
    {
        "crystal": {"cell": [2.887, 2.887, 2.887, 90, 90, 90], "sites": [NI, AL], "absorption": 0.08},
        "sample": {"thickness_nm": [54, 58, 62, 66]},
        "beam": {
            "energy_kev": 200,
            "direction": [0, 0, 1],
            "g": [1, 0, 0],
            "tilt": {"x": axis(-15, 15, 31), "y": axis(-15, 15, 31), "unit": "mrad"},
        },
        "reflections": {"count": 45, "zone": [0, 0, 1]},
        "detector": {"kind": "edx"},
        "edges": [{"element": element, "shell": "K", "model": "atomic"} for element in ("Ni", "Al")],
    }
)
LINES = "Ni K", "Al K", "Fe K"
PIXEL, CENTRE, ROTATION = 0.55, (14.3, 17.8), -math.degrees(math.atan2(1, 3))
K_FACTOR = {"Al K": 1.2}
FRACTION, CONCENTRATION = 0.3, 0.01 / 2


def yields_of_the_doped_crystal():
    """[line, row, column], per atom, over that of the same atom without channelling."""
    sites = [NI | {"occupancy": 0.997}, AL | {"occupancy": 0.993}]
    sites += [NI | {"element": "Fe", "label": "A", "occupancy": 0.003}]
    sites += [AL | {"element": "Fe", "label": "B", "occupancy": 0.007}]
    x, y = (PIXEL * (np.arange(size) - middle) for size, middle in zip((34, 30), CENTRE, strict=True))
    job = changed(
        HOST,
        crystal={"sites": sites},
        sample={"thickness_nm": 59.3},
        beam={"g": [3, 1, 0], "tilt": {"x": x, "y": y, "unit": "mrad"}},
        edges=[*HOST["edges"], HOST["edges"][0] | {"element": "Fe"}],
    )
    alone = changed(
        job,
        crystal={"absorption": 0},
        beam={"tilt": None},
        reflections={"count": None, "zone": None, "list": [[0, 0, 0]]},
    )
    return mpibloch.run(job).intensity.squeeze() / mpibloch.run(alone).intensity.reshape(3, 1, 1)


def counted(yields, seed, dose=4000):
    """With a beam that drifts from row to row. The sensitivity to iron is that of the k-factor."""
    random = np.random.default_rng(seed)
    iron = 0.01 / 0.993 * 55.845 / 26.9815 / K_FACTOR["Al K"]
    rates = dose * np.array([0.7, 1, iron])[:, None, None] * (0.9 * yields + 0.1)
    return dict(
        zip(LINES, random.poisson(rates * random.uniform(0.8, 1.2, (len(yields[0]), 1))), strict=True)
    )


@pytest.fixture(scope="module")
def yields():
    return yields_of_the_doped_crystal()


@pytest.fixture(scope="module", autouse=True)
def patterns_computed_once():
    compute, kept = alchemi._yields, {}

    def remembered(job, *others):
        key = job.text, others[-1].tobytes()
        if key not in kept:
            kept[key] = compute(job, *others)
        return kept[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(alchemi, "_yields", remembered)
        yield


def fitted(images, job=HOST, **options):
    return mpibloch.alchemi(job, images, "Fe", ["Ni", "Al"], **({"pixel_mrad": 0.62} | options))


def test_a_folder_of_images_gives_the_sites_the_frame_and_the_concentration(yields, tmp_path, capsys):
    for name, image in zip(("Ni-Ka", "Al", "Fe_K"), counted(yields, 0).values(), strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", image.astype(np.uint16))
    (tmp_path / "job.toml").write_text(read_job(HOST).text, "utf-8")
    words = ["alchemi", tmp_path / "job.toml", tmp_path, "--dopant", "Fe", "--sites", "Ni", "Al", "--json"]
    words += ["--pixel-mrad", 0.46, "--k-factor", "Al=1.2", "--plot", tmp_path / "fit.png"]
    assert main(list(map(str, words))) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["fractions"]["Ni"] == pytest.approx(FRACTION, abs=3 * found["uncertainties"]["Ni"])
    assert found["uncertainties"]["Ni"] < 0.04
    assert all(warning.startswith("model.thermal") for warning in found["warnings"])
    assert found["concentration"] == pytest.approx(CONCENTRATION, rel=0.03)
    frame = found["frame"]
    assert frame["centre"] == pytest.approx(CENTRE, abs=0.1) and not frame["flipped"]
    assert frame["pixel_mrad"] == pytest.approx(PIXEL, rel=0.02)
    assert frame["rotation_deg"] == pytest.approx(ROTATION, abs=0.3)
    assert (tmp_path / "fit.png").stat().st_size > 30_000


def test_masked_pixels_and_a_mirrored_image(yields):
    images = {
        line: np.where(np.eye(30, 34), np.nan, image[::-1]) for line, image in counted(yields, 1).items()
    }
    found = fitted(images)
    assert found.fractions["Ni"] == pytest.approx(FRACTION, abs=3 * found.uncertainties["Ni"])
    assert found.frame.centre == pytest.approx((CENTRE[0], 29 - CENTRE[1]), abs=0.1)


def test_the_error_bars_are_the_scatter(yields, monkeypatch):
    search, frames = image_fit.find_poses, []
    monkeypatch.setattr(
        image_fit, "find_poses", lambda *given: frames or frames.extend(search(*given)[:1]) or frames
    )
    fits = [fitted(counted(yields, seed, 1000), k_factor=K_FACTOR) for seed in range(20)]
    for pulls in (
        [(fit.fractions["Ni"] - FRACTION) / fit.uncertainties["Ni"] for fit in fits],
        [(fit.concentration - CONCENTRATION) / fit.concentration_error for fit in fits],
        [(fit.frame.centre[0] - CENTRE[0]) / fit.frame.errors["centre"][0] for fit in fits],
    ):
        assert abs(np.mean(pulls)) < 0.9 and 0.6 < np.std(pulls) < 1.4


def test_a_pixel_size_that_is_far_off_is_noticed(yields):
    try:
        said = " ".join(fitted(counted(yields, 0), pixel_mrad=0.2).warnings)
    except mpibloch.InputError as error:
        said = str(error)
    assert "--pixel-mrad" in said


@pytest.mark.parametrize(
    ("images", "options", "cause"),
    [
        ({"Al K": None}, {}, "no image for Al K"),
        ({"Fe Ka": np.eye(30, 34)}, {}, "more than one image for Fe K"),
        ({"Fe K": np.eye(30)}, {}, "differ in size"),
        ({}, {"pixel_mrad": None}, "not calibrated"),
        ({}, {"k_factor": {"O": 1}}, "not one of the host lines"),
        ({}, {"overrides": {"beam.tilt.y": 0}}, "span the images"),
        ({}, {"job": changed(HOST, edges=HOST["edges"][:1])}, "two host lines"),
    ],
)
def test_refusals(images, options, cause):
    images = dict.fromkeys(LINES, 1 + np.eye(30, 34)) | images
    with pytest.raises(mpibloch.InputError, match=cause):
        fitted({line: image for line, image in images.items() if image is not None}, **options)
