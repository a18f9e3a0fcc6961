"""Operators through pickle and skops, from this release and from the earlier ones."""

import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import skops.io
from numpy.testing import assert_allclose, assert_array_equal

import traceratio as tr
from support import classes, dense, expected, optimum

TESTS = Path(__file__).parents[1]
X, y = classes(60, 5, 3)
WEIGHTS = np.where(y == 0, 0, np.arange(60) % 4 / 2)
W = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(60, 60))
BUILDERS = {
    "scatter": lambda X: tr.scatter(X, np.array(list("abc"))[y]),
    "weighted": lambda X: tr.scatter(X, y, sample_weight=WEIGHTS, shrinkage="auto"),
    "formed": lambda X: tr.scatter(X, y, alpha=0.1, precompute=True),
    "covariance": lambda X: tr.covariance(X, shrinkage=0.2, precompute=False),
    "graph": lambda X: tr.graph_scatter(X, W, shrinkage="auto"),
    "sum": lambda X: 2 * tr.covariance(X) + tr.graph_scatter(X, W).T,
}


class PublicNamesOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("traceratio."), (module, name)
        return super().find_class(module, name)


def through_pickle(stored):
    return PublicNamesOnly(io.BytesIO(pickle.dumps(stored))).load()


def through_skops(stored):
    data = skops.io.dumps(stored)
    trusted = ["traceratio.Operator", "traceratio.Scatter", "scipy.sparse._csr.csr_array"]
    return skops.io.loads(data, trusted=trusted)


def operators(stored):
    is_scatter = isinstance(stored, tr.Scatter)
    return [stored.between, stored.within, stored.total] if is_scatter else [stored]


def assert_matrices(stored, matrices, rtol):
    for operator, matrix in zip(operators(stored), matrices, strict=True):
        assert_allclose(dense(operator), matrix, rtol=0, atol=rtol * np.abs(matrix).max())


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("build", BUILDERS.values(), ids=list(BUILDERS))
def test_stored_operator_is_the_same_to_the_bit(build, form):
    original = build(form(X + np.eye(5)[0] * 1e6))
    unused = pickle.dumps(original)
    before = tr.fisher(np.eye(5), operators(original)[-1], 2)
    assert len(pickle.dumps(original)) == len(unused)
    twice = through_pickle(through_pickle(original))
    for loaded in (twice, copy.copy(original), copy.deepcopy(original)):
        assert_matrices(loaded, map(dense, operators(original)), 0)
        after = tr.fisher(np.eye(5), operators(loaded)[-1], 2)
        assert_array_equal(after.vectors, before.vectors)


@pytest.mark.parametrize("name", ["scatter", "weighted", "formed", "covariance", "graph"])
def test_skops_and_memory_maps(name, tmp_path):
    original = BUILDERS[name](X)
    joblib.dump(original, tmp_path / "stored")
    for loaded in (through_skops(original), joblib.load(tmp_path / "stored", mmap_mode="r")):
        assert_matrices(loaded, map(dense, operators(original)), 1e-14)
        assert tr.trace_ratio(np.eye(5), operators(loaded)[-1], 1, method="accelerated").converged


def test_rows_are_stored_once_and_not_at_all_if_formed():
    X, y = classes(2000, 20)
    assert X.nbytes < len(pickle.dumps(tr.scatter(X, y))) < 1.1 * X.nbytes
    assert len(pickle.dumps(tr.scatter(X, y, precompute=True))) < 0.1 * X.nbytes


def test_ban_on_forming_is_kept():
    loaded = through_pickle(tr.covariance(X, precompute=False))
    with pytest.raises(ValueError, match="precompute=False"):
        tr.fisher(np.eye(5), loaded, 1, method="dense")


@pytest.mark.parametrize("name", ["scatter", "formed", "graph"])
@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame(X).astype({0: np.float32}),
        scipy.sparse.csr_array(X + 1e4, dtype=np.float32),
    ],
    ids=["mixed frame", "sparse, far from the origin"],
)
def test_bound_on_the_rounding_of_float32_is_kept(name, data):
    original = operators(BUILDERS[name](data))[-1]
    noise = original.noise(np.ones(5))
    assert noise[0] > np.finfo(np.float32).eps
    assert_array_equal(through_pickle(original).noise(np.ones(5)), noise)


def test_dask_rows_are_not_read_until_they_are_used():
    lazy = da.from_array(X, chunks=25), da.from_array(y, chunks=40)
    original = tr.scatter(*lazy, sample_weight=WEIGHTS, shrinkage=0.1)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("Dask ran")):
        loaded = through_pickle(through_pickle(original))
    assert_matrices(loaded, map(dense, operators(original)), 1e-14)


class Unopened:
    """Holds the state of one of SciPy's own operators, such as a sum."""


class WithoutScipysOperators(pickle.Unpickler):
    def find_class(self, module, name):
        is_scipys = module == "scipy.sparse.linalg._interface"
        return Unopened if is_scipys else super().find_class(module, name)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_operators_of_earlier_formats(number, monkeypatch):
    if np.__version__.startswith("1."):  # they were stored with NumPy 2's name for this module
        monkeypatch.setitem(sys.modules, "numpy._core.numeric", sys.modules["numpy.core.numeric"])
    # From 1.18 on, SciPy cannot open the sums that its earlier releases stored.
    opens_sums = np.lib.NumpyVersion(scipy.__version__) < "1.18.0"
    with (TESTS / f"format_{number}_operators.pickle").open("rb") as file:
        stored = (pickle.Unpickler if opens_sums else WithoutScipysOperators)(file).load()
    assert len(stored) == 16
    if not opens_sums:
        del stored["sum"], stored["sum, used"]
    A = np.diag([1.0, 2, 3, 4])
    for old, matrices in stored.values():
        for loaded in (through_pickle(old), old):
            assert_matrices(loaded, matrices, 1e-10)
            for solver in (tr.trace_ratio, tr.fisher):
                result = solver(A, operators(loaded)[-1], 2)
                assert optimum(result) == pytest.approx(expected(solver, A, matrices[-1], 2)[0])
    assert stored["scatter"][0].classes.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="precompute=False"):
        tr.fisher(A, stored["scatter, sparse, weighted, alpha"][0].within, 1, method="dense")


def test_earlier_format_opens_before_the_package_is_imported():
    code = r"import pickle; print(pickle.loads(b'ctraceratio._operators.base\nOperator\n.'))"
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.strip() == "<class 'traceratio.Operator'>"
