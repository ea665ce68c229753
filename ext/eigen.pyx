"""H V = V diag(γ) by LAPACK. Matrices are in Fortran order, and are overwritten."""

import numpy as np
from scipy.linalg.cython_lapack cimport dsyevd, zgeev, zgesv, zheevd


cdef int check(str routine, int info, values) except -1:
    if info != 0:
        raise np.linalg.LinAlgError(f"LAPACK's {routine} failed with info = {info}")
    if not np.isfinite(values).all():
        raise np.linalg.LinAlgError(f"LAPACK's {routine} gave numbers that are not finite")
    return 0


cdef int order(Py_ssize_t rows, Py_ssize_t columns) except -1:
    # Past 32,766 the workspace's size overflows LAPACK's 32-bit integers.
    if rows != columns or not 0 < rows < 32767:
        raise ValueError(f"cannot diagonalise a {rows} × {columns} matrix")
    return <int>rows


def symmetric(double[::1, :] matrix):
    """Returns γ, and leaves V in the matrix."""
    cdef int n = order(matrix.shape[0], matrix.shape[1]), info = 0
    cdef int size = 1 + 70 * n + 2 * n * n + 4160, integer_size = 3 + 5 * n
    values = np.empty(n)
    cdef double[::1] gamma = values, work = np.empty(size)
    cdef int[::1] integer_work = np.empty(integer_size, np.intc)
    with nogil:
        dsyevd("V", "L", &n, &matrix[0, 0], &n, &gamma[0], &work[0], &size,
               &integer_work[0], &integer_size, &info)
    check("dsyevd", info, values)
    return values


def hermitian(double complex[::1, :] matrix):
    """Returns γ, and leaves V in the matrix."""
    cdef int n = order(matrix.shape[0], matrix.shape[1]), info = 0
    # LAPACK's own query leaves no room for the blocked back-transformation, which halves the time.
    cdef int size = 66 * n + n * n + 4160, real_size = 1 + 5 * n + 2 * n * n, integer_size = 3 + 5 * n
    values = np.empty(n)
    cdef double[::1] gamma = values, real_work = np.empty(real_size)
    cdef double complex[::1] work = np.empty(size, complex)
    cdef int[::1] integer_work = np.empty(integer_size, np.intc)
    with nogil:
        zheevd("V", "L", &n, &matrix[0, 0], &n, &gamma[0], &work[0], &size, &real_work[0], &real_size,
               &integer_work[0], &integer_size, &info)
    check("zheevd", info, values)
    return values


def general(double complex[::1, :] matrix):
    """Returns γ and V."""
    cdef int n = order(matrix.shape[0], matrix.shape[1]), info = 0, one = 1, size = 130 * n + 4160
    values, vectors = np.empty(n, complex), np.empty((n, n), complex, order="F")
    cdef double complex[::1] gamma = values, work = np.empty(size, complex)
    cdef double complex[::1, :] right = vectors
    cdef double[::1] real_work = np.empty(2 * n)
    with nogil:
        zgeev("N", "V", &n, &matrix[0, 0], &n, &gamma[0], NULL, &one, &right[0, 0], &n,
              &work[0], &size, &real_work[0], &info)
    check("zgeev", info, values)
    return values, vectors


def solve(vectors, entrance):
    """V⁻¹ entrance. Neither is overwritten."""
    result = np.array(entrance, complex)
    cdef double complex[::1, :] matrix = np.array(vectors, complex, order="F")
    cdef double complex[::1] known = result
    cdef int n = order(order(matrix.shape[0], matrix.shape[1]), known.shape[0]), info = 0, one = 1
    cdef int[::1] pivots = np.empty(n, np.intc)
    with nogil:
        zgesv(&n, &one, &matrix[0, 0], &n, &pivots[0], &known[0], &n, &info)
    check("zgesv", info, result)
    return result
