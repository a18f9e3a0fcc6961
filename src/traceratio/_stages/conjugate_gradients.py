"""The stage "conjugate gradients", for an A of low rank over a shrunk S_W of sparse rows.

A pass over such rows costs far less than a Davidson step.
"""

import math
from functools import partial
from typing import Self

import numpy as np

from .._linalg import TINY, Array
from .._operators.within import WithinScatter
from .._problem.iterate import Iterate
from .._problem.options import LONG_RUN, SHORT_RUN, Options
from .._problem.problem import Problem
from .costs import product_flops
from .refinement import refined_pencil
from .shifts import net_shifts, with_shifts
from .stage import DirectStage, Run, Stage

ALL_COMPONENTS = 128
"""Up to this rank of A, finding all of Fisher's eigenpairs is about as cheap as finding a few."""

# As a preconditioner, conjugate gradients stop at this relative residual, or at this step limit.
_INNER_REDUCTION, _INNER_STEPS = 0.02, 100
# As an inverse they start again after this many steps.
_MOST_STEPS = 500


def sparse_scatter(problem: Problem, options: Options) -> WithinScatter | None:
    """Returns B's scatter matrix of sparse rows if conjugate gradients apply, or else None.

    They need a low-rank A, a B that is that matrix plus a positive shift, and a run that chooses
    its own preconditioner.
    """
    B, S = problem.B, problem.B.unshifted
    is_shrunk = B.factor is None and B.min_shift > 0 and B.scale > 0
    is_open = is_shrunk and problem.low_rank_factor is not None and options.preconditions_itself
    return S if is_open and isinstance(S, WithinScatter) and S.solves_shifted else None


class ConjugateGradients(Stage):
    """Preconditions an iteration with a loose conjugate gradient solve for each residual."""

    name = "conjugate gradients"

    def __init__(self, run: Run, S: WithinScatter) -> None:
        self.run, self._S = run, S

    @classmethod
    def offered(cls, run: Run) -> Self | None:
        return None if (S := sparse_scatter(run.problem, run.options)) is None else cls(run, S)

    def cost(self, budget: float = math.inf) -> float:
        return 0 if self.run.stages[-1] == "matrix-free" else math.inf

    def enter(self) -> None:
        run = self.run
        # Each vector in the block costs an inner solve, so limit it to k. Vector k + 1 joins once
        # one of the first k has converged.
        run.sizes = run.sizes._replace(block=min(run.sizes.block, run.problem.k))
        solve = partial(self._solve, reduction=_INNER_REDUCTION, max_steps=_INNER_STEPS)
        flops = SHORT_RUN * product_flops(run.problem, run.sizes.block)
        run.use(with_shifts(run.problem, solve), flops)
        super().enter()

    def _solve(self, block: Array, shifts: Array, reduction: float, max_steps: int) -> Array:
        """Returns about (B + shifts[j] I)^-1 block[:, j] for each j.

        A column stops at the relative residual `reduction`, or after `max_steps`. A shift that
        would cancel B's regularisation is raised by `net_shifts`.
        """
        B = self.run.problem.B
        units = np.abs(block).max(axis=0).clip(TINY)  # so that no square leaves the range
        block = block / units
        solutions, n_steps = self._S.solve_shifted(
            block,
            (B.shift - B.min_shift) / B.scale,
            net_shifts(B.min_shift, shifts) / B.scale,
            reduction * np.sqrt(np.einsum("jc,jc->c", block, block)),
            max_steps,
            is_loose=max_steps < _MOST_STEPS,
        )
        self.run.monitor.count_passes(n_steps)
        return np.multiply(solutions, units / B.scale, out=solutions)


class RidgeRegression(ConjugateGradients, DirectStage):
    """Finds all of Fisher's eigenpairs from B^-1 H, where A = H H', with no search space."""

    @classmethod
    def offered(cls, run: Run) -> Self | None:
        problem, options, rank = run.problem, run.options, run.problem.A.factor_rank
        is_plain = options.method == "auto" and options.earlier is None and problem.excluded is None
        is_worth_it = problem.k <= rank <= max(ALL_COMPONENTS, 2 * problem.k)
        return super().offered(run) if problem.is_fisher and is_plain and is_worth_it else None

    def cost(self, budget: float = math.inf) -> float:
        return LONG_RUN * self._S.product_flops(self.run.problem.A.factor_rank)

    def enter(self) -> None:
        for stage in ("matrix-free", self.name):
            self.run.monitor.enter("accelerated", stage)

    def solve(self) -> Iterate | None:
        def inverse(block: Array, reduction: float) -> Array:
            return self._solve(block, np.zeros(block.shape[1]), reduction, _MOST_STEPS)

        B = self.run.problem.B
        return refined_pencil(
            self.run, inverse, float(np.max(B.scale * self._S.diagonal() + B.shift))
        )
