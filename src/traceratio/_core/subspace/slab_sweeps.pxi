# The sweeps over a basis and its images. Each does all that it can with one slab of rows.

cdef enum:
    # What is known of an operator. Only the last two kinds have their images stored.
    IDENTITY
    DIAGONAL
    SPARSE
    GIVEN

ctypedef struct Operand:
    int kind
    const double *diagonal
    tr_sparse matrix
    Strided given  # the image of the staged block
    Tall image

# The tall arrays. U holds the excluded directions Y, then the basis, and then the staged block W.
ctypedef struct Arrays:
    Py_ssize_t n_rows, n_slabs, n_excluded, size, n_staged, n_operands
    Tall U
    Operand operands[3]
    double *block  # column-major: the residuals, or W for the caller's products
    double *strips  # row-major: W for the sparse products
    bint has_given, has_sparse

# What one sweep is to do. Each sweep's docstring says which fields it reads.
ctypedef struct Sweep:
    Py_ssize_t width, n_sources, n_rotated, first
    const double *weights
    const double *rotation
    const double *diagonal
    const double *shifts
    const double *margins
    const Py_ssize_t *columns
    Strided outside
    double unit
    bint measures, exports

ctypedef void (*on_slab)(const Arrays *, const Sweep *, Py_ssize_t slab, double *scratch,
                         double *sums) noexcept nogil


cdef inline Py_ssize_t rows_in(const Arrays *a, Py_ssize_t slab) noexcept nogil:
    return min(a.U.height, a.n_rows - slab * a.U.height)


cdef void rotate(Tall tall, Py_ssize_t first, const Arrays *a, const Sweep *s, Py_ssize_t slab,
                 double *scratch) noexcept nogil:
    """Replaces `n_rotated` columns from `first` on by their product with `rotation`."""
    combine(slab_of(tall, slab, first, s.n_rotated, True), s.rotation, a.size, scratch, False)
    memcpy(column_of(tall, slab, first), scratch, a.size * tall.height * sizeof(double))


cdef void take_directions(const Arrays *a, const Sweep *s, Py_ssize_t slab, double *scratch,
                          double *sums) noexcept nogil:
    """Restarts if `n_rotated` is set, loads `width` directions T, and sums [Y U W T]'T.

    They are the `columns` of `outside`, or its `n_sources` columns times `weights`. With a
    `diagonal`, column j is divided by max(diagonal + shifts[j], 0) + margins[j].
    """
    cdef Py_ssize_t height = a.U.height, n_rows = rows_in(a, slab), first_row = slab * height, j
    cdef Py_ssize_t before = a.n_excluded + a.size + a.n_staged
    cdef double *T = column_of(a.U, slab, before)
    cdef Strided column = s.outside
    if s.n_rotated:
        for j in range(a.n_operands):
            if a.operands[j].kind >= SPARSE:
                rotate(a.operands[j].image, 0, a, s, slab, scratch)
        rotate(a.U, a.n_excluded, a, s, slab, scratch)
    if s.weights:
        load(s.outside, first_row, n_rows, s.n_sources, scratch, height)
        combine(tr_slab(scratch, height, s.n_sources, 0), s.weights, s.width, T, False)
    for j in range(0 if s.weights else s.width):
        column.entries = s.outside.entries + (s.columns[j] if s.columns else j) * column.per_column
        load(column, first_row, n_rows, 1, T + j * height, height)
        if s.diagonal:
            current_kernel().divide(T + j * height, n_rows, s.diagonal + first_row, s.shifts[j],
                                    s.margins[j])
    add_overlaps(slab_of(a.U, slab, 0, before + s.width, not s.n_rotated), T, s.width, sums)


