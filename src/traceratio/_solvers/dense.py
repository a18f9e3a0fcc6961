"""The dense route: Algorithm 1, or the pencil, by LAPACK."""

import itertools
import math

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from .. import _costs, _machine, _threads
from .._core.linalg import mirror_lower
from .._core.projected import DenseProblem
from .._typing import EPS, Array
from .accuracy import Accuracy, accuracy_of
from .monitor import Monitor
from .problem import Problem, Solution, evaluate
from .result import Status
from .search import Search, Sizes
from .wellposed import check_structure, degenerate

# Features are sorted by size, and small eigenvalues protected, if variances differ this much.
_GRADED_RANGE = 1e7


def may_go_dense(problem: Problem) -> bool:
    allowed = all(operator.may_form for operator in problem.operators)
    return allowed and _machine.fits_in_memory(_memory(problem), 0.7)


def dense_cost(problem: Problem) -> float:
    """As in `_costs`, with the forming of the matrices."""
    size, cost = problem.size, sum(operator.form_cost() for operator in problem.operators)
    if _is_low_rank_pencil(problem):
        assert problem.A.factor is not None
        width = problem.A.factor.shape[1]
        solves = _costs.matrix_product(size, width) + 4 * _costs.tall_qr(size, width)
        return cost + _costs.cholesky(size) + solves
    steps = 1 if problem.pencil else 4
    reduction = 4 * _costs.cholesky(size) if problem.has_metric else 0
    return cost + reduction + steps * _costs.leading_eigenpairs(size, 2 * problem.k)


def solve_dense(problem: Problem, monitor: Monitor, rho: float | None) -> Solution:
    """`rho` is an estimate of the optimum, if there is one."""
    if not all(operator.may_form for operator in problem.operators):
        raise ValueError(
            "method='dense' forms p x p matrices, which precompute=False forbids. "
            "Use precompute='auto' or another method."
        )
    _machine.require_memory(
        _memory(problem),
        f"The dense route at p={problem.size:,}",
        "Use method='auto' or method='accelerated', which are matrix-free.",
    )
    if not all(operator.is_explicit for operator in problem.operators):
        if problem.B.opaque:
            monitor.count_copying(problem.size)
        problem = problem.formed()
        check_structure(problem)
    if _is_low_rank_pencil(problem):
        return _low_rank_pencil(problem, monitor)
    newton = _Newton(problem, monitor)
    solution = newton.run(rho)
    if problem.pencil and solution.status is Status.STAGNATED:
        return _inverted_pencil(newton, solution)
    return solution


class _Newton:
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
            self.factor = _cholesky(problem, matrices.pop())
            matrices = [_reduced(matrix, self.factor) for matrix in matrices]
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
        stretch = 1.0 if solution is None else _stretch(solution)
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


def _is_low_rank_pencil(problem: Problem) -> bool:
    factor = problem.A.factor
    narrow = factor is not None and problem.k < factor.shape[1] < problem.size
    return narrow and problem.pencil and problem.sign > 0 and problem.A.is_low_rank


def _low_rank_pencil(problem: Problem, monitor: Monitor) -> Solution:
    """With A = H H' and B = L L', the eigenvectors come from the SVD of the thin L^-1 H."""
    k, matrix = problem.k, problem.B.matrix(writable=True)
    assert problem.A.factor is not None
    norms = [blas.dnrm2(array.ravel("K")) for array in (problem.A.factor, matrix)]
    norms[0] **= 2
    factor = _cholesky(problem, matrix, overwrite=True)
    with _threads.blas_pool(problem.size // 4):
        thin = blas.dtrsm(1.0, factor, problem.A.factor, lower=True)
        left, singular, _ = scipy.linalg.svd(thin, full_matrices=False, lapack_driver="gesvd")
        vectors = blas.dtrsm(1.0, factor, left[:, :k], lower=True, trans_a=True)
    return _judged_pencil(problem, monitor, vectors, singular[k] ** 2, norms)


def _inverted_pencil(first: _Newton, rough: Solution) -> Solution:
    """For wanted eigenvalues that are tiny beside the others, and so were lost in rounding.

    They are the largest by far of the pencil (B, s B - A), where s lies just above them.
    """
    problem, values = first.problem, rough.eigenvalues
    uncertainty = 100 * EPS * blas.dnrm2(first.H.ravel("K"))
    shift = 2 * values[0] - min(values[-1], first.ritz.values[-1]) + uncertainty
    B = problem.B.matrix()
    with _threads.blas_pool(problem.size):
        factor, info = lapack.dpotrf(shift * B - problem.sign * problem.A.matrix(), lower=True)
        if info:
            return rough
        first.ritz.step_from(_reduced(B, factor), None, 0)
    vectors = blas.dtrsm(1.0, factor, first.ritz.vectors[:, : problem.k], lower=True, trans_a=True)
    following = shift - 1 / first.ritz.values[-1] if problem.k < problem.size else -math.inf
    better = _judged_pencil(problem, first.monitor, vectors, following, first.norms)
    return better if better.residual_norm < rough.residual_norm else rough


def _judged_pencil(
    problem: Problem, monitor: Monitor, vectors: Array, next_value: float, norms: list[float]
) -> Solution:
    monitor.count_pass(problem.k)
    solution = evaluate(problem, vectors, problem.images(vectors))
    ritz = DenseProblem(problem.k, problem.k, problem.k)
    ritz.step_from(np.diag(solution.eigenvalues).T, None, 0)
    accuracy = accuracy_of(problem, monitor.options, ritz, norms, _stretch(solution))
    monitor.record(float(solution.eigenvalues.sum()), solution.residual_norm, accuracy.target)
    solution.eigengap = max(float(solution.eigenvalues[-1] - next_value), 0.0)
    solution.resolution = accuracy.resolution
    if solution.residual_norm > accuracy.acceptable:
        solution.status = Status.STAGNATED
    return solution


def _stretch(solution: Solution) -> float:
    return float(np.linalg.norm(solution.vectors, axis=0).max())


def _cholesky(problem: Problem, matrix: Array, overwrite: bool = False) -> Array:
    with _threads.blas_pool(problem.size):
        factor, info = lapack.dpotrf(matrix, lower=True, overwrite_a=overwrite, clean=False)
    if info:
        raise degenerate(problem, problem.names[-1], "has no Cholesky factor")
    return factor


def _reduced(matrix: Array, factor: Array) -> Array:
    """L^-1 matrix L^-T."""
    with _threads.blas_pool(len(matrix)):
        reduced, info = lapack.dsygst(matrix, factor, lower=True)
    if info:
        raise np.linalg.LinAlgError(f"LAPACK's dsygst failed with info={info}.")
    mirror_lower(reduced, 1)
    return reduced


def _memory(problem: Problem) -> float:
    n_matrices = 3 if _is_low_rank_pencil(problem) else 8 if problem.has_metric else 6
    return 8.0 * n_matrices * problem.size**2
