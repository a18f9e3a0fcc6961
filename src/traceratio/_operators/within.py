"""S_W and S_B of labelled rows, before any regularisation."""

import math
from typing import Any, Literal

import numpy as np

from .._data import ClassStatistics, Rows
from .._data.rows import Storage
from .._data.sparse import SparseRows
from .._linalg import Array
from .._runtime.caching import cached_property
from .._runtime.resources import partial_grams_fit, require_matrix
from .definition import inputs_of, rows_from
from .operator import (
    BUILDERS,
    FLOAT32_SHARE,
    READ_FLOPS,
    SPARSE_SLOWDOWN,
    DenseMatrix,
    Operator,
    rows_flops,
)
from .ridge import ridge_solve
from .row_scatter import RowScatter

Precompute = bool | Literal["auto"]

# Scheduling one Dask block takes as long as this many flops.
_TASK_FLOPS = 3e8
# Up to this many columns, our float64 kernel for the Gram matrix is as fast as the float32 one.
_ALWAYS_FLOAT64 = 256


def is_wide(statistics: ClassStatistics) -> bool:
    """Whether there are no more rows than columns that vary, so that the rows cannot span them."""
    n_rows, n_columns = statistics.n_rows, len(statistics.squares)
    return n_rows <= n_columns and n_rows <= int(np.count_nonzero(statistics.total_variances))


def pass_flops(storage: Storage, width: int) -> float:
    """Returns the cost of S_W times `width` vectors, from the rows."""
    if storage.kind == "dense":
        return rows_flops(storage.n_entries, width)
    if storage.kind == "sparse":
        return SPARSE_SLOWDOWN * rows_flops(storage.n_entries + 8 * storage.n_columns, width)
    # Blocks may come from disk or be computed anew.
    fetching = 4 * READ_FLOPS * storage.n_entries + _TASK_FLOPS * storage.n_blocks
    return rows_flops(storage.n_entries, width) + fetching


def gram_flops(storage: Storage) -> float:
    """Returns the cost of forming S_W from the rows.

    For Dask blocks it is infinity if their partial p x p sums would not fit in memory.
    """
    size = storage.n_columns
    if storage.kind == "blocks" and not partial_grams_fit(size):
        return math.inf
    n_pairs, writing = storage.n_entries**2 / max(storage.n_rows, 1), 4 * READ_FLOPS * size**2
    if storage.kind == "sparse":  # each pair of entries reads and writes a scattered number
        return pass_flops(storage, 8) + SPARSE_SLOWDOWN * (2 * READ_FLOPS * n_pairs + writing)
    return pass_flops(storage, 4) + n_pairs + storage.n_blocks * writing


