"""The stage "factorised" for sparse matrices: their factors L D L' are the preconditioner.

Davidson's correction solves (theta N - A + rho B) t = r; see `sparse_sum.py`. With one fixed sigma
in place of theta, the corrections span the Krylov space of the shift-and-invert method, which
converges fast if sigma lies just above the eigenvalues that are sought. Two matrices are tried:

1. The operator to precondition, alone. It is right wherever the optimum lies at the bottom of a
   semidefinite matrix, as on a graph or a mesh, and the other operators may have any form.
2. The whole matrix, with sigma above the first unconverged Ritz value by its residual. It needs all
   operators sparse, and is tried again, nearer, whenever the run is still slow.

A sigma below some eigenvalue that has not been found would draw the search away from it. The
factors count the eigenvalues above sigma, and are discarded if there are too many.
"""

import math
from typing import Any, Self

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from .._core.sparse.ldl import Factor
from .._linalg import EPS, Array
from .._linalg.sparse_factor import Elimination, Fill, SparseSum
from .._operators.operator import Operator
from .._problem.options import SHORT_RUN
from .._runtime import threads
from .._runtime.threads import matmul
from .._solvers.ritz import Directions, RitzPairs
from .shifts import positive
from .sparse_sum import shifted, sparse_matrices
from .stage import Run, Stage

# This share of its diagonal exceeds the rounding errors in the pivots of a semidefinite matrix.
_LIFT = 64 * EPS
# Costs in flops: ordering, per entry of the matrix; factorising, per entry of the factor and per
# multiplication; and solving for eight vectors, per entry of the factor.
_ORDERING_FLOPS, _ENTRY_FLOPS, _UPDATE_FLOPS, _SOLVING_FLOPS = 10_000, 1200, 1.5, 150


class SparseFactor(Stage):
    """The sparse factorisations that a run may step up to, one after another."""

    name = "factorised"

    def __init__(self, run: Run, alone: Any, matrices: list[Any]) -> None:
        self.run, self._alone, self._matrices = run, alone, matrices
        self._plan: Plan | None = None
        self._earlier: Plan | None = None
        self._n_tries = self._n_too_low = 0

    @classmethod
    def offered(cls, run: Run) -> Self | None:
        if not run.options.preconditions_itself:
            return None
        S, matrices = run.problem.to_precondition, sparse_matrices(run.problem)
        alone = None if S.is_diagonal else S.as_sparse()
        alone = alone if alone is not None and alone.diagonal().min() >= 0 else None
        return cls(run, alone, matrices) if matrices or alone is not None else None

    def cost(self, budget: float = math.inf) -> float:
        """Returns the cost of a factorisation and a short run, doubled for each earlier attempt.

        The doubling bounds the waste where no factorisation helps.
        """
        run, factor = self.run, 2**self._n_tries
        matrices = self._matrices if self._alone is None else [self._alone]
        if not matrices:
            return math.inf
        short_run = SHORT_RUN * run.n_rounds * run.iteration_flops()
        least = factor * (short_run + _ORDERING_FLOPS * max(matrix.nnz for matrix in matrices))
        if run.ritz is None and (least > budget or self._alone is None):  # sigma needs Ritz values
            return math.inf
        if least > budget:
            return least
        self._plan = self._plan or Plan(matrices, self._earlier)
        return factor * (short_run + self._plan.flops(run, budget / factor - short_run))

    def enter(self) -> None:
        """Factorises, and keeps the old preconditioner if that fails or sigma proves too low."""
        run, plan, ritz, problem = self.run, self._plan, self.run.ritz, self.run.problem
        run.spent, n_above, factor, is_shifted = 0, 0, None, self._alone is None
        self._n_tries += 1
        if plan and self._alone is not None:
            factor = plan.lifted_factor(problem.to_precondition)
            self._alone, self._plan, self._earlier = None, None, plan
        elif plan and ritz:
            sigma = self._sigma(ritz)
            n_above = int(np.count_nonzero(ritz.theta > sigma))
            factor = plan.elimination.factorise(*shifted(problem, plan.parts, sigma, ritz.rho))
        if plan is None or factor is None:
            return
        inverse = Inverse(factor, problem.excluded)
        if inverse.n_negative > n_above:
            self._n_too_low += is_shifted
            return
        flops = _solving_flops(plan.elimination.fill, run.sizes.block)
        run.use(lambda ritz, columns: Directions(inverse.times(ritz.residuals, columns)), flops)
        if self.name not in run.stages:
            super().enter()

    def _sigma(self, ritz: RitzPairs) -> float:
        """Returns a value above the first unconverged Ritz value, and farther after a failure."""
        is_open = ritz.residual_norms > ritz.tolerance.acceptable / math.sqrt(ritz.k)
        first = int(is_open.argmax())
        error = max(ritz.residual_norms[first], ritz.tolerance.rounding_level) * ritz.lengths[first]
        return float(ritz.theta[first] + 10**self._n_too_low * error)


