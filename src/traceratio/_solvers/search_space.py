"""The search space of the iterative methods. An iteration is one `expand` and one `extract`."""

import math

import numpy as np

from .._core.subspace.space import INDEFINITE, SINGULAR, Basis
from .._linalg import EPS, EPS32, Array, frobenius, rank_cut
from .._linalg.null_space import ITERATE_NOISE, null_levels
from .._operators.user_input import not_finite, require_symmetric
from .._problem.checks import indefinite, vanishing
from .._problem.iterate import Iterate, evaluate
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Checkpoint
from .._runtime import resources, threads
from .ritz import Directions, RitzPairs, Sizes, ritz_pairs

# An error of this share of a tolerance is negligible. The projected problem is solved to it.
NEGLIGIBLE_SHARE = 0.01

# Cached products serve for the final residual if their errors are below this share of it.
_DRIFT_SHARE = 1e-3
# The Newton steps allowed to one projected problem.
_MOST_INNER_STEPS = 100
# V'BV within this share of the norm of B may be all rounding.
_DOUBTFUL_SHARE = 100 * EPS


def space_bytes(problem: Problem, sizes: Sizes) -> tuple[int, int]:
    """Returns the memory of a search space, and that of the blocks which pass through it.

    The space holds a basis, its image under each operator that is not diagonal, and some twenty
    projected matrices. The blocks peak when the answer is checked on fresh products.
    """
    n_images = sum(not operator.is_diagonal for operator in problem.operators)
    n_columns = (1 + n_images) * sizes.max_dim + 3 * (problem.size - problem.dimension)
    n_passing = (len(problem.operators) + 6) * sizes.tracked
    return 8 * (problem.size * n_columns + 20 * sizes.max_dim**2), 8 * problem.size * n_passing


