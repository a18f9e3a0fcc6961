"""Algorithms 2 and 3 of the paper, as published and accelerated, in one loop.

Algorithm 2 finds the trace ratio and Algorithm 3 Fisher's eigenpairs. They differ only in the
projected problem of line 3, and in Algorithm 3's extra line 9, after which its lines count one
higher. Line numbers here are those of Algorithm 2. The arithmetic of each line is in
`_core/subspace/space.pyx`. Line 6 runs before line 5 here, which spares the last SVD and changes
nothing.

The accelerated method departs from the paper in five places, which are marked below:

A. It starts from the directions that A's low-rank part suggests, not at random.
B. It solves the projected problem only as far as the residual warrants.
C. It stops only once Ritz pair k + 1, the guard, has settled below the k wanted.
D. It expands by the preconditioned residual of each unconverged vector (soft locking), not by
   the leading singular vectors of the residual.
E. A restart also keeps the previous iterate (GD+k).
"""

import math
from typing import Protocol

import numpy as np

from .._linalg import Array
from .._problem.iterate import Iterate
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Status
from .._runtime.threads import matmul
from .ritz import Directions, RitzPairs, Sizes
from .search_space import SearchSpace
from .start import Start
from .stopping import GUARD_SHARE, ConvergenceTest


class Ladder(Protocol):
    """What an iteration asks of its caller, who may change `problem` and `sizes` while it runs."""

    problem: Problem
    sizes: Sizes
    options: Options
    monitor: Monitor

    def corrections(self, ritz: RitzPairs, columns: Array) -> Directions:
        """Returns the preconditioned residuals of these Ritz vectors."""

    def climb(self, ritz: RitzPairs) -> bool:
        """Takes any step up that is due. Returns False if a direct method is to finish the run."""


def davidson(ladder: Ladder) -> Iterate | float:
    """Returns the solution, or else the rho reached if the ladder leads to a direct method."""
    options, monitor = ladder.options, ladder.monitor
    space = SearchSpace(ladder.problem, ladder.sizes, options, monitor)
    is_accelerated = options.method != "subspace"
    method = (Accelerated if is_accelerated else Published)(space, ladder)
    test = ConvergenceTest(space, monitor, is_accelerated and options.needs_evidence)
    start = Start(space, test, options, monitor)  # line 1; departure A
    try:
        while True:  # line 2
            space.extract(is_accelerated, method.measured)  # lines 12, 13, 3 and 4; departure B
            start.add_noise_if_due()
            start.renew_guard_if_due()
            if not start.owes_step() and (solution := test.check()):  # line 6; departure C
                break
            if not ladder.climb(space.ritz):
                return space.ritz.rho
            space.problem = ladder.problem
            if ladder.sizes != space.sizes:
                space.rebuild(ladder.sizes)
            directions = method.directions(test)  # line 5; departure D
            n_kept = 0 if space.has_room(directions.width) else space.sizes.min_dim  # line 7
            space.expand(directions, 1, n_kept, method.kept)  # lines 8 to 11; departure E
    except KeyboardInterrupt as interrupt:
        monitor.defer(interrupt, has_iterate=test.n_iter > 0)
        solution = space.solution(allow_products=False).unconverged(Status.STOPPED)
    return solution if solution.status is Status.CONVERGED else start.resumable(solution)


class Published:
    """The expansion as the paper has it."""

    kept = measured = None

    def __init__(self, space: SearchSpace, ladder: Ladder) -> None:
        self._space, self._options = space, ladder.options

    def directions(self, test: ConvergenceTest) -> Directions:
        """Returns the leading left singular vectors of the residual."""
        space, sizes = self._space, self._space.sizes
        room = sizes.max_dim - space.dimension
        singular = space.singular_directions(min(sizes.block, room or space.k))
        if singular.mixing is None or not self._options.has_preconditioner:
            return singular
        block = matmul(singular.block[:, : space.k], singular.mixing)
        return Directions(self._options.precondition(block))


class Accelerated:
    """The expansion of the accelerated method."""

    kept: Array | None = None
    """The columns of the previous iterate that a restart keeps."""
    measured: Array | None = None
    """The Ritz pairs whose residuals the next extraction computes, or None for all."""

    def __init__(self, space: SearchSpace, ladder: Ladder) -> None:
        self._space, self._ladder = space, ladder

    def directions(self, test: ConvergenceTest) -> Directions:
        """Departures D and E: returns the corrections, and notes which vectors they are for."""
        sizes, ritz, active = self._space.sizes, self._space.ritz, self._unconverged(test)
        if sizes.measured < sizes.tracked:
            # Pairs at the level of rounding may never improve, so they must not hold up others.
            is_far = ritz.residual_norms[active] > ritz.tolerance.rounding_level
            active = active[is_far] if is_far.any() else active
            self.measured = active[: sizes.measured]
            active = np.intersect1d(active, ritz.measured)
        elif np.count_nonzero(is_wanted := active < ritz.k) > sizes.block:
            # While rho moves, polishing the first vectors is in vain, so the worst go first.
            worst = np.argsort(-ritz.residual_norms[active[is_wanted]], kind="stable")
            active = np.sort(active[worst[: sizes.block]])
        active = active[: sizes.block]
        self.kept = active[: max(sizes.max_dim - sizes.min_dim - len(active), 0)]
        return self._ladder.corrections(ritz, active)

    def _unconverged(self, test: ConvergenceTest) -> Array:
        """Returns the Ritz vectors to improve. The others stay in the space, at no cost."""
        ritz = self._space.ritz
        k, norms = ritz.k, ritz.residual_norms
        thresholds = np.full(len(norms), ritz.tolerance.requested / math.sqrt(k))
        distances = ritz.theta[k - 1] - ritz.theta[k : len(norms)]
        settled = 0.5 * GUARD_SHARE * distances / ritz.lengths[k : len(norms)]
        thresholds[k:] = np.maximum(thresholds[k:], settled)
        if test.is_stationary:
            thresholds[:k], thresholds[k : k + 1] = np.inf, -1
        return np.flatnonzero(norms > thresholds)
