# The sweeps of a CSR matrix; part of sweeps.pyx.

# A scattered access costs about this many flops.
cdef double SCATTER_FLOPS = 150


cdef inline Py_ssize_t index_at(const tr_csr *X, const void *array, Py_ssize_t at) noexcept nogil:
    return (<const int64_t *>array)[at] if X.wide_indices else (<const int32_t *>array)[at]


cdef inline double value_at(const tr_csr *X, Py_ssize_t at) noexcept nogil:
    if X.dtype == 0:
        return (<const double *>X.values)[at]
    if X.dtype == 1:
        return (<const float *>X.values)[at]
    return (<const uint8_t *>X.values)[at]


cdef void csr_product(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    s.kernel.csr_product(&s.csr, begin, end, &s.job)


cdef void csr_moments(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    cdef const tr_csr *X = &s.csr
    cdef Py_ssize_t p = s.job.width, row, at, column, cell
    cdef double weight, d
    for row in range(begin, end):
        weight = X.weights[row] if X.weights else 1
        if weight == 0:
            continue
        for at in range(index_at(X, X.indptr, row), index_at(X, X.indptr, row + 1)):
            column = index_at(X, X.indices, at)
            cell = 2 * (X.codes[row] * p + column)
            d = value_at(X, at) - (s.job.block[cell // 2] if s.job.block else 0)
            s.job.totals[cell] += weight * d
            s.job.totals[cell + 1] += weight
            s.job.out[column] += weight * d * d


# Sums of the terms t, and of t**2, over the columns that a row does not store. Each is the sum for
# a row of zeros less the stored columns' part, which may dwarf the rest. So each square is split
# into a multiple of the last place of `grid`, whose sums are exact, and a remainder.
ctypedef struct Absent:
    double terms, coarse_squares, fine_squares, grid


cdef void csr_fourth_moment(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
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
        cdef Sweep sweep = new_sweep(step)
        sweep.csr, sweep.job.width = self.csr, width
        return sweep

    def moments(self, centres):
        """Over stored entries, less `centres`: each class's sum and weight, and all squares."""
        cdef Py_ssize_t p = self.n_columns
        cdef Sweep sweep = self.start(csr_moments, p)
        if centres is not None:
            centres = padded(centres, self.n_classes, p)
        sweep.job.block = <double *>address(centres)
        squares, totals = run(sweep, self.n_rows, self.row_length * SCATTER_FLOPS, self.threads,
                              p, 0, 2 * self.n_classes * p)
        totals = totals.reshape(self.n_classes, p, 2)
        return totals[..., 0], totals[..., 1], squares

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
        cdef Py_ssize_t p = self.n_columns, used = block.shape[1]
        cdef Py_ssize_t width = used if used <= 2 else 4 if used <= 4 else (used + 7) // 8 * 8
        cdef Sweep sweep = self.start(csr_product, width)
        block, offsets = padded(block, p, width), padded(offsets, self.n_classes, width)
        sweep.job.block, sweep.job.offsets = <double *>address(block), <double *>address(offsets)
        out, totals = run(sweep, self.n_rows, self.row_length * SCATTER_FLOPS * (1 + width // 8),
                          self.threads, p * width, 0, self.n_classes * width)
        return out.reshape(p, width)[:, :used], totals.reshape(-1, width)[:, :used]
