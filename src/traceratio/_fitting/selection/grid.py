"""The shrinkages that a search may try, from the largest down."""

import math

import numpy as np

from ..._data import ClassStatistics
from ..._linalg import TINY, Array

# The grid toward a diagonal target, as odds s / (1 - s).
_ODDS = np.array([
    100, 10, 3, 1, 0.3, 0.1, 0.03, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-12,
])  # fmt: skip
DIAGONAL_GRID = _ODDS / (1 + _ODDS)
# The grid toward the identity. It goes on in decades as far as the columns' units need.
_SHRINKAGES = [
    0.9999, 0.9995, 0.999, 0.998, 0.995, 0.99, 0.98, 0.95, 0.9, 0.75, 0.5, 0.25, 0.1, 0.03,
]  # fmt: skip
_MOST_DECADES = 30
# An estimate takes the place of any grid point whose odds are within this many decades of its own.
_SAME_SHRINKAGE = 0.2


def identity_grid(statistics: ClassStatistics, n_features: int, least_variance: float) -> Array:
    """Returns the grid toward a multiple of I, given the least variance of any direction.

    Shrinkages far below that variance, or above the sum of all, change nothing more.
    """
    mean_variance = statistics.within_variances.sum() / n_features or 1
    least = min(1e-3 * statistics.least_variance, 1e-2 * least_variance) / mean_variance
    decades = math.floor(-math.log10(min(max(least, TINY), 1e-2)))
    exponents = range(2, decades + 1, math.ceil(decades / _MOST_DECADES))
    grid = np.array([*_SHRINKAGES, *(float(f"1e-{exponent}") for exponent in exponents)])
    return grid[grid <= 1 - 1 / (n_features + 100)]


def with_estimate(grid: Array, estimate: float) -> Array:
    """Returns the grid with the estimate in it, in place of any point that is nearly the same."""
    others = grid[np.abs(_decades(grid) - _decades(estimate)) > _SAME_SHRINKAGE]
    return np.concatenate([others[others > estimate], [estimate], others[others < estimate]])


def around(grid: Array, estimate: float, has_least: bool) -> Array:
    """Returns the grid's points nearest to the estimate and to a decade of odds either side.

    With `has_least`, the grid's least shrinkage is included too.
    """
    distances = _decades(grid) - _decades(estimate)
    places = {int(np.abs(distances - step).argmin()) for step in (1, 0, -1)}
    return grid[sorted(places | {len(grid) - 1} if has_least else places)]


def _decades(shrinkages: Array | float) -> Array:
    """Returns log10(s / (1 - s)), with 1 - s raised to at least 0.001 so that s = 1 is finite."""
    return np.log10(shrinkages / np.maximum(1 - shrinkages, 0.1 / _ODDS[0]))
