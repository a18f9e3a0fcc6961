"""The user's own sparse matrices: polynomials, factorisations and optima of zero."""

import functools
import os
import signal
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, eigsh, splu

import graphs
import traceratio as tr
from support import both_solvers, expected, optimum
from traceratio._linalg import sparse_factor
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


@pytest.mark.parametrize("limit", ["_MOST_ROWS", "_MOST_ENTRIES"])
def test_matrix_beyond_32_bits_is_not_ordered(limit, monkeypatch):
    monkeypatch.setattr(sparse_factor, limit, 1000)
    monkeypatch.setattr(sparse_factor, "spilu", None)
    result = smallest(tr.fisher, graphs.laplacian(graphs.grid(1500)), 2, method="accelerated")
    assert_allclose(result.eigenvalues, line_eigenvalues(1500)[1:3], rtol=1e-8)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="Needs a timer that signals.")
def test_factorisation_can_be_interrupted():
    def interrupt(*_):
        raise KeyboardInterrupt

    parts = SparseSum([graphs.laplacian(graphs.bricks(28, 28, 28))])
    elimination, (values, diagonal) = Elimination(parts.pattern), parts.combination([1])
    assert elimination.fill.n_updates > 1e10
    previous = signal.signal(signal.SIGALRM, interrupt)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.05)
        with pytest.raises(KeyboardInterrupt) as caught:
            elimination.factorise(values, diagonal + 1)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert any("ldl.pyx" in str(entry.path) for entry in caught.traceback)


@pytest.mark.parametrize("seed", range(4))
def test_least_eigenvalue_of_a_trees_adjacency_matrix(seed):
    W = graphs.tree(700 + 10 * seed, seed)
    W.data = np.random.default_rng(seed).random(W.nnz)
    W = W + W.T
    result = tr.fisher(W, scipy.sparse.diags_array(W.sum(axis=1)), 1, largest=False)
    assert result.eigenvalues == pytest.approx([-1], rel=1e-12)


def with_heavy_edges():
    W = graphs.grid(60, 70)
    starts = np.arange(5) * 701 + 5
    W = W + graphs.from_edges(starts, starts + 1, W.shape[0], 1e10)
    return graphs.laplacian(W), identity(W.shape[0])


def with_hubs():
    W = graphs.hubs(30_000, 21)
    return graphs.laplacian(W), scipy.sparse.diags_array(W.sum(axis=1))


@pytest.mark.parametrize(
    "build", [with_hubs, with_heavy_edges, lambda: graphs.finite_elements(60, 3)]
)
def test_long_rows_and_huge_entries_take_few_iterations(build):
    K, M = build()
    result = tr.fisher(K, M, 4, largest=False, orthogonal_to=M @ np.ones(M.shape[0]))
    wanted = eigsh(K.tocsc(), 5, M.tocsc(), sigma=-1e-6)[0][1:]
    assert_allclose(result.eigenvalues, wanted, rtol=1e-4)  # the entries' rounding allows no more
    assert result.n_iter < 30


@pytest.mark.parametrize("sides", [(40, 43), (12, 13, 14)])
def test_many_pairs(sides):
    values = functools.reduce(np.add.outer, map(line_eigenvalues, sides))
    result = smallest(tr.fisher, graphs.laplacian(graphs.grid(*sides)), 60, method="accelerated")
    assert_allclose(result.eigenvalues, np.sort(values, axis=None)[1:61], rtol=1e-10)
    assert_allclose(result.vectors.T @ result.vectors, np.eye(60), atol=1e-12)


@pytest.mark.parametrize("preconditioner", ["auto", None])
def test_many_pairs_with_more_copies_than_a_block(preconditioner):
    """Each of forty equal pieces has the same least eigenvalue, and a last piece has the next."""
    pieces = [graphs.grid(8)] * 40 + [graphs.grid(80) * 10]
    L = graphs.laplacian(scipy.sparse.csr_array(scipy.sparse.block_diag(pieces)))
    L += identity(400)
    settings = {"largest": False, "method": "accelerated", "preconditioner": preconditioner}
    result = tr.fisher(L, None, 42, **settings)
    assert_allclose(result.eigenvalues, np.linalg.eigvalsh(L.toarray())[:42], rtol=1e-10)


def test_renumbering_is_not_seen(rng):
    order = rng.permutation(130 * 140)
    L = graphs.laplacian(graphs.grid(130, 140))
    plain, shuffled = smallest(tr.fisher, L, 2), smallest(tr.fisher, L[order][:, order], 2)
    assert_allclose(abs(shuffled.vectors), abs(plain.vectors[order]), atol=1e-8)
    stopped = smallest(tr.fisher, L, 2, callback=lambda now: now.n_iter == 5)
    assert smallest(tr.fisher, L, 2, v0=stopped).n_iter <= plain.n_iter - 3


@both_solvers
@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize("diagonal", [2 - 1e-4, 1])
def test_indefinite_B_is_refused(solver, largest, diagonal, rng):
    A = scipy.sparse.diags_array(1 + rng.random(2000))
    B = scipy.sparse.diags_array([-1.0, diagonal, -1], offsets=[-1, 0, 1], shape=(2000, 2000))
    with pytest.raises(ValueError, match="B is indefinite.*swap A and B"):
        solver(A, B, 1, largest=largest)


CAPPED = """
import resource, psutil, numpy as np, scipy.sparse as sp, traceratio as tr
p = 100_000
L = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(p, p)).tocsr()
tr.fisher(L[:300, :300], None, 2, largest=False)
used, hard = psutil.Process().memory_info().vms, resource.getrlimit(resource.RLIMIT_AS)[1]
for k, rooms in ((2, range(160, 360, 60)), (40, range(300, 800, 100))):
    for room in rooms:
        resource.setrlimit(resource.RLIMIT_AS, (used + room * 10**6, hard))
        try:
            stop = lambda now: now.n_iter == (40 if k == 2 else 4)
            print(k, tr.fisher(L, None, k, largest=False, callback=stop).status.value)
        except MemoryError as error:
            print(k, "refused" if "Lower max_dim or k" in str(error) else repr(error))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Needs Linux.")
@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="It reserves terabytes.")
def test_memory_cap_gives_an_answer_or_our_refusal():
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-c", CAPPED], env=environment, text=True)
    assert set(output.splitlines()) == {"2 converged", "40 refused", "40 stopped"}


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
