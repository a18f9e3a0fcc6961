"""The weights W of graphs of any size, as symmetric CSR arrays, and their Laplacians."""

import functools
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay, KDTree


def laplacian(W: Any) -> Any:
    return scipy.sparse.csr_array(scipy.sparse.diags_array(W.sum(axis=1)) - W)


def from_edges(starts: np.ndarray, ends: np.ndarray, size: int, weights: Any = 1.0) -> Any:
    entries = np.broadcast_to(weights, starts.shape), (starts.astype("i4"), ends.astype("i4"))
    W = scipy.sparse.csr_array(entries, shape=(size, size))
    return W.maximum(W.T)


def grid(*sides: int) -> Any:
    """A line, or a lattice in as many dimensions as it has sides."""
    lines = (from_edges(np.arange(side - 1), np.arange(1, side), side) for side in sides)
    return scipy.sparse.csr_array(functools.reduce(scipy.sparse.kronsum, lines))


def bricks(*sides: int) -> Any:
    """A lattice with its cells' diagonals, as bilinear or trilinear finite elements have."""
    lines = (grid(side) + scipy.sparse.eye_array(side) for side in sides)
    W = functools.reduce(scipy.sparse.kron, lines)
    return scipy.sparse.csr_array(W - scipy.sparse.eye_array(W.shape[0]))


def triangles(size: int, seed: int = 0) -> Any:
    """The Delaunay mesh of random points in a square."""
    corners = Delaunay(np.random.default_rng(seed).random((size, 2))).simplices
    return from_edges(corners.ravel(), np.roll(corners, 1, axis=1).ravel(), size)


def neighbours(
    size: int, dimension: int, count: int = 10, width: float = np.inf, seed: int = 0
) -> Any:
    """Joins random points in a cube to their nearest, with weights exp(-(distance / width)^2).

    Beyond three dimensions, the neighbours are only nearly the nearest.
    """
    points = np.random.default_rng(seed).random((size, dimension))
    distances, ends = KDTree(points).query(points, range(2, count + 2), eps=3 * (dimension > 3))
    weights = np.exp(-((distances.ravel() / width) ** 2))
    return from_edges(np.repeat(np.arange(size), count), ends.ravel(), size, weights)


def tree(size: int, seed: int = 0) -> Any:
    """Joins each node to a random earlier one."""
    nodes = np.arange(1, size)
    return from_edges(nodes, np.random.default_rng(seed).integers(nodes), size)


def with_hub(W: Any) -> Any:
    """Adds a node that is joined to all others."""
    spokes = scipy.sparse.csr_array(np.ones((1, W.shape[0])))
    return scipy.sparse.csr_array(scipy.sparse.block_array([[W, spokes.T], [spokes, None]]))
