"""The trace ratio of H H' over a diagonal matrix at many shrinkages, each starting the next.

Davidson's correction with a diagonal is then nearly exact, so a shrinkage takes a few small steps.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dpstrf

from ..linalg cimport blas_int, check_info, check_size, gemm
from .margins cimport Margins
from ..subspace.projected cimport DenseProblem

import numpy as np

cdef enum:
    # Up to this size, a problem is solved whole.
    SMALL = 12
    # Held-out rows that are scored at a time.
    SLAB = 256
    # Steps for the first shrinkage, and for each later one.
    COLD_STEPS = 16
    WARM_STEPS = 8

# A vector is done when its correction promises less than this share of its own denominator.
cdef double TOLERANCE = 2e-3
# How far above the ratio a Newton step starts.
cdef double OVERSHOOT = 5e-3
# A unit vector that keeps less than this square outside the basis is dropped.
cdef double DEPENDENT = 1e-9


cdef class RatioPath:
    """The trace ratio of HH' over a diagonal B, solved for one shrinkage after another.

    `variances` fall, and `factor` is H. `vectors` and `rho` hold the latest solution.
    """

    cdef readonly object vectors
    cdef readonly double rho
    cdef const double[::1] variances
    cdef const double[::1, :] H
    cdef double[::1, :] U, image, HU
    cdef double[::1] b, A, B, theta, work
    cdef blas_int[::1] pivots
    cdef DenseProblem ritz
    cdef Py_ssize_t size, rank, k, n_solved
    cdef bint is_whole

    def __init__(self, variances, factor, Py_ssize_t k):
        self.variances, self.H, self.k = variances, factor, k
        self.size, self.rank = factor.shape
        if not 1 <= k <= self.size == len(variances):
            raise ValueError("Expected 1 <= k <= size.")
        check_size(self.size)
        self.is_whole = self.size <= max(2 * k + 2, SMALL)
        cdef Py_ssize_t n = self.size, capacity = n if self.is_whole else 3 * k
        basis = np.eye(n, capacity, order="F")
        self.U, self.vectors = basis, basis[:, :k]
        self.image = np.empty((n, capacity), order="F")
        self.HU = np.empty((self.rank, capacity), order="F")
        self.A, self.B = np.empty(capacity * capacity), np.empty(capacity * capacity)
        self.b, self.theta, self.work = np.empty(n), np.zeros(k), np.empty(2 * capacity)
        self.pivots = np.empty(capacity, f"i{sizeof(blas_int)}")
        self.ritz = DenseProblem(capacity, k, k, self.is_whole and n <= 4 * SMALL)
        if self.is_whole:
            gemm(b'N', b'T', n, n, self.rank, 1, &self.H[0, 0], n, &self.H[0, 0], n, 0,
                 &self.A[0], n, 1)

    def solve(self, double scale, double shift):
        """Solves for B = scale * diag(variances) + shift * I, with a positive shift."""
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.size):
                self.b[i] = scale * self.variances[i] + shift
            if not self.is_whole:
                self.iterate()
            elif self.k < self.size:
                self.solve_whole()
        self.n_solved += 1

    def score(self, Margins margins, const double[::1, :] rows, const double[::1, :] means,
              const double[:, ::1] shrinkages):
        """Solves at each shrinkage, and records what its rule makes of the held-out rows.

        A shrinkage is B's scale and shift, and then those of the rule's covariance. Each vector
        solves a ridge regression, whose shift is B's plus theta / rho. Returns the least of these
        for each shrinkage.
        """
        cdef Py_ssize_t n = self.size, k = self.k, m = rows.shape[0], g = means.shape[0]
        if not (rows.shape[1] == means.shape[1] == n and m == margins.n_rows
                and g == margins.n_classes and shrinkages.shape[0] == margins.n_shrinkages
                and shrinkages.shape[1] == 4):
            raise ValueError("The arrays do not match the margins.")
        cdef double[::1] space = np.empty(g * (k + 1) + SLAB * (k + g) + k * k)
        cdef double *centroids = &space[0]
        cdef double *offsets = centroids + g * k
        cdef double *projected = offsets + g
        cdef double *scores = projected + SLAB * k
        cdef double *axes = &self.image[0, 0]
        cdef Py_ssize_t shrinkage, slab, first, count, i, j
        least_shifts = np.empty(shrinkages.shape[0])
        for shrinkage in range(shrinkages.shape[0]):
            self.solve(shrinkages[shrinkage, 0], shrinkages[shrinkage, 1])
            rho = max(self.measure(), 1e-300)
            least_shifts[shrinkage] = shrinkages[shrinkage, 1] + min(self.theta) / rho
            with nogil:
                self.whiten(shrinkages[shrinkage, 2], shrinkages[shrinkage, 3], scores + SLAB * g)
                gemm(b'N', b'N', g, k, n, 1, &means[0, 0], g, axes, n, 0, centroids, g, 1)
                memset(offsets, 0, g * sizeof(double))
                for j in range(k):
                    for i in range(g):
                        offsets[i] -= 0.5 * centroids[j * g + i] * centroids[j * g + i]
                for slab in range((m + SLAB - 1) // SLAB):
                    first = slab * SLAB
                    count = min(m - first, SLAB)
                    gemm(b'N', b'N', count, k, n, 1, &rows[first, 0], m, axes, n, 0, projected,
                         count, 1)
                    for i in range(count):
                        memcpy(scores + i * g, offsets, g * sizeof(double))
                    gemm(b'N', b'T', g, count, k, 1, centroids, g, projected, count, 1, scores, g,
                         1)
                    for i in range(count):
                        margins.record(shrinkage, first + i, scores + i * g)
            PyErr_CheckSignals()
        return least_shifts

    cdef int whiten(self, double scale, double shift, double *covariance) except -1 nogil:
        """Leaves in `image` a basis of the solution in which the rule's covariance is I."""
        cdef blas_int n = self.size, k = self.k, info
        cdef Py_ssize_t i, j
        cdef double one = 1
        for j in range(k):
            for i in range(n):
                self.image[i, j] = (scale * self.variances[i] + shift) * self.U[i, j]
        gemm(b'T', b'N', k, k, n, 1, &self.U[0, 0], n, &self.image[0, 0], n, 0, covariance, k, 1)
        for j in range(k):
            covariance[j * k + j] *= 1 + 1e-12
        dpotrf("L", &k, covariance, &k, &info)
        check_info(info, "dpotrf")
        memcpy(&self.image[0, 0], &self.U[0, 0], self.size * k * sizeof(double))
        dtrsm("R", "L", "T", "N", &n, &k, &one, covariance, &k, &self.image[0, 0], &n)
        return 0

    cdef int solve_whole(self) except -1 nogil:
        """Solves by Newton's method on the whole matrices."""
        cdef Py_ssize_t n = self.size, i
        memset(&self.B[0], 0, n * n * sizeof(double))
        for i in range(n):
            self.B[i * n + i] = self.b[i]
        self.ritz.pose(&self.A[0], &self.B[0], NULL, n, n)
        self.rho = self.measure()
        for _ in range(3 * COLD_STEPS):
            if self.newton_step():
                break
        memcpy(&self.U[0, 0], &self.ritz.Z[0], n * self.k * sizeof(double))
        return 0

    cdef bint newton_step(self) except -1 nogil:
        """Takes a Newton step, and returns whether the optimum lies within the overshoot.

        One vector of huge variance would hold the ratio at its own, unless the step starts above.
        """
        cdef double above = (1 + OVERSHOOT) * self.rho
        self.ritz.newton_step(above, self.k, True)
        if self.ritz.rho < (1 - OVERSHOOT) * self.rho:
            self.ritz.newton_step(self.rho, self.k, True)
        self.rho = self.ritz.rho
        return self.rho <= above

    cdef int iterate(self) except -1 nogil:
        """Solves by a few Davidson steps, from the last solution if there is one."""
        cdef Py_ssize_t k = self.k, count, step
        if not self.n_solved:
            self.start()
        for step in range(WARM_STEPS if self.n_solved else COLD_STEPS):
            self.rho = self.measure()
            count = self.add_corrections()
            if step == 0:
                count += self.add_low_variance_axes(k + count)
            if not count:
                break
            self.extract(k + self.orthonormalise(count))
        return 0

    cdef int start(self) except -1 nogil:
        """Sets the first V from B^-1 H, whose columns are folded together if too many."""
        cdef Py_ssize_t count = min(self.rank, 2 * self.k), i, j
        memset(&self.U[0, self.k], 0, self.size * count * sizeof(double))
        for j in range(self.rank):
            for i in range(self.size):
                self.U[i, self.k + j % count] += self.H[i, j] / self.b[i]
        self.rho = self.measure()
        return self.extract(self.k + self.orthonormalise(count))

    cdef double measure(self) noexcept nogil:
        """Returns V's ratio. Leaves H'V in `HU`, and each vector's numerator and denominator."""
        cdef Py_ssize_t n = self.size, k = self.k, i, j
        cdef double numerator = 0, denominator = 0, total
        cdef const double *v
        gemm(b'T', b'N', self.rank, k, n, 1, &self.H[0, 0], n, &self.U[0, 0], n, 0,
             &self.HU[0, 0], self.rank, 1)
        for j in range(k):
            total, v = 0, &self.U[0, j]
            for i in range(self.rank):
                total += self.HU[i, j] * self.HU[i, j]
            self.theta[j], total = total, 0
            for i in range(n):
                total += self.b[i] * v[i] * v[i]
            self.work[j] = total
            numerator, denominator = numerator + self.theta[j], denominator + total
        for j in range(k):
            self.theta[j] -= numerator / denominator * self.work[j]
        return numerator / denominator

    cdef Py_ssize_t add_corrections(self) noexcept nogil:
        """Places the preconditioned residuals that matter after V, and counts them."""
        cdef Py_ssize_t n = self.size, k = self.k, count = 0, i, j
        cdef double gain, floor, weight, theta
        # Directions of H that V leaves out slow the iteration, so each correction says less.
        cdef double tolerance = TOLERANCE / (1 if self.rank <= k + 1 else 10)
        cdef double *residual
        cdef double *correction
        gemm(b'N', b'N', n, k, self.rank, 1, &self.H[0, 0], n, &self.HU[0, 0], self.rank, 0,
             &self.image[0, 0], n, 1)
        for j in range(k):
            for i in range(n):
                self.image[i, j] -= self.rho * self.b[i] * self.U[i, j]
        # A new shrinkage first of all rotates V within its span, which is no residual.
        gemm(b'T', b'N', k, k, n, 1, &self.U[0, 0], n, &self.image[0, 0], n, 0, &self.A[0], k, 1)
        gemm(b'N', b'N', n, k, k, -1, &self.U[0, 0], n, &self.A[0], k, 1, &self.image[0, 0], n, 1)
        for j in range(k):
            residual, correction = &self.image[0, j], &self.U[0, k + count]
            theta, gain = self.theta[j], 0
            # Inside the spectrum the exact weights change sign, and would pass through zero.
            floor = max(0.1 * (self.rho * self.work[j] + theta), 1e-3 * self.rho * self.work[j])
            floor = max(floor, 1e-300) if theta + self.rho * self.b[n - 1] <= 0 else 0
            for i in range(n):
                weight = max(fabs(theta + self.rho * self.b[i]), floor)
                correction[i] = residual[i] / weight
                gain += correction[i] * residual[i]
            count += gain > tolerance * self.rho * self.work[j]
        return count

    cdef Py_ssize_t add_low_variance_axes(self, Py_ssize_t first) noexcept nogil:
        """Adds the axes of so little variance that they beat a vector of V, and counts them.

        No residual points to them.
        """
        cdef Py_ssize_t n = self.size, count = 0, axis, j
        cdef double least = self.theta[0], held
        for j in range(self.k):
            least = min(least, self.theta[j] - OVERSHOOT * self.rho * self.work[j])
        for axis in range(n - 1, n - 1 - self.k, -1):
            held = 0
            for j in range(self.k):
                held += self.U[axis, j] * self.U[axis, j]
            if -self.rho * self.b[axis] > least and held < 0.5:
                memset(&self.U[0, first + count], 0, n * sizeof(double))
                self.U[axis, first + count] = 1
                count += 1
        return count

    cdef Py_ssize_t orthonormalise(self, Py_ssize_t count) except -1 nogil:
        """Orthonormalises the columns after V, also against V. Returns how many remain."""
        cdef blas_int n = self.size, width = count, rank, info
        cdef Py_ssize_t k = self.k, i, j
        cdef double *W = &self.U[0, k]
        cdef double *small = &self.A[0]
        cdef double length, one = 1, tolerance = DEPENDENT
        for j in range(count):
            length = 0
            for i in range(n):
                length += W[j * n + i] * W[j * n + i]
            length = 1 / sqrt(length) if length > 0 else 0
            for i in range(n):
                self.image[i, j] = length * W[j * n + i]
        W = &self.image[0, 0]
        gemm(b'T', b'N', k, count, n, 1, &self.U[0, 0], n, W, n, 0, small, k, 1)
        gemm(b'N', b'N', n, count, k, -1, &self.U[0, 0], n, small, k, 1, W, n, 1)
        gemm(b'T', b'N', count, count, n, 1, W, n, W, n, 0, small, count, 1)
        length = 0
        for j in range(count):
            length = max(length, small[j * count + j])
        if length <= DEPENDENT:  # LAPACK would keep the first pivot however small
            return 0
        dpstrf("L", &width, small, &width, &self.pivots[0], &rank, &tolerance, &self.work[0], &info)
        check_info(min(info, 0), "dpstrf")
        for j in range(rank):
            memcpy(&self.U[0, k + j], W + (self.pivots[j] - 1) * self.size, n * sizeof(double))
        dtrsm("R", "L", "T", "N", &n, &rank, &one, small, &width, &self.U[0, k], &n)
        return rank

    cdef int extract(self, Py_ssize_t width) except -1 nogil:
        """Takes a Newton step on the first `width` columns, whose solution becomes V."""
        cdef Py_ssize_t n = self.size, k = self.k, g = self.rank, i, j
        gemm(b'T', b'N', g, width - k, n, 1, &self.H[0, 0], n, &self.U[0, k], n, 0,
             &self.HU[0, k], g, 1)
        gemm(b'T', b'N', width, width, g, 1, &self.HU[0, 0], g, &self.HU[0, 0], g, 0, &self.A[0],
             width, 1)
        for j in range(width):
            for i in range(n):
                self.image[i, j] = self.b[i] * self.U[i, j]
        gemm(b'T', b'N', width, width, n, 1, &self.U[0, 0], n, &self.image[0, 0], n, 0,
             &self.B[0], width, 1)
        self.ritz.pose(&self.A[0], &self.B[0], NULL, width, width)
        self.newton_step()
        gemm(b'N', b'N', n, k, width, 1, &self.U[0, 0], n, &self.ritz.Z[0], width, 0,
             &self.image[0, 0], n, 1)
        memcpy(&self.U[0, 0], &self.image[0, 0], n * k * sizeof(double))
        return 0
