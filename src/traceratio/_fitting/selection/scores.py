"""What held-out rows say of each shrinkage, however they were held out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._core.scoring import margins as compiled
from ..._linalg import TINY, Array

# Log losses within this factor are equal, and the larger shrinkage is the safer.
_EQUAL_LOSS = 1.001
# A class is well represented among some rows if it has this fraction of its share of all rows.
USUAL_SHARE = 0.25
# Accuracies that differ by less than this differ by rounding.
_ROUNDING = 1e-12


class Labels(NamedTuple):
    """The classes of some held-out rows, and how much each row counts."""

    codes: Array
    weights: Array
    """Each row's weight, times the number of rows of its class that it was sampled from."""
    cases: Array
    """How many cases each row is: less than one for a copy, and more for a count."""
    groups: Array | None = None
    """Each row's group, if rows may resemble others of their group."""

    def among(self, rows: Array) -> "Labels":
        """Returns the labels of the rows that an index or a mask picks."""
        groups = None if self.groups is None else self.groups[rows]
        return Labels(self.codes[rows], self.weights[rows], self.cases[rows], groups)

    def in_cases(self) -> Array:
        """Returns the weights, scaled to sum to the number of cases."""
        return self.weights * (self.cases.sum() / self.weights.sum())


class Margins(NamedTuple):
    """By how much rows prefer their rival classes at each shrinkage, as in `margins.pyx`."""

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

    @abstractmethod
    def margins(self, shrinkages: Array) -> list[Margins]:
        """Returns each fold's margins at these falling shrinkages, on the same rows every time."""

    @abstractmethod
    def class_scores(self, shrinkage: float, for_rule: bool = False) -> list[ClassScores]:
        """Returns each fold's scores, on the same rows as `margins`.

        With `for_rule`, they are on the rows that fit the calibration, which may be more.
        """

    def can_score(self, shrinkages: Array) -> Array:
        """Marks the shrinkages whose scores can be trusted. Scoring them may rule out more."""
        return np.ones(len(shrinkages), bool)


class Scores(NamedTuple):
    """How well the same held-out rows are classified at some falling shrinkages."""

    shrinkages: Array
    inverse_temperatures: Array
    """For each shrinkage, the factor on the scores that minimises the log loss."""
    losses: Array
    """Each row's log loss with that factor, in a row for each shrinkage."""
    right: Array
    """Likewise, whether each row's own class wins."""
    shares: Array
    """The rows' weights, which sum to one."""
    cases: Array
    design_effect: float
    """How many cases are worth one that is independent of all others."""

    @classmethod
    def of(cls, shrinkages: Array, batches: list[Margins], class_weights: Array) -> "Scores":
        """Fits a temperature to the folds' margins at each shrinkage."""
        margins, rivals, labels = batches[0]
        if len(batches) > 1:
            margins = np.hstack([batch.margins for batch in batches])
            rivals = np.hstack([batch.rivals for batch in batches])
            labels = joined([batch.labels for batch in batches])
        scored = np.bincount(labels.codes, labels.weights, len(class_weights))
        # The priors are those of the scored rows, but a class without any is still a rival.
        own_shares, is_scored = (
            class_weights / class_weights.sum(),
            has_usual_share(scored, class_weights),
        )
        priors = np.where(is_scored, scored / scored.sum(), own_shares)
        effect = 1.0 if labels.groups is None else design_effect(margins.mean(axis=2).T, labels)
        factors, losses, right = compiled.calibrate(
            margins, rivals, labels.codes, np.log(priors), labels.in_cases() / effect
        )
        shares = labels.weights / scored.sum()
        return cls(shrinkages, factors, losses, right, shares, labels.cases, effect)

    def merged(self, other: "Scores") -> "Scores":
        """Returns the scores at the shrinkages of both."""
        both = [np.concatenate(pair) for pair in zip(self[:4], other[:4], strict=True)]
        return Scores._make([*both, *self[4:]]).among(np.argsort(-both[0]))

    def among(self, places: Array) -> "Scores":
        """Returns the scores at the shrinkages that an index or a mask picks."""
        return Scores._make([*(values[places] for values in self[:4]), *self[4:]])

    def place(self, shrinkage: float) -> int:
        """Returns the index of a shrinkage that has been scored."""
        return int((self.shrinkages == shrinkage).argmax())

    def mean(self, values: Array) -> Array:
        """Returns the weighted mean over the rows, which are along the last axis."""
        return values.dot(self.shares)

    def error(self, values: Array) -> Array:
        """Returns the standard error of `mean`."""
        squares = np.square(values.T - self.mean(values)).T
        return np.sqrt(self.design_effect * squares.dot(self.shares**2 / self.cases))

    def least_loss(self, allowed: Array | bool = True) -> int:
        """Returns the index of the largest shrinkage whose log loss nearly equals the least.

        Only the shrinkages that `allowed` marks compete.
        """
        losses = np.where(allowed, self.mean(self.losses), np.inf)
        return int((losses <= _EQUAL_LOSS * losses.min()).argmax())

    def as_accurate(self, standard: int, leeway: float) -> Array:
        """Marks the shrinkages at most `leeway` standard errors less accurate than `standard`.

        `standard` is the index of a shrinkage.
        """
        deficits = self.right[standard] - self.right
        return self.mean(deficits) <= leeway * self.error(deficits) + _ROUNDING

    def clearly_best(self, standard: int, leeway: float) -> int:
        """Returns the index of least loss if that is clearly below the loss of `standard`.

        Otherwise it returns `standard`. Only the indices that `as_accurate` marks compete.
        """
        best = self.least_loss(self.as_accurate(standard, leeway))
        if best == standard or not self.is_clear_gain(self.losses[standard] - self.losses[best]):
            return standard
        return best

    def is_clear_gain(self, gains: Array) -> bool:
        """Whether the mean of the rows' gains in log loss exceeds its standard error."""
        return bool(self.mean(gains) > self.error(gains))


