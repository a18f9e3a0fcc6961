"""Matrix-free fits and solves, against dense answers."""

import signal
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import datasets
import reference
import traceratio as tr
from support import dense, every_estimator, sine, true_residual
from traceratio._data import labelled_rows
from traceratio._fitting.reduction.krylov_space import KrylovSpace
from traceratio._operators.ridge import ridge_solve
from traceratio._runtime import threads

pytestmark = pytest.mark.filterwarnings("error")


def awkward(n, p, n_classes=5):
    """Sparse rows with duplicates, empty rows and columns, a class of one row, and weights."""
    X, y = datasets.sparse_counts(n, p, 12, n_classes)
    X = X.toarray()
    X[:4], y[:4] = X[4:8], y[4:8]
    X[8:11], X[:, ::7], y[11] = 0, 0, n_classes
    weights = np.random.default_rng(0).uniform(0.5, 2, n) * (np.arange(n) % 13 != 12)
    return X, y, weights


@pytest.mark.parametrize("width", [1, 2, 3, 8, 21])
@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("side", ["columns", "rows"])
def test_conjugate_gradients_solve_each_shift(width, index_type, side, kernel, rng):
    n, p = (90, 50) if side == "columns" else (20, 600)
    X, y, weights = awkward(n, p)
    X[:, 1] = 1e6 + rng.normal(size=n)
    stored = scipy.sparse.csr_array(X)
    stored.indices, stored.indptr = (a.astype(index_type) for a in (stored.indices, stored.indptr))
    block, shifts = rng.normal(size=(p, width)), rng.random(width)
    added = rng.random(p if side == "columns" else None) / 100
    with threads.own_pool():
        rows = labelled_rows(stored, y, weights)[0]
        statistics, tolerances = rows.statistics(), np.full(width, 1e-11)
        solutions = ridge_solve(rows, statistics, block, added, shifts, tolerances, 500, False)[0]
    within = dense(tr.scatter(X, y, sample_weight=weights).within) + added * np.eye(p)
    assert_allclose(within @ solutions + solutions * shifts, block, atol=1e-8)


@pytest.mark.parametrize("width", [1, 4, 7, 21])
@pytest.mark.parametrize("n_threads", [2, 5])
def test_threads_share_a_solve_on_the_rows_side(width, n_threads, rng):
    X, y = datasets.sparse_counts(2000, 40_000, 300, 3)
    block, shifts = rng.normal(size=(X.shape[1], width)), rng.uniform(0.1, 1, width)
    with threads.own_pool(n_threads):
        rows = labelled_rows(X, y, rng.uniform(0.5, 2, len(y)))[0]
        statistics = rows.statistics()
        system = rows, statistics, block, 0.0, shifts, np.full(width, 1e-9), 500, False
        first, second = (ridge_solve(*system)[0] for _ in range(2))
        images = rows.product(first, statistics) / statistics.total_weight
    assert_allclose(images + first * shifts, block, atol=1e-8)
    assert np.array_equal(first, second)


@pytest.mark.parametrize("n_classes", [2, 20])
def test_threads_change_only_the_rounding(n_classes, monkeypatch):
    X, y = datasets.sparse_counts(6000, 9000, 50, n_classes)
    monkeypatch.setattr(threads, "cpu_count", lambda: 2)
    coefs = []
    for limit in (1, 2):
        monkeypatch.setenv("OMP_NUM_THREADS", str(limit))  # for a BLAS that threadpoolctl lacks
        with threadpool_limits(limit):
            assert threads.count() == limit
            coefs.append(tr.FisherLDA(shrinkage=0.5).fit(X, y).coef_)
    assert np.abs(coefs[0] - coefs[1]).max() < 1e-5
    # Threads split the sums of a single vector, but each takes whole strips of many.
    assert n_classes > 2 or (coefs[0] != coefs[1]).any()


@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_power_sums(by_class, store, kernel, rng):
    (X, y, weights), scale = awkward(90, 21), rng.uniform(1, 2, 21)
    with threads.own_pool():
        rows = labelled_rows(store(X), y, weights)[0]
        statistics = rows.statistics()
        sums = rows.power_sums(scale, by_class, statistics)
    powers = (scale * (X - statistics.means[y]))[:, None] ** [[2], [3], [4]]
    wanted = np.einsum("ic,iqj->cqj", weights[:, None] * np.eye(6)[y], powers)
    assert_allclose(sums, wanted if by_class else wanted.sum(axis=0, keepdims=True), atol=1e-12)


@every_estimator
@pytest.mark.parametrize("shape", [(70, 400), (400, 70)])
@pytest.mark.parametrize("target", ["identity", "diagonal", "kurtosis"])
@pytest.mark.parametrize("shrinkage", [0.8, 1e-5])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_fit_is_the_dense_one(Estimator, shape, target, shrinkage, store):
    X, y, weights = awkward(*shape)
    settings = {"shrinkage": shrinkage, "shrinkage_target": target}
    free = Estimator(precompute=False, **settings).fit(store(X), y, weights)
    formed = Estimator(**settings).fit(X, y, weights)
    assert free.result_.converged
    assert_allclose(free.result_.eigenvalues, formed.result_.eigenvalues, rtol=1e-5, atol=1e-7)
    error = 1e-5 + 1e-8 / shrinkage  # the tolerance, times B's condition number
    assert sine(free.components_.T, formed.components_.T) < error
    assert_allclose(free.coef_, formed.coef_, atol=error * np.abs(formed.coef_).max())


