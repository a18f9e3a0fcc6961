"""Refuses problems that have no answer, and warns of answers that lie in null directions."""

import warnings
from collections.abc import Callable

import numpy as np

from .._api.result import Result
from .._linalg import EPS, TINY, Array
from .._linalg.coordinates import complement_of
from .._linalg.factorisations import cholesky
from .._linalg.null_space import has_clear_pivots, null_directions, null_levels, null_space
from .._operators.operator import Operator
from .problem import Problem

# An eigenvalue gets a closer look only if it is this near to a null direction's, among the others.
_NEAR_SHARE = 1e-3
_REGULARISE = (
    "Regularise it: give scatter or the estimator an alpha or a shrinkage above 0. If you know "
    "the directions in which it vanishes, you can exclude them with orthogonal_to instead."
)


class SingularError(ValueError):
    """B vanishes in directions that leave the problem without a finite answer.

    It is a `ValueError`. Its message says how the singularity showed, and what to do about it.
    """

    __module__ = "traceratio"


def check_ranks(problem: Problem) -> None:
    """Raises if ranks or diagonals show that B or the metric is singular where it must not be."""
    _check(problem, _evident_nullity)


def check_matrices(problem: Problem) -> None:
    """Raises if an explicit B or metric is indefinite, or singular where it must not be."""
    _check(problem, _nullity)


def _check(problem: Problem, nullity_of: Callable[[Problem, Operator, str], int]) -> None:
    """Raises if B or the metric has too many null directions, as `nullity_of` counts them.

    A trace ratio's B may have up to k - 1, since tr(V'BV) then stays positive.
    """
    for name, operator in zip(problem.names[1:], problem.operators[1:], strict=True):
        if not (operator.semidefinite and operator.min_shift > 0):
            nullity = nullity_of(problem, operator, name)
            allowed = problem.k - 1 if name == "B" and not problem.is_fisher else 0
            if nullity > allowed:
                raise degenerate(problem, name, f"has a null space of dimension at least {nullity}")


def metric_factor(problem: Problem, matrix: Array) -> Array:
    """Overwrites the last operator's matrix with its Cholesky factor, which also checks it."""
    variances = matrix.diagonal().copy()
    factor = cholesky(matrix, overwrite=True)
    if not has_clear_pivots(factor, variances):
        check_matrices(problem)
    if factor is None:
        raise degenerate(problem, problem.names[-1], "has no Cholesky factor")
    return factor


def indefinite(name: str) -> ValueError:
    """Returns the error for an operator that has a negative eigenvalue."""
    return ValueError(
        f"{name} is indefinite, but must be positive {'semi' if name == 'B' else ''}definite. "
        "Check its sign and the order of the arguments, or add a multiple of the identity."
    )


def degenerate(problem: Problem, name: str, evidence: str) -> ValueError:
    """Returns the error for a singular B or metric. `evidence` says how that showed."""
    if name == "metric":
        return ValueError(
            f"The metric must be positive definite, but it {evidence}. "
            "Add a small multiple of the identity."
        )
    advice = problem.singular_advice or _REGULARISE
    if problem.is_fisher:
        return SingularError(
            f"B is singular, but fisher needs it positive definite: it {evidence}. {advice}"
        )
    return SingularError(
        f"The trace ratio is unbounded or undefined for k={problem.k}: B is singular and "
        f"{evidence}. {advice}"
    )


def vanishing(problem: Problem, name: str) -> ValueError:
    """Returns the error for a run, in which a matrix that is only badly scaled looks singular."""
    error = degenerate(problem, name, "vanishes, to rounding, on the best subspace")
    return type(error)(
        f"{error} If it only looks singular because its features are in very different units, "
        "bring them to one scale instead, or try method='dense'."
    )


def _evident_nullity(problem: Problem, operator: Operator, name: str) -> int:
    """Returns a lower bound on the operator's null directions, from its rank and its diagonal.

    It is less the number of excluded directions. A negative diagonal entry raises.
    """
    n_excluded = problem.size - problem.dimension
    nullity, diagonal = operator.size - operator.max_rank(), operator.diagonal()
    if diagonal is not None and (least := diagonal.min()) <= 0:
        if least < -rounding_share(operator) * diagonal.max() and not n_excluded:
            raise indefinite(name)
        # In an explicit matrix, a zero may also be a sign of indefiniteness; the full test tells.
        if not operator.is_explicit:
            nullity = max(nullity, int(np.count_nonzero(diagonal <= 0)))
    return nullity - n_excluded


