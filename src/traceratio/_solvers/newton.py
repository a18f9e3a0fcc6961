"""Algorithm 1 on whole matrices. A pencil is the case that takes a single step."""

import itertools

import numpy as np
from scipy.linalg import blas, lapack

from .. import _threads
from .._core.linalg import mirror_lower
from .._core.projected import DenseProblem
from .._typing import EPS, Array
from .accuracy import Accuracy, accuracy_of
from .monitor import Monitor
from .problem import Problem, Solution, evaluate
from .result import Status
from .search import Search, Sizes
from .wellposed import degenerate

# Features are sorted by size, and small eigenvalues protected, if variances differ this much.
_GRADED_RANGE = 1e7


class Newton:
    """Works in coordinates where the metric is the identity, or the features fall in size."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        matrices = [operator.matrix() for operator in problem.operators]
        self.norms = [blas.dnrm2(matrix.ravel("K")) for matrix in matrices]
        if problem.sign < 0:
            matrices[0] = -matrices[0]
        self.factor = self.order = None
        variances = matrices[1].diagonal()
        if problem.has_metric:
            self.factor = cholesky(problem, matrices.pop())
            matrices = [reduced(matrix, self.factor) for matrix in matrices]
        elif variances.max() > _GRADED_RANGE * variances.min() and problem.size <= 1000:
            self.order = np.argsort(-variances, kind="stable")
            matrices = [matrix[np.ix_(self.order, self.order)].T for matrix in matrices]
        self.H, self.K = matrices[0], None if problem.pencil else matrices[1]
        count = min(problem.k + 1, problem.size)
        self.ritz = DenseProblem(problem.size, problem.k, count, self.order is not None)

    def run(self, rho: float | None) -> Solution:
        problem, monitor, ritz, k = self.problem, self.monitor, self.ritz, self.problem.k
        rho = self._start(rho)
        for steps in itertools.count():
            self._step(rho)
            solution = self._solution() if problem.has_metric else None
            accuracy = self._accuracy(solution)
            residual = (solution or ritz).residual_norm
            objective = float(ritz.values[:k].sum()) if problem.pencil else ritz.rho
            reason = monitor.record(objective, residual, accuracy.target)
            # Only the first step may go down, from a guess above the optimum.
            settled = (ritz.step if steps else abs(ritz.step)) <= 8 * EPS * abs(rho)
            if settled or reason or residual <= accuracy.target:
                solution = solution or self._solution()
                solution.resolution = accuracy.resolution
                noise = abs(ritz.step) + abs(solution.rho - ritz.rho) if settled else 0
                small = accuracy.admits(solution.residual_norm, noise)
                small = small or (settled and self._is_small_in_standard_units(solution))
                if small and (settled or self._leads(solution)):
                    break
                if settled or reason:
                    solution.status = reason or Status.STAGNATED
                    break
            rho = ritz.rho
        assert solution is not None
        return solution

    def _step(self, rho: float) -> None:
        with _threads.blas_pool(self.problem.size):
            self.ritz.step_from(self.H, self.K, rho)
        self.monitor.count_pass(self.ritz.count)
        if self.K is not None and not self.ritz.denominator > 0:
            raise degenerate(self.problem, "B", "vanishes, to rounding, on the best subspace")

    def _accuracy(self, solution: Solution | None) -> Accuracy:
        stretch = 1.0 if solution is None else solution.stretch
        return accuracy_of(self.problem, self.monitor.options, self.ritz, self.norms, stretch)

    def _is_small_in_standard_units(self, solution: Solution) -> bool:
        """The default rule for graded problems, where rounding in the large features hides it.

        A residual in a feature of variance b costs rho its square divided by b, so such a
        feature may hold a residual that is larger by the square root.
        """
        if self.order is None or self.monitor.options.rtol is not None:
            return False
        V, (AV, BV) = solution.vectors, self.problem.images(solution.vectors)
        variances = self.problem.B.matrix().diagonal() / self.ritz.denominator
        residual = (AV - solution.rho * BV - V * solution.eigenvalues).T / np.sqrt(1 + variances)
        return bool(np.linalg.norm(residual) <= self._accuracy(None).target)

    def _leads(self, solution: Solution) -> bool:
        """Whether the vectors, which were found at the old rho, also lead at the new one."""
        ceiling = self.ritz.next_value  # eigenvalues only fall as rho rises
        if self.ritz.step < 0 and self.K is not None:
            ceiling -= self.ritz.step * blas.dnrm2(self.K.ravel("K"))
        margin = solution.eigenvalues[-1] - ceiling
        return self.monitor.options.rough or margin >= solution.eigengap / 2 > 0

    def _start(self, rho: float | None) -> float:
        if self.K is None:
            return 0.0
        # The ratio of the whole traces is a lower bound, and so is that of any v0.
        bound = float(self.H.trace() / self.K.trace())
        if rho is None and (v0 := self.monitor.options.v0) is not None:
            width = min(max(v0.shape[1], self.problem.k), self.problem.size)
            search = Search(self.problem, Sizes(width, width, 1, self.problem.k), self.monitor)
            search.expand(v0, at_least=self.problem.k)
            search.extract()
            rho = search.rho
        return bound if rho is None else max(rho, bound)

    def _solution(self) -> Solution:
        vectors = self._original(self.ritz.vectors[:, : self.problem.k])
        solution = evaluate(self.problem, vectors, self.problem.images(vectors))
        if self.ritz.count > self.problem.k:
            values = self.ritz.values
            solution.eigengap = max(float(values[-2] - values[-1]), 0.0)
        return solution

    def _original(self, vectors: Array) -> Array:
        if self.factor is not None:
            return blas.dtrsm(1.0, self.factor, vectors, lower=True, trans_a=True)
        return vectors if self.order is None else vectors[np.argsort(self.order)]


def cholesky(problem: Problem, matrix: Array, overwrite: bool = False) -> Array:
    with _threads.blas_pool(problem.size):
        factor, info = lapack.dpotrf(matrix, lower=True, overwrite_a=overwrite, clean=False)
    if info:
        raise degenerate(problem, problem.names[-1], "has no Cholesky factor")
    return factor


def reduced(matrix: Array, factor: Array) -> Array:
    """L^-1 matrix L^-T."""
    with _threads.blas_pool(len(matrix)):
        reduced, info = lapack.dsygst(matrix, factor, lower=True)
    if info:
        raise np.linalg.LinAlgError(f"LAPACK's dsygst failed with info={info}.")
    mirror_lower(reduced)
    return reduced
