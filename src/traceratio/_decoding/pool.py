"""Runs the pieces of an analysis on our own threads, with BLAS held to one."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from .._linalg import Array
from .._runtime import threads

Piece = tuple[Callable[[], Array], list[Array]]
"""A computation, and the arrays to which its value is added, as if they were stacked."""


def add_up(pieces: Iterable[Piece], n_threads: int, advance: Callable[[int], Any]) -> None:
    """Adds each piece's value to its arrays, and calls `advance` with the number of its entries.

    The sums are in the order of the pieces, so the number of threads does not change them. Only a
    few pieces are taken ahead, which bounds the memory and the wait after Ctrl-C.
    """
    pending: deque[tuple[Future[Array], list[Array]]] = deque()

    def finish(n_left: int) -> None:
        while len(pending) > n_left:
            future, totals = pending.popleft()
            value = future.result()
            advance(value.size)
            for total in totals:
                total += value[: len(total)]
                value = value[len(total) :]

    with threads.own_pool():
        pool = ThreadPoolExecutor(n_threads)
        try:
            for compute, totals in pieces:
                pending.append((pool.submit(_on_one_thread, compute), totals))
                finish(2 * n_threads)
            finish(0)
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def progress_bar(total: int, is_shown: bool) -> Iterator[Callable[[int], Any]]:
    """Yields the function that advances a progress bar, or one that does nothing."""
    if not is_shown:
        yield lambda count: None
        return
    from tqdm.auto import tqdm  # here, as it is slow to import and starts a thread

    with tqdm(total=total, desc="decode", bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        yield bar.update


def _on_one_thread(compute: Callable[[], Array]) -> Array:
    with threads.own_pool(1):  # some BLAS libraries have a limit for each thread
        return compute()
