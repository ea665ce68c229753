# Part of sums.pyx: a field as the sums want it, in single precision and with the atoms' phases multiplied in.

cdef enum:
    RANKS = 512  # half-octaves below 2¹²⁸
    QUAD = 4  # columns that one pass of `add_products` takes

cdef double SAME_BEAM = 1e-6  # Å⁻¹
cdef double GOLDEN_ANGLE = M_PI * (3 - sqrt(5))
cdef float FAR = 1e4  # where the beams lie that only fill up the last eight


cdef inline int rank_of(float value) noexcept nogil:
    return (bits(value) >> 22) & (RANKS - 1)


cdef inline Py_ssize_t padded(Py_ssize_t count, Py_ssize_t step) noexcept nogil:
    return (count + step - 1) // step * step


cdef void sort_by_rank(Py_ssize_t n, const float* values, int* order, int* above) noexcept nogil:
    """Largest first, to half an octave. above[r] becomes the number of values whose rank is r or more."""
    cdef int places[RANKS + 1]
    cdef Py_ssize_t i
    cdef int rank
    memset(above, 0, (RANKS + 1) * sizeof(int))
    for i in range(n):
        above[rank_of(values[i])] += 1
    for rank in range(RANKS - 1, -1, -1):
        places[rank] = above[rank + 1]
        above[rank] += above[rank + 1]
    for i in range(n):
        rank = rank_of(values[i])
        order[places[rank]] = i
        places[rank] += 1


cdef class Rows:
    """Distinct wave vectors, brightest first. Beams that share one, as the Laue zones of a zone axis do, share a row.

    `rows` gives each beam's row, or −1 if its share of the power is below `least`. `origin` is taken off every k_z.
    """

    cdef readonly Py_ssize_t count, stride
    cdef readonly object rows
    cdef int[::1] row_of
    cdef object wavevectors
    cdef float[:, ::1] k  # x, y, z and the share of the power
    cdef double direction[3]
    cdef public double accuracy

    def __init__(self, const double[:, ::1] wavevectors, const double[::1] power, double origin, double least,
                 double accuracy):
        cdef Py_ssize_t n = power.shape[0], g, axis, row, distinct = 0, size = 1 << (2 * <object>n).bit_length()
        if wavevectors.shape[0] != 3 or wavevectors.shape[1] != n or n == 0:
            raise ValueError("each beam needs a wave vector and a power")
        self.rows, self.wavevectors, self.accuracy = np.empty(n, np.intc), wavevectors, accuracy
        self.row_of = self.rows
        cdef int[::1] integers = np.empty(size + 3 * n + RANKS + 1, np.intc)
        cdef int* slots = &integers[0]
        cdef int* firsts = slots + size
        cdef int* order = firsts + n
        cdef int* places = order + n
        cdef float[::1] shares = np.zeros(n, np.float32)
        cdef double total = 1e-300, length = 0
        cdef uint64_t slot
        with nogil:
            memset(slots, 255, size * sizeof(int))
            for g in range(n):
                total += power[g]
            for g in range(n):
                self.row_of[g] = -1
                if g and not power[g] > least * total:
                    continue
                slot = <uint64_t><int64_t>((wavevectors[0, g] + M_PI * wavevectors[1, g] + FAR) * 317) * 0x9E3779B97F4A7C15ULL >> 32
                while (row := slots[slot & (size - 1)]) >= 0 and SAME_BEAM < (
                    fabs(wavevectors[0, g] - wavevectors[0, firsts[row]])
                    + fabs(wavevectors[1, g] - wavevectors[1, firsts[row]])
                    + fabs(wavevectors[2, g] - wavevectors[2, firsts[row]])
                ):
                    slot += 1
                if row < 0:
                    row = slots[slot & (size - 1)] = distinct
                    firsts[row] = g
                    distinct += 1
                self.row_of[g] = row
                shares[row] += <float>(power[g] / total)
            sort_by_rank(distinct, &shares[0], order, places + n)
        self.count, self.stride = distinct, padded(distinct, LANES)
        self.k = np.zeros((4, self.stride), np.float32)
        with nogil:
            for row in range(distinct):
                g, places[order[row]] = firsts[order[row]], row
                self.k[0, row], self.k[1, row], self.k[2, row] = wavevectors[0, g], wavevectors[1, g], wavevectors[2, g] - origin
                self.k[3, row] = shares[order[row]]
            for row in range(distinct, self.stride):
                self.k[0, row] = FAR
            for g in range(n):
                if self.row_of[g] >= 0:
                    self.row_of[g] = places[self.row_of[g]]
            for axis in range(3):
                length += wavevectors[axis, 0] ** 2
            for axis in range(3):
                self.direction[axis] = wavevectors[axis, 0] / sqrt(length)

    def brightest(self, double least):
        """The first rows, in whole eights, which hold all those with a greater share of the power."""
        cdef Rows head = Rows.__new__(Rows)
        head.stride = padded(max(np.count_nonzero(np.asarray(self.k[3]) > least), 1), LANES)
        head.count, head.k = min(head.stride, self.count), self.k[:, :head.stride].copy()
        head.direction, head.accuracy = self.direction, self.accuracy
        return head

    def described(self):
        """The rows' wave vectors in double precision, and their shares of the power."""
        kept, vectors = self.rows >= 0, np.empty((3, self.count))
        vectors[:, self.rows[kept]] = np.asarray(self.wavevectors)[:, kept]
        return vectors, np.asarray(self.k[3, :self.count], float)


