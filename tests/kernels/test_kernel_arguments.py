"""A kernel refuses arrays of the wrong length or layout, or else gives what it gives for the right layout."""

import numpy as np
import pytest

from mpibloch.kernels import beams, beats, depth, dressing, eigen, mats, sums

rng = np.random.default_rng(2)


def real(*shape):
    return 0.1 + rng.random(shape)


def cplx(*shape):
    return real(*shape) + 1j * real(*shape)


def single(*shape):
    return real(*shape).astype(np.float32)


K, Z, ORDER = np.array([0.1, 0.2, 50]), np.array([0.0, 0, 1]), np.arange(6)
TABLES, SCALES, EXCITATION, BEAMS = 0.01 * single(1, 11), real(6), real(6), real(3, 6)
LISTS = mats.sorted_diads(np.asfortranarray(real(6, 4)), 0.2)
WAVE = real(3, 6), real(5), cplx(6, 5), cplx(6), real(6), cplx(2, 6)
THICKNESS, SHARES = real(3), real(1, 2)


def couplings():
    return dressing.Couplings(TABLES, ORDER, 5 - ORDER, SCALES)


def dressed(gamma, vectors, emphasis):
    steps = dressing.Dressing(couplings(), EXCITATION, np.eye(6, dtype=complex)[0], 0.1)
    steps.bethe(ORDER[:3])
    return steps.dress(gamma, vectors, emphasis, 0.0)


def filled(*arguments):
    table = beams.CodeTable(6)
    table.insert(np.arange(-6, 7), np.arange(13) + 0j)
    table.fill(*arguments[:-1], matrix := arguments[-1].copy("K"))
    return matrix


def added(factors, lines, grid):
    depth.add_product(factors, lines, grid := grid.copy("K"), 0)
    return grid


def wave(*arguments, origin=0.0):
    return sums.Wave(*arguments, origin, 0.0, 0.0, 1e-4, True)


def contraction(shifts=Z[:1], normal=Z):
    return sums.Contraction([sums.DipoleForm(0.0, 0.0)], shifts, normal, True)


def sampled(wave, outgoing, slot):
    return sums.Samples(wave, THICKNESS, 3, 2, outgoing, slot)


def summer(shares=SHARES):
    return sums.Sums(contraction(), 3, THICKNESS, shares, lambda accuracy: np.full(6, 1e-9))


