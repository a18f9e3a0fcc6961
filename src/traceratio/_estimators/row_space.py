"""Coordinates for the directions in which some rows vary.

A shrunk denominator is smallest where the data do not vary, so a trace ratio would otherwise
spend components on constant columns, collinear columns and whatever lies outside the rows' span.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.subspace.canonical import fix_signs
from .._data import labelled_rows
from .._data.basis import RowBasis
from .._linalg import Array
from .._linalg.null_space import null_space
from .._operators.within import is_wide
from .._runtime import threads
from .._runtime.resources import SMALL_GRAM

# Up to this size, a Gram matrix is worth forming if it has no more entries than X stores.
_LARGE_GRAM = 4096


@dataclass(frozen=True, eq=False)
class RowSpace:
    """The rows of X in orthonormal coordinates, which keep the distances within each group."""

    rows: Any
    """An array or a CSR matrix, with a row for each of X's."""
    mean: Array
    """The mean of the rows of X, in X's own columns."""
    null: Array
    """A basis of the null directions that these coordinates still contain."""
    varying: Array
    """Whether each column of X varies."""
    lift: Callable[[Array], Array]
    """Takes vectors from these coordinates to the varying columns."""

    @property
    def rank(self) -> int:
        """The number of directions in which the rows vary."""
        return self.null.shape[0] - self.null.shape[1]

    def components(self, vectors: Array) -> Array:
        """Returns the vectors as rows of weights for X, each with its largest entry positive."""
        lifted = np.zeros((len(self.varying), vectors.shape[1]), order="F")
        with threads.own_pool():
            lifted[self.varying] = self.lift(vectors)
        fix_signs(lifted)
        return lifted.T

    def shrinkage_for(self, added: float) -> float:
        """Returns the shrinkage s that adds `added` times the mean variance of the varying columns.

        The target tr(S) / p is that mean times the share f of columns that vary, so s solves
        s f / (1 - s) = added.
        """
        return float(added / (added + self.varying.mean()))

    def equivalent(self, shrinkage: float) -> tuple[float, float]:
        """Returns s and c such that X's matrix with `shrinkage` is c times that of `rows` with s.

        Both have the same trace, but the target tr(S) / p I divides it by X's p columns in one and
        by the q columns of `rows` in the other. So c = 1 - shrinkage + t and s = t / c, where
        t = shrinkage q / p.
        """
        target = shrinkage * self.rows.shape[1] / len(self.varying)
        scale = 1 - shrinkage + target
        return target / scale, scale


def row_space(X: Any, groups: Array | None = None) -> RowSpace:
    """Returns the space in which the rows of X vary about their group's mean.

    Constant columns are always left out. The other null directions are found from the Gram matrix
    of the smaller side; if both sides are large they stay, and the solver warns if it meets one.
    """
    with threads.own_pool():
        rows, _ = labelled_rows(X, groups, None)
        statistics = rows.statistics()
        statistics.require_in_range()
        mean, varying = statistics.mean, statistics.within_variances > 0
        if not varying.any():
            scope = "" if groups is None else " within each group"
            raise ValueError(f"Every feature of X is constant{scope}, so there is nothing to fit.")
        if not varying.all():
            X = X[:, varying]
            rows, _ = labelled_rows(X, groups, None)
            statistics = rows.statistics()

        n, p = X.shape
        noise = statistics.rounding_variances
        largest_gram = np.clip(np.sqrt(X.size), SMALL_GRAM, _LARGE_GRAM)
        if min(n, p) > largest_gram:
            return RowSpace(X, mean, np.empty((p, 0)), varying, np.asarray)
        if not is_wide(statistics):
            null = null_space(rows.gram(statistics) / n, noise)
            return RowSpace(X, mean, null, varying, np.asarray)
        basis, _ = RowBasis.of_rows(rows, statistics, np.ones(p), False, np.sqrt(noise.sum()))
        reduced = basis.sample(None).rows
        return RowSpace(reduced, mean, np.empty((reduced.shape[1], 0)), varying, basis.lift)
