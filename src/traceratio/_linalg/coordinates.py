"""Changes of coordinates x = Z z, in which the matrix Z need not be formed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import lapack

from .._core.linalg import mirror_lower
from .._runtime import threads
from . import Array


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The coordinates z of the vectors x = Z z, for a Z with independent columns."""

    lift: Callable[[Array], Array]
    """Returns Z times a block: from these coordinates to the original ones."""
    lower: Callable[[Array], Array]
    """Undoes `lift`. If the columns of Z are orthonormal, it returns Z' times a block."""

    def then(self, inner: "Coordinates") -> "Coordinates":
        """Returns this change followed by another, which starts from these coordinates."""
        return Coordinates(
            lambda block: self.lift(inner.lift(block)), lambda block: inner.lower(self.lower(block))
        )

    def compress(self, matrix: Array) -> Array:
        """Returns Z' matrix Z, for a symmetric matrix and orthonormal columns of Z."""
        small = np.asfortranarray(self.lower(self.lower(matrix).T))
        mirror_lower(small)
        return small


@dataclass(frozen=True, eq=False)
class Features:
    """The matrix Z = I[:, rows] diag(units): some of `size` features, reordered and rescaled.

    Without `rows` all features stay in their places, and without `units` in their units.
    """

    size: int
    rows: Array | None = None
    units: Array | None = None

    @classmethod
    def of_units(cls, units: Array) -> "Features":
        """Returns Z = diag(units), less the columns whose unit is zero."""
        return cls(len(units), None if units.all() else np.flatnonzero(units), units[units != 0])

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.lift, self.inverse.of_block)

    @property
    def count(self) -> int:
        return self.size if self.rows is None else len(self.rows)

    @property
    def inverse(self) -> "Features":
        """The transpose of Z's pseudo-inverse, whose `of_block` undoes `lift`."""
        return Features(self.size, self.rows, None if self.units is None else 1 / self.units)

    def lift(self, block: Array) -> Array:
        """Returns Z times a block."""
        block = block if self.units is None else self.units[:, None] * block
        if self.rows is None:
            return block
        whole = np.zeros((self.size, block.shape[1]), order="F")
        whole.T[:, self.rows] = block.T
        return whole

    def of_block(self, block: Array) -> Array:
        """Returns Z' times a block."""
        block = block if self.rows is None else block.T.take(self.rows, axis=1).T
        return block if self.units is None else self.units[:, None] * block

    def of_diagonal(self, diagonal: Array | float) -> Array | float:
        """Returns the diagonal of Z' diag(diagonal) Z."""
        if self.rows is not None and isinstance(diagonal, np.ndarray):
            diagonal = diagonal[self.rows]
        return diagonal if self.units is None else diagonal * self.units * self.units

    def of_sparse(self, matrix: Any) -> Any:
        """Returns Z' matrix Z in CSR form, with a symmetric matrix kept exactly so."""
        matrix = matrix if self.rows is None else matrix[self.rows][:, self.rows]
        if self.units is None:
            return matrix
        scales = np.repeat(self.units, np.diff(matrix.indptr)) * self.units[matrix.indices]
        parts = matrix.data * scales, matrix.indices, matrix.indptr
        return scipy.sparse.csr_array(parts, shape=matrix.shape)


def complement_of(directions: Array) -> Coordinates:
    """Returns orthonormal coordinates for the complement of some independent directions.

    Z is a product of Householder reflectors. Each direction is reflected onto a feature of its
    own, so that features which it does not involve stay unmixed.
    """
    count = directions.shape[1]
    with threads.blas_pool(len(directions)):
        places = scipy.linalg.lu(directions, p_indices=True)[0]
        order = np.argsort(places)
        reflectors = scipy.linalg.qr(directions[order], mode="raw")[0]

    def reflected(transpose: str, block: Array) -> Array:
        if not block.size:
            return block
        arguments = "L", transpose, *reflectors, np.asfortranarray(block)
        n_work = int(lapack.dormqr(*arguments, -1, overwrite_c=True)[1][0])
        with threads.blas_pool(len(block)):
            return lapack.dormqr(*arguments, n_work, overwrite_c=True)[0]

    return Coordinates(
        lambda block: reflected("N", np.pad(block, ((count, 0), (0, 0))))[places],
        lambda block: reflected("T", block[order])[count:],
    )
