"""The operators that solvers work with: a matrix in any form, a shift and a low-rank part.

Costs are given as the flops of a large matrix product that would take as long.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._compat.operators import upgraded
from .._core.linalg import mirror_lower, symmetric_matvec
from .._core.sparse.csr import Csr
from .._linalg import EPS, Array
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
    is_diagonal = False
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

    def definition(self) -> dict[str, Any] | None:
        """Returns what a pickle holds of it, as `definition.py` describes."""
        raise NotImplementedError

    def form(self) -> Array:
        """Returns the matrix in column-major order."""
        matrix = np.empty((self.size, self.size), order="F")
        for first in range(0, self.size, FORMING_WIDTH):
            width = min(FORMING_WIDTH, self.size - first)
            matrix[:, first : first + width] = self.apply(np.eye(self.size, width, -first))
        return matrix

    @cached_property
    def formed(self) -> "DenseMatrix":
        """The matrix as an array. It is cached, but that does not change a later solve's route."""
        require_matrix(self.size)
        return self._wrap_formed(self.form())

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

    def definition(self) -> dict[str, Any]:
        return {
            "kind": "formed",
            "matrix": self.matrix,
            "semidefinite": self.semidefinite,
            "max_rank": self._max_rank,
            "precision": self.precision,
            "rounding_variances": self._rounding_variances,
        }

    @property
    def formed(self) -> "DenseMatrix":
        return self


BUILDERS: dict[str, Callable[..., SymmetricMatrix]] = {"formed": DenseMatrix}
"""What makes a matrix of each kind from the entries of its definition. Other modules add theirs."""


class Zero(SymmetricMatrix):
    """The matrix of an operator that has only a shift or a low-rank part."""

    semidefinite = is_diagonal = True

    def __init__(self, size: int) -> None:
        self.size = size

    def apply(self, block: Array) -> Array:
        return np.zeros(block.shape, order="F")

    def product_flops(self, width: int) -> float:
        return 0

    def max_rank(self) -> int:
        return 0

    def diagonal(self) -> Array:
        return np.zeros(self.size)

    def as_sparse(self) -> Any:
        return scipy.sparse.csr_array((self.size, self.size))

    def definition(self) -> None:
        return None


