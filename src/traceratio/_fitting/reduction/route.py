"""Chooses a fit's reduction from the sizes.

With a given shrinkage, the choice changes only the time. With "auto" or "cv" it also decides which
rows are held out: a Gram reduction can leave out single rows, and a Krylov reduction holds out
folds. The calibration is fitted to those rows, so predictions near a boundary may differ, and the
search may pick another shrinkage.
"""

import functools
import math
from typing import Literal

import numpy as np

from ..._data import ClassStatistics
from ..._data.basis import RowBasis
from ..._data.rows import Storage
from ..._linalg import EPS, Array
from ..._operators.operator import FLOAT32_SHARE
from ..._operators.within import WithinScatter, gram_flops, is_wide, pass_flops
from ..._problem.options import USUAL_RUN
from ..._problem.problem import Criterion
from ..._runtime import resources
from ..._stages.costs import PYTHON_FLOPS
from ..settings import Settings
from ..target import Target
from .base import Reduction
from .gram import GramReduction
from .krylov import KrylovReduction

Side = Literal["columns", "rows"]

# A matrix-free fit takes about this many passes: on uncorrelated rows, and on others.
_FEW_PASSES, _MANY_PASSES = 12, 50
# A search for the shrinkage multiplies the cost of a matrix-free fit by `_SEARCH_COST`. In a Gram
# reduction it costs `_SEARCH_SOLVES` solves.
_SEARCH_COST, _SEARCH_SOLVES = 3, 8
# The costs, in Cholesky factorisations, of a trace-ratio solve and of a basis for the rows' span.
_RATIO_FACTORS, _SPAN_FACTORS = 6, 3
# The largest min(n, p) at which a diagonal target makes the trace ratio find the span of the rows.
# At this size, finding it takes seconds.
_LARGEST_SPAN = 4096
# The least fixed shrinkage for which S_W may be summed in float32.
_FLOAT32_SHRINKAGE = 1e-4


def reduction_of(within: WithinScatter, settings: Settings, target: Target, k: int) -> Reduction:
    """Returns the Gram reduction where that is cheap or needed, and else the Krylov reduction."""
    statistics, criterion = within.statistics, settings.criterion
    counted = _counted_classes(within, settings)
    varying = _varying_columns(statistics, counted)
    is_standardised = settings.is_fisher and not target.is_flat
    units = varying / np.sqrt(target.values if is_standardised else 1)
    side = _gram_side(within, settings)

    def gram() -> GramReduction:
        """Returns the Gram reduction on the chosen side, in float64."""
        if side == "rows" and within.rows is not None:
            basis, _ = RowBasis.of_rows(within.rows, statistics, units, with_means=True)
            return GramReduction(within, criterion, target, basis)
        basis = RowBasis.of_columns(within.rows, statistics, units, within.formed.matrix)
        if _must_drop_null_directions(statistics, settings):
            basis = basis.without_null_directions(counted)
        if within.precision > EPS and not settings.is_fisher:
            basis = basis.without_noise_directions()
        return GramReduction(within, criterion, target, basis)

    if within.rows is None or settings.precompute is True:
        return gram()
    if side is None:
        return KrylovReduction(within, criterion, target, units)
    if not _needs_span(within, settings, target, side, k) and not _is_worth_forming(
        within, settings, side, k
    ):
        # The search is over by the time that a slow solve gives way.
        may_give_way = side == "rows" and settings.precompute
        max_passes = (
            _gram_cost(within.rows.storage, side, criterion, 1, k) if may_give_way else math.inf
        )
        return KrylovReduction(within, criterion, target, units, gram, max_passes)
    if side == "columns" and counted is None and _suits_float32(within, settings):
        basis = RowBasis.of_columns(within.rows, statistics, units, within.in_float32.matrix)
        rounded = GramReduction(within, criterion, target, basis, is_float32=True)
        # A search scores on the matrix itself, which must then resolve every direction.
        if not settings.search or rounded.is_resolved_in_float32:
            return rounded
    return gram()


def _counted_classes(within: WithinScatter, settings: Settings) -> Array | None:
    """Marks the classes of several rows, whose means alone may show that a direction varies.

    One row cannot show that a direction in which it alone stands out is steady within classes. A
    row with a whole weight above 1 counts as several.

    Returns None, which counts every class, if all or fewer than two would be marked, if the rows
    are gone, or if `settings.is_user_specified`. It also does for wide data, where every row stands
    out and the shrinkage allows for that.
    """
    statistics = within.statistics
    if settings.is_user_specified or within.rows is None or statistics.counts.min() > 1:
        return None
    if is_wide(statistics):
        return None
    is_repeated = (statistics.weights > 1) & (statistics.weights % 1 == 0)
    several = (statistics.counts > 1) | is_repeated
    return several if 1 < several.sum() < len(several) else None


def _varying_columns(statistics: ClassStatistics, counted: Array | None) -> Array:
    """Marks the columns that vary within classes, or between the classes that `counted` marks.

    If `counted` is None or that leaves no column, it marks all that vary. Refuses constant X.
    """
    if (varying := statistics.within_variances > 0).all():
        return varying
    varying = statistics.total_variances > 0
    if not varying.any():
        raise ValueError("Every feature of X is constant, so there is nothing to fit.")
    if counted is None:
        return varying
    shown = (statistics.within_variances > 0) | (np.ptp(statistics.means[counted], 0) > 0)
    return varying & shown if (varying & shown).any() else varying


