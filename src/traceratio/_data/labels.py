"""Checks labels, and codes each as its place among the sorted classes."""

from itertools import repeat
from typing import Any

import numpy as np

from .._linalg import Array

# Kinds coded by hashing. Sorting objects is slow, and NumPy's search misplaces long StringDType.
_HASHED = "OT"


def encode_labels(y: Any, n_rows: int, weights: Array | None) -> tuple[Array, Array]:
    """The sorted classes that have weight, and each row's code."""
    if y is None:
        return np.zeros(1), np.zeros(n_rows, np.intp)
    labels = as_labels(y, n_rows)
    if labels.dtype.kind in "biu":
        lowest = labels[labels.argmin()]
        if int(labels[labels.argmax()]) - int(lowest) <= 2 * n_rows:
            return _counted(labels, lowest, weights)
    classes = sorted_classes(labels if weights is None else labels[weights > 0])
    return classes, class_codes(labels, classes)


def as_labels(y: Any, n_rows: int) -> Array:
    labels = np.asarray(y)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"y has shape {labels.shape}; it needs one label for each of the {n_rows} rows of X."
        )
    labels = labels.ravel()
    # NumPy finds one type for a list, turning numbers into strings and rounding large integers.
    kind = labels.dtype.kind if isinstance(y, list | tuple) else None
    is_converted = kind in ("U", "S") or (kind == "f" and (np.abs(labels) >= np.int64(2**53)).any())
    original = np.array(y, object).ravel() if is_converted else labels
    if np.ma.is_masked(y) or _has_missing(original):
        raise ValueError("y has missing labels (None, NaN or infinity). Drop or label those rows.")
    if is_converted:
        classes = sorted_classes(original)
        if classes.astype(labels.dtype).tolist() != classes.tolist():
            return original
    return labels


def sorted_classes(labels: Array) -> Array:
    if labels.dtype.kind not in _HASHED:
        return np.unique(labels)
    try:
        distinct = sorted(dict.fromkeys(labels.ravel().tolist()))
    except TypeError as error:
        raise TypeError(
            "y mixes labels that cannot be sorted together. Convert them all to one type."
        ) from error
    return np.fromiter(distinct, object).astype(labels.dtype)


def united_classes(first: Array, second: Array) -> Array:
    """Without NumPy's promotion where that would change a label."""
    if first.dtype.kind == second.dtype.kind:
        return sorted_classes(np.concatenate([first, second]))
    classes = sorted_classes(np.concatenate([first, second], dtype=object))
    return as_labels(classes.tolist(), len(classes))


def class_codes(labels: Array, classes: Array) -> Array:
    """Each label's place in `classes`. Labels of dropped rows may be absent, and get any code."""
    if labels.dtype.kind in _HASHED or classes.dtype.kind in _HASHED:
        places = {label: place for place, label in enumerate(classes.tolist())}
        return np.fromiter(map(places.get, labels.tolist(), repeat(0)), np.intp, len(labels))
    return classes[:-1].searchsorted(labels)


def for_metrics(labels: Any) -> Any:
    """scikit-learn's metrics do not take StringDType."""
    is_string = isinstance(labels, np.ndarray) and labels.dtype.kind == "T"
    return labels.astype(object) if is_string else labels


def require_classes(classes: Array) -> None:
    if len(classes) < 2:
        raise ValueError(
            "y has only one class, and there is nothing to discriminate. Give at least two "
            "classes, or use covariance for unlabelled rows."
        )


def zero_weights() -> ValueError:
    return ValueError("Every sample weight is zero. Give at least one row a positive weight.")


def _counted(labels: Array, lowest: Any, weights: Array | None) -> tuple[Array, Array]:
    # Narrow and unsigned integers may wrap round on the way, and wrap back.
    offsets = labels.astype(np.intp)
    if lowest:
        offsets -= lowest.astype(np.intp)
    totals = np.bincount(offsets, weights)
    present = totals.nonzero()[0]
    classes = present.astype(labels.dtype) + lowest
    if len(present) == len(totals):
        return classes, offsets
    places = np.zeros(len(totals), np.intp)
    places[present] = np.arange(len(present))
    return classes, places[offsets]


def _has_missing(labels: Array) -> bool:
    if labels.dtype.kind not in _HASHED:
        return labels.dtype.kind in "fcmM" and not np.isfinite(labels).all()
    try:
        return any(x is None or x != x or x in (np.inf, -np.inf) for x in set(labels.tolist()))
    except TypeError:  # pandas.NA has no truth value
        return True
