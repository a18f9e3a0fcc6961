"""Regularisation of S_W: the checks on `alpha` and `shrinkage`, and Ledoit and Wolf's estimate."""

import numbers
from typing import Any

import numpy as np

from .._data import ClassStatistics
from .._linalg import Array
from .operator import Operator, SymmetricMatrix
from .within import WithinScatter

LEAST_SHRINKAGE = 1e-6
"""Keeps B definite when the estimate is zero, as it is for very few rows."""

# Up to this many columns the covariances are summed exactly, and above it from a few probes.
_EXACT_COLUMNS, _N_PROBES = 128, 8
# Squared correlations that sum to less than this for each column are rounding errors.
_NO_CORRELATION = 1e-12


def check_shrinkage(alpha: Any, shrinkage: Any, names: tuple[str, ...]) -> None:
    """Refuses bad values. `names` are the strings that `shrinkage` may be."""
    if alpha is not None and shrinkage is not None:
        raise ValueError("alpha and shrinkage both regularise; give only one of them.")
    for name, value, words in (("alpha", alpha, ()), ("shrinkage", shrinkage, names)):
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (value is None or (0 <= value <= 1 if is_number else str(value) in words)):
            choices = "".join(f", {word!r}" for word in words)
            raise ValueError(
                f"{name} must be None{choices} or a number from 0 to 1, not {value!r}."
            )


def regularised(matrix: SymmetricMatrix, shrinkage: float, target: float | Array) -> Operator:
    """Returns (1 - shrinkage) * matrix + shrinkage * diag(target)."""
    return Operator(matrix, 1 - float(shrinkage), float(shrinkage) * target)


def with_fixed_shrinkage(
    matrix: SymmetricMatrix, alpha: float | None, shrinkage: float | None
) -> Operator:
    """Shrinks toward I by `alpha`, or toward the matrix's mean diagonal entry by `shrinkage`."""
    if not shrinkage:
        return regularised(matrix, alpha or 0, 1.0)
    diagonal = matrix.diagonal()
    assert diagonal is not None
    return regularised(matrix, shrinkage, float(diagonal.mean()))


def diagonal_target(statistics: ClassStatistics, share: Array | float = LEAST_SHRINKAGE) -> Array:
    """Returns the diagonal of S_W, with `share` times the column's total variance for each zero.

    A constant column gets the mean of those values, or 1 if all columns are constant.
    """
    within = statistics.within_variances
    if within.all():
        return within
    # A column that is constant within classes but not between them separates them perfectly.
    target = np.where(within > 0, within, share * statistics.total_variances)
    return np.where(target > 0, target, target.mean() or 1)


def estimated_shrinkage(within: WithinScatter) -> float:
    """Returns Ledoit and Wolf's shrinkage toward the diagonal of S_W."""
    variances = within.diagonal()
    scale = 1 / np.where(variances > 0, variances, np.inf)
    signal, count = squared_covariances(within, variances), within.statistics.effective_count
    return ledoit_wolf(signal, 1.0 * (variances > 0), count, within.fourth_moment(scale))


def ledoit_wolf(
    signal: float, variances: Array, n_rows: float, fourth_moment: float | None = None
) -> float:
    """Returns Ledoit and Wolf's shrinkage, (fourth_moment / signal - 1) / n_rows.

    `signal` is the sum of the squared covariances off the diagonal. `fourth_moment` is the mean
    over the centred rows d of the sum of d_i^2 d_j^2 over i != j, by default that of Gaussian rows.
    The result is clipped to [`LEAST_SHRINKAGE`, 1], and is 1 if `signal` is only rounding error.
    """
    if signal <= _NO_CORRELATION * (variances @ variances):
        return 1.0
    if fourth_moment is None:
        fourth_moment = variances.sum() ** 2 - variances @ variances + 2 * signal
    return min(max(LEAST_SHRINKAGE, float(fourth_moment / signal - 1) / n_rows), 1.0)


def squared_norm(within: WithinScatter, target: Array | float) -> float:
    """Returns the squared Frobenius norm of S_W, in units in which the target is I.

    For over `_EXACT_COLUMNS` columns that vary it is an estimate, as `squared_covariances` is.
    """
    return squared_covariances(within, target) + float(np.square(within.diagonal() / target).sum())


def squared_covariances(within: WithinScatter, target: Array | float) -> float:
    """Returns the sum of the squares of S_W off its diagonal, in units in which the target is I.

    It is exact for up to `_EXACT_COLUMNS` columns that vary. For more it is an estimate by
    Hutch++, whose probes are the same on each call.
    """
    varying = np.flatnonzero(within.diagonal())
    scale = 1 / np.sqrt(np.broadcast_to(target, within.size)[varying, None])
    diagonal, size = within.diagonal()[varying, None] * scale**2, len(varying)

    def off_diagonal(block: Array) -> Array:
        whole = scale * block
        if size < within.size:
            whole = np.zeros((within.size, block.shape[1]), order="F")
            whole[varying] = scale * block
        image = within.apply(whole)
        return scale * (image[varying] if size < within.size else image) - diagonal * block

    if size <= _EXACT_COLUMNS:
        return float(np.square(off_diagonal(np.eye(size))).sum()) if size > 1 else 0.0
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (2, size, _N_PROBES))
    leading = np.linalg.qr(off_diagonal(probes[0]))[0]
    rest = (probes[1] - leading @ (leading.T @ probes[1])) / np.sqrt(_N_PROBES)
    return float(np.square(off_diagonal(np.hstack([leading, rest]))).sum())
