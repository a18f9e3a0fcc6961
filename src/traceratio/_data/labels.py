"""Checks labels, and codes each as its place among the sorted classes."""

from itertools import repeat
from typing import Any

import numpy as np

from .._linalg import Array
from .._runtime.warn import warn_user
from .frames import as_array, is_masked

# These kinds are coded by hashing: objects sort slowly, and NumPy misplaces long StringDType.
_HASHED = "OT"
# As in scikit-learn, up to this many rows may have any number of classes without a warning.
_FEW_ROWS = 20


def encode_labels(y: Any, n_rows: int, weights: Array | None) -> tuple[Array, Array]:
    """Returns the sorted classes that have weight, and each row's index among them.

    A row whose class has no weight gets an arbitrary index. Without y there is one class.
    """
    if y is None:
        return np.zeros(1), np.zeros(n_rows, np.intp)
    labels = as_labels(y, n_rows)
    if labels.dtype.kind in "biu":
        lowest = labels[labels.argmin()]
        if int(labels[labels.argmax()]) - int(lowest) <= 2 * n_rows:
            return _counted(labels, lowest, weights)
    classes = sorted_classes(labels if weights is None else labels[weights > 0])
    return classes, class_codes(labels, classes)


def as_labels(y: Any, n_rows: int, name: str = "y") -> Array:
    """Returns one label for each row, none missing, as a one-dimensional array."""
    labels = as_array(y)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"{name} has shape {labels.shape}; it needs one label for each of "
            f"the {n_rows} rows of X."
        )
    labels = labels.ravel()
    # NumPy finds one type for a list, turning numbers into strings and rounding large integers.
    kind = labels.dtype.kind if isinstance(y, list | tuple) else None
    is_converted = kind in ("U", "S") or (kind == "f" and (np.abs(labels) >= np.int64(2**53)).any())
    original = np.array(y, object).ravel() if is_converted else labels
    if is_masked(y) or _has_missing(original):
        raise ValueError(
            f"{name} has missing labels (None, NaN or infinity). Drop or label those rows."
        )
    if is_converted:
        classes = sorted_classes(original, name)
        if classes.astype(labels.dtype).tolist() != classes.tolist():
            return original
    return labels


def sorted_classes(labels: Array, name: str = "y") -> Array:
    """Returns the distinct labels in order. `name` is the argument that an error blames."""
    if labels.dtype.kind not in _HASHED:
        return np.unique(labels)
    try:
        distinct = sorted(dict.fromkeys(labels.ravel().tolist()))
    except TypeError as error:
        raise TypeError(
            f"{name} mixes labels that cannot be sorted together. Convert them all to one type."
        ) from error
    return np.fromiter(distinct, object).astype(labels.dtype)


def united_classes(first: Array, second: Array) -> Array:
    """Returns the sorted union, without NumPy's promotion where that would change a label."""
    if first.dtype.kind == second.dtype.kind:
        return sorted_classes(np.concatenate([first, second]))
    classes = sorted_classes(np.concatenate([first, second], dtype=object))
    return as_labels(classes.tolist(), len(classes))


def class_codes(labels: Array, classes: Array) -> Array:
    """Returns each label's place in `classes`. A label that is absent gets an arbitrary one."""
    if labels.dtype.kind in _HASHED or classes.dtype.kind in _HASHED:
        places = {label: place for place, label in enumerate(classes.tolist())}
        return np.fromiter(map(places.get, labels.tolist(), repeat(0)), np.intp, len(labels))
    return classes[:-1].searchsorted(labels)


def require_discrete(classes: Array) -> None:
    """Refuses what looks like the target of a regression."""
    if any(isinstance(label, float) and label % 1 for label in classes.tolist()):
        raise ValueError(
            "Unknown label type: y looks continuous. Classification needs discrete labels."
        )


def require_classes(classes: Array) -> None:
    """Refuses a single class."""
    if len(classes) < 2:
        raise ValueError(
            "y has only one class, and there is nothing to discriminate. Give at least two "
            "classes, or use covariance for unlabelled rows."
        )


def warn_if_mostly_distinct(n_classes: int, n_rows: int) -> None:
    """Warns if the classes outnumber half of the rows, as identifiers or prices would."""
    if n_rows > _FEW_ROWS and n_classes > round(n_rows / 2):
        warn_user(
            "The number of unique classes is greater than 50% of the number of samples: y has "
            f"{n_classes:,} in {n_rows:,} rows. If it holds identifiers or amounts, pass the "
            "column of class labels instead, or use a regression."
        )


def zero_weights() -> ValueError:
    """Returns the error for weights that leave no row."""
    return ValueError("Every sample weight is zero. Give at least one row a positive weight.")


def _counted(labels: Array, lowest: Any, weights: Array | None) -> tuple[Array, Array]:
    """Returns `encode_labels` for integers of a narrow range, by counting and not sorting."""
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
    """Tells whether any label is None, NaN, NaT, NA or infinite."""
    if labels.dtype.kind not in _HASHED:
        return labels.dtype.kind in "fcmM" and not np.isfinite(labels).all()
    try:
        return any(x is None or x != x or x in (np.inf, -np.inf) for x in set(labels.tolist()))
    except TypeError:  # pandas.NA has no truth value
        return True
