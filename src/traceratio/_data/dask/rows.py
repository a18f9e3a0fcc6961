"""Rows of a Dask array or frame. Each block runs the compiled kernel where it lives."""

import dataclasses
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..._linalg import Array
from ..._runtime.resources import FAN_IN
from ..labels import as_labels, class_codes, sorted_classes, united_classes, zero_weights
from ..local import local_rows
from ..rows import Fold, Rows, Storage
from ..statistics import ClassStatistics
from ..validation import as_data, as_weights, naming_columns, stored_precision
from .blocks import (
    Block,
    compute,
    dask,
    paired_blocks,
    require_fixed_order,
    run_on_worker,
    whole_rows,
)


def dask_rows(
    X: Any, y: Any, sample_weight: Any, keep_empty_classes: bool
) -> tuple["DaskRows", Array]:
    """Returns the checked rows of lazy data, and their sorted classes."""
    X = whole_rows(X)
    blocks = paired_blocks(X, y, sample_weight)
    found = [dask.delayed(_classes_of)(b.labels, b.weights, b.n_rows) for b in blocks]
    every, weighted = _compute_tree(found, _united)
    if not len(weighted):
        raise zero_weights()
    classes = every if keep_empty_classes else weighted
    return DaskRows(blocks, classes, X.shape[1], (X, y, sample_weight)), classes


def lazy_map(function: Callable[[Any], Array], X: Any) -> Any:
    """Returns a Dask array that applies `function` to each checked block, even an empty one."""
    X = whole_rows(X)
    empty = function(np.empty((0, X.shape[1])))
    if isinstance(X, dask.array.Array):
        # One task that all blocks share. Under array.query-planning, only an array can be that.
        boxed = dask.array.from_array(np.array([[function]]), chunks=1, name=False)
        chunks, dropped = (X.chunks[0], *empty.shape[1:]), [1] if empty.ndim == 1 else []
        return dask.array.map_blocks(
            _map_boxed, X, boxed, chunks=chunks, drop_axis=dropped, meta=empty
        )
    shared = dask.delayed(function, traverse=False)
    # Not optimised, so that the result still shares its tasks with the frame's other columns.
    tasks = [dask.delayed(_map_block)(shared, p) for p in X.to_delayed(optimize_graph=False)]
    shape = np.nan, *empty.shape[1:]
    return dask.array.concatenate([dask.array.from_delayed(t, shape, meta=empty) for t in tasks])


@dataclass(eq=False)
class DaskRows(Rows):
    """Runs each method of `LocalRows` on every block, and combines the results."""

    blocks: list[Block]
    classes: Array
    n_features: int
    sources: tuple[Any, ...]
    """X, y and sample_weight, kept for pickles and so that Dask does not free persisted blocks."""

    def __post_init__(self) -> None:
        self.n_classes = len(self.classes)
        self._n_rows = sum(block.n_rows for block in self.blocks)
        self.has_fixed_order = not any(block.shuffled for block in self.blocks)

    @property
    def storage(self) -> Storage:
        n_entries = self._n_rows * self.n_features
        return Storage("blocks", self._n_rows, self.n_features, n_entries, len(self.blocks))

    def labels(self) -> tuple[Array, Array]:
        return self._combined(_stacked, "labels")

    def statistics(self) -> ClassStatistics:
        return self._combined(ClassStatistics.merged, "statistics")

    def product(self, block: Array, statistics: ClassStatistics) -> Array:
        return self._combined(operator.add, "product", block, statistics)

    def gram(self, statistics: ClassStatistics) -> Array:
        return np.require(self._combined(operator.add, "gram", statistics), None, ["F", "W"])

    def float32_gram(self, statistics: ClassStatistics) -> Array:
        gram = self._combined(operator.add, "float32_gram", statistics)
        return np.require(gram, None, ["F", "W"])

    def power_sums(self, scale: Array, by_class: bool, statistics: ClassStatistics) -> Array:
        return self._combined(operator.add, "power_sums", scale, by_class, statistics)

    def fourth_moment(self, scale: Array, statistics: ClassStatistics) -> float:
        return self._combined(operator.add, "fourth_moment", scale, statistics)

    def fourth_powers(self, scale: Array, centre: Array) -> float:
        return self._combined(operator.add, "fourth_powers", scale, centre)

    def weighted_by_class(self, weights: Array) -> Rows:
        shared, spread = (dask.delayed(self.classes), dask.delayed(weights)), dask.delayed(_by_row)
        blocks = [
            dataclasses.replace(b, weights=spread(b.labels, b.n_rows, *shared)) for b in self.blocks
        ]
        return dataclasses.replace(self, blocks=blocks)

    def projected(self, block: Array, centre: Array) -> tuple[Array, Array, Array]:
        return self._combined(_stacked, "projected", block, centre)

    def centred(self, statistics: ClassStatistics) -> tuple[Array, Array, Array]:
        return self._combined(_stacked, "centred", statistics)

    def split(self, fold: Fold) -> tuple[Rows, Rows]:
        classes = dask.delayed(self.classes)
        tasks = [
            dask.delayed(_class_counts)(b.labels, b.weights, b.n_rows, classes) for b in self.blocks
        ]
        counts = np.array(compute(*tasks))
        # Ranks in a class carry on from one block to the next.
        starts = fold.start + np.cumsum(counts, axis=0) - counts
        folds = [dataclasses.replace(fold, start=start) for start in starts]

        def side(index: int) -> Rows:
            blocks = [
                dataclasses.replace(block, selection=(own, index))
                for block, own in zip(self.blocks, folds, strict=True)
            ]
            return dataclasses.replace(self, blocks=blocks)

        return side(0), side(1)

    def among_classes(self, kept: Array) -> Rows:
        return dataclasses.replace(self, classes=self.classes[kept])

    def subset(self, mask: Array) -> Rows:
        require_fixed_order(self.blocks)
        parts = np.split(mask, np.cumsum([block.n_rows for block in self.blocks])[:-1])
        blocks = [
            dataclasses.replace(block, weights=dask.delayed(_masked)(block.weights, part))
            for block, part in zip(self.blocks, parts, strict=True)
        ]
        return dataclasses.replace(self, blocks=blocks)

    def _combined(self, combine: Callable[[Any, Any], Any], method: str, *arguments: Any) -> Any:
        """Calls the named method of `LocalRows` on each block, and combines the results."""
        # One node for what all blocks share, so that it travels to each worker once.
        call = _Call(method, tuple(map(_bare, arguments)), self.classes)
        shared, run = dask.delayed(call, traverse=False), dask.delayed(run_on_worker)
        tasks = [
            run(shared, b.X, b.labels, b.weights, b.selection, b.shuffled) for b in self.blocks
        ]
        return _compute_tree(tasks, combine)


