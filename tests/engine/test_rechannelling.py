"""`thermal = "rechannelled"`. `python -m benchmarks.phonons` has the longer comparisons."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from small_jobs import IRON, IRON_PROBE, SKEWED, X_RAYS, changed

from mpibloch.errors import InputError
from mpibloch.job.reader import read_job
from mpibloch.signals.base import Settings
from mpibloch.signals.thermal import rings
from mpibloch.signals.thermal.supercell import Supercell
from mpibloch.simulation.calibration import likely_settings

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
    return simulation.layout.split(simulation.evaluate(points, likely_settings(simulation, level)))[
        "intensity"
    ]


def absorbed(job):
    return changed(job, model={"thermal": "absorbed"})


def test_yields_meet_frozen_phonons():
    rows = np.loadtxt(REFERENCE / "phonon.csv", delimiter=",", skiprows=1)[:7]
    job = tomllib.loads((REFERENCE / "phonon.toml").read_text())
    job = read_job(changed(job, **THERMAL, sample={"thickness_nm": rows[0, 0]}))
    simulation = job.simulation()
    values = simulation.evaluate(np.tile(rows[:, 1:3] * job.geometry.scale("mrad"), 2), Settings(1e-5))
    ((ioniser,),) = simulation.signal.ionisers.values()
    assert np.abs(values[0, :, 0] / ioniser.plain - rows[:, 3]).max() < 0.08 * np.ptp(rows[:, 3])


def test_slices_hold_the_crystal_at_any_orientation():
    job = read_job(changed(SKEWED, **THERMAL))
    medium = job.stack.slabs[0].medium
    cell = Supercell(medium, job.beam.energy)
    layers = cell.slices(cell.positions, 0.3, 300)
    counts = np.bincount(np.concatenate([points.atoms for points in layers]))
    assert counts == pytest.approx(300 * cell.spacing * cell.area / cell.volume, rel=0.01)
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


def test_every_electron_leaves_a_slanted_polar_foil():
    detector = {"kind": "elastic", "x": 0, "y": 0, "aperture_mrad": 450}
    job = changed(SKEWED, **THERMAL, detector=detector, edges=None, sample={"thickness_nm": [6, 3]})
    assert intensity(absorbed(job)).max() < 0.99
    assert intensity(job) == pytest.approx(1, abs=1e-3)


def test_rings_hold_unit_power():
    step = rings.STEP / 50
    radii = step * (np.arange(50_000) + 0.5)
    assert 2 * np.pi * step * radii @ rings.densities(radii) == pytest.approx(1, abs=2e-3)


def test_bands_are_bright_and_keep_the_power_of_their_ring(monkeypatch):
    turns = np.linspace(0, np.pi / 4, 12, endpoint=False) + np.pi / 96
    job = changed(ZONE, edges=None, detector={"kind": "elastic", "x": 0, "y": 0, "aperture_mrad": 0.01})
    simulation = read_job(changed(job, sample={"thickness_nm": 5})).simulation()
    places = 11.3 * np.column_stack([np.cos(turns), np.sin(turns)])
    ring = simulation.evaluate(np.hstack([0 * places, places]), Settings(1e-4))[0, :, 0]
    k, width = simulation.experiment.geometry.wavenumber, 0.001
    annulus = {"aperture_mrad": [1e3 * (11.3 + side * width) / k for side in (-1, 1)]}
    power = intensity(changed(job, detector=annulus, sample={"thickness_nm": 5})).item()
    assert ring.mean() / (np.pi * (1e-5 * k) ** 2) == pytest.approx(
        power / (4 * np.pi * 11.3 * width), rel=0.1
    )
    monkeypatch.setattr("mpibloch.signals.thermal.kikuchi.ACCURACY", 0.0)
    simulation = read_job(changed(job, sample={"thickness_nm": 5})).simulation()
    whole = simulation.evaluate(np.hstack([0 * places, places]), Settings())[0, :, 0]
    assert ring.argmax() == whole.argmax() == len(turns) - 1  # beside the middle of the (110) band
    assert whole[-1] > 1.15 * whole.min()
    np.testing.assert_allclose(ring / ring.mean(), whole / whole.mean(), rtol=0.03)


def test_a_background_lies_under_the_loss_and_is_not_magnetic():
    job = read_job(changed(IRON, **THERMAL, sample={"thickness_nm": 5}))
    points = job.points(np.arange(4))
    with_it, without = (
        simulation.layout.split(simulation.evaluate(points, Settings()))
        for simulation in (
            job.simulation(),
            read_job(changed(IRON, crystal=THERMAL["crystal"], sample={"thickness_nm": 5})).simulation(),
        )
    )
    assert (with_it["intensity"] > without["intensity"]).all()
    assert (with_it["intensity"] < 1.2 * without["intensity"]).all()
    assert with_it["magnetic"] == pytest.approx(without["magnetic"])
    assert with_it["edges/0/site_intensity"].sum(axis=0) == pytest.approx(with_it["intensity"][0])


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        (changed(ZONE, crystal={"absorption": 0.05}), "crystal.absorption"),
        (changed(ZONE, model={"channelling": "single"}), "model.channelling"),
        (changed(ZONE, sample={"thickness_nm": 5000}), "sample.thickness_nm"),
        (changed(IRON_PROBE, **THERMAL), "probe"),
        (changed(ZONE, layers=[{"side": "exit", "thickness_nm": 1, "dead": True}]), "layers"),
    ],
)
def test_what_is_not_followed_is_refused_by_name(job, cause):
    with pytest.raises(InputError, match=f"model.thermal.*{cause}"):
        read_job(job).simulation()
