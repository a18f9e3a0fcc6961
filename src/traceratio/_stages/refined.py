"""The stage "refined": S_W is summed in float32, and passes in float64 correct the answer."""

import math
from contextlib import closing
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.linalg import blas

from .._linalg import EPS32, Array, frobenius
from .._linalg.factorisations import Cholesky, cholesky
from .._operators.operator import FLOAT32_SHARE, Operator, SymmetricMatrix
from .._operators.row_scatter import RowScatter, scatter_of
from .._problem.iterate import Iterate, evaluate
from .._problem.options import SHORT_RUN
from .._problem.problem import Problem
from .._problem.status import Status
from .._runtime import resources, threads
from .._runtime.threads import matmul
from .costs import cholesky_flops, product_flops, step_flops
from .refinement import LEAST_PROGRESS, refined_pencil
from .stage import DirectStage, Run


class Refined(DirectStage):
    """Serves A = H H' over a scatter matrix of rows."""

    name = "refined"

    def __init__(self, run: Run, S: RowScatter, H: Array) -> None:
        self.run, self._S, self._H = run, S, H

    @classmethod
    def offered(cls, run: Run) -> Self | None:
        problem, options, B = run.problem, run.options, run.problem.B
        S, H = scatter_of(B), problem.low_rank_factor
        if S is None or H is None or not (options.refines or S.float32_flops() < math.inf):
            return None
        is_plain = problem.C is None and B.factor is None and problem.excluded is None
        is_open = options.method == "auto" and options.preconditions_itself and S.may_form
        has_rank = not problem.is_fisher or problem.k <= problem.A.factor_rank < problem.size
        if not (is_plain and is_open and has_rank and options.earlier is None):
            return None
        has_scales = B.scale > 0 and np.all(B.diagonal())
        return cls(run, S, H) if has_scales and resources.matrices_fit(3, problem.size) else None

    def cost(self, budget: float = math.inf) -> float:
        """It is the float32 matrix, one factorisation, and two passes to correct the answer."""
        run, problem, size = self.run, self.run.problem, self.run.problem.size
        if run.options.refines:
            return 0
        if problem.is_fisher:
            width = problem.A.factor_rank
            one_pass = product_flops(problem, width) + step_flops(size, width, width)
            return self._S.float32_flops() + FLOAT32_SHARE * cholesky_flops(size) + 2 * one_pass
        iterating = (run.expected_iterations + SHORT_RUN / 2) * run.iteration_flops(formed=True)
        correcting = cholesky_flops(size) + 2 * product_flops(problem, problem.k)
        return self._S.float32_flops() + iterating + correcting

    def enter(self) -> None:
        self.run.monitor.enter("dense", self.name)

    def solve(self) -> Iterate | None:
        """Returns the solution, or None if float32 could hide a singular B or refinement fails."""
        B, single = self.run.problem.B, self._S.in_float32
        margin = B.shift / B.scale - _float32_error(B.size) * single.diagonal()
        if margin.min() <= 0 and not Cholesky.in_single(single.matrix, margin):
            return None
        approximate = Operator(single, B.scale, B.shift)
        if self.run.problem.is_fisher:
            return self._pencil(approximate)
        rough = replace(self.run.problem, B=approximate)
        with closing(self.run.on(rough, self.run.options)) as nearby:
            return self._ratio(approximate, nearby)

    def _pencil(self, approximate: Operator) -> Iterate | None:
        """Solves Fisher's problem with one float32 Cholesky factor."""
        B, matrix = approximate, self._S.in_float32.matrix
        if (factor := Cholesky.in_single(matrix, B.shift / B.scale)) is None:
            return None

        def inverse(block: Array, _: float) -> Array:
            """Returns about B^-1 block, by the factor and one correction with the float32 matrix.

            The factor's errors exceed the sum's, and removing them costs far less than a pass.
            """
            first = factor.solve(block) / B.scale
            return first + factor.solve(block - B.apply(first)) / B.scale

        norm = B.scale * frobenius(matrix) + float(np.max(B.shift))
        return refined_pencil(self.run, inverse, norm)

    def _ratio(self, approximate: Operator, nearby: Run) -> Iterate | None:
        """Solves by defect correction: each pass makes the approximate B exact on the answer.

        That squares the answer's error.
        """
        problem, options, monitor = self.run.problem, self.run.options, self.run.monitor
        B, previous = approximate, math.inf
        first = inner = nearby.solve()
        while True:
            monitor.count_pass(problem.k)
            V, images = inner.vectors, problem.images(inner.vectors)
            solution = evaluate(problem, V, images).in_place_of(first)
            residual, tolerance = solution.residual_norm, solution.tolerance
            if inner.status in (Status.STOPPED, Status.MAX_ITER):
                return solution.unconverged(inner.status)
            reason = monitor.record(solution.rho, residual, tolerance.requested)
            has_stalled = not residual < LEAST_PROGRESS * previous
            is_small = residual <= (tolerance.acceptable if has_stalled else tolerance.requested)
            if is_small and _is_maximal(problem, approximate, self._H, solution):
                return solution._replace(status=Status.CONVERGED)
            if reason:
                return solution.unconverged(reason)
            if is_small or has_stalled:
                return None
            corrected = _Corrected(B.unshifted, V, (images[1] - B.apply(V)) / B.scale)
            B, previous = Operator(corrected, B.scale, B.shift), residual
            # Half of the tolerance is left for the error that remains in B.
            warm = replace(options, v0=V, checkpoint=None, rho0=solution.rho, loose=True)
            nearby.options = replace(warm, rtol=0, atol=tolerance.requested / 2)
            nearby.problem = replace(problem, B=B)
            inner = nearby.solve()


