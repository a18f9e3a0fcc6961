"""Solves the user's problem where B may be singular.

Along a null direction of B, either A vanishes too, and the direction is left out; or it does not,
and the eigenvalue is infinite. The eigenvectors v of finite eigenvalues then have z'Av = 0 for each
such direction z. Both conditions become directions to exclude, which leaves B definite.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from .._core.subspace.canonical import fix_signs
from .._linalg import EPS, Array, rank_cut
from .._linalg.factorisations import orthonormalised
from .._linalg.null_space import CLEAR_SHARE, null_levels, null_space
from .._operators.operator import Operator
from .._operators.user_input import UserOperator
from .._problem.checks import SingularError, degenerate, require_semidefinite
from .._problem.iterate import Iterate
from .._problem.monitor import Monitor
from .._problem.options import LONG_RUN, Options
from .._problem.problem import Problem
from .._runtime import resources
from .._runtime.threads import matmul
from .coordinates import Equivalent, on_features, solve_in
from .definiteness import sparse_null_space
from .dense import ALWAYS_DENSE, Dense
from .graded import solve_graded
from .ladder import Ladder
from .row_span import RowSpan, in_span
from .standardised import diagonal_ratios

# Unit vectors whose inner product is below this count as orthogonal.
_ORTHOGONAL = 1e-7
# Arithmetic on the data before they came here may have left this many times their rounding errors.
_DATA_ERRORS = 100


@dataclass(frozen=True)
class Semidefinite:
    """A solver that leaves out A's and B's shared null space, for Fisher's problem or if asked."""

    is_asked: bool = False
    """Whether the user has asked for the shared null space to be found."""
    finds_all: bool = False
    """Whether to find all finite eigenpairs, whatever the problem's k."""

    def __call__(self, problem: Problem, options: Options, monitor: Monitor) -> Iterate:
        if self.finds_all:
            if problem.B.is_users:
                monitor.count_copying(problem.size)
            Dense(Ladder(problem, options, Monitor(options, 1))).enter()  # which may refuse
            problem = problem.formed()
        B, run, null = problem.B, Ladder(problem, options, monitor), None
        may_exclude = (problem.is_fisher or self.is_asked) and not _is_shifted(B)
        if may_exclude and (other := _without_empty_rows(problem)):
            return self._solve_in(other, problem, options, monitor)
        if options.method != "dense" and (options.method != "auto" or problem.size > ALWAYS_DENSE):
            if problem.C is not None:
                sparse_null_space(run, problem.C, "metric")
            null = sparse_null_space(run, B, "B")
        # Rounding in float32 can make a singular B look definite.
        is_rough = B.precision > EPS and (B.is_explicit or problem.size <= 4 * ALWAYS_DENSE)
        is_due = self.is_asked or self.finds_all or is_rough or null is not None
        if may_exclude and is_due and (solution := self._beside_null_space(run, null)):
            return solution
        try:
            return self._solve(problem, options, monitor)
        except SingularError:
            if may_exclude and (solution := self._beside_null_space(run, None, is_singular=True)):
                return solution
            raise

    def _solve(self, problem: Problem, options: Options, monitor: Monitor) -> Iterate:
        """Solves a problem that has no infinite eigenvalue left at the wanted end."""
        rank = problem.n_finite or problem.dimension
        _require_rank(problem.k, rank)
        return solve_graded(
            replace(problem, k=rank) if self.finds_all else problem, options, monitor
        )

    def _solve_in(
        self, other: Equivalent, problem: Problem, options: Options, monitor: Monitor
    ) -> Iterate:
        """Solves in coordinates that have left out only shared null directions."""
        _require_rank(problem.k, other.problem.dimension)
        solution = solve_in(other, problem, options, monitor, self)
        return solution._replace(n_excluded=solution.n_excluded + problem.size - other.problem.size)

    def _beside_null_space(
        self, run: Ladder, null: Array | None, is_singular: bool = False
    ) -> Iterate | None:
        """Returns the solution, or None if B's null space needs no care or cannot be found.

        `null` is a basis of that space, if known. `is_singular` says that a plain solve has already
        raised `SingularError`. If the user asked for the space and it cannot be found, this raises.
        """
        problem, options, monitor = run.problem, run.options, run.monitor
        direct = run.on(problem, Options())
        if null is None and (span := RowSpan.offered(direct)) and span.cost() < math.inf:
            return self._solve_in(in_span(problem), problem, options, monitor)
        users = [M.unshifted for M in problem.operators if M.is_users]
        is_ours = all(isinstance(S, UserOperator) and S.is_combination for S in users)
        if users and is_ours and problem.size <= resources.SMALL_GRAM:
            return self._beside_null_space(run.on(problem.formed(), options), null, is_singular)
        a, b = problem.A.diagonal(), problem.B.diagonal()
        if null is None and b is not None and b.min() > 0 and problem.B.is_diagonal:
            return None
        if null is None and _may_be_formed(direct):
            null = _dense_null_space(problem.B)
        if a is None or b is None or (null is None and not (b == 0).any()):
            if self.is_asked:
                raise ValueError(
                    'orthogonal_to="null" cannot find the null space of these operators at a fair '
                    "cost, or without forming what precompute=False forbids. Pass a basis of it as "
                    "orthogonal_to."
                )
            return None
        if null is None:
            return self._beside_zero_rows(problem, options, monitor, a[b == 0])
        if not _within(null, problem.excluded).size:
            return None
        return self._excluding(problem, options, monitor, _Split(problem, null, a, b), is_singular)

    def _beside_zero_rows(
        self, problem: Problem, options: Options, monitor: Monitor, numerators: Array
    ) -> Iterate | None:
        """Solves Fisher's problem if the infinite eigenvalues of B's zero rows are all unwanted.

        `numerators` holds A_ii on those rows. Returns None for a trace ratio, or if any sign * A_ii
        is zero or positive.
        """
        if not problem.is_fisher or (problem.sign * numerators).max() >= 0:
            return None
        finite = replace(problem, n_finite=problem.size - len(numerators))
        return self._solve(finite, options, monitor)

    def _excluding(
        self,
        problem: Problem,
        options: Options,
        monitor: Monitor,
        split: "_Split",
        is_singular: bool,
    ) -> Iterate | None:
        """Solves with the shared null directions left out, and any infinite eigenvalues.

        Returns None if no direction is shared and neither `is_singular` nor `finds_all` is set.
        """
        units, shared, n_shared = split.units[:, None], split.shared, split.shared.shape[1]
        if not (n_shared or is_singular or self.finds_all):
            return None
        N = orthonormalised(orthonormalised(shared)) if n_shared else shared
        if not problem.is_fisher:
            solution = self._solve(replace(problem, orthogonal_to=N), options, monitor)
            return solution._replace(n_excluded=n_shared)
        Y = problem.excluded
        Y = N[:, :0] if Y is None else _directions(Y - matmul(N, matmul(N.T, Y)))
        infinite = _within(split.others, Y if Y.size else None)
        images = problem.A.apply(infinite) if infinite.size else infinite
        signs = np.sign(np.linalg.eigvalsh(problem.sign * matmul(infinite.T, images)))
        is_bounded = (self.finds_all and not problem.A.is_low_rank) or (signs < 0).all()
        if split.has_saddle or not is_bounded:
            raise degenerate(problem, "B", f"vanishes in {len(signs)} directions where A does not")
        # In standard units, no direction is nearly parallel to one that is left out.
        constrained = replace(problem, orthogonal_to=np.hstack([Y, shared / units**2, images]))
        other = on_features(constrained, None, split.units)
        on_answer = replace(problem, orthogonal_to=np.hstack([Y, N]))
        monitor.enter(options.method, "standardised")
        solution = solve_in(other, on_answer, options, monitor, self._solve)
        fix_signs(
            V := np.asfortranarray(solution.vectors - matmul(N, matmul(N.T, solution.vectors)))
        )
        return solution._replace(vectors=V, n_excluded=n_shared)


