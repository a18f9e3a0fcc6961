"""What held-out rows say of each shrinkage, however they were held out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._core import margins as compiled
from ..._data import ClassStatistics
from ..._data.rows import Fold
from ..._linalg import TINY, Array

# Log losses within this factor are equal, and the larger shrinkage is the safer.
_EQUAL_LOSS = 1.001
# In fewer columns, rows may be equal by chance, and a duplicate does little harm.
_FEW_COLUMNS = 10
# Rows are equal if a standardised mixture of their entries is this close.
_EQUAL_KEYS = 1e-9
# If more than this share of the rows recur in another class, the columns are categories.
_SHARED_ROWS = 0.1
_BY_SHRINKAGE = "shrinkages", "inverse_temperatures", "losses", "right"


class Labels(NamedTuple):
    """The classes of some held-out rows, and how much each counts."""

    codes: Array
    weights: Array
    """Each row's weight, times the number of rows of its class that it was sampled from."""
    repeats: Array
    """How many independent rows each is worth."""


class Margins(NamedTuple):
    """By how much rows prefer their rival classes at each shrinkage, as in `_core.margins`."""

    margins: Array
    rivals: Array
    labels: Labels


class ClassScores(NamedTuple):
    """Every class's scores for some held-out rows at one shrinkage, a row for each row."""

    log_likelihoods: Array
    """The Gaussian rule's, up to a constant for each row."""
    regression: Array
    """Those of the ridge regression that `rule.regression_matrix` describes."""
    labels: Labels


class Validator(ABC):
    """A way of holding rows out."""

    has_rows: bool
    """Whether any row could be held out."""
    least_shrinkage = 0.0
    """Smaller shrinkages cannot be scored reliably. Scoring may show that, and so raise it."""

    @abstractmethod
    def margins(self, shrinkages: Array) -> list[Margins]:
        """Scores falling shrinkages, on the same rows in every call."""

    @abstractmethod
    def class_scores(self, shrinkage: float, n_rows: int) -> list[ClassScores]:
        """Scores one shrinkage in full, on the rows of `margins` or on about `n_rows` if more."""


@dataclass(frozen=True)
class Scores:
    """Cross-validation scores. `losses` and `right` are shrinkages by held-out rows."""

    shrinkages: Array
    inverse_temperatures: Array
    """The factors on the log likelihoods that minimise the log loss."""
    losses: Array
    right: Array
    shares: Array
    repeats: Array
    """How many independent rows each is worth."""

    @classmethod
    def of(cls, shrinkages: Array, batches: list[Margins], class_weights: Array) -> "Scores":
        margins, rivals, labels = batches[0]
        if len(batches) > 1:
            margins, rivals = (np.hstack([batch[i] for batch in batches]) for i in range(2))
            labels = joined([batch.labels for batch in batches])
        shares = labels.weights / labels.weights.sum()
        in_rows = shares * labels.repeats.sum()
        fitted = compiled.calibrate(margins, rivals, labels.codes, np.log(class_weights), in_rows)
        return cls(shrinkages, *fitted, shares, labels.repeats)

    def merged(self, other: "Scores") -> "Scores":
        """Returns the scores of both sets of shrinkages, on the same rows, in falling order."""
        both = (np.concatenate([getattr(s, name) for s in (self, other)]) for name in _BY_SHRINKAGE)
        joint = replace(self, **dict(zip(_BY_SHRINKAGE, both, strict=True)))
        return joint.among(joint.shrinkages)

    def among(self, shrinkages: Array) -> "Scores":
        """Returns the scores of those of these shrinkages that have any, in falling order."""
        order = np.argsort(-self.shrinkages)
        order = order[(self.shrinkages[order, None] == shrinkages).any(axis=1)]
        return replace(self, **{name: getattr(self, name)[order] for name in _BY_SHRINKAGE})

    def index(self, shrinkage: float) -> int:
        return int(np.argmax(self.shrinkages == shrinkage))

    def mean(self, values: Array) -> Array:
        return values.dot(self.shares)

    def error(self, values: Array) -> Array:
        """Returns the standard error of `mean`."""
        squares = np.square(values.T - self.mean(values)).T
        return np.sqrt(squares.dot(self.shares**2 / self.repeats))

    def least_loss(self, standard: int, leeway: float) -> int:
        """Chooses among the shrinkages within `leeway` standard errors of one's accuracy."""
        deficits = self.right[standard] - self.right
        is_tied = self.mean(deficits) <= leeway * (self.error(deficits) + 1e-12) + 1e-12
        losses = np.where(is_tied, self.mean(self.losses), np.inf)
        return int(np.argmax(losses <= _EQUAL_LOSS * losses.min()))

    def is_clearly_better(self, better: int, worse: int) -> bool:
        return self.is_clear_gain(self.losses[worse] - self.losses[better])

    def is_clear_gain(self, gains: Array) -> bool:
        """Whether the rows' gains in log loss exceed zero by a standard error of their mean."""
        return bool(self.mean(gains) > self.error(gains))


