"""Answers in double precision from a B that was summed in single precision."""

import math

import numpy as np
import scipy.linalg

from ... import _threads
from ..._core.canonical import pencil_residual
from ..._operators.base import Operator
from ..._operators.preconditioners import Cholesky
from ..._threads import matmul
from ..accuracy import accuracy_of
from ..monitor import Monitor
from ..options import Options
from ..problem import Problem
from ..solution import Solution, evaluate, longest_column
from .pencils import frobenius, squared_singular_pairs

# A pass that leaves more than this share of the residual shows that single precision is too coarse.
LEAST_PROGRESS = 0.03


def rough_error(size: int) -> float:
    """Of a rough matrix scaled to a unit diagonal, in norm: over twice the most seen."""
    return 4 * float(np.finfo(np.float32).eps) * (math.sqrt(size) + 8)


def is_surely_definite(B: Operator) -> bool:
    """Whether its shift shows that, or its rough matrix with the errors taken off."""
    assert B.core is not None
    if B.floor > 0:
        return True
    matrix = B.core.rough.matrix
    margin = B.shift / B.scale - rough_error(B.size) * matrix.diagonal()
    return Cholesky.in_single(matrix, margin) is not None


def refined_pencil(problem: Problem, options: Options, monitor: Monitor) -> Solution | None:
    """For A = H H': refines a basis of B^-1 H, which holds every nonzero eigenpair.

    None if single precision does not get there.
    """
    A, B, k = problem.A, problem.B, problem.k
    assert A.factor is not None and B.core is not None
    matrix = B.core.rough.matrix
    factor = Cholesky.in_single(matrix, B.shift / B.scale) if is_surely_definite(B) else None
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
        has_stalled = not residual < LEAST_PROGRESS * previous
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
