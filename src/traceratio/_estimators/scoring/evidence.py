"""Held-out rows: which to take, and what they say of each amount."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.margins import calibrate
from ..._data import ClassStatistics
from ..._data.rows import Fold
from ..._linalg import Array
from ..coordinates import Coordinates

# A fold holds at most one in this many rows of a class.
_FOLDS = 5
# Log losses within this factor are equal, and the larger amount is the safer.
_EQUAL_LOSS = 1.001


class Batch(NamedTuple):
    """The scores of some held-out rows at each amount, as in `_core.margins`."""

    margins: Array
    rivals: Array
    codes: Array
    weights: Array
    periods: Array
    """How many rows of its class each stands for."""
    repeats: Array
    """How many independent rows each is."""


@dataclass(frozen=True)
class Evidence:
    """`losses` and `right` have a row for each amount, and a column for each held-out row."""

    amounts: Array
    sharpness: Array
    """The factor on the log likelihoods that calibrates them."""
    losses: Array
    right: Array
    shares: Array
    variance_shares: Array
    """What each row's variance adds to that of the mean."""

    @classmethod
    def of(cls, amounts: Array, batches: list[Batch], statistics: ClassStatistics) -> "Evidence":
        batch = batches[0]
        if len(batches) > 1:
            axes = (1, 1, 0, 0, 0, 0)
            batch = Batch(*map(np.concatenate, zip(*batches, strict=True), axes))
        shares = batch.weights * batch.periods
        shares /= shares.sum()
        in_rows, log_priors = shares * batch.repeats.sum(), np.log(statistics.weights)
        fitted = calibrate(batch.margins, batch.rivals, batch.codes, log_priors, in_rows)
        return cls(amounts[: len(batch.margins)], *fitted, shares, shares**2 / batch.repeats)

    def mean(self, values: Array) -> Array:
        return values.dot(self.shares)

    def error(self, values: Array) -> Array:
        """The standard error of `mean`."""
        return np.sqrt(np.square(values.T - self.mean(values)).T.dot(self.variance_shares))

    def least_loss(self, standard: int, leeway: float) -> int:
        """Among the amounts within `leeway` standard errors of the accuracy of `standard`."""
        deficits = self.right[standard] - self.right
        is_tied = self.mean(deficits) <= leeway * self.error(deficits) + 1e-12
        losses = np.where(is_tied, self.mean(self.losses), np.inf)
        return int(np.argmax(losses <= _EQUAL_LOSS * losses.min()))

    def is_clearly_better(self, better: int, worse: int) -> bool:
        """In log loss, by a standard error of the paired differences."""
        gains = self.losses[worse] - self.losses[better]
        return bool(self.mean(gains) > self.error(gains))


def sampled(coordinates: Coordinates, n_rows: int, least_period: int) -> Fold:
    """About this many rows. Half are shared equally, so that rare classes are heard."""
    counts = coordinates.core.statistics.counts
    periods = np.minimum(counts.sum(), 2 * len(counts) * counts) / n_rows
    periods = np.maximum(np.round(periods).astype(np.intp), least_period)
    starts = coordinates.request.options.rng.integers(periods)
    return Fold(periods, starts, counts >= min(least_period, 2))


def folds(coordinates: Coordinates) -> Iterator[Fold]:
    first = sampled(coordinates, coordinates.plan.n_held_out, _FOLDS)
    for index in range(coordinates.plan.n_folds):
        yield Fold(first.period, first.start + index, first.eligible)


def repeats_of(weights: Array) -> Array:
    """Whole-number weights count rows. Others only weigh them."""
    return np.ones(len(weights)) if (weights % 1).any() else weights
