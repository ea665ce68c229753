# Part of sums.pyx: R = (1/t) ∫ A A* dz in closed form, for A(z) = Σ B exp(iγ z) exp(iγ′ (t − z)).
#
# A term is a bright Bloch wave of one field with any wave of the other. Every term adds its intensity, and so do the
# terms of one own wave together. The other pairs of terms count where the product of their shares passes a limit.

cdef enum:
    OWN_PARTNERS = 8  # Bloch waves whose beats are followed in an own wave's intensity

cdef double DARK = 0.3  # where interference leaves less of the terms' intensity, it is summed again, more finely

cdef enum:  # rows of the sorted list, after the terms' values
    OMEGA_RE, OMEGA_IM, ENTRANCE_RE, ENTRANCE_IM, EXIT_RE, EXIT_IM, OWNER, TRAITS


cdef inline float lane_sum(const float* v) noexcept nogil:
    return ((v[0] + v[4]) + (v[1] + v[5])) + ((v[2] + v[6]) + (v[3] + v[7]))


cdef vectorised add_single_squares(Py_ssize_t n, single_source values, single_target sums) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        sums[i] += values[i] * values[i]


cdef vectorised scale_singles(Py_ssize_t n, single_source values, single_source factors, single_target result) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        result[i] = values[i] * factors[i]


cdef vectorised packed_dot(Py_ssize_t n, const floats* weights, const floats* a, const floats* b, double* result) noexcept nogil:
    """Adds Re + Im of Σ weights a b*. Each of a and b is n eights of real parts, and as many of imaginary ones."""
    cdef Py_ssize_t i
    cdef floats total = weights[0] * (a[0] * (b[0] - b[n]) + a[n] * (b[0] + b[n]))
    for i in range(1, n):
        total = total + weights[i] * (a[i] * (b[i] - b[n + i]) + a[n + i] * (b[i] + b[n + i]))
    result[0] += lane_sum(<float*>&total)


cdef vectorised overlaps(Py_ssize_t start, Py_ssize_t stop, Py_ssize_t outer, single_source traits, Py_ssize_t stride,
                         float t, single_target real, single_target imag) noexcept nogil:
    """(P P′* − Q Q′*) / ix with x = (ω − ω′*) t, and its series where x vanishes; zero among terms of one own wave."""
    cdef Py_ssize_t i
    cdef float omega_re = traits[OMEGA_RE * stride + outer], omega_im = traits[OMEGA_IM * stride + outer]
    cdef float p_re = traits[EXIT_RE * stride + outer], p_im = traits[EXIT_IM * stride + outer]
    cdef float q_re = traits[ENTRANCE_RE * stride + outer], q_im = traits[ENTRANCE_IM * stride + outer]
    cdef float owner = traits[OWNER * stride + outer], x_re, x_im, pp_re, pp_im, qq_re, qq_im, norm, f_re, f_im, sign, counts
    cdef bint small
    for i in range(start, stop):
        x_re, x_im = (omega_re - traits[OMEGA_RE * stride + i]) * t, (omega_im + traits[OMEGA_IM * stride + i]) * t
        pp_re = p_re * traits[EXIT_RE * stride + i] + p_im * traits[EXIT_IM * stride + i]
        pp_im = p_im * traits[EXIT_RE * stride + i] - p_re * traits[EXIT_IM * stride + i]
        qq_re = q_re * traits[ENTRANCE_RE * stride + i] + q_im * traits[ENTRANCE_IM * stride + i]
        qq_im = q_im * traits[ENTRANCE_RE * stride + i] - q_re * traits[ENTRANCE_IM * stride + i]
        norm = x_re * x_re + x_im * x_im
        small = norm < <float>0.02
        norm = <float>1 / (norm + <float>1e-30)
        f_re = <float>0.5 + (x_re * x_re - x_im * x_im) * <float>(1.0 / 24) if small else -x_im * norm
        f_im = x_re * x_im * <float>(1.0 / 12) if small else -x_re * norm
        sign = <float>1 if small else <float>-1
        counts = <float>0 if traits[OWNER * stride + i] == owner else <float>1
        pp_re, pp_im = counts * (pp_re + sign * qq_re), counts * (pp_im + sign * qq_im)
        real[i], imag[i] = f_re * pp_re - f_im * pp_im, f_re * pp_im + f_im * pp_re


