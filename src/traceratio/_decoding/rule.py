"""The Gaussian rule for many labellings of the same trials, at a block of times.

With Z the n standardised training rows and s the shrinkage, the rule's covariance is

    B = (1 - s) S_W + s I = C - (1 - s) S_B,   where   C = (1 - s) Z'Z / n + s I.

C does not depend on the labels, so one factorisation serves every labelling. Let the rows of D be
the class means less that of the first class, and w the shares of those classes. Then
S_B = D' W D for W = diag(w) - w w', and by Woodbury's identity the slopes of the log odds are

    D B^-1 = (I - (1 - s) G W)^-1 D C^-1,   where   G = D C^-1 D'.

With more channels than rows, Z C^-1 = ((1 - s) Z Z' / n + s I)^-1 Z needs only an n x n matrix.

Axes are in the order: time, labelling, class, and then row or channel.
"""

from typing import NamedTuple

import numpy as np

from .._core.scoring.stacks import factorise, solve_triangular
from .._linalg import Array, rank_cut
from .._linalg.factorisations import JITTER


class Contrasts(NamedTuple):
    """Labellings of the training rows, in the form that the rule needs."""

    weights: Array
    """The weights of the rows whose sums are D, of shape (labellings, classes - 1, rows)."""
    shares: Array

    @classmethod
    def of(cls, labellings: Array, n_classes: int) -> "Contrasts":
        """Returns the contrasts of labellings in each of which every class occurs."""
        members = labellings[:, None] == np.arange(n_classes, dtype=labellings.dtype)[:, None]
        counts = members.sum(axis=2, keepdims=True)
        weights = members[:, 1:] / counts[:, 1:] - members[:, :1] / counts[:, :1]
        return cls(weights, counts[..., 0] / labellings.shape[1])


def fit_rule(
    rows: Array, contrasts: Contrasts, shrinkage: float | None, test: Array | None = None
) -> tuple[Array, Array]:
    """Returns the slopes and the intercepts of each class's log odds against the first.

    Given `test` rows, it returns slopes @ test' in place of the slopes. All rows must be
    standardised. A `shrinkage` of None is estimated. Any shrinkage is raised to at least
    `JITTER` max(1, p / n), so that B is definite.
    """
    (n_times, n, p), shape = rows.shape, (len(rows), *contrasts.weights.shape[:2], -1)
    weights = np.broadcast_to(contrasts.weights, (*shape[:3], n)).reshape(n_times, -1, n)
    gram = _dots(rows, rows) if p > n else rows.swapaxes(1, 2) @ rows
    estimate = _ledoit_wolf(rows, gram) if shrinkage is None else np.full(n_times, shrinkage)
    # The least shrinkage makes B definite, whatever the rank of S_W.
    s = estimate.clip(JITTER * max(1, p / n), 1)[:, None, None]
    factors = (1 - s) / n * gram
    np.einsum("tii->ti", factors)[:] += s[:, 0]
    factorise(factors)
    # Solve for the contrasts or for the rows, whichever are fewer. Either way, G = left right'.
    if test is None or weights.shape[1] < n:
        right = weights @ rows
        left = _solve(factors, weights) @ rows if p > n else _solve(factors, right)
        slopes = left if test is None else _dots(left, test)
    elif p > n:
        left, right = _dots(weights, _solve(factors, gram)), weights
        slopes = _dots(weights, _solve(factors, _dots(test, rows)))
    else:
        left = right = weights @ solve_triangular(factors, rows)
        slopes = _dots(left, solve_triangular(factors, test))
    G = _dots(left.reshape(shape), right.reshape(shape))
    return _within_classes(slopes.reshape(shape), G, contrasts.shares, s)


def _dots(left: Array, right: Array) -> Array:
    """Returns left right' for each matrix of the stacks."""
    return left @ right.swapaxes(-1, -2)


def _solve(factors: Array, stack: Array) -> Array:
    """Returns M (R'R)^-1 for each matrix M of the stack and its factor R."""
    return solve_triangular(factors, solve_triangular(factors, stack), transpose=True)


def _ledoit_wolf(rows: Array, gram: Array) -> Array:
    """Returns Ledoit and Wolf's (2004) shrinkage at each time, before it is capped at 1.

    It is (mean |z|^4 - |S|^2) / (n |S - I|^2), for S = Z'Z / n over the channels that vary.
    Where S equals I to rounding, it is 0.
    """
    n, lengths = rows.shape[1], np.einsum("tij,tij->ti", rows, rows)
    squares = np.einsum("tij,tij->t", gram, gram) / n**2
    noise, distance = (np.mean(lengths**2, axis=1) - squares) / n, squares - lengths.mean(axis=1)
    return noise / np.where(distance > rank_cut(n) * squares, distance, np.inf)


def _within_classes(slopes: Array, G: Array, shares: Array, s: Array) -> tuple[Array, Array]:
    """Returns the slopes and intercepts under B, given the slopes under C."""
    w, identity = shares[:, 1:, None], np.eye(G.shape[-1])
    system = identity - (1 - s[..., None]) * w.swapaxes(1, 2) * (G - G @ w)
    if len(identity) == 1:
        slopes, G = np.multiply(slopes, 1 / system, out=slopes), G / system
    else:
        inverse = np.linalg.inv(system)
        slopes, G = inverse @ slopes, inverse @ G
    # G is now D B^-1 D', and the first class's mean is -D'w.
    distances = np.einsum("tlkk->tlk", G)[..., None]
    return slopes, G @ w - distances / 2 + np.log(w / shares[:, :1, None])
