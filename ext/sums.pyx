"""The sums of `fast`, in single precision; mpibloch/methods/fast/ has the method, and sets the thresholds."""

import numpy as np

from cpython.ref cimport PyObject
from libc.math cimport M_PI, cosf, exp, expf, fabs, sinf, sqrt, sqrtf
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport sgemm, ssyrk

from checks cimport require
from dispatch cimport bits, floats, single_source, single_target, source, target, vectorised


cdef extern from "Python.h":
    # Safe without the interpreter's lock for a list that nothing changes.
    PyObject* PyList_GET_ITEM_NOGIL "PyList_GET_ITEM"(PyObject*, Py_ssize_t) noexcept nogil


cdef enum:
    LANES = 8  # of `floats`


include "forms.pxi"
include "waves.pxi"
include "contraction.pxi"
include "terms.pxi"


cdef vectorised complex_dot(Py_ssize_t n, const floats* a, const floats* b, float* result) noexcept nogil:
    """Σ a b, where each is n eights of real parts and then as many of imaginary ones."""
    cdef Py_ssize_t i
    cdef floats rr = a[0] * b[0], ii = a[n] * b[n], ri = a[0] * b[n], ir = a[n] * b[0]
    for i in range(1, n):
        rr, ii, ri, ir = rr + a[i] * b[i], ii + a[n + i] * b[n + i], ri + a[i] * b[n + i], ir + a[n + i] * b[i]
    rr, ri = rr - ii, ri + ir
    result[0], result[1] = lane_sum(<float*>&rr), lane_sum(<float*>&ri)


