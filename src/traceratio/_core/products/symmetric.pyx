"""Gram matrices of arrays in memory, their pivoted factors, and whitening by a factor."""

from cython cimport floating
from scipy.linalg.cython_blas cimport dsyrk, dtrsm, strsm
from scipy.linalg.cython_lapack cimport dpstrf

from ..linalg cimport blas_int, check_size, mirror, parts_for, run_parts

import numpy as np

ctypedef struct Gram:
    char op
    Py_ssize_t size, length, stride
    const double *columns
    double *sums

ctypedef struct Whitening:
    Py_ssize_t n_rows, size
    bint is_float32
    const double *rows
    void *factor
    void *whitened


cdef void sum_part(void *shared, int part, int n_parts) noexcept nogil:
    """Writes the Gram matrix of one thread's share of the rows to that thread's sums."""
    cdef Gram *job = <Gram *>shared
    cdef Py_ssize_t first = job.length * part // n_parts
    cdef blas_int count = job.length * (part + 1) // n_parts - first
    cdef blas_int size = job.size, stride = job.stride
    cdef double one = 1, zero = 0
    dsyrk("L", &job.op, &size, &count, &one,
          <double *>job.columns + first * (1 if job.op == b'T' else job.stride), &stride, &zero,
          job.sums + part * job.size * job.size, &size)


def inner_products(columns, int threads):
    """Returns C'C for C = `columns`, column-major. Each thread sums over a share of C's rows."""
    cdef char op = b'T' if columns.flags.f_contiguous else b'N'
    cdef const double[::1, :] stored = np.asfortranarray(
        columns if op == b'T' else columns.T, np.float64
    )
    cdef Py_ssize_t length = columns.shape[0], size = columns.shape[1], part, i, j
    check_size(max(length, size))
    if length == 0 or size == 0:
        return np.zeros((size, size), order="F")
    # The threads' own sums take at most four times the memory of the columns.
    cdef int n_parts = min(parts_for(1.0 * length * size * size, threads), 1 + 4 * length // size)
    result = np.empty((size, size, n_parts), order="F")
    cdef double[::1, :, :] sums = result
    cdef Gram job = Gram(op, size, length, stored.shape[0], &stored[0, 0], &sums[0, 0, 0])
    with nogil:
        run_parts(sum_part, &job, n_parts)
        for part in range(1, n_parts):
            for j in range(size):
                for i in range(j, size):
                    sums[i, j, 0] += sums[i, j, part]
        mirror(&sums[0, 0, 0], size)
    return result[:, :, 0]


def pivoted_factor(double[::1, :] gram, const double[::1] lengths, double least_pivot):
    """Returns the pivoted Cholesky factor F (F F' = gram), the pivots, and F's leading pivot rows.

    Pivots are compared once each row is divided by its length, and end at `least_pivot`. Only the
    lower halves of `gram` and the triangle count, and the one is overwritten by the other.
    """
    if not 0 < gram.shape[0] == gram.shape[1] == lengths.shape[0]:
        raise ValueError("The lengths do not match the matrix.")
    check_size(gram.shape[0])
    cdef blas_int n = gram.shape[0], rank, info
    cdef double[::1] work = np.empty(3 * n)
    cdef Py_ssize_t[::1] order = np.empty(n, np.intp)
    cdef blas_int *pivots = <blas_int *>&work[2 * n]
    cdef double *triangle = &gram[0, 0]
    cdef double entry
    cdef Py_ssize_t i, j
    with nogil:
        for i in range(n):
            work[i] = 1 / lengths[i]
        for j in range(n):
            for i in range(j, n):
                gram[i, j] = gram[i, j] * work[i] * work[j]
        dpstrf("L", &n, &gram[0, 0], &n, pivots, &rank, &least_pivot, &work[0], &info)
        for i in range(n):
            order[i] = pivots[i] - 1
    cdef double[::1, :] factor = np.zeros((n, rank), order="F")
    with nogil:
        # The triangle's shorter columns never overtake those that are still to be read.
        for j in range(rank):
            for i in range(j, n):
                entry = factor[order[i], j] = gram[i, j] * lengths[order[i]]
                if i < rank:
                    triangle[j * rank + i] = entry
    packed = np.asarray(gram).ravel("F")[:<Py_ssize_t>rank * rank].reshape(rank, rank).T
    return np.asarray(factor), np.asarray(order), packed


cdef void whiten_rows(const Whitening *job, floating *whitened, Py_ssize_t first,
                      Py_ssize_t end) noexcept nogil:
    """Writes the rows from `first` to `end`, times L^-T, in column-major order."""
    cdef blas_int count = end - first, size = job.size, stride = job.n_rows
    cdef floating one = 1
    cdef Py_ssize_t tile, i, j
    for tile in range(first, end, 16):
        for j in range(size):
            for i in range(tile, min(tile + 16, end)):
                whitened[j * job.n_rows + i] = job.rows[i * job.size + j]
    if floating is float:
        strsm("R", "L", "T", "N", &count, &size, &one, <float *>job.factor, &size,
              whitened + first, &stride)
    else:
        dtrsm("R", "L", "T", "N", &count, &size, &one, <double *>job.factor, &size,
              whitened + first, &stride)


cdef void whiten_part(void *shared, int part, int n_parts) noexcept nogil:
    """Whitens one thread's share of the rows."""
    cdef const Whitening *job = <Whitening *>shared
    cdef Py_ssize_t first = job.n_rows * part // n_parts, end = job.n_rows * (part + 1) // n_parts
    if job.is_float32:
        whiten_rows(job, <float *>job.whitened, first, end)
    else:
        whiten_rows(job, <double *>job.whitened, first, end)


def whitened(const double[:, ::1] rows, floating[::1, :] factor, int threads):
    """rows L^-T in column-major order and in the type of `factor`, whose lower triangle is L."""
    cdef Py_ssize_t n = rows.shape[0], size = rows.shape[1]
    if not (n and 0 < size == factor.shape[0] == factor.shape[1]):
        raise ValueError("The rows do not match the factor.")
    check_size(max(n, size))
    result = np.empty((n, size), np.float32 if floating is float else np.float64, order="F")
    cdef floating[::1, :] out = result
    cdef Whitening job = Whitening(
        n, size, floating is float, &rows[0, 0], &factor[0, 0], &out[0, 0])
    with nogil:
        run_parts(whiten_part, &job, parts_for(1.0 * n * size * size, threads))
    return result
