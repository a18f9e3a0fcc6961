"""Turns residuals into new directions, by approximations to (S + shift I)^-1.

S is the operator to precondition: B for a maximum, and A for a minimum. Each vector has a shift of
its own. Near the solution that is theta / rho, which may cancel nearly all of S's regularisation.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg

from .._linalg import EPS32, TINY, Array, rank_cut
from .._linalg.factorisations import JITTER, Cholesky
from .._operators.operator import Operator
from .._operators.sketch import sketch
from .._problem.iterate import ROUNDING
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._runtime import resources, threads
from .._solvers.search_space import RitzPairs

Preconditioner: TypeAlias = Callable[[Array, Array], Array]
"""It takes residuals and a shift for each, and returns a correction for each."""

# From this multiple of the mean variance, a shift needs no more than the diagonal.
_MILD_SHIFT = 100
# A vector inside the spectrum has a negative shift, and gets this share of its size instead.
_INTERIOR_SHARE = 0.03
# This share of a margin keeps a preconditioner from being exact, or singular.
_MARGIN = 0.1
# A sketch, and a Cholesky factor, serve the shifts within this factor of their own.
_SKETCH_REACH, _FACTOR_REACH = 3, 12
# As a preconditioner, conjugate gradients reduce a residual by this factor, within so many steps.
_INNER_REDUCTION, _INNER_STEPS = 0.02, 100
# As an inverse they start again after this many steps.
_MOST_STEPS = 500


class Corrector:
    """Turns the residuals of Ritz vectors into new directions, by the preconditioner in use.

    It starts with the user's preconditioner, or else with what the diagonals offer.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self._is_fisher, self._sign, S = problem.is_fisher, problem.sign, problem.to_precondition
        self._users = None if options.preconditioner in (None, "auto") else options.preconditioner
        self._variances: Array | None = None
        self.may_improve = False
        """Whether a sketch or factors of S may replace its diagonal."""
        self.use_fixed(self.by_users)
        if not options.preconditions_itself or S.unshifted is None:
            return
        if (diagonal := S.diagonal()) is None:
            return
        if diagonal.min() >= 0 and diagonal.any():
            self._variances = np.where(diagonal > 0, diagonal, diagonal.max()) / diagonal.max()
            self.may_improve = S.scale > 0
        a, b = problem.A.diagonal(), problem.B.diagonal()
        if not (problem.has_metric or problem.A.is_low_rank or a is None or b is None):
            self.use(partial(_by_davidsons_diagonal, problem.sign * a, b))
        elif self._variances is not None:
            above_floor = _positive(diagonal - S.min_shift, ROUNDING * S.min_shift)
            self.use_shifted(partial(_by_diagonal, above_floor, S.min_shift))

    def use(self, corrections: Callable[[RitzPairs, Array], Array]) -> None:
        """Goes on with this function of the Ritz pairs, and of the columns to correct."""
        self.corrections = corrections

    def use_fixed(self, solve: Callable[[Array], Array]) -> None:
        """Goes on with a preconditioner that is the same for all vectors."""
        self.use(lambda ritz, columns: solve(ritz.residuals[:, columns]))

    def use_shifted(self, preconditioner: Preconditioner) -> None:
        """Goes on with a preconditioner that takes a shift for each vector."""
        self.use(partial(_with_shifts, preconditioner, self._is_fisher, self._sign))

    def by_users(self, block: Array) -> Array:
        """Returns the user's preconditioner times the block, or the block if there is none."""
        if self._users is None:
            return block
        if not np.isfinite(corrections := self._users.apply(block)).all():
            raise ValueError(
                "The preconditioner returned NaN or infinity. Fix it, or pass "
                "preconditioner='auto'."
            )
        return corrections

    def noise(self, random: Callable[[int], Array], count: int) -> Array:
        """Returns random vectors that slight no feature, in its own units or in standard ones."""
        parts = random(count), self.balanced(random(count), 0.5)
        return np.sqrt(0.5) * np.add(*(part / np.linalg.norm(part, axis=0) for part in parts))

    def balanced(self, block: Array, power: float) -> Array:
        """Divides by a power of the variances, so that features in large units do not dominate."""
        return block if self._variances is None else block / self._variances[:, None] ** power


def _with_shifts(
    preconditioner: Preconditioner, is_fisher: bool, sign: int, ritz: RitzPairs, columns: Array
) -> Array:
    """Returns the residuals of these columns, each preconditioned at the shift that it calls for.

    Davidson's correction solves (theta I - A + rho B) t = r. For a maximum, drop A and divide by
    rho, which leaves B + (theta / rho) I. For a minimum, drop B. Fisher's problem has no shift.
    """
    residuals, k = ritz.residuals[:, columns], ritz.k
    if is_fisher:
        return preconditioner(residuals, np.zeros(len(columns)))
    if sign > 0 and ritz.rho <= 0:
        return residuals
    # A Ritz value underestimates its eigenvalue, so add half its residual norm. Vectors beyond the
    # k-th use the k-th value.
    expected = ritz.theta[:k] + 0.5 * (ritz.residual_norms[:k] * ritz.lengths[:k])
    theta, squares = expected[columns.clip(max=k - 1)], ritz.lengths[columns] ** 2
    shifts = theta.clip(0) / squares if sign < 0 else theta / (ritz.rho * squares)
    return preconditioner(residuals, shifts)


