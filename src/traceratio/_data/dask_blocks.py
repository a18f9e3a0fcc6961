"""Cuts Dask collections into blocks of whole rows, each with its own labels and weights."""

import re
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from .. import _resources, _threads
from .._linalg import Array
from .labels import as_labels
from .rows import Fold
from .validation import as_weights, is_dask

try:
    import dask
    import dask.array
except ImportError as error:
    raise _resources.missing_extra("A Dask array as input", "dask") from error

# Dask's names for the steps that leave a frame's rows in their order of arrival,
_SHUFFLE = re.compile(r"diskshuffle|shuffle-transfer|hash-join-transfer")
# and for those whose order is fixed by the partitions, which its optimiser is free to change.
_REGROUPING = re.compile(r"split-(task|simple)shuffle|inter-broadcastjoin")


@dataclass(frozen=True)
class Block:
    X: Any
    labels: Any
    weights: Any
    n_rows: int
    shuffled: bool
    """Whether its rows may come in another order on each pass."""
    selection: tuple[Fold, int] | None = None
    """A fold, and which side of its split to keep."""


def compute(*tasks: Any) -> tuple[Any, ...]:
    with _threads.released():
        return dask.compute(*tasks)


def whole_rows(X: Any) -> Any:
    """A Dask frame, or a Dask array of known width whose blocks hold whole rows."""
    X = _collection(X, "X")
    if X.ndim != 2:
        raise ValueError(f"X must be two-dimensional, not {X.ndim}-dimensional. Reshape it.")
    if not isinstance(X, dask.array.Array) or (X.numblocks[1] == 1 and X.shape[1] >= 0):
        return X
    if np.isnan(X.shape).any():
        with _threads.released():
            X = X.copy().compute_chunk_sizes()
    # Blocks get shorter as they get wider, unless they are small anyway.
    usual = dask.utils.parse_bytes(dask.config.get("array.chunk-size")) // X.dtype.itemsize
    height = max(1, max(usual, X.chunksize[0] * X.chunksize[1]) // max(X.shape[1], 1))
    heights = [min(height, n - first) for n in X.chunks[0] for first in range(0, n or 1, height)]
    return X.rechunk((tuple(heights), -1))


def paired_blocks(X: Any, y: Any, sample_weight: Any) -> list[Block]:
    """The blocks that have rows. X is in memory, or a Dask collection of whole rows."""
    if getattr(sample_weight, "ndim", None) == 0:
        sample_weight = compute(sample_weight)[0]
    given = {"X": X, "y": y, "sample_weight": sample_weight}
    given = {name: _collection(v, name) if is_dask(v) else v for name, v in given.items()}
    lazy = {name: values for name, values in given.items() if is_dask(values)}
    with _threads.released():
        keys = {name: set(values.__dask_graph__()) for name, values in lazy.items()}
        # Optimised apart, each would repeat the tasks that they share, perhaps in another order.
        apart = all(a.isdisjoint(b) for a, b in combinations(keys.values(), 2))
        parts = {name: _parts(values, optimise=apart) for name, values in lazy.items()}
    by_row = [name for name, v in given.items() if name in lazy or np.iterable(v)]
    if _differ(_SHUFFLE, [keys.get(name, set()) for name in by_row]):
        raise _unpaired()
    sizes = dict(zip(lazy, compute(*(_sizes(lazy[n], parts[n]) for n in lazy)), strict=True))
    if len(set(sizes.values())) > 1 and _differ(_REGROUPING, list(keys.values())):
        raise _unpaired()
    heights = sizes.get("X") or (np.shape(X)[0],)
    n_rows, bounds = sum(heights), np.cumsum([0, *heights])
    if not n_rows or ("X" in lazy and X.shape[1:] == (0,)):
        raise ValueError("X is empty; it needs at least one row and one column.")

    def cut(name: str, check: Any) -> list[Any]:
        if given[name] is None:
            return [None] * len(heights)
        if name not in lazy:
            return np.split(check(given[name], n_rows), bounds[1:-1])
        if sum(sizes[name]) != n_rows:
            raise ValueError(
                f"{name} has {sum(sizes[name])} rows; it needs one entry for each of "
                f"the {n_rows} rows of X."
            )
        return parts[name] if sizes[name] == heights else _recut(parts[name], sizes[name], bounds)

    shuffled = bool(_steps(_SHUFFLE, keys.get("X", set())))
    columns = parts.get("X", [X]), cut("y", as_labels), cut("sample_weight", as_weights), heights
    return [Block(*own, shuffled) for own in zip(*columns, strict=True) if own[-1]]


def gathered(X: Any, y: Any, sample_weight: Any) -> tuple[Any, ...]:
    """All three in memory, from one run of their graph."""
    blocks = paired_blocks(X, y, sample_weight)
    labels = [dask.delayed(as_labels)(b.labels, b.n_rows) for b in blocks if y is not None]
    weights = [
        dask.delayed(as_weights)(b.weights, b.n_rows) for b in blocks if b.weights is not None
    ]
    rows = [b.X for b in blocks if is_dask(X)]
    found = zip(compute(rows, labels, weights), (X, None, None), strict=True)
    return tuple(np.concatenate(parts) if parts else given for parts, given in found)


def _collection(values: Any, name: str) -> Any:
    if hasattr(type(values), "dims"):  # xarray
        values = getattr(values, "data", values)
    if not isinstance(values, dask.array.Array) and not hasattr(type(values), "to_dask_array"):
        raise TypeError(
            f"{name} must be a Dask array or frame, not a {type(values).__name__}. "
            "Convert it to one, or compute it."
        )
    return values


def _parts(values: Any, optimise: bool) -> list[Any]:
    if not isinstance(values, dask.array.Array):
        return values.to_delayed(optimize_graph=optimise)
    values = whole_rows(values) if values.ndim == 2 else values
    return list(values.to_delayed(optimize_graph=optimise).ravel())


def _sizes(values: Any, parts: list[Any]) -> tuple[Any, ...]:
    if (
        isinstance(values, dask.array.Array)
        and values.size >= 0
        and values.npartitions == len(parts)
    ):
        return values.chunks[0]
    return tuple(dask.delayed(np.shape)(part)[0] for part in parts)


def _recut(parts: list[Any], sizes: tuple[int, ...], bounds: Array) -> list[Any]:
    """The same entries, in parts that begin and end at `bounds`."""
    starts, result = np.cumsum([0, *sizes]), []
    for begin, end in pairwise(bounds):
        first, last = starts.searchsorted(begin, "right") - 1, starts.searchsorted(end)
        span = begin - starts[first], end - starts[first]
        result.append(dask.delayed(_joined)(parts[first:last], *span))
    return result


def _joined(parts: list[Any], begin: int, end: int) -> Array:
    if any(map(np.ma.is_masked, parts)):
        raise ValueError("y or sample_weight has missing (masked) entries. Fill or drop them.")
    arrays = [np.asarray(part) for part in parts if len(part)]
    # NumPy would quietly turn numbers into strings.
    mixed = len({array.dtype.kind in "US" for array in arrays}) > 1
    joined = (
        arrays[0] if len(arrays) == 1 else np.concatenate(arrays, dtype=object if mixed else None)
    )
    return joined[begin:end]


def _steps(pattern: re.Pattern[str], keys: set[Any]) -> frozenset[str]:
    names = {str(key[0] if isinstance(key, tuple) else key) for key in keys}
    if not any(name.startswith("zpartd") for name in names):
        # Without its store on disk, what bears this name is the persisted result.
        names = {name for name in names if not name.startswith("diskshuffle")}
    return frozenset(filter(pattern.match, names))


def _differ(pattern: re.Pattern[str], graphs: list[set[Any]]) -> bool:
    return len({_steps(pattern, keys) for keys in graphs}) > 1


def _unpaired() -> ValueError:
    return ValueError(
        "X, y and sample_weight cannot be paired row by row: they do not come from the same run "
        "of a Dask shuffle (merge, set_index, sort_values and the like), whose row order is not "
        "fixed. Pass columns of one Dask frame, as in (d[columns], d['label']), without "
        "to_dask_array(), or take them all from d = d.persist()."
    )
