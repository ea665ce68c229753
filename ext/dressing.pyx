"""The steps of a dressed Bloch field; mpibloch/bloch/dressing.py has the method, and takes the decisions."""

import numpy as np
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from checks cimport require, within
from dispatch cimport HAS_WIDE_FLOATS, floats, source, target, vectorised, wide_floats
from linear cimport cholesky, divide, multiply

include "couplings.pxi"


cdef inline double alarm(double gap, double width) noexcept nogil:
    """A weak beam near a resonance interferes with the main waves, so the same population counts for more.

    Of the heights from 30 to 400 and the widths from 4 to 64 that were tried, these had the least largest error.
    """
    return 1 + 400 / (1 + gap * gap * (1 / (4 * width)))


cdef inline double square_at(const double* values, Py_ssize_t index, int parts) noexcept nogil:
    return values[index] ** 2 if parts == 1 else values[2 * index] ** 2 + values[2 * index + 1] ** 2


cdef inline void two_beam_rows(Py_ssize_t n, int parts, source coupling, source excitation, double centre,
                               double weight, double width, target populations, target risks) noexcept nogil:
    cdef Py_ssize_t g
    cdef double square, gap, population
    for g in range(n):
        square, gap = square_at(coupling, g, parts), excitation[g] - centre
        population = weight * square / (gap * gap + 4 * square + width)
        populations[g] += population
        risks[g] += population * alarm(gap, width)


cdef vectorised add_two_beam(Py_ssize_t n, int parts, source coupling, source excitation, double centre,
                             double weight, double width, target populations, target risks) noexcept nogil:
    if parts == 1:  # a constant, so that each case gets its own vector loop
        two_beam_rows(n, 1, coupling, excitation, centre, weight, width, populations, risks)
    else:
        two_beam_rows(n, 2, coupling, excitation, centre, weight, width, populations, risks)


cdef inline void response_rows(Py_ssize_t n, int parts, source drive, source excitation, source weak, double gamma,
                               double weight, double width, target dressed, target risks) noexcept nogil:
    cdef Py_ssize_t g
    cdef double gap, inverse, population
    for g in range(n):
        gap = gamma - excitation[g]
        inverse = weak[g] / (gap * gap + width)
        dressed[parts * g] = drive[parts * g] * gap * inverse
        if parts == 2:
            dressed[2 * g + 1] = drive[2 * g + 1] * gap * inverse
        population = weight * square_at(drive, g, parts) * inverse
        risks[g] += population * alarm(gap, width)


cdef vectorised dress_wave(Py_ssize_t n, int parts, source drive, source excitation, source weak, double gamma,
                           double weight, double width, target dressed, target risks) noexcept nogil:
    if parts == 1:
        response_rows(n, 1, drive, excitation, weak, gamma, weight, width, dressed, risks)
    else:
        response_rows(n, 2, drive, excitation, weak, gamma, weight, width, dressed, risks)


cdef vectorised add_peak(Py_ssize_t n, source x, source y, source z, double x_0, double y_0, double z_0,
                         double weight, target sums) noexcept nogil:
    cdef Py_ssize_t g
    for g in range(n):
        sums[g] += weight / ((x[g] - x_0) ** 2 + (y[g] - y_0) ** 2 + (z[g] - z_0) ** 2 + 1e-6)


def emphasis(const double[:, ::1] wavevectors, const double[::1] populations, const double[:, :, :] partners,
             const double[::1] weights):
    """How much more than the mean each beam scatters into the partners [set, 3, beam], by 1/q².

    The largest over the sets, and at least one.
    """
    cdef Py_ssize_t n = wavevectors.shape[1], g, partner, image
    require(wavevectors.shape[0] == partners.shape[1] == 3 and 0 < n == populations.shape[0]
            and partners.shape[2] == weights.shape[0], "each beam and each partner needs a wave vector and a weight")
    result = np.ones(n)
    cdef double[::1] largest = result, sums = np.empty(n)
    cdef double mean
    with nogil:
        for image in range(partners.shape[0]):
            sums[:] = 0
            for partner in range(weights.shape[0]):
                add_peak(n, &wavevectors[0, 0], &wavevectors[1, 0], &wavevectors[2, 0], partners[image, 0, partner],
                         partners[image, 1, partner], partners[image, 2, partner], weights[partner], &sums[0])
            mean = 0
            for g in range(n):
                mean += populations[g] * sums[g]
            mean = 1 / mean
            for g in range(n):
                largest[g] = max(largest[g], sums[g] * mean)
    return result


