"""Rows of a CSR matrix, centred implicitly so that they stay sparse."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from .. import _threads
from .._core.sweeps import SparseSweeps
from .._linalg import Array
from .implicit import ImplicitRows
from .rows import LocalRows, Storage
from .statistics import ClassStatistics

# A class stores a column in all its rows if less than this share of its weight is missing.
_FULL = 1e-12


class SparseRows(LocalRows):
    _recentred: tuple[ClassStatistics, Any, Array] | None = None

    @property
    def storage(self) -> Storage:
        return Storage("sparse", len(self.active), self.n_features, self.X.nnz)

    def statistics(self) -> ClassStatistics:
        counts, weights = self.class_sizes()
        divisor = np.where(counts > 0, weights, 1)[:, None]
        sweeps = self._sweeps(self.X)
        with np.errstate(invalid="ignore", over="ignore"):
            rough = sweeps.moments(None)[0] / divisor
            sums, stored, squares = sweeps.moments(rough)
            absent = self._absent_weight(stored)
            sums = sums - absent * rough
            squares = squares + np.einsum("cj,cj,cj->j", absent, rough, rough)
            squares -= np.einsum("cj,cj->j", sums, sums / divisor)
            means = rough + sums / divisor
        return ClassStatistics(counts, weights, means, squares, self.precision, self.has_fractions)

    def product(self, block: Array, about: ClassStatistics) -> Array:
        X, means = self._implicit(about)
        product, totals = self._sweeps(X).product(block, _threads.matmul(means, block))
        result = _threads.matmul(means.T, -totals)
        result += product
        return result

    def gram(self, about: ClassStatistics) -> Array:
        X, means = self._implicit(about)
        sweeps = self._sweeps(X)
        gram = self._symmetric_gram(sweeps.gram)
        # These rows' own class sums, which differ from those of `about` in one block of many.
        cross = sweeps.moments(None)[0] - self.class_sizes()[1][:, None] / 2 * means
        gram -= _threads.matmul(np.vstack([cross, means]).T, np.vstack([means, cross]))
        return gram

    def fourth_moment(self, scale: Array, about: ClassStatistics) -> float:
        X, means = self._implicit(about)
        return self._sweeps(X).fourth_moment(means, scale)

    def centred(self, about: ClassStatistics) -> tuple[Array, Array, Array]:
        codes, weights = self._active_labels()
        return self.X[self.active].toarray() - about.means[codes], codes, weights

    def centred_in(self, units: Array, about: ClassStatistics) -> tuple[ImplicitRows, Array, Array]:
        (X, means), (codes, weights) = self._implicit(about), self._active_labels()
        X = X[self.active]
        X.data = X.data * units[X.indices]
        return ImplicitRows(X, means * units, codes), codes, weights

    def scores(self, block: Array, centre: Array) -> Array:
        X = self.X if self.weights is None else self.X[self.active]
        return X @ block - centre @ block

    def combination(self, scores: Array, centre: Array) -> Array:
        return self.X.T @ scores - np.outer(centre, scores.sum(axis=0))

    def recentred(self, about: ClassStatistics) -> tuple[LocalRows, Array]:
        X, means = self._implicit(about)
        return dataclasses.replace(self, X=X), means[0]

    def _sweeps(self, X: Any) -> SparseSweeps:
        return SparseSweeps(X, self.codes, self.weights, self.n_classes, _threads.count())

    def _absent_weight(self, stored: Array) -> Array:
        weights = self.class_sizes()[1][:, None]
        absent = weights - stored
        absent[absent <= _FULL * weights] = 0
        return absent

    def _implicit(self, about: ClassStatistics) -> tuple[Any, Array]:
        """The matrix, and the means still to be taken from it.

        A mean can dwarf the spread only where a class stores the column in all its rows. Those
        entries are then centred outright, in a copy of the values, so that nothing cancels.
        """
        if about.near_origin:
            return self.X, about.means
        if self._recentred is None or self._recentred[0] is not about:
            full = self._absent_weight(self._sweeps(self.X).moments(None)[1]) == 0
            taken = np.where(full, about.means, 0)
            X = scipy.sparse.csr_array(self.X)
            X.data = X.data - taken[np.repeat(self.codes, np.diff(X.indptr)), X.indices]
            self._recentred = about, X, about.means - taken
        return self._recentred[1:]
