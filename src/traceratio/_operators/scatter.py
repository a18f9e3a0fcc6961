"""Scatter and covariance matrices of rows, as operators."""

from dataclasses import dataclass
from typing import Any, Literal

from scipy.sparse.linalg import LinearOperator

from .._data import labelled_rows, naming_columns
from .._data.labels import require_classes
from .._linalg import Array
from .._runtime import threads
from .operator import Operator
from .shrinkage import (
    check_shrinkage,
    diagonal_target,
    estimated_shrinkage,
    regularised,
    with_fixed_shrinkage,
)
from .within import Precompute, WithinScatter, between_operator, check_precompute


@dataclass(frozen=True, eq=False, repr=False)
class Scatter:
    """The scatter matrices of labelled rows, as returned by `scatter`.

    Attributes
    ----------
    between : LinearOperator of shape (p, p)
        The between-class scatter S_B.
    within : LinearOperator of shape (p, p)
        The within-class scatter S_W, with any regularisation.
    total : LinearOperator of shape (p, p)
        The sum of `between` and `within`.
    classes : ndarray of shape (g,)
        The labels of the g classes, sorted.
    means : ndarray of shape (g, p)
        The class means, read-only.
    """

    __module__ = "traceratio"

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
    """Build the between-class and within-class scatter matrices of labelled rows.

    The between-class matrix S_B is the covariance of the class means, weighted by the sizes of
    the classes. The within-class matrix S_W is the covariance of the rows about their class
    means. Both divide by n. They are returned as operators, so neither has to be formed.

    Parameters
    ----------
    X : array, sparse matrix, data frame or Dask array of shape (n, p)
        The data, one sample a row. Arrays and CSR matrices are used where they are, so do not
        change X while the operators are in use.
    y : array-like of shape (n,)
        The class of each row, of any type that can be sorted.
    alpha : float from 0 to 1, optional
        Regularises `within` to (1 - alpha) S_W + alpha I, as in the paper. Its effect depends on
        the scale of X. Give at most one of `alpha` and `shrinkage`.
    shrinkage : float from 0 to 1 or "auto", optional
        A number s regularises `within` to (1 - s) S_W + s m I, where m is the mean of the
        diagonal of S_W, so the scale of X does not matter. "auto" estimates s by Ledoit and
        Wolf's rule and shrinks toward that diagonal itself, which suits features in different
        units.
    sample_weight : array-like of shape (n,), optional
        A weight for each row, which is not negative. A row of weight w counts as w rows.
    precompute : bool or "auto", default "auto"
        Whether to form the p x p matrix S_W. True forms it now, False forbids it, and "auto" lets
        each solver do what is faster.

    Returns
    -------
    Scatter
        Its `between` and `within` are the A and B for `trace_ratio` and `fisher`.

    Examples
    --------
    >>> import traceratio as tr
    >>> from sklearn.datasets import load_iris
    >>> S = tr.scatter(*load_iris(return_X_y=True))
    >>> round(tr.trace_ratio(S.between, S.within, 2).rho, 4)
    23.7636
    """
    check_shrinkage(alpha, shrinkage, ("auto",))
    check_precompute(precompute)
    if y is None:
        raise ValueError("scatter needs labels, but y is None. For unlabelled rows use covariance.")
    with threads.own_pool(), naming_columns(X):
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
    """Build the covariance matrix S of unlabelled rows, as an operator. It divides by n.

    The ratio of two covariances finds the directions in which one set of rows varies most,
    relative to another.

    Parameters
    ----------
    X : array, sparse matrix, data frame or Dask array of shape (n, p)
        The data, one sample a row. Arrays and CSR matrices are used where they are, so do not
        change X while the operator is in use.
    alpha : float from 0 to 1, optional
        Regularises the result to (1 - alpha) S + alpha I, as in the paper. Its effect depends on
        the scale of X. Give at most one of `alpha` and `shrinkage`.
    shrinkage : float from 0 to 1 or "auto", optional
        A number s regularises the result to (1 - s) S + s m I, where m is the mean of the
        diagonal of S, so the scale of X does not matter. "auto" estimates s by Ledoit and
        Wolf's rule and shrinks toward that diagonal itself, which suits features in different
        units.
    sample_weight : array-like of shape (n,), optional
        A weight for each row, which is not negative. A row of weight w counts as w rows.
    precompute : bool or "auto", default "auto"
        Whether to form the p x p matrix S. True forms it now, False forbids it, and "auto" lets
        each solver do what is faster.

    Returns
    -------
    LinearOperator of shape (p, p)
        It serves as A, B or the metric of a solver.

    Examples
    --------
    >>> import traceratio as tr
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> contrast = tr.trace_ratio(tr.covariance(X[y == 2]), tr.covariance(X[y == 0]), 1)
    >>> contrast.vectors.shape
    (4, 1)
    """
    check_shrinkage(alpha, shrinkage, ("auto",))
    check_precompute(precompute)
    with threads.own_pool(), naming_columns(X):
        rows, _ = labelled_rows(X, None, sample_weight)
        return _regularised_within(WithinScatter.of(rows, precompute), alpha, shrinkage)


def _regularised_within(
    unshifted: WithinScatter, alpha: float | None, shrinkage: float | str | None
) -> Operator:
    """Returns S_W as an operator, shrunk as `alpha` or `shrinkage` says."""
    if isinstance(shrinkage, str):
        return regularised(
            unshifted.simplest(),
            estimated_shrinkage(unshifted),
            diagonal_target(unshifted.statistics),
        )
    return with_fixed_shrinkage(unshifted.simplest(), alpha, shrinkage)
