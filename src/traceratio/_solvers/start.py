"""Line 1 of Algorithm 2: the first search space.

The paper has no warm start. Given vectors could lack a better direction altogether, so noise is
added to them. The run then has the evidence of a cold start, for no more than its work.
"""

import numpy as np

from .._linalg import Array
from .._problem.iterate import HARMLESS_SHARE, Iterate
from .._problem.monitor import Monitor
from .._problem.options import USUAL_RUN, Options
from .._runtime.threads import matmul
from .ritz import Directions
from .search_space import SearchSpace
from .stopping import ConvergenceTest

# The random part of each start vector, without which the start could miss the optimum for good.
_START_NOISE = 0.03


class Start:
    """Fills the empty search space: afresh, from `v0`, or from the checkpoint of a run."""

    def __init__(
        self, space: SearchSpace, test: ConvergenceTest, options: Options, monitor: Monitor
    ) -> None:
        self._space, self._test, self._options = space, test, options
        self._is_published = options.method == "subspace"
        self._lacks_noise = self._is_untouched = options.v0 is not None
        self._best: Iterate | None = None
        """The iterate before noise was added, which a run that stops early may not yet match."""
        self._last_sum = -np.inf
        """The sum of the k eigenvalues when the guards were last renewed."""
        if options.v0 is None:
            self._start_cold(options.rho0)
            return
        count, checkpoint = space.sizes.min_dim, options.checkpoint
        count = count if self._is_published else min(space.k + 1, space.problem.dimension)
        space.take_in(options.v0, count)
        if checkpoint is not None and space.continues(checkpoint):
            space.extract()
            self._best, self._lacks_noise = space.solution(False), checkpoint.lacks_noise
            space.clear()
            space.take_in(checkpoint.basis, count)
        elif checkpoint is not None:
            monitor.earlier = None

    def add_noise_if_due(self) -> None:
        """Starts again from the Ritz vectors of a warm start plus noise, unless none is needed.

        Noise sets a run back, so if `max_iter` is small it is added only at a stationary point.
        """
        space, test, options = self._space, self._test, self._options
        if not (self._lacks_noise and options.needs_evidence) or test.is_proved:
            return
        is_short = options.max_iter is not None and options.max_iter < USUAL_RUN
        if test.is_stationary or (self._is_untouched and not is_short):
            self._best = space.solution(allow_products=False)
            space.rebuild(space.sizes, self._near(_normalised(self._best.vectors)))
            self._lacks_noise = self._is_untouched = False
            test.forget_progress()

    def renew_guard_if_due(self) -> None:
        """Draws new guards for a converged run that could have missed copies of an eigenvalue.

        A narrow block amplifies only as many copies as it has vectors. So if it has found that
        many, a random vector beside the k found must again settle below them.
        """
        space, ritz, test = self._space, self._space.ritz, self._test
        block, theta = space.sizes.block, ritz.theta[: space.k]
        if block >= space.k or not test.is_guarded or not test.has_converged or test.is_proved:
            return
        tied = HARMLESS_SHARE * np.abs(theta[block - 1 :]) + ritz.tolerance.resolution
        is_full = theta[: len(tied)] - theta[block - 1 :] <= tied
        is_full &= theta[block - 1 :] > theta[-1] + ritz.tolerance.resolution
        if is_full.any() and theta.sum() > self._last_sum + ritz.tolerance.resolution:
            self._last_sum = theta.sum()
            space.rebuild(
                space.sizes, np.hstack([space.ritz_vectors(space.k), space.random(block)])
            )
            test.forget_progress()

    def owes_step(self) -> bool:
        """Whether to skip the convergence test, so that extracting from `v0` is no iteration.

        Only the first call can return True, and only if `v0` is not yet a solution.
        """
        was_untouched, self._is_untouched = self._is_untouched, False
        return was_untouched and not (self._test.has_converged or self._space.ritz.is_exact)

    def resumable(self, solution: Iterate) -> Iterate:
        """Returns the best iterate of an unfinished run, with its checkpoint."""
        best = self._best
        if best and (best.rho, best.eigenvalues.sum()) > (solution.rho, solution.eigenvalues.sum()):
            solution = best.unconverged(solution.status)
        return solution._replace(checkpoint=self._space.checkpoint(self._lacks_noise))

    def _start_cold(self, rho0: float | None) -> None:
        """Takes m1 random vectors or a Krylov space of A - rho0 B, or else follows departure A."""
        space, sizes = self._space, self._space.sizes
        if not self._is_published:
            space.expand(Directions(self._near(space.random(0))), at_least=sizes.tracked)
        elif rho0 is None:
            space.expand(Directions(space.random(sizes.min_dim)), at_least=sizes.min_dim)
        else:
            space.expand(Directions(space.random(1)))
            while space.dimension < sizes.min_dim:
                space.expand(space.next_krylov_block(1, rho0))

    def _near(self, vectors: Array) -> Array:
        """Returns a start block: `vectors` and any `_hints`, plus noise, then random columns."""
        space, sizes = self._space, self._space.sizes
        if self._is_published:
            block = _normalised(space.random(sizes.min_dim))
        else:
            variances = self._variances()
            vectors = np.hstack([vectors, self._hints(variances)])
            vectors = vectors[:, : max(sizes.max_dim - 1, space.k)]
            block = space.random(max(sizes.tracked, vectors.shape[1] + 1))
            # This noise slights no feature, in its own units or in standard ones.
            weights = 1 + 1 / (variances * np.mean(1 / variances))
            block *= np.sqrt(weights / (2 * len(block)))[:, None]
        block[:, : vectors.shape[1]] *= _START_NOISE
        block[:, : vectors.shape[1]] += vectors
        return block

    def _variances(self) -> Array:
        """Returns the diagonal of the operator to precondition, divided by its largest entry.

        Zeros become 1. All are 1 if the run chooses no preconditioner, the operator has low rank,
        or its diagonal is unknown or partly negative.
        """
        S = self._space.problem.to_precondition
        diagonal = S.diagonal() if self._options.preconditions_itself else None
        if diagonal is None or S.is_low_rank or diagonal.min() < 0 or not diagonal.any():
            return np.ones(S.size)
        return np.where(diagonal > 0, diagonal / diagonal.max(), 1)

    def _hints(self, variances: Array) -> Array:
        """Returns unit vectors along the strongest directions of A's low-rank part."""
        problem, sizes, rng = self._space.problem, self._space.sizes, self._space.rng
        factor = problem.A.factor
        if factor is None or problem.sign < 0:
            return np.empty((problem.size, 0))
        count = min(problem.A.factor_rank, 2 * sizes.tracked, sizes.max_dim // 2)
        if factor.shape[1] > 8 * sizes.tracked:
            factor = matmul(factor, rng.standard_normal((factor.shape[1], 8 * sizes.tracked)))
        scaled = factor / variances[:, None]
        mixing = np.linalg.eigh(matmul(factor.T, scaled))[1][:, ::-1]
        return _normalised(matmul(scaled, mixing[:, :count]))


def _normalised(block: Array) -> Array:
    """Returns the nonzero columns, each with unit length."""
    lengths = np.linalg.norm(block, axis=0)
    return block[:, lengths > 0] / lengths[lengths > 0]
