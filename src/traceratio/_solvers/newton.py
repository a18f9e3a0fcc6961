"""The trace ratio on whole matrices: Algorithm 1 of the paper, with LAPACK for its line 6.

Let f(rho) be the sum of the k largest eigenvalues of A - rho B, and V their eigenvectors. The
optimal ratio is the root of f, which is convex and has the slope -tr(V'BV). So Newton's step is rho
<- tr(V'AV) / tr(V'BV), and from the second step on it rises to the root.
"""

import math

import numpy as np

from .._core.subspace.projected import DenseProblem
from .._linalg import WIDE_VARIANCE_RATIO, frobenius
from .._linalg.factorisations import solve_triangular, standard_form
from .._problem.checks import check_matrices, degenerate, metric_factor
from .._problem.iterate import ROUNDING, Iterate, Tolerance, evaluate, longest_column, tolerance_of
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Status
from .._runtime import threads
from .generalised import pairs_again
from .rounding import is_exact_to_rounding, weighted_residual_norm
from .search_space import best_ratio

# Up to this size, graded features are sorted, and their small eigenvalues kept by QR iteration.
_LARGEST_GRADED = 1000
# How far above rho the steps of `_past_stalls` start, relative to |rho|: first coarse, then fine.
_OVERSHOOTS = (1e-2, 1e-10)


