"""Cuts Dask collections into blocks of whole rows, each with its own labels and weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from ..._linalg import Array
from ..._runtime import resources, threads
from ..frames import as_array, has_attribute, is_masked
from ..labels import as_labels
from ..rows import Fold
from ..validation import as_weights, is_dask, require_table

try:
    import dask
    import dask.array
    from dask.delayed import Delayed
except ImportError as error:
    raise resources.missing_extra("A Dask array as input", "dask") from error

from .history import History, history_of
from .pairing import IndexSummary, Source, check_pairing


@dataclass(frozen=True)
class Block:
    """Some whole rows with their labels and weights, each of them lazy or in memory."""

    X: Any
    labels: Any
    weights: Any
    n_rows: int
    shuffled: bool
    """Whether its rows may come in another order on each pass."""
    selection: tuple[Fold, int] | None = None
    """A fold, and which rows to keep: 0 for those outside it, 1 for those in it."""


def compute(*tasks: Any) -> tuple[Any, ...]:
    """Returns `dask.compute(*tasks)`, with this thread's hold on BLAS's thread limit released."""
    with threads.released():
        return dask.compute(*tasks)


def run_on_worker(function: Callable[..., Any], *arguments: Any) -> Any:
    """Returns the function's result, computed on one thread as Dask runs a task for each core."""
    with threads.own_pool(budget=1):
        return function(*arguments)


