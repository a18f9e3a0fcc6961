"""Gram matrices of arrays in memory, split over our own threads."""

from scipy.linalg.cython_blas cimport dsyrk

from .linalg cimport blas_int, check_size, mirror, parts_for, run_parts

import numpy as np

ctypedef struct Gram:
    char op
    Py_ssize_t size, length, stride
    const double *columns
    double *sums


cdef void sum_part(void *shared, int part, int n_parts) noexcept nogil:
    cdef Gram *job = <Gram *>shared
    cdef Py_ssize_t first = job.length * part // n_parts
    cdef blas_int count = job.length * (part + 1) // n_parts - first
    cdef blas_int size = job.size, stride = job.stride
    cdef double one = 1, zero = 0
    dsyrk("L", &job.op, &size, &count, &one,
          <double *>job.columns + first * (1 if job.op == b'T' else job.stride), &stride, &zero,
          job.sums + part * job.size * job.size, &size)


def inner_products(columns, int threads):
    """columns' columns in column-major order. Each thread sums over a share of their length."""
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
