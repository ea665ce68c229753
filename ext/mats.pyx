"""Term selection by sorted lists, and the streamed sum over octuples (ATS and MATS)."""

import numpy as np
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memset

from checks cimport require, within
from dispatch cimport doubles, number, source, target, vectorised

cdef enum:
    BLOCK = 256  # quadruples that stay in the first-level cache
    LANES = 4  # of `doubles`
    DIGIT_BITS = 11


cdef object descending(const double[::1] values):
    """The stable order of positive values, largest first.

    A radix sort on their leading 32 bits leaves only near-ties out of order, which insertion then mends.
    """
    cdef Py_ssize_t n = values.shape[0], i, total, count, place, digit, shift
    result = np.empty(n, np.int32)
    cdef int32_t[::1] order = result
    cdef uint64_t[:, ::1] room = np.empty((2, n + 1), np.uint64)
    cdef uint64_t* keys = &room[0, 0]  # the leading bits, and below them the index
    cdef uint64_t* spare = &room[1, 0]
    cdef Py_ssize_t starts[1 << DIGIT_BITS]
    cdef uint64_t mask = (1 << DIGIT_BITS) - 1
    cdef int32_t index
    with nogil:
        for i in range(n):
            keys[i] = ~(<const uint64_t*>&values[i])[0] >> 32 << 32 | i
        for digit in range(3):
            shift = 32 + digit * DIGIT_BITS
            memset(starts, 0, sizeof(starts))
            for i in range(n):
                starts[keys[i] >> shift & mask] += 1
            total = 0
            for i in range(1 << DIGIT_BITS):
                count = starts[i]
                starts[i] = total
                total += count
            for i in range(n):
                spare[starts[keys[i] >> shift & mask]] = keys[i]
                starts[keys[i] >> shift & mask] += 1
            keys, spare = spare, keys
        for i in range(n):
            index, place = <int32_t>keys[i], i
            while place > 0 and keys[place - 1] >> 32 == keys[i] >> 32 and values[order[place - 1]] < values[index]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = index
    return result


cdef inline double squared(number value) noexcept nogil:
    if number is double:
        return value * value
    else:
        return value.real * value.real + value.imag * value.imag


def sorted_diads(const number[::1, :] diads, double threshold):
    """The diads above the threshold, beam by beam and largest first in each.

    Returns each beam's start in the lists (and their end), and the lists: size, value and Bloch wave.
    """
    cdef Py_ssize_t beams = diads.shape[0], g, j, i, n = 0
    cdef double least = threshold * threshold
    beam_starts = np.zeros(beams + 1, np.int64)
    cdef int64_t[::1] starts = beam_starts
    with nogil:
        for j in range(diads.shape[1]):
            for g in range(beams):
                starts[g + 1] += squared(diads[g, j]) > least
        for g in range(beams):
            starts[g + 1] += starts[g]
    cdef double[::1] found_sizes = np.empty(starts[beams])
    cdef int32_t[:, ::1] found = np.empty((starts[beams], 2), np.int32)
    with nogil:
        for j in range(diads.shape[1]):
            for g in range(beams):
                if squared(diads[g, j]) > least:
                    found_sizes[n] = sqrt(squared(diads[g, j]))
                    found[n, 0], found[n, 1] = g, j
                    n += 1
    lists = np.empty(n), np.empty(n, complex), np.empty(n, np.int32)
    cdef double[::1] sizes = lists[0]
    cdef double complex[::1] values = lists[1]
    cdef int32_t[::1] waves = lists[2], order = descending(found_sizes)
    cdef int64_t[::1] places = beam_starts.copy()
    with nogil:
        for i in range(n):
            g, j = found[order[i], 0], found[order[i], 1]
            sizes[places[g]], values[places[g]], waves[places[g]] = found_sizes[order[i]], diads[g, j], j
            places[g] += 1
    return (beam_starts, *lists)


cdef inline double distance_squared(const double[:, ::1] k_in, Py_ssize_t g,
                                    const double[:, ::1] k_out, Py_ssize_t h) noexcept nogil:
    return (k_out[0, h] - k_in[0, g]) ** 2 + (k_out[1, h] - k_in[1, g]) ** 2 + (k_out[2, h] - k_in[2, g]) ** 2


