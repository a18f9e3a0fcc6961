"""Where a fit works: in the reduction if its plan affords one, and else on the rows themselves.

Either way it keeps to the directions in which the training data vary.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data import ClassStatistics
from .._linalg import Array, Cholesky, inner_products, is_clearly_definite, least_pivot, null_space
from .._operators.within import WithinScatter
from .._planning.fits import FitPlan
from .._threads import matmul
from .reduction import Reduction, by_columns, by_rows
from .request import Request

# Where S_W is singular, a shift must be this share of the variances there.
_LEAST_SHIFT = 1e-10
# A rough correlation matrix hides what happens in directions of less variance than this.
_LEAST_ROUGH = 1e-5
# An iteration seldom finds a direction with less than this share of its columns' variance.
_FAINT_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class Coordinates:
    core: WithinScatter
    request: Request
    plan: FitPlan
    target: float | Array
    """The regularised S_W is (1 - amount) S_W + amount diag(target)."""
    varying: Array
    """Which columns may have weight."""
    reduction: Reduction | None

    @property
    def has_diagonal_target(self) -> bool:
        return isinstance(self.target, np.ndarray)

    @property
    def is_standardised(self) -> bool:
        """Whether the reduction is in units in which the target is I."""
        return self.request.pencil and self.has_diagonal_target

    def shifts(self, amounts: Any) -> Any:
        """What these amounts add to the diagonal in the reduction, where the target is flat."""
        return amounts if self.is_standardised else amounts * self.target

    def resolves(self, amounts: Array) -> Array:
        """Which of these amounts stand clear of rounding, where S_W is singular."""
        reduction = self.reduction
        if reduction is None or (self.has_diagonal_target and not self.request.pencil):
            return amounts > 0
        shifts, variances = self.shifts(amounts), reduction.within.diagonal()
        if shifts.min() > _LEAST_SHIFT * variances.max():
            return amounts > 0
        null = np.linalg.qr(null_space(reduction.within))[0]
        least = _LEAST_SHIFT * np.einsum("j,jk,jk->", variances, null, null)
        return shifts >= min(least, shifts.max())

    def faintest_variance(self) -> float:
        """About the least that any direction has within classes, zero aside; or else a guess."""
        if self.reduction is not None:
            return least_pivot(self.reduction.within)
        least = self.core.statistics.least_variance
        return _FAINT_SHARE * least if self.plan.seeks_faint else least

    def most_components(self, wanted: int) -> int:
        size = np.count_nonzero(self.varying) if self.reduction is None else self.reduction.size
        return int(min(wanted, size, self.core.statistics.n_rows - 1))


def coordinates_of(
    core: WithinScatter, request: Request, plan: FitPlan, target: float | Array
) -> Coordinates:
    statistics, rows = core.statistics, core.rows
    witnesses = witnesses_of(core, request)
    varying = _varying_columns(statistics, witnesses)
    unreduced = Coordinates(core, request, plan, target, varying, None)
    units = varying / np.sqrt(target) if unreduced.is_standardised else varying.astype(float)
    if plan.reduction == "rows":
        assert rows is not None
        return replace(unreduced, reduction=by_rows(rows, statistics, units, plan.may_copy))
    if plan.reduction is None:
        return unreduced
    if plan.is_rough:
        guide = (
            by_columns(core.in_float32.matrix, rows, statistics, units) if request.search else None
        )
        if guide is None or Cholesky.in_single(guide.within, -_LEAST_ROUGH):
            return replace(unreduced, core=core.with_float32(), reduction=guide)
        return coordinates_of(core, request, plan.without_short_cuts(), target)
    reduction = by_columns(core.formed.matrix, rows, statistics, units)
    # With fewer rows than columns, a diagonal target's part outside their span stays: new rows do
    # vary there, and it is what makes the predictions independent of the features' units.
    is_tall = statistics.n_rows > reduction.size
    if not request.pencil or (is_tall if request.search else not request.amount):
        if witnesses is None and is_tall and is_clearly_definite(reduction.within):
            return replace(unreduced, reduction=reduction)
        noise = (statistics.rounding_variances * units**2)[varying]
        null = _null_directions(reduction, witnesses if is_tall else None, noise)
        reduction = _without(reduction, null, unreduced.is_standardised)
    return replace(unreduced, reduction=reduction)


def witnesses_of(core: WithinScatter, request: Request) -> Array | None:
    """The classes of several rows, if there are two and also a class of one row.

    One row cannot show that a direction in which it alone stands out is steady within classes.
    """
    statistics = core.statistics
    if not request.search or core.rows is None or statistics.counts.min() > 1:
        return None
    is_repeated = (statistics.weights > 1) & (statistics.weights % 1 == 0)
    several = (statistics.counts > 1) | is_repeated
    return several if 1 < several.sum() < len(several) else None


def _varying_columns(statistics: ClassStatistics, witnesses: Array | None) -> Array:
    if (varying := statistics.within_variances > 0).all():
        return varying
    varying = statistics.total_variances > 0
    if not varying.any():
        raise ValueError("Every feature of X is constant, so there is nothing to fit.")
    if witnesses is None:
        return varying
    witnessed = (statistics.within_variances > 0) | (np.ptp(statistics.means[witnesses], 0) > 0)
    return varying & witnessed if (varying & witnessed).any() else varying


def _null_directions(reduction: Reduction, witnesses: Array | None, noise: Array) -> Array:
    """Of S_W + S_B. S_B is scaled down first, so that distant classes do not drown out S_W."""
    factor = reduction.between_factor.T
    if witnesses is not None and reduction.within.any():
        factor = reduction.means[witnesses] - reduction.means[witnesses.argmax()]
    total, within = inner_products(factor), reduction.within.diagonal()
    spread = (within > 0) & (total.diagonal() > 0)
    total *= (within[spread] / total.diagonal()[spread]).min(initial=1)
    total += reduction.within
    return null_space(total, noise)


def _without(reduction: Reduction, null: Array, is_standardised: bool) -> Reduction:
    if not null.shape[1]:
        return reduction
    smaller = reduction.without(null)
    if not is_standardised:
        return smaller
    # In the data's own units, the vectors would still have a part that adds to no score.
    idle = np.linalg.qr(reduction.lift(null))[0]

    def shortest(vectors: Array) -> Array:
        lifted = smaller.lift(vectors)
        return lifted - matmul(idle, matmul(idle.T, lifted))

    return replace(smaller, lift=shortest)
