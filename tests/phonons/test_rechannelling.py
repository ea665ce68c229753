"""`thermal = "rechannelled"`. `python -m benchmarks phonons` has the longer comparisons."""

import tomllib
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from small_jobs import IRON, IRON_PROBE, SKEWED, X_RAYS, changed

import mpibloch
from benchmarks.validation import phonons
from mpibloch.atom.subshell import Subshell, energy_nodes
from mpibloch.constants import BOHR_RADIUS, lorentz_factor
from mpibloch.errors import InputError
from mpibloch.inelastic.ionisation import Ionisation, _over_directions, ionisation
from mpibloch.job.reader import read_job
from mpibloch.phonons import rings
from mpibloch.phonons.angles import DiffusePower
from mpibloch.phonons.supercell import Supercell
from mpibloch.plan import Plan
from mpibloch.signals.norms import Errors
from mpibloch.simulation.refinement import CountRule, refine
from mpibloch.simulation.self_check import SelfCheck

REFERENCE = Path(__file__).parents[1] / "reference"
THERMAL = {"crystal": {"absorption": "tds"}, "model": {"thermal": "rechannelled"}}
ZONE = changed(
    IRON,
    **THERMAL,
    sample={"thickness_nm": 8},
    beam={"energy_kev": 200, "direction": [0, 0, 1], "tilt": {}},
    reflections={"count": 150, "zone": [0, 0, 1]},
    method={"name": "fast"},
)


def intensity(job, level=2):
    """[edge, thickness, point, pixel]"""
    simulation = read_job(job).simulation()
    points = simulation.experiment.points(np.arange(simulation.point_count))
    return simulation.layout.split(simulation.evaluate(points, SelfCheck(simulation).likely_plan(level)))[
        "intensity"
    ]


def absorbed(job):
    return changed(job, model={"thermal": "absorbed"})


def test_yields_meet_frozen_phonons():
    rows = np.loadtxt(REFERENCE / "phonon.csv", delimiter=",", skiprows=1)[:7]
    job = tomllib.loads((REFERENCE / "phonon.toml").read_text())
    job = read_job(changed(job, **THERMAL, sample={"thickness_nm": rows[0, 0]}))
    simulation = job.simulation()
    values = simulation.evaluate(np.tile(rows[:, 1:3] * job.geometry.scale("mrad"), 2), Plan(1e-5))
    ((ioniser,),) = simulation.signal.groups.values()
    assert np.abs(values[0, :, 0] / ioniser.plain - rows[:, 3]).max() < 0.08 * np.ptp(rows[:, 3])


def test_yields_of_a_polar_crystal_meet_abtem():
    job = changed(phonons.gaas_job(), **THERMAL)
    job = read_job(changed(job, sample={"thickness_nm": job["sample"]["thickness_nm"][0]}))
    simulation, tilts = job.simulation(), np.array(phonons.GAAS_TILTS[:4])
    values = simulation.evaluate(np.tile(tilts * job.geometry.scale("mrad"), 2), Plan(1e-5))[:2, :, 0]
    plain = [ioniser.plain for (ioniser,) in simulation.signal.groups.values()]
    peer = phonons.peer_table("gaas", len(phonons.GAAS_TILTS), 2, len(phonons.GAAS_PLANES))[0, :4, :, 0]
    assert (np.abs(values.T / plain - peer) < 0.08 * np.ptp(peer, axis=0)).all()


def test_a_dark_field_image_meets_abtem():
    job = changed(phonons.sto_job(), **THERMAL)
    simulation = read_job(
        changed(job, sample={"thickness_nm": job["sample"]["thickness_nm"][0]})
    ).simulation()
    image = simulation.evaluate(np.zeros((1, 4)), SelfCheck(simulation).likely_plan(1))[0, 0]
    x, y = np.rint(8 * np.transpose(phonons.STO_PROBES)).astype(int)
    peer = phonons.peer_table("srtio3", len(phonons.STO_CELLS), len(phonons.STO_PROBES))[0, 0]
    assert image.reshape(5, 5)[y, x] == pytest.approx(peer, rel=0.1)


def test_the_angles_hardly_depend_on_the_random_numbers(monkeypatch):
    job = changed(ZONE, edges=None, detector={"kind": "elastic", "x": 0, "y": 0, "aperture_mrad": [120, 200]})
    found = []
    for seed in range(3):
        monkeypatch.setattr("mpibloch.phonons.arrangement.SEED", seed)
        found.append(intensity(changed(job, sample={"thickness_nm": 2})).item())
    assert 0 < np.ptp(found) < 0.02 * found[0]


