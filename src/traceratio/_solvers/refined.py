"""Answers in double precision from a B that was summed in single precision."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from .. import _threads
from .._core.canonical import pencil_residual
from .._linalg import Cholesky, frobenius
from .._operators.corrected import CorrectedCore
from .._operators.operator import Operator
from .._threads import matmul
from .accuracy import accuracy_of
from .direct.pencils import squared_singular_pairs
from .monitor import Monitor
from .options import Options
from .problem import Problem
from .result import Status
from .solution import Solution, evaluate, longest_column

# A pass that leaves more than this share of the residual shows that single precision is too coarse.
_LEAST_PROGRESS = 0.03


def rough_problem(problem: Problem) -> Problem | None:
    """With B's rough matrix; None if its errors could hide that B is singular."""
    B = problem.B
    assert B.core is not None
    matrix = B.core.in_float32.matrix
    margin = B.shift / B.scale - _error(B.size) * matrix.diagonal()
    if margin.min() <= 0 and not Cholesky.in_single(matrix, margin):
        return None
    return replace(problem, B=Operator(B.core.in_float32, B.scale, B.shift))


def refined_pencil(
    problem: Problem, rough: Operator, options: Options, monitor: Monitor
) -> Solution | None:
    """For A = H H': refines a basis of B^-1 H, which holds every nonzero eigenpair.

    None if single precision does not get there.
    """
    A, B, k = problem.A, problem.B, problem.k
    assert A.factor is not None and rough.core is not None
    matrix = rough.core.formed.matrix
    factor = Cholesky.in_single(matrix, B.shift / B.scale)
    if factor is None:
        return None
    norms = frobenius(A.factor) ** 2, B.scale * frobenius(matrix) + float(np.max(B.shift))
    V = factor.solve(
        squared_singular_pairs(factor.scale * A.factor, A.factor_rank)[1] / factor.scale
    )
    previous = math.inf
    while True:
        monitor.count_pass(V.shape[1])
        AV, BV = problem.images(V := V / np.abs(V).max(axis=0))
        try:
            values, rotation = scipy.linalg.eigh(matmul(V.T, AV), matmul(V.T, BV))
        except ValueError:  # as LinAlgError is
            return None
        values, (V, AV, BV) = values[::-1], (matmul(M, rotation[:, ::-1]) for M in (V, AV, BV))
        residual = pencil_residual(AV, BV, values, _threads.count())
        scale = frobenius(values[:k])
        accuracy = accuracy_of(problem, options, norms, longest_column(V[:, :k]), scale)
        reason = monitor.record(float(values[:k].sum()), residual, accuracy.target)
        has_stalled = not residual < _LEAST_PROGRESS * previous
        # As many positive eigenvalues as A's rank allows leave none to be missed.
        is_complete = values[-1] > residual * longest_column(V)
        is_small = residual <= (accuracy.acceptable if has_stalled else accuracy.target)
        if (is_small and is_complete) or reason:
            gap = values[k - 1] - (values[k] if k < len(values) else 0)
            solution = evaluate(problem, V[:, :k], [AV[:, :k], BV[:, :k]])
            solution = solution._replace(eigengap=float(gap), accuracy=accuracy)
            return solution if is_small and is_complete else solution.unconverged(reason)
        if has_stalled or not values[-1] > 0:
            return None
        V, previous = V + factor.solve(AV / values - BV) / B.scale, residual


def refined_ratio(
    problem: Problem,
    rough: Problem,
    options: Options,
    monitor: Monitor,
    solve: Callable[[Problem, Options], Solution],
) -> Solution | None:
    """Defect correction: each true pass makes the rough B exact on the answer so far.

    That squares the answer's error. None if single precision does not get there.
    """
    B, previous = rough.B, math.inf
    first = steering = solve(rough, options)
    while True:
        assert B.core is not None
        monitor.count_pass(problem.k)
        V, images = steering.vectors, problem.images(steering.vectors)
        solution = evaluate(problem, V, images).in_place_of(first)
        residual, accuracy = solution.residual_norm, solution.accuracy
        if steering.status in (Status.STOPPED, Status.MAX_ITER):
            return solution.unconverged(steering.status)
        reason = monitor.record(solution.rho, residual, accuracy.target)
        has_stalled = not residual < _LEAST_PROGRESS * previous
        is_small = residual <= (accuracy.acceptable if has_stalled else accuracy.target)
        if is_small and _is_maximal(problem, rough.B, solution):
            return solution._replace(status=Status.CONVERGED)
        if reason:
            return solution.unconverged(reason)
        if is_small or has_stalled:
            return None
        core = CorrectedCore(B.core, V, (images[1] - B.apply(V)) / B.scale)
        B, previous = Operator(core, B.scale, B.shift), residual
        # Half of the tolerance is left for the error that remains in B.
        warm = replace(
            options, v0=V, rho0=solution.rho, loose=True, rtol=0, atol=accuracy.target / 2
        )
        steering = solve(replace(problem, B=B), warm)


def _is_maximal(problem: Problem, rough: Operator, solution: Solution) -> bool:
    """A proof that at most k eigenvalues of A - rho B lie above the k-th found.

    With the rough matrix's errors taken off, theta_k - A + rho B can only shrink. If adding a
    matrix of rank k makes it definite, it had at most k negative eigenvalues.
    """
    theta, rho, H = solution.eigenvalues, solution.rho, problem.A.factor
    if theta[-1] - solution.residual_norm > problem.ceiling(rho):
        return True
    assert H is not None and rough.core is not None
    matrix = rho * rough.scale * rough.core.formed.matrix
    variances = matrix.diagonal().copy()
    added = rho * rough.shift + theta[-1] + solution.accuracy.resolution
    np.fill_diagonal(matrix, (1 - _error(problem.size)) * variances + added)
    lift = 2 * (theta[0] - theta[-1]) + variances.max()
    with _threads.blas_pool(problem.size):
        for weight, factor in ((-1.0, H), (lift, solution.vectors)):
            matrix = blas.dsyrk(weight, factor, 1.0, matrix, lower=True, overwrite_c=True)
        return not lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)[1]


def _error(size: int) -> float:
    """Of a rough matrix scaled to a unit diagonal, in norm: over twice the most seen."""
    return 4 * float(np.finfo(np.float32).eps) * (math.sqrt(size) + 8)
