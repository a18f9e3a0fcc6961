# The sweeps of a CSR matrix; part of sweeps.pyx.

# A scattered access costs about this many flops.
cdef double SCATTER_FLOPS = 150
# A class stores a column in all its rows if less than this share of its weight is missing.
cdef double FULL_COLUMN = 1e-12


cdef inline Py_ssize_t index_at(const tr_csr *X, const void *array, Py_ssize_t at) noexcept nogil:
    return (<const int64_t *>array)[at] if X.wide_indices else (<const int32_t *>array)[at]


cdef inline double value_at(const tr_csr *X, Py_ssize_t at) noexcept nogil:
    if X.dtype == 0:
        return (<const double *>X.values)[at]
    if X.dtype == 1:
        return (<const float *>X.values)[at]
    return (<const uint8_t *>X.values)[at]


cdef inline int64_t work_before(const tr_csr *X, Py_ssize_t row) noexcept nogil:
    """Returns the cost of the earlier rows, in entries. A row itself costs as much as two."""
    return index_at(X, X.indptr, row) + 2 * <int64_t>row


cdef inline Py_ssize_t strip_width(Py_ssize_t n_vectors) noexcept nogil:
    return n_vectors if n_vectors <= 2 else 4 if n_vectors <= 4 else TR_STRIP


