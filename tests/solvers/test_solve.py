"""Every route against a dense answer, and the edges of the problem."""

import dataclasses
import logging
import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import reference
import traceratio as tr
from support import (
    FISHER_METHODS,
    FORMS,
    METHODS,
    classes,
    every_route,
    expected,
    optimum,
    pair,
    sine,
    ties_allowed,
    true_residual,
)


@every_route
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("largest", [True, False])
def test_matches_the_dense_answer(solver, method, form, largest):
    A, B = pair(70)
    result = solver(form(A), form(B), 4, method=method, largest=largest)
    value, vectors = expected(solver, A, B, 4, largest=largest)
    V, N = result.vectors, B if solver is tr.fisher else np.eye(70)
    assert result.converged
    assert result.method == (method if method != "auto" else "dense")
    assert optimum(result) == pytest.approx(value, rel=1e-10)
    assert_allclose(V.T @ N @ V, np.eye(4), atol=1e-12)
    assert result.residual_norm == pytest.approx(true_residual(A, B, result), rel=1e-2, abs=1e-12)
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), range(4)])
    assert_allclose(V, vectors, atol=1e-5)
    values = scipy.linalg.eigvalsh(A - (result.rho or 0) * B, N)[:: -1 if largest else 1]
    assert_allclose(result.eigenvalues, values[:4], atol=1e-7)
    if method in ("dense", "accelerated"):
        accuracy = 1e-6 if method == "dense" else 0.2
        assert result.eigengap == pytest.approx(abs(values[3] - values[4]), rel=accuracy)


@every_route
@pytest.mark.parametrize("block_size", [1, 3])
def test_objective_never_decreases_across_restarts(solver, method, block_size):
    A, B = pair(90)
    result = solver(A, B, 3, method=method, min_dim=5, max_dim=12, block_size=block_size)
    assert optimum(result) == pytest.approx(expected(solver, A, B, 3)[0], rel=1e-10)
    assert np.diff(result.history.rho).min(initial=0) >= -1e-12
    assert method != "accelerated" or result.n_iter < 500


@pytest.mark.parametrize("method", FISHER_METHODS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("largest", [True, False])
def test_metric(method, form, largest):
    (A, B), C = pair(50), pair(50, seed=1)[1]
    result = tr.trace_ratio(A, B, 3, metric=form(C), method=method, largest=largest)
    rho, vectors = reference.trace_ratio(A, B, 3, C, largest)
    assert result.rho == pytest.approx(rho, rel=1e-10)
    assert_allclose(result.vectors.T @ C @ result.vectors, np.eye(3), atol=1e-12)
    assert sine(result.vectors, vectors) < 1e-5


def edge_cases():
    A, B = pair(9)
    factor = A[:, :2]
    values, vectors = np.linalg.eigh(B)
    return {
        "k = 1": (A, B, 1),
        "k = p - 1": (A, B, 8),
        "k = p": (A, B, 9),
        "p = 1": (A[:1, :1], B[:1, :1], 1),
        "p = 2": (A[:2, :2], B[:2, :2], 1),
        "k above the rank": (factor @ factor.T, B, 4),
        "A = 0": (0 * A, B, 2),
        "A = B": (B, B, 2),
        "large A = B": (pair(80)[1], pair(80)[1], 2),
        "large A = 0": (np.zeros((80, 80)), pair(80)[1], 2),
        "negative optimum": (-A @ A - np.eye(9), B, 3),
        "semidefinite B": (A, (vectors * values * (np.arange(9) > 1)) @ vectors.T, 3),
    }


@ties_allowed
@every_route
@pytest.mark.parametrize("name", edge_cases())
def test_edges(solver, method, name):
    A, B, k = edge_cases()[name]
    if name == "semidefinite B" and solver is tr.fisher:
        # A is negative on B's null space, so the least eigenvalues are the infinite ones.
        values = scipy.linalg.eigvals(A, B).real
        wanted = np.sort(values[abs(values) < 1e6])[: -k - 1 : -1]
        assert_allclose(solver(A, B, k, method=method).eigenvalues, wanted, rtol=1e-9)
        with pytest.raises(tr.SingularError, match="singular"):
            solver(A, B, k, method=method, largest=False)
        return
    result = solver(A, B, k, method=method)
    assert result.converged
    assert optimum(result) == pytest.approx(expected(solver, A, B, k)[0], rel=1e-9, abs=1e-12)


@every_route
@pytest.mark.parametrize("kind", ["exact", "vector", "duplicated", "zero", "wide"])
def test_any_v0(solver, method, kind, rng):
    A, B = pair(80)
    value, V = expected(solver, A, B, 3)
    starts = {"exact": V, "vector": V[:, 0], "duplicated": V[:, [0, 0, 1, 1]], "zero": 0 * V}
    result = solver(A, B, 3, method=method, v0=starts.get(kind, rng.normal(size=(80, 100))))
    assert optimum(result) == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [-3, 1, 50])
def test_any_rho0(method, factor):
    A, B = pair(80)
    rho = reference.trace_ratio(A, B, 3)[0]
    assert tr.trace_ratio(A, B, 3, method=method, rho0=factor * rho).rho == pytest.approx(rho)


