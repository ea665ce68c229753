"""`thermal = "rechannelled"` in a stack."""

import numpy as np
import pytest
from small_jobs import IRON, SKEWED, X_RAYS, changed

from mpibloch.job.reader import read_job
from mpibloch.phonons import rings
from mpibloch.phonons.spans import spans
from mpibloch.plan import Plan
from mpibloch.simulation.self_check import SelfCheck

ZONE = changed(
    IRON,
    crystal={"absorption": "tds"},
    model={"thermal": "rechannelled"},
    sample={"thickness_nm": [4, 5]},
    beam={"energy_kev": 200, "direction": [0, 0, 1], "tilt": {"x": 0}},
    reflections={"count": 45, "zone": [0, 0, 1]},
    method={"name": "fast"},
)
DARK_FIELD = {"edges": None, "detector": {"kind": "elastic", "x": 0, "y": 0, "aperture_mrad": [70, 150]}}
OXIDE = {"thickness_nm": 4, "amorphous": {"formula": "Fe2O3", "density": 5.2}}
MGO = {
    "thickness_nm": 2,
    "direction": [0, 0, 1],
    "g": [2, 2, 0],
    "crystal": {
        "cell": [4.212] * 3 + [90] * 3,
        "space_group": "Fm-3m",
        "sites": [{"element": "Mg", "position": [0, 0, 0]}, {"element": "O", "position": [0.5, 0.5, 0.5]}],
        "b_iso": {"Mg": 0.3, "O": 0.3},
        "absorption": "tds",
    },
}
ABOVE, BELOW = {"side": "entrance"}, {"side": "exit"}


def values(job, thermal="rechannelled"):
    simulation = read_job(changed(job, model={"thermal": thermal})).simulation()
    points = simulation.experiment.points(np.arange(simulation.point_count))
    return simulation.layout.split(simulation.evaluate(points, SelfCheck(simulation).likely_plan(1)))


def gain(job, name="intensity"):
    return values(job)[name] - values(job, "absorbed")[name]


def cut(job, **keys):
    layers = [ABOVE | {"thickness_nm": 1, "dead": True}, BELOW | {"thickness_nm": 1.5} | keys]
    return changed(job, sample={"thickness_nm": [1.5, 2.5]}, layers=layers)


@pytest.mark.parametrize("signal", [X_RAYS, DARK_FIELD], ids=["edx", "dark field"])
@pytest.mark.parametrize(
    "job",
    [ZONE, changed(SKEWED, crystal={"absorption": "tds"}, sample=ZONE["sample"])],
    ids=["zone", "polar"],
)
def test_a_foil_cut_in_three_gains_the_same(job, signal):
    job = changed(job, **signal)
    whole = values(job)["intensity"]
    assert (whole > 1.001 * values(job, "absorbed")["intensity"]).all()
    assert values(cut(job))["intensity"] == pytest.approx(whole, rel=0.005)
    if signal is DARK_FIELD:  # a layer that states its beams is not merged with the crystal
        assert values(cut(job, reflections=job["reflections"]))["intensity"] == pytest.approx(
            whole, rel=0.005
        )


def test_a_foil_cut_in_three_has_the_same_background():
    job = changed(ZONE, detector={"x": 0.5, "y": 0.5})
    assert gain(cut(job)) == pytest.approx(gain(job), rel=0.03)


def test_a_bend_has_the_mean_of_the_backgrounds_at_its_tilts():
    job = changed(ZONE, detector={"x": 0.5, "y": 0.5}, sample={"thickness_nm": 2})
    nodes, weights = np.polynomial.legendre.leggauss(6)
    at_tilts = gain(changed(job, beam={"tilt": {"x": (8 * nodes).tolist(), "unit": "mrad"}})).ravel()
    assert np.ptp(at_tilts) > 0.05 * at_tilts.mean()
    assert gain(changed(job, sample={"bend_mrad": [16, 0]})).item() == pytest.approx(
        at_tilts @ weights / 2, rel=0.015
    )


