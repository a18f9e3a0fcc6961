"""The operators that solvers work with: a matrix in any form, a shift and a low-rank part.

Costs are given as the flops of a large matrix product that would take as long.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._core.linalg import mirror_lower, symmetric_matvec
from .._linalg import EPS, Array, standardising_units
from .._runtime import threads
from .._runtime.caching import cached_property
from .._runtime.resources import require_matrix

# Reading one number from memory takes as long as this many flops.
READ_FLOPS = 24
# An entry of a sparse matrix takes this many times as long as one of a dense matrix.
SPARSE_SLOWDOWN = 3
# Arithmetic in float32 takes this share of the time, conversion included.
FLOAT32_SHARE = 0.55
# A pass takes this many columns of the identity when a matrix is formed from products.
FORMING_WIDTH = 64
# Rows that are sampled to see how correlated the features are.
_CORRELATION_ROWS = 64
# Features count as uncorrelated if at most this many move with each one, itself included.
_UNCORRELATED = 1.3
# From this size, several threads multiply a vector faster than one that reads only a triangle.
_THREADED_MATVEC_SIZE = 2000


def matrix_flops(size: int, width: int) -> float:
    """Returns the cost of multiplying `width` vectors by a square array."""
    return size**2 * (READ_FLOPS + 2 * width)


def rows_flops(n_entries: int, width: int) -> float:
    """Returns the cost of X'(X V) for a dense X, whose 4 flops an entry take the time of 6."""
    return n_entries * (READ_FLOPS + 6 * width)


class SymmetricMatrix(ABC):
    """A symmetric matrix in whatever form, before regularisation. Only `apply` is required."""

    size: int
    semidefinite = False
    """Whether it is known to be positive semidefinite."""
    is_users = False
    """Whether it is the user's own code, which is trusted neither to be symmetric nor exact."""
    has_rows = False
    """Whether a product is a pass over rows of data."""
    may_form = True
    """Whether a solver may form the p x p matrix."""
    precision = EPS
    """The machine epsilon of the type in which the matrix or its data were stored."""

    @abstractmethod
    def apply(self, block: Array) -> Array:
        """Returns the product as a new array."""

    def product_flops(self, width: int) -> float:
        """Returns the cost of `apply` for a block of this width."""
        return matrix_flops(self.size, width)

    def forming_flops(self) -> float:
        """Returns the cost of `form`, which is zero for a matrix that is held as an array."""
        return self.product_flops(FORMING_WIDTH) * math.ceil(self.size / FORMING_WIDTH)

    def float32_flops(self) -> float:
        """Returns the cost of `in_float32`, or infinity where that saves nothing."""
        return math.inf

    def rounding_variances(self) -> Array | float:
        """Returns a bound on what storing the data has added to each diagonal entry."""
        return 0.0

    def max_rank(self) -> int:
        """Returns an upper bound on the rank."""
        return self.size

    def diagonal(self) -> Array | None:
        """Returns the diagonal, or None if only products could find it."""
        return None

    def as_sparse(self) -> Any:
        """Returns the matrix in CSR form if it is stored so, or else None."""
        return None

    def n_rows(self) -> int:
        """Returns how many rows a Y with Y'Y equal to the matrix has, if `sample` is offered."""
        return 0

    def sample(self, count: int, draw: int = 0) -> Array:
        """Returns sampled rows of a Y with Y'Y equal to the matrix, scaled to stand for all.

        Different draws share no row.
        """
        raise NotImplementedError

    @property
    def solves_shifted(self) -> bool:
        """Whether `solve_shifted` is offered."""
        return False

    def solve_shifted(
        self,
        block: Array,
        added: Array | float,
        shifts: Array,
        tolerances: Array,
        max_steps: int,
        is_loose: bool,
    ) -> tuple[Array, Array]:
        """Solves (S + diag(added) + shifts[j] I) x = block[:, j] for each j, by an iteration.

        Returns the solutions, and the passes that each took to bring its residual's norm down to
        its tolerance. `is_loose` says that the tolerances are those of a preconditioner.
        """
        raise NotImplementedError

    @cached_property
    def correlation(self) -> float | None:
        """How many features, in effect, move with each one: 1 if none do. None if unknown.

        It is the mean squared norm of the correlation matrix's rows, from pairs of sampled rows.
        """
        diagonal = self.diagonal() if self.n_rows() > 1 else None
        if diagonal is None:
            return None
        rows = self.sample(_CORRELATION_ROWS) * standardising_units(diagonal)
        overlaps = threads.matmul(rows, rows.T)
        np.fill_diagonal(overlaps, 0)
        return max(1.0, float(np.square(overlaps).sum() / max(np.count_nonzero(diagonal), 1)))

    @property
    def is_correlated(self) -> bool | None:
        """Whether the features are too correlated for the diagonal to precondition them well.

        It is None where the rows cannot be sampled, as sparse ones cannot.
        """
        return None if self.correlation is None else self.correlation > _UNCORRELATED

    def form(self) -> Array:
        """Returns the matrix in column-major order."""
        matrix = np.empty((self.size, self.size), order="F")
        for first in range(0, self.size, FORMING_WIDTH):
            width = min(FORMING_WIDTH, self.size - first)
            matrix[:, first : first + width] = self.apply(np.eye(self.size, width, -first))
        return matrix

    @cached_property
    def formed(self) -> "DenseMatrix":
        """The matrix. It is kept for later solves, which choose their route as if it were not."""
        require_matrix(self.size)
        return self._wrap_formed(self.form())

    @cached_property
    def in_float32(self) -> "DenseMatrix":
        """The matrix, perhaps summed in float32, with such errors relative to its diagonal."""
        return self.formed

    def _wrap_formed(self, matrix: Array) -> "DenseMatrix":
        """Returns the array as a `DenseMatrix` with this one's traits, made exactly symmetric."""
        mirror_lower(matrix)
        return DenseMatrix(matrix, self.semidefinite, self.max_rank(), self.precision)