class _Split:
    """Divides the null space of B into the part that A shares, and the `others`."""

    def __init__(self, problem: Problem, null: Array, a: Array, b: Array) -> None:
        """`a` and `b` are the diagonals of A and B."""
        ratios = diagonal_ratios(a, b)[0]
        weight = np.median(ratios) if len(ratios) else 1.0
        scales = np.where(b > 0, b, np.abs(a) / weight)
        self.units = np.where(scales > 0, scales, scales.max()) ** -0.5
        """Scales that make B_ii = 1, or where B_ii = 0, make |A_ii| the median |A_jj| / B_jj."""
        # Errors on a feature in tiny units would dominate the direction's length.
        sizes = np.abs(null) / self.units[:, None]
        errors = max(rank_cut(len(b)), _DATA_ERRORS * problem.B.precision)
        null = np.where(sizes > errors * sizes.max(axis=0), null, 0)
        variances = np.abs(a) + weight / self.units**2
        noise = _noise(problem.A, a) + weight * _noise(problem.B, b)
        roots = np.sqrt(null_levels(variances, noise))[:, None]
        basis = np.linalg.qr(roots * null)[0] / roots
        images = problem.A.apply(basis)
        values, axes = scipy.linalg.eigh(matmul(basis.T, images))
        is_null = np.abs(values) <= 1
        self.shared = null if is_null.all() else matmul(basis, axes[:, is_null])
        self.others = matmul(basis, axes[:, ~is_null])
        squares = np.square(matmul(images, axes[:, is_null])).T @ (1 / variances)
        self.has_saddle = bool((squares > len(b)).any())
        """Whether some z has z'Az = 0 but not Az = 0, as only an indefinite A allows."""


