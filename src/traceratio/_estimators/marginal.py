"""Marginal Fisher analysis, as Fisher's problem or the trace ratio of two graphs' scatters."""

from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse

from .. import covariance, fisher, graph_scatter, trace_ratio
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
        columns on one scale "auto" is about 0.5, or 0.9 if `orthonormal`. It is less where a few
        columns have far larger units, as they would otherwise drown the rest. None means 0.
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
        X : array, sparse matrix or data frame of shape (n, p)
            The training rows.
        y : array-like of shape (n,)
            The class of each row. There must be at least two.

        Returns
        -------
        self
        """
        data, labels, codes = self._checked(X, y)
        require_classes(labels)
        require_discrete(labels)
        with naming_columns(X):
            space = row_space(data)
        odds = _ORTHONORMAL_ODDS if self.orthonormal else _FISHER_ODDS
        odds *= _evenness(data, space.varying)
        shrinkage = space.shrinkage_for(odds) if self.shrinkage == "auto" else self.shrinkage
        s, scale = space.equivalent(shrinkage := float(shrinkage or 0))

        counts = self.n_neighbors_within, self.n_neighbors_between
        within, between = neighbor_graphs(space.rows, codes, *counts)
        A = graph_scatter(space.rows, between)
        B = graph_scatter(space.rows, within, shrinkage=s)
        if B.diagonal().sum() <= _NEGLIGIBLE * covariance(space.rows).diagonal().sum():
            # No row has a neighbour in its class but its own copies, so only the margins count.
            B = graph_scatter(space.rows, within, alpha=1)
        solve = trace_ratio if self.orthonormal else fisher
        result = solve(A, B, min(self.n_components, space.rank), orthogonal_to=space.null)

        self._record_columns(X, data)
        vectors = result.vectors if self.orthonormal else result.vectors / np.sqrt(scale)
        self.components_ = space.components(vectors)
        self.ratio_ = float(result.rho or result.eigenvalues.mean()) / scale
        self.shrinkage_ = shrinkage
        return self


def _evenness(X: Any, columns: Array) -> float:
    """Returns the columns' median squared range over the mean, which is 1 on a common scale.

    Ranges show the units better than variances do, as a rare word has a full range.
    """
    ends = [X.max(axis=0), X.min(axis=0)]
    highest, lowest = (end.toarray().ravel() if scipy.sparse.issparse(end) else end for end in ends)
    squares = np.subtract(highest, lowest, dtype=np.float64)[columns] ** 2
    return min(1.0, float(np.median(squares) / squares.mean()))
