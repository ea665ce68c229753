# Part of sums.pyx: form factors in single precision, for eight beams of one field against many of the other.


cdef struct Block:
    float rows[3 * LANES]  # x, y and z of the eight
    const float* columns  # [3, stride]
    Py_ssize_t stride  # also of the result, which is [plane, stride, LANES]
    Py_ssize_t count  # of the columns that are wanted
    float sign  # q = sign (row − column)


cdef class Form:
    """Any form factor, through its `amplitudes`. The subclasses spare that call to Python."""

    cdef readonly int planes
    cdef object amplitudes
    cdef double direction[3]  # of the incoming wave

    def __init__(self, amplitudes, int planes):
        self.amplitudes, self.planes = amplitudes, planes

    cdef int fill(self, const Block* block, float* f) except -1 nogil:
        with gil:
            rows = np.asarray(<float[:3, :LANES]>&block.rows[0])
            columns = np.asarray(<float[:3, :block.stride]>block.columns)[:, :block.count]
            q = block.sign * (rows[:, None].astype(float) - columns[:, :, None])
            values = self.amplitudes(q.reshape(3, -1), np.array(self.direction))
            result = np.asarray(<float[:self.planes, :block.stride, :LANES]>f)
            result[:, :block.count] = values.reshape(self.planes, -1, LANES)
        return 0


cdef vectorised dipoles(const Block* block, float pole, source shift, floats* f) noexcept nogil:
    cdef const floats* rows = <const floats*>block.rows
    cdef const float* columns = block.columns
    cdef Py_ssize_t g, stride = block.stride
    cdef double sign = block.sign
    cdef float x_shift = sign * shift[0], y_shift = sign * shift[1], z_shift = sign * shift[2]
    cdef floats signs = rows[0] * 0 + block.sign, row_x = rows[0], row_y = rows[1], row_z = rows[2], x, y, z, inverse
    for g in range(block.count):
        x, y, z = row_x - columns[g], row_y - columns[stride + g], row_z - columns[2 * stride + g]
        inverse = signs / (x * x + y * y + z * z - pole)
        f[g], f[stride + g], f[2 * stride + g] = (x + x_shift) * inverse, (y + y_shift) * inverse, (z + z_shift) * inverse


cdef class DipoleForm(Form):
    """F = (q + κβ k̂) / (q² − κ²)."""

    cdef double kappa, beta

    def __init__(self, double kappa, double beta):
        self.kappa, self.beta, self.planes = kappa, beta, 3

    cdef int fill(self, const Block* block, float* f) except -1 nogil:
        cdef double shift[3]
        cdef int axis
        for axis in range(3):
            shift[axis] = self.kappa * self.beta * self.direction[axis]
        dipoles(block, self.kappa**2, shift, <floats*>f)
        return 0


# Tables have their rows at even steps of the bits of q², which spares a logarithm.
cdef enum:
    ROW_SHIFT = 18  # 32 rows for each factor of two
    FIRST_ROW = (127 - 14) << (23 - ROW_SHIFT)  # q² = 2⁻¹⁴ Å⁻²
    TABLE_ROWS = 34 << (23 - ROW_SHIFT)
    MAX_FUNCTIONS = 256

TABLE_Q = np.sqrt(((FIRST_ROW + np.arange(TABLE_ROWS, dtype=np.int32)) << ROW_SHIFT).view(np.float32).astype(float))


cdef inline int table_row(float square, float* fraction) noexcept nogil:
    cdef int place = min(max(bits(square) - (FIRST_ROW << ROW_SHIFT), 0), ((TABLE_ROWS - 1) << ROW_SHIFT) - 1)
    fraction[0] = (place & ((1 << ROW_SHIFT) - 1)) * <float>(1.0 / (1 << ROW_SHIFT))
    return place >> ROW_SHIFT


cdef vectorised scale_dipoles(const Block* block, single_source radial, single_target f) noexcept nogil:
    cdef Py_ssize_t g, lane, i, plane = LANES * block.stride
    cdef int row
    cdef float x, y, z, fraction, factor
    for g in range(block.count):
        for lane in range(LANES):
            x = block.rows[lane] - block.columns[g]
            y = block.rows[LANES + lane] - block.columns[block.stride + g]
            z = block.rows[2 * LANES + lane] - block.columns[2 * block.stride + g]
            row, i = table_row(x * x + y * y + z * z, &fraction), LANES * g + lane
            factor = radial[row] + fraction * (radial[row + 1] - radial[row])
            f[i], f[plane + i], f[2 * plane + i] = factor * f[i], factor * f[plane + i], factor * f[2 * plane + i]


