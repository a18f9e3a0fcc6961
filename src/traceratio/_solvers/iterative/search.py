"""A search space tied to its problem: the verbs of the iterative methods."""

import math
from typing import NamedTuple

import numpy as np

from ... import _threads
from ..._core.space import SearchSpace
from ..._linalg import EPS, Array
from ..._operators.user_input import not_finite, require_symmetric
from ..._planning.outline import Sizes
from ..._resources import require_search_space
from ..accuracy import Accuracy, accuracy_of
from ..monitor import Monitor
from ..options import Options
from ..problem import Problem
from ..solution import Solution, evaluate
from ..wellposed import indefinite, vanishing

NOTHING = np.empty(0, np.intp)
_NEWTON_STEPS = 100


class RitzPairs(NamedTuple):
    """What an extraction found. The k wanted come first, then the guards."""

    k: int
    rho: float
    theta: Array
    objective: float
    """What never decreases: rho, or the sum of the pencil's eigenvalues."""
    gap: float
    lengths: Array
    """Of the vectors; 1 unless there is a metric."""
    stretch: float
    """The longest of the first k `lengths`."""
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
    """An estimate of that of A - rho B."""
    accuracy: Accuracy
    is_exact: bool
    """Whether the search space is the whole space."""

    @property
    def has_guard(self) -> bool:
        return len(self.residual_norms) > self.k


