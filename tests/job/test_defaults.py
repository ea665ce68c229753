"""What a job gets for the keys that it leaves out."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from small_jobs import changed

import mpibloch
from mpibloch.job.description import describe
from mpibloch.job.reader import read_job
from mpibloch.plan import Plan

FAULTS = Path(__file__).parents[1] / "faults"
PLAIN = {
    "crystal": {
        "cell": [2.8665] * 3 + [90] * 3,
        "space_group": "Im-3m",
        "sites": [{"element": "Fe", "position": [0, 0, 0]}],
    },
    "sample": {"thickness_nm": 20},
    "beam": {"energy_kev": 300, "direction": [0, 1, 6], "g": [2, 0, 0], "condition": "two-beam"},
    "detector": {"x": 0.5, "y": [-0.5, 0.5]},
    "edges": [{"element": "Fe", "shell": "L23"}],
    "magnetism": {"moments": {"Fe": "bcc Fe"}},
}


def crystal(cell, group, **sites):
    listed = [{"element": element, "position": place} for element, place in sites.items()]
    return {
        "cell": cell if isinstance(cell, list) else [cell] * 3 + [90] * 3,
        "space_group": group,
        "sites": listed,
    }


def of(structure, *edges, **tables):
    return PLAIN | {"crystal": structure, "edges": list(edges), "magnetism": {}} | tables


def test_a_plain_job_gets_the_best_physics_and_no_warning():
    job = read_job(PLAIN)
    keys = tomllib.loads(job.text)
    assert (keys["crystal"]["absorption"], keys["crystal"]["scattering_factors"]) == ("tds", "mott-bethe")
    assert keys["model"]["retardation"] and keys["model"]["thermal"] == "rechannelled"
    assert [(edge["model"], edge["energy_ev"]) for edge in keys["edges"]] == [
        ("white-line", 708),
        ("white-line", 721),
    ]
    assert job.reflections.is_chosen and not job.warnings


def test_written_keys_keep_their_meaning():
    assert not read_job(changed(PLAIN, model={"momentum_transfer": "paper"})).model.retardation
    assert read_job(changed(PLAIN, method={"name": "exact"})).reflections.count == 630
    for keys in {"b_iso": 0}, {"absorption": 0}:
        job = read_job(changed(PLAIN, crystal=keys))
        assert not job.crystal.absorption and job.model.thermal == "absorbed"


GRAPHITE = {
    "cell": [2.464, 2.464, 6.711, 90, 90, 120],
    "space_group": "P63/mmc",
    "sites": [{"element": "C", "position": [0, 0, 0.25]}, {"element": "C", "position": ["1/3", "2/3", 0.25]}],
}


@pytest.mark.parametrize(
    ("structure", "b_iso", "source"),
    [
        (PLAIN["crystal"], {"Fe": 0.34}, "tabulated"),
        (crystal(3.59, "Fm-3m", Fe=[0, 0, 0]), {"Fe": 0.58}, "tabulated"),
        (
            crystal([2.665, 2.665, 4.947, 90, 90, 120], "P63/mmc", Zn=["1/3", "2/3", 0.25]),
            {"Zn": 1.15},
            "tabulated",
        ),
        (crystal(5.653, "F-43m", Ga=[0, 0, 0], As=[0.25] * 3), {"Ga": 0.63, "As": 0.68}, "tabulated"),
        (crystal(3.567, "Fd-3m:2", C=[0.125] * 3), {"C": 0.14}, "tabulated"),
        (GRAPHITE, {"C": 0.5}, "guessed"),
        (crystal(2.91, "Pm-3m", Fe=[0, 0, 0], Al=[0.5] * 3), {"Fe": 0.5, "Al": 0.5}, "guessed"),
    ],
)
def test_b_is_that_of_this_structure_or_a_typical_one(structure, b_iso, source):
    beam = {"energy_kev": 200, "direction": [0, 0, 1], "g": [1, 0, 0]}
    sites = describe(read_job(of(structure, {"element": next(iter(b_iso)), "shell": "K"}, beam=beam)))[
        "sites"
    ]
    assert {site["element"]: site["b_equivalent_A2"] for site in sites} == b_iso
    assert {site["b_source"] for site in sites} == {source}


def test_a_site_at_rest_absorbs_nothing():
    alloy = crystal(2.91, "Pm-3m", Fe=[0, 0, 0], Al=[0.5] * 3) | {"b_iso": {"Fe": 0, "Al": 0.5}}
    alone = crystal(2.91, "Pm-3m", Al=[0.5] * 3) | {"b_iso": 0.5}
    detector = {"kind": "elastic", "aperture_mrad": 1}
    direct = {"list": [[0, 0, 0]]}
    both, one = (
        mpibloch.run(
            PLAIN
            | {"crystal": c, "detector": detector, "edges": None, "magnetism": None, "reflections": direct}
        ).intensity
        for c in (alloy, alone)
    )
    assert both == pytest.approx(one, rel=1e-4) and both < 0.995


@pytest.mark.parametrize(
    ("edge", "tables", "model"),
    [
        ({"shell": "L3"}, {"magnetism": {}}, "atomic"),
        ({"shell": "L3", "window_ev": 20}, {}, "atomic"),
        ({"shell": "L3", "n": 1}, {}, "tensor"),
        ({"shell": "L3", "spectrum": {"energy_ev": [705, 712], "n": [1, 1]}}, {}, "tensor"),
        ({"shell": "M3"}, {}, "atomic"),
        ({"shell": "L3"}, {"detector": {"kind": "edx"}}, "atomic"),
    ],
)
def test_an_edge_gets_a_model_that_falls_off(edge, tables, model):
    assert read_job(PLAIN | {"edges": [{"element": "Fe"} | edge]} | tables).edges[0].model == model


def test_a_tensor_falls_off_as_the_dipole_part_of_a_white_line():
    lone = changed(
        PLAIN, crystal={"absorption": 0}, reflections={"list": [[0, 0, 0]]}, detector={"x": [0, 1, 2], "y": 0}
    )
    bare, tensor, white = (
        mpibloch.run(lone | {"edges": [{"element": "Fe", "shell": "L3", "model": model}]})
        for model in ("dipole", "tensor", "white-line")
    )
    factor = (tensor.intensity / bare.intensity).ravel()
    assert factor[0] == pytest.approx(1, abs=0.005) and factor[2] < 0.5 * factor[1] < 0.4
    ratio = np.einsum("lscc...->...", white["edges/0/channels"]) / np.einsum(
        "lscc...->...", tensor["edges/0/channels"]
    )
    assert ratio.ravel() == pytest.approx(ratio.mean(), rel=1e-9)


def test_the_compiled_tensor_is_the_plain_one():
    job = changed(PLAIN, reflections={"count": 60}, model={"thermal": "absorbed"}) | {
        "edges": [{"element": "Fe", "shell": "K", "n": [[1, 0, 0], [0, 2, 0], [0, 0, 3]]}]
    }
    simulation = read_job(job).simulation()
    points = np.array([[-2.0, 0, 9, 14], [-2, 0, 1, -3]])
    assert simulation.evaluate(points, Plan(1e-8))[0] == pytest.approx(
        simulation.evaluate(points, Plan())[0], rel=5e-4
    )


def test_sites_without_moments_take_the_holes_of_the_others():
    sites = [{"element": "Fe", "label": label, "position": [u] * 3} for label, u in (("A", 0), ("B", 0.5))]
    job = changed(
        PLAIN,
        crystal={"space_group": None, "sites": sites},
        reflections={"row": 2},
        magnetism={"moments": {"A": "bcc Fe"}},
    )
    result = mpibloch.run(job)
    intensity, magnetic = (result[f"edges/0/site_{name}"] for name in ("intensity", "magnetic"))
    assert intensity[1] == pytest.approx(intensity[0] - magnetic[0]) and not magnetic[1].any()


@pytest.mark.parametrize(("element", "onset"), [("C", 284), ("N", 401), ("O", 532), ("F", 685)])
def test_an_edge_lies_at_its_onset_in_a_loss_spectrum(element, onset):
    job = of(crystal(4.2, "Fm-3m", Mg=[0, 0, 0], **{element: [0.5] * 3}), {"element": element, "shell": "K"})
    assert read_job(job).edges[0].energy == onset


def test_a_row_holds_every_reflection_on_its_line():
    job = FAULTS / "row-leaves-out-reflections" / "job.toml"
    listed = mpibloch.run(job, overrides={"reflections.list": [[h, 0, 0] for h in range(-24, 25, 2)]})
    assert mpibloch.run(job).magnetic == pytest.approx(listed.magnetic, rel=1e-6)


def test_a_row_in_a_supercell_tells_the_iron_from_the_oxide():
    overrides = {
        "reflections.row": 2,
        "probe.x": [6, 18],
        "method.tolerance": 0.1,
        "detector.y": 14,
        "edges.0.shell": "L3",
        "sample.thickness_nm": 2,
        "beam.convergence_mrad": 6,
        "detector.aperture_mrad": 0,
        "edges.0.model": "tensor",
    }
    in_iron, in_oxide = mpibloch.run(
        FAULTS / "row-in-a-supercell" / "job.toml", overrides=overrides
    ).intensity.ravel()
    assert in_oxide < 0.1 * in_iron


def test_a_lanthanide_follows_the_sum_rules_of_its_m_edges(tmp_path):
    small = {"sample.thickness_nm": 10, "detector.x.count": 5, "detector.y.count": 5}
    path = FAULTS / "rare-earth-moments" / "job.toml"
    assert not read_job(path).warnings
    result = mpibloch.run(path, overrides=small | {"edges.0.energy_ev": [1300, 1300]})
    (n5, m5), (n4, m4) = (
        (w[0, 0, 0, 0, 0], w[0, 1, 0, 1, 0]) for w in (result[f"edges/{e}/weights"] for e in (0, 1))
    )
    assert (n5, n4, abs(m5), m4) == pytest.approx((3 / 5, 2 / 5, (3 * 5 + 2 * 5) / 50, 0))
    assert np.nanmedian(mpibloch.emcd(result)["ml_ms_magnetic"]) == pytest.approx(1)
    assert mpibloch.optimize(result, count=1).conditions[0].snr > 0


def test_a_spectrum_of_an_atomic_edge_adds_up_to_its_window():
    job = of(
        crystal(4.2, "Fm-3m", Mg=[0, 0, 0], O=[0.5] * 3), {"element": "O", "shell": "K", "window_ev": 40}
    )
    result = mpibloch.run(changed(job, detector={"x": 0, "y": 0}, reflections={"row": 2}))
    spectrum = mpibloch.spectrum(result, energies=(520.5, 571.5, 1))
    assert spectrum.intensity.sum() == pytest.approx(result.intensity.item(), rel=0.03)


def substrate(side, **keys):
    cell = {
        "cell": [side, side, 3.3, 90, 90, 90],
        "sites": [{"element": "Mg", "position": [0, 0, 0]}, {"element": "O", "position": [0.5, 0.5, 0]}],
    }
    layer = {
        "side": "exit",
        "thickness_nm": 5,
        "crystal": cell,
        "direction": [0, 0, 1],
        "g": [1, 1, 0],
    } | keys
    job = changed(
        PLAIN, beam={"direction": [0, 0, 1]}, reflections={"count": 21}, model={"thermal": "absorbed"}
    )
    return job | {"layers": [layer]}


def test_a_layer_that_is_typed_to_four_digits_is_matched():
    exact, typed, apart = (
        mpibloch.run(job).intensity
        for job in (substrate(2.8665 * 2**0.5), substrate(4.054), substrate(4.054, match=False))
    )
    assert typed == pytest.approx(exact, rel=1e-6) and np.abs(apart / exact - 1).max() > 0.03
    assert describe(read_job(substrate(4.06)))["stack"][1]["misfit"] == pytest.approx(1.5e-3, rel=0.05)


@pytest.mark.parametrize(
    ("tables", "thermal"),
    [
        ({"detector": {"kind": "elastic", "aperture_mrad": [60, 150]}}, "rechannelled"),
        ({"detector": {"kind": "elastic", "aperture_mrad": 2}}, "absorbed"),
        ({"detector": {"kind": "edx"}}, "rechannelled"),
        ({"detector": {"kind": "edx"}, "sample": {"thickness_nm": 0.5}}, "absorbed"),
        ({"detector": {"kind": "edx"}, "sample": {"thickness_nm": 2000}}, "absorbed"),
    ],
)
def test_thermal_electrons_are_followed_where_they_matter_and_can_be(tables, thermal):
    assert read_job(PLAIN | tables).model.thermal == thermal


@pytest.mark.parametrize("tables", [{}, {"detector": {"x": 0.5, "y": 1}}], ids=["X-rays", "loss"])
def test_a_foil_of_no_thickness_scatters_nothing(tables):
    job = tomllib.loads((FAULTS / "rechannelled-thin-limit" / "job.toml").read_text("utf-8")) | tables
    absorbed = mpibloch.run(changed(job, model={"thermal": "absorbed"}))
    assert mpibloch.run(job).intensity == pytest.approx(absorbed.intensity, rel=1e-4)