cdef vectorised scale_rows(Py_ssize_t n, Py_ssize_t parts, source values, source factors, target result) noexcept nogil:
    cdef Py_ssize_t g
    if parts == 1:
        for g in range(n):
            result[g] = values[g] * factors[g]
    else:
        for g in range(n):
            result[2 * g], result[2 * g + 1] = values[2 * g] * factors[g], values[2 * g + 1] * factors[g]


cdef vectorised add_multiple(Py_ssize_t n, source values, double factor, target sums) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        sums[i] += factor * values[i]


cdef inline double distance(Py_ssize_t n, source values, source others) noexcept nogil:
    """Squared."""
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(n):
        total += (values[i] - others[i]) ** 2
    return total


cdef inline void make_hermitian(double* matrix, Py_ssize_t size, int parts, Py_ssize_t trusted) noexcept nogil:
    """The mean of the matrix and its adjoint; but the first `trusted` columns prevail over the others."""
    cdef Py_ssize_t i, j, part, lower, upper
    cdef double sign, share
    for j in range(size):
        for i in range(j, size):
            share = 1 if j < trusted <= i else 0.5
            for part in range(parts):
                lower, upper, sign = parts * (i + j * size) + part, parts * (j + i * size) + part, 1 - 2 * part
                matrix[lower] = share * matrix[lower] + (1 - share) * sign * matrix[upper]
                matrix[upper] = sign * matrix[lower]


cdef enum:
    MAX_ROUNDS = 3

cdef enum:  # rows of `Dressing.by_beam`
    WEAK, SCRATCH, SCRATCH_IMAGINARY

cdef enum:  # planes of `Dressing.by_wave`
    DRIVE, BASIS, IMAGE


