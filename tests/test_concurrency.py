"""Threads, fork and Ctrl-C."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import traceratio as tr
from support import classes, pair


def limits():
    return [pool["num_threads"] for pool in threadpool_info()]


def solve(kind):
    if kind == "dense":
        return tr.trace_ratio(*PAIR, 3, method="dense").vectors
    S = tr.scatter(*DATA, alpha=0.1, precompute=kind == "formed")
    return tr.trace_ratio(S.between, S.within, 3).vectors


PAIR, DATA, KINDS = pair(450), classes(6000, 300), ["dense", "formed", "matrix-free"]


def test_concurrent_solves_give_the_serial_bits():
    before, serial = limits(), [solve(kind) for kind in KINDS]
    with ThreadPoolExecutor(4) as pool:
        for vectors, wanted in zip(pool.map(solve, KINDS * 3), serial * 3, strict=True):
            assert_array_equal(vectors, wanted)
    assert limits() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Needs fork.")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_forked_child_gives_the_parents_bits():
    serial = [solve(kind) for kind in KINDS]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        forked = pool.map_async(solve, KINDS).get(timeout=120)
    assert all(map(np.array_equal, forked, serial))


def test_threads_follow_threadpoolctl(capsys):
    if not threadpool_info():
        pytest.skip("threadpoolctl knows none of the BLAS libraries here.")
    with threadpool_limits(1):
        tr.show_config()
    assert "threads: 1\n" in capsys.readouterr().out


def test_other_threads_can_still_set_limits():
    def limited():
        with threadpool_limits(1, "blas"):
            return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    solve("dense")
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() <= {1}


def test_callback_runs_with_the_users_limits():
    before, seen = limits(), []
    tr.trace_ratio(*pair(30), 2, callback=lambda step: seen.append(limits()))
    assert seen[0] == before


def test_interrupt_restores_the_limits(monkeypatch):
    before, S = limits(), tr.scatter(*DATA, precompute=False)

    def interrupted(block):
        raise KeyboardInterrupt

    monkeypatch.setattr(S.within, "apply", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tr.trace_ratio(S.between, S.within, 2)
    assert limits() == before
