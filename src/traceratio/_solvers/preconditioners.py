"""Positive definite approximations to (S + shift I)^-1, with a shift for each vector.

S is the operator that makes the problem stiff, usually B. Near the solution each shift is
theta / rho, which may cancel nearly all of the regularisation in S.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky

from .. import _threads
from .._linalg import Array, Cholesky
from .._operators.operator import Operator, Unshifted
from .._planning.prices import ROWS_PER_RANK

# From this multiple of the mean variance, a shift needs no more than the diagonal.
_MILD_SHIFT = 100
# The share of a column's variance that a sketch is never trusted to have caught.
_LEAST_MISSED = 0.03


class Preconditioner(ABC):
    @abstractmethod
    def apply(self, residuals: Array, shifts: Array) -> Array:
        """One correction for each residual."""


class UsersPreconditioner(Preconditioner):
    def __init__(self, operator: Unshifted) -> None:
        self.operator = operator

    def apply(self, residuals: Array, shifts: Array) -> Array:
        corrections = self.operator.apply(residuals)
        if not np.isfinite(corrections).all():
            raise ValueError(
                "The preconditioner returned NaN or infinity. Mend it, or pass "
                "preconditioner='auto'."
            )
        return corrections


class Diagonal(Preconditioner):
    def __init__(self, S: Operator, diagonal: Array) -> None:
        self.floor = S.floor
        self.above_floor = _positive(diagonal - S.floor, 1e-15 * S.floor)

    def apply(self, residuals: Array, shifts: Array) -> Array:
        return residuals / (self.above_floor + _net(self.floor, shifts)[:, None]).T


class Ladder(Preconditioner):
    """Factorises at a few shifts, its rungs, and serves each vector from the nearest."""

    least_shift: float

    def __init__(self, S: Operator, reach: float, most: int) -> None:
        """A rung serves shifts within a factor `reach`, and there are `most` at a time."""
        assert S.core is not None
        diagonal = S.core.diagonal()
        assert diagonal is not None
        self.S, self.core, self.diagonal = S, S.core, _positive(diagonal)
        self.uneven_shift = (S.shift - S.floor) / S.scale
        self.reach, self.most = math.log(reach), most
        self.rungs: dict[float, Any] = {}
        """By the logarithms of their shifts."""

    @abstractmethod
    def factorise(self, shift: float) -> Any:
        """What `solve` needs for the core plus this shift."""

    @abstractmethod
    def solve(self, factors: Any, block: Array) -> Array: ...

    def apply(self, residuals: Array, shifts: Array) -> Array:
        wanted = np.log(np.maximum(_net(self.S.floor, shifts) / self.S.scale, self.least_shift))
        corrections = residuals / (self.diagonal + self.uneven_shift + np.exp(wanted)[:, None]).T
        stiff = wanted < math.log(_MILD_SHIFT * self.diagonal.mean())
        for level in np.sort(wanted[stiff]):
            if all(abs(level - rung) > self.reach for rung in self.rungs):
                self._add_rung(level, wanted)
        if not stiff.any():
            return corrections
        levels = np.array(list(self.rungs))
        nearest = levels[np.abs(wanted[:, None] - levels).argmin(axis=1)]
        for level in np.unique(nearest[stiff]):
            columns = stiff & (nearest == level)
            corrections[:, columns] = self.solve(self.rungs[level], residuals[:, columns])
        return corrections

    def _add_rung(self, level: float, wanted: Array) -> None:
        if len(self.rungs) >= self.most:
            spare = max(self.rungs, key=lambda rung: np.abs(wanted - rung).min())
            if np.abs(wanted - spare).min() <= self.reach:
                return
            del self.rungs[spare]
        # Small shifts converge last, so the rung stays near the smallest that it serves.
        level += (wanted[wanted <= level + 1.5 * self.reach].max() - level) / 3
        self.rungs[level] = self.factorise(math.exp(level))


class Sketched(Ladder):
    """The core as a diagonal plus a low-rank part, fitted to a sample of its rows."""

    def __init__(self, S: Operator, rank: int) -> None:
        super().__init__(S, reach=3, most=8)
        spread = np.sqrt(self.diagonal)
        n_draws = min(ROWS_PER_RANK, self.core.n_rows() // rank)
        draws = (self.core.sample(rank, draw) for draw in range(n_draws))
        factor, missed = _nystrom(
            np.multiply(rows, 1 / spread, out=np.empty(rows.shape, np.float32)) for rows in draws
        )
        self.factor = np.multiply(factor, spread[:, None], out=factor)
        self.rest = missed * self.diagonal + self.uneven_shift
        self.least_shift = 0.1 * float(self.rest.min())

    def factorise(self, shift: float) -> tuple[Array, Array]:
        diagonal = (self.rest + shift)[:, None]
        capacitance = _threads.matmul(self.factor.T, self.factor / diagonal)
        capacitance += np.eye(len(capacitance))
        return diagonal, np.linalg.cholesky(capacitance).copy(order="F")

    def solve(self, factors: tuple[Array, Array], block: Array) -> Array:
        diagonal, triangle = factors
        overlap = _threads.matmul(self.factor.T, block / diagonal)
        weights = cho_solve((triangle, True), overlap, check_finite=False)
        return (block - _threads.matmul(self.factor, weights)) / diagonal


class Factorised(Ladder):
    """Cholesky factors of an explicit core."""

    def __init__(self, S: Operator, most: int) -> None:
        super().__init__(S, 8 if S.size < 1500 else 15, most)
        self.least_shift = 1e-10 * float(self.diagonal.min())

    def factorise(self, shift: float) -> "Cholesky | None":
        matrix, size = self.core.formed.matrix, self.S.size
        added = shift + self.uneven_shift + 1e-12 * self.diagonal
        suits_single = size >= 500 and np.min(added / self.diagonal) > 1e-7 * size
        single = Cholesky.in_single(matrix, added) if suits_single else None
        return single or Cholesky.in_double(matrix, added)

    def solve(self, factors: "Cholesky | None", block: Array) -> Array:
        return block if factors is None else factors.solve(block)  # A may be indefinite


def _net(floor: float, shifts: Array) -> Array:
    """What is left of the regularisation. A vector inside the spectrum gets a small shift."""
    net = floor + shifts
    return np.where(net > 0, net, -0.03 * net)


def _positive(diagonal: Array, noise: float = 0) -> Array:
    """With the least positive entry in place of zeros, which have no scale of their own."""
    positive = diagonal > noise
    return np.where(positive, diagonal, diagonal[positive].min() if positive.any() else noise or 1)


def _nystrom(draws: Iterator[Array]) -> tuple[Array, Array]:
    """L with L L' just below the mean Y'Y of the draws, and the part of the diagonal it misses.

    The first draw's rows are the test vectors. Single precision is enough, and twice as fast.
    """
    seeds = next(draws)
    rank, size = seeds.shape
    image, gram, variances = np.zeros((size, rank), np.float32, "F"), np.zeros((rank, rank)), 0
    count = 0
    for rows in itertools.chain([seeds], draws):
        with _threads.blas_pool(size):
            scores = blas.sgemm(1, rows.T, seeds.T, trans_a=True)
            image = blas.sgemm(1, rows.T, scores, 1, image, overwrite_c=True)
            gram += blas.dsyrk(1, scores, trans=True)
        variances += np.einsum("ij,ij->j", rows, rows)
        count += 1
    gram += (1e-10 * gram.trace() + 1e-30) * np.eye(rank)
    with _threads.blas_pool(size):
        factor = blas.dtrsm(count**-0.5, cholesky(gram), image, side=1)
    missed = variances / count - np.einsum("jr,jr->j", factor, factor)
    return factor, missed.clip(_LEAST_MISSED)
