"""The factorisation P M P' = L D L' of a sparse symmetric matrix, and its size before it starts.

SuperLU does the work, with its pivots kept on the diagonal so that its U is D L'. By Sylvester's
law of inertia, M has as many negative eigenvalues as D has negative entries.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu, splu

from .._core.fill import column_counts, widest_separator
from .._runtime.caching import cached_property
from . import Array

_SYMMETRIC = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


class Fill(NamedTuple):
    """The size of a factor L."""

    n_entries: float
    n_updates: float
    """The multiplications that find it: the sum of the squares of its columns' lengths."""


class SparseFactor(NamedTuple):
    """A factorised matrix."""

    lu: Any
    order: Array
    n_negative: int
    """The number of the matrix's negative eigenvalues."""

    def solve(self, block: Array) -> Array:
        """Returns the matrix's inverse times the block."""
        solution = np.empty(block.shape, order="F")
        solution.T[:, self.order] = self.lu.solve(block.T.take(self.order, axis=1).T).T
        return solution


class Elimination:
    """The order in which to eliminate the rows of any matrix within a pattern, and its fill."""

    def __init__(self, pattern: Any) -> None:
        """`pattern` is a symmetric CSR matrix with a whole diagonal. Its values do not matter."""
        self.pattern, self.size = pattern, pattern.shape[0]
        # Minimum degree takes quadratic time on such rows, so they go last, as they do in AMD.
        self._is_dense = np.diff(pattern.indptr) > 10 * math.sqrt(self.size)

    @cached_property
    def guess(self) -> Fill:
        """A low estimate of `fill`, for a hundredth of its cost: a separator fills in wholly."""
        width = widest_separator(self.pattern.indptr, self.pattern.indices, self._is_dense)
        width += int(np.count_nonzero(self._is_dense))
        return Fill(self.pattern.nnz / 2 + float(width) ** 2 / 2, float(width) ** 3 / 3)

    @cached_property
    def fill(self) -> Fill:
        """The exact size of the factor."""
        ordered = self.pattern[self.order][:, self.order]
        counts = column_counts(ordered.indptr, ordered.indices).astype(np.float64)
        return Fill(counts.sum(), np.square(counts).sum())

    @cached_property
    def order(self) -> Array:
        """The rows by multiple minimum degree (Liu, 1985), and then the dense rows.

        SciPy gives that ordering only with a factorisation, so we ask for one that drops all.
        """
        rows = np.flatnonzero(~self._is_dense)
        if len(rows):
            triangle = scipy.sparse.triu(self.pattern[rows][:, rows], format="csr")
            triangle.data = np.zeros(triangle.nnz)
            triangle.setdiag(1)
            settings = {"drop_tol": 1, "fill_factor": 1, "relax": 1, "panel_size": 1} | _SYMMETRIC
            places = spilu(_for_superlu(triangle), permc_spec="MMD_AT_PLUS_A", **settings).perm_c
            rows = rows[np.argsort(places)]
        return np.concatenate([rows, np.flatnonzero(self._is_dense)])

    def factorise(self, matrix: Any) -> SparseFactor | None:
        """Returns the factors, or None if a pivot is zero or the memory runs out."""
        try:
            ordered = _for_superlu(matrix[self.order][:, self.order])
            # Relaxed supernodes would add to the fill that was counted.
            lu = splu(ordered, permc_spec="NATURAL", relax=1, **_SYMMETRIC)
            pivots = lu.U.diagonal()
        except (RuntimeError, MemoryError):
            return None
        for copy in (lu.L, lu.U):  # which SciPy made to show the pivots, and would keep
            copy.data, copy.indices = np.empty(0), np.empty(0, np.intc)
        if not (np.array_equal(lu.perm_r, lu.perm_c) and np.isfinite(pivots).all()):
            return None
        return SparseFactor(lu, self.order, int(np.count_nonzero(pivots < 0)))


def _for_superlu(matrix: Any) -> Any:
    """Returns the transpose of a CSR matrix, in CSC form with 32-bit indices."""
    parts = matrix.data, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    return scipy.sparse.csc_array(parts, shape=matrix.shape)
