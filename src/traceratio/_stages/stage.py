"""What a stage is, and the state of the run that it serves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self, TypeAlias

from .._linalg import Array
from .._operators.operator import matrix_flops
from .._operators.row_scatter import scatter_of
from .._operators.row_span import n_spanning_rows
from .._problem.iterate import Iterate
from .._problem.monitor import Monitor
from .._problem.options import LONG_RUN, SHORT_RUN, USUAL_RUN, Options
from .._problem.problem import Problem
from .._runtime import resources
from .._runtime.caching import cached_property
from .._solvers.ritz import Directions, RitzPairs, Sizes
from .._solvers.search_space import space_bytes
from .costs import product_flops, step_flops
from .sizes import search_sizes

Preconditioner: TypeAlias = Callable[[RitzPairs, Array], Directions]
"""Maps Ritz pairs and column indices to a correction for each. It must be positive definite."""


class Run(ABC):
    """The state of one solve, which its stages read and change."""

    preconditioner: Preconditioner

    def __init__(self, problem: Problem, options: Options, monitor: Monitor) -> None:
        self.problem, self.options, self.monitor = problem, options, monitor
        self.stages: list[str] = []
        self.ritz: RitzPairs | None = None
        """The last Ritz pairs, once the iteration has begun."""
        self.inner_flops = 0.0
        """What the preconditioner adds to the cost of an iteration."""
        self.spent = 0.0
        """The cost of the iterations with this preconditioner."""

    @abstractmethod
    def solve(self) -> Iterate:
        """Returns the solution. A second call goes on at the stage that the first has reached."""

    def close(self) -> None:
        """Frees the run's factors and blocks.

        A run and its stages refer to each other, so those would wait for the garbage collector.
        """
        vars(self).clear()

    def on(self, problem: Problem, options: Options) -> Self:
        """Returns a run on another problem, which shares this one's monitor."""
        return type(self)(problem, options, self.monitor)

    @cached_property
    def sizes(self) -> Sizes:
        return search_sizes(self.problem, self.options)

    @cached_property
    def expected_iterations(self) -> float:
        """How many iterations the run should take, as judged before it starts."""
        problem, S = self.problem, scatter_of(self.problem.to_precondition)
        if self.options.method in ("subspace", "krylov-schur"):
            return USUAL_RUN * problem.k / self.sizes.block
        is_wide = 0 < n_spanning_rows(problem.operators, problem.excluded) < problem.size
        # An iteration on a low-rank pencil would probably end by factorising B anyway.
        if is_wide or (problem.is_low_rank_pencil and problem.B.is_explicit):
            return LONG_RUN
        # Rows that cannot be sampled, such as sparse ones, are presumed to be uncorrelated.
        return self.n_rounds * (USUAL_RUN if S is None or S.is_correlated else SHORT_RUN)

    @property
    def n_rounds(self) -> float:
        """How many times longer a run is, since it improves only some of its vectors at a time."""
        return self.sizes.tracked / self.sizes.measured

    def iteration_flops(self, formed: bool = False) -> float:
        """Returns the cost of one iteration apart from `inner_flops`, now or once `formed`."""
        problem, sizes = self.problem, self.sizes
        flops = product_flops(problem, sizes.block)
        for S in filter(None, map(scatter_of, problem.operators if formed else ())):
            flops += matrix_flops(problem.size, sizes.block) - S.product_flops(sizes.block)
        return flops + step_flops(problem.size, (sizes.min_dim + sizes.max_dim) // 2, sizes.block)

    def has_memory_for(self, n_bytes: float) -> bool:
        """Whether a stage may take this much, beside what the iteration has still to take."""
        space, blocks = space_bytes(self.problem, self.sizes)
        n_bytes += blocks + space * (self.ritz is None)
        return resources.fits_in_memory(n_bytes, resources.OPTIONAL_SHARE)

    def use(self, preconditioner: Preconditioner, flops: float = 0.0) -> None:
        """Goes on with this preconditioner, which adds these flops to an iteration."""
        self.preconditioner, self.inner_flops, self.spent = preconditioner, flops, 0.0

    def note(self, stage: str, method: str = "") -> None:
        """Records that the run has reached a stage, by default one of the iterative method."""
        method = method or self.options.method.replace("auto", "accelerated")
        self.stages.append(stage)
        self.monitor.enter(method, stage)


class Stage(ABC):
    """A way to go on with a run: a preconditioner, a form of the operators, or a direct method."""

    name: ClassVar[str]
    """What `Result.route` calls it."""

    def __init__(self, run: Run) -> None:
        self.run = run

    @classmethod
    def offered(cls, run: Run) -> Self | None:
        """Returns the stage for this run, or None if it could never serve it."""
        return cls(run)

    def cost(self, budget: float = math.inf) -> float:
        """Returns the cost of finishing the run this way, or infinity if the stage is unavailable.

        If the cost exceeds `budget`, any lower bound above `budget` may be returned instead.
        """
        return 0.0

    def enter(self) -> None:
        """Sets the run up for this stage, and records that."""
        self.run.note(self.name)


class DirectStage(Stage):
    """A stage that needs no search space."""

    @abstractmethod
    def solve(self) -> Iterate | None:
        """Returns the solution, or None if this stage falls short of it."""
