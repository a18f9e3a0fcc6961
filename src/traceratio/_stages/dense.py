"""The stage "dense": the matrices are formed, and LAPACK solves the problem."""

import math
from typing import Self

from .._linalg.coordinates import complement_of
from .._operators.operator import DenseMatrix, Operator, matrix_flops
from .._problem.checks import check_ranks
from .._problem.iterate import Iterate
from .._problem.options import Options
from .._problem.problem import Problem
from .._runtime import resources
from .._solvers.generalised import solve_generalised
from .._solvers.newton import solve_trace_ratio
from .coordinates import Equivalent, solve_in
from .costs import cholesky_flops, eigen_flops
from .stage import DirectStage, Run

# Up to this size, the dense route costs less than the Python of a few iterations.
ALWAYS_DENSE = 64

# The Newton steps of a dense trace ratio, each of which is an eigenproblem.
_NEWTON_STEPS = 4


class Dense(DirectStage):
    """Serves any problem that may be formed."""

    name = "dense"

    @classmethod
    def offered(cls, run: Run) -> Self | None:
        return cls(run) if may_form(run.problem, run.options) else None

    def cost(self, budget: float = math.inf) -> float:
        problem = self.run.problem
        flops = sum(M.unshifted.forming_flops() for M in problem.operators)
        flops += lapack_flops(problem, problem.size)
        fits = flops > budget or resources.matrices_fit(_n_matrices(problem), problem.size)
        return flops if fits else math.inf

    def enter(self) -> None:
        problem = self.run.problem
        if not self.offered(self.run):
            raise ValueError(
                "method='dense' forms p x p matrices, which precompute=False forbids. "
                "Use precompute='auto' or another method."
            )
        resources.require_memory(
            8 * _n_matrices(problem) * problem.size**2,
            f"The dense route at p={problem.size:,}",
            "Use method='auto' or method='accelerated', which are matrix-free.",
        )
        self.run.note(self.name, "dense")

    def solve(self) -> Iterate:
        problem, options, monitor = self.run.problem, self.run.options, self.run.monitor
        if not problem.is_explicit:
            if problem.B.is_users:
                monitor.count_copying(problem.size)
            problem = problem.formed()
            check_ranks(problem)
        solve = solve_generalised if problem.is_fisher else solve_trace_ratio
        if problem.excluded is None:
            return solve(problem, options, monitor)
        rest = complement_of(problem.excluded)

        def compressed(operator: Operator) -> Operator:
            if operator.is_low_rank and operator.factor is not None:
                rank = min(operator.factor_rank, problem.dimension)
                return Operator(factor=rest.lower(operator.factor), factor_rank=rank)
            matrix = rest.compress(operator.as_matrix())
            return Operator(DenseMatrix(matrix, operator.semidefinite, None, operator.precision))

        small = problem.with_operators(map(compressed, problem.operators), None)
        return solve_in(Equivalent(small, rest), problem, options, monitor, solve)


def may_form(problem: Problem, options: Options) -> bool:
    """Whether the method and the operators allow a direct method."""
    is_direct = options.method in ("auto", "dense")
    return is_direct and all(operator.unshifted.may_form for operator in problem.operators)


def lapack_flops(problem: Problem, size: int) -> float:
    """Returns the cost of the direct method on formed matrices of this size."""
    k = problem.k
    if problem.is_low_rank_pencil:
        width = min(problem.A.factor_rank + 1, size)
        return cholesky_flops(size) + matrix_flops(size, width + k) + eigen_flops(width, k)
    n_steps = 1 if problem.is_fisher or k == size else _NEWTON_STEPS
    return n_steps * eigen_flops(size, k) + 4 * problem.has_metric * cholesky_flops(size)


def _n_matrices(problem: Problem) -> int:
    """Returns how many p x p matrices the dense route holds at its peak."""
    count = 3 if problem.is_low_rank_pencil else 8 if problem.has_metric else 6
    return count if problem.excluded is None else count + len(problem.operators)