def regression_margins(by_shrinkage: Sequence[ClassScores]) -> Margins:
    """Returns the margins of the regression's scores for the same rows at several shrinkages."""
    labels, n_classes = by_shrinkage[0].labels, by_shrinkage[0].regression.shape[1]
    scorer = compiled.Margins(len(by_shrinkage), labels.codes, n_classes)
    for index, scores in enumerate(by_shrinkage):
        scorer.add(index, 0, np.ascontiguousarray(scores.regression))
    return Margins(scorer.margins, scorer.rivals, labels)


def joined(parts: list[Labels]) -> Labels:
    return Labels(*map(np.concatenate, zip(*parts, strict=True)))


def stratified_sample(
    counts: Array, n_rows: int, least_period: int, rng: np.random.Generator
) -> Fold:
    """Returns about this many rows. Half are shared equally, so that rare classes count."""
    periods = np.minimum(counts.sum(), 2 * len(counts) * counts) / n_rows
    periods = np.maximum(np.round(periods).astype(np.intp), least_period)
    return Fold(periods, rng.integers(periods), counts >= min(least_period, 2))


def repeats_of(weights: Array) -> Array:
    """Returns how many rows each one counts as. Only whole-number weights count rows."""
    return np.ones(len(weights)) if (weights % 1).any() else weights


def mixing_weights(variances: Array) -> Array:
    """Returns fixed, irregular weights for the standardised columns, which give each row a key."""
    weights = np.sin(np.arange(1, len(variances) + 1) ** 2) / np.sqrt(variances.clip(TINY))
    return np.where(variances > 0, weights, 0)


def duplicate_sets(
    keys: Array, codes: Array, weights: Array, statistics: ClassStatistics
) -> Array | None:
    """Numbers the sets of equal rows in one class, which must be held out together.

    Returns None if each row is a case of its own. That also holds for equal rows in a table of
    categories, since new rows will equal them too.
    """
    if np.count_nonzero(statistics.total_variances) < _FEW_COLUMNS:
        return None
    order = keys.argsort()
    is_new = np.diff(keys[order]) > _EQUAL_KEYS
    if is_new.all() and (weights == 1).all():
        return None
    equals = np.empty(len(keys), np.intp)
    equals[order] = np.append(0, is_new.cumsum())
    sets = np.unique(equals * len(statistics.counts) + codes, return_inverse=True)[1]
    in_other_classes = (
        np.bincount(equals, weights)[equals] > (1 + 1e-9) * np.bincount(sets, weights)[sets]
    )
    mean = statistics.mean
    is_dummy = np.allclose(statistics.total_variances, mean * (1 - mean), atol=0)
    is_table = is_dummy and statistics.effective_count > len(mean)
    return (
        None if is_table or weights[in_other_classes].sum() > _SHARED_ROWS * weights.sum() else sets
    )
