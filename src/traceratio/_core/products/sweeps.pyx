"""Passes over the rows of X.

Each thread takes a fixed share of the rows, and has its own accumulators. Where those would
be large, several threads take the same rows and accumulator, and each a band of its columns.
"""

from cpython.buffer cimport PyBUF_STRIDED_RO, PyBuffer_Release, PyObject_GetBuffer
from cython cimport floating
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, dsyr2k, dsyrk, sgemm, ssyrk

from ..kernels cimport (
    TR_BYTE_STEPS, TR_F64, TR_GROUP, TR_MAX_PANEL, TR_PAD, TR_STRIP, TR_U8, current_kernel,
    tr_cache_bytes, tr_csr, tr_dense, tr_kernel, tr_packing, tr_product,
)
from ..linalg cimport blas_int, check_size, gemm, parts_for, run_parts

import numpy as np

# In the order of native/kernel.h.
DTYPES = tuple(np.dtype(code) for code in "f8 f4 u1 i1 u2 i2 u4 i4 u8 i8".split())

# Work for one thread between two checks for Ctrl-C.
cdef double SLAB_FLOPS = 1e10
# What reading one entry of X costs, in flops.
cdef double READ_FLOPS = 32
cdef size_t HUGE_PAGE = 1 << 21

ctypedef void (*Step)(Sweep *sweep, Py_ssize_t begin, Py_ssize_t end) noexcept nogil

ctypedef struct Sweep:
    Step step
    const tr_kernel *kernel
    tr_dense dense
    tr_csr csr
    tr_product job
    tr_packing packing
    Py_ssize_t longest_run
    # Room for rows that must be gathered before they are read, with their weights and codes.
    double *staging
    Py_ssize_t staged_rows
    bint on_huge_pages
    double *scores
    # The strides of `job.block`, in numbers, where the step packs that itself.
    Py_ssize_t per_row, per_vector
    Py_ssize_t n_classes
    Py_ssize_t begin, end, unit
    # How many threads share an accumulator, and which of them this one is.
    int n_bands, band
    Py_ssize_t out_stride, scratch_stride, totals_stride


cdef Py_ssize_t part_start(const Sweep *s, int part, int n_parts) noexcept nogil:
    """Returns a part's first row. Parts have equal shares of dense rows, or of sparse entries."""
    cdef Py_ssize_t low = s.begin, high = s.end, middle
    if s.csr.indptr == NULL:
        return low + (high - low) // s.unit * part // n_parts * s.unit
    cdef int64_t first = work_before(&s.csr, low)
    cdef int64_t wanted = first + (work_before(&s.csr, high) - first) * part // n_parts
    while low < high:
        middle = (low + high) // 2
        if work_before(&s.csr, middle) < wanted:
            low = middle + 1
        else:
            high = middle
    return low


cdef void run_part(void *shared, int thread, int n_threads) noexcept nogil:
    """Runs the step on one thread's share of the rows, with that thread's accumulators."""
    cdef Sweep mine = (<Sweep *>shared)[0]
    cdef int part = thread // mine.n_bands, n_parts = n_threads // mine.n_bands
    mine.band = thread % mine.n_bands
    mine.job.out += part * mine.out_stride
    mine.job.scratch += thread * mine.scratch_stride
    mine.staging += thread * mine.scratch_stride
    mine.job.totals += thread * mine.totals_stride
    mine.step(&mine, part_start(&mine, part, n_parts), part_start(&mine, part + 1, n_parts))