def _by_diagonal(above_floor: Array, floor: float, residuals: Array, shifts: Array) -> Array:
    """Returns each residual over the diagonal of S plus its shift: Jacobi's preconditioner."""
    return residuals / (above_floor + _net_shifts(floor, shifts)[:, None]).T


def _by_davidsons_diagonal(a: Array, b: Array, ritz: RitzPairs, columns: Array) -> Array:
    """Returns the residuals over the diagonal of theta I - A + rho B, which is kept positive."""
    theta = ritz.theta[columns]
    # The exact inverse would only return the Ritz vector.
    margin = theta - ritz.theta[-1] + _MARGIN * ritz.residual_norms[columns] + TINY
    diagonals = (theta[:, None] - a + ritz.rho * b).clip(0) + margin[:, None]
    return ritz.residuals[:, columns] / diagonals.T


class ConjugateGradients:
    """Solves with the rows of a sparse S_W, whose passes cost far less than a Davidson step."""

    def __init__(self, S: Operator, monitor: Monitor) -> None:
        self._S, self._monitor = S, monitor

    def __call__(self, residuals: Array, shifts: Array) -> Array:
        return self._solve(residuals, shifts, _INNER_REDUCTION, _INNER_STEPS)

    def inverse(self, block: Array, reduction: float) -> Array:
        """Returns S^-1 block, with residuals reduced by this factor."""
        return self._solve(block, np.zeros(block.shape[1]), reduction, _MOST_STEPS)

    def _solve(self, block: Array, shifts: Array, reduction: float, max_steps: int) -> Array:
        """Returns (S + shifts[j] I)^-1 block[:, j] for each j, to this relative residual."""
        S = self._S
        assert S.unshifted is not None
        units = np.abs(block).max(axis=0).clip(TINY)  # so that no square leaves the range
        block = block / units
        solutions, n_steps = S.unshifted.solve_shifted(
            block,
            (S.shift - S.min_shift) / S.scale,
            _net_shifts(S.min_shift, shifts) / S.scale,
            reduction * np.sqrt(np.einsum("jc,jc->c", block, block)),
            max_steps,
            is_loose=max_steps < _MOST_STEPS,
        )
        self._monitor.count_passes(n_steps)
        return np.multiply(solutions, units / S.scale, out=solutions)


class _FactorsByShift(ABC):
    """Factorises at a few shifts, and serves each vector from the nearest."""

    least_shift: float

    def __init__(self, S: Operator, reach: float, most: int) -> None:
        """A factorisation serves the shifts within a factor `reach`; `most` are kept at a time."""
        assert S.unshifted is not None
        diagonal = S.unshifted.diagonal()
        assert diagonal is not None
        self.S, self.unshifted, self.diagonal = S, S.unshifted, _positive(diagonal)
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
        net = _net_shifts(self.S.min_shift, shifts) / self.S.scale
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

        `wanted` holds the logarithms of all shifts in use. If each factor serves one, none is
        added.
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


class Factorised(_FactorsByShift):
    """Solves with Cholesky factors of the formed matrix."""

    def __init__(self, S: Operator) -> None:
        super().__init__(S, _FACTOR_REACH, resources.most_factors(S.size))
        self.least_shift = JITTER * float(self.diagonal.min())

    def factorise(self, shift: float) -> Cholesky | None:
        matrix, size = self.unshifted.formed.matrix, self.S.size
        added = shift + self.uneven_shift + rank_cut(size) * self.diagonal
        suits_float32 = np.min(added / self.diagonal) > EPS32 * size
        single = Cholesky.in_single(matrix, added) if suits_float32 else None
        return single or Cholesky.in_double(matrix, added)

    def solve(self, factors: Cholesky | None, block: Array) -> Array:
        return block if factors is None else factors.solve(block)  # A may be indefinite


class Sketched(_FactorsByShift):
    """Solves with a diagonal plus a low-rank part, fitted to a sample of the rows."""

    def __init__(self, S: Operator) -> None:
        super().__init__(S, _SKETCH_REACH, most=8)
        self.factor, missed = sketch(self.unshifted, self.diagonal)
        self.rest = missed * self.diagonal + self.uneven_shift
        self.least_shift = _MARGIN * float(self.rest.min())

    def factorise(self, shift: float) -> tuple[Array, Array]:
        """Returns the diagonal D, and the Cholesky factor of I + L' D^-1 L for the sketch L."""
        diagonal = (self.rest + shift)[:, None]
        capacitance = threads.matmul(self.factor.T, self.factor / diagonal)
        capacitance += np.eye(len(capacitance))
        return diagonal, np.linalg.cholesky(capacitance).copy(order="F")

    def solve(self, factors: tuple[Array, Array], block: Array) -> Array:
        """Returns (D + L L')^-1 block, by Woodbury's identity."""
        diagonal, triangle = factors
        overlap = threads.matmul(self.factor.T, block / diagonal)
        weights = scipy.linalg.cho_solve((triangle, True), overlap, check_finite=False)
        return (block - threads.matmul(self.factor, weights)) / diagonal


def _net_shifts(floor: float, shifts: Array) -> Array:
    """Returns what the shifts leave of the regularisation, kept positive."""
    net = floor + shifts
    return np.where(net > 0, net, -_INTERIOR_SHARE * net)


def _positive(diagonal: Array, noise: float = 0) -> Array:
    """Returns the diagonal with its least positive entry in place of any at or below `noise`."""
    positive = diagonal > noise
    return np.where(positive, diagonal, diagonal[positive].min() if positive.any() else noise or 1)
