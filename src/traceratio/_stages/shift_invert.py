"""Preconditions a problem of sparse matrices with a sparse factorisation.

Davidson's correction solves (theta N - A + rho B) t = r, where N is the metric or the identity. For
Fisher's problem, N is B and rho is 0. With one fixed sigma in place of theta, the corrections span
the Krylov space of the shift-and-invert method, which converges fast if sigma lies just above the
eigenvalues that are sought. Two matrices are tried, in this order:

1. The operator to precondition, alone. It is right wherever the optimum lies at the bottom of a
   semidefinite matrix, as on a graph or a mesh, and the other operators may have any form.
2. The whole matrix, with sigma above the first unconverged Ritz value by its residual. It needs all
   operators sparse, and is tried again, nearer, whenever the run is still slow.

A sigma below some eigenvalue that has not been found would draw the search away from it. The
factors count the eigenvalues above sigma, and are discarded if there are too many.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._linalg import Array
from .._linalg.factorisations import JITTER
from .._linalg.sparse_factor import Elimination, SparseFactor
from .._problem.problem import Problem
from .._runtime.threads import matmul
from .._solvers.search_space import RitzPairs
from . import costs


class ShiftInvert:
    """The sparse factorisations that a run may step up to, one after another."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        S = problem.to_precondition.as_sparse()
        is_promising = S is not None and S.nnz > problem.size and S.diagonal().min() >= 0
        self._alone = S if is_promising else None
        self._elimination: Elimination | None = None
        self._is_planned = False
        self._n_shifts = self._n_too_low = 0
        self.solve_flops = 0.0
        """The cost of solving for one vector with the factors in use, if there are any."""

    def flops(self, width: int, budget: float) -> float:
        """Returns the cost of the next factorisation, and of a short run's solves with it.

        It is infinite if there is none, or if a cheaper estimate already exceeds the budget. It
        doubles with each sigma tried, which bounds the waste where none helps.
        """
        parts = self._problem.sparse_matrices if self._alone is None else [self._alone]
        if not parts:
            return math.inf
        budget /= 2**self._n_shifts
        if not self._is_planned:
            if budget < costs.ordering_flops(max(part.nnz for part in parts)):
                return math.inf
            self._plan(parts)
        assert self._elimination is not None
        return 2**self._n_shifts * costs.sparse_factor_flops(self._elimination, width, budget)

    def factorise(self, ritz: RitzPairs) -> Callable[[Array], Array] | None:
        """Returns the function that solves with the next matrix, or None if that failed."""
        assert self._elimination is not None
        if self._alone is not None:
            matrix, n_above = self._regularised(self._alone), 0
            self._alone, self._is_planned = None, False
        else:
            sigma = self._sigma(ritz)
            matrix = self._problem.shifted_sparse(sigma, ritz.rho)
            n_above = int(np.count_nonzero(ritz.theta > sigma))
            self._n_shifts += 1
        if (factor := self._elimination.factorise(matrix)) is None:
            return None
        solve, n_negative = _on_complement(factor, self._problem.excluded)
        if n_negative > n_above:
            self._n_too_low += self._n_shifts > 0
            return None
        self.solve_flops = costs.sparse_solve_flops(self._elimination.fill)
        return solve

    def _plan(self, parts: list[Any]) -> None:
        """Sets the elimination for a sum of these matrices, and keeps one that still serves."""
        pattern = sum(map(abs, parts), scipy.sparse.eye_array(self._problem.size, format="csr"))
        if self._elimination is None or pattern.nnz > self._elimination.pattern.nnz:
            self._elimination = Elimination(pattern)
        self._is_planned = True

    def _regularised(self, S: Any) -> Any:
        """Returns S plus a multiple of N's diagonal that just exceeds S's rounding errors."""
        problem = self._problem
        units = problem.operators[-1].diagonal() if problem.has_metric else None
        if units is None or not units.min() > 0:
            units = np.ones(problem.size)
        levels = S.diagonal() / units
        added = max(JITTER * levels.max(), problem.to_precondition.noise(levels).max())
        return S + scipy.sparse.diags_array(added * units, format="csr")

    def _sigma(self, ritz: RitzPairs) -> float:
        """Returns a value above the first unconverged Ritz value, and farther after a failure."""
        is_open = ritz.residual_norms > ritz.tolerance.acceptable / math.sqrt(ritz.k)
        first = int(is_open.argmax())
        error = max(ritz.residual_norms[first], ritz.tolerance.rounding_level) * ritz.lengths[first]
        return float(ritz.theta[first] + 10**self._n_too_low * error)


def _on_complement(factor: SparseFactor, Y: Array | None) -> tuple[Callable[[Array], Array], int]:
    """Returns the inverse of M among the vectors orthogonal to Y, and its negative eigenvalues.

    With W = M^-1 Y, that inverse is M^-1 - W (Y'W)^-1 W'. It has as many negative eigenvalues as M
    has, less those of Y'W.
    """
    if Y is None:
        return factor.solve, factor.n_negative
    W = factor.solve(Y)
    values, axes = scipy.linalg.eigh(matmul(Y.T, W))
    weights = matmul(W, (axes / np.where(values != 0, values, np.inf)) @ axes.T)

    def solve(block: Array) -> Array:
        solution = factor.solve(block)
        return np.subtract(solution, matmul(weights, matmul(Y.T, solution)), out=solution)

    return solve, factor.n_negative - int(np.count_nonzero(values < 0))
