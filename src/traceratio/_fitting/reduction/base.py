"""What a reduction is: the step from the rows to small matrices, after which all fits are alike.

There are two kinds. `gram.py` forms the smaller Gram matrix, and `krylov.py` needs only products.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._api.result import Result
from ..._data import Rows
from ..._data.rows import Fold
from ..._linalg import WIDE_VARIANCE_RATIO, Array
from ..._operators.within import WithinScatter
from ..._problem.options import Options
from ..._problem.problem import Criterion


@dataclass(frozen=True, eq=False)
class ReducedScatter:
    """S_W, the class means and the target, in a few orthonormal coordinates.

    For Fisher's criterion, which is the same in any units, the coordinates are orthonormal in
    units that make the target a multiple of I. So it is a matrix only for the trace ratio.
    """

    within: Array
    means: Array
    """The class means less the overall mean, a class a row."""
    class_weights: Array
    target: float | Array

    @property
    def size(self) -> int:
        return len(self.within)

    @property
    def shares(self) -> Array:
        """Each class's share of the total weight."""
        return self.class_weights / self.class_weights.sum()

    @property
    def between_factor(self) -> Array:
        """The H for which S_B = H H'."""
        return self.means.T * np.sqrt(self.shares)

    def graded_order(self) -> Array | None:
        """Returns the coordinates by falling variance if the variances differ widely, else None.

        Small eigenvalues of such a graded matrix are computed accurately only in that order.
        """
        variances = self.within.diagonal()
        totals = variances + np.einsum("cj,cj->j", self.means, self.means) / len(self.means)
        is_graded = variances.max() > WIDE_VARIANCE_RATIO * totals.min()
        return np.argsort(-variances, kind="stable") if is_graded else None


class Split(NamedTuple):
    """Some held-out rows, and the rows to train on."""

    held_out: Fold | Array
    """A stratified fold, which trains on all the other rows, or sorted indices."""
    unused: Array | None = None
    """With indices, those of all the rows that are not for training."""
    groups: Array | None = None
    """With indices, the group of each held-out row, if the user gave groups."""
    n_rows: int = 0
    """With indices, the number of all rows."""

    def mask(self, indices: Array) -> Array:
        """Returns the mask over all the rows that is true at these indices."""
        mask = np.zeros(self.n_rows, bool)
        mask[indices] = True
        return mask

    def of(self, rows: Rows) -> tuple[Rows, Rows]:
        """Returns the training rows and the held-out rows."""
        if isinstance(self.held_out, Fold):
            return rows.split(self.held_out)
        assert self.unused is not None
        return rows.subset(~self.mask(self.unused)), rows.subset(self.mask(self.held_out))


class ReducedSplit(NamedTuple):
    """The training rows' scatter, and the held-out rows less the training mean."""

    training: ReducedScatter
    rows: Array
    codes: Array
    weights: Array
    least_shrinkage: float = 0.0
    """Below this, the coordinates may not hold the ridge regression's solution."""


@dataclass(frozen=True)
class Components:
    """A solution V = `result.vectors`, with V'BV in its parts from S_W and from the target."""

    result: Result
    within_part: Array
    target_part: Array
    is_unique: bool
    has_null_directions: bool = False

    def leading(self, k: int) -> "Components":
        """Returns the first k of Fisher's components, which are nested."""
        values = self.result.eigenvalues
        if len(values) <= k:
            return self
        result = replace(
            self.result,
            vectors=self.result.vectors[:, :k].copy(order="F"),
            eigenvalues=values[:k],
            eigengap=float(values[k - 1] - values[k]),
        )
        parts = self.within_part[:k, :k], self.target_part[:k, :k]
        return Components(result, *parts, self.is_unique, self.has_null_directions)


class Reduction(ABC):
    """A training set, restricted to the directions in which it varies."""

    within: WithinScatter
    criterion: Criterion
    max_components: int
    """The number of those directions, or a bound on it."""

    @property
    def is_fisher(self) -> bool:
        return self.criterion == "fisher"

    @abstractmethod
    def components(self, shrinkage: float, k: int, options: Options) -> Components:
        """Solves for up to k components, as weights for the columns of X."""

    @abstractmethod
    def split(self, split: Split, shrinkages: Array) -> ReducedSplit | None:
        """Returns the split in reduced coordinates that serve these falling shrinkages.

        Returns None if there are no held-out rows or no training rows. A Krylov reduction also does
        if the training rows are constant or all of one class.
        """

    @abstractmethod
    def least_variance(self) -> float:
        """Estimates the least positive variance of any direction within the classes."""

    @abstractmethod
    def squared_norm(self) -> float:
        """Estimates the sum of the squares of S_W, in units in which the target is I."""

    def resolves(self, shrinkages: Array) -> Array:
        """Marks the shrinkages that stand clear of rounding errors."""
        return shrinkages > 0
