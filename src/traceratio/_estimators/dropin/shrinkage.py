"""The within-class and total covariances that scikit-learn defines, as recipes."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from ..._data import ClassStatistics, Rows
from ..._linalg import EPS, Array, inner_products
from ..._planning.dropin import batch_rows

# The amount for a class of two rows is zero, but comes out as rounding below this.
_LEAST_AMOUNT = 1e-13


class Recipe(NamedTuple):
    """The sum of weights[class] d d' over the rows less their class means, plus a diagonal."""

    weights: Array
    diagonal: Array
    sums: Array | None = None
    """That sum and S_W, where choosing the amounts has formed them on the way."""


class _Shrunk(NamedTuple):
    amount: float
    target: Array
    scatter: Array | None
    """The sum of d d', unless there are fewer rows than columns."""


def within_recipe(rows: Rows, about: ClassStatistics, priors: Array, shrinkage: Any) -> Recipe:
    """Each class's covariance, shrunk, and averaged by the priors."""
    weights, diagonal = priors / about.counts, np.zeros(rows.n_features)
    if shrinkage == "auto":
        is_tall = about.counts.min() >= rows.n_features
        sums = np.zeros((2, rows.n_features, rows.n_features)) if is_tall else None
        for code, (amount, target, scatter) in _shrunk_classes(rows, about):
            weights[code] *= 1 - amount
            diagonal += priors[code] * amount * target
            if sums is not None and scatter is not None:
                for total, weight in zip(
                    sums, (weights[code], 1 / about.total_weight), strict=True
                ):
                    blas.daxpy(scatter.ravel("K"), total.ravel(), a=weight)
        return Recipe(weights, diagonal, sums)
    if shrinkage:
        if is_uniform(weights):
            trace = weights[0] * about.squares.sum()
        else:
            trace = rows.weighted_by_class(weights).statistics().squares.sum()
        weights *= 1 - shrinkage
        diagonal += shrinkage * max(trace, 0) / len(diagonal)
    return Recipe(weights, diagonal)


def formed(recipe: Recipe, rows: Rows, about: ClassStatistics, pooled: Array | None) -> Array:
    """`pooled` is S_W, if it is at hand."""
    if recipe.sums is not None:
        matrix = recipe.sums[0].copy().T
    elif not is_uniform(recipe.weights):
        matrix = rows.weighted_by_class(recipe.weights).gram(about)
    elif pooled is None:
        matrix = recipe.weights[0] * rows.gram(about)
    else:
        matrix = recipe.weights[0] * about.total_weight * pooled
    matrix[np.diag_indices(len(matrix))] += recipe.diagonal
    return matrix


def total_shrinkage(
    rows: Rows, about: ClassStatistics, shrinkage: Any, pooled: Array | None
) -> tuple[float, Array]:
    """The amount and target for the covariance of all rows. `pooled` is S_W, if it is formed."""
    variances, count = about.total_variances, int(about.counts.sum())
    if shrinkage != "auto":
        return float(shrinkage or 0), np.full(len(variances), variances.mean())
    if pooled is None:
        centred, codes, _ = rows.centred(about)
        centred += about.offsets[codes]
        return _from_rows(centred, about.mean)[:2]
    scatter = count * (pooled + inner_products(about.between_factor.T))
    return _from_scatter(scatter, rows.fourth_powers, about.mean, count)[:2]


def is_uniform(weights: Array) -> bool:
    return bool(np.ptp(weights) <= 4 * EPS * weights[0])


def _shrunk_classes(rows: Rows, about: ClassStatistics) -> Iterator[tuple[int, _Shrunk]]:
    """Small classes are copied, a batch at a time. Large ones are read where they are."""
    counts, most = about.counts, batch_rows(rows.storage)
    is_small = counts <= max(most, rows.n_features)
    for code in np.flatnonzero(~is_small):
        own = rows.weighted_by_class((np.arange(len(counts)) == code).astype(float))
        scatter, mean = own.gram(about), about.means[code]
        yield int(code), _from_scatter(scatter, own.fourth_powers, mean, counts[code])
    batches = np.where(is_small, np.cumsum(counts * is_small) // most, -1)
    for batch in np.unique(batches[is_small]):
        members = batches == batch
        centred, codes, _ = rows.weighted_by_class(members.astype(float)).centred(about)
        places = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts[members])[:-1])
        for code, own_places in zip(np.flatnonzero(members), places, strict=True):
            yield int(code), _from_rows(centred[own_places], about.means[code])


def _from_rows(centred: Array, mean: Array) -> _Shrunk:
    """It overwrites the rows."""
    count, size = centred.shape
    if count >= size:

        def fourth_powers(scale: Array, _: Array) -> float:
            return np.square(np.square(centred, out=centred) @ scale).sum()

        return _from_scatter(inner_products(centred), fourth_powers, mean, count)
    variances = np.einsum("ij,ij->j", centred, centred) / count
    scales = _squared_scales(variances, mean, count)
    centred *= 1 / np.sqrt(scales)
    gram = inner_products(centred.T)
    energy, fourths = np.einsum("ij,ij->", gram, gram) / count**2, np.square(gram.diagonal()).sum()
    return _Shrunk(*_ledoit_wolf(variances, scales, energy, fourths, count), None)


def _from_scatter(
    scatter: Array, fourth_powers: Callable[[Array, Array], float], mean: Array, count: int
) -> _Shrunk:
    variances = scatter.diagonal().clip(0) / count
    scales = _squared_scales(variances, mean, count)
    scaled = scatter * (1 / (count * np.sqrt(scales)))
    energy = np.square(scaled, out=scaled).sum(axis=1) @ (1 / scales)
    fourths = fourth_powers(1 / scales, mean)
    return _Shrunk(*_ledoit_wolf(variances, scales, energy, fourths, count), scatter)


def _squared_scales(variances: Array, mean: Array, count: int) -> Array:
    """Standardising leaves alone a column that is constant up to rounding."""
    return np.where(variances > (count * EPS * mean) ** 2, variances, 1.0)


def _ledoit_wolf(
    variances: Array, scales: Array, energy: float, fourth_powers: float, count: int
) -> tuple[float, Array]:
    """Of standardised rows z with covariance S, from |S|_F**2 and the sum of |z|**4."""
    size, level = len(scales), (variances / scales).sum() / len(scales)
    noise, distance = (fourth_powers / count - energy) / count, energy - size * level**2
    is_shrunk = size > 1 and distance > 0 and noise > _LEAST_AMOUNT * distance
    return min(noise / distance, 1.0) if is_shrunk else 0.0, level * scales
