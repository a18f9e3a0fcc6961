"""Turns the user's X, y and weights into `Rows`, whether they are dense, sparse or in Dask.

X takes one way in. `frames.values_of` takes it out of its container, `validation.as_data` checks
it and gives it a type that the kernels read, and `local.local_rows` adds the labels. Each of Dask's
blocks takes the same way, on its worker.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._linalg import Array
from .labels import as_labels, encode_labels, sorted_classes, zero_weights
from .local import local_rows
from .rows import Rows
from .statistics import ClassStatistics
from .validation import as_data, as_weights, is_dask, naming_columns, stored_precision

__all__ = [
    "ClassStatistics",
    "Rows",
    "as_groups",
    "gather_predictions",
    "labelled_rows",
    "naming_columns",
    "resolve_chunks",
]


def labelled_rows(
    X: Any, y: Any, sample_weight: Any, keep_empty_classes: bool = False
) -> tuple[Rows, Array]:
    """Returns the checked rows and their sorted classes.

    Without y, all rows are of one class. A class whose rows all have weight zero is left out,
    unless `keep_empty_classes` is set.
    """
    if is_dask(X):
        from .dask.rows import dask_rows

        return dask_rows(X, y, sample_weight, keep_empty_classes)
    X = np.asarray(X) if isinstance(X, list | tuple) else X
    data = as_data(X)
    if is_dask(y) or is_dask(sample_weight):
        from .dask.blocks import gathered

        _, y, sample_weight = gathered(X, y, sample_weight)
    weights = as_weights(sample_weight, data.shape[0])
    if weights is not None and not weights.any():
        raise zero_weights()
    classes, codes = encode_labels(y, data.shape[0], None if keep_empty_classes else weights)
    return local_rows(data, codes, weights, len(classes), stored_precision(X)), classes


def as_groups(X: Any, groups: Any) -> Array:
    """Returns the group of each row as one array in memory, in the order of X's rows."""
    if is_dask(X) or is_dask(groups):
        from .dask.blocks import gathered_groups

        groups = gathered_groups(resolve_chunks(X), groups)
    else:
        groups = as_labels(groups, np.shape(X)[0], "groups")
    if groups.dtype == object:
        sorted_classes(groups, "groups")  # refuses mixed types under their own name
    return groups


def gather_predictions(
    function: Callable[[Any], Any], X: Any, y: Any, sample_weight: Any
) -> tuple[Any, ...]:
    """Returns function(X), y and `sample_weight`, in memory and with their rows in one order."""
    # Also for a lazy X, so that the client checks it and does the work that all blocks share.
    values = function(X)
    if not (is_dask(X) or is_dask(y) or is_dask(sample_weight)):
        return np.asarray(values), y, sample_weight
    from .dask.blocks import gathered

    if is_dask(values) and is_dask(X):
        # It is applied anew beside y, since the lazy result has lost X's index.
        return gathered(resolve_chunks(X), y, sample_weight, function)
    return np.asarray(values), *gathered(resolve_chunks(X), y, sample_weight)[1:]


def resolve_chunks(X: Any) -> Any:
    """Returns X with a known number of columns, which a Dask array may have to compute."""
    if not is_dask(X):
        return X
    from .dask.blocks import whole_rows

    return whole_rows(X)
