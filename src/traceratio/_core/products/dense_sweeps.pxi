# The sweeps of a dense X; part of sweeps.pyx.

# The size of a packed panel. It decides how sums round, so it is the same on every processor.
cdef Py_ssize_t PANEL_BYTES = 1 << 19
cdef Py_ssize_t FIRST_CACHE = tr_cache_bytes(1), SECOND_CACHE = tr_cache_bytes(2)
# Fewer rows do not repay clearing a huge page.
cdef Py_ssize_t ROWS_FOR_HUGE_PAGES = 2000
# Shorter chunks of columns do not repay starting a tile.
cdef Py_ssize_t SHORTEST_CHUNK = 192
# The fewest entries of a contiguous column to read at a time.
cdef Py_ssize_t COLUMN_RUN = 64


cdef void fit_to_caches(tr_product *job, Py_ssize_t length) noexcept:
    """Sizes the fused kernel's panels and chunks. No choice here changes the order of any sum."""
    # Narrow blocks are bound by memory, so reading each panel twice costs them more.
    cdef Py_ssize_t room = SECOND_CACHE if job.width <= 4 else SECOND_CACHE // 2
    job.crowded = 16 * length * job.width > room
    if job.crowded:
        job.panel = TR_MAX_PANEL
        job.chunk = max(SHORTEST_CHUNK, FIRST_CACHE // (16 * (job.width + 1)) // TR_PAD * TR_PAD)
    else:
        # Short rows go two groups at a time, so that the next ones are fetched far enough ahead.
        job.panel = TR_GROUP * (1 + (32 * length <= FIRST_CACHE))
        job.chunk = length


cdef void row_product(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    s.kernel.row_product(&s.dense, begin, end, &s.job)


cdef void row_scores(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    s.kernel.row_scores(&s.dense, begin, end, &s.job, s.scores)


cdef void column_product(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    s.kernel.column_product(&s.dense, begin, end, &s.job)


cdef void column_scores(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    s.kernel.column_scores(&s.dense, begin, end, &s.job, s.scores)


cdef void panel_product(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Adds the weighted d d' block of these rows to `out`, a packed panel at a time."""
    cdef Py_ssize_t p = s.dense.n_columns, width = s.job.width, count, i, j
    cdef double *scores = s.job.scratch + s.job.panel * p
    while begin < end:
        count = pack_next(s, begin, end)
        gemm(b'T', b'N', count, width, p, 1, s.job.scratch, p, s.job.block, p, 0, scores, count, 1)
        if s.dense.weights:
            for j in range(width):
                for i in range(count):
                    scores[j * count + i] *= s.dense.weights[row_at(&s.dense, begin + i)]
        gemm(b'N', b'N', p, width, count, 1, s.job.scratch, p, scores, count, 1, s.job.out, p, 1)
        begin += count


cdef void panel_scores(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Writes d' block for each of these rows to `scores`."""
    cdef Py_ssize_t p = s.dense.n_columns, width = s.job.width, count
    while begin < end:
        count = pack_next(s, begin, end)
        gemm(b'T', b'N', width, count, p, 1, s.job.block, p, s.job.scratch, p, 0,
             s.scores + begin * width, width, 1)
        begin += count


cdef void panel_combination(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Adds d times the row's scores to `out`, for each of these rows."""
    cdef Py_ssize_t p = s.dense.n_columns, width = s.job.width, count
    while begin < end:
        count = pack_next(s, begin, end)
        gemm(b'N', b'T', p, width, count, 1, s.job.scratch, p, s.scores + begin * width, width, 1,
             s.job.out, p, 1)
        begin += count


cdef void panel_copy(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Writes d for each of these rows to `scores`."""
    pack_into(s, begin, end, s.scores + begin * s.dense.n_columns)


cdef void moments(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    cdef tr_dense rows
    cdef Py_ssize_t count
    while begin < end:
        count = next_rows(s, begin, end, &rows)
        s.kernel.moments(&rows, count, s.job.totals, s.job.out)
        begin += count


cdef void power_sums(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    cdef tr_dense rows
    cdef Py_ssize_t count
    while begin < end:
        count = next_rows(s, begin, end, &rows)
        s.kernel.power_sums(&rows, count, s.job.block, s.job.width, s.job.out)
        begin += count


cdef void fourth_moment(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    cdef tr_dense rows
    cdef Py_ssize_t count
    while begin < end:
        count = next_rows(s, begin, end, &rows)
        s.job.out[0] += s.kernel.fourth_moment(&rows, count, s.job.block)
        begin += count


cdef class DenseSweeps(Labelled):
    """Sums over the rows `order` of X, where d is a row less its class's row of `centres`.

    An `order` of None visits every row in turn, and `codes` of None put them all in one class.
    """

    cdef object X, centres
    cdef const Py_ssize_t[::1] order
    cdef int threads
    cdef Py_ssize_t n_visited
    cdef tr_dense dense
    cdef readonly bint contiguous_rows, contiguous_columns, short_rows, suits_byte_gram
    cdef readonly Py_ssize_t widest_fused
    # The column kernel reads this many rows: all up to the last multiple of TR_PAD.
    cdef readonly Py_ssize_t n_column_rows

    def __init__(self, X, order, codes, weights, centres, int threads):
        self.centres = np.ascontiguousarray(centres, np.float64)
        self.label(X.shape, codes, weights, len(centres))
        check_shape(self.centres, (self.n_classes, self.n_columns))
        self.X, self.order, self.threads = X, order, threads
        self.n_visited = self.n_rows if order is None else len(order)
        if order is not None and not all_below(self.order, self.n_rows):
            raise ValueError("A row index is out of range.")
        self.dense = tr_dense(
            <char *>address(X), X.strides[0], X.strides[1], self.n_columns, DTYPES.index(X.dtype),
            <Py_ssize_t *>address(order), <Py_ssize_t *>address(codes), <double *>address(weights),
            <double *>address(self.centres),
        )
        self.contiguous_rows = self.dense.dtype <= TR_U8 and X.strides[1] == X.itemsize
        self.contiguous_columns = self.dense.dtype <= TR_U8 and X.strides[0] == X.itemsize
        self.short_rows = self.n_columns <= longest_short_row()
        self.suits_byte_gram = X.itemsize == 1 and weights is None and self.n_columns > (
            longest_short_row() if current_kernel().byte_gram == NULL else SHORT_BYTE_ROW)
        self.widest_fused = current_kernel().widest_fused
        self.n_column_rows = self.n_rows // TR_PAD * TR_PAD

    cdef Sweep start(self, Step step, Py_ssize_t width, Py_ssize_t least_panel) except *:
        """Returns a sweep for `width` vectors, in panels that fill the cache or `least_panel`."""
        cdef Sweep sweep = new_sweep(step)
        cdef Py_ssize_t in_cache = min(PANEL_BYTES // (8 * self.n_columns), 1024)
        sweep.dense, sweep.job.width, sweep.packing.stride = self.dense, width, self.n_columns
        if abs(self.dense.row_stride) < abs(self.dense.column_stride):
            least_panel = max(least_panel, COLUMN_RUN)
        sweep.job.panel = max(1, min(max(least_panel, in_cache), self.n_visited))
        if not self.contiguous_rows:
            sweep.staged_rows = min(sweep.job.panel, max(COLUMN_RUN, in_cache // 4))
        return sweep

    cdef tuple run_packed(self, Sweep sweep, Py_ssize_t out_size):
        """Calls `run` with scratch space for one packed panel and its scores."""
        return run(sweep, self.n_visited, self.n_columns * (READ_FLOPS + 4 * sweep.job.width),
                   self.threads, out_size, sweep.job.panel * (self.n_columns + sweep.job.width), 0)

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
        fit_to_caches(&sweep.job, length)
        sweep.on_huge_pages = sweep.job.crowded and self.n_visited > ROWS_FOR_HUGE_PAGES
        interleaved = padded(runs.reshape(-1, run_length), length * width // run_length,
                             run_length, sweep.on_huge_pages)
        sweep.job.block, sweep.scores = <double *>address(interleaved), scores
        out, _ = run(sweep, self.n_visited, p * (READ_FLOPS + 4 * width), self.threads,
                     0 if scores else length * width, sweep.job.panel * width * (run_length + 1), 0)
        if not scores:
            return out.reshape(-1, width, run_length).transpose(1, 0, 2).reshape(width, -1).T[:p]

    def moments(self):
        """The weighted sum of d for each class, and of d**2 over all classes."""
        cdef Py_ssize_t p = self.n_columns
        squares, sums = run(self.start(moments, 0, 1), self.n_visited, p * READ_FLOPS, self.threads,
                            p, 0, self.n_classes * p)
        return sums.reshape(self.n_classes, p), squares

    def power_sums(self, const double[::1] scale, bint by_class):
        """The weighted sums of the powers 2, 3 and 4 of scale * d, for each class or for all."""
        cdef Py_ssize_t p = self.n_columns, n_sums = self.n_classes if by_class else 1
        check_shape(np.asarray(scale), (p,))
        cdef Sweep sweep = self.start(power_sums, 3 * p * by_class, 1)
        sweep.job.block = &scale[0]
        out, _ = run(sweep, self.n_visited, p * READ_FLOPS, self.threads, 3 * p * n_sums, 0, 0)
        return out.reshape(n_sums, 3, p)

    def fourth_moment(self, const double[::1] scale):
        """The weighted sum of t_i t_j over i != j, with t = scale * d**2."""
        check_shape(np.asarray(scale), (self.n_columns,))
        cdef Sweep sweep = self.start(fourth_moment, 0, 1)
        sweep.job.block = &scale[0]
        out, _ = run(sweep, self.n_visited, self.n_columns * READ_FLOPS, self.threads, 1, 0, 0)
        return float(out[0])

    def gram(self, int most_accumulators):
        """The lower triangle of the weighted sum of d d'."""
        cdef Py_ssize_t p = self.n_columns
        cdef Sweep sweep = self.start(panel_gram, 0, GRAM_PANEL)
        cdef int threads = self.threads
        sweep.packing.unit_weight = 1
        if self.short_rows:
            # An odd number of cache lines spreads a column of the panel over all the cache's sets.
            sweep.step, sweep.packing.stride = short_gram, whole_lines(p) | 8
            sweep.job.panel = min(sweep.job.panel, SHORT_PANEL)
            sweep.staged_rows = min(sweep.staged_rows, sweep.job.panel)
        else:
            threads = share_gram(&sweep, self.n_visited, threads, most_accumulators)
        cdef Py_ssize_t stride = sweep.packing.stride
        out, _ = run(sweep, self.n_visited, p * (READ_FLOPS + p / sweep.n_bands), threads,
                     stride * stride, sweep.job.panel * stride, 0)
        square = out.reshape(stride, stride)[:p, :p]
        return (square.copy() if threads > 1 or stride > p else square).T

    def float32_gram(self, units, double unit_weight, int most_accumulators):
        """`gram` in single precision, given the typical size of each column's d and of a weight."""
        cdef Sweep sweep = self.start(NULL, 0, 2 * GRAM_PANEL)
        cdef int threads = share_gram(&sweep, self.n_visited, self.threads, most_accumulators)
        sweep.packing.unit_weight = unit_weight if self.dense.weights else 1
        sweep.longest_run = FLOAT32_RUN
        return run_rounded_gram(sweep, self.n_visited, units, threads)

    def byte_gram(self, int most_accumulators):
        """`gram`, exactly, of unweighted 8-bit integers whose centres are their range's middle.

        A kernel without integer products sums in floats, over few enough rows to be exact.
        """
        cdef Py_ssize_t p = self.n_columns
        cdef Sweep sweep = self.start(integer_gram, 0, 1)
        cdef int threads = share_gram(&sweep, self.n_visited, self.threads, most_accumulators)
        if self.X.itemsize != 1:
            raise TypeError("The entries are not 8-bit integers.")
        if sweep.kernel.byte_gram == NULL:
            sweep.job.panel = min(EXACT_RUN // 2, self.n_visited)
            sweep.packing.unit_weight, sweep.longest_run = 1, EXACT_RUN
            return run_rounded_gram(sweep, self.n_visited, np.ones(p), threads)
        sweep.job.panel, sweep.staged_rows = 4 * TR_BYTE_STEPS, 0
        out, _ = run(sweep, self.n_visited, p * (READ_FLOPS + p / 4 / sweep.n_bands), threads,
                     p * p, (p + 64) * (TR_BYTE_STEPS + 1) // 2 + 1, 0)
        return (out.copy() if threads > 1 else out).reshape(p, p).T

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

    cdef Sweep start_on_columns(self, Step step, Py_ssize_t width) except *:
        """Returns a sweep for the column kernel."""
        cdef Sweep sweep = self.start(step, width, 1)
        if not self.contiguous_columns:
            raise ValueError("The columns are not contiguous.")
        sweep.unit, sweep.staged_rows = TR_PAD, 0
        # Long runs of each column matter more than finding the panel in cache again.
        sweep.job.panel = 256 if self.n_columns <= 1024 and width <= 2 else 1024
        return sweep

    cdef tuple run_on_columns(self, Sweep sweep, Py_ssize_t out_size, Py_ssize_t totals_size):
        """Calls `run` on the first `n_column_rows` rows, with the column kernel's scratch space."""
        cdef Py_ssize_t width = sweep.job.width
        return run(sweep, self.n_column_rows, self.n_columns * (READ_FLOPS + 4 * width),
                   self.threads, out_size, (sweep.job.panel + TR_GROUP * sweep.kernel.step) * width,
                   totals_size)

    def column_scores(self, block):
        """`panel_scores` by the column kernel. Needs contiguous columns, and one class of rows."""
        cdef Py_ssize_t width = block.shape[1], whole = self.n_column_rows
        cdef Sweep sweep = self.start_on_columns(column_scores, width)
        if self.n_classes != 1 or self.dense.order:
            raise ValueError("The rows are of several classes, or not all visited in turn.")
        by_rows, scores = padded(block, self.n_columns, width), np.empty((self.n_rows, width))
        sweep.job.block, sweep.scores = <double *>address(by_rows), <double *>address(scores)
        self.run_on_columns(sweep, 0, 0)
        left_over = DenseSweeps(self.X[whole:], None, None, None, self.centres, 1)
        scores[whole:] = left_over.panel_scores(block)
        return scores

    def column_product(self, block, centre, offsets):
        """Like `SparseSweeps.product`, for X - centre. Needs contiguous columns.

        It visits the first `n_column_rows` rows, whatever `order` says.
        """
        cdef Py_ssize_t p = self.n_columns, width = block.shape[1]
        cdef Sweep sweep = self.start_on_columns(column_product, width)
        block, centre = padded(block, p, width), padded(centre[None], 1, p)
        offsets = padded(offsets, self.n_classes, width)
        sweep.job.block, sweep.job.offsets = <double *>address(block), <double *>address(offsets)
        sweep.dense.centres = <double *>address(centre)
        out, totals = self.run_on_columns(sweep, p * width, self.n_classes * width)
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
        block, scores = np.asfortranarray(block, np.float64), np.empty((self.n_visited, width))
        check_shape(block, (self.n_columns, width))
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
        run(sweep, self.n_visited, self.n_columns * READ_FLOPS, self.threads, 0, 0, 0)
        return rows
