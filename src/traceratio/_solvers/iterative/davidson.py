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

After a warm start, which the paper does not have, both methods probe for a better direction.
"""

import math

import numpy as np

from ..._linalg import Array
from ..._runtime.threads import matmul
from ..iterate import Iterate
from ..monitor import Monitor
from ..problem import Options
from ..result import Status
from ..route import Route
from .preconditioners import Corrector
from .search_space import NO_COLUMNS, SearchSpace
from .stopping import GUARD_SHARE, ConvergenceTest

# The random part of each start vector, without which the start could miss the optimum for good.
_START_NOISE = 0.03
# After a warm start, one more guard joins the block every so many iterations.
_GUARD_DELAY = 10


def davidson(route: Route, options: Options, monitor: Monitor) -> Iterate | float:
    """Returns the solution, or else the rho reached if the route steps up to a direct method."""
    space, corrector = SearchSpace(route.problem, route.sizes, options, monitor), route.corrector
    method = (Published if options.method == "subspace" else Accelerated)(space, corrector)
    needs_probe = _start(space, method, options)  # line 1; departure A
    test = ConvergenceTest(space, options, monitor, method.is_guarded, needs_probe)
    try:
        while True:  # line 2
            space.extract(method.is_inexact)  # lines 3 and 4; departure B
            if solution := test.check():  # line 6; departure C
                break
            if route.step_up(test.excess()):
                if route.is_direct:
                    return space.ritz.rho
                space.carry_over(route.problem, route.sizes)
            if test.wants_probe:
                space.restart(space.k)
                block = corrector.noise(space.random, 1)
                test.start_probe()
            else:
                block = method.directions(test)  # line 5; departure D
                if not space.has_room(block.shape[1]):  # line 7
                    space.restart(space.sizes.min_dim, method.kept)  # lines 8 and 9; departure E
            space.expand(block)  # lines 11 to 13
    except KeyboardInterrupt as interrupt:
        monitor.defer(interrupt, has_iterate=test.n_iter > 0)
        solution = space.solution(allow_products=False).unconverged(Status.STOPPED)
    if solution.status is Status.CONVERGED:
        return solution
    return solution._replace(checkpoint=space.checkpoint(needs_probe or options.loose))


def _start(space: SearchSpace, method: "Published | Accelerated", options: Options) -> bool:
    """Fills the empty space, and returns whether the start could lack a better direction."""
    checkpoint = options.checkpoint
    if checkpoint is not None and space.continues(checkpoint):
        space.take_in(checkpoint.basis, method.warm_size)
        return checkpoint.needs_probe
    if options.v0 is not None:
        space.take_in(options.v0, method.warm_size)
        return not options.loose
    method.start(options.rho0)
    return False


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

    def directions(self, test: ConvergenceTest) -> Array:
        """Returns the leading left singular vectors of the residual, or the probe's residual."""
        space, ritz, sizes = self.space, self.space.ritz, self.space.sizes
        if test.is_stationary and ritz.has_guard:
            return self.corrector.unshifted(ritz.residuals[:, ritz.k : ritz.k + 1])
        room = sizes.max_dim - space.dimension
        return self.corrector.unshifted(space.singular_directions(min(sizes.block, room or ritz.k)))


class Accelerated:
    """The start and the expansion of the accelerated method."""

    is_guarded = is_inexact = True
    kept = NO_COLUMNS
    """The columns of the previous iterate that a restart keeps."""

    def __init__(self, space: SearchSpace, corrector: Corrector) -> None:
        self.space, self.corrector = space, corrector
        self.warm_size = min(space.k + 1, space.problem.dimension)

    def start(self, rho0: float | None) -> None:
        """Departure A: takes the hints with some noise, and at least one wholly random vector."""
        space, hints, tracked = self.space, self._hints(), self.space.sizes.tracked
        block = self.corrector.noise(space.random, max(tracked, hints.shape[1] + 1))
        block[:, : hints.shape[1]] *= _START_NOISE
        block[:, : hints.shape[1]] += hints
        space.expand(block, at_least=tracked)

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
        if test.needs_probe:
            steps = test.n_iter if test.probe_steps is None else test.probe_steps
            thresholds[k + test.is_stationary + steps // _GUARD_DELAY :] = np.inf
        return np.flatnonzero(norms > thresholds)
