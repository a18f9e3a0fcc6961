"""Scatter and covariance matrices of rows, as operators."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .. import _threads
from .._data import ClassStatistics, Rows, labelled_rows
from .._typing import Array
from .base import Core, MatrixCore, Operator
from .regularisation import (
    check_amounts,
    diagonal_target,
    estimated_amount,
    regularised,
    with_fixed_amount,
)

Precompute = bool | Literal["auto"]


@dataclass(frozen=True, eq=False, repr=False)
class Scatter:
    """The scatter matrices of labelled rows, as returned by `scatter`.

    Attributes
    ----------
    between, within, total : LinearOperator of shape (p, p)
        S_B, the regularised S_W, and their sum.
    classes : ndarray of shape (g,)
        The sorted labels.
    means : ndarray of shape (g, p)
        The class means, read-only.
    """

    between: LinearOperator
    within: LinearOperator
    total: LinearOperator
    classes: Array
    means: Array

    def __repr__(self) -> str:
        return f"Scatter({len(self.classes)} classes, {self.means.shape[1]} features)"


def scatter(
    X: Any,
    y: Any,
    *,
    alpha: float | None = None,
    shrinkage: float | Literal["auto"] | None = None,
    sample_weight: Any = None,
    precompute: Precompute = "auto",
) -> Scatter:
    """The between-class and within-class scatter matrices of labelled rows, divided by n.

    Parameters
    ----------
    X : array, sparse matrix, data frame or Dask array of shape (n, p)
        Neither copied nor changed. Do not change it while the operators are in use.
    y : array-like of shape (n,)
        Labels of any sortable type.
    alpha : float in [0, 1], optional
        Makes `within` (1 - alpha) S_W + alpha I.
    shrinkage : float in [0, 1] or "auto", optional
        Makes `within` (1 - s) S_W + s tr(S_W) / p I. With "auto", s is estimated and the target
        is the diagonal of S_W, which suits features in different units.
    sample_weight : array-like of shape (n,), optional
        A row of weight w counts as w rows.
    precompute : bool or "auto"
        True forms S_W now, False never forms a p x p matrix, and "auto" lets the solver decide.

    Returns
    -------
    Scatter

    Examples
    --------
    >>> import traceratio as tr
    >>> from sklearn.datasets import load_iris
    >>> S = tr.scatter(*load_iris(return_X_y=True))
    >>> round(tr.trace_ratio(S.between, S.within, 2).rho, 4)
    23.7636
    """
    check_amounts(alpha, shrinkage, ("auto",))
    check_precompute(precompute)
    if y is None:
        raise ValueError("scatter needs labels, but y is None. For unlabelled rows use covariance.")
    with _threads.own_pool():
        rows, classes = labelled_rows(X, y, sample_weight)
        require_classes(classes)
        core = WithinCore.of(rows, precompute)
        within = _regularised_within(core, alpha, shrinkage)
        between = between_operator(core.statistics)
    total = Operator(within.core, within.scale, within.shift, between.factor, between.factor_rank)
    means = core.statistics.means.view()
    means.flags.writeable = False
    return Scatter(between, within, total, classes, means)


def covariance(
    X: Any,
    *,
    alpha: float | None = None,
    shrinkage: float | Literal["auto"] | None = None,
    sample_weight: Any = None,
    precompute: Precompute = "auto",
) -> LinearOperator:
    """The covariance matrix of unlabelled rows, divided by n.

    Parameters
    ----------
    X, alpha, shrinkage, sample_weight, precompute
        As for `scatter`.

    Returns
    -------
    LinearOperator of shape (p, p)

    Examples
    --------
    >>> import traceratio as tr
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> contrast = tr.trace_ratio(tr.covariance(X[y == 2]), tr.covariance(X[y == 0]), 1)
    >>> contrast.vectors.shape
    (4, 1)
    """
    check_amounts(alpha, shrinkage, ("auto",))
    check_precompute(precompute)
    with _threads.own_pool():
        rows, _ = labelled_rows(X, None, sample_weight)
        return _regularised_within(WithinCore.of(rows, precompute), alpha, shrinkage)


class WithinCore(Core):
    """S_W of some rows. Without `rows`, it must be given as `matrix`."""

    semidefinite = is_built_on_rows = True

    def __init__(
        self,
        statistics: ClassStatistics,
        rows: Rows | None,
        may_form: bool = True,
        matrix: Array | None = None,
    ) -> None:
        self.statistics, self.rows, self.may_form = statistics, rows, may_form
        self.size = len(statistics.squares)
        self.is_settled = False
        """Whether products use the formed matrix."""
        if matrix is not None:
            self.settle(matrix)

    @classmethod
    def of(cls, rows: Rows, precompute: Precompute) -> "WithinCore":
        statistics = rows.statistics()
        statistics.require_finite()
        core = cls(statistics, rows, bool(precompute))
        if precompute and precompute != "auto":
            core.settle()
        return core

    def settle(self, matrix: Array | None = None) -> None:
        """From now on, multiplies by S_W itself, which is formed unless it is given."""
        self.formed = self.formed if matrix is None else self._wrap_formed(matrix)
        self.is_settled = True

    @property
    def is_formed(self) -> bool:
        return "formed" in vars(self)

    def simplest(self) -> "WithinCore | MatrixCore":
        return self.formed if self.is_settled else self

    def apply(self, block: Array) -> Array:
        if self.rows is None or self.is_settled:
            return self.formed.apply(block)
        product = self.rows.product(block, self.statistics)
        return np.divide(product, self.statistics.total_weight, order="F")

    def cost(self, width: int) -> float:
        if self.rows is None or self.is_settled:
            return self.formed.cost(width)
        return self.rows.pass_cost(width)

    def max_rank(self) -> int:
        counts = self.statistics.counts
        return min(int(counts.sum() - np.count_nonzero(counts)), self.size)

    def diagonal(self) -> Array:
        return self.statistics.within_variances

    def sample(self, count: int, draw: int = 0) -> Array:
        assert self.rows is not None
        return self.rows.sample(count, draw, self.statistics)

    def n_rows(self) -> int:
        copyable = self.rows is not None and self.rows.may_be_copied
        return int(self.statistics.counts.sum()) if copyable else 0

    def form_cost(self) -> float:
        return 0 if self.rows is None or self.is_settled else self.rows.gram_cost()

    def form(self) -> Array:
        assert self.rows is not None
        matrix = self.rows.gram(self.statistics)
        matrix /= self.statistics.total_weight
        return matrix

    def fourth_moment(self, scale: Array) -> float | None:
        """The mean of (scale . d**2)**2 over the centred rows d, if they are at hand."""
        if self.rows is None:
            return None
        return self.rows.fourth_moment(scale, self.statistics) / self.statistics.total_weight

    def merged_matrix(self, other: "WithinCore") -> Array:
        """S_W of both sets of rows together."""
        mine, theirs = self.statistics, other.statistics
        factor = mine.merging_factor(theirs)
        matrix = _threads.matmul(factor, factor.T)
        matrix += mine.total_weight * self.formed.matrix
        matrix += theirs.total_weight * other.formed.matrix
        matrix /= mine.total_weight + theirs.total_weight
        return matrix


def between_operator(statistics: ClassStatistics) -> Operator:
    factor = statistics.between_factor
    size, n_classes = factor.shape
    rank = int(np.count_nonzero(statistics.weights)) - 1
    if n_classes > 2 * size:
        factor = np.transpose(np.linalg.qr(factor.T, mode="r"))
    return Operator(factor=factor, factor_rank=min(rank, size))


def require_classes(classes: Array) -> None:
    if len(classes) < 2:
        raise ValueError(
            "y has only one class, and there is nothing to discriminate. Give at least two "
            "classes, or use covariance for unlabelled rows."
        )


def check_precompute(precompute: Any) -> None:
    if not (isinstance(precompute, bool | np.bool_) or precompute == "auto"):
        raise ValueError(f"precompute must be True, False or 'auto', not {precompute!r}.")


def _regularised_within(
    core: WithinCore, alpha: float | None, shrinkage: float | str | None
) -> Operator:
    if isinstance(shrinkage, str):
        return regularised(core.simplest(), estimated_amount(core), diagonal_target(core))
    return with_fixed_amount(core.simplest(), alpha, shrinkage)
