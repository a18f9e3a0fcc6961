from .eigen cimport Eigensolver


cdef class DenseProblem:
    cdef Eigensolver eigensolver
    cdef Py_ssize_t capacity, max_count
    cdef readonly Py_ssize_t k, size, count
    cdef double[::1] shifted, reduced, factor, Z, HZ, KZ, R, small, theta, quotient, wide
    cdef DenseProblem inner
    cdef readonly double rho, step, residual_norm, numerator_norm, denominator_norm, denominator
    cdef readonly double guard_denominator, weakest_denominator, next_value
    cdef const double *H
    cdef const double *K
    cdef Py_ssize_t stride
    cdef bint has_metric, is_inverted
    cdef double estimate, distance, least_distance, shift

    cdef bint pose(self, const double *H, const double *K, const double *G, Py_ssize_t stride,
                   Py_ssize_t size) except -1 nogil
    cdef bint factorise(self, const double *G, const double *H, Py_ssize_t stride) except -1 nogil
    cdef void invert_back(self) noexcept nogil
    cdef int newton_step(self, double rho, Py_ssize_t count, bint update) except -1 nogil
    cdef int assess(self, bint update) except -1 nogil
    cdef int refine(self) except -1 nogil
    cdef int finish(self) except -1 nogil
    cdef int solve(self, double rho, Py_ssize_t count, double tolerance,
                   int max_steps) except -1 nogil
    cdef double norm_of_projection(self, const double *image) except? -1 nogil
