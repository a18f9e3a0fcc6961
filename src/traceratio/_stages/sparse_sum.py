"""The matrix of Davidson's correction equation, where every operator is a sparse matrix.

It is theta N - sign A + rho B, where N is the metric or the identity. For Fisher's problem, N is B
and rho is 0.
"""

from typing import Any

from .._linalg import Array
from .._linalg.sparse_factor import SparseSum
from .._problem.problem import Problem


def sparse_matrices(problem: Problem) -> list[Any]:
    """Returns the operators in CSR form, or nothing if one is not sparse or all are diagonal."""
    if all(operator.is_diagonal for operator in problem.operators):
        return []
    matrices = [operator.as_sparse() for operator in problem.operators]
    return [] if any(matrix is None for matrix in matrices) else matrices


def shifted(problem: Problem, parts: SparseSum, theta: float, rho: float) -> tuple[Array, Array]:
    """Returns the entries of theta N - sign A + rho B off its diagonal, and on it."""
    weights = [-problem.sign, rho, 0.0][: len(problem.operators)]
    weights[-1] += theta * problem.has_metric
    values, diagonal = parts.combination(weights)
    return values, diagonal if problem.has_metric else diagonal + theta
