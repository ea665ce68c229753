import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import mpibloch
from mpibloch import alchemi
from mpibloch.cli.main import main
from mpibloch.studies.site_fit import fit_sites
from mpibloch.studies.yield_table import parse_line

EXAMPLE = Path(__file__).resolve().parents[2] / "jobs" / "icsc"


def host_job():
    job = tomllib.loads((EXAMPLE / "spinel.toml").read_text(encoding="utf-8"))
    return job | {"reflections": {"row": 5}, "model": {"thermal": "absorbed"}}


def doped_yields(job, thickness=93):
    """Tilts and yields [Mg, Al, O, Fe] of a crystal that holds the iron: 8 × 0.014 against 16 × 0.003."""
    job = job | {
        "sample": {"thickness_nm": thickness},
        "edges": [*job["edges"], job["edges"][0] | {"element": "Fe"}],
    }
    mg, al, oxygen = job["crystal"]["sites"]
    sites = [mg | {"occupancy": 0.986}, al | {"occupancy": 0.997}, oxygen]
    sites += [mg | {"element": "Fe", "label": "FeT", "occupancy": 0.014}]
    sites += [al | {"element": "Fe", "label": "FeO", "occupancy": 0.003}]
    result = mpibloch.run(job | {"crystal": job["crystal"] | {"sites": sites}})
    yields = result.intensity.reshape(4, -1)
    return result.tilt_x, yields / yields.mean(axis=1, keepdims=True)


def counted(yields, seed, unchannelled=0.1):
    """With a drifting beam and Poisson's noise."""
    random = np.random.default_rng(seed)
    rates = np.array([[2e5], [4e5], [3e5], [8e3]]) * ((1 - unchannelled) * yields + unchannelled)
    return random.poisson(rates * random.uniform(0.8, 1.2, yields.shape[1]))


@pytest.fixture(scope="module")
def doped():
    return doped_yields(host_job())


def saved(tmp_path, tilts, counts, header="tilt_x,Mg K,Al K,O K,Fe K"):
    path = tmp_path / "yields.csv"
    np.savetxt(
        path, np.column_stack([tilts, *counts]), "%.8g", ",", header=header, comments="", encoding="utf-8"
    )
    return path


def test_a_known_split_is_recovered_from_noisy_counts(tmp_path, doped):
    found = alchemi(host_job(), saved(tmp_path, doped[0], counted(doped[1], 0)), "Fe K", ["Mg", "Al"])
    assert found.uncertainties["Mg"] < 0.01
    assert found.fractions["Mg"] == pytest.approx(0.7, abs=3 * found.uncertainties["Mg"])
    assert sum(found.fractions.values()) == pytest.approx(1)
    assert found.thickness_nm == pytest.approx(93, abs=5)
    assert found.unchannelled == pytest.approx(0.1, abs=0.03)
    assert not found.warnings


def test_rechannelled_counts_of_a_covered_foil_are_fitted_with_their_own_model(tmp_path):
    layers = [
        {"side": "entrance", "thickness_nm": 3, "amorphous": {"formula": "C", "density": 2}},
        {"side": "exit", "thickness_nm": 1},
    ]
    job = host_job() | {"model": {"thermal": "rechannelled"}, "layers": layers}
    job["beam"]["tilt"]["x"]["count"] = 13
    tilts, yields = doped_yields(job, thickness=6)
    table = saved(tmp_path, tilts, 1e8 * yields)
    found = alchemi(job | {"sample": {"thickness_nm": [5, 6, 7]}}, table, "Fe K", ["Mg", "Al"])
    assert found.fractions["Mg"] == pytest.approx(0.7, abs=0.005)
    assert found.thickness_nm == 6 and not found.warnings


