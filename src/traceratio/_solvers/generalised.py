"""Fisher's generalised eigenvalue problem A v = lambda B v, on whole matrices.

With the Cholesky factor B = L L', it is the ordinary eigenproblem of L^-1 A L^-T, whose
eigenvectors u give v = L^-T u. If A = H H' has low rank, those u are the left singular vectors of
L^-1 H, and no p x p eigenproblem is needed.
"""

import math

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from .._core.subspace.canonical import fix_signs, pencil_residual
from .._core.subspace.eigen import leading_eigenpairs
from .._core.subspace.projected import DenseProblem
from .._linalg import EPS, Array, frobenius
from .._linalg.factorisations import solve_triangular, standard_form
from .._operators.user_input import not_finite
from .._problem.checks import check_matrices, metric_factor, vanishing
from .._problem.iterate import Iterate, Tolerance, evaluate, longest_column, tolerance_of
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Status
from .._runtime import threads
from .rounding import is_exact_to_rounding

# A Gram matrix gives ten digits of the eigenvalues down to this share of the largest.
_LEAST_GRAM_EIGENVALUE = 1e-6


def solve_generalised(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves an explicit Fisher problem that excludes no direction."""
    if problem.is_low_rank_pencil and (H := problem.low_rank_factor) is not None:
        return _low_rank_pencil(problem, H, options, monitor)
    return _full_pencil(problem, options, monitor)


def _low_rank_pencil(problem: Problem, H: Array, options: Options, monitor: Monitor) -> Iterate:
    """Solves Fisher's problem for A = H H', by the singular pairs of L^-1 H, where B = L L'."""
    B = problem.B.as_matrix(writable=True)
    norms = frobenius(H) ** 2, frobenius(B)
    factor = metric_factor(problem, B)
    with threads.blas_pool(problem.size):
        values, left = squared_singular_pairs(solve_triangular(factor, H), problem.k)
        vectors = solve_triangular(factor, left, transpose=True)
    return _checked(problem, options, monitor, norms, vectors, values)


def _full_pencil(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves Fisher's problem in standard form, or by shift-and-invert if rounding spoils that."""
    k, count = problem.k, min(problem.k + 1, problem.size)
    A, B = problem.A.as_matrix(), problem.B.as_matrix()
    A, norms = A if problem.sign > 0 else -A, (frobenius(A), frobenius(B))
    if not problem.inversion:
        values, vectors = _standard_pairs(problem, A, count)
    else:
        check_matrices(problem)
        if not (pairs := _inverted_pairs(A, B, count, 0, problem.inversion)):
            raise vanishing(problem, "B")
        values, vectors = pairs
    first = _checked(problem, options, monitor, norms, vectors[:, :k], values)
    if first.status is not Status.STAGNATED:
        return first
    values, vectors = pairs_again(A, B, values) or (values, vectors)
    second = _checked(problem, options, monitor, norms, vectors[:, :k], values)
    is_better = second.status is Status.CONVERGED or second.residual_norm < first.residual_norm
    return second if is_better else first


def pairs_again(M: Array, N: Array, estimates: Array) -> tuple[Array, Array] | None:
    """Recomputes the leading eigenpairs of (M, N) by shift-and-invert, or returns None on failure.

    `estimates` are those eigenvalues, falling, as blurred by the rounding errors of far larger
    ones.
    """
    distance = max(estimates[0] - estimates[-1], EPS * frobenius(M) / frobenius(N))
    return _inverted_pairs(M, N, len(estimates), estimates[0], distance)


def _inverted_pairs(
    M: Array, N: Array, count: int, estimate: float, distance: float
) -> tuple[Array, Array] | None:
    """Returns `count` leading eigenpairs of (M, N) by shift-and-invert, or None if that fails.

    `DenseProblem.invert_near` places the shift from `estimate` and `distance`.
    """
    pencil = DenseProblem(len(M), count, count)
    pencil.invert_near(estimate, distance)
    with threads.blas_pool(len(M)):
        is_solved = pencil.solve_pencil(np.asfortranarray(M), np.asfortranarray(N))
    return (pencil.values, pencil.vectors) if is_solved else None


def squared_singular_pairs(thin: Array, k: int) -> tuple[Array, Array]:
    """Returns up to k + 1 leading eigenvalues of thin thin', and k eigenvectors."""
    size, width = thin.shape
    gram = blas.dsyrk(1.0, thin, trans=width < size, lower=True)
    if not math.isfinite(gram.trace()):
        raise not_finite("A")
    values, vectors = leading_eigenpairs(gram, min(k + 1, len(gram)))
    if not values[k - 1] > _LEAST_GRAM_EIGENVALUE * values[0]:
        vectors, singular, _ = scipy.linalg.svd(thin, full_matrices=False, check_finite=False)
        values = singular[: k + 1] ** 2
    elif width < size:
        vectors = blas.dgemm(1.0, thin, vectors[:, :k] / np.sqrt(values[:k]))
    return np.append(values, 0) if k == width < size else values, vectors[:, :k]


def _standard_pairs(problem: Problem, A: Array, count: int) -> tuple[Array, Array]:
    """Returns the leading eigenpairs of the pencil (A, B), from those of L^-1 A L^-T."""
    factor = metric_factor(problem, problem.B.as_matrix(writable=True))
    standard = standard_form(A, factor)
    with threads.blas_pool(len(A)):
        values, vectors = leading_eigenpairs(standard, count)
        return values, solve_triangular(factor, vectors, transpose=True)


def _checked(
    problem: Problem,
    options: Options,
    monitor: Monitor,
    norms: tuple[float, float],
    vectors: Array,
    values: Array,
) -> Iterate:
    """Returns the eigenpairs as an iterate, whose status comes from fresh products.

    `values` go on to eigenvalue k + 1, if there is one.
    """

    def tolerance_at(vectors: Array, values: Array) -> Tolerance:
        return tolerance_of(problem, options, norms, longest_column(vectors), frobenius(values))

    k = problem.k
    following = values[k] if k < len(values) else -math.inf
    fix_signs(vectors)
    monitor.count_pass(k)
    AV, BV = problem.images(vectors)
    values, tolerance = values[:k], tolerance_at(vectors, values[:k])
    residual = pencil_residual(AV, BV, values, threads.count())
    is_exact = residual <= min(tolerance.requested, tolerance.rounding_level)
    if not is_exact:  # Rayleigh-Ritz may do better
        improved = evaluate(problem, vectors, [AV, BV])
        if not residual < improved.residual_norm:
            vectors, values = improved.vectors, improved.eigenvalues
            residual, tolerance = improved.residual_norm, tolerance_at(vectors, values)
    reason = monitor.record(float(values.sum()), residual, tolerance.requested)
    gap = max(float(values[-1] - following), 0.0)
    solution = Iterate(vectors, 0.0, values, residual, gap, tolerance)
    if tolerance.admits(residual) or (
        options.rtol is None and is_exact_to_rounding(problem, solution)
    ):
        return solution
    return solution.unconverged(reason)