class SearchSpace:
    """The paper's U, with AU, BU, H and K, tied to a problem."""

    ritz: RitzPairs
    """The outcome of the last extraction."""
    _basis: Basis

    def __init__(self, problem: Problem, sizes: Sizes, options: Options, monitor: Monitor) -> None:
        self.problem, self.k, self.rng = problem, problem.k, options.rng
        self._options, self._monitor = options, monitor
        self._rho = 0.0 if problem.is_fisher else math.nan if options.rho0 is None else options.rho0
        self._inner_tolerance, self._n_restarts, self._is_checked = 0.0, 0, False
        self._precision = 0 if problem.B.semidefinite else problem.B.precision
        self._fingerprint = np.empty((problem.size, 0))
        self._images: list[Array | None] = []
        """The products with the last expansion, until the core has taken them in."""
        self._allocate(sizes)

    @property
    def dimension(self) -> int:
        return self._basis.size

    def ritz_vectors(self, count: int) -> Array:
        """Returns the leading Ritz vectors of the last extraction."""
        return self._basis.combination(self._basis.ritz.vectors[:, :count])

    def singular_directions(self, count: int) -> Directions:
        """Returns up to `count` leading left singular vectors of the residual."""
        basis = self._basis
        mixing = basis.right_vectors[:, : min(count, basis.n_singular)]
        return Directions(basis.residuals, mixing=mixing)

    def next_krylov_block(self, count: int, rho: float) -> Directions:
        """Returns what is new in A - rho B times the last `count` vectors of the basis."""
        self._commit()
        return Directions(self._basis.next_krylov_block(count, rho))

    def random(self, count: int) -> Array:
        """Returns `count` columns of standard normal entries."""
        return self.rng.standard_normal((count, self.problem.size)).T

    def has_room(self, count: int) -> bool:
        """Whether `count` vectors can be added without a restart."""
        max_dim = self.sizes.max_dim
        return self.dimension + count <= max_dim or max_dim == self.problem.dimension

    def clear(self) -> None:
        self._basis.clear()
        self._images = []

    def expand(
        self, directions: Directions, at_least: int = 1, n_kept: int = 0, kept: Array | None = None
    ) -> None:
        """Adds the directions in one pass, and random ones if fewer than `at_least` are new.

        If `n_kept` is positive, the space first restarts with `n_kept` Ritz vectors and the columns
        `kept` of the previous iterate.
        """
        self._commit()
        basis = self._basis
        block = basis.expand(*directions, n_kept, kept)
        self._n_restarts += n_kept > 0
        while (n_lacking := min(at_least - block.shape[1], basis.capacity - basis.size)) > 0:
            block = basis.expand(self.random(n_lacking))
        if block.shape[1]:
            self._monitor.count_pass(block.shape[1])
            pairs = zip(self.problem.operators, self._structures, strict=False)
            self._images = [M.apply(block) if known is None else None for M, known in pairs]

    def take_in(self, start: Array, at_least: int) -> None:
        """Adds the columns of `start`, and random ones if fewer than `at_least` are new.

        Columns beyond `max_dim` come in batches, each after a restart to the leading Ritz vectors.
        """
        sizes = self.sizes
        self.expand(Directions(start[:, : sizes.max_dim]), at_least)
        room = sizes.max_dim - sizes.min_dim
        for first in range(sizes.max_dim, start.shape[1] if room else 0, room or 1):
            if self.dimension < self.problem.dimension:
                self.extract()
                self.expand(Directions(start[:, first : first + room]), n_kept=sizes.min_dim)

    def extract(self, is_inexact: bool = False, measured: Array | None = None) -> None:
        """Solves the projected problem; if `is_inexact`, only to a share of the last residual.

        It computes the residuals of the pairs `measured`. If that is None, or their residual is
        acceptable, it computes those of all tracked pairs.
        """
        basis, sizes = self._basis, self.sizes
        is_restart_due = not self.has_room(sizes.block)
        count = max(sizes.tracked + 1, is_restart_due * sizes.min_dim)
        tolerance = max(self._inner_tolerance, is_inexact * NEGLIGIBLE_SHARE * basis.residual_norm)
        tolerance = 0 if basis.size == self.problem.dimension else tolerance
        # After the first restart, check B only when another restart is due.
        precision = self._precision if is_restart_due or not self._n_restarts else 0
        self._extract(self._rho, count, tolerance, _MOST_INNER_STEPS, measured, precision)
        if measured is not None and basis.residual_norm <= self.ritz.tolerance.acceptable:
            basis.measure(self._tracked)
            self.ritz = ritz_pairs(basis, self._tracked, self.problem, self._options)
        self._rho = self.ritz.rho
        self._inner_tolerance = NEGLIGIBLE_SHARE * self.ritz.tolerance.requested * self.ritz.longest

    def extract_at(self, rho: float) -> None:
        """Finds the Ritz pairs of A - rho B for a fixed rho."""
        self._extract(rho, self.sizes.min_dim + 1, 0, 0, None, self._precision)

    def rebuild(self, sizes: Sizes, start: Array | None = None) -> None:
        """Starts again from these vectors, or else from the Ritz vectors, with fresh products."""
        old = self._basis
        vectors = self.ritz_vectors(self.sizes.min_dim) if start is None else start
        try:
            self._allocate(sizes)
            self._basis.operator_norms[:] = old.operator_norms
            self.expand(Directions(vectors), at_least=self.k)
            self.extract()
        except KeyboardInterrupt:
            self._basis = old
            raise

    def solution(self, allow_products: bool = True) -> Iterate:
        """Returns the iterate, from fresh products if the cached ones may have drifted.

        A user's operator always calls for fresh ones. `allow_products=False` forces the cached
        ones.
        """
        ritz, problem, vectors = self.ritz, self.problem, self.ritz_vectors(self.k)
        drift = ritz.tolerance.rounding_level * math.sqrt(1 + self._n_restarts)
        may_differ = drift > _DRIFT_SHARE * ritz.residual_norm
        if allow_products and (may_differ or any(M.is_users for M in problem.operators)):
            self._monitor.count_pass(self.k)
            images = problem.images(vectors)
        else:
            images = self._cached_images(self._basis.ritz.vectors[:, : self.k])
        solution = evaluate(problem, vectors, images)
        return solution._replace(eigengap=ritz.gap, tolerance=ritz.tolerance)

    def checkpoint(self, lacks_noise: bool) -> Checkpoint | None:
        """Returns what a later run needs to resume from this space, if there is memory for it."""
        size = self._basis.ritz.size
        if not resources.fits_in_memory(8 * size * self.problem.size, resources.OPTIONAL_SHARE):
            return None
        basis = self._basis.combination(np.eye(size))
        return Checkpoint(basis, self._fingerprint, self._kind(), lacks_noise)

    def continues(self, checkpoint: Checkpoint) -> bool:
        """Whether the checkpoint is of this very problem, as one product with each operator shows.

        A run on any other may have purged its space of a direction that is now the best.
        """
        known, problem = checkpoint.fingerprint, self.problem
        if checkpoint.kind != self._kind() or len(known) != problem.size:
            return False
        self._monitor.count_pass(1)
        vector, cut = problem.project(known[:, :1]), rank_cut(problem.size)
        pairs = zip(np.hstack([vector, *problem.images(vector)]).T, known.T, strict=True)
        if not all(frobenius(now - then) <= cut * frobenius(then) for now, then in pairs):
            return False
        self._fingerprint = known
        return True

    def _kind(self) -> list[int]:
        """Returns the sizes and flags that a run must share with a checkpoint to resume it."""
        problem, is_published = self.problem, self._options.method == "subspace"
        return [self.k, problem.dimension, len(problem.operators), problem.is_fisher, is_published]

    def _allocate(self, sizes: Sizes) -> None:
        """Sets up an empty basis, if it fits in memory with all that a run adds to it."""
        problem, what = self.problem, f"A search space of {sizes.max_dim:,} vectors"
        resources.require_memory(sum(space_bytes(problem, sizes)), what, "Lower max_dim or k.")
        self._structures = [operator.structure() for operator in problem.operators]
        self._basis = Basis(
            problem.size,
            sizes.max_dim,
            problem.k,
            sizes.tracked,
            self._structures + ([] if problem.has_metric else [np.ones(problem.size)]),
            problem.sign,
            threads.count(),
            problem.excluded,
            sizes.block if self._options.method == "subspace" else 0,
        )
        self._basis.ritz.invert_near(0, problem.inversion)
        # Products alone may never show the largest entries, which still bring rounding errors.
        if (diagonal := problem.A.diagonal()) is not None:
            self._basis.operator_norms[0] = np.abs(diagonal).max(initial=0, where=problem.is_free)
        self.sizes, self._tracked = sizes, np.arange(sizes.tracked, dtype=np.intp)

    def _cached_images(self, coordinates: Array) -> list[Array]:
        """Returns the images of U times the coordinates, without a product."""
        return [self._basis.combination(coordinates, i) for i in range(len(self._structures))]

    def _commit(self) -> None:
        """Takes in the last expansion's products, unless an extraction has."""
        if self._images:
            self._check(self._basis.commit(self._images))

    def _extract(
        self,
        rho: float,
        count: int,
        tolerance: float,
        max_steps: int,
        measured: Array | None,
        precision: float,
    ) -> None:
        """Calls the core's `extract`, and checks what it found."""
        basis, problem = self._basis, self.problem
        measured = self._tracked if measured is None else measured
        self._check(
            basis.extract(self._images, rho, count, tolerance, max_steps, measured, precision)
        )
        ritz = ritz_pairs(basis, measured, problem, self._options)
        mean = 1.0 if problem.is_fisher else ritz.denominator / self.k
        if not mean > _DOUBTFUL_SHARE * basis.operator_norms[1] * ritz.longest**2:
            self._require_bounded(mean)
        self.ritz = ritz

    def _check(self, outcome: int) -> None:
        """Raises for any fault that the core found, and examines the first vectors."""
        self._images, problem = [], self.problem
        if outcome >= 0:
            raise not_finite(problem.names[outcome])
        if not self._fingerprint.size:
            ones = np.ones((self.dimension, 1))
            parts = self._basis.combination(ones), *self._cached_images(ones)
            self._fingerprint = np.hstack(parts)
        if not self._is_checked and self.dimension > 1:
            self._check_symmetry()
        if outcome in (INDEFINITE, SINGULAR):
            self._require_semidefinite()
            raise vanishing(problem, problem.names[-1])

    def _require_semidefinite(self) -> None:
        """Raises if the projection of B has a negative eigenvalue beyond rounding."""
        if self._precision and not self._basis.is_semidefinite(self._precision):
            raise indefinite("B")

    def _require_bounded(self, denominator: float) -> None:
        """Raises if a V'BV at the level of rounding shows a singular B, not just small features.

        `denominator` is tr(V'BV) / k, or 1 for Fisher's problem.
        """
        B = self.problem.B
        self._require_semidefinite()
        if denominator > 0:
            if B.is_explicit or (B.semidefinite and B.min_shift > 0):
                return
            if (variances := B.diagonal()) is not None:
                levels = null_levels(variances, ITERATE_NOISE * variances)
                if denominator > levels @ np.square(self.ritz_vectors(self.k)).mean(axis=1):
                    return
        raise vanishing(self.problem, "B")

    def _check_symmetry(self) -> None:
        """Raises if the projection of one of the user's operators is not symmetric."""
        self._is_checked, problem, basis = True, self.problem, self._basis
        for index, operator in enumerate(problem.operators):
            if not operator.is_users:
                continue
            U, image = (basis.combination(np.eye(self.dimension), i) for i in (-1, index))
            projection = threads.matmul(U.T, image)
            worst = np.abs(projection - projection.T).max() * math.sqrt(problem.size)
            # An operator that works in float32 may well call itself float64.
            precision, norm = max(operator.precision, EPS32), basis.operator_norms[index]
            if problem.excluded is not None and worst > precision * norm:
                # Its rounding errors may come from a far larger part that is excluded.
                self._monitor.count_pass(problem.excluded.shape[1])
                norm = max(norm, frobenius(operator.apply(problem.excluded)))
            require_symmetric(worst, norm, precision, problem.names[index])


def best_ratio(problem: Problem, block: Array, options: Options, monitor: Monitor) -> float:
    """Returns the optimum in the span of the block, which is filled up to k vectors at random."""
    width = min(max(block.shape[1], problem.k), problem.dimension)
    space = SearchSpace(problem, Sizes(width, width, 1, problem.k, problem.k), options, monitor)
    space.expand(Directions(block), at_least=problem.k)
    space.extract()
    return space.ritz.rho