def test_slices_hold_the_crystal_at_any_orientation():
    job = read_job(changed(SKEWED, **THERMAL))
    medium = job.stack.slabs[0].medium
    cell = Supercell(medium, job.beam.energy)
    layers = cell.slices(cell.positions, 0.3, 300)
    counts = np.bincount(np.concatenate([points.atoms for points in layers]))
    assert counts == pytest.approx(300 * cell.spacing * cell.grid.area / cell.volume, rel=0.01)
    # A reflection normal to the beam sees every image of an atom in phase.
    g = np.array([1, -1, 0]) @ medium.geometry.reciprocal
    for points in layers[::37]:
        phases = np.exp(1j * (points.places @ cell.sides - cell.positions[points.atoms, :2]) @ g[:2])
        assert phases == pytest.approx(1, abs=1e-6)


def test_an_image_has_the_cone_as_its_mean_and_gains_on_the_columns():
    job = changed(IRON_PROBE, **THERMAL, **X_RAYS, sample={"thickness_nm": 3}, method={"name": "fast"})
    image, plain = intensity(job).reshape(8, 8), intensity(absorbed(job)).reshape(8, 8)
    gain = image - plain
    cone = changed(job, probe=None)
    assert gain.mean() == pytest.approx((intensity(cone) - intensity(absorbed(cone))).item(), rel=0.02)
    assert gain[0, 0] > 10 * abs(gain[0, 4])
    assert gain == pytest.approx(gain.T, rel=1e-9)


def test_the_followed_electrons_are_nearly_those_that_a_slanted_polar_foil_absorbs(monkeypatch):
    """The rest is put back by construction, so it is switched off here."""
    detector = {"kind": "elastic", "x": 0, "y": 0, "aperture_mrad": 450}
    job = changed(SKEWED, **THERMAL, detector=detector, edges=None, sample={"thickness_nm": [6, 3]})
    monkeypatch.setattr(DiffusePower, "_widest", lambda *_: np.zeros((2, rings.RINGS + 1)))
    left = intensity(absorbed(job))
    assert left.max() < 0.99
    assert intensity(job) - left == pytest.approx(1 - left, rel=0.05)


def test_the_background_of_a_loss_meets_frozen_phonons():
    rows = np.loadtxt(REFERENCE / "phonon-eels.csv", delimiter=",", skiprows=1)
    result = mpibloch.run(REFERENCE / "phonon-eels.toml")
    misses = result.intensity.ravel() / rows[:, 2] - 1
    # Without the background they are −5, −9 and −17%.
    assert (np.abs(misses[:2]) < 0.03).all()
    assert (np.abs(result.magnetic.ravel()[:2] / rows[:2, 4] - 1) < 0.03).all()
    third = mpibloch.run(REFERENCE / "phonon-eels.toml", overrides={"detector.y": rows[2, 1]})
    assert abs(misses[2]) < third["errors/total"] < 0.07
    assert result.magnetic.ravel()[2] == pytest.approx(rows[2, 4], rel=third["errors/total"])


def test_the_phonons_can_be_refined_like_any_other_approximation():
    job = changed(ZONE, edges=None, detector={"kind": "elastic", "x": 0, "y": 0, "aperture_mrad": [60, 90]})
    simulation = read_job(changed(job, sample={"thickness_nm": 2})).simulation()
    values = cache(partial(SelfCheck(simulation).values, np.zeros((1, 4))))
    plan, errors = refine(
        CountRule("phonons", lambda level: level + 1 if level < 4 else None),
        Plan(),
        lambda *plans: simulation.signal.errors(*map(values, plans)),
        Errors(0.003, 1, 1),
    )
    assert 0 < errors.rms < 0.003
    assert plan.phonons > 1 and values(plan) == pytest.approx(values(Plan()), rel=0.02)


def test_rings_hold_unit_power():
    step = rings.STEP / 50
    radii = step * (np.arange(50_000) + 0.5)
    assert 2 * np.pi * step * radii @ rings.densities(radii).T == pytest.approx(1, abs=2e-3)


def test_bands_are_bright_and_keep_the_power_of_their_ring(monkeypatch):
    turns = np.linspace(0, np.pi / 4, 12, endpoint=False) + np.pi / 96
    job = changed(ZONE, edges=None, detector={"kind": "elastic", "x": 0, "y": 0, "aperture_mrad": 0.01})
    simulation = read_job(changed(job, sample={"thickness_nm": 5})).simulation()
    places = 11.3 * np.column_stack([np.cos(turns), np.sin(turns)])
    ring = simulation.evaluate(np.hstack([0 * places, places]), Plan(1e-4))[0, :, 0]
    k, width = simulation.experiment.geometry.wavenumber, 0.001
    annulus = {"aperture_mrad": [1e3 * (11.3 + side * width) / k for side in (-1, 1)]}
    power = intensity(changed(job, detector=annulus, sample={"thickness_nm": 5})).item()
    assert ring.mean() / (np.pi * (1e-5 * k) ** 2) == pytest.approx(
        power / (4 * np.pi * 11.3 * width), rel=0.1
    )
    monkeypatch.setattr("mpibloch.phonons.kikuchi.ACCURACY", 0.0)
    simulation = read_job(changed(job, sample={"thickness_nm": 5})).simulation()
    whole = simulation.evaluate(np.hstack([0 * places, places]), Plan())[0, :, 0]
    assert ring.argmax() == whole.argmax() == len(turns) - 1  # beside the middle of the (110) band
    assert whole[-1] > 1.15 * whole.min()
    np.testing.assert_allclose(ring / ring.mean(), whole / whole.mean(), rtol=0.03)


