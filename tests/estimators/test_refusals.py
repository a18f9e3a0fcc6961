"""Bad input gets an error that names the cause."""

import re
import tracemalloc
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import graphs
import traceratio as tr
from support import FISHER_METHODS, FORMS, METHODS, classes, every_estimator, every_route, pair

A, B = pair(30)
X, y = classes(40, 6)


def spoilt(matrix, value, at=(3, 3)):
    matrix = matrix.astype(type(value))
    matrix[at] = value
    return matrix


def with_spectrum(values):
    vectors = np.linalg.eigh(A)[1]
    return (vectors * values) @ vectors.T


@every_route
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("A", "B", "message"),
    [
        (spoilt(A, np.nan), B, "A contains or returned NaN"),
        (A, spoilt(B, np.inf), "B contains or returned NaN"),
        (spoilt(A, 9.0, (0, 1)), B, "A is not symmetric"),
        (spoilt(A, 1j), B, "complex"),
        (A, B[1:, 1:], "shape"),
        (A[1:], B, "square"),
        (A, with_spectrum(np.linspace(-1, 2, 30)), "indefinite"),
        (A, -B, "indefinite"),
        (B, with_spectrum(np.arange(30) > 9), "singular.*orthogonal_to.*a different one"),
        (A, 0 * B, "singular.*orthogonal_to.*a different one"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_bad_matrices(solver, method, form, A, B, message):
    with pytest.raises(ValueError, match=message):
        solver(form(A), form(B), 2, method=method)


@pytest.mark.parametrize(
    "keywords",
    [
        {"k": 0},
        {"k": 31},
        {"k": 2.0},
        {"method": "magic"},
        {"rtol": -1},
        {"atol": np.nan},
        {"min_dim": 1},
        {"min_dim": 31},
        {"max_dim": 2},
        {"max_dim": 6, "min_dim": 6},
        {"block_size": 0},
        {"max_iter": 0},
        {"v0": np.ones(29)},
        {"v0": np.full(30, np.nan)},
        {"rho0": np.inf},
        {"preconditioner": "jacobi"},
        {"preconditioner": np.eye(3)},
        {"callback": 3},
        {"largest": "yes"},
        {"metric": B, "method": "krylov-schur"},
    ],
)
def test_bad_keywords_are_named(keywords):
    with pytest.raises((ValueError, TypeError), match=next(iter(keywords))):
        tr.trace_ratio(A, B, **{"k": 2} | keywords)


@pytest.mark.parametrize("method", FISHER_METHODS)
@pytest.mark.parametrize("form", FORMS)
def test_indefinite_metric(method, form):
    with pytest.raises(ValueError, match="metric.*definite"):
        tr.trace_ratio(A, B, 2, metric=form(with_spectrum(np.linspace(-1, 2, 30))), method=method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("precompute", [False, "auto"])
def test_wide_data_need_regularisation(method, precompute):
    S = tr.scatter(*classes(20, 100), precompute=precompute)
    with pytest.raises(ValueError, match="unbounded.*alpha.*shrinkage"):
        tr.trace_ratio(S.between, S.within, 2, method=method)


def test_badly_scaled_denominator_is_not_just_called_singular():
    graded = aslinearoperator(np.diag(np.logspace(-16, 16, 30)))
    with pytest.raises(ValueError, match="very different units"):
        tr.trace_ratio(B, graded, 1, method="accelerated")


def test_numbers_among_string_labels_are_not_merged():
    with pytest.raises(TypeError, match="one type"):
        tr.scatter(X, [1, "1", 2, "2"] * 10)


@pytest.mark.parametrize(
    "form",
    [list, pd.Series, lambda groups: da.from_array(np.array(groups, object), 20)],
    ids=["list", "pandas", "dask"],
)
def test_mixed_types_are_blamed_on_their_own_argument(form):
    with pytest.raises(TypeError, match="^groups mixes.*one type"):
        tr.FisherLDA().fit(X, y, groups=form([1, 2] * 10 + ["1", "b"] * 10))


def test_mixed_types_in_declared_classes():
    with pytest.raises(TypeError, match="^classes mixes.*one type"):
        tr.FisherLDA().partial_fit(X, y, classes=np.array([0, 1, 2, "3"], object))


def test_advice_to_flatten_says_what_it_does():
    trials = X.reshape(40, 2, 3)
    with pytest.raises(ValueError, match=r"X.reshape\(len\(X\), -1\).*each entry.*a feature"):
        tr.FisherLDA().fit(trials, y)
    assert tr.FisherLDA().fit(trials.reshape(len(trials), -1), y).n_features_in_ == 6


@pytest.mark.parametrize("model", [tr.FisherLDA, tr.TraceRatioLDA, tr.LinearDiscriminantAnalysis])
@pytest.mark.filterwarnings("error:The number of unique classes")
def test_more_classes_than_half_of_the_rows_are_warned_of(model):
    with pytest.warns(UserWarning, match="21 in 40 rows.*identifiers") as caught:
        model().fit(X, np.arange(40) % 21)
    assert caught[0].filename == __file__
    model().fit(X, np.arange(40) % 20)
    model().fit(X[:20], np.arange(20) % 12)


@pytest.mark.filterwarnings("error:The number of unique classes")
def test_batches_are_judged_by_all_their_classes_and_rows():
    labels = np.arange(40) % 30
    model = tr.FisherLDA().partial_fit(X, labels).partial_fit(-X, labels)
    assert len(model.coef_) == 30
    with pytest.warns(UserWarning, match="70 in 120 rows"):
        model.partial_fit(X, 100 + np.arange(40)).predict(X)


def peak_bytes_of_refusal(call, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@every_estimator
def test_too_many_classes_for_the_memory_are_refused_at_once(Estimator, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=4 * 2**30))
    entries = np.arange(150_000)
    wide = scipy.sparse.csr_array((np.ones(150_000), (entries // 10, entries % 30_848)))
    model, labels = Estimator(), np.arange(15_000) % 1500
    message = "1,500 classes in 30,848 columns needs.*GB.*class labels"
    assert peak_bytes_of_refusal(lambda: model.fit(wide, labels), message) < 1e7


@pytest.mark.parametrize(
    "name",
    [
        "scatter",
        "FisherLDA",
        "TraceRatioLDA",
        "LinearDiscriminantAnalysis",
        "ContrastivePCA",
        "MarginalFisher",
    ],
)
def test_more_columns_than_blas_can_index_are_refused_at_once(name):
    parts = np.ones(40), np.arange(40) + 2**31 - 35, np.arange(41)
    wide = scipy.sparse.csr_array(parts, shape=(40, 2**31 + 5))
    call = tr.scatter if name == "scatter" else getattr(tr, name)().fit
    assert peak_bytes_of_refusal(lambda: call(wide, y % 2), "2,147,483,653 columns.*Drop") < 1e7


def test_forced_routes_that_cannot_be_taken():
    huge = LinearOperator((10**6, 10**6), lambda v: v, dtype=float)
    with pytest.raises(ValueError, match="GB.*matrix-free"):
        tr.trace_ratio(huge, huge, 1, method="dense")
    with pytest.raises(ValueError, match="GB.*precompute=False"):
        tr.scatter(scipy.sparse.eye_array(4, 10**6), [0, 0, 1, 1], precompute=True)
    S = tr.scatter(X, y, precompute=False)
    with pytest.raises(ValueError, match="precompute=False"):
        tr.trace_ratio(S.between, S.within, 1, method="dense")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": spoilt(X, np.nan)}, "NaN"),
        ({"X": scipy.sparse.csr_array(spoilt(X, np.inf))}, "infinity"),
        ({"X": spoilt(X, 1j)}, "complex"),
        ({"X": X * 1e-155}, "too small"),
        ({"X": X[:, 0]}, "two-dimensional"),
        ({"X": np.ma.masked_less(X, 0)}, "masked"),
        ({"X": pd.DataFrame(X).assign(name="a")}, "real numbers"),
        ({"y": 0 * y}, "one class"),
        ({"y": None}, "labels"),
        ({"y": y[1:]}, "one label for each"),
        ({"y": np.where(y, y, np.nan)}, "missing"),
        ({"y": ["a", None] * 20}, "missing"),
        ({"y": ["a", "b", "c", np.nan] * 10}, "missing"),
        ({"y": pd.array(["a", "b", "c", pd.NA] * 10)}, "missing"),
        ({"sample_weight": -np.ones(40)}, "negative"),
        ({"sample_weight": np.zeros(40)}, "zero"),
        ({"alpha": 0.1, "shrinkage": 0.1}, "only one"),
        ({"alpha": 2}, "from 0 to 1"),
        ({"shrinkage": "cv"}, "from 0 to 1"),
        ({"precompute": "yes"}, "precompute"),
    ],
)
def test_bad_data(changes, message):
    with pytest.raises(ValueError, match=message):
        tr.scatter(**{"X": X, "y": y} | changes)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize(("part", "value"), [("indices", 99), ("indices", -1), ("indptr", 10**6)])
def test_malformed_sparse_indices(kind, part, value):
    for matrix, use in ((X, lambda M: tr.scatter(M, y)), (B, lambda M: tr.trace_ratio(A, M, 1))):
        broken = kind(matrix)
        getattr(broken, part)[2] = value
        with pytest.raises(ValueError, match="malformed"):
            use(broken)


@pytest.mark.parametrize(("W", "message"), [(np.eye(5), "needs"), (np.tri(40), "not symmetric")])
def test_bad_graphs(W, message):
    with pytest.raises(ValueError, match=message):
        tr.graph_scatter(X, scipy.sparse.csr_array(W))


def test_remedies_for_a_singular_matrix_work_as_written():
    B = graphs.laplacian(graphs.grid(30)).toarray()
    with pytest.raises(tr.SingularError) as caught:
        tr.fisher(np.eye(30), B, 2)
    ones = eval(re.search(r"that is (np.ones\(30\))", str(caught.value))[1], {"np": np})
    wanted = 1 / np.linalg.eigvalsh(B)[1:3]
    assert tr.fisher(np.eye(30), B, 2, orthogonal_to=ones).eigenvalues == pytest.approx(wanted)
    assert "add a share of its own diagonal" in str(caught.value)
    assert tr.fisher(np.eye(30), B + 1e-3 * np.diag(np.diag(B)), 2).converged
    with pytest.raises(tr.SingularError, match='pass orthogonal_to="null"'):
        tr.trace_ratio(B @ B, B, 1)
    assert tr.trace_ratio(B @ B, B, 1, orthogonal_to="null").converged
