"""Dask arrays, on a real cluster of two worker processes."""

import os

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import traceratio as tr
from support import classes, dense, every_estimator

X, y = classes(500, 30)
ORDER = np.argsort(y, kind="stable")  # so that blocks lack classes
X, y = X[ORDER] + 100, y[ORDER]
WEIGHTS = np.arange(500) % 4 * (np.arange(500) >= 7)


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


def unknown_sizes(array):
    array = da.from_array(array, chunks=130)
    return array[da.ones(len(array), dtype=bool, chunks=130)]


CHUNKINGS = {
    "uneven and empty": lambda: (da.from_array(X, chunks=((7, 0, 300, 193), 30)), y),
    "split columns": lambda: (da.from_array(X, chunks=(90, 7)), da.from_array(y, chunks=77)),
    "unknown sizes": lambda: (unknown_sizes(X), unknown_sizes(y)),
    "sparse": lambda: (da.from_array(X, chunks=(90, 30)).map_blocks(scipy.sparse.csr_matrix), y),
}


@pytest.mark.parametrize("chunking", CHUNKINGS)
@pytest.mark.parametrize("precompute", [True, False])
def test_same_optimum_as_in_memory(client, chunking, precompute):
    settings = {"shrinkage": "auto", "precompute": precompute}
    local = tr.scatter(X, y, sample_weight=WEIGHTS, **settings)
    spread = tr.scatter(
        *CHUNKINGS[chunking](), sample_weight=da.from_array(WEIGHTS, 200), **settings
    )
    wanted = tr.trace_ratio(local.between, local.within, 2).rho
    assert tr.trace_ratio(spread.between, spread.within, 2).rho == pytest.approx(wanted, 1e-9)


@every_estimator
@pytest.mark.parametrize("chunking", ["uneven and empty", "sparse"])
def test_estimators_match_and_stay_lazy(client, Estimator, chunking):
    lazy, labels = CHUNKINGS[chunking]()[0], np.array(list("abcd"))[y]
    local, spread = Estimator().fit(X, labels), Estimator().fit(lazy, labels)
    assert spread.shrinkage_ == pytest.approx(local.shrinkage_, 1e-9)
    for method in ("transform", "predict_proba", "decision_function"):
        answer = getattr(spread, method)(lazy)
        assert isinstance(answer, da.Array)
        assert_allclose(answer.compute(), getattr(local, method)(X), atol=1e-8)
    assert_array_equal(spread.predict(unknown_sizes(X)).compute(), local.predict(X))


def test_killed_worker_changes_nothing(client):
    def solve(callback=None):
        S = tr.scatter(da.from_array(X, chunks=(60, 30)).persist(), y, precompute=False)
        return tr.trace_ratio(S.between, S.within, 2, callback=callback)

    def kill_one(step):
        if step.n_iter == 2:
            os.kill(killed[0], 9)

    killed = list(client.run(os.getpid).values())
    disturbed = solve(kill_one)
    client.wait_for_workers(2, timeout=60)
    assert killed[0] not in client.run(os.getpid).values()
    assert_array_equal(disturbed.vectors, solve().vectors)


def test_errors_come_back_from_the_workers(client):
    with pytest.raises(ValueError, match="NaN"):
        tr.scatter(da.from_array(X * np.nan, chunks=100), y)
    with pytest.raises(ValueError, match="one entry for each"):
        tr.scatter(da.from_array(X, chunks=100), da.from_array(y[1:]))
    with pytest.raises(TypeError, match="in memory"):
        tr.graph_scatter(da.from_array(X), scipy.sparse.eye_array(500))


def test_hdf5_and_zarr(tmp_path):
    zarr.save_array(tmp_path / "X.zarr", X)
    with h5py.File(tmp_path / "X.h5", "w") as file, dask.config.set(scheduler="threads"):
        file["X"] = X
        for lazy in (da.from_array(file["X"], chunks=100), da.from_zarr(tmp_path / "X.zarr")):
            assert_allclose(dense(tr.covariance(lazy)), np.cov(X.T, bias=True), atol=1e-11)
