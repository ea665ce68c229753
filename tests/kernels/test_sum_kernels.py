"""The single-precision kernels of `fast` against plain NumPy, with every threshold at zero."""

from functools import cache

import numpy as np
import pytest
from small_jobs import IRON, changed

from mpibloch.inelastic.dipole import Dipole
from mpibloch.inelastic.transitions import edge_transitions
from mpibloch.job.reader import read_job
from mpibloch.kernels import sums

ORIGIN, NORMAL = 250.0, np.array([0.2, -0.1, 1.0]) / np.sqrt(1.05)
RETARDED = Dipole(0.36, 0.7)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def random(rng, shape, kind=complex):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if kind is complex else 0)


def wavevectors(rng, count, loss=0.0):
    return rng.normal(size=(3, count)) * [[3], [3], [0.05]] + [[0], [0], [ORIGIN - loss]]


def close(found, expected, share=2e-5):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


@cache
def form_factor(model, retardation):
    edges = [{"element": "Fe", "shell": "L3", "model": model}]
    job = read_job(changed(IRON, edges=edges, model={"retardation": retardation}))
    return edge_transitions(0, job.edges[0], job.groups(job.edges[0]))[0].form_factor


def f_phg(form, k_in, k_out, shift=0.0):
    """Of a line whose outgoing wave number is larger by the shift."""
    k_out = k_out + shift / (NORMAL @ k_out[:, 0] / np.linalg.norm(k_out[:, 0])) * NORMAL[:, None]
    q = k_out[:, :, None] - k_in[:, None]
    values = form.amplitudes(q.reshape(3, -1), k_in[:, 0] / np.linalg.norm(k_in[:, 0]))
    return values.reshape(-1, *q.shape[1:])


class Waves:
    """A random field, and its amplitudes by the definition."""

    def __init__(self, rng, beams, waves, atoms, kind=complex, decay=0.0, own=0.0, loss=0.0, faint=0.0):
        self.k = wavevectors(rng, beams, loss)
        self.k[:, -1] = self.k[:, 2]  # two Laue zones
        self.gamma = 0.1 * rng.normal(size=waves) + (1j * decay * rng.random(waves) if decay else 0)
        self.gamma[-1] = self.gamma[0]  # degenerate
        self.diads, self.own = random(rng, (beams, waves), kind), own * random(rng, beams)
        self.diads *= 0.6 ** rng.permutation(waves) if faint else 1
        self.own_gamma = 0.3 * rng.normal(size=beams) + (0.5j * decay if decay else 0)
        angles = rng.normal(size=(atoms, beams))
        self.phases = np.exp(1j * angles) if kind is complex else np.sign(angles)
        parts = self.gamma, self.diads, self.own, self.own_gamma, self.phases
        self.kernel = sums.Wave(self.k, *parts, ORIGIN, 0.0, faint, 1e-4, True)

    def at(self, paths):
        """[atom, beam, path]"""
        bloch = self.diads @ np.exp(1j * np.outer(self.gamma, paths))
        own = self.own[:, None] * np.exp(1j * np.outer(self.own_gamma, paths))
        return self.phases[:, :, None] * (bloch + own)


def packed_r(forms, shifts, first, second, shares, thickness, fractions, weights):
    """[line, foil, group, (c, c′)], as the mean over these fractions of each foil."""
    found = []
    for form, shift in zip(forms, shifts, strict=True):
        f = f_phg(form, first.k, second.k, shift)
        for t in thickness:
            psi, phi = first.at(t * fractions), second.at(t * (1 - fractions))
            a = np.einsum("phg,ugz,uhz->upz", f, psi, phi, optimize=True)
            a = a.reshape(len(a), form.blocks, form.channels, -1)
            r = np.einsum("su,ubcz,ubdz,z->scd", shares, a, a.conj(), weights, optimize=True)
            found.append((r.real + r.imag).reshape(len(r), -1))
    return np.reshape(found, (len(forms), len(thickness), len(shares), -1))


def summer(forms, shifts, thickness, shares):
    alike = all(form == forms[0] for form in forms)
    contraction = sums.Contraction([form.compiled() for form in forms], np.array(shifts), NORMAL, alike)
    limits = np.append(np.zeros(3), np.full(len(thickness), 1e-18))
    return sums.Sums(contraction, forms[0].channels, thickness, shares, lambda accuracy: limits)


def test_dipole(rng):
    q, shift = rng.normal(size=(3, 37)), rng.normal(size=3)
    np.testing.assert_allclose(sums.dipole(q, 0.01, shift), (q + shift[:, None]) / ((q**2).sum(0) - 0.01))


