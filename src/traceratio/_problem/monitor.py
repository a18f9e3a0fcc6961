"""Counts a run's work and shows it to the history, the callback, the bar and the log."""

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._linalg import TINY, Array
from .._operators.operator import FORMING_WIDTH
from .._runtime import threads
from .options import Options
from .status import Status

_LOG = logging.getLogger("traceratio")
# The default of max_iter. The published method adds one vector at a time, and gets more.
_MAX_ITER, _PUBLISHED_MAX_ITER = 10_000, 100_000


class Iteration(NamedTuple):
    """What a callback receives."""

    n_iter: int
    rho: float
    residual_norm: float
    n_matvec: int
    n_passes: int


_RECORD = np.dtype((np.record, list(Iteration.__annotations__.items())))


class Monitor:
    """The record of one solve, through all of its stages."""

    def __init__(self, options: Options, sign: int) -> None:
        self._callback, self._shows_bar, self._sign = options.callback, options.progress, sign
        default = _PUBLISHED_MAX_ITER if options.method == "subspace" else _MAX_ITER
        self._max_iter = options.max_iter or default
        self.n_matvec = self.n_passes = 0
        self.history: list[Iteration] = []
        self.earlier = options.earlier
        """The history of the runs that this one resumes."""
        self.method = options.method
        self.stages: list[str] = []
        self.interrupt: KeyboardInterrupt | None = None
        self.stop: Status | None = None
        """The reason to stop, once there is one."""
        self._bar: Any = None
        self._has_copy = False

    def enter(self, method: str, stage: str) -> None:
        """Notes and logs that the run has reached a stage."""
        self.method = method
        self.stages.append(stage)
        _LOG.info("route: %s, %s, after %d iterations", method, stage, len(self.history))

    def defer(self, interrupt: KeyboardInterrupt, has_iterate: bool) -> None:
        """Stores a Ctrl-C, which `solve` raises later with the last iterate as its `result`.

        If there is no iterate or no recorded iteration yet, it raises the interrupt at once.
        """
        if not (has_iterate and self.history):
            raise interrupt
        self.interrupt = interrupt

    def count_pass(self, width: int) -> None:
        """Counts one pass with `width` vectors. After `count_copying` it counts nothing."""
        if not self._has_copy:
            self.n_matvec += width
            self.n_passes += 1

    def count_passes(self, n_products: Array) -> None:
        """Counts the passes of a block whose column j was multiplied `n_products[j]` times."""
        self.n_matvec += int(n_products.sum())
        self.n_passes += int(n_products.max())

    def count_copying(self, size: int) -> None:
        """Counts the products that form the user's B as a matrix, and turns `count_pass` off."""
        self.n_matvec += size
        self.n_passes += math.ceil(size / FORMING_WIDTH)
        self._has_copy = True

    def record(self, rho: float, residual_norm: float, target: float) -> Status | None:
        """Records an iteration, calls the callback, and returns any reason to stop.

        `target` is the residual norm at which the progress bar is full.
        """
        now = Iteration(
            len(self.history) + 1, self._sign * rho, residual_norm, self.n_matvec, self.n_passes
        )
        self.history.append(now)
        if self._shows_bar:
            self._show(now, target)
        if self._callback is not None and self._callback_stops(self._callback, now):
            self.stop = Status.STOPPED
        elif now.n_iter >= self._max_iter:
            self.stop = Status.MAX_ITER
        return self.stop

    def records(self, residual_norm: float) -> np.recarray[Any, Any]:
        """Returns the history, which ends on the final counts and the true residual."""
        n_iter, rho, *_ = self.history[-1]
        last = n_iter, rho, residual_norm, self.n_matvec, self.n_passes
        return np.array([*self.history[:-1], last], _RECORD).view(np.recarray)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _callback_stops(self, callback: Callable[[Iteration], Any], now: Iteration) -> bool:
        """Calls the user's callback, and returns whether it asks to stop."""
        with threads.released():
            try:
                answer = callback(now)
            except StopIteration:
                return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _show(self, now: Iteration, target: float) -> None:
        """Moves the progress bar to the share of the residual's decades that are done."""
        if self._bar is None:
            from tqdm.auto import tqdm

            layout = "{l_bar}{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=1, desc="traceratio", bar_format=layout, miniters=0)
        first, target = self.history[0].residual_norm, max(target, TINY)
        if now.residual_norm <= target:
            share = 1.0
        elif first <= now.residual_norm:
            share = 0.0
        else:
            share = math.log(first / now.residual_norm) / (math.log(first) - math.log(target))
        self._bar.set_postfix_str(
            f"rho={now.rho:.8g}, residual={now.residual_norm:.1e}, passes={now.n_passes}",
            refresh=False,
        )
        self._bar.update(max(0, share - self._bar.n))