def _is_maximal(problem: Problem, approximate: Operator, H: Array, solution: Iterate) -> bool:
    """Whether at most k eigenvalues of A - rho B lie above theta_k, the k-th found.

    A's rank may show it. Otherwise theta_k I - A + rho B, less the float32 error in B and plus a
    matrix of rank k, must have a Cholesky factor: it then had at most k negative eigenvalues. This
    relies on the empirical bound `_float32_error`.
    """
    theta, rho = solution.eigenvalues, solution.rho
    if theta[-1] - solution.residual_norm > problem.next_eigenvalue_bound(rho):
        return True
    matrix = rho * approximate.scale * approximate.unshifted.formed.matrix
    variances = matrix.diagonal().copy()
    added = rho * approximate.shift + theta[-1] + solution.tolerance.resolution
    np.fill_diagonal(matrix, (1 - _float32_error(problem.size)) * variances + added)
    deflation = 2 * (theta[0] - theta[-1]) + variances.max()
    with threads.blas_pool(problem.size):
        for weight, factor in ((-1.0, H), (deflation, solution.vectors)):
            matrix = blas.dsyrk(weight, factor, 1.0, matrix, lower=True, overwrite_c=True)
    return cholesky(matrix, overwrite=True) is not None


def _float32_error(size: int) -> float:
    """Returns a bound on the norm of a float32 sum's error at a unit diagonal.

    It is not proved, but twice the most that was seen.
    """
    return 4 * EPS32 * (math.sqrt(size) + 8)


class _Corrected(SymmetricMatrix):
    """S + V F' + F V', the nearest symmetric matrix to S that adds `defects` to S V."""

    semidefinite = True

    def __init__(self, S: SymmetricMatrix, V: Array, defects: Array) -> None:
        """V has orthonormal columns."""
        self.S, self.V, self.size = S, V, S.size
        self.F = defects - matmul(V, matmul(V.T, defects)) / 2

    def apply(self, block: Array) -> Array:
        V, F = self.V, self.F
        return self.S.apply(block) + matmul(V, matmul(F.T, block)) + matmul(F, matmul(V.T, block))

    def forming_flops(self) -> float:
        return 0

    def diagonal(self) -> Array | None:
        """Returns the diagonal of S alone, which is near enough for scales and preconditioners."""
        return self.S.diagonal()

    def form(self) -> Array:
        half = matmul(self.V, self.F.T)
        return self.S.formed.matrix + (half + half.T).T
