"""Preconditioners that approximate (S + shift I)^-1, with a shift for each vector.

S is the operator to precondition: B for a maximum, and A for a minimum. Near the solution the shift
is theta / rho, which may cancel nearly all of S's regularisation.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .._linalg import Array
from .._operators.operator import Operator
from .._problem.problem import Problem
from .._solvers.ritz import Directions, RitzPairs
from .stage import Preconditioner, Run

# The share of a residual norm, or of a least diagonal entry, that serves as a least shift. It keeps
# a preconditioner from being exact or singular.
MARGIN = 0.1

# From this multiple of the mean variance, a shift needs no more than the diagonal.
_MILD_SHIFT = 100
# A negative net shift, as for a Ritz value inside the spectrum, becomes this share of its size.
_INTERIOR_SHARE = 0.03


def shifts_for(problem: Problem, ritz: RitzPairs, columns: Array) -> Array | None:
    """Returns the shift that each of these Ritz vectors calls for, or None if none would help.

    Davidson's correction solves (theta I - A + rho B) t = r. For a maximum, drop A and divide by
    rho, which leaves B + (theta / rho) I. For a minimum, drop B. Fisher's problem has no shift.
    """
    if problem.is_fisher:
        return np.zeros(len(columns))
    if problem.sign > 0 and ritz.rho <= 0:
        return None
    # A Ritz value underestimates its eigenvalue, so add half its residual norm. Vectors beyond the
    # k-th use the k-th value.
    k = ritz.k
    expected = ritz.theta[:k] + 0.5 * (ritz.residual_norms[:k] * ritz.lengths[:k])
    theta, squares = expected[columns.clip(max=k - 1)], ritz.lengths[columns] ** 2
    return theta.clip(0) / squares if problem.sign < 0 else theta / (ritz.rho * squares)


def with_shifts(problem: Problem, solve: Callable[[Array, Array], Array]) -> Preconditioner:
    """Returns the preconditioner that calls `solve` with residuals and a shift for each."""

    def corrections(ritz: RitzPairs, columns: Array) -> Directions:
        if (shifts := shifts_for(problem, ritz, columns)) is None or not len(columns):
            return Directions(ritz.residuals, columns)
        return Directions(solve(ritz.residuals[:, columns], shifts))

    return corrections


def net_shifts(floor: float, shifts: Array) -> Array:
    """Returns floor + shifts, with each negative sum s replaced by `_INTERIOR_SHARE` * |s|.

    `floor` is the least shift that regularises S.
    """
    net = floor + shifts
    return np.where(net > 0, net, -_INTERIOR_SHARE * net)


def positive(diagonal: Array, noise: float = 0) -> Array:
    """Returns the diagonal, with entries up to `noise` replaced by the least entry above it.

    If there is none above it, all become `noise`, or 1 if `noise` is zero.
    """
    is_clear = diagonal > noise
    return np.where(is_clear, diagonal, diagonal[is_clear].min() if is_clear.any() else noise or 1)


def factorable_diagonal(run: Run) -> Array | None:
    """Returns the diagonal of `S.unshifted`, with each zero raised to the least positive entry.

    Returns None if S is not to be factorised: the run chooses no preconditioner, S is diagonal or
    has no positive scale, or the diagonal is unknown, all zero or partly negative.
    """
    S = run.problem.to_precondition
    is_open = run.options.preconditions_itself and S.scale > 0 and not S.is_diagonal
    diagonal = S.unshifted.diagonal() if is_open else None
    return (
        positive(diagonal)
        if diagonal is not None and diagonal.min() >= 0 < diagonal.max()
        else None
    )


class FactorsByShift(ABC):
    """Factorises at a few shifts, and solves for each vector with the factor of the nearest.

    Shifts are raised to at least `least_shift`. From `_MILD_SHIFT` times the mean diagonal entry,
    only the diagonal is used.
    """

    least_shift: float

    def __init__(self, S: Operator, diagonal: Array, reach: float, most: int) -> None:
        """A factorisation serves the shifts within a factor `reach`; `most` are kept at a time."""
        self.S, self.diagonal = S, diagonal
        self.uneven_shift = (S.shift - S.min_shift) / S.scale
        self.reach, self.most = math.log(reach), most
        self.factors: dict[float, Any] = {}
        """The keys are the logarithms of the shifts."""

    @abstractmethod
    def factorise(self, shift: float) -> Any:
        """Returns what `solve` needs for the unshifted operator plus this shift."""

    @abstractmethod
    def solve(self, factors: Any, block: Array) -> Array:
        """Returns the inverse that `factors` stand for, times the block."""

    def __call__(self, residuals: Array, shifts: Array) -> Array:
        net = net_shifts(self.S.min_shift, shifts) / self.S.scale
        wanted = np.log(np.maximum(net, self.least_shift))
        corrections = residuals / (self.diagonal + self.uneven_shift + np.exp(wanted)[:, None]).T
        is_small = wanted < math.log(_MILD_SHIFT * self.diagonal.mean())
        for level in np.sort(wanted[is_small]):
            if all(abs(level - known) > self.reach for known in self.factors):
                self._add(level, wanted)
        if not is_small.any():
            return corrections
        levels = np.array(list(self.factors))
        nearest = levels[np.abs(wanted[:, None] - levels).argmin(axis=1)]
        for level in np.unique(nearest[is_small]):
            columns = is_small & (nearest == level)
            corrections[:, columns] = self.solve(self.factors[level], residuals[:, columns])
        return corrections

    def _add(self, level: float, wanted: Array) -> None:
        """Factorises near the log shift `level`, and drops a factor if too many are kept.

        `wanted` holds the logarithms of all shifts in use. If `most` factors are kept and each
        still serves a shift in use, nothing changes.
        """
        if len(self.factors) >= self.most:
            spare = max(self.factors, key=lambda known: np.abs(wanted - known).min())
            if np.abs(wanted - spare).min() <= self.reach:
                return
            del self.factors[spare]
        # Small shifts converge last, so the factor stays near the smallest that it serves.
        largest_served = wanted[wanted <= level + 1.5 * self.reach].max()
        level += (largest_served - level) / 3
        self.factors[level] = self.factorise(math.exp(level))
