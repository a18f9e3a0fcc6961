"""Dask arrays and frames, on a real cluster of two worker processes."""

import os
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import traceratio as tr
from support import classes, dense, every_estimator
from traceratio._data import as_groups, labelled_rows, resolve_chunks
from traceratio._data.rows import Fold

pytestmark = pytest.mark.filterwarnings("error:.*may not be in the same order")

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


COLUMNS = [f"x{index}" for index in range(30)]
TABLE = pd.DataFrame(X, columns=COLUMNS).assign(id=np.arange(500), y=y, w=WEIGHTS)


def merged():
    features = dd.from_pandas(TABLE[["id", *COLUMNS]], npartitions=3)
    labels = dd.from_pandas(TABLE[["id", "y", "w"]].sample(frac=1, random_state=0), npartitions=2)
    return features.merge(labels, on="id", broadcast=False)


def scrambled():
    return dd.from_pandas(TABLE, npartitions=3).map_partitions(lambda part: part.sample(frac=1))


SCHEDULERS = {
    "disk": {"scheduler": "threads", "dataframe.shuffle.method": "disk"},
    "tasks": {"scheduler": "threads", "dataframe.shuffle.method": "tasks"},
    "p2p": {"dataframe.shuffle.method": "p2p"},
}


@pytest.mark.parametrize(
    ("make", "scheduler"), [*((merged, name) for name in SCHEDULERS), (scrambled, "disk")]
)
def test_columns_of_a_reordered_frame_stay_paired(client, make, scheduler):
    wanted = tr.FisherLDA(shrinkage=0.1).fit(X, y, WEIGHTS)
    with dask.config.set(SCHEDULERS[scheduler]):
        d = make()
        model = tr.FisherLDA(shrinkage=0.1).fit(d[COLUMNS], d.y, d.w)
        assert model.score(d[COLUMNS], d.y, d.w) == pytest.approx(wanted.score(X, y, WEIGHTS))
    assert_allclose(model.coef_, wanted.coef_, atol=1e-9)
    assert model.feature_names_in_.tolist() == COLUMNS


def test_slices_of_one_array_stay_paired():
    with dask.config.set(SCHEDULERS["disk"]):
        table = scrambled()[[*COLUMNS, "y"]].to_dask_array()
        assert_allclose(tr.scatter(table[:, :-1], table[:, -1]).means, tr.scatter(X, y).means)


@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_subset_and_groups(weights):
    lazy, mask = CHUNKINGS["uneven and empty"]()[0], np.arange(500) % 3 > 0
    with dask.config.set(SCHEDULERS["disk"]):
        found = labelled_rows(lazy, y, weights)[0].subset(mask).statistics()
        wanted = tr.scatter(X, y, sample_weight=mask * (1 if weights is None else weights))
        assert_allclose(found.means, wanted.means)
        for rows in (lazy, X):
            for groups in (WEIGHTS.tolist(), TABLE.w, da.from_array(WEIGHTS, 77)):
                assert_array_equal(as_groups(rows, groups), WEIGHTS)
            with pytest.raises(ValueError, match="groups has shape"):
                as_groups(rows, WEIGHTS[1:])


def test_rows_in_no_fixed_order_cannot_be_picked_by_position():
    with dask.config.set(SCHEDULERS["disk"]):
        d = merged()
        with pytest.raises(ValueError, match="by position.*persist"):
            labelled_rows(d[COLUMNS], d.y, None)[0].subset(np.ones(500, bool))
        with pytest.raises(ValueError, match="by position.*persist"):
            as_groups(d[COLUMNS], d.id)
        d = d.persist()
        assert_array_equal(X[as_groups(d[COLUMNS], d.id)], d[COLUMNS].compute())


def test_folds_of_a_shuffled_frame_are_the_same_on_every_pass():
    with dask.config.set(SCHEDULERS["disk"]):
        d = merged().map_partitions(lambda part: part.sample(frac=1))
        rows = labelled_rows(d[COLUMNS], d.y, d.w)[0]
        held_out = rows.split(Fold(np.full(4, 3), np.zeros(4, int), np.ones(4, bool)))[1]
        assert_allclose(held_out.statistics().means, held_out.statistics().means)


def test_indexing_an_array_is_not_taken_for_a_shuffle():
    order = np.random.default_rng(0).permutation(500)
    means = tr.scatter(da.from_array(X, chunks=(90, 30))[order], y[order]).means
    assert_allclose(means, tr.scatter(X, y).means)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("width", [7, -1])
def test_unknown_number_of_columns(method, width):
    D = da.from_array(np.column_stack([X, np.ones(500)]), chunks=(200, width))
    lazy, model = D[:, D.std(axis=0) > 0], tr.FisherLDA(shrinkage=0.1)
    with dask.config.set(scheduler="sync"):
        for _ in range(2):
            assert getattr(model, method)(lazy, y).n_features_in_ == 30
        assert_array_equal(model.predict(lazy).compute(), model.predict(X))
    assert np.isnan(lazy.shape[1])


def test_blocks_of_whole_rows_do_not_outgrow_the_given_ones():
    wide = da.zeros((20_000, 100_000))
    whole = resolve_chunks(wide)
    assert whole.numblocks[1] == 1
    assert 0.9 < np.prod(whole.chunksize) / np.prod(wide.chunksize) <= 1
    with dask.config.set({"array.chunk-size": "1kB", "scheduler": "sync"}):
        lazy = da.from_array(X, chunks=((200, 0, 300), 7))
        model = tr.FisherLDA(shrinkage=0.1).fit(lazy, da.from_array(y, chunks=77))
        assert model.predict(lazy).chunksize == (70,)
    assert_allclose(model.coef_, tr.FisherLDA(shrinkage=0.1).fit(X, y).coef_, atol=1e-9)


WITH_QUERY_PLANNING = """
import dask.array as da, numpy as np, traceratio as tr
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine

X, y = load_wine(return_X_y=True)
lazy, labels = 2 * da.from_array(X / 2, chunks=(50, 7)), da.from_array(y, chunks=70)
for kind in (tr.FisherLDA, tr.LinearDiscriminantAnalysis):
    wanted = kind().fit(X, y)
    for data in (lazy, lazy.persist()):
        model = kind().fit(data, labels)
        assert model.score(data, labels) == wanted.score(X, y)
        for name in ("predict", "predict_log_proba", "transform"):
            assert_allclose(getattr(model, name)(data).compute(), getattr(wanted, name)(X), 0, 1e-6)
"""


def test_arrays_under_query_planning():
    if "query-planning" not in dask.config.get("array"):
        pytest.skip("Needs a Dask that plans queries on arrays.")
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    subprocess.run([sys.executable, "-c", WITH_QUERY_PLANNING], env=environment, check=True)
