"""The graphs that join each row to its nearest rows within its class and outside it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from sklearn import config_context
from sklearn.neighbors import NearestNeighbors

from .._fitting.rule import SCORES_AT_A_TIME
from .._linalg import Array

# Up to this many rows, ranking every pair costs less than starting a search for each class.
_FEW_ROWS = 128


def neighbor_graphs(X: Any, codes: Array, n_within: int, n_between: int) -> tuple[Any, Any]:
    """Returns the symmetric 0/1 weights of the within-class and the between-class graph.

    Two rows are joined if either is among the other's nearest. However many classes there are,
    the work is that of one search of all rows, and the memory that of one copy of X.
    """
    order = np.argsort(codes, kind="stable")
    X, codes = X[order].astype(np.float64, copy=False), codes[order]
    if not scipy.sparse.issparse(X):
        X -= X.mean(axis=0)  # Distances come from inner products, which an offset would swamp.
    within, between = _Nearest(len(codes), n_within), _Nearest(len(codes), n_between)
    bounds = np.append(0, np.bincount(codes).cumsum())
    distance_megabytes = 8 * SCORES_AT_A_TIME / 2**20  # scikit-learn would hold 1,024 at a time
    with config_context(working_memory=distance_megabytes, assume_finite=True):
        for queries, candidates, count in _searches(bounds, n_within, n_between):
            search = NearestNeighbors(n_neighbors=count).fit(X[candidates])
            distances, found = search.kneighbors(None if queries == candidates else X[queries])
            found += candidates.start
            is_same = codes[found] == codes[queries, None]
            within.update(queries, np.where(is_same, distances, np.inf), found)
            between.update(queries, np.where(is_same, np.inf, distances), found)
    return within.graph(order), between.graph(order)


def _searches(bounds: Array, n_within: int, n_between: int) -> Iterator[tuple[slice, slice, int]]:
    """Yields searches: the query rows, the candidate rows, and the number of neighbours to find.

    Together they cover each ordered pair of rows once. Class c has the rows from `bounds[c]` to
    `bounds[c + 1]`. The classes are split in two halves, each half is searched for the other's
    neighbours, and then each is split in turn.
    """
    size, is_one_class = bounds[-1] - bounds[0], len(bounds) == 2
    if is_one_class or size <= _FEW_ROWS:
        rows = slice(bounds[0], bounds[-1])
        if size > 1:
            count = min(n_within, size - 1) if is_one_class else size - 1
            yield rows, rows, count
        return
    middle = len(bounds) // 2
    halves = bounds[: middle + 1], bounds[middle:]
    for own, other in (halves, halves[::-1]):
        count = min(n_between, other[-1] - other[0])
        yield slice(own[0], own[-1]), slice(other[0], other[-1]), count
        yield from _searches(own, n_within, n_between)


class _Nearest:
    """Each row's nearest neighbours so far. An infinite distance marks an empty place."""

    def __init__(self, n_rows: int, count: int) -> None:
        self.distances = np.full((n_rows, min(count, n_rows)), np.inf)
        self.indices = np.zeros(self.distances.shape, np.intp)

    def update(self, rows: slice, distances: Array, indices: Array) -> None:
        """Keeps, for each of these rows, the nearest of its old and its new candidates."""
        distances = np.hstack([self.distances[rows], distances])
        indices = np.hstack([self.indices[rows], indices])
        nearest = np.argsort(distances, kind="stable")[:, : self.distances.shape[1]]
        self.distances[rows] = np.take_along_axis(distances, nearest, axis=1)
        self.indices[rows] = np.take_along_axis(indices, nearest, axis=1)

    def graph(self, order: Array) -> Any:
        """Returns the symmetric weights, with row i renumbered as `order[i]`."""
        rows, places = np.nonzero(np.isfinite(self.distances))
        edges = order[rows], order[self.indices[rows, places]]
        W = scipy.sparse.csr_array((np.ones(len(rows)), edges), shape=(len(order), len(order)))
        return W.maximum(W.T)
