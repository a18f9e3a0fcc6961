"""Turns residuals into new directions."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._linalg import Array
from ..options import Options
from ..preconditioners import Diagonal, Preconditioner, UsersPreconditioner
from ..problem import Problem
from .search import RitzPairs


@dataclass(frozen=True)
class Corrector:
    """Preconditions each residual with the shift that its Ritz value calls for."""

    pencil: bool
    sign: int
    preconditioner: Preconditioner | None = None
    variances: Array | None = None
    """The stiff operator's diagonal, made positive and at most 1."""
    diagonals: tuple[Array, Array] | None = None
    """Of A and B, which serve while there is no preconditioner."""

    @classmethod
    def first(cls, problem: Problem, options: Options) -> "Corrector":
        """With the user's preconditioner, or else with what the diagonals offer."""
        plain, stiff = cls(problem.pencil, problem.sign), problem.stiff
        if options.preconditioner not in (None, "auto"):
            return plain.using(UsersPreconditioner(options.preconditioner))
        if not options.preconditions_itself or stiff.core is None:
            return plain
        if (diagonal := stiff.diagonal()) is None:
            return plain
        if diagonal.min() >= 0 and diagonal.any():
            variances = np.where(diagonal > 0, diagonal, diagonal.max()) / diagonal.max()
            plain = replace(plain, variances=variances)
        a, b = problem.A.diagonal(), problem.B.diagonal()
        if not (problem.has_metric or problem.A.is_low_rank or a is None or b is None):
            return replace(plain, diagonals=(problem.sign * a, b))
        return plain if plain.variances is None else plain.using(Diagonal(stiff, diagonal))

    def using(self, preconditioner: Preconditioner) -> "Corrector":
        return replace(self, preconditioner=preconditioner, diagonals=None)

    def corrections(self, ritz: RitzPairs, columns: Array) -> Array:
        """The preconditioned residuals of these Ritz vectors."""
        residuals, k = ritz.residuals[:, columns], ritz.k
        if self.diagonals is not None:
            return residuals / _shifted_diagonals(ritz, columns, *self.diagonals)
        if self.pencil or self.variances is None:
            return self.unshifted(residuals)
        if self.preconditioner is None or (self.sign > 0 and ritz.rho <= 0):
            return residuals
        # A Ritz value has still to rise, by a part of its residual. Guards follow the k-th.
        expected = ritz.theta[:k] + 0.5 * (ritz.residual_norms[:k] * ritz.lengths[:k])
        theta, squares = expected[columns.clip(max=k - 1)], ritz.lengths[columns] ** 2
        shifts = theta.clip(0) / squares if self.sign < 0 else theta / (ritz.rho * squares)
        return self.preconditioner.apply(residuals, shifts)

    def unshifted(self, block: Array) -> Array:
        if self.preconditioner is None:
            return block
        return self.preconditioner.apply(block, np.zeros(block.shape[1]))

    def noise(self, random: Callable[[int], Array], count: int) -> Array:
        """Random unit vectors that slight no feature, in its own units or in standard ones."""
        parts = random(count), self.balanced(random(count), 0.5)
        return np.sqrt(0.5) * np.add(*(part / np.linalg.norm(part, axis=0) for part in parts))

    def balanced(self, block: Array, power: float) -> Array:
        """Divided by a power of the variances, so that features in large units do not swamp it."""
        return block if self.variances is None else block / self.variances[:, None] ** power


def _shifted_diagonals(ritz: RitzPairs, columns: Array, a: Array, b: Array) -> Array:
    """Davidson's own choice, the diagonal of theta - A + rho B, kept positive."""
    theta = ritz.theta[columns]
    # The margin keeps this short of the exact inverse, which would return the vector.
    margin = theta - ritz.theta[-1] + 0.1 * ritz.residual_norms[columns] + 1e-300
    return ((theta[:, None] - a + ritz.rho * b).clip(0) + margin[:, None]).T
