"""Algorithm 1 on explicit matrices: the projected problems, and each step of the dense route.

Line numbers are those of Algorithm 1.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, hypot, ldexp, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport ddot, dnrm2, dtrsm
from scipy.linalg.cython_lapack cimport dgeqrf, dorgqr, dpotrf, dsygst

from .eigen cimport Eigensolver
from ..linalg cimport blas_int, check_info, gemm, mirror

import numpy as np

cdef enum:
    # Each try at a shift above the eigenvalues goes this many times farther than the last.
    SHIFT_GROWTH = 100
    MOST_SHIFTS = 10


cdef double dot(Py_ssize_t n, const double *x, const double *y) noexcept nogil:
    cdef blas_int size = n, step = 1
    return ddot(&size, <double *>x, &step, <double *>y, &step)


cdef class DenseProblem:
    """The leading eigenpairs (theta, Z) of H - rho K in the metric G, and their trace ratio.

    Without K, rho is 0 and this is the pencil (H, G). After a solve, `step` is the last change
    of rho, `denominator` is tr(Z'KZ) over the first k vectors, and the two norms are those of
    Z'HZ and Z'KZ.
    """

    def __cinit__(self, Py_ssize_t capacity, Py_ssize_t k, Py_ssize_t max_count,
                  bint graded=False):
        if not 1 <= k <= max_count <= capacity:
            raise ValueError("Expected 1 <= k <= max_count <= capacity.")
        self.eigensolver = Eigensolver(capacity, graded)
        self.capacity, self.k, self.max_count = capacity, k, max_count
        self.shifted = np.empty(capacity * capacity)
        self.Z = np.empty(capacity * max_count)
        self.HZ = np.empty(capacity * max_count)
        self.KZ = np.empty(capacity * max_count)
        self.R = np.empty(capacity * k)
        self.small = np.empty(k * k)
        self.quotient = np.empty(k * k)
        self.theta = np.empty(max_count)
        self.reduced = self.factor = None

    @property
    def vectors(self):
        return np.array(self.Z[:self.size * self.count]).reshape(self.count, self.size).T

    @property
    def values(self):
        return np.array(self.theta[:self.count])

    def invert_near(self, double estimate, double distance):
        """Solves each pencil from now on by shift-and-invert, which allows a singular G.

        For a shift s above the eigenvalues, G z = mu (s G - H) z gives theta = s - 1 / mu. The
        leading theta are the largest mu, so eigenvalues far below, or at minus infinity, do not
        blur them. The shift lies at least `distance` above the `estimate` of the first.
        """
        self.estimate, self.distance, self.least_distance = estimate, distance, distance

    def solve_pencil(self, const double[::1, :] H, const double[::1, :] G):
        """Finds the leading eigenpairs of (H, G). Returns False if no factor exists."""
        cdef Py_ssize_t n = self.capacity
        if not H.shape[0] == H.shape[1] == G.shape[0] == G.shape[1] == n:
            raise ValueError("The matrices do not match the workspace.")
        cdef bint is_posed
        with nogil:
            is_posed = self.pose(&H[0, 0], NULL, &G[0, 0], n, n)
            if is_posed:
                self.solve(0, self.max_count, 0, 0)
        return is_posed

    def step_from(self, const double[::1, :] H, const double[::1, :] K, double rho):
        """Lines 6 and 7 on whole matrices, and then `refine`. Without K it finds H's eigenpairs.

        `next_value` is then eigenvalue k + 1 at the given rho.
        """
        cdef Py_ssize_t n = self.capacity, m = self.max_count + self.k
        if H.shape[0] != n or H.shape[1] != n or (K is not None and K.size != n * n):
            raise ValueError("The matrices do not match the workspace.")
        cdef const double *denominator = NULL if K is None else &K[0, 0]
        # Mixing the vectors would lose the small entries of a graded problem.
        cdef double noise
        cdef bint refining = denominator and 2 * m <= n and not self.eigensolver.graded
        if refining and self.inner is None:
            self.inner = DenseProblem(m, self.k, self.max_count)
            self.wide = np.empty(m * (2 * n + 2 * m + 1))
        with nogil:
            self.pose(&H[0, 0], denominator, NULL, n, n)
            self.newton_step(rho, self.max_count, True)
            # Within rounding of the optimum, refining would only add noise to a cluster.
            noise = ldexp(1e-12, self.eigensolver.exponent)
            if refining and fabs(self.step) * self.denominator > noise:
                self.refine()
            self.finish()

    cdef bint pose(self, const double *H, const double *K, const double *G, Py_ssize_t stride,
                   Py_ssize_t size) except -1 nogil:
        """Takes the matrices and reduces G to I. Returns False if G is not positive definite."""
        cdef blas_int n = size, kind = 1, info
        cdef Py_ssize_t j, which
        cdef double *copy
        cdef bint is_definite = False
        self.H, self.K, self.stride, self.size = H, K, stride, size
        self.has_metric = G != NULL
        self.is_inverted = G and not K and self.distance > 0
        if not G:
            return True
        if self.factor is None:
            with gil:
                self.factor = np.empty(self.capacity ** 2)
                self.reduced = np.empty(2 * self.capacity ** 2)
        for j in range(MOST_SHIFTS if self.is_inverted else 1):
            self.shift = self.estimate + self.distance * (<double>SHIFT_GROWTH) ** j
            is_definite = self.factorise(G, H if self.is_inverted else NULL, stride)
            if is_definite:
                break
        if not is_definite:
            return False
        H = G if self.is_inverted else H
        for which in range(2 if K else 1):
            copy = &self.reduced[which * size * size]
            for j in range(size):
                memcpy(copy + j * size, (K if which else H) + j * stride, size * sizeof(double))
            dsygst(&kind, "L", &n, copy, &n, &self.factor[0], &n, &info)
            check_info(info, "dsygst")
            mirror(copy, size)
        self.H, self.stride = &self.reduced[0], size
        self.K = &self.reduced[size * size] if K else NULL
        return True

    cdef bint factorise(self, const double *G, const double *H, Py_ssize_t stride) except -1 nogil:
        """Finds the Cholesky factor of G, or with H of shift G - H. Returns whether it exists."""
        cdef blas_int n = self.size, info
        cdef Py_ssize_t size = self.size, i, j
        for j in range(size):
            memcpy(&self.factor[j * size], G + j * stride, size * sizeof(double))
            for i in range(size if H else 0):
                self.factor[j * size + i] = self.shift * G[j * stride + i] - H[j * stride + i]
        dpotrf("L", &n, &self.factor[0], &n, &info)
        check_info(min(info, 0), "dpotrf")
        return info == 0

    cdef void invert_back(self) noexcept nogil:
        """Turns the pairs of the inverted pencil into those of (H, G), and aims the next shift.

        That lies as far above the wanted eigenvalues as they spread, which keeps all their digits.
        """
        cdef Py_ssize_t n = self.size, k = self.k, i, j
        cdef double least = max(DBL_EPSILON * self.theta[0], 1e-300), mu
        self.numerator_norm = 0
        for j in range(self.count):
            mu = max(self.theta[j], least)
            self.theta[j] = self.shift - 1 / mu
            for i in range(n):
                self.Z[j * n + i] /= sqrt(mu)
        for j in range(k):
            self.numerator_norm = hypot(self.numerator_norm, self.theta[j])
            for i in range(k):
                self.quotient[j * k + i] = self.theta[j] if i == j else 0
        self.estimate = self.theta[0]
        self.distance = max(self.theta[0] - self.theta[k - 1], self.least_distance,
                            1e-3 * fabs(self.theta[0]))

    cdef int solve(self, double rho, Py_ssize_t count, double tolerance,
                   int max_steps) except -1 nogil:
        """Lines 5 to 9, which are Newton's method from rho. With no steps allowed, rho stays."""
        cdef int steps = 0
        while True:  # line 5
            self.newton_step(rho, count, max_steps > 0)  # lines 6 and 7
            steps += 1
            if steps >= max_steps or not self.K or not self.denominator > 0:
                break
            # Line 8. Only the first step may go down, from a guess above the optimum.
            if (self.step if steps > 1 else fabs(self.step)) <= 8 * DBL_EPSILON * fabs(rho):
                break
            # A small residual alone also holds at the wrong invariant subspace.
            if max(self.residual_norm, fabs(self.step) * self.denominator) <= tolerance:
                break
            rho = self.rho
        return self.finish()

    cdef int newton_step(self, double rho, Py_ssize_t count, bint update) except -1 nogil:
        """Finds `count` leading eigenpairs of H - rho K, and assesses them (lines 6 and 7)."""
        cdef Py_ssize_t n = self.size, i, j
        cdef double *M = &self.shifted[0]
        self.count, self.rho = min(count, n, self.max_count), rho
        for j in range(n):
            memcpy(M + j * n + j, self.H + j * self.stride + j, (n - j) * sizeof(double))
            if self.K:
                for i in range(j, n):
                    M[j * n + i] -= rho * self.K[j * self.stride + i]
        self.eigensolver.leading(M, n, self.count, &self.theta[0], &self.Z[0])  # line 6
        self.next_value = self.theta[self.k] if self.count > self.k else -INFINITY
        return self.assess(update)

    cdef int assess(self, bint update) except -1 nogil:
        """Finds the images and the residual of Z, after moving rho to Z's ratio if `update`."""
        cdef Py_ssize_t n = self.size, k = self.k, i, j
        cdef double *R = &self.R[0]
        cdef double *Z = &self.Z[0]
        cdef double *HZ = &self.HZ[0]
        cdef double *KZ = &self.KZ[0]
        cdef blas_int entries = n * k, unit = 1
        cdef double before = self.rho
        gemm(b'N', b'N', n, k, n, 1, self.H, self.stride, Z, n, 0, HZ, n, 1)
        memcpy(R, HZ, n * k * sizeof(double))
        self.step = 0
        if self.K:
            gemm(b'N', b'N', n, self.count, n, 1, self.K, self.stride, Z, n, 0, KZ, n, 1)
            self.denominator = dot(n * k, Z, KZ)
            if update and self.denominator > 0:
                self.rho = dot(n * k, Z, HZ) / self.denominator  # line 7
                self.step = self.rho - before
            for i in range(n * k):
                R[i] -= self.rho * KZ[i]
            for j in range(self.count):
                self.theta[j] -= self.step * dot(n, Z + j * n, KZ + j * n)
        gemm(b'T', b'N', k, k, n, 1, Z, n, R, n, 0, &self.quotient[0], k, 1)
        gemm(b'N', b'N', n, k, k, -1, Z, n, &self.quotient[0], k, 1, R, n, 1)
        self.residual_norm = dnrm2(&entries, R, &unit)
        return 0

    cdef int refine(self) except -1 nogil:
        """Solves over Z and its derivative in rho, which squares the error of a Newton step.

        This is not in the paper. The derivative costs little, as the step has just reduced the
        matrix to tridiagonal form.
        """
        cdef Py_ssize_t n = self.size, k = self.k, count = self.count, m = count + k, j
        cdef double *W = &self.wide[0]
        cdef double *image = W + n * m
        cdef double *projections = image + n * m
        cdef double *scalars = projections + 2 * m * m
        cdef double *Z = &self.Z[0]
        cdef double start = self.rho - self.step
        cdef blas_int rows = n, columns = m, lwork = n * m, info
        memcpy(W, Z, n * count * sizeof(double))
        memcpy(W + n * count, &self.R[0], n * k * sizeof(double))
        for j in range(k):
            scalars[j] = self.theta[j] + self.step * dot(n, Z + j * n, &self.KZ[j * n])
        if not self.eigensolver.solve_shifted(&self.shifted[0], n, k, scalars, W + n * count):
            return 0
        dgeqrf(&rows, &columns, W, &rows, scalars, image, &lwork, &info)
        check_info(info, "dgeqrf")
        dorgqr(&rows, &columns, &columns, W, &rows, scalars, image, &lwork, &info)
        check_info(info, "dorgqr")
        for j in range(2):
            gemm(b'N', b'N', n, m, n, 1, self.K if j else self.H, self.stride, W, n, 0, image, n, 1)
            gemm(b'T', b'N', m, m, n, 1, W, n, image, n, 0, projections + j * m * m, m, 1)
        self.inner.pose(projections, projections + m * m, NULL, m, m)
        self.inner.solve(self.rho, count, 1e-3 * self.residual_norm * fabs(self.step)
                         / (fabs(self.step) + fabs(self.rho)), 20)
        gemm(b'N', b'N', n, count, m, 1, W, n, &self.inner.Z[0], m, 0, Z, n, 1)
        memcpy(&self.theta[0], &self.inner.theta[0], count * sizeof(double))
        self.rho = self.inner.rho
        self.assess(True)
        self.step = self.rho - start
        return 0

    cdef int finish(self) except -1 nogil:
        """Sets the norms and denominators that stopping needs, and takes Z back to the metric G."""
        cdef blas_int n = self.size, count = self.count
        cdef Py_ssize_t last = (self.k - 1) * self.size, guard = self.k * self.size
        cdef double one = 1
        self.numerator_norm = self.norm_of_projection(&self.HZ[0])
        if self.K:
            self.denominator_norm = self.norm_of_projection(&self.KZ[0])
            self.weakest_denominator = dot(n, &self.Z[last], &self.KZ[last])
            self.guard_denominator = (
                dot(n, &self.Z[guard], &self.KZ[guard]) if count > self.k else INFINITY
            )
        if self.has_metric:
            dtrsm("L", "L", "T", "N", &n, &count, &one, &self.factor[0], &n, &self.Z[0], &n)
        if self.is_inverted:
            self.invert_back()
        return 0

    cdef double norm_of_projection(self, const double *image) except? -1 nogil:
        """Returns the Frobenius norm of Z' image, over the first k columns."""
        cdef blas_int entries = self.k * self.k, unit = 1
        gemm(b'T', b'N', self.k, self.k, self.size, 1, &self.Z[0], self.size, image, self.size, 0,
             &self.small[0], self.k, 1)
        return dnrm2(&entries, &self.small[0], &unit)
