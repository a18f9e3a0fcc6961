"""Iterative refinement: exact answers from an approximate B, or from an approximate inverse of B.

The approximation is B summed in float32 for dense rows, and conjugate gradients for sparse rows.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from .._core.canonical import pencil_residual
from .._linalg import EPS32, Array, frobenius
from .._linalg.factorisations import Cholesky, cholesky
from .._operators.operator import Operator, SymmetricMatrix
from .._problem.iterate import DEFAULT_RTOL, Iterate, evaluate, longest_column, tolerance_of
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Status
from .._runtime import threads
from .._runtime.threads import matmul
from .._solvers.generalised import squared_singular_pairs

# A pass that leaves more than this share of the residual shows too coarse an approximation.
_LEAST_PROGRESS = 0.03
# An iterative inverse aims this far below the tolerance, as starting it again is dear.
_SAFETY = 0.2


def float32_problem(problem: Problem) -> Problem | None:
    """Returns the problem with B summed in float32, or None if that could hide a singular B."""
    B = problem.B
    assert B.unshifted is not None
    matrix = B.unshifted.in_float32.matrix
    margin = B.shift / B.scale - _float32_error(B.size) * matrix.diagonal()
    if margin.min() <= 0 and not Cholesky.in_single(matrix, margin):
        return None
    return replace(problem, B=Operator(B.unshifted.in_float32, B.scale, B.shift))


def float32_pencil(
    problem: Problem, approximate: Operator, options: Options, monitor: Monitor
) -> Iterate | None:
    """Solves Fisher's problem with one float32 Cholesky factor, or returns None."""
    B = problem.B
    assert approximate.unshifted is not None
    matrix = approximate.unshifted.formed.matrix
    factor = Cholesky.in_single(matrix, B.shift / B.scale)
    if factor is None:
        return None

    def inverse(block: Array, _: float) -> Array:
        """Returns about B^-1 block, by the factor and one correction with the float32 matrix.

        The factor's errors exceed the sum's, and removing them costs far less than a pass.
        """
        first = factor.solve(block) / B.scale
        return first + factor.solve(block - approximate.apply(first)) / B.scale

    norm = B.scale * frobenius(matrix) + float(np.max(B.shift))
    return refined_pencil(problem, inverse, norm, options, monitor)


def refined_pencil(
    problem: Problem,
    inverse: Callable[[Array, float], Array],
    norm_of_B: float,
    options: Options,
    monitor: Monitor,
) -> Iterate | None:
    """Refines a basis of B^-1 H, which holds every nonzero eigenpair of (H H', B).

    `inverse` takes a block, and the relative residual that would finish the job. Returns None if
    the refinement does not get there.
    """
    A, k, diagonal = problem.A, problem.k, problem.B.diagonal()
    assert A.factor is not None and diagonal is not None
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
        has_stalled = not residual < _LEAST_PROGRESS * previous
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
        wanted = _SAFETY * min(goal / residual, _LEAST_PROGRESS)
        V, previous = V + inverse(AV / values - BV, wanted), residual


def refined_ratio(
    problem: Problem,
    approximate: Problem,
    options: Options,
    monitor: Monitor,
    solve: Callable[[Problem, Options], Iterate],
) -> Iterate | None:
    """Solves by defect correction: each pass makes the approximate B exact on the answer so far.

    That squares the answer's error. Returns None if float32 does not get there.
    """
    B, previous = approximate.B, math.inf
    first = inner = solve(approximate, options)
    while True:
        assert B.unshifted is not None
        monitor.count_pass(problem.k)
        V, images = inner.vectors, problem.images(inner.vectors)
        solution = evaluate(problem, V, images).in_place_of(first)
        residual, tolerance = solution.residual_norm, solution.tolerance
        if inner.status in (Status.STOPPED, Status.MAX_ITER):
            return solution.unconverged(inner.status)
        reason = monitor.record(solution.rho, residual, tolerance.requested)
        has_stalled = not residual < _LEAST_PROGRESS * previous
        is_small = residual <= (tolerance.acceptable if has_stalled else tolerance.requested)
        if is_small and _is_maximal(problem, approximate.B, solution):
            return solution._replace(status=Status.CONVERGED)
        if reason:
            return solution.unconverged(reason)
        if is_small or has_stalled:
            return None
        corrected = _Corrected(B.unshifted, V, (images[1] - B.apply(V)) / B.scale)
        B, previous = Operator(corrected, B.scale, B.shift), residual
        # Half of the tolerance is left for the error that remains in B.
        warm = replace(
            options,
            v0=V,
            checkpoint=None,
            rho0=solution.rho,
            loose=True,
            rtol=0,
            atol=tolerance.requested / 2,
        )
        inner = solve(replace(problem, B=B), warm)


def _is_maximal(problem: Problem, approximate: Operator, solution: Iterate) -> bool:
    """Whether a Cholesky factor proves that at most k eigenvalues lie above the k-th found.

    With the float32 matrix's errors taken off, theta_k - A + rho B can only shrink. If adding a
    matrix of rank k makes it definite, it had at most k negative eigenvalues.
    """
    theta, rho, H = solution.eigenvalues, solution.rho, problem.A.factor
    if theta[-1] - solution.residual_norm > problem.next_eigenvalue_bound(rho):
        return True
    assert H is not None and approximate.unshifted is not None
    matrix = rho * approximate.scale * approximate.unshifted.formed.matrix
    variances = matrix.diagonal().copy()
    added = rho * approximate.shift + theta[-1] + solution.tolerance.resolution
    np.fill_diagonal(matrix, (1 - _float32_error(problem.size)) * variances + added)
    deflation = 2 * (theta[0] - theta[-1]) + variances.max()
    with threads.blas_pool(problem.size):
        for weight, factor in ((-1.0, H), (deflation, solution.vectors)):
            matrix = blas.dsyrk(weight, factor, 1.0, matrix, lower=True, overwrite_c=True)
    return cholesky(matrix, overwrite=True) is not None


def _float32_error(size: int) -> float:
    """Returns a bound on the norm of a float32 sum's error at a unit diagonal.

    It is twice the most that was seen.
    """
    return 4 * EPS32 * (math.sqrt(size) + 8)


class _Corrected(SymmetricMatrix):
    """S + V F' + F V', the nearest symmetric matrix to S that adds `defects` to S V."""

    semidefinite = True

    def __init__(self, S: SymmetricMatrix, V: Array, defects: Array) -> None:
        """V has orthonormal columns."""
        self.S, self.V, self.size = S, V, S.size
        self.F = defects - matmul(V, matmul(V.T, defects)) / 2

    def apply(self, block: Array) -> Array:
        V, F = self.V, self.F
        return self.S.apply(block) + matmul(V, matmul(F.T, block)) + matmul(F, matmul(V.T, block))

    def forming_flops(self) -> float:
        return 0

    def diagonal(self) -> Array | None:
        """Returns the diagonal of S alone, which is near enough for scales and preconditioners."""
        return self.S.diagonal()

    def form(self) -> Array:
        half = matmul(self.V, self.F.T)
        return self.S.formed.matrix + (half + half.T).T