class DenseMatrix(SymmetricMatrix):
    """An exactly symmetric float64 array."""

    def __init__(
        self,
        matrix: Array,
        semidefinite: bool = False,
        max_rank: int | None = None,
        precision: float = EPS,
        rounding_variances: Array | float = 0.0,
    ) -> None:
        self.matrix = matrix.T if matrix.flags.c_contiguous else matrix
        self.size, self.semidefinite, self.precision = len(matrix), semidefinite, precision
        self._max_rank = self.size if max_rank is None else max_rank
        self._rounding_variances = rounding_variances

    def apply(self, block: Array) -> Array:
        if block.shape[1] == 1 and (self.size < _THREADED_MATVEC_SIZE or threads.count() <= 2):
            return symmetric_matvec(self.matrix, np.ascontiguousarray(block[:, 0]))
        return threads.matmul(self.matrix.T, block)

    def forming_flops(self) -> float:
        return 0

    def rounding_variances(self) -> Array | float:
        return self._rounding_variances

    def max_rank(self) -> int:
        return self._max_rank

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    @property
    def formed(self) -> "DenseMatrix":
        return self


class Operator(LinearOperator):
    """The symmetric matrix scale * unshifted + diag(shift) + factor factor'.

    Any part may be absent. `scale` and `shift` are not negative, and `factor_rank` bounds the rank
    of the factor.
    """

    __module__ = "traceratio"

    def __init__(
        self,
        unshifted: SymmetricMatrix | None = None,
        scale: float = 1.0,
        shift: float | Array = 0.0,
        factor: Array | None = None,
        factor_rank: int = 0,
    ) -> None:
        if unshifted is not None:
            self.size = unshifted.size
        elif factor is not None:
            self.size = len(factor)
        super().__init__(np.float64, (self.size, self.size))
        self.unshifted, self.scale, self.shift = unshifted, scale, shift
        self.factor, self.factor_rank = factor, factor_rank
        self.min_shift = float(shift.min() if isinstance(shift, np.ndarray) else shift)
        """A lower bound on the eigenvalues, if the unshifted part is semidefinite."""
        self.is_shifted = bool(shift.any() if isinstance(shift, np.ndarray) else shift)

    @property
    def semidefinite(self) -> bool:
        return self.unshifted is None or self.unshifted.semidefinite

    @property
    def is_users(self) -> bool:
        return self.unshifted is not None and self.unshifted.is_users

    @property
    def is_low_rank(self) -> bool:
        """Whether it is just factor factor'."""
        return self.unshifted is None and not self.is_shifted

    @property
    def is_explicit(self) -> bool:
        """Whether all its parts are held as arrays."""
        return self.unshifted is None or isinstance(self.unshifted, DenseMatrix)

    @property
    def precision(self) -> float:
        return EPS if self.unshifted is None else self.unshifted.precision

    def apply(self, block: Array) -> Array:
        """Returns the product with a float64 block, as a new array."""
        result = None
        if self.unshifted is not None and not self.scale:
            result = np.zeros(block.shape, order="F")
        elif self.unshifted is not None:
            result = self.unshifted.apply(block)
            if self.scale != 1:
                result *= self.scale
        if self.factor is not None:
            term = threads.matmul(self.factor, threads.matmul(self.factor.T, block))
            result = term if result is None else np.add(result, term, out=result)
        assert result is not None
        if self.is_shifted:
            result += (self.shift * block.T).T
        return result

    def max_rank(self) -> int:
        """Returns an upper bound on the rank."""
        shifted = np.count_nonzero(np.broadcast_to(self.shift, self.size)) if self.is_shifted else 0
        unshifted = 0 if self.unshifted is None else self.unshifted.max_rank()
        return min(self.size, unshifted + self.factor_rank + int(shifted))

    def diagonal(self) -> Array | None:
        """Returns the diagonal, or None if that of the unshifted part is unknown."""
        unshifted = np.zeros(self.size) if self.unshifted is None else self.unshifted.diagonal()
        if unshifted is None:
            return None
        low_rank = 0 if self.factor is None else np.einsum("jc,jc->j", self.factor, self.factor)
        return self.scale * unshifted + self.shift + low_rank

    def noise(self, diagonal: Array) -> Array:
        """Returns how much of each entry of its diagonal may be errors from storing the data."""
        stored = 0.0 if self.unshifted is None else self.unshifted.rounding_variances()
        # Data that were transformed in their own type, as by centring rows, have more errors.
        return self.scale * stored + 8 * self.precision * np.abs(diagonal)

    def formed(self) -> "Operator":
        """Returns the same operator with its unshifted part explicit."""
        if self.unshifted is None or self.is_explicit:
            return self
        return Operator(
            self.unshifted.formed, self.scale, self.shift, self.factor, self.factor_rank
        )

    def as_matrix(self, writable: bool = False) -> Array:
        """Returns the whole matrix in column-major order. Unless `writable`, it may be shared."""
        if self.unshifted is None:
            matrix = np.zeros(self.shape, order="F")
        elif writable or self.scale != 1 or self.is_shifted or self.factor is not None:
            matrix = self.scale * self.unshifted.formed.matrix
        else:
            return self.unshifted.formed.matrix
        if self.factor is not None:
            matrix += threads.matmul(self.factor, self.factor.T)
        matrix.T.flat[:: self.size + 1] += self.shift
        return matrix

    def as_sparse(self) -> Any:
        """Returns the whole matrix in CSR form, or None unless it is just a sparse matrix."""
        is_plain = self.scale == 1 and not self.is_shifted and self.factor is None
        return self.unshifted.as_sparse() if self.unshifted is not None and is_plain else None

    def _matmat(self, block: Any) -> Array:
        """Returns the product with any block that SciPy may pass, sparse or complex too."""
        block = np.asarray(block.toarray() if hasattr(block, "toarray") else block)
        if np.iscomplexobj(block):
            return self._matmat(block.real) + 1j * self._matmat(block.imag)
        if block.shape[1] == 0:
            return np.zeros(block.shape)
        with threads.own_pool():
            return self.apply(block.astype(np.float64, copy=False))

    def _adjoint(self) -> "Operator":
        """Returns the operator itself, as it is symmetric."""
        return self

    _transpose = _adjoint

    def __getstate__(self) -> dict[str, Any]:
        from .definition import definition_of

        if "unshifted" not in vars(self):
            definition = self._definition
        else:
            definition = None if self.unshifted is None else definition_of(self.unshifted)
        names = "size", "scale", "shift", "factor", "factor_rank"
        return {"format": 4, "definition": definition} | {n: getattr(self, n) for n in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from .._compat.operators import upgraded

        state = state if "format" in state else upgraded(state)
        self.size, self._definition = state["size"], state["definition"]
        parts = {name: state[name] for name in ("scale", "shift", "factor", "factor_rank")}
        Operator.__init__(self, **parts)
        del self.unshifted

    @cached_property
    def unshifted(self) -> SymmetricMatrix | None:
        """The matrix of a loaded operator, which is rebuilt on first use.

        Loading itself must not read the rows, as a Dask worker cannot run tasks while it loads.
        """
        from .definition import matrix_from

        return None if self._definition is None else matrix_from(self._definition)
