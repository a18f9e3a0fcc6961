"""Chooses a solver's route: first by rules on the sizes, then by stepping up during the run.

An iteration starts with a diagonal preconditioner, or with conjugate gradients on sparse rows. The
steps up are a sketch of the rows, forming the matrices, factorising one of them, and a direct
method. A step is taken once the iterations that it would spare cost as much as the step. Costs are
counted in flops and never timed, so the same call always takes the same route.
"""

import math
from typing import Literal

from .._operators.operator import (
    FLOAT32_SHARE,
    READ_FLOPS,
    SymmetricMatrix,
    matrix_flops,
    rows_flops,
)
from .._runtime import resources
from .checks import check_matrices
from .coordinates import n_spanning
from .iterative.preconditioners import (
    ROWS_PER_RANK,
    ConjugateGradients,
    Corrector,
    Factorised,
    Sketched,
    sketch_rank,
)
from .iterative.search_space import Sizes, eigen_flops, search_sizes, step_flops
from .monitor import Monitor
from .problem import Options, Problem

Stage = Literal[
    "matrix-free", "conjugate gradients", "sketched", "precomputed", "factorised", "refined",
    "reduced", "dense",
]  # fmt: skip

ALL_COMPONENTS = 128
"""Up to this rank of A, finding all of Fisher's eigenpairs is about as cheap as finding a few."""

# Up to this size, the dense route costs less than the Python of a few iterations.
_ALWAYS_DENSE = 64
# The iterations expected of a run: on uncorrelated data, on correlated data, and with n < p.
_SHORT_RUN, _USUAL_RUN, _LONG_RUN = 10, 30, 100
# Data count as uncorrelated if fewer features than this move with each one, itself included.
_UNCORRELATED = 1.3
# A slow run is taken to go on for at most this many times its length so far.
_LOOKAHEAD = 8
# The Newton steps of a dense trace ratio, each of which is an eigenproblem.
_NEWTON_STEPS = 4
# Up to this size, a run that has used four times its size in products stops restarting.
_SMALL_SIZE = 400


def first_stage(problem: Problem, options: Options, allow_float32: bool = True) -> Stage:
    """Returns the stage at which a solve starts."""
    if options.method == "dense":
        return _direct_stage(problem)
    if options.method == "auto" and problem.size <= _ALWAYS_DENSE and _may_form(problem):
        return "dense"
    sizes = search_sizes(problem, options)
    as_given, once_formed = _iteration(problem, sizes), _iteration(problem, sizes, formed=True)
    n_iter, forming = _expected_iterations(problem, options, sizes), _forming(problem)
    iterating = min(n_iter * as_given, forming + n_iter * once_formed)
    if options.method == "auto":
        dense, reduced = _dense(problem), _reduced(problem)
        if reduced < min(dense, _LONG_RUN * as_given):
            return "reduced"
        if problem.is_low_rank_pencil and _is_at_hand(problem.B.unshifted):
            iterating = _LONG_RUN * as_given  # it would probably end by factorising B anyway
        ridge_step = problem.product_flops(problem.A.factor_rank)
        if is_ridge_regression(problem, options) and _LONG_RUN * ridge_step < dense:
            return "matrix-free"
        refining = _refining(problem, options, sizes) if allow_float32 else math.inf
        if problem.is_fisher and refining < min(iterating, dense):
            return "refined"
        if not problem.is_fisher and refining < min(forming, n_iter * (as_given - once_formed)):
            return "refined"
        if dense < iterating:
            return "dense"
    return "precomputed" if problem.is_explicit or iterating < n_iter * as_given else "matrix-free"


def suits_conjugate_gradients(problem: Problem, options: Options) -> bool:
    """Whether the problem is S_B, or another A of low rank, over a shrunk S_W of sparse rows."""
    B, is_low_rank = problem.B, problem.low_rank_factor is not None
    is_sparse = B.unshifted is not None and B.unshifted.has_sparse_rows and B.factor is None
    return (
        is_low_rank
        and is_sparse
        and B.min_shift > 0
        and B.scale > 0
        and options.preconditions_itself
    )


