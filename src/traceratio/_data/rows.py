"""The interface between the data and everything above it."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from .._core.linalg import mirror_lower
from .._core.products.sweeps import census, every_nth
from .._linalg import EPS, Array
from .._runtime import threads
from .._runtime.caching import cached_property
from .._runtime.resources import CACHED_BYTES
from .statistics import ClassStatistics

# Up to this size, each thread may sum a Gram matrix of its own; above it, there is only one.
_PRIVATE_GRAM_BYTES = 1 << 25


class Storage(NamedTuple):
    """How the rows are stored, and their sizes."""

    kind: Literal["dense", "sparse", "blocks"]
    n_rows: int
    n_columns: int
    n_entries: int
    n_blocks: int = 1
    is_bytes: bool = False
    """Whether the entries are 8-bit integers, whose Gram matrix has an exact kernel of its own."""


@dataclass(frozen=True)
class Fold:
    """A stratified share of the rows that does not depend on how they are stored.

    A row is in the fold if its class is `eligible`, and its rank in its class plus that class's
    `start` is a multiple of that class's `period`.
    """

    period: Array
    start: Array
    eligible: Array

    def holds(self, codes: Array) -> Array:
        """Marks which of the rows with these codes, in order, are in the fold."""
        return every_nth(codes, np.where(self.eligible, -self.start % self.period, -1), self.period)


class Rows(ABC):
    """Weighted, labelled rows. Below, d is a row less its class's mean in `statistics`.

    Callers are inside `threads.own_pool()`. No method changes or copies X unless it says so.
    """

    n_features: int
    n_classes: int
    may_be_copied = False
    """Whether it offers `sample`."""
    has_fixed_order = True
    """Whether every pass meets the rows in the same order, as `subset` needs."""

    @property
    @abstractmethod
    def storage(self) -> Storage:
        """How the rows are stored."""

    @abstractmethod
    def labels(self) -> tuple[Array, Array]:
        """Returns the class code and the weight of every row, including those of weight zero."""

    @abstractmethod
    def statistics(self) -> ClassStatistics:
        """Returns the class means and the variances."""

    @abstractmethod
    def product(self, block: Array, statistics: ClassStatistics) -> Array:
        """Returns the weighted sum of d d' block."""

    @abstractmethod
    def gram(self, statistics: ClassStatistics) -> Array:
        """Returns the weighted sum of d d', in column-major order."""

    @abstractmethod
    def power_sums(self, scale: Array, by_class: bool, statistics: ClassStatistics) -> Array:
        """Returns the weighted sums of the powers 2, 3 and 4 of scale * d, column by column.

        The result's shape is (g, 3, p) if `by_class`, and otherwise (1, 3, p).
        """

    @abstractmethod
    def fourth_moment(self, scale: Array, statistics: ClassStatistics) -> float:
        """Returns the weighted sum of t_i t_j over i != j, with t = scale * d**2."""

    @abstractmethod
    def fourth_powers(self, scale: Array, centre: Array) -> float:
        """Returns the unweighted sum of (scale' (x - centre)**2)**2 over the rows with weight."""

    @abstractmethod
    def weighted_by_class(self, weights: Array) -> "Rows":
        """Returns the same rows, each with its class's weight in place of its own."""

    @abstractmethod
    def among_classes(self, kept: Array) -> "Rows":
        """Returns the same rows, coded among the classes `kept`. The others must have no weight."""

    @abstractmethod
    def subset(self, mask: Array) -> "Rows":
        """Returns the same rows, with weight zero for those that the mask does not mark."""

    @abstractmethod
    def split(self, fold: Fold) -> tuple["Rows", "Rows"]:
        """Returns the rows outside the fold, and those in it."""

    @abstractmethod
    def projected(self, block: Array, centre: Array) -> tuple[Array, Array, Array]:
        """Returns (x - centre)' block for each row with weight, with their codes and weights."""

    @abstractmethod
    def centred(self, statistics: ClassStatistics) -> tuple[Array, Array, Array]:
        """Returns a dense copy of d for each row with weight, with their codes and weights."""

    def centred_in(self, units: Array, statistics: ClassStatistics) -> tuple[Any, Array, Array]:
        """Returns `centred` with each column multiplied by its unit. Sparse rows stay sparse."""
        rows, codes, weights = self.centred(statistics)
        return rows if (units == 1).all() else np.multiply(rows, units, out=rows), codes, weights

    def float32_gram(self, statistics: ClassStatistics) -> Array:
        """Returns `gram`, perhaps with errors of float32 relative to its diagonal."""
        return self.gram(statistics)

    def sample(self, count: int, draw: int, statistics: ClassStatistics) -> Array:
        """Returns Y, a sample of up to `count` of the d, scaled so that Y'Y estimates S_W.

        Different values of `draw` share no row, unless `count` is at least the number of rows with
        weight. Then every draw holds all of them, and Y'Y is S_W.
        """
        raise NotImplementedError


