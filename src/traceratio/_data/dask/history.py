"""Reads from the shape of a task graph whether a frame's rows have been shuffled.

Dask keys the i-th partition of each step as (step, i). We call a task with any other key a helper.
In a shuffle, several partitions of one step are each built, through helpers, from the same
partitions of an earlier step. A reduction or a repartition has no such pattern.
"""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

from dask.core import get_dependencies

from ..frames import is_instance


class History(NamedTuple):
    """How a Dask collection gets its rows. The default describes data in memory."""

    keys: frozenset[Any] = frozenset()
    """The keys of its tasks."""
    shuffles: frozenset[str] = frozenset()
    """The steps that shuffle. Their row order depends on how the optimiser partitions the frame."""
    unordered: frozenset[str] = frozenset()
    """The steps that wait for one helper to collect all rows, and take them in order of arrival.
    That order can change each time the graph is run."""
    has_stored_rows: bool = False
    """Whether it starts from partitions that are already computed, perhaps by a shuffle."""


def history_of(collection: Any) -> History:
    """Returns the history of a Dask array or frame, without running any task."""
    graph = dict(collection.__dask_graph__())
    inputs = {key: get_dependencies(graph, key) for key in graph}
    partitions = {key: set(filter(_is_partition, inputs[key])) for key in graph}
    n_readers: Counter[tuple[str, frozenset[Any]]] = Counter()
    unordered = set()
    for key in filter(_is_partition, graph):
        if partitions[key]:  # it carries on from a partition, so its helpers only supply values
            continue
        by_step = defaultdict(set)
        for helper in inputs[key]:
            if not _is_single(helper):
                for source in partitions[helper]:
                    by_step[source[0]].add(source)
            elif len(partitions[helper]) > 1:
                unordered.add(key[0])
        n_readers.update((key[0], frozenset(own)) for own in by_step.values() if len(own) > 1)
    shuffles = frozenset(step for (step, _), count in n_readers.items() if count > 1)
    is_stored = any(map(_is_stored, graph.values()))
    return History(frozenset(graph), shuffles, frozenset(unordered), is_stored)


def _is_partition(key: Any) -> bool:
    """Tells whether a key has the form (step, i)."""
    return isinstance(key, tuple) and len(key) == 2


def _is_single(key: Any) -> bool:
    """Tells whether a key has no block number, so that its task is the only one of its step."""
    return not isinstance(key, tuple) or len(key) == 1


def _is_stored(task: Any) -> bool:
    """Tells whether a graph's entry is a computed partition, here or on a cluster."""
    return is_instance(task, "pandas", "DataFrame", "Series") or is_instance(
        task, "distributed", "Future"
    )
