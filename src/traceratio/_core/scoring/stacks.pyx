"""Standardisation, Cholesky factors and triangular solves, for stacks of small matrices.

Each releases the GIL, which SciPy's own wrappers of LAPACK do not.
"""

from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from ..linalg cimport blas_int, check_info, check_size

import numpy as np


cdef void standardise(const double *matrix, const Py_ssize_t[::1] chosen, Py_ssize_t p,
                      double *rows, double *means, double *units) noexcept nogil:
    """Writes one matrix's part of `standardised`. The means and the units start at zero."""
    cdef Py_ssize_t n = chosen.shape[0], i, j
    # Measuring from the first row makes a constant column exactly zero.
    cdef const double *first = matrix + chosen[0] * p
    cdef const double *row
    for i in range(n):
        row = matrix + chosen[i] * p
        for j in range(p):
            rows[i * p + j] = row[j] - first[j]
            means[j] += rows[i * p + j]
    for j in range(p):
        means[j] /= n
    for i in range(n):
        for j in range(p):
            units[j] += (rows[i * p + j] - means[j]) * (rows[i * p + j] - means[j])
    for j in range(p):
        units[j] = sqrt(<double>n) / sqrt(units[j]) if units[j] > 0 else 0
    for i in range(n):
        for j in range(p):
            rows[i * p + j] = (rows[i * p + j] - means[j]) * units[j]
    for j in range(p):
        means[j] += first[j]


def standardised(const double[:, :, ::1] stack, const Py_ssize_t[::1] chosen):
    """Returns (rows - means) * units for the chosen rows of each matrix, the means and the units.

    Each column then has mean 0 and variance 1, but a constant one has the unit 0.
    """
    cdef Py_ssize_t count = stack.shape[0], p = stack.shape[2], k
    if not (p and chosen.shape[0] and 0 <= np.min(chosen) <= np.max(chosen) < stack.shape[1]):
        raise ValueError("The chosen rows do not match the matrices.")
    results = np.empty((count, chosen.shape[0], p)), *np.zeros((2, count, 1, p))
    cdef double[:, :, ::1] rows = results[0], means = results[1], units = results[2]
    with nogil:
        for k in range(count):
            standardise(&stack[k, 0, 0], chosen, p, &rows[k, 0, 0], &means[k, 0, 0],
                        &units[k, 0, 0])
    return results


def factorise(double[:, :, ::1] matrices):
    """Overwrites the upper triangle of each definite matrix with R, where R'R is the matrix."""
    if not 0 < matrices.shape[1] == matrices.shape[2]:
        raise ValueError("The matrices must be square.")
    check_size(matrices.shape[1])
    cdef blas_int size = matrices.shape[1], info
    cdef Py_ssize_t k
    with nogil:
        for k in range(matrices.shape[0]):
            dpotrf("L", &size, &matrices[k, 0, 0], &size, &info)
            check_info(info, "dpotrf")


def solve_triangular(const double[:, :, ::1] factors, stack, bint transpose=False):
    """Returns M R^-1, or M R^-T, for each matrix M of the stack and the R from `factorise`."""
    # Column-major, since BLAS solves fastest from the right.
    result = np.array(stack.swapaxes(1, 2), np.float64, order="C")
    cdef double[:, :, ::1] columns = result
    if not (factors.shape[0] == columns.shape[0] and columns.shape[2]
            and 0 < factors.shape[1] == factors.shape[2] == columns.shape[1]):
        raise ValueError("The stack does not match the factors.")
    check_size(max(columns.shape[1], columns.shape[2]))
    cdef blas_int size = columns.shape[1], n_rows = columns.shape[2]
    cdef char op = b'N' if transpose else b'T'
    cdef double one = 1
    cdef Py_ssize_t k
    with nogil:
        for k in range(columns.shape[0]):
            dtrsm("R", "L", &op, "N", &n_rows, &size, &one, <double *>&factors[k, 0, 0], &size,
                  &columns[k, 0, 0], &n_rows)
    return result.swapaxes(1, 2)
