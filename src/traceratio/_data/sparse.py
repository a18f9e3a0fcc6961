"""Rows of a CSR matrix, centred implicitly so that they stay sparse."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from .. import _threads
from .._caching import cached_property
from .._core import conjugate_gradients
from .._core.sweeps import SparseSweeps
from .._linalg import Array
from .._resources import require_memory
from .._threads import matmul
from .rows import LocalRows, Storage
from .statistics import ClassStatistics

# The largest columns may be in other units, so sizes are judged by those up to this quantile.
_USUAL_COLUMNS = 0.99


@dataclass(frozen=True, eq=False)
class ImplicitRows:
    """The rows X - means[codes] for a CSR matrix X, kept as those three parts."""

    X: Any
    means: Array
    codes: Array

    def __len__(self) -> int:
        return len(self.codes)

    def toarray(self) -> Array:
        require_memory(
            16 * self.X.shape[0] * self.X.shape[1],
            "A dense copy of {:,} x {:,} sparse entries".format(*self.X.shape),
            "Use FisherLDA or TraceRatioLDA with precompute='auto', or fewer columns.",
        )
        rows = self.X.toarray().astype(np.float64, copy=False)
        rows -= self.means[self.codes]
        return rows

    def scores(self, block: Array) -> Array:
        return self.X @ block - matmul(self.means, block)[self.codes]

    def combination(self, scores: Array) -> Array:
        totals = np.zeros((len(self.means), scores.shape[1]))
        np.add.at(totals, self.codes, scores)
        return self.X.T @ scores - matmul(self.means.T, totals)

    def inner_products(self) -> Array:
        """Returns the inner product of every row with every other."""
        with_means = self.X @ self.means.T - matmul(self.means, self.means.T)[self.codes] / 2
        cross = with_means[:, self.codes]
        return (self.X @ self.X.T).toarray() - cross - cross.T


class SparseRows(LocalRows):
    """The rows of a CSR matrix whose indices are valid, sorted and distinct."""

    _recentred: tuple[ClassStatistics, "SparseRows", Array] | None = None

    @property
    def storage(self) -> Storage:
        return Storage("sparse", len(self.active), self.n_features, self.X.nnz)

    def statistics(self) -> ClassStatistics:
        moments = self._sweeps().moments()
        return ClassStatistics(*self.class_sizes(), *moments, self.precision, self.has_fractions)

    def product(self, block: Array, about: ClassStatistics) -> Array:
        rows, means = self._implicit(about)
        product, totals = rows._sweeps().product(block, matmul(means, block))
        result = matmul(means.T, -totals)
        result += product
        return result

    def gram(self, about: ClassStatistics) -> Array:
        rows, means = self._implicit(about)
        sweeps = rows._sweeps()
        gram = self._symmetric_gram(sweeps.gram)
        # These rows' own class sums, which differ from those of `about` in one block of many.
        cross = sweeps.class_sums()[0] - self.class_sizes()[1][:, None] / 2 * means
        gram -= matmul(np.vstack([cross, means]).T, np.vstack([means, cross]))
        return gram

    def power_sums(self, scale: Array, by_class: bool, about: ClassStatistics) -> Array:
        return self._sweeps().power_sums(about.means, scale, by_class)

    def fourth_moment(self, scale: Array, about: ClassStatistics) -> float:
        rows, means = self._implicit(about)
        return rows._sweeps().fourth_moment(means, scale)

    def centred(self, about: ClassStatistics) -> tuple[Array, Array, Array]:
        codes, weights = self._active_labels()
        return ImplicitRows(self.X[self.active], about.means, codes).toarray(), codes, weights

    def centred_in(self, units: Array, about: ClassStatistics) -> tuple[ImplicitRows, Array, Array]:
        (rows, means), (codes, weights) = self._implicit(about), self._active_labels()
        X = rows.X[self.active]
        X.data = X.data * units[X.indices]
        return ImplicitRows(X, means * units, codes), codes, weights

    def scores(self, block: Array, centre: Array) -> Array:
        X = self.X if self.weights is None else self.X[self.active]
        return X @ block - centre @ block

    def combination(self, scores: Array, centre: Array) -> Array:
        return self.X.T @ scores - np.outer(centre, scores.sum(axis=0))

    def recentred(self, about: ClassStatistics) -> tuple[LocalRows, Array]:
        rows, means = self._implicit(about)
        return rows, means[0]

    def ridge_solve(
        self,
        block: Array,
        added: Array | float,
        shifts: Array,
        tolerances: Array,
        max_steps: int,
        about: ClassStatistics,
    ) -> tuple[Array, Array]:
        """Solves (S_W + diag(added) + shifts[c] I) x = block[:, c] by conjugate gradients.

        Each column stops once its residual's norm is within its tolerance. Returns the solutions,
        and the number of passes over X that each took.
        """
        (codes, weights), variances = self.labels(), about.within_variances
        # Jacobi's preconditioner tames the common columns. With fewer rows than columns it would
        # also spread S_W's many zero eigenvalues, unless it stops at a typical nonzero one.
        typical = variances.clip(max=np.quantile(variances, _USUAL_COLUMNS)).sum() / about.n_rows
        return conjugate_gradients.solve(
            *self._implicit(about)[0]._by_rows_and_columns,
            codes,
            weights / about.total_weight,
            variances.clip(typical),
            np.full(self.n_features, added),
            shifts,
            np.asfortranarray(block),
            tolerances,
            max_steps,
            _threads.count(),
        )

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
        return dataclasses.replace(self, X=X, precision=precision), used

    def compressed(self, units: Array, may_merge: bool) -> tuple[Self, Any]:
        """Returns the rows X M on fewer columns, and the sparse matrix M = diag(units) Q.

        Q has orthonormal columns that span the scaled rows, so nothing is lost. Columns whose unit
        is zero go, and the columns that only one row uses merge into one for each such row. The
        others are sorted with the commonest first, which keeps them together in the cache.
        """
        X = self.X
        counts = np.bincount(X.indices, minlength=self.n_features) * (units > 0)
        shared = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts > may_merge)]
        entries = np.flatnonzero(((counts == 1) & may_merge)[X.indices])
        singles = X.indices[entries]
        owners = np.unique(X.indptr.searchsorted(entries, "right"), return_inverse=True)[1]
        values = X.data[entries] * units[singles]
        lengths = np.sqrt(np.bincount(owners, values**2))
        places = np.append(shared, singles), np.append(np.arange(len(shared)), len(shared) + owners)
        basis = scipy.sparse.csr_array(
            (
                np.append(units[shared], units[singles] * values / lengths[owners]),
                tuple(indices.astype(X.indices.dtype) for indices in places),
            ),
            (self.n_features, len(shared) + len(lengths)),
        )
        X = (X @ basis).tocsc().tocsr()  # two transpositions sort the indices in linear time
        return dataclasses.replace(self, X=X, precision=float(np.max(self.precision))), basis

    @cached_property
    def _by_rows_and_columns(self) -> tuple[Any, Any]:
        X = self.X.astype(np.float64, copy=False)
        return X, X.T.tocsr()

    def _sweeps(self) -> SparseSweeps:
        return SparseSweeps(self.X, self.codes, self.weights, self.n_classes, _threads.count())

    def _implicit(self, about: ClassStatistics) -> tuple["SparseRows", Array]:
        """Returns rows, and the means that are still to be taken from them.

        A mean can dwarf the spread only where a class stores the column in all its rows. Those
        entries are then centred outright, in a copy of the values, so that nothing cancels.
        """
        if about.near_origin:
            return self, about.means
        if self._recentred is None or self._recentred[0] is not about:
            taken = np.where(self._sweeps().class_sums()[1], about.means, 0)
            X = scipy.sparse.csr_array(self.X)
            X.data = X.data - taken[np.repeat(self.codes, np.diff(X.indptr)), X.indices]
            self._recentred = about, dataclasses.replace(self, X=X), about.means - taken
        return self._recentred[1:]