cdef int check_lists(lists, const double[:, ::1] k) except -1:
    cdef const int64_t[::1] starts = lists[0]
    return require(k.shape[0] == 3 and 0 < k.shape[1] == starts.shape[0] - 1
                   and len(lists[1]) == len(lists[2]) == len(lists[3]) and within(starts, 0, len(lists[1]) + 1),
                   "the lists of diads do not fit their beams")


def sorted_quadruples(incoming, outgoing, const double[:, ::1] k_in, const double[:, ::1] k_out,
                      double p_min, bint weigh_by_q, int64_t limit, Py_ssize_t room=0):
    """The quadruples with w > p_min, largest first, from two results of `sorted_diads`.

    Returns w, a_gj b_hl, the indices [j, l, pair], the pairs [g, h], and each pair's largest w;
    or None if there are more than `limit`. If `room` holds them one pass is enough, and else it only counts.
    """
    cdef const int64_t[::1] in_starts = incoming[0], out_starts = outgoing[0]
    cdef const double[::1] in_sizes = incoming[1], out_sizes = outgoing[1]
    cdef const double complex[::1] in_values = incoming[2], out_values = outgoing[2]
    cdef const int32_t[::1] in_waves = incoming[3], out_waves = outgoing[3]
    check_lists(incoming, k_in)
    check_lists(outgoing, k_out)
    cdef double[::1] w, pair_w
    cdef int32_t[:, ::1] found, pairs  # a quadruple is found as its two diads and its pair
    cdef Py_ssize_t g, h, a, b, i, n, pair
    cdef double direct = distance_squared(k_in, 0, k_out, 0), q_squared, factor = 1, largest
    while True:
        w, found = np.empty(room), np.empty((room, 3), np.int32)
        pairs, pair_w = np.empty((room, 2), np.int32), np.empty(room)
        n = pair = 0
        with nogil:
            for g in range(in_starts.shape[0] - 1):
                if in_starts[g] == in_starts[g + 1] or n > limit:
                    continue
                for h in range(out_starts.shape[0] - 1):
                    if out_starts[h] == out_starts[h + 1] or n > limit:
                        continue
                    largest = in_sizes[in_starts[g]] * out_sizes[out_starts[h]]
                    if weigh_by_q:
                        q_squared = distance_squared(k_in, g, k_out, h)
                        if largest * largest * direct < 0.5 * p_min * p_min * q_squared:  # spares the root
                            continue
                        factor = sqrt(direct / q_squared)
                    if not largest * factor > p_min:
                        continue
                    for a in range(in_starts[g], in_starts[g + 1]):
                        b = out_starts[h]
                        while b < out_starts[h + 1] and in_sizes[a] * out_sizes[b] * factor > p_min:
                            if n < room:
                                w[n] = in_sizes[a] * out_sizes[b] * factor
                                found[n, 0], found[n, 1], found[n, 2] = a, b, pair
                            n += 1
                            b += 1
                        if b == out_starts[h]:
                            break
                    if n <= room:
                        pairs[pair, 0], pairs[pair, 1], pair_w[pair] = g, h, largest * factor
                    pair += 1
        if n > limit:
            return None
        if n <= room:
            break
        room = n
    cdef int32_t[::1] order = descending(w[:n])
    cdef double[::1] sorted_w = np.empty(n)
    cdef int32_t[:, ::1] indices = np.empty((n, 3), np.int32)
    with nogil:
        for i in range(n):  # in one loop, so that the two misses of the cache overlap
            sorted_w[i] = w[order[i]]
            for b in range(3):
                indices[i, b] = found[order[i], b]
    w, found, order = None, None, None  # before the values come, to keep a rank's peak memory down
    cdef double complex[::1] values = np.empty(n, complex)
    with nogil:
        for i in range(n):
            a, b = indices[i, 0], indices[i, 1]
            values[i], indices[i, 0], indices[i, 1] = in_values[a] * out_values[b], in_waves[a], out_waves[b]
    return tuple(map(np.asarray, (sorted_w, values, indices, pairs[:pair], pair_w[:pair])))


