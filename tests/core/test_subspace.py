"""The fused step and the sparse kernels against NumPy. Run these under the sanitizers too."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import graphs
from traceratio._core.sparse.chebyshev import Polynomial
from traceratio._core.sparse.csr import Csr
from traceratio._core.subspace.space import SOLVED, Basis
from traceratio._linalg.sparse_factor import Elimination, SparseSum
from traceratio._runtime import threads


@pytest.fixture(autouse=True)
def own_pool(kernel):
    with threads.own_pool():
        yield


def columns(count):
    return np.arange(count, dtype=np.intp)


def operand(kind, size, rng):
    """A positive definite array, and what the core is told of it."""
    if kind in ("identity", "diagonal"):
        diagonal = rng.uniform(1, 1 + (kind == "diagonal"), size)
        return np.diag(diagonal), diagonal
    M = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.1)
    M = M + M.T + size * np.eye(size) / 2
    return M, Csr(scipy.sparse.csr_array(M)) if kind == "sparse" else None


KINDS = st.sampled_from(["identity", "diagonal", "sparse", "given"])


@given(
    size=st.integers(70, 110) | st.integers(235, 250) | st.just(500),
    k=st.integers(1, 4),
    width=st.sampled_from([1, 2, 5, 9, 26]),
    n_excluded=st.integers(0, 2),
    sign=st.sampled_from([1, -1]),
    kinds=st.tuples(st.sampled_from(["sparse", "given"]), KINDS, KINDS | st.none()),
)
def test_search_space_keeps_its_invariants(size, k, width, n_excluded, sign, kinds):
    rng, capacity = np.random.default_rng([size, k]), 2 * width + k + 2
    matrices, operators = zip(*(operand(kind, size, rng) for kind in kinds if kind), strict=True)
    A, B, N = sign * matrices[0], matrices[1], matrices[-1]
    Y = np.linalg.qr(rng.normal(size=(size, n_excluded)))[0]
    basis = Basis(size, capacity, k, k, operators, sign, 2, Y, k)
    block, rho = rng.normal(size=(size, k + 1)), np.nan if len(matrices) == 3 else 0
    for _ in range(6):
        n_kept = (k + 1) * (basis.size + block.shape[1] >= capacity)
        dependent = np.hstack([block, block[:, :1]]) * 10.0 ** rng.choice([0, 0, -200, 200])
        staged = basis.expand(dependent, n_kept=n_kept)
        assert staged.shape[1] == block.shape[1]
        images = [M @ staged for M in matrices]
        assert basis.extract(images, rho, k + 1, 0, 50, columns(k), 0) == SOLVED
        U, rho = basis.combination(np.eye(basis.size)), basis.ritz.rho
        V = basis.combination(basis.ritz.vectors[:, :k])
        image = (A - rho * B) @ V
        R = image - N @ V @ (V.T @ image)
        R -= Y @ (Y.T @ R)
        assert_allclose(
            np.c_[Y, U].T @ U, np.eye(n_excluded + basis.size)[:, n_excluded:], atol=1e-13
        )
        wanted = scipy.linalg.eigvalsh(U.T @ (A - rho * B) @ U, U.T @ N @ U)[::-1]
        assert_allclose(basis.ritz.values[:k], wanted[:k], atol=1e-9)
        assert_allclose(basis.residuals[:, :k], R, atol=1e-10)
        assert basis.residual_norm == pytest.approx(np.linalg.norm(R, 2))
        assert np.linalg.norm(R @ basis.right_vectors[:, 0]) == pytest.approx(basis.residual_norm)
        block = rng.normal(size=(size, width))


def test_nearly_dependent_directions_come_out_orthonormal(rng):
    basis = Basis(1000, 12, 1, 1, [np.arange(1000.0), np.ones(1000)], 1, 2)
    first = rng.normal(size=(1000, 4))
    basis.expand(first)
    basis.commit([])
    basis.expand(
        first @ rng.normal(size=(4, 4)) + rng.normal(size=(1000, 4)) * [1e-3, 1e-7, 1e-10, 0]
    )
    basis.commit([])
    U = basis.combination(np.eye(basis.size))
    assert_allclose(U.T @ U, np.eye(7), atol=1e-13)


@given(size=st.integers(1, 300), width=st.integers(0, 20), order=st.sampled_from("CF"))
def test_sparse_product(size, width, order):
    rng = np.random.default_rng(size)
    M = rng.normal(size=(size, size)) * (rng.random((size, size)) < rng.random() ** 3)
    block = np.asarray(rng.normal(size=(size, width)), order=order)
    assert_allclose(Csr(scipy.sparse.csr_array(M)).times(block, 2), M @ block, atol=1e-12)


@pytest.mark.parametrize("width", [1, 8, 9, 17])
@pytest.mark.parametrize("unit", [1e-150, 1, 1e150])
def test_polynomial_follows_its_recurrence_in_any_units(width, unit, rng):
    M = graphs.laplacian(graphs.with_hub(graphs.grid(9, 11))) - 0.1 * scipy.sparse.eye_array(100)
    parts, block, m = SparseSum([unit * M]), rng.normal(size=(100, width)), 12
    sums, g0 = abs(M).sum(axis=1)[:, None], np.cosh(2 / m)
    before, now = 0, (start := block / sums)
    for j in range(1, m):
        g = g0 * now - (g0 + 1) * (M @ now) / sums
        before, now = now, 2 * g - before + 2 * np.cosh(2 * j / m) * start
    polynomial = Polynomial(Csr(parts.pattern), 2)
    found = polynomial.times(*parts.combination([1]), unit * block, columns(width), m, 2 / m)
    assert_allclose(*(X / np.abs(X).max(axis=0) for X in (found, now)), atol=1e-4)


@given(size=st.integers(1, 200), density=st.floats(0, 0.2), has_hub=st.booleans())
def test_fill_and_inertia_are_exact(size, density, has_hub):
    rng = np.random.default_rng(size)
    M = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    M[0] += has_hub * rng.normal(size=size)
    M = M + M.T + np.diag(rng.choice([-50.0, 50.0], size))
    parts = SparseSum([scipy.sparse.csr_array(M)])
    elimination = Elimination(parts.pattern)
    ordered = np.abs(M)[np.ix_(*[elimination._order()] * 2)]
    # With these signs, no entry of the factor cancels.
    triangle = np.linalg.cholesky(np.diag(2 * ordered.sum(axis=0)) - ordered)
    assert elimination.fill.n_entries == np.count_nonzero(triangle)
    factor, block = elimination.factorise(*parts.combination([1])), rng.normal(size=(size, 11))
    assert factor.n_negative == np.count_nonzero(np.linalg.eigvalsh(M) < 0)
    assert_allclose(M @ factor.solve(block, columns(11), 2), block, atol=1e-9)


def test_zero_pivot_gives_no_factor():
    parts = SparseSum([graphs.tree(50)])
    assert Elimination(parts.pattern).factorise(*parts.combination([1])) is None


def test_sum_of_matrices_with_different_patterns():
    matrices = (
        graphs.laplacian(graphs.grid(30)),
        graphs.tree(30),
        scipy.sparse.eye_array(30).tocsr(),
    )
    parts = SparseSum(matrices)
    values, diagonal = parts.combination([2, -1, 3])
    found = scipy.sparse.csr_array((values, parts.pattern.indices, parts.pattern.indptr))
    wanted = 2 * matrices[0] - matrices[1] + 3 * matrices[2]
    assert_array_equal(found.toarray() + np.diag(diagonal), wanted.toarray())
