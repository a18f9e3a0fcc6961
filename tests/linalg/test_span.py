"""Coordinates for the span of a few long rows."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from traceratio._data.sparse import ImplicitRows
from traceratio._linalg.span import span_of
from traceratio._runtime import threads


@pytest.mark.parametrize("kind", ["plain", "repeated", "graded", "huge column", "sparse"])
def test_span_is_orthonormal_and_holds_the_rows(kind, rng):
    rows, more = rng.normal(size=(30, 200)), 1e-9 * rng.normal(size=(3, 200))
    if kind == "repeated":
        rows[5:10] = rows[:5]
    elif kind == "graded":
        rows = (np.linalg.qr(rows[:, :30])[0] * np.logspace(0, -9, 30)) @ rows
    elif kind == "huge column":
        rows[:, 7] *= 1e9
    first = rows
    if kind == "sparse":
        first = ImplicitRows(scipy.sparse.csr_array(rows.clip(0)), rows[:2], np.arange(30) % 2)
        rows = first.toarray()
    with threads.own_pool():
        span = span_of(first, more)
        rank = span.coordinates.shape[1]
        Q = span.lift(np.eye(rank))
        assert_allclose(span.lower(Q), np.eye(rank), atol=1e-12)
        weights = np.append(rng.random(30), np.zeros(3))
        wanted = span.coordinates.T @ (weights[:, None] * span.coordinates)
        assert_allclose(span.scatter(weights), wanted, rtol=1e-11, atol=1e-30)
    assert rank == (28 if kind == "repeated" else 33)
    assert_allclose(Q.T @ Q, np.eye(rank), atol=1e-12)
    assert_allclose(span.coordinates[:30] @ Q.T, rows, rtol=1e-12, atol=1e-12)
    assert_allclose(span.coordinates[30:] @ Q.T, more, atol=1e-21)
