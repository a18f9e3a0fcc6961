"""Arithmetic on one slab of rows, while it is in the cache.

BLAS does the wide products. It would spend most of a narrow one on packing, so we do those.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dnrm2

from .kernels cimport TR_MAX_NARROW, current_kernel
from .linalg cimport blas_int

import numpy as np


cdef double *aligned(Py_ssize_t count, list owners) except NULL:
    """Returns room for `count` numbers from the start of a cache line, which `owners` keeps."""
    owners.append(np.empty(count + 8))
    cdef double[::1] memory = owners[len(owners) - 1]
    return &memory[-(<size_t>&memory[0] // sizeof(double)) & 7]


cdef Strided strided(const double[:, :] matrix) noexcept:
    cdef Py_ssize_t item = sizeof(double)
    return Strided(<double *>&matrix[0, 0], matrix.strides[0] // item, matrix.strides[1] // item)


cdef void copy_block(Strided source, Strided to, Py_ssize_t n_rows,
                     Py_ssize_t width) noexcept nogil:
    """Copies a block that fits in the cache from one layout to another."""
    cdef Py_ssize_t i, _
    for _ in range(width):
        if source.per_row == to.per_row == 1:
            memcpy(to.entries, source.entries, n_rows * sizeof(double))
        else:
            for i in range(n_rows):
                to.entries[i * to.per_row] = source.entries[i * source.per_row]
        source.entries += source.per_column
        to.entries += to.per_column


cdef void load(Strided source, Py_ssize_t first_row, Py_ssize_t n_rows, Py_ssize_t width,
               double *slab, Py_ssize_t height) noexcept nogil:
    """Copies some rows of a block to a slab, and fills that up with zeros."""
    cdef Py_ssize_t j
    source.entries += first_row * source.per_row
    copy_block(source, Strided(slab, 1, height), n_rows, width)
    for j in range(width if n_rows < height else 0):
        memset(slab + j * height + n_rows, 0, (height - n_rows) * sizeof(double))


cdef inline bint is_narrow(Py_ssize_t width) noexcept nogil:
    # With registers of one number, BLAS has the better instructions.
    return width <= TR_MAX_NARROW and current_kernel().step > 2


cdef void combine(tr_slab X, const double *weights, Py_ssize_t width, double *out,
                  bint adds) noexcept nogil:
    """Sets the slab `out` to X times the row-major weights, or adds that to it."""
    cdef blas_int rows = X.n_rows, n = width, inner = X.n_columns
    cdef double one = 1, beta = adds
    if is_narrow(width):
        current_kernel().slab_combine(&X, weights, width, out, adds)
    elif width:
        dgemm("N", "T", &rows, &n, &inner, &one, <double *>X.entries, &rows, <double *>weights,
              &n, &beta, out, &rows)


cdef Py_ssize_t lanes_for(Py_ssize_t width) noexcept nogil:
    """Returns over how many numbers `add_overlaps` spreads each sum."""
    return current_kernel().step // 2 if is_narrow(width) else 1


cdef void add_overlaps(tr_slab X, const double *block, Py_ssize_t width,
                       double *sums) noexcept nogil:
    """Adds X' block to the column-major sums."""
    cdef blas_int rows = X.n_rows, n = width, m = X.n_columns
    cdef double one = 1
    if is_narrow(width):
        current_kernel().slab_overlaps(&X, block, width, sums)
    elif width and m:
        dgemm("T", "N", &m, &n, &rows, &one, <double *>X.entries, &rows, <double *>block, &rows,
              &one, sums, &m)


cdef double length_of(const double *column, Py_ssize_t height) noexcept nogil:
    """Returns the norm of a slab's column, even if its square is out of range."""
    cdef double square = current_kernel().sum_of_squares(column, height)
    cdef blas_int size = height, step = 1
    if square < 1e-280 or square > 1e280:
        return dnrm2(&size, <double *>column, &step)
    return sqrt(square)
