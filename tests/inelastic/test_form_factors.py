"""The channels of the atomic and white-line models, against the sums that they stand for."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import eval_legendre

from benchmarks.cases import bare
from mpibloch.atom.potential import self_consistent_potential
from mpibloch.atom.subshell import Subshell, energy_nodes, interpolate
from mpibloch.atom.valence import white_line_integrals
from mpibloch.constants import BOHR_RADIUS, wavenumber
from mpibloch.errors import InputError
from mpibloch.inelastic.atomic import atomic_lines
from mpibloch.inelastic.transitions import edge_lines
from mpibloch.inelastic.white_line import white_lines
from mpibloch.job.reader import read_job

AXIS = np.array([0.1, -0.2, 1]) / np.linalg.norm([0.1, -0.2, 1])


def job_of(edge, model=None, moment=None, direction=(0.3, -0.5, 0.8)):
    element = edge["element"]
    return read_job(
        bare(
            {
                "crystal": {
                    "cell": [3, 3, 3, 90, 90, 90],
                    "sites": [{"element": element, "position": [0, 0, 0]}],
                },
                "sample": {"thickness_nm": 10},
                "beam": {"energy_kev": 300, "direction": [0, 0, 1], "g": [1, 0, 0]},
                "edges": [edge],
                "magnetism": {
                    "direction": list(direction),
                    "moments": {element: moment or {"spin": 1.98, "orbital": 0.4, "holes": 3.39}},
                },
                "model": model or {},
            }
        )
    )


def mixed(job, line, q):
    """S(q, q′)/q²q′² for every pair."""
    amplitudes = pickle.loads(pickle.dumps(line.form_factor)).amplitudes(q, AXIS)
    assert amplitudes.shape == (line.form_factor.blocks, line.form_factor.channels, q.shape[1])
    return np.einsum(
        "bcm,cd,bdn->mn", amplitudes, sum(line.weights(job.crystal.structure.sites[0])), amplitudes
    )


def on_shell(loss, smallest, largest, count=60):
    """Transfers between random beams about AXIS."""
    random = np.random.default_rng(1)

    def wave(energy, lean):
        k = wavenumber(energy) * AXIS + np.cross(AXIS, lean)
        return k * wavenumber(energy) / np.linalg.norm(k, axis=1, keepdims=True)

    size = np.geomspace(smallest, largest, count)[:, None]
    return (
        wave(3e5 - loss, size * random.normal(size=(count, 3)))
        - wave(3e5, size * random.normal(size=(count, 3)))
    ).T


@pytest.mark.parametrize(("element", "shell"), [("Si", "K"), ("Fe", "L1"), ("Fe", "L3"), ("Au", "M4")])
@pytest.mark.parametrize("transfer", ["on-shell", "paper"])
def test_few_channels_give_the_sum_over_all_partial_waves(element, shell, transfer):
    job = job_of({"element": element, "shell": shell, "model": "atomic"}, {"momentum_transfer": transfer})
    (line,) = atomic_lines(job.target, job.edges[0])
    q = on_shell(line.loss, 0.01, 8)
    if transfer == "paper":
        q = q + np.outer(AXIS, np.linspace(-6, 6, 60))
    length = np.linalg.norm(q, axis=0)
    atom, expected = Subshell(element, shell, 100), 0
    for energy, weight in zip(*energy_nodes(0, 100), strict=True):
        for order, radial in enumerate(interpolate(atom.q, atom.multipoles(energy), length) / length**2):
            expected += weight * radial.T @ radial * eval_legendre(order, (q / length).T @ (q / length))
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((mixed(job, line, q) - expected) / scale).max() < 0.006
    assert line.form_factor.blocks <= {"K": 9, "L1": 16, "L3": 30, "M4": 60}[shell]


@pytest.mark.parametrize("retardation", [False, True])
def test_an_atomic_edge_is_a_dipole_at_small_q(retardation):
    edge = {"element": "Si", "shell": "K", "model": "atomic", "window_ev": 20}
    job = job_of(edge, {"retardation": retardation})
    (line,) = atomic_lines(job.target, job.edges[0])
    plain = job_of({"element": "Si", "shell": "K", "energy_ev": line.loss}, {"retardation": retardation})
    q = on_shell(line.loss, 0.01, 0.3)
    found, dipole = (
        mixed(job, line, q),
        mixed(plain, edge_lines(plain.target, replace(plain.edges[0], model="dipole"))[0], q),
    )
    # The monopole is not retarded, and so stands out where the dipole along the beam is weakened.
    assert (
        np.abs(found / found[0, 0] - dipole / dipole[0, 0]).max() < 0.02 * np.abs(dipole / dipole[0, 0]).max()
    )


@pytest.mark.parametrize("retardation", [False, True])
@pytest.mark.parametrize("shell", ["L2", "L3"])
def test_a_white_line_tends_to_the_dipole_with_its_magnetic_part(shell, retardation):
    edge = {"element": "Fe", "shell": shell, "energy_ev": 10}
    job = job_of(edge | {"model": "white-line"}, {"retardation": retardation})
    q = on_shell(10, 0.001, 0.02)
    found = mixed(job, white_lines(job.target, job.edges[0])[0], q)
    dipole = mixed(job, edge_lines(job.target, replace(job.edges[0], model="dipole"))[0], q)
    grid, (first, _) = white_line_integrals("Fe", shell)
    # Of the ten d states, each takes 2/15 of ⟨r⟩² from the filled 2p shell.
    expected = dipole * 3.39 * 2 / 15 * (3 * first[0] / grid[0]) ** 2
    for part in np.real, np.imag:
        np.testing.assert_allclose(part(found), part(expected), atol=1e-4 * np.abs(part(expected)).max())


@pytest.mark.parametrize(("shell", "j"), [("L2", 0.5), ("L3", 1.5)])
def test_a_white_line_at_large_q_against_plane_waves_on_a_sphere(shell, j):
    """Complex orbitals, Clebsch-Gordan coefficients and Rayleigh's series in place of channels."""
    job = job_of({"element": "Co", "shell": shell, "model": "white-line"}, direction=(0, 0, 1))
    q = np.random.default_rng(2).normal(size=(3, 8)) * 9
    height, weights = np.polynomial.legendre.leggauss(8)
    z, turn = np.repeat(height, 12), np.tile(np.exp(2j * np.pi * np.arange(12) / 12), 8)
    up, area = np.sqrt(1 - z**2) * turn, np.repeat(weights, 12) / 24
    p = {1: -(1.5**0.5) * up, 0: 3**0.5 * z, -1: 1.5**0.5 * up.conj()}
    d = {2: 1.875**0.5 * up**2, 1: -(7.5**0.5) * z * up, 0: 1.25**0.5 * (3 * z**2 - 1)}
    d |= {-m: (-1) ** m * d[m].conj() for m in (1, 2)}
    length = np.linalg.norm(q, axis=0)
    cosine = (q / length).T @ np.array([up.real, up.imag, z])
    radial = interpolate(*white_line_integrals("Co", shell), length) / length**2
    wave = sum(
        (-1j) ** n * (2 * n + 1) * r[:, None] * eval_legendre(n, cosine)
        for n, r in zip((1, 3), radial, strict=True)
    )
    expected = 0
    for m_j in np.arange(-j, j + 1):
        for spin in (1, -1):
            if abs(m := round(m_j - spin / 2)) <= 1:
                coupling = (1.5 + spin * m_j * (1 if j > 1 else -1)) / 3
                for m_d, orbital in d.items():
                    amplitude = wave @ (area * orbital.conj() * p[m])
                    holes = 3.39 / 10 + 0.4 * m_d / 20 + 1.98 * spin / 10
                    expected += coupling * holes * np.outer(amplitude, amplitude.conj())
    found = mixed(job, white_lines(job.target, job.edges[0])[0], q)
    np.testing.assert_allclose(
        found, expected, atol=2e-3 * np.abs(expected.imag).max() + 2e-3 * abs(expected).min(), rtol=2e-3
    )


