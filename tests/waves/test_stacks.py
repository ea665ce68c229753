"""Crystalline layers: identities, and a mismatched stack against sums over single foils."""

import tomllib

import numpy as np
import pytest
from small_jobs import IRON, SKEWED, changed

import mpibloch
from benchmarks.cases import bare
from mpibloch.job.reader import read_job
from mpibloch.plan import Plan
from mpibloch.quadrature.levels import Lattices
from mpibloch.simulation.self_check import SelfCheck

X_RAYS = {
    "detector": {"kind": "edx", "x": None, "y": None},
    "edges": [{"element": "Fe", "shell": "K", "model": "atomic"}],
}
ELASTIC = {"detector": {"kind": "elastic", "x": [0, 1], "y": 0, "aperture_mrad": 2}, "edges": None}
# On a zone axis, with beams of other Laue zones that lie above and below those of the zero layer.
LAUE_ZONES = {
    "sample": {"normal": None},
    "beam": {"direction": [0, 0, 1], "g": [1, 0, 0]},
    "reflections": {"count": None, "s_max": None}
    | {"list": [[h, k, n] for h in (-1, 0, 1) for k in (-1, 0, 1) for n in (-1, 0, 1)]},
}
CONE = {"beam": {"convergence_mrad": 2}}
PROBE = {
    "sample": {"normal": None},
    "beam": {"convergence_mrad": 5, "direction": [0, 0, 1], "g": [1, 0, 0]},
    "reflections": {"count": 12},
    "probe": {"x": [0, 1.1], "y": [0.4, 2], "defocus_nm": 3},
}


def values(job, accuracy=0.0):
    """At the first level of every mean, so that two jobs have the same samples."""
    simulation = read_job(job).simulation()
    plan = SelfCheck(simulation).likely_plan(1)
    plan = Plan(**vars(plan) | {"accuracy": accuracy})
    points = simulation.experiment.points(np.arange(simulation.point_count))
    return simulation.layout.split(simulation.evaluate(points, plan))


def cut(job, above=3.0, below=2.5):
    layers = [{"side": "entrance", "thickness_nm": above}, {"side": "exit", "thickness_nm": below}]
    middle = np.array(job["sample"]["thickness_nm"]) - above - below
    return changed(job, sample={"thickness_nm": middle.tolist()}, layers=layers)


@pytest.mark.parametrize("signal", [{}, X_RAYS, ELASTIC], ids=["eels", "edx", "elastic"])
@pytest.mark.parametrize("case", [{}, LAUE_ZONES, CONE, PROBE], ids=["slanted", "zones", "cone", "probe"])
def test_a_foil_cut_in_three_is_the_same_foil(signal, case):
    job = changed(changed(SKEWED, **case), **signal)
    whole, parts = values(job), values(cut(job))
    allowed = 2e-4 if case is PROBE else 1e-6  # the samples of an image depend on the layer's thickness
    for name in "intensity", "magnetic":
        assert np.abs((parts[name] - whole[name]) / whole["intensity"]).max() < allowed


SUBSTRATE = {
    "side": "exit",
    "thickness_nm": 9,
    "direction": [0, 1, 5],
    "g": [1, 0, 0],
    "reflections": {"row": 2},
    "crystal": {
        "cell": [2.37, 3.1, 3.3, 90, 90, 90],
        "sites": [
            {"element": "Mg", "position": [0.1, 0, 0], "b_iso": 0.3},
            {"element": "O", "position": [0.42, 0.5, 0.5], "b_iso": 0.3},
        ],
        "absorption": 0.05,
    },
}
ROW = changed(IRON, reflections={"count": None, "row": 2}, detector={"x": 0.6, "y": 0.5})


def transmitted(layer, k_x, k_y, energy):
    """The row's steps in Å⁻¹, and each beam's share of the current, by a matrix exponential."""
    from scipy.linalg import expm

    from mpibloch.constants import wavenumber
    from mpibloch.crystal.potential import Potential

    potential = Potential(layer.crystal, energy)
    orders, k = np.arange(-2, 3), wavenumber(energy)
    steps = orders * 2 * np.pi / 2.37
    u = (1 + 0.05j) * potential.coefficients(np.subtract.outer(orders, orders)[..., None] * layer.g)
    k_z = np.sqrt(k**2 + potential.mean - k_x**2 - k_y**2)
    matrix = (u - np.diag((k_x + steps) ** 2 - k_x**2 + potential.mean)) / (2 * k_z)
    return steps, expm(1j * matrix * layer.thickness)


