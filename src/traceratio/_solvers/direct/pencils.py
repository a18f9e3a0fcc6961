"""Fisher's problem on whole matrices: one Cholesky factor and one symmetric eigenproblem."""

import math

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ... import _threads
from ..._core.canonical import fix_signs, pencil_residual
from ..._core.eigen import leading_eigenpairs
from ..._linalg import EPS, Array, frobenius, standard_form
from ..._operators.user_input import not_finite
from ..accuracy import Accuracy, accuracy_of
from ..monitor import Monitor
from ..options import Options
from ..problem import Problem
from ..result import Status
from ..solution import Solution, evaluate, longest_column
from ..wellposed import metric_factor
from .rounding import is_exact_to_rounding

# A Gram matrix gives ten digits of the eigenvalues down to this share of the largest.
_GRAM_RANGE = 1e-6
# Tries at a shift above the eigenvalues, each a hundred times farther: they span double precision.
_SHIFTS = 9


def thin_pencil(problem: Problem, options: Options, monitor: Monitor) -> Solution:
    """With A = H H' and B = L L', the eigenpairs come from the singular pairs of L^-1 H."""
    H, B = problem.A.factor, problem.B.matrix(writable=True)
    assert H is not None
    norms = frobenius(H) ** 2, frobenius(B)
    factor = metric_factor(problem, B)
    with _threads.blas_pool(problem.size):
        values, left = squared_singular_pairs(blas.dtrsm(1.0, factor, H, lower=True), problem.k)
        vectors = blas.dtrsm(1.0, factor, left, lower=True, trans_a=True, overwrite_b=True)
    return _judged(problem, options, monitor, norms, vectors, values)


def full_pencil(problem: Problem, options: Options, monitor: Monitor) -> Solution:
    k, count = problem.k, min(problem.k + 1, problem.size)
    A, B = problem.A.matrix(), problem.B.matrix(writable=True)
    A, norms = A if problem.sign > 0 else -A, (frobenius(A), frobenius(B))
    factor = metric_factor(problem, B)
    values, vectors = _eigenpairs(A, factor, count)
    first = _judged(problem, options, monitor, norms, vectors[:, :k], values)
    if first.status is not Status.STAGNATED:
        return first
    values, vectors = inverted_pairs(A, problem.B.matrix(), values) or (values, vectors)
    second = _judged(problem, options, monitor, norms, vectors[:, :k], values)
    is_better = second.status is Status.CONVERGED or second.residual_norm < first.residual_norm
    return second if is_better else first


def inverted_pairs(M: Array, N: Array, estimates: Array) -> tuple[Array, Array] | None:
    """The leading eigenpairs of (M, N) again, for when far larger eigenvalues have drowned them.

    They are the largest by far of the pencil (N, s N - M), where s lies just above them.
    """
    distance = max(estimates[0] - estimates[-1], EPS * frobenius(M) / frobenius(N))
    for _ in range(_SHIFTS):
        shift = estimates[0] + distance
        with _threads.blas_pool(len(M)):
            factor, info = lapack.dpotrf(shift * N - M, lower=True, overwrite_a=True)
        if not info:
            inverses, vectors = _eigenpairs(N, factor, len(estimates))
            return (shift - 1 / inverses, vectors / np.sqrt(inverses)) if inverses[-1] > 0 else None
        distance *= 100
    return None


def squared_singular_pairs(thin: Array, k: int) -> tuple[Array, Array]:
    """The k + 1 leading eigenvalues of thin thin', if it has so many, and k eigenvectors."""
    size, width = thin.shape
    gram = blas.dsyrk(1.0, thin, trans=width < size, lower=True)
    if not math.isfinite(gram.trace()):
        raise not_finite("A")
    values, vectors = leading_eigenpairs(gram, min(k + 1, len(gram)))
    if not values[k - 1] > _GRAM_RANGE * values[0]:
        vectors, singular, _ = scipy.linalg.svd(thin, full_matrices=False, check_finite=False)
        values = singular[: k + 1] ** 2
    elif width < size:
        vectors = blas.dgemm(1.0, thin, vectors[:, :k] / np.sqrt(values[:k]))
    return np.append(values, 0) if k == width < size else values, vectors[:, :k]


def _eigenpairs(matrix: Array, factor: Array, count: int) -> tuple[Array, Array]:
    """The leading ones of the pencil (matrix, L L')."""
    standard = standard_form(matrix, factor)
    with _threads.blas_pool(len(matrix)):
        values, vectors = leading_eigenpairs(standard, count)
        return values, blas.dtrsm(1.0, factor, vectors, lower=True, trans_a=True)


def _judged(
    problem: Problem,
    options: Options,
    monitor: Monitor,
    norms: tuple[float, float],
    vectors: Array,
    values: Array,
) -> Solution:
    """On fresh products. `values` go on to eigenvalue k + 1, if there is one."""

    def accuracy_at(vectors: Array, values: Array) -> Accuracy:
        return accuracy_of(problem, options, norms, longest_column(vectors), blas.dnrm2(values))

    k = problem.k
    following = values[k] if k < len(values) else -math.inf
    fix_signs(vectors)
    monitor.count_pass(k)
    AV, BV = problem.images(vectors)
    values, accuracy = values[:k], accuracy_at(vectors, values[:k])
    residual = pencil_residual(AV, BV, values, _threads.count())
    if not residual <= min(accuracy.target, accuracy.floor):  # Rayleigh-Ritz mends what it can
        mended = evaluate(problem, vectors, [AV, BV])
        if not residual < mended.residual_norm:
            vectors, values, residual = mended.vectors, mended.eigenvalues, mended.residual_norm
            accuracy = accuracy_at(vectors, values)
    reason = monitor.record(float(values.sum()), residual, accuracy.target)
    gap = max(float(values[-1] - following), 0.0)
    solution = Solution(vectors, 0.0, values, residual, gap, accuracy)
    if accuracy.admits(residual) or (
        options.rtol is None and is_exact_to_rounding(problem, solution)
    ):
        return solution
    return solution.unconverged(reason)
