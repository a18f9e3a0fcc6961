"""One rational Krylov space that serves every shrinkage.

With S_B = H H', Fisher's components span (S_W + shift T)^-1 H, which is a ridge regression on the
class indicators. The trace ratio's lie in that span too, each for a shift of its own. So a space
that holds these solutions at one shift a decade nearly holds both answers at every shrinkage.
"""

import numpy as np
import scipy.linalg

from ..._linalg import TINY, Array, inner_products
from ..._linalg.factorisations import cholesky, orthonormal_basis
from ..._operators.within import WithinScatter, between_operator
from ..._runtime.threads import matmul, subtract_product

# A solution classifies as the exact one does once a bound on its relative error is this small.
_LOOSE_ERROR = 0.3
# A space gets `_PASSES` passes or enough to read `_SMALL_DATA_ENTRIES` entries if that is more.
_PASSES, _SMALL_DATA_ENTRIES = 64, 2e7
# The space restarts once one shift has added more than this many vectors and more than four blocks.
_RESTART_SIZE = 256
# A squared norm or eigenvalue below this fraction of its reference size counts as rounding error.
_DEPENDENT = 1e-10


class KrylovSpace:
    """An orthonormal basis U for the columns times their units, with U'S_W U and U'TU.

    It grows as in Davidson's method, by the preconditioned residuals of (S_W + shift T) W = H.
    """

    def __init__(self, within: WithinScatter, units: Array, target: float | Array) -> None:
        self._within_scatter, self._units = within, units[:, None]
        self._target_diagonal = np.reshape(target, (-1, 1))
        self._H = between_operator(within.statistics).factor * self._units
        self.basis = self._images = np.empty((within.size, 0), order="F")
        self.within = self.target = np.empty((0, 0), order="F")
        self._projected_H = np.empty((0, self._H.shape[1]))
        assert within.rows is not None
        self._passes_left = max(_PASSES, int(_SMALL_DATA_ENTRIES / within.rows.storage.n_entries))

    def grow(self, shrinkages: Array) -> float:
        """Expands the space to hold the solutions for falling shrinkages, one in each decade.

        Returns the least shrinkage reached before the passes ran out or rounding errors prevailed.
        If none was reached, it still returns the first.
        """
        odds = shrinkages / np.maximum(1 - shrinkages, _DEPENDENT)
        decades = np.floor(np.log10(odds / odds[-1]) + 0.01)
        least = shrinkages[0]
        for index in np.flatnonzero(np.diff(decades, append=-1)):
            if not self._take_in(odds[index]):
                return float(least)
            least = shrinkages[index]
        return float(least)

    def _take_in(self, shift: float) -> bool:
        """Expands toward the solution at this shift, and returns whether the space holds it."""
        first = self.basis.shape[1]
        while galerkin := self._solve(shift):
            solution, residuals, tolerances = galerkin
            if not tolerances.size:
                return True
            if self._passes_left <= 0:
                return False
            if self._within_scatter.solves_shifted:
                corrections, n_passes = self._within_scatter.solve_shifted(
                    residuals,
                    shift * self._target_diagonal[:, 0],
                    np.zeros(len(tolerances)),
                    tolerances,
                    self._passes_left,
                    is_loose=True,
                )
                is_solved = n_passes.max() < self._passes_left
                self._passes_left -= n_passes.max()
                self._expand(corrections)
                return bool(is_solved)
            if self.basis.shape[1] - first > max(_RESTART_SIZE, 4 * solution.shape[1]):
                self._restart(first, solution)
            if not self._expand(residuals / self._diagonal(shift)):
                break
        return False  # rounding errors outweigh the shift

    def _solve(self, shift: float) -> tuple[Array, Array, Array] | None:
        """Returns the Galerkin solution's coordinates, the residuals still too large, and goals.

        The goals are the norms to which those residuals must fall. Returns None if the projected
        matrix has no Cholesky factor.

        Each of Fisher's directions is judged by its own eigenvalue, so that classes far apart do
        not hide those close together. As B is at least shift T, a residual bounds the error.
        """
        solution = self._projected_H
        if not self.basis.size:
            products = inner_products(self._H / np.sqrt(self._diagonal(shift)))
        elif (factor := cholesky(self.within + shift * self.target, overwrite=True)) is not None:
            solution = scipy.linalg.cho_solve((factor, True), solution, check_finite=False)
            products = matmul(self._projected_H.T, solution)
        else:
            return None
        values, rotation = np.linalg.eigh(products)
        solution = matmul(solution, rotation)
        residuals = matmul(self._H, rotation)
        if self.basis.size:
            residuals = subtract_product(residuals, self._images, solution)
            shifted = matmul(self.basis, shift * solution)
            residuals -= np.multiply(shifted, self._target_diagonal, out=shifted)
        weights = np.broadcast_to(1 / (shift * self._target_diagonal[:, 0]), len(residuals))
        errors = np.sqrt(np.einsum("j,jc,jc->c", weights, residuals, residuals))
        allowed = _LOOSE_ERROR * np.sqrt(values.clip(_DEPENDENT * values[-1] + TINY))
        residuals = residuals.T[errors > allowed].T
        shares = (allowed / errors.clip(TINY))[errors > allowed]
        return solution, residuals, shares * np.sqrt(np.einsum("jc,jc->c", residuals, residuals))

    def _diagonal(self, shift: float) -> Array:
        """Returns the diagonal of S_W + shift T in the space's units, as a column."""
        return (
            self._within_scatter.diagonal()[:, None] * self._units**2
            + shift * self._target_diagonal
        )

    def _expand(self, block: Array) -> bool:
        """Adds the block's part outside the space, in one pass, and returns whether there was any.

        It overwrites `block`.
        """
        block /= np.sqrt(np.einsum("jc,jc->c", block, block)).clip(TINY)
        for _ in range(2):
            if self.basis.size:
                block = subtract_product(block, self.basis, matmul(self.basis.T, block))
            squares, axes = np.linalg.eigh(inner_products(block))
            kept = squares > _DEPENDENT
            block = matmul(block, axes[:, kept] / np.sqrt(squares[kept]))
            if not kept.any():
                return False
            if squares[kept][0] > np.sqrt(_DEPENDENT):  # little has cancelled
                break
        self._passes_left -= 1
        if (self._units == 1).all():
            images = self._within_scatter.apply(block)
        else:
            images = self._units * self._within_scatter.apply(self._units * block)
        self.basis, self._images = _joined(self.basis, block), _joined(self._images, images)
        self.within = _bordered(self.within, matmul(self.basis.T, images))
        if len(self._target_diagonal) > 1:
            self.target = _bordered(
                self.target, matmul(self.basis.T, self._target_diagonal * block)
            )
        else:
            self.target = self._target_diagonal * np.eye(len(self.within))
        self._projected_H = np.vstack([self._projected_H, matmul(block.T, self._H)])
        return True

    def _restart(self, first: int, solution: Array) -> None:
        """Replaces the basis vectors from `first` on by a basis of the solution's part in them."""
        Q = scipy.linalg.block_diag(np.eye(first), orthonormal_basis(solution[first:]))
        self.basis, self._images = matmul(self.basis, Q), matmul(self._images, Q)
        self.within, self.target = (matmul(Q.T, matmul(M, Q)) for M in (self.within, self.target))
        self._projected_H = matmul(Q.T, self._projected_H)


def _joined(first: Array, second: Array) -> Array:
    """Returns the blocks side by side in column-major order, which `hstack` need not keep."""
    if not first.size:
        return np.asfortranarray(second)
    out = np.empty((len(first), first.shape[1] + second.shape[1]), order="F")
    return np.concatenate([first, second], axis=1, out=out)


def _bordered(matrix: Array, columns: Array) -> Array:
    """Returns the symmetric matrix that has these further columns."""
    size = len(matrix)
    corner = (columns[size:] + columns[size:].T) / 2
    return np.block([[matrix, columns[:size]], [columns[:size].T, corner]]).T
