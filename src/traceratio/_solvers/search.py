"""A search space tied to its problem: the verbs of the iterative methods."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from .. import _machine, _threads
from .._core.space import SearchSpace
from .._operators.wrapping import not_finite, require_symmetric
from .._typing import EPS, Array
from .accuracy import Accuracy, accuracy_of
from .monitor import Monitor
from .problem import Problem, Solution, evaluate
from .wellposed import indefinite, vanishing

NOTHING = np.empty(0, np.intp)
_NEWTON_STEPS = 100


@dataclass(frozen=True)
class Sizes:
    min_dim: int
    max_dim: int
    block: int
    tracked: int
    """Ritz vectors whose residuals are followed: the k wanted, then the guards."""


class Search:
    """After `extract`, holds the Ritz values `theta`, the ratio `rho` and their `accuracy`."""

    accuracy: Accuracy
    theta: Array
    lengths: Array
    """Of the Ritz vectors; 1 unless there is a metric."""
    stretch: float
    """The longest of the first k `lengths`."""

    def __init__(self, problem: Problem, sizes: Sizes, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        self.options, self.k = monitor.options, problem.k
        self.rho = self.options.rho0
        self.n_restarts = 0
        self._inner_tolerance = 0.0
        self._is_checked = False
        self._allocate(sizes)

    def _allocate(self, sizes: Sizes) -> None:
        problem, self.sizes = self.problem, sizes
        tall = problem.size * (1 + len(problem.operators))
        _machine.require_memory(
            8 * sizes.max_dim * (tall + 12 * sizes.max_dim),
            f"A search space of {sizes.max_dim:,} vectors",
            "Lower max_dim or k.",
        )
        self.space = SearchSpace(
            problem.size,
            sizes.max_dim,
            problem.k,
            sizes.tracked,
            problem.pencil,
            problem.C is not None,
            _threads.count(),
        )
        self.lengths = np.ones(sizes.max_dim)

    @property
    def objective(self) -> float:
        """What never decreases: rho, or the sum of the pencil's eigenvalues."""
        return float(self.theta[: self.k].sum()) if self.problem.pencil else self.space.ritz.rho

    @property
    def gap(self) -> float:
        if len(self.theta) > self.k:
            return max(float(self.theta[self.k - 1] - self.theta[self.k]), 0.0)
        return math.inf if self.k == self.problem.size else math.nan

    def random(self, count: int) -> Array:
        return self.options.rng.standard_normal((count, self.problem.size)).T

    def has_room(self, count: int) -> bool:
        space = self.space
        return space.size + count <= space.capacity or space.capacity == self.problem.size

    def expand(self, directions: Array, at_least: int = 1) -> int:
        """Adds the directions, with random ones for any lacking, in one pass. Returns how many."""
        block = self.space.stage(directions)
        at_least = min(at_least, self.space.capacity - self.space.size)
        while block.shape[1] < at_least:
            block = self.space.stage(np.hstack([block, self.random(at_least - block.shape[1])]))
        if block.shape[1]:
            images = self.multiply(block)
            if (culprit := self.space.commit(images)) >= 0:
                raise not_finite(self.problem.names[culprit])
            if not self._is_checked and self.space.size > 1:
                self._check_symmetry()
        return block.shape[1]

    def multiply(self, block: Array) -> list[Array]:
        self.monitor.count_pass(block.shape[1])
        return self.problem.images(block)

    def extract(self, slack: float = 0.0) -> None:
        """Solves the projected problem, to `slack` times the last residual if that is looser."""
        space, problem = self.space, self.problem
        count = self.sizes.tracked + 1
        if not self.has_room(self.sizes.block):
            count = max(count, self.sizes.min_dim)
        # Looking as often as the space is renewed is enough, and nearly free.
        if not problem.B.semidefinite and (count > self.sizes.tracked + 1 or not self.n_restarts):
            self._require_semidefinite()
        is_final = space.size == problem.size
        tolerance = 0 if is_final else max(self._inner_tolerance, slack * space.residual_norm)
        if not space.extract(self._starting_rho(), count, tolerance, _NEWTON_STEPS):
            self._require_semidefinite()
            raise vanishing(problem, problem.names[-1])
        self._measure()
        self.rho = space.ritz.rho
        self._inner_tolerance = 0.01 * self.accuracy.target * self.stretch

    def extract_at(self, rho: float) -> None:
        """The Ritz pairs of A - rho B for a fixed rho."""
        self._require_semidefinite()
        self.space.extract(rho, self.sizes.min_dim + 1, 0, 0)
        self._measure()

    def _measure(self) -> None:
        space, ritz = self.space, self.space.ritz
        self.theta = ritz.values
        stretch = 1.0
        if self.problem.has_metric:
            self.lengths = np.linalg.norm(ritz.vectors, axis=0)
            stretch = float(self.lengths[: self.k].max())
        self.stretch = stretch
        denominator = 1 if self.problem.pencil else ritz.denominator / self.k
        if not denominator > 100 * EPS * space.operator_norms[1] * stretch**2:
            self._require_bounded(denominator)
        space.measure(self.sizes.tracked)
        self.accuracy = accuracy_of(
            self.problem, self.options, ritz, space.operator_norms.tolist(), stretch
        )

    def restart(self, count: int, remembered: Array = NOTHING) -> None:
        self.space.restart(count, remembered)
        self.n_restarts += 1

    def rebuild(self, max_dim: int | None = None) -> None:
        """Starts again from the Ritz vectors, with fresh products, maybe in a larger space."""
        vectors, norms = self.space.ritz_vectors(self.sizes.min_dim), self.space.operator_norms
        self._allocate(dataclasses.replace(self.sizes, max_dim=max_dim or self.sizes.max_dim))
        self.space.operator_norms[:] = norms
        self.expand(vectors, at_least=self.k)
        self.extract()

    def solution(self) -> Solution:
        """The current iterate, on fresh products unless the cached ones cannot have drifted."""
        space, operators = self.space, self.problem.operators
        vectors = space.ritz_vectors(self.k)
        drift = self.accuracy.floor * math.sqrt(1 + self.n_restarts)
        trusted = drift <= 1e-3 * space.residual_norm and not any(op.opaque for op in operators)
        if trusted:
            images = [space.ritz_vectors(self.k, 1 + index) for index in range(len(operators))]
        else:
            images = self.multiply(vectors)
        solution = evaluate(self.problem, vectors, images)
        solution.eigengap, solution.resolution = self.gap, self.accuracy.resolution
        return solution

    def _starting_rho(self) -> float:
        if self.problem.pencil:
            return 0.0
        if self.rho is not None:
            return self.rho
        numerator, denominator = (self.space.projection(i).trace() for i in range(2))
        return numerator / denominator if denominator > 0 else 0.0

    def _require_semidefinite(self) -> None:
        B = self.problem.B
        if not B.semidefinite and B.core and not self.space.is_semidefinite(B.core.precision):
            raise indefinite("B")

    def _require_bounded(self, denominator: float) -> None:
        """V'BV is down to rounding errors: B is singular, unless its features are just small."""
        B = self.problem.B
        self._require_semidefinite()
        if denominator > 0:
            if B.is_explicit or (B.semidefinite and B.floor > 0):
                return
            if (diagonal := B.diagonal()) is not None:
                own_size = diagonal @ np.square(self.space.ritz_vectors(self.k)).mean(axis=1)
                if denominator > 1e-10 * own_size:
                    return
        raise vanishing(self.problem, "B")

    def _check_symmetry(self) -> None:
        self._is_checked = True
        tall = self.space.tall[:, : self.space.size]
        for index, operator in enumerate(self.problem.operators):
            if operator.core is not None and operator.opaque:
                projection = _threads.matmul(tall[:, :, 0].T, tall[:, :, 1 + index])
                worst = np.abs(projection - projection.T).max() * math.sqrt(self.problem.size)
                # A single-precision operator may well call itself float64.
                precision = max(operator.core.precision, 1e-7)
                norm = self.space.operator_norms[index]
                require_symmetric(worst, norm, precision, self.problem.names[index])