cdef vectorised add_squares(Py_ssize_t n, int parts, source values, target by_beam, double* total) noexcept nogil:
    cdef Py_ssize_t g
    cdef double square, running = 0
    for g in range(n):
        square = values[g] ** 2 if parts == 1 else values[2 * g] ** 2 + values[2 * g + 1] ** 2
        by_beam[g] += square
        running += square
    total[0] = running


cdef class Wave(Rows):
    """Beam g has the amplitude Σ_j diads[g, j] exp(iγ_j z) + own[g] exp(i own_gamma[g] z), times phases[u, g].

    The Bloch waves are put in order of falling power. The bright ones leave at most the share `faint` to the rest.
    Unless it is `coherent`, each own wave adds as an intensity. The closed form then leaves out its interference,
    and `sampled` gives it a random phase at each depth.
    """

    cdef readonly Py_ssize_t atoms, waves, bright, beams
    cdef int parts
    cdef bint coherent
    cdef float[:, :, :, ::1] dense  # [atom, Re or Im, wave, row]
    cdef float[:, :, ::1] own  # [atom, beam, Re or Im]
    cdef float[::1] rest  # the root of each row's power in own waves
    cdef double complex[::1] gamma  # of the Bloch waves, and then of the own ones
    cdef double[::1] held  # the power up to each Bloch wave
    cdef double least_decay

    def __init__(self, const double[:, ::1] wavevectors, gamma, diads, const double complex[::1] own, own_gamma, phases,
                 double origin, double least, double faint, double accuracy, bint coherent):
        cdef Py_ssize_t n = own.shape[0], count = len(gamma), g, j, u, row
        if diads.shape != (n, count) or len(own_gamma) != n or phases.ndim != 2 or phases.shape[1] != n:
            raise ValueError("the diads, own waves and phases must have the same beams")
        require(n > 0 and count > 0 and len(phases) > 0, "there must be a beam, a Bloch wave and an atom")
        cdef int given = 1 + (diads.dtype.kind == "c")
        cdef const double[:, ::1] values = np.ascontiguousarray(diads.T, complex if given == 2 else float).view(float)
        cdef const double complex[:, ::1] turns = np.ascontiguousarray(phases, complex)
        powers, by_wave = np.zeros(n), np.empty(count)
        cdef double[::1] power = powers, weights = by_wave
        cdef double total = 0
        with nogil:
            for j in range(count):
                add_squares(n, given, &values[j, 0], &power[0], &weights[j])
            add_squares(n, 2, <const double*>&own[0], &power[0], &total)
        Rows.__init__(self, wavevectors, powers, origin, least, accuracy)
        ordered = (-by_wave).argsort(kind="stable")
        cdef int64_t[::1] order = ordered
        self.atoms, self.beams, self.waves = turns.shape[0], n, padded(count, QUAD)
        self.coherent = coherent
        self.parts = max(given, 1 + (phases.dtype.kind == "c"))
        self.dense = np.zeros((self.atoms, self.parts, self.waves, self.stride), np.float32)
        self.own, self.rest = np.empty((self.atoms, n, 2), np.float32), np.zeros(self.stride, np.float32)
        self.gamma = np.concatenate([gamma[ordered], own_gamma[:1].repeat(self.waves - count), own_gamma], dtype=complex)
        self.held = np.zeros(self.waves + 1)
        cdef double complex value
        cdef float* real
        cdef float* imag
        with nogil:
            for j in range(self.waves):
                self.held[j + 1] = self.held[j] + (weights[order[j]] if j < count else 0)
            total += self.held[self.waves]
            self.bright = QUAD
            while self.bright < self.waves and self.held[self.waves] - self.held[self.bright] > faint * total:
                self.bright += QUAD
            self.least_decay = self.gamma[self.waves].imag
            for j in range(count):
                self.least_decay = min(self.least_decay, self.gamma[j].imag)
            for u in range(self.atoms):
                for j in range(count):
                    real, imag = &self.dense[u, 0, j, 0], &self.dense[u, self.parts - 1, j, 0]
                    for g in range(n):
                        row = self.row_of[g]
                        if row < 0:
                            continue
                        if self.parts == 1:
                            real[row] += <float>(values[order[j], g] * turns[u, g].real)
                            continue
                        value.real = values[order[j], given * g]
                        value.imag = values[order[j], 2 * g + 1] if given == 2 else 0
                        value = value * turns[u, g]
                        real[row] += <float>value.real
                        imag[row] += <float>value.imag
                for g in range(n):
                    value = own[g] * turns[u, g]
                    self.own[u, g, 0], self.own[u, g, 1] = value.real, value.imag
            for g in range(n):
                if self.row_of[g] >= 0:
                    self.rest[self.row_of[g]] += <float>(own[g].real ** 2 + own[g].imag ** 2)
            for row in range(self.count):
                self.rest[row] = sqrtf(self.rest[row])

    @property
    def span(self):
        """Of the Bloch waves' frequencies."""
        return np.ptp(np.asarray(self.gamma[:self.waves]).real)

    @property
    def breadth(self):
        """The sum of the roots of the Bloch waves' shares, from which the number of interfering terms follows."""
        return np.sqrt(np.diff(self.held) / (self.held[self.waves] + 1e-300)).sum()

    @property
    def nbytes(self):
        return self.dense.nbytes + self.own.nbytes + 40 * self.beams

    def sampled(self, const double[::1] thickness, Py_ssize_t slots, Py_ssize_t depths, bint outgoing, Py_ssize_t slot=-1):
        """The rows' amplitudes as [slot, atom, (foil, depth, Re or Im) padded to fours, row].

        z/t is (slot + slots × depth + ½) / (slots × depths), so that each slot spans a foil evenly.
        Given a `slot`, it alone is taken.
        """
        cdef Py_ssize_t foils = thickness.shape[0], width = padded(2 * foils * depths, QUAD), inner = self.parts * self.waves
        cdef Py_ssize_t n = self.beams, count = slots * depths, t, step, i, j, u, g, column
        if depths < 1 or not -1 <= slot < slots or slots < 1:
            raise ValueError("there must be a depth, and the slot must be one of the slots")
        cdef double first = 0.5 if slot < 0 else (slots - slot - 0.5 if outgoing else slot + 0.5) / slots
        cdef double scrambling = GOLDEN_ANGLE * (slots if slot >= 0 else 1)  # from one sample to the next, times g + 1
        if slot >= 0:
            slots, count = 1, depths
        result = np.empty((slots, self.atoms, width, self.stride), np.float32)
        cdef float[:, :, :, ::1] values = result
        cdef float[:, :, ::1] phases = np.zeros((slots, width, inner), np.float32)
        cdef float[:, ::1] running = np.empty((4, n), np.float32)
        cdef double complex phase, turn
        cdef float* real
        cdef float* imag
        with nogil:
            for t in range(foils):
                for j in range(self.waves):
                    phase, turn = phasor(self.gamma[j], first * thickness[t] / count, 0), phasor(self.gamma[j], thickness[t] / count, 0)
                    for step in range(count):
                        i = count - 1 - step if outgoing else step
                        real = &phases[i % slots, 2 * (t * depths + i // slots), j]
                        real[0], real[inner] = phase.real, phase.imag
                        if self.parts == 2:
                            real[self.waves], real[inner + self.waves] = -phase.imag, phase.real
                        phase = phase * turn
            for u in range(self.atoms):
                for i in range(slots):
                    product(False, width, self.stride, inner, &phases[i, 0, 0], inner, &self.dense[u, 0, 0, 0], self.stride, 0,
                            &values[i, u, 0, 0])
                for t in range(foils):
                    for g in range(n):
                        phase = phasor(self.gamma[self.waves + g], first * thickness[t] / count, 0) * (self.own[u, g, 0] + 1j * self.own[u, g, 1])
                        turn = phasor(self.gamma[self.waves + g], thickness[t] / count, 0)
                        if not self.coherent:
                            phase, turn = phase * phasor(scrambling * (g + 1), first, 0), turn * phasor(scrambling * (g + 1), 1, 0)
                        running[0, g], running[1, g], running[2, g], running[3, g] = phase.real, phase.imag, turn.real, turn.imag
                    for step in range(count):
                        i = count - 1 - step if outgoing else step
                        column = 2 * (t * depths + i // slots)
                        real, imag = &values[i % slots, u, column, 0], &values[i % slots, u, column + 1, 0]
                        for g in range(n):
                            if self.row_of[g] >= 0:
                                real[self.row_of[g]] += running[0, g]
                                imag[self.row_of[g]] += running[1, g]
                        advance(n, &running[0, 0], &running[1, 0], &running[2, 0], &running[3, 0])
        return result


cdef class Samples:
    """A wave's rows, and what `Wave.sampled` gives for these arguments."""

    cdef Rows rows
    cdef float[:, :, :, ::1] values
    cdef Py_ssize_t slots, depths, slot
    cdef readonly Py_ssize_t nbytes

    def __init__(self, Wave wave not None, thickness, Py_ssize_t slots, Py_ssize_t depths, bint outgoing, Py_ssize_t slot):
        self.rows, self.values = wave, wave.sampled(thickness, slots, depths, outgoing, slot)
        self.slots, self.depths, self.slot, self.nbytes = slots, depths, slot, wave.nbytes + self.values.nbytes


cdef vectorised advance(Py_ssize_t n, single_target real, single_target imag, single_source turn_real,
                        single_source turn_imag) noexcept nogil:
    cdef Py_ssize_t g
    for g in range(n):
        real[g], imag[g] = real[g] * turn_real[g] - imag[g] * turn_imag[g], real[g] * turn_imag[g] + imag[g] * turn_real[g]


cdef inline double complex phasor(double complex gamma, double path, double least_decay) noexcept nogil:
    """exp(iγ path), less a common decay, to single precision. It stops short of subnormal numbers, which are slow."""
    cdef double turns = gamma.real * path * (0.5 / M_PI), exponent = (least_decay - gamma.imag) * path
    cdef float angle = <float>(2 * M_PI * (turns - <int64_t>turns))
    cdef double size = 1 if exponent == 0 else expf(<float>exponent) if exponent > -25 else 0
    cdef double complex value
    value.real, value.imag = size * cosf(angle), size * sinf(angle)
    return value


cdef inline void product(bint transposed, int rows, int columns, int inner, const float* left, int left_stride,
                         const float* right, int right_stride, float kept, float* result) noexcept nogil:
    """result = left right + kept · result, or with the transpose of `right`. All are in C order."""
    cdef float one = 1
    cdef char form = b"T" if transposed else b"N"
    sgemm(&form, "N", &columns, &rows, &inner, &one, <float*>right, &right_stride, <float*>left, &left_stride, &kept,
          result, &columns)


cdef inline void gram_matrix(int rows, int inner, const float* values, float kept, float* result) noexcept nogil:
    """result = values valuesᵀ + kept · result, in C order."""
    cdef float one = 1
    cdef int i, j
    ssyrk("U", "T", &rows, &inner, &one, <float*>values, &inner, &kept, result, &rows)
    for i in range(rows):
        for j in range(i):
            result[j * rows + i] = result[i * rows + j]