def partners(const double[::1] w, double p_min):
    """For each entry of a descending list, how many entries give w w′ > p_min with it."""
    cdef Py_ssize_t i, end = w.shape[0]
    result = np.empty(end, np.int64)
    cdef int64_t[::1] counts = result
    with nogil:
        for i in range(w.shape[0]):
            while end > 0 and not w[i] * w[end - 1] > p_min:
                end -= 1
            counts[i] = end
    return result


cdef vectorised thickness_function(Py_ssize_t n, source outer, source inner, double t,
                                   target real, target imag) noexcept nogil:
    """T = (P P′* − Q Q′*) / ix with x = (ω − ω′*) t, and its series where x vanishes.

    P and Q are a quadruple's phases at the exit and the entrance. `outer` holds Re and Im of ω, P and Q
    of one quadruple, and `inner` the same six as rows of a block.
    """
    cdef Py_ssize_t i
    cdef double x_re, x_im, p_re, p_im, q_re, q_im, norm, f_re, f_im, s_re, s_im
    cdef bint small
    for i in range(n):
        x_re = (outer[0] - inner[i]) * t
        x_im = (outer[1] + inner[BLOCK + i]) * t
        p_re = outer[2] * inner[2 * BLOCK + i] + outer[3] * inner[3 * BLOCK + i]
        p_im = outer[3] * inner[2 * BLOCK + i] - outer[2] * inner[3 * BLOCK + i]
        q_re = outer[4] * inner[4 * BLOCK + i] + outer[5] * inner[5 * BLOCK + i]
        q_im = outer[5] * inner[4 * BLOCK + i] - outer[4] * inner[5 * BLOCK + i]
        norm = x_re * x_re + x_im * x_im
        small = norm < 1e-5
        norm = 1 / (norm + 1e-300)
        f_re = 0.5 + (x_re * x_re - x_im * x_im) * (1.0 / 24) if small else -x_im * norm
        f_im = x_re * x_im * (1.0 / 12) if small else -x_re * norm
        s_re = p_re + q_re if small else p_re - q_re
        s_im = p_im + q_im if small else p_im - q_im
        real[i] = f_re * s_re - f_im * s_im
        imag[i] = f_re * s_im + f_im * s_re


