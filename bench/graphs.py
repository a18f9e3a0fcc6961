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


def hubs(size: int, count: int) -> Any:
    """A path whose first nodes are each joined to a stretch of the others."""
    nodes, rest = np.arange(1, size), np.arange(count, size)
    return from_edges(np.r_[nodes, rest], np.r_[nodes - 1, rest * count // size], size)


def finite_elements(side: int, n_slivers: int = 0, seed: int = 0) -> tuple[Any, Any]:
    """The stiffness and mass matrices of linear triangles on a shaken grid of side x side nodes.

    In each sliver, a vertex lies within 1e-11 of the opposite edge's midpoint.
    """
    rng = np.random.default_rng(seed)
    points = np.indices((side, side)).reshape(2, -1).T + rng.uniform(-0.2, 0.2, (side**2, 2))
    first = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    corners = np.vstack([first + np.array([0, side, 1]), first + np.array([side + 1, 1, side])])
    for tip, *edge in corners[np.linspace(side + 1, len(first) - 3 * side, n_slivers).astype(int)]:
        middle = points[edge].mean(axis=0)
        points[tip] = middle + 1e-11 * (points[tip] - middle)
    edges = points[corners[:, [2, 0, 1]]] - points[corners[:, [1, 2, 0]]]
    areas = np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    stiffness = edges @ edges.transpose(0, 2, 1) / (4 * areas[:, None, None])
    mass = (1 + np.eye(3)) / 12 * areas[:, None, None]
    places = (
        np.repeat(corners, 3, axis=1).ravel().astype("i4"),
        np.tile(corners, 3).ravel().astype("i4"),
    )
    K, M = (scipy.sparse.csr_array((local.ravel(), places)) for local in (stiffness, mass))
    return (K + K.T) / 2, M
