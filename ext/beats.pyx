"""The part of the depth integral that is the same for every thickness (mpibloch/methods/beats.py)."""

import numpy as np
from libc.math cimport fabs

from checks cimport require
from dispatch cimport number, source, target, vectorised
from linear cimport multiply


cdef vectorised real_inverses(Py_ssize_t n, source beat, source beats, double tiny, target inverses,
                              int* coinciding) noexcept nogil:
    """1/(beat − beats), or zero where the two coincide."""
    cdef Py_ssize_t i, count = 0
    cdef double gap
    for i in range(n):
        gap = beat[0] - beats[i]
        count += fabs(gap) < tiny
        inverses[i] = 0 if fabs(gap) < tiny else 1 / gap
    coinciding[0] = count


cdef vectorised complex_inverses(Py_ssize_t n, source beat, source beats, double tiny, target inverses,
                                 int* coinciding) noexcept nogil:
    cdef Py_ssize_t i, count = 0
    cdef double re, im, norm
    for i in range(n):
        re, im = beat[0] - beats[2 * i], beat[1] - beats[2 * i + 1]
        count += fabs(re) + fabs(im) < tiny
        norm = 0 if fabs(re) + fabs(im) < tiny else 1 / (re * re + im * im)
        inverses[2 * i], inverses[2 * i + 1] = re * norm, -im * norm
    coinciding[0] = count


def strengths(number[:, :, ::1] amplitudes, Py_ssize_t channels, number[::1] own_beats,
              number[:, ::1] other_beats, double tiny):
    """Σ_lm B[j, c, l] B[k, c′, m]* / (own_beats[pair] − other_beats[m, l]) for each pair j ≤ k, row by row.

    `amplitudes` is B as [j, (set, c), l]. Returns that as [pair, set, c, c′]; and the same without the
    denominator, for the terms left out because it is below `tiny`. The pairs j = k count half.
    """
    cdef int planes = amplitudes.shape[1], n = amplitudes.shape[2], coinciding
    cdef Py_ssize_t waves = amplitudes.shape[0], pair = 0, j, k, l, m, s, c, d
    if own_beats.shape[0] != waves * (waves + 1) // 2 or other_beats.shape[0] != n or other_beats.shape[1] != n:
        raise ValueError("the beats do not match the amplitudes")
    require(0 < channels <= planes and planes % channels == 0 and n > 0, "the planes must be whole sets of channels")
    dtype = float if number is double else complex
    result = np.zeros((2, own_beats.shape[0], planes // channels, channels, channels), dtype)
    cdef number[:, :, :, ::1] apart = result[0], together = result[1]
    cdef number[:, :, ::1] conjugates = np.conjugate(amplitudes)
    cdef number[:, ::1] inverses = np.empty((n, n), dtype), half_sums = np.empty((planes, n), dtype)
    cdef number total
    cdef double weight
    with nogil:
        for j in range(waves):
            for k in range(j, waves):
                weight = 0.5 if j == k else 1
                if number is double:
                    real_inverses(n * n, &own_beats[pair], &other_beats[0, 0], tiny, &inverses[0, 0], &coinciding)
                else:
                    complex_inverses(n * n, <double*>&own_beats[pair], <double*>&other_beats[0, 0], tiny,
                                     <double*>&inverses[0, 0], &coinciding)
                multiply(1 if number is double else 2, "N", n, planes, n, weight, <double*>&inverses[0, 0], n,
                         <double*>&conjugates[k, 0, 0], 0, <double*>&half_sums[0, 0])
                for s in range(planes // channels):
                    for c in range(channels):
                        for d in range(channels):
                            total = 0
                            for l in range(n):
                                total = total + amplitudes[j, s * channels + c, l] * half_sums[s * channels + d, l]
                            apart[pair, s, c, d] = total
                for m in range(n if coinciding else 0):
                    for l in range(n):
                        if inverses[m, l] != 0:
                            continue
                        for s in range(planes // channels):
                            for c in range(channels):
                                total = weight * amplitudes[j, s * channels + c, l]
                                for d in range(channels):
                                    together[pair, s, c, d] = (
                                        together[pair, s, c, d] + total * conjugates[k, s * channels + d, m]
                                    )
                pair += 1
    return result[0], result[1]
