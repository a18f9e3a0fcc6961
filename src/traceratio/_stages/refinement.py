"""Iterative refinement of Fisher's eigenpairs, from an approximate inverse of B.

That is a float32 factor for dense rows, and conjugate gradients for sparse rows.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._core.subspace.canonical import pencil_residual
from .._linalg import Array, frobenius
from .._problem.iterate import DEFAULT_RTOL, Iterate, evaluate, longest_column, tolerance_of
from .._runtime import threads
from .._runtime.threads import matmul
from .._solvers.generalised import squared_singular_pairs
from .stage import Run

# A pass that leaves more than this share of the residual shows too coarse an approximation.
LEAST_PROGRESS = 0.03

# An iterative inverse aims at this share of the tolerance, as starting it again is expensive.
_SAFETY = 0.2


def refined_pencil(
    run: Run, inverse: Callable[[Array, float], Array], norm_of_B: float
) -> Iterate | None:
    """Refines a basis of B^-1 H, which holds every nonzero eigenpair of (H H', B).

    `inverse(block, r)` approximates B^-1 block, and need not go below the relative residual r.
    Returns None if B's diagonal or H is unknown, the refinement stalls, or V'AV or V'BV is not
    definite on the basis V.
    """
    problem, options, monitor = run.problem, run.options, run.monitor
    A, k, diagonal = problem.A, problem.k, problem.B.diagonal()
    if A.factor is None or diagonal is None:
        return None
    norms, spreads = (frobenius(A.factor) ** 2, norm_of_B), np.sqrt(diagonal)[:, None]
    start = squared_singular_pairs(A.factor / spreads, A.factor_rank)[1] * spreads
    V = inverse(start, _SAFETY * (options.rtol or DEFAULT_RTOL))
    previous = math.inf
    while True:
        monitor.count_pass(V.shape[1])
        AV, BV = problem.images(V := V / np.abs(V).max(axis=0))
        try:
            values, rotation = scipy.linalg.eigh(matmul(V.T, AV), matmul(V.T, BV))
        except ValueError:  # as LinAlgError is
            return None
        values, (V, AV, BV) = values[::-1], (matmul(M, rotation[:, ::-1]) for M in (V, AV, BV))
        residual = pencil_residual(AV, BV, values, threads.count())
        scale = frobenius(values[:k])
        tolerance = tolerance_of(problem, options, norms, longest_column(V[:, :k]), scale)
        reason = monitor.record(float(values[:k].sum()), residual, tolerance.requested)
        has_stalled = not residual < LEAST_PROGRESS * previous
        # As many positive eigenvalues as A's rank allows leave none to be missed.
        is_complete = values[-1] > residual * longest_column(V)
        is_small = residual <= (tolerance.acceptable if has_stalled else tolerance.requested)
        if (is_small and is_complete) or reason:
            gap = values[k - 1] - (values[k] if k < len(values) else 0)
            solution = evaluate(problem, V[:, :k], [AV[:, :k], BV[:, :k]])
            solution = solution._replace(eigengap=float(gap), tolerance=tolerance)
            return solution if is_small and is_complete else solution.unconverged(reason)
        if has_stalled or not values[-1] > 0:
            return None
        goal = max(tolerance.requested, tolerance.rounding_level)
        wanted = _SAFETY * min(goal / residual, LEAST_PROGRESS)
        V, previous = V + inverse(AV / values - BV, wanted), residual
