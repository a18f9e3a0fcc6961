"""The reduction through the smaller Gram matrix: X'X for tall data, and XX' for wide data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._api.solve import solve
from ..._data.basis import RowBasis, Sample
from ..._data.rows import Fold
from ..._linalg import SLAB_ENTRIES, Array, frobenius, inner_products
from ..._linalg.factorisations import JITTER, Cholesky, least_pivot
from ..._linalg.null_space import null_space
from ..._operators.operator import DenseMatrix, Operator
from ..._operators.shrinkage import squared_norm
from ..._operators.within import WithinScatter
from ..._problem.options import Options
from ..._problem.problem import Criterion, Problem
from ..._runtime.caching import cached_property
from ..._runtime.threads import matmul
from ..target import Target
from .base import Components, ReducedScatter, ReducedSplit, Reduction, Split
from .on_rows import components_on_rows, lifted

# A matrix in float32 resolves no direction with a smaller share of its columns' variance.
_FLOAT32_VARIANCE = 1e-5


@dataclass(eq=False)
class GramReduction(Reduction):
    """All the rows in coordinates that hold them exactly, so that a fold needs no further pass."""

    within: WithinScatter
    criterion: Criterion
    target: Target
    basis: RowBasis
    is_float32: bool = False
    """Whether `within` was summed in float32, so that Fisher's components need refining."""

    def __post_init__(self) -> None:
        self.matrix, self.means = self.basis.within(), self.basis.means
        self.max_components = min(len(self.matrix), self.within.statistics.n_rows - 1)

    @cached_property
    def scatter(self) -> ReducedScatter:
        """The scatter of all the rows, with the target in these coordinates."""
        target, size = self.target.values, len(self.matrix)
        if not self.target.is_flat and self.is_fisher:
            target = 1.0
        elif not self.target.is_flat:
            # The trace ratio's units are all 1, or 0.
            lift, lower = self.basis.axes.lift, self.basis.axes.lower
            n_parts = min(size, 1 + size * self.within.size // SLAB_ENTRIES)
            axes = np.array_split(np.eye(size), n_parts)
            target = np.vstack([lower((lift(part.T).T * target).T).T for part in axes])
            target = np.asfortranarray((target + target.T) / 2)
        return ReducedScatter(self.matrix, self.means, self.within.statistics.weights, target)

    @cached_property
    def is_resolved_in_float32(self) -> bool:
        """Whether S_W - `_FLOAT32_VARIANCE` diag(S_W) has a Cholesky factor in float32."""
        margin = _FLOAT32_VARIANCE * self.matrix.diagonal()
        return Cholesky.in_single(self.matrix, -margin) is not None

    def components(self, shrinkage: float, k: int, options: Options) -> Components:
        k = min(k, self.max_components)
        if self.is_float32:
            return self._refined_components(shrinkage, k, options)
        scatter, scale = self.scatter, 1 - shrinkage
        factor, shift = scatter.between_factor, shrinkage * scatter.target
        A = Operator(factor=factor, factor_rank=min(len(self.means) - 1, scatter.size))
        if factor.shape[1] > 2 * scatter.size:
            A = Operator(DenseMatrix(inner_products(factor.T), semidefinite=True))
        within = DenseMatrix(self.matrix, True, min(self.within.max_rank(), scatter.size))
        if isinstance(shift, np.ndarray):
            B = Operator(DenseMatrix(scale * self.matrix + shift, semidefinite=True))
        else:
            B = Operator(within, scale, shift)
        result, is_unique = solve(Problem(A, B, k, criterion=self.criterion), options)
        V = result.vectors
        of_target = matmul(V.T, np.dot(shift, V))
        of_within = (
            np.eye(k) - of_target if self.is_fisher else scale * matmul(V.T, within.apply(V))
        )
        return lifted(Components(result, of_within, of_target, is_unique), self.basis.lift)

    def split(self, split: Split, shrinkages: Array) -> ReducedSplit | None:
        """Returns the reduced split, by taking the rows that are not for training off S_W."""
        scatter, held_out = self.scatter, split.held_out
        held = self.basis.sample(held_out if isinstance(held_out, Fold) else split.mask(held_out))
        weights, counts = scatter.class_weights.copy(), self.within.statistics.counts.copy()
        within, sums = weights.sum() * self.matrix, np.zeros(self.means.shape)
        for rows, codes, row_weights in self._samples_outside(split, held):
            within -= inner_products(np.sqrt(row_weights)[:, None] * rows)
            np.add.at(sums, codes, row_weights[:, None] * rows)
            weights -= np.bincount(codes, row_weights, len(weights))
            counts -= np.bincount(codes, minlength=len(counts))
        if not (len(held.codes) and counts.any()):
            return None
        weights[counts == 0] = 0
        moves = sums / np.where(counts > 0, weights, np.inf)[:, None]
        within -= inner_products(np.sqrt(weights)[:, None] * moves)
        means = self.means - moves
        centre = weights @ means / weights.sum()
        training = ReducedScatter(within / weights.sum(), means - centre, weights, scatter.target)
        rows = held.rows + (self.means[held.codes] - centre)
        return ReducedSplit(training, rows, held.codes, held.weights)

    def least_variance(self) -> float:
        return least_pivot(self.matrix)

    def squared_norm(self) -> float:
        target = self.scatter.target
        if isinstance(target, np.ndarray):
            return squared_norm(self.within, self.target.values)
        return (frobenius(self.matrix) / target) ** 2

    def resolves(self, shrinkages: Array) -> Array:
        target, variances = self.scatter.target, self.matrix.diagonal()
        shifts = shrinkages * (
            target.diagonal().min() if isinstance(target, np.ndarray) else target
        )
        # A matrix in float32 is used only where it is known to be well conditioned.
        if self.is_float32 or shifts.min() > JITTER * variances.max():
            return shrinkages > 0
        if not (null := null_space(self.matrix)).size:
            return shrinkages > 0
        null = np.linalg.qr(null)[0]
        if self.is_fisher and not self.target.is_flat:
            variances = variances.clip(1)  # a column that is constant within classes counts too
        least = JITTER * np.einsum("j,jk,jk->", variances, null, null)
        return shifts >= min(least, shifts.max())

    def _refined_components(self, shrinkage: float, k: int, options: Options) -> Components:
        """Returns the components from the float32 matrix, refined by passes over the rows."""
        varying, options = self.basis.units > 0, replace(options, refines=True)
        found = components_on_rows(
            self.within, varying, self.criterion, shrinkage, self.target.values, k, options
        )
        return lifted(found, lambda vectors: vectors * varying[:, None])

    def _samples_outside(self, split: Split, held: Sample) -> Iterator[Sample]:
        """Yields the rows that are not for training: `held` if that is all, or else in blocks."""
        if split.unused is None or np.array_equal(split.unused, np.asarray(split.held_out)):
            yield held
            return
        step = 1 + SLAB_ENTRIES // len(self.matrix)
        for first in range(0, len(split.unused), step):
            yield self.basis.sample(split.mask(split.unused[first : first + step]))
