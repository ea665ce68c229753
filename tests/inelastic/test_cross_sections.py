"""Absolute results of whole runs: EELS windows, X-ray yields and white lines."""

import copy

import numpy as np
import pytest
from scipy.linalg import expm

import mpibloch
from benchmarks.cases import bare
from mpibloch.atom.subshell import Subshell, energy_nodes
from mpibloch.atom.valence import white_line_integrals
from mpibloch.constants import lorentz_factor, wavenumber
from mpibloch.crystal.scattering import gaussians
from mpibloch.crystal.thermal import damped_absorptive_factor
from mpibloch.inelastic.atomic import atomic_lines
from mpibloch.inelastic.ionisation import _over_directions, ionisation
from mpibloch.job.reader import read_job

ONE_BEAM = {"list": [[0, 0, 0]]}
FCC = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])


def lone_atom(element, kev, detector, **edge):
    return bare(
        {
            "crystal": {
                "cell": [9, 9, 9, 90, 90, 90],
                "sites": [{"element": element, "position": [0, 0, 0]}],
            },
            "sample": {"thickness_nm": 10},
            "beam": {"energy_kev": kev, "direction": [0, 0, 1], "g": [1, 0, 0]},
            "reflections": ONE_BEAM,
            "detector": detector,
            "edges": [{"element": element, "shell": "K", "model": "atomic"} | edge],
            "method": {"name": "exact"},
        }
    )


def silicon_carbide(**sections):
    """No centre of symmetry, and a polar row."""
    sites = [{"element": "Si", "position": list(u), "b_iso": 0.3} for u in FCC.tolist()]
    sites += [{"element": "C", "position": list(u), "b_iso": 0.4} for u in (FCC + 0.25).tolist()]
    job = bare(
        {
            "crystal": {"cell": [4.36, 4.36, 4.36, 90, 90, 90], "sites": sites},
            "sample": {"thickness_nm": 40},
            "beam": {
                "energy_kev": 200,
                "direction": [1, -1, 0],
                "g": [1, 1, 1],
                "tilt": {"x": [-0.6, 0, 0.6]},
            },
            "reflections": {"row": 3},
            "edges": [{"element": "Si", "shell": "K", "model": "atomic"}],
            "method": {"name": "exact"},
        }
    )
    return job | {
        name: job.get(name, {}) | keys if name != "edges" else keys for name, keys in sections.items()
    }


# SIGMAK3 of Egerton, Electron Energy-Loss Spectroscopy in the Electron Microscope, 3rd ed., in barn.
@pytest.mark.parametrize(
    ("element", "onset", "kev", "barn"),
    [("C", 284, 100, 6149), ("O", 532, 200, 1369), ("Si", 1839, 200, 51.81)],
)
def test_partial_cross_sections(element, onset, kev, barn):
    job = lone_atom(element, kev, {"aperture_mrad": 10}, energy_ev=onset, window_ev=100)
    found = mpibloch.run(job).intensity.item()
    assert found == pytest.approx(barn * 1e-8, rel=0.25)


@pytest.mark.parametrize("retardation", [False, True])
def test_a_wide_window_at_all_angles_is_that_part_of_the_x_ray_yield(retardation):
    """Two separate routes: the channels of several lines, and the multipoles at every energy."""
    job = read_job(lone_atom("Si", 300, {}, window_ev=3000) | {"model": {"retardation": retardation}})
    theta, k, eels = np.geomspace(1e-5, 0.6, 200), wavenumber(3e5), 0
    for line in atomic_lines(job.target, job.edges[0]):
        k_out = wavenumber(3e5 - line.loss)
        q = np.array([k_out * np.sin(theta), 0 * theta, k_out * np.cos(theta) - k])
        squares = np.sum(line.form_factor.amplitudes(q, np.array([0, 0, 1.0])) ** 2, axis=(0, 1))
        eels += k_out / k * 2 * np.pi * squares @ (np.sin(theta) * theta) * np.log(theta[1] / theta[0])
    atom = Subshell("Si", "K", 3000)
    x_rays = sum(
        weight * _over_directions(atom, ejected, 1839 + ejected, 3e5, np.zeros(1), retardation)[0]
        for ejected, weight in zip(*energy_nodes(0, 3000), strict=True)
    )
    assert eels == pytest.approx(x_rays, rel=0.005)