cdef class RadialForm(DipoleForm):
    """mpibloch/inelastic/tensor.py, with `radial` at TABLE_Q."""

    cdef const float[::1] radial

    def __init__(self, double kappa, double beta, const float[::1] radial):
        require(radial.shape[0] == TABLE_ROWS, "the radial factor must be given at TABLE_Q")
        self.kappa, self.beta, self.radial, self.planes = kappa, beta, radial, 3

    cdef int fill(self, const Block* block, float* f) except -1 nogil:
        DipoleForm.fill(self, block, f)
        scale_dipoles(block, &self.radial[0], f)
        return 0


cdef vectorised add_octupoles(const Block* block, const float* radial, floats* f) noexcept nogil:
    """Scales the three dipoles in `f`, and puts the seven octupoles after them."""
    cdef const floats* rows = <const floats*>block.rows
    cdef const float* columns = block.columns
    cdef Py_ssize_t g, lane, stride = block.stride
    cdef int row
    cdef float fraction, sign = block.sign
    cdef float found[2 * LANES]
    cdef floats x, y, z, square, first, third, side
    for g in range(block.count):
        x, y, z = sign * (rows[0] - columns[g]), sign * (rows[1] - columns[stride + g]), sign * (rows[2] - columns[2 * stride + g])
        square = x * x + y * y + z * z
        for lane in range(LANES):
            row = 2 * table_row((<float*>&square)[lane], &fraction)
            found[lane] = radial[row] + fraction * (radial[row + 2] - radial[row])
            found[LANES + lane] = radial[row + 1] + fraction * (radial[row + 3] - radial[row + 1])
        first, third = (<floats*>found)[0], (<floats*>found)[1] / square
        f[g], f[stride + g], f[2 * stride + g] = first * f[g], first * f[stride + g], first * f[2 * stride + g]
        side = third * sqrtf(0.375) * (<float>5 * z * z - square)
        f[3 * stride + g] = third * z * (<float>2.5 * z * z - <float>1.5 * square)
        f[4 * stride + g], f[5 * stride + g] = side * x, side * y
        f[6 * stride + g] = third * sqrtf(3.75) * z * (x * x - y * y)
        f[7 * stride + g] = third * sqrtf(15) * z * x * y
        f[8 * stride + g] = third * sqrtf(0.625) * x * (x * x - <float>3 * y * y)
        f[9 * stride + g] = third * sqrtf(0.625) * y * (<float>3 * x * x - y * y)


cdef class WhiteLineForm(DipoleForm):
    """mpibloch/inelastic/white_line.py, with `radial` as [TABLE_Q, 2]."""

    cdef const float[:, ::1] radial

    def __init__(self, double kappa, double beta, const float[:, ::1] radial):
        if radial.shape[0] != TABLE_ROWS or radial.shape[1] != 2:
            raise ValueError("the radial integrals must be given at TABLE_Q")
        self.kappa, self.beta, self.radial, self.planes = kappa, beta, radial, 10

    cdef int fill(self, const Block* block, float* f) except -1 nogil:
        DipoleForm.fill(self, block, f)
        add_octupoles(block, &self.radial[0, 0], <floats*>f)
        return 0