@pytest.mark.parametrize("side", ["entrance", "exit"])
def test_a_mismatched_layer_adds_the_intensities_of_its_beams(side):

    job = read_job(changed(ROW, layers=[SUBSTRATE | {"side": side}]))
    point, film = job.points(np.arange(1))[0], read_job(ROW).simulation()
    if side == "entrance":
        steps, matrix = transmitted(job.layers[0], *point[:2], 3e5)
        shares, shifts = np.abs(matrix[:, 2]) ** 2, np.outer(steps, [1, 0, 0, 0])
    else:  # from each direction that is a reflection away from the detector's
        steps, matrix = transmitted(job.layers[0], *point[2:], 3e5 - 708)
        shares, shifts = np.abs(matrix[2]) ** 2, np.outer(steps, [0, 0, 1, 0])
    expected = film.evaluate(point + shifts, Plan())[:2, :, 0] @ shares
    found = job.simulation().evaluate(point[None], Plan())[:2, 0, 0]
    assert shares[2] < 0.9
    assert found == pytest.approx(expected, abs=1e-4 * expected[0])


def test_a_dead_layer_takes_one_line():
    dead = {"side": "entrance", "thickness_nm": 4}
    sites = [site | {"label": "dead"} for site in IRON["crystal"]["sites"]]
    by_label = changed(
        IRON,
        layers=[
            dead | {"crystal": IRON["crystal"] | {"sites": sites}, "direction": [0, 1, 6], "g": [2, 0, 0]}
        ],
        magnetism={"moments": IRON["magnetism"]["moments"] | {"dead": {"spin": 0, "holes": 3.39}}},
    )
    short, long = values(changed(IRON, layers=[dead | {"dead": True}])), values(by_label)
    np.testing.assert_allclose(short["magnetic"], long["magnetic"], rtol=1e-9)
    assert not short["edges/0/site_magnetic"][0].any() and short["edges/0/site_magnetic"][1].all()


def test_sites_give_each_layer_its_share_at_each_thickness():
    job = changed(
        ROW, sample={"thickness_nm": [6, 16]}, layers=[{"side": "exit", "thickness_nm": 4, "dead": True}]
    )
    found = mpibloch.sites(job)
    assert found.labels == ("Fe", "Fe (layers.0)")
    np.testing.assert_allclose(found.shares_by_thickness, [[0.6, 0.8], [0.4, 0.2]])
    for index, thickness in enumerate([6, 16]):
        alone = mpibloch.sites(changed(job, sample={"thickness_nm": thickness}))
        np.testing.assert_allclose(found.weight[:, index], alone.weight[:, 0], rtol=1e-6)  # as `exact` holds


def test_the_text_of_a_job_holds_its_layers_whole(tmp_path):
    path = tmp_path / "MgO.vasp"
    path.write_text("MgO\n1\n0 2.1 2.1\n2.1 0 2.1\n2.1 2.1 0\nMg O\n1 1\nDirect\n0 0 0\n0.5 0.5 0.5\n")
    layers = [
        {"side": "Exit", "thickness_nm": 5, "crystal": {"file": path}, "direction": "1 1 1", "g": [1, -1, 0]},
        {"side": "entrance", "thickness_nm": 2, "amorphous": {"formula": "Fe₂O₃", "density": 5.2}},
        {"side": "entrance", "thickness_nm": 1, "dead": True},
    ]
    job = read_job(changed(ROW, layers=layers, edges=[{"element": "Mg", "shell": "K"}]))
    path.unlink()
    assert read_job(tomllib.loads(job.text)).text == job.text
    assert job.layer_numbers == [1, 2, None, 0]


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        ({"side": "top"}, "layers.0.side"),
        ({"crystal": IRON["crystal"]}, "layers.0.direction: missing"),
        ({"direction": [1, 0, 0], "g": [2, 0, 0]}, "layers.0.g: .* along the beam"),
        ({"direction": [0, 0, 1], "g": [1.5, 0, 0]}, "whole numbers in this layer's g"),
        ({"amorphous": {"formula": "Fe203", "density": 5}}, "a zero where the letter O"),
        ({"amorphous": {"formula": "sio2", "density": 2}}, "with its capitals"),
        ({"amorphous": {"formula": "C", "density": 2000}}, "layers.0.amorphous.density"),
        ({"amorphous": {"formula": "C", "density": 2}, "dead": True}, "not for an amorphous layer"),
        ({"amorphous": {"formula": "Pt", "density": 21}, "thickness_nm": 900}, "free paths"),
    ],
)
def test_mistakes_are_named(layer, message):
    with pytest.raises(mpibloch.InputError, match=message):
        read_job(changed(ROW, layers=[{"side": "exit", "thickness_nm": 5} | layer]))


def test_fast_keeps_its_tolerance_on_a_mismatched_sandwich():
    layers = [SUBSTRATE | {"side": side, "reflections": {"count": 14}} for side in ("entrance", "exit")]
    job = changed(IRON, reflections={"count": 26}, layers=layers)
    job = changed(job, detector={"x": 0.5})
    fast, exact = (mpibloch.run(changed(job, method={"name": name})) for name in ("fast", "exact"))
    assert fast["errors/rms"] > 0  # so few points are no reason to take every term
    assert np.abs(fast["intensity"] / exact["intensity"] - 1).max() < 0.01
    assert np.abs((fast["magnetic"] - exact["magnetic"]) / exact["intensity"]).max() < 0.002


