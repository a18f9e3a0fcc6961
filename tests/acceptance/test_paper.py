"""The reference values, and the paper's examples and bounds."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine

import reference
import traceratio as tr
from support import METHODS, sine, ties_allowed

PAPER = {"atol": 1e-6, "rtol": 0}


@ties_allowed
@pytest.mark.parametrize(
    ("data", "k", "alpha", "rho", "first", "methods"),
    [
        (load_iris, 2, 0, 23.7635779, 32.1919292, METHODS),
        (load_wine, 2, 0, 8.587918299, 9.081739435, METHODS),
        (load_breast_cancer, 3, 0, 3.37006781, 3.431144171, METHODS[:3]),
        (load_digits, 9, 0.1, 7.473441092, 8.179362503, METHODS),
        ("faces", 39, 0.1, 1.673878613, 8.940446945, METHODS[:3]),
        ("citeseer", 5, 0.1, 0.5999110049, 1.015156992, ["auto", "subspace", "krylov-schur"]),
    ],
)
@pytest.mark.filterwarnings("ignore:In 3 of the 9 directions")  # digits has constant pixels
def test_reference_table(load, data, k, alpha, rho, first, methods):
    X, y = load(data) if isinstance(data, str) else data(return_X_y=True)
    S = tr.scatter(X / 255 if data == "faces" else X, y, alpha=alpha)
    for method in methods:
        assert tr.trace_ratio(S.between, S.within, k, method=method).rho == pytest.approx(rho, 1e-7)
        if method != "krylov-schur":
            result = tr.fisher(S.between, S.within, k, method=method)
            assert result.eigenvalues[0] == pytest.approx(first, 1e-7)


@pytest.mark.parametrize(
    ("alpha", "rho", "gap", "accuracies"),
    [(0, 13.34115431, 7.2e-5, (0.483, 0.815)), (0.1, 5.149083704, 3.4e-6, (0.594, 0.791))],
)
def test_fashion_mnist(fashion, alpha, rho, gap, accuracies):
    X, y, X_test, y_test = fashion
    models = [kind(9, alpha=alpha).fit(X, y) for kind in (tr.TraceRatioLDA, tr.FisherLDA)]
    assert models[0].result_.rho == pytest.approx(rho, 1e-7)
    assert models[0].result_.eigengap == pytest.approx(gap, 0.2)
    assert [model.score(X_test, y_test) for model in models] == pytest.approx(accuracies, abs=2e-3)
    S = tr.scatter(X, y, alpha=alpha, precompute=False)
    result = tr.trace_ratio(S.between, S.within, 9, **PAPER)
    assert result.rho == pytest.approx(rho, 1e-7)
    assert result.n_passes <= 43  # 39 and 36 passes, and a tenth for rounding


def test_published_product_counts(fashion):
    S = tr.scatter(*fashion[:2], alpha=0.1, precompute=True)
    settings = {"method": "subspace", "min_dim": 18, "max_dim": 45, **PAPER}
    assert tr.fisher(S.between, S.within, 9, **settings).n_matvec <= 1.25 * 160
    assert tr.trace_ratio(S.between, S.within, 9, **settings).n_matvec <= 1.25 * 6655


@pytest.mark.parametrize("method", METHODS)
def test_example_without_a_gap(method):
    with pytest.warns(tr.EigengapWarning, match="not unique"):
        result = tr.trace_ratio(np.diag([3, 2, 1]), np.diag([1, 4, 3]), 2, method=method)
    assert result.rho == pytest.approx(1)
    assert result.vectors[:, 0] == pytest.approx([1, 0, 0])


@pytest.mark.filterwarnings("ignore::traceratio.ConvergenceWarning")
def test_bounds_hold_along_a_run(rng):
    p, k = 100, 5
    root, factor = rng.normal(size=(p, 3 * p)), rng.random((p, k + 1))
    factor -= factor.mean(axis=0)
    A, B = factor @ factor.T, root @ root.T / p
    best, V_best = reference.trace_ratio(A, B, k)
    others, b = np.linalg.eigvalsh(A - best * B)[:-k], np.linalg.eigvalsh(B)
    settings = {"method": "subspace", "min_dim": 10, "max_dim": 25, **PAPER}
    separated = 0
    for n_iter in range(1, tr.trace_ratio(A, B, k, **settings).n_iter, 4):
        now = tr.trace_ratio(A, B, k, max_iter=n_iter, **settings)
        error, values, M = best - now.rho, now.eigenvalues, A - now.rho * B
        assert -1e-13 <= error <= np.linalg.eigvalsh(M)[-k:].sum() / b[:k].sum() + 1e-13
        complement = np.linalg.svd(now.vectors)[0][:, k:]
        distance = values[-1] - np.linalg.eigvalsh(complement.T @ M @ complement)[-1]
        if distance > 0:
            separated += 1
            assert error * b[:k].sum() <= k * now.residual_norm**2 / distance + 1e-13
            bound = (now.residual_norm + error * b[-1]) / np.abs(values[:, None] - others).min()
            assert sine(now.vectors, V_best) <= bound
    assert separated > 10
