"""Chooses the side through which `LinearDiscriminantAnalysis` reduces, and what it may copy."""

from typing import NamedTuple

from .. import _resources
from .._data.rows import Storage
from . import prices

# In Cholesky factorisations: the rows' side, and the columns' with a regular or singular matrix.
_BY_ROWS, _REGULAR, _SINGULAR = 6, 2, 16
# Small classes are copied in batches of this share of X, or of this many entries if that is more.
_BATCH_SHARE, _LEAST_BATCH = 1 / 32, 1 << 18
# Up to this size, all the eigenvectors cost little more than the leading ones.
_WHOLE_SPECTRUM = 100


class DropInPlan(NamedTuple):
    by_rows: bool
    may_copy: bool


def plan_dropin(storage: Storage, n_classes: int, is_shrunk: bool) -> DropInPlan:
    n_rows, size = storage.n_rows, storage.n_columns
    factorisations = _REGULAR if is_shrunk or n_rows - n_classes >= size else _SINGULAR
    by_columns = prices.gram_price(storage) + factorisations * prices.cholesky(size)
    by_rows = prices.row_gram_price(storage) + _BY_ROWS * prices.cholesky(n_rows + n_classes)
    is_by_rows = n_rows - n_classes < size and by_rows < by_columns
    copy_bytes = 8 * n_rows * size
    n_bytes = 8 * 5 * size**2
    if is_by_rows:
        n_bytes = 8 * 6 * (n_rows + n_classes) ** 2 + copy_bytes * (storage.kind != "sparse")
    _resources.require_memory(
        n_bytes,
        f"LinearDiscriminantAnalysis on {n_rows:,} x {size:,}",
        "Use FisherLDA, which can stay matrix-free.",
    )
    may_copy = is_by_rows and _resources.fits_in_memory(3 * copy_bytes, _resources.OPTIONAL_SHARE)
    return DropInPlan(is_by_rows, may_copy)


def batch_rows(storage: Storage) -> int:
    """How many rows may be copied at a time."""
    return int(max(_BATCH_SHARE * storage.n_rows, _LEAST_BATCH / storage.n_columns, 1))


def takes_whole_spectrum(size: int, k: int) -> bool:
    return size <= max(_WHOLE_SPECTRUM, 2 * k)


def require_matrices(count: int, size: int, attribute: str) -> None:
    remedy = "Predictions do not need it, and FisherLDA finds components without it."
    _resources.require_memory(8 * count * size**2, f"{attribute} at p={size:,}", remedy)
