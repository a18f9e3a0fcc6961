"""The stage "row span": with fewer rows than columns, the problem is solved among the rows."""

import math
from contextlib import closing
from typing import Self

import numpy as np

from .._linalg import EPS, Array
from .._linalg.coordinates import Coordinates
from .._operators.operator import READ_FLOPS
from .._operators.row_span import in_row_span, n_spanning_rows
from .._problem.iterate import Iterate
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Status
from .._runtime import resources
from .coordinates import Equivalent, solve_in
from .costs import cholesky_flops
from .dense import lapack_flops, may_form
from .stage import DirectStage, Run


class RowSpan(DirectStage):
    """Serves operators that are sums over few rows, plus multiples of the identity."""

    name = "row span"

    def __init__(self, run: Run, n_rows: int) -> None:
        self.run, self._n_rows = run, n_rows

    @classmethod
    def offered(cls, run: Run) -> Self | None:
        problem = run.problem
        n_rows = n_spanning_rows(problem.operators, problem.excluded)
        is_wide = 0 < n_rows < problem.size - problem.k - 1
        return cls(run, n_rows) if is_wide and may_form(problem, run.options) else None

    def cost(self, budget: float = math.inf) -> float:
        """It takes a copy of the rows, their Gram matrix and its factor. QR takes three copies."""
        problem, count = self.run.problem, self._n_rows
        small = count + problem.k + 1
        flops = count * problem.size * (8 * READ_FLOPS + count) + 4 * cholesky_flops(count)
        flops += lapack_flops(problem, small)
        n_bytes = 8 * 3 * problem.size * small
        fits = flops > budget or resources.fits_in_memory(n_bytes, resources.OPTIONAL_SHARE)
        return flops if fits else math.inf

    def enter(self) -> None:
        self.run.note(self.name, self.run.options.method)

    def solve(self) -> Iterate:
        """A Gram matrix can cost digits, so the user's tolerance is checked again at the end."""
        run, problem = self.run, self.run.problem

        def solve_small(small: Problem, options: Options, _: Monitor) -> Iterate:
            with closing(run.on(small, options)) as inner:
                return inner.solve()

        solution = solve_in(in_span(problem), problem, run.options, run.monitor, solve_small)
        is_met = run.options.rtol is None or solution.tolerance.admits(solution.residual_norm)
        is_short = solution.status is Status.CONVERGED and not is_met
        return solution.unconverged(None) if is_short else solution


def in_span(problem: Problem) -> Equivalent:
    """Returns the problem in the span of the operators' rows and k + 1 directions outside it.

    Outside that span every operator is a multiple of the identity, so any such directions will do.
    """
    n_outside = problem.k + 1
    span, operators, Y = in_row_span(problem.operators, problem.excluded, n_outside)

    def lift(vectors: Array) -> Array:
        lifted, beyond = span.lift(vectors[:-n_outside]), vectors[-n_outside:]
        if np.abs(beyond).max() <= EPS * np.abs(vectors).max(axis=0).min():
            return problem.project(lifted)
        outside = np.random.default_rng(0).standard_normal((problem.size, n_outside))
        for _ in range(2):
            outside -= span.lift(span.lower(outside))
        return problem.project(lifted + np.linalg.qr(outside)[0] @ beyond)

    def lower(vectors: Array) -> Array:
        return np.pad(span.lower(vectors), ((0, n_outside), (0, 0)))

    return Equivalent(problem.with_operators(operators, Y), Coordinates(lift, lower))
