import json

import ase.build
import numpy as np
import pytest
from job.sample_jobs import ANTIFERROMAGNET_MCIF, COBALT, iron, job_with
from matplotlib.image import imread

import mpibloch
from mpibloch.job.description import describe, format_description
from mpibloch.job.reader import read_job
from mpibloch.job.spots import ElasticPattern
from mpibloch.plots.setup import draw_setup

SILICON = {
    "cell": [5.4307] * 3 + [90] * 3,
    "space_group": "Fd-3m:1",
    "sites": [{"element": "Si", "position": [0] * 3}],
}


def test_iron():
    description = json.loads(json.dumps(describe(read_job(iron())), allow_nan=False))
    assert description["contents"] == {"Fe": 2}
    assert description["volume_A3"] == pytest.approx(2.8665**3)
    assert description["space_group"] == {"symbol": "Im-3m", "number": 229}
    assert description["wavelength_pm"] == pytest.approx(1.9687, abs=1e-4)
    assert description["bragg_angle_mrad"] == pytest.approx(19.687 / 2.8665, rel=1e-4)
    assert description["edges"][0]["theta_e_mrad"] == pytest.approx(708 / 300 * 811 / 1322, rel=1e-3)
    assert description["strongest_beams"][0]["hkl"] == [2, 0, 0]
    assert description["strongest_beams"][0]["excitation_error_per_nm"] == 0
    text = format_description(description)
    assert all(part in text for part in ("1.9687 pm", "9.46° from the zone axis [0 0 1]", "spin 1.98 μB"))


@pytest.mark.parametrize(
    ("g", "nm"), [([2, 2, 0], 75.7), ([4, 0, 0], 126.8), ([4, 4, 0], 209.3), ([2, 0, 0], None)]
)
def test_silicon_extinction_distances_against_hirsch(g, nm):
    """Hirsch, Howie, Nicholson, Pashley and Whelan, Electron Microscopy of Thin Crystals, at 100 kV."""
    job = read_job(
        job_with(SILICON, "Si", beam={"energy_kev": 100, "direction": [0, 0, 1], "g": g}), ["crystal.b_iso=0"]
    )
    assert describe(job)["row"][0]["extinction_distance_nm"] == (nm and pytest.approx(nm, rel=0.04))


def test_a_primitive_cell_is_shown_beside_the_conventional_one():
    job = read_job(job_with(ase.build.bulk("Fe", a=2.8665), "Fe"))
    group = describe(job)["space_group"]
    assert group["conventional_cell"] == pytest.approx([2.8665] * 3 + [90] * 3)
    assert np.abs(group["axes_in_conventional"]) == pytest.approx(0.5)
    assert "conventional cell" in job.warnings[0]


def test_moments_from_a_magnetic_file_are_shown_in_the_beams_frame(tmp_path):
    (tmp_path / "a.mcif").write_text(ANTIFERROMAGNET_MCIF)
    beam = {"energy_kev": 200, "direction": [1, 0, 0], "g": [0, 0, 2]}
    sites = describe(read_job(job_with({"file": tmp_path / "a.mcif"}, "Mn", beam=beam)))["sites"]
    assert [site["moment_direction"] for site in sites] == [[1, 0, 0], [-1, 0, 0]]


def test_the_laue_circle_passes_through_000_and_the_excited_spot():
    beam = {"energy_kev": 200, "zone_axis": [0, 0, 1], "tilt_deg": 2, "g": [1, 1, 0], "condition": "two-beam"}
    pattern = ElasticPattern(read_job(job_with(COBALT, "Co", beam=beam)))
    zone, angle = pattern.nearest_zone()
    assert zone.tolist() == [0, 0, 1] and angle == pytest.approx(np.radians(2))
    centre, curve = (points / pattern.geometry.g_length for points in pattern.laue_circle(zone))
    assert centre[0] == pytest.approx(0.5) and centre[1] < 0
    assert all(np.linalg.norm(curve - spot, axis=1).min() < 2e-3 for spot in ([0, 0], [1, 0]))


@pytest.mark.parametrize(
    "overrides", [["detector.aperture_mrad=2"], ["detector.x.count=99", "reflections.row=0"]]
)
def test_the_figure_shows_the_detector(overrides, tmp_path):
    draw_setup(read_job(iron(), overrides), tmp_path / "setup.svg")
    drawing = (tmp_path / "setup.svg").read_text(encoding="utf-8")
    assert "Detector" in drawing and "Laue circle of [0 0 1]" in drawing


@pytest.mark.filterwarnings("ignore:layers.2")
def test_check_lists_and_draws_a_stack(tmp_path):
    layers = [
        {"side": "entrance", "thickness_nm": 3, "amorphous": {"formula": "Fe2O3", "density": 5.2}},
        {"side": "entrance", "thickness_nm": 2, "dead": True},
        {"side": "exit", "thickness_nm": 7, "crystal": SILICON, "direction": [0, 0, 1], "g": [2, 2, 0]},
    ]
    job = iron() | {"layers": layers, "reflections": {"count": 20}}
    text = str(mpibloch.check(job, plot=tmp_path / "stack.png"))
    stack = [line.split() for line in text.partition("as the beam meets them\n")[2].splitlines()[:4]]
    assert [row[:2] for row in stack] == [
        ["layers.0", "3"],
        ["layers.1", "2"],
        ["crystal", "20"],
        ["layers.2", "7"],
    ]
    assert [row[-2] for row in stack[1::2]] == ["amplitudes", "intensities"]
    draw_setup(read_job(iron()), tmp_path / "plain.png")
    assert imread(tmp_path / "stack.png").size > imread(tmp_path / "plain.png").size


def test_check_scales_the_cost_of_many_beams_from_fewer():
    few, many = (
        mpibloch.check(iron() | {"reflections": {"count": count}, "method": {"name": "exact"}})["cost"]
        for count in (100, 3000)
    )
    assert many["rough"] and not few["rough"] and many["beams"] >= 3000
    assert many["memory_per_rank_bytes"] > few["memory_per_rank_bytes"] + 8 * 3000**2
