"""Keeps one pool of threads busy at a time.

Iterations run on our own short-lived threads with BLAS held to one, since idle BLAS threads spin.
Large factorisations run on BLAS's pool instead. The BLAS limit is global to the process, so
Python threads that need different limits take turns, and a concurrent solve rounds exactly as a
serial one does. The user's own code always runs outside these turns.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import threadpoolctl

from ._core import linalg
from ._machine import cpu_count, select_kernel
from ._typing import Array


@functools.cache
def _libraries() -> list[Any]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _set_limit(library: Any, limit: int) -> None:
    # From threadpoolctl 3.8, the public setter ties OpenBLAS to the first thread that calls it and
    # ignores the rest, the user's included. The gate already keeps threads from clashing.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(limit)


def _is_per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


class _Gate:
    """Admits any number of threads that want the same BLAS limit."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.holders: set[int] = set()
        self.limit = 0
        self.users_limits: list[int] = []

    def users_limit(self) -> int | None:
        with self.changed:
            limits = (
                self.users_limits if self.holders else [lib.num_threads for lib in _libraries()]
            )
        return min(filter(None, limits), default=None)

    def switch(self, limit: int | None) -> None:
        """Gives up this thread's turn, if it has one, and waits for one at `limit`."""
        me = threading.get_ident()
        with self.changed:
            if me in self.holders:
                self.restore(is_last=len(self.holders) == 1)
                self.holders.remove(me)
                self.changed.notify_all()
            if limit is None:
                return
            while self.holders and self.limit != limit:
                self.changed.wait()
            is_first = not self.holders
            if is_first:
                self.limit = limit
                self.users_limits = [library.num_threads for library in _libraries()]
            self.holders.add(me)
            for library in _libraries():
                if is_first or _is_per_thread(library):
                    _set_limit(library, limit)

    def restore(self, is_last: bool) -> None:
        for library, limit in zip(_libraries(), self.users_limits, strict=False):
            if is_last or _is_per_thread(library):
                _set_limit(library, limit)


class _ThisThread(threading.local):
    blas_limit: int | None = None
    budget: int | None = None


_gate = _Gate()
_this_thread = _ThisThread()
_NO_CHANGE = nullcontext()


def _forget_other_threads() -> None:
    global _gate
    inherited, _gate = _gate, _Gate()
    if inherited.holders:
        inherited.restore(is_last=True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


def count() -> int:
    """How many threads a step may use: the user's BLAS limit, within the CPUs available."""
    if _this_thread.budget is not None:
        return _this_thread.budget
    cpus = cpu_count()
    return max(1, min(cpus, _gate.users_limit() or cpus))


@contextmanager
def _turn(blas_limit: int | None, budget: int | None) -> Iterator[None]:
    outer = _this_thread.blas_limit, _this_thread.budget
    try:
        _this_thread.blas_limit, _this_thread.budget = blas_limit, budget
        if blas_limit != outer[0]:
            _gate.switch(blas_limit)
        yield
    finally:
        _this_thread.blas_limit, _this_thread.budget = outer
        if blas_limit != outer[0]:
            _gate.switch(outer[0])


def own_pool(budget: int | None = None) -> AbstractContextManager[None]:
    """For the compiled steps, which split their work over `count()` threads of their own."""
    select_kernel()
    return _turn(1, budget or count())


def blas_pool(size: int) -> AbstractContextManager[None]:
    """For LAPACK on a matrix of this size; small ones are faster on one thread."""
    if size < 400 and 1 in (_this_thread.blas_limit, _this_thread.budget):
        return _NO_CHANGE
    return _turn(count() if size >= 400 else 1, count())


def no_pool() -> AbstractContextManager[None]:
    """For matrices so small that BLAS would not thread, and limiting it would only cost time."""
    return _turn(None, 1)


def released() -> AbstractContextManager[None]:
    """For code that is not ours: operators, callbacks and Dask's scheduler."""
    return _turn(None, None)


def matmul(a: Array, b: Array) -> Array:
    return linalg.matmul(a, b, count() if _this_thread.blas_limit == 1 else 1)
