"""X'LX / n for the Laplacian of a graph on the rows."""

from typing import Any, Literal

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .. import _threads
from .._caching import cached_property
from .._data import ClassStatistics, unlabelled_rows
from .._data.rows import LocalRows
from .._data.validation import as_data, as_real_array, is_dask
from .._linalg import Array
from .._planning.outline import CoreOutline
from .operator import Unshifted
from .shrinkage import check_amounts, estimated_amount, regularised, with_fixed_amount
from .user_input import symmetric_csr
from .within import WithinScatter

# Entries of X that are copied out at a time to find the diagonal or form the matrix.
_SLAB_ENTRIES = 1 << 22


def graph_scatter(
    X: Any,
    W: Any,
    *,
    alpha: float | None = None,
    shrinkage: float | Literal["auto"] | None = None,
) -> LinearOperator:
    """X'LX / n for the Laplacian L = D - W of a graph on the rows of X.

    v'(X'LX)v is the sum over the edges of their weight times (v'x_i - v'x_j)**2. Neither L nor
    the p x p matrix is formed here; a solver forms the latter only where that is faster.

    Parameters
    ----------
    X : array, sparse matrix or data frame of shape (n, p)
        As for `scatter`, but in memory.
    W : sparse matrix or array of shape (n, n)
        Symmetric edge weights.
    alpha, shrinkage
        As for `scatter`. The amount of "auto" is that of `covariance(X)`, and the target is the
        diagonal of X'LX / n.

    Returns
    -------
    LinearOperator of shape (p, p)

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
    check_amounts(alpha, shrinkage, ("auto",))
    if is_dask(X):
        raise TypeError(
            "graph_scatter needs X in memory, as edges join rows of different blocks. "
            "Pass X.compute() or a memory map."
        )
    rows = unlabelled_rows(as_data(X))
    n_rows = rows.X.shape[0]
    W = W if scipy.sparse.issparse(W) else as_real_array(W, "W")
    if W.shape != (n_rows, n_rows):
        raise ValueError(
            f"W has shape {W.shape}; a graph on the rows of X needs ({n_rows}, {n_rows})."
        )
    W = symmetric_csr(W if scipy.sparse.issparse(W) else scipy.sparse.csr_array(W), "W")
    with _threads.own_pool():
        spread = WithinScatter.of(rows, "auto")
        core = GraphScatter(rows, spread.statistics, W)
        if not isinstance(shrinkage, str):
            return with_fixed_amount(core, alpha, shrinkage)
        diagonal = core.diagonal()
        target = np.where(diagonal > 0, diagonal, np.abs(diagonal).mean() or 1)
        return regularised(core, estimated_amount(spread), target)


class GraphScatter(Unshifted):
    def __init__(self, rows: LocalRows, statistics: ClassStatistics, W: Any) -> None:
        # L takes any common offset to zero, so centring only protects the digits.
        self.rows, self.centre = rows.recentred(statistics)
        self.W, self.degrees = W, W.sum(axis=1)[:, None]
        self.n_nodes, self.size = rows.X.shape
        self.semidefinite = bool(W.data.min(initial=0) >= 0)

    def apply(self, block: Array) -> Array:
        return self._finish(self.rows.scores(block, self.centre))

    def outline(self) -> CoreOutline:
        return CoreOutline("graph", self.size, self.rows.storage, self.W.nnz)

    def max_rank(self) -> int:
        return min(self.n_nodes - 1, self.size)

    def diagonal(self) -> Array:
        return self._diagonal

    def form(self) -> Array:
        matrix = np.empty((self.size, self.size), order="F")
        for columns in self._slabs():
            matrix[:, columns] = self._finish(self._centred(columns))
        return matrix

    @cached_property
    def _diagonal(self) -> Array:
        X = self.rows.X
        if scipy.sparse.issparse(X):
            X = X.astype(np.float64, copy=False)
            sums = X.multiply(X).T @ self.degrees[:, 0] - X.multiply(self.W @ X).sum(axis=0)
        else:
            slabs = map(self._centred, self._slabs())
            sums = np.hstack([np.einsum("ij,ij->j", x, self._laplacian(x)) for x in slabs])
        return (sums.clip(0) if self.semidefinite else sums) / self.n_nodes

    def _laplacian(self, values: Array) -> Array:
        return self.degrees * values - self.W @ values

    def _finish(self, scores: Array) -> Array:
        return self.rows.combination(self._laplacian(scores) / self.n_nodes, self.centre)

    def _slabs(self) -> list[slice]:
        width = max(8, _SLAB_ENTRIES // self.n_nodes)
        return [slice(first, first + width) for first in range(0, self.size, width)]

    def _centred(self, columns: slice) -> Array:
        slab = self.rows.X[:, columns]
        return (slab.toarray() if scipy.sparse.issparse(slab) else slab) - self.centre[columns]
