"""Direct methods on whole matrices: Algorithm 1 of the paper, and LAPACK for Fisher's pencil."""

import math

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from ..._core.canonical import fix_signs, pencil_residual
from ..._core.eigen import leading_eigenpairs
from ..._core.projected import DenseProblem
from ..._linalg import EPS, Array, frobenius
from ..._linalg.factorisations import cholesky, solve_triangular, standard_form
from ..._operators.user_input import not_finite
from ..._runtime import threads
from ..._runtime.threads import matmul
from ..checks import check_matrices, degenerate, metric_factor
from ..coordinates import WIDE_VARIANCE_RATIO
from ..iterate import ROUNDING, Iterate, Tolerance, evaluate, longest_column, tolerance_of
from ..iterative.search_space import best_ratio
from ..monitor import Monitor
from ..problem import Options, Problem
from ..result import Status

# Up to this size, graded features are sorted, and their small eigenvalues kept by QR iteration.
_LARGEST_GRADED = 1000
# Relative to rho: the first gets out of a stall in a few steps, and the second out of any.
_OVERSHOOTS = (1e-2, 1e-10)
# A Gram matrix gives ten digits of the eigenvalues down to this share of the largest.
_LEAST_GRAM_EIGENVALUE = 1e-6
# Each try at a shift above the eigenvalues goes this many times farther than the last.
_SHIFT_GROWTH = 100
# The errors of a stable method, relative to the sizes of the terms that make up a residual.
_STABLE_ERROR = 32 * EPS
# If rounding may change V'BV by more than this share, no answer means much.
_MEANINGLESS_SHARE = 0.02


