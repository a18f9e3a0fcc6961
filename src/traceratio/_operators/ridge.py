"""Ridge systems (S_W + diag(added) + shift I) x = b of sparse rows, by conjugate gradients.

The iteration runs on the columns' side, for the p entries of x, or on the rows' side, for one
coefficient for each row.
"""

import numpy as np

from .._core.products import conjugate_gradients
from .._data.sparse import SparseRows
from .._data.statistics import ClassStatistics
from .._linalg import Array
from .._runtime import threads

# Variances are capped at this quantile to estimate a typical eigenvalue, since the largest columns
# may be in other units.
_USUAL_COLUMNS = 0.99
# The rows' side has no preconditioner, so it needs this many columns to a row to be the faster.
_COLUMNS_PER_ROW = 3
# The rows' side is used only while the largest variance over the least shift is below this, since
# it magnifies rounding errors by that ratio.
_MOST_CANCELLATION = 1e6


def ridge_solve(
    rows: SparseRows,
    statistics: ClassStatistics,
    block: Array,
    added: Array | float,
    shifts: Array,
    tolerances: Array,
    max_steps: int,
    is_loose: bool,
) -> tuple[Array, Array]:
    """Solves for each column of the block, with its own shift and tolerance on the residual's norm.

    Returns the solutions, and the passes over X that each took. It stops at `max_steps` without an
    error. `is_loose` says that the tolerances are those of a preconditioner. Such solves stay on
    the columns' side, since the rows' side magnifies the remaining error.
    """
    (codes, weights), variances = rows.labels(), statistics.within_variances
    rows, weights = rows.safely_centred(statistics)[0], weights / statistics.total_weight
    rows_are_faster = np.count_nonzero(variances) > _COLUMNS_PER_ROW * statistics.n_rows
    if rows_are_faster and not is_loose and np.ndim(added) == 0:
        total_shifts = shifts + added
        if variances.max() < _MOST_CANCELLATION * total_shifts.min():
            return _on_rows(rows, weights, block, total_shifts, tolerances, max_steps)
    # Jacobi's preconditioner tames the common columns. With fewer rows than columns it would also
    # spread S_W's many zero eigenvalues, unless it stops at a typical nonzero one.
    typical = variances.clip(max=np.quantile(variances, _USUAL_COLUMNS)).sum() / statistics.n_rows
    return conjugate_gradients.solve(
        rows.X.astype(np.float64, copy=False),
        rows.transposed(),
        codes,
        weights,
        variances.clip(typical),
        np.full(rows.n_features, added),
        shifts,
        np.asfortranarray(block),
        tolerances,
        max_steps,
        threads.count(),
    )


def _on_rows(
    rows: SparseRows, weights: Array, block: Array, shifts: Array, tolerances: Array, max_steps: int
) -> tuple[Array, Array]:
    """Returns the solutions and passes of `ridge_solve`, by iterating on the rows' coefficients.

    By Woodbury's identity, x = (b - Y'u) / shift, where (P Y Y' + shift I) u = P Y b. Y is X with
    each row times the root of its weight, and P takes the class means out of Y.
    """
    X, transposed, codes = rows.X.astype(np.float64, copy=False), rows.transposed(), rows.codes
    scores, means = X @ block, np.zeros((rows.n_classes, len(shifts)))
    np.add.at(means, codes, weights[:, None] * scores)
    totals, roots = np.bincount(codes, weights, rows.n_classes), np.sqrt(weights)[:, None]
    scores -= (means / np.where(totals > 0, totals, 1)[:, None])[codes]
    right_sides, zeros = np.asfortranarray(roots * scores), np.zeros(len(codes))
    system = X, transposed, codes, weights, zeros, zeros, shifts
    coefficients, n_steps = conjugate_gradients.solve(
        *system, right_sides, tolerances, max_steps, threads.count(), on_rows=True
    )
    return (block - transposed @ (roots * coefficients)) / shifts, n_steps + 1
