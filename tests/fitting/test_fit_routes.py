"""Where a fit works, and the work that it does there."""

import collections
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import datasets
import reference
import traceratio as tr
from support import classes, every_estimator
from traceratio._data import labelled_rows
from traceratio._data.dense import DenseRows
from traceratio._fitting.reduction.route import reduction_of
from traceratio._fitting.selection.copies import find_copies
from traceratio._fitting.target import Target
from traceratio._operators.within import WithinScatter
from traceratio._runtime import resources, threads


@pytest.mark.parametrize(
    ("make", "size"),
    [
        (lambda: classes(150, 4, 3), 4),
        (lambda: classes(200, 5000, 5), 199),
        (lambda: classes(400, 400, 10), 399),
        (lambda: datasets.sparse_counts(200, 5000, 100, 4), 199),
        (lambda: datasets.sparse_counts(3312, 3703, 32, 6), None),
    ],
)
@every_estimator
def test_smaller_gram_matrix_or_none(make, size, Estimator):
    with threads.own_pool():
        within = WithinScatter.of(labelled_rows(*make(), None)[0], "auto")
        reduction = reduction_of(within, Estimator()._settings(), Target("identity", 1.0), 2)
    assert len(reduction.matrix) in (size, size + 1) if size else not hasattr(reduction, "matrix")


@pytest.fixture
def sweeps(monkeypatch):
    counts = collections.Counter()
    for name in ("statistics", "product", "gram", "float32_gram", "fourth_moment"):

        def counted(*arguments, name=name, method=getattr(DenseRows, name)):  # noqa: B008
            counts[name] += 1
            return method(*arguments)

        monkeypatch.setattr(DenseRows, name, counted)
    return counts


@every_estimator
@pytest.mark.parametrize("shape", [(2000, 50), (60, 2000)])
def test_one_reduction_serves_every_shrinkage_and_fold(Estimator, shape, sweeps):
    Estimator(shrinkage="cv").fit(*classes(*shape))
    assert +sweeps == +collections.Counter(statistics=1, gram=int(shape[0] > shape[1]))


def test_route_changes_predictions_only_through_the_held_out_rows(fashion):
    X, y, X_test, _ = fashion

    def share_that_differs(**settings):
        models = (tr.FisherLDA(precompute=way, **settings) for way in ("auto", False))
        formed, free = (model.fit(X[:10_000], y[:10_000]).predict(X_test) for model in models)
        return np.mean(formed != free)

    assert share_that_differs(shrinkage=0.1) == 0
    assert share_that_differs(cv=5) < 0.003


def test_matrix_free_default_takes_few_passes(sweeps):
    X, y = datasets.correlated(6000, 300, 4, decay=0.7)
    tr.FisherLDA(precompute=False).fit(X, y)
    assert sweeps["product"] <= 60
    assert not sweeps["gram"]


@given(
    n=st.integers(8, 70),
    p=st.integers(1, 120),
    n_classes=st.integers(2, 6),
    shrinkage=st.sampled_from([1e-3, 0.3, 1.0]),
    store=st.sampled_from([np.asarray, scipy.sparse.csr_array]),
    offset=st.sampled_from([0, 1e5]),
)
@pytest.mark.filterwarnings("ignore::traceratio.EigengapWarning")
def test_reduction_gives_the_definition(n, p, n_classes, shrinkage, store, offset):
    X, y = classes(n, p, n_classes, seed=n * p)
    X = X.clip(0)
    X = X[:, np.ptp(X, axis=0) > 0] if X.any() else X + y[:, None]
    A, B = reference.scatter_matrices(X, y, shrinkage)
    model = tr.FisherLDA(alpha=shrinkage).fit(store(X + offset), y)
    V, k = model.components_.T, len(model.components_)
    assert_allclose(model.result_.eigenvalues, reference.fisher(A, B, k)[0], rtol=1e-7, atol=1e-9)
    assert_allclose(V.T @ B @ V, np.eye(k), atol=1e-7)
    assert_allclose(A @ V, B @ V * model.result_.eigenvalues, atol=1e-7 * np.abs(A @ V).max())
    Q = scipy.linalg.orth((X - X.mean(axis=0)).T)
    model = tr.TraceRatioLDA(alpha=shrinkage).fit(store(X + offset), y)
    V, k = model.components_.T, len(model.components_)
    assert_allclose(V.T @ V, np.eye(k), atol=1e-9)
    wanted = reference.trace_ratio(Q.T @ A @ Q, Q.T @ B @ Q, k)[0]
    assert np.trace(V.T @ A @ V) / np.trace(V.T @ B @ V) == pytest.approx(wanted, 1e-7)


