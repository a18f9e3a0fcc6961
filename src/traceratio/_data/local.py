"""Rows in this process's memory, of the class that suits their container."""

from typing import Any

import numpy as np

from .._linalg import EPS, Array
from .dense import DenseRows
from .rows import LocalRows
from .sparse import SparseRows


def local_rows(
    X: Any, codes: Array, weights: Array | None, n_classes: int, precision: float | Array = EPS
) -> LocalRows:
    """Returns the rows of an array or a CSR matrix that `as_data` has checked, without a copy."""
    kind = DenseRows if isinstance(X, np.ndarray) else SparseRows
    return kind(X, codes, weights, n_classes, precision)


def unlabelled_rows(X: Any) -> LocalRows:
    """Returns `local_rows` with all rows in one class."""
    return local_rows(X, np.zeros(X.shape[0], np.intp), None, 1)
