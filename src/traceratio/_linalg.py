"""The LAPACK calls that are made from Python, the rank cut, and the test for null directions."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from . import _threads
from ._core import symmetric
from ._core.linalg import mirror_lower

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
EPS32 = float(np.finfo(np.float32).eps)
TINY = 1e-300
"""Stands in for zero where we divide or take a logarithm."""

# A direction that keeps this share of its features' variance is never taken for a null direction.
_CLEAR_SHARE = 1e-6
# SciPy's BLAS may count the entries of a vector in 32 bits.
_LONGEST_VECTOR = 1 << 30
# A smaller Cholesky factor gains less from BLAS's threads than their spinning costs what follows.
_THREADED_CHOLESKY = 1100
# Columns that are converted to float32 at a time, few enough to stay in the cache.
_PANEL_WIDTH = 64
# A block with rows of up to this many bytes is solved column by column, which spares packing.
_NARROW_BYTES = 20


def frobenius(matrix: Array) -> float:
    """Returns the Frobenius norm, without overflow or underflow in the squares."""
    entries = matrix.ravel("K")
    starts = range(0, len(entries), _LONGEST_VECTOR)
    return math.hypot(*(blas.dnrm2(entries[first : first + _LONGEST_VECTOR]) for first in starts))


def inner_products(columns: Array) -> Array:
    """Returns the Gram matrix of the columns, exactly symmetric."""
    return symmetric.inner_products(columns, _threads.count())


def solve_triangular(factor: Array, block: Array, transpose: bool = False) -> Array:
    """Returns L^-1 block, or L^-T block, for the lower triangle L of `factor`."""
    return blas.dtrsm(1.0, factor, block, lower=True, trans_a=transpose)


def standard_form(matrix: Array, factor: Array) -> Array:
    """Returns L^-1 matrix L^-T for the lower triangle L of `factor`."""
    with _threads.blas_pool(len(matrix)):
        standard = lapack.dsygst(matrix, factor, lower=True)[0]
    mirror_lower(standard)
    return standard


def cholesky(matrix: Array, overwrite: bool = False) -> Array | None:
    """Returns an array whose lower triangle is the Cholesky factor, or None if there is none.

    It works in the matrix's own precision.
    """
    potrf = lapack.spotrf if matrix.dtype == np.float32 else lapack.dpotrf
    with _threads.blas_pool(len(matrix), _THREADED_CHOLESKY):
        factor, info = potrf(matrix, lower=True, overwrite_a=overwrite, clean=False)
    return None if info else factor


def whitened_rows(rows: Array, factor: Array) -> Array:
    """Returns rows L^-T for the lower triangle L of `factor`, in the precision of that."""
    with _threads.blas_pool(len(factor), _THREADED_CHOLESKY):
        return symmetric.whitened(rows, factor, _threads.own_count())


class Cholesky(NamedTuple):
    """The Cholesky factor of D (matrix + diag(added)) D, where `scale` is the diagonal of D."""

    factor: Array
    scale: Array

    @classmethod
    def in_double(cls, matrix: Array, added: Array | float) -> "Cholesky | None":
        """Factorises in float64. Returns None unless the sum is positive definite."""
        shifted = matrix.copy(order="F")
        np.fill_diagonal(shifted, matrix.diagonal() + added)
        factor = cholesky(shifted, overwrite=True)
        return None if factor is None else cls(factor, np.ones((len(matrix), 1)))

    @classmethod
    def in_single(cls, matrix: Array, added: Array | float) -> "Cholesky | None":
        """Factorises in float32, in half the time and memory. A unit diagonal keeps it in range."""
        diagonal = matrix.diagonal() + added
        if not diagonal.min() > 0:
            return None
        scale, scaled = 1 / np.sqrt(diagonal), np.empty(matrix.shape, np.float32, order="F")
        for first in range(0, len(matrix), _PANEL_WIDTH):
            rows, columns = slice(first, None), slice(first, first + _PANEL_WIDTH)
            scaled[rows, columns] = matrix[rows, columns] * scale[rows, None] * scale[columns]
        np.fill_diagonal(scaled, 1)
        factor = cholesky(scaled, overwrite=True)
        return None if factor is None else cls(factor, scale[:, None])

    def solve(self, block: Array) -> Array:
        """Returns (matrix + diag(added))^-1 block."""
        factor, block = self.factor, block * self.scale
        units = np.abs(block).max(axis=0).clip(TINY)
        block = (block / units).astype(factor.dtype, order="F")
        if block.shape[1] * factor.itemsize > _NARROW_BYTES:
            block = scipy.linalg.cho_solve((factor, True), block, check_finite=False)
        else:
            trsv = blas.get_blas_funcs("trsv", dtype=factor.dtype)
            for column in block.T:
                column[:] = trsv(factor, trsv(factor, column, lower=True), lower=True, trans=True)
        return block * self.scale * units


def rank_cut(size: int) -> float:
    """Returns the level of rounding in the pivots or eigenvalues of a matrix with unit diagonal."""
    return 8 * (size + 16) * EPS


def pivoted_cholesky(gram: Array, lengths: Array) -> tuple[Array, Array, Array]:
    """Returns F with F F' = gram, the order of the pivots, and the triangle of F's pivot rows.

    Pivots are compared once each row and column is divided by its entry of `lengths`, and they
    end at the rank cut. Only the lower triangle of `gram` is read, and it is overwritten.
    """
    with _threads.blas_pool(len(gram)):
        return symmetric.pivoted_factor(gram, lengths, rank_cut(len(gram)))


def least_pivot(gram: Array) -> float:
    """Returns a semidefinite matrix's last pivot, which is near its least nonzero eigenvalue."""
    lengths = np.sqrt(gram.diagonal().clip(0))
    if not lengths.any():
        return np.inf
    triangle = pivoted_cholesky(np.array(gram, order="F"), np.where(lengths > 0, lengths, 1))[2]
    return float(triangle.diagonal().min()) ** 2


