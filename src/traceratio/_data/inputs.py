"""Checks data, labels and weights, and brings them into forms that the kernels read."""

from typing import Any

import numpy as np
import scipy.sparse

from .._core.sweeps import DTYPES
from .._typing import EPS, Array


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__")


def precision_of(dtype: np.dtype[Any]) -> float:
    return float(np.finfo(dtype).eps) if dtype.kind == "f" and dtype.itemsize < 8 else EPS


def as_real_array(values: Any, name: str) -> Array:
    """An array of a type that the kernels read, sharing memory with `values` where it can."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill or drop them first.")
    array = np.asarray(values)
    _refuse_complex(array.dtype, name)
    if array.dtype == bool:
        return array.view(np.uint8)
    if array.dtype in DTYPES:
        return array
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{name} must hold real numbers, with none missing; encode or impute it first: {error}"
        ) from error


def as_data(X: Any, allow_empty: bool = False) -> Any:
    """X as a two-dimensional array or a canonical CSR matrix."""
    X = X.to_scipy_sparse() if hasattr(X, "to_scipy_sparse") else X
    X = X if scipy.sparse.issparse(X) else as_real_array(X, "X")
    if X.ndim != 2:
        raise ValueError(
            f"X must be two-dimensional, with one sample a row, but its shape is {X.shape}. "
            "Reshape your data, for instance with X.reshape(len(X), -1)."
        )
    for size, what in zip(X.shape, ("sample(s)", "feature(s)"), strict=True):
        if size == 0 and not allow_empty:
            raise ValueError(f"X has 0 {what} (shape={X.shape}) while a minimum of 1 is required.")
    return as_csr(X, "X") if scipy.sparse.issparse(X) else X


def as_csr(matrix: Any, name: str) -> Any:
    """A CSR array with valid, sorted, distinct indices. It shares the input's arrays if it can."""
    _refuse_complex(matrix.dtype, name)
    _check_structure(matrix, name)  # first, since SciPy's conversions trust it too
    if matrix.format != "csr":
        matrix = matrix.tocsr()
        _check_structure(matrix, name)
    n_entries = matrix.indptr[-1]
    narrow = matrix.indices.dtype == matrix.indptr.dtype == np.int32
    index_type = np.int32 if narrow and max(matrix.shape) < 2**31 else np.int64
    value_type: Any = matrix.dtype if matrix.dtype in DTYPES[:3] else np.float64
    result = scipy.sparse.csr_array(matrix.shape, dtype=value_type)
    result.data = np.require(matrix.data[:n_entries], value_type, ["C", "A"])
    result.indices = np.require(matrix.indices[:n_entries], index_type, ["C", "A"])
    result.indptr = np.require(matrix.indptr, index_type, ["C", "A"])
    # Built piece by piece, as the constructor may copy indices to narrow them.
    if not result.has_canonical_format:
        parts = result.data.astype(np.float64), result.indices.copy(), result.indptr.copy()
        result = scipy.sparse.csr_array(parts, shape=matrix.shape)
        result.sum_duplicates()
    return result


def as_weights(sample_weight: Any, n_rows: int) -> Array | None:
    if sample_weight is None:
        return None
    # A copy, as the caller may go on to change them while the operators are in use.
    weights = np.array(as_real_array(sample_weight, "sample_weight"), np.float64)
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}; it needs one weight for each of "
            f"the {n_rows} rows."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative; use 0 to drop a row.")
    return weights


def as_labels(y: Any, n_rows: int) -> Array:
    labels = np.asarray(y)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"y has shape {labels.shape}; it needs one label for each of the {n_rows} rows of X."
        )
    labels = labels.ravel()
    # Among strings in a list, NumPy turns a NaN or a number into a string too.
    is_converted = labels.dtype.kind == "U" and isinstance(y, list | tuple)
    original = np.array(y, object) if is_converted else labels
    if np.ma.is_masked(y) or _has_missing(original):
        raise ValueError("y has missing labels (None, NaN or infinity). Drop or label those rows.")
    if is_converted:
        sorted_classes(np.array(list(set(original.flat)), object))
    return labels


def sorted_classes(labels: Array) -> Array:
    try:
        return np.unique(labels)
    except TypeError as error:
        raise TypeError(
            "y mixes labels that cannot be sorted together. Convert them all to one type."
        ) from error


def class_codes(labels: Array, classes: Array) -> Array:
    """Each label's place in `classes`. Labels of dropped rows may be absent, and get any code."""
    return np.searchsorted(classes, labels).clip(max=len(classes) - 1)


def encode_labels(y: Any, n_rows: int, weights: Array | None) -> tuple[Array, Array]:
    """The sorted classes that have weight, and each row's code."""
    if weights is not None and not weights.any():
        raise zero_weights()
    if y is None:
        return np.zeros(1), np.zeros(n_rows, np.intp)
    labels = as_labels(y, n_rows)
    classes = sorted_classes(labels if weights is None else labels[weights > 0])
    return classes, class_codes(labels, classes)


def require_classes(classes: Array) -> None:
    if len(classes) < 2:
        raise ValueError(
            "y has only one class, and there is nothing to discriminate. Give at least two "
            "classes, or use covariance for unlabelled rows."
        )


def zero_weights() -> ValueError:
    return ValueError("Every sample weight is zero. Give at least one row a positive weight.")


def _has_missing(labels: Array) -> bool:
    if labels.dtype.kind in "fcmM":
        return not np.isfinite(labels).all()
    try:
        return labels.dtype.kind == "O" and any(x is None or x != x for x in set(labels.flat))
    except TypeError:  # pandas.NA has no truth value
        return True


def _refuse_complex(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} is complex. Pass real values.")


def _check_structure(matrix: Any, name: str) -> None:
    def within(indices: Array, limit: int) -> bool:
        integral = indices.ndim == 1 and indices.dtype.kind in "iu"
        return integral and (not indices.size or 0 <= indices.min() <= indices.max() < limit)

    valid = True
    if matrix.format == "coo":
        valid = all(
            indices.shape == matrix.data.shape and within(indices, limit)
            for indices, limit in zip((matrix.row, matrix.col), matrix.shape, strict=True)
        )
    elif matrix.format in ("csr", "csc", "bsr"):
        shape = np.array(matrix.shape) // getattr(matrix, "blocksize", 1)
        n_lines, limit = shape[::-1] if matrix.format == "csc" else shape
        starts = matrix.indptr
        valid = (
            starts.shape == (n_lines + 1,)
            and starts[0] == 0
            and (starts[1:] >= starts[:-1]).all()
            and starts[-1] <= min(len(matrix.indices), len(matrix.data))
            and within(matrix.indices[: starts[-1]], limit)
        )
    if not valid:
        raise ValueError(
            f"The sparse matrix {name} is malformed: its indices or index pointers are out of "
            "range or out of order. Rebuild it from its entries."
        )