@pytest.mark.parametrize(("symbol", "atomic_number"), [("Sc", 21), ("Fe", 26), ("Zn", 30)])
def test_the_radial_element_agrees_with_finite_differences(symbol, atomic_number):
    potential = self_consistent_potential(atomic_number)
    expected = np.sqrt(potential.levels(1, 1)[1] * potential.levels(2, 1)[1]).ravel() @ potential.radius
    q, (first, _) = white_line_integrals(symbol, "L3")
    assert 3 * first[0] / q[0] == pytest.approx(expected * BOHR_RADIUS, rel=0.015)


@pytest.mark.parametrize(
    ("edge", "holes", "cause"),
    [
        ({"element": "Si", "shell": "L3", "model": "white-line"}, 3, "Si has none"),
        ({"element": "Fe", "shell": "L3", "model": "white-line"}, 12, "a d shell holds 10"),
        (
            {"element": "C", "shell": "K", "model": "atomic", "energy_ev": 3e4, "window_ev": 2e5},
            3,
            "too high",
        ),
        ({"element": "C", "shell": "K", "model": "atomic", "window_ev": 9000}, 3, "window_ev.*limit"),
    ],
)
def test_refusals(edge, holes, cause):
    job = job_of(edge, moment={"spin": 1, "holes": holes})
    with pytest.raises(InputError, match=cause):
        lines = (atomic_lines if edge["model"] == "atomic" else white_lines)(job.target, job.edges[0])
        lines[0].weights(job.crystal.structure.sites[0])
