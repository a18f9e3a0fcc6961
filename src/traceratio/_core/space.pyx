"""The steps of Algorithms 2 and 3 on p-sized vectors, each fused into one call.

Line numbers are those of Algorithm 2. Krylov-Schur uses the same steps.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, isfinite, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dnrm2, dscal
from scipy.linalg.cython_lapack cimport dgeqr2, dorg2r, dpotrf

from .eigen cimport Eigensolver
from .linalg cimport blas_int, check_info, check_size, gemm
from .projected cimport DenseProblem

import numpy as np

cdef enum:
    # Rows of the basis that a restart rotates at a time.
    RESTART_ROWS = 4096

# The paper's cut on the residual's singular values, relative to the largest.
cdef double SINGULAR_CUT = 1e-4
# A unit vector that keeps less than this outside the basis brings only rounding errors.
cdef double DEPENDENT = 1e-12


cdef double norm(Py_ssize_t n, const double *x) noexcept nogil:
    cdef blas_int size = n, step = 1
    return dnrm2(&size, <double *>x, &step)


cdef void rescale(Py_ssize_t n, double factor, double *x) noexcept nogil:
    cdef blas_int size = n, step = 1
    dscal(&size, &factor, x, &step)


cdef class Basis:
    """An orthonormal basis U, its images under A, B and maybe C, and their projections.

    `pencil` poses A v = lambda B v; otherwise the trace ratio, in the metric C if there is one.
    Residuals are computed for up to `n_tracked` Ritz vectors. The basis stays orthogonal to
    the columns of `excluded`, which are orthonormal.
    """

    cdef readonly Py_ssize_t n_features, capacity, k, size, n_tracked, n_residuals
    cdef readonly DenseProblem ritz
    cdef readonly double residual_norm
    cdef readonly object tall, residuals, residual_norms, operator_norms
    cdef double[::1, :, :] U, projections
    cdef double[::1, :] R, previous, Q, T, rotated
    cdef const double[::1, :] excluded
    cdef double[::1] overlaps, norms, largest_images, values
    cdef Eigensolver eigensolver
    cdef Py_ssize_t n_operators, n_previous, metric
    cdef bint pencil
    cdef int threads

    def __cinit__(self, Py_ssize_t n_features, Py_ssize_t capacity, Py_ssize_t k,
                  Py_ssize_t n_tracked, bint pencil, bint has_metric, int threads, excluded=None):
        if not 1 <= k <= n_tracked <= capacity <= n_features:
            raise ValueError("Expected 1 <= k <= n_tracked <= capacity <= n_features.")
        check_size(n_features)
        self.n_features, self.capacity, self.k, self.n_tracked = n_features, capacity, k, n_tracked
        self.pencil, self.threads, self.n_operators = pencil, threads, 3 if has_metric else 2
        self.metric = 2 if pencil else 3 if has_metric else 0
        self.U = self.tall = np.empty((n_features, capacity, 1 + self.n_operators), order="F")
        self.R = self.residuals = np.empty((n_features, n_tracked), order="F")
        self.norms = self.residual_norms = np.zeros(n_tracked)
        self.largest_images = self.operator_norms = np.zeros(self.n_operators)
        self.projections = np.zeros((capacity, capacity, self.n_operators), order="F")
        self.previous = np.zeros((capacity, n_tracked), order="F")
        self.Q = np.empty((capacity, capacity), order="F")
        self.T = np.empty((capacity, capacity), order="F")
        self.rotated = np.empty((min(n_features, RESTART_ROWS * threads), capacity), order="F")
        self.values = np.empty(2 * capacity)
        if excluded is not None and (len(excluded) != n_features or not excluded.size):
            raise ValueError("The excluded directions do not match the basis.")
        self.excluded = excluded
        self.overlaps = None if excluded is None else np.empty(excluded.shape[1] * capacity)
        self.ritz = DenseProblem(capacity, k, capacity)
        self.eigensolver = Eigensolver(k)

    def projection(self, Py_ssize_t operator):
        """Returns U'AU, U'BU or U'CU: the paper's H and K, and the projected metric."""
        return np.asarray(self.projections)[:self.size, :self.size, operator]

    def clear(self):
        self.size = self.n_previous = self.ritz.size = self.ritz.count = self.n_residuals = 0

    def stage(self, block):
        """Line 11: orthonormalises a block against the basis, places it behind, and returns it.

        Dependent columns are dropped, and so are those for which there is no room.
        """
        cdef Py_ssize_t count = min(block.shape[1], self.capacity - self.size)
        cdef bint again = True
        cdef int sweeps = 0
        self.tall[:, self.size:self.size + count, 0] = block[:, :count]
        with nogil:
            while again and count > 0 and sweeps < 3:
                count = self.orthonormalise(count, &again)
                sweeps += 1
        return self.tall[:, self.size:self.size + count, 0]

    cdef Py_ssize_t orthonormalise(self, Py_ssize_t count, bint *again) except -1 nogil:
        """Makes one sweep of block Gram-Schmidt. Cancellation sets `again`, for another."""
        cdef Py_ssize_t p = self.n_features, m = self.size, kept = 0, first, last, j, done
        cdef double *U = &self.U[0, 0, 0]
        cdef double *W = U + m * p
        cdef double *T = &self.T[0, 0]
        cdef double length
        for j in range(count):
            length = norm(p, W + j * p)
            if length > 1e-300:
                rescale(p, 1 / length, W + j * p)
        self.project_out(U, m, W, count, T)
        if self.excluded is not None:
            self.project_out(&self.excluded[0, 0], self.excluded.shape[1], W, count,
                             &self.overlaps[0])
        again[0] = False
        # Within the block: eight columns at a time by GEMM, then one at a time.
        for first in range(0, count, 8):
            last, done = min(first + 8, count), kept
            self.project_out(W, done, W + first * p, last - first, T)
            for j in range(first, last):
                self.project_out(W + done * p, kept - done, W + j * p, 1, T)
                length = norm(p, W + j * p)
                if length > DEPENDENT:
                    again[0] |= length < 0.5
                    rescale(p, 1 / length, W + j * p)
                    if kept != j:
                        memcpy(W + kept * p, W + j * p, p * sizeof(double))
                    kept += 1
        return kept

    cdef void project_out(self, const double *basis, Py_ssize_t m, double *block, Py_ssize_t n,
                          double *work) noexcept nogil:
        """Takes from the block's n columns their part in the span of m orthonormal ones."""
        cdef Py_ssize_t p = self.n_features
        if m > 0:
            gemm(b'T', b'N', m, n, p, 1, basis, p, block, p, 0, work, m, self.threads)
            gemm(b'N', b'N', p, n, m, -1, basis, p, work, m, 1, block, p, self.threads)

    def commit(self, images):
        """Lines 12 and 13: takes in the staged block, given its image under each operator.

        Returns the first operator whose image is not finite, and then takes nothing; else -1.
        """
        cdef Py_ssize_t p = self.n_features, m = self.size, ld = self.capacity
        cdef Py_ssize_t count = images[0].shape[1], which, i, j
        cdef double *P
        cdef double length
        if len(images) != self.n_operators or m + count > ld:
            raise ValueError("The images do not match the staged block.")
        for which in range(self.n_operators):
            self.tall[:, m:m + count, 1 + which] = images[which]
        with nogil:
            for which in range(self.n_operators):
                for j in range(m, m + count):
                    length = norm(p, &self.U[0, j, 1 + which])
                    if not isfinite(length):
                        with gil:
                            return which
                    self.largest_images[which] = max(self.largest_images[which], length)
                P = &self.projections[0, 0, which]
                gemm(b'T', b'N', m + count, count, p, 1, &self.U[0, 0, 0], p,
                     &self.U[0, m, 1 + which], p, 0, P + m * ld, ld, self.threads)
                for j in range(m, m + count):
                    for i in range(j):
                        P[i * ld + j] = P[j * ld + i]
        self.size += count
        return -1

    def is_semidefinite(self, double precision):
        """Whether U'BU is positive semidefinite, up to rounding in B's `precision`."""
        cdef blas_int n = self.size, ld = self.capacity, info
        cdef Py_ssize_t j
        cdef double noise = max(1e4 * DBL_EPSILON, 100 * precision)
        with nogil:
            for j in range(n):
                memcpy(&self.T[0, j], &self.projections[0, j, 1], n * sizeof(double))
                self.T[j, j] += noise * self.largest_images[1] + 1e-300
            dpotrf("L", &n, &self.T[0, 0], &ld, &info)
        check_info(min(info, 0), "dpotrf")
        return info == 0

    def extract(self, double rho, Py_ssize_t count, double tolerance, int max_steps):
        """Line 3: solves the projected problem for `count` vectors.

        Returns False if the projected metric is singular.
        """
        cdef Py_ssize_t m = self.size, known = self.ritz.size, i, j
        cdef const double *K = NULL if self.pencil else &self.projections[0, 0, 1]
        cdef const double *G = &self.projections[0, 0, self.metric - 1] if self.metric else NULL
        cdef bint definite
        if min(m, count) < self.k:
            raise ValueError("The space holds fewer than k vectors.")
        with nogil:
            if m > known:
                self.n_previous = min(self.ritz.count, self.n_tracked)
                for j in range(self.n_previous):
                    for i in range(self.capacity):
                        self.previous[i, j] = self.ritz.Z[j * known + i] if i < known else 0
            definite = self.ritz.pose(&self.projections[0, 0, 0], K, G, self.capacity, m)
            if definite:
                self.ritz.solve(rho, count, tolerance, max_steps)
        return definite

    def measure(self, Py_ssize_t count):
        """Line 4: finds the residuals of `count` Ritz vectors, their norms, and the norm of R."""
        cdef Py_ssize_t p = self.n_features, m = self.ritz.size, k = self.k, i, j
        cdef double *Z = &self.ritz.Z[0]
        cdef double *R = &self.R[0, 0]
        cdef double *T = &self.T[0, 0]
        cdef double unit = 0
        if min(count, self.ritz.count) < k:
            raise ValueError("There are fewer than k Ritz vectors.")
        self.n_residuals = count = min(count, self.ritz.count, self.n_tracked)
        with nogil:
            gemm(b'N', b'N', m, k, k, 1, Z, m, &self.ritz.quotient[0], k, 0, T, m, 1)
            for j in range(k, count):
                for i in range(m):
                    T[j * m + i] = Z[j * m + i] * self.ritz.theta[j]
            gemm(b'N', b'N', p, count, m, 1, &self.U[0, 0, 1], p, Z, m, 0, R, p, self.threads)
            if not self.pencil:
                gemm(b'N', b'N', p, count, m, -self.ritz.rho, &self.U[0, 0, 2], p, Z, m, 1, R, p,
                     self.threads)
            gemm(b'N', b'N', p, count, m, -1, &self.U[0, 0, self.metric], p, T, m, 1, R, p,
                 self.threads)
            for j in range(count):
                self.norms[j] = norm(p, R + j * p)
            for j in range(k):
                unit = max(unit, self.norms[j])
            self.residual_norm = unit
            if k > 1 and unit > 1e-300:
                self.residual_gram(unit)
                self.residual_norm = unit * sqrt(self.eigensolver.largest(T, k))

    cdef void residual_gram(self, double unit) noexcept nogil:
        """Writes R'R / unit**2 to T. R is rescaled if its squares would leave float64's range."""
        cdef Py_ssize_t p = self.n_features, k = self.k, j
        cdef double *R = &self.R[0, 0]
        cdef bint extreme = not 1e-100 < unit < 1e100
        if extreme:
            for j in range(k):
                rescale(p, 1 / unit, R + j * p)
        gemm(b'T', b'N', k, k, p, 1 if extreme else 1 / (unit * unit), R, p, R, p, 0,
             &self.T[0, 0], k, self.threads)
        if extreme:
            for j in range(k):
                rescale(p, unit, R + j * p)

    def singular_directions(self, Py_ssize_t count):
        """Line 5: returns up to `count` leading left singular vectors of R, not normalised.

        They come from R'R, which is accurate enough for the values that pass the cut.
        """
        cdef Py_ssize_t p = self.n_features, k = self.k, kept = 1
        count = max(1, min(count, k))
        result = np.zeros((p, count), order="F")
        cdef double[::1, :] out = result
        if not self.residual_norm > 1e-300:
            return result[:, :0]
        with nogil:
            self.residual_gram(self.residual_norm)
            self.eigensolver.leading(&self.T[0, 0], k, count, &self.values[0], &self.Q[0, 0])
            while kept < count and self.values[kept] >= SINGULAR_CUT ** 2 * fabs(self.values[0]):
                kept += 1
            gemm(b'N', b'N', p, kept, k, 1, &self.R[0, 0], p, &self.Q[0, 0], k, 0, &out[0, 0], p,
                 self.threads)
        return result[:, :kept]

    def ritz_vectors(self, Py_ssize_t count, Py_ssize_t image=0):
        """Returns the first `count` Ritz vectors U Z, or their image under operator `image` - 1."""
        cdef Py_ssize_t p = self.n_features, m = self.ritz.size
        if not 0 <= image <= self.n_operators:
            raise ValueError("There is no such image.")
        count = min(count, self.ritz.count)
        result = np.empty((p, count), order="F")
        cdef double[::1, :] out = result
        with nogil:
            gemm(b'N', b'N', p, count, m, 1, &self.U[0, 0, image], p, &self.ritz.Z[0], m, 0,
                 &out[0, 0], p, self.threads)
        return result

    def restart(self, Py_ssize_t count, const Py_ssize_t[::1] remembered):
        """Lines 8 and 9: shrinks to `count` Ritz vectors.

        The accelerated method also keeps the columns `remembered` of the previous iterate. The QR
        factorisation is line 9 of Algorithm 3.
        """
        cdef Py_ssize_t m = self.size, ld = self.capacity, which, j
        cdef double *Q = &self.Q[0, 0]
        cdef double *T = &self.T[0, 0]
        cdef double *P
        cdef blas_int rows = m, columns, info
        if self.ritz.size != m:
            raise ValueError("The space has grown since the last extraction.")
        columns = count = min(count, self.ritz.count)
        with nogil:
            memcpy(Q, &self.ritz.Z[0], m * count * sizeof(double))
            for j in range(remembered.shape[0]):
                if 0 <= remembered[j] < self.n_previous and columns < m:
                    memcpy(Q + columns * m, &self.previous[0, remembered[j]], m * sizeof(double))
                    columns += 1
            dgeqr2(&rows, &columns, Q, &rows, &self.values[0], &self.values[ld], &info)
            check_info(info, "dgeqr2")
            dorg2r(&rows, &columns, &columns, Q, &rows, &self.values[0], &self.values[ld], &info)
            check_info(info, "dorg2r")
            for which in range(1 + self.n_operators):
                self.rotate(&self.U[0, 0, which], columns)
            for which in range(self.n_operators):
                P = &self.projections[0, 0, which]
                gemm(b'N', b'N', m, columns, m, 1, P, ld, Q, m, 0, T, m, 1)
                gemm(b'T', b'N', columns, columns, m, 1, Q, m, T, m, 0, P, ld, 1)
            gemm(b'T', b'N', columns, count, m, 1, Q, m, &self.ritz.Z[0], m, 0, T, columns, 1)
            memcpy(&self.ritz.Z[0], T, columns * count * sizeof(double))
        self.size = self.ritz.size = columns
        self.ritz.count, self.n_previous = count, 0

    cdef void rotate(self, double *tall, Py_ssize_t columns) noexcept nogil:
        """Multiplies `tall` by Q in place, a slab of rows at a time."""
        cdef Py_ssize_t p = self.n_features, slab = self.rotated.shape[0], first = 0, rows, j
        while first < p:
            rows = min(slab, p - first)
            gemm(b'N', b'N', rows, columns, self.size, 1, tall + first, p, &self.Q[0, 0],
                 self.size, 0, &self.rotated[0, 0], slab, self.threads)
            for j in range(columns):
                memcpy(tall + j * p + first, &self.rotated[0, j], rows * sizeof(double))
            first += rows
