"""The p-sized arithmetic of Algorithms 2 and 3, in two calls an iteration: `expand` and `extract`.

Line numbers are those of Algorithm 2. Krylov-Schur uses the same calls. The sweeps over the rows
are in `slab_sweeps.pxi`, and this file prepares their small matrices.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, frexp, hypot, isfinite, isnan, ldexp, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dgeqrf, dorgqr, dpotrf

from ..sparse.csr cimport Csr, padded
from .eigen cimport Eigensolver
from ..kernels cimport TR_MAX_NARROW, TR_SLAB_STEP, TR_STRIP, current_kernel, tr_slab, tr_sparse
from ..linalg cimport blas_int, check_info, check_size, gemm, parts_for, run_parts
from .projected cimport DenseProblem
from ..slabs cimport (
    Strided, Tall, add_overlaps, aligned, column_of, combine, copy_block, lanes_for, length_of,
    load, slab_of, strided,
)

import numpy as np

include "gram_schmidt.pxi"
include "slab_sweeps.pxi"

cdef enum:
    # The rows of a slab. With a power of two, its columns would compete for the same cache lines.
    HEIGHT = 10 * TR_SLAB_STEP
    # Reading a number takes as long as this many flops.
    READ_FLOPS = 24
    # Two passes of Gram-Schmidt suffice unless the directions are nearly dependent.
    MOST_PASSES = 6

# The paper's cut on the residual's singular values, relative to the largest.
cdef double SINGULAR_CUT = 1e-4
# A pass of Gram-Schmidt that magnifies errors by at most the first needs no check. Up to the
# second it may still leave the basis orthonormal to the third.
cdef double SAFE_GROWTH = 1.5, HOPEFUL_GROWTH = 30, ORTHONORMAL = 2e-14

# What `extract` may find wrong. It also returns the index of an operator whose image is not finite.
SOLVED, INDEFINITE, SINGULAR = -1, -2, -3

ctypedef struct Job:
    on_slab task
    const Arrays *arrays
    const Sweep *sweep
    double *scratch
    double *sums
    Py_ssize_t n_scratch, n_sums, n_used


cdef void sweep_part(void *task, int part, int n_parts) noexcept nogil:
    cdef const Job *job = <Job *>task
    cdef double *sums = job.sums + part * job.n_sums
    cdef Py_ssize_t n_slabs = job.arrays.n_slabs, slab
    memset(sums, 0, job.n_used * sizeof(double))
    for slab in range(n_slabs * part // n_parts, n_slabs * (part + 1) // n_parts):
        job.task(job.arrays, job.sweep, slab, job.scratch + part * job.n_scratch, sums)


cdef class Basis:
    """An orthonormal basis U, its images under the operators, and their projections.

    With two `operators` it poses sign A v = lambda B v. With three it poses the trace ratio of
    sign A and B, in the third as the metric. Each is a `Csr`, the array of a diagonal, or None if
    the caller will multiply. Residuals are kept for `n_tracked` Ritz vectors. The basis stays
    orthogonal to the columns of `excluded`, which are orthonormal, and so do the residuals.
    """

    cdef readonly Py_ssize_t capacity, k, n_tracked, n_singular
    cdef readonly DenseProblem ritz
    cdef readonly double residual_norm  # spectral, over the wanted residuals last measured
    cdef readonly object residuals, residual_norms, operator_norms, lengths, right_vectors
    cdef Arrays arrays
    cdef Job job
    cdef double[::1, :, :] projections
    cdef double[::1, :] previous, singular
    cdef double[::1] norms, largest_images, vector_lengths
    cdef double *weights
    cdef double *rotation
    cdef double *work
    cdef double *shares
    cdef list owners, workspace
    cdef Eigensolver eigensolver
    cdef Py_ssize_t n_previous, room, n_wanted_singular
    cdef int sign, threads

    def __cinit__(self, Py_ssize_t n_features, Py_ssize_t capacity, Py_ssize_t k,
                  Py_ssize_t n_tracked, operators, int sign, int threads, excluded=None,
                  Py_ssize_t n_singular=0):
        cdef Py_ssize_t e = 0 if excluded is None else excluded.shape[1], slab
        if not (1 <= k <= n_tracked <= capacity <= n_features - e and 2 <= len(operators) <= 3):
            raise ValueError("Expected 1 <= k <= n_tracked <= capacity <= n_features.")
        check_size(n_features)
        self.capacity, self.k, self.n_tracked, self.sign = capacity, k, n_tracked, sign
        self.threads, self.owners, self.n_wanted_singular = threads, [], min(n_singular, k)
        cdef Arrays *a = &self.arrays
        cdef Py_ssize_t height = min(HEIGHT, (n_features - 1) // TR_SLAB_STEP * TR_SLAB_STEP
                                     + TR_SLAB_STEP)
        a.n_rows, a.n_slabs, a.n_excluded = n_features, (n_features - 1) // height + 1, e
        a.U = Tall(aligned(a.n_slabs * height * (e + capacity), self.owners), height, e + capacity)
        for operator in operators:
            self.add_operand(operator)
        if e and len(excluded) != n_features:
            raise ValueError("The excluded directions do not match the basis.")
        cdef Strided Y = strided(excluded) if e else Strided(NULL, 0, 0)
        for slab in range(a.n_slabs if e else 0):
            load(Y, slab * height, rows_in(a, slab), e, column_of(a.U, slab, 0), height)
        self.norms = self.residual_norms = np.full(n_tracked, np.inf)
        self.vector_lengths = self.lengths = np.ones(capacity)
        self.largest_images = self.operator_norms = np.zeros(a.n_operands)
        self.projections = np.zeros((e + capacity, capacity, a.n_operands), order="F")
        self.previous = np.zeros((capacity, n_tracked), order="F")
        self.right_vectors = np.zeros((k, max(self.n_wanted_singular, 1)), order="F")
        self.singular = self.right_vectors
        self.weights = aligned((e + 4 * capacity) * capacity, self.owners)
        self.rotation = aligned(capacity * capacity, self.owners)
        self.work = aligned(capacity * (2 * capacity + 66), self.owners)
        self.shares = aligned(capacity, self.owners)
        self.ritz = DenseProblem(capacity, k, capacity)
        self.eigensolver = Eigensolver(k)
        self.reserve(n_tracked)

    cdef int add_operand(self, operator) except -1:
        cdef Arrays *a = &self.arrays
        cdef Operand *M = &a.operands[a.n_operands]
        cdef Py_ssize_t n_padded = a.n_slabs * a.U.height
        cdef const double[::1] diagonal
        if operator is not None and operator.size != a.n_rows:
            raise ValueError("An operator does not match the basis.")
        if operator is None:
            M.kind, a.has_given = GIVEN, True
        elif isinstance(operator, Csr):
            M.kind, M.matrix, a.has_sparse = SPARSE, (<Csr>operator).view, True
        elif operator[0] == 1 and (operator == 1).all():
            M.kind = IDENTITY
        else:
            diagonal = operator = np.append(operator, np.zeros(n_padded - a.n_rows))
            M.kind, M.diagonal = DIAGONAL, &diagonal[0]
        self.owners.append(operator)
        if M.kind >= SPARSE:
            M.image = Tall(aligned(n_padded * self.capacity, self.owners), a.U.height,
                           self.capacity)
        a.n_operands += 1
        return 0

    cdef int reserve(self, Py_ssize_t width) except -1:
        """Makes room for a block of this width. Only a start is wider than `n_tracked`."""
        cdef Arrays *a = &self.arrays
        cdef Job job
        cdef list workspace = []
        if width <= self.room:
            return 0
        job.n_scratch = a.U.height * max(2 * self.capacity, padded(width))
        job.n_sums = padded(2 + a.n_operands * (a.U.n_columns + 1)
                            * max(width, TR_STRIP * min(width, TR_MAX_NARROW)))
        job.scratch = aligned(self.threads * job.n_scratch, workspace)
        job.sums = aligned(self.threads * job.n_sums, workspace)
        cdef double *strips = aligned(a.has_sparse * a.n_rows * padded(width), workspace)
        residuals = np.empty((a.n_rows, width), order="F")
        a.block, a.strips, job.arrays = strided(residuals).entries, strips, a
        self.job, self.workspace, self.residuals, self.room = job, workspace, residuals, width
        return 0

    @property
    def size(self):
        """The number of vectors, with any that are staged."""
        return self.arrays.size + self.arrays.n_staged

    def clear(self):
        self.arrays.size = self.arrays.n_staged = self.n_previous = 0
        self.ritz.size = self.ritz.count = 0
        self.norms[:] = INFINITY

    cdef double *run(self, on_slab task, const Sweep *sweep, Py_ssize_t n_products,
                     Py_ssize_t n_norms=0) noexcept nogil:
        """Runs a sweep on all threads, and returns its inner products, followed by its norms.

        The threads' parts are added in a fixed order, so that the result repeats exactly.
        """
        cdef Py_ssize_t lanes = lanes_for(sweep.width), i, lane
        cdef double *sums = self.job.sums
        cdef double total
        cdef double entries = self.arrays.n_rows * <double>(
            self.arrays.size + self.arrays.n_excluded + sweep.width + sweep.n_rotated
        )
        cdef int part, n_parts = parts_for(entries * (READ_FLOPS + 4 * sweep.width), self.threads)
        self.job.task, self.job.sweep, self.job.n_used = task, sweep, n_products * lanes + n_norms
        run_parts(sweep_part, &self.job, n_parts)
        for i in range(n_products):
            total = 0
            for part in range(n_parts):
                for lane in range(lanes):
                    total += sums[part * self.job.n_sums + i * lanes + lane]
            sums[i] = total
        for i in range(n_norms):
            total = 0
            for part in range(n_parts):
                total = hypot(total, sums[part * self.job.n_sums + n_products * lanes + i])
            sums[n_products + i] = total
        return sums

    def expand(self, block, const Py_ssize_t[::1] columns=None, mixing=None, divisors=None,
               Py_ssize_t n_kept=0, const Py_ssize_t[::1] remembered=None):
        """Lines 8 to 11: restarts, and stages directions that are orthonormal to the basis.

        Returns the staged block. It holds the vectors only if the caller is to multiply them.

        The directions are the `columns` of the block, or its first columns times `mixing`.
        `divisors` are a diagonal d, and a shift s and a margin t for each direction, which is then
        divided by max(d + s, 0) + t. Dependent directions are dropped, and so are those for which
        there is no room. A restart keeps `n_kept` Ritz vectors, and the columns `remembered` of
        the previous iterate.
        """
        cdef Arrays *a = &self.arrays
        cdef Sweep sweep
        cdef const double[:, :] source = np.require(block, np.float64, "A")
        cdef const double[:, ::1] weights
        cdef const double[::1] diagonal, shifts, margins
        cdef Py_ssize_t j, width = source.shape[1] if columns is None else columns.shape[0]
        memset(&sweep, 0, sizeof(Sweep))
        if mixing is not None:
            width, sweep.n_sources = mixing.shape[1], len(mixing)
        if source.shape[0] != a.n_rows or sweep.n_sources > min(source.shape[1], self.capacity):
            raise ValueError("The directions do not match the basis.")
        for j in range(0 if columns is None else width):
            if not 0 <= columns[j] < source.shape[1]:
                raise ValueError("There is no such column.")
        if n_kept and (a.n_staged or self.ritz.size != a.size):
            raise ValueError("The space has grown since the last extraction.")
        if divisors is not None:
            diagonal, shifts, margins = divisors
            if not (diagonal.shape[0] == a.n_rows and shifts.shape[0] == margins.shape[0] == width):
                raise ValueError("The divisors do not match the directions.")
            sweep.diagonal, sweep.shifts, sweep.margins = &diagonal[0], &shifts[0], &margins[0]
        if mixing is not None:
            weights = np.ascontiguousarray(mixing)
            sweep.weights = &weights[0, 0]
        self.reserve(min(a.n_staged + width, self.capacity))
        sweep.outside, sweep.columns = strided(source), NULL if columns is None else &columns[0]
        with nogil:
            if n_kept:
                sweep.n_rotated, sweep.rotation = a.size, self.rotation
                self.restart(n_kept, NULL if remembered is None else &remembered[0],
                             0 if remembered is None else remembered.shape[0])
            sweep.width = min(width, self.capacity - a.size - a.n_staged)
            for j in range(sweep.n_sources * sweep.width if sweep.width < width else 0):
                self.weights[j] = weights[j // sweep.width, j % sweep.width]
                sweep.weights = self.weights
            if sweep.width or n_kept:
                width = self.orthonormalise(&sweep)
                a.n_staged += width
        return self.residuals[:, :a.n_staged]

    cdef Py_ssize_t orthonormalise(self, Sweep *sweep) noexcept nogil:
        """Line 11: takes in the directions, by block Gram-Schmidt. Returns how many are left."""
        cdef Py_ssize_t m = self.arrays.n_excluded + self.arrays.size + self.arrays.n_staged
        cdef Py_ssize_t n = sweep.width, j, _
        cdef double *overlaps = self.run(take_directions, sweep, (m + n) * n)
        cdef double growth
        cdef bint is_in_range = True
        for j in range(n):
            if not 1e-200 < overlaps[j * (m + n) + m + j] < 1e200:
                self.rescale(m + j)
                is_in_range = False
        sweep.weights, sweep.n_sources, sweep.measures = self.weights, n, True
        if not is_in_range:
            memset(self.weights, 0, (m + n) * n * sizeof(double))
            for j in range(n):
                self.weights[(m + j) * n + j] = 1
            self.run(update_directions, sweep, (m + n) * n)
        for j in range(n):
            self.shares[j] = 1 / sqrt(max(overlaps[j * (m + n) + m + j], 1e-200))
        for _ in range(MOST_PASSES):
            sweep.n_sources = n
            sweep.width = n = gram_schmidt(overlaps, m, n, self.shares, self.work, self.weights,
                                           &growth)
            sweep.measures, sweep.exports = growth > SAFE_GROWTH, growth <= HOPEFUL_GROWTH
            self.run(update_directions, sweep, sweep.measures * (m + n) * n)
            if not sweep.measures or (
                sweep.exports and loss_of_orthogonality(overlaps, m, n) <= ORTHONORMAL
            ):
                return n
        sweep.width, sweep.exports = 0, True
        self.run(update_directions, sweep, 0)
        return 0

    cdef void rescale(self, Py_ssize_t column) noexcept nogil:
        """Gives a column of U unit length, or zeros if that cannot be."""
        cdef Tall U = self.arrays.U
        cdef Py_ssize_t slab, i
        cdef double length = 0
        cdef double *x
        for slab in range(self.arrays.n_slabs):
            length = hypot(length, length_of(column_of(U, slab, column), U.height))
        for slab in range(self.arrays.n_slabs):
            x = column_of(U, slab, column)
            for i in range(U.height):
                x[i] = x[i] / length if 1e-300 < length < INFINITY else 0

    cdef int restart(self, Py_ssize_t count, const Py_ssize_t *remembered,
                     Py_ssize_t n_remembered) except -1 nogil:
        """Lines 8 and 9 on the small matrices. The QR factorisation is line 9 of Algorithm 3."""
        cdef Py_ssize_t m = self.arrays.size, e = self.arrays.n_excluded, which, j
        cdef Py_ssize_t ld = e + self.capacity
        cdef double *Q = self.work
        cdef double *T = self.weights
        cdef double *factors = Q + m * m
        cdef double *P
        cdef blas_int rows = m, columns, info, lwork = 64 * m
        columns = count = min(count, self.ritz.count)
        memcpy(Q, &self.ritz.Z[0], m * count * sizeof(double))
        for j in range(n_remembered):
            if 0 <= remembered[j] < self.n_previous and columns < m:
                memcpy(Q + columns * m, &self.previous[0, remembered[j]], m * sizeof(double))
                columns += 1
        dgeqrf(&rows, &columns, Q, &rows, factors, factors + m, &lwork, &info)
        check_info(info, "dgeqrf")
        dorgqr(&rows, &columns, &columns, Q, &rows, factors, factors + m, &lwork, &info)
        check_info(info, "dorgqr")
        copy_block(Strided(Q, 1, m), Strided(self.rotation, columns, 1), m, columns)
        for which in range(self.arrays.n_operands):
            P = &self.projections[0, 0, which]
            if self.arrays.operands[which].kind != IDENTITY:
                gemm(b'N', b'N', e + m, columns, m, 1, P, ld, Q, m, 0, T, e + m, self.threads)
                gemm(b'T', b'N', columns, columns, m, 1, Q, m, T + e, e + m, 0, P + e, ld,
                     self.threads)
                copy_block(Strided(T, 1, e + m), Strided(P, 1, ld), e, columns)
        gemm(b'T', b'N', columns, count, m, 1, Q, m, &self.ritz.Z[0], m, 0, T, columns, 1)
        memcpy(&self.ritz.Z[0], T, columns * count * sizeof(double))
        self.arrays.size = self.ritz.size = columns
        self.ritz.count, self.n_previous = count, 0
        return 0

    def commit(self, images):
        """Lines 12 and 13 alone, as `extract` begins with them. It returns as that does."""
        cdef list given = self.take(images)
        cdef int outcome
        with nogil:
            outcome = self.project()
        del given
        return outcome

    cdef list take(self, images):
        """Notes the caller's images of the staged block, and returns what keeps them alive."""
        cdef list given = []
        cdef Py_ssize_t which
        for which in range(self.arrays.n_operands if self.arrays.n_staged else 0):
            if self.arrays.operands[which].kind == GIVEN:
                image = np.require(images[which], np.float64, "A")
                if image.shape != (self.arrays.n_rows, self.arrays.n_staged):
                    raise ValueError("The images do not match the staged block.")
                self.arrays.operands[which].given = strided(image)
                given.append(image)
        return given

    cdef int project(self) noexcept nogil:
        """Moves the staged block into the basis. Returns -1, or an operator that is not finite."""
        cdef Arrays *a = &self.arrays
        cdef Py_ssize_t n = a.n_staged, e = a.n_excluded, m = e + a.size + n, which, i, j
        cdef Py_ssize_t ld = e + self.capacity
        cdef double *P
        cdef double *norms
        cdef Sweep sweep
        if not n:
            return -1
        sweep.width, sweep.n_rotated = n, 0
        cdef double *sums = self.run(take_images, &sweep, a.n_operands * m * n, a.n_operands * n)
        for which in range(a.n_operands):
            norms, P = sums + (a.n_operands * m + which) * n, &self.projections[0, 0, which]
            for j in range(n):
                if a.operands[which].kind == IDENTITY:
                    norms[j] = sums[(which * n + j) * m + m - n + j] = 1
                if not isfinite(norms[j]):
                    return which
                self.largest_images[which] = max(self.largest_images[which], norms[j])
                for i in range(m):
                    P[(a.size + j) * ld + i] = sums[(which * n + j) * m + i] * (
                        1 if which else self.sign
                    )
                for i in range(a.size + j):
                    P[i * ld + e + a.size + j] = P[(a.size + j) * ld + e + i]
        a.size, a.n_staged = a.size + n, 0
        return -1

    def extract(self, images, double rho, Py_ssize_t count, double tolerance, int max_steps,
                const Py_ssize_t[::1] columns, double precision):
        """Lines 12, 13, 3 and 4: takes in the staged block, and finds `count` Ritz pairs.

        `images` has an entry for each operator that the caller multiplies. Newton's method starts
        from rho, or from tr(H) / tr(K) if that is NaN. The residuals of the rising `columns` are
        measured. Unless `precision` is zero, U'BU must be semidefinite up to rounding at that.
        """
        cdef list given = self.take(images)
        cdef int outcome
        if min(self.size, count) < self.k:
            raise ValueError("The space holds fewer than k vectors.")
        with nogil:
            outcome = self.project()
            if outcome < 0 and precision and not self.has_semidefinite_B(precision):
                outcome = -2
            if outcome == -1 and not self.solve(rho, count, tolerance, max_steps):
                outcome = -3
            if outcome == -1:
                self.find_residuals(&columns[0], columns.shape[0])
        del given
        return outcome

    def is_semidefinite(self, double precision):
        """Whether U'BU is positive semidefinite, up to rounding in B's `precision`."""
        return self.has_semidefinite_B(precision)

    cdef bint has_semidefinite_B(self, double precision) noexcept nogil:
        cdef blas_int n = self.arrays.size, info
        cdef Py_ssize_t j
        cdef double noise = max(1e4 * DBL_EPSILON, 100 * precision)
        for j in range(n):
            memcpy(self.work + j * n, &self.projections[self.arrays.n_excluded, j, 1],
                   n * sizeof(double))
            self.work[j * n + j] += noise * self.largest_images[1] + 1e-300
        dpotrf("L", &n, self.work, &n, &info)
        return info == 0

    cdef bint solve(self, double rho, Py_ssize_t count, double tolerance,
                    int max_steps) except -1 nogil:
        """Line 3: solves the projected problem. Returns False if its metric is singular."""
        cdef Py_ssize_t m = self.arrays.size, e = self.arrays.n_excluded, i, j
        cdef Py_ssize_t known = self.ritz.size, last = self.arrays.n_operands - 1
        cdef bint has_metric = self.arrays.operands[last].kind != IDENTITY
        cdef double numerator = 0, denominator = 0
        if isnan(rho):
            for j in range(m):
                numerator += self.projections[e + j, j, 0]
                denominator += self.projections[e + j, j, 1]
            rho = numerator / denominator if denominator > 0 else 0
        if m > known:
            self.n_previous = min(self.ritz.count, self.n_tracked)
            for j in range(self.n_previous):
                for i in range(self.capacity):
                    self.previous[i, j] = self.ritz.Z[j * known + i] if i < known else 0
        if not self.ritz.pose(&self.projections[e, 0, 0],
                              &self.projections[e, 0, 1] if last == 2 else NULL,
                              &self.projections[e, 0, last] if has_metric else NULL,
                              e + self.capacity, m):
            return False
        self.ritz.solve(rho, count, tolerance, max_steps)
        for j in range(self.ritz.count if has_metric else 0):
            self.vector_lengths[j] = 0
            for i in range(m):
                self.vector_lengths[j] += self.ritz.Z[j * m + i] ** 2
            self.vector_lengths[j] = sqrt(self.vector_lengths[j])
        return True

    def measure(self, const Py_ssize_t[::1] columns):
        """Line 4 alone, for other `columns` than the last extraction measured."""
        with nogil:
            self.find_residuals(&columns[0], columns.shape[0])

    cdef int find_residuals(self, const Py_ssize_t *columns, Py_ssize_t n) except -1 nogil:
        """Lines 4 and 5: finds R, its columns' norms, and its leading right singular vectors.

        R = sign AU Z - rho BU Z - NU T for the metric N, where T is Z times the Rayleigh quotient.
        The singular vectors come from R'R, which is accurate enough for those that pass the cut.
        """
        cdef Py_ssize_t m = self.ritz.size, k = self.k, n_wanted = 0, i, j
        cdef Py_ssize_t last = self.arrays.n_operands - 1
        cdef double *Z = &self.ritz.Z[0]
        cdef double *T = self.work
        cdef double total = 0
        while n and columns[n - 1] >= min(self.ritz.count, self.n_tracked):
            n -= 1
        cdef double *C = self.weights + (self.arrays.n_excluded + m) * n
        for j in range(n):
            if columns[j] < (columns[j - 1] + 1 if j else 0) or m != self.arrays.size:
                with gil:
                    raise ValueError("Expected rising columns of the present Ritz vectors.")
            n_wanted += columns[j] < k
            if columns[j] < k:
                gemm(b'N', b'N', m, 1, k, 1, Z, m, &self.ritz.quotient[columns[j] * k], k, 0, T, m,
                     1)
            for i in range(m):
                C[i * n + j] = Z[columns[j] * m + i]
                C[(m + i) * n + j] = -self.ritz.rho * C[i * n + j]
                C[(last * m + i) * n + j] = -(
                    T[i] if columns[j] < k else C[i * n + j] * self.ritz.theta[columns[j]]
                )
        cdef double unit = self.combine_with(n, 0, columns, self.arrays.block, True, True)
        cdef double *gram = self.job.sums
        for j in range(n):
            self.norms[columns[j]] = sqrt(gram[j * n + j]) / unit
        self.residual_norm, self.n_singular = 0, 0
        copy_block(Strided(gram, 1, n), Strided(T, 1, n_wanted), n_wanted, n_wanted)
        for j in range(n_wanted * n_wanted):
            total += T[j]
        if not isfinite(total):
            self.residual_norm = INFINITY
        elif n_wanted == k and self.n_wanted_singular:
            self.eigensolver.leading(T, k, self.n_wanted_singular, self.shares,
                                     &self.singular[0, 0])
            self.residual_norm = sqrt(max(self.shares[0], 0.0)) / unit
            for j in range(self.n_wanted_singular):
                self.n_singular += self.shares[j] > SINGULAR_CUT ** 2 * self.shares[0]
        elif n_wanted:
            self.residual_norm = sqrt(self.eigensolver.largest(T, n_wanted)) / unit
        return 0

    cdef double combine_with(self, Py_ssize_t n, Py_ssize_t first, const Py_ssize_t *columns,
                             double *out, bint has_images, bint measures,
                             const double *plain=NULL) noexcept nogil:
        """Writes U `plain` plus the sum of M U C_M, less its part along the excluded directions.

        `weights` holds each operator's row-major C_M, after room for [Y U]'s. Returns the power
        of two by which the sweep kept the squares in range.
        """
        cdef Arrays *a = &self.arrays
        cdef Py_ssize_t m = a.size, e = a.n_excluded, which, i
        cdef double *own = self.weights + e * n
        cdef double *C
        cdef double magnitude = 0
        cdef int exponent
        cdef Sweep sweep
        sweep.width, sweep.first, sweep.columns, sweep.n_rotated = n, first, columns, 0
        sweep.weights, sweep.outside, sweep.measures = self.weights, Strided(out, 1, 0), measures
        sweep.n_sources = has_images * a.n_operands
        memset(self.weights, 0, (e + m) * n * sizeof(double))
        if plain:
            memcpy(own, plain, m * n * sizeof(double))
        for which in range(sweep.n_sources):
            C = own + (1 + which) * m * n
            gemm(b'N', b'T', n, e, m, -1, C, n, &self.projections[0, 0, which], e + self.capacity,
                 1, self.weights, n, 1)
            for i in range(m * n):
                magnitude = max(magnitude, fabs(C[i]) * self.largest_images[which])
                C[i] *= 1 if which else self.sign
                own[i] += C[i] if a.operands[which].kind == IDENTITY else 0
        frexp(magnitude, &exponent)
        sweep.unit = ldexp(1, -max(-900, min(exponent, 900))) if abs(exponent) > 200 else 1
        for i in range(0 if sweep.unit == 1 else (e + (1 + sweep.n_sources) * m) * n):
            self.weights[i] *= sweep.unit
        self.run(combine_images, &sweep, measures * n * n)
        return sweep.unit

    def combination(self, coordinates, Py_ssize_t operator=-1):
        """Returns U times the coordinates, or its image under an operator as the basis holds it."""
        cdef const double[:, ::1] Z = np.ascontiguousarray(coordinates, np.float64)
        cdef Py_ssize_t m = self.arrays.size, n = Z.shape[1]
        if Z.shape[0] > m or not 0 < n <= self.capacity or operator >= self.arrays.n_operands:
            raise ValueError("The coordinates do not match the basis.")
        result = np.empty((self.arrays.n_rows, n), order="F")
        cdef double[::1, :] out = result
        cdef double *C = self.weights + (self.arrays.n_excluded + m) * n
        cdef double *own = self.work if operator < 0 else C + operator * m * n
        with nogil:
            memset(C, 0, 3 * m * n * sizeof(double))
            memset(self.work, 0, m * n * sizeof(double))
            memcpy(own, &Z[0, 0], Z.shape[0] * n * sizeof(double))
            self.combine_with(n, 0, NULL, &out[0, 0], operator >= 0, False, self.work)
        return result

    def next_krylov_block(self, Py_ssize_t count, double rho):
        """Returns (I - U U') (sign A - rho B) times the last `count` vectors of the basis.

        The block takes the place of the residuals.
        """
        cdef Py_ssize_t m = self.arrays.size, e = self.arrays.n_excluded, first = m - count, i, j
        if self.arrays.n_staged or not 0 < count <= min(m, self.room):
            raise ValueError("The basis does not end on such a block.")
        cdef double *C = self.weights + (e + m) * count
        with nogil:
            memset(C, 0, 3 * m * count * sizeof(double))
            for j in range(count):
                C[(first + j) * count + j], C[(m + first + j) * count + j] = 1, -rho
                for i in range(m):
                    self.work[i * count + j] = (rho * self.projections[e + i, first + j, 1]
                                                - self.projections[e + i, first + j, 0])
            self.combine_with(count, first, NULL, self.arrays.block, True, False, self.work)
        return self.residuals[:, :count]
