"""Singular pairs, and pairs whose entries span many decades."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import graphs
import reference
import traceratio as tr
from support import both_solvers, classes, optimum, pair, ties_allowed

dense_and_iterative = pytest.mark.parametrize("method", ["dense", "accelerated"])


def string(size):
    """The stiffness and mass matrices of a string, in linear elements."""
    shape, offsets = (size, size), [-1, 0, 1]
    K = scipy.sparse.diags_array([-1.0, 2, -1], offsets=offsets, shape=shape) * (size - 1) ** 2
    return K.tocsr(), scipy.sparse.diags_array([1 / 6, 4 / 6, 1 / 6], offsets=offsets, shape=shape)


def with_fixed_ends(K):
    ends = np.isin(np.arange(K.shape[0]), [0, K.shape[0] - 1])
    return K + scipy.sparse.diags_array(1e30 * ends)


def inner(M):
    return M.toarray()[1:-1, 1:-1]


@pytest.mark.parametrize("keywords", [{}, {"rtol": 1e-9}, {"largest": True}])
@pytest.mark.parametrize(
    ("method", "size"), [("dense", 50), ("accelerated", 50), ("subspace", 50), ("auto", 700)]
)
def test_ends_fixed_by_huge_entries(method, size, keywords):
    K, M = string(size)
    sign = -1 if "largest" in keywords else 1
    A, settings = sign * with_fixed_ends(K), {"largest": False} | keywords
    result = tr.fisher(A, M, 3, method=method, **settings)
    assert_allclose(sign * result.eigenvalues, scipy.linalg.eigvalsh(inner(K), inner(M))[:3], 1e-9)
    V = result.vectors
    assert np.linalg.norm(A @ V - M @ V * result.eigenvalues, 2) < 1e-4


@dense_and_iterative
def test_eigenvalues_below_those_of_huge_entries(method):
    K, M = string(100)
    values = tr.fisher(with_fixed_ends(K), M, 5, method=method).eigenvalues
    assert_allclose(values[:2], 1e30 * np.linalg.inv(M.toarray())[0, 0], rtol=1e-9)
    assert_allclose(values[2:], scipy.linalg.eigvalsh(inner(K), inner(M))[:-4:-1], rtol=1e-9)


@dense_and_iterative
def test_trace_ratio_with_ends_fixed_by_huge_entries(method):
    K, M = string(100)
    result = tr.trace_ratio(with_fixed_ends(K), M, 3, largest=False, method=method)
    assert result.rho == pytest.approx(reference.trace_ratio(inner(K), inner(M), 3, None, False)[0])


@both_solvers
@pytest.mark.parametrize("method", ["dense", "accelerated", "subspace"])
def test_huge_entries_that_only_products_show_do_not_converge(solver, method):
    K, M = string(50)
    with pytest.warns(tr.ConvergenceWarning):
        result = solver(aslinearoperator(with_fixed_ends(K)), M, 3, largest=False, method=method)
    assert not result.converged


def with_light_nodes(*weights):
    """A grid, and a path that hangs from it by a weight of 1e-20."""
    nodes = 400 + np.arange(len(weights) + 1)
    W = scipy.sparse.block_diag([graphs.grid(20, 20), scipy.sparse.csr_array((len(nodes),) * 2)])
    W = W + graphs.from_edges(np.r_[0, nodes[:-1]], nodes, W.shape[0], np.r_[1e-20, weights])
    return graphs.laplacian(scipy.sparse.csr_array(W)), scipy.sparse.diags_array(W.sum(axis=1))


@dense_and_iterative
def test_trace_ratio_finds_an_optimum_on_very_light_nodes(method):
    L, D = with_light_nodes(1e-14)
    result = tr.trace_ratio(L, D, 1, largest=False, orthogonal_to=D.diagonal(), method=method)
    assert result.rho == pytest.approx(1e-20 / 2e-14, rel=1e-5)


@dense_and_iterative
def test_trace_ratio_finds_a_subspace_on_very_light_nodes(method):
    L, D = with_light_nodes(1e-14, 1e-20, 1e-14)
    result = tr.trace_ratio(L, D, 2, largest=False, orthogonal_to=D.diagonal(), method=method)
    assert result.rho == pytest.approx(3e-20 / 4e-14, rel=1e-5)


@ties_allowed
@pytest.mark.filterwarnings("ignore::traceratio.ConvergenceWarning")
@dense_and_iterative
def test_subspace_that_light_features_would_beat_has_not_converged(method):
    (A, B), (light_A, light_B) = pair(70), pair(20, seed=1)
    wanted = reference.trace_ratio(10 * light_A, light_B, 3)[0]
    A, B = scipy.linalg.block_diag(A, 1e-13 * light_A), scipy.linalg.block_diag(B, 1e-14 * light_B)
    result = tr.trace_ratio(A, B, 3, method=method)
    assert result.converged == (result.rho == pytest.approx(wanted))


def sensors(dtype=np.float64):
    """Two recordings of 56 sources in 60 channels, in tesla and volts, and the sources' answer."""
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(56, 60)) * np.repeat([1e-13, 1e-5], 30)
    first, second = rng.normal(size=(2, 5000, 56))
    first[:, :3] *= [3, 2, 1.5]
    wanted = scipy.linalg.eigvalsh(np.cov(first.T), np.cov(second.T))[::-1]
    return (first @ mixing).astype(dtype), (second @ mixing).astype(dtype), wanted, mixing


