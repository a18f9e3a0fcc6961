"""Rows of a CSR matrix, centred implicitly so that they stay sparse."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import scipy.sparse

from .._core.products.sweeps import SparseSweeps
from .._linalg import Array
from .._runtime import threads
from .._runtime.resources import require_memory
from .._runtime.threads import matmul, subtract_product
from .rows import LocalRows, Storage
from .statistics import ClassStatistics


@dataclass(frozen=True, eq=False)
class ImplicitRows:
    """The rows X - means[codes] for a CSR matrix X, kept as those three parts."""

    X: Any
    means: Array
    codes: Array

    def __len__(self) -> int:
        return len(self.codes)

    def toarray(self) -> Array:
        """Returns the rows as a dense array, if memory allows."""
        require_memory(
            16 * self.X.shape[0] * self.X.shape[1],
            "A dense copy of {:,} x {:,} sparse entries".format(*self.X.shape),
            "Use FisherLDA or TraceRatioLDA with precompute='auto', or fewer columns.",
        )
        rows = self.X.toarray().astype(np.float64, copy=False)
        rows -= self.means[self.codes]
        return rows

    def scores(self, block: Array) -> Array:
        """Returns the rows times the block."""
        return self.X @ block - matmul(self.means, block)[self.codes]

    def combination(self, scores: Array) -> Array:
        """Returns the transpose of the rows times `scores`."""
        totals = np.zeros((len(self.means), scores.shape[1]))
        np.add.at(totals, self.codes, scores)
        return self.X.T @ scores - matmul(self.means.T, totals)

    def inner_products(self) -> Array:
        """Returns the inner product of every row with every other."""
        with_means = self.X @ self.means.T - matmul(self.means, self.means.T)[self.codes] / 2
        cross = with_means[:, self.codes]
        return (self.X @ self.X.T).toarray() - cross - cross.T


@dataclass(eq=False)
class SparseRows(LocalRows):
    """The rows of a CSR matrix whose indices are valid, sorted and distinct."""

    shared_transpose: list[Any] = field(default_factory=list)
    """Empty, or holds the result of `transposed`."""
    _recentred: tuple[ClassStatistics, "SparseRows", Array] | None = field(default=None, init=False)

    @property
    def storage(self) -> Storage:
        return Storage("sparse", len(self.active), self.n_features, self.X.nnz)

    def statistics(self) -> ClassStatistics:
        moments = self._sweeps().moments()
        return ClassStatistics(*self.class_sizes(), *moments, self.precision, self.has_fractions)

    def product(self, block: Array, statistics: ClassStatistics) -> Array:
        rows, means = self.safely_centred(statistics)
        product, totals = rows._sweeps().product(block, matmul(means, block))
        return subtract_product(product, means.T, totals)

    def gram(self, statistics: ClassStatistics) -> Array:
        rows, means = self.safely_centred(statistics)
        sweeps = rows._sweeps()
        gram = self._symmetric_gram(sweeps.gram)
        # These rows' own class sums, which differ from those of `statistics` in one block of many.
        cross = sweeps.class_sums()[0] - self.class_sizes()[1][:, None] / 2 * means
        gram -= matmul(np.vstack([cross, means]).T, np.vstack([means, cross]))
        return gram

    def power_sums(self, scale: Array, by_class: bool, statistics: ClassStatistics) -> Array:
        return self._sweeps().power_sums(statistics.means, scale, by_class)

    def fourth_moment(self, scale: Array, statistics: ClassStatistics) -> float:
        rows, means = self.safely_centred(statistics)
        return rows._sweeps().fourth_moment(means, scale)

    def centred(self, statistics: ClassStatistics) -> tuple[Array, Array, Array]:
        codes, weights = self._active_labels()
        return ImplicitRows(self.X[self.active], statistics.means, codes).toarray(), codes, weights

    def centred_in(
        self, units: Array, statistics: ClassStatistics
    ) -> tuple[ImplicitRows, Array, Array]:
        (rows, means), (codes, weights) = self.safely_centred(statistics), self._active_labels()
        X = rows.X[self.active]
        X.data = X.data * units[X.indices]
        return ImplicitRows(X, means * units, codes), codes, weights

    def scores(self, block: Array, centre: Array) -> Array:
        X = self.X if self.weights is None else self.X[self.active]
        return X @ block - centre @ block

    def combination(self, scores: Array, centre: Array) -> Array:
        return self.X.T @ scores - np.outer(centre, scores.sum(axis=0))

    def recentred(self, statistics: ClassStatistics) -> tuple[LocalRows, Array]:
        rows, means = self.safely_centred(statistics)
        return rows, means[0]

    def transposed(self) -> Any:
        """Returns X' as a CSR matrix of doubles. Subsets of the rows share it."""
        if not self.shared_transpose:
            self.shared_transpose.append(self.X.T.tocsr().astype(np.float64, copy=False))
        return self.shared_transpose[0]

    def without_empty_columns(self) -> tuple[Self, Array]:
        """Returns the rows on the columns that have an entry, and those columns' indices."""
        X, is_used = self.X, np.zeros(self.n_features, bool)
        is_used[X.indices] = True
        if is_used.all() or not X.nnz:
            return self, np.arange(self.n_features)
        used, places = np.flatnonzero(is_used), is_used.cumsum(dtype=X.indices.dtype) - 1
        X = scipy.sparse.csr_array((X.data, places[X.indices], X.indptr), (X.shape[0], len(used)))
        precision = (
            self.precision[used] if isinstance(self.precision, np.ndarray) else self.precision
        )
        return dataclasses.replace(self, X=X, precision=precision, shared_transpose=[]), used

    def compressed(self, units: Array, may_merge: bool) -> tuple[Self, Any]:
        """Returns the rows X M on fewer columns, and the sparse matrix M = diag(units) Q.

        Q has orthonormal columns that span the scaled rows, so nothing is lost. Empty columns and
        those whose unit is zero are dropped. If `may_merge`, the columns that only one row uses
        merge into one for each such row. The others are sorted with the commonest first, which
        keeps them together in the cache. The transpose that these rows had cached is freed.
        """
        columns, index_type = self.transposed(), self.X.indices.dtype
        counts = np.diff(columns.indptr) * (units > 0)
        is_single = (counts == 1) & may_merge
        shared, singles = np.flatnonzero((counts > 0) & ~is_single), np.flatnonzero(is_single)
        # Short keys sort by radix, and the order of the very commonest does not matter.
        rarities = ~counts[shared].clip(max=np.iinfo(np.uint16).max).astype(np.uint16)
        shared = shared[np.argsort(rarities, kind="stable")]
        kept, entries = columns[shared], columns.indptr[singles]
        kept.data *= np.repeat(units[shared], counts[shared])
        owners, values = columns.indices[entries], columns.data[entries] * units[singles]
        lengths = np.sqrt(np.bincount(owners, values**2))
        merged, places = np.flatnonzero(lengths), len(shared) - 1 + np.cumsum(lengths > 0)
        columns = scipy.sparse.csr_array(
            (
                np.append(kept.data, lengths[merged]),
                np.append(kept.indices, merged).astype(index_type),
                np.append(kept.indptr, kept.nnz + 1 + np.arange(len(merged))).astype(index_type),
            ),
            (len(shared) + len(merged), self.X.shape[0]),
        )
        basis = scipy.sparse.coo_array(
            (
                np.append(units[shared], units[singles] * values / lengths[owners]),
                (np.append(shared, singles), np.append(np.arange(len(shared)), places[owners])),
            ),
            (self.n_features, columns.shape[0]),
        )
        precision = float(np.max(self.precision))
        self.shared_transpose.clear()  # which is as large as X, and no longer needed
        return dataclasses.replace(
            self, X=columns.T.tocsr(), precision=precision, shared_transpose=[columns]
        ), basis.tocsr()

    def _sweeps(self) -> SparseSweeps:
        """Returns the compiled passes over these rows."""
        return SparseSweeps(self.X, self.codes, self.weights, self.n_classes, threads.count())

    def safely_centred(self, statistics: ClassStatistics) -> tuple["SparseRows", Array]:
        """Returns rows, and the means that are still to be taken from them.

        A mean can dwarf the spread only where a class stores the column in all its rows. Those
        entries are then centred outright, in a copy of the values, so that nothing cancels.
        """
        if statistics.near_origin:
            return self, statistics.means
        cached = self._recentred  # read once, since another thread may replace it
        if cached is None or cached[0] is not statistics:
            taken = np.where(self._sweeps().class_sums()[1], statistics.means, 0)
            X = scipy.sparse.csr_array(self.X)
            X.data = X.data - taken[np.repeat(self.codes, np.diff(X.indptr)), X.indices]
            rows = dataclasses.replace(self, X=X, shared_transpose=[])
            cached = self._recentred = statistics, rows, statistics.means - taken
        return cached[1:]
