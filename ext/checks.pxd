# A typed view checks the number type, the axes and the strides of an array. Its lengths, and any indices that it
# holds, are checked with these, since the loops check nothing.
from libc.stdint cimport int64_t


cdef inline int require(bint holds, str message) except -1:
    if not holds:
        raise ValueError(message)
    return 0


cdef inline bint within(const int64_t[::1] indices, int64_t low, int64_t end) noexcept nogil:
    cdef Py_ssize_t i
    cdef bint outside = False
    for i in range(indices.shape[0]):
        outside |= (indices[i] < low) | (indices[i] >= end)
    return not outside
