"""Refuses problems that have no answer."""

from collections.abc import Callable

import numpy as np

from .._linalg import EPS, TINY, Array
from .._linalg.coordinates import complement_of
from .._linalg.factorisations import cholesky
from .._linalg.null_space import has_clear_pivots, null_space
from .._operators.operator import Operator
from .problem import Problem

_REGULARISE = (
    "Regularise it: give scatter or the estimator an alpha or a shrinkage above 0. If you know "
    "the directions in which it vanishes, you can exclude them with orthogonal_to instead."
)


class SingularError(ValueError):
    """B vanishes in directions that leave the problem without a finite answer.

    It is a `ValueError`. Its message says how the singularity showed, and what to do about it.
    """

    __module__ = "traceratio"


class IndefiniteError(ValueError):
    """B or the metric has a negative eigenvalue."""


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
        if not (operator.semidefinite and operator.min_shift > 0) and problem.n_finite is None:
            nullity = nullity_of(problem, operator, name)
            allowed = problem.k - 1 if name == "B" and not problem.is_fisher else 0
            if nullity > allowed:
                raise degenerate(problem, name, f"has a null space of dimension at least {nullity}")


def metric_factor(problem: Problem, matrix: Array) -> Array:
    """Returns the Cholesky factor of `matrix`, which it may overwrite.

    `matrix` is the metric, or B for Fisher's problem. It raises if there is no factor, and runs
    `check_matrices` if a pivot is small.
    """
    variances = matrix.diagonal().copy()
    factor = cholesky(matrix, overwrite=True)
    if not has_clear_pivots(factor, variances):
        check_matrices(problem)
    if factor is None:
        raise degenerate(problem, problem.names[-1], "has no Cholesky factor")
    return factor


def indefinite(name: str) -> IndefiniteError:
    """Returns the error for an operator that has a negative eigenvalue."""
    return IndefiniteError(
        f"{name} is indefinite, but must be positive {'semi' if name == 'B' else ''}definite. "
        "Check its sign and the order of the arguments."
    )


def degenerate(problem: Problem, name: str, evidence: str) -> ValueError:
    """Returns the error for a singular B or metric. `evidence` says how that showed."""
    if name == "metric":
        return ValueError(
            f"The metric must be positive definite, but it {evidence}. "
            "Exclude those directions with orthogonal_to. Adding a small multiple of the identity "
            "also makes it definite, but changes the answer."
        )
    advice = problem.singular_advice or _REGULARISE
    if problem.is_fisher:
        return SingularError(
            f"B is singular: it {evidence}. So an eigenvalue is infinite or undefined. {advice}"
        )
    return SingularError(
        f"The trace ratio is unbounded or undefined for k={problem.k}: B is singular and "
        f"{evidence}. {advice} If A vanishes there too, as with constant or collinear features, "
        'pass orthogonal_to="null".'
    )


def vanishing(problem: Problem, name: str) -> ValueError:
    """Returns the error for a B or metric that vanishes, to rounding, on an iterate.

    Its message adds that the matrix may only be badly scaled.
    """
    error = degenerate(problem, name, "vanishes, to rounding, on the best subspace")
    return type(error)(
        f"{error} If it only looks singular because its features are in very different units, "
        "bring them to one scale instead, or try method='dense'."
    )


def _evident_nullity(problem: Problem, operator: Operator, name: str) -> int:
    """Returns a lower bound on the operator's nullity, less the number of excluded directions.

    The bound comes from the rank and the diagonal. A diagonal entry that is negative beyond
    rounding raises, unless some directions are excluded.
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
    """Returns the operator's nullity on the complement of the excluded directions.

    An operator that is not explicit is not tested, and gives 0. An indefinite matrix raises.
    """
    if not operator.is_explicit:
        return 0
    matrix = operator.as_matrix()
    if problem.excluded is not None:
        matrix = complement_of(problem.excluded).compress(matrix)
    nullity = null_space(matrix).shape[1]
    if nullity:
        require_semidefinite(matrix, operator, name)
    return nullity


def require_semidefinite(matrix: Array, operator: Operator, name: str) -> None:
    """Raises if the operator's matrix has a negative eigenvalue beyond rounding."""
    if not operator.semidefinite:
        lifted = matrix.copy(order="F")
        np.fill_diagonal(
            lifted, matrix.diagonal() + rounding_share(operator) * matrix.diagonal().max() + TINY
        )
        if cholesky(lifted, overwrite=True) is None:
            raise indefinite(name)


def rounding_share(operator: Operator) -> float:
    """Returns how far below zero, relative to the diagonal, rounding may take an eigenvalue."""
    return max(100 * operator.size * EPS, 10 * operator.precision)