cdef class Dressing:
    """One field's working arrays. Call the methods in their order; `bethe` and `dress` may be repeated.

    Near a resonance 1/Δ becomes Δ/(Δ² + width). A complex number takes two doubles.
    """

    cdef Couplings couplings
    cdef const double[::1] excitation
    cdef const double complex[::1] entrance
    cdef const int64_t[::1] strong
    cdef double width
    cdef int n, parts, strong_count, waves
    cdef object dtype
    cdef double[:, ::1] by_beam
    cdef double[:, :, ::1] by_strong  # H's strong columns, and room for as much again
    cdef double[:, :, ::1] by_wave  # [plane, wave, beam]
    cdef double[:, ::1] vectors  # [wave, strong beam]
    cdef double[:, ::1] traits  # γ, excitation and importance of the waves

    def __init__(self, Couplings couplings not None, const double[::1] excitation, const double complex[::1] entrance,
                 double width):
        if not couplings.beams == excitation.shape[0] == entrance.shape[0]:
            raise ValueError("each beam needs an excitation error and an entrance amplitude")
        self.couplings, self.excitation, self.entrance, self.width = couplings, excitation, entrance, width
        self.n, self.parts = couplings.beams, couplings.parts
        self.dtype = float if self.parts == 1 else complex
        self.by_beam = np.empty((3, self.n))

    def estimate(self, double core):
        """Populations as by two-beam theory, fed first by the entrance wave and then by the beams above `core`; and risks.

        A risk is a population times its `alarm`.
        """
        rounds = np.zeros((5, self.n))
        cdef double[:, ::1] populations = rounds
        cdef double* column = &self.by_beam[SCRATCH, 0]
        cdef Py_ssize_t step, h
        with nogil:
            for h in range(self.n):
                populations[0, h] = square_at(<const double*>&self.entrance[0], h, 2)
            for step in range(2):
                populations[step + 1, :] = populations[0]
                populations[step + 3, :] = populations[0]
                for h in range(self.n):
                    if populations[step, h] > core:
                        self.couplings.column(h, column)
                        add_two_beam(self.n, self.parts, column, &self.excitation[0], self.excitation[h],
                                     populations[step, h], self.width, &populations[step + 1, 0], &populations[step + 3, 0])
        return rounds[2], rounds[4]

    def bethe(self, const int64_t[::1] strong):
        """The Hermitian part of H among the strong beams, with the weak ones' second-order potentials."""
        cdef int size = strong.shape[0], parts = self.parts, n = self.n
        require(size > 0 and within(strong, 0, n), "the strong beams must be among the beams")
        self.strong_count, self.waves = size, 0
        self.strong, self.by_strong = strong, np.empty((2, size, parts * n))
        result = np.empty((size, parts * size))
        cdef double[:, ::1] matrix = result
        cdef Py_ssize_t g, s, part
        with nogil:
            self.by_beam[WEAK, :] = 1
            for s in range(size):
                self.by_beam[WEAK, strong[s]] = 0
            for g in range(n):
                self.by_beam[SCRATCH, g] = self.by_beam[WEAK, g] * self.excitation[g] / (self.excitation[g] ** 2 + self.width)
            for s in range(size):
                self.couplings.column(strong[s], &self.by_strong[0, s, 0])
                scale_rows(n, parts, &self.by_strong[0, s, 0], &self.by_beam[SCRATCH, 0], &self.by_strong[1, s, 0])
                for g in range(size):
                    for part in range(parts):
                        matrix[s, parts * g + part] = self.by_strong[0, s, parts * strong[g] + part]
                matrix[s, parts * s] = self.excitation[strong[s]]
            multiply(parts, "C", size, size, n, -1, &self.by_strong[0, 0, 0], n, &self.by_strong[1, 0, 0], 1, &matrix[0, 0])
            make_hermitian(&matrix[0, 0], size, parts, 0)
        return result.view(self.dtype).T

    def dress(self, const double[::1] gamma, eigenvectors, const double[::1] emphasis, double least):
        """Dresses the waves whose importance is above `least`. Returns the weak beams' emphasised risks."""
        cdef const double[:, ::1] vectors = eigenvectors.T.view(float)
        cdef int size = gamma.shape[0], parts = self.parts, n = self.n, waves = 0
        require(0 < size == self.strong_count == vectors.shape[0] and vectors.shape[1] == parts * size
                and emphasis.shape[0] == n, "the waves must be those of the last `bethe`, and each beam needs an emphasis")
        cdef Py_ssize_t j, s, place
        cdef double[::1] importance = np.zeros(size), excited = np.empty(size)
        cdef double complex overlap
        cdef int64_t[::1] order = np.empty(size, np.int64)
        with nogil:
            for j in range(size):
                overlap = 0
                for s in range(size):
                    importance[j] += emphasis[self.strong[s]] * square_at(&vectors[j, 0], s, parts)
                    overlap = overlap + vectors[j, parts * s] * self.entrance[self.strong[s]]
                    if parts == 2:
                        overlap = overlap - 1j * vectors[j, 2 * s + 1] * self.entrance[self.strong[s]]
                excited[j] = square_at(<double*>&overlap, 0, 2)
                importance[j] *= excited[j]
                if importance[j] > least:  # an insertion sort, most important first
                    place = waves
                    while place > 0 and importance[order[place - 1]] < importance[j]:
                        order[place] = order[place - 1]
                        place -= 1
                    order[place] = j
                    waves += 1
        if waves == 0:
            raise np.linalg.LinAlgError("no Bloch wave is excited")
        self.waves, self.vectors, self.traits = waves, np.empty((waves, parts * size)), np.empty((3, waves))
        self.by_wave = np.empty((3, waves, parts * n))
        result = np.zeros(n)
        cdef double[::1] risks = result
        with nogil:
            for j in range(waves):
                memcpy(&self.vectors[j, 0], &vectors[order[j], 0], parts * size * sizeof(double))
                self.traits[0, j], self.traits[2, j] = gamma[order[j]], importance[order[j]]
                self.traits[1, j] = excited[order[j]]
            multiply(parts, "N", n, waves, size, 1, &self.by_strong[0, 0, 0], n, &self.vectors[0, 0], 0,
                     &self.by_wave[DRIVE, 0, 0])
            self.respond(DRIVE, &risks[0])
            for s in range(n):
                risks[s] *= emphasis[s]
        return result

    cdef void respond(self, int plane, double* risks) noexcept nogil:
        """The weak beams' response to what drives them in this plane becomes the basis."""
        cdef Py_ssize_t j
        for j in range(self.waves):
            dress_wave(self.n, self.parts, &self.by_wave[plane, j, 0], &self.excitation[0], &self.by_beam[WEAK, 0],
                       self.traits[0, j], self.traits[1, j], self.width, &self.by_wave[BASIS, j, 0], risks)

    def project(self, double least, double settled, double absorption):
        """The dressed waves as orthonormal columns, and H on them. `absorption` is U′₀.

        The waves whose importance is above `least` are first dressed to second order, and further while that
        changes them by more than the power `settled`. With absorption all are, and H is applied once more, since any error in it would pass for absorption.
        """
        require(self.waves > 0 and (absorption == 0 or self.parts == 2),
                "the waves must first be dressed, and be complex if there is absorption")
        cdef int waves = self.waves, parts = self.parts, n = self.n, size = self.strong.shape[0], main = 0, info
        cdef Py_ssize_t j, s, g, part, plane = waves * parts * n * sizeof(double)
        result = np.empty((waves, parts * waves))
        cdef double[:, ::1] matrix = result, factor = np.empty((waves, parts * waves))
        cdef double* drive = &self.by_wave[DRIVE, 0, 0]
        cdef double* basis = &self.by_wave[BASIS, 0, 0]
        cdef double* image = &self.by_wave[IMAGE, 0, 0]
        cdef double* feedback = &self.by_strong[1, 0, 0]
        cdef double* scratch = &self.by_beam[SCRATCH, 0]
        cdef double rate, change
        with nogil:
            while main < waves and (absorption != 0 or self.traits[2, main] > least):
                main += 1
            main = min(waves, (max(main, 1) * parts + LANES - 1) // LANES * LANES // parts)  # the lanes come free
            for part in range(MAX_ROUNDS):
                memcpy(feedback, basis, main * parts * n * sizeof(double))
                memcpy(image, drive, plane)
                self.couplings.add_product(main, basis, image)
                memset(scratch, 0, n * sizeof(double))
                self.respond(IMAGE, scratch)
                change = 0
                for j in range(main):
                    change += self.traits[1, j] * distance(parts * n, basis + parts * n * j, feedback + parts * n * j)
                if change < settled:
                    break
            if absorption != 0:
                memcpy(image, drive, plane)
                self.couplings.add_product(waves, basis, image)
            else:
                multiply(parts, "C", size, waves, n, 1, &self.by_strong[0, 0, 0], n, basis, 0, feedback)
            for j in range(waves):
                for s in range(size):
                    for part in range(parts):
                        g = parts * (j * n + self.strong[s]) + part
                        basis[g] = self.vectors[j, parts * s + part]
                        if absorption == 0:
                            image[g] = drive[g] + feedback[parts * (j * size + s) + part]
                scale_rows(n, parts, basis + parts * n * j, &self.excitation[0], scratch)
                add_multiple(parts * n, scratch, 1, image + parts * n * j)
                for g in range(n if absorption != 0 else 0):
                    rate = absorption * self.couplings.scales[g] ** 2
                    image[2 * (j * n + g)] -= rate * basis[2 * (j * n + g) + 1]
                    image[2 * (j * n + g) + 1] += rate * basis[2 * (j * n + g)]
            multiply(parts, "C", waves, waves, n, 1, basis, n, image, 0, &matrix[0, 0])
            if absorption == 0:  # only the main waves' columns know the coupling among weak beams
                make_hermitian(&matrix[0, 0], waves, parts, main)
            multiply(parts, "C", waves, waves, n, 1, basis, n, basis, 0, &factor[0, 0])
            info = cholesky(parts, waves, &factor[0, 0])
            divide(parts, "L", "C", waves, waves, &factor[0, 0], &matrix[0, 0])
            divide(parts, "R", "N", waves, waves, &factor[0, 0], &matrix[0, 0])
            divide(parts, "R", "N", n, waves, &factor[0, 0], basis)
        if info != 0:
            raise np.linalg.LinAlgError("the dressed Bloch waves are not independent")
        return np.asarray(self.by_wave[BASIS]).view(self.dtype).T, result.view(self.dtype).T
