"""Chooses a solver's route: first by rules on the sizes, then by stepping up during the run.

An iteration starts with a diagonal preconditioner, or with conjugate gradients on sparse rows. The
steps up are a polynomial in sparse matrices, a sketch of the rows, forming the matrices, a
factorisation, and a direct method. A step is taken once the iterations that it would spare cost as
much as the step. Costs are counted flops, not times, so only free memory can change a route.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Literal

from .._operators.sketch import sketch_flops
from .._problem.checks import check_matrices
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._runtime import resources
from .._solvers.search_space import RitzPairs
from . import costs
from .conjugate_gradients import ALL_COMPONENTS
from .polynomial import by_polynomial
from .preconditioners import (
    ConjugateGradients,
    Corrector,
    Factorised,
    Sketched,
)
from .shift_invert import ShiftInvert
from .sizes import Sizes, search_sizes

Stage = Literal[
    "matrix-free", "conjugate gradients", "polynomial", "sketched", "precomputed", "factorised",
    "refined", "row span", "dense",
]  # fmt: skip


# Up to this size, the dense route costs less than the Python of a few iterations.
_ALWAYS_DENSE = 64
# A slow run is taken to go on for at most this many times its length so far.
_LOOKAHEAD = 8
# Up to this size, a run that has used four times its size in products stops restarting.
_SMALL_SIZE = 400


def first_stage(problem: Problem, options: Options, allow_float32: bool = True) -> Stage:
    """Returns the stage at which a solve starts."""
    if options.method == "dense":
        return _direct_stage(problem)
    if options.method == "auto" and problem.size <= _ALWAYS_DENSE and problem.may_form:
        return "dense"
    if options.method == "auto" and options.refines and costs.can_refine(problem, options):
        return "refined"
    sizes = search_sizes(problem, options)
    as_given = costs.iteration_flops(problem, sizes)
    once_formed = costs.iteration_flops(problem, sizes, formed=True)
    n_iter, forming = _expected_iterations(problem, options, sizes), costs.forming_flops(problem)
    iterating = min(n_iter * as_given, forming + n_iter * once_formed)
    if options.method == "auto":
        dense, row_span = costs.dense_flops(problem), costs.row_span_flops(problem)
        if row_span < min(dense, costs.LONG_RUN * as_given):
            return "row span"
        S = problem.B.unshifted
        if problem.is_low_rank_pencil and S is not None and not S.forming_flops():
            iterating = costs.LONG_RUN * as_given  # it would probably end by factorising B anyway
        if is_ridge_regression(problem, options) and costs.ridge_flops(problem) < dense:
            return "matrix-free"
        refining = costs.refined_flops(problem, options, sizes) if allow_float32 else math.inf
        if problem.is_fisher and refining < dense:
            # Correlated rows take no more than the usual iterations only once they are sketched.
            sketching = _sketching_flops(problem)
            if refining < iterating + (sketching if sketching < iterating / 2 else 0):
                return "refined"
        saved_by_forming = n_iter * (as_given - once_formed)
        if not problem.is_fisher and refining < min(forming, saved_by_forming):
            return "refined"
        if dense < iterating:
            return "dense"
    return "precomputed" if problem.is_explicit or iterating < n_iter * as_given else "matrix-free"


def suits_conjugate_gradients(problem: Problem, options: Options) -> bool:
    """Whether the problem is S_B, or another A of low rank, over a shrunk S_W of sparse rows."""
    B, is_low_rank = problem.B, problem.low_rank_factor is not None
    is_sparse = B.unshifted is not None and B.unshifted.solves_shifted and B.factor is None
    return (
        is_low_rank
        and is_sparse
        and B.min_shift > 0
        and B.scale > 0
        and options.preconditions_itself
    )


def is_ridge_regression(problem: Problem, options: Options) -> bool:
    """Whether to find all of Fisher's eigenpairs from B^-1 H, by conjugate gradients alone."""
    rank, is_plain = problem.A.factor_rank, options.earlier is None and problem.excluded is None
    is_worth_it = problem.k <= rank <= max(ALL_COMPONENTS, 2 * problem.k)
    is_open = problem.is_fisher and options.method == "auto" and is_plain and is_worth_it
    return is_open and suits_conjugate_gradients(problem, options)


