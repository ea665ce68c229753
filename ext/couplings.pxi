# Part of dressing.pyx. The off-diagonal part of H as a lookup: H_gh = scale_g scale_h table[row_g + column_h].

ctypedef const float* entries

cdef enum:
    LANES = 8
    ROWS = 8

ctypedef fused lanes_of_waves:
    floats
    wide_floats


cdef inline void decode(int64_t code, int64_t* indices) noexcept nogil:
    cdef int64_t half = 1 << 19, axis
    code += half + (half << 20) + (half << 40)
    for axis in range(3):
        indices[axis] = (code >> (20 * axis) & (2 * half - 1)) - half


def extents(const int64_t[::1] codes, const double[:, ::1] directions):
    """max − min over the beams of direction · indices, for three directions."""
    require(directions.shape[0] == directions.shape[1] == 3, "there must be three directions of three components")
    cdef double low[3]
    cdef double high[3]
    cdef double value
    cdef int64_t indices[3]
    cdef Py_ssize_t g, axis
    with nogil:
        for axis in range(3):
            low[axis] = high[axis] = 0  # 000 is among them
        for g in range(codes.shape[0]):
            decode(codes[g], indices)
            for axis in range(3):
                value = (directions[axis, 0] * indices[0] + directions[axis, 1] * indices[1]
                         + directions[axis, 2] * indices[2])
                low[axis], high[axis] = min(low[axis], value), max(high[axis], value)
    return high[0] - low[0], high[1] - low[1], high[2] - low[2]


def places(const int64_t[::1] codes, const int64_t[::1] strides):
    """strides · indices, for each beam."""
    require(strides.shape[0] == 3, "there must be three strides")
    result = np.empty(codes.shape[0], np.int64)
    cdef int64_t[::1] found = result
    cdef int64_t indices[3]
    cdef Py_ssize_t g
    for g in range(codes.shape[0]):
        decode(codes[g], indices)
        found[g] = strides[0] * indices[0] + strides[1] * indices[1] + strides[2] * indices[2]
    return result


