"""Rows in this process's memory, or mapped into it."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .. import _threads
from .._core.linalg import mirror_lower
from .._core.sweeps import census
from .._typing import EPS, Array
from .rows import Fold, Rows
from .statistics import ClassStatistics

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
