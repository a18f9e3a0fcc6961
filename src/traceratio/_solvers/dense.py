"""The dense route: its price, its memory and its choice of algorithm."""

from .. import _costs, _machine
from .monitor import Monitor
from .newton import Newton
from .pencils import inverted_pencil, is_low_rank_pencil, low_rank_pencil
from .problem import Problem, Solution
from .result import Status
from .wellposed import check_structure


def may_go_dense(problem: Problem) -> bool:
    return problem.may_form and _machine.fits_in_memory(_memory(problem), 0.7)


def dense_cost(problem: Problem) -> float:
    """As in `_costs`, with the forming of the matrices."""
    size, cost = problem.size, problem.form_cost()
    if is_low_rank_pencil(problem):
        assert problem.A.factor is not None
        width = problem.A.factor.shape[1]
        solves = _costs.matrix_product(size, width) + 4 * _costs.tall_qr(size, width)
        return cost + _costs.cholesky(size) + solves
    steps = 1 if problem.pencil else 4
    reduction = 4 * _costs.cholesky(size) if problem.has_metric else 0
    return cost + reduction + steps * _costs.leading_eigenpairs(size, 2 * problem.k)


def solve_dense(problem: Problem, monitor: Monitor, rho: float | None) -> Solution:
    """`rho` is an estimate of the optimum, if there is one."""
    if not problem.may_form:
        raise ValueError(
            "method='dense' forms p x p matrices, which precompute=False forbids. "
            "Use precompute='auto' or another method."
        )
    _machine.require_memory(
        _memory(problem),
        f"The dense route at p={problem.size:,}",
        "Use method='auto' or method='accelerated', which are matrix-free.",
    )
    if not problem.is_explicit:
        if problem.B.opaque:
            monitor.count_copying(problem.size)
        problem = problem.formed()
        check_structure(problem)
    if is_low_rank_pencil(problem):
        return low_rank_pencil(problem, monitor)
    newton = Newton(problem, monitor)
    solution = newton.run(rho)
    if problem.pencil and solution.status is Status.STAGNATED:
        return inverted_pencil(newton, solution)
    return solution


def _memory(problem: Problem) -> float:
    n_matrices = 3 if is_low_rank_pencil(problem) else 8 if problem.has_metric else 6
    return 8.0 * n_matrices * problem.size**2
