"""Takes a run from stage to stage.

A run starts at the stage that should finish it most cheaply. An iteration then steps up as soon as
it has spent, with its present preconditioner, what finishing by that step would cost. So a wrong
guess wastes about as much as the right stage takes, and no forecast of the convergence is needed.
"""

import math
from dataclasses import replace

from .._linalg import Array
from .._problem.iterate import Iterate
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._solvers.davidson import davidson
from .._solvers.krylov_schur import newton_krylov_schur
from .._solvers.ritz import Directions, RitzPairs
from .cholesky import CholeskyFactor
from .conjugate_gradients import ConjugateGradients, RidgeRegression
from .dense import ALWAYS_DENSE, Dense
from .matrix_free import MatrixFree, Precomputed
from .polynomial import Polynomial
from .refined import Refined
from .row_span import RowSpan
from .sketched import Sketched
from .sparse_factor import SparseFactor
from .stage import DirectStage, Run, Stage

STARTS: tuple[type[Stage], ...] = (RowSpan, Refined, Dense, MatrixFree, Precomputed)
"""Where a run may start."""
STEPS: tuple[type[Stage], ...] = (
    Sketched, ConjugateGradients, SparseFactor, Polynomial, Precomputed, CholeskyFactor, RowSpan,
    Dense,
)  # fmt: skip
"""Where an iteration may step up to. Of two that are due, it takes the first."""

# Up to this dimension n, a run stops restarting once it has made 4 n matrix-vector products.
_SMALL_SIZE = 400


class Ladder(Run):
    """A run that chooses its stages."""

    def __init__(self, problem: Problem, options: Options, monitor: Monitor) -> None:
        super().__init__(problem, options, monitor)
        self._stage: Stage | None = None
        self._failed: set[type[Stage]] = set()
        self._steps: list[Stage] = []
        self._iteration = self._next_cost = 0.0

    def solve(self) -> Iterate:
        while True:
            stage = self._stage or self._start()
            if isinstance(stage, DirectStage):
                if solution := stage.solve():
                    return solution
                self._failed.add(type(stage))
                self._stage = None
                continue
            iterate = newton_krylov_schur if self.options.method == "krylov-schur" else davidson
            if isinstance(outcome := iterate(self), Iterate):  # type: ignore[arg-type]
                return outcome
            self.options = replace(self.options, method="dense", rho0=outcome)

    def first_stage(self) -> Stage:
        """Returns the stage at which to start, or to start again after a direct one fell short."""
        if self.problem.size <= ALWAYS_DENSE and (dense := Dense.offered(self)):
            return dense
        kinds = (RowSpan, RidgeRegression, Dense) if RidgeRegression.offered(self) else STARTS
        kinds = STARTS if RidgeRegression in self._failed else kinds
        kinds = (RowSpan, Dense) if self.options.method == "dense" else kinds
        if Refined in self._failed and self.problem.is_fisher:
            # A pencil that is too ill-conditioned for float32 would iterate badly too.
            kinds = (Dense,) if Dense(self).cost() < math.inf else kinds
        stages = [kind.offered(self) for kind in kinds if kind not in self._failed]
        costs = {stage: stage.cost() for stage in stages if stage}
        best = min(costs, key=costs.__getitem__, default=None)
        return Dense(self) if best is None or costs[best] == math.inf else best

    def corrections(self, ritz: RitzPairs, columns: Array) -> Directions:
        """Returns the preconditioned residuals of these Ritz vectors."""
        return self.preconditioner(ritz, columns)

    def climb(self, ritz: RitzPairs) -> bool:
        """Takes any step up that is due. Returns False if a direct method is to finish the run."""
        self.ritz, options, dimension = ritz, self.options, self.problem.dimension
        self.spent += self._iteration + self.inner_flops
        is_open = options.method != "subspace" and options.max_dim is None
        if is_open and self.sizes.max_dim < dimension <= min(
            _SMALL_SIZE, self.monitor.n_matvec / 4
        ):
            self.sizes = self.sizes._replace(max_dim=dimension)
        elif self.spent >= self._next_cost:
            self._step_up(self.spent)
        return not isinstance(self._stage, DirectStage)

    def _start(self) -> Stage:
        """Enters the first stage, and any step up that costs less than the run is expected to."""
        self._stage = stage = self.first_stage()
        stage.enter()
        if not isinstance(stage, DirectStage):
            self._steps = [step for kind in STEPS if (step := kind.offered(self))]
            polynomial = Polynomial.offered(self)
            iteration = self.iteration_flops() + (polynomial.flops if polynomial else 0)
            self._step_up(self.expected_iterations * iteration, at_start=True)
        return stage

    def _step_up(self, budget: float, at_start: bool = False) -> None:
        """Enters the first step that costs at most the budget, or notes when to look again."""
        self._next_cost = math.inf
        for step in self._steps:
            if at_start and isinstance(step, Precomputed):  # the rest have lost to the start
                self._next_cost = 0
                break
            if (cost := step.cost(budget)) <= budget:
                step.enter()
                self._stage, self._next_cost = step, 0
                break
            self._next_cost = min(self._next_cost, cost)
        self._iteration = self.iteration_flops()
