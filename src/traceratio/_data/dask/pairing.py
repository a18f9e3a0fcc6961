"""Checks that the i-th label and weight belong to the i-th row of X, where some are in Dask.

Rows are paired by position. Indexes that list the same labels in different orders are evidence
against that, and are refused. Where a shuffle may have come between two inputs, and their indexes
cannot settle it, the user is warned.
"""

from dataclasses import astuple, dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ..._runtime.warn import warn_user
from .history import History

_REMEDY = (
    "Pass columns of one Dask frame, as in (d[columns], d['label']), or first set d = d.persist() "
    "and take them all from that. If you are sure of the order, persist them and pass arrays, "
    "which are paired by position."
)


@dataclass(frozen=True)
class IndexSummary:
    """Sums over a pandas index. Those of its partitions add up to that of the whole."""

    size: int = 0
    labels: int = 0
    """The sum of the labels' hashes, which does not depend on their order."""
    order: int = 0
    """The sum of each label's hash times its position."""
    n_with_repeats: int = 0
    """The number of partitions that repeat a label."""
    n_labelled: int = 0
    """The number of partitions that do not just count up in steps of one, as by default."""
    n_zeros: int = 0
    """The number of labels 0. A merge, or a reader of files, starts each partition there."""

    @classmethod
    def of(cls, part: Any) -> "IndexSummary":
        """Summarises the index of a pandas frame or series."""
        from pandas.util import hash_pandas_object

        index, positions = part.index, np.arange(len(part), dtype=np.uint64)
        is_integer = index.dtype.kind in "iu" and not index.hasnans
        is_range = not len(index) or (is_integer and (np.diff(index) == 1).all())
        n_zeros = int(is_integer and (index == 0).sum())
        levels = index.to_frame(index=False, name=range(index.nlevels) if index.nlevels > 1 else 0)
        hashes = hash_pandas_object(levels.apply(_in_one_unit), index=False).to_numpy()
        sums = int(hashes.sum()), int(hashes @ positions)
        return cls(len(index), *sums, not index.is_unique, not is_range, n_zeros)

    def __add__(self, later: "IndexSummary") -> "IndexSummary":
        size, labels, order, *counts = map(sum, zip(astuple(self), astuple(later), strict=True))
        order += self.size * later.labels
        return IndexSummary(size, labels % 2**64, order % 2**64, *counts)


@dataclass(frozen=True, eq=False)
class Source:
    """What is known about the row order of X, y, the weights or the groups."""

    name: str
    values: Any
    history: History
    sizes: tuple[int, ...]
    """The number of rows in each of its blocks."""
    index: IndexSummary | None

    @property
    def is_sorted(self) -> bool:
        """Whether Dask keeps its rows sorted by their index."""
        return bool(self.history.keys and self.index and self.values.known_divisions)

    @property
    def is_renumbered(self) -> bool:
        """Whether its index may be no more than Dask's own count of each partition's rows."""
        is_range = self.index is not None and not self.index.n_labelled
        return is_range and bool(self.history.keys) and not self.is_sorted


def check_pairing(sources: list[Source]) -> None:
    """Refuses inputs whose rows are seen to differ, and warns about those whose rows may."""
    pairs = [(a, b) for a, b in combinations(sources, 2) if a.history.keys or b.history.keys]
    for a, b in pairs:
        if _is_reordered(a, b) and not (a.is_renumbered or b.is_renumbered):
            raise ValueError(
                f"{a.name} and {b.name} cannot be paired row by row: their indexes are in "
                f"different orders. {_REMEDY}"
            )
    for a, b in pairs:
        if reason := _doubt(a, b):
            warn_user(f"{a.name} and {b.name} may not be in the same order: {reason}. {_REMEDY}")
            return


def _is_reordered(a: Source, b: Source) -> bool:
    """Tells whether two indexes hold the same labels in different orders."""
    if a.index is None or b.index is None:
        return False
    return a.index.labels == b.index.labels and a.index.order != b.index.order


def _doubt(a: Source, b: Source) -> str | None:
    """Returns a reason to think that two inputs may be in different orders, if there is one."""
    is_shuffled_apart = a.history.unordered != b.history.unordered
    if a.index and b.index:
        is_equal = (a.index.labels, a.index.order) == (b.index.labels, b.index.order)
        if _is_reordered(a, b) or (not is_equal and a.index.n_labelled and b.index.n_labelled):
            return "their indexes differ"
        is_unique = is_equal and not (a.index.n_with_repeats or b.index.n_with_repeats)
        if is_unique and all(source.is_sorted or not source.history.keys for source in (a, b)):
            return None
        identifies_rows = is_unique and a.index.n_zeros <= 1
        if not identifies_rows and (_ran_apart(a, b) or _ran_apart(b, a)):
            return "they were computed separately, and their indexes do not identify the rows"
    has_same_blocks = a.history.keys and b.history.keys and a.sizes == b.sizes
    if is_shuffled_apart or (a.history.shuffles != b.history.shuffles and not has_same_blocks):
        return (
            "they do not come from one run of a Dask shuffle (merge, set_index, sort_values and "
            "the like), whose row order is not fixed; to_dask_array() and compute() each start one"
        )
    return None


def _ran_apart(a: Source, b: Source) -> bool:
    """Tells whether `a` was persisted in one run, and `b` persisted or computed in another."""
    if not (a.history.has_stored_rows and a.index and b.index):
        return False
    if b.history.keys:
        return b.history.has_stored_rows and a.history.keys.isdisjoint(b.history.keys)
    # Had `b` been computed from the same persisted frame, `a` would be a selection from it.
    return a.index.n_zeros > 1 and b.index.n_labelled > 0 and not a.values.expr.dependencies()


def _in_one_unit(labels: Any) -> Any:
    """Returns a series' values, with dates and times in microseconds so equal ones hash alike."""
    if labels.dtype.kind not in "mM":
        return labels
    times = np.full(len(labels), "NaT", f"{labels.dtype.kind}8[us]")
    times[labels.notna()] = labels.dropna().to_numpy(times.dtype)
    return times