class WithinScatter(RowScatter):
    """S_W of some rows. Without `rows`, it must be given as `matrix`."""

    semidefinite = True
    is_compressed = False

    def __init__(
        self,
        statistics: ClassStatistics,
        rows: Rows | None,
        may_form: bool = True,
        matrix: Array | None = None,
    ) -> None:
        self.statistics, self.rows, self.may_form = statistics, rows, may_form
        self.size = len(statistics.squares)
        self.precision = float(np.max(statistics.precision))
        self.is_explicit = matrix is not None
        self.has_rows = rows is not None and matrix is None
        if matrix is not None:
            self.formed = DenseMatrix(matrix, True, self.max_rank())

    @classmethod
    def of(cls, rows: Rows, precompute: Precompute) -> "WithinScatter":
        """Returns S_W after one pass for the statistics, and formed if `precompute` is True."""
        statistics = rows.statistics()
        statistics.require_in_range()
        unshifted = cls(statistics, rows, bool(precompute))
        if precompute and precompute != "auto":
            return cls(statistics, rows, matrix=unshifted.formed.matrix)
        return unshifted

    @property
    def is_formed(self) -> bool:
        """Whether the float64 matrix exists already."""
        return "formed" in vars(self)

    @cached_property
    def in_float32(self) -> DenseMatrix:
        if self.rows is None or self.is_explicit:
            return self.formed
        require_matrix(self.size)
        matrix = self.rows.float32_gram(self.statistics)
        matrix /= self.statistics.total_weight
        return DenseMatrix(matrix, True, self.max_rank())

    def simplest(self) -> "WithinScatter | DenseMatrix":
        """Returns a `DenseMatrix` without the rows if S_W was given as `matrix`, and else self."""
        if not self.is_explicit:
            return self
        noise = self.rounding_variances()
        return DenseMatrix(self.formed.matrix, True, self.max_rank(), self.precision, noise)

    def apply(self, block: Array) -> Array:
        if self.rows is None or self.is_explicit:
            return self.formed.apply(block)
        product = self.rows.product(block, self.statistics)
        return np.divide(product, self.statistics.total_weight, order="F")

    def product_flops(self, width: int) -> float:
        if self.rows is None or self.is_explicit:
            return self.formed.product_flops(width)
        return pass_flops(self.rows.storage, width)

    def forming_flops(self) -> float:
        return 0 if self.rows is None or self.is_explicit else gram_flops(self.rows.storage)

    def float32_flops(self) -> float:
        if self.rows is None or self.is_explicit or not self.may_form:
            return math.inf
        storage = self.rows.storage
        if storage.kind == "sparse" or storage.is_bytes or self.size <= _ALWAYS_FLOAT64:
            return math.inf
        return gram_flops(storage) - (1 - FLOAT32_SHARE) * storage.n_entries * self.size

    def rounding_variances(self) -> Array:
        return self.statistics.rounding_variances

    def max_rank(self) -> int:
        return min(self.statistics.n_rows - self.statistics.n_classes, self.size)

    def diagonal(self) -> Array:
        return self.statistics.within_variances

    def sample(self, count: int, draw: int = 0) -> Array:
        assert self.rows is not None
        return self.rows.sample(count, draw, self.statistics)

    @property
    def solves_shifted(self) -> bool:
        """Whether `solve_shifted` and `compressed` are offered, as they are for sparse rows."""
        return self.has_rows and isinstance(self.rows, SparseRows)

    def solve_shifted(
        self,
        block: Array,
        added: Array | float,
        shifts: Array,
        tolerances: Array,
        max_steps: int,
        is_loose: bool,
    ) -> tuple[Array, Array]:
        """Solves (S_W + diag(added) + shifts[j] I) x = block[:, j] for each j, by an iteration.

        Returns the solutions, and the passes that each took to bring its residual's norm down to
        its tolerance. `is_loose` says that the tolerances are those of a preconditioner.
        """
        assert isinstance(self.rows, SparseRows)
        return ridge_solve(
            self.rows, self.statistics, block, added, shifts, tolerances, max_steps, is_loose
        )

    def compressed(self, units: Array, may_merge: bool) -> tuple["WithinScatter", Any]:
        """Returns M'S_W M, from fewer columns, and the M of `SparseRows.compressed`."""
        assert isinstance(self.rows, SparseRows)
        rows, basis = self.rows.compressed(units, may_merge)
        smaller = WithinScatter(rows.statistics(), rows, self.may_form)
        smaller.is_compressed = True
        return smaller, basis

    def n_rows(self) -> int:
        copyable = self.rows is not None and self.rows.may_be_copied
        return self.statistics.n_rows if copyable else 0

    def form(self) -> Array:
        assert self.rows is not None
        matrix = self.rows.gram(self.statistics)
        matrix /= self.statistics.total_weight
        return matrix

    def definition(self) -> dict[str, Any]:
        return {"kind": "within", "rows": inputs_of(self.rows), "may_form": self.may_form}

    def fourth_moment(self, scale: Array) -> float | None:
        """Returns `Rows.fourth_moment` divided by the total weight, or None if `rows` is None."""
        if self.rows is None:
            return None
        return self.rows.fourth_moment(scale, self.statistics) / self.statistics.total_weight


def _from_definition(rows: dict[str, Any], may_form: bool) -> WithinScatter:
    labelled = rows_from(**rows)
    return WithinScatter(labelled.statistics(), labelled, may_form)


BUILDERS["within"] = _from_definition


def between_operator(statistics: ClassStatistics, columns: Array | None = None) -> Operator:
    """Returns S_B, with zeros outside the mask `columns`."""
    factor = statistics.between_factor
    if columns is not None and not columns.all():
        factor = factor * columns[:, None]
    size, n_classes = factor.shape
    rank = statistics.n_classes - 1
    if n_classes > 2 * size:
        factor = np.transpose(np.linalg.qr(factor.T, mode="r"))
    return Operator(factor=factor, factor_rank=min(rank, size))


def check_precompute(precompute: Any) -> None:
    """Raises unless it is True, False or "auto"."""
    if not (isinstance(precompute, bool | np.bool_) or precompute == "auto"):
        raise ValueError(f"precompute must be True, False or 'auto', not {precompute!r}.")