@pytest.mark.parametrize("method", ["accelerated", "dense", "subspace"])
def test_v0_alone_halves_the_iterations(method):
    A, B = pair(200)
    cold = tr.trace_ratio(A, B, 5, method=method)
    warm = tr.trace_ratio(A, B, 5, method=method, v0=cold.vectors, verify=False)
    assert warm.history.rho[0] == pytest.approx(cold.rho, 1e-12)
    assert warm.n_iter <= cold.n_iter / 2


@pytest.mark.parametrize("method", ["dense", "krylov-schur"])
def test_rho0_alone_halves_the_newton_steps(method):
    A, B = pair(200)
    cold = tr.trace_ratio(A, B, 5, method=method)
    assert tr.trace_ratio(A, B, 5, method=method, rho0=cold.rho).n_iter <= cold.n_iter / 2


@every_route
def test_operators_that_reuse_buffers_or_return_their_input(solver, method):
    A, buffer = pair(70)[0], np.empty(70)

    def into_buffer(v):
        buffer[:] = A @ v.ravel()
        return buffer

    reusing, identity = (
        LinearOperator((70, 70), f, dtype=float) for f in (into_buffer, lambda v: v)
    )
    result = solver(2 * reusing, identity, 2, method=method)
    assert optimum(result) == pytest.approx(expected(solver, 2 * A, np.eye(70), 2)[0])


@every_route
@pytest.mark.parametrize(
    "convert",
    [
        lambda M: M.astype(np.int32),
        lambda M: M.astype(np.float32),
        np.asfortranarray,
        lambda M: np.kron(M, np.ones((2, 2)))[::2, ::2],
        lambda M: M * (1 + 1e-15 * np.tri(len(M))),
    ],
)
def test_input_forms_are_read_and_left_alone(solver, method, convert):
    A, B = (np.round(100 * M) for M in pair(20))
    given = convert(A), convert(B)
    for matrix in given:
        matrix.flags.writeable = False
    assert optimum(solver(*given, 2, method=method)) == pytest.approx(expected(solver, A, B, 2)[0])
    assert_array_equal(given[1], convert(B))


@pytest.mark.parametrize("method", ["accelerated", "subspace"])
def test_users_preconditioner_saves_passes(method, rng):
    factor, variances = rng.normal(size=(500, 4)), np.logspace(0, 3, 500)
    A, B = aslinearoperator(factor @ factor.T), aslinearoperator(np.diag(variances))
    plain = tr.fisher(A, B, 2, method=method, preconditioner=None)
    helped = tr.fisher(A, B, 2, method=method, preconditioner=np.diag(1 / variances))
    assert_allclose(helped.eigenvalues, plain.eigenvalues)
    assert helped.n_passes < plain.n_passes / 4


@pytest.mark.parametrize("method", METHODS)
def test_counts_are_what_the_operator_sees(method):
    (A, B), widths = pair(60), []

    def times_B(block):
        widths.append(block.size // 60)
        return B @ block

    counted = LinearOperator((60, 60), times_B, matmat=times_B, dtype=float)
    result = tr.trace_ratio(A, counted, 2, method=method)
    assert (result.n_passes, result.n_matvec) == (len(widths), sum(widths))


@every_route
def test_calls_repeat_exactly(solver, method):
    first, second = (solver(*pair(70), 2, method=method) for _ in range(2))
    assert_array_equal(first.vectors, second.vectors)


def test_rng_changes_the_start():
    first, second = (tr.trace_ratio(*pair(70), 2, method="subspace", rng=seed) for seed in (1, 2))
    assert first.history.rho[0] != second.history.rho[0]


@pytest.mark.parametrize("method", METHODS)
def test_callback_sees_each_iteration_and_may_stop(method):
    seen = []
    result = tr.trace_ratio(*pair(70), 2, method=method, callback=seen.append)
    assert [step.rho for step in seen] == result.history.rho.tolist()
    stopped = tr.trace_ratio(*pair(70), 2, method=method, callback=lambda step: True)
    assert (stopped.status, stopped.converged, stopped.n_iter) == (tr.Status.STOPPED, False, 1)


def test_result_is_immutable_and_pickles():
    result = pickle.loads(pickle.dumps(tr.trace_ratio(*pair(10), 2)))
    assert "converged" in repr(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.rho = 0
    with pytest.raises(ValueError, match="read-only"):
        result.vectors[0] = 0


def test_silent_but_for_the_log_and_the_bar(capsys, caplog):
    with caplog.at_level(logging.INFO, "traceratio"):
        tr.trace_ratio(*pair(70), 2)
    assert "dense" in caplog.text
    assert capsys.readouterr() == ("", "")
    tr.trace_ratio(*pair(70), 2, method="accelerated", progress=True)
    bar = capsys.readouterr().err
    assert all(word in bar for word in ("100%", "rho=", "passes="))


@pytest.mark.parametrize("is_informative", [False, True])
def test_matrix_free_ratio_beside_a_huge_column(is_informative, rng):
    X, y = classes(300, 90, 3)
    X[:, 5] = 1e6 * (rng.normal(size=300) + 50 * is_informative * y)
    free, formed = (tr.scatter(X, y, alpha=0.1, precompute=p) for p in (False, True))
    result = tr.trace_ratio(free.between, free.within, 1 if is_informative else 2)
    wanted = tr.trace_ratio(formed.between, formed.within, result.vectors.shape[1], method="dense")
    assert result.converged
    assert result.rho == pytest.approx(wanted.rho, 1e-9)
    assert sine(result.vectors, wanted.vectors) < 1e-5
