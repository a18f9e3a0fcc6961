# Gram matrices of a dense X from packed panels; part of sweeps.pyx.
#
# In single precision, a thread's `out` holds a square of floats, in which BLAS sums a few panels,
# and then a packed triangle of doubles, to which those sums are carried. The two take the room
# of the one square of doubles that they become.

# The fewest rows in a panel of doubles: BLAS reads and writes the whole matrix for each panel.
cdef Py_ssize_t GRAM_PANEL = 384
# Rows in a panel for our own tiles, a band of which stays in the first-level cache.
cdef Py_ssize_t SHORT_PANEL = 96
# Rows summed in floats. Beyond BLAS's own few hundred, more of them add little error.
cdef Py_ssize_t FLOAT32_RUN = 8192
# Its own run may be 400 rows. Short ones round less, and are free up to this many columns.
cdef Py_ssize_t SHORT_RUN = 128, WIDEST_FOR_SHORT_RUNS = 512
# Sums of this many products of signed bytes stay within 2**24, so floats hold them exactly.
cdef Py_ssize_t EXACT_RUN = 1024
# Up to this many columns, tiles of doubles are as fast as integers and a pass for the class sums.
cdef Py_ssize_t SHORT_BYTE_ROW = 40
# An accumulator costs as much as packing this many rows for each of its columns.
cdef Py_ssize_t ROWS_PER_COLUMN = 8


cdef Py_ssize_t longest_short_row() noexcept:
    """Returns the most columns for which our own tiles form a Gram matrix faster than BLAS."""
    return 256 if current_kernel().step >= 8 else 32