class _Call:
    """A method of `LocalRows`, to be called on each block."""

    def __init__(self, method: str, arguments: tuple[Any, ...], classes: Array) -> None:
        self.method, self.arguments, self.classes = method, arguments, classes

    def __call__(self, X: Any, labels: Any, weights: Any, selection: Any, shuffled: bool) -> Any:
        data = as_data(X)
        codes, weights = _coded(labels, weights, data.shape[0], self.classes)
        if shuffled and selection is not None:
            # Folds go by position, so the rows need an order that is the same on every pass.
            keys = data @ np.random.default_rng(0).random(data.shape[1])
            order = np.lexsort([keys] if weights is None else [weights, keys])
            data, codes = data[order], codes[order]
            weights = None if weights is None else weights[order]
        rows = local_rows(data, codes, weights, len(self.classes), stored_precision(X))
        if selection is not None:
            rows = rows.split(selection[0])[selection[1]]
        return getattr(rows, self.method)(*self.arguments)


def _map_block(function: Callable[[Any], Array], X: Any) -> Array:
    """Returns the function of one checked block, naming the columns at fault if it meets NaN."""
    with naming_columns(X):
        return run_on_worker(function, as_data(X, allow_empty=True))


def _map_boxed(X: Any, boxed: Array) -> Array:
    """Returns `_map_block` for the function that an array holds."""
    return _map_block(boxed.item(), X)


def _masked(weights: Any, mask: Array) -> Array:
    """Returns a block's weights, with zero for the rows that the mask does not mark."""
    weights = as_weights(weights, len(mask))
    return mask.astype(np.float64) if weights is None else weights * mask


def _coded(labels: Any, weights: Any, n_rows: int, classes: Array) -> tuple[Array, Array | None]:
    """Returns a block's class codes and its checked weights."""
    return class_codes(_labels_or_zeros(labels, n_rows), classes), as_weights(weights, n_rows)


def _by_row(labels: Any, n_rows: int, classes: Array, by_class: Array) -> Array:
    """Returns for each row of a block its class's entry of `by_class`."""
    return by_class[_coded(labels, None, n_rows, classes)[0]]


def _labels_or_zeros(labels: Any, n_rows: int) -> Array:
    """Returns a block's checked labels, or one class for all its rows if it has none."""
    return np.zeros(n_rows) if labels is None else as_labels(labels, n_rows)


def _classes_of(labels: Any, weights: Any, n_rows: int) -> tuple[Array, Array]:
    """Returns all the classes of a block, and those that have weight in it."""
    labels, weights = _labels_or_zeros(labels, n_rows), as_weights(weights, n_rows)
    every = sorted_classes(labels)
    return every, every if weights is None else sorted_classes(labels[weights > 0])


def _united(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    """Returns `_classes_of` for two blocks together, given it for each."""
    return tuple(map(united_classes, first, second))


def _class_counts(labels: Any, weights: Any, n_rows: int, classes: Array) -> Array:
    """Returns each class's number of rows with weight in a block."""
    codes, weights = _coded(labels, weights, n_rows, classes)
    return np.bincount(codes if weights is None else codes[weights > 0], minlength=len(classes))


def _stacked(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    """Returns each array of `first` with the rows of its counterpart in `second` below it."""
    return tuple(map(np.concatenate, zip(first, second, strict=True)))


def _bare(argument: Any) -> Any:
    """Returns the argument, without any cached statistics that would travel to the workers."""
    return dataclasses.replace(argument) if isinstance(argument, ClassStatistics) else argument


def _compute_tree(tasks: list[Any], combine: Callable[[Any, Any], Any]) -> Any:
    """Returns the tasks' results combined into one, in an order that no scheduling changes."""
    while len(tasks) > 1:
        tasks = [
            dask.delayed(reduce)(combine, tasks[first : first + FAN_IN])
            for first in range(0, len(tasks), FAN_IN)
        ]
    return compute(*tasks)[0]