def test_a_background_lies_under_the_loss_and_weakens_its_magnetic_part():
    job = read_job(changed(IRON, **THERMAL, sample={"thickness_nm": 5}))
    points = job.points(np.arange(4))
    with_it, without = (
        simulation.layout.split(simulation.evaluate(points, Plan()))
        for simulation in (
            job.simulation(),
            read_job(changed(IRON, crystal=THERMAL["crystal"], sample={"thickness_nm": 5})).simulation(),
        )
    )
    assert (with_it["intensity"] > without["intensity"]).all()
    assert (with_it["intensity"] < 1.2 * without["intensity"]).all()
    kept = with_it["magnetic"] / without["magnetic"]
    assert (kept > np.exp(-0.35 / 2.8665**2) - 0.01).all() and (
        kept < 0.99
    ).all()  # 200's Debye–Waller factor
    assert with_it["edges/0/site_intensity"].sum(axis=0) == pytest.approx(with_it["intensity"][0])
    weights = np.array(job.simulation().signal.datasets.constants["edges/0/weights"])
    from_channels = np.einsum("lnscd,lscd...->n...", weights, with_it["edges/0/channels"])
    assert from_channels == pytest.approx(np.array([with_it["intensity"][0], with_it["magnetic"][0]]))


def within_a_window(element, shell, edge, energy, retardation, window=100.0):
    """μ(K) of the losses that an energy-loss edge has."""
    subshell, whole = Subshell(element, shell, window), ionisation(element, shell, edge, energy, retardation)
    steps = np.linspace(0, np.arcsinh(subshell.q[-1] / whole.scale), 60)
    values = sum(
        weight
        * _over_directions(subshell, ejected, edge + ejected, energy, whole.scale * np.sinh(steps), False)
        for ejected, weight in zip(*energy_nodes(0, window), strict=True)
    )
    return Ionisation(whole.scale, steps, values * (2 * lorentz_factor(energy) / BOHR_RADIUS) ** 2)


def test_a_very_wide_aperture_counts_what_x_rays_count(monkeypatch):
    monkeypatch.setattr("mpibloch.signals.edx.ionisation", within_a_window)
    sites = [{"element": "Al", "position": [0, 0, 0], "b_iso": 0.85}]
    job = changed(
        ZONE,
        crystal={"cell": [4.05] * 3 + [90] * 3, "space_group": "Fm-3m", "sites": sites},
        sample={"thickness_nm": 25},
        beam={"energy_kev": 100},
        reflections={"count": 37},
        edges=[{"element": "Al", "shell": "K", "model": "atomic", "window_ev": 100}],
        magnetism=None,
    )
    x_rays = intensity(changed(job, detector=X_RAYS["detector"])).item()
    wide = changed(job, detector={"x": 0, "y": 0, "aperture_mrad": 300})
    assert intensity(absorbed(wide), 2).item() < 0.95 * x_rays
    assert intensity(wide, 2).item() == pytest.approx(x_rays, rel=0.03)


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        (changed(ZONE, crystal={"absorption": 0.05}), "crystal.absorption"),
        (changed(ZONE, sample={"thickness_nm": 5000}), "sample.thickness_nm"),
        (changed(ZONE, layers=[{"side": "exit", "thickness_nm": 995}]), "layers included"),
        (changed(ZONE, **X_RAYS, reflections={"zone": None}, sample={"grains": "random"}), "sample.grains"),
    ],
)
def test_what_is_not_followed_is_refused_by_name(job, cause):
    with pytest.raises(InputError, match=f"model.thermal.*{cause}"):
        read_job(job).simulation()


def test_the_background_under_a_narrow_cone_is_that_of_a_plane_wave():
    job = changed(IRON, **THERMAL, sample={"thickness_nm": 5}, detector={"x": 0.5, "y": 2})
    plane, cone = (
        intensity(one) - intensity(changed(one, model={"thermal": "absorbed"}))
        for one in (job, changed(job, beam={"convergence_mrad": 0.5}))
    )
    assert plane.min() > 0 and cone == pytest.approx(plane, rel=0.1)
