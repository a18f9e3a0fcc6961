# Runs of rows of a dense X, whatever its layout, as the kernels read them; part of sweeps.pyx.


cdef inline Py_ssize_t row_at(const tr_dense *X, Py_ssize_t visit) noexcept nogil:
    """Returns the index of the row that comes at this place in the order of visits."""
    return X.order[visit] if X.order else visit


cdef tr_dense visits_from(tr_dense X, Py_ssize_t begin) noexcept nogil:
    """Returns X without its first `begin` visits."""
    if X.order:
        X.order += begin
        return X
    X.data += begin * X.row_stride
    if X.codes:
        X.codes += begin
    if X.weights:
        X.weights += begin
    return X


cdef Py_ssize_t next_rows(Sweep *s, Py_ssize_t begin, Py_ssize_t end,
                          tr_dense *rows) noexcept nogil:
    """Points `rows` at contiguous rows from `begin`, gathered if need be; returns their number."""
    cdef tr_dense X = visits_from(s.dense, begin)
    rows[0] = X
    if not s.staged_rows:
        return end - begin
    cdef Py_ssize_t count = min(s.staged_rows, end - begin), i
    cdef double *weights = s.staging + count * X.n_columns
    cdef Py_ssize_t *codes = <Py_ssize_t *>(weights + count)
    s.kernel.gather(&X, count, s.staging)
    rows.data, rows.dtype, rows.order = <char *>s.staging, TR_F64, NULL
    rows.row_stride, rows.column_stride = X.n_columns * sizeof(double), sizeof(double)
    if X.order and X.codes:
        for i in range(count):
            codes[i] = X.codes[X.order[i]]
        rows.codes = codes
    if X.order and X.weights:
        for i in range(count):
            weights[i] = X.weights[X.order[i]]
        rows.weights = weights
    return count


cdef void pack_into(Sweep *s, Py_ssize_t begin, Py_ssize_t end, void *panel) noexcept nogil:
    """Writes the centred rows from `begin` to `end` to the panel, as `s.packing` says."""
    cdef tr_dense rows
    cdef Py_ssize_t size = sizeof(float) if s.packing.scale else sizeof(double), count
    while begin < end:
        count = next_rows(s, begin, end, &rows)
        s.kernel.pack(&rows, count, &s.packing, panel)
        panel = <char *>panel + count * s.packing.stride * size
        begin += count


cdef Py_ssize_t pack_next(Sweep *s, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Packs the next panel into the scratch space and returns its number of rows."""
    cdef Py_ssize_t count = min(s.job.panel, end - begin)
    pack_into(s, begin, begin + count, s.job.scratch)
    return count
