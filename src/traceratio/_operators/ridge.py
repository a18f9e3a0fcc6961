"""Ridge systems (S_W + diag(added) + shift I) x = b of sparse rows, by conjugate gradients.

They are solved on the smaller side: for x itself, or for the coefficients of the rows.
"""

import numpy as np

from .._core.products import conjugate_gradients
from .._core.products.sweeps import SparseSweeps
from .._data.sparse import SparseRows
from .._data.statistics import ClassStatistics
from .._linalg import Array
from .._runtime import threads

# The largest columns may be in other units, so sizes are judged by those up to this quantile.
_USUAL_COLUMNS = 0.99
# The rows' side has no preconditioner, so it needs this many columns to a row to be the faster.
_COLUMNS_PER_ROW = 3
# It also loses the digits by which the largest variance exceeds the shift, and may lose this many.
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

    Returns the solutions, and the number of passes over X that each took. Loose solves stay on
    the columns' side, since the rows' magnifies the error that they leave.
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

    By Woodbury's identity, x = (b - X'W a) / shift, where (C X X' W + shift I) a = C X b. W holds
    the rows' weights, and C takes out the class means.
    """
    transposed, codes, scale = rows.transposed(), rows.codes, weights[:, None]
    # Sweeps over the columns, as if they were rows, multiply by X X'.
    columns = SparseSweeps(transposed, np.zeros(rows.n_features, np.intp), None, 1, threads.count())
    residual, means = rows.X @ block, np.zeros((rows.n_classes, len(shifts)))
    np.add.at(means, codes, scale * residual)
    totals = np.bincount(codes, weights, rows.n_classes)
    residual -= (means / np.where(totals > 0, totals, 1)[:, None])[codes]
    solution, direction, squares = np.zeros_like(residual), residual.copy(), weights @ residual**2
    no_offsets, n_steps = np.zeros((1, len(shifts))), 0
    while n_steps < max_steps:
        image, n_steps = columns.product(scale * direction, no_offsets)[0], n_steps + 1
        quotients = conjugate_gradients.step_on_rows(
            image, solution, residual, direction, codes, weights, shifts, squares
        )
        # The residual of x is X'W / shift times that of a, and the quotient estimates that gain.
        if (squares * quotients <= (shifts * tolerances) ** 2).all():
            break
    return (block - transposed @ (scale * solution)) / shifts, np.full(len(shifts), n_steps + 1)