cdef int share_gram(Sweep *sweep, Py_ssize_t n_rows, int threads, int most_accumulators) noexcept:
    """Sets the sweep's number of bands, and returns the number of threads for each band.

    Threads that take the same rows each pack them again. That costs less than clearing and adding
    another accumulator, unless there are many rows to a column.
    """
    cdef Py_ssize_t p = sweep.dense.n_columns
    threads = parts_for(1.0 * n_rows * p * p, threads)
    cdef int n_parts = max(1, min(threads, most_accumulators, n_rows // (ROWS_PER_COLUMN * p)))
    while threads % n_parts:
        n_parts -= 1
    sweep.n_bands = threads // n_parts
    return n_parts


cdef Py_ssize_t band_start(const Sweep *s, int band) noexcept nogil:
    """Returns a band's first column. The bands have equal shares of the lower triangle."""
    cdef Py_ssize_t p = s.dense.n_columns
    cdef double column = p * (1 - sqrt(1 - <double>band / s.n_bands))
    return p if band == s.n_bands else min(p, <Py_ssize_t>(column / 8 + 0.5) * 8)


cdef void add_band(const Sweep *s, floating *panel, blas_int count) noexcept nogil:
    """Adds panel' panel to this thread's columns of the lower triangle of `out`, by BLAS."""
    cdef Py_ssize_t first = band_start(s, s.band), last = band_start(s, s.band + 1)
    cdef blas_int p = s.dense.n_columns, width = last - first, n_below = p - last
    cdef floating *own = panel + first
    cdef floating *corner = <floating *>s.job.out + first * (p + 1)
    cdef floating one = 1
    if floating is float:
        ssyrk("L", "N", &width, &count, &one, own, &p, &one, corner, &p)
        sgemm("N", "T", &n_below, &width, &count, &one, own + width, &p, own, &p, &one,
              corner + width, &p)
    else:
        dsyrk("L", "N", &width, &count, &one, own, &p, &one, corner, &p)
        dgemm("N", "T", &n_below, &width, &count, &one, own + width, &p, own, &p, &one,
              corner + width, &p)


cdef void panel_gram(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Adds these rows' d d' to the lower triangle of `out`."""
    cdef Py_ssize_t count
    while begin < end:
        count = pack_next(s, begin, end)
        add_band(s, s.job.scratch, count)
        begin += count


cdef void integer_gram(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Does the work of `panel_gram` exactly, for 8-bit integers about the middle of their range."""
    s.kernel.byte_gram(&s.dense, begin, end, band_start(s, s.band), band_start(s, s.band + 1),
                       s.job.scratch, s.job.out)


cdef void short_gram(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Does the work of `panel_gram` by our own tiles, for rows of few columns."""
    cdef Py_ssize_t count
    while begin < end:
        count = pack_next(s, begin, end)
        s.kernel.short_gram(s.job.scratch, count, s.dense.n_columns, s.packing.stride, s.job.out)
        begin += count


cdef inline Py_ssize_t triangle_start(Py_ssize_t p) noexcept nogil:
    """Returns how many doubles the square of floats takes."""
    return (p * p + 1) // 2


cdef void carry(double *out, Py_ssize_t p, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """Moves the sums in floats to the triangle of doubles, in the columns `first` to `last`."""
    cdef double *triangle = out + triangle_start(p) + first * (2 * p + 1 - first) // 2
    cdef float *column
    cdef Py_ssize_t i, j
    for j in range(first, last):
        column = <float *>out + j * p + j
        for i in range(p - j):
            triangle[i] += column[i]
            column[i] = 0
        triangle += p - j


cdef void rounded_gram(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Adds the rows' d d' in floats, and carries the sums before they exceed `longest_run` rows."""
    cdef Py_ssize_t p = s.dense.n_columns, count, first, run
    cdef float *panel = <float *>s.job.scratch
    cdef double *rows_in_floats = s.job.totals
    while begin < end:
        count = pack_next(s, begin, end)
        if rows_in_floats[0] + count > s.longest_run:
            carry(s.job.out, p, band_start(s, s.band), band_start(s, s.band + 1))
            rows_in_floats[0] = 0
        first = 0
        while first < count:
            run = min(count - first, SHORT_RUN) if p <= WIDEST_FOR_SHORT_RUNS else count
            add_band(s, panel + first * p, run)
            first += run
        rows_in_floats[0] += count
        begin += count


cdef void unpack_triangle(double *out, const double[::1] units, double weight) noexcept nogil:
    """Spreads the triangle over the square, in the data's units. Writes never overtake reads."""
    cdef Py_ssize_t p = units.shape[0], i, j
    cdef const double *triangle = out + triangle_start(p)
    cdef double factor
    for j in range(p):
        factor = weight * units[j]
        for i in range(j, p):
            out[j * p + i] = triangle[i - j] * factor * units[i]
        triangle += p - j


cdef run_rounded_gram(Sweep sweep, Py_ssize_t n_rows, units, int threads):
    """Returns the lower triangle of the Gram matrix, summed in floats on the columns / `units`."""
    cdef Py_ssize_t p = sweep.dense.n_columns, size = triangle_start(p) + p * (p + 1) // 2, part
    check_shape(units, (p,))
    scale = 1 / units
    sweep.step, sweep.packing.scale = rounded_gram, <double *>address(scale)
    cdef double[:, ::1] out = run_apart(sweep, n_rows, p * (READ_FLOPS + p / 2 / sweep.n_bands),
                                        threads, size, (sweep.job.panel * p + 1) // 2, 1)[0]
    parts = np.asarray(out)
    for part in range(out.shape[0]):
        with nogil:
            carry(&out[part, 0], p, 0, p)
        if part:
            parts[0, triangle_start(p):] += parts[part, triangle_start(p):]
    cdef const double[::1] unit_view = units
    with nogil:
        unpack_triangle(&out[0, 0], unit_view, sweep.packing.unit_weight)
    return first_square(parts, p)


def subtract_symmetrised(double[::1, :] matrix, const double[:, ::1] a, const double[:, ::1] b):
    """Takes a'b + b'a from the lower triangle of the matrix."""
    cdef blas_int p = matrix.shape[0], count = a.shape[0]
    cdef double one = 1, minus_one = -1
    check_shape(np.asarray(matrix), (p, p))
    check_shape(np.asarray(a), (count, p))
    check_shape(np.asarray(b), (count, p))
    with nogil:
        dsyr2k("L", "N", &p, &count, &minus_one, <double *>&a[0, 0], &p, <double *>&b[0, 0], &p,
               &one, &matrix[0, 0], &p)