class Plan:
    """The pattern of a sum of sparse matrices, and the order in which to eliminate its rows."""

    def __init__(self, matrices: list[Any], earlier: "Plan | None" = None) -> None:
        """It keeps the order of an `earlier` plan with the same pattern."""
        self.parts = SparseSum(matrices)
        self.elimination: Elimination = Elimination(self.parts.pattern)
        if earlier and np.array_equal(earlier.parts.pattern.indices, self.parts.pattern.indices):
            self.elimination = earlier.elimination

    def flops(self, run: Run, budget: float) -> float:
        """Returns the cost of a factor and of a short run's solves, or infinity if it does not fit.

        The rows are ordered only if a guess at that cost is within the budget.
        """
        ordering = _ORDERING_FLOPS * self.parts.pattern.nnz
        for estimate in ("guess", "fill"):
            fill: Fill = getattr(self.elimination, estimate)
            flops = _ENTRY_FLOPS * fill.n_entries + _UPDATE_FLOPS * fill.n_updates
            flops += SHORT_RUN * run.n_rounds * _solving_flops(fill, run.sizes.block)
            flops += ordering if estimate == "guess" else 0
            if flops > budget:
                break
            if not run.has_memory_for(fill.n_bytes + 24 * self.parts.pattern.nnz):
                return math.inf
        return flops

    def lifted_factor(self, S: Operator) -> Factor | None:
        """Returns the factors of the plan's one matrix, whose diagonal is raised beyond rounding.

        Each entry is raised by a share of itself, so a few huge entries do not swamp the others.
        """
        values, diagonal = self.parts.combination([1.0])
        share = max(_LIFT, 8 * S.precision)
        return self.elimination.factorise(values, diagonal + share * positive(diagonal))


class Inverse:
    """The inverse of a factorised M among the vectors orthogonal to Y.

    With W = M^-1 Y, it is M^-1 - W (Y'W)^-1 W'. It has as many negative eigenvalues as M has, less
    those of Y'W.
    """

    def __init__(self, factor: Factor, Y: Array | None) -> None:
        self._factor, self._Y, self.n_negative = factor, Y, factor.n_negative
        if Y is not None:
            W = factor.solve(Y, np.arange(Y.shape[1], dtype=np.intp), threads.count())
            values, axes = scipy.linalg.eigh(matmul(Y.T, W))
            self._weights = matmul(W, (axes / np.where(values != 0, values, np.inf)) @ axes.T)
            self.n_negative -= int(np.count_nonzero(values < 0))

    def times(self, block: Array, columns: Array) -> Array:
        """Returns its product with these columns of the block."""
        solution = self._factor.solve(block, columns, threads.count())
        if self._Y is None or not len(columns):
            return solution
        overlaps = matmul(self._Y.T, solution)
        return blas.dgemm(-1.0, self._weights, overlaps, 1.0, solution, overwrite_c=True)


def _solving_flops(fill: Fill, width: int) -> float:
    """Returns the cost of solving for a block of this width."""
    return _SOLVING_FLOPS * fill.n_entries * math.ceil(width / 8)
