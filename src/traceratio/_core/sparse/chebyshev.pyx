"""The recurrence of `_stages/polynomial.py`, in float32, each term in one pass over the matrix.

The rows of the matrix are divided by their absolute sums, and each vector by its largest entry.
So nothing can overflow, and what would underflow is dropped.
"""

from libc.math cimport cosh, fabs
from libc.string cimport memset

from .csr cimport Csr
from ..kernels cimport TR_STRIP, current_kernel, tr_term
from ..linalg cimport parts_for, run_parts
from ..slabs cimport Strided, aligned, strided

import numpy as np

cdef enum:
    WIDEST = 16
    # An entry's product with a strip takes as long as this many flops of a dense product.
    ENTRY_FLOPS = 100

# Relative to one, a number below this is dropped, since subnormal floats are slow.
cdef double NEGLIGIBLE = 1e-18

ctypedef struct Job:
    void *pattern
    tr_term term
    double g0
    const double *values
    const double *diagonal
    double *row_sums
    Strided block
    const Py_ssize_t *columns
    Py_ssize_t count
    double *largest  # for each part and vector
    double scales[16]
    double *out


cdef class Polynomial:
    """The workspace for polynomials in any matrix that has the pattern's entries and a diagonal."""

    cdef Csr pattern
    cdef Job job
    cdef list owners
    cdef float *blocks[3]
    cdef int n_parts

    def __cinit__(self, Csr pattern, int threads):
        cdef Py_ssize_t size = pattern.size, index
        self.pattern, self.owners = pattern, []
        self.n_parts = parts_for(ENTRY_FLOPS * <double>(size + pattern.n_entries), threads)
        self.job.pattern = <void *>pattern
        self.job.term.indptr, self.job.term.indices = pattern.view.indptr, pattern.view.indices
        self.job.term.entries = <float *>aligned(pattern.n_entries // 2 + 1, self.owners)
        self.job.term.diagonal = <float *>aligned(size // 2 + 1, self.owners)
        self.job.row_sums = aligned(size, self.owners)
        self.job.largest = aligned(self.n_parts * WIDEST, self.owners)
        for index in range(3):
            self.blocks[index] = <float *>aligned(size * WIDEST // 2, self.owners)

    def times(self, const double[::1] values, const double[::1] diagonal, const double[:, :] block,
              const Py_ssize_t[::1] columns, int n_terms, double angle):
        """Returns q_m(D^-1 M) D^-1 times these columns of the block, each up to a factor.

        M has the `values` off its `diagonal`, m is `n_terms`, and g0 is cosh(angle).
        """
        cdef Py_ssize_t size = self.pattern.size, width = columns.shape[0], first = 0, j
        cdef Job *job = &self.job
        if not (block.shape[0] == diagonal.shape[0] == size
                and values.shape[0] == self.pattern.n_entries):
            raise ValueError("The arrays do not match the pattern.")
        for j in range(width):
            if not 0 <= columns[j] < block.shape[1]:
                raise ValueError("There is no such column.")
        result = np.empty((size, width), order="F")
        cdef double[::1, :] out = result
        job.values, job.diagonal, job.block = &values[0], &diagonal[0], strided(block)
        job.g0 = cosh(angle)
        with nogil:
            run_parts(scale_matrix, job, self.n_parts)
            while first < width:
                job.columns, job.out = &columns[first], &out[0, first]
                job.count = min(WIDEST, width - first)
                self.run_terms(n_terms, angle)
                first += WIDEST
        return result

    cdef void run_terms(self, int n_terms, double angle) noexcept nogil:
        """Finds the polynomial for up to two strips of vectors. Block j % 2 holds q_j."""
        cdef Job *job = &self.job
        cdef int j, part
        cdef double largest
        job.term.width = TR_STRIP if job.count <= TR_STRIP else WIDEST
        job.term.previous, job.term.current, job.term.start = (
            self.blocks[0], self.blocks[1], self.blocks[2]
        )
        run_parts(find_largest, job, self.n_parts)
        for j in range(job.count):
            largest = 1e-300
            for part in range(self.n_parts):
                largest = max(largest, job.largest[part * WIDEST + j])
            job.scales[j] = 1 / largest
        run_parts(start_terms, job, self.n_parts)
        for j in range(1, n_terms):
            job.term.current, job.term.previous = self.blocks[j % 2], self.blocks[1 - j % 2]
            job.term.constant = 2 * cosh(j * angle)
            run_parts(next_term, job, self.n_parts)
        job.term.current = self.blocks[n_terms % 2]
        run_parts(write_out, job, self.n_parts)


cdef inline Py_ssize_t row_of(const Job *job, int part, int n_parts) noexcept nogil:
    return (<Csr>job.pattern).first_row(part, n_parts)


cdef inline float as_float(double value) noexcept nogil:
    return <float>value if fabs(value) > NEGLIGIBLE else 0


cdef void scale_matrix(void *task, int part, int n_parts) noexcept nogil:
    """Writes 2 g(D^-1 M) in float32, and the inverse of D. An empty row gets zero for that."""
    cdef const Job *job = <Job *>task
    cdef const Py_ssize_t *indptr = job.term.indptr
    cdef Py_ssize_t row, at
    cdef double total
    for row in range(row_of(job, part, n_parts), row_of(job, part + 1, n_parts)):
        total = fabs(job.diagonal[row])
        for at in range(indptr[row], indptr[row + 1]):
            total += fabs(job.values[at])
        job.row_sums[row] = 1 / total if total > 1e-300 else 0
        total = -2 * (job.g0 + 1) * job.row_sums[row]
        (<float *>job.term.diagonal)[row] = 2 * job.g0 + total * job.diagonal[row]
        for at in range(indptr[row], indptr[row + 1]):
            (<float *>job.term.entries)[at] = as_float(total * job.values[at])


cdef inline double scaled_entry(const Job *job, Py_ssize_t row, Py_ssize_t j) noexcept nogil:
    return job.row_sums[row] * job.block.entries[
        row * job.block.per_row + job.columns[j] * job.block.per_column
    ]


cdef void find_largest(void *task, int part, int n_parts) noexcept nogil:
    cdef const Job *job = <Job *>task
    cdef Py_ssize_t row, j
    cdef double largest[16]
    memset(largest, 0, sizeof(largest))
    for row in range(row_of(job, part, n_parts), row_of(job, part + 1, n_parts)):
        for j in range(job.count):
            largest[j] = max(largest[j], fabs(scaled_entry(job, row, j)))
    for j in range(job.count):
        job.largest[part * WIDEST + j] = largest[j]


cdef void start_terms(void *task, int part, int n_parts) noexcept nogil:
    """Writes q_0 = 0, and D^-1 times the vectors as both q_1 and the start."""
    cdef const Job *job = <Job *>task
    cdef Py_ssize_t row, j, at
    cdef float entry
    for row in range(row_of(job, part, n_parts), row_of(job, part + 1, n_parts)):
        for j in range(job.term.width):
            at = row * job.term.width + j
            entry = as_float(job.scales[j] * scaled_entry(job, row, j)) if j < job.count else 0
            (<float *>job.term.start)[at] = entry
            (<float *>job.term.current)[at] = entry
            job.term.previous[at] = 0


cdef void next_term(void *task, int part, int n_parts) noexcept nogil:
    cdef const Job *job = <Job *>task
    current_kernel().chebyshev_term(&job.term, row_of(job, part, n_parts),
                                    row_of(job, part + 1, n_parts))


cdef void write_out(void *task, int part, int n_parts) noexcept nogil:
    cdef const Job *job = <Job *>task
    cdef Py_ssize_t size = (<Csr>job.pattern).size, row, j
    for row in range(row_of(job, part, n_parts), row_of(job, part + 1, n_parts)):
        for j in range(job.count):
            job.out[j * size + row] = job.term.current[row * job.term.width + j]
