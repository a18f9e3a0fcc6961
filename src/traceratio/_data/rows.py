"""The sizes of some rows, from which `_planning` prices the work on them."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from .. import _threads
from .._caching import cached_property
from .._core.folds import every_nth
from .._core.linalg import mirror_lower
from .._core.sweeps import census
from .._linalg import EPS, Array
from .implicit import ImplicitRows
from .statistics import ClassStatistics


class Storage(NamedTuple):
    kind: Literal["dense", "sparse", "blocks"]
    n_rows: int
    n_columns: int
    n_entries: int
    n_blocks: int = 1
    is_bytes: bool = False
    """Whether the entries are 8-bit integers, whose Gram matrix is exact in single precision."""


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

    def float32_gram(self, about: ClassStatistics) -> Array:
        """`gram`, perhaps with errors of single precision relative to its diagonal."""
        return self.gram(about)

    def sample(self, count: int, draw: int, about: ClassStatistics) -> Array:
        """Up to `count` rows Y with Y'Y near S_W. Different draws share no row."""
        raise NotImplementedError


# Up to this size, each thread sums a Gram matrix of its own; above it, BLAS shares out one.
_PRIVATE_GRAM_BYTES = 1 << 25
# Entries that are copied at a time, few enough to stay in the cache.
_SLAB_ENTRIES = 1 << 15


@dataclass(eq=False)
class LocalRows(Rows):
    X: Any
    codes: Array
    weights: Array | None
    n_classes: int
    precision: float | Array = EPS

    def __post_init__(self) -> None:
        self.n_features = self.X.shape[1]

    @abstractmethod
    def scores(self, block: Array, centre: Array) -> Array:
        """(x - centre)' block for each row with weight."""

    @abstractmethod
    def combination(self, scores: Array, centre: Array) -> Array:
        """The transpose of `scores`."""

    def recentred(self, about: ClassStatistics) -> tuple["LocalRows", Array]:
        """Unlabelled rows and a centre on which `scores` and `combination` lose no digits."""
        return self, about.mean

    @cached_property
    def active(self) -> Array:
        """The rows with weight."""
        return np.arange(len(self.codes)) if self.weights is None else np.flatnonzero(self.weights)

    @property
    def has_fractions(self) -> bool:
        return self.weights is not None and bool((self.weights % 1).any())

    def class_sizes(self) -> tuple[Array, Array]:
        """Each class's number of rows with weight, and their total weight."""
        return census(self.codes, self.weights, self.n_classes)[:2]

    def fourth_powers(self, scale: Array, centre: Array) -> float:
        total, step = 0.0, _SLAB_ENTRIES // self.n_features + 1
        for first in range(0, len(self.active), step):
            slab = self.X[self.active[first : first + step]]
            slab = (slab if isinstance(slab, np.ndarray) else slab.toarray()) - centre
            total += np.square(np.square(slab, out=slab) @ scale).sum()
        return total

    def weighted_by_class(self, weights: Array) -> Self:
        return dataclasses.replace(self, weights=weights[self.codes])

    def split(self, fold: Fold) -> tuple[Self, Self]:
        held_out = np.zeros(len(self.codes))
        held_out[self.active] = fold.holds(self.codes[self.active])
        weights = 1.0 if self.weights is None else self.weights
        return (
            dataclasses.replace(self, weights=weights * (1 - held_out)),
            dataclasses.replace(self, weights=weights * held_out),
        )

    def projected(self, block: Array, centre: Array) -> tuple[Array, Array, Array]:
        return self.scores(block, centre), *self._active_labels()

    def _active_labels(self) -> tuple[Array, Array]:
        if self.weights is None:
            return self.codes.copy(), np.ones(len(self.codes))
        return self.codes[self.active], self.weights[self.active]

    def _symmetric_gram(self, lower_triangle: Callable[[int], Array]) -> Array:
        if 8 * self.n_features**2 <= _PRIVATE_GRAM_BYTES:
            gram = lower_triangle(_threads.count())
        else:
            with _threads.blas_pool(self.n_features):
                gram = lower_triangle(1)
        mirror_lower(gram)
        return gram
