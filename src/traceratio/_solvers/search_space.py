"""The search space of the iterative methods: its sizes, its Ritz pairs, and its verbs."""

import math
from typing import NamedTuple

import numpy as np

from .._core.space import Basis
from .._linalg import EPS, EPS32, Array, frobenius, rank_cut
from .._linalg.null_space import ITERATE_NOISE, null_levels
from .._operators.user_input import not_finite, require_symmetric
from .._problem.checks import indefinite, vanishing
from .._problem.iterate import ROUNDING, Iterate, Tolerance, at_zero_optimum, evaluate, tolerance_of
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Checkpoint
from .._runtime import threads
from .._runtime.resources import require_memory
from .._stages.sizes import Sizes

NO_COLUMNS = np.empty(0, np.intp)
# Cached products serve for the final residual if their errors are below this share of it.
DRIFT_SHARE = 1e-3
# An error of this share of a tolerance is negligible. The projected problem is solved to it.
NEGLIGIBLE_SHARE = 0.01

# The Newton steps allowed to one projected problem.
_MOST_INNER_STEPS = 100
# V'BV within this share of the norm of B may be all rounding.
_DOUBTFUL_SHARE = 100 * EPS


class RitzPairs(NamedTuple):
    """What an extraction found. The k wanted pairs come first, then the guards."""

    k: int
    rho: float
    theta: Array
    objective: float
    """What never decreases: rho, or the sum of the pencil's eigenvalues."""
    gap: float
    lengths: Array
    """The lengths of the vectors, which are 1 unless there is a metric."""
    longest: float
    """The largest of the first k `lengths`."""
    residuals: Array
    """A view that the next extraction overwrites."""
    residual_norms: Array
    residual_norm: float
    """The spectral norm of the first k residuals."""
    denominator: float
    """tr(V'BV), or 1 for a pencil."""
    traded_denominator: float
    """The same with the first guard in place of vector k."""
    norm: float
    """An estimate of the norm of A - rho B."""
    tolerance: Tolerance
    is_exact: bool
    """Whether the search space is the whole space."""

    @property
    def has_guard(self) -> bool:
        """Whether the residual of Ritz pair k + 1 is known."""
        return len(self.residual_norms) > self.k


