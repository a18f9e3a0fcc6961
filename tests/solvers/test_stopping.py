"""`converged=True` means the optimum; anything else says why not."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from sklearn.datasets import load_breast_cancer, load_digits, load_iris

import pairs
import reference
import sweep
import traceratio as tr
from support import (
    FORMS,
    GUARANTEED,
    METHODS,
    both_solvers,
    classes,
    every_route,
    expected,
    ill_conditioned,
    optimum,
    pair,
    ties_allowed,
    true_residual,
)


def test_slice_of_the_sweep():
    tally = sweep.sweep(range(1, 150), published_every=1000)
    assert not any(tally[method, "false"] for method in GUARANTEED)
    assert tally["auto", "right"] == tally["dense", "right"] == 149
    assert tally["accelerated", "right"] >= 141


def test_slice_of_the_sweep_on_graphs():
    assert sweep.sweep_graphs(range(16)) == {(sweep.ON_GRAPHS, "right"): 32}


def test_slice_of_the_sweep_on_semidefinite_and_graded_pairs():
    tally = pairs.sweep(range(2, 62))
    assert tally["fisher", "false"] == tally["trace_ratio", "false"] == 0
    assert tally["fisher", "refused"] == 0
    assert tally["fisher", "right"] + tally["trace_ratio", "right"] >= 170


def test_slice_of_the_sweep_on_rows():
    assert sweep.sweep_rows(range(8)) == {(sweep.ON_ROWS, "right"): 8}


@pytest.mark.parametrize("seed", [54, 326, 354, 431, 434, 463, 486, 495])
def test_hard_cases_of_the_sweep(seed):
    assert {sweep.outcome(sweep.make_case(seed), method) for method in GUARANTEED} == {"right"}


@every_route
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("structure", ["diagonal", "blocks"])
def test_wrong_invariant_subspace_is_left(solver, method, form, structure, rng):
    if structure == "diagonal":
        A, B = np.diag(np.linspace(1, 2, 120)), np.diag(rng.uniform(1, 1.001, 120))
        v0 = np.eye(120)[:, -4:-1]
    else:
        (A1, B1), (A2, B2) = pair(60), pair(60, seed=1)
        A, B = scipy.linalg.block_diag(A1, 1.3 * A2), scipy.linalg.block_diag(B1, B2)
        v0 = np.vstack([rng.normal(size=(60, 8)), np.zeros((60, 8))])
    result = solver(form(A), form(B), 3, method=method, v0=v0)
    assert optimum(result) == pytest.approx(expected(solver, A, B, 3)[0], rel=1e-9)


@pytest.mark.parametrize("precompute", [True, False])
def test_best_direction_beyond_the_class_means(precompute):
    X, y = classes(400, 150, 6)
    hidden = np.repeat([[1e-3], [-1e-3]], 400, axis=0)  # uncorrelated with all else, exactly
    X, y = np.hstack([np.vstack([X, X]), hidden]), np.tile(y, 2)
    S = tr.scatter(X, y, precompute=precompute)
    result = tr.trace_ratio(S.between, S.within, 4, method="accelerated")
    assert result.rho == pytest.approx(
        reference.trace_ratio(*reference.scatter_matrices(X, y), 4)[0]
    )
    assert np.abs(result.vectors[-1]).max() == pytest.approx(1)


@both_solvers
def test_eigenvalue_repeated_more_often_than_the_block_is_wide(solver):
    A = LinearOperator((300, 300), lambda v: np.r_[[2] * 5, np.linspace(0, 1.9, 295)] * v.ravel())
    result = solver(A, np.eye(300), 5, method="accelerated", block_size=1)
    assert optimum(result) == pytest.approx(2 if solver is tr.trace_ratio else 10)


@every_route
@pytest.mark.parametrize(("a", "b"), [(1e-12, 1), (1e12, 1e-12), (1, 1e12)])
def test_scaling_changes_only_the_scale(solver, method, a, b):
    A, B = pair(70)
    plain, scaled = solver(A, B, 3, method=method), solver(a * A, b * B, 3, method=method)
    assert optimum(scaled) == pytest.approx(optimum(plain) * a / b, rel=1e-10)
    assert_allclose(
        scaled.vectors * (b**0.5 if solver is tr.fisher else 1), plain.vectors, atol=1e-5
    )


@pytest.mark.parametrize("method", METHODS)
def test_features_of_very_different_size(method):
    S = tr.scatter(*load_breast_cancer(return_X_y=True))
    if method in GUARANTEED:
        result = tr.trace_ratio(S.between, S.within, 3, method=method)
        assert result.rho == pytest.approx(3.37006781, 1e-6)
    else:  # without a preconditioner, these do not get there and must say so
        with pytest.warns(tr.ConvergenceWarning):
            assert not tr.trace_ratio(
                S.between, S.within, 3, method=method, max_iter=2000
            ).converged


@ties_allowed
@pytest.mark.filterwarnings("ignore:In 3 of the 9 directions")
@pytest.mark.parametrize("precompute", [True, False])
@pytest.mark.parametrize(("data", "k", "alpha"), [(load_iris, 2, 0), (load_digits, 9, 0.1)])
def test_offset_changes_nothing(precompute, data, k, alpha):
    X, y = data(return_X_y=True)
    plain, moved = (tr.scatter(X + c, y, alpha=alpha, precompute=precompute) for c in (0, 1e8))
    wanted = tr.trace_ratio(plain.between, plain.within, k).rho
    assert tr.trace_ratio(moved.between, moved.within, k).rho == pytest.approx(wanted, 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_max_iter_gives_the_best_iterate(method):
    A, B = pair(100)
    with pytest.warns(tr.ConvergenceWarning, match="max_iter"):
        result = tr.trace_ratio(A, B, 3, method=method, max_iter=1)
    assert (result.status, result.converged, result.n_iter) == (tr.Status.MAX_ITER, False, 1)
    assert result.rho == pytest.approx(result.history.rho.max())
    assert result.residual_norm == pytest.approx(true_residual(A, B, result))


@every_route
def test_unreachable_tolerance_ends(solver, method):
    A, B = pair(100)
    with pytest.warns(tr.ConvergenceWarning, match="stagnated"):
        result = solver(A, B, 3, method=method, rtol=1e-30)
    assert result.status is tr.Status.STAGNATED
    assert optimum(result) == pytest.approx(expected(solver, A, B, 3)[0], rel=1e-12)


@both_solvers
@pytest.mark.parametrize("method", ["accelerated", "subspace"])
def test_inexact_operator_cannot_fake_convergence(solver, method):
    A, B = pair(100)
    single = LinearOperator((100, 100), lambda v: (A @ v).astype(np.float32), dtype=float)
    with pytest.warns(tr.ConvergenceWarning):
        result = solver(single, B, 2, method=method, rtol=1e-12, max_iter=400)
    assert result.residual_norm > 1e-9


DIRECT_SOLVES = {
    "thin pencil": lambda S, A, B: tr.fisher(S.between, S.within, 3),
    "pencil": lambda S, A, B: tr.fisher(A, B, 3),
    "whole pencil": lambda S, A, B: tr.fisher(A, B, 60),
    "least of a pencil": lambda S, A, B: tr.fisher(B, A + B, 3, largest=False),
    "ratio": lambda S, A, B: tr.trace_ratio(A, B, 3),
    "ratio in a metric": lambda S, A, B: tr.trace_ratio(A, B, 3, metric=A + B),
    "ratio to I in a metric": lambda S, A, B: tr.trace_ratio(A, np.eye(60), 3, metric=B),
}


@ties_allowed
@pytest.mark.parametrize("name", DIRECT_SOLVES)
@pytest.mark.parametrize("condition", [1e9, 1e10, 1e12])
def test_direct_answer_as_good_as_rounding_allows_has_converged(name, condition):
    X, y = ill_conditioned(condition)
    result = DIRECT_SOLVES[name](tr.scatter(X, y), *reference.scatter_matrices(X, y))
    assert result.converged
    if name in ("thin pencil", "pencil"):  # which do not depend on the basis
        wanted = reference.fisher(*reference.scatter_matrices(*ill_conditioned(1)), 3)[0]
        assert_allclose(result.eigenvalues, wanted, rtol=1e-15 * condition)


def test_direct_answer_without_a_sure_digit_has_not_converged():
    S = tr.scatter(*classes(30, 60), alpha=1e-15)
    with pytest.warns(tr.ConvergenceWarning, match="stagnated"):
        assert not tr.fisher(S.between, S.within, 3).converged
