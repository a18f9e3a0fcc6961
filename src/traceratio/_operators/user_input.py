"""Checks the user's arrays, sparse matrices and LinearOperators, and wraps them."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from .._core.linalg import asymmetry
from .._core.sparse.csr import Csr
from .._data.validation import as_csr, as_real_array, precision_of, stored_precision
from .._linalg import EPS, Array
from .._runtime import threads
from .operator import (
    DenseMatrix,
    Operator,
    SymmetricMatrix,
    matrix_flops,
    rows_flops,
)

# A user's operator is taken to cost as much as a dense matrix of its size, capped at this size,
# since a larger one presumably has structure.
_LARGEST_UNSTRUCTURED = 2000
# Asymmetry counts as rounding up to max(`_ASYMMETRY_SHARE`, `_ASYMMETRY_EPSILONS` * epsilon) times
# the largest entry, where epsilon is that of the matrix's type.
_ASYMMETRY_SHARE, _ASYMMETRY_EPSILONS = 1e-8, 100


def as_operator(matrix: Any, name: str) -> Operator:
    """Returns the user's matrix, in any form, as a checked operator. Errors call it `name`."""
    if isinstance(matrix, Operator):
        return matrix
    if not isinstance(matrix, np.ndarray):
        if scipy.sparse.issparse(matrix):
            return Operator(SparseMatrix(symmetric_csr(matrix, name), precision_of(matrix.dtype)))
        if hasattr(matrix, "matvec"):
            return Operator(UserOperator(aslinearoperator(matrix), name))
    array = as_real_array(matrix, name)
    return Operator(_dense_matrix(array, name, float(np.max(stored_precision(matrix)))))


def symmetric_csr(matrix: Any, name: str) -> Any:
    """Returns a sparse matrix in float64 CSR form, checked and made exactly symmetric."""
    _require_square(matrix.shape, name)
    precision = precision_of(matrix.dtype)
    matrix = as_csr(matrix, name).astype(np.float64, copy=False)
    if not np.isfinite(matrix.data).all():
        raise not_finite(name)
    worst = np.abs((matrix - matrix.T).data).max(initial=0)
    require_symmetric(worst, np.abs(matrix.data).max(initial=0), precision, name)
    return (matrix + matrix.T) / 2 if worst else matrix


def require_symmetric(worst: float, largest: float, precision: float, name: str) -> None:
    """Raises if the `worst` asymmetry exceeds rounding, for a matrix of this `largest` entry."""
    if worst > max(_ASYMMETRY_SHARE, _ASYMMETRY_EPSILONS * precision) * largest:
        raise ValueError(
            f"{name} is not symmetric: it differs from its transpose by {worst / largest:.1e} of "
            f"its size. If that is expected, pass ({name} + {name}.T) / 2."
        )


def not_finite(name: str) -> ValueError:
    """Returns the error for an operator that holds or gives NaN or infinity."""
    return ValueError(
        f"{name} contains or returned NaN or infinity. Remove those values, or rescale if it "
        "overflowed."
    )


class SparseMatrix(SymmetricMatrix):
    """An exactly symmetric float64 matrix in CSR form."""

    def __init__(self, matrix: Any, precision: float = EPS) -> None:
        self.matrix, self.size, self.precision = matrix, matrix.shape[0], precision
        self._diagonal = matrix.diagonal()
        self.is_diagonal = np.count_nonzero(matrix.data) == np.count_nonzero(self._diagonal)
        self.semidefinite = bool(self.is_diagonal and self._diagonal.min() >= 0)

    def apply(self, block: Array) -> Array:
        if self.is_diagonal:
            return (self._diagonal * block.T).T
        return Csr(self.matrix).times(block, threads.count())

    def product_flops(self, width: int) -> float:
        return 0 if self.is_diagonal else rows_flops(self.matrix.nnz + self.size, width)

    def forming_flops(self) -> float:
        return matrix_flops(self.size, 1)

    def diagonal(self) -> Array:
        return self._diagonal

    def as_sparse(self) -> Any:
        return self.matrix

    def form(self) -> Array:
        return self.matrix.toarray().T


class UserOperator(SymmetricMatrix):
    """A LinearOperator, which may keep, change or reuse the arrays that pass through it."""

    is_users = True

    def __init__(self, operator: Any, name: str) -> None:
        _require_square(operator.shape, name)
        self.operator, self.name, self.size = operator, name, operator.shape[0]
        as_real_array(np.empty(0, operator.dtype), name)
        self.precision = precision_of(np.dtype(operator.dtype))
        self.is_combination = _combines_ours(operator)
        """Whether it is only SciPy's sum or multiple of our operators, and so may be formed."""
        self._takes_blocks = _multiplies_blocks(operator)

    def apply(self, block: Array) -> Array:
        result = np.empty(block.shape, order="F")
        with threads.released():
            if self._takes_blocks:
                result[:] = self._checked(self.operator.matmat(block.copy()), block.shape)
            else:
                for vector, image in zip(block.T, result.T, strict=True):
                    image[:] = self._checked(self.operator.matvec(vector.copy()), vector.shape)
        return result

    def product_flops(self, width: int) -> float:
        return matrix_flops(min(self.size, _LARGEST_UNSTRUCTURED), width)

    def _wrap_formed(self, matrix: Array) -> DenseMatrix:
        return _dense_matrix(matrix, self.name, self.precision)

    def _checked(self, image: Any, shape: tuple[int, ...]) -> Array:
        """Returns the user's product as a real array, or raises if it lacks this shape."""
        image = as_real_array(image, f"the output of {self.name}")
        if image.shape != shape:
            raise ValueError(f"{self.name} returned shape {image.shape} for an input of {shape}.")
        return image


def _combines_ours(operator: Any) -> bool:
    """Whether it is an `Operator` that may be formed, or SciPy's arithmetic on only such ones."""
    if isinstance(operator, Operator):
        return operator.unshifted.may_form
    parts = [part for part in getattr(operator, "args", ()) if not np.isscalar(part)]
    return bool(parts) and all(map(_combines_ours, parts))


def _multiplies_blocks(operator: Any) -> bool:
    """Whether it has a `matmat` of its own. SciPy's stand-in fails if `matvec` reuses a buffer."""
    base = scipy.sparse.linalg.LinearOperator
    if type(operator)._matmat is base._matmat and type(operator).matmat is base.matmat:
        return False
    if getattr(operator, "_CustomLinearOperator__matmat_impl", True) is None:
        return False
    parts = [part for part in getattr(operator, "args", ()) if isinstance(part, base)]
    return all(map(_multiplies_blocks, parts))


def _dense_matrix(array: Array, name: str, precision: float = EPS) -> DenseMatrix:
    """Returns the user's array in float64, checked and made exactly symmetric."""
    _require_square(array.shape, name)
    precision = max(precision, precision_of(array.dtype))
    matrix = np.asfortranarray(array.T if array.flags.c_contiguous else array, np.float64)
    if not matrix.flags.aligned:
        matrix = matrix.copy(order="F")
    worst, largest = asymmetry(matrix)
    if worst != worst:
        raise not_finite(name)
    if worst:
        require_symmetric(worst, largest, precision, name)
        matrix = matrix + matrix.T
        matrix /= 2
    return DenseMatrix(matrix, precision=precision)


def _require_square(shape: tuple[int, ...], name: str) -> None:
    """Raises unless the shape is that of a square matrix with entries."""
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            f"{name} must be a square matrix, but its shape is {shape}. "
            "For a table of data, build the operators with scatter or covariance."
        )
