"""The log loss of the scores a G + S C and its gradient, in one pass over the rows."""

from libc.math cimport INFINITY, log

from .kernels cimport TR_LEAST_EXPONENT, current_kernel
from .linalg cimport check_size, gemm, parts_for, run_parts

import numpy as np

cdef enum:
    # Rows whose scores stay in the cache between the two products.
    PANEL = 128

ctypedef struct Job:
    Py_ssize_t n_rows, n_classes, n_inputs
    double factor
    const double *G
    const double *S
    const double *C
    const double *weights
    const Py_ssize_t *codes
    double *losses
    double *probabilities
    # These three have a part for each thread.
    double *panels
    double *slopes
    double *factor_slopes


cdef double errors_of(const Job *job, Py_ssize_t first, Py_ssize_t count,
                      double *panel) noexcept nogil:
    """Turns S C into the weighted errors of the probabilities, and returns their product with G.

    The panel has a column for each class, so that every inner loop runs along the rows.
    """
    cdef Py_ssize_t n = job.n_rows, g = job.n_classes, i, j
    cdef const Py_ssize_t *codes = job.codes + first
    cdef const double *weights = job.weights + first
    cdef const double *G = job.G + first
    cdef double *losses = job.losses + first
    cdef double largest[PANEL]
    cdef double totals[PANEL]
    cdef double slopes[PANEL]
    cdef double factor = job.factor, least = TR_LEAST_EXPONENT, slope = 0
    for i in range(count):
        largest[i], totals[i], slopes[i] = -INFINITY, 0, 0
    for j in range(g):
        for i in range(count):
            panel[j * count + i] += factor * G[j * n + i]
            largest[i] = max(largest[i], panel[j * count + i])
    for i in range(count):
        losses[i] = largest[i] - panel[codes[i] * count + i]
    for j in range(g):
        for i in range(count):
            panel[j * count + i] = max(panel[j * count + i] - largest[i], least)
    current_kernel().exponentials(panel, g * count)
    for j in range(g):
        for i in range(count):
            totals[i] += panel[j * count + i]
    for j in range(g if job.probabilities else 0):
        for i in range(count):
            job.probabilities[j * n + first + i] = panel[j * count + i] / totals[i]
    for i in range(count):
        losses[i] += log(totals[i])
        totals[i] = weights[i] / totals[i]
    for j in range(g):
        for i in range(count):
            panel[j * count + i] *= totals[i]
            slopes[i] += panel[j * count + i] * G[j * n + i]
    for i in range(count):
        panel[codes[i] * count + i] -= weights[i]
        slope += slopes[i] - weights[i] * G[codes[i] * n + i]
    return slope


cdef void score_part(void *shared, int part, int n_parts) noexcept nogil:
    cdef const Job *job = <Job *>shared
    cdef Py_ssize_t n = job.n_rows, g = job.n_classes, m = job.n_inputs, count
    cdef Py_ssize_t first = n * part // n_parts, end = n * (part + 1) // n_parts
    cdef double *panel = job.panels + part * PANEL * g
    cdef double slope = 0
    while first < end:
        count = min(end - first, PANEL)
        gemm(b'N', b'T', count, g, m, 1, job.S + first, n, job.C, g, 0, panel, count, 1)
        slope += errors_of(job, first, count, panel)
        gemm(b'T', b'N', g, m, count, 1, panel, count, job.S + first, n, 1,
             job.slopes + part * m * g, g, 1)
        first += count
    job.factor_slopes[part] = slope


def log_loss(const double[::1, :] G, const double[::1, :] S, const Py_ssize_t[::1] codes,
             const double[::1] weights, double factor, const double[:, ::1] C, int threads,
             double[::1, :] probabilities=None):
    """Returns each row's loss, and the weighted sum's derivatives by `factor` and by C.

    Fills `probabilities` if it is given. The codes must be columns of G.
    """
    cdef Py_ssize_t n = G.shape[0], g = G.shape[1], m = S.shape[1]
    if not (n and S.shape[0] == codes.shape[0] == weights.shape[0] == n
            and C.shape[0] == m and C.shape[1] == g
            and (probabilities is None
                 or probabilities.shape[0] == n and probabilities.shape[1] == g)):
        raise ValueError("The arrays do not match the rows.")
    check_size(max(n, g, m))
    cdef int n_parts = parts_for(4.0 * n * g * (m + PANEL), threads)
    losses, factor_slopes, slopes = np.empty(n), np.empty(n_parts), np.zeros((n_parts, m, g))
    cdef double[::1] own_losses = losses, own_factor_slopes = factor_slopes
    cdef double[:, :, ::1] own_slopes = slopes, panels = np.empty((n_parts, PANEL, g))
    cdef Job job = Job(
        n, g, m, factor, &G[0, 0], &S[0, 0], &C[0, 0], &weights[0], &codes[0], &own_losses[0],
        NULL, &panels[0, 0, 0], &own_slopes[0, 0, 0], &own_factor_slopes[0],
    )
    if probabilities is not None:
        job.probabilities = &probabilities[0, 0]
    with nogil:
        run_parts(score_part, &job, n_parts)
    return losses, factor_slopes.sum(), slopes.sum(axis=0)
