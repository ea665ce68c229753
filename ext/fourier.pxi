# The transform of one line of complex vectors, in place, by Cooley and Tukey's passes of radix 2 to 5. Forward
# it decimates in frequency and backward in time, so the frequencies stay in the order of `frequencies`.

cdef struct Line:
    Py_ssize_t length, passes
    const int64_t* radices
    const float* twiddles  # exp(−2πi n / length)


def radices_of(length):
    found = []
    for radix in 4, 2, 3, 5:
        while length > 1 and length % radix == 0:
            found.append(radix)
            length //= radix
    require(length == 1 and len(found) > 0, "a side of the grid must be a product of 2, 3 and 5")
    return found


def frequencies(length):
    """The signed frequency at each place of a transformed line."""
    order = np.zeros(1, np.int64)
    for radix in reversed(radices_of(length)):
        order = np.add.outer(np.arange(radix), radix * order).ravel()
    return (order + length // 2) % length - length // 2


cdef object plan(Line* line, Py_ssize_t length):
    """Returns the arrays that the line points to."""
    cdef const int64_t[::1] radices = np.array(radices_of(length), np.int64)
    cdef const float complex[::1] twiddles = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    line.length, line.passes, line.radices, line.twiddles = length, len(radices), &radices[0], <float*>&twiddles[0]
    return radices, twiddles


cdef inlined butterfly(int radix, lanes* x, lanes* y) noexcept nogil:
    """The transform of a few numbers x + iy."""
    cdef float half = 0.5, sin3 = 0.8660254037844386
    cdef float cos1 = 0.30901699437494745, cos2 = -0.8090169943749475
    cdef float sin1 = 0.9510565162951535, sin2 = 0.5877852522924731
    cdef lanes ax, ay, bx, by, cx, cy, dx, dy, px, py, qx, qy, rx, ry, sx, sy
    if radix == 2:
        x[0], y[0], x[1], y[1] = x[0] + x[1], y[0] + y[1], x[0] - x[1], y[0] - y[1]
    elif radix == 3:
        ax, ay, bx, by = x[1] + x[2], y[1] + y[2], (x[1] - x[2]) * sin3, (y[1] - y[2]) * sin3
        px, py = x[0] - ax * half, y[0] - ay * half
        x[0], y[0], x[1], y[1], x[2], y[2] = x[0] + ax, y[0] + ay, px + by, py - bx, px - by, py + bx
    elif radix == 4:
        ax, ay, bx, by = x[0] + x[2], y[0] + y[2], x[0] - x[2], y[0] - y[2]
        cx, cy, dx, dy = x[1] + x[3], y[1] + y[3], x[1] - x[3], y[1] - y[3]
        x[0], y[0], x[2], y[2] = ax + cx, ay + cy, ax - cx, ay - cy
        x[1], y[1], x[3], y[3] = bx + dy, by - dx, bx - dy, by + dx
    else:
        ax, ay, bx, by = x[1] + x[4], y[1] + y[4], x[1] - x[4], y[1] - y[4]
        cx, cy, dx, dy = x[2] + x[3], y[2] + y[3], x[2] - x[3], y[2] - y[3]
        px, py = x[0] + ax * cos1 + cx * cos2, y[0] + ay * cos1 + cy * cos2
        qx, qy = x[0] + ax * cos2 + cx * cos1, y[0] + ay * cos2 + cy * cos1
        rx, ry, sx, sy = bx * sin1 + dx * sin2, by * sin1 + dy * sin2, bx * sin2 - dx * sin1, by * sin2 - dy * sin1
        x[0], y[0] = x[0] + ax + cx, y[0] + ay + cy
        x[1], y[1], x[4], y[4] = px + ry, py - rx, px - ry, py + rx
        x[2], y[2], x[3], y[3] = qx + sy, qy - sx, qx - sy, qy + sx


cdef inlined twiddle(int radix, const float* twiddles, Py_ssize_t step, lanes* x, lanes* y) noexcept nogil:
    cdef int k
    cdef float re, im
    for k in range(1, radix):
        re, im = twiddles[2 * k * step], twiddles[2 * k * step + 1]
        x[k], y[k] = x[k] * re - y[k] * im, x[k] * im + y[k] * re


cdef inlined one_pass(Line* line, int radix, Py_ssize_t gap, bint is_back, lanes* z) noexcept nogil:
    """Butterflies of numbers this gap apart. Backward is forward with the real and imaginary parts exchanged."""
    cdef lanes[5] x, y
    cdef Py_ssize_t group, j, groups = line.length // (radix * gap)
    cdef const float* twiddles = line.twiddles
    cdef int k
    cdef lanes* first
    for group in range(groups):
        for j in range(gap):
            first = z + 2 * (group * radix * gap + j)
            for k in range(radix):
                x[k], y[k] = first[2 * k * gap + is_back], first[2 * k * gap + 1 - is_back]
            if is_back and j:
                twiddle(radix, twiddles, j * groups, x, y)
            butterfly(radix, x, y)
            if j and not is_back:
                twiddle(radix, twiddles, j * groups, x, y)
            for k in range(radix):
                first[2 * k * gap + is_back], first[2 * k * gap + 1 - is_back] = x[k], y[k]


cdef inlined any_pass(Line* line, int64_t radix, Py_ssize_t gap, bint is_back, lanes* z) noexcept nogil:
    """Each radix is compiled as a constant."""
    if radix == 4:
        one_pass(line, 4, gap, is_back, z)
    elif radix == 2:
        one_pass(line, 2, gap, is_back, z)
    elif radix == 3:
        one_pass(line, 3, gap, is_back, z)
    else:
        one_pass(line, 5, gap, is_back, z)


cdef vectorised forward(Line* line, lanes* z) noexcept nogil:
    cdef Py_ssize_t number, gap = line.length
    for number in range(line.passes):
        gap //= line.radices[number]
        any_pass(line, line.radices[number], gap, False, z)


cdef vectorised backward(Line* line, lanes* z) noexcept nogil:
    cdef Py_ssize_t number, gap = 1
    for number in range(line.passes - 1, -1, -1):
        any_pass(line, line.radices[number], gap, True, z)
        gap *= line.radices[number]
