"""The directions in which the training data vary, and the scatter matrices within them."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .. import _threads
from .._operators.base import Operator
from .._operators.cores import MatrixCore
from .._operators.within import WithinCore
from .._solvers.wellposed import null_space
from .._typing import EPS, Array


@dataclass
class Span:
    """Orthonormal coordinates: the columns `varying`, combined by `basis` if there is one."""

    varying: Array
    basis: Array | None
    within: MatrixCore
    between: Operator

    @classmethod
    def of_matrix(cls, core: WithinCore, between: Operator, varying: Array) -> "Span":
        """From the formed S_W."""
        assert between.factor is not None
        matrix, factor, noise = _varying_part(core, between.factor, varying)
        null, basis = _null_directions(matrix, factor, noise), None
        if null.shape[1]:
            with _threads.blas_pool(len(null)):
                basis = np.asfortranarray(scipy.linalg.qr(null)[0][:, null.shape[1] :])
            matrix = _threads.matmul(basis.T, _threads.matmul(matrix, basis))
            matrix, factor = (matrix + matrix.T) / 2, _threads.matmul(basis.T, factor)
        return cls._of(core, between, varying, basis, matrix, factor)

    @classmethod
    def of_rows(cls, core: WithinCore, between: Operator, varying: Array) -> "Span":
        """By QR of the centred rows, for data with fewer rows than columns."""
        rows = core.sample(core.n_rows())
        assert between.factor is not None
        stacked = np.vstack([rows, between.factor.T]).compress(varying, axis=1).T
        with _threads.blas_pool(stacked.shape[1]):
            tall, triangle = scipy.linalg.qr(stacked, mode="economic", overwrite_a=True)
            # Pivoting is slow, so it is kept for the small factor.
            rotation, pivoted, _ = scipy.linalg.qr(triangle, mode="economic", pivoting=True)
        sizes = np.abs(pivoted.diagonal())
        # Rounding in the class means also leaves a trace in the centred rows.
        noise = len(tall) * sizes[0] + np.linalg.norm(core.statistics.mean[varying])
        rotation = rotation[:, : max(1, np.count_nonzero(sizes > 8 * EPS * noise))]
        root, factor = np.split(_threads.matmul(rotation.T, triangle), [len(rows)], axis=1)
        matrix = _threads.matmul(root, root.T)
        return cls._of(core, between, varying, _threads.matmul(tall, rotation), matrix, factor)

    @classmethod
    def _of(
        cls,
        core: WithinCore,
        between: Operator,
        varying: Array,
        basis: Array | None,
        matrix: Array,
        factor: Array,
    ) -> "Span":
        within = MatrixCore(matrix, semidefinite=True, max_rank=core.max_rank())
        rank = min(between.factor_rank, len(matrix))
        return cls(varying, basis, within, Operator(factor=factor, factor_rank=rank))

    def regularised(self, scale: float, shift: float | Array) -> Operator:
        if not isinstance(shift, np.ndarray):
            return Operator(self.within, scale, shift)
        if self.basis is None:
            return Operator(self.within, scale, shift[self.varying])
        root = self.basis.T * np.sqrt(shift[self.varying])
        matrix = scale * self.within.matrix + _threads.matmul(root, root.T)
        return Operator(MatrixCore(matrix, semidefinite=True))

    def lift(self, vectors: Array) -> Array:
        lifted = np.zeros((len(self.varying), vectors.shape[1]), order="F")
        lifted[self.varying] = vectors if self.basis is None else self.basis @ vectors
        return lifted


def without_null_part(vectors: Array, core: WithinCore, factor: Array, varying: Array) -> Array:
    """The shortest vectors that give the training rows the same scores."""
    null = _null_directions(*_varying_part(core, factor, varying))
    if null.shape[1]:
        null, vectors = np.linalg.qr(null)[0], vectors.copy(order="F")
        vectors[varying] -= null @ (null.T @ vectors[varying])
    return vectors


def _varying_part(core: WithinCore, factor: Array, varying: Array) -> tuple[Array, Array, Array]:
    """Of S_W, of the factor of S_B, and of the variances that rounding may have added."""
    matrix, noise = core.formed.matrix, core.statistics.rounding_variances[varying]
    if varying.all():
        return matrix, factor, noise
    return matrix[np.ix_(varying, varying)].T, np.asfortranarray(factor[varying]), noise


def _null_directions(within: Array, factor: Array, noise: Array) -> Array:
    """Of S_W + S_B. S_B is scaled down first, so that distant classes do not drown out S_W."""
    between = np.einsum("jc,jc->j", factor, factor)
    spread = (within.diagonal() > 0) & (between > 0)
    weight = (within.diagonal()[spread] / between[spread]).min(initial=1)
    total = _threads.matmul(factor, weight * factor.T)
    total += within
    return null_space(total, noise)
