"""The route that a solve starts on, and its steps up."""

import gc
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_array_equal

import datasets
import graphs
import traceratio as tr
from support import both_solvers, classes, expected, ill_conditioned, optimum, pair, true_residual
from traceratio._api.solve import solve
from traceratio._core.subspace.space import Basis
from traceratio._data.rows import Storage
from traceratio._operators.operator import Operator
from traceratio._operators.row_scatter import RowScatter
from traceratio._operators.within import gram_flops, pass_flops
from traceratio._problem.monitor import Monitor
from traceratio._problem.options import Options
from traceratio._problem.problem import Problem
from traceratio._runtime import resources
from traceratio._solvers import search_space
from traceratio._stages.ladder import Ladder
from traceratio._stages.refined import Refined


class SizesOnly(RowScatter):
    """S_W of dense rows that are too large for a test, and never multiplied."""

    semidefinite = True

    def __init__(self, n, p, correlation=40.0, may_form=True, float32=0.55):
        self.storage, self.size = Storage("dense", n, p, n * p), p
        self.correlation, self.may_form, self.float32 = correlation, may_form, float32

    def apply(self, block):
        raise AssertionError("A route is chosen without products.")

    def product_flops(self, width):
        return pass_flops(self.storage, width)

    def forming_flops(self):
        return gram_flops(self.storage)

    def float32_flops(self):
        return self.float32 * self.forming_flops() if self.may_form else np.inf

    def diagonal(self):
        return np.ones(self.size)

    def n_rows(self):
        return self.storage.n_rows


def problem(n, p, g, k, criterion="trace_ratio", **facts):
    A = Operator(factor=np.broadcast_to(1.0, (p, g)), factor_rank=min(g - 1, p))
    return Problem(A, Operator(SizesOnly(n, p, **facts), 0.9, 0.1), k, criterion=criterion)


def first_stage(problem, options, failed=()):
    ladder = Ladder(problem, options, Monitor(options, problem.sign))
    ladder._failed.update(failed)
    stage = ladder.first_stage()
    if stage.name == "dense":
        stage.enter()  # which checks the memory, and forms nothing
    return stage.name


def stage_after_float32(problem, options):
    return first_stage(problem, options, [Refined])


@pytest.fixture(autouse=True)
def sixteen_gigabytes(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 16e9)


@pytest.mark.parametrize(
    ("problem", "stage"),
    [
        (problem(150, 4, 3, 2), "dense"),
        (problem(60, 5000, 4, 3), "row span"),
        (problem(60, 5000, 4, 3, criterion="fisher"), "row span"),
        (problem(150_000, 5003, 3, 2, correlation=1.0), "matrix-free"),
        (problem(20_000, 1500, 3, 2, correlation=1.0), "matrix-free"),
        (problem(20_000, 1500, 3, 2), "refined"),
        (problem(35_000, 6052, 43, 10), "matrix-free"),
        (problem(35_000, 6052, 43, 10, criterion="fisher"), "matrix-free"),
        (problem(35_000, 6052, 43, 30), "refined"),
        (problem(20_000, 2500, 30, 3, criterion="fisher"), "refined"),
        (problem(20_000, 2500, 30, 3, criterion="fisher", correlation=1.0), "matrix-free"),
        (problem(60_000, 784, 10, 9), "refined"),
        (problem(60_000, 784, 10, 9, criterion="fisher"), "refined"),
        (problem(60_000, 784, 10, 9, criterion="fisher", float32=np.inf), "dense"),
        (problem(60_000, 784, 10, 9, float32=np.inf), "precomputed"),
        (problem(100_000, 512, 1000, 512, criterion="fisher"), "dense"),
    ],
)
def test_first_stage(problem, stage):
    assert first_stage(problem, Options()) == stage


@pytest.mark.parametrize("criterion", ["fisher", "trace_ratio"])
def test_stage_that_is_asked_for_comes_first_and_only_once(criterion):
    uncorrelated, asking = (
        problem(150_000, 5003, 3, 2, criterion, correlation=1.0),
        Options(refines=True),
    )
    assert first_stage(uncorrelated, Options()) == "matrix-free"
    assert first_stage(uncorrelated, asking) == "refined"
    assert stage_after_float32(uncorrelated, asking) != "refined"


def test_pencil_goes_dense_once_float32_has_failed():
    assert (
        stage_after_float32(problem(60_000, 784, 10, 9, criterion="fisher"), Options()) == "dense"
    )


