"""Sums of sparse symmetric matrices, and their factors L D L', whose size is known beforehand."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu

from .._core.sparse.csr import Csr
from .._core.sparse.fill import elimination_tree, widest_separator
from .._core.sparse.ldl import Factor, Supernodes
from .._runtime import resources, threads
from .._runtime.caching import cached_property
from . import Array

# The most rows and entries that a matrix may have before SuperLU's 32-bit counts overflow.
_MOST_ROWS, _MOST_ENTRIES = 11_000_000, 70_000_000
# The most bytes that SuperLU's ordering takes per row, and per entry.
_ORDERING_BYTES = 400, 60


class Fill(NamedTuple):
    """The size of a factor L."""

    n_entries: float
    n_updates: float
    """The multiplications needed to compute L: the sum of its squared column counts."""
    n_bytes: float


class SparseSum:
    """The linear combinations of some CSR matrices, as a diagonal and the values on one pattern."""

    def __init__(self, matrices: Sequence[Any]) -> None:
        self.size, self._diagonals = matrices[0].shape[0], [M.diagonal() for M in matrices]
        parts = {
            index: M - scipy.sparse.diags_array(diagonal, format="csr")
            for index, (M, diagonal) in enumerate(zip(matrices, self._diagonals, strict=True))
            if np.count_nonzero(M.data) > np.count_nonzero(diagonal)
        }
        self.pattern, *others = parts.values() or [scipy.sparse.csr_array(matrices[0].shape)]
        """A CSR matrix with an entry wherever one of the matrices has one off its diagonal."""
        if others:
            self.pattern = sum(map(abs, others), abs(self.pattern))
            for M in (self.pattern, *parts.values()):
                M.sort_indices()
            # SciPy drops the zeros of a sum, so an imaginary part holds their places.
            parts = {index: (M + 1j * self.pattern).real for index, M in parts.items()}
        self._values = {index: M.data for index, M in parts.items()}

    def combination(self, weights: Sequence[float]) -> tuple[Array, Array]:
        """Returns the values on the pattern, and the diagonal, of the sum with these weights."""
        values = _weighted_sum([(weights[i], M) for i, M in self._values.items()] or [(0, [])])
        return values, _weighted_sum(list(zip(weights, self._diagonals, strict=True)))


def _weighted_sum(terms: list[tuple[float, Any]]) -> Array:
    total = np.multiply(*terms[0])
    for weight, term in terms[1:]:
        total += weight * term
    return total


class Elimination:
    """The order in which to eliminate the rows of any matrix on a pattern, and its fill."""

    def __init__(self, pattern: Any) -> None:
        """`pattern` is a symmetric CSR matrix without a diagonal. Its values do not matter."""
        self.pattern, self.size = pattern, pattern.shape[0]
        # Minimum degree takes quadratic time on hubs, so they go last, as they do in AMD.
        longest = max(math.sqrt(self.size), 10 * pattern.nnz / self.size)
        self._is_hub = np.diff(pattern.indptr) > longest

    @cached_property
    def guess(self) -> Fill:
        """A low estimate of `fill`, for a hundredth of its cost.

        It takes L to be the pattern plus one dense triangle, for the widest separator and the hubs
        (rows of very high degree).
        """
        width = widest_separator(self.pattern.indptr, self.pattern.indices, self._is_hub)
        width += int(np.count_nonzero(self._is_hub))
        n_entries = self.size + self.pattern.nnz / 2 + float(width) ** 2 / 2
        return Fill(n_entries, float(width) ** 3 / 3, 8 * n_entries)

    @cached_property
    def fill(self) -> Fill:
        """The exact size of the factor, or infinity if the pattern is too large to order."""
        if (order := self._order()) is None:
            return Fill(math.inf, math.inf, math.inf)
        tree = elimination_tree(self.pattern.indptr, self.pattern.indices, order)
        self._supernodes, counts = Supernodes(*tree), tree[2].astype(np.float64)
        return Fill(counts.sum(), np.square(counts).sum(), self._supernodes.n_bytes)

    def factorise(self, values: Array, diagonal: Array) -> Factor | None:
        """Returns L D L' for the matrix with these `values` on the pattern and this diagonal.

        It returns None if the pattern is too large to order, or if the factorisation breaks down.
        """
        pattern = self.pattern
        if self.fill.n_bytes == math.inf:
            return None
        matrix = Csr(
            scipy.sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
        )
        factor = Factor(self._supernodes, matrix, matrix, diagonal, threads.count())
        return factor if factor.is_regular else None

    def _order(self) -> Array | None:
        """Returns the rows in multiple minimum degree order (Liu, 1985), with the hubs last.

        It returns None if the pattern is too large for SuperLU or for memory. SciPy gives the
        ordering only with a factorisation, so we ask for an incomplete one that drops every entry.
        """
        size, n_entries = self.size, self.pattern.nnz + self.size
        fits = resources.fits_in_memory(np.dot(_ORDERING_BYTES, (size, n_entries)))
        if size > _MOST_ROWS or n_entries > _MOST_ENTRIES or not fits:
            return None
        rows = np.flatnonzero(~self._is_hub)
        rest = self.pattern if len(rows) == size else self.pattern[rows][:, rows]
        triangle = scipy.sparse.triu(rest, format="csr") + scipy.sparse.eye_array(len(rows))
        entries = np.zeros(triangle.nnz), *map(np.intc, (triangle.indices, triangle.indptr))
        identity = scipy.sparse.csc_array(entries, triangle.shape)
        identity.setdiag(1)
        settings = {"drop_tol": 1, "fill_factor": 1, "relax": 1, "panel_size": 1}
        settings |= {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}  # type: ignore
        try:
            places = spilu(identity, permc_spec="MMD_AT_PLUS_A", **settings).perm_c
        except (MemoryError, RuntimeError, SystemError):  # its ways to run out of memory
            return None
        return np.concatenate([rows[np.argsort(places)], np.flatnonzero(self._is_hub)])
