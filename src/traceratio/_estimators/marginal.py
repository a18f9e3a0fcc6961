"""Marginal Fisher analysis, as Fisher's problem or the trace ratio of two graphs' scatters.

For a graph on the rows with Laplacian L, v'X'LXv is the sum over its edges of (v'x_i - v'x_j)^2.
A is X'LX / n for the edges between classes, and B is the same for those within them.
The method is from Yan et al., "Graph embedding and extensions", IEEE TPAMI 29 (2007).
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from .._data import naming_columns
from .._data.labels import require_classes, require_discrete
from .._linalg import Array, rank_cut
from .._operators.graph import graph_scatter
from .._operators.scatter import covariance
from .._problem.options import check_count
from .neighbors import neighbor_graphs
from .row_space import row_space
from .transformer import LinearTransformer

# On columns of one scale, "auto" adds this many times more variance for the trace ratio than for
# Fisher's form. With less, it would spend its components where the data hardly vary.
_ORTHONORMAL_FACTOR = 9.0


@dataclass(eq=False, repr=False)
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

    n_components: int = 2
    _: KW_ONLY
    n_neighbors_within: int = 7
    n_neighbors_between: int = 20
    shrinkage: float | str | None = "auto"
    orthonormal: bool = False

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
        check_count("n_neighbors_within", self.n_neighbors_within)
        check_count("n_neighbors_between", self.n_neighbors_between)
        data, labels, codes = self._training_data(X, y)
        require_classes(labels)
        require_discrete(labels)
        with naming_columns(X):
            space = row_space(data)
        counts = self.n_neighbors_within, self.n_neighbors_between
        within, between = neighbor_graphs(space.rows, codes, *counts)

        if self.shrinkage == "auto":
            shrinkage = space.shrinkage_for(_added_variance(data, codes, self.orthonormal))
        else:
            shrinkage = float(self.shrinkage or 0)
        s, _ = space.equivalent(shrinkage)
        A = graph_scatter(space.rows, between)
        B = graph_scatter(space.rows, within, shrinkage=s)
        rounding_level = rank_cut(len(codes)) * covariance(space.rows).diagonal().sum()
        if B.diagonal().sum() <= rounding_level:
            # No row has a neighbour in its class but its own copies, so only the margins count.
            B = graph_scatter(space.rows, within, alpha=1)
        return self._store(X, data, space, self._solve(A, B, space), shrinkage)


def _added_variance(X: Any, codes: Array, orthonormal: bool) -> float:
    """Returns the variance that "auto" adds to every column of B, over the columns' mean variance.

    For Fisher's form it is min(1, u / mean(r^2)), where r is a column's range. Adding more would
    swamp the columns whose r^2 is u or less. The range stands for the column's unit, since the
    count of a rare word has a full range but little variance.
    u is the lesser of the median r^2 and a weighted harmonic mean of r^2 over the columns that
    separate the classes. The least r^2 of all would let one column of tiny noise end the shrinkage.
    If `orthonormal`, the result is multiplied by 1 + (`_ORTHONORMAL_FACTOR` - 1) u / median(r^2).
    """
    ends = [X.max(axis=0), X.min(axis=0)]
    highest, lowest = (end.toarray().ravel() if scipy.sparse.issparse(end) else end for end in ends)
    squared_ranges = np.subtract(highest, lowest, dtype=np.float64) ** 2
    varying = squared_ranges > 0
    squared_ranges = squared_ranges[varying]

    # By chance, the g class means of a column have a variance of at most (g - 1) r^2 / 4n on
    # average. A column sets the classes apart by however much it exceeds four times that.
    chance = codes.max() / len(codes)
    separation = np.maximum(_between_variances(X, codes)[varying] / squared_ranges - chance, 0)

    protected = median = np.median(squared_ranges)
    if separation.any():
        protected = min(median, 1 / np.average(1 / squared_ranges, weights=separation))
    factor = 1 + (_ORTHONORMAL_FACTOR - 1) * protected / median if orthonormal else 1
    return float(factor * min(1, protected / squared_ranges.mean()))


def _between_variances(X: Any, codes: Array) -> Array:
    """Returns the diagonal of S_B. Unlike in `scatter`, the means of sparse rows stay sparse."""
    n_rows, counts = len(codes), np.bincount(codes)
    averaging = scipy.sparse.csr_array((1 / counts[codes], (codes, np.arange(n_rows))))
    means, shares = averaging @ X, counts / n_rows
    mean = shares @ means
    if scipy.sparse.issparse(means):
        return shares @ means.power(2) - mean**2
    return shares @ (means - mean) ** 2
