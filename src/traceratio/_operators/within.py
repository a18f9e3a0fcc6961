"""S_W and S_B of labelled rows, before any regularisation."""

import copy
from typing import Any, Literal

import numpy as np

from .._caching import cached_property
from .._data import ClassStatistics, Rows
from .._linalg import Array
from .._planning.outline import CoreOutline
from .._resources import require_matrix
from .operator import DenseMatrix, Operator, Unshifted

Precompute = bool | Literal["auto"]


class WithinScatter(Unshifted):
    """S_W of some rows. Without `rows`, it must be given as `matrix`."""

    semidefinite = True
    has_float32 = False

    def __init__(
        self,
        statistics: ClassStatistics,
        rows: Rows | None,
        may_form: bool = True,
        matrix: Array | None = None,
    ) -> None:
        self.statistics, self.rows, self.may_form = statistics, rows, may_form
        self.size = len(statistics.squares)
        self.is_explicit = matrix is not None
        if matrix is not None:
            self.formed = DenseMatrix(matrix, True, self.max_rank())

    @classmethod
    def of(cls, rows: Rows, precompute: Precompute) -> "WithinScatter":
        statistics = rows.statistics()
        statistics.require_in_range()
        core = cls(statistics, rows, bool(precompute))
        if precompute and precompute != "auto":
            return cls(statistics, rows, matrix=core.formed.matrix)
        return core

    @property
    def is_formed(self) -> bool:
        return "formed" in vars(self)

    @cached_property
    def in_float32(self) -> DenseMatrix:
        if self.rows is None or self.is_explicit:
            return self.formed
        require_matrix(self.size)
        matrix = self.rows.float32_gram(self.statistics)
        matrix /= self.statistics.total_weight
        return DenseMatrix(matrix, True, self.max_rank())

    def with_float32(self) -> "WithinScatter":
        """A copy with which solves count on `rough` as already paid for."""
        core = copy.copy(self)
        core.in_float32, core.has_float32 = self.in_float32, True
        return core

    def simplest(self) -> "WithinScatter | DenseMatrix":
        return self.formed if self.is_explicit else self

    def apply(self, block: Array) -> Array:
        if self.rows is None or self.is_explicit:
            return self.formed.apply(block)
        product = self.rows.product(block, self.statistics)
        return np.divide(product, self.statistics.total_weight, order="F")

    def outline(self) -> CoreOutline:
        if self.rows is None or self.is_explicit:
            return self.formed.outline()
        return CoreOutline("rows", self.size, self.rows.storage, 0, self.may_form, self.has_float32)

    def max_rank(self) -> int:
        return min(self.statistics.n_rows - self.statistics.n_classes, self.size)

    def diagonal(self) -> Array:
        return self.statistics.within_variances

    def sample(self, count: int, draw: int = 0) -> Array:
        assert self.rows is not None
        return self.rows.sample(count, draw, self.statistics)

    def n_rows(self) -> int:
        copyable = self.rows is not None and self.rows.may_be_copied
        return self.statistics.n_rows if copyable else 0

    def form(self) -> Array:
        assert self.rows is not None
        matrix = self.rows.gram(self.statistics)
        matrix /= self.statistics.total_weight
        return matrix

    def fourth_moment(self, scale: Array) -> float | None:
        """The mean over the rows of what `Rows.fourth_moment` sums, if they are at hand."""
        if self.rows is None:
            return None
        return self.rows.fourth_moment(scale, self.statistics) / self.statistics.total_weight


def between_operator(statistics: ClassStatistics, columns: Array | None = None) -> Operator:
    """With zeros outside `columns`, a mask."""
    factor = statistics.between_factor
    if columns is not None and not columns.all():
        factor = factor * columns[:, None]
    size, n_classes = factor.shape
    rank = statistics.n_classes - 1
    if n_classes > 2 * size:
        factor = np.transpose(np.linalg.qr(factor.T, mode="r"))
    return Operator(factor=factor, factor_rank=min(rank, size))


def check_precompute(precompute: Any) -> None:
    if not (isinstance(precompute, bool | np.bool_) or precompute == "auto"):
        raise ValueError(f"precompute must be True, False or 'auto', not {precompute!r}.")
