"""Exact leave-one-out for Fisher's rule, in the reduction. The target still includes the row."""

from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ... import _threads
from ..._core.left_out import LeftOut
from ..._typing import Array
from ..coordinates import Coordinates
from .evidence import Batch, repeats_of, sampled

# From this shift up, a standardised S_W may be factorised in single precision.
_SINGLE_SHIFT = 1e-3


def left_out(coordinates: Coordinates, amounts: Array, k: int) -> list[Batch]:
    reduction, plan = coordinates.reduction, coordinates.plan
    assert reduction is not None
    counts, totals = coordinates.core.statistics.counts, reduction.class_weights
    fold = None if counts.sum() <= plan.n_held_out else sampled(coordinates, plan.n_held_out, 1)
    rows, codes, weights = reduction.sample(fold)
    repeats = repeats_of(weights)
    # What is left of the row's class without it, or without one of its repeats.
    left = totals[codes] - weights / repeats
    can_leave = (left > 1e-9 * weights) & ((counts[codes] > 1) | (repeats > 1))
    if not can_leave.all():
        rows, codes, weights, repeats, left = (
            values[can_leave] for values in (rows, codes, weights, repeats, left)
        )
    if not len(codes):
        return []
    kappas, shares = totals[codes] / left, totals / totals.sum()
    downdates = kappas * weights / repeats / totals.sum()
    kept = k if k < min(len(totals) - 1, reduction.size) else 0
    within, means, order = reduction.within, reduction.means, reduction.graded_order()
    if order is not None:
        within, means, rows = within[np.ix_(order, order)], means[:, order], rows[:, order]
    scorer = LeftOut(len(amounts), rows, codes, means, kappas, downdates, shares, kept)
    scales, shifts = 1 - amounts, coordinates.shifts(amounts)
    with _threads.blas_pool(max(means.shape)):
        if plan.tries_few:
            for index, (scale, shift) in enumerate(zip(scales, shifts, strict=True)):
                dtype = np.float32 if plan.is_rough or shift >= _SINGLE_SHIFT else np.float64
                whitened = _whitened(scorer.stack, within, scale, shift, dtype)
                scorer.add_whitened(index, whitened, scale)
        else:
            scorer.add_path(within.copy(order="F"), scales, shifts)
    periods = np.ones(len(codes)) if fold is None else fold.period[codes]
    return [Batch(scorer.margins, scorer.rivals, codes, weights, periods, repeats)]


def _whitened(stack: Array, within: Array, scale: float, shift: float, dtype: Any) -> Array:
    """By a Cholesky factor, which for a few amounts is cheaper than the tridiagonal form."""
    matrix = np.multiply(within, scale, out=np.empty(within.shape, dtype, order="F"))
    matrix.T.flat[:: len(matrix) + 1] += shift
    potrf, trsm = get_lapack_funcs("potrf", dtype=dtype), get_blas_funcs("trsm", dtype=dtype)
    factor, info = potrf(matrix, lower=True, overwrite_a=True, clean=False)
    if info:  # rounding in S_W outweighs the shift
        return _whitened(stack, within, scale, 4 * shift, dtype)
    whitened = trsm(1, factor, stack.astype(dtype), side=1, lower=True, trans_a=True)
    return whitened.astype(np.float64, copy=False)