def test_a_background_is_the_same_among_many_tilts():
    job = changed(ZONE, detector={"x": 0.5, "y": 0.5}, sample={"thickness_nm": 1}, method={"name": "exact"})
    alone, among = (
        read_job(changed(job, beam={"tilt": {"x": tilts}}))
        .simulation()
        .evaluate(np.array([[0, 0, 2.0, 2]]), Plan())
        for tilts in (0, np.linspace(0, 1, 60).tolist())
    )
    np.testing.assert_array_equal(among, alone)


def test_atoms_below_gain_from_the_electrons_scattered_above():
    sites = [site | {"label": "deep"} for site in IRON["crystal"]["sites"]]
    below = BELOW | {
        "thickness_nm": 1,
        "crystal": ZONE["crystal"] | {"sites": sites},
        "direction": [0, 0, 1],
        "g": [2, 0, 0],
    }
    edges = [X_RAYS["edges"][0] | {"sites": ["deep"]}]
    stack = changed(ZONE, **X_RAYS | {"edges": edges}, sample={"thickness_nm": 4}, layers=[below])
    assert spans(read_job(stack).stack) == [range(2)]
    thin, thick = gain(changed(ZONE, **X_RAYS)).ravel()
    assert gain(stack).item() == pytest.approx(5 * thick - 4 * thin, rel=0.02)


def test_every_electron_leaves_a_mismatched_stack_with_amorphous_layers():
    layers = [MGO | ABOVE, OXIDE | ABOVE, OXIDE | BELOW, MGO | BELOW]
    job = changed(ZONE, **DARK_FIELD, layers=layers, reflections={"count": 21}, sample={"thickness_nm": 4})
    job = changed(job, detector={"aperture_mrad": 500})
    assert spans(read_job(job).stack) == [range(1), range(2, 3), range(4, 5)]
    assert values(job, "absorbed")["intensity"].max() < 0.95
    assert values(job)["intensity"] == pytest.approx(1, abs=0.01)


def test_an_amorphous_layer_does_not_change_what_a_wide_aperture_gains():
    job = changed(
        ZONE, sample={"thickness_nm": 4}, edges=[{"element": "Fe", "shell": "L3", "model": "atomic"}]
    )
    carbon = BELOW | {"thickness_nm": 30, "amorphous": {"formula": "C", "density": 2}}

    def gain_within(mrad, **tables):
        simulation = read_job(
            changed(job, detector={"x": 0, "y": 0, "aperture_mrad": mrad}, **tables)
        ).simulation()
        plan = Plan(1e-4, directions=simulation.signal.directions(1, 0.01), terms="thermal")
        return simulation.evaluate(np.zeros((1, 4)), plan)[0].item()

    assert gain_within(480, layers=[carbon]) == pytest.approx(gain_within(480), rel=0.005)
    assert gain_within(45, layers=[carbon]) < 0.99 * gain_within(45)


def test_plural_scattering_keeps_the_current_and_has_the_layers_own_angles():
    job = read_job(changed(ZONE, layers=[OXIDE | BELOW | {"thickness_nm": 0.1}]))
    transfer, solid = rings.Transfer(job), job.layers[0].amorphous
    assert transfer.whole([0, 1]).sum(axis=2) == pytest.approx(1)
    q = np.linspace(0, rings.REACH, 4001)
    once = 2 * np.pi * q[1] * rings.tents(q) @ (q * solid.scattering(job.beam.energy, q))
    assert transfer.whole([1])[0, 0, 4:-2] == pytest.approx(once[4:-1], rel=0.1)


def test_an_image_behind_a_mismatched_crystal_has_the_cone_as_its_mean():
    across = (2.8665 * np.arange(4) / 4).tolist()
    cone = changed(
        ZONE,
        **X_RAYS,
        sample={"thickness_nm": 2},
        beam={"convergence_mrad": 7},
        reflections={"count": 13},
        layers=[MGO | ABOVE],
    )
    image = values(changed(cone, probe={"x": across, "y": across}))["intensity"].ravel()
    assert image.mean() == pytest.approx(values(cone)["intensity"].item(), rel=0.01)
    assert image.argmax() in (0, 10)  # on a column