def stage_after_float32(problem: Problem, options: Options) -> Stage:
    """Returns the stage at which to go on once "refined" has failed.

    A pencil that is too ill-conditioned for float32 would iterate badly too, so it goes dense.
    """
    if problem.is_fisher and costs.dense_flops(problem) < math.inf:
        return "dense"
    return first_stage(problem, replace(options, refines=False), allow_float32=False)


class Route:
    """The stage that a run has reached, with the `problem`, `sizes` and `corrector` for it."""

    def __init__(self, problem: Problem, options: Options, monitor: Monitor, stage: Stage) -> None:
        self.problem, self._options, self._monitor = problem, options, monitor
        self._stages: list[Stage] = []
        self._excesses: list[float] = []
        if stage in ("row span", "dense"):
            self._enter(stage)
            return
        self.sizes = search_sizes(problem, options)
        check_matrices(problem)
        self.corrector = Corrector(problem, options)
        self._sparse = ShiftInvert(problem)
        self._n_terms = options.preconditions_itself * costs.polynomial_terms(problem, self.sizes)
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
        """Whether the stage is a direct method, which needs no search space."""
        return self.stage in ("row span", "dense")

    def step_up(self, ritz: RitzPairs, excess: float) -> bool:
        """Takes any step up that is due, and returns whether the problem or the sizes may be new.

        `excess` is the residual over its tolerance.
        """
        problem, sizes, options = self.problem, self.sizes, self._options
        self._excesses.append(math.log(max(excess, 1.0)))
        is_open = options.method != "subspace" and options.max_dim is None
        room = min(_SMALL_SIZE, self._monitor.n_matvec / 4)
        if is_open and sizes.max_dim < problem.dimension <= room:
            self.sizes = sizes._replace(max_dim=problem.dimension)
            return True
        # The first iterations of a stage say little, and a long run's rate changes slowly.
        done = len(self._excesses) - 1
        warm_up = costs.SHORT_RUN // 2 if self.stage == "factorised" else 2
        check_every = 2 ** (done // _LOOKAHEAD).bit_length() // 2 or 1
        if done < warm_up or done % check_every:
            return False
        stages = self._cheapest_steps(self._forecast())
        if stages == ("factorised",) and "precomputed" not in self._stages:
            self._factorise_sparse(ritz)
            return False
        for stage in stages:
            self._enter(stage)
        return bool(stages)

    def _forecast(self) -> float:
        """Returns how many more iterations the run would take at its recent convergence rate."""
        done, now = len(self._excesses) - 1, self._excesses[-1]
        window = max(2, done // 2)
        rate = (self._excesses[-1 - window] - now) / window
        return (now / rate if rate > 0 else math.inf) if now else 0

    def _cheapest_steps(self, forecast: float) -> tuple[Stage, ...]:
        """Returns the steps that cost less than the rest of the run would, or none."""
        problem, size, width = self.problem, self.problem.size, self.sizes.block
        n_iter = min(forecast, _LOOKAHEAD * (len(self._excesses) - 1))
        is_formed = "precomputed" in self._stages
        once_formed = costs.iteration_flops(problem, self.sizes, formed=True)
        iteration = once_formed if is_formed else costs.iteration_flops(problem, self.sizes)
        staying = n_iter * (iteration + self._preconditioner_flops(self.stage))
        choices: dict[tuple[Stage, ...], float] = {(): staying}
        if self.stage == "matrix-free" and self._n_terms and n_iter > costs.SHORT_RUN:
            # Each term does about the work of an iteration, so this step always pays.
            n_steps = min(costs.SHORT_RUN + forecast / self._n_terms, costs.USUAL_RUN)
            staying = n_steps * (iteration + self._preconditioner_flops("polynomial"))
            choices = {("polynomial",): staying}
        elif self.stage == "matrix-free":
            choices["sketched",] = self._sketching() + staying / 2
        # Asking the system for memory can take as long as an iteration.
        if staying > min(costs.cholesky_flops(size), costs.spanning_flops(problem)):
            forming = 0 if is_formed else costs.forming_flops(problem)
            first: tuple[Stage, ...] = () if is_formed else ("precomputed",)
            choices[first] = forming + n_iter * once_formed
            if self.stage == "conjugate gradients":  # which make no use of the formed matrix
                del choices[first]
            if self.stage != "factorised" and self.corrector.may_improve:
                factorising = costs.factorised_flops(problem, once_formed)
                choices[*first, "factorised"] = forming + factorising
            if self._options.method == "auto":
                choices["dense",] = costs.dense_flops(problem)
                choices["row span",] = costs.row_span_flops(problem)
        if self._options.preconditions_itself and not is_formed:
            short_run = costs.SHORT_RUN * iteration
            budget = min(choices.values()) - short_run
            choices["factorised",] = short_run + self._sparse.flops(width, budget)
        return min(choices, key=choices.__getitem__)

    def _preconditioner_flops(self, stage: Stage) -> float:
        """Returns what a stage's inner products or sparse solves add to an iteration's cost."""
        width = self.sizes.block
        if stage == "conjugate gradients":
            return costs.SHORT_RUN * self.problem.product_flops(width)
        if stage == "polynomial":
            return self._n_terms * costs.term_flops(self.problem, width)
        return width * self._sparse.solve_flops

    def _factorise_sparse(self, ritz: RitzPairs) -> None:
        """Steps up to the next sparse factorisation. If that fails, the run goes on as it was."""
        self._excesses = []
        if (solve := self._sparse.factorise(ritz)) is not None:
            self.corrector.use_fixed(solve)
            if self.stage != "factorised":
                self._monitor.enter("accelerated", "factorised")
                self._stages.append("factorised")

    def _enter(self, stage: Stage) -> None:
        """Records the stage, and sets up the problem and the preconditioner that it uses."""
        method = self._options.method
        iterative = "accelerated" if method == "auto" else method
        self._monitor.enter({"dense": "dense", "row span": method}.get(stage, iterative), stage)
        self._stages.append(stage)
        if stage == "precomputed" and not self.problem.is_explicit:
            self.problem = self.problem.formed()
            check_matrices(self.problem)
        elif stage == "conjugate gradients":
            self.corrector.use_shifted(ConjugateGradients(self.problem.B, self._monitor))
            # Their cost grows with the block, so guards wait until a wanted vector has converged.
            self.sizes = self.sizes._replace(block=min(self.sizes.block, self.problem.k))
        elif stage == "polynomial":
            self.corrector.use(partial(by_polynomial, self.problem, self._n_terms, self._monitor))
            self._excesses = []
        elif stage in ("sketched", "factorised"):
            kind = Sketched if stage == "sketched" else Factorised
            self.corrector.use_shifted(kind(self.problem.to_precondition))
            self._excesses = []

    def _expected_flops(self) -> float:
        """Returns the cost of the expected iterations with the operators as they are."""
        n_iter = _expected_iterations(self.problem, self._options, self.sizes)
        return n_iter * costs.iteration_flops(self.problem, self.sizes)

    def _sketching(self) -> float:
        """Returns the cost of the step up to a sketch, or infinity if that is closed."""
        return _sketching_flops(self.problem) if self.corrector.may_improve else math.inf


def _expected_iterations(problem: Problem, options: Options, sizes: Sizes) -> float:
    """Returns how many iterations a run should take, as judged before it starts."""
    if options.method in ("subspace", "krylov-schur"):
        return costs.USUAL_RUN * problem.k / sizes.block
    S = problem.to_precondition.unshifted
    # Rows that cannot be sampled, such as sparse ones, are presumed to be uncorrelated.
    is_uncorrelated = S is not None and S.has_rows and not S.is_correlated
    return costs.SHORT_RUN if is_uncorrelated else costs.USUAL_RUN


def _sketching_flops(problem: Problem) -> float:
    """Returns the cost of a sketch, or infinity unless the rows are known to be correlated.

    A sketch of uncorrelated rows would only model their noise.
    """
    S = problem.to_precondition.unshifted
    return sketch_flops(S) if S is not None and S.is_correlated else math.inf


def _direct_stage(problem: Problem) -> Stage:
    """Returns the cheaper stage for method="dense", or raises if neither is open."""
    if problem.size > _ALWAYS_DENSE and costs.row_span_flops(problem) < costs.dense_flops(problem):
        return "row span"
    if not problem.may_form:
        raise ValueError(
            "method='dense' forms p x p matrices, which precompute=False forbids. "
            "Use precompute='auto' or another method."
        )
    resources.require_memory(
        8 * costs.n_dense_matrices(problem) * problem.size**2,
        f"The dense route at p={problem.size:,}",
        "Use method='auto' or method='accelerated', which are matrix-free.",
    )
    return "dense"
