"""The stage "sketched": a diagonal plus a low-rank part, fitted to a sample of the rows."""

import math
from typing import Self

import numpy as np
import scipy.linalg

from .._linalg import Array
from .._operators.operator import Operator
from .._operators.row_scatter import RowScatter, scatter_of
from .._operators.sketch import sketch, sketch_flops
from .._problem.options import USUAL_RUN
from .._runtime.threads import matmul
from .shifts import MARGIN, FactorsByShift, factorable_diagonal, with_shifts
from .stage import Run, Stage

# A factorisation serves the shifts within a factor `_REACH` of its own. `_MOST_FACTORS` are kept.
_REACH, _MOST_FACTORS = 3, 8


class Sketched(Stage):
    """Preconditions correlated rows. A sketch of uncorrelated ones would only model their noise."""

    name = "sketched"

    def __init__(self, run: Run, S: RowScatter, diagonal: Array) -> None:
        self.run, self._S, self._diagonal = run, S, diagonal

    @classmethod
    def offered(cls, run: Run) -> Self | None:
        S = scatter_of(run.problem.to_precondition)
        diagonal = factorable_diagonal(run) if S and S.is_correlated else None
        return None if S is None or diagonal is None else cls(run, S, diagonal)

    def cost(self, budget: float = math.inf) -> float:
        if self.run.stages[-1] != "matrix-free":
            return math.inf
        return sketch_flops(self._S) + USUAL_RUN / 2 * self.run.iteration_flops()

    def enter(self) -> None:
        problem = self.run.problem
        self.run.use(
            with_shifts(problem, _Sketch(problem.to_precondition, self._S, self._diagonal))
        )
        super().enter()


class _Sketch(FactorsByShift):
    """Solves with D + L L', where L is the sketch and the diagonal D is what that misses."""

    def __init__(self, S: Operator, rows: RowScatter, diagonal: Array) -> None:
        super().__init__(S, diagonal, _REACH, _MOST_FACTORS)
        self.factor, missed = sketch(rows, diagonal)
        self.rest = missed * diagonal + self.uneven_shift
        self.least_shift = MARGIN * float(self.rest.min())

    def factorise(self, shift: float) -> tuple[Array, Array]:
        """Returns the diagonal D, and the Cholesky factor of I + L' D^-1 L for the sketch L."""
        diagonal = (self.rest + shift)[:, None]
        capacitance = matmul(self.factor.T, self.factor / diagonal)
        capacitance += np.eye(len(capacitance))
        return diagonal, np.linalg.cholesky(capacitance).copy(order="F")

    def solve(self, factors: tuple[Array, Array], block: Array) -> Array:
        """Returns (D + L L')^-1 block, by Woodbury's identity."""
        diagonal, triangle = factors
        overlap = matmul(self.factor.T, block / diagonal)
        weights = scipy.linalg.cho_solve((triangle, True), overlap, check_finite=False)
        return (block - matmul(self.factor, weights)) / diagonal