@pytest.mark.parametrize("shape", [(150, 4), (60, 5000), (60_000, 784)])
def test_nothing_is_formed_unless_it_may_be(shape):
    assert first_stage(problem(*shape, 3, 2, may_form=False), Options()) == "matrix-free"


def test_routes_that_do_not_fit_are_passed_over_or_refused(monkeypatch):
    large = problem(35_000, 5000, 43, 30)
    monkeypatch.setattr(resources, "available_memory", lambda: 1e8)
    assert first_stage(large, Options()) == "matrix-free"
    with pytest.raises(MemoryError, match="1.2 GB"):
        first_stage(large, Options("dense"))


@pytest.mark.parametrize("method", ["subspace", "krylov-schur"])
def test_published_methods_may_form_the_matrix_but_stay_themselves(method):
    assert first_stage(problem(60_000, 784, 10, 9), Options(method)) == "precomputed"
    S = tr.scatter(*classes(400, 100), alpha=0.1)
    result = tr.trace_ratio(S.between, S.within, 3, method=method)
    assert (result.method, result.route) == (method, "precomputed")


def test_quick_run_does_not_step_up():
    S = tr.scatter(*classes(6000, 1000, 3))
    result = tr.trace_ratio(S.between, S.within, 1)
    assert (result.route, result.converged) == ("matrix-free", True)
    assert result.rho == pytest.approx(tr.trace_ratio(S.between, S.within, 1, method="dense").rho)


def test_slow_run_steps_up_and_keeps_its_progress(rng):
    X, y = classes(3000, 1000, 3)
    rotation = np.linalg.qr(rng.normal(size=(1000, 1000)))[0]
    X[:, :50] *= 1e-3  # too few directions of low variance for the sample to show
    S = tr.scatter(X / X.std(axis=0).clip(1) @ rotation, y)
    first, second = (tr.trace_ratio(S.between, S.within, 2) for _ in range(2))
    assert first.route == "matrix-free, precomputed, factorised"
    # Forming costs as much as 20 passes, and the factors then finish in about as many.
    assert first.n_passes <= 20 + 25
    assert np.diff(first.history.rho).min() >= -1e-9 * first.rho
    assert first.rho == pytest.approx(tr.trace_ratio(S.between, S.within, 2, method="dense").rho)
    assert_array_equal(first.vectors, second.vectors)


@both_solvers
@pytest.mark.parametrize("method", ["auto", "dense"])
@pytest.mark.parametrize("n_excluded", [0, 2])
def test_wide_data_are_solved_in_the_span_of_the_rows(solver, method, n_excluded, rng):
    S, Y = tr.scatter(*classes(30, 400), alpha=0.3), rng.normal(size=(400, n_excluded))
    result = solver(S.between, S.within, 2, method=method, orthogonal_to=Y)
    assert result.route.startswith("row span")
    Q = scipy.linalg.null_space(Y.T) if n_excluded else np.eye(400)
    A, B = (Q.T @ (M @ Q) for M in (S.between, S.within))
    assert optimum(result) == pytest.approx(expected(solver, A, B, 2)[0], rel=1e-9)


@pytest.mark.parametrize("method", ["dense", "accelerated"])
def test_pencil_in_very_different_units_is_standardised(method):
    units = np.logspace(-4, 4, 70)[:, None]
    A, B = (units * M * units.T for M in pair(70))
    result = tr.fisher(A, B, 3, method=method)
    assert result.route.startswith("standardised")
    assert optimum(result) == pytest.approx(expected(tr.fisher, *pair(70), 3)[0], rel=1e-10)


@both_solvers
@pytest.mark.parametrize("shrinkage", [0.3, "auto"])
def test_sparse_rows_take_conjugate_gradients_unless_as_published(solver, shrinkage):
    S = tr.scatter(*datasets.sparse_counts(500, 400, 12, 6), shrinkage=shrinkage, precompute=False)
    ours, published = (solver(S.between, S.within, 1, method=m) for m in ("auto", "subspace"))
    assert ours.route.endswith("conjugate gradients")
    assert "conjugate" not in published.route
    assert optimum(ours) == pytest.approx(optimum(published), rel=1e-9)


