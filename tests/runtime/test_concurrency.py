"""Threads, fork and Ctrl-C."""

import ctypes
import importlib.util
import itertools
import os
import subprocess
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import datasets
import traceratio as tr
from support import classes, pair
from traceratio._runtime import blas, threads
from traceratio._runtime.caching import cached_property


def limits():
    return [pool["num_threads"] for pool in threadpool_info()]


@pytest.fixture
def two_threads():
    """Under a limit of one, a limit that is never restored would go unnoticed."""
    with threadpool_limits(2, "blas"):
        yield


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


@pytest.mark.parametrize("n_threads", [2, 5])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_fits_repeat_whichever_thread_takes_a_task(is_sparse, n_threads, rng):
    # Enough classes for several strips of ridge solves, and rows for many shares of the rule's fit.
    X, y = datasets.sparse_counts(4000, 6000 if is_sparse else 60, 30, 40)
    X = X if is_sparse else X.toarray()
    with threads.own_pool(n_threads):
        first, *others = (tr.FisherLDA().fit(X, y) for _ in range(3))
    assert ("conjugate gradients" in first.result_.route) == is_sparse
    for other in others:
        assert_array_equal(other.coef_, first.coef_)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="Only Linux has affinities.")
def test_starting_threads_leaves_the_affinity_alone(rng):
    before, square = os.sched_getaffinity(0), rng.normal(size=(200, 200))
    with threads.own_pool(3):
        for _ in range(200):
            threads.matmul(square, square)
    assert os.sched_getaffinity(0) == before


def in_child(code, **environment):
    """Runs code that may hang, or change the process for good, and returns what it prints."""
    command, environment = [sys.executable, "-c", code], os.environ | environment
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    return run.stdout


def uses_accelerate():
    builds = (package.show_config("dicts")["Build Dependencies"] for package in (np, scipy))
    return any("accelerate" in build["blas"]["name"].lower() for build in builds)


FORKED = f"""
import multiprocessing, sys
sys.path[:] = {sys.path!r}
import numpy as np
from {__name__} import KINDS, solve

serial = [solve(kind) for kind in KINDS]
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(all(map(np.array_equal, pool.map_async(solve, KINDS).get(timeout=100), serial)))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Needs fork.")
@pytest.mark.skipif(uses_accelerate(), reason="Apple's Accelerate is not safe after fork.")
def test_forked_child_gives_the_parents_bits():
    # Importing scikit-learn sets this to FALSE unless it is set, and MKL then hangs in a child.
    assert in_child(FORKED, KMP_INIT_AT_FORK="TRUE") == "True\n"


IMPORT_ALL = """
import importlib, pkgutil, sys
from traceratio import _core

for module in pkgutil.walk_packages(_core.__path__, "traceratio._core."):
    importlib.import_module(module.name)
print(sys._is_gil_enabled())
"""


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="Needs free threads.")
def test_compiled_modules_leave_the_gil_off():
    assert in_child(IMPORT_ALL) == "False\n"


def test_concurrent_fits_and_shared_objects_give_the_serial_bits():
    X, y = classes()
    sparse = scipy.sparse.csr_array(X + 100)

    def run(model, S):
        fitted = tr.TraceRatioLDA().fit(X, y)
        solved = tr.fisher(S.between, S.within, 2, method="accelerated")
        return fitted.components_, model.predict_proba(X), solved.vectors

    def shared():
        return tr.FisherLDA().fit(X, y), tr.scatter(sparse, y, precompute=False)

    serial, arguments = run(*shared()), shared()
    with ThreadPoolExecutor(4) as pool:
        for results in pool.map(lambda _: run(*arguments), range(12)):
            assert all(map(np.array_equal, results, serial))


CONCURRENT_BATCHES = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, traceratio as tr

tr._threads.cpu_count = lambda: 2  # with one, all steps would want the same limit
X, y = np.random.default_rng(0).normal(size=(60, 2100)), np.arange(60) % 3
models = [tr.FisherLDA(shrinkage=0.1) for _ in range(3)]
with ThreadPoolExecutor(3) as pool:
    print(*pool.map(lambda m: len(m.partial_fit(X, y).partial_fit(X, y).classes_), models))
"""


def test_concurrent_batches_do_not_deadlock():
    limits = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    assert in_child(CONCURRENT_BATCHES, **limits) == "3 3 3\n"


def test_a_cached_property_does_not_wait_for_another_instance():
    both_inside = threading.Barrier(2, timeout=30)

    class Waiting:
        @cached_property
        def place(self):
            return both_inside.wait()

    instances = Waiting(), Waiting()
    with ThreadPoolExecutor(2) as pool:
        places = list(pool.map(lambda instance: instance.place, instances))
    assert sorted(places) == [0, 1]
    assert [instance.place for instance in instances] == places


BESIDE_ANOTHER_BLAS = """
import scs, threadpoolctl, traceratio as tr

tr._threads.cpu_count = lambda: 8
with threadpoolctl.threadpool_limits(3):
    print(tr._threads.count(), *{pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
"""


