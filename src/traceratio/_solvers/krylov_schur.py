"""Algorithm 1 of the paper, with a thick-restart block Krylov-Schur method for its line 6."""

import numpy as np

from .._linalg import Array
from .._problem.iterate import Iterate
from .._problem.options import Options
from .._problem.status import Status
from .._runtime.threads import matmul
from .davidson import Ladder
from .ritz import Directions
from .search_space import NEGLIGIBLE_SHARE, SearchSpace
from .stopping import IDLE_AT_FLOOR, IDLE_TO_ACCEPT

# From the second Newton step, the norm of the start's noise relative to its part from the last V.
_RANDOM_SHARE = 0.3
# The restarts allowed to one eigenproblem.
_MOST_RESTARTS = 3000
# A restart is idle unless the residual falls below `_LEAST_GAIN` times its best. A run of idle ones
# ends an eigenproblem whose residual is within a factor `_NEAR_FLOOR` of the level of rounding.
_LEAST_GAIN, _NEAR_FLOOR = 0.9, 1e3


def newton_krylov_schur(ladder: Ladder) -> Iterate:
    """Solves the trace ratio by Newton's method on rho. Line numbers are those of Algorithm 1."""
    options, monitor = ladder.options, ladder.monitor
    space = SearchSpace(ladder.problem, ladder.sizes, options, monitor)
    rho = _first_rho(space, options)  # lines 1 to 4
    last: Iterate | None = None
    n_settled = 0
    while True:  # line 5
        try:
            is_solved = _leading_eigenvectors(space, rho, _start(space, last))  # line 6
            solution = space.solution()  # line 7
            if last is not None and _gains_from(space, rho, last.vectors):
                solution = space.solution()
            is_settled, last = last is not None and solution.rho <= rho, solution
            tolerance = solution.tolerance
            reason = monitor.record(solution.rho, solution.residual_norm, tolerance.requested)
        except KeyboardInterrupt as interrupt:
            if last is None:
                raise
            monitor.defer(interrupt, has_iterate=True)
            return last.unconverged(Status.STOPPED)
        # Line 8 tests the residual, and the eigenvalues' sum, which is zero at the optimum.
        eigenvalue_sum = abs(solution.rho - rho) * space.ritz.denominator
        if max(solution.residual_norm, eigenvalue_sum) <= tolerance.requested:
            return solution
        if is_settled and tolerance.admits(solution.residual_norm, solution.rho - rho):
            return solution
        n_settled += is_settled
        if reason or n_settled >= IDLE_TO_ACCEPT or not is_solved:
            return solution.unconverged(reason)
        rho = solution.rho


def _first_rho(space: SearchSpace, options: Options) -> float:
    """Returns rho0, or else the ratio of v0 or of a random subspace."""
    if options.rho0 is not None:
        return options.rho0
    start = space.random(space.k) if options.v0 is None else options.v0
    space.expand(Directions(start), at_least=space.k)
    space.extract()
    return space.ritz.rho


def _start(space: SearchSpace, last: Iterate | None) -> Array:
    """Returns the first block of a Krylov space: random, plus a mix of the last vectors if any."""
    noise = space.random(space.sizes.block)
    if last is None:
        return noise
    known = matmul(last.vectors, space.rng.standard_normal((space.k, noise.shape[1])))
    return known + _RANDOM_SHARE * np.linalg.norm(known) / np.linalg.norm(noise) * noise


def _leading_eigenvectors(space: SearchSpace, rho: float, start: Array) -> bool:
    """Leaves the k leading Ritz pairs of A - rho B in the space.

    Returns True once they converge or stall near the level of rounding, and False if
    `_MOST_RESTARTS` restarts do not suffice.
    """
    space.clear()
    sizes, best, idle, block, first = space.sizes, np.inf, 0, Directions(start), 0
    for _ in range(_MOST_RESTARTS):
        space.expand(block, sizes.block, n_kept=first)
        while space.dimension < sizes.max_dim and space.has_room(sizes.block):
            first, block = space.dimension, space.next_krylov_block(space.dimension - first, rho)
            space.expand(block, sizes.block)
        space.extract_at(rho)
        ritz, idle = space.ritz, idle + 1
        if ritz.residual_norm < _LEAST_GAIN * best:
            best, idle = ritz.residual_norm, 0
        if ritz.residual_norm <= ritz.tolerance.requested / 2 or ritz.is_exact:
            return True
        if idle > IDLE_AT_FLOOR and best <= _NEAR_FLOOR * ritz.tolerance.rounding_level:
            return True
        # The next block must be orthogonal to all of the basis, also the part about to go.
        first, block = sizes.min_dim, space.next_krylov_block(space.dimension - first, rho)
    return False


def _gains_from(space: SearchSpace, rho: float, vectors: Array) -> bool:
    """Adds the last step's vectors, so that rho cannot fall, and says whether they mattered.

    A Krylov space holds only `block_size` copies of a repeated eigenvalue; this way they add up.
    """
    k, sizes = space.k, space.sizes
    before = space.ritz.theta[:k].sum()
    if not space.ritz.is_exact:
        space.expand(Directions(vectors), 0, n_kept=max(k, min(sizes.min_dim, sizes.max_dim - k)))
        space.extract_at(rho)
    # Mixing them in for a negligible gain would only raise the residual.
    gain, tolerance = space.ritz.theta[:k].sum() - before, space.ritz.tolerance
    return bool(gain > max(NEGLIGIBLE_SHARE * tolerance.requested, tolerance.rounding_level))