cdef vectorised project(Py_ssize_t n, Py_ssize_t columns, source real, source imag, source x,
                        target sums) noexcept nogil:
    """sums[c] = Σ_i T_i x[c, i]*, with n a multiple of LANES."""
    cdef Py_ssize_t c, i
    cdef const doubles* t_re = <const doubles*>real
    cdef const doubles* t_im = <const doubles*>imag
    cdef const doubles* x_re
    cdef const doubles* x_im
    cdef doubles rr, ii, ir, ri
    cdef double lanes[2 * LANES]
    for c in range(columns):
        x_re, x_im = <const doubles*>(x + 2 * BLOCK * c), <const doubles*>(x + 2 * BLOCK * c + BLOCK)
        rr, ii, ir, ri = t_re[0] * x_re[0], t_im[0] * x_im[0], t_im[0] * x_re[0], t_re[0] * x_im[0]
        for i in range(1, n // LANES):
            rr, ii = rr + t_re[i] * x_re[i], ii + t_im[i] * x_im[i]
            ir, ri = ir + t_im[i] * x_re[i], ri + t_re[i] * x_im[i]
        (<doubles*>lanes)[0], (<doubles*>lanes)[1] = rr + ii, ir - ri
        sums[2 * c] = (lanes[0] + lanes[2]) + (lanes[1] + lanes[3])
        sums[2 * c + 1] = (lanes[4] + lanes[6]) + (lanes[5] + lanes[7])


def octuple_sum(const int64_t[::1] reach, const double complex[::1] values, const int32_t[:, ::1] indices,
                const double complex[:, :, ::1] amplitudes, const double complex[::1] gamma_in,
                const double complex[::1] gamma_out, const double[::1] thickness):
    """R[t, set, c, c′], summed over the octuples (o, i) with i < reach[o], none of which is stored.

    `amplitudes` is [pair, set, c]. The sum is Hermitian, so only i ≥ o is visited.
    """
    cdef Py_ssize_t sets = amplitudes.shape[1], channels = amplitudes.shape[2], columns = sets * channels
    cdef Py_ssize_t outers = 0, block, start, size, t, o, i, s, c, d, first, end, padded
    cdef Py_ssize_t used = reach[0] if reach.shape[0] else 0
    cdef bint known = (indices.shape[1] == 3 and reach.shape[0] == values.shape[0] == indices.shape[0] >= used
                       and within(reach, 0, used + 1))
    for i in range(used if known else 0):
        known &= (0 <= indices[i, 0] < gamma_in.shape[0] and 0 <= indices[i, 1] < gamma_out.shape[0]
                  and 0 <= indices[i, 2] < amplitudes.shape[0])
    require(known, "each quadruple needs a reach, a value, and the indices of its two waves and its pair")
    half = np.zeros((thickness.shape[0], sets, channels, channels), complex)
    cdef double complex[:, :, :, ::1] matrix = half
    cdef const double complex[:, ::1] exit_in = np.exp(1j * np.outer(thickness, gamma_in))
    cdef const double complex[:, ::1] exit_out = np.exp(1j * np.outer(thickness, gamma_out))
    cdef double[:, :, ::1] x = np.zeros((columns, 2, BLOCK))
    cdef double[:, ::1] inner = np.zeros((6, BLOCK)), function = np.zeros((2, BLOCK))
    cdef double complex[:, ::1] sums = np.empty((sets, channels), complex)
    cdef double complex outer[3]
    cdef double complex term
    with nogil:
        while outers < reach.shape[0] and reach[outers] > outers:
            outers += 1
        for block in range((reach[0] + BLOCK - 1) // BLOCK if outers else 0):
            start = block * BLOCK
            size = min(<Py_ssize_t>BLOCK, reach[0] - start)
            for i in range(size):
                term = gamma_in[indices[start + i, 0]] - gamma_out[indices[start + i, 1]]
                inner[0, i], inner[1, i] = term.real, term.imag
                for s in range(sets):
                    for c in range(channels):
                        term = values[start + i] * amplitudes[indices[start + i, 2], s, c]
                        x[s * channels + c, 0, i], x[s * channels + c, 1, i] = term.real, term.imag
            for t in range(thickness.shape[0]):
                for i in range(size):
                    term = exit_in[t, indices[start + i, 0]]
                    inner[2, i], inner[3, i] = term.real, term.imag
                    term = exit_out[t, indices[start + i, 1]]
                    inner[4, i], inner[5, i] = term.real, term.imag
                for o in range(min(outers, start + size)):
                    end = min(reach[o] - start, size)
                    if end <= 0:
                        break
                    outer[0] = gamma_in[indices[o, 0]] - gamma_out[indices[o, 1]]
                    outer[1] = exit_in[t, indices[o, 0]]
                    outer[2] = exit_out[t, indices[o, 1]]
                    padded = (end + LANES - 1) // LANES * LANES
                    thickness_function(padded, <double*>outer, &inner[0, 0], thickness[t],
                                       &function[0, 0], &function[1, 0])
                    for i in range(end, padded):
                        function[0, i] = function[1, i] = 0
                    first = o - start
                    for i in range(first):
                        function[0, i] = function[1, i] = 0
                    if first >= 0:
                        function[0, first] /= 2
                        function[1, first] /= 2
                    project(padded, columns, &function[0, 0], &function[1, 0], &x[0, 0, 0],
                            <double*>&sums[0, 0])
                    for s in range(sets):
                        for c in range(channels):
                            term = values[o] * amplitudes[indices[o, 2], s, c]
                            for d in range(channels):
                                matrix[t, s, c, d] = matrix[t, s, c, d] + term * sums[s, d]
    return half + half.swapaxes(2, 3).conj()
