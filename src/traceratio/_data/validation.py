"""Checks data and weights, and brings them into forms that the kernels read."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse

from .._core.products.sweeps import DTYPES
from .._linalg import EPS, Array
from .._runtime import threads
from .frames import column_dtypes, column_names, is_masked, values_of

# An error names at most this many columns.
_MAX_NAMED_COLUMNS = 5
# BLAS indexes with 32-bit integers.
_MAX_COLUMNS = 2**31 - 1


class NonFiniteError(ValueError):
    """A result shows that X holds NaN or infinity."""


def is_dask(X: Any) -> bool:
    """Tells whether X is lazy. In memory, xarray has Dask's methods too, but no chunks."""
    return hasattr(X, "__dask_graph__") and getattr(X, "chunks", ()) is not None


@functools.lru_cache
def precision_of(dtype: np.dtype[Any]) -> float:
    """Returns the machine epsilon of a type, or that of float64 if it is at least as exact."""
    if dtype.kind not in "fV" or dtype.itemsize >= 8:
        return EPS
    # Measured, as `finfo` does not know the floats of other packages, such as bfloat16.
    steps = 0.5 ** np.arange(1, 53)
    kept = steps[(1 + steps).astype(dtype).astype(np.float64) == 1 + steps]
    return float(kept[-1]) if len(kept) else EPS


def stored_precision(X: Any) -> float | Array:
    """Returns the epsilon of X before any conversion, or one for each column if they differ."""
    if isinstance(X, np.ndarray):
        return precision_of(X.dtype)
    precisions = [precision_of(dtype) for dtype in column_dtypes(X)]
    return np.array(precisions) if len(set(precisions)) > 1 else max(precisions, default=EPS)


def as_real_array(values: Any, name: str, may_be_sparse: bool = False) -> Any:
    """Returns an array of a type that the kernels read, without a copy where possible.

    With `may_be_sparse`, sparse values come back as a sparse matrix that is not yet checked.
    """
    if type(values) is np.ndarray and values.dtype in DTYPES:
        return values
    if is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill or drop them first.")
    array = values_of(values, may_be_sparse)
    _refuse_complex(array.dtype, name)
    if scipy.sparse.issparse(array) or array.dtype in DTYPES:
        return array
    if array.dtype == bool:
        return array.view(np.uint8)
    try:
        return array.astype(np.float32 if precision_of(array.dtype) > EPS else np.float64)
    except (TypeError, ValueError) as error:
        names = column_names(values)
        names = [name for j, name in enumerate(names) if not _is_numeric(array[:, j])]
        where = f" {_in_columns(names)}" if names else ""
        raise type(error)(
            f"{name} must hold real numbers, with none missing, but has other values{where}. "
            f"Encode or impute them first: {error}"
        ) from error


def as_data(X: Any, allow_empty: bool = False) -> Any:
    """Returns X as a two-dimensional array or a canonical CSR matrix."""
    if type(X).__name__ == "LazyFrame":
        raise TypeError("X is a query, not yet a table. Pass X.collect().")
    X = as_real_array(X, "X", may_be_sparse=True)
    require_table(X)
    if 0 in X.shape and not allow_empty:
        what = "feature(s)" if X.shape[0] else "sample(s)"
        raise ValueError(f"X has 0 {what} (shape={X.shape}) while a minimum of 1 is required.")
    if X.shape[1] > _MAX_COLUMNS:
        raise ValueError(
            f"X has {X.shape[1]:,} columns, but BLAS can index only {_MAX_COLUMNS:,}. Drop the "
            "empty columns, or hash the features into fewer."
        )
    return X if isinstance(X, np.ndarray) else as_csr(X, "X")


def require_table(X: Any) -> None:
    """Refuses an array that is not two-dimensional."""
    if X.ndim == 2:
        return
    remedy = "X.reshape(1, -1) if it is one sample, or X.reshape(-1, 1) if it is one feature"
    if X.ndim > 2:
        remedy = (
            "X.reshape(len(X), -1), which makes each entry of a sample a feature of its own, such "
            "as each channel at each time. Or first reduce the further axes, as by a mean"
        )
    raise ValueError(
        f"X must be two-dimensional, with one sample a row, but its shape is {X.shape}. "
        f"Reshape your data with {remedy}."
    )


def as_csr(matrix: Any, name: str) -> Any:
    """Returns a CSR array with valid, sorted, distinct indices, without a copy where possible."""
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
    """Returns the checked weights as a new float64 array, or None if there are none."""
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


@contextmanager
def naming_columns(X: Any) -> Iterator[None]:
    """Adds the names of the columns at fault to a `NonFiniteError`, if X is a frame.

    NaN shows up in results, so clean data is never searched for it.
    """
    try:
        yield
    except NonFiniteError as error:
        if (names := column_names(X)) and len(columns := _nonfinite_columns(X)):
            where = _in_columns([names[column] for column in columns])
            error.args = (f"X contains NaN or infinity {where}. Impute or drop those values.",)
        raise


def _nonfinite_columns(X: Any) -> Array:
    """Returns the numbers of a frame's columns that hold NaN or infinity."""
    if is_dask(X):
        import dask

        with threads.released():
            found = dask.compute(*map(dask.delayed(_nonfinite_columns), X.to_delayed()))
        return np.unique(np.concatenate(found))
    data = as_data(X, allow_empty=True)
    if isinstance(data, np.ndarray):
        return np.flatnonzero(~np.isfinite(data).all(axis=0))
    return np.unique(data.indices[~np.isfinite(data.data)])


def _in_columns(names: list[Any]) -> str:
    """Returns the words with which an error points to these columns."""
    listed = ", ".join(map(repr, names[:_MAX_NAMED_COLUMNS]))
    if len(names) > _MAX_NAMED_COLUMNS:
        listed += f" and {len(names) - _MAX_NAMED_COLUMNS} more"
    return f"in the column {listed}" if len(names) == 1 else f"in the columns {listed}"


def _is_numeric(column: Array) -> bool:
    """Tells whether every entry converts to a float."""
    try:
        column.astype(np.float64)
    except (TypeError, ValueError):
        return False
    return True


def _refuse_complex(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} is complex. Pass real values.")


def _check_structure(matrix: Any, name: str) -> None:
    """Refuses indices that would make the kernels read outside their arrays."""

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
