"""A square sparse matrix in the form that the kernels read, and its product with a block."""

from libc.stdint cimport INT32_MAX, int32_t
from libc.string cimport memset

from ..kernels cimport current_kernel
from ..linalg cimport parts_for, run_parts
from ..slabs cimport Strided, aligned, copy_block, strided

import numpy as np

cdef enum:
    # Rows that change their layout at a time, few enough to stay in the cache.
    CHUNK = 128
    # An entry's product with a strip takes as long as this many flops of a dense product.
    ENTRY_FLOPS = 100

ctypedef struct Product:
    void *matrix
    Strided block, out
    Py_ssize_t width
    double *strip


cdef class Csr:
    """The entries of a SciPy CSR matrix whose indices are valid. It shares the values."""

    def __cinit__(self, matrix):
        self.size, self.n_entries = matrix.shape[0], matrix.indptr[matrix.shape[0]]
        if matrix.shape[1] != self.size or self.size > INT32_MAX:
            raise ValueError("Expected a square matrix with fewer than 2**31 rows.")
        cdef const Py_ssize_t[::1] indptr = np.require(matrix.indptr, np.intp, "CA")
        cdef const int32_t[::1] indices = np.require(matrix.indices, np.int32, "CA")
        cdef const double[::1] values = np.require(matrix.data, np.float64, "CA")
        self.arrays = indptr, indices, values
        self.view = tr_sparse(&indptr[0], &indices[0], &values[0])

    cdef Py_ssize_t first_row(self, int part, int n_parts) noexcept nogil:
        """Returns where a part begins, if all are to have as many rows plus entries."""
        cdef Py_ssize_t low = 0, high = self.size, middle
        while low < high:
            middle = (low + high) // 2
            if middle + self.view.indptr[middle] < (self.size + self.n_entries) * part // n_parts:
                low = middle + 1
            else:
                high = middle
        return low

    def times(self, block, int threads):
        """Returns the matrix times the block, in column-major order."""
        cdef const double[:, :] source = np.require(block, np.float64, "A")
        cdef Py_ssize_t width = source.shape[1], first = 0
        if source.shape[0] != self.size:
            raise ValueError("The block does not match the matrix.")
        result, owners = np.empty((self.size, width), order="F"), []
        cdef Product job = Product(<void *>self, strided(source), strided(result), 0,
                                   aligned(self.size * min(padded(width), TR_STRIP), owners))
        cdef int n_parts = parts_for(ENTRY_FLOPS * <double>(self.size + self.n_entries), threads)
        with nogil:
            while first < width:
                job.width = min(width - first, TR_STRIP)
                run_parts(to_strip, &job, n_parts)
                run_parts(multiply_strip, &job, n_parts)
                job.block.entries += TR_STRIP * job.block.per_column
                job.out.entries += TR_STRIP * job.out.per_column
                first += TR_STRIP
        return result


cdef void to_strip(void *task, int part, int n_parts) noexcept nogil:
    cdef Product job = (<Product *>task)[0]
    cdef Py_ssize_t size = (<Csr>job.matrix).size, stride = padded(job.width), count
    cdef Py_ssize_t row = size * part // n_parts, end = size * (part + 1) // n_parts
    cdef Strided source = job.block
    while row < end:
        count, source.entries = min(CHUNK, end - row), job.block.entries + row * source.per_row
        memset(job.strip + row * stride, 0, count * stride * sizeof(double))
        copy_block(source, Strided(job.strip + row * stride, stride, 1), count, job.width)
        row += count


cdef void multiply_strip(void *task, int part, int n_parts) noexcept nogil:
    cdef Product job = (<Product *>task)[0]
    cdef Py_ssize_t row = (<Csr>job.matrix).first_row(part, n_parts), count
    cdef Py_ssize_t end = (<Csr>job.matrix).first_row(part + 1, n_parts), stride = padded(job.width)
    cdef double rows[CHUNK * 8]
    while row < end:
        count = min(CHUNK, end - row)
        current_kernel().sparse_product(&(<Csr>job.matrix).view, row, row + count, job.strip,
                                        stride, rows)
        copy_block(Strided(&rows[0], stride, 1),
                   Strided(job.out.entries + row, 1, job.out.per_column), count, job.width)
        row += count