cdef vectorised project(Py_ssize_t start, Py_ssize_t stop, Py_ssize_t planes, const floats* real, const floats* imag,
                        const floats* values, Py_ssize_t stride, float* sums) noexcept nogil:
    """sums[plane] = Σ_i (real + i imag)_i values[plane, i]*, with indices in eights."""
    cdef Py_ssize_t plane, i
    cdef const floats* b
    cdef floats rr, ii, ir, ri
    for plane in range(planes):
        b = values + 2 * plane * stride
        rr, ii, ir, ri = real[start] * b[start], imag[start] * b[stride + start], imag[start] * b[start], real[start] * b[stride + start]
        for i in range(start + 1, stop):
            rr, ii = rr + real[i] * b[i], ii + imag[i] * b[stride + i]
            ir, ri = ir + imag[i] * b[i], ri + real[i] * b[stride + i]
        rr, ir = rr + ii, ir - ri
        sums[2 * plane], sums[2 * plane + 1] = lane_sum(<float*>&rr), lane_sum(<float*>&ir)


cdef struct Term:
    int incoming, outgoing  # places in each field's `gamma`
    int index  # among the terms of two Bloch waves, or −1


cdef class Terms:
    cdef Py_ssize_t lines, planes, channels  # the planes are those of all lines
    cdef const double[::1] thickness
    cdef double[:, :, ::1] result  # pack(R) as [line, foil, (c, c′)]
    cdef double complex[:, :, ::1] half
    cdef Room products_room, dense_room, found_room, sorted_room, own_room, phase_room
    cdef float* dense  # B as [plane, Re or Im, term], and then the terms' weights and a spare row
    cdef Py_ssize_t dense_count, dense_stride
    cdef Term* found
    cdef float* weights  # of the terms found
    cdef Py_ssize_t count
    cdef double decay  # taken out of every wave, so that single precision serves a thick absorbing foil

    def __init__(self, Py_ssize_t lines, Py_ssize_t planes, Py_ssize_t channels, const double[::1] thickness):
        self.lines, self.planes, self.channels, self.thickness = lines, lines * planes, channels, thickness
        self.result, self.half = np.empty((lines, thickness.shape[0], channels**2)), np.empty((lines, channels, channels), complex)
        self.products_room, self.dense_room, self.found_room = Room(), Room(), Room()
        self.sorted_room, self.own_room, self.phase_room = Room(), Room(), Room()

    cdef int integrate(self, Wave first, Wave second, Py_ssize_t atom, const float* t_in, const float* t_out,
                       const double* limits) except -1 nogil:
        """`t_in` is F times the bright incoming waves, as [plane, Re or Im, wave, outgoing row]; `t_out` the reverse."""
        cdef Py_ssize_t split = first.bright * second.waves, i, t, line, c
        cdef Py_ssize_t most = split + second.bright * (first.waves + first.beams) + first.bright * second.beams
        cdef double total = 0, least = limits[0], fading
        cdef float largest = 0
        self.result[...] = 0
        self.decay = min(first.least_decay, second.least_decay)
        self.dense_count = split + second.bright * (first.waves - first.bright)
        self.dense_stride = padded(self.dense_count, LANES)
        self.dense = self.dense_room.take((2 * self.planes + 2) * self.dense_stride)
        memset(self.dense, 0, (2 * self.planes + 2) * self.dense_stride * sizeof(float))
        self.multiply(first, second, atom, t_in, 0, 0)
        self.multiply(second, first, atom, t_out, first.bright, split)
        cdef float* dense_weights = self.dense + 2 * self.planes * self.dense_stride
        for i in range(2 * self.planes):
            add_single_squares(self.dense_stride, self.dense + i * self.dense_stride, dense_weights)
        for i in range(self.dense_count):
            total, largest = total + dense_weights[i], max(largest, dense_weights[i])
        self.add_intensities(first, second)
        self.add_own_intensities(first, second, t_in)
        self.add_own_intensities(second, first, t_out)

        for t in range(self.thickness.shape[0]):
            least = min(least, limits[t])
        self.weights, self.count = self.found_room.take(5 * most), 0
        self.found = <Term*>(self.weights + most)
        if largest > 0:
            least *= total * total / largest
            for i in range(self.dense_count):
                if dense_weights[i] > least:
                    self.weights[self.count] = dense_weights[i] / total
                    self.dense_term(first, second, i, &self.found[self.count])
                    self.count += 1
            if second.coherent:
                self.find_own_terms(first, second, atom, t_in, False, least, total)
            if first.coherent:
                self.find_own_terms(second, first, atom, t_out, True, least, total)
        if self.count > 1:
            self.add_interference(first, second, atom, t_in, t_out, limits, <int*>(self.weights + 4 * most))
        for t in range(self.thickness.shape[0] if self.decay else 0):
            fading = exp(-2 * self.decay * self.thickness[t])
            for line in range(self.lines):
                for c in range(self.channels**2):
                    self.result[line, t, c] *= fading
        return 0

    cdef inline void dense_term(self, Wave first, Wave second, int index, Term* term) noexcept nogil:
        cdef int rest = index - first.bright * second.waves, faint = first.waves - first.bright
        term.index = index
        if rest < 0:
            term.incoming, term.outgoing = index // <int>second.waves, index % <int>second.waves
        else:
            term.incoming, term.outgoing = first.bright + rest % faint, rest // faint

    cdef int multiply(self, Wave bright, Wave other, Py_ssize_t atom, const float* t, Py_ssize_t skipped,
                      Py_ssize_t offset) except -1 nogil:
        """B of the bright waves with the other field's Bloch waves after the first `skipped`."""
        cdef Py_ssize_t n = other.waves - skipped, rows = self.planes * bright.parts * bright.bright, part, plane, own_part, i
        cdef Py_ssize_t size = bright.bright * n
        cdef float* products = self.products_room.take(rows * n)
        cdef float* sums
        cdef const float* added
        cdef float sign
        for part in range(other.parts if n else 0):
            product(True, rows, n, other.stride, t, other.stride, &other.dense[atom, part, skipped, 0], other.stride, 0, products)
            for plane in range(self.planes):
                for own_part in range(bright.parts):
                    sums = self.dense + (2 * plane + (part ^ own_part)) * self.dense_stride + offset
                    added, sign = products + (plane * bright.parts + own_part) * size, -1 if part & own_part else 1
                    for i in range(size):
                        sums[i] += sign * added[i]
        return 0

    cdef int add_intensities(self, Wave first, Wave second) except -1 nogil:
        cdef Py_ssize_t size = self.channels, per_line = self.planes // self.lines, t, i, block, c, d, line
        cdef float* means = self.dense + (2 * self.planes + 1) * self.dense_stride
        cdef float* left = self.phase_room.take(first.waves + second.waves)
        cdef float* right = left + first.waves
        cdef bint absorbing = first.gamma[first.waves].imag != 0
        cdef float gap
        cdef Term term
        for t in range(self.thickness.shape[0]):
            if t and not absorbing:
                for line in range(self.lines):
                    for c in range(size * size):
                        self.result[line, t, c] = self.result[line, 0, c]
                continue
            for i in range(first.waves):
                left[i] = expf(<float>max(-60, 2 * (self.decay - first.gamma[i].imag) * self.thickness[t]))
            for i in range(second.waves):
                right[i] = expf(<float>max(-60, 2 * (self.decay - second.gamma[i].imag) * self.thickness[t]))
            for i in range(self.dense_count):
                means[i] = 1
                if absorbing:
                    self.dense_term(first, second, i, &term)
                    gap = 2 * (second.gamma[term.outgoing].imag - first.gamma[term.incoming].imag) * self.thickness[t]
                    if fabs(gap) < 0.1:
                        means[i] = (left[term.incoming] + right[term.outgoing]) * (0.5 - gap * gap / 24)
                    else:
                        means[i] = (left[term.incoming] - right[term.outgoing]) / gap
            for block in range(self.planes // size):
                for c in range(size):
                    for d in range(size):
                        packed_dot(self.dense_stride // LANES, <floats*>means,
                                   <floats*>(self.dense + 2 * (block * size + c) * self.dense_stride),
                                   <floats*>(self.dense + 2 * (block * size + d) * self.dense_stride),
                                   &self.result[block * size // per_line, t, c * size + d])
        return 0

    cdef int add_own_intensities(self, Wave bright, Wave other, const float* t_values) except -1 nogil:
        """Of the other field's own waves. The bright waves' beats stay, since all the own waves share them."""
        cdef Py_ssize_t size = self.channels, per_line = self.planes // self.lines, stride = other.stride, parts = bright.parts
        cdef Py_ssize_t n = min(bright.bright, OWN_PARTNERS if size <= 3 else QUAD), rows = size * parts * n
        cdef Py_ssize_t line, block, c, d, part, j, k, t, left, right
        cdef float* scaled = self.own_room.take(rows * stride + self.lines * rows * rows)
        cdef float* grams = scaled + rows * stride
        cdef float* gram
        cdef double complex ends[OWN_PARTNERS]
        cdef double plus[OWN_PARTNERS * OWN_PARTNERS]
        cdef double minus[OWN_PARTNERS * OWN_PARTNERS]
        cdef double complex rate, mean
        cdef double own_decay = other.gamma[other.waves].imag, fading, total
        cdef double whole = bright.held[bright.waves] / (bright.held[n] + 1e-300)  # the others are taken to do as these
        for line in range(self.lines):
            for block in range(per_line // size):
                for c in range(size):
                    for part in range(parts):
                        for j in range(n):
                            left = ((line * per_line + block * size + c) * parts + part) * bright.bright + j
                            scale_singles(stride, t_values + left * stride, &other.rest[0], scaled + ((c * parts + part) * n + j) * stride)
                gram_matrix(rows, stride, scaled, block > 0, grams + line * rows * rows)
        for t in range(self.thickness.shape[0]):
            fading = exp(2 * (self.decay - own_decay) * self.thickness[t])
            for j in range(n):
                ends[j] = phasor(bright.gamma[j], self.thickness[t], self.decay)
            for j in range(n):
                for k in range(n):
                    rate = (1j * (bright.gamma[j] - bright.gamma[k].conjugate()) + 2 * own_decay) * self.thickness[t]
                    mean, total = ends[j] * ends[k].conjugate(), rate.real**2 + rate.imag**2
                    mean = (mean + fading) * 0.5 if total < 1e-3 else (mean - fading) * rate.conjugate() * (1 / total)
                    plus[j * n + k], minus[j * n + k] = whole * (mean.real + mean.imag), whole * (mean.real - mean.imag)
            for line in range(self.lines):
                gram = grams + line * rows * rows
                for c in range(size):
                    for d in range(size):
                        total = 0
                        for j in range(n):
                            left, right = (c * parts * n + j) * rows + d * parts * n, n * rows
                            for k in range(n):
                                total += gram[left + k] * plus[j * n + k]
                            for k in range(n if parts == 2 else 0):
                                total += gram[left + right + n + k] * plus[j * n + k]
                                total += (gram[left + right + k] - gram[left + n + k]) * minus[j * n + k]
                        self.result[line, t, c * size + d] += total
        return 0

    cdef int find_own_terms(self, Wave bright, Wave other, Py_ssize_t atom, const float* t, bint own_is_incoming,
                            double least, double total) except -1 nogil:
        cdef Py_ssize_t stride = other.stride, j, i, g
        cdef float* squares = self.own_room.take(stride + other.beams)
        cdef float* powers = squares + stride
        cdef float weight
        for g in range(other.beams):
            powers[g] = other.own[atom, g, 0] ** 2 + other.own[atom, g, 1] ** 2 if other.row_of[g] >= 0 else 0
        for j in range(bright.bright):
            memset(squares, 0, stride * sizeof(float))
            for i in range(self.planes * bright.parts):
                add_single_squares(stride, t + (i * bright.bright + j) * stride, squares)
            for g in range(other.beams):
                weight = powers[g] * squares[max(other.row_of[g], 0)]
                if weight > least:
                    self.weights[self.count] = weight / total
                    self.found[self.count].index = -1
                    self.found[self.count].incoming = other.waves + g if own_is_incoming else j
                    self.found[self.count].outgoing = j if own_is_incoming else other.waves + g
                    self.count += 1
        return 0

    cdef void own_value(self, Wave bright, Wave other, Py_ssize_t atom, const float* t, Py_ssize_t j, Py_ssize_t g,
                        float* values, Py_ssize_t stride) noexcept nogil:
        cdef Py_ssize_t plane, part_stride = bright.bright * other.stride
        cdef float own_re = other.own[atom, g, 0], own_im = other.own[atom, g, 1], re, im
        t += j * other.stride + other.row_of[g]
        for plane in range(self.planes):
            re = t[plane * bright.parts * part_stride]
            im = t[(2 * plane + 1) * part_stride] if bright.parts == 2 else 0
            values[2 * plane * stride], values[(2 * plane + 1) * stride] = re * own_re - im * own_im, re * own_im + im * own_re

    cdef int add_interference(self, Wave first, Wave second, Py_ssize_t atom, const float* t_in, const float* t_out,
                              const double* limits, int* order) except -1 nogil:
        cdef Py_ssize_t stride = padded(self.count, LANES), size = self.channels, per_line = self.planes // self.lines
        cdef Py_ssize_t waves_in = first.gamma.shape[0], waves = waves_in + second.gamma.shape[0]
        cdef Py_ssize_t i, row, t, outer, start, stop, end, block, c, d, line
        cdef float* values = self.sorted_room.take((2 * self.planes + TRAITS + 2) * stride + 2 * self.planes)
        cdef float* traits = values + 2 * self.planes * stride
        cdef float* real = traits + TRAITS * stride
        cdef float* imag = real + stride
        cdef float* sums = imag + stride
        cdef float* phases = self.phase_room.take(3 * waves)  # Re, Im, and the foil that they are for
        cdef int above[RANKS + 1]
        cdef int cut
        cdef double scale, apart, together
        cdef Term term
        cdef double complex omega, value, other
        sort_by_rank(self.count, self.weights, order, above)
        for row in range(2 * self.planes + TRAITS):
            memset(values + (row + 1) * stride - LANES, 0, LANES * sizeof(float))
        for i in range(self.count):
            term = self.found[order[i]]
            omega = first.gamma[term.incoming] - second.gamma[term.outgoing]
            traits[OMEGA_RE * stride + i], traits[OMEGA_IM * stride + i] = omega.real, omega.imag
            if term.index >= 0:
                traits[OWNER * stride + i] = waves + i
                for row in range(2 * self.planes):
                    values[row * stride + i] = self.dense[row * self.dense_stride + term.index]
            elif term.incoming >= first.waves:
                traits[OWNER * stride + i] = term.incoming
                self.own_value(second, first, atom, t_out, term.outgoing, term.incoming - first.waves, values + i, stride)
            else:
                traits[OWNER * stride + i] = waves_in + term.outgoing
                self.own_value(first, second, atom, t_in, term.incoming, term.outgoing - second.waves, values + i, stride)
        for i in range(waves):
            phases[3 * i + 2] = -1

        t, scale = 0, 1
        while t < self.thickness.shape[0]:
            cut = rank_of(<float>(scale * limits[t])) + rank_of(1)
            end = above[min(max(cut - rank_of(self.weights[order[0]]), 0), RANKS)]
            for i in range(end):
                term = self.found[order[i]]
                self.copy_phase(first.gamma[term.incoming], t, phases + 3 * term.incoming, traits + EXIT_RE * stride + i, stride)
                self.copy_phase(second.gamma[term.outgoing], t, phases + 3 * (waves_in + term.outgoing),
                                traits + ENTRANCE_RE * stride + i, stride)
            self.half[...] = 0
            for outer in range(end):
                stop = above[min(max(cut - rank_of(self.weights[order[outer]]), 0), RANKS)]
                if stop <= outer + 1:
                    break
                start = (outer + 1) // LANES * LANES
                overlaps(start, padded(stop, LANES), outer, traits, stride, self.thickness[t], real, imag)
                for i in range(start, outer + 1):
                    real[i] = imag[i] = 0
                for i in range(stop, padded(stop, LANES)):
                    real[i] = imag[i] = 0
                project(start // LANES, padded(stop, LANES) // LANES, self.planes, <floats*>real, <floats*>imag,
                        <floats*>values, stride // LANES, sums)
                for line in range(self.lines):
                    for block in range(per_line // size):
                        row = line * per_line + block * size
                        for c in range(size):
                            value.real, value.imag = values[2 * (row + c) * stride + outer], values[(2 * (row + c) + 1) * stride + outer]
                            for d in range(size):
                                other.real, other.imag = sums[2 * (row + d)], sums[2 * (row + d) + 1]
                                self.half[line, c, d] = self.half[line, c, d] + value * other
            apart = together = 0
            for c in range(size):
                apart += self.result[0, t, c * size + c]
                together += self.result[0, t, c * size + c] + 2 * self.half[0, c, c].real
            if scale == 1 and together < DARK * apart:
                scale = max(together / apart, 0.02) ** 2
                continue
            for line in range(self.lines):
                for c in range(size):
                    for d in range(size):
                        value = self.half[line, c, d] + self.half[line, d, c].conjugate()
                        self.result[line, t, c * size + d] += value.real + value.imag
            t, scale = t + 1, 1
        return 0

    cdef inline void copy_phase(self, double complex gamma, Py_ssize_t t, float* known, float* result,
                                Py_ssize_t stride) noexcept nogil:
        cdef double complex value
        if known[2] != t:
            value = phasor(gamma, self.thickness[t], self.decay)
            known[0], known[1], known[2] = value.real, value.imag, t
        result[0], result[stride] = known[0], known[1]
