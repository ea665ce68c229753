"""The inner loops of the depth integral by non-uniform FFT; see mpibloch/methods/depth.py."""

import numpy as np
from libc.stdint cimport int64_t
from scipy.linalg.cython_blas cimport dgemm

from checks cimport require, within
from dispatch cimport doubles, number, source, target, vectorised

cdef enum:
    WIDTH = 8  # bins that one frequency is spread over
    TERMS = 12  # of the polynomial that gives their weights
    CHUNK = 256
    STRIDE = 16

KERNEL_WIDTH, KERNEL_TERMS = WIDTH, TERMS


cdef vectorised real_weights(Py_ssize_t n, source offsets, source polynomial, target weights) noexcept nogil:
    cdef Py_ssize_t j, term
    cdef const doubles* terms = <const doubles*>polynomial
    cdef doubles low, high  # the WIDTH weights
    for j in range(n):
        low, high = terms[0], terms[1]
        for term in range(1, TERMS):
            low, high = low * offsets[j] + terms[2 * term], high * offsets[j] + terms[2 * term + 1]
        (<doubles*>weights)[2 * j], (<doubles*>weights)[2 * j + 1] = low, high


cdef vectorised complex_weights(Py_ssize_t n, source real, source imag, source polynomial,
                                target real_part, target imag_part) noexcept nogil:
    cdef Py_ssize_t j, term, half
    cdef const doubles* terms = <const doubles*>polynomial
    cdef doubles re, im
    for j in range(n):
        for half in range(2):
            re, im = terms[half] * real[j] + terms[2 + half], terms[half] * imag[j]
            for term in range(2, TERMS):
                re, im = re * real[j] - im * imag[j] + terms[2 * term + half], re * imag[j] + im * real[j]
            (<doubles*>real_part)[2 * j + half], (<doubles*>imag_part)[2 * j + half] = re, im


