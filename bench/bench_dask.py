"""Dask on a local cluster of two worker processes."""

import os
import tracemalloc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster, wait

import traceratio as tr
from timing import Race


@contextmanager
def cluster(memory_limit: float) -> Iterator[Client]:
    settings = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": memory_limit}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as local,
        Client(local) as client,
    ):
        yield client


def generated(n: int, p: int, rows_per_block: int) -> tuple[da.Array, da.Array]:
    """Ten classes, each with its own raised feature. No block is ever stored."""

    def block(rows: np.ndarray) -> np.ndarray:
        X = np.random.default_rng(rows[0]).random((len(rows), p))
        X[np.arange(len(rows)), rows % 10] += 1
        return X

    rows = da.arange(n, chunks=rows_per_block)
    X = rows.map_blocks(block, new_axis=1, chunks=(*rows.chunks, (p,)), meta=np.empty((0, 0)))
    return X, rows % 10


def test_larger_than_the_workers_memory(race: Race) -> None:
    limit, p, client_peaks = 500e6, 400, {}
    with cluster(limit) as client:
        workers = client.run(os.getpid)

        def fit(gigabytes: float) -> tr.FisherLDA:
            tracemalloc.start()
            model = tr.FisherLDA().fit(*generated(int(gigabytes * 1e9 / 8 / p), p, 20_000))
            client_peaks[gigabytes] = round(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
            return model

        race.run({"1 GB": lambda: fit(1), "4.2 GB": lambda: fit(4.2)}, 1)
        assert client.run(os.getpid) == workers, "a worker was restarted"
        reports = [Path(f"/proc/{pid}/status").read_text() for pid in workers.values()]
    worker_peaks = [int(report.split("VmHWM:")[1].split()[0]) // 1000 for report in reports]
    assert race.answers["4.2 GB"].result_.converged
    race.report(limit=limit / 1e6, worker_megabytes=worker_peaks, client_megabytes=client_peaks)


@pytest.mark.parametrize("precompute", ["auto", False])
def test_passes_of_a_default_fit(race: Race, precompute: str | bool) -> None:
    """Counts how often each block is computed."""
    (X, y), reads = generated(40_000, 400, 10_000), []
    X = X.map_blocks(lambda block: reads.append(len(block)) or block, meta=np.empty((0, 0)))
    with dask.config.set(scheduler="threads"):
        race.run({"fit": lambda: tr.FisherLDA(precompute=precompute).fit(X, y)}, 1)
    assert race.answers["fit"].result_.converged
    race.report(passes=sum(reads) / len(X))


@pytest.mark.parametrize("width", [1, 8])
def test_persisted_pass(race: Race, width: int) -> None:
    X, y = generated(400_000, 1000, 12_500)
    V = np.random.default_rng(0).random((1000, width))
    local = tr.scatter(
        X.compute(scheduler="threads"), y.compute(scheduler="threads"), precompute=False
    )
    with cluster(6e9) as client:
        X, y = client.persist([X, y])
        wait([X, y])
        spread = tr.scatter(X, y, precompute=False)
        race.run({"in memory": lambda: local.within @ V, "Dask": lambda: spread.within @ V}, 5)
    np.testing.assert_allclose(race.answers["Dask"], race.answers["in memory"], rtol=1e-9)
    race.report(blocks=X.numblocks[0], over_in_memory=race.ratio("Dask", "in memory"))
