"""The route that a solve starts on, and its steps up."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import traceratio as tr
from support import classes
from traceratio._data.rows import Storage
from traceratio._operators.operator import Operator, SymmetricMatrix
from traceratio._operators.within import gram_flops, pass_flops
from traceratio._runtime import resources
from traceratio._solvers.problem import Options, Problem
from traceratio._solvers.route import first_stage, stage_after_float32


class SizesOnly(SymmetricMatrix):
    """S_W of dense rows that are too large for a test, and never multiplied."""

    has_rows = semidefinite = True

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
    assert tr.trace_ratio(S.between, S.within, 1).route == "matrix-free"


def test_slow_run_steps_up_and_keeps_its_progress(rng):
    X, y = classes(3000, 1000, 3)
    rotation = np.linalg.qr(rng.normal(size=(1000, 1000)))[0]
    X[:, :50] *= 1e-3  # too few directions of low variance for the sample to show
    S = tr.scatter(X / X.std(axis=0).clip(1) @ rotation, y)
    first, second = (tr.trace_ratio(S.between, S.within, 2) for _ in range(2))
    assert first.route == "matrix-free, precomputed, factorised"
    assert first.n_passes <= 40
    assert np.diff(first.history.rho).min() >= -1e-9 * first.rho
    assert first.rho == pytest.approx(tr.trace_ratio(S.between, S.within, 2, method="dense").rho)
    assert_array_equal(first.vectors, second.vectors)


def test_small_wide_fit_does_not_ask_the_system_for_its_memory(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: pytest.fail("It asked."))
    assert tr.FisherLDA().fit(*classes(50, 4000)).result_.converged


def test_nearly_square_fit_asks_once_whether_the_columns_fit(monkeypatch):
    asked = []
    monkeypatch.setattr(resources, "matrices_fit", lambda *request: not asked.append(request))
    tr.FisherLDA(shrinkage=0.1).fit(*classes(90, 100))
    assert asked.count((5, 100)) == 1