def solve_trace_ratio(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves an explicit trace ratio problem that excludes no direction."""
    check_matrices(problem)
    if problem.k == problem.size and not problem.has_metric:
        return _whole_space(problem, options, monitor)
    rho = options.rho0
    if rho is None and options.v0 is not None:
        rho = best_ratio(problem, options.v0, options, monitor)
    return _Newton(problem, options, monitor).run(rho)


class _Newton:
    """Newton's method on rho, in coordinates where the metric is I or the features fall in size."""

    def __init__(self, problem: Problem, options: Options, monitor: Monitor) -> None:
        self.problem, self.options, self.monitor = problem, options, monitor
        A, B = problem.A.as_matrix(), problem.B.as_matrix()
        self.norms = [frobenius(A), frobenius(B)]
        self.H, self.K = A if problem.sign > 0 else -A, B
        self.factor = self.order = None
        variances = B.diagonal()
        if problem.C is not None:
            metric = problem.C.as_matrix(writable=True)
            self.norms.append(frobenius(metric))
            self.factor = metric_factor(problem, metric)
            self.H, self.K = standard_form(self.H, self.factor), standard_form(B, self.factor)
        elif (
            variances.max() > WIDE_VARIANCE_RATIO * variances.min()
            and problem.size <= _LARGEST_GRADED
        ):
            self.order = np.argsort(-variances, kind="stable")
            self.H, self.K = (M[np.ix_(self.order, self.order)].T for M in (self.H, B))
        count = min(problem.k + 1, problem.size)
        self.ritz = DenseProblem(problem.size, problem.k, count, self.order is not None)

    def run(self, guess: float | None) -> Iterate:
        """Returns the solution by Algorithm 1, from `guess` at rho if there is one.

        The arithmetic of its lines 6 and 7 is in `_core/subspace/projected.pyx`.
        """
        # Lines 1 to 4, with the whole space for the random one. Its ratio is a lower bound.
        bound = float(self.H.trace() / self.K.trace())
        rho = bound if guess is None else max(guess, bound)
        if self.order is not None:
            rho = self._past_stalls(bound)
        n_steps = 0
        try:
            while True:  # line 5
                self._step(rho)  # lines 6 and 7
                n_steps += 1
                if solution := self._check(rho, is_first=n_steps == 1):  # line 8
                    return solution
                rho = self.ritz.rho
        except KeyboardInterrupt as interrupt:
            self.monitor.defer(interrupt, has_iterate=n_steps > 0)
            return self._solution().unconverged(Status.STOPPED)

    def _check(self, old_rho: float, is_first: bool) -> Iterate | None:
        """Returns the solution if the run is over."""
        ritz, solution = self.ritz, None if self.factor is None else self._solution()
        tolerance = self._tolerance(1.0 if solution is None else longest_column(solution.vectors))
        residual = (solution or ritz).residual_norm
        reason = self.monitor.record(ritz.rho, residual, tolerance.requested)
        # Only the first step may go down, from a guess above the optimum.
        is_settled = (abs(ritz.step) if is_first else ritz.step) <= ROUNDING * abs(old_rho)
        if not (is_settled or reason or residual <= tolerance.requested):
            return None
        solution = (solution or self._solution())._replace(tolerance=tolerance)
        if is_settled:
            noise = abs(ritz.step) + abs(solution.rho - ritz.rho)
            if self._is_small(solution, noise):
                return solution
            solution = self._by_shift_invert(solution)
            return solution if self._is_small(solution, noise) else solution.unconverged(reason)
        if tolerance.admits(solution.residual_norm) and self._leads(solution):
            return solution
        return solution.unconverged(reason) if reason else None

    def _past_stalls(self, rho: float) -> float:
        """Returns a ratio just below the optimum, from the lower bound `rho`.

        A vector of huge variance can hold rho near that vector's ratio, where Newton's steps are
        too small to see. So each step starts a little above rho. If it ends no higher than it
        started, its start bounds the optimum from above.
        """
        for overshoot in _OVERSHOOTS:
            is_bounded = False
            while not is_bounded:
                above = rho + overshoot * abs(rho)
                self._step(above)
                is_bounded, rho = not self.ritz.rho > above, max(rho, self.ritz.rho)
        return rho

    def _step(self, rho: float) -> None:
        """Takes one Newton step from rho, and leaves the eigenpairs and the new rho in `ritz`."""
        with threads.blas_pool(self.problem.size):
            self.ritz.step_from(self.H, self.K, rho)
        self.monitor.count_pass(self.ritz.count)
        if not self.ritz.denominator > 0:
            raise degenerate(self.problem, "B", "vanishes, to rounding, on the best subspace")

    def _tolerance(self, longest: float) -> Tolerance:
        """Returns the tolerance at the last step, whose longest vector has this norm."""
        scales = self.ritz.numerator_norm, self.ritz.denominator_norm, self.ritz.rho
        return tolerance_of(self.problem, self.options, self.norms, longest, *scales)

    def _is_small(self, solution: Iterate, noise_in_rho: float) -> bool:
        """Whether the residual counts as converged, now that rho has settled.

        By default each feature counts in its own units.
        """
        problem, V = self.problem, solution.vectors
        if solution.tolerance.admits(solution.residual_norm, noise_in_rho):
            return True
        if self.options.rtol is not None:
            return False
        if self.order is not None:
            AV, BV = problem.images(V)
            residuals = AV - solution.rho * BV - V * solution.eigenvalues
            weighted_norm = weighted_residual_norm(problem, residuals, self.ritz.denominator)
            if weighted_norm <= solution.tolerance.requested:
                return True
        return is_exact_to_rounding(problem, solution, noise_in_rho)

    def _by_shift_invert(self, solution: Iterate) -> Iterate:
        """Returns the solution, or its repair by shift-and-invert if that has less residual.

        The repair removes the errors that the standard form of an ill-conditioned metric brings.
        """
        problem = self.problem
        if problem.C is None:
            return solution
        M = problem.sign * problem.A.as_matrix() - solution.rho * problem.B.as_matrix()
        if not (pairs := pairs_again(M, problem.C.as_matrix(), self.ritz.values)):
            return solution
        V = pairs[1][:, : problem.k]
        self.monitor.count_pass(problem.k)
        improved = evaluate(problem, V, problem.images(V)).in_place_of(solution)
        return min(solution, improved, key=lambda candidate: candidate.residual_norm)

    def _leads(self, solution: Iterate) -> bool:
        """Whether the vectors, which were found at the old rho, also lead at the new one."""
        ceiling = self.ritz.next_value  # eigenvalues only fall as rho rises
        if self.ritz.step < 0:
            ceiling -= self.ritz.step * frobenius(self.K)
        margin = solution.eigenvalues[-1] - ceiling
        return self.options.loose or margin >= solution.eigengap / 2 > 0

    def _solution(self) -> Iterate:
        """Returns the last step's vectors as an iterate, in the problem's own coordinates."""
        k, values = self.problem.k, self.ritz.values
        vectors = self.ritz.vectors[:, :k]
        if self.factor is not None:
            vectors = solve_triangular(self.factor, vectors, transpose=True)
        elif self.order is not None:
            vectors = vectors[np.argsort(self.order)]
        gap = max(float(values[k - 1] - values[k]), 0.0) if len(values) > k else math.inf
        return evaluate(self.problem, vectors, self.problem.images(vectors))._replace(eigengap=gap)


def _whole_space(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Returns the solution for k = p, where only the canonical basis is left to find."""
    A, B = problem.sign * problem.A.as_matrix(), problem.B.as_matrix()
    solution = evaluate(problem, np.eye(problem.size, order="F"), [A, B])
    norms = frobenius(A), frobenius(B)
    tolerance = tolerance_of(problem, options, norms, 1.0, *norms, solution.rho)
    monitor.count_pass(problem.k)
    reason = monitor.record(solution.rho, solution.residual_norm, tolerance.requested)
    return solution if tolerance.admits(solution.residual_norm) else solution.unconverged(reason)
