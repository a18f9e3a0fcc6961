"""The user's own sparse matrices: polynomials, factorisations and optima of zero."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, splu

import graphs
import traceratio as tr
from support import both_solvers, expected, optimum
from traceratio._linalg.sparse_factor import Elimination, SparseSum


def identity(size):
    return scipy.sparse.eye_array(size, format="csr")


def smallest(solver, L, k, **keywords):
    size = L.shape[0]
    return solver(L, identity(size), k, largest=False, orthogonal_to=np.ones(size), **keywords)


def line_eigenvalues(size):
    return 4 * np.sin(np.pi * np.arange(size) / (2 * size)) ** 2


@both_solvers
def test_long_line_takes_few_iterations(solver):
    result = smallest(solver, graphs.laplacian(graphs.grid(10_000)), 4)
    wanted = line_eigenvalues(10_000)[1:5]
    assert optimum(result) == pytest.approx(wanted.sum() / (1 if solver is tr.fisher else 4), 1e-7)
    assert result.n_iter < 30


@both_solvers
def test_crowded_maximum_takes_few_iterations(solver):
    result = solver(graphs.laplacian(graphs.grid(6000)), identity(6000), 3)
    wanted = line_eigenvalues(6000)[-3:]
    assert optimum(result) == pytest.approx(wanted.sum() / (1 if solver is tr.fisher else 3), 1e-12)
    assert result.n_iter < 150


@pytest.mark.parametrize("largest", [False, True])
def test_metric_and_constraint_on_a_line(largest, rng):
    size = 900
    L = graphs.laplacian(graphs.grid(size))
    B, C = (scipy.sparse.diags_array(rng.uniform(1, 1.1, size)).tocsr() for _ in range(2))
    Y = np.column_stack([np.ones(size), rng.normal(size=size)])
    result = tr.trace_ratio(
        L, B, 3, metric=C, orthogonal_to=Y, largest=largest, method="accelerated"
    )
    Q = scipy.linalg.null_space(Y.T)
    A, B, C = (Q.T @ (M @ Q) for M in (L, B, C))
    assert result.rho == pytest.approx(expected(tr.trace_ratio, A, B, 3, C=C, largest=largest)[0])
    assert result.n_iter < 100


def test_weak_links():
    L = graphs.laplacian(graphs.neighbours(1500, 2, 8, width=0.01))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.EigengapWarning)
        result = smallest(tr.fisher, L, 3)
    assert_allclose(result.eigenvalues, np.linalg.eigvalsh(L.toarray())[1:4], atol=1e-13)
    assert result.n_iter < 100


@both_solvers
@pytest.mark.parametrize("link", [0, 1e-18])
def test_graph_in_pieces_is_named(solver, link):
    W = scipy.sparse.block_diag([graphs.neighbours(400, 2, seed=seed) for seed in range(8)])
    starts = 400 * np.arange(7)
    L = graphs.laplacian(
        scipy.sparse.csr_array(W) + graphs.from_edges(starts, starts + 400, 3200, link)
    )
    with pytest.warns(tr.EigengapWarning, match="graph is in 8 pieces"):
        result = smallest(solver, L, 3)
    assert result.converged
    assert abs(optimum(result)) < 1e-12
    assert result.n_iter < 50


def test_null_space_of_any_matrix_is_named(rng):
    root = rng.normal(size=(200, 190))
    with pytest.warns(tr.EigengapWarning, match="A has a null space"):
        tr.fisher(root @ root.T, np.eye(200), 3, largest=False)


@pytest.mark.parametrize("error", [MemoryError, RuntimeError, SystemError])
def test_run_goes_on_if_the_ordering_fails(error, monkeypatch):
    def failing(*arguments, **keywords):
        failures.append(error)
        raise error

    failures = []
    monkeypatch.setattr("traceratio._linalg.sparse_factor.spilu", failing)
    result = smallest(tr.fisher, graphs.laplacian(graphs.grid(1500)), 2, method="accelerated")
    assert failures
    assert_allclose(result.eigenvalues, line_eigenvalues(1500)[1:3], rtol=1e-8)


@given(size=st.integers(1, 120), density=st.floats(0, 0.2), has_hub=st.booleans())
def test_fill_and_inertia_are_exact(size, density, has_hub):
    rng = np.random.default_rng(size)
    M = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    M[0] += has_hub * rng.normal(size=size)
    M = M + M.T + np.diag(rng.choice([-30.0, 30.0], size))
    parts = SparseSum([scipy.sparse.csr_array(M)])
    elimination = Elimination(parts.pattern)
    ordered = np.abs(M)[np.ix_(*[elimination._order()] * 2)]
    # With these signs, no entry of the factor cancels.
    triangle = np.linalg.cholesky(np.diag(2 * ordered.sum(axis=0)) - ordered)
    assert elimination.fill.n_entries == np.count_nonzero(triangle)
    factor, block = elimination.factorise(*parts.combination([1])), rng.normal(size=(size, 2))
    assert factor.n_negative == np.count_nonzero(np.linalg.eigvalsh(M) < 0)
    assert_allclose(M @ factor.solve(block, np.arange(2, dtype=np.intp), 2), block, atol=1e-9)


@both_solvers
def test_factors_serve_as_a_preconditioner(solver):
    L = graphs.laplacian(graphs.grid(3000))
    factors = splu(scipy.sparse.csc_array(L + 1e-9 * identity(3000)))
    settings = {"method": "accelerated", "max_iter": 30}
    assert smallest(solver, aslinearoperator(L), 2, preconditioner=factors, **settings).converged
    with pytest.warns(tr.ConvergenceWarning, match="preconditioner.*inverse of A"):
        smallest(solver, aslinearoperator(L), 2, **settings)
    with pytest.raises(ValueError, match="diags_array"):
        smallest(solver, L, 2, preconditioner=np.ones(3000))
