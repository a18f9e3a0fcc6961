"""Algorithm 1 on whole matrices."""

import math

import numpy as np
from scipy.linalg import blas

from ... import _threads
from ..._core.projected import DenseProblem
from ..._linalg import EPS, frobenius, standard_form
from ..accuracy import Accuracy, accuracy_of
from ..coordinates import GRADED_RANGE
from ..monitor import Monitor
from ..options import Options
from ..problem import Problem
from ..solution import Solution, evaluate, longest_column
from ..wellposed import degenerate, metric_factor
from .pencils import inverted_pairs
from .rounding import is_exact_to_rounding, standard_norm

# Up to this size, graded features are sorted, and their small eigenvalues kept by QR iteration.
_LARGEST_GRADED = 1000
# Relative to rho: the first gets out of a stall in a few steps, and the second out of any.
_OVERSHOOTS = (1e-2, 1e-10)


def whole_space(problem: Problem, options: Options, monitor: Monitor) -> Solution:
    """With k = p there is no subspace to find, only its canonical basis."""
    A, B = problem.sign * problem.A.matrix(), problem.B.matrix()
    solution = evaluate(problem, np.eye(problem.size, order="F"), [A, B])
    norms = frobenius(A), frobenius(B)
    accuracy = accuracy_of(problem, options, norms, 1.0, *norms, solution.rho)
    monitor.count_pass(problem.k)
    reason = monitor.record(solution.rho, solution.residual_norm, accuracy.target)
    return solution if accuracy.admits(solution.residual_norm) else solution.unconverged(reason)


class Newton:
    """Works in coordinates where the metric is the identity, or the features fall in size."""

    def __init__(self, problem: Problem, options: Options, monitor: Monitor) -> None:
        self.problem, self.options, self.monitor = problem, options, monitor
        A, B = problem.A.matrix(), problem.B.matrix()
        self.norms = [frobenius(A), frobenius(B)]
        self.H, self.K = A if problem.sign > 0 else -A, B
        self.factor = self.order = None
        variances = B.diagonal()
        if problem.C is not None:
            metric = problem.C.matrix(writable=True)
            self.norms.append(frobenius(metric))
            self.factor = metric_factor(problem, metric)
            self.H, self.K = standard_form(self.H, self.factor), standard_form(B, self.factor)
        elif variances.max() > GRADED_RANGE * variances.min() and problem.size <= _LARGEST_GRADED:
            self.order = np.argsort(-variances, kind="stable")
            self.H, self.K = (M[np.ix_(self.order, self.order)].T for M in (self.H, B))
        count = min(problem.k + 1, problem.size)
        self.ritz = DenseProblem(problem.size, problem.k, count, self.order is not None)

    def run(self, guess: float | None) -> Solution:
        ritz, bound = self.ritz, float(self.H.trace() / self.K.trace())
        rho = bound if guess is None else max(guess, bound)  # any subspace bounds it from below
        if self.order is not None:
            rho = self._past_stalls(bound)
        is_first = True
        while True:
            self._step(rho)
            solution = None if self.factor is None else self._solution()
            accuracy = self._accuracy(1.0 if solution is None else longest_column(solution.vectors))
            residual = (solution or ritz).residual_norm
            reason = self.monitor.record(ritz.rho, residual, accuracy.target)
            # Only the first step may go down, from a guess above the optimum.
            settled = (abs(ritz.step) if is_first else ritz.step) <= 8 * EPS * abs(rho)
            if settled or reason or residual <= accuracy.target:
                solution = (solution or self._solution())._replace(accuracy=accuracy)
                noise = abs(ritz.step) + abs(solution.rho - ritz.rho)
                if settled and not self._is_small(solution, noise):
                    solution = self._mended(solution)
                    return (
                        solution
                        if self._is_small(solution, noise)
                        else solution.unconverged(reason)
                    )
                if settled or (accuracy.admits(solution.residual_norm) and self._leads(solution)):
                    return solution
                if reason:
                    return solution.unconverged(reason)
            rho, is_first = ritz.rho, False

    def _past_stalls(self, rho: float) -> float:
        """A ratio just below the optimum.

        One vector of huge variance holds the ratio at its own, in steps too small to see, unless
        each step starts a little above it. A step that then gains nothing bounds the optimum.
        """
        for overshoot in _OVERSHOOTS:
            is_bounded = False
            while not is_bounded:
                above = rho + overshoot * abs(rho)
                self._step(above)
                is_bounded, rho = not self.ritz.rho > above, max(rho, self.ritz.rho)
        return rho

    def _step(self, rho: float) -> None:
        with _threads.blas_pool(self.problem.size):
            self.ritz.step_from(self.H, self.K, rho)
        self.monitor.count_pass(self.ritz.count)
        if not self.ritz.denominator > 0:
            raise degenerate(self.problem, "B", "vanishes, to rounding, on the best subspace")

    def _accuracy(self, stretch: float) -> Accuracy:
        scales = self.ritz.numerator_norm, self.ritz.denominator_norm, self.ritz.rho
        return accuracy_of(self.problem, self.options, self.norms, stretch, *scales)

    def _is_small(self, solution: Solution, noise_in_rho: float) -> bool:
        """The residual, once rho has settled. By default each feature counts in its own units."""
        problem, V = self.problem, solution.vectors
        if solution.accuracy.admits(solution.residual_norm, noise_in_rho):
            return True
        if self.options.rtol is not None:
            return False
        if self.order is not None:
            AV, BV = problem.images(V)
            residuals = AV - solution.rho * BV - V * solution.eigenvalues
            if standard_norm(problem, residuals, self.ritz.denominator) <= solution.accuracy.target:
                return True
        return is_exact_to_rounding(problem, solution, noise_in_rho)

    def _mended(self, solution: Solution) -> Solution:
        """Without the errors that the standard form of an ill-conditioned metric brings."""
        problem = self.problem
        if problem.C is None:
            return solution
        M = problem.sign * problem.A.matrix() - solution.rho * problem.B.matrix()
        if not (pairs := inverted_pairs(M, problem.C.matrix(), self.ritz.values)):
            return solution
        V = pairs[1][:, : problem.k]
        self.monitor.count_pass(problem.k)
        mended = evaluate(problem, V, problem.images(V)).in_place_of(solution)
        return min(solution, mended, key=lambda candidate: candidate.residual_norm)

    def _leads(self, solution: Solution) -> bool:
        """Whether the vectors, which were found at the old rho, also lead at the new one."""
        ceiling = self.ritz.next_value  # eigenvalues only fall as rho rises
        if self.ritz.step < 0:
            ceiling -= self.ritz.step * frobenius(self.K)
        margin = solution.eigenvalues[-1] - ceiling
        return self.options.loose or margin >= solution.eigengap / 2 > 0

    def _solution(self) -> Solution:
        k, values = self.problem.k, self.ritz.values
        vectors = self.ritz.vectors[:, :k]
        if self.factor is not None:
            vectors = blas.dtrsm(1.0, self.factor, vectors, lower=True, trans_a=True)
        elif self.order is not None:
            vectors = vectors[np.argsort(self.order)]
        gap = max(float(values[k - 1] - values[k]), 0.0) if len(values) > k else math.inf
        return evaluate(self.problem, vectors, self.problem.images(vectors))._replace(eigengap=gap)
