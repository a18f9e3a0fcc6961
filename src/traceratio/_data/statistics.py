"""Class means and variances, and how those of two sets of rows combine."""

from dataclasses import dataclass, replace

import numpy as np

from .._linalg import EPS, Array
from .._runtime.caching import cached_property
from .validation import NonFiniteError

MAX_CANCELLATION = 1e3
"""A mean up to this many times the spread may be subtracted after a product, losing 3 digits."""
# Below this, products with the scatter matrices lose digits to underflow.
_SMALLEST_VARIANCE = 1e-270


@dataclass(frozen=True, eq=False)
class ClassStatistics:
    """The sizes and means of the classes, and the columns' spread about those means.

    Only rows of positive weight count. A class without any has weight zero and any finite mean.
    """

    counts: Array
    weights: Array
    means: Array
    squares: Array
    """For each column, the weighted sum of squares about the class means."""
    precision: float | Array = EPS
    """The machine epsilon of the type in which the rows, or each column, were stored."""
    has_fractions: bool = False
    """Whether some row's weight is not a whole number."""

    @cached_property
    def total_weight(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def n_classes(self) -> int:
        """The number of classes that have rows."""
        return int(np.count_nonzero(self.weights))

    @cached_property
    def n_rows(self) -> int:
        return int(self.counts.sum())

    @property
    def effective_count(self) -> float:
        """The number of rows that the weights stand for, and at least the number of rows."""
        return max(self.total_weight, self.n_rows)

    @property
    def n_cases(self) -> float:
        """The number of independent rows. Fractional weights, however large, do not add to it."""
        return self.n_rows if self.has_fractions else self.effective_count

    @cached_property
    def mean(self) -> Array:
        return self.means[self.weights.argmax()] + self._offsets_and_move[1]

    @property
    def offsets(self) -> Array:
        """The class means less the mean."""
        return self._offsets_and_move[0]

    @cached_property
    def _offsets_and_move(self) -> tuple[Array, Array]:
        """m_c - m for each class c, and m - m_h, where m is the mean and h is the heaviest class.

        Subtracting m_h first makes both exactly zero in a column whose class means are equal.
        """
        offsets = self.means - self.means[self.weights.argmax()]
        move = np.einsum("c,cj->j", self.weights / self.total_weight, offsets)
        offsets -= move
        return offsets, move

    @cached_property
    def between_factor(self) -> Array:
        """H with S_B = H H', a column for each class."""
        return self.offsets.T * np.sqrt(self.weights / self.total_weight)

    @cached_property
    def within_variances(self) -> Array:
        return self._without_rounding(self.squares / self.total_weight)

    @cached_property
    def total_variances(self) -> Array:
        between = np.einsum("c,cj,cj->j", self.weights / self.total_weight, *[self.offsets] * 2)
        return self.within_variances + self._without_rounding(between)

    @property
    def least_variance(self) -> float:
        """The least positive variance of a column within classes, or infinity."""
        return float(self.within_variances[self.within_variances > 0].min(initial=np.inf))

    @property
    def rounding_variances(self) -> Array:
        """A generous bound on what storing the rows has added to each column's variance."""
        return 2 * ((self.precision * self.mean) ** 2 + self.precision**2 * self.total_variances)

    @cached_property
    def near_common_mean(self) -> bool:
        """Whether rows less `mean` may be multiplied before they are centred by class."""
        return self._near(self.offsets)

    @cached_property
    def near_origin(self) -> bool:
        """Whether the rows as they are may be multiplied before they are centred by class."""
        return self._near(self.means)

    def require_in_range(self) -> None:
        """Refuses rows that are not finite, or whose squares overflow or underflow."""
        if not (np.isfinite(self.squares).all() and np.isfinite(self.means).all()):
            raise NonFiniteError(
                "X contains NaN, infinity or values too large to square. "
                "Impute, drop or rescale them first."
            )
        if 0 < self.squares.max() < _SMALLEST_VARIANCE * self.total_weight:
            raise ValueError("X varies by amounts too small to square. Scale it up first.")

    def merged(self, other: "ClassStatistics") -> "ClassStatistics":
        """Returns the statistics of both sets of rows, which have the same list of classes."""
        weights = self.weights + other.weights
        share = (other.weights / np.where(weights > 0, weights, 1))[:, None]
        means = np.where(share == 1, other.means, self.means + share * (other.means - self.means))
        squares = self.squares + other.squares + np.square(self.merging_factor(other)).sum(axis=1)
        precision = np.maximum(self.precision, other.precision)
        counts, has_fractions = self.counts + other.counts, self.has_fractions | other.has_fractions
        return ClassStatistics(counts, weights, means, squares, precision, has_fractions)

    def merging_factor(self, other: "ClassStatistics") -> Array:
        """Returns F such that the merged within-class sum of d d' is the two sums plus F F'."""
        shared = (self.weights > 0) & (other.weights > 0)
        mine, theirs = self.weights[shared], other.weights[shared]
        differences = other.means[shared] - self.means[shared]
        return differences.T * np.sqrt(mine / (mine + theirs) * theirs)

    def placed(self, places: Array, n_classes: int) -> "ClassStatistics":
        """Returns the same statistics among more classes, of which ours are at `places`."""
        counts, weights = (padded(each, places, n_classes) for each in (self.counts, self.weights))
        means = padded(self.means, places, n_classes)
        return replace(self, counts=counts, weights=weights, means=means)

    def among_classes(self, kept: Array) -> "ClassStatistics":
        """Returns the statistics of the marked classes, which are all that have rows."""
        return replace(
            self, counts=self.counts[kept], weights=self.weights[kept], means=self.means[kept]
        )

    def _near(self, offsets: Array) -> bool:
        """Tells whether all offsets are within `MAX_CANCELLATION` standard deviations."""
        reach = MAX_CANCELLATION * np.sqrt(self.within_variances)
        offsets = offsets if self.weights.all() else offsets[self.weights > 0]
        farthest = np.maximum(offsets.max(axis=0, initial=0), -offsets.min(axis=0, initial=0))
        return bool((farthest <= reach).all())

    def _without_rounding(self, variances: Array) -> Array:
        """Returns the variances, with zero for those that rounding the mean could explain."""
        variances = np.maximum(variances, 0)
        variances[np.sqrt(variances) <= EPS * np.abs(self.mean)] = 0
        return variances


def padded(values: Array, places: Array, n_classes: int) -> Array:
    """Returns a row for each class: `values` at the sorted indices or mask `places`, else zeros."""
    if len(values) == n_classes:
        return values
    whole = np.zeros((n_classes, *values.shape[1:]), values.dtype)
    whole[places] = values
    return whole