def whole_rows(X: Any) -> Any:
    """Returns X as a Dask frame, or as a Dask array of known width whose blocks hold whole rows."""
    X = _collection(X, "X")
    require_table(X)
    if not isinstance(X, dask.array.Array) or (X.numblocks[1] == 1 and X.shape[1] >= 0):
        return X
    if np.isnan(X.shape).any():
        with threads.released():
            X = X.copy().compute_chunk_sizes()
    # Blocks get shorter as they get wider, unless they are small anyway.
    usual = dask.utils.parse_bytes(dask.config.get("array.chunk-size")) // X.dtype.itemsize
    height = max(1, max(usual, max(X.chunks[0]) * max(X.chunks[1])) // max(X.shape[1], 1))
    heights = [min(height, n - first) for n in X.chunks[0] for first in range(0, n or 1, height)]
    return X.rechunk((tuple(heights), -1))


def paired_blocks(X: Any, y: Any, sample_weight: Any, y_name: str = "y") -> list[Block]:
    """Returns the non-empty blocks of X, each with its labels and weights.

    X is in memory, or a Dask collection of whole rows. Errors call y `y_name`. It runs Dask to
    find sizes and indexes, and `check_pairing` raises or warns if the row orders may differ.
    """
    if getattr(sample_weight, "ndim", None) == 0:
        sample_weight = compute(sample_weight)[0]
    given = {"X": X, y_name: y, "sample_weight": sample_weight}
    given = {name: _collection(v, name) if is_dask(v) else v for name, v in given.items()}
    parts, sources = _survey(given)
    heights = sources["X"].sizes
    n_rows, bounds = sum(heights), np.cumsum([0, *heights])
    if not n_rows or ("X" in parts and X.shape[1:] == (0,)):
        raise ValueError("X is empty; it needs at least one row and one column.")

    def cut(name: str, check: Callable[[Any, int], Any]) -> list[Any]:
        if given[name] is None:
            return [None] * len(heights)
        if name not in parts:
            return np.split(check(given[name], n_rows), bounds[1:-1])
        if sum(sizes := sources[name].sizes) != n_rows:
            raise ValueError(
                f"{name} has {sum(sizes)} rows; it needs one entry for each of "
                f"the {n_rows} rows of X."
            )
        return parts[name] if sizes == heights else _recut(parts[name], sizes, bounds)

    labels, weights = cut(y_name, partial(as_labels, name=y_name)), cut("sample_weight", as_weights)
    check_pairing(list(sources.values()))
    shuffled = bool(sources["X"].history.unordered)
    columns = parts.get("X", [X]), labels, weights, heights
    return [Block(*own, shuffled) for own in zip(*columns, strict=True) if own[-1]]


def gathered(
    X: Any, y: Any, sample_weight: Any, function: Callable[[Any], Array] | None = None
) -> tuple[Any, ...]:
    """Returns function(X), the labels and the weights as arrays, computed in one run of Dask.

    Each of the three is None if `function`, y or `sample_weight`, respectively, is None.
    """
    blocks = paired_blocks(X, y, sample_weight)
    shared = dask.delayed(function, traverse=False)
    values = [dask.delayed(run_on_worker)(shared, b.X) for b in blocks if function]
    labels = [dask.delayed(as_labels)(b.labels, b.n_rows) for b in blocks if y is not None]
    weights = [
        dask.delayed(as_weights)(b.weights, b.n_rows) for b in blocks if b.weights is not None
    ]
    return tuple(np.concatenate(p) if p else None for p in compute(values, labels, weights))


def gathered_groups(X: Any, groups: Any) -> Array:
    """Returns the groups as one array, in the order in which every pass will read X."""
    blocks = paired_blocks(X, groups, None, "groups")
    require_fixed_order(blocks)
    tasks = [dask.delayed(as_labels)(b.labels, b.n_rows, "groups") for b in blocks]
    return _joined(list(compute(*tasks)))


def require_fixed_order(blocks: list[Block]) -> None:
    """Refuses rows that cannot be picked by their position."""
    if any(block.shuffled for block in blocks):
        raise ValueError(
            "cv and groups pick rows by position, but X comes from a Dask shuffle (merge, "
            "set_index, sort_values and the like), whose row order changes from run to run. "
            "First set d = d.persist(), and take X, y and groups from that."
        )


def _survey(given: dict[str, Any]) -> tuple[dict[str, list[Any]], dict[str, Source]]:
    """Returns the lazy inputs' parts, and every input's `Source`, found in one run."""
    lazy = {name: values for name, values in given.items() if is_dask(values)}
    with threads.released():
        histories = {name: history_of(values) for name, values in lazy.items()}
        # Optimised apart, each would repeat the tasks that they share, perhaps in another order.
        apart = all(a.keys.isdisjoint(b.keys) for a, b in combinations(histories.values(), 2))
        parts = {name: _parts(values, optimise=apart) for name, values in lazy.items()}
    summarise = dask.delayed(IndexSummary.of)
    sizes, indexes = compute(
        {name: _sizes(values, parts[name]) for name, values in lazy.items()},
        {name: [*map(summarise, parts[name])] for name in lazy if _has_index(lazy[name])},
    )
    sources = {}
    for name, values in given.items():
        if name in lazy:
            index = sum(indexes[name], IndexSummary()) if name in indexes else None
            sources[name] = Source(name, values, histories[name], sizes[name], index)
        elif name == "X" or np.iterable(values):  # one weight for all rows has no order
            index = IndexSummary.of(values) if indexes and _has_index(values) else None
            height = np.shape(values)[0] if name == "X" else len(values)
            sources[name] = Source(name, values, History(), (height,), index)
    return parts, sources


def _has_index(values: Any) -> bool:
    """Tells whether this is a frame or a series, of pandas or Dask."""
    return has_attribute(values, "iloc") or has_attribute(values, "known_divisions")


def _collection(values: Any, name: str) -> Any:
    """Returns the Dask array or frame that a lazy input holds."""
    if has_attribute(values, "dims"):  # xarray
        values = getattr(values, "data", values)
    if not isinstance(values, dask.array.Array) and not has_attribute(values, "to_dask_array"):
        raise TypeError(
            f"{name} must be a Dask array or frame, not a {type(values).__name__}. "
            "Convert it to one, or compute it."
        )
    return values


def _parts(values: Any, optimise: bool) -> list[Any]:
    """Returns a task for each block of whole rows."""
    if not isinstance(values, dask.array.Array):
        return values.to_delayed(optimize_graph=optimise)
    values = whole_rows(values) if values.ndim == 2 else values
    if not hasattr(values, "to_delayed"):  # under Dask's array.query-planning
        values = values.optimize() if optimise else values
        graph = values.__dask_graph__()
        return [Delayed(key, graph) for key in dask.core.flatten(values.__dask_keys__())]
    # A single layer has nothing to fuse, and if it is persisted, Dask 2024.12 would lose it.
    optimise = optimise and len(values.dask.layers) > 1
    return list(values.to_delayed(optimize_graph=optimise).ravel())


def _sizes(values: Any, parts: list[Any]) -> tuple[Any, ...]:
    """Returns each part's number of rows, as a task where Dask does not know it."""
    is_known = isinstance(values, dask.array.Array) and values.size >= 0
    if is_known and np.prod(values.numblocks) == len(parts):
        return values.chunks[0]
    return tuple(dask.delayed(np.shape)(part)[0] for part in parts)


def _recut(parts: list[Any], sizes: tuple[int, ...], bounds: Array) -> list[Any]:
    """Returns the same entries, in parts that begin and end at `bounds`."""
    starts, result = np.cumsum([0, *sizes]), []
    for begin, end in pairwise(bounds):
        first, last = starts.searchsorted(begin, "right") - 1, starts.searchsorted(end)
        span = begin - starts[first], end - starts[first]
        result.append(dask.delayed(_joined)(parts[first:last], *span))
    return result


def _joined(parts: list[Any], begin: int = 0, end: int | None = None) -> Array:
    """Returns the entries from `begin` to `end` of the parts laid end to end."""
    if any(map(is_masked, parts)):
        raise ValueError(
            "y, groups or sample_weight has missing (masked) entries. Fill or drop them."
        )
    arrays = [as_array(part) for part in parts if len(part)]
    # NumPy would quietly turn numbers into strings.
    mixed = len({array.dtype.kind in "US" for array in arrays}) > 1
    joined = (
        arrays[0] if len(arrays) == 1 else np.concatenate(arrays, dtype=object if mixed else None)
    )
    return joined[begin:end]
