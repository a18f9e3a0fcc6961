"""`orthogonal_to` gives the optimum among the V with Y'V = 0, on every route."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import traceratio as tr
from support import (
    FISHER_METHODS,
    FORMS,
    both_solvers,
    classes,
    dense,
    every_route,
    expected,
    graph,
    optimum,
    pair,
    sine,
    ties_allowed,
)


def check(result, solver, A, B, k, Y, C=None, largest=True):
    """Compares with the reference on an explicit basis of the complement."""
    Z = scipy.linalg.null_space(np.reshape(Y, (len(A), -1)).T)
    metric = {} if C is None else {"C": Z.T @ C @ Z}
    value, vectors = expected(solver, Z.T @ A @ Z, Z.T @ B @ Z, k, largest=largest, **metric)
    V, N = result.vectors, B if solver is tr.fisher else np.eye(len(A)) if C is None else C
    assert result.converged
    assert optimum(result) == pytest.approx(value, rel=1e-9)
    assert_allclose(Z @ (Z.T @ V), V, atol=1e-12 * np.abs(V).max())
    assert_allclose(V.T @ N @ V, np.eye(k), atol=1e-10)
    residual = Z.T @ (A @ V - (result.rho or 0) * B @ V - N @ V * result.eigenvalues)
    assert result.residual_norm == pytest.approx(np.linalg.norm(residual, 2), 1e-2, 1e-11)
    return Z @ vectors


@every_route
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("largest", [True, False])
def test_matches_the_dense_answer(solver, method, form, largest, rng):
    (A, B), Y = pair(70), rng.normal(size=(70, 3))
    Y[:, 0] = expected(solver, A, B, 1, largest=largest)[1][:, 0]
    dependent = np.c_[Y * [1, 1e-12, 1e12], Y[:, 0] + Y[:, 1], np.zeros(70)]
    result = solver(form(A), form(B), 3, method=method, largest=largest, orthogonal_to=dependent)
    assert sine(result.vectors, check(result, solver, A, B, 3, Y, largest=largest)) < 1e-5


@pytest.mark.parametrize("method", FISHER_METHODS)
def test_metric_that_is_singular_on_the_excluded_direction(method):
    (A, B), centring = pair(50), np.eye(50) - 1 / 50
    C = centring @ pair(50, seed=1)[1] @ centring
    result = tr.trace_ratio(A, B, 3, metric=C, method=method, orthogonal_to=np.ones(50))
    check(result, tr.trace_ratio, A, B, 3, np.ones(50), C)


@every_route
@pytest.mark.parametrize("precompute", ["auto", True])
@pytest.mark.parametrize("k", [1, 3])
def test_denominator_that_is_singular_on_the_excluded_directions(solver, method, precompute, k):
    X, y = classes(400, 80)
    X = np.c_[X - X.mean(axis=1, keepdims=True), y]
    Y = scipy.linalg.block_diag(np.ones((80, 1)), 1)
    S = tr.scatter(X, y, precompute=precompute)
    result = solver(S.between, S.within, k, method=method, orthogonal_to=Y)
    check(result, solver, dense(S.between), dense(S.within), k, Y)
    if solver is tr.fisher or k == 1:
        with pytest.raises(ValueError, match="singular.*orthogonal_to"):
            solver(S.between, S.within, k, method=method, orthogonal_to=Y[:, 0])


@ties_allowed
@every_route
@pytest.mark.parametrize("k", [1, 6, 7])
def test_k_up_to_all_that_is_left(solver, method, k, rng):
    (A, B), Y = pair(9), rng.normal(size=(9, 2))
    check(solver(A, B, k, method=method, orthogonal_to=Y), solver, A, B, k, Y)


@every_route
def test_start_inside_the_excluded_directions(solver, method):
    (A, B), Y = pair(70), np.c_[np.ones(70), np.eye(70)[:, :2]]
    check(solver(A, B, 2, method=method, orthogonal_to=Y, v0=Y), solver, A, B, 2, Y)


@ties_allowed
@pytest.mark.parametrize("method", ["accelerated", "subspace"])
def test_excluding_all_of_the_numerator(method, rng):
    Y = rng.normal(size=(70, 2))
    A, B = aslinearoperator(Y @ Y.T), pair(70)[1]
    result = tr.trace_ratio(A, B, 2, method=method, orthogonal_to=Y, atol=1e-10)
    assert result.rho == pytest.approx(0, abs=1e-12)


@both_solvers
def test_wide_data(solver, rng):
    S, Y = tr.scatter(*classes(30, 400), alpha=0.3), rng.normal(size=(400, 2))
    result = solver(S.between, S.within, 2, orthogonal_to=scipy.sparse.csr_array(Y))
    check(result, solver, dense(S.between), dense(S.within), 2, Y)


@pytest.mark.parametrize("method", ["dense", "accelerated"])
def test_features_in_very_different_units(method, rng):
    (A, B), Y, units = pair(70), rng.normal(size=(70, 2)), np.logspace(-4, 4, 70)[:, None]
    wanted = tr.fisher(A, B, 3, orthogonal_to=Y).eigenvalues
    A, B = (units * M * units.T for M in (A, B))
    result = tr.fisher(A, B, 3, method=method, orthogonal_to=units * Y)
    assert_allclose(result.eigenvalues, wanted, rtol=1e-9)


@both_solvers
def test_nothing_is_formed_for_a_large_graph(solver):
    laplacian, degrees = graph(4000, n_dimensions=20)
    tracemalloc.start()
    try:
        result = solver(laplacian, degrees, 1, largest=False, orthogonal_to=degrees.diagonal())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.converged
    assert optimum(result) > 0.1  # the constant vector would give 0
    assert peak < 8 * 4000**2 / 8


@both_solvers
@pytest.mark.parametrize("Y", [np.zeros((70, 2)), np.empty((70, 0))])
def test_excluding_nothing_changes_nothing(solver, Y):
    assert_array_equal(solver(*pair(70), 2, orthogonal_to=Y).vectors, solver(*pair(70), 2).vectors)


@both_solvers
@pytest.mark.parametrize(
    ("Y", "message"),
    [
        (np.ones((2, 9)), "orthogonal_to has shape"),
        (np.full(9, np.nan), "orthogonal_to contains NaN"),
        (np.eye(9)[:, :8], "1 dimensions that orthogonal_to leaves"),
        (np.eye(9), "0 dimensions that orthogonal_to leaves"),
    ],
)
def test_refusals(solver, Y, message):
    with pytest.raises(ValueError, match=message):
        solver(*pair(9), 2, orthogonal_to=Y)


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.filterwarnings("ignore::traceratio.EigengapWarning")
def test_null_vectors_among_many_are_warned_of(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(1000, 3)) @ rng.normal(size=(3, 12))
    A, B = tr.covariance(np.diff(X, axis=0)), tr.covariance(X, shrinkage="auto")
    with pytest.warns(UserWarning, match="In 2 of the 2 directions"):
        tr.fisher(A, B, 2, largest=False)
