"""The interface between the data and everything above it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._core.folds import every_nth
from .._typing import Array
from .implicit import ImplicitRows
from .statistics import ClassStatistics
from .storage import Storage


@dataclass(frozen=True)
class Fold:
    """A stratified share of the rows that does not depend on how they are stored.

    A row is held out if its class is `eligible` and its rank in its class, plus that class's
    `start`, is a multiple of that class's `period`.
    """

    period: Array
    start: Array
    eligible: Array

    def holds(self, codes: Array) -> Array:
        """Which of the rows with these codes, in order."""
        return every_nth(codes, np.where(self.eligible, -self.start % self.period, -1), self.period)


class Rows(ABC):
    """Weighted, labelled rows. Below, d is a row less its class's mean in `about`.

    Callers are inside `_threads.own_pool()`.
    """

    n_features: int
    n_classes: int
    may_be_copied = False
    """Whether it offers `sample`."""

    @property
    @abstractmethod
    def storage(self) -> Storage:
        """Their sizes."""

    @abstractmethod
    def statistics(self) -> ClassStatistics:
        """Class means and variances."""

    @abstractmethod
    def product(self, block: Array, about: ClassStatistics) -> Array:
        """The weighted sum of d d' block."""

    @abstractmethod
    def gram(self, about: ClassStatistics) -> Array:
        """The weighted sum of d d', in column-major order."""

    @abstractmethod
    def fourth_moment(self, scale: Array, about: ClassStatistics) -> float:
        """The weighted sum of t_i t_j over i != j, with t = scale * d**2."""

    @abstractmethod
    def fourth_powers(self, scale: Array, centre: Array) -> float:
        """The sum over the rows with weight of (scale' (x - centre)**2)**2."""

    @abstractmethod
    def weighted_by_class(self, weights: Array) -> "Rows":
        """The same rows, each with its class's weight in place of its own. It is not a copy."""

    @abstractmethod
    def split(self, fold: Fold) -> tuple["Rows", "Rows"]:
        """The rows outside the fold and those in it. Neither is a copy."""

    @abstractmethod
    def projected(self, block: Array, centre: Array) -> tuple[Array, Array, Array]:
        """(x - centre)' block for each row with weight, with the rows' codes and weights."""

    @abstractmethod
    def centred(self, about: ClassStatistics) -> tuple[Array, Array, Array]:
        """A dense copy of d for each row with weight, with the rows' codes and weights."""

    def centred_in(
        self, units: Array, about: ClassStatistics
    ) -> tuple[Array | ImplicitRows, Array, Array]:
        """`centred`, with each column multiplied by its unit. Sparse rows stay sparse."""
        rows, codes, weights = self.centred(about)
        return rows if (units == 1).all() else np.multiply(rows, units, out=rows), codes, weights

    def rough_gram(self, about: ClassStatistics) -> Array:
        """`gram`, perhaps with errors of single precision relative to its diagonal."""
        return self.gram(about)

    def sample(self, count: int, draw: int, about: ClassStatistics) -> Array:
        """Up to `count` rows Y with Y'Y near S_W. Different draws share no row."""
        raise NotImplementedError
