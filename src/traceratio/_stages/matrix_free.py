"""The stages "matrix-free" and "precomputed", at which an iteration starts.

Both use the user's preconditioner, or else what the diagonals offer.
"""

import math
from functools import partial
from typing import Self

import numpy as np

from .._linalg import TINY, Array
from .._operators.row_scatter import scatter_of
from .._operators.sketch import sketch_flops
from .._problem.checks import check_matrices
from .._problem.iterate import ROUNDING
from .._problem.options import Options
from .._problem.problem import Problem
from .._runtime import resources
from .._solvers.ritz import Directions, RitzPairs
from .shifts import MARGIN, net_shifts, positive, shifts_for
from .stage import Preconditioner, Run, Stage


class MatrixFree(Stage):
    """Iterates with the operators as they are."""

    name = "matrix-free"

    @classmethod
    def offered(cls, run: Run) -> Self | None:
        return None if run.problem.is_explicit else cls(run)

    def cost(self, budget: float = math.inf) -> float:
        """Returns the cost of the expected iterations, plus a sketch if the rows are correlated.

        The sketch counts for at most half of the cost of the iterations.
        """
        run, S = self.run, scatter_of(self.run.problem.to_precondition)
        iterating = run.expected_iterations * run.iteration_flops()
        return iterating + (min(sketch_flops(S), iterating / 2) if S and S.is_correlated else 0)

    def enter(self) -> None:
        check_matrices(self.run.problem)
        self.run.use(_first_preconditioner(self.run.problem, self.run.options))
        super().enter()


class Precomputed(Stage):
    """Iterates with formed matrices, in place of passes over the rows."""

    name = "precomputed"

    def cost(self, budget: float = math.inf) -> float:
        run = self.run
        if self.name in run.stages or "conjugate gradients" in run.stages:
            return math.inf
        n_iter = 0 if run.stages else run.expected_iterations
        iteration = run.iteration_flops(formed=True)
        if run.stages and iteration >= run.iteration_flops():
            return math.inf
        return forming_flops(run.problem) + n_iter * iteration

    def enter(self) -> None:
        run = self.run
        run.problem = run.problem.formed()
        check_matrices(run.problem)
        if not run.stages:
            run.use(_first_preconditioner(run.problem, run.options))
        super().enter()


def forming_flops(problem: Problem) -> float:
    """Returns the flops to form those operators that are not arrays yet.

    It is infinite if one of them is no scatter matrix of rows, may not be formed, or would not fit.
    """
    pending = [scatter_of(M) for M in problem.operators if M.unshifted.forming_flops()]
    allowed = [S for S in pending if S and S.may_form]
    if pending and (
        allowed != pending or not resources.matrices_fit(len(pending) + 2, problem.size)
    ):
        return math.inf
    return sum(S.forming_flops() for S in allowed)


def _first_preconditioner(problem: Problem, options: Options) -> Preconditioner:
    """Returns the user's preconditioner, or Davidson's diagonal, or Jacobi's, or none."""
    S = problem.to_precondition
    if options.has_preconditioner:
        return lambda ritz, columns: Directions(options.precondition(ritz.residuals[:, columns]))
    diagonal = S.diagonal() if options.preconditions_itself and not S.is_low_rank else None
    if diagonal is not None:
        a, b = problem.A.diagonal(), problem.B.diagonal()
        if not (problem.has_metric or problem.A.is_low_rank or a is None or b is None):
            return partial(_by_davidsons_diagonal, problem.sign * a, b, np.empty(problem.size))
        if diagonal.min() >= 0 and diagonal.any():
            above_floor = positive(diagonal - S.min_shift, ROUNDING * S.min_shift)
            return partial(_by_diagonal, problem, above_floor)
    return lambda ritz, columns: Directions(ritz.residuals, columns)


def _by_diagonal(problem: Problem, diagonal: Array, ritz: RitzPairs, columns: Array) -> Directions:
    """Returns each residual over the diagonal of S plus its shift: Jacobi's preconditioner."""
    if (shifts := shifts_for(problem, ritz, columns)) is None:
        return Directions(ritz.residuals, columns)
    net = net_shifts(problem.to_precondition.min_shift, shifts)
    return Directions(ritz.residuals, columns, divisors=(diagonal, net, np.zeros(len(net))))


def _by_davidsons_diagonal(
    a: Array, b: Array, work: Array, ritz: RitzPairs, columns: Array
) -> Directions:
    """Returns the residuals over the diagonal of theta I - A + rho B, which is kept positive.

    `a` and `b` are the diagonals of sign * A and B. `work` is overwritten, and the result uses it.
    """
    theta = ritz.theta[columns]
    # The exact inverse would only return the Ritz vector.
    margins = theta - ritz.theta[-1] + MARGIN * ritz.residual_norms[columns] + TINY
    np.subtract(np.multiply(b, ritz.rho, out=work), a, out=work)
    return Directions(ritz.residuals, columns, divisors=(work, theta, margins))
