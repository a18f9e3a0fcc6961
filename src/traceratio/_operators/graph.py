"""X'LX / n for the Laplacian of a graph on the rows."""

from typing import Any, Literal

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._data import ClassStatistics, labelled_rows, naming_columns
from .._data.rows import LocalRows
from .._data.validation import as_real_array, is_dask
from .._linalg import SLAB_ENTRIES, Array
from .._runtime import threads
from .._runtime.caching import cached_property
from .definition import inputs_of, rows_from
from .operator import BUILDERS, SPARSE_SLOWDOWN, rows_flops
from .row_scatter import RowScatter
from .shrinkage import check_shrinkage, estimated_shrinkage, regularised, with_fixed_shrinkage
from .user_input import symmetric_csr
from .within import WithinScatter, pass_flops


def graph_scatter(
    X: Any,
    W: Any,
    *,
    alpha: float | None = None,
    shrinkage: float | Literal["auto"] | None = None,
) -> LinearOperator:
    """Build the scatter matrix S = X'LX / n of a graph on the rows of X, as an operator.

    L = D - W is the graph's Laplacian, where the diagonal matrix D holds the row sums of W. So
    n v'Sv is the sum over the edges of their weight times (v'x_i - v'x_j)**2, which is small if
    the direction v keeps joined rows close. A solver forms S only where that is faster.

    Parameters
    ----------
    X : array, sparse matrix or data frame of shape (n, p)
        The data, one sample a row, in memory or in a memory map. Arrays and CSR matrices are used
        where they are, so do not change X while the operator is in use.
    W : sparse matrix or array of shape (n, n)
        The weights of the edges between rows. It must be symmetric.
    alpha : float from 0 to 1, optional
        Regularises the result to (1 - alpha) S + alpha I. Its effect depends on the scales of X
        and W. Give at most one of `alpha` and `shrinkage`.
    shrinkage : float from 0 to 1 or "auto", optional
        A number s regularises the result to (1 - s) S + s m I, where m is the mean of the
        diagonal of S. "auto" shrinks toward that diagonal itself, by the s that Ledoit and Wolf's
        rule gives for the covariance of X.

    Returns
    -------
    LinearOperator of shape (p, p)
        It serves as A, B or the metric of a solver.

    Examples
    --------
    >>> import traceratio as tr
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.neighbors import kneighbors_graph
    >>> X = load_iris().data
    >>> W = kneighbors_graph(X, 5)
    >>> local = tr.graph_scatter(X, W.maximum(W.T))
    >>> tr.trace_ratio(tr.covariance(X), local, 2).converged
    True
    """
    check_shrinkage(alpha, shrinkage, ("auto",))
    if is_dask(X):
        raise TypeError(
            "graph_scatter needs X in memory, as edges join rows of different blocks. "
            "Pass X.compute() or a memory map."
        )
    rows = labelled_rows(X, None, None)[0]
    assert isinstance(rows, LocalRows)
    n_rows = rows.X.shape[0]
    W = W if scipy.sparse.issparse(W) else as_real_array(W, "W")
    if W.shape != (n_rows, n_rows):
        raise ValueError(
            f"W has shape {W.shape}; a graph on the rows of X needs ({n_rows}, {n_rows})."
        )
    W = symmetric_csr(W if scipy.sparse.issparse(W) else scipy.sparse.csr_array(W), "W")
    with threads.own_pool(), naming_columns(X):
        spread = WithinScatter.of(rows, "auto")
        unshifted = GraphScatter(rows, spread.statistics, W)
        if not isinstance(shrinkage, str):
            return with_fixed_shrinkage(unshifted, alpha, shrinkage)
        diagonal = unshifted.diagonal()
        target = np.where(diagonal > 0, diagonal, np.abs(diagonal).mean() or 1)
        return regularised(unshifted, estimated_shrinkage(spread), target)


class GraphScatter(RowScatter):
    """X'LX / n for the Laplacian L of the edge weights W."""

    def __init__(self, rows: LocalRows, statistics: ClassStatistics, W: Any) -> None:
        self.given_rows = rows
        # L takes any common offset to zero, so centring only protects the digits.
        self.rows, self.centre = rows.recentred(statistics)
        self.W, self.degrees = W, W.sum(axis=1)[:, None]
        self._statistics, self.precision = statistics, float(np.max(statistics.precision))
        self.n_nodes, self.size = rows.X.shape
        self.semidefinite = bool(W.data.min(initial=0) >= 0)

    def apply(self, block: Array) -> Array:
        return self._finish(self.rows.scores(block, self.centre))

    def product_flops(self, width: int) -> float:
        laplacian = SPARSE_SLOWDOWN * rows_flops(self.W.nnz + self.n_nodes, width)
        return 2 * pass_flops(self.rows.storage, width) + laplacian

    def forming_flops(self) -> float:
        return super().forming_flops() / 2  # the scores of the identity are X itself

    def rounding_variances(self) -> Array:
        return np.abs(self.degrees).mean() * self._statistics.rounding_variances

    def max_rank(self) -> int:
        return min(self.n_nodes - 1, self.size)

    def diagonal(self) -> Array:
        return self._diagonal

    def form(self) -> Array:
        matrix = np.empty((self.size, self.size), order="F")
        for columns in self._slabs():
            matrix[:, columns] = self._finish(self._centred(columns))
        return matrix

    def definition(self) -> dict[str, Any]:
        return {"kind": "graph", "rows": inputs_of(self.given_rows), "W": self.W}

    @cached_property
    def _diagonal(self) -> Array:
        """The diagonal of X'LX / n."""
        X = self.rows.X
        if scipy.sparse.issparse(X):
            X = X.astype(np.float64, copy=False)
            sums = X.multiply(X).T @ self.degrees[:, 0]
            # W X holds a row of X for each edge, and may be nearly dense.
            entries = np.diff(X.indptr).astype(np.int64) @ np.diff(self.W.indptr)
            for rows in np.array_split(np.arange(self.n_nodes), 1 + entries // SLAB_ENTRIES):
                sums -= X[rows].multiply(self.W[rows] @ X).sum(axis=0)
        else:
            slabs = map(self._centred, self._slabs())
            sums = np.hstack([np.einsum("ij,ij->j", x, self._laplacian(x)) for x in slabs])
        return (sums.clip(0) if self.semidefinite else sums) / self.n_nodes

    def _laplacian(self, values: Array) -> Array:
        """Returns L times values that have a row for each node."""
        return self.degrees * values - self.W @ values

    def _finish(self, scores: Array) -> Array:
        """Returns X'L scores / n, which completes a product from its scores X V."""
        return self.rows.combination(self._laplacian(scores) / self.n_nodes, self.centre)

    def _slabs(self) -> list[slice]:
        """Returns ranges that cover the columns of X, each small enough to copy."""
        width = max(8, SLAB_ENTRIES // self.n_nodes)
        return [slice(first, first + width) for first in range(0, self.size, width)]

    def _centred(self, columns: slice) -> Array:
        """Returns these columns of X less their centre, as a dense array."""
        slab = self.rows.X[:, columns]
        return (slab.toarray() if scipy.sparse.issparse(slab) else slab) - self.centre[columns]


def _from_definition(rows: dict[str, Any], W: Any) -> GraphScatter:
    labelled: Any = rows_from(**rows)
    return GraphScatter(labelled, labelled.statistics(), W)


BUILDERS["graph"] = _from_definition
