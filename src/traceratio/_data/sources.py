"""Picks the class that reads a given X in memory."""

from typing import Any

import numpy as np
import scipy.sparse

from .._typing import Array
from .dense import DenseRows
from .local import LocalRows
from .sparse import SparseRows


def local_rows(X: Any, codes: Array, weights: Array | None, n_classes: int) -> LocalRows:
    kind = SparseRows if scipy.sparse.issparse(X) else DenseRows
    return kind(X, codes, weights, n_classes)


def unlabelled_rows(X: Any) -> LocalRows:
    return local_rows(X, np.zeros(X.shape[0], np.intp), None, 1)
