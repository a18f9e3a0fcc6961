"""The last step of every route: a subspace's ratio, canonical vectors and true residual."""

from libc.math cimport NAN, fabs, isfinite, sqrt
from libc.stdlib cimport free, malloc
from scipy.linalg.cython_lapack cimport dsyev, dsygv, dsygvd

from ..linalg cimport blas_int, check_info, check_size, gemm

import numpy as np

# Entries this close to a vector's largest are tied with it, and the first sets the sign.
cdef double TIE = 0.9999
# Up to this size, QR iteration is as fast as divide and conquer, and keeps small eigenvalues.
cdef Py_ssize_t SMALL = 64


cdef double largest_entry(const double *x, Py_ssize_t n) noexcept nogil:
    """Returns the largest absolute value in x."""
    cdef double largest = 0
    cdef Py_ssize_t i
    for i in range(n):
        largest = max(largest, fabs(x[i]))
    return largest


cdef double fix_sign(double *vector, Py_ssize_t p) noexcept nogil:
    cdef double tied = TIE * largest_entry(vector, p)
    cdef Py_ssize_t i = 0
    while i < p - 1 and fabs(vector[i]) < tied:
        i += 1
    if not vector[i] < 0:
        return 1
    for i in range(p):
        vector[i] = -vector[i]
    return -1


def fix_signs(double[::1, :] vectors):
    """Makes the largest entry of each column positive, and returns what it multiplied each by."""
    return [fix_sign(&vectors[0, j], vectors.shape[0]) for j in range(vectors.shape[1])]


cdef double spectral_norm(double *R, Py_ssize_t p, blas_int k, int threads) except? -1 nogil:
    """Returns the spectral norm of the p x k matrix R, or NaN unless it is finite. Destroys R."""
    cdef double unit = max(largest_entry(R, p * k), 1e-300), total = 0
    cdef blas_int lwork = (8 if k <= SMALL else 40) * k, info = 0
    cdef Py_ssize_t i, size = k
    for i in range(p * k):
        R[i] /= unit
        total += R[i]
    if not isfinite(total):
        return NAN
    cdef double *G = <double *>malloc((size * (size + 1) + lwork) * sizeof(double))
    if not G:
        with gil:
            raise MemoryError()
    cdef double *ascending = G + size * size
    gemm(b'T', b'N', k, k, p, 1, R, p, R, p, 0, G, k, threads)
    dsyev("N", "L", &k, G, &k, ascending, ascending + k, &lwork, &info)
    total = ascending[k - 1]
    free(G)
    check_info(info, "dsyev")
    return unit * sqrt(max(total, 0.0))


cdef int solve_pencil(double *H, double *G, blas_int n, double *ascending) except -1 nogil:
    """Solves H z = lambda G z. The eigenvalues go to `ascending`, and the vectors replace H."""
    cdef Py_ssize_t size = n
    cdef blas_int kind = 1, info, liwork = 3 + 5 * n
    cdef blas_int lwork = 8 * n if n <= SMALL else 2 * size * (size + 20)
    cdef double *work = <double *>malloc((<Py_ssize_t>lwork + liwork) * sizeof(double))
    if not work:
        with gil:
            raise MemoryError()
    if n <= SMALL:
        dsygv(&kind, "V", "L", &n, H, &n, G, &n, ascending, work, &lwork, &info)
    else:
        dsygvd(&kind, "V", "L", &n, H, &n, G, &n, ascending, work, &lwork,
               <blas_int *>(work + lwork), &liwork, &info)
    free(work)
    return check_info(info, "dsygv")


def pencil_residual(const double[:, :] AV, const double[:, :] BV, const double[:] values,
                    int threads):
    """Returns the spectral norm of AV - BV diag(values)."""
    cdef Py_ssize_t p = AV.shape[0], k = AV.shape[1], i, j
    check_size(p)
    if BV.shape[0] != p or not BV.shape[1] == values.shape[0] == k > 0:
        raise ValueError("The images do not match the values.")
    cdef double[::1] R = np.empty(p * k)
    cdef double norm
    with nogil:
        for j in range(k):
            for i in range(p):
                R[j * p + i] = AV[i, j] - values[j] * BV[i, j]
        norm = spectral_norm(&R[0], p, k, threads)
    return norm


def canonical_form(const double[::1, :] V, const double[::1, :] AV, const double[::1, :] BV,
                   const double[::1, :] NV, int threads):
    """Returns the Ritz vectors on V's span, rho, the Ritz values and the residual's norm.

    They are those of A - rho B in the metric N. Without BV, rho is 0. Returns None if a product is
    not finite.
    """
    cdef Py_ssize_t p = V.shape[0], k = V.shape[1], i, j
    check_size(max(p, 2 * k * (k + 20)))
    if not (AV.shape[0] == NV.shape[0] == p and AV.shape[1] == NV.shape[1] == k) or (
        BV is not None and (BV.shape[0] != p or BV.shape[1] != k)
    ):
        raise ValueError("The images do not match the vectors.")
    vectors, values = np.empty((p, k), order="F"), np.empty(k)
    cdef double[::1, :] X = vectors
    cdef double[::1] theta = values, space = np.zeros(k * (p + 3 * k + 1))
    cdef double *R = &space[0]
    cdef double *H = R + p * k
    cdef double *G = H + k * k
    cdef double *Z = G + k * k
    cdef double *ascending = Z + k * k
    cdef double rho = 0, numerator = 0, denominator = 0, norm, total = 0
    with nogil:
        gemm(b'T', b'N', k, k, p, 1, &V[0, 0], p, &AV[0, 0], p, 0, H, k, threads)
        if BV is not None:
            gemm(b'T', b'N', k, k, p, 1, &V[0, 0], p, &BV[0, 0], p, 0, G, k, threads)
            for j in range(k):
                numerator += H[j * k + j]
                denominator += G[j * k + j]
            rho = numerator / denominator
            for i in range(k * k):
                H[i] -= rho * G[i]
        gemm(b'T', b'N', k, k, p, 1, &V[0, 0], p, &NV[0, 0], p, 0, G, k, threads)
        for i in range(k * k):
            total += H[i] + G[i]
    if not isfinite(total):
        return None
    with nogil:
        solve_pencil(H, G, k, ascending)
        for j in range(k):
            theta[j] = ascending[k - 1 - j]
            for i in range(k):
                Z[j * k + i] = H[(k - 1 - j) * k + i]
                G[j * k + i] = Z[j * k + i] * theta[j]
        gemm(b'N', b'N', p, k, k, 1, &V[0, 0], p, Z, k, 0, &X[0, 0], p, threads)
        for j in range(k):
            fix_sign(&X[0, j], p)
        gemm(b'N', b'N', p, k, k, 1, &AV[0, 0], p, Z, k, 0, R, p, threads)
        if BV is not None:
            gemm(b'N', b'N', p, k, k, -rho, &BV[0, 0], p, Z, k, 1, R, p, threads)
        gemm(b'N', b'N', p, k, k, -1, &NV[0, 0], p, G, k, 1, R, p, threads)
        norm = spectral_norm(R, p, k, threads)
    return vectors, rho, values, norm
