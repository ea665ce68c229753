"""What must hold for any specimen, whatever the levels."""

import numpy as np
import pytest
from supercells import (
    BRIGHT_FIELD,
    CONE,
    FROZEN,
    MOMENT,
    PATTERN,
    X_RAYS,
    A,
    datasets,
    intensity,
    iron,
    job_with,
)

from mpibloch.job.reader import read_job
from mpibloch.multislice.box import Box
from mpibloch.multislice.specimen import Specimen
from mpibloch.plan import Share, Slicing

SIGNALS = pytest.mark.parametrize("signal", [{}, X_RAYS, PATTERN, BRIGHT_FIELD])
LINE = {"x": [0.1, 0.8, 2.0], "y": 0.3}
COBALT = {"edges": [{"element": "Co", "shell": "L3", "model": "dipole"}]}
MGO = {
    "cell": [4.21] * 3 + [90] * 3,
    "space_group": "Fm-3m",
    "sites": [{"element": e, "position": [x, 0, 0], "b_iso": 0.4} for e, x in (("Mg", 0), ("O", 0.5))],
}


@SIGNALS
def test_a_series_gives_what_each_foil_does(signal):
    thickness = [1.5, 0.61, 1.5 + 0.1 * A, 0.9]
    layers = [{"side": "exit", "thickness_nm": 0.4, "dead": True}]
    for keys in {}, {"layers": layers}, {"beam": CONE | {"direction": [0, 1, 3]}}:
        job = job_with(signal, **({"beam": CONE, "probe": LINE} | keys))
        series = intensity(job | {"sample": {"thickness_nm": thickness}})
        alone = intensity(job | {"sample": {"thickness_nm": [thickness[1], max(thickness)]}})
        np.testing.assert_allclose(series[1:3], alone, rtol=1e-4, atol=1e-5 * alone.max())


@SIGNALS
def test_shares_add_up_and_arrangements_are_seeded(signal):
    job = job_with(signal, beam=CONE, probe=LINE, model=FROZEN, sample={"thickness_nm": 0.8})
    whole = intensity(job, arrangements=2)
    shares = sum(intensity(job, share=Share(i, 3), arrangements=2) for i in range(3))
    np.testing.assert_allclose(shares, whole, rtol=1e-12)


@SIGNALS
def test_a_crystal_cut_into_layers_is_the_same_crystal(signal):
    job = job_with(signal, beam=CONE, probe=LINE, sample={"thickness_nm": 1.5})
    layers = [{"side": "entrance", "thickness_nm": 0.33}, {"side": "exit", "thickness_nm": 0.5}]
    cut = job | {"sample": {"thickness_nm": 0.67}, "layers": layers}
    np.testing.assert_allclose(intensity(cut), intensity(job), rtol=1e-4)


def test_labels_tell_the_atoms_of_one_lattice_apart_and_add_up():
    """A wall between two domains, which Bloch waves would average over."""
    crystal = iron((8, 1, 1))
    for site in crystal["sites"]:
        site["label"] = "up" if site["position"][0] < 0.5 else "down"
    moments = {"up": MOMENT, "down": MOMENT | {"spin": -2.0, "orbital": -0.1}}
    keys = {"beam": CONE, "probe": {"x": [2 * A + 0.5, 6 * A + 0.5]}, "detector": {"unit": "mrad", "y": 14}}
    job = job_with(crystal=crystal, magnetism={"moments": moments}, method=None, **keys)
    assert read_job(job).method.name == "multislice"
    wall, perfect = datasets(job, box=2), datasets(job_with(**keys), box=2)
    np.testing.assert_allclose(*(one["intensity"] - one["magnetic"] for one in (wall, perfect)), rtol=0.01)
    np.testing.assert_allclose(wall["magnetic"], perfect["magnetic"] * [1, -1], rtol=0.05)
    up, down = wall["edges/0/site_intensity"][:, 0, 0]
    assert up[0] > 20 * down[0] and down[1] > 20 * up[1]


