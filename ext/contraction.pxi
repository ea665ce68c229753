# Part of sums.pyx: T[row] = Σ_column F(row, column) x[column], over the pairs of beams whose powers have a large product.


cdef vectorised add_products(Py_ssize_t n, const floats* f, Py_ssize_t stride, int planes, const float* x, Py_ssize_t width,
                             const float* start, float* result, Py_ssize_t plane_stride,
                             Py_ssize_t row_stride) noexcept nogil:
    """result[plane, w] = start[plane, w] + Σ_g f[plane, g] x[w, g] for eight rows: 3 × 4 sums in twelve registers."""
    cdef Py_ssize_t triple, quad, g, p, q, r, w
    cdef const floats* f_p
    cdef const floats* f_q
    cdef const floats* f_r
    cdef const float* x_0
    cdef float value
    cdef floats a, b, c, a0, a1, a2, a3, b0, b1, b2, b3, c0, c1, c2, c3
    cdef floats sums[3 * QUAD]
    cdef float zeros[LANES]
    memset(zeros, 0, sizeof(zeros))
    for triple in range((planes + 2) // 3):
        p, q, r = 3 * triple, min(3 * triple + 1, planes - 1), min(3 * triple + 2, planes - 1)
        f_p, f_q, f_r = f + p * stride, f + q * stride, f + r * stride
        for quad in range(width // QUAD):
            x_0 = x + QUAD * quad * stride
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = (<floats*>zeros)[0]
            for g in range(n):
                a, b, c = f_p[g], f_q[g], f_r[g]
                value = x_0[g]
                a0, b0, c0 = a0 + a * value, b0 + b * value, c0 + c * value
                value = x_0[stride + g]
                a1, b1, c1 = a1 + a * value, b1 + b * value, c1 + c * value
                value = x_0[2 * stride + g]
                a2, b2, c2 = a2 + a * value, b2 + b * value, c2 + c * value
                value = x_0[3 * stride + g]
                a3, b3, c3 = a3 + a * value, b3 + b * value, c3 + c * value
            sums[0], sums[1], sums[2], sums[3], sums[4], sums[5] = a0, b0, c0, a1, b1, c1
            sums[6], sums[7], sums[8], sums[9], sums[10], sums[11] = a2, b2, c2, a3, b3, c3
            for w in range(QUAD):
                g = (QUAD * quad + w) * row_stride
                a, b, c = sums[3 * w], sums[3 * w + 1], sums[3 * w + 2]
                if start != NULL:
                    a = a + (<const floats*>(start + p * plane_stride + g))[0]
                    b = b + (<const floats*>(start + q * plane_stride + g))[0]
                    c = c + (<const floats*>(start + r * plane_stride + g))[0]
                (<floats*>(result + p * plane_stride + g))[0] = a
                (<floats*>(result + q * plane_stride + g))[0] = b
                (<floats*>(result + r * plane_stride + g))[0] = c


cdef vectorised subtract(Py_ssize_t n, single_target values, single_source others) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        values[i] -= others[i]


cdef class Room:
    """Working memory that grows, and is otherwise kept from call to call."""

    cdef float[::1] storage
    cdef Py_ssize_t size

    cdef float* take(self, Py_ssize_t count) except NULL nogil:
        if count >= self.size:
            with gil:
                self.size = count + count // 4 + 2 * LANES
                self.storage = np.empty(self.size + LANES, np.float32)
        return <float*>((<size_t>&self.storage[0] + 31) & ~<size_t>31)  # a split load costs two


cdef struct Columns:  # x as [atom, part, width, row], where only the last axis need be whole
    const float* values
    Py_ssize_t atoms, atom_stride, parts, part_stride, width


cdef class Contraction:
    """For lines whose form factors have the same planes. Line i has its outgoing beams moved by shifts[i] / p along the
    normal. Where `alike`, a further line is the first one plus a correction, which needs only the brightest pairs.
    """

    cdef list forms
    cdef readonly Py_ssize_t lines, planes
    cdef const double[::1] shifts, normal
    cdef bint alike
    cdef Room first_f, other_f

    def __init__(self, forms, const double[::1] shifts, const double[::1] normal, bint alike):
        require(len(forms) > 0 and None not in forms and forms[0].planes > 0, "there must be a line with planes")
        self.forms, self.lines, self.planes = list(forms), len(forms), (<Form?>forms[0]).planes
        if shifts.shape[0] != self.lines or normal.shape[0] != 3 or any((<Form?>f).planes != self.planes for f in forms):
            raise ValueError("the lines must have the same planes, and a shift each")
        self.shifts, self.normal, self.alike, self.first_f, self.other_f = shifts, normal, alike, Room(), Room()

    cdef int fill(self, Py_ssize_t line, const Block* block, float* f) except -1 nogil:
        return (<Form><PyObject*>PyList_GET_ITEM_NOGIL(<PyObject*>self.forms, line)).fill(block, f)

    cdef int aim(self, Rows incoming) except -1:
        for form in self.forms:
            (<Form>form).direction = incoming.direction
        return 0

    cdef int run(self, Rows rows, Rows columns, bint outgoing_rows, const Columns* x, double least, double least_change,
                 float* result) except -1 nogil:
        """result[atom, line, plane, part, width, row]"""
        cdef Py_ssize_t stride = columns.stride, plane_stride = x.parts * x.width * rows.stride
        cdef Py_ssize_t line_stride = self.planes * plane_stride, start, line, axis, lane, u, part, plane, offset
        cdef Py_ssize_t reach = columns.count, change_reach = columns.count, eight
        cdef float* first = self.first_f.take(self.planes * stride * LANES)
        cdef float* other = self.other_f.take(self.planes * stride * LANES)
        cdef const double* direction = &rows.direction[0] if outgoing_rows else &columns.direction[0]
        cdef double along = 0, power
        cdef bint corrects
        cdef Block block
        for axis in range(3):
            along += direction[axis] * self.normal[axis]
        block.columns, block.stride, block.sign = &columns.k[0, 0], stride, 1 if outgoing_rows else -1
        for eight in range(rows.stride // LANES):
            start = eight * LANES
            power = rows.k[3, start]
            while reach > 1 and columns.k[3, reach - 1] * power < least:
                reach -= 1
            while change_reach > reach or change_reach and columns.k[3, change_reach - 1] * power < least_change:
                change_reach -= 1
            for line in range(self.lines):
                corrects = line > 0 and self.alike
                block.count = change_reach if corrects else reach
                for axis in range(3):
                    for lane in range(LANES):
                        block.rows[axis * LANES + lane] = (
                            rows.k[axis, start + lane] + <float>(block.sign * self.shifts[line] / along * self.normal[axis])
                        )
                if block.count:
                    self.fill(line, &block, other if corrects else first)
                for plane in range(self.planes if corrects else 0):
                    subtract(block.count * LANES, other + plane * stride * LANES, first + plane * stride * LANES)
                for u in range(x.atoms):
                    for part in range(x.parts):
                        offset = u * self.lines * line_stride + part * x.width * rows.stride + start
                        add_products(block.count, <floats*>(other if corrects else first), stride, self.planes,
                                     x.values + u * x.atom_stride + part * x.part_stride, x.width,
                                     result + offset if corrects else NULL, result + offset + line * line_stride,
                                     plane_stride, rows.stride)
        return 0

    def apply(self, Rows summed not None, const float[:, ::1] x, Rows kept not None, double least,
              double least_change, bint keeps_outgoing):
        """T[line, plane, w, kept row] from x[w, summed row]."""
        if x.shape[1] != summed.stride or x.shape[0] % QUAD or x.shape[0] == 0:
            raise ValueError("x must have the summed rows, and columns in fours")
        result = np.empty((self.lines, self.planes, x.shape[0], kept.stride), np.float32)
        cdef float[:, :, :, ::1] t = result
        cdef Columns columns = Columns(&x[0, 0], 1, 0, 1, 0, x.shape[0])
        self.aim(summed if keeps_outgoing else kept)
        with nogil:
            self.run(kept, summed, keeps_outgoing, &columns, least, least_change, &t[0, 0, 0, 0])
        return result
