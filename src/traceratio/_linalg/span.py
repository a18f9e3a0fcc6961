"""Orthonormal coordinates for the span of a few long rows."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from .._core.linalg import mirror_lower
from .._runtime import threads
from .._runtime.threads import matmul
from . import Array, inner_products, rank_cut
from .coordinates import Coordinates
from .factorisations import pivoted_cholesky, solve_triangular

# The basis is orthonormal to eps over the Gram matrix's least pivot. Below this, QR takes over.
_LEAST_PIVOT = 1e-7
# QR also takes over if the basis misses more than this share of a random combination of the rows.
_MOST_MISSED = 1e-11


class UnformedRows(Protocol):
    """Rows Y that are known by their products, such as sparse rows less their means."""

    def __len__(self) -> int: ...

    def toarray(self) -> Array:
        """Returns Y."""

    def scores(self, block: Array) -> Array:
        """Returns Y block."""

    def combination(self, scores: Array) -> Array:
        """Returns Y' scores."""

    def inner_products(self) -> Array:
        """Returns Y Y'."""


Part: TypeAlias = Array | UnformedRows


@dataclass(frozen=True, eq=False)
class Span(Coordinates):
    """Coordinates whose Z is an orthonormal basis for the span of some rows."""

    coordinates: Array
    """The rows times Z."""
    scatter: Callable[[Array], Array]
    """Returns the sum of the rows' weighted outer products, in these coordinates."""


def span_of(
    *parts: Part, max_rank: int | None = None, noise: float = 0.0, may_copy: bool = True
) -> Span:
    """Returns the span of the parts' stacked rows. Only the first part may be `UnformedRows`.

    It uses the Cholesky factor of the rows' Gram matrix. If that is inaccurate and `may_copy` is
    true, it uses QR of a dense copy, and drops directions shorter than `noise`. `max_rank` is a
    known bound on the rank: a span that reaches it is not checked for lost directions.
    """
    gram = _gram(parts)
    ends = np.cumsum([len(part) for part in parts])
    # Parts may be in different units, so each is brought to a longest row of one.
    longest = np.maximum.reduceat(gram.diagonal(), [0, *ends[:-1]]).clip(0) ** 0.5
    lengths = np.repeat(np.where(longest > 0, longest, 1), [len(part) for part in parts])
    span, pivot = _by_cholesky(parts, gram, lengths)
    is_whole = span.coordinates.shape[1] >= (max_rank or len(gram))
    if not may_copy or (pivot > _LEAST_PIVOT and (is_whole or _holds(span, parts, lengths))):
        return span
    return _by_qr(parts, lengths, noise / lengths.min())


def _by_cholesky(parts: tuple[Part, ...], gram: Array, lengths: Array) -> tuple[Span, float]:
    """Returns the span from a pivoted Cholesky factor of `gram`, and the least relative pivot.

    Z = Y' L^-T, for the pivot rows Y and their triangular factor L. Pivots are relative to the
    squares of `lengths`. `gram` is overwritten.
    """
    gram[0, 0] = gram[0, 0] if gram.diagonal().any() else 1  # a span is never empty
    factor, pivots, triangle = pivoted_cholesky(gram, lengths)
    chosen, others = pivots[: len(triangle)], pivots[len(triangle) :]

    def lift(vectors: Array) -> Array:
        weights = np.zeros((len(lengths), vectors.shape[1]))
        weights[chosen] = solve_triangular(triangle, vectors, transpose=True)
        return _combination(parts, weights)

    def lower(vectors: Array) -> Array:
        scores = np.vstack([_scores(part, vectors) for part in parts])
        return solve_triangular(triangle, scores[chosen])

    def scatter(weights: Array) -> Array:
        """Returns the weighted scatter. The triangle's part takes a third of a full product."""
        roots = np.sqrt(weights)[:, None]
        with threads.blas_pool(len(triangle)):
            total = lapack.dlauum(triangle * roots[chosen], lower=True, overwrite_c=True)[0]
            if len(others):
                rest = (factor[others] * roots[others]).T
                total = blas.dsyrk(1.0, rest, 1.0, total, lower=True, overwrite_c=True)
        mirror_lower(total)
        return total

    return Span(lift, lower, factor, scatter), (triangle[-1, -1] / lengths[chosen[-1]]) ** 2


def _holds(span: Span, parts: tuple[Part, ...], lengths: Array) -> bool:
    """Whether the span contains a random combination of the rows, to within `_MOST_MISSED`.

    It may not, as one huge column can hide all the others in the Gram matrix.
    """
    weights = (np.random.default_rng(0).standard_normal(len(lengths)) / lengths)[:, None]
    wanted = _combination(parts, weights)
    missed = span.lift(matmul(span.coordinates.T, weights)) - wanted
    return bool(np.linalg.norm(missed) <= _MOST_MISSED * np.linalg.norm(wanted))


def _by_qr(parts: tuple[Part, ...], lengths: Array, noise: float) -> Span:
    """Returns the span from QR of a dense copy of the rows, each divided by its `lengths`."""
    rows = np.vstack([p if isinstance(p, np.ndarray) else p.toarray() for p in parts])
    rows /= lengths[:, None]
    # With the large columns first, the small ones keep their digits.
    order = np.argsort(-np.einsum("ij,ij->j", rows, rows), kind="stable")
    rows = rows.take(order, axis=1)
    with threads.blas_pool(len(rows)):
        tall, triangle = scipy.linalg.qr(rows.T, mode="economic", overwrite_a=True)
        # Pivoting is slow, so it is kept for the small factor.
        rotation, pivoted, _ = scipy.linalg.qr(triangle, mode="economic", pivoting=True)
    sizes = np.abs(pivoted.diagonal())
    rank = np.count_nonzero(sizes > rank_cut(len(rows)) * sizes[0] + noise)
    rotation, places = rotation[:, : max(rank, 1)], np.argsort(order)
    coordinates = matmul(triangle.T, rotation) * lengths[:, None]
    return Span(
        lambda vectors: matmul(tall, matmul(rotation, vectors))[places],
        lambda vectors: matmul(rotation.T, matmul(tall.T, vectors[order])),
        coordinates,
        lambda weights: inner_products(coordinates * np.sqrt(weights)[:, None]),
    )


def _gram(parts: tuple[Part, ...]) -> Array:
    """Returns the lower triangle of the rows' Gram matrix."""
    first, count = parts[0], len(parts[0])
    gram = np.zeros((sum(map(len, parts)),) * 2, order="F")
    if isinstance(first, np.ndarray):
        gram[:count, :count] = inner_products(first.T)
    else:
        gram[:count, :count] = first.inner_products()
    if len(parts) > 1:
        rest = np.concatenate([np.asarray(part) for part in parts[1:]])
        gram[count:, :count] = _scores(first, rest.T).T
        gram[count:, count:] = inner_products(rest.T)
    return gram


def _scores(part: Part, block: Array) -> Array:
    """Returns the part's rows times the block."""
    return matmul(part, block) if isinstance(part, np.ndarray) else part.scores(block)


def _combination(parts: tuple[Part, ...], weights: Array) -> Array:
    """Returns the transpose of all the parts' rows times `weights`."""
    terms, first = [], 0
    for part in parts:
        own, first = weights[first : first + len(part)], first + len(part)
        terms.append(matmul(part.T, own) if isinstance(part, np.ndarray) else part.combination(own))
    return functools.reduce(operator.iadd, terms)