cdef void update_directions(const Arrays *a, const Sweep *s, Py_ssize_t slab, double *scratch,
                            double *sums) noexcept nogil:
    """Replaces the `n_sources` directions T by the `width` columns of [Y U W T] times `weights`.

    If it `measures`, it sums their inner products anew. If it `exports`, it copies [W T] to where
    the products will read it.
    """
    cdef Py_ssize_t height = a.U.height, n_rows = rows_in(a, slab), first_row = slab * height
    cdef Py_ssize_t before = a.n_excluded + a.size + a.n_staged, count = a.n_staged + s.width
    cdef double *T = column_of(a.U, slab, before)
    cdef Strided staged = Strided(T - a.n_staged * height, 1, height)
    cdef Py_ssize_t stride = padded(count)
    combine(slab_of(a.U, slab, 0, before + s.n_sources, True), s.weights, s.width, scratch, False)
    memcpy(T, scratch, s.width * height * sizeof(double))
    if s.measures:
        add_overlaps(slab_of(a.U, slab, 0, before + s.width, False), T, s.width, sums)
    if s.exports and a.has_given:
        copy_block(staged, Strided(a.block + first_row, 1, a.n_rows), n_rows, count)
    if s.exports and a.has_sparse:
        memset(a.strips + first_row * stride, 0, n_rows * stride * sizeof(double))
        copy_block(staged, Strided(a.strips + first_row * stride, stride, 1), n_rows, count)


cdef void take_images(const Arrays *a, const Sweep *s, Py_ssize_t slab, double *scratch,
                      double *sums) noexcept nogil:
    """Finds or loads each operator's image M W, and sums [Y U W]' M W and its columns' norms.

    The sums hold the inner products of each operator in turn, and then the norms of each.
    """
    cdef Py_ssize_t height = a.U.height, n_rows = rows_in(a, slab), first_row = slab * height
    cdef Py_ssize_t n = a.n_staged, m = a.n_excluded + a.size + n, which, i, j
    cdef Py_ssize_t per_operand = m * n * lanes_for(n)
    cdef double *norms = sums + a.n_operands * per_operand
    cdef const double *W = column_of(a.U, slab, m - n)
    cdef const Operand *M
    cdef double *image
    cdef bint fetches = True
    for which in range(a.n_operands):
        M = &a.operands[which]
        if M.kind == IDENTITY:
            continue
        image = scratch if M.kind == DIAGONAL else column_of(M.image, slab, a.size)
        if M.kind == DIAGONAL:
            for j in range(n):
                for i in range(height):
                    image[j * height + i] = M.diagonal[first_row + i] * W[j * height + i]
        elif M.kind == SPARSE:
            current_kernel().sparse_product(&M.matrix, first_row, first_row + n_rows, a.strips,
                                            padded(n), scratch)
            load(Strided(scratch, padded(n), 1), 0, n_rows, n, image, height)
        else:
            load(M.given, first_row, n_rows, n, image, height)
        add_overlaps(slab_of(a.U, slab, 0, m, fetches), image, n, sums + which * per_operand)
        fetches = False
        for j in range(n):
            i = which * n + j
            norms[i] = hypot(norms[i], length_of(image + j * height, height))


cdef void combine_images(const Arrays *a, const Sweep *s, Py_ssize_t slab, double *scratch,
                         double *sums) noexcept nogil:
    """Writes R = [Y U] C + the sum of M U C_M over the operators M, to the `columns` of `outside`.

    `weights` holds C and then each C_M, all for R times `unit`. Only the first `n_sources`
    operators count, and only the basis from column `first` on meets them. If it `measures`, it
    sums R'R times unit**2.
    """
    cdef Py_ssize_t height = a.U.height, n_rows = rows_in(a, slab), first_row = slab * height
    cdef Py_ssize_t n = s.width, e = a.n_excluded, count = a.size - s.first, which, i, j
    cdef double *term = scratch + n * height
    cdef const double *weights = s.weights + (e + a.size + s.first) * n
    cdef const Operand *M
    cdef double *out
    cdef double inverse = 1 / s.unit
    combine(slab_of(a.U, slab, 0, e + a.size, True), s.weights, n, scratch, False)
    for which in range(s.n_sources):
        M = &a.operands[which]
        if M.kind >= SPARSE:
            combine(slab_of(M.image, slab, s.first, count, True), weights, n, scratch, True)
        elif M.kind == DIAGONAL:
            combine(slab_of(a.U, slab, e + s.first, count, False), weights, n, term, False)
            for j in range(n):
                for i in range(height):
                    scratch[j * height + i] += M.diagonal[first_row + i] * term[j * height + i]
        weights += a.size * n
    if s.measures:
        add_overlaps(tr_slab(scratch, height, n, 0), scratch, n, sums)
    for j in range(n):
        out = s.outside.entries + (s.columns[j] if s.columns else j) * a.n_rows + first_row
        for i in range(n_rows):
            out[i] = inverse * scratch[j * height + i]
