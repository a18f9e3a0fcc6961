"""For a covariance C, a T with T'CT = I on the directions that are kept; TT' inverts C there."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ... import _threads
from ..._linalg import EPS, Array, inner_products
from ..._span import span_of
from ..._threads import matmul

# Beyond this condition number, a Gram matrix has too few digits left for its least eigenvalues.
_GRAM_RANGE = 1e10


def cholesky_whitener(matrix: Array) -> Array | None:
    """None unless the matrix is positive definite."""
    with _threads.blas_pool(len(matrix)):
        factor, info = lapack.dpotrf(matrix)
        return None if info else lapack.dtrtri(factor, overwrite_c=True)[0]


def root_whitener(root: Array, least: float = 0.0, share: float = 0.0) -> Array:
    """For root' root, without eigenvalues up to `least`, or up to this share of the largest."""
    whitener = _if_nothing_is_cut(inner_products(root), least, share)
    return _by_svd(root, least, share) if whitener is None else whitener


def correlation_whitener(matrix: Array, least: float, exact: Callable[[Array], Array]) -> Array:
    """Without eigenvalues up to `least`. `exact` multiplies by the matrix, from the rows."""
    if (whitener := _if_nothing_is_cut(matrix, least, 0.0)) is not None:
        return whitener
    with _threads.blas_pool(len(matrix)):
        values, vectors = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
    noise = 16 * EPS * values[-1]
    if not ((values + noise > least) & (values * _GRAM_RANGE < values[-1])).any():
        return vectors[:, values > least] / np.sqrt(values[values > least])
    # Nearly whitened rows are well conditioned, so a second pass recovers the lost digits.
    lengths = np.sqrt(values.clip(noise))
    second = matmul((vectors / lengths).T, exact(vectors / lengths))
    with _threads.blas_pool(len(matrix)):
        # Below the diagonal, the pass has multiplied the weaker direction of each pair.
        values, rotation = scipy.linalg.eigh(second, lower=True, driver="evd")
    root = matmul((rotation * np.sqrt(values.clip(0))).T, (vectors * lengths).T)
    return _by_svd(root, least, 0.0)


def least_squares_whitener(matrix: Array) -> Array:
    """TT' is the pseudo-inverse, cut where LAPACK's least squares cuts."""
    if (whitener := _if_nothing_is_cut(matrix, 0.0, EPS)) is not None:
        return whitener
    # At unit variances, a dependent column cannot be mistaken for one in small units.
    spreads = np.sqrt(matrix.diagonal().clip(0))
    if not spreads.any():
        return np.zeros((len(matrix), 0))
    units = 1 / np.where(spreads > 0, spreads, np.inf)
    with _threads.blas_pool(len(matrix)):
        factor, pivots, rank, _ = lapack.dpstrf(
            matrix * units * units[:, None], tol=8 * (len(matrix) + 16) * EPS
        )
    span = span_of(np.triu(factor[:rank])[:, np.argsort(pivots)] * spreads)
    return span.lift(root_whitener(span.coordinates, share=EPS))


def singular_pairs(matrix: Array) -> tuple[Array, Array]:
    """The singular values, and the right vectors as columns."""
    with _threads.blas_pool(min(matrix.shape)):
        if len(matrix) > 2 * matrix.shape[1]:
            matrix = scipy.linalg.qr(matrix, mode="raw", check_finite=False)[1]
        vectors, values, _ = scipy.linalg.svd(matrix.T, full_matrices=False, check_finite=False)
    return values, vectors


def _if_nothing_is_cut(matrix: Array, least: float, share: float) -> Array | None:
    if (whitener := cholesky_whitener(matrix)) is None:
        return None
    # The diagonal of the inverse. Its sum bounds the reciprocal of the least eigenvalue.
    precisions = np.einsum("ij,ij->i", whitener, whitener)
    is_resolved = precisions @ matrix.diagonal() < _GRAM_RANGE
    is_whole = precisions.sum() * max(least, share * matrix.trace()) < 1
    return whitener if is_resolved and is_whole else None


def _by_svd(root: Array, least: float, share: float) -> Array:
    values, vectors = singular_pairs(root)
    rounding = (root.shape[1] + 16) * EPS
    kept = values > max(np.sqrt(least), max(np.sqrt(share), rounding) * values[0])
    return vectors[:, kept] / values[kept]