def _is_shifted(B: Operator) -> bool:
    """Whether a shift makes B definite."""
    return B.semidefinite and B.min_shift > 0


def _require_rank(k: int, rank: int) -> None:
    if k > rank:
        raise SingularError(
            f"k={k} exceeds the rank of B, which is {rank} among the directions that are not "
            "excluded. Lower k."
        )


def _noise(M: Operator, diagonal: Array) -> Array:
    """Returns how much of each diagonal entry may be errors from storing the matrix or its rows.

    A stored matrix has relative errors e. If its rows have them instead, the variance along a null
    direction is only e^2.
    """
    if not M.semidefinite:
        return M.noise(diagonal)
    stored = _DATA_ERRORS * M.scale * M.unshifted.rounding_variances()
    return stored + (_DATA_ERRORS * M.precision) ** 2 * diagonal


def _dense_null_space(B: Operator) -> Array:
    """Returns a basis of B's null space, from a pivoted Cholesky factor of B less its noise."""
    require_semidefinite(matrix := B.as_matrix(writable=True), B, "B")
    diagonal = matrix.diagonal().clip(0)
    np.fill_diagonal(matrix, diagonal - np.minimum(_noise(B, diagonal), CLEAR_SHARE * diagonal))
    return null_space(matrix)


def _may_be_formed(run: Ladder) -> bool:
    """Whether B is small, or a matrix of data that costs less to factorise than ten long runs."""
    problem, dense = run.problem, Dense.offered(run)
    if dense is None or problem.A.is_users or problem.B.is_users:
        return False
    if problem.B.is_explicit or problem.size <= resources.SMALL_GRAM:
        return True
    return problem.B.as_sparse() is None and dense.cost() < 10 * LONG_RUN * run.iteration_flops()


def _without_empty_rows(problem: Problem) -> Equivalent | None:
    """Returns the problem without the features on which A and B vanish, or None if it has none.

    If `orthogonal_to` already leaves no such direction, the problem is well posed as it is.
    """
    b = problem.B.diagonal()
    if b is None or b.all():
        return None
    probe = np.random.default_rng(0).standard_normal((problem.size, 1))
    is_empty = (b == 0) & (problem.A.apply(probe)[:, 0] == 0) & (problem.B.apply(probe)[:, 0] == 0)
    Y, n_empty = problem.excluded, int(np.count_nonzero(is_empty))
    if n_empty <= (0 if Y is None or not n_empty else _directions(Y[is_empty]).shape[1]):
        return None
    _require_rank(problem.k, problem.size - n_empty)
    other = on_features(problem, np.flatnonzero(~is_empty), None)
    if Y is None:
        return other
    return other._replace(problem=replace(other.problem, orthogonal_to=_directions(Y[~is_empty])))


def _directions(parts: Array) -> Array:
    """Returns an orthogonal basis of the span of `parts`, ignoring negligible singular values.

    `parts` holds some rows, or a projection, of orthonormal columns. The basis is not normalised.
    """
    _, lengths, axes = scipy.linalg.svd(parts, full_matrices=False)
    return matmul(parts, axes[lengths > _ORTHOGONAL].T)


def _within(directions: Array, Y: Array | None) -> Array:
    """Returns a basis of the combinations of the directions that are orthogonal to Y."""
    if Y is None or not directions.size:
        return directions
    basis = orthonormalised(directions)
    _, cosines, axes = scipy.linalg.svd(matmul(Y.T, basis))
    return matmul(basis, axes[np.count_nonzero(cosines > _ORTHOGONAL) :].T)
