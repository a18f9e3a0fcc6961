"""Finds rows that are copies of each other, as oversampling makes them.

A copy that stays in training would leak the label of the one held out, so they are held out
together. Rows are compared by a key: one fixed, random mixture of the standardised columns.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data import ClassStatistics, Rows
from ..._data.rows import Fold
from ..._linalg import Array, standardising_units
from ..._runtime.warn import warn_user
from .scores import within_classes

# In fewer columns, rows may be equal by chance, and a copy does little harm.
_FEW_COLUMNS = 10
# Nor does it in a class that has this many different rows for each column.
_HARMLESS_ROWS = 20
# Numbers in standard units are equal if they are this close.
_EQUAL = 1e-9
# Less than this share of some rows is few.
_FEW = 0.1


class Copies(NamedTuple):
    """What counts as one case: a set of equal rows in one class, a row, or a unit of weight."""

    sets: Array | None = None
    """The number of each row's set, or 0 if it has no weight. None if no sets need to be kept."""
    weights_count_cases: bool = False
    """Whether a row of weight 3 is three cases, as in a table of categories, rather than one."""

    def cases(self, weights: Array, places: Array | None = None) -> Array:
        """Returns how many cases each row of these weights is. Only whole numbers count any.

        Given the rows' `places` among all, the rows of a set share one case.
        """
        if self.sets is not None and places is not None:
            sets = self.sets[places]
            return weights / np.bincount(sets, weights)[sets]
        is_count = self.weights_count_cases and not (weights % 1).any()
        return weights if is_count else np.ones(len(weights))


def find_copies(rows: Rows, statistics: ClassStatistics) -> Copies:
    """Looks at a sample of each large class, and at all rows if that holds many copies."""
    counts, n_varying = statistics.counts, int(np.count_nonzero(statistics.total_variances))
    if n_varying < _FEW_COLUMNS:
        return Copies(weights_count_cases=True)
    enough = _HARMLESS_ROWS * n_varying
    sample = _some_of_each_class(rows, counts, enough)
    equals, codes, weights = _equal_rows(sample, statistics)
    if equals is None:
        return Copies()
    sets = within_classes(equals, codes)
    in_other_classes = np.bincount(sets)[sets] < np.bincount(equals)[equals]
    # In a table of categories, new rows will equal the old ones too.
    if weights @ in_other_classes > _FEW * weights.sum() or _are_dummies(rows, statistics):
        return Copies(weights_count_cases=True)
    if sample is not rows or not rows.has_fixed_order:
        if not has_many_copies(sets, codes):
            return Copies()
        if not rows.has_fixed_order:
            warn_user(
                "Many rows are copies of others, and a shuffle may reorder them on each pass, so "
                "they cannot be held out together and the probabilities may be too sure. Persist "
                "the data first, or give sample_weight in place of copies.",
            )
            return Copies()
        equals, codes, _ = _equal_rows(rows, statistics)
        assert equals is not None
        sets = within_classes(equals, codes)
    has_weight = rows.labels()[1] > 0
    all_sets = np.zeros(len(has_weight), np.intp)
    all_sets[has_weight] = sets
    return Copies(all_sets)


def has_many_copies(sets: Array, codes: Array) -> bool:
    """Whether more than a few of the rows of some class are copies of others."""
    n_different = np.bincount(codes, 1 / np.bincount(sets)[sets])
    return bool((n_different < (1 - _FEW) * np.bincount(codes)).any())


def _some_of_each_class(rows: Rows, counts: Array, wanted: int) -> Rows:
    """Returns at least `wanted` evenly spaced rows of each class, or `rows` if that is all."""
    if counts.max() < 2 * wanted:
        return rows
    periods = np.maximum(counts // wanted, 1)
    return rows.split(Fold(periods, np.zeros_like(periods), counts > 0))[1]


def _equal_rows(rows: Rows, statistics: ClassStatistics) -> tuple[Array | None, Array, Array]:
    """Returns a number that equal rows share (None if all differ), their codes and weights."""
    mixture = _mixture(rows.n_features) * standardising_units(statistics.total_variances)
    keys, codes, weights = rows.projected(mixture[:, None], statistics.mean)
    keys = keys[:, 0]
    ordered = np.sort(keys)
    is_last = ordered[1:] - ordered[:-1] > _EQUAL
    return None if is_last.all() else ordered[:-1][is_last].searchsorted(keys), codes, weights


@functools.lru_cache(maxsize=1)
def _mixture(size: int) -> Array:
    """Returns a fixed vector of pseudo-random numbers between -1 and 1."""
    return np.random.default_rng(0).uniform(-1, 1, size)


def _are_dummies(rows: Rows, statistics: ClassStatistics) -> bool:
    """Whether there are more rows than columns, and a sample shows two values in each column.

    Central moments obey Pearson's inequality m2 m4 >= m3^2 + m2^3, with equality only for two
    values. They take one pass, and no dense copy of sparse rows.
    """
    if statistics.effective_count <= rows.n_features:
        return False
    sample = _some_of_each_class(rows, statistics.counts, _HARMLESS_ROWS)
    sampled = statistics if sample is rows else sample.statistics()
    about_mean = replace(sampled, means=np.tile(sampled.mean, (len(sampled.means), 1)))
    units = standardising_units(statistics.total_variances)
    m2, m3, m4 = sample.power_sums(units, False, about_mean)[0] / sampled.total_weight
    return bool(((1 - _EQUAL) * m2 * m4 <= m3**2 + m2**3).all())
