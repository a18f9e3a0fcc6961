"""The amounts `alpha` and `shrinkage`: their checks, their meaning and the estimated amount."""

import numbers
from typing import Any

import numpy as np

from .._data import ClassStatistics
from .._linalg import Array
from .operator import Operator, Unshifted
from .within import WithinScatter

# Up to this many columns the correlations are summed exactly; above, estimated from probes.
_EXACT_COLUMNS = 128
_PROBES = 8
# Keeps B definite when the estimate is zero, as it is for very few rows.
LEAST_AMOUNT = 1e-6
# Squared correlations that sum to less than this for each column are rounding errors.
_ROUNDING = 1e-12


def check_amounts(alpha: Any, shrinkage: Any, names: tuple[str, ...]) -> None:
    """`names` are the strings that `shrinkage` may be."""
    if alpha is not None and shrinkage is not None:
        raise ValueError("alpha and shrinkage both regularise; give only one of them.")
    for name, amount, words in (("alpha", alpha, ()), ("shrinkage", shrinkage, names)):
        number = isinstance(amount, numbers.Real) and not isinstance(amount, bool)
        if not (amount is None or (0 <= amount <= 1 if number else str(amount) in words)):
            choices = "".join(f", {word!r}" for word in words)
            raise ValueError(
                f"{name} must be None{choices} or a number from 0 to 1, not {amount!r}."
            )


def regularised(core: Unshifted, amount: float, target: float | Array) -> Operator:
    """(1 - amount) * core + amount * diag(target)."""
    return Operator(core, 1 - float(amount), float(amount) * target)


def with_fixed_amount(core: Unshifted, alpha: float | None, shrinkage: float | None) -> Operator:
    if not shrinkage:
        return regularised(core, alpha or 0, 1.0)
    diagonal = core.diagonal()
    assert diagonal is not None
    return regularised(core, shrinkage, float(diagonal.mean()))


def diagonal_target(statistics: ClassStatistics, share: float = LEAST_AMOUNT) -> Array:
    """The diagonal of S_W, with a share of the total variance for each zero, to be definite."""
    within = statistics.within_variances
    if within.all():
        return within
    # A column that is constant within classes but not between them separates them perfectly.
    target = np.where(within > 0, within, share * statistics.total_variances)
    return np.where(target > 0, target, target.mean() or 1)


def estimated_amount(core: WithinScatter, standardised: Array | None = None) -> float:
    """Ledoit and Wolf's amount toward the diagonal of S_W: the correlations' noise over their size.

    `standardised` is the rows' correlation matrix in any orthonormal basis, if it is at hand.
    """
    variances = core.statistics.within_variances
    size = np.count_nonzero(variances)
    if standardised is None:
        signal = squared_correlations(core)
    else:
        signal = float(np.einsum("ij,ij->", standardised, standardised)) - size
    if signal <= _ROUNDING * size:
        return 1.0
    fourth = core.fourth_moment(1 / np.where(variances > 0, variances, np.inf))
    if fourth is None:
        fourth = size * (size - 1) + 2 * signal  # its value for Gaussian rows
    return min(max(LEAST_AMOUNT, (fourth / signal - 1) / core.statistics.effective_count), 1.0)


def squared_correlations(core: WithinScatter) -> float:
    """Their sum off the diagonal, by deflated probes (Hutch++), which are the same on each call."""
    varying = np.flatnonzero(core.diagonal())
    scale = 1 / np.sqrt(core.diagonal()[varying])

    def off_diagonal(block: Array) -> Array:
        whole = np.zeros((core.size, block.shape[1]), order="F")
        whole[varying] = scale[:, None] * block
        return scale[:, None] * core.apply(whole)[varying] - block

    size = len(varying)
    if size <= _EXACT_COLUMNS:
        columns = (np.eye(size, min(32, size - first), -first) for first in range(0, size, 32))
        return float(sum(np.square(off_diagonal(block)).sum() for block in columns if size > 1))
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (2, size, _PROBES))
    leading = np.linalg.qr(off_diagonal(probes[0]))[0]
    rest = (probes[1] - leading @ (leading.T @ probes[1])) / np.sqrt(_PROBES)
    return float(np.square(off_diagonal(np.hstack([leading, rest]))).sum())
