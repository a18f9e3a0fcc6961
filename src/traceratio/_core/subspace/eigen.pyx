"""The leading eigenpairs of a symmetric matrix, on a workspace allocated once."""

from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, frexp, ldexp
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dsyr2k
from scipy.linalg.cython_lapack cimport (
    dgtsv, dlatrd, dormtr, dstedc, dstein, dsteqr, dsterf, dsytd2,
)

from ..linalg cimport blas_int, check_info, check_size

import numpy as np

cdef enum:
    # Columns reduced at a time, and the size below which blocking does not pay.
    BLOCK = 32
    UNBLOCKED = 96
    # The workspace holds these vectors, then scratch space.
    DIAGONAL = 0
    OFF_DIAGONAL = 1
    REFLECTORS = 2
    SPECTRUM = 3
    SCRATCH = 4
    SCRATCH_VECTORS = 64
    SCRATCH_EXTRA = 4224


cdef inline double *part(Eigensolver self, int which) noexcept nogil:
    """Returns one of the workspace's vectors, such as DIAGONAL."""
    return &self.reals[which * self.capacity]


def leading_eigenpairs(double[::1, :] matrix, Py_ssize_t count):
    """Returns `count` eigenvalues, largest first, and their vectors.

    It reads and destroys the matrix's lower triangle.
    """
    cdef Py_ssize_t n = matrix.shape[0]
    if matrix.shape[1] != n or not 1 <= count <= n:
        raise ValueError("Expected a square matrix with at least `count` rows.")
    values, vectors = np.empty(count), np.empty((n, count), order="F")
    cdef double[::1] theta = values
    cdef double[::1, :] Z = vectors
    cdef Eigensolver solver = Eigensolver(n)
    with nogil:
        solver.leading(&matrix[0, 0], n, count, &theta[0], &Z[0, 0])
    return values, vectors


