include "blas_int.pxi"


cdef extern from "native/parallel.h" nogil:
    ctypedef void (*tr_task)(void *job, int part, int n_parts) noexcept nogil
    long tr_take_next(long *counter)

# Runs each part of a job on a thread of its own, with BLAS held to that thread.
cdef void run_parts(tr_task task, void *job, int n_parts) noexcept nogil

cdef int parts_for(double flops, int threads) noexcept nogil

# Column-major C = alpha op(A) op(B) + beta C, with op one of b'N' and b'T'.
cdef void gemm(char op_a, char op_b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha,
               const double *a, Py_ssize_t lda, const double *b, Py_ssize_t ldb, double beta,
               double *c, Py_ssize_t ldc, int threads) noexcept nogil

cdef int check_info(blas_int info, const char *routine) except -1 nogil

cdef int check_size(Py_ssize_t size) except -1

cdef void mirror(double *matrix, Py_ssize_t n) noexcept nogil
