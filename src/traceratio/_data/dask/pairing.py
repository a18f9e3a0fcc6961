"""Checks that the i-th label and weight belong to the i-th row of X, where some are in Dask.

A Dask frame has no fixed row order after a shuffle or a merge, so two runs of one graph can
disagree. There are two kinds of evidence: the pandas indexes, and the steps in the graphs.
"""

import re
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ..frames import has_attribute

# Dask gives these names to the steps that leave a frame's rows in their order of arrival.
_SHUFFLE = re.compile(r"diskshuffle|shuffle-transfer|hash-join-transfer")
# After these, the order depends on the partitions, which Dask's optimiser is free to change.
_REGROUPING = re.compile(r"split-(task|simple)shuffle|inter-broadcastjoin")
# Hashes are added modulo this.
_MODULUS = 2**64


@dataclass(frozen=True)
class IndexSummary:
    """A few numbers from a pandas index, which compare alike however it is partitioned."""

    size: int = 0
    labels: int = 0
    """The sum of the labels' hashes, which does not depend on their order."""
    order: int = 0
    """The sum of each label's hash times its position."""
    is_unique: bool = True
    """Whether no partition repeats a label."""
    is_range: bool = True
    """Whether each partition counts up in steps of one, as a default index does."""
    restarts: bool = True
    """Whether each partition counts up from zero, as after a merge."""

    @classmethod
    def of(cls, part: Any) -> "IndexSummary":
        """Summarises the index of a pandas frame or series."""
        from pandas.util import hash_pandas_object

        index, positions = part.index, np.arange(len(part), dtype=np.uint64)
        if not len(index):
            return cls()
        hashes = hash_pandas_object(index).to_numpy()
        is_range = index.dtype.kind in "iu" and bool((np.diff(index) == 1).all())
        sums = int(hashes.sum()), int(hashes @ positions)
        return cls(len(index), *sums, index.is_unique, is_range, is_range and index[0] == 0)

    def __add__(self, later: "IndexSummary") -> "IndexSummary":
        return IndexSummary(
            self.size + later.size,
            (self.labels + later.labels) % _MODULUS,
            (self.order + later.order + self.size * later.labels) % _MODULUS,
            self.is_unique and later.is_unique,
            self.is_range and later.is_range,
            self.restarts and later.restarts,
        )


@dataclass(frozen=True)
class Source:
    """What is known about the row order of X, y or the weights."""

    name: str
    values: Any
    keys: set[Any]
    """The tasks of its graph. There are none if it is in memory."""
    sizes: tuple[int, ...]
    """The number of rows in each of its blocks."""
    index: IndexSummary | None

    @property
    def index_identifies_rows(self) -> bool:
        if self.index is None or not self.index.is_unique:
            return False
        return not self.keys or self.values.known_divisions or not self.index.restarts

    @property
    def regroupings(self) -> frozenset[str]:
        """Its steps whose order of rows depends on the partitions."""
        merges = {step._name for step in self._plan() if type(step).__name__ == "Merge"}
        return frozenset(filter(_REGROUPING.match, _step_names(self.keys))) | merges

    @property
    def hides_history(self) -> bool:
        """Whether it was persisted, other than straight from files, and so may be shuffled."""
        is_persisted = any(map(_is_persisted, self._plan()))
        return is_persisted and not any(name.startswith("read") for name in _step_names(self.keys))

    def _plan(self) -> list[Any]:
        return list(self.values.expr.walk()) if self.keys and self.index else []


def has_index(values: Any) -> bool:
    """Tells whether this is a frame or a series of pandas or Dask."""
    return has_attribute(values, "iloc") or has_attribute(values, "known_divisions")


def shuffles(keys: set[Any]) -> frozenset[str]:
    """Returns the steps of a graph after which the rows come in another order on each run."""
    names = _step_names(keys)
    if not any(name.startswith("zpartd") for name in names):
        # Without its store on disk, what bears this name is the persisted result.
        names = {name for name in names if not name.startswith("diskshuffle")}
    return frozenset(filter(_SHUFFLE.match, names))


def require_paired(sources: list[Source]) -> None:
    """Refuses inputs of equal length whose rows may not correspond."""
    for a, b in combinations(sources, 2):
        if (a.keys or b.keys) and (reason := _doubt(a, b)):
            raise ValueError(
                f"{a.name} and {b.name} cannot be paired row by row: {reason}. Pass columns of "
                "one Dask frame, as in (d[columns], d['label']), or first set d = d.persist() "
                "and take them all from that. If you are sure of the order, persist them and "
                "pass arrays, which are paired by position."
            )


def _doubt(a: Source, b: Source) -> str | None:
    """Returns the reason why two inputs may be in different orders, if there is one."""
    separate_runs = (
        "they do not come from the same run of a Dask shuffle (merge, set_index, sort_values and "
        "the like), whose row order is not fixed; to_dask_array() and compute() each start a run"
    )
    if shuffles(a.keys) != shuffles(b.keys):
        return separate_runs
    if a.index and b.index:
        same_labels = a.index.labels == b.index.labels
        if same_labels and a.index.order == b.index.order:
            if a.index_identifies_rows and b.index_identifies_rows:
                return None
        # A default index beside other labels only numbers the rows, and says nothing.
        elif same_labels or not (a.index.is_range or b.index.is_range):
            return "their indexes differ"
        if _ran_apart(a, b) or _ran_apart(b, a):
            return "they come from separate runs, and their indexes do not identify the rows"
    if a.regroupings != b.regroupings and not (a.keys and b.keys and a.sizes == b.sizes):
        return separate_runs
    return None


def _ran_apart(a: Source, b: Source) -> bool:
    """Tells whether `a` was persisted in one run, and `b` persisted or computed in another."""
    if not (a.hides_history and a.index and b.index):
        return False
    if b.keys:
        return b.hides_history and a.keys.isdisjoint(b.keys)
    # An index that starts again has come out of Dask. Had `b` been computed from the same
    # persisted frame, `a` would be a selection from that frame, and not the frame itself.
    return a.index.restarts and not b.index.is_range and _is_persisted(a.values.expr)


def _is_persisted(step: Any) -> bool:
    return type(step).__name__ == "FromGraph"


def _step_names(keys: set[Any]) -> set[str]:
    return {str(key[0] if isinstance(key, tuple) else key) for key in keys}
