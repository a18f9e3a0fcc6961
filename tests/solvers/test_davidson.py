"""Preconditioning, resuming and interrupting the iterative methods."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import shapes
import traceratio as tr
from support import ROUTES, both_solvers, every_route, expected, graph, optimum, pair, true_residual


def stop_at(n_iter):
    return lambda step: step.n_iter == n_iter


@both_solvers
def test_multigrid_on_the_numerator_preconditions_a_minimum(solver):
    pyamg = pytest.importorskip("pyamg")
    laplacian, degrees = graph(3000)
    shifted = scipy.sparse.csr_matrix(laplacian + 1e-5 * degrees)
    multigrid = pyamg.smoothed_aggregation_solver(shifted, smooth=None).aspreconditioner()
    settings = {"largest": False, "method": "accelerated", "orthogonal_to": np.ones(3000)}
    plain = solver(laplacian, degrees, 4, preconditioner=None, **settings)
    helped = solver(laplacian, degrees, 4, preconditioner=multigrid, **settings)
    assert optimum(helped) == pytest.approx(optimum(plain), 1e-9)
    assert helped.n_iter <= plain.n_iter / 3


@both_solvers
@pytest.mark.parametrize("store", [lambda result: result, lambda r: pickle.loads(pickle.dumps(r))])
def test_resuming_costs_only_what_was_left(solver, store):
    S = tr.scatter(*shapes.labelled(3000, 800, 8), precompute=False)
    whole = solver(S.between, S.within, 7)
    first = solver(S.between, S.within, 7, callback=stop_at(whole.n_iter // 2))
    second = solver(S.between, S.within, 7, v0=store(first), callback=stop_at(whole.n_iter // 4))
    third = solver(S.between, S.within, 7, v0=store(second))
    assert third.converged
    assert optimum(third) == pytest.approx(optimum(whole), 1e-12)
    assert first.n_iter + second.n_iter + third.n_iter <= whole.n_iter + 6


@every_route
@pytest.mark.parametrize("n_iter", [1, None])
def test_any_result_serves_as_a_start(solver, method, n_iter):
    A, B = pair(70)
    for other in (tr.fisher, tr.trace_ratio):
        v0 = other(A, B, 2, method="accelerated", largest=False, callback=stop_at(n_iter))
        result = solver(A, B, 3, method=method, v0=v0)
        assert optimum(result) == pytest.approx(expected(solver, A, B, 3)[0], 1e-10)


@both_solvers
@pytest.mark.parametrize("method", ["accelerated", "subspace"])
@pytest.mark.parametrize("change", ["matrix", "constraint", "warm start"])
def test_resumed_run_that_may_lack_the_best_direction_still_finds_it(solver, method, change):
    """The best direction is the last coordinate, which the first run's space lacks."""
    (A, B), last = pair(70), np.eye(71)[:, -1]
    best, poor, B = (scipy.linalg.block_diag(*blocks) for blocks in ((A, 50), (A, -1e6), (B, 1)))
    settings = {"method": method, "callback": stop_at(25), "rtol": 1e-30}
    if change == "matrix":
        first = solver(poor, B, 2, **settings)
    elif change == "constraint":
        first = solver(best, B, 2, orthogonal_to=last, **settings)
    else:
        first = solver(best, B, 2, v0=np.eye(71)[:, :20], verify=False, **settings)
    assert np.abs(first.vectors[-1]).max() < 1e-3
    result = solver(best, B, 2, method=method, v0=first)
    assert optimum(result) == pytest.approx(expected(solver, best, B, 2)[0], 1e-10)


# On its direct route, `fisher` has no iterate.
ITERATING = [
    (solver, m) for solver, m in ROUTES if solver is tr.trace_ratio or m not in ("auto", "dense")
]


@pytest.mark.parametrize(("solver", "method"), ITERATING)
def test_ctrl_c_raises_and_keeps_the_iterate(solver, method):
    def interrupt(step):
        if step.n_iter == 2:
            raise KeyboardInterrupt

    A, B = pair(70)
    with pytest.raises(KeyboardInterrupt) as caught:
        solver(A, B, 3, method=method, callback=interrupt)
    partial = caught.value.result
    assert "v0" in caught.value.__notes__[0]
    assert (partial.status, partial.converged, partial.n_iter) == (tr.Status.STOPPED, False, 2)
    assert partial.residual_norm == pytest.approx(true_residual(A, B, partial), 1e-4, 1e-12)
    resumed = solver(A, B, 3, method=method, v0=partial)
    assert optimum(resumed) == pytest.approx(expected(solver, A, B, 3)[0], 1e-10)


@pytest.mark.parametrize("n_passes", [0, 5])
def test_ctrl_c_during_a_product_makes_no_further_product(n_passes):
    (A, B), calls = pair(100), []

    def times_B(block):
        calls.append(1)
        if len(calls) > n_passes:
            raise KeyboardInterrupt
        return B @ block

    interrupted = LinearOperator((100, 100), times_B, matmat=times_B, dtype=float)
    with pytest.raises(KeyboardInterrupt) as caught:
        tr.trace_ratio(aslinearoperator(A), interrupted, 2, method="accelerated")
    assert len(calls) == n_passes + 1
    if n_passes:
        V = caught.value.result.vectors
        assert_allclose(caught.value.result.rho, np.vdot(V, A @ V) / np.vdot(V, B @ V))
    else:
        assert caught.value.result is None
