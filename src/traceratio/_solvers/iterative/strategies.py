"""The parts that plug into the Davidson loop: the start and the expansion."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ..._linalg import Array
from ..._operators.operator import Operator
from ..._threads import matmul
from ..options import Options
from .corrector import Corrector
from .search import NOTHING, RitzPairs, Search
from .stopping import GUARD_SHARE, Judge

# The random part of each start vector, without which the start could miss the optimum for good.
_START_NOISE = 0.03


class Strategy(ABC):
    guarded: bool
    """Whether Ritz pair k + 1 must settle before the run may stop."""
    slack: float
    """The projected problem is solved to this share of the last residual."""
    remembered = NOTHING
    """The columns of the previous iterate that a restart keeps."""

    def __init__(self, search: Search) -> None:
        self.search = search

    @abstractmethod
    def start(self, options: Options, corrector: Corrector) -> None:
        """Fills the empty search space with at least k vectors."""

    @abstractmethod
    def directions(self, judge: Judge, corrector: Corrector) -> Array:
        """The next block."""

    def _start_warm(self, v0: Array, at_least: int) -> None:
        """A v0 too wide for the space is taken in by turns, keeping its best part."""
        search, sizes = self.search, self.search.sizes
        search.expand(v0[:, : sizes.max_dim], at_least)
        rest = v0[:, sizes.max_dim :]
        while rest.shape[1] and sizes.max_dim < len(v0):
            search.extract()
            search.restart(sizes.min_dim)
            room = sizes.max_dim - search.dimension
            search.expand(rest[:, :room])
            rest = rest[:, room:]


class Published(Strategy):
    """A random or Krylov start, and the residual's leading singular vectors."""

    guarded, slack = False, 0.0

    def start(self, options: Options, corrector: Corrector) -> None:
        search, min_dim = self.search, self.search.sizes.min_dim
        if options.v0 is not None:
            self._start_warm(options.v0, min_dim)
        elif options.rho0 is None:
            search.expand(search.random(0), at_least=min_dim)
        else:
            search.expand(search.random(1))
            while search.dimension < min_dim:
                search.expand(search.shifted_images(search.dimension - 1, options.rho0))

    def directions(self, judge: Judge, corrector: Corrector) -> Array:
        search, ritz, sizes = self.search, self.search.ritz, self.search.sizes
        if judge.is_stationary and ritz.has_guard:
            return corrector.unshifted(ritz.residuals[:, ritz.k : ritz.k + 1])
        room = sizes.max_dim - search.dimension
        return corrector.unshifted(search.singular_directions(min(sizes.block, room or ritz.k)))


class Accelerated(Strategy):
    """A start from what A knows, wide preconditioned blocks, soft locking and GD+k restarts."""

    guarded, slack = True, 0.01

    def start(self, options: Options, corrector: Corrector) -> None:
        search, problem, tracked = self.search, self.search.problem, self.search.sizes.tracked
        if options.v0 is not None:
            self._start_warm(options.v0, min(problem.k + 1, problem.size))
            return
        hints = self._hints(problem.A, corrector) if problem.sign > 0 else search.random(0)
        noise = corrector.noise(search.random, max(tracked, hints.shape[1] + 1))
        noise[:, : hints.shape[1]] *= _START_NOISE
        noise[:, : hints.shape[1]] += hints
        search.expand(noise, at_least=tracked)

    def directions(self, judge: Judge, corrector: Corrector) -> Array:
        ritz, sizes = self.search.ritz, self.search.sizes
        active = _unconverged(ritz, judge)[: sizes.block]
        self.remembered = active[: max(sizes.max_dim - sizes.min_dim - len(active), 0)]
        return corrector.corrections(ritz, active)

    def _hints(self, A: Operator, corrector: Corrector) -> Array:
        """Unit vectors along the strongest directions of A's low-rank part."""
        factor, sizes, rng = A.factor, self.search.sizes, self.search.rng
        if factor is None:
            return np.empty((A.size, 0))
        count = min(A.factor_rank, 2 * sizes.tracked, sizes.max_dim // 2)
        if factor.shape[1] > 8 * sizes.tracked:
            factor = matmul(factor, rng.standard_normal((factor.shape[1], 8 * sizes.tracked)))
        scaled = corrector.balanced(factor, 1)
        mixing = np.linalg.eigh(matmul(factor.T, scaled))[1][:, ::-1]
        hints = matmul(scaled, mixing[:, :count])
        lengths = np.linalg.norm(hints, axis=0)
        return hints[:, lengths > 0] / lengths[lengths > 0]


def _unconverged(ritz: RitzPairs, judge: Judge) -> Array:
    """The Ritz vectors to improve. The others stay in the space but cost no products."""
    k, norms = ritz.k, ritz.residual_norms
    thresholds = np.full(len(norms), ritz.accuracy.target / math.sqrt(k))
    distances = ritz.theta[k - 1] - ritz.theta[k : len(norms)]
    settled = 0.5 * GUARD_SHARE * distances / ritz.lengths[k : len(norms)]
    thresholds[k:] = np.maximum(thresholds[k:], settled)
    if judge.is_stationary:
        thresholds[:k], thresholds[k : k + 1] = np.inf, -1
    if judge.needs_probe:
        # After a warm start, guards join only as the run drags on.
        steps = judge.n_iter if judge.probe_steps is None else judge.probe_steps
        thresholds[k + judge.is_stationary + steps // 10 :] = np.inf
    return np.flatnonzero(norms > thresholds)