def is_ridge_regression(problem: Problem, options: Options) -> bool:
    """Whether to find all of Fisher's eigenpairs from B^-1 H, by conjugate gradients alone."""
    rank, is_cold = problem.A.factor_rank, options.v0 is None and problem.excluded is None
    is_worth_it = problem.k <= rank <= max(ALL_COMPONENTS, 2 * problem.k)
    is_open = problem.is_fisher and options.method == "auto" and is_cold and is_worth_it
    return is_open and suits_conjugate_gradients(problem, options)


def stage_after_float32(problem: Problem, options: Options) -> Stage:
    """A pencil that is too ill-conditioned for float32 would iterate badly too."""
    if problem.is_fisher and _dense(problem) < math.inf:
        return "dense"
    return first_stage(problem, options, allow_float32=False)


class Route:
    """The stage that a run has reached, with the `problem`, `sizes` and `corrector` for it."""

    def __init__(self, problem: Problem, options: Options, monitor: Monitor, stage: Stage) -> None:
        self.problem, self._options, self._monitor = problem, options, monitor
        self._stages: list[Stage] = []
        self._excesses: list[float] = []
        if stage in ("reduced", "dense"):
            self._enter(stage)
            return
        self.sizes = search_sizes(problem, options)
        check_matrices(problem)
        self.corrector = Corrector(problem, options)
        self._enter(stage)
        if stage == "matrix-free" and self._sketching() < self._expected_flops() / 2:
            self._enter("sketched")
        elif stage == "matrix-free" and suits_conjugate_gradients(problem, options):
            self._enter("conjugate gradients")

    @property
    def stage(self) -> Stage:
        return self._stages[-1]

    @property
    def is_direct(self) -> bool:
        return self.stage in ("reduced", "dense")

    def step_up(self, excess: float) -> bool:
        """Takes a step up if one is due. `excess` is the residual over its tolerance."""
        problem, sizes, options = self.problem, self.sizes, self._options
        self._excesses.append(math.log(max(excess, 1.0)))
        is_open = options.method != "subspace" and options.max_dim is None
        room = min(_SMALL_SIZE, self._monitor.n_matvec / 4)
        if is_open and sizes.max_dim < problem.dimension <= room:
            self.sizes = sizes._replace(max_dim=problem.dimension)
            return True
        # The first iterations of a stage say little, and a long run's rate changes slowly.
        done = len(self._excesses) - 1
        if done < (_SHORT_RUN // 2 if self.stage == "factorised" else 2) or done % (1 + done // 8):
            return False
        stages = self._cheapest_steps(self._remaining_iterations())
        for stage in stages:
            self._enter(stage)
        return bool(stages)

    def _remaining_iterations(self) -> float:
        """Returns how long the run would go on at its recent convergence rate."""
        done, now = len(self._excesses) - 1, self._excesses[-1]
        window = max(2, done // 2)
        rate = (self._excesses[-1 - window] - now) / window
        return min(now / rate if rate > 0 else math.inf, _LOOKAHEAD * done) if now else 0

    def _cheapest_steps(self, n_iter: float) -> tuple[Stage, ...]:
        """Returns the steps that cost less than so many more iterations, or none."""
        problem, size = self.problem, self.problem.size
        is_formed = "precomputed" in self._stages
        once_formed = _iteration(problem, self.sizes, formed=True)
        staying = n_iter * (once_formed if is_formed else _iteration(problem, self.sizes))
        if self.stage == "conjugate gradients":
            staying += n_iter * _SHORT_RUN * problem.product_flops(self.sizes.block)
        costs: dict[tuple[Stage, ...], float] = {(): staying}
        if self.stage == "matrix-free":
            costs["sketched",] = self._sketching() + staying / 2
        # Asking the system for memory can take as long as an iteration.
        if staying > min(_cholesky(size), _spanning(problem)):
            forming = 0 if is_formed else _forming(problem)
            first: tuple[Stage, ...] = () if is_formed else ("precomputed",)
            costs[first] = forming + n_iter * once_formed
            if self.stage == "conjugate gradients":  # which make no use of the formed matrix
                del costs[first]
            if self.stage != "factorised" and self.corrector.may_improve:
                costs[*first, "factorised"] = forming + _factorised(problem, once_formed)
            if self._options.method == "auto":
                costs["dense",] = _dense(problem)
                costs["reduced",] = _reduced(problem)
        return min(costs, key=costs.__getitem__)

    def _enter(self, stage: Stage) -> None:
        method = self._options.method
        iterative = "accelerated" if method == "auto" else method
        self._monitor.enter({"dense": "dense", "reduced": method}.get(stage, iterative), stage)
        self._stages.append(stage)
        if stage == "precomputed" and not self.problem.is_explicit:
            self.problem = self.problem.formed()
            check_matrices(self.problem)
        elif stage == "conjugate gradients":
            self.corrector.use(ConjugateGradients(self.problem.B, self._monitor))
            # Their cost grows with the block, so guards wait until a wanted vector has converged.
            self.sizes = self.sizes._replace(block=min(self.sizes.block, self.problem.k))
        elif stage in ("sketched", "factorised"):
            kind = Sketched if stage == "sketched" else Factorised
            self.corrector.use(kind(self.problem.to_precondition))
            self._excesses = []

    def _expected_flops(self) -> float:
        n_iter = _expected_iterations(self.problem, self._options, self.sizes)
        return n_iter * _iteration(self.problem, self.sizes)

    def _sketching(self) -> float:
        """A sketch of uncorrelated rows would only model their noise."""
        S = self.problem.to_precondition.unshifted
        if S is None or not (self.corrector.may_improve and _is_correlated(S)):
            return math.inf
        rank = sketch_rank(S)
        return FLOAT32_SHARE * rows_flops(ROWS_PER_RANK * rank * S.size, rank) if rank else math.inf


def _expected_iterations(problem: Problem, options: Options, sizes: Sizes) -> float:
    if options.method in ("subspace", "krylov-schur"):
        return _USUAL_RUN * problem.k / sizes.block
    S = problem.to_precondition.unshifted
    # Rows that cannot be sampled, such as sparse ones, are presumed to be uncorrelated.
    return _SHORT_RUN if S is not None and S.has_rows and not _is_correlated(S) else _USUAL_RUN


def _is_correlated(S: SymmetricMatrix) -> bool:
    return (S.correlation or 1) > _UNCORRELATED


def _is_at_hand(S: SymmetricMatrix | None) -> bool:
    return S is not None and min(S.forming_flops(), S.float32_flops()) == 0


def _may_form(problem: Problem) -> bool:
    return all(S.may_form for S in problem.unshifted)


def _direct_stage(problem: Problem) -> Stage:
    if problem.size > _ALWAYS_DENSE and _reduced(problem) < _dense(problem):
        return "reduced"
    if not _may_form(problem):
        raise ValueError(
            "method='dense' forms p x p matrices, which precompute=False forbids. "
            "Use precompute='auto' or another method."
        )
    resources.require_memory(
        8 * _dense_matrices(problem) * problem.size**2,
        f"The dense route at p={problem.size:,}",
        "Use method='auto' or method='accelerated', which are matrix-free.",
    )
    return "dense"


# Each function below returns flops, or infinity where a route is closed or does not fit in memory.


def _iteration(problem: Problem, sizes: Sizes, formed: bool = False) -> float:
    size, width = problem.size, sizes.block
    products = problem.product_flops(width)
    if formed:
        products += sum(
            matrix_flops(size, width) - S.product_flops(width) for S in problem.unshifted
        )
    return products + step_flops(size, (sizes.min_dim + sizes.max_dim) // 2, width)


def _forming(problem: Problem) -> float:
    """An iteration gains from a formed matrix only where a product is a pass over rows."""
    pending = [S for S in problem.unshifted if S.forming_flops()]
    if not pending or not all(S.may_form and S.has_rows for S in pending):
        return math.inf
    fits = resources.matrices_fit(len(pending) + 2, problem.size)
    return sum(S.forming_flops() for S in pending) if fits else math.inf


def _factorised(problem: Problem, iteration: float) -> float:
    """This counts the short run that follows. The trace ratio's shifts need two or more factors."""
    if not resources.matrices_fit(2, problem.size):
        return math.inf
    return (1 if problem.is_fisher else 2) * _cholesky(problem.size) + _SHORT_RUN * iteration


def _refining(problem: Problem, options: Options, sizes: Sizes) -> float:
    """This counts B in float32, one factorisation, and two passes that correct the answer."""
    A, B, size = problem.A, problem.B, problem.size
    is_plain = problem.C is None and B.factor is None and problem.excluded is None
    if not is_plain or problem.low_rank_factor is None or B.unshifted is None:
        return math.inf
    if problem.is_fisher and not problem.k <= A.factor_rank < size:
        return math.inf
    if (flops := B.unshifted.float32_flops()) == math.inf or not options.preconditions_itself:
        return math.inf
    diagonal = B.diagonal()
    if diagonal is None or not (B.scale and diagonal.all() and resources.matrices_fit(3, size)):
        return math.inf
    if problem.is_fisher:
        width = A.factor_rank
        one_pass = problem.product_flops(width) + step_flops(size, width, width)
        return flops + FLOAT32_SHARE * _cholesky(size) + 2 * one_pass
    resuming = _SHORT_RUN / 2 * _iteration(problem, sizes, formed=True)
    return flops + _cholesky(size) + 2 * problem.product_flops(problem.k) + resuming


def _dense(problem: Problem) -> float:
    if not (_may_form(problem) and resources.matrices_fit(_dense_matrices(problem), problem.size)):
        return math.inf
    return sum(S.forming_flops() for S in problem.unshifted) + _dense_solve(problem, problem.size)


def _reduced(problem: Problem) -> float:
    """It holds three copies of the rows, should it need QR."""
    spanning, small = _spanning(problem), n_spanning(problem) + problem.k + 1
    if spanning == math.inf or not _may_form(problem):
        return math.inf
    fits = resources.fits_in_memory(8 * 3 * problem.size * small, resources.OPTIONAL_SHARE)
    return spanning + _dense_solve(problem, small) if fits else math.inf


def _spanning(problem: Problem) -> float:
    """This counts a copy of the rows, their Gram matrix and its pivoted factor."""
    count, size = n_spanning(problem), problem.size
    if not count or count + problem.k + 1 >= size:
        return math.inf
    return count * size * (8 * READ_FLOPS + count) + 4 * _cholesky(count)


def _dense_solve(problem: Problem, size: int) -> float:
    if problem.is_low_rank_pencil:
        width = min(problem.A.factor_rank + 1, size)
        return (
            _cholesky(size) + matrix_flops(size, width + problem.k) + eigen_flops(width, problem.k)
        )
    n_steps = 1 if problem.is_fisher or problem.k == size else _NEWTON_STEPS
    return n_steps * eigen_flops(size, problem.k) + 4 * problem.has_metric * _cholesky(size)


def _cholesky(size: int) -> float:
    return size**2 * (size / 2 + 4 * READ_FLOPS)


def _dense_matrices(problem: Problem) -> int:
    """Returns how many p x p matrices the dense route holds at its peak."""
    count = 3 if problem.is_low_rank_pencil else 8 if problem.has_metric else 6
    return count if problem.excluded is None else count + len(problem.operators)