def plain_x_ray_yield(tilt, normal, thickness, element, edge):
    """From the matrix exponential, in the frame of `silicon_carbide`."""
    energy, k = 200e3, wavenumber(200e3)
    hkl = np.array([[n, n, n] for n in range(-3, 4)] + [[0, 0, 2], [1, 1, -1], [1, -1, 1], [-1, 1, 3]])
    g = 2 * np.pi / 4.36 * hkl
    between = g[:, None] - g
    s = np.linalg.norm(between, axis=2) / (4 * np.pi)
    potential, structure = 0, {}
    for symbol, b, shift in ("Si", 0.3, 0), ("C", 0.4, 0.25):
        a, widths = gaussians(symbol, "peng")
        f = np.exp(-(s[..., None] ** 2) * (widths + b)) @ a + 1j * damped_absorptive_factor(
            symbol, b, energy, s
        )
        phases = np.exp(-1j * between @ (4.36 * (FCC + shift)).T)
        potential += 4 * np.pi * lorentz_factor(energy) / 4.36**3 * f * phases.sum(axis=2)
        structure[symbol] = phases.conj().mean(axis=2) * np.exp(-b * s**2)
    n, across = np.array(normal) / np.linalg.norm(normal), tilt * g[4]
    vacuum = across + np.sqrt(k**2 - across @ across) * np.array([1, -1, 0]) / 2**0.5
    mean = potential[0, 0].real
    inside = vacuum + (np.sqrt((vacuum @ n) ** 2 + mean) - vacuum @ n) * n + g
    p, misfit = inside @ n, k**2 + mean - np.sum(inside**2, axis=1)
    on_shell = inside + np.outer(np.sqrt(p**2 + misfit) - p, n)
    mu = ionisation(element, "K", edge, energy, False)(np.linalg.norm(on_shell[:, None] - on_shell, axis=2))
    step = expm(1j * (potential + np.diag(misfit - mean)) / (2 * p[:, None]) * thickness / 4000)
    wave, profile = np.eye(len(g))[3], []
    for _ in range(4001):
        channelled = wave @ (mu * structure[element]) @ wave.conj()
        profile.append(channelled.real + mu[0, 0] * (1 - p @ np.abs(wave) ** 2 / p[3]))
        wave = step @ wave
    return hkl, (np.sum(profile) - (profile[0] + profile[-1]) / 2) / 4000


def test_x_ray_yields_under_a_slanted_surface_with_thermal_absorption():
    normal, edges = [3, -2, 1], {"Si": 1839, "C": 284}
    expected = np.empty((2, 2, 3))
    for (e, t, x), _ in np.ndenumerate(expected):
        element = list(edges)[e]
        hkl, expected[e, t, x] = plain_x_ray_yield(
            0.6 * (x - 1), normal, (900, 150)[t], element, edges[element]
        )
    job = silicon_carbide(
        crystal={"absorption": "tds"},
        sample={"thickness_nm": [90, 15], "normal": normal},
        detector={"kind": "edx"},
        edges=[
            {"element": name, "shell": "K", "model": "atomic", "energy_ev": e} for name, e in edges.items()
        ],
    )
    found = mpibloch.run(job | {"reflections": {"list": hkl.tolist()}}).intensity.reshape(2, 2, 3)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert abs(found[1, 0, 0] / found[1, 0, 2] - 1) > 0.02  # the row's polarity shows


@pytest.mark.parametrize("nm", [1e-6, 1e5])
def test_a_very_thin_or_very_thick_foil_gives_the_free_atom(nm):
    job = silicon_carbide(
        crystal={"absorption": "tds"}, sample={"thickness_nm": nm}, detector={"kind": "edx"}
    )
    free = ionisation("Si", "K", 1839.0, 200e3, False).values[0]
    np.testing.assert_allclose(mpibloch.run(job).intensity, free, rtol=0.005)


def test_double_channelling_tends_to_single_as_the_aperture_opens():
    gaps = []
    for mrad in 3, 25, 70:
        beam = {"energy_kev": 100, "tilt": {"x": -0.6}}
        job = silicon_carbide(detector={"aperture_mrad": mrad}, sample={"thickness_nm": 15}, beam=beam)
        double, single = (
            mpibloch.run(job | {"model": {"channelling": c}}).intensity for c in ("double", "single")
        )
        gaps.append(np.abs(double / single - 1).max())
    assert gaps[0] > 0.1
    assert gaps[1] < gaps[0] / 2
    assert gaps[2] < 0.01


@pytest.mark.parametrize(
    "method", [{"name": "mats", "p_min": 1e-8}, {"name": "wgbs", "sum_count": 7}, {"name": "fast"}]
)
def test_every_method_serves_an_atomic_edge(method):
    job = silicon_carbide(detector={"x": 0.4, "y": [0.3, 2.5]}, crystal={"absorption": 0.03})
    exact = mpibloch.run(job).intensity
    np.testing.assert_allclose(mpibloch.run(job | {"method": method}).intensity, exact, rtol=0.01)


def test_a_white_line_map_is_the_dipole_map_where_q_is_small():
    """A large cell and a small loss bring every q near zero."""
    job = lone_atom("Fe", 300, {"x": 0.5, "y": [-0.5, 0.5]})
    job["crystal"]["cell"] = [12, 3, 3, 90, 90, 90]
    job["sample"], job["reflections"] = {"thickness_nm": 30}, {"list": [[0, 0, 0], [1, 0, 0]]}
    job["beam"]["tilt"] = {"x": -0.5}
    job["magnetism"] = {"moments": {"Fe": {"spin": 1.98, "orbital": 0.085, "holes": 3.39}}}
    job["edges"] = [
        {"element": "Fe", "shell": shell, "energy_ev": 100, "model": "dipole"} for shell in ("L3", "L2")
    ]
    dipole, white = mpibloch.run(job), copy.deepcopy(job)
    for edge in white["edges"]:
        edge["model"] = "white-line"
    white = mpibloch.run(white)
    assert np.abs(dipole.magnetic / dipole.intensity).min() > 0.02
    np.testing.assert_allclose(
        white.magnetic / white.intensity, dipole.magnetic / dipole.intensity, rtol=2e-3
    )
    for edge, shell in enumerate(("L3", "L2")):
        q, (first, _) = white_line_integrals("Fe", shell)
        strength = 3.39 * 2 / 15 * (3 * first[0] / q[0]) ** 2
        np.testing.assert_allclose(white.intensity[edge], strength * dipole.intensity[edge], rtol=0.005)
