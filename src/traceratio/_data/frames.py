"""Reads pandas, polars and Arrow data without losing precision, sparsity or missing values."""

import re
import sys
from typing import Any

import numpy as np
import scipy.sparse

from .._linalg import Array

# These are the names that pandas, polars and Arrow give their floats of under 64 bits.
_NARROW_FLOAT = re.compile(r"(?P<half>float16|halffloat)|float32|float\b", re.IGNORECASE)
# Above this density a frame is read as dense, since an entry with its index takes more room.
_MAX_SPARSE_DENSITY = 0.5


def values_of(X: Any, may_be_sparse: bool) -> Any:
    """Returns the entries of any container as an array, or if allowed as a sparse matrix."""
    if is_instance(X, "pandas", "DataFrame"):
        return _sparse_values(X) if may_be_sparse and _is_mostly_sparse(X) else _dense_values(X)
    if may_be_sparse and has_attribute(X, "to_scipy_sparse"):
        return X.to_scipy_sparse()
    return X if may_be_sparse and scipy.sparse.issparse(X) else as_array(X)


def has_attribute(values: Any, name: str) -> bool:
    """Tells whether the type has this attribute. A pandas object also offers its labels as such."""
    return hasattr(type(values), name)


def column_names(X: Any) -> list[Any]:
    """Returns the names of a frame's columns, or an empty list if X is not a frame."""
    name = "column_names" if has_attribute(X, "column_names") else "columns"
    return list(getattr(X, name, ()))


def column_dtypes(X: Any) -> list[np.dtype[Any]]:
    """Returns a NumPy type as precise as each column of a frame, or the one type of an array."""
    if hasattr(X, "columns") and hasattr(X, "dtypes"):
        return [_numpy_dtype(dtype) for dtype in X.dtypes]
    if is_instance(X, "pyarrow", "Table", "RecordBatch"):
        return [_numpy_dtype(dtype) for dtype in X.schema.types]
    dtype = getattr(X, "dtype", None)
    return [dtype if isinstance(dtype, np.dtype) else as_array(X).dtype]


def is_masked(values: Any) -> bool:
    """Tells whether this is a masked array with masked entries."""
    return isinstance(values, np.ma.MaskedArray) and bool(np.ma.is_masked(values))


def as_array(values: Any) -> Array:
    """Returns `np.asarray(values)`, but with Arrow's nulls kept as NaN or None."""
    if is_instance(values, "pyarrow", "Table", "RecordBatch") and values.num_columns:
        return np.stack([as_array(column) for column in values.columns]).T
    if is_instance(values, "pyarrow", "ChunkedArray") and hasattr(values.type, "index_type"):
        # Left to itself, Arrow turns the nulls of a dictionary into its last entry.
        values = values.cast(values.type.value_type)
    return np.asarray(values)


def _dense_values(frame: Any) -> Array:
    """Returns a pandas frame as an array, of floats if its numbers are nullable or mixed."""
    dtypes = set(frame.dtypes)
    is_plain = len(dtypes) == 1 and isinstance(next(iter(dtypes)), np.dtype)
    if is_plain or not all(dtype.kind in "biuf" for dtype in dtypes):
        return np.asarray(frame)
    common = np.result_type(np.float32, *map(_numpy_dtype, dtypes))
    # Asked for `na_value`, pandas writes it into the result, which must not be a view.
    return frame.to_numpy(common, copy=True, na_value=np.nan)


def _is_mostly_sparse(frame: Any) -> bool:
    """Tells whether a pandas frame is better read as a sparse matrix."""
    dtypes = set(frame.dtypes)
    has_sparse_columns = any(hasattr(dtype, "fill_value") for dtype in dtypes)
    if not has_sparse_columns or any(dtype.kind not in "biuf" for dtype in dtypes):
        return False
    n_stored = sum(getattr(column.array, "npoints", len(frame)) for _, column in frame.items())
    return n_stored < _MAX_SPARSE_DENSITY * frame.size


def _sparse_values(frame: Any) -> Any:
    """Returns a pandas frame, some of whose columns may be dense, as a CSC array."""
    rows, values = zip(*(_entries(column) for _, column in frame.items()), strict=True)
    index_type = np.int32 if frame.size < 2**31 else np.int64
    starts = np.cumsum([0, *map(len, rows)], dtype=index_type)
    value_type = np.result_type(np.float32, *{part.dtype for part in values})
    parts = np.concatenate(values, dtype=value_type), np.concatenate(rows, dtype=index_type), starts
    return scipy.sparse.csc_array(parts, shape=frame.shape)


def is_instance(value: Any, package: str, *classes: str) -> bool:
    """Tells whether the value is of one of a package's classes, without importing the package."""
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def _entries(column: Any) -> tuple[Array, Array]:
    """Returns the row numbers and the values of a column's nonzero entries."""
    array = column.array
    if hasattr(array, "sp_index") and array.npoints < len(array):
        if sys.modules["pandas"].isna(array.fill_value):
            raise ValueError(
                f"X contains NaN in its sparse column {column.name!r}, whose fill value is "
                f"{array.fill_value}. If the gaps stand for zeros, pass X.fillna(0)."
            )
        if array.fill_value == 0:
            return array.sp_index.to_int_index().indices, array.sp_values
    values = _dense_values(column.to_frame()).ravel()
    rows = np.flatnonzero(values)
    return rows, values[rows]


def _numpy_dtype(dtype: Any) -> np.dtype[Any]:
    """Returns a NumPy type as precise as this type of pandas, polars or Arrow."""
    if isinstance(dtype, np.dtype):
        return dtype
    if hasattr(dtype, "subtype"):  # sparse
        return _numpy_dtype(dtype.subtype)
    if hasattr(getattr(dtype, "categories", None), "inferred_type"):  # categorical, in pandas
        return _numpy_dtype(dtype.categories.dtype)
    narrow = _NARROW_FLOAT.match(str(dtype))
    return np.dtype("f8" if not narrow else "f2" if narrow["half"] else "f4")
