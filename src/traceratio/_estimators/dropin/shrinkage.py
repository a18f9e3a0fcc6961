"""The shrunk within-class and total covariances, as scikit-learn defines them.

Below, d is a row less its class's mean, and S_W is the mean of d d' over all rows.

"auto" is the estimate of Ledoit and Wolf (2004), for each class's n standardised rows z. With
their covariance S, and m the mean of its diagonal, it moves S toward m I by the share

    min(1, noise / distance),  noise = (mean |z|^4 - |S|^2) / n,  distance = |S - m I|^2,

in Frobenius norms. The noise estimates the squared error of S itself.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from ..._data import ClassStatistics, Rows
from ..._data.basis import ROW_COPIES
from ..._linalg import EPS, Array, inner_products
from ..._runtime.resources import require_memory

# The shrinkage of a class with two rows is zero, but comes out as rounding errors below this.
_NEGLIGIBLE_SHRINKAGE = 1e-13
# Small classes are copied in batches of this share of X, or of this many entries if that is more.
_BATCH_SHARE, _MIN_BATCH_ENTRIES = 1 / 32, 1 << 18


class WithinCovariance(NamedTuple):
    """The sum of weights[class] d d' over all rows, plus a diagonal. It need not be formed."""

    weights: Array
    diagonal: Array
    sums: Array | None = None
    """The weighted sum and S_W, if they were formed while the shrinkage was estimated."""

    @property
    def is_uniform(self) -> bool:
        """Whether all classes have one weight, so that the sum is a multiple of S_W."""
        return _is_uniform(self.weights)

    def matrix(self, rows: Rows, statistics: ClassStatistics, pooled: Array | None) -> Array:
        """Returns the covariance as a p x p array. `pooled` is S_W, if it is at hand."""
        if self.sums is not None:
            matrix = self.sums[0].copy().T
        elif not self.is_uniform:
            matrix = rows.weighted_by_class(self.weights).gram(statistics)
        elif pooled is None:
            matrix = self.weights[0] * rows.gram(statistics)
        else:
            matrix = self.weights[0] * statistics.total_weight * pooled
        matrix[np.diag_indices(len(matrix))] += self.diagonal
        return matrix


class _Estimate(NamedTuple):
    """Ledoit and Wolf's estimate for one set of rows."""

    shrinkage: float
    target: Array
    """The diagonal matrix toward which the covariance shrinks."""
    scatter: Array | None
    """The sum of d d', unless there are fewer rows than columns."""


def within_covariance(
    rows: Rows, statistics: ClassStatistics, priors: Array, shrinkage: Any
) -> WithinCovariance:
    """Returns the mean of the classes' shrunk covariances, weighted by the priors."""
    weights, diagonal = priors / statistics.counts, np.zeros(rows.n_features)
    if shrinkage == "auto":
        is_tall = statistics.counts.min() >= rows.n_features
        sums = np.zeros((2, rows.n_features, rows.n_features)) if is_tall else None
        for code, (estimate, target, scatter) in _class_estimates(rows, statistics):
            weights[code] *= 1 - estimate
            diagonal += priors[code] * estimate * target
            if sums is not None and scatter is not None:
                blas.daxpy(scatter.ravel("K"), sums[0].ravel(), a=weights[code])
                blas.daxpy(scatter.ravel("K"), sums[1].ravel(), a=1 / statistics.total_weight)
        return WithinCovariance(weights, diagonal, sums)
    if shrinkage:
        if _is_uniform(weights):
            trace = weights[0] * statistics.squares.sum()
        else:
            trace = rows.weighted_by_class(weights).statistics().squares.sum()
        weights *= 1 - shrinkage
        diagonal += shrinkage * max(trace, 0) / len(diagonal)
    return WithinCovariance(weights, diagonal)


def total_shrinkage(
    rows: Rows, statistics: ClassStatistics, shrinkage: Any, pooled: Array | None
) -> tuple[float, Array]:
    """Returns the total covariance's shrinkage and target. `pooled` is S_W, if it is formed."""
    variances, count = statistics.total_variances, int(statistics.counts.sum())
    if shrinkage != "auto":
        return float(shrinkage or 0), np.full(len(variances), variances.mean())
    if pooled is None:
        centred, codes = _dense_copy(rows, statistics, count)
        centred += statistics.offsets[codes]
        return _from_rows(centred, statistics.mean)[:2]
    scatter = count * (pooled + inner_products(statistics.between_factor.T))
    return _from_scatter(scatter, rows.fourth_powers, statistics.mean, count)[:2]