@pytest.mark.parametrize(("condition", "route"), [(1e2, "refined"), (1e8, "refined, dense")])
def test_refinement_gives_way_only_beyond_single_precision(condition, route):
    S = tr.scatter(*ill_conditioned(condition, 200))
    pencil = Problem(S.between, S.within, 3, criterion="fisher")
    result = solve(pencil, Options(refines=True))[0]
    assert result.route == route
    wanted = expected(tr.fisher, S.between.toarray(), S.within.toarray(), 3)[0]
    assert optimum(result) == pytest.approx(wanted, rel=1e-7)


def laplacian_route(solver, W):
    """The route to the three smallest nonzero eigenvalues of a graph's Laplacian."""
    size = W.shape[0]
    identity = scipy.sparse.eye_array(size, format="csr")
    result = solver(graphs.laplacian(W), identity, 3, largest=False, orthogonal_to=np.ones(size))
    assert result.converged
    return result.route


@both_solvers
def test_plane_grid_is_factorised(solver):
    assert "factorised" in laplacian_route(solver, graphs.grid(230, 170))


@both_solvers
def test_graph_whose_factor_would_fill_in_is_not_factorised(solver):
    assert "factorised" not in laplacian_route(solver, graphs.neighbours(8000, 10))


@both_solvers
def test_nothing_is_factorised_when_memory_is_short(solver, monkeypatch):
    L, settings = graphs.laplacian(graphs.grid(400, 300)), {"callback": lambda now: now.n_iter > 1}
    assert "factorised" in solver(L, None, 3, largest=False, **settings).route
    monkeypatch.setattr(resources, "available_memory", lambda: 1.3e8)  # enough to iterate
    assert "factorised" not in solver(L, None, 3, largest=False, **settings).route


@both_solvers
@pytest.mark.parametrize("shrinkage", [0.8, "auto"])
@pytest.mark.parametrize("k", [2, 5, 7])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_wide_sparse_rows_are_compressed_to_the_same_answer(solver, shrinkage, k, monkeypatch):
    X, y = datasets.sparse_counts(60, 400, 12, 6)
    S, sizes = tr.scatter(X, y, shrinkage=shrinkage, precompute=False), []
    start = Ladder._start
    monkeypatch.setattr(Ladder, "_start", lambda run: sizes.append(run.problem.size) or start(run))
    result = solver(S.between, S.within, k)
    assert (sizes[0] < 400) == (k <= 5)  # beyond A's rank, the answer lies outside the rows
    A, B = S.between.toarray(), S.within.toarray()
    assert optimum(result) == pytest.approx(expected(solver, A, B, k)[0], rel=1e-9)
    assert result.residual_norm == pytest.approx(true_residual(A, B, result), rel=1e-2, abs=1e-13)


def test_numerator_from_other_rows_is_not_compressed():
    A = tr.scatter(*datasets.sparse_counts(60, 400, 12, 6, seed=1)).between
    B = tr.scatter(*datasets.sparse_counts(60, 400, 12, 6), shrinkage=0.8, precompute=False).within
    wanted = expected(tr.trace_ratio, A.toarray(), B.toarray(), 3)[0]
    assert tr.trace_ratio(A, B, 3).rho == pytest.approx(wanted, rel=1e-9)


@both_solvers
@pytest.mark.parametrize("method", ["accelerated", "subspace"])
def test_iteration_calls_the_core_twice(solver, method, monkeypatch):
    class Counted:
        def __init__(self, *arguments):
            self.basis = Basis(*arguments)

        def __getattr__(self, name):
            if callable(attribute := getattr(self.basis, name)):
                calls.append(name)
            return attribute

    calls, counts = [], []
    monkeypatch.setattr(search_space, "Basis", Counted)
    settings = {"method": method, "max_dim": 14, "preconditioner": None}
    solver(*pair(200), 2, callback=lambda _: counts.append(len(calls)), **settings)
    assert len(counts) > 20  # which takes several restarts
    assert calls[counts[0] : counts[-1]] == ["expand", "extract"] * (len(counts) - 1)


def test_solve_frees_its_factors_without_the_garbage_collector():
    L = graphs.laplacian(graphs.grid(100, 110))
    laplacian_route(tr.fisher, graphs.grid(30, 31))  # which fills the caches of a process
    gc.disable()
    tracemalloc.start()
    try:
        result = tr.fisher(L, None, 3, largest=False)
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert "factorised" in result.route
    assert held < 2 * result.vectors.nbytes < peak / 10
