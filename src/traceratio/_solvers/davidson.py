"""Algorithms 2 and 3 of the paper, as published and accelerated, in one loop.

Algorithm 2 finds the trace ratio and Algorithm 3 Fisher's eigenpairs. They differ only in the
projected problem of line 3, and in Algorithm 3's extra line 9, after which its lines count one
higher. Line numbers here are those of Algorithm 2. The arithmetic of each line is in
`_core/space.pyx`. Line 6 runs before line 5 here, which spares the last SVD and changes nothing.

The accelerated method departs from the paper in five places, which are marked below:

A. It starts from the directions that A's low-rank part suggests, not at random.
B. It solves the projected problem only as far as the residual warrants.
C. It stops only once Ritz pair k + 1, the guard, has settled below the k wanted.
D. It expands by the preconditioned residual of each unconverged vector (soft locking), not by
   the leading singular vectors of the residual.
E. A restart also keeps the previous iterate (GD+k).

The paper has no warm start. Given vectors could lack a better direction altogether, so both methods
add noise to them, and then have the evidence of a cold start for no more than its work.
"""

import math

import numpy as np

from .._linalg import Array
from .._problem.iterate import Iterate
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.status import Status
from .._runtime.threads import matmul
from .._stages.costs import USUAL_RUN
from .._stages.preconditioners import Corrector
from .._stages.route import Route
from .search_space import NO_COLUMNS, SearchSpace
from .stopping import GUARD_SHARE, ConvergenceTest

# The random part of each start vector, without which the start could miss the optimum for good.
_START_NOISE = 0.03


def davidson(route: Route, options: Options, monitor: Monitor) -> Iterate | float:
    """Returns the solution, or else the rho reached if the route steps up to a direct method."""
    space, corrector = SearchSpace(route.problem, route.sizes, options, monitor), route.corrector
    method = (Published if options.method == "subspace" else Accelerated)(space, corrector)
    test = ConvergenceTest(space, monitor, method.is_guarded and options.needs_evidence)
    start = _Start(method, test, options, monitor)  # line 1; departure A
    try:
        while True:  # line 2
            space.extract(method.is_inexact)  # lines 3 and 4; departure B
            start.add_noise_if_due()
            if not start.owes_step() and (solution := test.check()):  # line 6; departure C
                break
            if route.step_up(space.ritz, test.excess()):
                if route.is_direct:
                    return space.ritz.rho
                space.carry_over(route.problem, route.sizes)
            block = method.directions(test)  # line 5; departure D
            if not space.has_room(block.shape[1]):  # line 7
                space.restart(space.sizes.min_dim, method.kept)  # lines 8 and 9; departure E
            space.expand(block)  # lines 11 to 13
    except KeyboardInterrupt as interrupt:
        monitor.defer(interrupt, has_iterate=test.n_iter > 0)
        solution = space.solution(allow_products=False).unconverged(Status.STOPPED)
    return solution if solution.status is Status.CONVERGED else start.resumable(solution)


class _Start:
    """Fills the empty search space: afresh, from `v0`, or from the checkpoint of a run."""

    def __init__(
        self,
        method: "Published | Accelerated",
        test: ConvergenceTest,
        options: Options,
        monitor: Monitor,
    ) -> None:
        self._method, self._test, self._options = method, test, options
        self._lacks_noise = self._is_untouched = options.v0 is not None
        self._best: Iterate | None = None
        """The iterate before noise was added, which a run that stops early may not yet match."""
        space, checkpoint = method.space, options.checkpoint
        if options.v0 is None:
            method.start(options.rho0)
            return
        space.take_in(options.v0, method.warm_size)
        if checkpoint is not None and space.continues(checkpoint):
            space.extract()
            self._best, self._lacks_noise = space.solution(False), checkpoint.lacks_noise
            space.clear()
            space.take_in(checkpoint.basis, method.warm_size)
        elif checkpoint is not None:
            monitor.earlier = None

    def add_noise_if_due(self) -> None:
        """Starts again from the Ritz vectors of a warm start plus noise, unless none is needed.

        Noise first sets a run back, so one that is allowed few iterations converges before that.
        """
        space, test, options = self._method.space, self._test, self._options
        if not (self._lacks_noise and options.needs_evidence) or test.is_proved:
            return
        is_short = options.max_iter is not None and options.max_iter < USUAL_RUN
        if test.is_stationary or (self._is_untouched and not is_short):
            self._best = space.solution(allow_products=False)
            hints = self._best.vectors / np.linalg.norm(self._best.vectors, axis=0)
            space.rebuild(space.sizes, self._method.start_near(hints))
            self._lacks_noise = self._is_untouched = False
            test.forget_progress()

    def owes_step(self) -> bool:
        """Whether this is the first look at given vectors that need work, which is no iteration."""
        was_untouched, self._is_untouched = self._is_untouched, False
        return was_untouched and not (self._test.has_converged or self._method.space.ritz.is_exact)

    def resumable(self, solution: Iterate) -> Iterate:
        """Returns the best iterate of an unfinished run, with its checkpoint."""
        best = self._best
        if best and (best.rho, best.eigenvalues.sum()) > (solution.rho, solution.eigenvalues.sum()):
            solution = best.unconverged(solution.status)
        return solution._replace(checkpoint=self._method.space.checkpoint(self._lacks_noise))