def solve_dense(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves an explicit problem that excludes no direction."""
    if problem.is_fisher:
        method = _low_rank_pencil if problem.is_low_rank_pencil else _full_pencil
        return method(problem, options, monitor)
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
        """Runs Algorithm 1. The arithmetic of its lines 6 and 7 is in `_core/projected.pyx`."""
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
        """Returns a ratio just below the optimum.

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
        with threads.blas_pool(self.problem.size):
            self.ritz.step_from(self.H, self.K, rho)
        self.monitor.count_pass(self.ritz.count)
        if not self.ritz.denominator > 0:
            raise degenerate(self.problem, "B", "vanishes, to rounding, on the best subspace")

    def _tolerance(self, longest: float) -> Tolerance:
        scales = self.ritz.numerator_norm, self.ritz.denominator_norm, self.ritz.rho
        return tolerance_of(self.problem, self.options, self.norms, longest, *scales)

    def _is_small(self, solution: Iterate, noise_in_rho: float) -> bool:
        """Tests the residual once rho has settled. By default each feature has its own units."""
        problem, V = self.problem, solution.vectors
        if solution.tolerance.admits(solution.residual_norm, noise_in_rho):
            return True
        if self.options.rtol is not None:
            return False
        if self.order is not None:
            AV, BV = problem.images(V)
            residuals = AV - solution.rho * BV - V * solution.eigenvalues
            if (
                _standard_norm(problem, residuals, self.ritz.denominator)
                <= solution.tolerance.requested
            ):
                return True
        return _is_exact_to_rounding(problem, solution, noise_in_rho)

    def _by_shift_invert(self, solution: Iterate) -> Iterate:
        """Removes the errors that the standard form of an ill-conditioned metric brings."""
        problem = self.problem
        if problem.C is None:
            return solution
        M = problem.sign * problem.A.as_matrix() - solution.rho * problem.B.as_matrix()
        if not (pairs := _inverted_pairs(M, problem.C.as_matrix(), self.ritz.values)):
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
        k, values = self.problem.k, self.ritz.values
        vectors = self.ritz.vectors[:, :k]
        if self.factor is not None:
            vectors = solve_triangular(self.factor, vectors, transpose=True)
        elif self.order is not None:
            vectors = vectors[np.argsort(self.order)]
        gap = max(float(values[k - 1] - values[k]), 0.0) if len(values) > k else math.inf
        return evaluate(self.problem, vectors, self.problem.images(vectors))._replace(eigengap=gap)


def _whole_space(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """With k = p there is no subspace to find, only its canonical basis."""
    A, B = problem.sign * problem.A.as_matrix(), problem.B.as_matrix()
    solution = evaluate(problem, np.eye(problem.size, order="F"), [A, B])
    norms = frobenius(A), frobenius(B)
    tolerance = tolerance_of(problem, options, norms, 1.0, *norms, solution.rho)
    monitor.count_pass(problem.k)
    reason = monitor.record(solution.rho, solution.residual_norm, tolerance.requested)
    return solution if tolerance.admits(solution.residual_norm) else solution.unconverged(reason)


def _low_rank_pencil(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """With A = H H' and B = L L', the eigenpairs come from the singular pairs of L^-1 H."""
    H, B = problem.A.factor, problem.B.as_matrix(writable=True)
    assert H is not None
    norms = frobenius(H) ** 2, frobenius(B)
    factor = metric_factor(problem, B)
    with threads.blas_pool(problem.size):
        values, left = squared_singular_pairs(solve_triangular(factor, H), problem.k)
        vectors = solve_triangular(factor, left, transpose=True)
    return _checked(problem, options, monitor, norms, vectors, values)


def _full_pencil(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    k, count = problem.k, min(problem.k + 1, problem.size)
    A, B = problem.A.as_matrix(), problem.B.as_matrix(writable=True)
    A, norms = A if problem.sign > 0 else -A, (frobenius(A), frobenius(B))
    factor = metric_factor(problem, B)
    values, vectors = _eigenpairs(A, factor, count)
    first = _checked(problem, options, monitor, norms, vectors[:, :k], values)
    if first.status is not Status.STAGNATED:
        return first
    values, vectors = _inverted_pairs(A, problem.B.as_matrix(), values) or (values, vectors)
    second = _checked(problem, options, monitor, norms, vectors[:, :k], values)
    is_better = second.status is Status.CONVERGED or second.residual_norm < first.residual_norm
    return second if is_better else first


def _inverted_pairs(M: Array, N: Array, estimates: Array) -> tuple[Array, Array] | None:
    """Finds the leading eigenpairs of (M, N) again, where far larger eigenvalues blurred them.

    They are the largest by far of the pencil (N, s N - M), where s lies just above them.
    """
    distance = max(estimates[0] - estimates[-1], EPS * frobenius(M) / frobenius(N))
    for _ in range(math.ceil(math.log(1 / EPS, _SHIFT_GROWTH)) + 1):
        shift = estimates[0] + distance
        if (factor := cholesky(shift * N - M, overwrite=True)) is not None:
            inverses, vectors = _eigenpairs(N, factor, len(estimates))
            return (shift - 1 / inverses, vectors / np.sqrt(inverses)) if inverses[-1] > 0 else None
        distance *= _SHIFT_GROWTH
    return None


def squared_singular_pairs(thin: Array, k: int) -> tuple[Array, Array]:
    """Returns up to k + 1 leading eigenvalues of thin thin', and k eigenvectors."""
    size, width = thin.shape
    gram = blas.dsyrk(1.0, thin, trans=width < size, lower=True)
    if not math.isfinite(gram.trace()):
        raise not_finite("A")
    values, vectors = leading_eigenpairs(gram, min(k + 1, len(gram)))
    if not values[k - 1] > _LEAST_GRAM_EIGENVALUE * values[0]:
        vectors, singular, _ = scipy.linalg.svd(thin, full_matrices=False, check_finite=False)
        values = singular[: k + 1] ** 2
    elif width < size:
        vectors = blas.dgemm(1.0, thin, vectors[:, :k] / np.sqrt(values[:k]))
    return np.append(values, 0) if k == width < size else values, vectors[:, :k]


def _eigenpairs(matrix: Array, factor: Array, count: int) -> tuple[Array, Array]:
    """Returns the leading eigenpairs of the pencil (matrix, L L')."""
    standard = standard_form(matrix, factor)
    with threads.blas_pool(len(matrix)):
        values, vectors = leading_eigenpairs(standard, count)
        return values, solve_triangular(factor, vectors, transpose=True)


def _checked(
    problem: Problem,
    options: Options,
    monitor: Monitor,
    norms: tuple[float, float],
    vectors: Array,
    values: Array,
) -> Iterate:
    """Tests eigenpairs on fresh products. `values` go on to eigenvalue k + 1, if there is one."""

    def tolerance_at(vectors: Array, values: Array) -> Tolerance:
        return tolerance_of(problem, options, norms, longest_column(vectors), frobenius(values))

    k = problem.k
    following = values[k] if k < len(values) else -math.inf
    fix_signs(vectors)
    monitor.count_pass(k)
    AV, BV = problem.images(vectors)
    values, tolerance = values[:k], tolerance_at(vectors, values[:k])
    residual = pencil_residual(AV, BV, values, threads.count())
    if not residual <= min(
        tolerance.requested, tolerance.rounding_level
    ):  # Rayleigh-Ritz may do better
        improved = evaluate(problem, vectors, [AV, BV])
        if not residual < improved.residual_norm:
            vectors, values, residual = (
                improved.vectors,
                improved.eigenvalues,
                improved.residual_norm,
            )
            tolerance = tolerance_at(vectors, values)
    reason = monitor.record(float(values.sum()), residual, tolerance.requested)
    gap = max(float(values[-1] - following), 0.0)
    solution = Iterate(vectors, 0.0, values, residual, gap, tolerance)
    if tolerance.admits(residual) or (
        options.rtol is None and _is_exact_to_rounding(problem, solution)
    ):
        return solution
    return solution.unconverged(reason)


def _is_exact_to_rounding(problem: Problem, solution: Iterate, noise_in_rho: float = 0) -> bool:
    """Whether it solves the problem as rounding might change it, each feature in its own units."""
    V, theta, rho = solution.vectors, solution.eigenvalues, solution.rho
    images = problem.images(V)
    sizes = [matmul(np.abs(operator.as_matrix()), np.abs(V)) for operator in problem.operators]
    NV, normal_size = (images[-1], sizes[-1]) if problem.has_metric else (V, np.abs(V))
    denominator = np.vdot(V, images[1])
    if EPS * np.vdot(np.abs(V), sizes[1]) > _MEANINGLESS_SHARE * denominator:
        return False
    terms = sizes[0] + abs(rho) * sizes[1] + normal_size * np.abs(theta)
    noise_in_theta = 2 * EPS * matmul(np.abs(V).T, terms)
    errors = _STABLE_ERROR * terms + matmul(np.abs(NV), noise_in_theta)
    errors += 2 * noise_in_rho * np.abs(images[1])
    residuals = images[0] - rho * images[1] - NV * theta
    least = denominator / np.vdot(V, V)
    return _standard_norm(problem, residuals, least) <= _standard_norm(problem, errors, least)


def _standard_norm(problem: Problem, residuals: Array, denominator: float) -> float:
    """A residual in a feature of variance b costs rho its square over b, so it counts for less."""
    variances = problem.B.diagonal()
    assert variances is not None
    return float(np.linalg.norm(residuals.T / np.sqrt(1 + variances / denominator)))
