"""The split step of multislice, ψ ← P ⊗ (T ψ), for many waves at once (mpibloch/multislice/grid.py).

The waves lie in the lanes of a vector, so each operation serves 8 or 16 of them. A state is
[block, k_x, y, real or imaginary, lane]: it is transformed along x, and holds only the columns k_x in the band.
A line is transformed, multiplied and transformed back while it is in the cache, and no transform sorts its
frequencies. `python -m benchmarks stepper` measures what this gains over a library's transforms.
"""

import numpy as np
from libc.stdint cimport int64_t

from checks cimport require, within
from dispatch cimport HAS_WIDE_FLOATS, floats, inlined, prefetch, vectorised, wide_floats

ctypedef fused lanes:
    floats
    wide_floats

include "fourier.pxi"

LANES = 16 if HAS_WIDE_FLOATS else 8
cdef enum:
    PLANES = 4  # that are summed together, in registers
PLANE_GROUP = PLANES

cdef struct Band:
    Py_ssize_t columns, stride  # the stride is one more than a column, or a row would fall into few cache sets
    const int64_t* places  # of each column in a transformed row
    const int64_t* starts  # of each column's beams
    const int64_t* beams  # the place of each in its transformed column
    Line x, y


cdef inlined product(lanes* z, float re, float im, lanes* out) noexcept nogil:
    out[0], out[1] = z[0] * re - z[1] * im, z[0] * im + z[1] * re