def _must_drop_null_directions(statistics: ClassStatistics, settings: Settings) -> bool:
    """Whether the components could otherwise have a part along a direction that does not vary.

    Shrinkage toward I keeps Fisher's components out of those. With fewer rows than columns, a
    diagonal target's part outside their span must stay: it makes predictions independent of units.
    """
    if not settings.is_fisher:
        return True
    return not (settings.fixed_shrinkage if settings.is_user_specified else is_wide(statistics))


def _needs_span(
    within: WithinScatter, settings: Settings, target: Target, side: Side, k: int
) -> bool:
    """Whether the trace ratio must be solved in the span of the rows, to keep it in that span.

    Components beyond the first (classes - 1) lie where the rows vary least, next to the null
    directions. And if the target is not a multiple of I, a part along the null directions lowers
    V'TV. That second case counts only up to min(n, p) = `_LARGEST_SPAN`.
    """
    n_rows, n_classes = within.statistics.n_rows, within.statistics.n_classes
    if side == "rows" and k >= n_classes:
        return True
    return not (settings.is_fisher or target.is_flat) and min(n_rows, within.size) <= _LARGEST_SPAN


def _gram_side(within: WithinScatter, settings: Settings) -> Side | None:
    """Returns "columns" to form X'X, "rows" to form XX', or None if neither can be used.

    It prefers the cheaper one, among those that `precompute` allows and that fit in memory. With
    `precompute=True`, or without the rows, it returns "columns" whatever the size.
    """
    if within.rows is None or settings.precompute is True:
        return "columns"
    storage = within.rows.storage
    n_rows, size = storage.n_rows, storage.n_columns

    @functools.cache
    def may_form() -> bool:  # asked only where it decides, since it costs as much as a small fit
        return bool(settings.precompute) and resources.matrices_fit(5, size)

    # The rows' side costs more for its size, so nearly square data take the columns' if they may.
    takes_rows, rows_are_cheaper = is_wide(within.statistics), 3 * n_rows < 2 * size
    if takes_rows != rows_are_cheaper and may_form():
        takes_rows = rows_are_cheaper
    n_copied = 0 if storage.kind == "sparse" else n_rows * size
    if takes_rows and resources.fits_in_memory(
        8 * (8 * n_rows**2 + n_copied), resources.OPTIONAL_SHARE
    ):
        return "rows"
    return "columns" if may_form() and gram_flops(storage) < math.inf else None


def _gram_cost(storage: Storage, side: Side, criterion: Criterion, n_solves: int, k: int) -> float:
    """Returns the cost of forming the Gram matrix and solving the problem `n_solves` times.

    The unit is one pass over the rows with k + 1 vectors.
    """
    n_choleskys = n_solves * (1 if criterion == "fisher" else _RATIO_FACTORS)
    if side == "columns":
        flops = gram_flops(storage) + n_choleskys * storage.n_columns**3 / 2
    else:
        transposed = storage._replace(n_rows=storage.n_columns, n_columns=storage.n_rows)
        flops = gram_flops(transposed) + (_SPAN_FACTORS + n_choleskys) * storage.n_rows**3 / 2
    return flops / pass_flops(storage, k + 1)


def _is_worth_forming(within: WithinScatter, settings: Settings, side: Side, k: int) -> bool:
    """Whether the Gram reduction beats a matrix-free fit."""
    assert within.rows is not None
    storage, n_solves = within.rows.storage, _SEARCH_SOLVES if settings.search else 1
    cost = _gram_cost(storage, side, settings.criterion, n_solves, k)
    if not settings.precompute:
        return False
    # Without shrinkage, only the matrix can tell where B is singular.
    if not (settings.search or settings.fixed_shrinkage):
        return True
    if cost * pass_flops(storage, k + 1) < USUAL_RUN * PYTHON_FLOPS:  # less than a run's Python
        return True
    cost /= (_SEARCH_COST if settings.search else 1) * (1 if settings.is_fisher else 2)
    if storage.kind != "sparse" and storage.n_rows < 2 * storage.n_columns:
        cost /= 4  # with few rows for the columns, S_W is ill-conditioned whatever they hold
    if not _FEW_PASSES < cost < _MANY_PASSES:
        return cost <= _FEW_PASSES
    return within.is_correlated is not False  # in doubt, take the route whose cost is known


def _suits_float32(within: WithinScatter, settings: Settings) -> bool:
    """Whether summing S_W in float32 saves more than the passes that refine its answer cost."""
    statistics = within.statistics
    if settings.search:
        is_resolved = settings.search == "auto"
    else:
        is_resolved = settings.fixed_shrinkage >= _FLOAT32_SHRINKAGE
    if not (settings.is_fisher and is_resolved and settings.options.method == "auto"):
        return False
    refining = within.product_flops(statistics.n_classes - 1) / FLOAT32_SHARE
    return not is_wide(statistics) and within.float32_flops() + refining < within.forming_flops()
