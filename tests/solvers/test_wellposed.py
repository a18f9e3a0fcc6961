"""The warning about directions in which neither A nor B varies."""

import re
import warnings

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.neighbors import kneighbors_graph

import traceratio as tr
from support import both_solvers, classes, ill_conditioned, ties_allowed


def channels(kind):
    """Two recordings with a direction in which neither varies. The first has one strong source."""
    X1, X2 = (np.random.default_rng(seed).normal(size=(400, 90)) for seed in (0, 1))
    X1[:, 0] *= 10
    if kind == "constant":
        return [np.c_[X, np.full(400, 7.0)] for X in (X1, X2)]
    if kind == "duplicated":
        return [np.c_[X, X[:, 5]] for X in (X1, X2)]
    return [X - X.mean(axis=1, keepdims=True) for X in (X1, X2)]


COVARIANCES = {
    "operators": tr.covariance,
    "alpha": lambda X: tr.covariance(X, alpha=0.1),
    "shrinkage": lambda X: tr.covariance(X, shrinkage=0.1, precompute=True),
    "arrays": lambda X: np.cov(X.T),
    "float32": lambda X: np.cov(X.T).astype(np.float32),
}


@pytest.mark.parametrize("method", ["dense", "accelerated"])
@pytest.mark.parametrize("form", COVARIANCES)
@pytest.mark.parametrize("kind", ["average reference", "constant", "duplicated"])
def test_direction_without_variance_is_named(kind, form, method):
    with pytest.warns(UserWarning, match="In 1 of the 2 directions found"):
        tr.trace_ratio(*map(COVARIANCES[form], channels(kind)), 2, method=method)


@pytest.mark.parametrize("kind", ["average reference", "constant", "duplicated"])
@pytest.mark.parametrize(("solver", "largest"), [(tr.trace_ratio, True), (tr.fisher, False)])
def test_remedy_that_the_warning_gives_works(kind, solver, largest):
    X1, X2 = channels(kind)
    A, B = tr.covariance(X1), tr.covariance(X2, shrinkage=0.1)
    with pytest.warns(UserWarning, match="In 1 of the 2 directions found") as caught:
        result = solver(A, B, 2, largest=largest)
    assert caught[0].filename == __file__
    Y = eval(re.search(r"orthogonal_to=(\S+ \S+),", str(caught[0].message))[1], {"result": result})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        V = solver(A, B, 2, largest=largest, orthogonal_to=Y).vectors
    assert (X2 @ V).var(axis=0).min() > 0.1


def average_referenced(dtype):
    """Pixels with a large common signal, which is then removed in the data's own precision."""
    X, y = load_digits(return_X_y=True)
    X = X[:, (X[::2].std(axis=0) > 1) & (X[1::2].std(axis=0) > 1)]
    X = (X + 300 * np.random.default_rng(0).normal(size=(len(X), 1))).astype(dtype)
    return X - X.mean(axis=1, keepdims=True), y


def operators_of(X, y, source, **keywords):
    if source == "scatter":
        return tr.scatter(X[::2], y[::2]).total, tr.scatter(X, y, **keywords).within
    if source == "covariance":
        return tr.covariance(X[::2]), tr.covariance(X[1::2], **keywords)
    W = kneighbors_graph(X, 5)
    return tr.graph_scatter(X, W + W.T), tr.graph_scatter(X, W.multiply(W.T), shrinkage=0.1)


@both_solvers
@pytest.mark.parametrize("method", ["dense", "accelerated"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("source", "precompute"),
    [("scatter", "auto"), ("scatter", True), ("covariance", True), ("graph_scatter", "auto")],
)
def test_null_direction_is_named_in_any_precision(solver, method, dtype, source, precompute):
    X, y = average_referenced(dtype)
    A, B = operators_of(X, y, source, shrinkage=0.1, precompute=precompute)
    with pytest.warns(UserWarning, match="In 1 of the 2 directions found"):
        V = solver(A, B, 2, largest=False, method=method).vectors
    assert V[:, 0].std() < 1e-2 * V[:, 0].mean()


def test_null_direction_under_a_large_offset_in_float32():
    X1, X2 = ((X + 3000).astype(np.float32) for X in channels("average reference"))
    with pytest.warns(UserWarning, match="In 1 of the 2 directions found"):
        tr.fisher(tr.covariance(X1), tr.covariance(X2, shrinkage=0.1), 2, largest=False)


@pytest.mark.filterwarnings("error")
@both_solvers
@pytest.mark.parametrize("largest", [True, False])
def test_ordinary_float32_data_give_no_warning(solver, largest):
    X = load_breast_cancer().data.astype(np.float32)
    solver(tr.covariance(X[::2]), tr.covariance(X[1::2], shrinkage="auto"), 2, largest=largest)


@pytest.mark.filterwarnings("error:.*neither A nor B")
@ties_allowed
@pytest.mark.parametrize("alpha", [0, 1e-6, 0.1])
def test_small_variances_are_not_taken_for_none(alpha):
    X, y = classes(300, 12)
    graded = [(X * np.logspace(-7, 5, 12), y), ill_conditioned(1e10)]
    for data in [*graded, load_breast_cancer(return_X_y=True)]:
        S = tr.scatter(*data, alpha=alpha)
        assert tr.trace_ratio(S.between, S.within, 5).converged
        assert tr.fisher(S.between, S.within, 1).converged