class SearchSpace:
    """The paper's U, with AU, BU, H and K, tied to a problem."""

    ritz: RitzPairs
    """The outcome of the last extraction."""
    _basis: Basis

    def __init__(self, problem: Problem, sizes: Sizes, options: Options, monitor: Monitor) -> None:
        self.problem, self.k, self.rng = problem, problem.k, options.rng
        self._options, self._monitor = options, monitor
        self._rho, self._inner_tolerance = options.rho0, 0.0
        self._n_restarts, self._is_checked = 0, False
        self._fingerprint: Array | None = None
        self._allocate(sizes)

    @property
    def dimension(self) -> int:
        return self._basis.size

    @property
    def basis(self) -> Array:
        return self._basis.tall[:, : self.dimension, 0]

    def shifted_images(self, first: int, rho: float) -> Array:
        """Returns A - rho B times the basis, from column `first` on."""
        images = self._basis.tall[:, first : self.dimension]
        return images[:, :, 1] - rho * images[:, :, 2]

    def ritz_vectors(self, count: int) -> Array:
        """Returns the leading Ritz vectors of the last extraction."""
        return self._basis.ritz_vectors(count)

    def singular_directions(self, count: int) -> Array:
        """Returns the leading left singular vectors of the residual."""
        return self._basis.singular_directions(count)

    def random(self, count: int) -> Array:
        """Returns `count` columns of standard normal entries."""
        return self.rng.standard_normal((count, self.problem.size)).T

    def has_room(self, count: int) -> bool:
        """Whether `count` vectors can be added without a restart."""
        max_dim = self.sizes.max_dim
        return self.dimension + count <= max_dim or max_dim == self.problem.dimension

    def clear(self) -> None:
        self._basis.clear()

    def expand(self, directions: Array, at_least: int = 1) -> None:
        """Adds the directions in one pass, with random ones for any that are lacking."""
        basis = self._basis
        block = basis.stage(directions)
        at_least = min(at_least, basis.capacity - basis.size)
        while block.shape[1] < at_least:
            block = basis.stage(np.hstack([block, self.random(at_least - block.shape[1])]))
        if not block.shape[1]:
            return
        if (culprit := basis.commit(self._multiply(block))) >= 0:
            raise not_finite(self.problem.names[culprit])
        if self._fingerprint is None:
            self._fingerprint = basis.tall[:, : basis.size].sum(axis=1)
        if not self._is_checked and basis.size > 1:
            self._check_symmetry()

    def take_in(self, start: Array, at_least: int) -> None:
        """Adds a warm start. One that is too wide comes in by turns, and its best part stays."""
        sizes = self.sizes
        self.expand(start[:, : sizes.max_dim], at_least)
        rest = start[:, sizes.max_dim :]
        while rest.shape[1] and self.dimension < self.problem.dimension:
            self.extract()
            self.restart(sizes.min_dim)
            room = sizes.max_dim - self.dimension
            if not room:
                return
            self.expand(rest[:, :room])
            rest = rest[:, room:]

    def extract(self, is_inexact: bool = False) -> None:
        """Solves the projected problem; if `is_inexact`, only to a share of the last residual."""
        basis, problem, count = self._basis, self.problem, self.sizes.tracked + 1
        is_due = not self.has_room(self.sizes.block) and self.sizes.min_dim > count
        if is_due or not self._n_restarts:  # as often as the space is renewed is enough
            self._require_semidefinite()
        tolerance = max(self._inner_tolerance, is_inexact * NEGLIGIBLE_SHARE * basis.residual_norm)
        tolerance = 0 if basis.size == problem.dimension else tolerance
        count = self.sizes.min_dim if is_due else count
        if not basis.extract(self._starting_rho(), count, tolerance, _MOST_INNER_STEPS):
            self._require_semidefinite()
            raise vanishing(problem, problem.names[-1])
        self.ritz = ritz = self._measure()
        self._rho = ritz.rho
        self._inner_tolerance = NEGLIGIBLE_SHARE * ritz.tolerance.requested * ritz.longest

    def extract_at(self, rho: float) -> None:
        """Finds the Ritz pairs of A - rho B for a fixed rho."""
        self._require_semidefinite()
        self._basis.extract(rho, self.sizes.min_dim + 1, 0, 0)
        self.ritz = self._measure()

    def restart(self, count: int, kept: Array = NO_COLUMNS) -> None:
        """Shrinks to `count` Ritz vectors and the columns `kept` of the previous iterate."""
        self._basis.restart(count, kept)
        self._n_restarts += 1

    def rebuild(self, sizes: Sizes, start: Array | None = None) -> None:
        """Starts again from these vectors, or else from the Ritz vectors, with fresh products."""
        old = self._basis
        vectors = self.ritz_vectors(self.sizes.min_dim) if start is None else start
        try:
            self._allocate(sizes)
            self._basis.operator_norms[:] = old.operator_norms
            self.expand(vectors, at_least=self.k)
            self.extract()
        except KeyboardInterrupt:
            self._basis = old
            raise

    def carry_over(self, problem: Problem, sizes: Sizes) -> None:
        """Goes on with another form of the same problem, or in a larger space."""
        self.problem = problem
        if sizes != self.sizes:
            self.rebuild(sizes)

    def solution(self, allow_products: bool = True) -> Iterate:
        """Returns the iterate, on fresh products unless the cached ones cannot have drifted."""
        basis, ritz, operators = self._basis, self.ritz, self.problem.operators
        vectors = basis.ritz_vectors(self.k)
        drift = ritz.tolerance.rounding_level * math.sqrt(1 + self._n_restarts)
        may_differ = drift > DRIFT_SHARE * ritz.residual_norm
        if allow_products and (may_differ or any(operator.is_users for operator in operators)):
            images = self._multiply(vectors)
        else:
            images = [basis.ritz_vectors(self.k, 1 + index) for index in range(len(operators))]
        solution = evaluate(self.problem, vectors, images)
        return solution._replace(eigengap=ritz.gap, tolerance=ritz.tolerance)

    def checkpoint(self, lacks_noise: bool) -> Checkpoint:
        """Returns what a later run needs to resume from this space."""
        assert self._fingerprint is not None
        return Checkpoint(self.basis.copy(order="F"), self._fingerprint, self._kind(), lacks_noise)

    def continues(self, checkpoint: Checkpoint) -> bool:
        """Whether the checkpoint is of this very problem, as one product with each operator shows.

        A run on any other may have purged its space of a direction that is now the best.
        """
        known, problem = checkpoint.fingerprint, self.problem
        if checkpoint.kind != self._kind() or len(known) != problem.size:
            return False
        vector = problem.project(known[:, :1])
        found = np.hstack([vector, *self._multiply(vector)])
        cut = rank_cut(problem.size)
        pairs = zip(found.T, known.T, strict=True)
        if not all(frobenius(now - then) <= cut * frobenius(then) for now, then in pairs):
            return False
        self._fingerprint = known
        return True

    def _kind(self) -> list[int]:
        """Returns the sizes and flags that a run must share with a checkpoint to resume it."""
        problem, is_published = self.problem, self._options.method == "subspace"
        return [
            problem.k,
            problem.dimension,
            len(problem.operators),
            problem.is_fisher,
            is_published,
        ]

    def _allocate(self, sizes: Sizes) -> None:
        """Sets up an empty basis, if it fits with its images and a dozen projected matrices."""
        problem, capacity = self.problem, sizes.max_dim
        n_bytes = 8 * capacity * (problem.size * (1 + len(problem.operators)) + 12 * capacity)
        require_memory(n_bytes, f"A search space of {capacity:,} vectors", "Lower max_dim or k.")
        self.sizes, self._ones = sizes, np.ones(capacity)
        self._basis = Basis(
            problem.size,
            capacity,
            problem.k,
            sizes.tracked,
            problem.is_fisher,
            problem.C is not None,
            threads.count(),
            problem.excluded,
        )

    def _multiply(self, block: Array) -> list[Array]:
        """Returns each operator times the block, and counts the pass."""
        self._monitor.count_pass(block.shape[1])
        return self.problem.images(block)

    def _measure(self) -> RitzPairs:
        """Returns the Ritz pairs just extracted, with their residuals and their tolerance."""
        basis, projected, problem, k = self._basis, self._basis.ritz, self.problem, self.k
        theta, norms = projected.values, basis.operator_norms.tolist()
        lengths, longest = self._ones, 1.0
        if problem.has_metric:
            lengths = np.linalg.norm(projected.vectors, axis=0)
            longest = float(lengths[:k].max())
        denominator = traded = mean = 1.0
        if not problem.is_fisher:
            denominator, mean = projected.denominator, projected.denominator / k
            traded = denominator - projected.weakest_denominator + projected.guard_denominator
        if not mean > _DOUBTFUL_SHARE * norms[1] * longest**2:
            self._require_bounded(mean)
        basis.measure(self.sizes.tracked)
        gap = math.inf if k == problem.dimension else math.nan
        scales = projected.numerator_norm, projected.denominator_norm, projected.rho
        tolerance = tolerance_of(problem, self._options, norms, longest, *scales)
        rounding_in_numerator = ROUNDING * norms[0] * longest**2 * math.sqrt(k)
        if projected.numerator_norm <= rounding_in_numerator:
            tolerance = at_zero_optimum(tolerance, self._options)
        return RitzPairs(
            k=k,
            rho=projected.rho,
            theta=theta,
            objective=float(theta[:k].sum()) if problem.is_fisher else projected.rho,
            gap=max(float(theta[k - 1] - theta[k]), 0.0) if len(theta) > k else gap,
            lengths=lengths,
            longest=longest,
            residuals=basis.residuals,
            residual_norms=basis.residual_norms[: basis.n_residuals].copy(),
            residual_norm=basis.residual_norm,
            denominator=denominator,
            traded_denominator=traded,
            norm=norms[0] + abs(projected.rho) * norms[1],
            tolerance=tolerance,
            is_exact=basis.size == problem.dimension,
        )

    def _starting_rho(self) -> float:
        """Returns the rho at which an extraction starts: the last, or else tr(H) / tr(K)."""
        if self.problem.is_fisher:
            return 0.0
        if self._rho is not None:
            return self._rho
        numerator, denominator = (self._basis.projection(i).trace() for i in range(2))
        return numerator / denominator if denominator > 0 else 0.0

    def _require_semidefinite(self) -> None:
        """Raises if the projection of B has a negative eigenvalue beyond rounding."""
        B = self.problem.B
        if not B.semidefinite and not self._basis.is_semidefinite(B.precision):
            raise indefinite("B")

    def _require_bounded(self, denominator: float) -> None:
        """Raises if a V'BV at the level of rounding shows a singular B, not just small features."""
        B = self.problem.B
        self._require_semidefinite()
        if denominator > 0:
            if B.is_explicit or (B.semidefinite and B.min_shift > 0):
                return
            if (variances := B.diagonal()) is not None:
                levels = null_levels(variances, ITERATE_NOISE * variances)
                if denominator > levels @ np.square(self._basis.ritz_vectors(self.k)).mean(axis=1):
                    return
        raise vanishing(self.problem, "B")

    def _check_symmetry(self) -> None:
        """Raises if the projection of one of the user's operators is not symmetric."""
        self._is_checked = True
        problem, tall = self.problem, self._basis.tall[:, : self.dimension]
        for index, operator in enumerate(problem.operators):
            if not operator.is_users:
                continue
            projection = threads.matmul(self.basis.T, tall[:, :, 1 + index])
            worst = np.abs(projection - projection.T).max() * math.sqrt(problem.size)
            # An operator that works in float32 may well call itself float64.
            precision, norm = max(operator.precision, EPS32), self._basis.operator_norms[index]
            if problem.excluded is not None and worst > precision * norm:
                # Its rounding errors may come from a far larger part that is excluded.
                self._monitor.count_pass(problem.excluded.shape[1])
                norm = max(norm, frobenius(operator.apply(problem.excluded)))
            require_symmetric(worst, norm, precision, problem.names[index])


def best_ratio(problem: Problem, block: Array, options: Options, monitor: Monitor) -> float:
    """Returns the optimum in the span of the block, which is filled up to k vectors at random."""
    width = min(max(block.shape[1], problem.k), problem.dimension)
    space = SearchSpace(problem, Sizes(width, width, 1, problem.k), options, monitor)
    space.expand(block, at_least=problem.k)
    space.extract()
    return space.ritz.rho
