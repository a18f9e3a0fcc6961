"""Whitening matrices, with the cut-offs that scikit-learn's solvers use.

A whitener of a covariance C is a T with T'CT = I on the directions that are kept. On those
directions, TT' is the inverse of C.
"""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..._data import ClassStatistics, Rows
from ..._linalg import EPS, Array, inner_products
from ..._linalg.coordinates import Features
from ..._linalg.factorisations import cholesky, pivoted_cholesky
from ..._linalg.span import span_of
from ..._runtime import threads
from ..._runtime.threads import matmul

# Beyond this condition number, a Gram matrix has too few digits left for its least eigenvalues.
_MAX_GRAM_CONDITION = 1e10
# An eigenvalue or a singular value is exact to about this many roundings of the largest.
_ROUNDINGS = 16


def cholesky_whitener(matrix: Array) -> Array | None:
    """Returns a whitener that keeps every direction, or None unless C is positive definite."""
    if (factor := cholesky(matrix)) is None:
        return None
    with threads.blas_pool(len(matrix)):
        inverse = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return np.triu(inverse.T)


def root_whitener(root: Array, least: float = 0.0, share: float = 0.0) -> Array:
    """Returns a whitener of root' root that drops its small eigenvalues.

    Those are the ones up to max(`least`, `share` times the largest), or at the level of rounding.
    """
    whitener = _uncut_whitener(inner_products(root), least, share)
    return _svd_whitener(root, least, share) if whitener is None else whitener


def correlation_whitener(
    pooled: Array, units: Array, least: float, rows: Rows, statistics: ClassStatistics
) -> Array:
    """Returns a whitener of the columns' correlations, without eigenvalues up to `least`.

    These are diag(units) S_W diag(units), where `pooled` is S_W, for the columns whose unit is
    not zero. The rows are read again only if S_W has too few digits to place the cut.
    """
    varies = units > 0
    matrix = (pooled if varies.all() else pooled.T[np.ix_(varies, varies)].T) * units[varies]
    matrix *= units[varies, None]
    if (whitener := _uncut_whitener(matrix, least, 0.0)) is not None:
        return whitener
    with threads.blas_pool(len(matrix)):
        values, vectors = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
    noise = _ROUNDINGS * EPS * values[-1]
    may_be_kept, lacks_digits = values + noise > least, values * _MAX_GRAM_CONDITION < values[-1]
    if not (may_be_kept & lacks_digits).any():
        return vectors[:, values > least] / np.sqrt(values[values > least])
    # Nearly whitened rows are well conditioned, so a second pass recovers the lost digits.
    lengths = np.sqrt(values.clip(noise))
    product = rows.product(Features.of_units(units).lift(vectors / lengths), statistics)
    product = (product * units[:, None])[varies] / statistics.total_weight
    second = matmul((vectors / lengths).T, product)
    with threads.blas_pool(len(matrix)):
        # Below the diagonal, the pass has multiplied the weaker direction of each pair.
        values, rotation = scipy.linalg.eigh(second, lower=True, driver="evd")
    root = matmul((rotation * np.sqrt(values.clip(0))).T, (vectors * lengths).T)
    return _svd_whitener(root, least, 0.0)


def least_squares_whitener(matrix: Array) -> Array:
    """Returns T such that TT' is the pseudo-inverse, cut where LAPACK's least squares cuts."""
    if (whitener := _uncut_whitener(matrix, 0.0, EPS)) is not None:
        return whitener
    # At unit variances, a dependent column cannot be mistaken for one in small units.
    spreads = np.sqrt(matrix.diagonal().clip(0))
    if not spreads.any():
        return np.zeros((len(matrix), 0))
    factor = pivoted_cholesky(np.array(matrix, order="F"), np.where(spreads > 0, spreads, 1))[0]
    span = span_of(factor.T)
    return span.lift(root_whitener(span.coordinates, share=EPS))


def singular_pairs(matrix: Array) -> tuple[Array, Array]:
    """Returns the singular values, and the right singular vectors as columns."""
    with threads.blas_pool(min(matrix.shape)):
        if len(matrix) > 2 * matrix.shape[1]:
            matrix = scipy.linalg.qr(matrix, mode="raw", check_finite=False)[1]
        vectors, values, _ = scipy.linalg.svd(matrix.T, full_matrices=False, check_finite=False)
    return values, vectors


def _uncut_whitener(matrix: Array, least: float, share: float) -> Array | None:
    """Returns the Cholesky whitener, or None if it does not exist or may be inaccurate.

    It is also None if an eigenvalue may be at most `least`, or `share` times the largest. Both
    tests use bounds, so they may reject a whitener that would have served.
    """
    if (whitener := cholesky_whitener(matrix)) is None:
        return None
    # This is the diagonal of the inverse, whose sum bounds the reciprocal of the least eigenvalue.
    precisions = np.einsum("ij,ij->i", whitener, whitener)
    is_resolved = precisions @ matrix.diagonal() < _MAX_GRAM_CONDITION
    is_whole = precisions.sum() * max(least, share * matrix.trace()) < 1
    return whitener if is_resolved and is_whole else None


def _svd_whitener(root: Array, least: float, share: float) -> Array:
    """Returns `root_whitener` as V / s, from the SVD root = U diag(s) V'."""
    values, vectors = singular_pairs(root)
    rounding = (root.shape[1] + _ROUNDINGS) * EPS
    kept = values > max(np.sqrt(least), max(np.sqrt(share), rounding) * values[0])
    return vectors[:, kept] / values[kept]