cdef class Eigensolver:
    """A symmetric eigensolver for matrices of up to `capacity` rows.

    With `graded`, it keeps the small eigenvalues of a matrix whose entries fall down the diagonal.
    """

    def __cinit__(self, Py_ssize_t capacity, bint graded=False):
        check_size(capacity * (capacity + 5))
        self.capacity, self.graded = capacity, graded
        self.reals = np.empty((SCRATCH + SCRATCH_VECTORS) * capacity + SCRATCH_EXTRA)
        self.integers = <blas_int *>malloc((5 * capacity + 3) * sizeof(blas_int))
        if not self.integers:
            raise MemoryError()

    def __dealloc__(self):
        free(self.integers)

    cdef int leading(self, double *matrix, Py_ssize_t n, Py_ssize_t count, double *values,
                     double *vectors) except -1 nogil:
        """Writes `count` eigenvalues, largest first, and their vectors, which have n rows.

        It reads and destroys the matrix's lower triangle.
        """
        cdef Py_ssize_t j
        self.reduce(matrix, n)
        if self.graded or 2 * count > n or not self.inverse_iteration(n, count, values, vectors):
            self.full_spectrum(n, count, values, vectors)
        for j in range(count):
            values[j] = ldexp(values[j], self.exponent)
        return self.reflect(b'N', matrix, n, count, vectors)

    cdef bint solve_shifted(self, double *matrix, Py_ssize_t n, Py_ssize_t count,
                            const double *shifts, double *block) except -1 nogil:
        """Applies a multiple of (M - shift)^-1 to each column, from what `leading` left of M."""
        cdef double *lower = part(self, SCRATCH)
        cdef double *middle = lower + n
        cdef double *upper = middle + n
        cdef blas_int size = n, one = 1, info
        cdef Py_ssize_t i, j
        cdef double shift
        self.reflect(b'T', matrix, n, count, block)
        for j in range(count):
            shift = ldexp(shifts[j], -self.exponent) + 1e-12  # off the eigenvalue itself
            for i in range(n):
                lower[i] = upper[i] = part(self, OFF_DIAGONAL)[i]
                middle[i] = part(self, DIAGONAL)[i] - shift
            dgtsv(&size, &one, lower, middle, upper, block + j * n, &size, &info)
            if info != 0:
                return False
        self.reflect(b'N', matrix, n, count, block)
        return True

    cdef int reflect(self, char op, double *matrix, blas_int n, blas_int count,
                     double *block) except -1 nogil:
        """Multiplies the block in place by the Q of `reduce`, or by Q' if `op` is 'T'."""
        cdef blas_int info, lwork = SCRATCH_VECTORS * self.capacity + SCRATCH_EXTRA
        if n <= UNBLOCKED:
            lwork = count  # too little for the blocked code, whose set-up costs more here
        dormtr("L", "L", &op, &n, &count, matrix, &n, part(self, REFLECTORS), block, &n,
               part(self, SCRATCH), &lwork, &info)
        return check_info(info, "dormtr")

    cdef double largest(self, double *matrix, Py_ssize_t n) except? -1 nogil:
        """Returns the spectral norm. Destroys the lower triangle."""
        cdef blas_int size = n, info
        cdef double *values = part(self, DIAGONAL)
        self.reduce(matrix, size)
        dsterf(&size, values, part(self, OFF_DIAGONAL), &info)
        check_info(info, "dsterf")
        return ldexp(max(fabs(values[0]), fabs(values[n - 1])), self.exponent)

    cdef int reduce(self, double *matrix, blas_int n) except -1 nogil:
        """Reduces the matrix to tridiagonal form Q'MQ, divided by 2**exponent.

        Panel by panel rather than by dsytrd, so that Ctrl-C need not wait for it.
        """
        cdef double *d = part(self, DIAGONAL)
        cdef double *e = part(self, OFF_DIAGONAL)
        cdef double *tau = part(self, REFLECTORS)
        cdef double *w = part(self, SCRATCH)
        cdef double *corner = matrix
        cdef Py_ssize_t stride = n, done = 0, i
        cdef blas_int left = n, block = BLOCK, info
        cdef double one = 1, minus_one = -1, size = 0
        while left > UNBLOCKED:
            dlatrd("L", &left, &block, corner, &n, e + done, tau + done, w, &n)
            left -= block
            dsyr2k("L", "N", &left, &block, &minus_one, corner + block, &n, w + block, &n, &one,
                   corner + block * (stride + 1), &n)
            for i in range(block):
                d[done + i] = corner[i * (stride + 1)]
            done += block
            corner += block * (stride + 1)
            if left > 1000:
                with gil:
                    PyErr_CheckSignals()
        dsytd2("L", &left, corner, &n, d + done, e + done, tau + done, &info)
        check_info(info, "dsytd2")
        e[n - 1] = 0
        for i in range(n):
            size = max(size, fabs(d[i]), fabs(e[i]))
        frexp(size, &self.exponent)
        self.exponent = max(self.exponent, -1000)
        size = ldexp(1, -self.exponent)
        for i in range(n):
            d[i] *= size
            e[i] *= size
        return 0

    cdef bint inverse_iteration(self, blas_int n, blas_int count, double *values,
                                double *vectors) noexcept nogil:
        """Writes a few leading pairs of the tridiagonal form. False if a cluster spoilt them."""
        cdef double *d = part(self, DIAGONAL)
        cdef double *e = part(self, OFF_DIAGONAL)
        cdef double *spectrum = part(self, SPECTRUM)
        cdef double *work = part(self, SCRATCH)
        cdef blas_int *blocks = self.integers
        cdef blas_int info, end = n
        cdef Py_ssize_t i, j
        cdef double *x
        cdef double *y
        cdef double error
        memcpy(spectrum, d, n * sizeof(double))
        memcpy(work, e, n * sizeof(double))
        dsterf(&n, spectrum, work, &info)
        if info != 0:
            return False
        for j in range(count):
            blocks[j], values[j] = 1, spectrum[n - 1 - j]
        dstein(&n, d, e, &count, spectrum + n - count, blocks, &end, vectors, &n, work,
               blocks + n, blocks + 2 * n, &info)
        if info != 0:
            return False
        for j in range(count // 2):
            x, y = vectors + j * n, vectors + (count - 1 - j) * n
            for i in range(n):
                x[i], y[i] = y[i], x[i]
        for j in range(count):
            x = vectors + j * n
            for i in range(n):
                error = (d[i] - values[j]) * x[i]
                if i > 0:
                    error += e[i - 1] * x[i - 1]
                if i < n - 1:
                    error += e[i] * x[i + 1]
                if not fabs(error) <= 32 * DBL_EPSILON:
                    return False
        return True

    cdef int full_spectrum(self, blas_int n, blas_int count, double *values,
                           double *vectors) except -1 nogil:
        """Writes the leading pairs of the tridiagonal form, by finding all of them."""
        cdef double *d = part(self, SPECTRUM)
        cdef double *e = part(self, SCRATCH)
        cdef Py_ssize_t size = n, j
        cdef blas_int lwork = 1 + size * (size + 4), liwork = 3 + 5 * n, info
        cdef double *basis = <double *>malloc((size * size + lwork) * sizeof(double))
        if not basis:
            with gil:
                raise MemoryError()
        memcpy(d, part(self, DIAGONAL), size * sizeof(double))
        memcpy(e, part(self, OFF_DIAGONAL), size * sizeof(double))
        if self.graded:
            dsteqr("I", &n, d, e, basis, &n, basis + size * size, &info)
        else:
            dstedc("I", &n, d, e, basis, &n, basis + size * size, &lwork, self.integers, &liwork,
                   &info)
        for j in range(count):
            values[j] = d[n - 1 - j]
            memcpy(vectors + j * size, basis + (size - 1 - j) * size, size * sizeof(double))
        free(basis)
        return check_info(info, "dsteqr" if self.graded else "dstedc")
