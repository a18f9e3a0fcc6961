"""The interface of the matrices behind operators, and the explicit one."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .. import _threads
from .._caching import cached_property
from .._core.linalg import mirror_lower, symmetric_matvec
from .._linalg import EPS, Array
from .._planning.outline import CoreOutline
from .._planning.prices import FORMING_WIDTH
from .._resources import require_matrix


class Unshifted(ABC):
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
    def formed(self) -> "DenseMatrix":
        """Kept for later solves, which nonetheless choose their route as if it were not."""
        require_matrix(self.size)
        return self._wrap_formed(self.form())

    @cached_property
    def in_float32(self) -> "DenseMatrix":
        """`formed`, or a cheaper one with errors of single precision relative to its diagonal."""
        return self.formed

    def _wrap_formed(self, matrix: Array) -> "DenseMatrix":
        mirror_lower(matrix)
        return DenseMatrix(matrix, self.semidefinite, self.max_rank(), self.precision)


class DenseMatrix(Unshifted):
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
    def formed(self) -> "DenseMatrix":
        return self


class Operator(LinearOperator):
    """The symmetric matrix scale * core + diag(shift) + factor factor'. Any part may be absent.

    `scale` and `shift` are not negative. `factor_rank` bounds the rank of the factor.
    """

    def __init__(
        self,
        core: Unshifted | None = None,
        scale: float = 1.0,
        shift: float | Array = 0.0,
        factor: Array | None = None,
        factor_rank: int = 0,
    ) -> None:
        if core is not None:
            self.size = core.size
        elif factor is not None:
            self.size = len(factor)
        super().__init__(np.float64, (self.size, self.size))
        self.core, self.scale, self.shift = core, scale, shift
        self.factor, self.factor_rank = factor, factor_rank
        self.floor = float(shift.min() if isinstance(shift, np.ndarray) else shift)
        """A lower bound on the eigenvalues, if the core is semidefinite."""
        self.is_shifted = bool(shift.any() if isinstance(shift, np.ndarray) else shift)

    @property
    def semidefinite(self) -> bool:
        return self.core is None or self.core.semidefinite

    @property
    def opaque(self) -> bool:
        return self.core is not None and self.core.opaque

    @property
    def is_low_rank(self) -> bool:
        return self.core is None and not self.is_shifted

    @property
    def is_explicit(self) -> bool:
        return self.core is None or isinstance(self.core, DenseMatrix)

    @property
    def precision(self) -> float:
        return EPS if self.core is None else self.core.precision

    def apply(self, block: Array) -> Array:
        result = None
        if self.core is not None:
            result = self.core.apply(block)
            if self.scale != 1:
                result *= self.scale
        if self.factor is not None:
            term = _threads.matmul(self.factor, _threads.matmul(self.factor.T, block))
            result = term if result is None else np.add(result, term, out=result)
        assert result is not None
        if self.is_shifted:
            result += (self.shift * block.T).T
        return result

    def max_rank(self) -> int:
        shifted = np.count_nonzero(np.broadcast_to(self.shift, self.size)) if self.is_shifted else 0
        core = 0 if self.core is None else self.core.max_rank()
        return min(self.size, core + self.factor_rank + int(shifted))

    def diagonal(self) -> Array | None:
        core = np.zeros(self.size) if self.core is None else self.core.diagonal()
        if core is None:
            return None
        low_rank = 0 if self.factor is None else np.einsum("jc,jc->j", self.factor, self.factor)
        return self.scale * core + self.shift + low_rank

    def formed(self) -> "Operator":
        """The same operator with an explicit core."""
        if self.core is None or self.is_explicit:
            return self
        return Operator(self.core.formed, self.scale, self.shift, self.factor, self.factor_rank)

    def matrix(self, writable: bool = False) -> Array:
        """The whole matrix in column-major order; unless `writable`, maybe the user's own."""
        if self.core is None:
            matrix = np.zeros(self.shape, order="F")
        elif writable or self.scale != 1 or self.is_shifted or self.factor is not None:
            matrix = self.scale * self.core.formed.matrix
        else:
            return self.core.formed.matrix
        if self.factor is not None:
            matrix += _threads.matmul(self.factor, self.factor.T)
        matrix.T.flat[:: self.size + 1] += self.shift
        return matrix

    def _matmat(self, block: Any) -> Array:
        block = np.asarray(block.toarray() if hasattr(block, "toarray") else block)
        if np.iscomplexobj(block):
            return self._matmat(block.real) + 1j * self._matmat(block.imag)
        if block.shape[1] == 0:
            return np.zeros(block.shape)
        with _threads.own_pool():
            return self.apply(block.astype(np.float64, copy=False))

    def _adjoint(self) -> "Operator":
        return self

    _transpose = _adjoint