def orthonormal_basis(columns: Array) -> Array:
    """Returns an orthonormal basis of the columns' span, whatever their rank and their lengths."""
    sizes = np.abs(columns).max(axis=0, initial=0)
    if not sizes.any():
        return np.empty((len(columns), 0), order="F")
    scaled = columns[:, sizes > 0] / sizes[sizes > 0]
    basis, triangle, _ = scipy.linalg.qr(scaled, mode="economic", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    return np.asfortranarray(basis[:, pivots > rank_cut(len(columns)) * pivots[0]])


def orthonormalised(columns: Array) -> Array:
    """Orthonormalises independent columns by combining them, so small rows keep their digits."""
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    return solve_triangular(triangle.T, columns.T).T


class Complement:
    """Orthonormal coordinates Z for the complement of some independent directions.

    Z is a product of Householder reflectors, and is never formed. Each direction is reflected onto
    a feature of its own, so that features which it does not involve stay unmixed.
    """

    def __init__(self, directions: Array) -> None:
        self._count = directions.shape[1]
        with _threads.blas_pool(len(directions)):
            self._places = scipy.linalg.lu(directions, p_indices=True)[0]
            self._order = np.argsort(self._places)
            self._reflectors = scipy.linalg.qr(directions[self._order], mode="raw")[0]

    def lower(self, block: Array) -> Array:
        """Returns Z' block."""
        return self._reflect("T", block[self._order])[self._count :]

    def lift(self, block: Array) -> Array:
        """Returns Z block."""
        return self._reflect("N", np.pad(block, ((self._count, 0), (0, 0))))[self._places]

    def compress(self, matrix: Array) -> Array:
        """Returns Z' matrix Z for a symmetric matrix."""
        small = np.asfortranarray(self.lower(self.lower(matrix).T))
        mirror_lower(small)
        return small

    def _reflect(self, transpose: str, block: Array) -> Array:
        if not block.size:
            return block
        arguments = "L", transpose, *self._reflectors, np.asfortranarray(block)
        n_work = int(lapack.dormqr(*arguments, -1, overwrite_c=True)[1][0])
        with _threads.blas_pool(len(block)):
            return lapack.dormqr(*arguments, n_work, overwrite_c=True)[0]


def null_levels(variances: Array, noise: Array | float = 0.0) -> Array:
    """Returns the t that defines null directions: v is one if v'Sv <= sum_j t_j v_j^2.

    `variances` is the diagonal of the semidefinite S, and `noise` is how much of each entry may
    come from errors in the data. Each feature counts in its own units, so scaling changes nothing.
    """
    # A constant feature has no units of its own.
    variances = np.where(variances > 0, variances, max(variances.max(), 0) or 1)
    rounding = rank_cut(len(variances)) * variances
    return np.maximum(rounding, np.minimum(noise, _CLEAR_SHARE * variances))


def has_clear_pivots(factor: Array | None, variances: Array) -> bool:
    """Whether the Cholesky factor of a matrix with this diagonal rules out null directions."""
    return factor is not None and (factor.diagonal() ** 2 / variances).min() > _CLEAR_SHARE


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
        with _threads.blas_pool(size):
            basis[independent] = -solve_triangular(triangle, factor[dependent].T, transpose=True)
    return basis


def null_directions(
    vectors: Array, projection: Array, variances: Array, noise: Array | float = 0.0
) -> Array:
    """Returns a basis, not orthonormal, of the null directions of S within the span of V.

    `projection` is V'SV and `variances` is the diagonal of S; `null_levels` explains `noise`.
    Vectors with tied eigenvalues may share a null direction, so it need not be one of them.
    """
    levels = inner_products(np.sqrt(null_levels(variances, noise))[:, None] * vectors)
    scale = 1 / np.sqrt(np.where(levels.diagonal() > 0, levels.diagonal(), 1))
    projection, levels = (M * scale * scale[:, None] for M in (projection, levels))
    levels += rank_cut(len(levels)) * np.eye(len(levels))
    ratios, axes = scipy.linalg.eigh(projection, levels)
    return _threads.matmul(vectors, scale[:, None] * axes[:, np.abs(ratios) <= 1])
