"""Where rows live: dense, sparse or in Dask, behind the interface `Rows`."""

from typing import Any

from .._typing import Array
from .inputs import as_data, as_weights, encode_labels, is_dask
from .rows import Rows
from .sources import local_rows
from .statistics import ClassStatistics

__all__ = ["ClassStatistics", "Rows", "labelled_rows"]


def labelled_rows(X: Any, y: Any, sample_weight: Any) -> tuple[Rows, Array]:
    """Checked rows and their sorted classes. Without y, all rows are of one class."""
    if is_dask(X):
        from .distributed import dask_rows

        return dask_rows(X, y, sample_weight)
    X = as_data(X)
    weights = as_weights(sample_weight, X.shape[0])
    classes, codes = encode_labels(y, X.shape[0], weights)
    return local_rows(X, codes, weights, len(classes)), classes