cdef void *address(array) except? NULL:
    """Returns the address of the array's first entry, or NULL for None."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_STRIDED_RO)
    cdef void *data = view.buf
    PyBuffer_Release(&view)
    return data


cdef inline Py_ssize_t whole_lines(Py_ssize_t size) noexcept nogil:
    """This many doubles, rounded up to fill their cache lines."""
    return (size + 7) // 8 * 8


cdef aligned_zeros(Py_ssize_t n_parts, Py_ssize_t size, bint on_huge_pages=False):
    """One row for each thread, each starting a cache line.

    NumPy asks for huge pages from 4 MB up. They spread an array evenly over the cache's sets.
    """
    cdef Py_ssize_t stride = whole_lines(size)
    cdef size_t boundary = HUGE_PAGE if on_huge_pages else 64
    flat = np.zeros(n_parts * stride + (2 * boundary if on_huge_pages else boundary) // 8)
    cdef Py_ssize_t skip = (boundary - <size_t>address(flat) % boundary) % boundary // 8
    return flat[skip:skip + n_parts * stride].reshape(n_parts, stride)


cdef tuple run_apart(Sweep sweep, Py_ssize_t n_rows, double row_flops, int threads,
                     Py_ssize_t out_size, Py_ssize_t scratch_size, Py_ssize_t totals_size):
    """Runs the sweep's step over all rows; returns `out` and `totals`, a row for each thread.

    With bands, `threads` and `row_flops` are those of one band, and `out` has that many rows.
    """
    # A thread must also earn the clearing and adding of its accumulators.
    cdef double overhead = 2 * READ_FLOPS * (out_size + totals_size + 1)
    cdef int n_parts = parts_for(n_rows * row_flops, threads)
    n_parts = <int>max(1.0, min(<double>n_parts, n_rows * row_flops / overhead))
    cdef int n_threads = n_parts * sweep.n_bands
    # Whole panels, but alike for all of the fused kernel's, whose sizes must not affect rounding.
    cdef Py_ssize_t whole = max(sweep.job.panel, <Py_ssize_t>TR_MAX_PANEL) * sweep.unit
    cdef Py_ssize_t slab = (<Py_ssize_t>(SLAB_FLOPS / row_flops) // whole + 1) * whole * n_parts
    out = aligned_zeros(n_parts, out_size, sweep.on_huge_pages)
    totals = aligned_zeros(n_threads, totals_size) if totals_size else out[:, :0]
    sweep.job.out, sweep.out_stride = <double *>address(out), whole_lines(out_size)
    sweep.job.totals, sweep.totals_stride = <double *>address(totals), whole_lines(totals_size)
    scratch_size = whole_lines(scratch_size)
    sweep.scratch_stride = scratch_size + whole_lines(
        sweep.staged_rows * (sweep.dense.n_columns + 2))
    scratch = aligned_zeros(n_threads, sweep.scratch_stride)
    sweep.job.scratch = <double *>address(scratch)
    sweep.staging = sweep.job.scratch + scratch_size
    sweep.end = 0
    while sweep.end < n_rows:
        sweep.begin, sweep.end = sweep.end, min(sweep.end + slab, n_rows)
        with nogil:
            run_parts(run_part, &sweep, n_threads)
        PyErr_CheckSignals()
    return out, totals


cdef tuple run(Sweep sweep, Py_ssize_t n_rows, double row_flops, int threads,
               Py_ssize_t out_size, Py_ssize_t scratch_size, Py_ssize_t totals_size):
    """Returns the results of `run_apart`, summed over the threads in order."""
    out, totals = run_apart(sweep, n_rows, row_flops, threads, out_size, scratch_size, totals_size)
    for part in range(1, len(out)):
        out[0] += out[part]
    for part in range(1, len(totals) if totals_size else 0):
        totals[0] += totals[part]
    return out[0, :out_size], totals[0, :totals_size]


cdef first_square(parts, Py_ssize_t p):
    """The first thread's matrix, which must not keep the others' alive."""
    square = parts[0, :p * p]
    return (square.copy() if len(parts) > 1 else square).reshape(p, p).T


cdef Sweep new_sweep(Step step) noexcept:
    cdef Sweep sweep
    memset(&sweep, 0, sizeof(sweep))
    sweep.step, sweep.unit, sweep.n_bands, sweep.kernel = step, 1, 1, current_kernel()
    return sweep


cdef padded(block, Py_ssize_t n_rows, Py_ssize_t width, bint on_huge_pages=False):
    """Returns an aligned, row-major copy of the block, filled out with zeros to this shape."""
    result = aligned_zeros(1, n_rows * width, on_huge_pages)[0, :n_rows * width]
    result = result.reshape(n_rows, width)
    result[:block.shape[0], :block.shape[1]] = block
    return result


cdef int check_shape(array, tuple shape) except -1:
    if array.shape != shape:
        raise ValueError(f"Expected an array of shape {shape}, not {array.shape}.")
    return 0


cdef bint all_below(const Py_ssize_t[::1] indices, size_t limit) noexcept:
    """Whether every index is at least zero and below the limit."""
    cdef Py_ssize_t i
    for i in range(indices.shape[0]):
        if <size_t>indices[i] >= limit:
            return False
    return True


cdef class Labelled:
    """Each row's class and weight, checked once so that the loops can trust them."""

    cdef const Py_ssize_t[::1] codes
    cdef const double[::1] weights
    cdef Py_ssize_t n_rows, n_columns, n_classes

    cdef int label(self, shape, codes, weights, Py_ssize_t n_classes) except -1:
        """Checks and stores the shape, the class codes and the weights."""
        self.n_rows, self.n_columns = shape
        check_size(self.n_columns)
        self.codes, self.weights, self.n_classes = codes, weights, n_classes
        if codes is not None:
            check_shape(codes, (self.n_rows,))
        if not (n_classes > 0 if codes is None else all_below(self.codes, n_classes)):
            raise ValueError("A class code is out of range.")
        if weights is not None:
            check_shape(weights, (self.n_rows,))
        return 0


include "classes.pxi"
include "panels.pxi"
include "gram_sweeps.pxi"
include "dense_sweeps.pxi"
include "sparse_sweeps.pxi"
