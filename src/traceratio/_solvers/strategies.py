"""The parts that plug into the Davidson loop: the sizes, the start and the expansion."""

import math
from abc import ABC, abstractmethod

import numpy as np

from .. import _costs
from .._threads import matmul
from .._typing import Array
from .corrector import Corrector
from .options import Options
from .problem import Problem
from .search import NOTHING, Search, Sizes
from .stopping import GUARD_SHARE, Judge

# The random part of each start vector, without which the start could miss the optimum for good.
_START_NOISE = 0.03
# The basis and its images are kept below this size where k allows.
_BASIS_BYTES = 1 << 30


class Strategy(ABC):
    guarded: bool
    """Whether Ritz pair k + 1 must settle before the run may stop."""
    slack: float
    """The projected problem is solved to this share of the last residual."""
    remembered = NOTHING
    """The columns of the previous iterate that a restart keeps."""

    def __init__(self, search: Search, corrector: Corrector) -> None:
        self.search, self.corrector = search, corrector

    @staticmethod
    @abstractmethod
    def sizes(problem: Problem, options: Options) -> Sizes: ...

    @abstractmethod
    def start(self) -> None:
        """Fills the empty search space with at least k vectors."""

    @abstractmethod
    def directions(self, judge: Judge) -> Array:
        """The next block."""

    def _start_warm(self, v0: Array, at_least: int) -> None:
        """A v0 too wide for the space is taken in by turns, keeping its best part."""
        search, sizes = self.search, self.search.sizes
        search.expand(v0[:, : sizes.max_dim], at_least)
        rest = v0[:, sizes.max_dim :]
        while rest.shape[1] and sizes.max_dim < search.problem.size:
            search.extract()
            search.restart(sizes.min_dim)
            room = sizes.max_dim - search.space.size
            search.expand(rest[:, :room])
            rest = rest[:, room:]


class Published(Strategy):
    """A random or Krylov start, and the residual's leading singular vectors."""

    guarded, slack = False, 0.0

    @staticmethod
    def sizes(problem: Problem, options: Options) -> Sizes:
        k, size = problem.k, problem.size
        max_dim = min(options.max_dim or max(5 * k, (options.min_dim or 0) + 3 * k), size)
        min_dim = max(k, min(options.min_dim or 2 * k, max_dim - 1))
        block = max(1, min(options.block_size or 1, max_dim - min_dim))
        if options.v0 is None:
            return Sizes(min_dim, max_dim, block, k)
        # The probe that follows a warm start needs a place that survives restarts.
        min_dim = min(max(min_dim, k + 1), size)
        return Sizes(min_dim, min(max(max_dim, min_dim + 1), size), block, min(k + 1, size))

    def start(self) -> None:
        search, options = self.search, self.search.options
        if options.v0 is not None:
            self._start_warm(options.v0, search.sizes.min_dim)
        elif options.rho0 is None:
            search.expand(search.random(0), at_least=search.sizes.min_dim)
        else:
            search.expand(search.random(1))
            while search.space.size < search.sizes.min_dim:
                last = search.space.tall[:, search.space.size - 1]
                search.expand(last[:, 1:2] - options.rho0 * last[:, 2:3])

    def directions(self, judge: Judge) -> Array:
        space, k = self.search.space, self.search.k
        if judge.is_stationary and space.n_residuals > k:
            directions = space.residuals[:, k : k + 1]
        else:
            room = space.capacity - space.size
            directions = space.singular_directions(min(self.search.sizes.block, room or k))
        return self.corrector.preconditioner.apply(directions, np.zeros(directions.shape[1]))


