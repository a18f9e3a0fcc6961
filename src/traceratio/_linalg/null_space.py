"""The test for null directions: those along which a semidefinite matrix vanishes."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._runtime import threads
from . import Array, rank_cut
from .factorisations import cholesky, pivoted_cholesky, solve_triangular

ITERATE_NOISE = 1e-10
"""An iterate v may be a null direction of S if v'Sv is below this share of v' diag(S) v."""

# A direction v is never taken for a null direction if v'Sv exceeds this share of v' diag(S) v.
CLEAR_SHARE = 1e-6


def null_levels(variances: Array, noise: Array | float = 0.0) -> Array:
    """Returns the t that defines null directions: v is one if v'Sv <= sum_j t_j v_j^2.

    `variances` is the diagonal of the semidefinite S, and `noise` is how much of each entry may
    come from errors in the data. Each feature counts in its own units, so scaling changes nothing.
    """
    # A constant feature has no units of its own.
    variances = np.where(variances > 0, variances, max(variances.max(), 0) or 1)
    rounding = rank_cut(len(variances)) * variances
    return np.maximum(rounding, np.minimum(noise, CLEAR_SHARE * variances))


def has_clear_pivots(factor: Array | None, variances: Array) -> bool:
    """Whether the Cholesky factor of a matrix with this diagonal rules out null directions."""
    return factor is not None and (factor.diagonal() ** 2 / variances).min() > CLEAR_SHARE


def is_clearly_definite(matrix: Array) -> bool:
    """Whether the matrix has no null direction, whatever the noise."""
    return has_clear_pivots(cholesky(matrix), matrix.diagonal())


def null_space(matrix: Array, noise: Array | float = 0.0) -> Array:
    """Returns a basis, not orthonormal, of a semidefinite matrix's null directions.

    `null_levels` defines them and explains `noise`.
    """
    size, variances = len(matrix), matrix.diagonal()
    if is_clearly_definite(matrix):
        return np.empty((size, 0))
    if not variances.max() > 0:
        return np.eye(size)
    lengths = np.sqrt(null_levels(variances, noise)) / math.sqrt(rank_cut(size))
    factor, pivots, triangle = pivoted_cholesky(np.array(matrix, order="F"), lengths)
    independent, dependent = np.split(pivots, [len(triangle)])
    basis = np.zeros((size, len(dependent)))
    if len(dependent):
        basis[dependent] = np.eye(len(dependent))
        with threads.blas_pool(size):
            basis[independent] = -solve_triangular(triangle, factor[dependent].T, transpose=True)
    return basis


def null_directions(
    vectors: Array, times_S: Callable[[Array], Array], variances: Array, noise: Array | float = 0.0
) -> Array:
    """Returns a basis, not orthonormal, of the null directions of S within the span of the vectors.

    `variances` is the diagonal of S, and `null_levels` explains `noise`. The whole span is
    searched, since a null direction may be a combination of vectors with tied eigenvalues. The
    vectors are first made orthonormal in diag(`null_levels`), as cancellation among them would
    magnify the rounding in V'SV.
    """
    roots = np.sqrt(null_levels(variances, noise))[:, None]
    basis = np.linalg.qr(roots * vectors)[0] / roots
    ratios, axes = scipy.linalg.eigh(threads.matmul(basis.T, times_S(basis)))
    return threads.matmul(basis, axes[:, np.abs(ratios) <= 1])