@every_estimator
def test_fit_without_shrinkage_is_the_dense_one(Estimator):
    X, y, weights = awkward(400, 70)
    free = Estimator(shrinkage=None, precompute=False).fit(scipy.sparse.csr_array(X), y, weights)
    formed = Estimator(shrinkage=None).fit(X, y, weights)
    assert_allclose(free.predict_proba(X), formed.predict_proba(X), atol=1e-5)


@every_estimator
@pytest.mark.parametrize("shape", [(300, 1500), (1500, 300)])
def test_reported_residual_is_the_true_one(Estimator, shape):
    X, y = datasets.sparse_counts(*shape, 12, 6)
    result = Estimator(alpha=1e-3, precompute=False, rtol=1e-5).fit(X, y).result_
    wanted = true_residual(*reference.scatter_matrices(X.toarray(), y, 1e-3), result)
    assert result.residual_norm == pytest.approx(wanted, 1e-4)


@pytest.mark.parametrize("solver", [tr.fisher, tr.trace_ratio])
@pytest.mark.parametrize("shrinkage", [0.3, "auto"])
@pytest.mark.parametrize("k", [2, 5])
def test_solvers_on_sparse_rows(solver, shrinkage, k):
    X, y = datasets.sparse_counts(500, 400, 12, 6)
    S = tr.scatter(X, y, shrinkage=shrinkage, precompute=False)
    result = solver(S.between, S.within, k)
    wanted = getattr(reference, solver.__name__)(dense(S.between), dense(S.within), k)[1]
    assert sine(result.vectors, wanted) < 1e-5


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_further_components_of_wide_rows_stay_in_their_span(store):
    X, y = datasets.sparse_counts(80, 2000, 30, 3)
    model = tr.TraceRatioLDA(7, alpha=1e-3, precompute=False).fit(store(X.toarray()), y)
    Q = scipy.linalg.orth((X - X.mean(axis=0)).T)
    A, B = reference.scatter_matrices(X @ Q, y, 1e-3)
    assert model.result_.rho == pytest.approx(reference.trace_ratio(A, B, 7)[0], 1e-8)


@every_estimator
def test_empty_columns_cost_only_their_attributes(Estimator, rng):
    X, y = datasets.sparse_counts(3000, 4000, 20, 2)
    places = np.sort(rng.choice(2**20, 4000, replace=False)).astype(np.int32)
    hashed = scipy.sparse.csr_array((X.data, places[X.indices], X.indptr), shape=(3000, 2**20))
    tracemalloc.start()
    model = Estimator(alpha=1e-3).fit(hashed, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80e6
    wanted = Estimator(alpha=1e-3).fit(X, y)
    assert_allclose(model.predict_proba(hashed), wanted.predict_proba(X), atol=1e-9)
    assert_allclose(model.means_[:, places], wanted.means_)


def test_empty_columns_count_in_the_mean_variance():
    X, y = datasets.sparse_counts(60, 3000, 10, 3)
    sparse, formed = (tr.TraceRatioLDA(shrinkage=0.5).fit(Z, y) for Z in (X, X.toarray()))
    assert_allclose(sparse.coef_, formed.coef_, atol=1e-6)


@pytest.mark.skipif(sys.platform == "win32", reason="Needs a timer signal.")
def test_interrupt_is_heard_inside_conjugate_gradients(rng):
    X, y = datasets.sparse_counts(20_000, 20_000, 20, 2)
    rows = labelled_rows(X, y, None)[0]
    block = rng.normal(size=(20_000, 9))
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    with threads.own_pool(), pytest.raises(KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_REAL, 1)
        ridge_solve(rows, rows.statistics(), block, 0.0, np.zeros(9), np.zeros(9), 10**9, True)
    signal.signal(signal.SIGALRM, previous)


def test_trace_ratio_of_wide_text_keeps_clear_of_the_null_directions(load):
    """From a shrinkage of 0.5 down, the last component nearly is one, and takes 5,000 passes."""
    X, y, X_test, y_test = load("texts", "R8")
    model = tr.TraceRatioLDA().fit(X, y)
    assert model.result_.n_passes < 600
    assert model.score(X_test, y_test) > 0.97


def test_folds_stop_at_the_shrinkages_that_the_search_reaches(monkeypatch):
    grown, grow = [], KrylovSpace.grow
    monkeypatch.setattr(KrylovSpace, "grow", lambda self, s: grown.append(s[-1]) or grow(self, s))
    model = tr.FisherLDA(precompute=False).fit(*datasets.sparse_counts(3000, 9000, 50, 4))
    assert len(model.cv_shrinkages_) > 1
    assert min(grown) > model.cv_shrinkages_.min() / 20