def test_each_atom_has_its_own_direction():
    """A spiral along the beam is the sum of its atoms, each taken alone."""
    crystal, probe = iron((1, 1, 3)), {"beam": CONE, "probe": LINE, "sample": {"thickness_nm": 0.3 * A}}
    for number, site in enumerate(crystal["sites"]):
        site |= {"label": f"Fe{number}", "moment_direction": [np.sin(number), 0.3, np.cos(number)]}
    whole, alone = datasets(job_with(crystal=crystal, **probe))["magnetic"], []
    for site in crystal["sites"]:
        plain = [{key: one[key] for key in one if key != "moment_direction"} for one in crystal["sites"]]
        edges = [{"element": "Fe", "shell": "L3", "model": "dipole", "sites": [site["label"]]}]
        magnetism = {"moments": {"Fe": MOMENT}, "direction": site["moment_direction"]}
        job = job_with(crystal=crystal | {"sites": plain}, edges=edges, magnetism=magnetism, **probe)
        alone.append(datasets(job)["magnetic"])
    np.testing.assert_allclose(whole, np.mean(alone, axis=0), atol=1e-4 * np.abs(whole).max())


@pytest.mark.parametrize("signal", [COBALT, BRIGHT_FIELD, X_RAYS])
def test_a_window_of_a_long_cell_gives_what_the_whole_cell_does(signal, monkeypatch):
    crystal = iron((30, 1, 1), at_11_0_0={"element": "Co"}, at_14_0_0={"element": "Pt"})
    probe = {"x": (A * np.array([10.6, 11, 11.3, 14])).tolist()}
    job = job_with(
        signal, crystal=crystal, beam=CONE | {"tilt": {"x": 120, "unit": "mrad"}}, probe=probe, magnetism=None
    )
    passes = read_job(job).simulation().signal.passes(np.zeros(2), Slicing(), None)
    assert len({one.window for one in passes}) == 2 and passes[0].window.size[0] < 0.5
    cut = intensity(job)
    monkeypatch.setattr("mpibloch.multislice.solver.CORE", 100.0)
    whole = intensity(job)
    np.testing.assert_allclose(cut, whole, atol=0.015 * whole.max())


def test_a_dopant_is_brightest_where_the_probe_is_focused_and_dark_below_the_foil():
    def signal(depth, focus, thickness=14):
        crystal = iron((2, 2, 14), **{f"at_0_0_{depth}": {"element": "Co"}})
        crystal["sites"] = [s | {"element": "Li"} if s["element"] == "Fe" else s for s in crystal["sites"]]
        keys = {
            "probe": {"x": 0.15, "defocus_nm": 0.1 * A * focus},
            "sample": {"thickness_nm": 0.1 * A * np.array(thickness)},
        }
        job = job_with(COBALT, crystal=crystal, beam={"convergence_mrad": 45}, magnetism=None, **keys)
        return intensity(job)[:, 0, 0]

    assert signal(2, 2) > 2 * signal(12, 2) and signal(12, 12) > 2 * signal(2, 12)
    thin, thick = signal(12, 12, [6, 14])
    assert thin == 0 and thick > 0


def test_the_phonons_noise_breaks_no_mirror_and_makes_no_magnetic_part():
    keys = {"beam": CONE, "probe": {"x": [0, 0.6]}, "model": FROZEN}
    for aperture in {}, {"aperture_mrad": 3}:
        detector = {"unit": "mrad", "x": 6, "y": [-7, 7]} | aperture
        found = datasets(job_with(magnetism=None, detector=detector, **keys))
        np.testing.assert_allclose(found["intensity"][0, 0, 0], found["intensity"][0, 0, 1], rtol=1e-12)
        assert not found["magnetic"].any()


