"""Where rows live: dense, sparse or in Dask, behind the interface `Rows`."""

from typing import Any

import numpy as np

from .._linalg import Array
from .labels import encode_labels, zero_weights
from .rows import Rows
from .sources import local_rows
from .statistics import ClassStatistics
from .validation import as_data, as_weights, is_dask, stored_precision

__all__ = ["ClassStatistics", "Rows", "header", "in_memory", "labelled_rows", "settled"]


def labelled_rows(
    X: Any, y: Any, sample_weight: Any, keep_empty_classes: bool = False
) -> tuple[Rows, Array]:
    """Checks the data, and returns its rows and their sorted classes.

    Without y, all rows are of one class. A class whose rows all have weight zero is left out,
    unless `keep_empty_classes` is set.
    """
    if is_dask(X):
        from .dask_rows import dask_rows

        return dask_rows(X, y, sample_weight, keep_empty_classes)
    X = np.asarray(X) if isinstance(X, list | tuple) else X
    data, y, sample_weight = in_memory(as_data(X), y, sample_weight)
    weights = as_weights(sample_weight, data.shape[0])
    if weights is not None and not weights.any():
        raise zero_weights()
    classes, codes = encode_labels(y, data.shape[0], None if keep_empty_classes else weights)
    return local_rows(data, codes, weights, len(classes), stored_precision(X)), classes


def in_memory(values: Any, y: Any, sample_weight: Any) -> tuple[Any, ...]:
    """Some values for each row, their labels and their weights, computed together if lazy."""
    if not (is_dask(values) or is_dask(y) or is_dask(sample_weight)):
        return values, y, sample_weight
    from .dask_blocks import gathered

    return gathered(values, y, sample_weight)


def settled(X: Any) -> Any:
    """X with a known number of columns, which a Dask array may have to compute."""
    if not is_dask(X):
        return X
    from .dask_blocks import whole_rows

    return whole_rows(X)


def header(X: Any) -> Any:
    """What shows scikit-learn the number and the names of the columns of a settled X."""
    if not (is_dask(X) and hasattr(X, "columns")):
        return X
    from dask.dataframe.utils import make_meta

    return make_meta(X)