def test_slow_solve_on_wide_sparse_rows_gives_way_to_the_gram_matrix(monkeypatch):
    X, y = datasets.sparse_counts(1046, 7010, 159, 11)
    X = X * np.exp(2 * np.random.default_rng(0).normal(size=7010))
    monkeypatch.setattr("traceratio._fitting.reduction.route._is_worth_forming", lambda *_: False)
    assert tr.FisherLDA(shrinkage=0.9).fit(X, y).result_.route.endswith("conjugate gradients")
    result = tr.FisherLDA(shrinkage=1e-6).fit(X, y).result_
    assert (result.converged, result.route) == (True, "dense")


@pytest.mark.parametrize("precompute", ["auto", False])
def test_sparse_rows_stay_sparse(precompute):
    X, y = datasets.sparse_counts(1000, 80_000, 20, 4)
    tracemalloc.start()
    tr.TraceRatioLDA(shrinkage="auto", precompute=precompute).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * 80_000 / 3


def test_sparse_rows_with_copies_stay_sparse():
    X, y = datasets.sparse_counts(9000, 8000, 10, 300)
    rows = np.append(np.arange(9000), np.arange(20))
    within = WithinScatter.of(labelled_rows(X[rows], y[rows], None)[0], False)
    tracemalloc.start()
    copies = find_copies(within.rows, within.statistics)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(copies.sets[9000:], copies.sets[:20])
    assert peak < 8 * 9000 * 8000 / 5


def test_many_classes_of_sparse_rows_take_conjugate_gradients():
    result = tr.FisherLDA(shrinkage=0.5).fit(*datasets.sparse_counts(15_000, 5000, 8, 150)).result_
    assert (result.converged, result.route) == (True, "matrix-free, conjugate gradients")


@pytest.mark.parametrize("shape", [(40, 200), (200, 12)])
@pytest.mark.parametrize("target", ["diagonal", "kurtosis"])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_ratio_keeps_to_the_span_of_the_rows_with_any_target(shape, target, store, rng):
    X, y = classes(*shape)
    X = np.c_[X, X[:, :3] + X[:, 3:6]] * np.exp(rng.normal(size=shape[1] + 3))
    wanted, found = (
        tr.TraceRatioLDA(shrinkage=0.5, shrinkage_target=target, precompute=way).fit(store(X), y)
        for way in ("auto", False)
    )
    assert found.result_.rho == pytest.approx(wanted.result_.rho, 1e-6)
    assert_allclose(found.components_ @ scipy.linalg.null_space(X - X.mean(axis=0)), 0, atol=1e-5)


def test_ratio_says_when_the_span_of_the_rows_is_too_large_to_keep_to():
    X, y = datasets.sparse_counts(4200, 20_000, 20, 3)
    with pytest.warns(UserWarning, match='do not vary.*shrinkage_target="identity"'):
        tr.TraceRatioLDA(shrinkage=0.5, shrinkage_target="diagonal").fit(X, y)


def test_small_wide_fit_does_not_ask_the_system_for_its_memory(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: pytest.fail("It asked."))
    assert tr.FisherLDA().fit(*classes(50, 4000)).result_.converged


def test_nearly_square_fit_asks_once_whether_the_columns_fit(monkeypatch):
    asked = []
    monkeypatch.setattr(resources, "matrices_fit", lambda *request: not asked.append(request))
    tr.FisherLDA(shrinkage=0.1).fit(*classes(90, 100))
    assert asked.count((5, 100)) == 1


@every_estimator
@pytest.mark.parametrize("shape", [(300, 1500), (1500, 300)])
def test_matrix_free_fit_of_sparse_rows_takes_conjugate_gradients(Estimator, shape):
    model = Estimator(alpha=1e-3, precompute=False).fit(*datasets.sparse_counts(*shape, 12, 6))
    assert model.result_.route == "matrix-free, conjugate gradients"


@pytest.mark.parametrize("shrinkage", [0.1, "auto"])
def test_tall_fit_sums_once_in_float32_and_refines(shrinkage, sweeps):
    X, y = datasets.correlated(4000, 500, 4, decay=0.3)
    X[:, 7] = 1
    model = tr.FisherLDA(shrinkage=shrinkage).fit(X, y)
    assert (model.result_.route, sweeps["float32_gram"], sweeps["gram"]) == ("refined", 1, 0)
    exact = tr.FisherLDA(
        shrinkage=model.shrinkage_, shrinkage_target=model.shrinkage_target_, precompute=True
    )
    assert_allclose(model.components_, exact.fit(X, y).components_, atol=1e-7)
