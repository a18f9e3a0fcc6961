cdef class Margins:
    cdef readonly object margins, rivals
    cdef double[:, :, ::1] values
    cdef int[:, :, ::1] classes
    cdef const Py_ssize_t[::1] codes
    cdef Py_ssize_t n_shrinkages, n_rows, n_classes, n_rivals

    cdef void record(self, Py_ssize_t shrinkage, Py_ssize_t row, const double *scores) noexcept nogil
