"""The recurrence of `_solvers/iterative/polynomial.py`, each term in one pass over the matrix."""

from libc.math cimport cosh, fabs

import numpy as np

ctypedef fused index:
    int
    long long

cdef enum:
    # Vectors that go through the matrix together. Their sums stay in registers.
    PANEL = 6


def polynomial(const index[::1] indptr, const index[::1] indices, const double[::1] entries,
               const double[:, :] block, int n_terms, double angle):
    """Returns q_m(D^-1 M) D^-1 block, for the CSR matrix M, m = `n_terms` and g0 = cosh(angle)."""
    cdef Py_ssize_t size = len(indptr) - 1, width = block.shape[1], first = 0, row, c, entry
    cdef int j
    cdef double largest = 0
    if block.shape[0] != size:
        raise ValueError("The block does not match the matrix.")
    result = np.empty((size, width), order="F")
    cdef double[::1, :] out = result
    cdef double[::1] sums = np.zeros(size)
    cdef double[:, :, ::1] work = np.empty((3, size, PANEL))
    with nogil:
        for row in range(size):
            for entry in range(indptr[row], indptr[row + 1]):
                sums[row] += fabs(entries[entry])
            largest = max(largest, sums[row])
        for row in range(size):
            if sums[row] == 0:
                sums[row] = largest if largest else 1
        while first < width:
            # work[j % 2] holds q_j times the panel, and work[2] holds D^-1 times it.
            for row in range(size):
                for c in range(PANEL):
                    work[2, row, c] = block[row, first + c] / sums[row] if first + c < width else 0
                    work[0, row, c], work[1, row, c] = 0, work[2, row, c]
            for j in range(1, n_terms):
                next_term(indptr, indices, entries, sums, cosh(angle), cosh(j * angle),
                          &work[2, 0, 0], &work[j % 2, 0, 0], &work[1 - j % 2, 0, 0])
            for row in range(size):
                for c in range(min(PANEL, width - first)):
                    out[row, first + c] = work[n_terms % 2, row, c]
            first += PANEL
    return result


cdef void next_term(const index[::1] indptr, const index[::1] indices, const double[::1] entries,
                    const double[::1] sums, double g0, double chebyshev, const double *start,
                    const double *current, double *previous) noexcept nogil:
    """Overwrites q_{j-1} with q_{j+1} = 2 g q_j - q_{j-1} + 2 T_j(g0), each times the panel."""
    cdef Py_ssize_t row, entry, c, at
    cdef double total[PANEL]
    cdef const double *source
    cdef double scale
    for row in range(sums.shape[0]):
        for c in range(PANEL):
            total[c] = 0
        for entry in range(indptr[row], indptr[row + 1]):
            source = current + <Py_ssize_t>indices[entry] * PANEL
            for c in range(PANEL):
                total[c] += entries[entry] * source[c]
        scale, at = (g0 + 1) / sums[row], row * PANEL
        for c in range(PANEL):
            total[c] = g0 * current[at + c] - scale * total[c] + chebyshev * start[at + c]
        for c in range(PANEL):
            previous[at + c] = 2 * total[c] - previous[at + c]
