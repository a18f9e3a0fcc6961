"""Marginal Fisher analysis, as Fisher's problem or the trace ratio of two graphs' scatters.

For a graph on the rows with Laplacian L, n v'(X'LX / n) v is the sum over its edges of
(v'x_i - v'x_j)^2. A is that matrix for the edges between classes, and B for those within them.
The method is from Yan et al., "Graph embedding and extensions", IEEE TPAMI 29 (2007).
"""

from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse

from .. import covariance, graph_scatter
from .._data import naming_columns
from .._data.labels import require_classes, require_discrete
from .._linalg import Array
from .neighbors import neighbor_graphs
from .row_space import row_space
from .transformer import COUNT, SHRINKAGE, LinearTransformer

# The odds s / (1 - s) of "auto" for columns on one scale. With as little as Fisher's form takes,
# the trace ratio would spend its components where the data hardly vary.
_FISHER_ODDS, _ORTHONORMAL_ODDS = 1.0, 9.0
# A within-class scatter this small beside the total variance is made of rounding errors.
_NEGLIGIBLE = 1e-12


class MarginalFisher(LinearTransformer):
    """A projection that keeps each row near its own class's neighbours and far from the others'.

    This is the marginal Fisher analysis of Yan et al. One graph joins each row to its
    nearest rows in its class, and another to its nearest rows in other classes. The components
    stretch the second graph's edges relative to the first's. Unlike `FisherLDA`, it gives more
    than classes - 1 useful components, and a class may consist of several clusters. Follow it
    with a classifier such as `sklearn.neighbors.KNeighborsClassifier`.

    Parameters
    ----------
    n_components : int, default=2
        The number of components. There are fewer if the data vary in fewer directions.
    n_neighbors_within : int, default=7
        How many rows of its own class each row is kept near. A smaller class uses all its rows.
    n_neighbors_between : int, default=20
        How many rows of other classes each row is kept far from.
    shrinkage : "auto", float in [0, 1] or None, default="auto"
        A number s replaces the within-class graph's scatter B by (1 - s) B + s tr(B) / p I. For
        columns on one scale "auto" is about 0.5, or 0.9 if `orthonormal`. It is less where columns
        in large units would otherwise drown the rest, or any that sets the classes apart. None
        means 0.
    orthonormal : bool, default=False
        Whether to maximise the trace ratio, whose components are orthonormal. Fisher's form, the
        default, is usually more accurate and faster.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, p)
        The directions, best first. Unless `orthonormal`, they are orthonormal in the shrunk B.
    ratio_ : float
        tr(V'AV) / tr(V'BV) at the components V, for the between-class graph's scatter A.
    shrinkage_ : float
        The shrinkage used. Passing it as `shrinkage` gives the same components.
    mean_ : ndarray of shape (p,)
        The mean of the training rows, which `transform` subtracts.
    n_features_in_ : int
        The number of columns, p.
    feature_names_in_ : ndarray of str
        The names of the columns, if X had any.

    Notes
    -----
    Neighbours are found by Euclidean distance, so standardise columns whose units are unrelated.
    On many rows that search takes most of the time. It holds one copy of X, and sparse X stays
    sparse.

    Examples
    --------
    >>> import traceratio as tr
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> tr.MarginalFisher(n_components=20).fit_transform(X, y).shape
    (1797, 20)
    """

    __module__ = "traceratio"

    _parameter_constraints: ClassVar = {
        "n_components": COUNT,
        "n_neighbors_within": COUNT,
        "n_neighbors_between": COUNT,
        "shrinkage": SHRINKAGE,
        "orthonormal": ["boolean"],
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_neighbors_within: int = 7,
        n_neighbors_between: int = 20,
        shrinkage: float | str | None = "auto",
        orthonormal: bool = False,
    ) -> None:
        self.n_components = n_components
        self.n_neighbors_within = n_neighbors_within
        self.n_neighbors_between = n_neighbors_between
        self.shrinkage = shrinkage
        self.orthonormal = orthonormal

    def fit(self, X: Any, y: Any) -> Self:
        """Find the components.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n, p)
            The training rows. Dask input is brought into memory.
        y : array-like of shape (n,)
            The class of each row. There must be at least two.

        Returns
        -------
        self
        """
        data, labels, codes = self._training_data(X, y)
        require_classes(labels)
        require_discrete(labels)
        with naming_columns(X):
            space = row_space(data)
        counts = self.n_neighbors_within, self.n_neighbors_between
        within, between = neighbor_graphs(space.rows, codes, *counts)

        if self.shrinkage == "auto":
            odds = _ORTHONORMAL_ODDS if self.orthonormal else _FISHER_ODDS
            shrinkage = space.shrinkage_for(odds * _small_unit_share(data, within, between))
        else:
            shrinkage = float(self.shrinkage or 0)
        s, _ = space.equivalent(shrinkage)
        A = graph_scatter(space.rows, between)
        B = graph_scatter(space.rows, within, shrinkage=s)
        if B.diagonal().sum() <= _NEGLIGIBLE * covariance(space.rows).diagonal().sum():
            # No row has a neighbour in its class but its own copies, so only the margins count.
            B = graph_scatter(space.rows, within, alpha=1)
        self._store(X, data, space, self._solve(A, B, space), shrinkage)
        return self


def _small_unit_share(X: Any, within: Any, between: Any) -> float:
    """Returns the squared unit of the columns to protect, over the mean of all, and at most 1.

    Shrinkage adds one variance to every column, which drowns those in smaller units. A column's
    unit is taken to be its range r, since a rare word has a full range but little variance. The
    r^2 to protect is the lesser of the median and a harmonic mean over the columns that set the
    classes apart. The least r^2 of all would let one column of tiny noise end the shrinkage.

    A column sets the classes apart if its mean squared step along the edges `between` them, a,
    exceeds that along the edges `within` them, b, by more than r sqrt((a + b) / n). No step is
    longer than r, so that bounds the standard error of a - b. Its weight is the excess over r^2.
    """
    ends = [X.max(axis=0), X.min(axis=0)]
    highest, lowest = (end.toarray().ravel() if scipy.sparse.issparse(end) else end for end in ends)
    squared_ranges = np.subtract(highest, lowest, dtype=np.float64) ** 2
    varying = squared_ranges > 0
    squared_ranges = squared_ranges[varying]
    a, b = (_mean_squared_steps(X, W)[varying] / squared_ranges for W in (between, within))
    weights = np.maximum(a - b - np.sqrt((a + b) / X.shape[0]), 0)

    protected = np.median(squared_ranges)
    if weights.any():
        protected = min(protected, 1 / np.average(1 / squared_ranges, weights=weights))
    return min(1.0, float(protected / squared_ranges.mean()))


def _mean_squared_steps(X: Any, W: Any) -> Array:
    """Returns each column's mean of (x_i - x_j)^2 over the edges of a 0/1 graph, or 0 if none."""
    n_edges = max(W.nnz / 2, 1)
    return graph_scatter(X, W).diagonal() * X.shape[0] / n_edges