def _nullity(problem: Problem, operator: Operator, name: str) -> int:
    """Returns the number of null directions that are not excluded, or 0 unless it is explicit.

    An indefinite matrix raises.
    """
    if not operator.is_explicit:
        return 0
    matrix = operator.as_matrix()
    if problem.excluded is not None:
        matrix = complement_of(problem.excluded).compress(matrix)
    nullity = null_space(matrix).shape[1]
    if nullity and not operator.semidefinite:
        lifted = matrix.copy(order="F")
        lifted.T.flat[:: len(matrix) + 1] += (
            rounding_share(operator) * matrix.diagonal().max() + TINY
        )
        if cholesky(lifted, overwrite=True) is None:
            raise indefinite(name)
    return nullity


def rounding_share(operator: Operator) -> float:
    """Returns how far below zero, relative to the diagonal, rounding may take an eigenvalue."""
    return max(100 * operator.size * EPS, 10 * operator.precision)


def warn_about_null_directions(problem: Problem, result: Result, is_unique: bool) -> None:
    """Warns if neither A nor B varies along some vector of the result.

    Such directions are optimal for the problem as it is posed, and useless.
    """
    if result.converged and (columns := _null_columns(problem, result, is_unique)):
        warnings.warn(
            f"In {len(columns)} of the {problem.k} directions found, neither A nor B varies, "
            "regularisation aside, as with constant or collinear features. That is the optimum as "
            "posed, but it says nothing of the data. Exclude such directions: solve again with "
            f"orthogonal_to=result.vectors[:, {columns}], beside any that you excluded already, "
            "or name them yourself, such as np.ones(p) if every row has the same sum. With "
            "fewer rows than columns there are too many to exclude, so lower k instead.",
            stacklevel=4,
        )


def _null_columns(problem: Problem, result: Result, is_unique: bool) -> list[int]:
    """Returns the columns of the result along which neither A nor B varies, their shifts aside.

    The eigenvalue of such a vector comes wholly from the shifts, so few need a product.
    """
    A, B, V, rho = problem.A, problem.B, result.vectors, result.rho or 0.0
    residual, gap, values = result.residual_norm, result.eigengap, result.eigenvalues.tolist()
    shift = A.shift - rho * B.shift
    if isinstance(shift, float) and not problem.has_metric:
        excesses = [abs(value - shift) for value in values]
    else:
        excesses = np.abs(result.eigenvalues - (shift * V.T**2).sum(axis=1)).tolist()
    if max(A.precision, B.precision) <= EPS:
        # Without a shift, a denominator that vanishes on the whole answer was refused.
        if (problem.k == 1 or problem.is_fisher) and not (A.is_shifted or B.is_shifted):
            return []
        # Where eigenvalues tie, they may all be rounding errors, and then offer no scale.
        if is_unique and min(excesses) > _NEAR_SHARE * max(gap, *map(abs, values)) + residual:
            return []
    plain_A, plain_B = (Operator(op.unshifted, op.scale, 0.0, op.factor) for op in (A, B))
    a, b = plain_A.diagonal(), plain_B.diagonal()
    if a is None or b is None or not b.any():
        return []
    weight = np.abs(a).sum() / b.sum() or 1.0
    variances = np.abs(a) + weight * b
    # The errors that remain in the vectors count as noise, beside those in the data.
    error = residual * residual / max(gap, residual, TINY)
    error *= 1 + weight / abs((gap if problem.is_fisher else rho) or weight)
    noise = error + plain_A.noise(a) + weight * plain_B.noise(b)
    allowed = null_levels(variances, noise) @ V**2 * max(1, abs(rho) / weight) + residual
    candidates = np.flatnonzero(excesses <= allowed)
    null = V[:, candidates]
    for times in (plain_A.dot, lambda block: weight * plain_B.dot(block)):
        if null.shape[1]:
            null = null_directions(null, times, variances, noise)
    if not null.shape[1]:
        return []
    combinations = np.linalg.lstsq(V[:, candidates], null, None)[0]
    shares = np.linalg.norm(np.linalg.qr(combinations)[0], axis=1)
    return sorted(candidates[np.argsort(-shares)[: null.shape[1]]].tolist())
