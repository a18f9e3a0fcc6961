"""Scatter and covariance matrices of rows, as operators."""

from dataclasses import dataclass
from typing import Any, Literal

from scipy.sparse.linalg import LinearOperator

from .. import _threads
from .._data import labelled_rows, naming_columns
from .._data.labels import require_classes
from .._linalg import Array
from .operator import Operator
from .shrinkage import (
    check_amounts,
    diagonal_target,
    estimated_amount,
    regularised,
    with_fixed_amount,
)
from .within import Precompute, WithinScatter, between_operator, check_precompute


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
    with _threads.own_pool(), naming_columns(X):
        rows, classes = labelled_rows(X, y, sample_weight)
        require_classes(classes)
        unshifted = WithinScatter.of(rows, precompute)
        within = _regularised_within(unshifted, alpha, shrinkage)
        between = between_operator(unshifted.statistics)
    total = Operator(
        within.unshifted, within.scale, within.shift, between.factor, between.factor_rank
    )
    means = unshifted.statistics.means.view()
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
    with _threads.own_pool(), naming_columns(X):
        rows, _ = labelled_rows(X, None, sample_weight)
        return _regularised_within(WithinScatter.of(rows, precompute), alpha, shrinkage)


def _regularised_within(
    unshifted: WithinScatter, alpha: float | None, shrinkage: float | str | None
) -> Operator:
    if isinstance(shrinkage, str):
        return regularised(
            unshifted.simplest(), estimated_amount(unshifted), diagonal_target(unshifted.statistics)
        )
    return with_fixed_amount(unshifted.simplest(), alpha, shrinkage)
