"""The interface of the matrices behind operators, and the explicit one."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .. import _threads
from .._core.linalg import mirror_lower, symmetric_matvec
from .._planning.memory import require_matrix
from .._planning.outline import CoreOutline
from .._planning.prices import FORMING_WIDTH
from .._typing import EPS, Array


class Core(ABC):
    """A symmetric matrix in whatever form. Only `apply` and `outline` are required."""

    size: int
    semidefinite = False
    """Known to be positive semidefinite."""
    opaque = False
    """The user's own code, trusted neither to be symmetric nor to be exact."""
    precision = EPS

    @abstractmethod
    def apply(self, block: Array) -> Array:
        """The product, as a new array."""

    @abstractmethod
    def outline(self) -> CoreOutline:
        """Its sizes, from which the work on it is priced."""

    def max_rank(self) -> int:
        return self.size

    def diagonal(self) -> Array | None:
        return None

    def n_rows(self) -> int:
        """The number of rows of a Y with Y'Y equal to the matrix; 0 unless it offers `sample`."""
        return 0

    def sample(self, count: int, draw: int = 0) -> Array:
        """Some of those rows, scaled to stand for all. Different draws share no row."""
        raise NotImplementedError

    @cached_property
    def correlation(self) -> float | None:
        """How many features, in effect, move with each one: 1 if none do. None if unknown.

        It is the mean squared norm of the correlation matrix's rows, from pairs of sampled rows.
        """
        diagonal = self.diagonal() if self.n_rows() > 1 else None
        if diagonal is None:
            return None
        rows = self.sample(64) / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
        overlaps = _threads.matmul(rows, rows.T)
        np.fill_diagonal(overlaps, 0)
        return max(1.0, float(np.square(overlaps).sum() / max(np.count_nonzero(diagonal), 1)))

    def form(self) -> Array:
        """The matrix, in column-major order."""
        matrix = np.empty((self.size, self.size), order="F")
        for first in range(0, self.size, FORMING_WIDTH):
            width = min(FORMING_WIDTH, self.size - first)
            matrix[:, first : first + width] = self.apply(np.eye(self.size, width, -first))
        return matrix

    @cached_property
    def formed(self) -> "MatrixCore":
        """Kept for later solves, which nonetheless choose their route as if it were not."""
        require_matrix(self.size)
        return self._wrap_formed(self.form())

    @cached_property
    def rough(self) -> "MatrixCore":
        """`formed`, or a cheaper one with errors of single precision relative to its diagonal."""
        return self.formed

    def _wrap_formed(self, matrix: Array) -> "MatrixCore":
        mirror_lower(matrix)
        return MatrixCore(matrix, self.semidefinite, self.max_rank(), self.precision)


class MatrixCore(Core):
    """An exactly symmetric float64 array."""

    def __init__(
        self,
        matrix: Array,
        semidefinite: bool = False,
        max_rank: int | None = None,
        precision: float = EPS,
    ) -> None:
        self.matrix = matrix.T if matrix.flags.c_contiguous else matrix
        self.size, self.semidefinite, self.precision = len(matrix), semidefinite, precision
        self._max_rank = self.size if max_rank is None else max_rank

    def apply(self, block: Array) -> Array:
        if block.shape[1] == 1 and (self.size < 2000 or _threads.count() <= 2):
            return symmetric_matvec(self.matrix, np.ascontiguousarray(block[:, 0]))
        return _threads.matmul(self.matrix.T, block)

    def outline(self) -> CoreOutline:
        return CoreOutline("matrix", self.size)

    def max_rank(self) -> int:
        return self._max_rank

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    @property
    def formed(self) -> "MatrixCore":
        return self
