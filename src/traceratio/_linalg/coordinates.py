"""Changes of coordinates."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .._core.linalg import mirror_lower
from .._runtime import threads
from . import Array


class Complement:
    """Orthonormal coordinates Z for the complement of some independent directions.

    Z is a product of Householder reflectors, and is never formed. Each direction is reflected onto
    a feature of its own, so that features which it does not involve stay unmixed.
    """

    def __init__(self, directions: Array) -> None:
        self._count = directions.shape[1]
        with threads.blas_pool(len(directions)):
            self._places = scipy.linalg.lu(directions, p_indices=True)[0]
            self._order = np.argsort(self._places)
            self._reflectors = scipy.linalg.qr(directions[self._order], mode="raw")[0]

    def lower(self, block: Array) -> Array:
        """Returns Z' block."""
        return self._reflect("T", block[self._order])[self._count :]

    def lift(self, block: Array) -> Array:
        """Returns Z block."""
        return self._reflect("N", np.pad(block, ((self._count, 0), (0, 0))))[self._places]

    def compress(self, matrix: Array) -> Array:
        """Returns Z' matrix Z for a symmetric matrix."""
        small = np.asfortranarray(self.lower(self.lower(matrix).T))
        mirror_lower(small)
        return small

    def _reflect(self, transpose: str, block: Array) -> Array:
        if not block.size:
            return block
        arguments = "L", transpose, *self._reflectors, np.asfortranarray(block)
        n_work = int(lapack.dormqr(*arguments, -1, overwrite_c=True)[1][0])
        with threads.blas_pool(len(block)):
            return lapack.dormqr(*arguments, n_work, overwrite_c=True)[0]
