"""Cholesky and QR factors, and solves with them."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from .._core.linalg import mirror_lower
from .._core.products import symmetric
from .._runtime import threads
from . import TINY, Array, rank_cut

JITTER = 1e-10
"""The share of its diagonal that is added to a semidefinite matrix so that it has a factor."""

# The least order at which Cholesky uses BLAS's threads. Below it, they save less time than their
# idle spinning takes from the next step.
_THREADED_CHOLESKY = 1100
# Columns that are converted to float32 at a time, few enough to stay in the cache.
_PANEL_WIDTH = 64
# A block with rows of up to this many bytes is solved column by column, which spares packing.
_NARROW_BYTES = 20


def solve_triangular(factor: Array, block: Array, transpose: bool = False) -> Array:
    """Returns L^-1 block, or L^-T block, for the lower triangle L of `factor`."""
    return blas.dtrsm(1.0, factor, block, lower=True, trans_a=transpose)


def standard_form(matrix: Array, factor: Array) -> Array:
    """Returns L^-1 matrix L^-T for the lower triangle L of `factor`."""
    with threads.blas_pool(len(matrix)):
        standard = lapack.dsygst(matrix, factor, lower=True)[0]
    mirror_lower(standard)
    return standard


def cholesky(matrix: Array, overwrite: bool = False) -> Array | None:
    """Returns an array whose lower triangle is the Cholesky factor, or None if there is none.

    It works in the matrix's own precision.
    """
    potrf = lapack.spotrf if matrix.dtype == np.float32 else lapack.dpotrf
    with threads.blas_pool(len(matrix), _THREADED_CHOLESKY):
        factor, info = potrf(matrix, lower=True, overwrite_a=overwrite, clean=False)
    return None if info else factor


def whitened_rows(rows: Array, factor: Array) -> Array:
    """Returns rows @ L^-T for the lower triangle L of `factor`, in the precision of `factor`."""
    with threads.blas_pool(len(factor), _THREADED_CHOLESKY):
        return symmetric.whitened(rows, factor, threads.own_count())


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
        """Returns the float32 factor of matrix + diag(added), or None unless that is definite.

        It takes half the time and memory. Scaling to a unit diagonal keeps it in range.
        """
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


def pivoted_cholesky(gram: Array, lengths: Array) -> tuple[Array, Array, Array]:
    """Returns F with F F' = gram, the order of the pivots, and the triangle of F's pivot rows.

    Pivots are compared once each row and column is divided by its entry of `lengths`, and they
    end at the rank cut. Only the lower triangle of `gram` is read, and it is overwritten.
    """
    with threads.blas_pool(len(gram)):
        return symmetric.pivoted_factor(gram, lengths, rank_cut(len(gram)))


def least_pivot(gram: Array) -> float:
    """Returns a semidefinite matrix's least nonzero pivot, or infinity for a zero matrix.

    That pivot is a rough estimate of the least nonzero eigenvalue.
    """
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
    triangle, order = scipy.linalg.qr(scaled, mode="raw", pivoting=True)[1:]
    pivots = np.abs(triangle.diagonal())
    rank = np.count_nonzero(pivots > rank_cut(len(columns)) * pivots[0])
    # Householder's basis would lose the digits of small rows, which combining the columns keeps.
    basis = solve_triangular(triangle[:rank, :rank].T, scaled[:, order[:rank]].T).T
    return np.asfortranarray(orthonormalised(basis))


def orthonormalised(columns: Array) -> Array:
    """Orthonormalises independent columns by combining them, so small rows keep their digits."""
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    return solve_triangular(triangle.T, columns.T).T