class Accelerated(Strategy):
    """A start from what A knows, wide preconditioned blocks, soft locking and GD+k restarts."""

    guarded, slack = True, 0.01

    @staticmethod
    def sizes(problem: Problem, options: Options) -> Sizes:
        k, size = problem.k, problem.size
        tracked = k + max(2, k // 8)
        roomy = _roomy_dimension(problem, tracked)
        max_dim = options.max_dim or max(roomy, (options.min_dim or 0) + 3 * tracked)
        max_dim = min(max(max_dim, k + 2), size)  # room for a guard and its correction
        least = min(k + 1, size)
        min_dim = options.min_dim or max(tracked, int(max_dim * 0.3))
        min_dim = max(least, min(min_dim, max_dim - 1, options.min_dim or (max_dim + k) // 2))
        tracked = min(tracked, min_dim)
        block = max(1, min(options.block_size or tracked, max_dim - min_dim))
        return Sizes(min_dim, max_dim, block, tracked)

    def start(self) -> None:
        search, v0 = self.search, self.search.options.v0
        if v0 is not None:
            self._start_warm(v0, min(search.k + 1, search.problem.size))
            return
        hints = self._hints()
        noise = self.corrector.noise(max(search.sizes.tracked, hints.shape[1] + 1))
        noise[:, : hints.shape[1]] *= _START_NOISE
        noise[:, : hints.shape[1]] += hints
        search.expand(noise, at_least=search.sizes.tracked)

    def directions(self, judge: Judge) -> Array:
        sizes = self.search.sizes
        active = self._unconverged(judge)[: sizes.block]
        self.remembered = active[: max(sizes.max_dim - sizes.min_dim - len(active), 0)]
        return self.corrector.corrections(active)

    def _unconverged(self, judge: Judge) -> Array:
        """The Ritz vectors to improve. The others stay in the space but cost no products."""
        search, k = self.search, self.search.k
        norms = search.space.residual_norms[: search.space.n_residuals]
        thresholds = np.full(len(norms), search.accuracy.target / math.sqrt(k))
        distances = search.theta[k - 1] - search.theta[k : len(norms)]
        settled = 0.5 * GUARD_SHARE * distances / search.lengths[k : len(norms)]
        thresholds[k:] = np.maximum(thresholds[k:], settled)
        if judge.is_stationary:
            thresholds[:k], thresholds[k : k + 1] = np.inf, -1
        if judge.needs_probe:
            # After a warm start, guards join only as the run drags on.
            steps = len(search.monitor.history) if judge.probe_steps is None else judge.probe_steps
            thresholds[k + judge.is_stationary + steps // 10 :] = np.inf
        return np.flatnonzero(norms > thresholds)

    def _hints(self) -> Array:
        """Unit vectors along the strongest directions of a low-rank A."""
        problem, sizes = self.search.problem, self.search.sizes
        factor = problem.A.factor
        if factor is None or problem.sign < 0:
            return np.empty((problem.size, 0))
        count = min(problem.A.factor_rank, 2 * sizes.tracked, sizes.max_dim // 2)
        if factor.shape[1] > 8 * sizes.tracked:
            mixing = self.search.options.rng.standard_normal((factor.shape[1], 8 * sizes.tracked))
            factor = matmul(factor, mixing)
        scaled = self.corrector.balanced(factor, 1)
        mixing = np.linalg.eigh(matmul(factor.T, scaled))[1][:, ::-1]
        hints = matmul(scaled, mixing[:, :count])
        lengths = np.linalg.norm(hints, axis=0)
        return hints[:, lengths > 0] / lengths[lengths > 0]


def _roomy_dimension(problem: Problem, tracked: int) -> int:
    """A larger space saves passes, so it grows until its steps cost a fair share of one."""
    size = problem.size
    products = problem.pass_cost(tracked)
    if any(operator.opaque for operator in problem.operators):
        products = max(products, 4 * _costs.subspace_step(size, 12 * tracked, tracked))
    most = min(24 * tracked, size // 4, _BASIS_BYTES // (24 * size))
    dimension = max(5 * tracked, min(32, most))
    while dimension + tracked <= most:
        if 3 * _costs.subspace_step(size, dimension + tracked, tracked) > products:
            break
        dimension += tracked
    return dimension
