"""The stage "standardised": features that span many decades are brought to one scale.

A problem is the same in any units, but its rounding errors are not. Those of a product are relative
to the largest entries of the matrix, and can swamp an answer that lies among the small ones.
"""

import math
from dataclasses import replace

import numpy as np

from .._linalg import WIDE_VARIANCE_RATIO, Array, frobenius
from .._linalg.factorisations import orthonormalised
from .._operators.operator import Operator
from .._problem.checks import SingularError
from .._problem.iterate import (
    DEFAULT_RTOL,
    HARMLESS_SHARE,
    MEANINGLESS_SHARE,
    ROUNDING,
    Iterate,
    longest_column,
)
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Status
from .coordinates import measured, on_features, solve_in, solve_other
from .ladder import Ladder
from .locality import solve_compressed, solve_renumbered

# An entry this many times beyond the others is an outlier.
OUTLYING = 1e4

# A change this small in the squared lengths of V changes rho by about its square.
_HARMLESS_LENGTH = 1e-5


def solve_standardised(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves in units in which rounding leaves the answer its digits, or else does not converge."""
    return solve_compressed(
        problem, options, monitor, _fisher if problem.is_fisher else _trace_ratio
    )


def _fisher(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves in units suited to typical eigenvalues, and if that stagnates, to the smallest."""
    typical, least = _eigenvalue_scales(problem)
    solution = _pencil(problem, options, monitor, typical)
    if solution.status is not Status.STAGNATED or typical <= OUTLYING * least:
        return solution
    try:
        again = _pencil(problem, replace(options, checkpoint=None), monitor, least)
    except SingularError:  # A is singular, and in these units B is lost beside it
        return solution
    return solution if again.status is Status.STAGNATED else again


def _eigenvalue_scales(problem: Problem) -> tuple[float, float]:
    """Returns a typical and a low estimate of the size of the wanted eigenvalues.

    These are the median and the k-th least of |A_ii| / B_ii, each raised to the largest ratio of
    the wanted sign. The median is safe where a few ratios are outliers. Where most are, only the
    low one will do, but it misleads if A is singular. Both are zero if a diagonal is unknown or no
    ratio can be an outlier.
    """
    is_bounded = problem.A.is_low_rank or (problem.A.semidefinite and problem.excluded is None)
    a = None if problem.sign > 0 and is_bounded else problem.A.diagonal()
    b = None if a is None else problem.B.diagonal()
    if a is None or b is None:
        return 0, 0
    sizes, features = diagonal_ratios(a, b)
    if not len(sizes) or (len(sizes) == problem.size and sizes.max() < OUTLYING * sizes.min()):
        return 0, 0
    leading = sizes.max(initial=0, where=(problem.is_free & (problem.sign * a > 0))[features])
    places = [min(problem.k, len(sizes)) - 1, (len(sizes) - 1) // 2]
    least, typical = np.partition(sizes, places)[places]
    return max(typical, least, leading), max(least, leading)


def diagonal_ratios(a: Array, b: Array) -> tuple[Array, Array]:
    """Returns the |a_i| / b_i that are finite and not zero, and the mask of their features."""
    features = (a != 0) & (b > 0)
    return np.abs(a[features]) / b[features], features


def _pencil(problem: Problem, options: Options, monitor: Monitor, scale: float) -> Iterate:
    """Solves Fisher's problem, whose wanted eigenvalues are at most about `scale` in size.

    If some A_ii / B_ii are far larger, it scales B + |A| / scale to a unit diagonal, and the pencil
    is solved by shift-and-invert. Otherwise it scales B alone if that is graded, unless the user
    has a tolerance or a preconditioner for the given units.
    """
    is_open = scale and (not options.atol or problem.n_finite)
    a, b = problem.A.diagonal() if is_open else None, problem.B.diagonal()
    if b is None or b.min() < 0:
        return _checked(problem, options, monitor)
    if a is not None and (is_far := np.abs(a) > OUTLYING * scale * b).any():
        problem, b = replace(problem, inversion=scale), b + np.abs(a) / scale
    elif not (has_free_units(options) and is_graded(b)):
        return _checked(problem, options, monitor)
    monitor.enter(options.method, "standardised")
    units = np.where(b > 0, b, b.max()) ** -0.5
    solution = solve_in(on_features(problem, None, units), problem, options, monitor, _checked)
    if a is None or not problem.inversion or problem.excluded is not None:
        return solution
    # On a huge row, a negligible error still leaves a large residual. A Jacobi step removes it.
    V, (AV, BV) = solution.vectors, problem.images(solution.vectors)
    steps = np.divide(problem.sign, a, where=is_far, out=np.zeros(len(a)))[:, None]
    polished = measured(problem, V - steps * (AV - BV * solution.eigenvalues), monitor)
    return min(solution, polished.in_place_of(solution), key=lambda one: one.residual_norm)


def _trace_ratio(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves with any wide gap in the diagonals capped, or as given if that changes the answer."""
    if (units := _capped_units(problem, options)) is not None:
        monitor.enter(options.method, "standardised")
        capped = on_features(problem, None, units)
        found = solve_other(capped, options, monitor, _checked)
        V = capped.coordinates.lift(found.vectors)
        is_cut_short = found.status in (Status.STOPPED, Status.MAX_ITER)
        if is_cut_short or problem.k - np.square(V).sum() < _HARMLESS_LENGTH:
            return measured(problem, orthonormalised(V), monitor).in_place_of(found)
    return _checked(problem, options, monitor)


def _capped_units(problem: Problem, options: Options) -> Array | None:
    """Returns units that scale down the features beyond a wide gap, or None if there is no need.

    Those are features that the optimum avoids: of huge variance, such as Unix times, or with a huge
    penalty in A. Rescaling them changes only the constraint V'V = I. The optimum's entries on them
    are too small to count in that, in either units, so it stays the same. The caller checks this.
    The dense method needs no cap on the variances, since it sorts them.
    """
    if problem.has_metric or options.atol:
        return None
    if problem.sign > 0 and not problem.is_explicit and has_free_units(options):
        variances = problem.B.diagonal()
        if variances is not None and is_graded(variances) and _iterates(problem, options):
            return _closing_gaps(variances, WIDE_VARIANCE_RATIO, WIDE_VARIANCE_RATIO)
    a = None if problem.sign > 0 and problem.A.semidefinite else problem.A.diagonal()
    if a is None or not a.any():
        return None
    least = np.sort(np.abs(a[a != 0]))[: problem.k + 1][-1]
    return _closing_gaps((-problem.sign * a).clip(least), WIDE_VARIANCE_RATIO, 1)


def _closing_gaps(levels: Array, widest: float, left: float) -> Array | None:
    """Returns units that close the wide gaps in `levels`, or None if there are none.

    In levels * units^2, each ratio of consecutive sorted levels that exceeded `widest` is `left`.
    """
    if levels.max() <= widest * levels.min():
        return None
    distinct = np.unique(levels)
    gaps = distinct[1:] / distinct[:-1]
    excess = np.append(1, np.where(gaps > widest, gaps / left, 1)).cumprod()
    return None if excess[-1] == 1 else excess[distinct.searchsorted(levels)] ** -0.5


def _iterates(problem: Problem, options: Options) -> bool:
    """Whether a run would start with an iteration that has our own preconditioner."""
    ladder = Ladder(problem, options, Monitor(options, problem.sign))
    return options.preconditions_itself and ladder.first_stage().name not in ("dense", "row span")


def has_free_units(options: Options) -> bool:
    """Whether the features may be rescaled.

    A tolerance or preconditioner from the user, or method="subspace", fixes the given units.
    """
    is_ours = (options.loose or options.rtol is None) and not options.atol
    return is_ours and options.method != "subspace" and not options.has_preconditioner


def is_graded(diagonal: Array) -> bool:
    """Whether its entries are positive, and the least are lost in rounding beside the largest."""
    return bool(0 < WIDE_VARIANCE_RATIO * diagonal.min(initial=math.inf) < diagonal.max(initial=0))


def _checked(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves in these units. An answer that their rounding errors swamp has not converged."""
    solution = solve_renumbered(problem, options, monitor)
    is_as_asked = options.rtol is not None or solution.residual_norm <= options.atol
    if solution.status is not Status.CONVERGED or is_as_asked:
        return solution
    return solution.unconverged(None) if _is_swamped(problem, solution) else solution


def _is_swamped(problem: Problem, solution: Iterate) -> bool:
    """Whether the rounding that the default tolerance allows for is more than the answer can bear.

    The tolerance allows for errors of the size of A's largest rows. There are two ways to fail:

    - The vectors nearly vanish on those rows, so their true errors are far smaller, and yet the
      residual has used the allowance.
    - The vectors do not vanish there, and the true errors exceed `MEANINGLESS_SHARE` of the answer.

    An optimum that is zero on the scale of the other rows passes, as it has no digits to lose.
    """
    V, A, scale = solution.vectors, problem.A, solution.tolerance.scale
    if problem.sign > 0 and A.semidefinite and problem.excluded is None:
        return False
    longest = longest_column(V)
    if solution.tolerance.rounding_level * longest <= HARMLESS_SHARE * scale:
        return False
    # The errors in V'AV that each row could bring, and the true ones. Random signs keep the terms
    # of A V from cancelling, so that their sizes show.
    errors = ROUNDING * row_norms(A) * longest**2
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (problem.size, 1))
    met = max(ROUNDING * frobenius(A.apply(signs * V)) * longest, errors.min())
    if errors.max() > OUTLYING * met:
        is_used = solution.residual_norm * longest > max(DEFAULT_RTOL * scale, OUTLYING * met)
        return bool(is_used and OUTLYING * errors.min() < scale < errors.max() / HARMLESS_SHARE)
    typical = ROUNDING * problem.inversion or np.median(errors)
    return bool(met > max(MEANINGLESS_SHARE * scale, WIDE_VARIANCE_RATIO * typical))


def row_norms(A: Operator) -> Array:
    """Returns estimates of the norms of the rows that are not zero, from one product."""
    norms = np.abs(A.apply(np.random.default_rng(0).standard_normal((A.size, 4)))).mean(axis=1)
    return norms[norms > 0] if norms.any() else norms
