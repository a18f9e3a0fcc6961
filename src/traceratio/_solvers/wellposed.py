"""Refuses denominators and metrics for which the problem has no answer."""

from collections.abc import Callable

import numpy as np

from .._linalg import EPS, Array, cholesky, has_clear_pivots, null_space
from .._operators.operator import Operator
from .problem import Problem

_REGULARISE = "Regularise it: give scatter or the estimator an alpha or a shrinkage above 0."


class SingularError(ValueError):
    """B vanishes where it must not."""


def check_ranks(problem: Problem) -> None:
    """The checks that ranks and diagonals allow."""
    _check(problem, _evident_nullity)


def check_matrices(problem: Problem) -> None:
    """The rest, for the operators that are explicit."""
    _check(problem, _nullity)


def _check(problem: Problem, nullity_of: Callable[[Operator, str], int]) -> None:
    for name, operator in zip(problem.names[1:], problem.operators[1:], strict=True):
        if not (operator.semidefinite and operator.floor > 0):
            nullity = nullity_of(operator, name)
            if nullity > (problem.k - 1 if name == "B" and not problem.pencil else 0):
                raise degenerate(problem, name, f"has a null space of dimension at least {nullity}")


def metric_factor(problem: Problem, matrix: Array) -> Array:
    """The Cholesky factor of the last operator's matrix, in its place. It doubles as its check."""
    variances = matrix.diagonal().copy()
    factor = cholesky(matrix, overwrite=True)
    if not has_clear_pivots(factor, variances):
        check_matrices(problem)
    if factor is None:
        raise degenerate(problem, problem.names[-1], "has no Cholesky factor")
    return factor


def indefinite(name: str) -> ValueError:
    return ValueError(
        f"{name} is indefinite, but must be positive {'semi' if name == 'B' else ''}definite. "
        "Check its sign and the order of the arguments, or add a multiple of the identity."
    )


def degenerate(problem: Problem, name: str, evidence: str) -> ValueError:
    if name == "metric":
        return ValueError(
            f"The metric must be positive definite, but it {evidence}. "
            "Add a small multiple of the identity."
        )
    if problem.pencil:
        return SingularError(
            f"B is singular, but fisher needs it positive definite: it {evidence}. {_REGULARISE}"
        )
    return SingularError(
        f"The trace ratio is unbounded or undefined for k={problem.k}: B is singular and "
        f"{evidence}. {_REGULARISE}"
    )


def vanishing(problem: Problem, name: str) -> ValueError:
    """Found during a run, where a matrix that is merely badly scaled looks the same."""
    error = degenerate(problem, name, "vanishes, to rounding, on the best subspace")
    return type(error)(
        f"{error} If it only looks singular because its features are in very different units, "
        "bring them to one scale instead, or try method='dense'."
    )


def _evident_nullity(operator: Operator, name: str) -> int:
    nullity, diagonal = operator.size - operator.max_rank(), operator.diagonal()
    if diagonal is None or (least := diagonal.min()) > 0:
        return nullity
    if least < -_noise(operator) * diagonal.max():
        raise indefinite(name)
    zeros = int(np.count_nonzero(diagonal <= 0))
    # In an explicit matrix, a zero may also be a sign of indefiniteness; the full test tells.
    return nullity if operator.is_explicit else max(nullity, zeros)


def _nullity(operator: Operator, name: str) -> int:
    if not operator.is_explicit:
        return 0
    matrix = operator.matrix()
    nullity = null_space(matrix).shape[1]
    if nullity and not operator.semidefinite:
        lifted = matrix.copy()
        lifted.flat[:: operator.size + 1] += _noise(operator) * matrix.diagonal().max() + 1e-300
        if cholesky(lifted.T, overwrite=True) is None:
            raise indefinite(name)
    return nullity


def _noise(operator: Operator) -> float:
    return max(100 * operator.size * EPS, 10 * operator.precision)
