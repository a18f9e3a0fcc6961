"""Changes of coordinates that make sparse products cheaper. No route shows them."""

from contextlib import closing
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._linalg import frobenius, rank_cut
from .._linalg.coordinates import Coordinates
from .._operators.operator import Operator
from .._problem.iterate import Iterate
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Status
from .._runtime.resources import CACHED_BYTES
from .conjugate_gradients import sparse_scatter
from .coordinates import Equivalent, Solver, on_features, solve_in
from .ladder import Ladder


def solve_renumbered(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Climbs the ladder, with the rows of large sparse matrices renumbered."""
    if other := _renumbered(problem, options):
        return solve_in(other, problem, options, monitor, _climb)
    return _climb(problem, options, monitor)


def solve_compressed(
    problem: Problem, options: Options, monitor: Monitor, solve: Solver
) -> Iterate:
    """Solves on a compressed copy of wide sparse rows, unless the answer may lie outside them."""
    if other := _compressed(problem, options):
        solution = solve_in(other, problem, options, monitor, solve)
        # No direction that was left out has a larger eigenvalue than this.
        ceiling = -solution.rho * problem.B.min_shift
        gap = float(solution.eigenvalues[-1] - ceiling)
        if gap > solution.tolerance.resolution or solution.status is not Status.CONVERGED:
            return solution._replace(eigengap=min(solution.eigengap, max(gap, 0.0)))
    return solve(problem, options, monitor)


def _climb(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    with closing(Ladder(problem, options, monitor)) as ladder:
        return ladder.solve()


def _renumbered(problem: Problem, options: Options) -> Equivalent | None:
    """Returns the problem in reverse Cuthill-McKee order, which puts a row's neighbours near it.

    Returns None if eight vectors fit in the cache, the run does not choose its preconditioner, all
    operators are diagonal, or one is neither diagonal nor sparse.
    """
    if 64 * problem.size <= CACHED_BYTES or not options.preconditions_itself:
        return None
    matrices = [M.as_sparse() for M in problem.operators if not M.is_diagonal]
    if not matrices or any(matrix is None for matrix in matrices):
        return None
    fullest = max(matrices, key=lambda matrix: matrix.nnz)
    return on_features(problem, reverse_cuthill_mckee(fullest, symmetric_mode=True), None)


def _compressed(problem: Problem, options: Options) -> Equivalent | None:
    """Returns a problem of wide sparse rows on the fewer columns of `SparseRows.compressed`.

    Columns merge only under an even shift. Fisher's problem can be scaled to have one, unless the
    user's tolerance is in the given units.
    """
    S, H, B = sparse_scatter(problem, options), problem.low_rank_factor, problem.B
    if S is None or H is None or S.is_compressed or S.size <= S.statistics.n_rows:
        return None
    if problem.C is not None or problem.excluded is not None or problem.k > problem.A.factor_rank:
        return None
    is_even = not np.ndim(B.shift)
    is_scaled = problem.is_fisher and not is_even and options.rtol is None and not options.atol
    units = np.full(S.size, B.shift**-0.5 if is_scaled else 1.0)
    smaller, Z = S.compressed(units, may_merge=is_even or is_scaled)
    squares, lowered = units[:, None] ** 2, Z.T @ H
    missed = frobenius((Z @ lowered / squares - H) * units[:, None])
    if smaller.size <= problem.k or missed > rank_cut(S.size) * frobenius(lowered):
        return None  # as when A comes from other rows
    shift = 1.0 if is_scaled else B.shift if is_even else Z.T @ B.shift
    A = Operator(
        factor=np.asfortranarray(lowered), factor_rank=min(problem.A.factor_rank, smaller.size)
    )
    other = replace(problem, A=A, B=Operator(smaller, B.scale, shift))
    coordinates = Coordinates(Z.dot, lambda block: Z.T @ (block / squares))
    return Equivalent(other, coordinates, is_exact=not is_scaled)
