"""Where a fit works, and the work that it does there."""

import collections

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import datasets
import reference
import traceratio as tr
from support import classes, every_estimator
from traceratio._data.dense import DenseRows
from traceratio._data.rows import Storage
from traceratio._estimators import fitting
from traceratio._planning.fits import FitOutline, plan_fit


def plan(n, p, g, per_row=None, pencil=True, search="auto"):
    storage = Storage("sparse" if per_row else "dense", n, p, n * (per_row or p))
    return plan_fit(FitOutline(storage, n, p, g, min(g - 1, p), pencil, search, 0.1))


@pytest.mark.parametrize(
    ("sizes", "side"),
    [
        ((150, 4, 3), "columns"),
        ((200, 20_000, 5), "rows"),
        ((2000, 2000, 10), "columns"),
        ((100_000, 512, 1000), "columns"),
        ((200, 50_000, 4, 100), "rows"),
        ((3312, 3703, 6, 32), None),
        ((10**6, 10**6, 10, 100), None),
        ((10**6, 10**6, 10), None),
    ],
)
@pytest.mark.parametrize(("pencil", "search"), [(True, "auto"), (False, "cv")])
def test_smaller_gram_matrix_or_none(sizes, side, pencil, search):
    assert plan(*sizes, pencil=pencil, search=search).reduction == side


def test_single_precision_only_where_it_saves():
    assert plan(40_000, 6000, 43).is_rough
    assert not plan(40_000, 100, 43).is_rough
    assert not plan(40_000, 600, 1000).is_rough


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
def test_one_reduction_serves_every_amount_and_fold(Estimator, shape, sweeps):
    Estimator(shrinkage="cv").fit(*classes(*shape))
    assert +sweeps == +collections.Counter(statistics=1, gram=int(shape[0] > shape[1]))


def test_matrix_free_default_costs_at_most_three_fits(sweeps):
    X, y = datasets.correlated(4000, 300, 4, decay=0.7)
    X /= X.std(axis=0)
    amount = tr.FisherLDA(precompute=False).fit(X, y).shrinkage_
    default = sweeps.pop("product")
    tr.FisherLDA(shrinkage=amount, precompute=False).fit(X, y)
    assert default <= 3 * sweeps["product"]
    assert not sweeps["gram"]


@given(
    n=st.integers(8, 70),
    p=st.integers(1, 120),
    n_classes=st.integers(2, 6),
    amount=st.sampled_from([1e-3, 0.3, 1.0]),
    store=st.sampled_from([np.asarray, scipy.sparse.csr_array]),
    offset=st.sampled_from([0, 1e5]),
)
@pytest.mark.filterwarnings("ignore::traceratio.EigengapWarning")
def test_reduction_gives_the_definition(n, p, n_classes, amount, store, offset):
    X, y = classes(n, p, n_classes, seed=n * p)
    X = X.clip(0)
    X = X[:, np.ptp(X, axis=0) > 0] if X.any() else X + y[:, None]
    A, B = reference.scatter_matrices(X, y, amount)
    model = tr.FisherLDA(alpha=amount).fit(store(X + offset), y)
    V, k = model.components_.T, len(model.components_)
    assert_allclose(model.result_.eigenvalues, reference.fisher(A, B, k)[0], rtol=1e-7, atol=1e-9)
    assert_allclose(V.T @ B @ V, np.eye(k), atol=1e-7)
    assert_allclose(A @ V, B @ V * model.result_.eigenvalues, atol=1e-7 * np.abs(A @ V).max())
    Q = scipy.linalg.orth((X - X.mean(axis=0)).T)
    model = tr.TraceRatioLDA(alpha=amount).fit(store(X + offset), y)
    V, k = model.components_.T, len(model.components_)
    assert_allclose(V.T @ V, np.eye(k), atol=1e-9)
    wanted = reference.trace_ratio(Q.T @ A @ Q, Q.T @ B @ Q, k)[0]
    assert np.trace(V.T @ A @ V) / np.trace(V.T @ B @ V) == pytest.approx(wanted, 1e-7)


def test_slow_solve_on_wide_sparse_rows_gives_way_to_the_reduction(monkeypatch):
    X, y = datasets.sparse_counts(1046, 7010, 159, 11)
    plans = []
    monkeypatch.setattr(fitting, "plan_fit", lambda fit: plans.append(plan_fit(fit)) or plans[-1])
    model = tr.FisherLDA(shrinkage=1e-3).fit(X, y)
    assert plans[0].reduction is None
    assert (model.result_.converged, model.result_.route) == (True, "dense")
