"""Changes of coordinates x = Z z, in which the matrix Z need not be formed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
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


def scaling(units: Array) -> Coordinates:
    """Returns the coordinates for Z = diag(units), less the columns whose unit is zero."""
    kept: Array | slice = slice(None) if units.all() else np.flatnonzero(units)
    scale = units[kept][:, None]

    def lift(block: Array) -> Array:
        whole = np.zeros((len(units), block.shape[1]), order="F")
        whole[kept] = scale * block
        return whole

    return Coordinates(lift, lambda block: block[kept] / scale)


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
