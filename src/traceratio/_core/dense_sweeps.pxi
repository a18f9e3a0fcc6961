# The sweeps of a dense X; part of sweeps.pyx.

# What a thread tries to keep in its second-level cache.
cdef Py_ssize_t CACHE_BYTES = 1 << 19


cdef inline double weight_at(const tr_dense *X, Py_ssize_t visit) noexcept nogil:
    return X.weights[X.order[visit]] if X.weights else 1


cdef Py_ssize_t pack_next(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Packs the next panel into the scratch space and returns its number of rows."""
    cdef Py_ssize_t count = min(s.job.panel, end - begin)
    s.kernel.pack(&s.dense, begin, begin + count, s.job.scratch)
    return count


cdef void row_product(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    s.kernel.row_product(&s.dense, begin, end, &s.job)


cdef void row_scores(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    s.kernel.row_scores(&s.dense, begin, end, &s.job, s.scores)


cdef void column_product(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    s.kernel.column_product(&s.dense, begin, end, &s.job)


cdef void panel_product(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    cdef Py_ssize_t p = s.dense.n_columns, width = s.job.width, count, i, j
    cdef double *scores = s.job.scratch + s.job.panel * p
    while begin < end:
        count = pack_next(s, begin, end)
        gemm(b'T', b'N', count, width, p, 1, s.job.scratch, p, s.job.block, p, 0, scores, count, 1)
        if s.dense.weights:
            for j in range(width):
                for i in range(count):
                    scores[j * count + i] *= weight_at(&s.dense, begin + i)
        gemm(b'N', b'N', p, width, count, 1, s.job.scratch, p, scores, count, 1, s.job.out, p, 1)
        begin += count


cdef void panel_scores(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    cdef Py_ssize_t p = s.dense.n_columns, width = s.job.width, count
    while begin < end:
        count = pack_next(s, begin, end)
        gemm(b'T', b'N', width, count, p, 1, s.job.block, p, s.job.scratch, p, 0,
             s.scores + begin * width, width, 1)
        begin += count


cdef void panel_combination(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    cdef Py_ssize_t p = s.dense.n_columns, width = s.job.width, count
    while begin < end:
        count = pack_next(s, begin, end)
        gemm(b'N', b'T', p, width, count, 1, s.job.scratch, p, s.scores + begin * width, width, 1,
             s.job.out, p, 1)
        begin += count


cdef void panel_copy(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    s.kernel.pack(&s.dense, begin, end, s.scores + begin * s.dense.n_columns)


cdef void row_moments(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    s.kernel.row_moments(&s.dense, begin, end, s.job.totals, s.job.out)


cdef void panel_moments(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    cdef Py_ssize_t p = s.dense.n_columns, count, i, j
    cdef double weight, d
    cdef double *sums
    cdef double *squares = s.job.out
    cdef const double *row
    while begin < end:
        count = pack_next(s, begin, end)
        for i in range(count):
            weight, row = weight_at(&s.dense, begin + i), s.job.scratch + i * p
            sums = s.job.totals + s.dense.codes[s.dense.order[begin + i]] * p
            for j in range(p):
                d = row[j]
                sums[j] += weight * d
                squares[j] += weight * d * d
        begin += count


cdef void row_fourth_moment(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    s.job.out[0] += s.kernel.row_fourth_moment(&s.dense, begin, end, s.job.block)


cdef void panel_fourth_moment(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    cdef Py_ssize_t p = s.dense.n_columns, count, i
    while begin < end:
        count = pack_next(s, begin, end)
        for i in range(count):
            s.job.out[0] += weight_at(&s.dense, begin + i) * s.kernel.packed_fourth_moment(
                s.job.scratch + i * p, s.job.offsets, s.job.block, p)
        begin += count


cdef class DenseSweeps(Labelled):
    """Sums over the rows `order` of X, where d is a row less its class's row of `centres`."""

    cdef object X, centres
    cdef const Py_ssize_t[::1] order
    cdef int threads
    cdef Py_ssize_t n_visited
    cdef tr_dense dense
    cdef readonly bint contiguous_rows, contiguous_columns

    def __init__(self, X, order, codes, weights, centres, int threads):
        self.centres = np.ascontiguousarray(centres, np.float64)
        self.label(X.shape, codes, weights, len(centres))
        check_shape(self.centres, (self.n_classes, self.n_columns))
        if len(order) and not 0 <= order.min() <= order.max() < self.n_rows:
            raise ValueError("A row index is out of range.")
        self.X, self.order, self.n_visited = X, order, len(order)
        self.threads = threads
        self.dense = tr_dense(
            <char *>address(X), X.strides[0], X.strides[1], self.n_columns, DTYPES.index(X.dtype),
            &self.order[0], &self.codes[0], <double *>address(weights),
            <double *>address(self.centres),
        )
        self.contiguous_rows = self.dense.dtype <= TR_U8 and X.strides[1] == X.itemsize
        self.contiguous_columns = self.dense.dtype <= TR_U8 and X.strides[0] == X.itemsize

    cdef Sweep start(self, Step step, Py_ssize_t width, Py_ssize_t least_panel) except *:
        cdef Sweep sweep = new_sweep(step)
        sweep.dense, sweep.job.width = self.dense, width
        if abs(self.dense.row_stride) < abs(self.dense.column_stride):
            least_panel = max(least_panel, 64)
        sweep.job.panel = max(least_panel, min(CACHE_BYTES // (8 * self.n_columns), 1024))
        sweep.job.panel = max(1, min(sweep.job.panel, self.n_visited))
        return sweep

    cdef tuple run_packed(self, Sweep sweep, Py_ssize_t out_size, Py_ssize_t totals_size=0):
        return run(sweep, self.n_visited, self.n_columns * (READ_FLOPS + 4 * sweep.job.width),
                   self.threads, out_size, sweep.job.panel * (self.n_columns + sweep.job.width),
                   totals_size)

    cdef run_fused(self, Step step, block, double *scores):
        """Runs a step of the row kernel, which returns a product unless it is given `scores`."""
        cdef Py_ssize_t p = self.n_columns, width = block.shape[1]
        cdef Py_ssize_t length = (p + TR_PAD - 1) // TR_PAD * TR_PAD
        cdef Sweep sweep = self.start(step, width, 1)
        cdef Py_ssize_t run_length = sweep.kernel.step
        if not self.contiguous_rows:
            raise ValueError("The rows are not contiguous.")
        check_shape(block, (p, width))
        runs = padded(block, length, width).reshape(-1, run_length, width).transpose(0, 2, 1)
        sweep.job.crowded = 16 * p * width > CACHE_BYTES and self.n_visited > 2000
        # Short rows go two groups at a time, so that the next ones are fetched far enough ahead.
        sweep.job.panel = TR_MAX_PANEL if sweep.job.crowded else TR_GROUP * (1 + (p <= 1024))
        interleaved = padded(runs.reshape(-1, run_length), length * width // run_length,
                             run_length, sweep.job.crowded)
        sweep.job.block, sweep.scores = <double *>address(interleaved), scores
        out, _ = run(sweep, self.n_visited, p * (READ_FLOPS + 4 * width), self.threads,
                     0 if scores else length * width, sweep.job.panel * width * (run_length + 1), 0)
        if not scores:
            return out.reshape(-1, width, run_length).transpose(1, 0, 2).reshape(width, -1).T[:p]

    def moments(self):
        """The weighted sum of d for each class, and of d**2 over all classes."""
        cdef Sweep sweep = self.start(row_moments if self.contiguous_rows else panel_moments, 0, 1)
        squares, sums = self.run_packed(sweep, self.n_columns, self.n_classes * self.n_columns)
        return sums.reshape(self.n_classes, self.n_columns), squares

    def fourth_moment(self, const double[::1] scale):
        """The weighted sum of t_i t_j over i != j, with t = scale * d**2."""
        check_shape(np.asarray(scale), (self.n_columns,))
        cdef Sweep sweep = self.start(
            row_fourth_moment if self.contiguous_rows else panel_fourth_moment, 0, 1)
        zeros = np.zeros(self.n_columns)
        sweep.job.block, sweep.job.offsets = &scale[0], <double *>address(zeros)
        return float(self.run_packed(sweep, 1)[0][0])

    def gram(self, int threads):
        """The lower triangle of the weighted sum of d d', on `threads` accumulators."""
        cdef Py_ssize_t p = self.n_columns
        cdef Sweep sweep = self.start(panel_gram, 0, GRAM_PANEL)
        out, _ = run(sweep, self.n_visited, p * (READ_FLOPS + p), threads, p * p,
                     sweep.job.panel * p, 0)
        return (out.copy() if threads > 1 else out).reshape(p, p).T

    def rough_gram(self, units, double unit_weight, int threads):
        """`gram` in single precision, given the typical size of each column's d and of a weight."""
        cdef Sweep sweep = self.start(NULL, 0, 2 * GRAM_PANEL)
        sweep.rounding.unit_weight = unit_weight if self.dense.weights else 1
        sweep.longest_run = ROUGH_RUN
        return run_rounded_gram(sweep, self.n_visited, units, threads)

    def byte_gram(self, int threads):
        """`gram` in single precision, and exact: for no weights and whole d from -128 to 127."""
        cdef Sweep sweep = self.start(NULL, 0, 1)
        sweep.job.panel = min(EXACT_RUN // 2, self.n_visited)
        sweep.rounding.unit_weight, sweep.longest_run = 1, EXACT_RUN
        return run_rounded_gram(sweep, self.n_visited, np.ones(self.n_columns), threads)

    def row_product(self, block):
        """The weighted sum of d d' block, by the fused kernel. Needs contiguous rows."""
        return self.run_fused(row_product, block, NULL)

    def row_scores(self, block):
        """`panel_scores` by the fused kernel. Needs contiguous rows, all of one class."""
        if self.n_classes != 1:
            raise ValueError("The rows are of several classes.")
        scores = np.empty((self.n_visited, block.shape[1]))
        self.run_fused(row_scores, block, <double *>address(scores))
        return scores

    def column_product(self, block, centre, offsets):
        """Like `SparseSweeps.product`, for X - centre. Needs contiguous columns.

        It visits every row up to the last multiple of 16, whatever `order` says.
        """
        cdef Py_ssize_t p = self.n_columns, width = block.shape[1]
        cdef Sweep sweep = self.start(column_product, width, 1)
        if not self.contiguous_columns:
            raise ValueError("The columns are not contiguous.")
        block, centre = padded(block, p, width), padded(centre[None], 1, p)
        offsets = padded(offsets, self.n_classes, width)
        sweep.job.block, sweep.job.offsets = <double *>address(block), <double *>address(offsets)
        sweep.dense.centres, sweep.unit = <double *>address(centre), TR_PAD
        # Long runs of each column matter more than finding the panel in cache again.
        sweep.job.panel = 256 if p <= 1024 and width <= 2 else 1024
        out, totals = run(sweep, self.n_rows // TR_PAD * TR_PAD, p * (READ_FLOPS + 4 * width),
                          self.threads, p * width,
                          (sweep.job.panel + TR_GROUP * sweep.kernel.step) * width,
                          self.n_classes * width)
        return out.reshape(p, width), totals.reshape(self.n_classes, width)

    def panel_product(self, block):
        """The weighted sum of d d' block, by GEMM on packed panels. Any layout."""
        cdef Py_ssize_t p = self.n_columns, width = block.shape[1]
        cdef Sweep sweep = self.start(panel_product, width, min(4 * width, 256))
        block = padded(block.T, width, p)
        sweep.job.block = <double *>address(block)
        return self.run_packed(sweep, p * width)[0].reshape(width, p).T

    def panel_scores(self, block):
        """d' block for each visited row. Any layout."""
        cdef Py_ssize_t width = block.shape[1]
        cdef Sweep sweep = self.start(panel_scores, width, min(4 * width, 256))
        block, scores = padded(block.T, width, self.n_columns), np.empty((self.n_visited, width))
        sweep.job.block, sweep.scores = <double *>address(block), <double *>address(scores)
        self.run_packed(sweep, 0)
        return scores

    def combination(self, scores):
        """The transpose of `panel_scores`: the sum of d times the row's scores."""
        cdef Py_ssize_t width = scores.shape[1]
        cdef Sweep sweep = self.start(panel_combination, width, min(4 * width, 256))
        scores = np.ascontiguousarray(scores, np.float64)
        check_shape(scores, (self.n_visited, width))
        sweep.scores = <double *>address(scores)
        return self.run_packed(sweep, self.n_columns * width)[0].reshape(width, -1).T

    def copy(self):
        """The rows d themselves."""
        cdef Sweep sweep = self.start(panel_copy, 0, 1)
        rows = np.empty((self.n_visited, self.n_columns))
        sweep.scores = <double *>address(rows)
        self.run_packed(sweep, 0)
        return rows