def test_an_operation_that_moves_atoms_up_or_down_is_not_used():
    """A glide along the beam, which a mean over depth has and two atomic planes lack."""
    sites = [{"element": "Pt", "position": [0, y, z], "b_iso": 0.6} for y, z in ((0.1, 0.25), (-0.1, 0.75))]
    job = job_with(
        PATTERN,
        crystal={"cell": [3, 4, 12, 90, 90, 90], "sites": sites},
        beam=CONE,
        sample={"thickness_nm": 0.6},
    )
    job["detector"] = job["detector"] | {"y": [-12, 12]}
    job["probe"] = {"x": 0}
    del job["magnetism"]
    lower, upper = intensity(job).reshape(2, -1)
    assert np.abs(lower - upper).max() > 0.05 * upper.max()


@pytest.mark.parametrize("beam", [{}, CONE])
def test_frozen_phonons_and_an_amorphous_layer_lose_no_current(beam):
    layers = [{"side": "entrance", "thickness_nm": 3, "amorphous": {"formula": "SiO2", "density": 2.2}}]
    detector = {"kind": "elastic", "aperture_mrad": 490}
    job = job_with(BRIGHT_FIELD, beam=beam, detector=detector, layers=layers, model=FROZEN)
    assert intensity(job, terms="coherent").item() < 0.96
    assert intensity(job, arrangements=2).item() == pytest.approx(1, abs=0.003)


def test_an_amorphous_layer_takes_from_the_beam_what_its_free_path_says():
    layers = [{"side": "exit", "thickness_nm": 20, "amorphous": {"formula": "C", "density": 2}}]
    job = job_with(BRIGHT_FIELD, detector={"kind": "elastic", "aperture_mrad": 1})
    path = read_job(job | {"layers": layers}).layers[0].amorphous.free_path(2e5)
    passed = intensity(job | {"layers": layers}, terms="coherent") / intensity(job)
    assert np.log(passed.item()) == pytest.approx(-200 / path, rel=0.02)


def test_a_mismatched_layer_keeps_its_own_reflections():
    layer = {"side": "exit", "thickness_nm": 0.842, "crystal": MGO, "direction": [0, 0, 1], "g": [1, 1, 0]}
    own = 2 * np.sqrt(2) / 4.21 * A  # MgO's 220, in iron's 100
    detector = {"kind": "elastic", "x": [2, own], "aperture_mrad": 0.15}
    job = job_with(BRIGHT_FIELD, detector=detector, sample={"thickness_nm": 0.5})
    alone = job | {
        "crystal": MGO,
        "beam": job["beam"] | {"g": [1, 1, 0]},
        "sample": {"thickness_nm": 0.842},
        "magnetism": {},
    }
    expected = intensity(job)[0, 0], intensity(alone | {"detector": detector | {"x": 2}})[0, 0]
    np.testing.assert_allclose(intensity(job | {"layers": [layer]})[0], expected, rtol=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_the_box_of_any_orientation_holds_the_crystal_s_atoms_at_their_density(seed):
    random = np.random.default_rng(seed)
    cell = [*random.uniform(2.5, 5, 3), *random.uniform(75, 105, 3)]
    crystal = {"cell": cell, "sites": [{"element": "Fe", "position": random.random(3).tolist(), "b_iso": 1}]}
    job = read_job(
        job_with(
            crystal=crystal, beam={"direction": [*random.normal(size=2), 3]}, sample={"thickness_nm": 20}
        )
    )
    box = Box.of(Specimen(job), 1)
    planes = box.planes[0]
    assert abs(np.linalg.det(planes.sides)) * planes.step[2] == pytest.approx(job.crystal.structure.volume)
    solver = job.simulation().signal.solver
    foils = solver.passage(solver.passes(np.zeros(2), Slicing(), None)[0]).foils
    atoms = sum(len(layer.places) for layer in foils.slices(0))
    assert atoms == pytest.approx(
        abs(np.linalg.det(box.sides)) * 200 / job.crystal.structure.volume, rel=0.02
    )
