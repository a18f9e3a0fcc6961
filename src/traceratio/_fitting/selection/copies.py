"""Finds rows that are copies of each other, as oversampling makes them.

A copy that stays in training would leak the label of the one held out, so they are held out
together. But where new rows will equal old ones too, as in a table of categories, equal rows are
separate cases. Rows are compared by a key: one fixed, random mixture of the standardised columns.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._data import ClassStatistics, Rows
from ..._data.rows import Fold
from ..._linalg import Array, standardising_units
from ..._runtime.warn import warn_user
from .scores import within_classes

# `_shares_seen` cuts the columns into at most this many consecutive groups.
_MOST_PARTS = 8
# A copy does little harm in a class that has this many different rows for each column.
_HARMLESS_ROWS = 20
# Numbers in standard units are equal if they are this close.
_EQUAL = 1e-9
# Up to this share of the rows, copies in a class or equal rows across classes are ignored.
_FEW = 0.1
# Equal rows are separate cases if over this share of new rows will equal old ones. Taking copies
# for cases does far more harm than the reverse, so the threshold is as high as it can be: just
# under the third that categorical data give at least (see `_shares_seen`).
_OFTEN = 0.3


class Copies(NamedTuple):
    """What counts as one case: a set of equal rows in one class, a row, or a unit of weight."""

    sets: Array | None = None
    """The number of each row's set, or 0 if it has no weight. None if no sets need to be kept."""
    weights_count_cases: bool = False
    """Whether a row of weight 3 is three cases, as in a table of categories, rather than one."""

    def cases(self, weights: Array, places: Array | None = None) -> Array:
        """Returns the number of cases that each row counts as, given the rows' weights.

        With `sets` and the rows' indices `places`, the rows of a set share one case by weight.
        Otherwise a row counts as its weight if `weights_count_cases` and all the weights are whole
        numbers, and else as 1.
        """
        if self.sets is not None and places is not None:
            sets = self.sets[places]
            return weights / np.bincount(sets, weights)[sets]
        is_count = self.weights_count_cases and not (weights % 1).any()
        return weights if is_count else np.ones(len(weights))


def find_copies(rows: Rows, statistics: ClassStatistics, is_sampled: bool = True) -> Copies:
    """Returns which rows are copies, or that equal rows are separate cases.

    With `is_sampled`, it looks at a sample of each large class, and at all rows only if the sample
    has many copies. If the rows have no fixed order, it returns no sets, and warns of many copies.
    """
    n_varying = max(int(np.count_nonzero(statistics.total_variances)), 1)
    enough = _HARMLESS_ROWS * n_varying
    sample = _some_of_each_class(rows, statistics.counts, enough) if is_sampled else rows
    keys, codes, weights = _keys(sample, statistics, 1)
    equals = _numbered(keys)
    all_differ = equals.max() + 1 == len(equals)
    if all_differ and (statistics.has_fractions or weights.max() == 1):
        return Copies()
    sets = within_classes(equals, codes)
    # Equal rows of different classes are no copies, so they show how many are equal by chance.
    n_equal = np.bincount(equals)[equals]
    by_chance = np.average(np.bincount(sets)[sets] < n_equal, weights=weights)
    repeated = np.average((n_equal > 1) | (weights > 1), weights=weights)
    shares = _shares_seen(sample, statistics, min(n_varying, _MOST_PARTS))
    if by_chance > max(_FEW, _OFTEN * repeated) or all(s > _OFTEN for s in shares):
        return Copies(weights_count_cases=True)
    if sample is rows and rows.has_fixed_order and not all_differ:
        has_weight = rows.labels()[1] > 0
        all_sets = np.zeros(len(has_weight), np.intp)
        all_sets[has_weight] = sets
        return Copies(all_sets)
    if not has_many_copies(sets, codes):
        return Copies()
    if sample is not rows:
        return find_copies(rows, statistics, is_sampled=False)
    warn_user(
        "Many rows are copies of others, and a shuffle may reorder them on each pass, so they "
        "cannot be held out together and the probabilities may be too sure. Persist the data "
        "first, or give sample_weight in place of copies.",
    )
    return Copies()


def has_many_copies(sets: Array, codes: Array) -> bool:
    """Whether, in some class, more than a share `_FEW` of the rows repeat other rows."""
    n_different = np.bincount(codes, 1 / np.bincount(sets)[sets])
    return bool((n_different < (1 - _FEW) * np.bincount(codes)).any())


def _some_of_each_class(rows: Rows, counts: Array, wanted: int) -> Rows:
    """Returns at least `wanted` evenly spaced rows of each class, or all of a smaller class.

    Returns `rows` itself if no class has 2 `wanted` rows.
    """
    if counts.max() < 2 * wanted:
        return rows
    periods = np.maximum(counts // wanted, 1)
    return rows.split(Fold(periods, np.zeros_like(periods), counts > 0))[1]


def _keys(rows: Rows, statistics: ClassStatistics, n_parts: int) -> tuple[Array, Array, Array]:
    """Returns `n_parts` keys for each row, and the rows' class codes and weights.

    The columns that vary are cut into `n_parts` groups. A key is a fixed random combination of one
    group's standardised columns, so equal rows have equal keys.
    """
    units = standardising_units(statistics.total_variances)
    varying = np.flatnonzero(statistics.total_variances)
    mixtures = np.zeros((rows.n_features, n_parts), order="F")
    parts = np.arange(len(varying)) * n_parts // max(len(varying), 1)
    mixtures[varying, parts] = (_mixture(rows.n_features) * units)[varying]
    return rows.projected(mixtures, statistics.mean)


@functools.lru_cache(maxsize=1)
def _mixture(size: int) -> Array:
    """Returns a fixed vector of pseudo-random numbers between -1 and 1."""
    return np.random.default_rng(0).uniform(-1, 1, size)


def _numbered(keys: Array) -> Array:
    """Returns a number for each key, counting from zero, which keys within `_EQUAL` share."""
    order, numbers = keys.argsort(axis=None), np.zeros(keys.size, np.intp)
    numbers[order[1:]] = np.cumsum(np.diff(keys.ravel()[order]) > _EQUAL)
    return numbers


def _shares_seen(rows: Rows, statistics: ClassStatistics, n_parts: int) -> Iterator[float]:
    """Yields an estimate of the share of possible rows that were seen, for each cut of the columns.

    The first columns of one row and the last columns of a different one make a possible row. If
    the cut runs through the indicators of a category it may not, but a third or more still are.
    """
    keys = _keys(rows, statistics, n_parts)[0]
    keys = keys[np.unique(_numbered(keys.sum(axis=1)), return_index=True)[1]]
    for cut in range(1, n_parts):
        first, last = _numbered(keys[:, :cut].sum(axis=1)), _numbered(keys[:, cut:].sum(axis=1))
        n_pairs = np.bincount(first)[first] @ np.bincount(last)[last] - len(keys)
        yield float(n_pairs) / max(len(keys) * (len(keys) - 1), 1)