def has_usual_share(weights: Array, class_weights: Array) -> Array:
    """Marks the classes whose share of `weights` exceeds `USUAL_SHARE` times their overall share.

    `weights` are the classes' weights among some rows, and `class_weights` those among all.
    """
    return weights * class_weights.sum() > USUAL_SHARE * class_weights * abs(weights.sum())


def within_classes(groups: Array, codes: Array) -> Array:
    """Returns a number for each row, shared by the rows of the same group and class."""
    return np.unique(groups * (codes.max() + 1) + codes, return_inverse=True)[1]


def design_effect(values: Array, labels: Labels) -> float:
    """Returns the factor by which likeness within groups inflates the variance of a mean (Kish).

    With r for a row of `values` less its class's mean, it is the sum of |sum of r|^2 over each
    group's rows of one class, over the sum of |r|^2. It runs from 1, for groups that mean nothing,
    to the size of a group whose rows are all alike.
    """
    assert labels.groups is not None
    codes, weights, places = labels.codes, labels.weights, np.arange(len(values))
    by_class = scipy.sparse.csr_array(
        (weights / np.bincount(codes, weights)[codes], (codes, places))
    )
    residuals = weights[:, None] * (values - (by_class @ values)[codes])
    cells = within_classes(labels.groups, codes)
    sums = scipy.sparse.csr_array((np.ones(len(cells)), (cells, places))) @ residuals
    n_rows, n_cells, n_classes = len(codes), len(sums), len(np.unique(codes))
    if n_cells in (n_rows, n_classes):
        return n_rows / n_cells
    # Each class's mean has taken one degree of freedom from either sum of squares.
    of_cells = np.vdot(sums, sums) * n_cells / (n_cells - n_classes)
    of_rows = np.vdot(residuals, residuals) * n_rows / (n_rows - n_classes)
    return max(1.0, float(of_cells / (of_rows + TINY)))


def regression_margins(by_shrinkage: Sequence[ClassScores]) -> Margins:
    """Returns the margins of the regression's scores for the same rows at several shrinkages."""
    labels, n_classes = by_shrinkage[0].labels, by_shrinkage[0].regression.shape[1]
    scorer = compiled.Margins(len(by_shrinkage), labels.codes, n_classes)
    for index, scores in enumerate(by_shrinkage):
        scorer.add(index, 0, scores.regression)
    return Margins(scorer.margins, scorer.rivals, labels)


def joined(parts: list[Labels]) -> Labels:
    """Returns the labels of several folds, one after another."""
    if len(parts) == 1:
        return parts[0]
    fields = zip(*parts, strict=True)
    return Labels._make(None if field[0] is None else np.concatenate(field) for field in fields)