def _is_uniform(weights: Array) -> bool:
    """Tells whether the weights are all equal, up to rounding."""
    return bool(np.ptp(weights) <= 4 * EPS * weights[0])


def _class_estimates(rows: Rows, statistics: ClassStatistics) -> Iterator[tuple[int, _Estimate]]:
    """Yields each class's code and estimate. Only small classes are copied, a batch at a time."""
    counts = statistics.counts
    batch_rows = int(max(_BATCH_SHARE * counts.sum(), _MIN_BATCH_ENTRIES / rows.n_features, 1))
    is_small = counts <= max(batch_rows, rows.n_features)
    for code in np.flatnonzero(~is_small):
        own = rows.weighted_by_class((np.arange(len(counts)) == code).astype(float))
        scatter, mean = own.gram(statistics), statistics.means[code]
        yield int(code), _from_scatter(scatter, own.fourth_powers, mean, counts[code])
    batches = np.where(is_small, np.cumsum(counts * is_small) // batch_rows, -1)
    for batch in np.unique(batches[is_small]):
        members = batches == batch
        own = rows.weighted_by_class(members.astype(float))
        centred, codes = _dense_copy(own, statistics, int(counts[members].sum()))
        places = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts[members])[:-1])
        for code, own_places in zip(np.flatnonzero(members), places, strict=True):
            yield int(code), _from_rows(centred[own_places], statistics.means[code])


def _dense_copy(rows: Rows, statistics: ClassStatistics, count: int) -> tuple[Array, Array]:
    """Returns d and the class code for the `count` rows that have weight, if they fit."""
    require_memory(
        8 * ROW_COPIES * count * rows.n_features,
        f"shrinkage='auto' on a dense copy of {count:,} x {rows.n_features:,}",
        "Give shrinkage a number, or use FisherLDA.",
    )
    return rows.centred(statistics)[:2]


def _from_rows(centred: Array, mean: Array) -> _Estimate:
    """Returns the estimate for centred rows, which it overwrites, by their smaller Gram matrix."""
    count, size = centred.shape
    if count >= size:

        def fourth_powers(scale: Array, _: Array) -> float:
            return np.square(np.square(centred, out=centred) @ scale).sum()

        return _from_scatter(inner_products(centred), fourth_powers, mean, count)
    variances = np.einsum("ij,ij->j", centred, centred) / count
    scales = _squared_scales(variances, mean, count)
    centred *= 1 / np.sqrt(scales)
    gram = inner_products(centred.T)
    squared_norm = np.einsum("ij,ij->", gram, gram) / count**2
    fourths = np.square(gram.diagonal()).sum()
    return _Estimate(*_ledoit_wolf(variances, scales, squared_norm, fourths, count), None)


def _from_scatter(
    scatter: Array, fourth_powers: Callable[[Array, Array], float], mean: Array, count: int
) -> _Estimate:
    """Returns the estimate, given the sum of d d' and a function like `Rows.fourth_powers`."""
    variances = scatter.diagonal().clip(0) / count
    scales = _squared_scales(variances, mean, count)
    scaled = scatter * (1 / (count * np.sqrt(scales)))
    squared_norm = np.square(scaled, out=scaled).sum(axis=1) @ (1 / scales)
    fourths = fourth_powers(1 / scales, mean)
    return _Estimate(*_ledoit_wolf(variances, scales, squared_norm, fourths, count), scatter)


def _squared_scales(variances: Array, mean: Array, count: int) -> Array:
    """Returns the variances, with 1 for each column that is constant to rounding."""
    return np.where(variances > (count * EPS * mean) ** 2, variances, 1.0)


def _ledoit_wolf(
    variances: Array, scales: Array, squared_norm: float, fourth_powers: float, count: int
) -> tuple[float, Array]:
    """Returns the shrinkage and the target, for standardised rows z with covariance S.

    `squared_norm` is the squared Frobenius norm of S, and `fourth_powers` is the sum of |z|**4.
    """
    size, level = len(scales), (variances / scales).sum() / len(scales)
    noise = (fourth_powers / count - squared_norm) / count
    distance = squared_norm - size * level**2
    is_shrunk = size > 1 and distance > 0 and noise > _NEGLIGIBLE_SHRINKAGE * distance
    return min(noise / distance, 1.0) if is_shrunk else 0.0, level * scales
