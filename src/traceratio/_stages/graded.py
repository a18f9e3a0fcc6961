"""Solves the user's problem where the answer itself spans many decades, which no units can mend.

A tolerance is relative to the largest part of an answer. It is blind to eigenvalues far below the
first, and to a subspace on which both A and B are far smaller than on the one found.
"""

from dataclasses import replace

import numpy as np

from .._linalg import TINY, WIDE_VARIANCE_RATIO, Array, frobenius
from .._problem.checks import SingularError, check_ranks
from .._problem.iterate import HARMLESS_SHARE, Iterate
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Status
from .coordinates import measured, on_features, solve_in
from .standardised import (
    OUTLYING,
    diagonal_ratios,
    has_free_units,
    is_graded,
    row_norms,
    solve_standardised,
)


def solve_graded(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Returns the solution. It has converged only if each part is accurate on its own scale."""
    check_ranks(problem)
    if problem.is_fisher:
        return _in_slices(problem, options, monitor)
    c = None if problem.C is None or not has_free_units(options) else problem.C.diagonal()
    if c is not None and is_graded(c):
        monitor.enter(options.method, "standardised")
        return solve_in(
            on_features(problem, None, c**-0.5), problem, options, monitor, solve_graded
        )
    b = problem.B.diagonal()
    if b is None or not is_graded(b[b > 0]):
        return solve_standardised(problem, options, monitor)
    if problem.k == 1 and has_free_units(options) and options.method != "krylov-schur":
        return _as_pencil(problem, options, monitor)
    solution = solve_standardised(problem, options, monitor)
    if solution.status is Status.CONVERGED and options.needs_evidence:
        denominator = np.square(solution.vectors).T @ b / np.square(solution.vectors).sum(axis=0)
        is_light = problem.is_free & (WIDE_VARIANCE_RATIO * b < denominator.max())
        if _may_do_better(problem, np.flatnonzero(is_light), solution):
            return solution.unconverged(None)
    return solution


def _in_slices(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves Fisher's problem, and again for any eigenvalues that are dwarfed by others."""
    first = solve_standardised(problem, options, monitor)
    values, V = first.eigenvalues, first.vectors
    largest = max(values[0], -values[-1])
    small = np.flatnonzero(OUTLYING * np.abs(values) <= largest)
    is_resolved = (
        first.status is Status.CONVERGED and largest > OUTLYING * first.tolerance.resolution
    )
    if not (len(small) and is_resolved and _has_outliers(problem, largest)):
        return first
    if monitor.stop:
        return first.unconverged(monitor.stop)
    begin, end = int(small[0]), int(small[-1]) + 1
    # A V spans what B V does, but V's errors are far smaller beside it.
    Y = [problem.A.apply(V[:, :begin])] if begin else []
    Y += [] if problem.orthogonal_to is None else [problem.orthogonal_to]
    n_finite = problem.n_finite and problem.n_finite - begin
    others = replace(problem, k=end - begin, orthogonal_to=np.hstack(Y) if Y else None)
    fresh = replace(options, v0=None, checkpoint=None)
    rest = _in_slices(replace(others, n_finite=n_finite), fresh, monitor)
    return (rest if end == problem.k else first)._replace(
        vectors=np.asfortranarray(np.hstack([V[:, :begin], rest.vectors, V[:, end:]])),
        eigenvalues=np.concatenate([values[:begin], rest.eigenvalues, values[end:]]),
        residual_norm=max(first.residual_norm, rest.residual_norm),
        status=rest.status,
        checkpoint=None,
    )


def _has_outliers(problem: Problem, eigenvalue: float) -> bool:
    """Whether `eigenvalue` is over `OUTLYING` times the small ratios |A_ii| / B_ii.

    If not, far smaller eigenvalues come from a low rank, and are zero as far as rounding can tell.
    If a diagonal is unknown, it tests whether the norms of A's rows are graded instead.
    """
    if problem.A.is_low_rank:
        return False
    a, b = problem.A.diagonal(), problem.B.diagonal()
    if a is None or b is None:
        return is_graded(row_norms(problem.A))
    ratios = np.sort(diagonal_ratios(a, b)[0])
    # Graphs often have a few tiny ratios. For a minimum, their eigenvalues are as good as zero.
    usual = ratios[: 1 if (problem.sign * a).max() > 0 else 1 + len(ratios) // 4]
    return bool(eigenvalue > OUTLYING * usual.max(initial=0) > 0)


def _as_pencil(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves a trace ratio with k = 1 as Fisher's problem, which is the same in any units."""
    pencil = replace(problem, C=None, criterion="fisher")
    found = solve_standardised(pencil, replace(options, rho0=None), monitor)
    solution = measured(problem, found.vectors, monitor).in_place_of(found)
    # The gaps of A - rho B are those of the pencil times V'BV.
    weight = (frobenius(solution.vectors) / frobenius(found.vectors)) ** 2
    tolerance = found.tolerance._replace(resolution=weight * found.tolerance.resolution)
    return solution._replace(eigengap=weight * found.eigengap, tolerance=tolerance)


def _may_do_better(problem: Problem, features: Array, solution: Iterate) -> bool:
    """Whether these features alone attain a better ratio than the solution, or make B singular.

    Only the excluded directions that lie mostly among these features are enforced. Tiny entries on
    the other features could meet the remaining constraints without changing the ratio.
    """
    if len(features) < problem.k:
        return False
    alone = on_features(replace(problem, orthogonal_to=None), features, None).problem
    if problem.excluded is not None:
        axes, lengths, _ = np.linalg.svd(problem.excluded[features], full_matrices=False)
        alone = replace(alone, orthogonal_to=axes[:, lengths**2 > 0.5])
    if alone.dimension < alone.k:
        return False
    options = Options("auto")
    try:
        best = solve_graded(alone, options, Monitor(options, problem.sign))
    except SingularError:
        return True
    return best.rho - _error_in_rho(best) > solution.rho + _error_in_rho(solution)


def _error_in_rho(solution: Iterate) -> float:
    tolerance = solution.tolerance
    return abs(solution.rho) * (
        HARMLESS_SHARE + 2 * tolerance.resolution / (tolerance.scale + TINY)
    )
