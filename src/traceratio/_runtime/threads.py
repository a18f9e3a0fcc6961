"""Keeps one pool of threads busy at a time.

Iterations run on our own short-lived threads with BLAS held to one, since idle BLAS threads spin.
Large factorisations run on BLAS's pool instead. The BLAS limit is global to the process, so
Python threads that need different limits take turns, and a concurrent solve rounds exactly as a
serial one does. The user's own code always runs outside these turns.

Taking a turn may wait for other threads, so no lock may be held across it.

The compiled modules tell free-threaded Python that they need no GIL. That holds while threads share
only this state:

- BLAS's thread limit, which changes under one lock;
- the kernel in use, which is written only when `TRACERATIO_KERNEL` changes;
- cached values, which two threads may both compute, with equal results.

A compiled object, such as a search space, belongs to one call and cannot be pickled.
"""

import os
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from numpy.typing import NDArray

from .._core import linalg
from .._core.override import Override
from . import blas
from .resources import cpu_count, select_kernel

# LAPACK is faster on one thread below this size.
_MIN_THREADED_SIZE = 400


class _Gate:
    """Admits any number of threads that want the same BLAS limit."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.changed = threading.Condition(self.lock)
        self.holders: dict[int, list[Any]] = {}
        """The threads that have a turn, each with the per-thread limits that it must restore."""
        self.limit = 0
        self.users_limits: list[Any] = []

    def users_limit(self) -> int | None:
        """Returns the BLAS limit that the user has set, even while a turn overrides it."""
        shared, own = blas.limits()
        with self.lock:
            limits = self.users_limits if self.holders else [each.get() for each in shared]
        limits = limits + [each.get() for each in own]
        return min(filter(None, limits), default=None) or blas.environment_limit()

    def switch(self, limit: int | None) -> None:
        """Gives up this thread's turn, if it has one, and waits for one at `limit`.

        If Ctrl-C interrupts it at any point, the next call still restores the user's limits: they
        are recorded before any is changed, and forgotten only once all are set back.
        """
        me, (shared, own) = threading.get_ident(), blas.limits()
        with self.lock:
            if me in self.holders:
                _restore(own, self.holders[me])
                if len(self.holders) == 1:
                    _restore(shared, self.users_limits)
                    self.changed.notify_all()
                del self.holders[me]
            if limit is None:
                return
            while self.holders and self.limit != limit:
                self.changed.wait()
            if not self.holders:
                self.limit, self.users_limits = limit, [each.get() for each in shared]
            self.holders[me] = [each.get() for each in own]
            for each in shared:
                each.swap(limit)
            # Only swapping tells that an MKL thread had no limit of its own.
            self.holders[me] = [each.swap(limit) for each in own]


def _restore(limits: list[blas.Limit], values: list[Any]) -> None:
    """Sets each limit back to its value."""
    # The order is reversed, as two libraries may share one OpenMP runtime.
    for index in reversed(range(len(values))):
        limits[index].swap(values[index])


class _ThisThread(threading.local):
    """The BLAS limit of this thread's turn, and the number of threads that its steps may use."""

    blas_limit: int | None = None
    budget: int | None = None


_gate = _Gate()
_this_thread = _ThisThread()
_NO_CHANGE = nullcontext()


def _forget_other_threads() -> None:
    """Gives a forked child a new gate, since the threads that held the old one are gone."""
    global _gate
    inherited, _gate = _gate, _Gate()
    if inherited.holders:
        shared, own = blas.limits()
        _restore(shared, inherited.users_limits)
        _restore(own, inherited.holders.get(threading.get_ident(), []))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


def count() -> int:
    """Returns how many threads a step may use: the user's BLAS limit, within the CPUs."""
    if _this_thread.budget is not None:
        return _this_thread.budget
    cpus = cpu_count()
    return max(1, min(cpus, _gate.users_limit() or cpus))


def _turn(blas_limit: int | None, budget: int | None) -> AbstractContextManager[None]:
    """Returns a context that holds this BLAS limit and this number of threads for our steps."""
    return Override(_current_turn, _move_to, (blas_limit, budget))


def _current_turn() -> tuple[int | None, int | None]:
    """Returns the calling thread's BLAS limit and budget, which are None outside any turn."""
    return _this_thread.blas_limit, _this_thread.budget


def _move_to(turn: tuple[int | None, int | None]) -> None:
    """Takes this BLAS limit and budget for the calling thread, waiting at the gate if need be."""
    blas_limit = turn[0]
    if blas_limit != _this_thread.blas_limit:
        _this_thread.blas_limit = 0  # no turn has this, so an interrupted switch is repeated
        _gate.switch(blas_limit)
    _this_thread.blas_limit, _this_thread.budget = turn


def own_pool(budget: int | None = None) -> AbstractContextManager[None]:
    """Returns a context that holds BLAS to one thread, for steps that start their own threads.

    Those may use `budget` threads, by default `count()`.
    """
    if budget is None and _this_thread.blas_limit == 1:
        return _NO_CHANGE
    select_kernel()
    return _turn(1, budget or count())


def blas_pool(size: int, least_size: int = _MIN_THREADED_SIZE) -> AbstractContextManager[None]:
    """Returns a context in which BLAS has `count()` threads, or one if `size` < `least_size`."""
    is_small = size < least_size
    if is_small and 1 in (_this_thread.blas_limit, _this_thread.budget):
        return _NO_CHANGE
    return _turn(1 if is_small else count(), count())


def no_pool() -> AbstractContextManager[None]:
    """Returns a context in which our steps use one thread and BLAS keeps the user's limit.

    It is for matrices so small that BLAS would not thread them.
    """
    return _turn(None, 1)


def released() -> AbstractContextManager[None]:
    """Returns a context without a turn, in which the user's operator, callback or Dask runs."""
    return _turn(None, None)


def own_count() -> int:
    """Returns how many threads a step that calls BLAS may start.

    That is `count()` while BLAS is held to one thread, and otherwise 1.
    """
    return count() if _this_thread.blas_limit == 1 else 1


def matmul(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """Returns a @ b, on our own threads if BLAS is held to one."""
    return linalg.matmul(a, b, own_count())


def subtract_product(c: NDArray[Any], a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """Returns c - a @ b, as `matmul` would. It overwrites c if that is column-major."""
    return linalg.matmul(a, b, own_count(), c)
