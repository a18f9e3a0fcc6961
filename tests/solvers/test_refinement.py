"""S_W is summed in float32, and the answers are still those of float64."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
import traceratio as tr
from support import classes, dense, true_residual
from traceratio._api.solve import solve
from traceratio._problem.options import Options
from traceratio._problem.problem import Problem

SIZE = 200


def correlated(condition, seed=0):
    X, y = classes(1500, SIZE, 4, seed)
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0] for _ in range(2))
    return X @ (left * condition ** -np.linspace(0, 0.5, SIZE)) @ right, y


def operators(X, y, **keywords):
    S = tr.scatter(X, y, **keywords)
    return S.between, S.within


def refined(A, B, k, criterion="fisher", **options):
    """Asks for the stage, which problems small enough for a test would not repay."""
    return solve(Problem(A, B, k, criterion=criterion), Options(refines=True, **options))[0]


HARD_IN_SINGLE = {
    "plain": lambda X: X,
    "far from the origin": lambda X: X + 1e6,
    "squares too large": lambda X: X * 1e25,
    "squares too small": lambda X: X * 1e-25,
    "mixed units": lambda X: X * np.logspace(-6, 6, SIZE),
}


@pytest.mark.parametrize("change", HARD_IN_SINGLE)
@pytest.mark.parametrize("shrinkage", [None, 0.1, "auto"])
@pytest.mark.parametrize("k", [2, 3])
def test_refined_pencil_matches_double_precision(change, shrinkage, k):
    X, y = correlated(1e2)
    A, B = operators(HARD_IN_SINGLE[change](X), y, shrinkage=shrinkage)
    result, is_formed = refined(A, B, k), B.unshifted.is_formed
    wanted = tr.fisher(A, B, k, method="dense")
    assert not is_formed
    assert result.n_passes <= 3
    assert_allclose(result.eigenvalues, wanted.eigenvalues, rtol=1e-12)
    assert result.eigengap == pytest.approx(wanted.eigengap, 1e-9)
    assert_allclose(result.vectors.T @ (B @ result.vectors), np.eye(k), atol=1e-12)


def test_reported_residual_is_the_true_one():
    A, B = operators(*correlated(1e3))
    result = refined(A, B, 3, rtol=1e-2)
    assert (result.n_passes, B.unshifted.is_formed) == (1, False)
    assert result.residual_norm == pytest.approx(true_residual(A, B, result), 1e-4)


@pytest.mark.parametrize("shrinkage", [None, 1e-12])
def test_pencil_beyond_single_precision_goes_on_in_double(shrinkage):
    A, B = operators(*correlated(1e8), shrinkage=shrinkage)
    result = refined(A, B, 3)
    assert "in_float32" in vars(B.unshifted) and B.unshifted.is_formed
    assert_allclose(result.eigenvalues, reference.fisher(dense(A), dense(B), 3)[0], rtol=1e-7)


def test_rounding_does_not_hide_a_singular_denominator():
    X, y = correlated(10)
    with pytest.raises(ValueError, match="singular"):
        refined(*operators(X - X.mean(axis=1, keepdims=True), y), 3)


def test_class_means_of_lower_rank():
    X, y = correlated(10)
    A, B = operators(np.vstack([X, X[y == 0]]), np.r_[y, np.full(np.sum(y == 0), 4)])
    assert_allclose(
        refined(A, B, 3).eigenvalues, reference.fisher(dense(A), dense(B), 3)[0], rtol=1e-10
    )


@pytest.mark.parametrize("method", ["dense", "accelerated", "subspace"])
def test_named_methods_stay_in_double_precision(method):
    A, B = operators(*correlated(10))
    refined(A, B, 3, method=method)
    assert "in_float32" not in vars(B.unshifted)


@pytest.mark.parametrize("change", list(HARD_IN_SINGLE)[:-1])
@pytest.mark.parametrize("shrinkage", [None, 0.1, "auto"])
@pytest.mark.parametrize("k", [2, 5])
def test_refined_ratio_matches_double_precision(change, shrinkage, k, monkeypatch):
    X, y = correlated(1e2)
    S = tr.scatter(HARD_IN_SINGLE[change](X), y, shrinkage=shrinkage)
    passes, apply = [], S.within.apply
    monkeypatch.setattr(S.within, "apply", lambda block: passes.append(1) or apply(block))
    result = refined(S.between, S.within, k, "trace_ratio")
    assert len(passes) <= 2
    assert not S.within.unshifted.is_formed
    A, B = dense(S.between), dense(S.within)
    assert result.rho == pytest.approx(reference.trace_ratio(A, B, k)[0], 1e-11)
    noise = 1e-14 * result.rho * np.linalg.norm(B)
    assert result.residual_norm == pytest.approx(true_residual(A, B, result), 1e-3, noise)


@pytest.mark.parametrize("shrinkage", [None, 1e-12])
def test_ratio_beyond_single_precision_goes_on_in_double(shrinkage):
    S = tr.scatter(*correlated(1e8), shrinkage=shrinkage)
    result = refined(S.between, S.within, 2, "trace_ratio")
    assert "in_float32" in vars(S.within.unshifted)
    wanted = reference.trace_ratio(dense(S.between), dense(S.within), 2)[0]
    assert result.rho == pytest.approx(wanted, 1e-7)


def test_direction_that_rounding_hides_is_found():
    """Two columns are uncorrelated with all else. Float32 puts them in the wrong order."""
    X, y = classes(400, 100, 2)
    signs = np.repeat([[1, 1], [1, -1], [-1, 1], [-1, -1]], 400, axis=0)
    X, y = np.hstack([np.tile(X, (4, 1)), 0.1 * signs * [1, 1 + 1e-6]]), np.tile(y, 4)
    S = tr.scatter(X, y)
    S.within.unshifted.in_float32.matrix[-2, -2] *= 1 + 4e-6
    result = refined(S.between, S.within, 2, "trace_ratio")
    assert abs(result.vectors[-2, 1]) == pytest.approx(1, 1e-3)


@pytest.mark.parametrize("criterion", ["trace_ratio", "fisher"])
def test_refined_run_can_be_stopped(criterion):
    S = tr.scatter(*correlated(1e2))
    result = refined(S.between, S.within, 2, criterion, rtol=1e-12, callback=lambda step: True)
    assert (result.status, result.n_iter) == (tr.Status.STOPPED, 1)
    assert result.residual_norm == pytest.approx(true_residual(S.between, S.within, result), 1e-3)
