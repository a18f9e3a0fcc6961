"""Fisher's rule for each row as if it had been left out of the fit, at many shrinkages.

Take a row x of class c, with r = x - m_c, and let G be the inverse of the regularised S_W. Leaving
the row out takes a r r' from that matrix and moves m_c, so its squared distance to class j becomes

    u'Gu + a (u'Gr)^2 / (1 - a r'Gr),    with u = x - m_j, or u = kappa r for j = c.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dormtr, dsytrd

from ..subspace.eigen cimport Eigensolver
from ..linalg cimport blas_int, check_info, check_size, gemm
from .margins cimport Margins

import numpy as np

# What is left of a row's own direction, 1 - a r'Gr, is never known more closely than this.
cdef double LEAST_LEFT = 1e-14


cdef class Tridiagonal:
    """A semidefinite matrix as Q T Q', with T tridiagonal and Q a product of reflectors.

    It costs a third of the spectrum. Then the Cholesky factor of scale * T + shift * I is
    bidiagonal, so each shrinkage costs only one pass over the rows.
    """

    cdef double[::1, :] reflectors
    cdef double[::1] diagonal, below, factors
    cdef blas_int size

    def __init__(self, matrix):
        if not 0 < matrix.shape[0] == matrix.shape[1]:
            raise ValueError("The matrix must be square.")
        check_size(len(matrix))
        self.reflectors, self.size = np.array(matrix, np.float64, order="F"), len(matrix)
        self.diagonal, self.below, self.factors = np.empty((3, self.size))
        # The workspace sets the block size, and the reduction is faster with a small one.
        cdef blas_int n_work = 16 * self.size, info
        cdef double[::1] work = np.empty(n_work)
        with nogil:
            dsytrd("L", &self.size, &self.reflectors[0, 0], &self.size, &self.diagonal[0],
                   &self.below[0], &self.factors[0], &work[0], &n_work, &info)
            check_info(info, "dsytrd")

    def rotated(self, rows):
        """Returns rows Q, in column-major order."""
        if not (len(rows) and rows.shape[1] == self.size):
            raise ValueError("The rows do not match the matrix.")
        result = np.array(rows, np.float64, order="F")
        cdef double[::1, :] out = result
        cdef blas_int n_rows = len(rows), n_work = 64 * max(n_rows, self.size) + 4224, info
        cdef double[::1] work = np.empty(n_work)
        with nogil:
            dormtr("R", "L", "N", &n_rows, &self.size, &self.reflectors[0, 0], &self.size,
                   &self.factors[0], &out[0, 0], &n_rows, &work[0], &n_work, &info)
            check_info(info, "dormtr")
        return result

    def whitened(self, const double[::1, :] rotated, double scale, double shift):
        """Returns rotated rows in coordinates in which scale * matrix + shift * I is I."""
        if not (rotated.shape[0] and rotated.shape[1] == self.size):
            raise ValueError("The rows do not match the matrix.")
        result = np.empty((rotated.shape[0], self.size), order="F")
        cdef double[::1, :] out = result
        cdef double[::1] norms = np.empty(rotated.shape[0])
        with nogil:
            self.whiten(scale, shift, &rotated[0, 0], rotated.shape[0], &out[0, 0], &norms[0])
        return result

    cdef void whiten(self, double scale, double shift, const double *rows, Py_ssize_t m,
                     double *whitened, double *norms) noexcept nogil:
        """Solves with the Cholesky factor of scale * T + shift * I, for m rows and their norms."""
        cdef double inverse = 0, below = 0, entry
        cdef const double *last = rows
        cdef Py_ssize_t i, j
        memset(norms, 0, m * sizeof(double))
        for j in range(self.size):
            below = scale * self.below[j - 1] * inverse if j else 0
            # T is semidefinite, so only rounding can take a pivot below the shift.
            inverse = 1 / sqrt(max(scale * self.diagonal[j] + shift - below * below, shift))
            for i in range(m):
                entry = (rows[i] - below * last[i]) * inverse
                whitened[i] = entry
                norms[i] += entry * entry
            last, rows, whitened = whitened, rows + m, whitened + m


cdef class LeftOut(Margins):
    """Scores a stack of rows: the rows r, the means of the classes `present`, and all the means.

    `kappas` and `downdates` (a, before the shrinkage scales S_W) have an entry a row. Where k
    is positive, the rule keeps only the k leading components; `shares` weight the means for that.
    """

    cdef const double[::1] kappas, downdates, shares
    cdef Py_ssize_t[::1] own_column
    cdef double[::1] norms, products, scores, centroids, projected
    cdef double[:, ::1] kept
    cdef Py_ssize_t height, n_columns, k

    def __init__(self, Py_ssize_t n_shrinkages, codes, present, kappas, downdates, shares,
                 Py_ssize_t k):
        Margins.__init__(self, n_shrinkages, codes, len(shares))
        places = np.searchsorted(present, codes)
        if not (len(kappas) == len(downdates) == self.n_rows and 0 <= k <= self.n_classes
                and places.max() < len(present)):
            raise ValueError("The arrays do not match the rows.")
        self.own_column = self.n_rows + places
        self.height = self.n_rows + len(present) + self.n_classes
        check_size(self.height)
        self.n_columns, self.k = self.height - self.n_classes, k
        self.kappas, self.downdates, self.shares = kappas, downdates, shares
        self.norms, self.scores = np.empty(self.height), np.empty(self.n_classes)
        self.products = np.empty(self.n_classes * self.n_columns)
        self.centroids, self.projected = np.empty(k * self.n_classes), np.empty(2 * k)
        self.kept = None

    def add_whitened(self, Py_ssize_t shrinkage, const double[::1, :] whitened, double scale):
        """Scores one shrinkage, given the stack in coordinates in which G is I."""
        cdef Py_ssize_t i, j
        if not (0 <= shrinkage < self.n_shrinkages and whitened.shape[0] == self.height
                and max(self.k, 1) <= whitened.shape[1]):
            raise ValueError("The whitened rows do not match the stack.")
        self.norms[:] = 0
        for j in range(whitened.shape[1]):
            for i in range(self.height):
                self.norms[i] += whitened[i, j] * whitened[i, j]
        self.score(shrinkage, &whitened[0, 0], whitened.shape[1], scale)

    def add_path(self, Tridiagonal form, const double[::1, :] rotated, const double[::1] scales,
                 const double[::1] shifts):
        """Scores scale * S_W + shift * I for every shrinkage, given the rotated stack."""
        if not (form.size == rotated.shape[1] >= self.k and rotated.shape[0] == self.height
                and scales.shape[0] == shifts.shape[0] == self.n_shrinkages):
            raise ValueError("The matrix or the shrinkages do not match the stack.")
        cdef double[::1, :] whitened = np.empty((self.height, form.size), order="F")
        cdef Py_ssize_t shrinkage
        for shrinkage in range(self.n_shrinkages):
            with nogil:
                form.whiten(scales[shrinkage], shifts[shrinkage], &rotated[0, 0], self.height,
                            &whitened[0, 0], &self.norms[0])
            self.score(shrinkage, &whitened[0, 0], form.size, scales[shrinkage])
            PyErr_CheckSignals()

    def all_scores(self, whitened, double scale):
        """Returns every class's log likelihood for each row, from what `add_whitened` takes.

        Also returns x'Gx and x'G m_j for each row x, of which the ridge regression is made.
        """
        cdef Py_ssize_t g = self.n_classes, row, j
        self.kept = scores = np.empty((self.n_rows, g))
        self.add_whitened(0, whitened, scale)
        self.kept = None
        cdef double[::1] squares = np.empty(self.n_rows)
        cdef double[:, ::1] with_means = np.empty((self.n_rows, g))
        cdef const double *with_row
        for row in range(self.n_rows):
            with_row = &self.products[row * g]
            for j in range(g):
                with_means[row, j] = with_row[j] + self.products[self.own_column[row] * g + j]
            j = self.codes[row]
            squares[row] = self.norms[row] + with_row[j] + with_means[row, j]
        return scores, np.asarray(squares), np.asarray(with_means)

    cdef int score(
        self, Py_ssize_t shrinkage, const double *whitened, Py_ssize_t width, double scale
    ) except -1:
        """Records each row's left-out scores at one shrinkage, or stores them in `kept`."""
        cdef Py_ssize_t g = self.n_classes, m = self.height, row
        if self.k:
            self.find_centroids(whitened + self.n_columns, width)
        with nogil:
            gemm(b'N', b'T', g, self.n_columns, width, 1, whitened + self.n_columns, m,
                 whitened, m, 0, &self.products[0], g, 1)
            for row in range(self.n_rows):
                self.score_row(row, scale * self.downdates[row])
                if self.k:
                    self.truncate()
                if self.kept is None:
                    self.record(shrinkage, row, &self.scores[0])
                else:
                    memcpy(&self.kept[row, 0], &self.scores[0], g * sizeof(double))
        return 0

    cdef void score_row(self, Py_ssize_t row, double a) noexcept nogil:
        """Writes the row's left-out log likelihoods to `scores`, by the module's formula."""
        cdef Py_ssize_t g = self.n_classes, own = self.codes[row], j
        cdef const double *with_row = &self.products[row * g]
        cdef const double *with_own = &self.products[self.own_column[row] * g]
        cdef const double *lengths = &self.norms[self.n_columns]
        cdef double *scores = &self.scores[0]
        cdef double h = self.norms[row], kappa = self.kappas[row], along, apart
        cdef double gain = a / max(1 - a * h, LEAST_LEFT), own_along = with_row[own]
        cdef double own_length = lengths[own]
        # Less the part that all classes share, h + gain h^2, which may be huge.
        for j in range(g):
            along, apart = own_along - with_row[j], own_length + lengths[j] - 2 * with_own[j]
            scores[j] = -0.5 * (apart + 2 * along + gain * along * (along + 2 * h))
        scores[own] = -0.5 * (kappa * kappa - 1) * h * (1 + gain * h)

    cdef int find_centroids(self, const double *means, Py_ssize_t r) except -1:
        """Sets `centroids`, the means in the k leading components, by the smaller Gram matrix."""
        cdef Py_ssize_t g = self.n_classes, n = min(g, r), k = self.k, i, j
        cdef double[::1] space = np.empty(g * r + n * n + n * k + k)
        cdef double *weighted = &space[0]
        cdef double *gram = weighted + g * r
        cdef double *vectors = gram + n * n
        cdef double *values = vectors + n * k
        cdef double *centroids = &self.centroids[0]
        cdef Eigensolver eigensolver = Eigensolver(n)
        with nogil:
            for j in range(r):
                for i in range(g):
                    weighted[j * g + i] = sqrt(self.shares[i]) * means[j * self.height + i]
            if g <= r:
                gemm(b'N', b'T', g, g, r, 1, weighted, g, weighted, g, 0, gram, g, 1)
            else:
                gemm(b'T', b'N', r, r, g, 1, weighted, g, weighted, g, 0, gram, r, 1)
            eigensolver.leading(gram, n, k, values, vectors)
            if g > r:
                gemm(b'N', b'N', g, k, r, 1, means, self.height, vectors, r, 0, centroids, g, 1)
            for j in range(k):
                self.projected[k + j] = 1 / values[j] if values[j] > 1e-14 * values[0] else 0
                for i in range(g if g <= r else 0):
                    centroids[j * g + i] = (
                        vectors[j * g + i] * sqrt(max(values[j], 0.0) / self.shares[i])
                    )
        return 0

    cdef void truncate(self) noexcept nogil:
        """Regresses the scores on the centroids to place the row, and scores that place."""
        cdef Py_ssize_t g = self.n_classes, k = self.k, i, j
        cdef const double *centroids = &self.centroids[0]
        cdef double *scores = &self.scores[0]
        cdef double place
        for i in range(g):
            scores[i] = self.shares[i] * (scores[i] + 0.5 * self.norms[self.n_columns + i])
        for j in range(k):
            place = 0
            for i in range(g):
                place += scores[i] * centroids[j * g + i]
            self.projected[j] = place * self.projected[k + j]
        for i in range(g):
            scores[i] = 0
        for j in range(k):
            for i in range(g):
                scores[i] += centroids[j * g + i] * (self.projected[j] - centroids[j * g + i] / 2)
