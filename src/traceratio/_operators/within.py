"""S_W and S_B of labelled rows, before any regularisation."""

from typing import Any, Literal

import numpy as np

from .. import _threads
from .._data import ClassStatistics, Rows
from .._planning.outline import CoreOutline
from .._typing import Array
from .base import Operator
from .cores import Core, MatrixCore

Precompute = bool | Literal["auto"]


class WithinCore(Core):
    """S_W of some rows. Without `rows`, it must be given as `matrix`."""

    semidefinite = True

    def __init__(
        self,
        statistics: ClassStatistics,
        rows: Rows | None,
        may_form: bool = True,
        matrix: Array | None = None,
    ) -> None:
        self.statistics, self.rows, self.may_form = statistics, rows, may_form
        self.size = len(statistics.squares)
        self.is_settled = False
        """Whether products use the formed matrix."""
        if matrix is not None:
            self.settle(matrix)

    @classmethod
    def of(cls, rows: Rows, precompute: Precompute) -> "WithinCore":
        statistics = rows.statistics()
        statistics.require_in_range()
        core = cls(statistics, rows, bool(precompute))
        if precompute and precompute != "auto":
            core.settle()
        return core

    def settle(self, matrix: Array | None = None) -> None:
        """From now on, multiplies by S_W itself, which is formed unless it is given."""
        self.formed = self.formed if matrix is None else self._wrap_formed(matrix)
        self.is_settled = True

    @property
    def is_formed(self) -> bool:
        return "formed" in vars(self)

    def simplest(self) -> "WithinCore | MatrixCore":
        return self.formed if self.is_settled else self

    def apply(self, block: Array) -> Array:
        if self.rows is None or self.is_settled:
            return self.formed.apply(block)
        product = self.rows.product(block, self.statistics)
        return np.divide(product, self.statistics.total_weight, order="F")

    def outline(self) -> CoreOutline:
        if self.rows is None or self.is_settled:
            return self.formed.outline()
        return CoreOutline("rows", self.size, self.rows.storage, may_form=self.may_form)

    def max_rank(self) -> int:
        counts = self.statistics.counts
        return min(int(counts.sum() - np.count_nonzero(counts)), self.size)

    def diagonal(self) -> Array:
        return self.statistics.within_variances

    def sample(self, count: int, draw: int = 0) -> Array:
        assert self.rows is not None
        return self.rows.sample(count, draw, self.statistics)

    def n_rows(self) -> int:
        copyable = self.rows is not None and self.rows.may_be_copied
        return int(self.statistics.counts.sum()) if copyable else 0

    def form(self) -> Array:
        assert self.rows is not None
        matrix = self.rows.gram(self.statistics)
        matrix /= self.statistics.total_weight
        return matrix

    def fourth_moment(self, scale: Array) -> float | None:
        """The mean of (scale . d**2)**2 over the centred rows d, if they are at hand."""
        if self.rows is None:
            return None
        return self.rows.fourth_moment(scale, self.statistics) / self.statistics.total_weight

    def merged_matrix(self, other: "WithinCore") -> Array:
        """S_W of both sets of rows together."""
        mine, theirs = self.statistics, other.statistics
        factor = mine.merging_factor(theirs)
        matrix = _threads.matmul(factor, factor.T)
        matrix += mine.total_weight * self.formed.matrix
        matrix += theirs.total_weight * other.formed.matrix
        matrix /= mine.total_weight + theirs.total_weight
        return matrix


def between_operator(statistics: ClassStatistics) -> Operator:
    factor = statistics.between_factor
    size, n_classes = factor.shape
    rank = int(np.count_nonzero(statistics.weights)) - 1
    if n_classes > 2 * size:
        factor = np.transpose(np.linalg.qr(factor.T, mode="r"))
    return Operator(factor=factor, factor_rank=min(rank, size))


def check_precompute(precompute: Any) -> None:
    if not (isinstance(precompute, bool | np.bool_) or precompute == "auto"):
        raise ValueError(f"precompute must be True, False or 'auto', not {precompute!r}.")