def test_rows_merge_equal_beams_and_drop_faint_ones(rng):
    k, power = wavevectors(rng, 45), rng.random(45) ** 6
    k[:, 30:], power[0] = k[:, 5:20] + 1e-12, 0
    rows = sums.Rows(k, power, ORIGIN, 1e-3, 0.0)
    kept = (power > 1e-3 * power.sum()) | (np.arange(45) == 0)  # 000 always stays
    assert (rows.rows >= 0).tolist() == kept.tolist()
    assert rows.count == np.unique(k[0, kept].round(8)).size < kept.sum() < 45
    vectors, shares = rows.described()
    np.testing.assert_allclose(vectors[:, rows.rows[kept]], k[:, kept])
    np.testing.assert_allclose(shares, np.bincount(rows.rows[kept], power[kept]) / power.sum(), rtol=1e-6)
    assert (shares[1:] <= 1.5 * np.minimum.accumulate(shares)[:-1]).all()  # falling, to half an octave


@pytest.mark.parametrize("retardation", [False, True])
@pytest.mark.parametrize(("model", "share"), [("dipole", 2e-6), ("white-line", 5e-4), ("atomic", 2e-3)])
@pytest.mark.parametrize("through_python", [False, True])
def test_contraction_is_the_form_factor_s_matrix(rng, model, share, retardation, through_python):
    """The shares are the errors of the compiled forms' own tables."""
    form, (k_in, k_out) = form_factor(model, retardation), (wavevectors(rng, 21), wavevectors(rng, 13, 0.6))
    incoming, outgoing = (sums.Rows(k, rng.random(k.shape[1]), ORIGIN, 0.0, 0.0) for k in (k_in, k_out))
    x, by_row = rng.normal(size=(8, 21)), np.zeros((8, incoming.stride), np.float32)
    by_row[:, incoming.rows] = x
    y, by_outgoing_row = rng.normal(size=(4, 13)), np.zeros((4, outgoing.stride), np.float32)
    by_outgoing_row[:, outgoing.rows] = y
    compiled = sums.Form(form.amplitudes, form.blocks * form.channels) if through_python else form.compiled()
    for alike in False, True:
        contraction = sums.Contraction([compiled] * 2, np.array([0.01, -0.03]), NORMAL, alike)
        found = contraction.apply(incoming, by_row, outgoing, 0.0, 0.0, True)[..., outgoing.rows]
        expected = [(f_phg(form, k_in, k_out, shift) @ x.T).swapaxes(1, 2) for shift in (0.01, -0.03)]
        close(found, np.array(expected), 2e-6 if through_python else share)
        found = contraction.apply(outgoing, by_outgoing_row, incoming, 0.0, 0.0, False)[..., incoming.rows]
        expected = [y @ f_phg(form, k_in, k_out, shift) for shift in (0.01, -0.03)]
        close(found, np.array(expected), 2e-6 if through_python else share)


def test_the_brightest_rows_are_the_first_ones(rng):
    k, power = wavevectors(rng, 40), 0.5 ** np.arange(40)
    rows, others = sums.Rows(k, power, ORIGIN, 0.0, 0.0), sums.Rows(k + 0.3, power, ORIGIN, 0.0, 0.0)
    bright = rows.brightest(0.5**11.5)
    assert (bright.count, bright.stride, rows.brightest(1.0).count) == (16, 16, 8)
    contraction = sums.Contraction([form_factor("dipole", True).compiled()], np.zeros(1), NORMAL, False)
    x = rng.normal(size=(4, others.stride)).astype(np.float32)
    whole, head = (contraction.apply(others, x, one, 0.0, 0.0, True) for one in (rows, bright))
    np.testing.assert_array_equal(head, whole[..., :16])


@pytest.mark.parametrize("outgoing", [False, True])
@pytest.mark.parametrize(("kind", "decay"), [(float, 0), (complex, 0), (complex, 0.01)])
def test_sampled_amplitudes(rng, kind, decay, outgoing):
    waves, thickness = Waves(rng, 19, 6, 2, kind, decay, own=0.5), np.array([310.0, 20.0, 77.0])
    found = waves.kernel.sampled(thickness, 5, 3, outgoing)[:, :, :18].reshape(5, 2, 3, 3, 2, -1)
    fractions = (np.arange(5)[:, None] + 5 * np.arange(3) + 0.5) / 15
    paths = np.multiply.outer(thickness, 1 - fractions if outgoing else fractions)
    into_rows = np.eye(waves.kernel.stride)[waves.kernel.rows]
    expected = np.einsum("ugtsd,gr->sutdr", waves.at(paths.ravel()).reshape(2, 19, 3, 5, 3), into_rows)
    close(found[..., 0, :] + 1j * found[..., 1, :], expected)


LINES = {
    "one": lambda: ([Dipole()], [0.0]),
    "L3 and L2": lambda: ([Dipole()] * 2, [0.005, -0.005]),
    "retarded": lambda: ([RETARDED, Dipole(0.37, 0.7)], [0.005, -0.005]),
    "ten channels": lambda: ([form_factor("white-line", False)], [0.0]),
    "blocks": lambda: ([form_factor("atomic", False)], [0.0]),
}
SHARES, THICKNESS = np.array([[0.2, 0, 0.5], [0, 0.3, 0]]), np.array([90.0, 0.4, 230.0])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(300)