class Search:
    ritz: RitzPairs
    """From the last extraction."""

    def __init__(self, problem: Problem, sizes: Sizes, options: Options, monitor: Monitor) -> None:
        self.problem, self.k, self.rng = problem, problem.k, options.rng
        self._options, self._monitor = options, monitor
        self._rho, self._inner_tolerance = options.rho0, 0.0
        self._n_restarts, self._is_checked = 0, False
        self._allocate(sizes)

    def _allocate(self, sizes: Sizes) -> None:
        problem, self.sizes = self.problem, sizes
        require_search_space(problem.size, len(problem.operators), sizes.max_dim)
        self._space = SearchSpace(
            problem.size,
            sizes.max_dim,
            problem.k,
            sizes.tracked,
            problem.pencil,
            problem.C is not None,
            _threads.count(),
        )
        self._ones = np.ones(sizes.max_dim)

    @property
    def dimension(self) -> int:
        return self._space.size

    @property
    def basis(self) -> Array:
        return self._space.tall[:, : self.dimension, 0]

    def shifted_images(self, first: int, rho: float) -> Array:
        """A - rho B times the basis, from column `first` on."""
        images = self._space.tall[:, first : self.dimension]
        return images[:, :, 1] - rho * images[:, :, 2]

    def singular_directions(self, count: int) -> Array:
        return self._space.singular_directions(count)

    def random(self, count: int) -> Array:
        return self.rng.standard_normal((count, self.problem.size)).T

    def has_room(self, count: int) -> bool:
        max_dim = self.sizes.max_dim
        return self.dimension + count <= max_dim or max_dim == self.problem.size

    def clear(self) -> None:
        self._space.clear()

    def expand(self, directions: Array, at_least: int = 1) -> None:
        """Adds the directions, with random ones for any lacking, in one pass."""
        space = self._space
        block = space.stage(directions)
        at_least = min(at_least, space.capacity - space.size)
        while block.shape[1] < at_least:
            block = space.stage(np.hstack([block, self.random(at_least - block.shape[1])]))
        if block.shape[1]:
            if (culprit := space.commit(self._multiply(block))) >= 0:
                raise not_finite(self.problem.names[culprit])
            if not self._is_checked and space.size > 1:
                self._check_symmetry()

    def extract(self, slack: float = 0.0) -> None:
        """Solves the projected problem, to `slack` times the last residual if that is looser."""
        space, problem, count = self._space, self.problem, self.sizes.tracked + 1
        is_due = not self.has_room(self.sizes.block) and self.sizes.min_dim > count
        if is_due or not self._n_restarts:  # as often as the space is renewed is enough
            self._require_semidefinite()
        is_final = space.size == problem.size
        tolerance = 0 if is_final else max(self._inner_tolerance, slack * space.residual_norm)
        count = self.sizes.min_dim if is_due else count
        if not space.extract(self._starting_rho(), count, tolerance, _NEWTON_STEPS):
            self._require_semidefinite()
            raise vanishing(problem, problem.names[-1])
        self.ritz = ritz = self._measure()
        self._rho, self._inner_tolerance = ritz.rho, 0.01 * ritz.accuracy.target * ritz.stretch

    def extract_at(self, rho: float) -> None:
        """The Ritz pairs of A - rho B for a fixed rho."""
        self._require_semidefinite()
        self._space.extract(rho, self.sizes.min_dim + 1, 0, 0)
        self.ritz = self._measure()

    def restart(self, count: int, remembered: Array = NOTHING) -> None:
        self._space.restart(count, remembered)
        self._n_restarts += 1

    def rebuild(self, sizes: Sizes) -> None:
        """Starts again from the Ritz vectors, with fresh products."""
        vectors, norms = self._space.ritz_vectors(self.sizes.min_dim), self._space.operator_norms
        self._allocate(sizes)
        self._space.operator_norms[:] = norms
        self.expand(vectors, at_least=self.k)
        self.extract()

    def carry_over(self, problem: Problem, sizes: Sizes) -> None:
        """To another form of the same problem, or to a larger space."""
        self.problem = problem
        if sizes != self.sizes:
            self.rebuild(sizes)

    def solution(self) -> Solution:
        """The current iterate, on fresh products unless the cached ones cannot have drifted."""
        space, ritz, operators = self._space, self.ritz, self.problem.operators
        vectors = space.ritz_vectors(self.k)
        drift = ritz.accuracy.floor * math.sqrt(1 + self._n_restarts)
        if drift <= 1e-3 * ritz.residual_norm and not any(op.opaque for op in operators):
            images = [space.ritz_vectors(self.k, 1 + index) for index in range(len(operators))]
        else:
            images = self._multiply(vectors)
        solution = evaluate(self.problem, vectors, images)
        return solution._replace(eigengap=ritz.gap, accuracy=ritz.accuracy)

    def _multiply(self, block: Array) -> list[Array]:
        self._monitor.count_pass(block.shape[1])
        return self.problem.images(block)

    def _measure(self) -> RitzPairs:
        space, small, problem, k = self._space, self._space.ritz, self.problem, self.k
        theta, norms = small.values, space.operator_norms.tolist()
        lengths, stretch = self._ones, 1.0
        if problem.has_metric:
            lengths = np.linalg.norm(small.vectors, axis=0)
            stretch = float(lengths[:k].max())
        denominator = traded = mean = 1.0
        if not problem.pencil:
            denominator, mean = small.denominator, small.denominator / k
            traded = denominator - small.weakest_denominator + small.guard_denominator
        if not mean > 100 * EPS * norms[1] * stretch**2:
            self._require_bounded(mean)
        space.measure(self.sizes.tracked)
        gap = math.inf if k == problem.size else math.nan
        scales = small.numerator_norm, small.denominator_norm, small.rho
        return RitzPairs(
            k=k,
            rho=small.rho,
            theta=theta,
            objective=float(theta[:k].sum()) if problem.pencil else small.rho,
            gap=max(float(theta[k - 1] - theta[k]), 0.0) if len(theta) > k else gap,
            lengths=lengths,
            stretch=stretch,
            residuals=space.residuals,
            residual_norms=space.residual_norms[: space.n_residuals].copy(),
            residual_norm=space.residual_norm,
            denominator=denominator,
            traded_denominator=traded,
            norm=norms[0] + abs(small.rho) * norms[1],
            accuracy=accuracy_of(problem, self._options, norms, stretch, *scales),
            is_exact=space.size == problem.size,
        )

    def _starting_rho(self) -> float:
        if self.problem.pencil:
            return 0.0
        if self._rho is not None:
            return self._rho
        numerator, denominator = (self._space.projection(i).trace() for i in range(2))
        return numerator / denominator if denominator > 0 else 0.0

    def _require_semidefinite(self) -> None:
        B = self.problem.B
        if not B.semidefinite and not self._space.is_semidefinite(B.precision):
            raise indefinite("B")

    def _require_bounded(self, denominator: float) -> None:
        """V'BV is down to rounding errors: B is singular, unless its features are just small."""
        B = self.problem.B
        self._require_semidefinite()
        if denominator > 0:
            if B.is_explicit or (B.semidefinite and B.floor > 0):
                return
            if (diagonal := B.diagonal()) is not None:
                own_size = diagonal @ np.square(self._space.ritz_vectors(self.k)).mean(axis=1)
                if denominator > 1e-10 * own_size:
                    return
        raise vanishing(self.problem, "B")

    def _check_symmetry(self) -> None:
        self._is_checked = True
        tall = self._space.tall[:, : self.dimension]
        for index, operator in enumerate(self.problem.operators):
            if operator.opaque:
                projection = _threads.matmul(self.basis.T, tall[:, :, 1 + index])
                worst = np.abs(projection - projection.T).max() * math.sqrt(self.problem.size)
                # A single-precision operator may well call itself float64.
                precision, norm = max(operator.precision, 1e-7), self._space.operator_norms[index]
                require_symmetric(worst, norm, precision, self.problem.names[index])


def best_ratio(problem: Problem, block: Array, options: Options, monitor: Monitor) -> float:
    """The optimum within the span of the block, which is filled up to k vectors at random."""
    width = min(max(block.shape[1], problem.k), problem.size)
    search = Search(problem, Sizes(width, width, 1, problem.k), options, monitor)
    search.expand(block, at_least=problem.k)
    search.extract()
    return search.ritz.rho
