"""Starts from the result of a nearby problem, and from that of an unfinished run."""

import itertools
import sys

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import datasets
import shapes
import traceratio as tr
from support import both_solvers, expected, optimum, pair
from warm_starts import pairs

PROBLEMS = {
    "dense rows": lambda: pairs(*shapes.labelled(2000, 300, 8)),
    "sparse rows": lambda: pairs(*datasets.sparse_counts(3000, 2000, 30, 8)),
    "arrays": lambda: pairs(*shapes.labelled(2000, 300, 8), as_arrays=True),
}


@both_solvers
@pytest.mark.parametrize("name", PROBLEMS)
def test_warm_start_is_no_dearer_than_a_cold_one(solver, name):
    (old, new), method = PROBLEMS[name](), "accelerated" if name == "arrays" else "auto"
    v0, cold = (solver(*problem, 4, method=method) for problem in (old, new))
    for verify in (True, False):
        warm = solver(*new, 4, method=method, v0=v0, verify=verify)
        assert optimum(warm) == pytest.approx(optimum(cold), 1e-10)
        # One pass looks at v0, and one may check the answer on fresh products.
        assert warm.n_passes <= max(1.1 * cold.n_passes, cold.n_passes + 2)


@both_solvers
def test_only_a_verified_run_finds_what_the_start_lacks(solver):
    A, B = pair(80)
    lesser = solver(A, B, 2)
    A, B = scipy.linalg.block_diag(A, 50), scipy.linalg.block_diag(B, 1)
    settings = {"v0": np.vstack([lesser.vectors, [0, 0]]), "method": "accelerated"}
    assert optimum(solver(A, B, 2, **settings)) == pytest.approx(expected(solver, A, B, 2)[0])
    trusting = solver(A, B, 2, verify=False, **settings)
    assert trusting.converged
    assert optimum(trusting) == pytest.approx(optimum(lesser))


@both_solvers
@pytest.mark.parametrize("method", ["accelerated", "subspace"])
@pytest.mark.parametrize("max_iter", [1, 2, 5])
@pytest.mark.filterwarnings("ignore::traceratio.ConvergenceWarning")
def test_resuming_always_advances(solver, method, max_iter):
    A, result, values = np.diag(np.arange(1.0, 201)), None, []
    while len(values) < 500 and not (result and result.converged):
        result = solver(A, np.eye(200), 1, method=method, v0=result, max_iter=max_iter)
        values.append(optimum(result))
    assert result.converged
    assert values[-1] == pytest.approx(200)
    assert all(later > earlier - 1e-9 for earlier, later in itertools.pairwise(values))


def test_plot_continues_a_resumed_run():
    A, B = pair(100)
    first = tr.fisher(A, B, 2, method="accelerated", callback=lambda step: step.n_iter == 5)
    second = tr.fisher(A, B, 2, method="accelerated", v0=first)
    products = tr.plot.convergence(second).lines[0].get_xdata()
    assert_array_equal(products[:5], first.history.n_matvec)
    assert products[-1] == first.n_matvec + second.n_matvec


def test_note_on_ctrl_c_works_as_typed(monkeypatch):
    def interrupt(step):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        tr.trace_ratio(*pair(70), 3, method="accelerated", callback=interrupt)
    monkeypatch.setattr(sys, "last_value", caught.value, raising=False)
    exec(caught.value.__notes__[0].splitlines()[-1], typed := {})
    assert_allclose(typed["partial"].vectors, caught.value.result.vectors)
