"""Turns residuals into new directions, with whichever preconditioner the run has reached."""

import numpy as np

from .._operators.preconditioners import (
    Diagonal,
    Preconditioner,
    Unpreconditioned,
    UsersPreconditioner,
)
from .._typing import Array
from .search import Search


class Corrector:
    """It starts with the user's preconditioner or a diagonal one; the planner may replace that."""

    def __init__(self, search: Search) -> None:
        self.search = search
        given = search.options.preconditioner
        self.is_automatic = search.monitor.method == "accelerated" and given == "auto"
        self.preconditioner: Preconditioner = Unpreconditioned()
        self._diagonal: Array | None = None
        self._whole_diagonals: tuple[Array, Array] | None = None
        if given not in (None, "auto"):
            self.preconditioner = UsersPreconditioner(given)
        elif self.is_automatic:
            self._use_diagonals()

    @property
    def may_improve(self) -> bool:
        """Whether a sketch or a factorisation of the stiff operator may take over."""
        return self._diagonal is not None and self.search.problem.stiff.scale > 0

    def corrections(self, columns: Array) -> Array:
        """The preconditioned residuals of these Ritz vectors."""
        search, problem = self.search, self.search.problem
        residuals, rho = search.space.residuals[:, columns], search.space.ritz.rho
        if self._whole_diagonals is not None and isinstance(self.preconditioner, Unpreconditioned):
            return residuals / self._shifted_diagonals(columns, *self._whole_diagonals)
        theta, squared_lengths = self._expected_values(columns), search.lengths[columns] ** 2
        if problem.pencil:
            shifts = np.zeros(len(columns))
        elif problem.sign < 0:
            shifts = theta.clip(0) / squared_lengths
        elif rho > 0:
            shifts = theta / (rho * squared_lengths)
        elif self.is_automatic:
            return residuals
        else:
            shifts = theta
        return self.preconditioner.apply(residuals, shifts)

    def noise(self, count: int) -> Array:
        """Random unit vectors that slight no feature, in its own units or in standard ones."""
        parts = self.search.random(count), self.balanced(self.search.random(count), 0.5)
        return np.sqrt(0.5) * np.add(*(part / np.linalg.norm(part, axis=0) for part in parts))

    def balanced(self, block: Array, power: float) -> Array:
        """Divided by a power of the diagonal, so that features in large units do not swamp it."""
        return block if self._diagonal is None else block / self._diagonal[:, None] ** power

    def _use_diagonals(self) -> None:
        problem = self.search.problem
        diagonal = problem.stiff.diagonal()
        if diagonal is None or problem.stiff.core is None:
            return
        if diagonal.min() >= 0 and diagonal.any():
            self._diagonal = np.where(diagonal > 0, diagonal, diagonal.max()) / diagonal.max()
        a, b = problem.A.diagonal(), problem.B.diagonal()
        if not (problem.has_metric or problem.A.is_low_rank or a is None or b is None):
            self._whole_diagonals = problem.sign * a, b
        elif self._diagonal is not None:
            self.preconditioner = Diagonal(problem.stiff, diagonal)

    def _shifted_diagonals(self, columns: Array, a: Array, b: Array) -> Array:
        """Davidson's own choice, the diagonal of theta - A + rho B, kept positive."""
        search, theta = self.search, self.search.theta[columns]
        # The margin keeps this short of the exact inverse, which would return the vector.
        margin = theta - search.theta[-1] + 0.1 * search.space.residual_norms[columns] + 1e-300
        return ((theta[:, None] - a + search.space.ritz.rho * b).clip(0) + margin[:, None]).T

    def _expected_values(self, columns: Array) -> Array:
        """A Ritz value has still to rise, by a part of its residual. Guards follow the k-th."""
        search, k = self.search, self.search.k
        expected = search.theta[:k] + 0.5 * (search.space.residual_norms[:k] * search.lengths[:k])
        return expected[columns.clip(max=k - 1)]
