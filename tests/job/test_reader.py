import copy
import pickle
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from job.sample_jobs import COBALT, IRON, MAGNETITE, RUTILE_CIF, assert_fixed_point, iron, job_with, same

from mpibloch.errors import InputError
from mpibloch.job.reader import read_job

REFERENCES = sorted((Path(__file__).parents[1] / "reference").glob("*.toml"))


@pytest.mark.parametrize("path", REFERENCES, ids=lambda path: path.stem)
def test_text_and_pickle_give_the_same_job(path):
    job = read_job(path)
    assert_fixed_point(job)
    assert same(job, pickle.loads(pickle.dumps(job)))


def test_units_and_defaults():
    content = iron()
    del content["method"], content["reflections"]
    job = read_job(content, ["beam.convergence_mrad=2", "detector.aperture_mrad=3"])
    assert (job.beam.energy, job.beam.convergence, job.detector.aperture) == (300e3, 2e-3, 3e-3)
    assert job.sample.thickness.tolist() == [200]
    assert job.detector.positions.x.tolist() == [-1, 0.5, 2]
    assert (job.method.name, job.method.tolerance, job.reflections.count) == ("fast", 0.01, 630)
    assert job.shape == (1, 1, 1, 1, 2, 3)


AS_TYPED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "latin1": lambda text: ("# Ångström\n" + text).encode("latin-1"),
    "upper": lambda text: text.upper().encode(),
    "lower": lambda text: text.lower().encode(),
    "spaces": lambda text: text.replace('"Fe"', '" Fe "').replace(" = ", "\xa0=\t").encode(),
    "minus": lambda text: text.replace("-0.5", "−0.5").encode(),
    "fractions": lambda text: text.replace("[0.5, 0.5, 0.5]", '["1/2", " 2 / 4", "0.5"]').encode(),
    "floats": lambda text: text.replace("= 60", "= 60.0").replace("1, 6]", "1.0, 6.0]").encode(),
    "indices": lambda text: text.replace("[0, 1, 6]", '"[0 1 6]"').replace("[2, 0, 0]", '"200"').encode(),
    "one edge": lambda text: text.replace("[[edges]]", "[edges]").replace('"Fe", p', '"Fe3+", p').encode(),
}


@pytest.mark.parametrize("form", AS_TYPED)
def test_job_as_typed(form, tmp_path):
    path = tmp_path / "mon expérience.toml"
    path.write_bytes(AS_TYPED[form](IRON))
    assert read_job(path).text == read_job(iron()).text


def test_numpy_values_and_tuples():
    content = iron(sample={"thickness_nm": np.array([20])})
    content["beam"] |= {"direction": np.array([0, 1, 6]), "g": (2, 0, 0), "energy_kev": np.float32(300)}
    assert read_job(content).text == read_job(iron()).text


def test_file_is_relative_to_the_job_and_inlined(tmp_path):
    texts = []
    for name in ("rutile é.cif", "other.cif"):
        folder = tmp_path / f"folder of {name}"
        (folder / "sub").mkdir(parents=True)
        (folder / "sub" / name).write_text(RUTILE_CIF)
        rest = IRON[IRON.index("[sample]") :].replace("Fe", "Ti")
        (folder / "job.toml").write_text(f"[crystal]\nfile = 'sub\\{name}'\n{rest}", encoding="utf-8")
        job = read_job(folder / "job.toml")
        assert_fixed_point(job)
        texts.append(job.text)
    assert texts[0] == texts[1] and "b_aniso" in texts[0] and "rotation" in texts[0]


def test_an_accent_is_found_as_macos_stores_it(tmp_path):
    (tmp_path / "e\u0301.cif").write_text(RUTILE_CIF)
    rest = IRON[IRON.index("[sample]") :].replace("Fe", "Ti")
    (tmp_path / "job.toml").write_text(f"[crystal]\nfile = '\xe9.cif'\n{rest}", encoding="cp1252")
    assert read_job(tmp_path / "job.toml").crystal.structure.contents == {"Ti": 2, "O": 4}


def test_overrides_leave_the_mapping_alone():
    content = iron()
    before = copy.deepcopy(content)
    overrides = [
        "method.name=exact",
        "edges.0.energy_ev = 710",
        "Sample.Thickness_nm=[5, 10]",
        "reflections.row=2",
    ]
    job = read_job(content, [*overrides, 'edges[1]={element="Fe", shell="L2", energy_ev=721}'])
    assert content == before
    assert (job.method.name, job.warnings) == ("exact", ())
    assert [edge.energy for edge in job.edges] == [710, 721]
    assert job.sample.thickness.tolist() == [50, 100]
    assert job.reflections.listed[:, 0].tolist() == [*range(-4, 5)]
    assert "p_min" not in job.text


def test_a_setting_of_another_method_is_noticed():
    assert "p_min" in read_job(iron(), ["method.name=fast"]).warnings[0]


