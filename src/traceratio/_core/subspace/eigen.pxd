from ..linalg cimport blas_int


cdef class Eigensolver:
    cdef Py_ssize_t capacity
    cdef double[::1] reals
    cdef blas_int *integers
    cdef bint graded
    cdef int exponent

    cdef int leading(self, double *matrix, Py_ssize_t n, Py_ssize_t count, double *values,
                     double *vectors) except -1 nogil
    cdef bint solve_shifted(self, double *matrix, Py_ssize_t n, Py_ssize_t count,
                            const double *shifts, double *block) except -1 nogil
    cdef int reflect(self, char op, double *matrix, blas_int n, blas_int count,
                     double *block) except -1 nogil
    cdef int reduce(self, double *matrix, blas_int n) except -1 nogil
    cdef bint inverse_iteration(self, blas_int n, blas_int count, double *values,
                                double *vectors) noexcept nogil
    cdef int full_spectrum(self, blas_int n, blas_int count, double *values,
                           double *vectors) except -1 nogil
    cdef double largest(self, double *matrix, Py_ssize_t n) except? -1 nogil