def test_another_packages_serial_blas_does_not_count():
    if not importlib.util.find_spec("scs"):
        pytest.skip("Needs SCS, which brings a BLAS of its own.")
    ours, *limits = in_child(BESIDE_ANOTHER_BLAS).split()
    if set(limits) != {"1", "3"}:
        pytest.skip("Needs a threaded BLAS in SciPy and a serial one in SCS.")
    assert ours == "3"


def test_threads_follow_threadpoolctl(capsys, monkeypatch):
    if not blas_limits():
        pytest.skip("threadpoolctl knows none of the BLAS libraries here.")
    monkeypatch.setattr(threads, "cpu_count", lambda: 8)
    for limit in (1, 3):
        with threadpool_limits(limit):
            tr.show_config()
        assert f"threads: {limit}\n" in capsys.readouterr().out


def test_other_threads_can_still_set_limits():
    def limited():
        with threadpool_limits(1, "blas"):
            return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    solve("dense")
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() <= {1}


def test_callback_runs_with_the_users_limits(two_threads):
    before, seen = limits(), []
    S = tr.scatter(*DATA, precompute=False)
    tr.trace_ratio(S.between, S.within, 2, callback=lambda step: seen.append(limits()))
    assert seen[0] == seen[-1] == before


def test_interrupt_restores_the_limits(monkeypatch, two_threads):
    before, S = limits(), tr.scatter(*DATA, precompute=False)

    def interrupted(block):
        raise KeyboardInterrupt

    monkeypatch.setattr(S.within, "apply", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tr.trace_ratio(S.between, S.within, 2)
    assert limits() == before


def blas_limits():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_limits_hold_while_another_thread_is_within_its_own():
    def within_a_step():
        with threads.own_pool():
            return blas_limits()

    before = limits()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        users = limits()
        assert pool.submit(within_a_step).result() <= {1}
        assert limits() == users
    assert limits() == before


@pytest.fixture
def pretend_blas(monkeypatch):
    """Makes threadpoolctl find just the given libraries, on a machine of eight CPUs."""

    def pretend(*libraries):
        found = SimpleNamespace(lib_controllers=libraries)
        monkeypatch.setattr(ThreadpoolController, "select", lambda *_, **__: found)
        monkeypatch.setattr(blas, "_is_called", lambda library: True)
        monkeypatch.setattr(threads, "cpu_count", lambda: 8)
        blas.limits.cache_clear()

    yield pretend
    monkeypatch.undo()
    blas.limits.cache_clear()
    blas.limits()


@pytest.mark.parametrize(("value", "wanted"), [("3", 3), ("2,4", 2), ("99", 8), ("0", 8), ("x", 8)])
def test_unknown_blas_follows_the_environment(pretend_blas, monkeypatch, value, wanted):
    pretend_blas()
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert threads.count() == wanted


@pytest.mark.parametrize("api", ["openblas", "mkl"])
def test_limits_of_one_thread_reach_the_helper_threads(pretend_blas, api):
    me, current, helpers = threading.get_ident(), {}, []

    def get():
        return current.get(threading.get_ident(), 8)

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)
    def swap(limit):
        previous, current[threading.get_ident()] = get(), limit
        if threading.get_ident() != me:
            helpers.append(limit)
        return previous

    functions = SimpleNamespace(
        omp_get_max_threads=get,
        omp_set_num_threads=swap,
        MKL_Get_Max_Threads=get,
        MKL_Set_Num_Threads_Local=swap,
    )
    pretend_blas(SimpleNamespace(internal_api=api, threading_layer="openmp", dynlib=functions))
    swap(3)
    for step in (
        lambda: threads.matmul(*PAIR),
        lambda: tr.scatter(*DATA, precompute=False),
    ):
        helpers.clear()
        with threads.own_pool():
            step()
            assert get() == 1
        assert len(helpers) >= 2 and set(helpers) == {1}
        assert get() == 3


def interrupt_at(count):
    """Returns a profile function that raises Ctrl-C at the given call or return in `_runtime`."""
    events = itertools.count()

    def profile(frame, event, _):
        is_ours = frame.f_code.co_filename in (threads.__file__, blas.__file__)
        if is_ours and event in ("call", "return") and next(events) == count:
            raise KeyboardInterrupt

    return profile


def nested_turns():
    with threads.own_pool():
        with threads.blas_pool(1000):
            pass
        with threads.released():
            pass


@pytest.mark.parametrize("is_per_thread", [False, True])
def test_interrupt_at_any_point_of_a_turn_restores_the_limits(pretend_blas, is_per_thread):
    current = [3]

    def get():
        return current[0]

    @ctypes.CFUNCTYPE(None, ctypes.c_int)
    def set_limit(limit):
        current[0] = limit

    pretend_blas(
        SimpleNamespace(
            internal_api="openblas" if is_per_thread else "blis",
            threading_layer="openmp",
            dynlib=SimpleNamespace(omp_get_max_threads=get, omp_set_num_threads=set_limit),
            get_num_threads=get,
            set_num_threads=set_limit,
        )
    )
    nested_turns()
    for count in itertools.count():
        sys.setprofile(interrupt_at(count))
        try:
            nested_turns()
            break
        except KeyboardInterrupt:
            assert get() == threads.count() == 3
            with threads.own_pool():
                assert get() == 1
        finally:
            sys.setprofile(None)
    assert count > 50
