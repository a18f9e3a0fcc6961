"""The stage "factorised" for an array: a Cholesky factor is the preconditioner."""

import math
from typing import Self

import numpy as np

from .._linalg import EPS32, Array, rank_cut
from .._linalg.factorisations import JITTER, Cholesky
from .._operators.operator import Operator
from .._problem.options import SHORT_RUN
from .._runtime import resources
from .costs import cholesky_flops
from .matrix_free import Precomputed, forming_flops
from .shifts import FactorsByShift, factorable_diagonal, with_shifts
from .stage import Run, Stage

# A factor serves the shifts within this factor of its own.
_REACH = 12


class CholeskyFactor(Stage):
    """Forms the operators if need be, and factorises the one to precondition."""

    name = "factorised"

    def __init__(self, run: Run, diagonal: Array) -> None:
        self.run, self._diagonal = run, diagonal

    @classmethod
    def offered(cls, run: Run) -> Self | None:
        return None if (diagonal := factorable_diagonal(run)) is None else cls(run, diagonal)

    def cost(self, budget: float = math.inf) -> float:
        """Fisher's problem needs one factor, and the trace ratio's shifts need two or more."""
        run, problem = self.run, self.run.problem
        flops = (1 if problem.is_fisher else 2) * cholesky_flops(problem.size)
        flops += SHORT_RUN * run.iteration_flops(formed=True)
        if self.name in run.stages or (
            flops <= budget and not resources.matrices_fit(2, problem.size)
        ):
            return math.inf
        return flops + (0 if problem.to_precondition.is_explicit else forming_flops(problem))

    def enter(self) -> None:
        run = self.run
        if not run.problem.to_precondition.is_explicit:
            Precomputed(run).enter()
        run.use(with_shifts(run.problem, _Factors(run.problem.to_precondition, self._diagonal)))
        super().enter()


class _Factors(FactorsByShift):
    """One Cholesky factor of the formed matrix, replaced once it serves no shift in use.

    Each shift is raised by `rank_cut` times the diagonal, so that a singular matrix has a factor.
    """

    def __init__(self, S: Operator, diagonal: Array) -> None:
        super().__init__(S, diagonal, _REACH, most=1)
        self.least_shift = JITTER * float(diagonal.min())

    def factorise(self, shift: float) -> Cholesky | None:
        matrix, size = self.S.unshifted.formed.matrix, self.S.size
        added = shift + self.uneven_shift + rank_cut(size) * self.diagonal
        suits_float32 = np.min(added / self.diagonal) > EPS32 * size
        single = Cholesky.in_single(matrix, added) if suits_float32 else None
        return single or Cholesky.in_double(matrix, added)

    def solve(self, factors: Cholesky | None, block: Array) -> Array:
        return block if factors is None else factors.solve(block)  # A may be indefinite