cdef vectorised axial_functions(const Block* block, single_source axes, float pole, const float* table, int cosines,
                                int width, const int* orders, int functions, float* f) noexcept nogil:
    cdef Py_ssize_t g, lane, part, function, plane, across = cosines * width
    cdef int row, column, order
    cdef int corners[LANES]
    cdef float weights[4 * LANES]
    cdef float turn[2 * LANES]
    cdef float found[MAX_FUNCTIONS]
    cdef float radial[(MAX_FUNCTIONS + 1) * LANES]
    cdef float x, y, z, square, inverse, outwards, upwards, scale
    cdef const float* corner
    cdef floats real, imag, turn_real, turn_imag, value
    cdef floats* result = <floats*>f
    for g in range(block.count):
        for lane in range(LANES):
            x = block.rows[lane] - block.columns[g]
            y = block.rows[LANES + lane] - block.columns[block.stride + g]
            z = block.rows[2 * LANES + lane] - block.columns[2 * block.stride + g]
            square = x * x + y * y + z * z
            inverse = block.sign / sqrtf(square)
            turn[lane] = (axes[0] * x + axes[1] * y + axes[2] * z) * inverse
            turn[LANES + lane] = (axes[3] * x + axes[4] * y + axes[5] * z) * inverse
            upwards = ((axes[6] * x + axes[7] * y + axes[8] * z) * inverse + 1) * (<float>0.5 * (cosines - 1))
            column = min(max(<int>upwards, 0), cosines - 2)
            upwards -= column
            row = table_row(square, &outwards)
            corners[lane] = (row * cosines + column) * width
            scale = block.sign * square * inverse / (square - pole)
            weights[lane], weights[LANES + lane] = scale * (1 - outwards) * (1 - upwards), scale * (1 - outwards) * upwards
            weights[2 * LANES + lane], weights[3 * LANES + lane] = scale * outwards * (1 - upwards), scale * outwards * upwards
        for lane in range(LANES):
            for part in range(width // LANES):
                corner = table + corners[lane] + LANES * part
                (<floats*>found)[part] = (
                    (<const floats*>corner)[0] * weights[lane]
                    + (<const floats*>(corner + width))[0] * weights[LANES + lane]
                    + (<const floats*>(corner + across))[0] * weights[2 * LANES + lane]
                    + (<const floats*>(corner + across + width))[0] * weights[3 * LANES + lane]
                )
            for function in range(functions):
                radial[LANES * function + lane] = found[function]
        real = turn_real = (<floats*>turn)[0]
        imag = turn_imag = (<floats*>turn)[1]
        order, plane = 1, 0
        for function in range(functions):
            value = (<floats*>radial)[function]
            if orders[function] == 0:
                result[plane * block.stride + g] = value
                plane += 1
                continue
            while order < orders[function]:
                real, imag = real * turn_real - imag * turn_imag, real * turn_imag + imag * turn_real
                order += 1
            result[plane * block.stride + g], result[(plane + 1) * block.stride + g] = value * real, value * imag
            plane += 2


cdef class AxialForm(Form):
    """mpibloch/inelastic/axial.py, with `table` as [TABLE_Q, cos θ, function], padded to eights."""

    cdef const float[:, :, ::1] table
    cdef const int[::1] orders
    cdef double kappa

    def __init__(self, const float[:, :, ::1] table, const int[::1] orders, double kappa):
        if (table.shape[0] != TABLE_ROWS or table.shape[1] < 2 or table.shape[2] % LANES
                or not 0 < orders.shape[0] <= table.shape[2] <= MAX_FUNCTIONS):
            raise ValueError("the table does not fit its orders")
        require(orders[0] >= 0 and (np.diff(orders) >= 0).all(), "the orders must not fall")
        self.table, self.orders, self.kappa = table, orders, kappa
        self.planes = orders.shape[0] + np.count_nonzero(orders)

    cdef int fill(self, const Block* block, float* f) except -1 nogil:
        cdef double x = self.direction[0], y = self.direction[1], z = self.direction[2], length = sqrt(x * x + z * z)
        cdef float axes[9]
        axes[0], axes[1], axes[2] = z / length, 0, -x / length
        axes[3], axes[4], axes[5] = -x * y / length, length, -y * z / length
        axes[6], axes[7], axes[8] = x, y, z
        axial_functions(block, axes, self.kappa**2, &self.table[0, 0, 0], self.table.shape[1], self.table.shape[2],
                        &self.orders[0], self.orders.shape[0], f)
        return 0


cdef vectorised dipole_rows(Py_ssize_t n, source x, source y, source z, double pole, source shift,
                            target f_x, target f_y, target f_z) noexcept nogil:
    cdef Py_ssize_t i
    cdef double inverse
    for i in range(n):
        inverse = 1 / (x[i] * x[i] + y[i] * y[i] + z[i] * z[i] - pole)
        f_x[i], f_y[i], f_z[i] = (x[i] + shift[0]) * inverse, (y[i] + shift[1]) * inverse, (z[i] + shift[2]) * inverse


def dipole(const double[:, ::1] q, double pole, const double[::1] shift):
    """(q + shift) / (q² − pole) in double precision, for q as [3, n]."""
    if q.shape[0] != 3 or shift.shape[0] != 3:
        raise ValueError("q and the shift must have three components")
    result = np.empty((3, q.shape[1]))
    cdef double[:, ::1] f = result
    with nogil:
        if q.shape[1]:
            dipole_rows(q.shape[1], &q[0, 0], &q[1, 0], &q[2, 0], pole, &shift[0], &f[0, 0], &f[1, 0], &f[2, 0])
    return result