@dataclass(eq=False)
class LocalRows(Rows):
    """Rows in this process's memory, or mapped into it."""

    X: Any
    codes: Array
    weights: Array | None
    n_classes: int
    precision: float | Array = EPS

    def __post_init__(self) -> None:
        self.n_features = self.X.shape[1]

    @abstractmethod
    def scores(self, block: Array, centre: Array) -> Array:
        """Returns (x - centre)' block for each row with weight."""

    @abstractmethod
    def combination(self, scores: Array, centre: Array) -> Array:
        """Applies the transpose of `scores`."""

    def recentred(self, statistics: ClassStatistics) -> tuple["LocalRows", Array]:
        """For rows of one class, returns rows and a centre whose `scores` avoid cancellation."""
        return self, statistics.mean

    @cached_property
    def active(self) -> Array:
        """The indices of the rows with weight."""
        if self.weights is None:
            return np.arange(len(self.codes), dtype=np.intp)
        return np.flatnonzero(self.weights)

    @property
    def has_fractions(self) -> bool:
        """Whether some weight is not a whole number, so that the weights cannot be counts."""
        return self.weights is not None and bool((self.weights % 1).any())

    def labels(self) -> tuple[Array, Array]:
        return self.codes, np.ones(len(self.codes)) if self.weights is None else self.weights

    def class_sizes(self) -> tuple[Array, Array]:
        """Returns each class's number of rows with weight, and their total weight."""
        return census(self.codes, self.weights, self.n_classes)[:2]

    def fourth_powers(self, scale: Array, centre: Array) -> float:
        # Two slabs of doubles, each with its centred copy, must fit in the cache.
        total, step = 0.0, CACHED_BYTES // (4 * 8 * self.n_features) + 1
        for first in range(0, len(self.active), step):
            slab = self.X[self.active[first : first + step]]
            slab = (slab if isinstance(slab, np.ndarray) else slab.toarray()) - centre
            total += np.square(np.square(slab, out=slab) @ scale).sum()
        return total

    def weighted_by_class(self, weights: Array) -> Self:
        return dataclasses.replace(self, weights=weights[self.codes])

    def among_classes(self, kept: Array) -> Self:
        places = (kept.cumsum(dtype=np.intp) - 1).clip(0)
        return dataclasses.replace(self, codes=places[self.codes], n_classes=int(kept.sum()))

    def subset(self, mask: Array) -> Self:
        return dataclasses.replace(self, weights=self.labels()[1] * mask)

    def split(self, fold: Fold) -> tuple[Self, Self]:
        held_out = np.zeros(len(self.codes), bool)
        held_out[self.active] = fold.holds(self.codes[self.active])
        return self.subset(~held_out), self.subset(held_out)

    def projected(self, block: Array, centre: Array) -> tuple[Array, Array, Array]:
        return self.scores(block, centre), *self._active_labels()

    def _active_labels(self) -> tuple[Array, Array]:
        """Returns copies of the codes and the weights of the rows with weight."""
        if self.weights is None:
            return self.codes.copy(), np.ones(len(self.codes))
        return self.codes[self.active], self.weights[self.active]

    def _symmetric_gram(self, lower_triangle: Callable[[int], Array]) -> Array:
        """Returns the symmetric matrix whose lower half `lower_triangle` sums.

        That function's argument is the number of p x p partial sums that it may hold at once.
        """
        is_small = 8 * self.n_features**2 <= _PRIVATE_GRAM_BYTES
        gram = lower_triangle(threads.count() if is_small else 1)
        mirror_lower(gram)
        return gram
