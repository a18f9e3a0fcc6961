"""The compiled loops against NumPy. These are the tests to run under the sanitizers."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import traceratio as tr
from traceratio._core import linalg
from traceratio._core.products.sweeps import DenseSweeps, SparseSweeps
from traceratio._core.subspace.projected import DenseProblem
from traceratio._data import labelled_rows
from traceratio._runtime import resources, threads

LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "strided": lambda X: np.repeat(np.repeat(X, 2, axis=0), 3, axis=1)[::2, ::3],
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "unaligned": lambda X: np.frombuffer(b"." + X.tobytes(), X.dtype, offset=1).reshape(X.shape),
    "sparse": scipy.sparse.csr_array,
}
DTYPES = ["f8", "f4", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "?"]


def gram_error(actual, wanted, floor=1e-300):
    """The largest error, relative to the diagonal."""
    assert actual.flags.f_contiguous
    assert actual.dtype == np.float64
    roots = np.sqrt(wanted.diagonal() + floor)
    return np.abs((actual - wanted) / roots / roots[:, None]).max()


def check_sweeps(X, stored, y, weights, width, rng):
    X, w = X.astype(float), np.ones(len(X)) if weights is None else weights
    codes = np.unique(y, return_inverse=True)[1]
    means = np.array([np.average(X[codes == c], 0, w[codes == c]) for c in range(codes.max() + 1)])
    centred, block = X - means[codes], rng.normal(size=(X.shape[1], width))
    scale, weighted = rng.random(X.shape[1]), w[:, None] * centred

    def check(actual, wanted):
        assert_allclose(actual, wanted, rtol=1e-11, atol=1e-11 * (1 + np.abs(wanted).max()))

    with threads.own_pool():
        rows = labelled_rows(stored, y, weights)[0]
        statistics = rows.statistics()
        check(statistics.means, means)
        check(statistics.squares, (weighted * centred).sum(axis=0))
        check(rows.product(block, statistics), weighted.T @ (centred @ block))
        terms = scale * centred**2
        check(
            rows.fourth_moment(scale, statistics),
            2 * w @ (terms[:, 1:] * terms.cumsum(1)[:, :-1]).sum(1),
        )
        check(rows.scores(block, means[0]), (X - means[0])[w > 0] @ block)
        check(rows.centred(statistics)[0], centred[w > 0])
        if X.shape[1] < 1000:
            check(rows.gram(statistics), weighted.T @ centred)
            assert (
                gram_error(rows.float32_gram(statistics), weighted.T @ centred, floor=1e-9) < 2e-6
            )


@given(
    n=st.integers(1, 90),
    p=st.integers(1, 70) | st.integers(250, 270),
    width=st.sampled_from([*range(1, 19), 25, 41]),
    n_classes=st.integers(1, 9),
    dtype=st.sampled_from(DTYPES[:3] * 3 + DTYPES),
    weighted=st.booleans(),
)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_sweeps_at_awkward_sizes(kernel, layout, n, p, width, n_classes, dtype, weighted):
    rng = np.random.default_rng([n, p])
    X = (rng.uniform(0, 100, (n, p)) * (rng.random((n, p)) < 0.6)).astype(dtype)
    y, weights = rng.integers(n_classes, size=n), None
    if weighted:
        weights = rng.integers(0, 3, n).astype(float)
        weights[np.unique(y, return_index=True)[1]] = 0.7
    check_sweeps(X, LAYOUTS[layout](X), y, weights, width, rng)


@pytest.mark.parametrize("layout", ["rows", "columns", "sparse"])
@pytest.mark.parametrize(("n", "p", "width"), [(2101, 2403, 15), (9001, 131, 3)])
def test_sweeps_large_enough_for_threads_and_long_panels(kernel, layout, n, p, width, rng):
    X = rng.random((n, p)) * (rng.random((n, p)) < 0.2)
    check_sweeps(X, LAYOUTS[layout](X), rng.integers(5, size=n), None, width, rng)


@pytest.mark.parametrize("layout", ["rows", "columns", "sparse"])
def test_distant_classes_do_not_cancel(kernel, layout, rng):
    noise, y = rng.integers(1, 9, (200, 20)).astype(float), np.arange(200) % 3
    near, far = (tr.scatter(LAYOUTS[layout](noise + step * y[:, None]), y) for step in (0, 1e9))
    block = rng.normal(size=(20, 3))
    assert_allclose(far.within @ block, near.within @ block, atol=1e-11)


@pytest.mark.parametrize("layout", ["rows", "columns"])
@pytest.mark.parametrize("weight", [None, 1e-60, 1e60])
def test_rough_sums_of_data_that_floats_cannot_hold(kernel, layout, weight, rng):
    n, units = 18_000, 10.0 ** np.linspace(-100, 100, 259)
    X, y = (rng.normal(size=(n, 259)) + 1e9) * units, rng.integers(3, size=n)
    X[:, 4], X[:, 17] = 1e200, y
    weights = weight and weight * 10 ** rng.uniform(-50, 0, n)
    with threads.own_pool():
        rows = labelled_rows(LAYOUTS[layout](X), y, weights)[0]
        statistics = rows.statistics()
        assert 1e-12 < gram_error(rows.float32_gram(statistics), rows.gram(statistics)) < 1e-6


def test_float32_gram_carries_long_sums_in_doubles():
    def gram(X):
        sweeps = DenseSweeps(X, None, None, None, np.zeros((1, 2)), 1)
        return np.tril(sweeps.float32_gram(np.ones(2), 1, 1))

    run = np.tile([[1.1, 0.7], [-1.1, -0.7]], (4096, 1))  # the rows that are summed in float32
    # In any order, a term meets three roundings as it is formed and one in each of m - 1 additions.
    unit_roundoff = np.finfo(np.float32).eps / 2
    assert_allclose(gram(run), np.tril(run.T @ run), rtol=(len(run) + 2) * unit_roundoff)
    # Further runs are added in float64, so their errors do not grow.
    assert_allclose(gram(np.tile(run, (500, 1))), 500 * gram(run), rtol=500 * np.finfo(float).eps)


@pytest.mark.parametrize("layout", ["rows", "columns"])
@pytest.mark.parametrize("dtype", ["u1", "i1"])
def test_gram_of_bytes_is_as_accurate_as_doubles(kernel, layout, dtype, rng):
    n, limits = 9001, np.iinfo(dtype)
    y = rng.integers(3, size=n)
    X = rng.integers(limits.min, limits.max + 1, (n, 259))
    # The largest sums, about class means that all but cancel them.
    X[:, :30] = np.where(y[:, None] == 0, limits.max, limits.min + 1)
    X[:, 1:30] -= rng.random((n, 29)) < 1e-3
    with threads.own_pool():
        rows = labelled_rows(LAYOUTS[layout](X.astype(dtype)), y, None)[0]
        statistics = rows.statistics()
        # A block of the rows, whose own means are not those of `statistics`.
        block = labelled_rows(LAYOUTS[layout](X[:5000].astype(dtype)), y[:5000], None)[0]
        columns = np.ascontiguousarray((X - statistics.means[y])[:, :40].T)
        for part, d in ((rows, columns), (block, columns[:, :5000])):
            # NumPy sums a contiguous axis pairwise, which is accurate where BLAS's long runs drift.
            wanted = np.array([(d * column).sum(axis=1) for column in d])
            assert gram_error(part.gram(statistics)[:40, :40].copy("F"), wanted) < 1e-14


def exact_gram(X, order=None, n_threads=1, accumulators=1):
    """The lower triangle by the compiled sweep, and by integer arithmetic."""
    middle = 128 if X.dtype.kind == "u" else 0
    with threads.own_pool():
        sweeps = DenseSweeps(X, order, None, None, np.full((1, X.shape[1]), middle), n_threads)
        gram = sweeps.byte_gram(accumulators)
    d = np.asfortranarray(X if order is None else X[order], np.int64) - middle
    return np.tril(gram), np.tril(d.T @ d)


@pytest.mark.parametrize("layout", ["rows", "columns", "strided", "reversed", "unaligned"])
@pytest.mark.parametrize("dtype", ["u1", "i1"])
def test_gram_of_bytes_equals_integer_arithmetic(kernel, layout, dtype, rng):
    # Around the sizes of a word, a vector, a tile, a run of rows and a panel.
    for n, p in [(1, 1), (2, 7), (3, 16), (63, 17), (65, 25), (513, 47), (1026, 49), (2051, 101)]:
        X = LAYOUTS[layout](rng.integers(256, size=(n, p), dtype=np.uint8).view(dtype))
        assert_array_equal(*exact_gram(X))
        assert_array_equal(*exact_gram(X, rng.permutation(n)[: n // 2 + 1]))


@pytest.mark.parametrize("dtype", ["u1", "i1"])
def test_gram_of_extreme_bytes_does_not_overflow(kernel, dtype, rng):
    limits = np.iinfo(dtype)
    X = rng.choice(np.array([limits.min, limits.max], dtype), (140_003, 19))
    X[:, ::3], X[:, 1::3] = limits.min, limits.max
    actual, wanted = exact_gram(X)
    assert wanted.max() > 2**31
    assert_array_equal(actual, wanted)


@pytest.mark.parametrize(("n_threads", "accumulators"), [(2, 1), (2, 2), (5, 5), (6, 2), (40, 1)])
def test_threads_share_a_gram_matrix(kernel, n_threads, accumulators, rng):
    X = rng.integers(256, size=(4301, 263), dtype=np.uint8)
    d = X - 128.0
    wanted = np.tril(d.T @ d)  # exact, as every sum is a whole number below 2**53
    with threads.own_pool():
        sweeps = DenseSweeps(X, None, None, None, np.full((1, 263), 128), n_threads)
        assert_array_equal(np.tril(sweeps.byte_gram(accumulators)), wanted)
        assert_array_equal(np.tril(sweeps.gram(accumulators)), wanted)
        rounded = np.tril(sweeps.float32_gram(np.full(263, 64.0), 1.0, accumulators))
    assert gram_error(rounded.copy("F"), wanted) < 1e-6


@pytest.mark.parametrize("n_threads", [1, 2, 3, 7])
@pytest.mark.parametrize("width", [1, 3, 8, 9, 37])
def test_threads_share_a_sparse_product(kernel, n_threads, width, rng):
    # Rows grow shorter, down to none, so equal shares of the entries are unequal shares of them.
    dense = rng.normal(size=(3000, 201)) * (
        rng.random((3000, 201)) < np.linspace(1, -1, 3000)[:, None]
    )
    codes, weights = rng.integers(3, size=3000), rng.random(3000)
    block, offsets = rng.normal(size=(201, 2 * width))[::-1, ::2], rng.normal(size=(3, width))
    with threads.own_pool():
        sweeps = SparseSweeps(scipy.sparse.csr_array(dense), codes, weights, 3, n_threads)
        product, totals = sweeps.product(block, offsets)
    scores = weights[:, None] * (dense @ block - offsets[codes])
    assert_allclose(product, dense.T @ scores, atol=1e-9)
    assert_allclose(totals, np.eye(3)[codes].T @ scores, atol=1e-9)


def test_sparse_fourth_moment_of_columns_far_from_zero(rng):
    X, y = rng.normal(size=(500, 12)), np.arange(500) % 2
    X[:, ::2] += 700
    X[:, 1::2] *= rng.random((500, 6)) < 0.3
    with threads.own_pool():
        dense, sparse = (labelled_rows(form, y, None)[0] for form in (X, LAYOUTS["sparse"](X)))
        arguments = rng.random(12), dense.statistics()
        assert_allclose(sparse.fourth_moment(*arguments), dense.fourth_moment(*arguments), 1e-9)


def test_more_than_two_billion_entries(rng):
    n, p = 2**21 + 64, 1024
    if resources.available_memory() < 2 * n * p:
        pytest.skip("Needs 4 GB of free memory.")
    X, y = np.zeros((n, p), np.uint8), np.arange(n) % 2
    X[-32:] = rng.integers(256, size=(32, p))
    tail, v = X[-32:].astype(float), rng.normal(size=p)
    means = np.array([tail[label::2].sum(axis=0) for label in (0, 1)]) / (n / 2)
    wanted = tail.T @ (tail @ v) / n - means.T @ (means @ v) / 2
    assert_allclose(tr.scatter(X, y).within @ v, wanted, rtol=1e-8)


def test_show_config_names_the_forced_kernel(kernel, capsys):
    tr.show_config()
    assert f"kernel: {kernel}\n" in capsys.readouterr().out


def test_unknown_kernel_is_refused(monkeypatch):
    monkeypatch.setenv("TRACERATIO_KERNEL", "quantum")
    with pytest.raises(ValueError, match="baseline"):
        tr.show_config()


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (7, 0, 3), (3000, 90, 41), (9, 90000, 1), (30, 70, 9000)]
)
@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
def test_threaded_matmul(shape, orders, rng):
    a = np.asarray(rng.normal(size=shape[:2]), order=orders[0])
    b = np.asarray(rng.normal(size=shape[1:]), order=orders[1])
    assert_allclose(linalg.matmul(a, b, 3), a @ b, atol=1e-10)


@given(
    n_lines=st.integers(512, 530),
    length=st.sampled_from([256, 271, 700, 1031]),
    width=st.integers(1, 26),
    orders=st.sampled_from(["CC", "CF", "FC", "FF"]),
)
def test_narrow_products(kernel, n_lines, length, width, orders):
    rng = np.random.default_rng([n_lines, length])
    lines = np.asarray(rng.normal(size=(length, n_lines)), order=orders[0])
    long, short = (np.asarray(rng.normal(size=(n, width)), order=orders[1]) for n in lines.shape)
    with threads.own_pool():
        for a, b in ((lines, short), (lines.T, long), (long.T, lines)):
            assert_allclose(threads.matmul(a, b), a @ b, atol=1e-11)


@given(n=st.integers(1, 140), share=st.floats(0, 1), levels=st.sampled_from([1, 3, 1000]))
def test_leading_eigenpairs(n, share, levels):
    rng, count = np.random.default_rng(n), max(1, int(share**2 * n))
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    M = np.asfortranarray((Q * rng.choice(rng.normal(size=levels), n)) @ Q.T)
    problem = DenseProblem(n, 1, count)
    problem.step_from(M, None, 0)
    Z, values = problem.vectors, problem.values
    assert_allclose(values, np.linalg.eigvalsh(M)[::-1][:count], atol=1e-12)
    assert_allclose(M @ Z, Z * values, atol=1e-12)
    assert_allclose(Z.T @ Z, np.eye(count), atol=1e-12)