COVARIANCES = {
    "arrays": lambda X: np.cov(X.T),
    "arrays of that type": lambda X: np.cov(X.T).astype(X.dtype),
    "sparse": lambda X: scipy.sparse.csr_array(np.cov(X.T)),
    "operators": lambda X: tr.covariance(X, precompute=True),
}


@dense_and_iterative
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("form", COVARIANCES)
def test_shared_null_space_in_mixed_units(method, dtype, form):
    *rows, wanted, mixing = sensors(dtype)
    result = tr.fisher(*map(COVARIANCES[form], rows), 3, method=method)
    assert_allclose(result.eigenvalues, wanted[:3], rtol=1e-10 if dtype is np.float64 else 1e-4)
    assert result.n_excluded == 4 == pickle.loads(pickle.dumps(result)).n_excluded
    units, V = np.linalg.norm(mixing, axis=0), result.vectors
    null = np.linalg.qr(scipy.linalg.null_space(mixing / units) / units[:, None])[0]
    assert np.linalg.norm(null.T @ V) < (1e-9 if dtype is np.float64 else 1e-3) * np.linalg.norm(V)
    assert_allclose((rows[1] @ V).var(axis=0), 1, rtol=1e-3)


@pytest.mark.parametrize("largest", [True, False])
def test_all_finite_pairs(largest):
    *rows, wanted, _ = sensors()
    result = tr.fisher(*map(tr.covariance, rows), None, largest=largest)
    assert_allclose(result.eigenvalues, wanted[:: 1 if largest else -1], rtol=1e-9)
    A, B = pair(80)
    every = tr.fisher(aslinearoperator(A), B, None, largest=False).eigenvalues
    assert_allclose(every, scipy.linalg.eigvalsh(A, B), atol=1e-12)
    with pytest.raises(ValueError, match="k=None needs the dense method"):
        tr.fisher(A, B, None, method="accelerated")


def test_k_above_the_rank_is_refused():
    with pytest.raises(tr.SingularError, match="k=57 exceeds the rank of B, which is 56"):
        tr.fisher(*map(tr.covariance, sensors()[:2]), 57)


@pytest.mark.parametrize(("method", "size"), [("dense", 300), ("accelerated", 3000)])
@pytest.mark.parametrize("excludes_constant", [False, True])
def test_isolated_nodes(method, size, excludes_constant):
    W = scipy.sparse.block_diag([graphs.grid(size), scipy.sparse.csr_array((3, 3))], "csr")
    degrees = np.ravel(W.sum(axis=1))
    D, Y = scipy.sparse.diags_array(degrees), degrees if excludes_constant else None
    result = tr.fisher(D - W, D, 4, largest=False, method=method, orthogonal_to=Y)
    wanted = 1 - np.cos(np.pi * (np.arange(4) + excludes_constant) / (size - 1))
    assert_allclose(result.eigenvalues, wanted, atol=1e-14)
    assert result.n_excluded == 3
    assert not result.vectors[size:].any()


