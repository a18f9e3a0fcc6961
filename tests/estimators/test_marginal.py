import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, load_wine
from sklearn.decomposition import PCA
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

import datasets
import reference
import traceratio as tr
from support import classes, sine
from traceratio._estimators.neighbors import neighbor_graphs


def dense_graphs(X, y, n_within, n_between):
    distances = cdist(X, X) + np.diag(np.full(len(X), np.inf))
    for is_allowed, count in ((y[:, None] == y, n_within), (y[:, None] != y, n_between)):
        allowed = np.where(is_allowed, distances, np.inf)
        W = (allowed.argsort().argsort() < count) & np.isfinite(allowed)
        yield (W | W.T).astype(float)


def accuracy(reducer, X, y):
    return cross_val_score(make_pipeline(reducer, KNeighborsClassifier(3)), X, y, cv=3).mean()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("sizes", [[150, 200], [1, 300, 2, 5, 1], [3] * 150, [1, 1], [4, 9, 130]])
def test_graphs(form, sizes, rng):
    y = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    X = rng.normal(size=(len(y), 5))
    for W, expected in zip(
        neighbor_graphs(form(X), y, 4, 9), dense_graphs(X, y, 4, 9), strict=True
    ):
        np.testing.assert_array_equal(W.toarray(), expected)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("orthonormal", [False, True])
@pytest.mark.parametrize(("n", "p"), [(300, 20), (60, 150)])
def test_against_dense_solution(form, orthonormal, n, p):
    X, y = classes(n, p, 3)
    B, A = (X.T @ (np.diag(W.sum(axis=1)) - W) @ X / n for W in dense_graphs(X, y, 5, 12))
    B = 0.2 * B + 0.8 * np.trace(B) / p * np.eye(p)
    values, V = (reference.trace_ratio if orthonormal else reference.fisher)(A, B, 5)
    model = tr.MarginalFisher(
        5, n_neighbors_within=5, n_neighbors_between=12, shrinkage=0.8, orthonormal=orthonormal
    )
    found = model.fit(form(X), y).components_.T
    assert model.ratio_ == pytest.approx(np.mean(values), rel=1e-9)
    assert sine(found, V) < 1e-6
    gram = found.T @ (found if orthonormal else B @ found)
    np.testing.assert_allclose(gram, np.eye(5), atol=1e-9)


@pytest.mark.parametrize("orthonormal", [False, True])
def test_digits(orthonormal):
    X, y = load_digits(return_X_y=True)
    best = max(accuracy(PCA(30), X, y), accuracy(tr.FisherLDA(), X, y))
    assert accuracy(tr.MarginalFisher(30, orthonormal=orthonormal), X, y) > best - 0.01


def test_neighbours_of_sparse_rows_are_not_summed_at_once():
    """With many entries a row, the sums over each row's neighbours are nearly dense."""
    X, y = datasets.sparse_counts(3000, 8000, 200, 2)
    W = neighbor_graphs(X, y, 1, 20)[1]
    tracemalloc.start()
    diagonal = tr.graph_scatter(X, W).diagonal()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000 * 8000 / 2
    columns = X[:, :5].toarray()
    expected = np.sum(columns * (W.sum(axis=1)[:, None] * columns - W @ columns), axis=0) / 3000
    np.testing.assert_allclose(diagonal[:5], expected)


def test_columns_in_unrelated_units():
    assert accuracy(tr.MarginalFisher(5), *load_wine(return_X_y=True)) > 0.9


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "units", [[1, 100, 100, 100], [1e-6, 1, 1], [1] + [100] * 30, [1e-3, 1, 1, 1e3, 1e3]]
)
def test_column_in_small_units_is_not_drowned(form, units, rng):
    X, y = rng.normal(size=(400, len(units))), np.arange(400) % 2
    X[:, 0] += 6 * y
    assert accuracy(tr.MarginalFisher(), form(X * units), y) > 0.98
    assert accuracy(tr.MarginalFisher(1, orthonormal=True), form(X * units), y) > 0.98


def test_weak_columns_in_small_units_add_up(rng):
    X, y = rng.normal(size=(400, 25)), np.arange(400) % 2
    X[:, :10] += 1.2 * y[:, None]
    X[:, 10:] *= 100
    assert accuracy(tr.MarginalFisher(), X, y) > 0.9


def test_small_column_counts_beside_a_large_one_that_parts_other_classes(rng):
    X, y = rng.normal(size=(600, 4)), np.arange(600) % 3
    X[:, :2] += np.array([[0, 0], [6, 0], [0, 20]])[y]
    assert accuracy(tr.MarginalFisher(), X * [1, 100, 100, 100], y) > 0.98


def test_column_of_tiny_noise_leaves_the_shrinkage(rng):
    X, y = classes(300, 20, 3)
    X[:, 0] = 1e-6 * rng.normal(size=300)
    assert tr.MarginalFisher().fit(X, y).shrinkage_ > 0.3


def test_rare_columns_of_small_range_leave_the_shrinkage():
    X, y = datasets.sparse_counts(600, 3000, 10, 2)
    assert tr.MarginalFisher().fit(X, y).shrinkage_ > 0.4


def test_classes_of_several_clusters(rng):
    corners = rng.integers(2, size=(600, 2))
    X = np.hstack([4 * corners + 0.7 * rng.normal(size=(600, 2)), 2.5 * rng.normal(size=(600, 8))])
    y = corners[:, 0] ^ corners[:, 1]
    assert accuracy(tr.MarginalFisher(), X, y) > 0.95
    assert max(accuracy(PCA(2), X, y), accuracy(tr.FisherLDA(), X, y)) < 0.7


@pytest.mark.parametrize("orthonormal", [False, True])
@pytest.mark.parametrize("n_columns", [6, 500])
@pytest.mark.parametrize(("n_rows", "n_classes", "copies"), [(30, 3, 3), (30, 3, 10), (12, 12, 1)])
def test_copies_and_single_rows(orthonormal, n_columns, n_rows, n_classes, copies):
    X, y = classes(n_rows, n_columns, n_classes)
    X[:, 0] += 30 * y
    model = tr.MarginalFisher(1, orthonormal=orthonormal)
    scores = model.fit(np.repeat(X, copies, axis=0), np.repeat(y, copies)).transform(X)
    assert np.corrcoef(scores[:, 0], y)[0, 1] > 0.95
    assert model.ratio_ < 1e8


@pytest.mark.parametrize(
    ("y", "message"), [(np.ones(9), "one class"), (np.r_[:1:9j], "continuous")]
)
def test_labels_are_checked(y, message):
    with pytest.raises(ValueError, match=message):
        tr.MarginalFisher().fit(classes(9, 3)[0], y)