cdef inlined clear(lanes* z, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count * <Py_ssize_t>(sizeof(lanes) // sizeof(float))):
        (<float*>z)[i] = 0


cdef inlined fetch_row(Band* band, lanes* state, Py_ssize_t y, lanes* row) noexcept nogil:
    """ψ(x) along one row."""
    cdef Py_ssize_t c
    clear(row, 2 * band.x.length)
    for c in range(band.columns):
        prefetch(state + 2 * (c * band.stride + y + 1))  # the columns are too far apart for the processor to guess
        prefetch(state + 2 * (c * band.stride + y + 1) + 1)
        row[2 * band.places[c]] = state[2 * (c * band.stride + y)]
        row[2 * band.places[c] + 1] = state[2 * (c * band.stride + y) + 1]
    backward(&band.x, row)


cdef vectorised multiply_rows(Band* band, lanes* state, const float* factors, Band* kept, lanes* out,
                              lanes* row) noexcept nogil:
    cdef Py_ssize_t x, y, c, width = band.x.length
    cdef float scale = 1.0 / (width * band.y.length)
    for y in range(band.y.length):
        fetch_row(band, state, y, row)
        for x in range(width):
            product(row + 2 * x, factors[2 * (y * width + x)] * scale, factors[2 * (y * width + x) + 1] * scale,
                    row + 2 * x)
        forward(&band.x, row)
        for c in range(kept.columns):
            out[2 * (c * band.stride + y)] = row[2 * kept.places[c]]
            out[2 * (c * band.stride + y) + 1] = row[2 * kept.places[c] + 1]


cdef vectorised propagate(Band* band, lanes* state, const float* factors, bint is_shared, lanes* line) noexcept nogil:
    cdef Py_ssize_t c, b, height = band.y.length
    cdef lanes* column
    cdef lanes* z
    cdef lanes* own = <lanes*>factors
    for c in range(band.columns):
        column = state + 2 * c * band.stride
        for b in range(2 * height):
            line[b] = column[b]
        forward(&band.y, line)
        clear(column, 2 * height)
        for b in range(band.starts[c], band.starts[c + 1]):
            z = line + 2 * band.beams[b]
            if is_shared:
                product(z, factors[2 * b], factors[2 * b + 1], column + 2 * band.beams[b])
            else:
                column[2 * band.beams[b]] = z[0] * own[2 * b] - z[1] * own[2 * b + 1]
                column[2 * band.beams[b] + 1] = z[0] * own[2 * b + 1] + z[1] * own[2 * b]
        backward(&band.y, column)


cdef inlined interleave(lanes* z, float scale, float* out) noexcept nogil:
    cdef Py_ssize_t lane, count = sizeof(lanes) // sizeof(float)
    cdef lanes[2] scaled
    scaled[0], scaled[1] = z[0] * scale, z[1] * scale
    for lane in range(count):
        out[2 * lane], out[2 * lane + 1] = (<float*>scaled)[lane], (<float*>scaled)[count + lane]


cdef vectorised write_fields(Band* band, lanes* state, float* out, Py_ssize_t waves, lanes* row) noexcept nogil:
    cdef Py_ssize_t x, y
    for y in range(band.y.length):
        fetch_row(band, state, y, row)
        for x in range(band.x.length):
            interleave(row + 2 * x, 1, out + 2 * waves * (y * band.x.length + x))


cdef vectorised write_beams(Band* band, lanes* state, float* out, Py_ssize_t waves, lanes* line) noexcept nogil:
    cdef Py_ssize_t c, b
    for c in range(band.columns):
        for b in range(2 * band.y.length):
            line[b] = state[2 * c * band.stride + b]
        forward(&band.y, line)
        for b in range(band.starts[c], band.starts[c + 1]):
            interleave(line + 2 * band.beams[b], 1.0 / band.y.length, out + 2 * waves * b)


cdef vectorised read_beams(Band* band, lanes* state, const float* beams, Py_ssize_t waves) noexcept nogil:
    cdef Py_ssize_t c, b, lane, count = sizeof(lanes) // sizeof(float)
    cdef float* z
    for c in range(band.columns):
        for b in range(band.starts[c], band.starts[c + 1]):
            z = <float*>(state + 2 * (c * band.stride + band.beams[b]))
            for lane in range(count):
                z[lane], z[count + lane] = beams[2 * (waves * b + lane)], beams[2 * (waves * b + lane) + 1]
        backward(&band.y, state + 2 * c * band.stride)


cdef struct Atoms:
    Py_ssize_t count, rows, planes
    const float* along_x  # exp(iK_x x) as [atom, column]
    const float* along_y  # exp(iK_y y) as [row of atoms, place in a column]
    const int64_t* row_of


cdef inlined sum_column(lanes* beams, Py_ssize_t count, const float* forms, bint is_shared, Py_ssize_t planes,
                        lanes* sums) noexcept nogil:
    """Σ F ψ over a column's beams, for a group of planes."""
    cdef lanes[2 * PLANES] total
    cdef Py_ssize_t b, p
    for p in range(2 * PLANES):
        total[p] = beams[0] - beams[0]
    if is_shared:
        for b in range(count):
            for p in range(PLANES):
                total[2 * p] += beams[2 * b] * forms[b * planes + p]
                total[2 * p + 1] += beams[2 * b + 1] * forms[b * planes + p]
    else:
        for b in range(count):
            for p in range(PLANES):
                total[2 * p] += beams[2 * b] * (<lanes*>forms)[b * planes + p]
                total[2 * p + 1] += beams[2 * b + 1] * (<lanes*>forms)[b * planes + p]
    for p in range(2 * PLANES):
        sums[p] = total[p]


cdef vectorised sum_transitions(Band* band, lanes* state, Atoms* atoms, const float* forms, bint is_shared,
                                lanes* work, float* out, Py_ssize_t waves) noexcept nogil:
    """Atoms of one row share the sum along k_y, so a crystal costs little more than one atom."""
    cdef Py_ssize_t c, b, p, u, r, first, count, planes = atoms.planes, height = band.y.length
    cdef Py_ssize_t width = 1 if is_shared else sizeof(lanes) // sizeof(float)
    cdef lanes* by_row = work + 2 * height
    cdef lanes* by_atom = by_row + 2 * atoms.rows * planes
    cdef lanes* column
    cdef lanes[2] term
    cdef const float* phase
    clear(by_atom, 2 * atoms.count * planes)
    for c in range(band.columns):
        column, first = state + 2 * c * band.stride, band.starts[c]
        count = band.starts[c + 1] - first
        forward(&band.y, column)
        for r in range(atoms.rows):
            for b in range(count):
                phase = atoms.along_y + 2 * (r * height + band.beams[first + b])
                product(column + 2 * band.beams[first + b], phase[0], phase[1], work + 2 * b)
            for p in range(planes // PLANES):
                sum_column(work, count, forms + width * (first * planes + PLANES * p), is_shared, planes,
                           by_row + 2 * (r * planes + PLANES * p))
        for u in range(atoms.count):
            phase = atoms.along_x + 2 * (u * band.columns + c)
            for p in range(planes):
                product(by_row + 2 * (atoms.row_of[u] * planes + p), phase[0], phase[1], term)
                by_atom[2 * (u * planes + p)] += term[0]
                by_atom[2 * (u * planes + p) + 1] += term[1]
    for p in range(atoms.count * planes):
        interleave(by_atom + 2 * p, 1, out + 2 * waves * p)


def aligned_zeros(*shape):
    """Single precision that starts on a cache line."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + size].reshape(shape)


cdef class Stepper:
    """For a grid [y, x] whose band is `in_band` [k_x, k_y], with both in the order of `frequencies`.

    The beams are numbered as the true elements of that. A number of waves is a multiple of LANES.
    """

    cdef Band band
    cdef object arrays
    cdef float[::1] line
    cdef Py_ssize_t width
    cdef readonly Py_ssize_t beams

    def __init__(self, in_band):
        in_band = np.asarray(in_band, bool)
        require(in_band.ndim == 2 and in_band.any(), "the band must be a table with some beams")
        columns = np.flatnonzero(in_band.any(axis=1))
        cdef const int64_t[::1] places = columns, beams = np.nonzero(in_band)[1].copy()
        cdef const int64_t[::1] starts = np.append(0, in_band[columns].sum(axis=1).cumsum())
        self.band.places, self.band.starts, self.band.beams = &places[0], &starts[0], &beams[0]
        self.band.columns, self.band.stride = len(columns), in_band.shape[1] + 1
        self.arrays = places, beams, starts, plan(&self.band.x, len(in_band)), plan(&self.band.y, in_band.shape[1])
        self.line, self.width, self.beams = aligned_zeros(2 * LANES * max(in_band.shape)), LANES, len(beams)

    cdef int check(self, float[:, :, :, :, ::1] state) except -1:
        return require(state.shape[1] == self.band.columns and state.shape[2] == self.band.stride
                       and state.shape[3] == 2 and state.shape[4] == self.width, "the state is not of this grid")

    cdef int check_field(self, const float complex[:, ::1] field) except -1:
        return require(field.shape[0] == self.band.y.length and field.shape[1] == self.band.x.length,
                       "the field is not of this grid")

    cdef void multiply(self, float* state, const float complex* field, Band* kept, float* out) noexcept nogil:
        cdef float* row = &self.line[0]
        if HAS_WIDE_FLOATS:
            multiply_rows(&self.band, <wide_floats*>state, <float*>field, kept, <wide_floats*>out, <wide_floats*>row)
        else:
            multiply_rows(&self.band, <floats*>state, <float*>field, kept, <floats*>out, <floats*>row)

    def state(self, const float complex[:, ::1] amplitudes):
        """The waves with these amplitudes [beam, wave]."""
        cdef Py_ssize_t block, waves = amplitudes.shape[1]
        require(amplitudes.shape[0] == self.beams and waves % self.width == 0, "amplitudes must be whole blocks of beams")
        result = aligned_zeros(waves // self.width, self.band.columns, self.band.stride, 2, self.width)
        cdef float[:, :, :, :, ::1] state = result
        with nogil:
            for block in range(state.shape[0]):
                if HAS_WIDE_FLOATS:
                    read_beams(&self.band, <wide_floats*>&state[block, 0, 0, 0, 0],
                               <float*>&amplitudes[0, block * self.width], waves)
                else:
                    read_beams(&self.band, <floats*>&state[block, 0, 0, 0, 0],
                               <float*>&amplitudes[0, block * self.width], waves)
        return result

    def amplitudes(self, float[:, :, :, :, ::1] state):
        """[beam, wave]"""
        self.check(state)
        cdef Py_ssize_t block, waves = state.shape[0] * self.width
        result = np.empty((self.beams, waves), np.complex64)
        cdef float complex[:, ::1] out = result
        with nogil:
            for block in range(state.shape[0]):
                if HAS_WIDE_FLOATS:
                    write_beams(&self.band, <wide_floats*>&state[block, 0, 0, 0, 0],
                                <float*>&out[0, block * self.width], waves, <wide_floats*>&self.line[0])
                else:
                    write_beams(&self.band, <floats*>&state[block, 0, 0, 0, 0],
                                <float*>&out[0, block * self.width], waves, <floats*>&self.line[0])
        return result

    def fields(self, float[:, :, :, :, ::1] state):
        """ψ as [y, x, wave]."""
        self.check(state)
        cdef Py_ssize_t block, waves = state.shape[0] * self.width
        result = np.empty((self.band.y.length, self.band.x.length, waves), np.complex64)
        cdef float complex[:, :, ::1] out = result
        with nogil:
            for block in range(state.shape[0]):
                if HAS_WIDE_FLOATS:
                    write_fields(&self.band, <wide_floats*>&state[block, 0, 0, 0, 0],
                                 <float*>&out[0, 0, block * self.width], waves, <wide_floats*>&self.line[0])
                else:
                    write_fields(&self.band, <floats*>&state[block, 0, 0, 0, 0],
                                 <float*>&out[0, 0, block * self.width], waves, <floats*>&self.line[0])
        return result

    def step(self, float[:, :, :, :, ::1] state, const float complex[:, ::1] transmission not None,
             const float[:, :, :, ::1] propagator not None):
        """One slice, in place. The propagator is [block, beam, 2, lane], or [1, beam, 2, 1] for all the waves."""
        self.check(state)
        self.check_field(transmission)
        cdef Py_ssize_t block
        cdef bint is_shared = propagator.shape[3] == 1
        require(propagator.shape[1] == self.beams and propagator.shape[2] == 2
                and propagator.shape[0] == (1 if is_shared else state.shape[0])
                and (is_shared or propagator.shape[3] == self.width), "the propagator is not of these waves")
        cdef float* waves
        cdef const float* factors
        with nogil:
            for block in range(state.shape[0]):
                waves, factors = &state[block, 0, 0, 0, 0], &propagator[0 if is_shared else block, 0, 0, 0]
                self.multiply(waves, &transmission[0, 0], &self.band, waves)
                if HAS_WIDE_FLOATS:
                    propagate(&self.band, <wide_floats*>waves, factors, is_shared, <wide_floats*>&self.line[0])
                else:
                    propagate(&self.band, <floats*>waves, factors, is_shared, <floats*>&self.line[0])

    def transitions(self, float[:, :, :, :, ::1] state, const float complex[:, ::1] other not None,
                    Stepper narrow not None,
                    const float[:, :, :, ::1] forms not None, const float complex[:, ::1] along_x not None,
                    const float complex[:, ::1] along_y not None, const int64_t[::1] row_of not None):
        """Σ_K F(K) (ψχ)(K) exp(iK·u) as [atom, plane, wave], where χ is the other wave.

        K are the beams of `narrow`, which has this grid. F is [block, beam, plane, lane], or [1, beam, plane, 1],
        with whole groups of planes. exp(iK·u) = along_x[atom, column] along_y[row_of[atom], k_y].
        """
        self.check(state)
        self.check_field(other)
        narrow.check_field(other)
        cdef Py_ssize_t block, waves = state.shape[0] * self.width
        cdef bint is_shared = forms.shape[3] == 1
        cdef Atoms atoms
        atoms.count, atoms.rows, atoms.planes = along_x.shape[0], along_y.shape[0], forms.shape[2]
        require(forms.shape[1] == narrow.beams and atoms.planes > 0 and atoms.planes % PLANES == 0
                and forms.shape[0] == (1 if is_shared else state.shape[0])
                and (is_shared or forms.shape[3] == self.width), "the form factors are not of these waves")
        require(0 < atoms.count == row_of.shape[0] and along_x.shape[1] == narrow.band.columns
                and along_y.shape[1] == self.band.y.length and within(row_of, 0, atoms.rows),
                "the atoms' phases are not of this grid")
        atoms.along_x, atoms.along_y, atoms.row_of = <float*>&along_x[0, 0], <float*>&along_y[0, 0], &row_of[0]
        result = np.empty((atoms.count, atoms.planes, waves), np.complex64)
        cdef float complex[:, :, ::1] out = result
        cdef Py_ssize_t size = 2 * self.width * narrow.band.columns * self.band.stride
        cdef Py_ssize_t more = 2 * self.width * (self.band.y.length + (atoms.rows + atoms.count) * atoms.planes)
        cdef float[::1] memory = np.empty(size + more + 16, np.float32)
        cdef float* products = &memory[(64 - <size_t>&memory[0] % 64) % 64 // 4]
        cdef const float* factors
        with nogil:
            for block in range(state.shape[0]):
                factors = &forms[0 if is_shared else block, 0, 0, 0]
                self.multiply(&state[block, 0, 0, 0, 0], &other[0, 0], &narrow.band, products)
                if HAS_WIDE_FLOATS:
                    sum_transitions(&narrow.band, <wide_floats*>products, &atoms, factors, is_shared,
                                    <wide_floats*>(products + size), <float*>&out[0, 0, block * self.width], waves)
                else:
                    sum_transitions(&narrow.band, <floats*>products, &atoms, factors, is_shared,
                                    <floats*>(products + size), <float*>&out[0, 0, block * self.width], waves)
        return result
