"""The target T toward which an estimator shrinks: B = (1 - s) S_W + s T, with T diagonal."""

from typing import NamedTuple

import numpy as np

from .._data import ClassStatistics
from .._linalg import Array, standardising_units
from .._operators.shrinkage import LEAST_SHRINKAGE, diagonal_target
from .._operators.within import WithinScatter
from .._runtime.caching import cached_property
from .._runtime.warn import warn_user

GAUSSIAN_KURTOSIS = 3
# The shrinkage swamps a column if it adds more than this multiple of the column's variance.
_LOST_COLUMN = 100
# By chance, a share of about classes / rows of a column's variance lies between the classes.
# The share is seldom more than this multiple of that ratio.
_CHANCE_MARGIN = 3


class Target(NamedTuple):
    """A target, by its name in `shrinkage_target_` and by its diagonal."""

    name: str
    values: float | Array

    @property
    def is_flat(self) -> bool:
        """Whether it is a multiple of the identity."""
        return self.name == "identity"


class Targets:
    """The targets of one data set.

    `n_features` also counts any empty columns that the fit has dropped. `moments` are each class's
    central sums of powers 2 to 4, which stand in for the rows if `within` has none. With
    `keeps_moments`, the kurtosis target stores them in `self.moments` for `partial_fit`.
    """

    def __init__(
        self,
        within: WithinScatter,
        n_features: int,
        moments: Array | None = None,
        keeps_moments: bool = False,
    ) -> None:
        self.rows, self.statistics, self.n_features = within.rows, within.statistics, n_features
        self.moments, self._keeps_moments = moments, keeps_moments

    def named(self, name: str) -> Target:
        """Returns the target "identity", "diagonal" or "kurtosis".

        "kurtosis" falls back to "diagonal" if there are neither rows nor moments.
        """
        statistics = self.statistics
        if name == "identity":
            total = statistics.within_variances.sum() or statistics.total_variances.sum()
            return Target(name, float(total) / self.n_features)
        if self.rows is None and self.moments is None:  # an older format has only the variances
            name = "diagonal"
        # A column may be constant within a few rows by chance, so `fit` allows for one other row.
        share = 1 / (1 + statistics.n_cases - statistics.n_classes)
        values = diagonal_target(statistics, LEAST_SHRINKAGE if self.rows is None else share)
        return Target(name, values * self._tail_factors(values) if name == "kurtosis" else values)

    def _tail_factors(self, variances: Array) -> Array:
        """Returns each column's sqrt(max(1, kurtosis / 3)), scaled to a harmonic mean of one.

        With the variances alone as the target, the rarest columns weigh the most. A factor of
        kurtosis / 3 would weigh all indicator columns alike. Its square root lies between the two,
        as inverse document frequency does.
        """
        statistics, n_rows = self.statistics, self.statistics.n_cases
        varies, offsets = statistics.within_variances > 0, statistics.offsets
        squared_offsets = np.maximum(offsets.max(axis=0), -offsets.min(axis=0)) ** 2
        between = np.where(statistics.total_variances > 0, statistics.total_variances, np.inf)
        kurtosis = np.where(varies, self._kurtosis, squared_offsets / between)
        # A word that a tiny class always uses hardly varies within it. So a column that rests on
        # a few rows gets a pseudo-count of a row as far out as its farthest class mean.
        rarity = (kurtosis - GAUSSIAN_KURTOSIS).clip(0) / n_rows  # about 1 / the rows that use it
        pseudo_weight = rarity**2 / n_rows
        added = pseudo_weight * squared_offsets / variances  # relative to the column's variance
        kurtosis = self._kurtosis / (1 + added) + added / (1 + added) * squared_offsets / variances
        factors = np.sqrt(np.maximum(1, kurtosis / GAUSSIAN_KURTOSIS))
        return factors * np.mean(1 / factors[varies]) if varies.any() else factors

    @cached_property
    def _kurtosis(self) -> Array:
        """Each column's kurtosis about the class means, or zero where that is not finite.

        With `keeps_moments`, computing it from the rows also sets `self.moments`.
        """
        statistics, variances = self.statistics, self.statistics.within_variances
        with np.errstate(all="ignore"):
            if self.rows is None:
                assert self.moments is not None
                fourths = self.moments[:, 2].sum(axis=0) / variances / variances
            else:
                scale = standardising_units(variances)
                sums = self.rows.power_sums(scale, self._keeps_moments, statistics)
                fourths = sums[:, 2].sum(axis=0)
                if self._keeps_moments:
                    self.moments = np.multiply(sums, variances ** [[1], [1.5], [2]], out=sums)
        return np.where(np.isfinite(fourths), fourths / statistics.total_weight, 0)


def warn_if_units_differ(statistics: ClassStatistics, shift: float) -> None:
    """Warns if adding `shift` to every variance hides the columns that tell the classes apart.

    A column counts by the share of its variance that lies between the classes, beyond chance.
    """
    if shift <= _LOST_COLUMN * statistics.total_variances.min():
        return
    varies = statistics.total_variances > 0
    within, total = statistics.within_variances[varies], statistics.total_variances[varies]
    chance = _CHANCE_MARGIN * statistics.n_classes / statistics.n_cases
    information = (1 - within / total - chance).clip(0)
    if information[shift > _LOST_COLUMN * total].sum() > information.sum() / 2:
        warn_user(
            "A number for shrinkage shrinks toward the mean variance of all columns, which swamps "
            "the columns of small variance that best tell the classes apart. If the columns' "
            'units differ, pass shrinkage_target="diagonal". To keep this fit without the '
            'warning, pass shrinkage_target="identity".'
        )
