"""Reads data frames without losing their columns' precision or sparsity."""

import re
import sys
from typing import Any

import numpy as np
import scipy.sparse

from .._linalg import Array

# What pandas, polars and Arrow call their floats of under 64 bits.
_NARROW_FLOAT = re.compile(r"(?P<half>float16|halffloat)|float32|float\b", re.IGNORECASE)
# An entry with its index takes more room than one without, and is slower to read.
_DENSEST_SPARSE = 0.5


def is_pandas_frame(X: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(X, pandas.DataFrame)


def column_dtypes(X: Any) -> list[np.dtype[Any]]:
    """A NumPy type as precise as each column's; just one for an array."""
    if hasattr(X, "columns") and hasattr(X, "dtypes"):
        return [_as_numpy(dtype) for dtype in X.dtypes]
    if hasattr(getattr(X, "schema", None), "types"):  # Arrow
        return [_as_numpy(dtype) for dtype in X.schema.types]
    dtype = getattr(X, "dtype", None)
    return [dtype if isinstance(dtype, np.dtype) else np.asarray(X).dtype]


def dense_values(frame: Any) -> Array:
    """Of a pandas frame, which would hand over nullable or mixed columns as Python objects."""
    dtypes = set(frame.dtypes)
    is_plain = len(dtypes) == 1 and isinstance(next(iter(dtypes)), np.dtype)
    if is_plain or not all(dtype.kind in "biuf" for dtype in dtypes):
        return np.asarray(frame)
    common = np.result_type(np.float32, *map(_as_numpy, dtypes))
    # Asked for `na_value`, pandas writes it into the result, which must not be a view.
    return frame.to_numpy(common, copy=True, na_value=np.nan)


def is_mostly_sparse(frame: Any) -> bool:
    dtypes = set(frame.dtypes)
    if not any(hasattr(d, "fill_value") for d in dtypes) or any(
        d.kind not in "biuf" for d in dtypes
    ):
        return False
    n_stored = sum(getattr(column.array, "npoints", len(frame)) for _, column in frame.items())
    return n_stored < _DENSEST_SPARSE * frame.size


def sparse_values(frame: Any) -> Any:
    """A pandas frame as a CSC array. Some of its columns may be dense."""
    rows, values = zip(*(_entries(column) for _, column in frame.items()), strict=True)
    index_type = np.int32 if frame.size < 2**31 else np.int64
    starts = np.cumsum([0, *map(len, rows)], dtype=index_type)
    value_type = np.result_type(np.float32, *{part.dtype for part in values})
    parts = np.concatenate(values, dtype=value_type), np.concatenate(rows, dtype=index_type), starts
    return scipy.sparse.csc_array(parts, shape=frame.shape)


def _entries(column: Any) -> tuple[Array, Array]:
    array = column.array
    if hasattr(array, "sp_index") and array.npoints < len(array):
        if sys.modules["pandas"].isna(array.fill_value):
            raise ValueError(
                f"X contains NaN in its sparse column {column.name!r}, whose fill value is "
                f"{array.fill_value}. If the gaps stand for zeros, pass X.fillna(0)."
            )
        if array.fill_value == 0:
            return array.sp_index.to_int_index().indices, array.sp_values
    values = dense_values(column.to_frame()).ravel()
    rows = np.flatnonzero(values)
    return rows, values[rows]


def _as_numpy(dtype: Any) -> np.dtype[Any]:
    if isinstance(dtype, np.dtype):
        return dtype
    if hasattr(dtype, "subtype"):  # sparse
        return _as_numpy(dtype.subtype)
    if hasattr(getattr(dtype, "categories", None), "inferred_type"):  # categorical, in pandas
        return _as_numpy(dtype.categories.dtype)
    narrow = _NARROW_FLOAT.match(str(dtype))
    return np.dtype("f8" if not narrow else "f2" if narrow["half"] else "f4")