def test_a_convergent_beam_and_tilts_in_another_unit(tmp_path):
    job = host_job()
    job["beam"] |= {
        "convergence_mrad": 2.5,
        "tilt": {"x": {"start": 0, "stop": 18, "count": 10}, "unit": "mrad"},
    }
    mrad, yields = doped_yields(job)
    table = saved(tmp_path, np.degrees(mrad / 1e3), 7.7 * yields, "Tilt X (deg),Mg-Kα,AlKa1,O,fe (cps)")
    found = alchemi(job, table, "Fe", ["Mg", "Al"])
    assert found.fractions["Mg"] == pytest.approx(0.7, abs=0.005)
    assert found.unchannelled == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("scale", [1, 0.013])
def test_the_uncertainty_is_the_scatter_of_repeated_experiments(scale):
    wave = np.cos(np.linspace(0, 6, 25))
    hosts, sites = 1 + np.outer([0.3, -0.3, -0.1], wave), 1 + np.outer([0.4, -0.4], wave)
    truth = np.vstack([hosts, [0.7, 0.3] @ sites])
    fits = [fit_sites(scale * counted(truth, seed), hosts, sites) for seed in range(80)]
    pulls = np.array([(fit.fractions[0] - 0.7) / fit.uncertainties[0] for fit in fits])
    assert abs(pulls.mean()) < 0.35
    assert 0.75 < pulls.std() < 1.2


def test_tilts_with_the_wrong_zero_are_noticed(tmp_path, doped):
    found = alchemi(host_job(), saved(tmp_path, doped[0] + 0.3, counted(doped[1], 0)), "Fe K", ["Mg", "Al"])
    assert any("do not follow" in warning for warning in found.warnings)


def test_the_bundled_example(capsys, tmp_path):
    paths = [str(EXAMPLE / name) for name in ("spinel.toml", "spinel-yields.csv")]
    assert main(["alchemi", *paths, "--dopant", "Fe K", "--sites", "Mg", "Al", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["fractions"]["Mg"] == pytest.approx(0.7, abs=3 * found["uncertainties"]["Mg"])
    picture = tmp_path / "fit.png"
    assert main(["alchemi", *paths, "--dopant", "Fe K", "--sites", "Mg", "Al", "--plot", str(picture)]) == 0
    assert f"Fe K on Mg  {found['fractions']['Mg']:6.3f} ±" in capsys.readouterr().out
    assert picture.stat().st_size > 30_000


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"header": "tilt_x,Mg K,Si K,O K,Fe K"}, "no column for Al K"),
        ({"header": "tilt_x,Mg K,Al K,Al Ka,Fe K"}, "more than one column for Al K"),
        ({"header": "step,Mg K,Al K,O K,Fe K"}, "no column for tilt_x"),
        ({"header": "tilt_x (px),Mg K,Al K,O K,Fe K"}, "unit"),
        ({"header": ""}, "no header"),
        ({"rows": 2}, "too few"),
        ({"tilt": 0}, "cannot tell"),
        ({"tilt": 3}, "do not follow"),
        ({"tilt": 1000}, "name the unit"),
        ({"dopant": "iron"}, "no X-ray line"),
        ({"sites": ["Mg", "T"]}, "no site has the label 'T'"),
        ({"sites": ["Mg"]}, "at least two"),
    ],
)
def test_refusals(tmp_path, doped, change, cause):
    rows = slice(change.get("rows"))
    header = change.get("header", "tilt_x,Mg K,Al K,O K,Fe K")
    table = saved(tmp_path, change.get("tilt", 1) * doped[0][rows], counted(doped[1], 0)[:, rows], header)
    with pytest.raises(mpibloch.InputError, match=cause):
        alchemi(host_job(), table, change.get("dopant", "Fe"), change.get("sites", ["Mg", "Al"]))


def test_names_of_lines():
    names = {
        "AL": ("Al", None),
        "OK": ("O", "K"),
        "BK": ("B", "K"),
        "Sm": ("Sm", None),
        "La La": ("La", "L3"),
    }
    names |= {"Au M": ("Au", "M5"), "Fe err": None, "Fe Kb": None, "x": None, "": None}
    assert {name: parse_line(name) for name in names} == names