cdef vectorised deposit(Py_ssize_t n, const int64_t* bins, source w_re, source w_im, source real, source imag,
                        target line_re, target line_im) noexcept nogil:
    cdef Py_ssize_t turn, step, j, half
    cdef doubles* sum_re
    cdef doubles* sum_im
    cdef doubles re, im
    # Neighbours share bins, and a load that straddles the last store stalls; so visit them in strides.
    for turn in range(STRIDE):
        for step in range((n - turn + STRIDE - 1) // STRIDE):
            j = turn + step * STRIDE
            sum_re, sum_im = <doubles*>(line_re + bins[j]), <doubles*>(line_im + bins[j])
            for half in range(2):
                re, im = (<const doubles*>w_re)[2 * j + half] * real[j], (<const doubles*>w_re)[2 * j + half] * imag[j]
                if w_im != NULL:
                    re = re - (<const doubles*>w_im)[2 * j + half] * imag[j]
                    im = im + (<const doubles*>w_im)[2 * j + half] * real[j]
                sum_re[half], sum_im[half] = sum_re[half] + re, sum_im[half] + im


ctypedef fused amplitude:
    double
    double complex


def spread(const amplitude[:, :, :] amplitudes, const number[::1] frequency_in, const number[::1] frequency_out,
           const double complex[::1] phase_in, const double complex[::1] phase_out,
           const double[:, ::1] polynomial, Py_ssize_t bins):
    """Σ_j amplitudes[plane, l, j] phase_in[j] · kernel(bin − frequency_in[j] + frequency_out[l])

    as [l, Re or Im, plane, bin]; or, given `phase_out`, the sum of these over l with that factor.
    Frequencies are in bins, and must keep WIDTH/2 away from both ends.
    """
    cdef Py_ssize_t planes = amplitudes.shape[0], waves = frequency_in.shape[0], l, chunk, start, n, j, plane, row
    cdef bint merged = phase_out is not None, outside = False
    require(amplitudes.shape[2] == phase_in.shape[0] == waves and amplitudes.shape[1] == frequency_out.shape[0]
            and not (merged and phase_out.shape[0] != frequency_out.shape[0]),
            "each wave needs its amplitudes, a frequency and a phase")
    require(polynomial.shape[0] == TERMS and polynomial.shape[1] == WIDTH and bins > WIDTH,
            "the polynomial or the grid does not fit the kernel")
    result = np.zeros((1 if merged else frequency_out.shape[0], 2, planes, bins))
    cdef double[:, :, :, ::1] lines = result
    cdef int64_t first[CHUNK]
    cdef double real[CHUNK]
    cdef double imag[CHUNK]
    cdef double w_re[CHUNK * WIDTH]
    cdef double w_im[CHUNK * WIDTH]
    cdef double complex phase[CHUNK]
    cdef double complex value
    cdef number frequency
    cdef double position
    with nogil:
        for l in range(frequency_out.shape[0]):
            row = 0 if merged else l
            for chunk in range((waves + CHUNK - 1) // CHUNK):
                start = chunk * CHUNK
                n = min(<Py_ssize_t>CHUNK, waves - start)
                for j in range(n):
                    frequency = frequency_in[start + j] - frequency_out[l]
                    if number is double:
                        position = frequency
                    else:
                        position, imag[j] = frequency.real, frequency.imag
                    if not WIDTH // 2 - 1 <= position < bins - WIDTH // 2:
                        outside, position = True, WIDTH // 2
                    first[j] = <int64_t>position
                    real[j] = position - first[j] - 0.5
                    first[j] -= WIDTH // 2 - 1
                    phase[j] = phase_in[start + j] * phase_out[l] if merged else phase_in[start + j]
                if number is double:
                    real_weights(n, real, &polynomial[0, 0], w_re)
                else:
                    complex_weights(n, real, imag, &polynomial[0, 0], w_re, w_im)
                for plane in range(planes):
                    for j in range(n):
                        if amplitude is double:
                            real[j] = amplitudes[plane, l, start + j] * phase[j].real
                            imag[j] = amplitudes[plane, l, start + j] * phase[j].imag
                        else:
                            value = amplitudes[plane, l, start + j] * phase[j]
                            real[j], imag[j] = value.real, value.imag
                    deposit(n, first, w_re, <double*>NULL if number is double else <double*>w_im, real, imag,
                            &lines[row, 0, plane, 0], &lines[row, 1, plane, 0])
    if outside:
        raise ValueError("a Bloch wave's frequency is not finite, or lies outside the grid")
    return result


def add_product(double[:, ::1] factors, double[:, :, :, ::1] lines, double[:, :, ::1] grid, int first):
    """grid[row, plane, first + bin] += Σ_k factors[row, k] lines[k, plane, bin], where k is two axes of `lines`.

    In place, because a temporary of the grid's size costs as much as the product.
    """
    cdef int rows = grid.shape[0], inner = factors.shape[1], width = lines.shape[3], plane
    cdef int line_stride = grid.shape[1] * width, grid_stride = grid.shape[1] * grid.shape[2]
    cdef double one = 1
    if (factors.shape[0] != rows or lines.shape[0] * lines.shape[1] != inner or lines.shape[2] != grid.shape[1]
            or not 0 <= first <= grid.shape[2] - width):
        raise ValueError("the lines do not fit the grid")
    with nogil:
        for plane in range(grid.shape[1]):
            dgemm("N", "N", &width, &rows, &inner, &one, &lines[0, 0, plane, 0], &line_stride,
                  &factors[0, 0], &inner, &one, &grid[0, plane, first], &grid_stride)


def spectrum(const double[:, :, :, :] grid, Py_ssize_t size):
    """The grid [t, Re or Im, plane, bin] as complex [t, plane, size], padded with zeros.

    Each bin is turned by −i more than the last, so that the middle half of the FFT's samples comes first.
    """
    cdef Py_ssize_t t, plane, k
    require(grid.shape[1] == 2 and grid.shape[3] <= size, "the grid must have two parts, no longer than the transform")
    result = np.zeros((grid.shape[0], grid.shape[2], size), complex)
    cdef double[:, :, ::1] padded = result.view(float)
    cdef double sign
    with nogil:
        for t in range(grid.shape[0]):
            for plane in range(grid.shape[2]):
                for k in range(grid.shape[3]):
                    sign = 1 - (k & 2)
                    padded[t, plane, 2 * k] = sign * grid[t, k & 1, plane, k]
                    padded[t, plane, 2 * k + 1] = (sign if k & 1 == 0 else -sign) * grid[t, 1 - (k & 1), plane, k]
    return result


cdef vectorised weighted_dot(Py_ssize_t n, source a, source b, source weights, target result) noexcept nogil:
    """Σ_m weights_m a_m b_m*, for n a multiple of eight. Each weight stands twice, like the numbers' parts."""
    cdef Py_ssize_t m, lane
    cdef double re[16]
    cdef double im[16]
    for lane in range(16):
        re[lane] = im[lane] = 0
    for m in range(n // 8):
        for lane in range(16):
            re[lane] += weights[16 * m + lane] * a[16 * m + lane] * b[16 * m + lane]
        for lane in range(8):
            im[2 * lane] += weights[16 * m + 2 * lane] * a[16 * m + 2 * lane] * b[16 * m + 2 * lane + 1]
            im[2 * lane + 1] += weights[16 * m + 2 * lane + 1] * a[16 * m + 2 * lane + 1] * b[16 * m + 2 * lane]
    result[0] = result[1] = 0
    for lane in range(8):
        result[0] += re[2 * lane] + re[2 * lane + 1]
        result[1] += im[2 * lane + 1] - im[2 * lane]


def gram(const double complex[:, :, ::1] samples, const double[:, ::1] weights, const int64_t[::1] lengths,
         Py_ssize_t channels):
    """Σ_m weights[t, m] A_c A_c′* over the first lengths[t] samples, as [t, set, c, c′] from [t, (set, c), m].

    The lengths are multiples of eight, and each weight stands twice.
    """
    cdef Py_ssize_t t, s, c, d
    require(channels > 0 and samples.shape[1] % channels == 0, "the planes must be whole sets of channels")
    require(samples.shape[0] == weights.shape[0] == lengths.shape[0]
            and within(lengths, 0, 1 + min(samples.shape[2], weights.shape[1] // 2)),
            "each foil needs a length, and samples and weights up to it")
    result = np.empty((samples.shape[0], samples.shape[1] // channels, channels, channels), complex)
    cdef double complex[:, :, :, ::1] r = result
    with nogil:
        for t in range(r.shape[0]):
            for s in range(r.shape[1]):
                for c in range(channels):
                    for d in range(c + 1):
                        weighted_dot(lengths[t], <const double*>&samples[t, s * channels + c, 0],
                                     <const double*>&samples[t, s * channels + d, 0], &weights[t, 0],
                                     <double*>&r[t, s, c, d])
                        r[t, s, d, c] = r[t, s, c, d].conjugate()
    return result