cdef void csr_product(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Adds these rows' product with this thread's strips of the block to the column-major `out`.

    A strip at a time is interleaved in the scratch space, since the whole block outgrows the cache.
    """
    cdef Py_ssize_t p = s.dense.n_columns, n_vectors = s.job.width, first, count, i, j, lane
    cdef tr_product strip = s.job
    cdef double *interleaved = s.job.scratch
    cdef Py_ssize_t width = strip_width(n_vectors), index
    strip.width, strip.block, strip.out = width, interleaved, interleaved + whole_lines(p * width)
    cdef Py_ssize_t n_strips = (n_vectors + width - 1) // width
    for index in range(n_strips * s.band // s.n_bands, n_strips * (s.band + 1) // s.n_bands):
        first = index * width
        count = min(width, n_vectors - first)
        for j in range(p):
            for lane in range(count):
                interleaved[j * width + lane] = s.job.block[
                    j * s.per_row + (first + lane) * s.per_vector]
        memset(strip.out, 0, p * width * sizeof(double))
        strip.offsets = s.job.offsets + first * s.n_classes
        strip.totals = s.job.totals + first * s.n_classes
        s.kernel.csr_product(&s.csr, begin, end, &strip)
        for j in range(0, p, 64):
            for lane in range(count):
                for i in range(j, min(j + 64, p)):
                    s.job.out[(first + lane) * p + i] += strip.out[i * width + lane]


cdef void csr_class_sums(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Adds these rows to their classes' sums, and their weights to the cells that they store."""
    cdef const tr_csr *X = &s.csr
    cdef Py_ssize_t p = s.job.width, row, at, cell
    cdef double weight
    for row in range(begin, end):
        weight = X.weights[row] if X.weights else 1
        if weight == 0:
            continue
        for at in range(index_at(X, X.indptr, row), index_at(X, X.indptr, row + 1)):
            cell = X.codes[row] * p + index_at(X, X.indices, at)
            s.job.out[cell] += weight * value_at(X, at)
            s.job.totals[cell] += weight


cdef inline double absent_weight(double stored, double total) noexcept nogil:
    """Returns the weight of a class's rows that lack a column, or zero if that is only rounding."""
    return total - stored if total - stored > FULL_COLUMN * total else 0


cdef void class_moments(const tr_csr *X, const Py_ssize_t[::1] rows, double *means,
                        double *squares, double *cells, Py_ssize_t *touched) noexcept nogil:
    """Finds the mean of these rows, and adds their sums of squares about it to `squares`.

    A column's cell holds the weight, sum and sum of squares of its entries less the first of them,
    which stands in `means` meanwhile. So nothing cancels, and constants come out exactly.
    """
    cdef Py_ssize_t n_touched = 0, i, at, column
    cdef double total = 0, weight, d, absent, share
    cdef double *cell
    for i in range(rows.shape[0]):
        weight = X.weights[rows[i]] if X.weights else 1
        if weight == 0:
            continue
        total += weight
        for at in range(index_at(X, X.indptr, rows[i]), index_at(X, X.indptr, rows[i] + 1)):
            column = index_at(X, X.indices, at)
            cell = cells + 3 * column
            if cell[0] == 0:
                means[column], touched[n_touched] = value_at(X, at), column
                n_touched += 1
            d = value_at(X, at) - means[column]
            cell[0], cell[1], cell[2] = (
                cell[0] + weight, cell[1] + weight * d, cell[2] + weight * d * d)
    for i in range(n_touched):
        column = touched[i]
        cell = cells + 3 * column
        absent, d = absent_weight(cell[0], total), means[column] + cell[1] / cell[0]
        share = cell[0] / (cell[0] + absent)
        squares[column] += cell[2] - cell[1] / cell[0] * cell[1] + share * absent * d * d
        means[column] = share * d
        cell[0] = cell[1] = cell[2] = 0


cdef inline void add_powers(double *sums, Py_ssize_t p, double weight, double d) noexcept nogil:
    """Adds the weighted powers 2, 3 and 4 of d to three sums that lie p apart."""
    sums[0] += weight * d * d
    sums[p] += weight * d * d * d
    sums[2 * p] += weight * d * d * d * d


cdef void class_powers(const tr_csr *X, const Py_ssize_t[::1] rows, const double *centre,
                       const double[::1] scale, double *sums, double *stored) noexcept nogil:
    """Adds these rows' powers 2, 3 and 4 of scale * (x - centre), and leaves `stored` at zero."""
    cdef Py_ssize_t p = scale.shape[0], i, at, column
    cdef double total = 0, weight
    for i in range(rows.shape[0]):
        weight = X.weights[rows[i]] if X.weights else 1
        if weight == 0:
            continue
        total += weight
        for at in range(index_at(X, X.indptr, rows[i]), index_at(X, X.indptr, rows[i] + 1)):
            column = index_at(X, X.indices, at)
            stored[column] += weight
            add_powers(sums + column, p, weight, scale[column] * (value_at(X, at) - centre[column]))
    for column in range(p):
        if centre[column]:
            add_powers(sums + column, p, absent_weight(stored[column], total),
                       -scale[column] * centre[column])
        stored[column] = 0


# Sums of the terms t, and of t**2, over the columns that a row does not store. Each is the sum for
# a row of zeros less the stored columns' part, which may dwarf the rest. So each square is split
# into a multiple of the last place of `grid`, whose sums are exact, and a remainder.
ctypedef struct Absent:
    double terms, coarse_squares, fine_squares, grid


cdef void csr_fourth_moment(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Adds these rows' part of `SparseSweeps.fourth_moment`, visiting only stored entries."""
    cdef const tr_csr *X = &s.csr
    cdef Py_ssize_t row, at, column
    cdef double stored, pairs, d, term, coarse
    cdef const double *centre
    cdef Absent absent
    for row in range(begin, end):
        if X.weights and X.weights[row] == 0:
            continue
        centre = s.dense.centres + X.codes[row] * s.job.width
        absent, stored, pairs = (<const Absent *>s.job.offsets)[X.codes[row]], 0, 0
        for at in range(index_at(X, X.indptr, row), index_at(X, X.indptr, row + 1)):
            column = index_at(X, X.indices, at)
            d = value_at(X, at) - centre[column]
            term = s.job.block[column] * d * d
            pairs += term * stored
            stored += term
            term = s.job.block[column] * centre[column] * centre[column]
            coarse = term * term + absent.grid - absent.grid
            absent.terms -= term
            absent.coarse_squares -= coarse
            absent.fine_squares -= term * term - coarse
        s.job.out[0] += (X.weights[row] if X.weights else 1) * (
            2 * (pairs + stored * absent.terms)
            + (absent.terms * absent.terms - absent.coarse_squares - absent.fine_squares))


cdef void csr_gram(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Adds these rows' weighted x x' to the lower triangle of `out`."""
    cdef const tr_csr *X = &s.csr
    cdef Py_ssize_t row, at, other, last
    cdef double weight, x
    cdef double *column
    for row in range(begin, end):
        weight, last = X.weights[row] if X.weights else 1, index_at(X, X.indptr, row + 1)
        if weight == 0:
            continue
        for at in range(index_at(X, X.indptr, row), last):
            x = weight * value_at(X, at)
            column = s.job.out + index_at(X, X.indices, at) * s.job.width
            for other in range(at, last):
                column[index_at(X, X.indices, other)] += x * value_at(X, other)


cdef class SparseSweeps(Labelled):
    """Sums over the rows x of a CSR matrix whose indices are valid, sorted and distinct."""

    cdef object X
    cdef int threads
    cdef tr_csr csr
    cdef double row_length

    def __init__(self, X, codes not None, weights, Py_ssize_t n_classes, int threads):
        self.label(X.shape, codes, weights, n_classes)
        if X.indices.dtype != X.indptr.dtype or X.dtype not in DTYPES[:TR_U8 + 1]:
            raise TypeError("The matrix's index or value type is not one that the kernel reads.")
        self.X, self.threads = X, threads
        self.row_length = 1 + X.nnz / max(<double>self.n_rows, 1.0)
        self.csr = tr_csr(
            address(X.data), address(X.indices), address(X.indptr), DTYPES.index(X.dtype),
            X.indices.itemsize == 8, &self.codes[0], <double *>address(weights),
        )

    cdef Sweep start(self, Step step, Py_ssize_t width) except *:
        """Returns a sweep of this matrix that runs `step` for `width` vectors."""
        cdef Sweep sweep = new_sweep(step)
        sweep.csr, sweep.job.width = self.csr, width
        return sweep

    cdef list rows_by_class(self):
        """Returns the indices of each class's rows."""
        order = np.argsort(self.codes, kind="stable")
        return np.split(order, np.bincount(self.codes, minlength=self.n_classes).cumsum())

    def moments(self):
        """The class means, and each column's weighted sum of squares about them."""
        cdef Py_ssize_t p = self.n_columns, code
        cdef double[:, ::1] means = np.zeros((self.n_classes, p))
        cdef double[::1] squares = np.zeros(p), cells = np.zeros(3 * p)
        cdef Py_ssize_t[::1] touched = np.empty(p, np.intp)
        cdef const Py_ssize_t[::1] rows
        for code, rows in zip(range(self.n_classes), self.rows_by_class()):
            with nogil:
                class_moments(&self.csr, rows, &means[code, 0], &squares[0], &cells[0], &touched[0])
            PyErr_CheckSignals()
        return np.asarray(means), np.asarray(squares)

    def power_sums(self, const double[:, ::1] centres, const double[::1] scale, bint by_class):
        """The weighted sums of the powers 2, 3 and 4 of scale * d, for each class or for all."""
        cdef Py_ssize_t p = self.n_columns, code
        check_shape(np.asarray(centres), (self.n_classes, p))
        check_shape(np.asarray(scale), (p,))
        cdef double[:, :, ::1] sums = np.zeros((self.n_classes if by_class else 1, 3, p))
        cdef double[::1] stored = np.zeros(p)
        cdef const Py_ssize_t[::1] rows
        for code, rows in zip(range(self.n_classes), self.rows_by_class()):
            with nogil:
                class_powers(&self.csr, rows, &centres[code, 0], scale,
                             &sums[code * by_class, 0, 0], &stored[0])
            PyErr_CheckSignals()
        return np.asarray(sums)

    def class_sums(self):
        """Each class's weighted sum of rows, and whether all its rows store each column."""
        cdef Py_ssize_t p = self.n_columns, g = self.n_classes
        sums, stored = run(self.start(csr_class_sums, p), self.n_rows,
                           self.row_length * SCATTER_FLOPS, self.threads, g * p, 0, g * p)
        totals = np.bincount(self.codes, None if self.weights is None else self.weights, g)
        return sums.reshape(g, p), stored.reshape(g, p) >= (1 - FULL_COLUMN) * totals[:, None]

    def fourth_moment(self, centres, scale):
        """The weighted sum of t_i t_j over i != j, with t = scale * (x - centre)**2."""
        cdef Sweep sweep = self.start(csr_fourth_moment, self.n_columns)
        centres = padded(centres, self.n_classes, self.n_columns)
        scale = padded(scale[None], 1, self.n_columns)
        terms = scale * centres * centres
        squares = terms * terms
        grid = 2 * squares.sum(axis=1, keepdims=True)
        coarse = squares + grid - grid
        at_zero = np.column_stack([terms.sum(1), coarse.sum(1), (squares - coarse).sum(1), grid])
        sweep.dense.centres = <double *>address(centres)
        sweep.job.block, sweep.job.offsets = <double *>address(scale), <double *>address(at_zero)
        out, _ = run(sweep, self.n_rows, self.row_length * SCATTER_FLOPS, self.threads, 1, 0, 0)
        return float(out[0])

    def gram(self, int threads):
        """The lower triangle of the weighted sum of x x', on `threads` accumulators."""
        cdef Py_ssize_t p = self.n_columns
        out, _ = run(self.start(csr_gram, p), self.n_rows,
                     self.row_length ** 2 * SCATTER_FLOPS / 2, threads, p * p, 0, 0)
        return (out.copy() if threads > 1 else out).reshape(p, p).T

    def product(self, block, offsets):
        """With t = weight * (x' block - offsets[class]): the sum of x t, and of t by class."""
        cdef Py_ssize_t p = self.n_columns, g = self.n_classes, used = block.shape[1]
        cdef Py_ssize_t width = strip_width(max(used, 1)), n_strips = (used + width - 1) // width
        cdef double strip_flops = 2 * self.row_length * SCATTER_FLOPS
        cdef Sweep sweep = self.start(csr_product, used)
        if not used:
            return np.zeros((p, 0)), np.zeros((g, 0))
        check_shape(block, (p, used))
        block = np.require(block, np.float64, "A")
        sweep.job.block, sweep.dense.n_columns, sweep.n_classes = <double *>address(block), p, g
        sweep.per_row, sweep.per_vector = block.strides[0] // 8, block.strides[1] // 8
        offsets = padded(offsets, g, n_strips * width).reshape(g, n_strips, width)
        offsets = np.ascontiguousarray(offsets.transpose(1, 0, 2))
        sweep.job.offsets = <double *>address(offsets)
        sweep.n_bands = parts_for(self.n_rows * strip_flops * n_strips, min(self.threads, n_strips))
        out, totals = run(sweep, self.n_rows, strip_flops * n_strips / sweep.n_bands,
                          self.threads // sweep.n_bands, p * used, 2 * whole_lines(p * width),
                          offsets.size)
        totals = totals.reshape(n_strips, g, width).transpose(1, 0, 2).reshape(g, -1)
        return out.reshape(used, p).T, totals[:, :used]
