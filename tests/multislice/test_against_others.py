"""Multislice against Bloch waves, against other multislice programs, and against a plain one written here."""

import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from supercells import BRIGHT_FIELD, CONE, FROZEN, A, datasets, intensity, iron, job_with

import mpibloch
from benchmarks.validation.multislice import against_exact, beams_on_the_sphere, perfect_crystals
from mpibloch.constants import lorentz_factor, wavenumber
from mpibloch.crystal.metric import lattice_of
from mpibloch.crystal.scattering import elastic_factor
from mpibloch.job.reader import read_job
from mpibloch.signals.norms import limits_of, relative_errors

FOLDER = Path(__file__).parents[1] / "reference"
CRYSTALS = dict(perfect_crystals())


@pytest.mark.parametrize("name", ["iron-dopant", "iron-interface"])
def test_a_supercell_with_no_method_named(name):
    expected = json.loads((FOLDER / "supercells" / f"{name}.json").read_text())
    result = mpibloch.run(FOLDER / "supercells" / f"{name}.toml")
    assert result.job["method"]["name"] == "multislice"
    found = np.array([result.intensity, result.magnetic])
    errors = relative_errors(found, np.array([expected["intensity"], expected["magnetic"]]))
    assert errors.over(limits_of(expected["tolerance"])) < 1


def test_frozen_phonons_give_the_energy_loss_and_its_magnetic_part():
    expected = np.loadtxt(FOLDER / "phonon-eels.csv", delimiter=",", skiprows=1)
    result = mpibloch.run(FOLDER / "phonon-eels.toml", overrides={"method.name": "multislice"})
    np.testing.assert_allclose(result.intensity.ravel(), expected[:, 2], rtol=0.03)
    np.testing.assert_allclose(result.magnetic.ravel(), expected[:, 4], rtol=0.03)


@pytest.mark.parametrize("name", [name for name in CRYSTALS if "image" not in name])  # those take minutes
def test_a_perfect_crystal_gives_what_bloch_waves_do(name):
    with beams_on_the_sphere() if "4D-STEM" in name else nullcontext():
        errors = against_exact(CRYSTALS[name], 400, {"name": "fast", "tolerance": 0.003})
    assert errors.over(limits_of(0.01)) < 1


def test_4d_stem_of_a_layered_crystal_is_that_of_bloch_waves_as_they_are():
    """Its long period keeps the Laue zones near the Ewald sphere, where γ² is small."""
    cell, job = [3.1, 3.4, 6.0, 82, 97, 104], CRYSTALS["triclinic, 4D-STEM"]
    reciprocal = np.linalg.inv(lattice_of(cell)).T
    sites = [
        {"element": "Ti", "position": [0.1, 0.2, 0.45], "b_iso": 2},
        {"element": "O", "position": [0.55, 0.4, 0.583], "b_iso": 2},
    ]
    job = job | {
        "crystal": {"cell": cell, "sites": sites},
        "sample": {"thickness_nm": 3 / np.linalg.norm(reciprocal[2])},
        "beam": job["beam"] | {"direction": (reciprocal[2] @ reciprocal.T).tolist()},
    }
    assert against_exact(job, 400, {"name": "fast", "tolerance": 0.003}).over(limits_of(0.01)) < 1


def test_4d_stem_is_that_of_the_whole_potential_in_thin_slices():
    """Along [110] the two planes of AlN lie at different depths, which moves single pixels by 4%."""
    keys = CRYSTALS["AlN, 4D-STEM"] | {"model": {"thermal": "absorbed"}}
    keys |= {"crystal": keys["crystal"] | {"absorption": 0}}
    job, steps = read_job(keys), 16
    k, sides = wavenumber(2e5), np.array([4.982, 3.112 * 3**0.5, 3.112])
    counts, lattice = (40, 40, steps), job.crystal.structure.lattice @ job.geometry.axes.T
    axes = (2 * np.pi * np.fft.fftfreq(n, side / n) for n, side in zip(counts, sides, strict=True))
    g = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    s2, dz = (g**2).sum(axis=-1) / (4 * np.pi) ** 2, sides[2] / steps
    factors = sum(
        elastic_factor(site.element, "mott-bethe", s2) * np.exp(-1.2 * s2 - 1j * g @ (place - [0, 0, dz / 2]))
        for site in job.crystal.structure.sites
        for place in site.position @ lattice + [[0, 0, 0], lattice[0]]
    )
    potential = (
        np.fft.ifftn(factors, norm="forward").real * 2 * np.pi * lorentz_factor(2e5) / k / sides.prod()
    )
    transmissions, expected = np.exp(1j * dz * np.moveaxis(potential, 2, 0)), []
    for point in job.points(np.arange(6)):
        across = point[2:] + g[:, :, 0, :2]
        x, y = np.moveaxis(across - point[:2], 2, 0) / k
        half_step = np.exp(-1j * (across**2).sum(axis=2) * dz / (4 * k))
        shifts = np.array([across @ [place, job.probe.y[0]] for place in job.probe.x])
        waves = job.beam.cone.passes(x, y) * np.exp(1j * (job.probe.phase(x, y, k) - shifts))
        for number in range(50 * steps):
            waves = np.fft.fft2(np.fft.ifft2(waves * half_step) * transmissions[number % steps]) * half_step
        expected.append(np.abs(waves[:, 0, 0]) ** 2 / job.beam.cone.area)
    found = mpibloch.run(keys | {"method": {"name": "multislice"}}).intensity
    np.testing.assert_allclose(found.ravel(), np.ravel(expected), atol=0.003 * np.max(expected))


