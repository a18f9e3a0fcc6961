"""scatter, covariance and graph_scatter against their definitions, and the routes they open."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import kneighbors_graph

import datasets
import reference
import traceratio as tr
from support import classes, dense, every_route, expected, optimum, ties_allowed


def with_duplicates(X):
    """Each entry stored as two halves, in no order, with 64-bit indices."""
    n, p = X.shape
    values, columns = np.hstack([X[:, ::-1], X]) / 2, np.r_[np.arange(p)[::-1], np.arange(p)]
    return scipy.sparse.csr_array((values.ravel(), np.tile(columns, n), np.arange(n + 1) * 2 * p))


STORAGE = [
    np.asfortranarray,
    pd.DataFrame,
    lambda X: pd.DataFrame(X).astype("Int64"),
    pl.DataFrame,
    np.ndarray.tolist,
    lambda X: X.astype(">f8"),
    lambda X: X.astype(np.float16),
    scipy.sparse.csc_matrix,
    scipy.sparse.coo_array,
    scipy.sparse.lil_array,
    scipy.sparse.bsr_array,
    with_duplicates,
]


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("precompute", [True, False])
def test_every_storage_gives_the_definition(store, precompute):
    X, y = classes(60, 9)
    X = X.round()
    S = tr.scatter(store(X), y, alpha=0.2, precompute=precompute)
    between, within = reference.scatter_matrices(X, y, 0.2)
    for operator, wanted in zip(
        (S.between, S.within, S.total), (between, within, between + within), strict=True
    ):
        assert_allclose(dense(operator), wanted, atol=1e-13)
    assert_allclose(S.means[1], X[y == 1].mean(axis=0), atol=1e-14)
    assert_allclose(
        tr.FisherLDA().fit(store(X), y).predict_proba(store(X)),
        tr.FisherLDA().fit(X, y).predict_proba(X),
        atol=1e-9,
    )


def test_sparse_input_is_not_put_in_order():
    X, y = classes(20, 4)
    stored = with_duplicates(X)
    tr.scatter(stored, y)
    assert_array_equal(stored.indices, with_duplicates(X).indices)


@pytest.mark.parametrize(
    "label",
    [lambda y: np.array(["b", "a"])[y], pd.Categorical, lambda y: y > 0, lambda y: y * 2**40 - 7],
)
def test_labels_of_any_type(label):
    X, y = classes(40, 5, 2)
    assert_allclose(dense(tr.scatter(X, label(y)).within), reference.scatter_matrices(X, y)[1])
    assert_array_equal(
        tr.FisherLDA().fit(X, label(y)).predict(X),
        np.asarray(label(tr.FisherLDA().fit(X, y).predict(X))),
    )


@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_weights_are_repeats(store, rng):
    X, y = classes(80, 7)
    weights = rng.integers(0, 4, 80) * (y != 2)
    weighted = tr.scatter(store(X), y, sample_weight=weights, shrinkage="auto")
    repeated = tr.scatter(X.repeat(weights, axis=0), y.repeat(weights), shrinkage="auto")
    assert_array_equal(weighted.classes, repeated.classes)
    assert_allclose(dense(weighted.total), dense(repeated.total), atol=1e-13)


def test_shrinkage_is_scale_free():
    X, y = classes()
    within = reference.scatter_matrices(X, y)[1]
    wanted = 0.7 * within + 0.3 * within.trace() / 40 * np.eye(40)
    assert_allclose(dense(tr.scatter(X, y, shrinkage=0.3).within), wanted, atol=1e-13)


@pytest.mark.parametrize(("p", "accuracy"), [(40, 1e-9), (300, 0.05)])
def test_estimated_shrinkage_is_ledoit_and_wolfs(p, accuracy):
    X, y = datasets.correlated(400, p, 3, decay=0.7)
    centred = X - tr.scatter(X, y).means[y]
    Z, apart = centred / centred.std(axis=0), ~np.eye(p, dtype=bool)
    correlations = Z.T @ Z / 400
    variances = ((Z**2).T @ Z**2 / 400 - correlations**2) / 400
    wanted = variances[apart].sum() / np.square(correlations[apart]).sum()
    shrunk = dense(tr.scatter(X, y, shrinkage="auto", precompute=False).within)
    within = reference.scatter_matrices(X, y)[1]
    assert 1 - shrunk[0, 1] / within[0, 1] == pytest.approx(wanted, accuracy)
    assert_allclose(shrunk.diagonal(), within.diagonal())


@every_route
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("largest", [True, False])
def test_contrast_of_covariances(solver, method, store, largest):
    target, background = classes(200, 25)[0], classes(150, 25, seed=1)[0]
    A, B = np.cov(target.T, bias=True), 0.9 * np.cov(background.T, bias=True) + 0.1 * np.eye(25)
    operators = tr.covariance(store(target)), tr.covariance(store(background), alpha=0.1)
    result = solver(*operators, 2, method=method, largest=largest)
    assert optimum(result) == pytest.approx(expected(solver, A, B, 2, largest=largest)[0], 1e-9)


@every_route
@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_graph_scatter(solver, method, store):
    X = classes(150, 20)[0]
    W = kneighbors_graph(X, 4, mode="distance")
    W = (W + W.T).toarray()
    B = X.T @ (np.diag(W.sum(axis=1)) - W) @ X / 150
    B = 0.8 * B + 0.2 * B.trace() / 20 * np.eye(20)
    local = tr.graph_scatter(store(X + 1e6), scipy.sparse.coo_array(W), shrinkage=0.2)
    assert_allclose(dense(local), B, atol=1e-7)
    result = solver(tr.covariance(X), local, 2, method=method)
    assert optimum(result) == pytest.approx(expected(solver, np.cov(X.T, bias=True), B, 2)[0], 1e-8)


@ties_allowed
@pytest.mark.parametrize("solver", [tr.trace_ratio, tr.fisher])
@pytest.mark.parametrize("k", [2, 6])
@pytest.mark.filterwarnings("ignore:In . of the . directions")  # the literal optimum has null ones
def test_reduction_solves_the_literal_problem(solver, k):
    X, y = classes(30, 400)
    S = tr.scatter(X, y, alpha=0.3)
    result = solver(S.between, S.within, k, method="dense")
    wanted = expected(solver, *reference.scatter_matrices(X, y, 0.3), k)[0]
    assert optimum(result) == pytest.approx(wanted, 1e-10)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("order", "CF")
def test_memory_map_is_neither_copied_nor_squared(tmp_path, dtype, order):
    X, y = datasets.synthetic(4000, 2500)
    np.save(tmp_path / "X.npy", np.asarray(X, dtype, order))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    tracemalloc.start()
    try:
        model = tr.TraceRatioLDA(shrinkage=0.1, precompute=False).fit(mapped, y)
        accuracy, peak = model.score(mapped, y), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert accuracy > 0.85
    assert peak < 8 * 2503**2


def test_weights_may_be_reused_afterwards(rng):
    X, y = classes()
    weights = rng.random(len(y))
    within = tr.scatter(X, y, sample_weight=weights, precompute=False).within
    before = dense(within)
    weights[:] = 1
    assert_array_equal(dense(within), before)