def test_null_space_of_two_large_laplacians_is_found_without_forming_them(monkeypatch):
    monkeypatch.delattr("traceratio._operators.operator.Operator.as_matrix")
    A, B = (
        graphs.laplacian(scipy.sparse.csr_array(scipy.sparse.block_diag([W] * 2)))
        for W in (graphs.triangles(1600), graphs.grid(40, 40))
    )
    pieces = np.repeat(np.eye(2), 1600, axis=0)
    found, wanted = tr.fisher(A, B, 2), tr.fisher(A, B, 2, orthogonal_to=pieces)
    assert (found.n_excluded, wanted.n_excluded) == (2, 0)
    assert_allclose(found.eigenvalues, wanted.eigenvalues, rtol=1e-9)
    assert_allclose(pieces.T @ found.vectors, 0, atol=1e-10)


def masses_on_springs(count):
    """Every other node of a chain has no mass, so two springs act as one of half the stiffness."""
    K = string(2 * count + 1)[0] / (2 * count) ** 2
    wanted = 2 * np.sin(np.pi * np.arange(1, count + 1) / (2 * count + 2)) ** 2
    return K, scipy.sparse.diags_array(np.arange(2 * count + 1) % 2.0), wanted


@pytest.mark.parametrize(("method", "count"), [("dense", 50), ("accelerated", 50), ("auto", 3000)])
def test_least_eigenvalues_beside_infinite_ones(method, count):
    K, M, wanted = masses_on_springs(count)
    result = tr.fisher(K, M, 3, largest=False, method=method)
    assert_allclose(result.eigenvalues, wanted[:3], rtol=1e-8)
    assert result.n_excluded == 0
    with pytest.raises(tr.SingularError, match="infinite"):
        tr.fisher(K, M, 3, method=method)


def test_all_finite_pairs_beside_infinite_ones():
    K, M, wanted = masses_on_springs(30)
    assert_allclose(tr.fisher(K, M, None).eigenvalues, wanted[::-1], rtol=1e-10)


@dense_and_iterative
def test_cantilever_whose_rotations_have_no_mass(method):
    h, K = 1e-3, np.zeros((202, 202))
    element = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    for first in range(0, 200, 2):
        K[first : first + 4, first : first + 4] += element * np.outer(*[[1, h, 1, h]] * 2) / h**3
    K, M = scipy.sparse.csr_array(K[2:, 2:]), scipy.sparse.diags_array(np.tile([h, 0], 100))
    result = tr.fisher(K, M, 3, largest=False, method=method)
    assert_allclose(result.eigenvalues, [121187.266, 4760037.17, 37323240.9], rtol=1e-7)


@pytest.mark.parametrize("size", [50, 5000])
def test_wide_rows(size):
    X, y = classes(30, size)
    S = tr.scatter(X, y)
    with pytest.raises(tr.SingularError, match="shrinkage"):
        tr.fisher(S.between, S.within, 2)
    with pytest.warns(tr.EigengapWarning):
        result = tr.fisher(S.between, S.total, 2)
    assert_allclose(result.eigenvalues, 1)  # the classes separate perfectly
    assert result.n_excluded == size - 29


def test_users_singular_operator_is_refused():
    A, B = (aslinearoperator(np.cov(X.T)) for X in sensors()[:2])
    with pytest.raises(tr.SingularError, match="orthogonal_to.*a different one"):
        tr.fisher(A, B, 3)
    with pytest.raises(ValueError, match="cannot find the null space"):
        tr.trace_ratio(A, B, 3, orthogonal_to="null")


