"""Positive definite approximations to (S + shift I)^-1, with a shift for each vector.

S is the operator that makes the problem stiff, usually B. Near the solution each shift is
theta / rho, which may cancel nearly all of the regularisation in S.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .. import _costs, _machine, _threads
from .._core import linalg
from .._typing import Array
from .base import Operator

import os
def K(name, default): return float(os.environ.get(name, default))


class Preconditioner(ABC):
    @abstractmethod
    def apply(self, residuals: Array, shifts: Array) -> Array:
        """One correction for each residual."""

    def cost(self, width: int) -> float:
        """The price of `apply`, as in `_costs`."""
        return 0


class Unpreconditioned(Preconditioner):
    def apply(self, residuals: Array, shifts: Array) -> Array:
        return residuals


class UsersPreconditioner(Preconditioner):
    def __init__(self, operator: Any) -> None:
        self.operator = operator

    def apply(self, residuals: Array, shifts: Array) -> Array:
        corrections: Array = self.operator.apply(residuals)
        if not np.isfinite(corrections).all():
            raise ValueError(
                "The preconditioner returned NaN or infinity. Mend it, or pass "
                "preconditioner='auto'."
            )
        return corrections


class Diagonal(Preconditioner):
    def __init__(self, S: Operator, diagonal: Array) -> None:
        self.floor = S.floor
        self.above_floor = _positive(diagonal - S.floor, S.floor)

    def apply(self, residuals: Array, shifts: Array) -> Array:
        return residuals / (self.above_floor + _net(self.floor, shifts)[:, None]).T


class Ladder(Preconditioner):
    """Factorises at a few shifts, and serves each vector from the nearest."""

    def __init__(self, S: Operator, spacing: float, most: int, rungs: dict[float, Any]) -> None:
        assert S.core is not None
        self.S, self.spacing, self.most = S, math.log(spacing), most
        self.rungs = rungs
        """By the logarithm of the shift, which is relative to the core."""

    @abstractmethod
    def factorise(self, shift: float) -> Any:
        """What `solve` needs for the core plus this shift."""

    @abstractmethod
    def solve(self, factors: Any, block: Array) -> Array: ...

    least_shift: float

    def apply(self, residuals: Array, shifts: Array) -> Array:
        wanted = np.log(np.maximum(_net(self.S.floor, shifts) / self.S.scale, self.least_shift))
        for level in wanted:
            distance = min((abs(level - rung) for rung in self.rungs), default=math.inf)
            if distance > self.spacing:
                if len(self.rungs) >= self.most:
                    unused = max(self.rungs, key=lambda rung: np.abs(wanted - rung).min())
                    if np.abs(wanted - unused).min() <= self.spacing:
                        continue
                    del self.rungs[unused]
                self.rungs[level] = self.factorise(math.exp(level))
                if K("DBG",0): print("rung", math.exp(level))
        levels = np.array(list(self.rungs))
        nearest = levels[np.abs(wanted[:, None] - levels).argmin(axis=1)]
        corrections = np.empty_like(residuals, order="F")
        for level in np.unique(nearest):
            columns = nearest == level
            corrections[:, columns] = self.solve(self.rungs[level], residuals[:, columns])
        return corrections

    def _uneven_shift(self) -> Array | float:
        return (self.S.shift - self.S.floor) / self.S.scale


class Sketched(Ladder):
    """The core as a diagonal plus a low-rank part, fitted to a sample of its rows."""

    def __init__(self, S: Operator, rank: int) -> None:
        super().__init__(S, spacing=2.0, most=12, rungs={})
        assert S.core is not None
        sample, diagonal = S.core.sample(int(K("ROWS",10) * rank)), S.core.diagonal()
        assert sample is not None
        assert diagonal is not None
        spread = np.sqrt(_positive(diagonal, 0))
        standardised = np.divide(sample, spread, dtype=np.float64).astype(np.float32)
        del sample
        factor, missed = _nystrom(standardised, min(rank, len(standardised) // 2))
        self.factor = np.asfortranarray(factor * spread[:, None])
        self.rest = missed * spread**2 + self._uneven_shift()
        self.least_shift = 0.1 * float(self.rest.min())

    @staticmethod
    def price(size: int, rank: int) -> float:
        return size * rank * (10 * 8 * _costs.READ + 35.0 * rank) + 10 * _costs.ITERATION

    def cost(self, width: int) -> float:
        return 2 * _costs.dense_pass(*self.factor.shape, width)

    def factorise(self, shift: float) -> tuple[Array, Array]:
        diagonal = (self.rest + shift)[:, None]
        capacitance = _threads.matmul(self.factor.T, self.factor / diagonal)
        capacitance.flat[:: len(capacitance) + 1] += 1
        return diagonal, np.linalg.inv(capacitance)

    def solve(self, factors: tuple[Array, Array], block: Array) -> Array:
        diagonal, inverse = factors
        weights = _threads.matmul(inverse, _threads.matmul(self.factor.T, block / diagonal))
        return (block - _threads.matmul(self.factor, weights)) / diagonal


class Factorised(Ladder):
    """Cholesky factors of an explicit core. `rungs` may be shared by solves on one core."""

    def __init__(self, S: Operator, rungs: dict[float, Any]) -> None:
        most = next((n for n in (6, 3) if _machine.fits_in_memory(8 * n * S.size**2, 0.5)), 1)
        super().__init__(S, K("SP", 4.0 if S.size < 1500 else 15.0), most, rungs)
        assert S.core is not None
        self.matrix = S.core.formed.matrix
        self.diagonal = _positive(self.matrix.diagonal(), 0)
        self.least_shift = K("LS",1e-4) * float(self.diagonal.min())

    def cost(self, width: int) -> float:
        return 2 * _costs.matrix_product(self.S.size, width)

    def factorise(self, shift: float) -> Array | None:
        shifted = self.matrix.copy(order="F")
        shifted.T.flat[:: len(shifted) + 1] += shift + self._uneven_shift() + 1e-12 * self.diagonal
        with _threads.blas_pool(len(shifted)):
            factor, info = lapack.dpotrf(shifted, lower=True, overwrite_a=True, clean=False)
        return factor if info == 0 else None

    def solve(self, factors: Array | None, block: Array) -> Array:
        if factors is None:  # indefinite, as A may be when minimising
            return block
        return linalg.cholesky_solve(factors, block, _threads.count())


def _net(floor: float, shifts: Array) -> Array:
    """What is left of the regularisation. A vector inside the spectrum gets a small shift."""
    net = floor + shifts
    return np.where(net > 0, net, -K("NEG",0.03) * net)


def _positive(diagonal: Array, floor: float) -> Array:
    """With the least positive entry in place of zeros, which have no scale of their own."""
    positive = diagonal > 1e-15 * floor
    return np.where(positive, diagonal, diagonal[positive].min() if positive.any() else 1)


def _nystrom(rows: Array, rank: int) -> tuple[Array, Array]:
    """L with L L' just below rows'rows, and the share of each column's variance that it misses."""
    gemm = scipy.linalg.blas.sgemm
    with _threads.blas_pool(rows.shape[1]):
        seeds = np.asfortranarray(rows[:: len(rows) // rank][:rank].T)
        scores = gemm(1, rows.T, seeds, trans_a=True)
        basis = scipy.linalg.qr(scores, mode="economic", overwrite_a=True, check_finite=False)[0]
        factor = gemm(1, rows.T, basis).astype(np.float64)
    variances = np.einsum("ij,ij->j", rows, rows).astype(np.float64)
    missed = variances - np.einsum("jr,jr->j", factor, factor) + (1 - variances).clip(0) * K("UN",0)
    return factor, missed.clip(K("CL",0.02))
