"""Exact leave-one-out for Fisher's rule, in the reduction. The target still includes the row."""

from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ... import _threads
from ..._core.left_out import LeftOut
from ..._linalg import Array
from ..coordinates import Coordinates
from .evidence import Batch, repeats_of, sampled

# From this shift up, a standardised S_W may be factorised in single precision.
_SINGLE_SHIFT = 1e-3
# In fewer columns, rows may be equal by chance, and a copy does little harm.
_FEW_COLUMNS = 10
# Rows whose standardised mixtures are this close are equal.
_EQUAL_KEYS = 1e-9
# If more than this share of the rows recur in another class, the columns are categories.
_SHARED_ROWS = 0.1


def left_out(coordinates: Coordinates, amounts: Array, k: int) -> list[Batch]:
    reduction, plan = coordinates.reduction, coordinates.plan
    assert reduction is not None
    counts, totals = coordinates.core.statistics.counts, reduction.class_weights
    fold = None if counts.sum() <= plan.n_held_out else sampled(coordinates, plan.n_held_out, 1)
    rows, codes, weights = reduction.sample(fold)
    repeats = _independent_rows(coordinates, rows, codes, weights)
    # What is left of the row's class without it and its copies, or without one of its repeats.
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
    with _threads.blas_pool(max(means.shape), before_pass=plan.is_rough):
        if plan.tries_few:
            for index, (scale, shift) in enumerate(zip(scales, shifts, strict=True)):
                dtype = np.float32 if plan.is_rough or shift >= _SINGLE_SHIFT else np.float64
                whitened = _whitened(scorer.stack, within, scale, shift, dtype)
                scorer.add_whitened(index, whitened, scale)
        else:
            scorer.add_path(within.copy(order="F"), scales, shifts)
    periods = np.ones(len(codes)) if fold is None else fold.period[codes]
    return [Batch(scorer.margins, scorer.rivals, codes, weights, periods, repeats)]


def _independent_rows(coordinates: Coordinates, rows: Array, codes: Array, weights: Array) -> Array:
    """How many each row counts for. Copies would vouch for each other, so together they are one.

    In a table of categories, though, equal rows are separate cases, and new ones will equal them.
    """
    reduction, statistics = coordinates.reduction, coordinates.core.statistics
    assert reduction is not None
    if np.count_nonzero(coordinates.varying) < _FEW_COLUMNS:
        return repeats_of(weights)
    variances = reduction.within.diagonal() + np.square(reduction.means).mean(axis=0)
    mixing = np.sin(np.arange(1, reduction.size + 1) ** 2) / np.sqrt(variances.clip(1e-300))
    keys = rows.dot(mixing) + reduction.means.dot(mixing)[codes]
    order = keys.argsort()
    is_new = np.diff(keys[order]) > _EQUAL_KEYS
    if is_new.all() and (weights == 1).all():
        return weights
    groups = np.empty(len(keys), np.intp)
    groups[order] = np.append(0, is_new.cumsum())
    copies = np.unique(groups * len(reduction.means) + codes, return_inverse=True)[1]
    together = np.bincount(copies, weights)[copies]
    in_other_classes = np.bincount(groups, weights)[groups] > (1 + 1e-9) * together
    mean = statistics.mean
    is_dummy = np.allclose(statistics.total_variances, mean * (1 - mean), atol=0)
    is_table = is_dummy and statistics.effective_count > len(mean)
    if is_table or weights[in_other_classes].sum() > _SHARED_ROWS * weights.sum():
        return repeats_of(weights)
    return weights / together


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