@pytest.mark.parametrize(
    "keys",
    [
        {"beam": CONE, "probe": {"x": [0, 0.7, 1.4], "y": 0.3, "vortex": 1, "source_fwhm": 0.7}},
        {
            "beam": CONE,
            "probe": {"x": [0, 0.9]},
            "detector": {"unit": "mrad", "y": 8, "rectangle_mrad": [9, 5]},
        },
        {
            "beam": {"convergence_mrad": 5, "inner_mrad": 2},
            "detector": {"x": 0.7, "y": 1, "aperture_mrad": 3},
        },
        {"detector": {"aperture_mrad": [2, 5]}, "model": {"thermal": "absorbed", "channelling": "single"}},
        {
            "beam": CONE,
            "probe": {"x": [0, 0.5, 1.4]},
            "detector": {"kind": "edx"},
            "edges": [{"element": "Fe", "shell": "L3"}],
        },
        {"beam": CONE, "probe": {"x": [0, 0.5, 1.4]}, **BRIGHT_FIELD},
        {"beam": CONE | {"precession_mrad": 4}, **BRIGHT_FIELD},
    ],
)
def test_cones_probes_and_shapes_give_what_bloch_waves_do(keys):
    soft = iron() | {"sites": [site | {"b_iso": 2.5} for site in iron()["sites"]]}
    job = job_with(crystal=soft, sample={"thickness_nm": 2 * A}, **keys)
    bloch = job | {"method": {"tolerance": 0.004}, "reflections": {"count": 130, "zone": [0, 0, 1]}}
    found, expected = (np.array([r.intensity, r.magnetic]) for r in map(mpibloch.run, (job, bloch)))
    assert relative_errors(found, expected).over(limits_of(0.015)) < 1


@pytest.mark.parametrize("name", ["fast", "multislice"])
def test_a_ring_on_the_flank_of_the_forward_peak_is_the_difference_of_two_discs(name):
    keys = {"method": {"name": name}, "reflections": {"count": 60} if name == "fast" else None}
    ring, outer, inner = (
        mpibloch.run(job_with(detector={"aperture_mrad": angles}, **keys)).intensity
        for angles in ([2, 5], 5, 2)
    )
    assert ring == pytest.approx(outer - inner, rel=0.008)


def plain_frozen_phonons(count, slices, cone, apertures, cells=4, pixels=224, b=0.6):
    """The current in these annuli, for a probe on a column of iron. It has no mean wave and no absorption."""
    k, side, random = wavenumber(2e5), cells * A, np.random.default_rng(1)
    q_x = 2 * np.pi * np.fft.fftfreq(pixels, side / pixels)
    q = np.hypot(q_x[:, None], q_x)
    phase = 2 * np.pi * lorentz_factor(2e5) / k * elastic_factor("Fe", "mott-bethe", (q / 4 / np.pi) ** 2)
    propagator = np.exp(-1j * q**2 * A / 4 / k) * (q < 0.8 * q_x.max())

    def disc(angle):
        return np.clip((k * angle / 1e3 - q) / q_x[1] + 0.5, 0, 1) * (angle > 0)

    currents = []
    for _ in range(count):
        wave = np.sqrt(disc(cone) / disc(cone).sum()) * np.exp(-1j * q**2 * A / 8 / k)
        for number in range(slices):
            places = (np.indices((cells, cells)).reshape(2, -1) + number % 2 / 2) * A
            along_x, along_y = np.exp(-1j * random.normal(places, np.sqrt(b / 8) / np.pi)[..., None] * q_x)
            potential = np.fft.ifft2(phase * (along_x.T @ along_y), norm="forward").real / side**2
            wave = np.fft.fft2(np.fft.ifft2(wave) * np.exp(1j * potential)) * propagator
        currents.append(
            [(np.abs(wave) ** 2 * (disc(outer) - disc(inner))).sum() for inner, outer in apertures]
        )
    return np.mean(currents, axis=0), np.std(currents, axis=0, ddof=1) / np.sqrt(count)


def test_the_mean_wave_and_the_arrangements_add_up_to_plain_frozen_phonons():
    apertures = [(0, 30), (60, 140)]
    expected, noise = plain_frozen_phonons(16, 24, 22, apertures)
    for aperture, value, error in zip(apertures, expected, noise, strict=True):
        detector = {"kind": "elastic", "aperture_mrad": list(aperture) if aperture[0] else aperture[1]}
        keys = {"sample": {"thickness_nm": 1.2 * A}, "probe": {"x": 0}, "model": FROZEN, "detector": detector}
        job = job_with(BRIGHT_FIELD, beam={"convergence_mrad": 22}, **keys)
        found = intensity(job, arrangements=3, grid=2, phonon_grid=2).item()
        assert found == pytest.approx(value, abs=3 * error + 0.01 * value)
    assert datasets(job, terms="coherent")["intensity"].item() < 0.3 * value  # dark field is mostly diffuse


def test_the_reported_noise_is_the_scatter_over_seeds(monkeypatch):
    detector = {"kind": "elastic", "aperture_mrad": [40, 70]}
    keys = {"probe": {"x": [0, 0.7, 1.4, 2.1]}, "model": FROZEN, "detector": detector}
    job = job_with(BRIGHT_FIELD, beam=CONE, method={"name": "multislice", "tolerance": 0.15}, **keys)
    values, reported = [], []
    for seed in range(14):
        monkeypatch.setattr("mpibloch.multislice.transmission.SEED", seed)
        result = mpibloch.run(job)
        values.append(result.intensity.ravel())
        reported.append(result["errors/budget/phonons"])
    true = np.sqrt(np.var(values, axis=0, ddof=1).mean() / np.mean(np.mean(values, axis=0) ** 2))
    assert true == pytest.approx(np.sqrt(np.mean(np.square(reported))), rel=0.3)
