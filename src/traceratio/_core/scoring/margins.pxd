cdef class Margins:
    cdef readonly object margins, rivals
    cdef double[:, :, ::1] values
    cdef int[:, :, ::1] classes
    cdef const Py_ssize_t[::1] codes
    cdef Py_ssize_t n_shrinkages, n_rows, n_classes, n_rivals

    cdef void record(
        self, Py_ssize_t shrinkage, Py_ssize_t row, const double *scores
    ) noexcept nogil


# Half an error is added to the held-out rows, which keeps a fit to separable ones finite.
cdef double PSEUDO_COUNT

cdef double quantile(double *values, double *weights, Py_ssize_t n, double wanted) noexcept nogil