@ties_allowed
@both_solvers
@dense_and_iterative
def test_null_as_a_word(solver, method, rng):
    Q = np.pad(np.linalg.qr(rng.normal(size=(90, 85)))[0], ((0, 2), (0, 0)))
    A, B = pair(85)
    result = solver(Q @ A @ Q.T, Q @ B @ Q.T, 3, orthogonal_to="null", method=method)
    plain = solver(A, B, 3, orthogonal_to="null", method=method)
    assert (result.n_excluded, plain.n_excluded) == (7, 0)
    assert optimum(result) == pytest.approx(optimum(plain), rel=1e-10)
    assert_allclose(Q @ (Q.T @ result.vectors), result.vectors, atol=1e-10)
    with pytest.raises(ValueError, match="vectors or .null."):
        solver(A, B, 3, orthogonal_to="none")


@both_solvers
@pytest.mark.parametrize("method", ["dense", "accelerated", "subspace"])
def test_no_B_is_the_identity(solver, method):
    A = pair(80)[0]
    total = np.linalg.eigvalsh(A)[-3:].sum()
    assert optimum(solver(A, None, 3, method=method)) == pytest.approx(
        total if solver is tr.fisher else total / 3
    )


def test_indefinite_B_with_a_definite_A_is_told_to_swap():
    indefinite, definite = pair(30)
    with pytest.raises(ValueError, match="swap A and B"):
        tr.fisher(definite, indefinite, 2)
    with pytest.raises(ValueError, match="order of the arguments.$"):
        tr.fisher(-definite, indefinite, 2)


def test_operators_become_arrays():
    X, y = classes()
    S = tr.scatter(X, y, alpha=0.1)
    for operator, wanted in zip(
        (S.between, S.within), reference.scatter_matrices(X, y, 0.1), strict=True
    ):
        assert_allclose(operator.toarray(), wanted, atol=1e-13)
        assert_allclose(np.asarray(operator), wanted, atol=1e-13)
        operator.toarray()[:] = 0
        assert_allclose(operator @ X[0], wanted @ X[0], atol=1e-12)
        assert_allclose(operator._matvec(X[:6].reshape(2, 3, -1))[1, 2], wanted @ X[5], atol=1e-12)


@both_solvers
@dense_and_iterative
def test_absolute_tolerance_does_not_hide_swamping(solver, method):
    K, M = string(50)
    with pytest.warns(tr.ConvergenceWarning):
        solver(with_fixed_ends(K), M, 3, largest=False, atol=1e-6, method=method)


@pytest.mark.parametrize("k", [None, 49])
def test_least_eigenvalues_keep_their_digits_beside_huge_ones(k):
    K, M = string(50)
    A = K + scipy.sparse.diags_array(np.r_[1e20, np.zeros(48), 2e20])
    values = tr.fisher(A, M, k, largest=False).eigenvalues
    assert_allclose(values[:48], scipy.linalg.eigvalsh(inner(K), inner(M)), rtol=1e-9)
    assert values[48] == pytest.approx(1e20 * np.linalg.inv(M.toarray())[0, 0])


def test_stop_between_slices_is_kept():
    K, M = string(100)
    result = tr.fisher(with_fixed_ends(K), M, 5, method="dense", callback=lambda _: True)
    assert (result.status, result.n_iter) == (tr.Status.STOPPED, 1)


@pytest.mark.parametrize("seed", range(20))
def test_redundant_column_in_units_that_span_twenty_decades(seed):
    rng = np.random.default_rng(seed)
    sources = rng.normal(size=(2, 50, 4))
    mixing = np.c_[np.eye(4), rng.normal(size=4)] * rng.permutation(np.logspace(-10, 10, 5))
    result = tr.fisher(*(np.cov(rows.T) for rows in sources @ mixing), None, largest=False)
    wanted = scipy.linalg.eigvalsh(*(np.cov(rows.T) for rows in sources))
    assert_allclose(result.eigenvalues, wanted, rtol=1e-9)


def test_sum_of_our_operators_may_be_singular():
    *rows, wanted, _ = sensors()
    A, B = map(tr.covariance, rows)
    result = tr.fisher(A, A + 2 * B, 3)
    assert_allclose(result.eigenvalues, wanted[:3] / (wanted[:3] + 2), rtol=1e-9)
    assert result.n_excluded == 4