cdef class Sums:
    """pack(R) as [pair, line, (foil, group, c, c′)], for a batch of incoming fields and an outgoing one.

    A pair's thresholds follow from the coarser of its two accuracies: `limits(accuracy)` gives the least products of
    powers for the bright incoming waves, the bright outgoing ones and a line's correction, and then for each foil
    the least product of two terms' shares.
    """

    cdef Contraction contraction
    cdef Py_ssize_t channels
    cdef const double[::1] thickness
    cdef const double[:, ::1] shares  # [group, atom]
    cdef object limits
    cdef Room from_incoming, from_outgoing, amplitudes
    cdef Terms terms

    def __init__(self, Contraction contraction not None, Py_ssize_t channels, const double[::1] thickness,
                 const double[:, ::1] shares, limits):
        if channels < 1 or contraction.planes % channels or thickness.shape[0] == 0:
            raise ValueError("the planes must be whole blocks of channels")
        self.contraction, self.channels, self.thickness, self.shares = contraction, channels, thickness, shares
        self.limits, self.from_incoming, self.from_outgoing, self.amplitudes = limits, Room(), Room(), Room()
        self.terms = Terms(contraction.lines, contraction.planes, channels, thickness)

    cdef object empty_result(self, Py_ssize_t pairs):
        return np.zeros((pairs, self.contraction.lines, self.thickness.shape[0], self.shares.shape[0], self.channels**2))

    cdef const double[::1] limits_of(self, Rows incoming, Rows outgoing):
        cdef const double[::1] found = self.limits(max(incoming.accuracy, outgoing.accuracy))
        if found.shape[0] != 3 + self.thickness.shape[0]:
            raise ValueError("each foil needs a limit")
        self.contraction.aim(incoming)
        return found

    cdef void add_atom(self, Py_ssize_t atom, const double* by_atom, double* result) noexcept nogil:
        cdef Py_ssize_t groups = self.shares.shape[0], size = self.channels**2, i, s, c
        for s in range(groups):
            for i in range(self.contraction.lines * self.thickness.shape[0] if self.shares[s, atom] else 0):
                for c in range(size):
                    result[(i * groups + s) * size + c] += self.shares[s, atom] * by_atom[i * size + c]

    def over_depth(self, list incoming not None, Wave second not None):
        """Of each incoming wave with the outgoing one, with the depth integral in closed form."""
        result = self.empty_result(len(incoming))
        cdef double[:, :, :, :, ::1] r = result
        cdef Py_ssize_t pair, u, planes = self.contraction.lines * self.contraction.planes, size_in, size_out
        cdef const double[::1] limits
        cdef Wave first
        cdef Columns x
        cdef float* t_in
        cdef float* t_out
        for pair in range(len(incoming)):
            first = <Wave?>incoming[pair]
            if not first.atoms == second.atoms == self.shares.shape[1]:
                raise ValueError("the fields must have the phases of the same atoms")
            limits = self.limits_of(first, second)
            with nogil:
                size_in = planes * first.parts * first.bright * second.stride
                size_out = planes * second.parts * second.bright * first.stride
                t_in, t_out = self.from_incoming.take(first.atoms * size_in), self.from_outgoing.take(first.atoms * size_out)
                bright_columns(first, &x)
                self.contraction.run(second, first, True, &x, limits[0], limits[2], t_in)
                bright_columns(second, &x)
                self.contraction.run(first, second, False, &x, limits[1], max(limits[1], limits[2]), t_out)
                for u in range(first.atoms):
                    self.terms.integrate(first, second, u, t_in + u * size_in, t_out + u * size_out, &limits[3])
                    self.add_atom(u, &self.terms.result[0, 0, 0], &r[pair, 0, 0, 0, 0])
        return result.reshape(len(incoming), self.contraction.lines, -1)

    def at_depths(self, list incoming not None, Samples outgoing not None):
        """The same as the mean over the depths of each incoming wave's slot. The outgoing one has every slot."""
        cdef Py_ssize_t atoms = self.shares.shape[1], foils = self.thickness.shape[0], depths = outgoing.depths
        cdef Py_ssize_t lines = self.contraction.lines, planes = self.contraction.planes, size = self.channels
        cdef Py_ssize_t width = padded(2 * foils * depths, QUAD), stride = outgoing.rows.stride
        cdef Py_ssize_t pair, u, line, t, depth, plane, block, c, d, column
        if outgoing.slot >= 0 or outgoing.values.shape[1] != atoms or outgoing.values.shape[2] != width:
            raise ValueError("the outgoing samples do not fit the slots, foils and atoms")
        result = self.empty_result(len(incoming))
        cdef double[:, :, :, :, ::1] r = result
        cdef double[:, :, ::1] by_atom = self.terms.result
        cdef const double[::1] limits
        cdef Samples first
        cdef Columns x
        cdef float* t_in = self.from_incoming.take(atoms * lines * planes * width * stride)
        cdef float* a = self.amplitudes.take(2 * planes)
        for pair in range(len(incoming)):
            first = <Samples?>incoming[pair]
            if (first.slot < 0 or first.slots != outgoing.slots or first.values.shape[1] != atoms
                    or first.values.shape[2] != width):
                raise ValueError("the incoming samples do not fit the slots, foils and atoms")
            limits = self.limits_of(first.rows, outgoing.rows)
            x = Columns(&first.values[0, 0, 0, 0], atoms, width * first.rows.stride, 1, 0, width)
            with nogil:
                self.contraction.run(outgoing.rows, first.rows, True, &x, limits[0], limits[2], t_in)
                for u in range(atoms):
                    by_atom[...] = 0
                    for line in range(lines):
                        for t in range(foils):
                            for depth in range(depths):
                                column = 2 * (t * depths + depth)
                                for plane in range(planes):
                                    complex_dot(stride // LANES, <const floats*>&outgoing.values[first.slot, u, column, 0],
                                                <floats*>(t_in + (((u * lines + line) * planes + plane) * width + column) * stride),
                                                a + 2 * plane)
                                for block in range(planes // size):
                                    for c in range(size):
                                        for d in range(size):
                                            by_atom[line, t, c * size + d] += packed_product(
                                                a + 2 * (block * size + c), a + 2 * (block * size + d)
                                            ) / depths
                    self.add_atom(u, &by_atom[0, 0, 0], &r[pair, 0, 0, 0, 0])
        return result.reshape(len(incoming), self.contraction.lines, -1)


cdef inline double packed_product(const float* a, const float* b) noexcept nogil:
    """Re + Im of a b*."""
    return <double>a[0] * (<double>b[0] - b[1]) + <double>a[1] * (<double>b[0] + b[1])


cdef inline void bright_columns(Wave wave, Columns* x) noexcept nogil:
    x.values, x.atoms, x.parts, x.width = &wave.dense[0, 0, 0, 0], wave.atoms, wave.parts, wave.bright
    x.part_stride = wave.waves * wave.stride
    x.atom_stride = wave.parts * x.part_stride