def _with_noise(hints: Array, noise: Array) -> Array:
    """Returns `noise`, its first columns overwritten by the hints plus a little of that noise."""
    noise[:, : hints.shape[1]] *= _START_NOISE
    noise[:, : hints.shape[1]] += hints
    return noise


class Published:
    """The start and the expansion as the paper has them."""

    is_guarded = is_inexact = False
    kept = NO_COLUMNS

    def __init__(self, space: SearchSpace, corrector: Corrector) -> None:
        self.space, self.corrector, self.warm_size = space, corrector, space.sizes.min_dim

    def start(self, rho0: float | None) -> None:
        """Takes m1 random vectors, or a Krylov space of A - rho0 B."""
        space, min_dim = self.space, self.space.sizes.min_dim
        if rho0 is None:
            space.expand(space.random(0), at_least=min_dim)
            return
        space.expand(space.random(1))
        while space.dimension < min_dim:
            space.expand(space.shifted_images(space.dimension - 1, rho0))

    def start_near(self, vectors: Array) -> Array:
        """Returns m1 vectors: these k with some noise, and then random ones."""
        noise = self.space.random(self.space.sizes.min_dim)
        return _with_noise(vectors, noise / np.linalg.norm(noise, axis=0))

    def directions(self, test: ConvergenceTest) -> Array:
        """Returns the leading left singular vectors of the residual."""
        space, ritz, sizes = self.space, self.space.ritz, self.space.sizes
        room = sizes.max_dim - space.dimension
        return self.corrector.by_users(space.singular_directions(min(sizes.block, room or ritz.k)))


class Accelerated:
    """The start and the expansion of the accelerated method."""

    is_guarded = is_inexact = True
    kept = NO_COLUMNS
    """The columns of the previous iterate that a restart keeps."""

    def __init__(self, space: SearchSpace, corrector: Corrector) -> None:
        self.space, self.corrector = space, corrector
        self.warm_size = min(space.k + 1, space.problem.dimension)

    def start(self, rho0: float | None) -> None:
        """Departure A: starts near the directions that A's low-rank part suggests."""
        space = self.space
        block = self.start_near(np.empty((space.problem.size, 0)))
        space.expand(block, at_least=space.sizes.tracked)

    def start_near(self, vectors: Array) -> Array:
        """Returns these vectors and A's hints with some noise, and at least one random vector."""
        space, sizes = self.space, self.space.sizes
        hints = np.hstack([vectors, self._hints()])[:, : max(sizes.max_dim - 1, space.k)]
        count = max(sizes.tracked, hints.shape[1] + 1)
        return _with_noise(hints, self.corrector.noise(space.random, count))

    def directions(self, test: ConvergenceTest) -> Array:
        """Departures D and E: returns the corrections, and notes which vectors they are for."""
        sizes = self.space.sizes
        active = self._unconverged(test)[: sizes.block]
        self.kept = active[: max(sizes.max_dim - sizes.min_dim - len(active), 0)]
        return self.corrector.corrections(self.space.ritz, active)

    def _hints(self) -> Array:
        """Returns unit vectors along the strongest directions of A's low-rank part."""
        problem, sizes, rng = self.space.problem, self.space.sizes, self.space.rng
        factor = problem.A.factor
        if factor is None or problem.sign < 0:
            return np.empty((problem.size, 0))
        count = min(problem.A.factor_rank, 2 * sizes.tracked, sizes.max_dim // 2)
        if factor.shape[1] > 8 * sizes.tracked:
            factor = matmul(factor, rng.standard_normal((factor.shape[1], 8 * sizes.tracked)))
        scaled = self.corrector.balanced(factor, 1)
        mixing = np.linalg.eigh(matmul(factor.T, scaled))[1][:, ::-1]
        hints = matmul(scaled, mixing[:, :count])
        lengths = np.linalg.norm(hints, axis=0)
        return hints[:, lengths > 0] / lengths[lengths > 0]

    def _unconverged(self, test: ConvergenceTest) -> Array:
        """Returns the Ritz vectors to improve. The others stay in the space, at no cost."""
        ritz = self.space.ritz
        k, norms = ritz.k, ritz.residual_norms
        thresholds = np.full(len(norms), ritz.tolerance.requested / math.sqrt(k))
        distances = ritz.theta[k - 1] - ritz.theta[k : len(norms)]
        settled = 0.5 * GUARD_SHARE * distances / ritz.lengths[k : len(norms)]
        thresholds[k:] = np.maximum(thresholds[k:], settled)
        if test.is_stationary:
            thresholds[:k], thresholds[k : k + 1] = np.inf, -1
        return np.flatnonzero(norms > thresholds)