@pytest.mark.parametrize("side", ["entrance", "exit"])
def test_sampled_depths_keep_the_beams_that_get_no_field(side):
    """At the coarsest accuracy they give a quarter of the signal. Iron is on a centre, off the origin."""
    sites = [{"element": "Fe", "position": [0, 0, 0]}, {"element": "Al", "position": [0.5, 0.5, 0.5]}]
    axis = {"direction": [0, 0, 1], "g": [1, 0, 0]}
    film, other = ({"cell": [a] * 3 + [90] * 3, "sites": sites} for a in (2.91, 3.1))
    job = bare(
        {
            "crystal": film,
            "sample": {"thickness_nm": 10},
            "beam": {"energy_kev": 200, "tilt": {"x": np.linspace(0, 0.4, 12)}, **axis},
            "reflections": {"count": 60, "zone": [0, 0, 1]},
            "detector": {"x": 0.5, "y": 1, "aperture_mrad": 0.5},
            "edges": [{"element": "Fe", "shell": "L3"}],
            "layers": [{"side": side, "thickness_nm": 5, "crystal": other, **axis}],
        }
    )
    simulation = read_job(job).simulation()
    points = simulation.experiment.points(np.arange(12))  # over which the noise of the samples averages out
    sampled, whole = (
        simulation.evaluate(points, Plan(2e-3, directions=Lattices(aperture_spacing=0.3, depths=depths)))[0]
        for depths in (24, None)
    )
    assert (sampled != whole).all() and sampled.sum() == pytest.approx(whole.sum(), rel=0.02)


def test_counts_and_moments_allow_for_a_dead_layer():
    edges = [{"element": "Fe", "shell": "L23", "energy_ev": [708, 721]}]
    whole = changed(ROW, edges=edges, detector={"x": [0.5, 0.501], "y": [-0.5, 0.5]})
    job = changed(
        whole, sample={"thickness_nm": 12}, layers=[{"side": "exit", "thickness_nm": 8, "dead": True}]
    )
    results = [mpibloch.run(one) for one in (whole, job)]
    alive, dead = (
        mpibloch.spectrum(one, dose=1e9, energies=(690, 770, 0.25), at={"x": 0.5}) for one in results
    )
    np.testing.assert_allclose(dead.counts.sum(), alive.counts.sum(), rtol=0.003)
    best = mpibloch.optimize(results[1], count=1, radii=[1], scheme="up-down").conditions[0]
    in_whole = mpibloch.optimize(results[0], count=1, radii=[1], scheme="up-down").conditions[0]
    assert best.counts == pytest.approx(in_whole.counts, rel=0.01)
    found = [
        mpibloch.fit(result, (spectra.energy, *spectra.intensity.reshape(2, -1)[::-1]), at={"x": 0.5})
        for result, spectra in zip(results, (alive, dead), strict=True)
    ]
    assert np.ptp(dead.magnetic) < 0.8 * np.ptp(alive.magnetic)
    assert np.ptp(found[1].m) / np.ptp(found[1].n) == pytest.approx(
        np.ptp(found[0].m) / np.ptp(found[0].n), rel=0.01
    )


DEAD = [
    {"side": "entrance", "thickness_nm": 1.5, "dead": True},
    {"side": "exit", "thickness_nm": 2, "dead": True},
    {"side": "exit", "thickness_nm": 1},
]
MAGNESIA = {
    "side": "exit",
    "thickness_nm": 4,
    "direction": [0, 1, 7],
    "g": [2, 0, 0],
    "crystal": {
        "cell": [4.21] * 3 + [90] * 3,
        "space_group": "Fm-3m",
        "sites": [{"element": "Mg", "position": [0, 0, 0]}],
    },
}


@pytest.mark.parametrize(
    "job",
    [
        changed(SKEWED, layers=DEAD),
        changed(SKEWED, **X_RAYS, layers=DEAD),
        changed(IRON, layers=[*DEAD, MAGNESIA], reflections={"count": 9}, beam={"direction": [0, 2, 13]}),
        changed(IRON, layers=DEAD, crystal={"absorption": "tds"}, model={"thermal": "rechannelled"}),
    ],
    ids=["polar", "X-rays", "substrate", "thermal"],
)
def test_layers_take_a_thickness_series_at_once_and_give_what_each_foil_does(job):
    def computed(thickness):
        simulation = read_job(changed(job, sample={"thickness_nm": thickness})).simulation()
        values = simulation.evaluate(simulation.experiment.points(np.arange(1)), Plan())
        return simulation.layout.split(values)["edges/0/site_intensity"], simulation.meter.counts["field"]

    series, fields = computed([3, 5, 9, 14, 20])
    assert computed(np.linspace(3, 20, 60).tolist())[1] == fields
    assert series[:, [3]] == pytest.approx(computed(14)[0], rel=1e-4)
