"""The costs that several stages share. Each stage's own cost is in its file.

A cost is the number of flops of a large matrix product that would take as long. Costs are counted
and not timed, so only free memory can change a route.
"""

from .._operators.operator import READ_FLOPS, rows_flops
from .._problem.problem import Problem

# The Python that drives one iteration takes as long as this many flops.
PYTHON_FLOPS = 1.5e7

# Below this size, an eigenproblem's time goes mostly to the tridiagonal problem.
_TRIDIAGONAL_SIZE = 1000


def product_flops(problem: Problem, width: int) -> float:
    """Returns the cost of multiplying a block of this width by each operator."""
    return sum(operator.product_flops(width) for operator in problem.operators)


def step_flops(size: int, dimension: int, width: int) -> float:
    """Returns the cost of one iteration, apart from its products with the operators."""
    sweeps = 4 * rows_flops(size * dimension, width)
    return PYTHON_FLOPS + sweeps + 2 * eigen_flops(dimension, width)


def eigen_flops(size: int, count: int) -> float:
    """Returns the cost of `count` eigenpairs of a symmetric matrix."""
    return 4 * size * (size**2 + _TRIDIAGONAL_SIZE * (size + 2 * count))


def cholesky_flops(size: int) -> float:
    """Returns the cost of a Cholesky factor, with the copy of the matrix that it overwrites."""
    return size**2 * (size / 2 + 4 * READ_FLOPS)