FIRST, SECOND = wave(*WAVE), wave(*WAVE, origin=2.0)
SAMPLES = FIRST.sampled(THICKNESS, 2, 2, False)
# A call, its arrays, and the (array, axis) whose length nothing else fixes.
CALLS = {
    "select": (lambda *a: beams.select(*a, np.inf, 3), [BEAMS, real(6), K, Z], []),
    "kinematics": (lambda *a: beams.kinematics(*a, True), [BEAMS, ORDER, K, Z], [(1, 0)]),
    "insert": (beams.CodeTable(9).insert, [ORDER, cplx(6)], []),
    "fill": (filled, [ORDER, real(6), ORDER[:4], real(4), np.zeros((6, 4), order="F")], []),
    "strengths": (
        lambda b, *a: beats.strengths(b, 3, *a, 1e-9),
        [real(3, 6, 4), real(6), real(4, 4)],
        [],
    ),
    "spread": (
        lambda *a: depth.spread(*a, 40),
        [real(2, 3, 5), 20 + real(5), real(3), cplx(5), cplx(3), real(12, 8)],
        [(0, 0)],
    ),
    "add_product": (added, [real(4, 6), real(3, 2, 5, 9), real(4, 5, 9)], [(1, 3)]),
    "spectrum": (lambda grid: depth.spectrum(grid, 16), [real(3, 2, 4, 9)], [(0, 0), (0, 2), (0, 3)]),
    "gram": (lambda *a: depth.gram(*a, 3), [cplx(2, 6, 16), real(2, 32), np.array([16, 8])], []),
    "emphasis": (dressing.emphasis, [BEAMS, real(6), real(2, 3, 4), real(4)], [(2, 0)]),
    "extents": (dressing.extents, [ORDER, real(3, 3)], [(0, 0)]),
    "places": (dressing.places, [ORDER, ORDER[:3]], [(0, 0)]),
    "Couplings": (lambda *a: dressing.Couplings(*a).times(np.eye(6)), [TABLES, ORDER, 5 - ORDER, SCALES], []),
    "times": (couplings().times, [real(6, 3)], [(0, 1)]),
    "Dressing": (lambda *a: dressing.Dressing(couplings(), *a, 0.1).estimate(0.01), [real(6), cplx(6)], []),
    "dress": (dressed, [real(3), np.asfortranarray(real(3, 3)), real(6)], []),
    "symmetric": (lambda h: eigen.symmetric(h.copy("K")), [np.asfortranarray(real(4, 4))], []),
    "hermitian": (lambda h: eigen.hermitian(h.copy("K")), [np.asfortranarray(cplx(4, 4))], []),
    "general": (lambda h: eigen.general(h.copy("K")), [np.asfortranarray(cplx(4, 4))], []),
    "solve": (eigen.solve, [cplx(4, 4), real(4)], []),
    "sorted_diads": (lambda a: mats.sorted_diads(a, 0.2), [np.asfortranarray(real(6, 4))], [(0, 0), (0, 1)]),
    "sorted_quadruples": (
        lambda *a: mats.sorted_quadruples(a[:4], LISTS, *a[4:], 0.1, True, 10**6),
        [*LISTS, BEAMS, BEAMS + 2],
        [],
    ),
    "partners": (lambda w: mats.partners(w, 0.1), [np.sort(real(9))[::-1].copy()], [(0, 0)]),
    "octuple_sum": (
        mats.octuple_sum,
        [np.full(6, 6), cplx(6), np.tile(ORDER, (3, 1)).T.astype(np.int32, order="C")]
        + [cplx(6, 2, 3), cplx(6), cplx(6), THICKNESS],
        [(3, 1), (3, 2), (6, 0)],
    ),
    "dipole": (lambda q, shift: sums.dipole(q, 0.0, shift), [BEAMS, K], [(0, 1)]),
    "RadialForm": (lambda a: sums.RadialForm(0.0, 0.0, a).planes, [single(len(sums.TABLE_Q))], []),
    "WhiteLineForm": (lambda a: sums.WhiteLineForm(0.0, 0.0, a).planes, [single(len(sums.TABLE_Q), 2)], []),
    "AxialForm": (
        lambda *a: sums.AxialForm(*a, 0.0).planes,
        [single(len(sums.TABLE_Q), 2, 8), ORDER.astype(np.intc)],
        [(1, 0)],
    ),
    "Rows": (lambda *a: sums.Rows(*a, 0.0, 0.0, 0.0).described(), [BEAMS, real(6)], []),
    "Wave": (lambda *a: wave(*a).sampled(THICKNESS, 2, 2, True), WAVE, [(5, 0)]),
    "Contraction": (
        lambda x, *a: contraction(*a).apply(FIRST, x, SECOND, 0.0, 0.0, True),
        [single(4, 8), Z[:1], Z],
        [],
    ),
    "over_depth": (lambda shares: summer(shares).over_depth([FIRST], SECOND), [SHARES], [(0, 0)]),
    "at_depths": (
        lambda shares: summer(shares).at_depths([sampled(FIRST, False, 1)], sampled(SECOND, True, -1)),
        [SHARES],
        [(0, 0)],
    ),
}


def with_one(arrays, index, other):
    return [other if i == index else array for i, array in enumerate(arrays)]


@pytest.mark.parametrize("name", CALLS)
def test_a_short_array_is_refused(name):
    call, arrays, free = CALLS[name]
    call(*arrays)
    for index, array in enumerate(arrays):
        for axis in range(array.ndim):
            if (index, axis) not in free:
                short = np.array(np.delete(array, -1, axis), order="C" if array.flags.c_contiguous else "F")
                with pytest.raises(ValueError):
                    call(*with_one(arrays, index, short))
                    pytest.fail(f"array {index} was short along axis {axis}")


@pytest.mark.parametrize("name", CALLS)
def test_another_layout_is_refused_or_read_rightly(name):
    call, arrays, _ = CALLS[name]
    expected = call(*arrays)
    for index, array in enumerate(arrays):
        gapped = np.repeat(array, 2, axis=-1)[..., ::2]
        for other in array.copy("C"), array.copy("F"), gapped, array[::-1].copy()[::-1]:
            try:
                found = call(*with_one(arrays, index, other))
            except (ValueError, TypeError):
                continue
            np.testing.assert_equal(found, expected)


def test_the_steps_of_a_dressing_keep_their_order():
    steps = dressing.Dressing(couplings(), EXCITATION, np.eye(6, dtype=complex)[0], 0.1)
    for step in lambda: steps.project(0.0, 1.0, 0.0), lambda: steps.bethe(ORDER + 1):
        with pytest.raises(ValueError):
            step()