def allowed(lines):
    return 2e-3 if lines in ("ten channels", "blocks") else 5e-5


@pytest.mark.parametrize("lines", LINES)
@pytest.mark.parametrize(("kind", "decay"), [(float, 0), (complex, 0), (complex, 0.01)])
def test_closed_depth_integral(rng, lines, kind, decay):
    forms, shifts = LINES[lines]()
    first = [Waves(rng, beams, 7, 3, kind, decay) for beams in (19, 8)]
    second = Waves(rng, 11, 10, 3, kind, decay, loss=0.6)
    found = summer(forms, shifts, THICKNESS, SHARES).over_depth(
        [waves.kernel for waves in first], second.kernel
    )
    for values, waves in zip(found, first, strict=True):
        expected = packed_r(forms, shifts, waves, second, SHARES, THICKNESS, (NODES + 1) / 2, WEIGHTS / 2)
        close(values.reshape(expected.shape), expected, allowed(lines))


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("decay", [0, 0.01])
def test_incoherent_beams_add_as_intensities(rng, side, decay):
    """Their true frequencies are equal, so nothing but the flag keeps them from interfering."""
    pair = [Waves(rng, 11, 4, 3, complex, decay, loss=0.6 * n) for n in (0, 1)]
    beams, own = pair[side], random(rng, 11)
    beams.diads, beams.own_gamma = 0 * beams.diads, np.full(11, 0.05 + 0.5j * decay)
    expected = 0
    for beams.own in np.diag(own):
        expected += packed_r([Dipole()], [0.0], *pair, SHARES, THICKNESS, (NODES + 1) / 2, WEIGHTS / 2)
    parts = beams.gamma, beams.diads, own, beams.own_gamma, beams.phases
    beams.kernel = sums.Wave(beams.k, *parts, ORIGIN, 0.0, 0.0, 1e-4, False)
    summed = summer([Dipole()], [0.0], THICKNESS, SHARES)
    close(summed.over_depth([pair[0].kernel], pair[1].kernel).reshape(expected.shape), expected, 5e-5)
    incoming = [sums.Samples(pair[0].kernel, THICKNESS, 101, 4, False, slot) for slot in range(101)]
    sampled = summed.at_depths(incoming, sums.Samples(pair[1].kernel, THICKNESS, 101, 4, True, -1))
    close(sampled.mean(axis=0).reshape(expected.shape), expected, 0.01)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(("kind", "decay"), [(float, 0), (complex, 0), (complex, 0.01)])
@pytest.mark.parametrize("extra", [{"own": 0.7}, {"faint": 0.01}])
def test_own_and_faint_waves_meet_the_other_field_s_bright_ones(rng, side, kind, decay, extra):
    """Two such waves never meet, so with them on one side alone nothing is left out."""
    pair = [
        Waves(
            rng, beams, 14 if i == side else 7, 3, kind, decay, loss=0.6 * i, **(extra if i == side else {})
        )
        for i, beams in enumerate((19, 11))
    ]
    assert (pair[side].kernel.bright < 14) == ("faint" in extra)
    found = summer([RETARDED], [0.0], THICKNESS, SHARES).over_depth([pair[0].kernel], pair[1].kernel)
    expected = packed_r([RETARDED], [0.0], *pair, SHARES, THICKNESS, (NODES + 1) / 2, WEIGHTS / 2)
    close(found[0].reshape(expected.shape), expected, 1e-4)


@pytest.mark.parametrize("lines", LINES)
@pytest.mark.parametrize(("kind", "decay"), [(float, 0), (complex, 0.01)])
def test_mean_over_a_slot_s_depths(rng, lines, kind, decay):
    (forms, shifts), slots = LINES[lines](), np.array([4, 1])
    first = [Waves(rng, beams, 7, 3, kind, decay, own=0.4) for beams in (19, 8)]
    second = Waves(rng, 27, 5, 3, kind, decay, own=0.4, loss=0.6)
    found = summer(forms, shifts, THICKNESS, SHARES).at_depths(
        [
            sums.Samples(waves.kernel, THICKNESS, 5, 3, False, slot)
            for waves, slot in zip(first, slots, strict=True)
        ],
        sums.Samples(second.kernel, THICKNESS, 5, 3, True, -1),
    )
    for values, waves, slot in zip(found, first, slots, strict=True):
        fractions = (slot + 5 * np.arange(3) + 0.5) / 15
        expected = packed_r(forms, shifts, waves, second, SHARES, THICKNESS, fractions, np.full(3, 1 / 3))
        close(values.reshape(expected.shape), expected, allowed(lines))