class Operator(LinearOperator):
    """The symmetric matrix scale * unshifted + diag(shift) + factor factor'.

    Either `unshifted` or `factor` may be absent. `scale` and `shift` are not negative, and
    `factor_rank` bounds the rank of the factor.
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
        self.unshifted = unshifted or Zero(0 if factor is None else len(factor))
        self.size, self.scale, self.shift = self.unshifted.size, scale, shift
        super().__init__(np.float64, (self.size, self.size))
        self.factor, self.factor_rank = factor, factor_rank
        self.min_shift = float(shift.min() if isinstance(shift, np.ndarray) else shift)
        """A lower bound on the eigenvalues, if the unshifted part is semidefinite."""
        self.is_shifted = bool(shift.any() if isinstance(shift, np.ndarray) else shift)

    @property
    def semidefinite(self) -> bool:
        return self.unshifted.semidefinite

    @property
    def is_users(self) -> bool:
        return self.unshifted.is_users

    @property
    def is_low_rank(self) -> bool:
        """Whether it is just factor factor'."""
        return isinstance(self.unshifted, Zero) and not self.is_shifted

    @property
    def is_diagonal(self) -> bool:
        return self.unshifted.is_diagonal and self.factor is None

    @property
    def is_explicit(self) -> bool:
        """Whether all its parts are held as arrays."""
        return isinstance(self.unshifted, DenseMatrix | Zero)

    @property
    def precision(self) -> float:
        return self.unshifted.precision

    def apply(self, block: Array) -> Array:
        """Returns the product with a float64 block, as a new array."""
        H = self.factor
        term = None if H is None else threads.matmul(H, threads.matmul(H.T, block))
        if term is not None and self.is_low_rank:
            return term
        result = (self.unshifted if self.scale else Zero(self.size)).apply(block)
        if self.scale != 1:
            result *= self.scale
        if term is not None:
            result += term
        if self.is_shifted:
            result += (self.shift * block.T).T
        return result

    def product_flops(self, width: int) -> float:
        """Returns the cost of `apply` for a block of this width."""
        n_entries = 0 if self.factor is None else self.factor.size
        return rows_flops(n_entries, width) + self.unshifted.product_flops(width)

    def max_rank(self) -> int:
        """Returns an upper bound on the rank."""
        shifted = np.count_nonzero(np.broadcast_to(self.shift, self.size)) if self.is_shifted else 0
        return min(self.size, self.unshifted.max_rank() + self.factor_rank + int(shifted))

    def diagonal(self) -> Array | None:
        """Returns the diagonal, or None if that of the unshifted part is unknown."""
        return None if self._diagonal is None else self._diagonal.copy()

    @cached_property
    def _diagonal(self) -> Array | None:
        if (unshifted := self.unshifted.diagonal()) is None:
            return None
        low_rank = 0 if self.factor is None else np.einsum("jc,jc->j", self.factor, self.factor)
        return self.scale * unshifted + self.shift + low_rank

    def noise(self, diagonal: Array) -> Array:
        """Returns an estimate of the error in each entry of `diagonal` from storing the data."""
        # Data that were transformed in their own type, as by centring rows, have more errors.
        stored = self.scale * self.unshifted.rounding_variances()
        return stored + 8 * self.precision * np.abs(diagonal)

    def without_shift(self) -> "Operator":
        """Returns the operator before regularisation."""
        return Operator(self.unshifted, self.scale, 0.0, self.factor, self.factor_rank)

    def formed(self) -> "Operator":
        """Returns the same operator with its unshifted part explicit."""
        if self.is_explicit:
            return self
        return Operator(
            self.unshifted.formed, self.scale, self.shift, self.factor, self.factor_rank
        )

    def as_matrix(self, writable: bool = False) -> Array:
        """Returns the whole matrix in column-major order. Unless `writable`, it may be shared."""
        if isinstance(self.unshifted, Zero):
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
        """Returns the whole matrix in CSR form.

        It returns None if there is a `factor`, or if `unshifted` is neither sparse nor `Zero`.
        """
        matrix = self.unshifted.as_sparse() if self.factor is None else None
        if matrix is None or (self.scale == 1 and not self.is_shifted):
            return matrix
        shift = scipy.sparse.diags_array(np.full(self.size, self.shift), format="csr")
        return self.scale * matrix + shift

    def structure(self) -> Csr | Array | None:
        """Returns the operator in a form that compiled code multiplies without calling Python.

        That is its diagonal if `is_diagonal`, else `as_sparse` as a `Csr`, or None if that is None.
        """
        if self.is_diagonal:
            return self.diagonal()
        return None if (matrix := self.as_sparse()) is None else Csr(matrix)

    def toarray(self) -> Array:
        """Return the whole p x p matrix as a new float64 array.

        Unlike the operator, the array cannot tell a solver that the data were float32.
        """
        require_matrix(self.size)
        with threads.own_pool():
            return self.as_matrix(writable=True)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("An operator becomes an array only as a copy. Use toarray().")
        return self.toarray().astype(dtype, copy=False)

    def _matvec(self, vectors: Any) -> Array:
        """Returns the product with a vector, or with a stack of them along the last axis."""
        return self._matmat(np.reshape(vectors, (-1, self.size)).T).T.reshape(np.shape(vectors))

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
        is_loaded = "unshifted" in vars(self)
        definition = self.unshifted.definition() if is_loaded else self._definition
        names = "size", "scale", "shift", "factor", "factor_rank"
        return {"format": 4, "definition": definition} | {n: getattr(self, n) for n in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "format" in state else upgraded(state)
        self._definition = state["definition"]
        parts = {name: state[name] for name in ("scale", "shift", "factor", "factor_rank")}
        Operator.__init__(self, Zero(state["size"]), **parts)
        del self.unshifted

    @cached_property
    def unshifted(self) -> SymmetricMatrix:
        """The matrix of a loaded operator, which is rebuilt on first use.

        Loading itself must not read the rows, as a Dask worker cannot run tasks while it loads.
        """
        if self._definition is None:
            return Zero(self.size)
        entries = dict(self._definition)
        with threads.own_pool():
            return BUILDERS[entries.pop("kind")](**entries)