def test_listed_beams_are_distinct_and_hold_000():
    job = read_job(iron(reflections={"list": [[2, 0, 0], [2.0, 0, 0], [-2, 0, 0]]}))
    assert job.reflections.listed.tolist() == [[0, 0, 0], [2, 0, 0], [-2, 0, 0]]


@pytest.mark.parametrize("spelling", ["L23", "l2,3", "L_{2,3}"])
def test_both_edges_by_name(spelling):
    job = read_job(iron(edges=[{"element": "Fe", "shell": spelling}]))
    assert [edge.shell for edge in job.edges] == ["L3", "L2"]
    assert [edge.energy for edge in job.edges] == [708, 721]
    shifted = read_job(iron(edges=[{"element": "Fe", "shell": spelling, "energy_ev": 710}]))
    assert [edge.energy for edge in shifted.edges] == [710, 723]
    assert_fixed_point(job)


def test_moments_by_name_and_by_label():
    assert read_job(iron(magnetism={"moments": {"Fe": "bcc Fe"}})).text == read_job(iron()).text
    moments = {"fet": {"spin": -4, "holes": 5}, "Fe": {"spin": 4, "holes": 4.5}}
    job = read_job(
        iron(crystal=MAGNETITE | {"b_iso": {"Fe": 0.1, "FeM": 0.2}}, magnetism={"moments": moments})
    )
    assert [job.magnetism.moment(label, "Fe").spin for label in ("FeT", "FeM")] == [-4, 4]
    b = {site.label: site.displacement[0, 0] for site in job.crystal.structure.sites}
    assert b == {"FeT": 0.1, "FeM": 0.2, "O": 0.54}


@pytest.mark.parametrize("unit", ["g", "mrad"])
def test_zone_axis_tilted_about_g_is_a_direction(unit):
    beam = {"energy_kev": 300, "zone_axis": [0, 0, 1], "g": [2, 0, 0], "condition": "two-beam"}
    job = read_job(iron(beam=beam | {"tilt_deg": np.degrees(np.arctan(1 / 6)), "tilt": {"unit": unit}}))
    geometry = job.geometry
    assert geometry.axes == pytest.approx(read_job(iron()).geometry.axes, abs=1e-12)
    assert job.beam.tilt.x * geometry.scale(unit) == pytest.approx([-2 * np.pi / 2.8665])
    assert_fixed_point(job)


def test_tilt_about_g_in_a_hexagonal_cell_with_four_indices():
    beam = {"energy_kev": 200, "zone_axis": [2, -1, -1, 0], "g": [0, 1, -1, 1]}
    upright, tilted = (read_job(job_with(COBALT, "Co", beam=beam | {"tilt_deg": angle})) for angle in (0, 7))
    assert upright.beam.direction.tolist() == [3, 0, 0] and upright.beam.g.tolist() == [0, 1, 1]
    sine, cosine = np.sin(np.radians(7)), np.cos(np.radians(7))
    turned = tilted.geometry.axes @ upright.geometry.axes.T
    assert turned == pytest.approx(np.array([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]]), abs=1e-12)


def test_a_whole_cell_gets_its_rotations_for_a_tensor_in_the_crystal_frame():
    content = tomllib.loads(read_job(iron(crystal=MAGNETITE)).text)
    for site in content["crystal"]["sites"]:
        site.pop("rotation", None)
    job = read_job(content, ["edges.0.model=tensor", "edges.0.n=1", "edges.0.frame=crystal"])
    octahedral = [site for site in job.crystal.structure.sites if site.label == "FeM"]
    # Each site's three-fold axis, as the sum of its neighbours' outer products shows it.
    for site in octahedral:
        bonds = np.array([other.position - site.position for other in octahedral])
        bonds -= np.rint(bonds)
        bonds = bonds[np.linalg.norm(bonds, axis=1) < 0.4]
        axis = np.linalg.eigh(bonds.T @ bonds)[1][:, -1]
        assert abs(axis @ site.rotation @ np.ones(3)) == pytest.approx(3**0.5)
    assert_fixed_point(job)


def test_the_reference_page_has_a_valid_example_and_every_key():
    page = (Path(__file__).parents[2] / "docs" / "job.md").read_text(encoding="utf-8")
    example = tomllib.loads(page.split("```toml")[1].split("```")[0])
    assert read_job(example).shape == (2, 2, 1, 1, 51, 51)
    tables = [
        "crystal",
        "crystal.sites.0",
        "sample",
        "beam",
        "reflections",
        "detector",
        "edges.0",
        "magnetism",
    ]
    for table in [*tables, "method", "model", "output"]:
        with pytest.raises(InputError, match="the keys here are") as caught:
            read_job(example, [f"{table}.zzzz=1"])
        for key in str(caught.value).partition("the keys here are ")[2].split(", "):
            assert re.search(rf"`(\w+\.)?{key}\b", page), f"{table}.{key}"
