"""Dense pencils that have a faster or more accurate way than the standard reduction."""

import math

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from .. import _threads
from .._core.projected import DenseProblem
from .._typing import EPS, Array
from .accuracy import accuracy_of
from .monitor import Monitor
from .newton import Newton, cholesky, reduced
from .problem import Problem, Solution, evaluate
from .result import Status


def is_low_rank_pencil(problem: Problem) -> bool:
    factor = problem.A.factor
    narrow = factor is not None and problem.k < factor.shape[1] < problem.size
    return narrow and problem.pencil and problem.sign > 0 and problem.A.is_low_rank


def low_rank_pencil(problem: Problem, monitor: Monitor) -> Solution:
    """With A = H H' and B = L L', the eigenvectors come from the SVD of the thin L^-1 H."""
    k, matrix = problem.k, problem.B.matrix(writable=True)
    assert problem.A.factor is not None
    norms = [blas.dnrm2(array.ravel("K")) for array in (problem.A.factor, matrix)]
    norms[0] **= 2
    factor = cholesky(problem, matrix, overwrite=True)
    with _threads.blas_pool(problem.size // 4):
        thin = blas.dtrsm(1.0, factor, problem.A.factor, lower=True)
        left, singular, _ = scipy.linalg.svd(thin, full_matrices=False, lapack_driver="gesvd")
        vectors = blas.dtrsm(1.0, factor, left[:, :k], lower=True, trans_a=True)
    return _judged_pencil(problem, monitor, vectors, singular[k] ** 2, norms)


def inverted_pencil(first: Newton, rough: Solution) -> Solution:
    """For wanted eigenvalues that are tiny beside the others, and so were lost in rounding.

    They are the largest by far of the pencil (B, s B - A), where s lies just above them.
    """
    problem, values = first.problem, rough.eigenvalues
    uncertainty = 100 * EPS * blas.dnrm2(first.H.ravel("K"))
    shift = 2 * values[0] - min(values[-1], first.ritz.values[-1]) + uncertainty
    B = problem.B.matrix()
    with _threads.blas_pool(problem.size):
        factor, info = lapack.dpotrf(shift * B - problem.sign * problem.A.matrix(), lower=True)
        if info:
            return rough
        first.ritz.step_from(reduced(B, factor), None, 0)
    vectors = blas.dtrsm(1.0, factor, first.ritz.vectors[:, : problem.k], lower=True, trans_a=True)
    following = shift - 1 / first.ritz.values[-1] if problem.k < problem.size else -math.inf
    better = _judged_pencil(problem, first.monitor, vectors, following, first.norms)
    return better if better.residual_norm < rough.residual_norm else rough


def _judged_pencil(
    problem: Problem, monitor: Monitor, vectors: Array, next_value: float, norms: list[float]
) -> Solution:
    monitor.count_pass(problem.k)
    solution = evaluate(problem, vectors, problem.images(vectors))
    ritz = DenseProblem(problem.k, problem.k, problem.k)
    ritz.step_from(np.diag(solution.eigenvalues).T, None, 0)
    accuracy = accuracy_of(problem, monitor.options, ritz, norms, solution.stretch)
    monitor.record(float(solution.eigenvalues.sum()), solution.residual_norm, accuracy.target)
    solution.eigengap = max(float(solution.eigenvalues[-1] - next_value), 0.0)
    solution.resolution = accuracy.resolution
    if solution.residual_norm > accuracy.acceptable:
        solution.status = Status.STAGNATED
    return solution
