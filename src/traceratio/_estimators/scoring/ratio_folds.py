"""Folds for the trace ratio, in the reduction. One spectrum for each fold serves every amount."""

import numpy as np
import scipy.linalg

from ... import _threads
from ..._core.margins import Margins
from ..._core.ratio_path import RatioPath
from ..._linalg import EPS, Array
from ..._threads import matmul
from ..coordinates import Coordinates
from ..reduction import Reduction
from ..rule import blend_of
from .evidence import Batch, folds, repeats_of


def ratio_folds(coordinates: Coordinates, amounts: Array, k: int) -> list[Batch]:
    reduction, statistics = coordinates.reduction, coordinates.core.statistics
    assert reduction is not None
    terms = np.column_stack([1 - amounts, coordinates.shifts(amounts)])
    blends = [blend_of(coordinates.request, statistics, amount) for amount in amounts.tolist()]
    terms, order, batches = np.hstack([terms, terms * blends]), reduction.graded_order(), []
    for fold in folds(coordinates):
        held = reduction.sample(fold)
        if not len(held.codes):
            continue
        rest, rows = reduction.less(held)
        variances, axes = _spectrum(rest, reduction.within.diagonal(), order)
        if not len(variances):
            continue
        means = matmul(rest.means, axes)
        factor = np.asfortranarray(means.T * np.sqrt(rest.class_weights / rest.class_weights.sum()))
        margins = Margins(len(amounts), held.codes, len(means))
        path = RatioPath(variances, factor, min(k, len(variances)))
        path.score(margins, matmul(rows, axes), means, terms)
        labels = held.codes, held.weights, fold.period[held.codes], repeats_of(held.weights)
        batches.append(Batch(margins.margins, margins.rivals, *labels))
    return batches


def _spectrum(rest: Reduction, diagonal: Array, order: Array | None) -> tuple[Array, Array]:
    """S_W's falling eigenvalues and their vectors, where the rows vary within classes or between.

    `diagonal` is that of the S_W from which the fold was taken, and sets the level of rounding.
    """
    rounding = 8 * (rest.size + 16) * EPS
    with _threads.blas_pool(rest.size):
        if order is None:
            values, axes = scipy.linalg.eigh(rest.within, driver="evd", check_finite=False)
            noise = np.full(rest.size, rounding * diagonal.max())
        else:
            values, axes = scipy.linalg.eigh(rest.within[np.ix_(order, order)], driver="ev")
            axes = axes[np.argsort(order)]
            noise = rounding * np.einsum("j,ji,ji->i", diagonal, axes, axes)
    varies = np.flatnonzero(values > noise)[::-1]
    if len(varies) == rest.size:
        return values[varies], axes[:, varies]
    null = axes[:, values <= noise]
    between = matmul(null.T, rest.between_factor)
    rotation, sizes, _ = scipy.linalg.svd(between, full_matrices=False, check_finite=False)
    least = max(noise[values <= noise].max(), (rounding * sizes[0]) ** 2)
    apart = matmul(null, rotation[:, sizes**2 > least])
    return np.append(values[varies], np.zeros(apart.shape[1])), np.hstack([axes[:, varies], apart])