cdef vectorised convolve(Py_ssize_t n, const float* table, const int64_t* rows, const int64_t* columns,
                         const lanes_of_waves* x, lanes_of_waves* y) noexcept nogil:
    """y_g += Σ_h table[row_g + column_h] x_h. Eight rows at a time keep their sums in registers."""
    cdef Py_ssize_t block, g, h
    cdef int64_t o
    cdef lanes_of_waves value, y0, y1, y2, y3, y4, y5, y6, y7
    cdef entries u0, u1, u2, u3, u4, u5, u6, u7
    for block in range((n + ROWS - 1) // ROWS):
        g = block * ROWS
        u0, u1, u2, u3 = table + rows[g], table + rows[g + 1], table + rows[g + 2], table + rows[g + 3]
        u4, u5, u6, u7 = table + rows[g + 4], table + rows[g + 5], table + rows[g + 6], table + rows[g + 7]
        y0, y1, y2, y3, y4, y5, y6, y7 = y[g], y[g + 1], y[g + 2], y[g + 3], y[g + 4], y[g + 5], y[g + 6], y[g + 7]
        for h in range(n):
            o, value = columns[h], x[h]
            y0, y1, y2, y3 = y0 + u0[o] * value, y1 + u1[o] * value, y2 + u2[o] * value, y3 + u3[o] * value
            y4, y5, y6, y7 = y4 + u4[o] * value, y5 + u5[o] * value, y6 + u6[o] * value, y7 + u7[o] * value
        y[g], y[g + 1], y[g + 2], y[g + 3], y[g + 4], y[g + 5], y[g + 6], y[g + 7] = y0, y1, y2, y3, y4, y5, y6, y7


cdef class Couplings:
    """`tables` holds the real part, and the imaginary part if there is one, in single precision.

    Every row + column must be a place in them. Matrices are [beam, wave] in Fortran order.
    """

    cdef Py_ssize_t beams
    cdef int parts
    cdef const float[:, ::1] tables
    cdef const double[::1] scales
    cdef int64_t[:, ::1] offsets
    cdef float[:, ::1] work

    def __init__(self, const float[:, ::1] tables, const int64_t[::1] rows, const int64_t[::1] columns,
                 const double[::1] scales):
        require(0 < tables.shape[0] <= 2 and 0 < scales.shape[0] == rows.shape[0] == columns.shape[0],
                "there must be one table or two, and for each beam a row, a column and a scale")
        cdef Py_ssize_t g
        cdef int64_t lowest = rows[0], highest = rows[0]
        for g in range(rows.shape[0]):
            lowest, highest = min(lowest, rows[g]), max(highest, rows[g])
        require(within(columns, -lowest, tables.shape[1] - highest), "a row and a column lead outside the tables")
        self.beams, self.parts, self.tables, self.scales = scales.shape[0], tables.shape[0], tables, scales
        self.offsets = np.empty((2, self.beams + ROWS), np.int64)
        self.work = np.zeros((3, (self.beams + ROWS) * 2 * LANES), np.float32)
        for g in range(self.beams + ROWS):  # the last block of rows is padded with the first beam
            self.offsets[0, g] = rows[g if g < self.beams else 0]
            self.offsets[1, g] = columns[g if g < self.beams else 0]

    cdef void column(self, Py_ssize_t h, double* result) noexcept nogil:
        cdef Py_ssize_t g, part, parts = self.parts
        cdef const int64_t* rows = &self.offsets[0, 0]
        cdef const double* scales = &self.scales[0]
        cdef double scale = scales[h]
        cdef entries table
        for part in range(parts):
            table = &self.tables[part, 0] + self.offsets[1, h]
            for g in range(self.beams):
                result[parts * g + part] = scale * scales[g] * table[rows[g]]

    cdef void add_product(self, Py_ssize_t waves, const double* x, double* y) noexcept nogil:
        """y += H x, in single precision. A complex wave takes two lanes."""
        cdef Py_ssize_t n = self.beams, parts = self.parts, first = 0, width, lane, lanes, g, part, start
        cdef const double* scales = &self.scales[0]
        cdef const int64_t* rows = &self.offsets[0, 0]
        cdef const int64_t* columns = &self.offsets[1, 0]
        cdef float* given = &self.work[0, 0]
        cdef float* turned = &self.work[1, 0]  # i x
        cdef float* found = &self.work[2, 0]
        while first < parts * waves:
            width = 2 * LANES if HAS_WIDE_FLOATS and parts * waves - first > LANES else LANES
            lanes = min(width, parts * waves - first)
            for lane in range(lanes):
                start = (first + lane) // parts * parts * n + lane % parts
                for g in range(n):
                    given[g * width + lane] = <float>(scales[g] * x[start + parts * g])
            memset(found, 0, (n + ROWS) * width * sizeof(float))
            for g in range(n * width // 2 if parts == 2 else 0):
                turned[2 * g], turned[2 * g + 1] = -given[2 * g + 1], given[2 * g]
            for part in range(parts):
                if width == LANES:
                    convolve[floats](n, &self.tables[part, 0], rows, columns, <floats*>&self.work[part, 0], <floats*>found)
                else:
                    convolve[wide_floats](n, &self.tables[part, 0], rows, columns, <wide_floats*>&self.work[part, 0],
                                          <wide_floats*>found)
            for lane in range(lanes):
                start = (first + lane) // parts * parts * n + lane % parts
                for g in range(n):
                    y[start + parts * g] += scales[g] * found[g * width + lane]
            first += width

    def times(self, x):
        """H x."""
        given = np.asfortranarray(x, float if self.parts == 1 else complex)
        if given.ndim != 2 or len(given) != self.beams:
            raise ValueError("x must have a row for each beam")
        result = np.zeros_like(given)
        cdef const double[:, ::1] x_view = given.T.view(float)
        cdef double[:, ::1] y_view = result.T.view(float)
        self.add_product(given.shape[1], &x_view[0, 0], &y_view[0, 0])
        return result
