"""Keeps a fit out of null directions: those along which the training rows do not vary.

They cost nothing in the denominator, so the trace ratio is drawn to them.
"""

import numpy as np
import scipy.linalg

from ..._data import ClassStatistics
from ..._linalg import EPS, Array, inner_products
from ..._linalg.factorisations import Cholesky
from ..._linalg.null_space import is_clearly_definite, null_space
from ..._operators.within import WithinScatter, is_wide
from ..._runtime import threads
from ..settings import Settings
from .gram import GramReduction

# Arithmetic in float32 before the fit, such as centring the rows, can leave a null direction with
# this share of its columns' variance. It then lies this many times below all real ones.
_COMPUTED_NOISE, _NOISE_GAP = 1e-4, 30
# Class means differ by chance alone while their F statistic is below this.
_CHANCE = 10


def counted_classes(within: WithinScatter, settings: Settings) -> Array | None:
    """Marks the classes of more than one row, if there are two such and also a class of one row.

    One row cannot show that a direction in which it alone stands out is steady within classes.
    With more columns than rows, though, every row stands out, and the shrinkage allows for it.
    """
    statistics = within.statistics
    if settings.is_user_specified or within.rows is None or statistics.counts.min() > 1:
        return None
    if is_wide(statistics):
        return None
    is_repeated = (statistics.weights > 1) & (statistics.weights % 1 == 0)
    several = (statistics.counts > 1) | is_repeated
    return several if 1 < several.sum() < len(several) else None


def varying_columns(statistics: ClassStatistics, counted: Array | None) -> Array:
    """Marks the columns that vary within the classes, or between those that count."""
    if (varying := statistics.within_variances > 0).all():
        return varying
    varying = statistics.total_variances > 0
    if not varying.any():
        raise ValueError("Every feature of X is constant, so there is nothing to fit.")
    if counted is None:
        return varying
    shown = (statistics.within_variances > 0) | (np.ptp(statistics.means[counted], 0) > 0)
    return varying & shown if (varying & shown).any() else varying


def without_null_directions(
    reduction: GramReduction, settings: Settings, counted: Array | None, units: Array
) -> GramReduction:
    """Restricts a reduction to the columns' combinations that vary, wherever that matters."""
    statistics = reduction.within.statistics
    is_tall = not is_wide(statistics)
    # Shrinkage keeps Fisher's components out of them. With fewer rows than columns, a diagonal
    # target's part outside their span must stay: it makes predictions independent of the units.
    is_needed = not settings.fixed_shrinkage if settings.is_user_specified else is_tall
    if settings.is_fisher and not is_needed:
        return reduction
    if not (counted is None and is_tall and is_clearly_definite(reduction.matrix)):
        noise = (statistics.rounding_variances * units**2)[units > 0]
        if (null := null_space(_total_scatter(reduction, counted), noise)).size:
            reduction = reduction.without(null)
    is_rounded = np.max(statistics.precision) > EPS
    if is_rounded and not settings.is_fisher and (null := _noise_directions(reduction)).size:
        reduction = reduction.without(null)
    return reduction


def _total_scatter(reduction: GramReduction, counted: Array | None) -> Array:
    """Returns S_W + S_B, with S_B scaled down so that distant classes do not drown out S_W."""
    means, weights = reduction.means, reduction.within.statistics.weights
    factor = means * np.sqrt(weights / weights.sum())[:, None]
    if counted is not None and reduction.matrix.any():
        factor = means[counted] - means[counted.argmax()]
    total, within = inner_products(factor), reduction.matrix.diagonal()
    spread = (within > 0) & (total.diagonal() > 0)
    total *= (within[spread] / total.diagonal()[spread]).min(initial=1)
    total += reduction.matrix
    return total


def _noise_directions(reduction: GramReduction) -> Array:
    """Returns the directions whose variance is far below all others', with no class signal."""
    total, statistics = _total_scatter(reduction, None), reduction.within.statistics
    if Cholesky.in_double(total, -_COMPUTED_NOISE * total.diagonal()):
        return total[:, :0]
    scale = 1 / np.sqrt(total.diagonal())[:, None]
    with threads.blas_pool(len(total)):
        shares, axes = scipy.linalg.eigh(
            total * scale * scale.T, subset_by_value=(-np.inf, _NOISE_GAP * _COMPUTED_NOISE)
        )
    following = np.append(shares[1:], np.inf)
    gaps = np.flatnonzero((shares < _COMPUTED_NOISE) & (following > _NOISE_GAP * shares))
    axes = scale * axes[:, : gaps[0] + 1 if len(gaps) else 0]
    between = statistics.weights @ np.square(reduction.means @ axes) / (statistics.n_classes - 1)
    within = np.einsum("jk,jk->k", axes, reduction.matrix @ axes)
    by_chance = _CHANCE * within * statistics.total_weight / statistics.n_cases
    return axes[:, between < by_chance]
