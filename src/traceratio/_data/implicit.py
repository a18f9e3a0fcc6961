"""Centred sparse rows, kept sparse."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg import Array
from .._threads import matmul


@dataclass(frozen=True, eq=False)
class ImplicitRows:
    """The rows X - means[codes], for a CSR matrix X."""

    X: Any
    means: Array
    codes: Array

    def __len__(self) -> int:
        return len(self.codes)

    def toarray(self) -> Array:
        return self.X.toarray() - self.means[self.codes]

    def scores(self, block: Array) -> Array:
        return self.X @ block - matmul(self.means, block)[self.codes]

    def combination(self, scores: Array) -> Array:
        totals = np.zeros((len(self.means), scores.shape[1]))
        np.add.at(totals, self.codes, scores)
        return self.X.T @ scores - matmul(self.means.T, totals)

    def inner_products(self) -> Array:
        """Of every row with every other."""
        with_means = self.X @ self.means.T - matmul(self.means, self.means.T)[self.codes] / 2
        cross = with_means[:, self.codes]
        return (self.X @ self.X.T).toarray() - cross - cross.T
