"""The reduction through the smaller Gram matrix: X'X for tall data, and XX' for wide data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._api.solve import solve
from ..._core.canonical import fix_signs
from ..._data.rows import Fold
from ..._linalg import EPS, SLAB_ENTRIES, Array, frobenius, inner_products
from ..._linalg.coordinates import Coordinates, complement_of, scaling
from ..._linalg.factorisations import JITTER, least_pivot
from ..._linalg.null_space import null_space
from ..._linalg.span import span_of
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


class Sample(NamedTuple):
    """Reduced rows less their class means, with their classes' codes and their weights."""

    rows: Array
    codes: Array
    weights: Array


@dataclass(eq=False)
class GramReduction(Reduction):
    """All the rows in coordinates that hold them exactly, so that a fold needs no further pass."""

    within: WithinScatter
    criterion: Criterion
    target: Target
    matrix: Array
    """S_W in these coordinates."""
    means: Array
    coordinates: Coordinates
    """Its `lift` takes vectors to weights for the columns of X."""
    sample: Callable[[Fold | Array | None], Sample]
    """Returns the rows of a fold or a mask, or all of them."""
    is_float32: bool = False
    """Whether `within` was summed in float32, so that Fisher's components need refining."""

    def __post_init__(self) -> None:
        self.max_components = min(len(self.matrix), self.within.statistics.n_rows - 1)

    @cached_property
    def scatter(self) -> ReducedScatter:
        """The scatter of all the rows, with the target in these coordinates."""
        target, size = self.target.values, len(self.matrix)
        if not self.target.is_flat and self.is_fisher:
            target = 1.0
        elif not self.target.is_flat:
            lift, lower = self.coordinates.lift, self.coordinates.lower
            n_parts = min(size, 1 + size * self.within.size // SLAB_ENTRIES)
            axes = np.array_split(np.eye(size), n_parts)
            target = np.vstack([lower((lift(part.T).T * target).T).T for part in axes])
            target = np.asfortranarray((target + target.T) / 2)
        return ReducedScatter(self.matrix, self.means, self.within.statistics.weights, target)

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
        vectors = self.coordinates.lift(result.vectors)
        V = result.vectors * fix_signs(vectors)
        target_part = matmul(V.T, np.dot(shift, V))
        within_part = (
            np.eye(k) - target_part if self.is_fisher else scale * matmul(V.T, within.apply(V))
        )
        return Components(replace(result, vectors=vectors), within_part, target_part, is_unique)

    def split(self, split: Split, shrinkages: Array) -> ReducedSplit | None:
        """Returns the reduced split, by taking the rows that are not for training off S_W."""
        scatter, held_out = self.scatter, split.held_out
        held = self.sample(held_out if isinstance(held_out, Fold) else split.mask(held_out))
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

    def without(self, directions: Array) -> "GramReduction":
        """Returns the reduction on the orthogonal complement of these independent directions."""
        complement = complement_of(directions)
        both = self.coordinates.then(complement)
        # In the data's own units, standardised vectors would keep a part that adds to no score.
        is_standardised = self.is_fisher and not self.target.is_flat
        to_remove = directions if is_standardised else directions[:, :0]
        null_basis = np.linalg.qr(self.coordinates.lift(to_remove))[0]

        def rotate(rows: Array) -> Array:
            return complement.lower(rows.T).T

        def lift(vectors: Array) -> Array:
            whole = both.lift(vectors)
            return whole - matmul(null_basis, matmul(null_basis.T, whole))

        def sample(selection: Fold | Array | None) -> Sample:
            held = self.sample(selection)
            return held._replace(rows=rotate(held.rows))

        return replace(
            self,
            matrix=complement.compress(self.matrix),
            means=rotate(self.means),
            coordinates=Coordinates(lift, both.lower),
            sample=sample,
        )

    def _refined_components(self, shrinkage: float, k: int, options: Options) -> Components:
        """Returns the components from the float32 matrix, made exact by passes over the rows."""
        varying, options = (
            self.within.statistics.total_variances > 0,
            replace(options, refines=True),
        )
        found = components_on_rows(
            self.within, varying, self.criterion, shrinkage, self.target.values, k, options
        )
        return lifted(found, lambda vectors: vectors * varying[:, None])

    def _samples_outside(self, split: Split, held: Sample) -> Iterator[Sample]:
        """Yields the rows that are not for training, a few megabytes at a time."""
        if split.unused is None or np.array_equal(split.unused, np.asarray(split.held_out)):
            yield held
            return
        step = 1 + SLAB_ENTRIES // len(self.matrix)
        for first in range(0, len(split.unused), step):
            yield self.sample(split.mask(split.unused[first : first + step]))


def by_columns(
    matrix: Array, within: WithinScatter, criterion: Criterion, target: Target, units: Array
) -> GramReduction:
    """Reduces to the columns times their units, given S_W as `matrix`. A unit of zero drops one."""
    kept: Array | slice = slice(None) if units.all() else np.flatnonzero(units)
    scale, is_scaled = units[kept], bool((units[kept] != 1).any())

    def sample(selection: Fold | Array | None) -> Sample:
        """Returns the rows of a fold or a mask, or all of them, in these coordinates."""
        rows = within.rows
        assert rows is not None
        if selection is not None:
            rows = (
                rows.split(selection)[1] if isinstance(selection, Fold) else rows.subset(selection)
            )
        centred, codes, weights = rows.centred(within.statistics)
        centred = centred[:, kept]
        return Sample(np.multiply(centred, scale, out=centred), codes, weights)

    reduced, means = matrix.T[kept][:, kept], within.statistics.offsets[:, kept]
    if is_scaled:
        reduced, means = reduced * scale, means * scale
        reduced *= scale[:, None]
    return GramReduction(
        within, criterion, target, np.asfortranarray(reduced.T), means, scaling(units), sample
    )


def by_rows(
    within: WithinScatter, criterion: Criterion, target: Target, units: Array, may_copy: bool
) -> GramReduction:
    """Reduces to the span of the rows. `may_copy` allows QR where a Gram matrix loses too much."""
    rows, statistics = within.rows, within.statistics
    assert rows is not None
    centred, codes, weights = rows.centred_in(units, statistics)
    n_rows = len(codes)
    # Rounding in the class means leaves a trace in the centred rows.
    noise = 8 * EPS * np.linalg.norm(statistics.mean * units)
    offsets = statistics.offsets * units
    span = span_of(centred, offsets, max_rank=n_rows - 1, noise=noise, may_copy=may_copy)
    small, means = span.coordinates[:n_rows], span.coordinates[n_rows:]
    reduced = span.scatter(np.append(weights / statistics.total_weight, np.zeros(len(means))))

    # The rows keep their dropped columns, as zeros.
    divisors = np.where(units > 0, units, np.inf)[:, None]
    coordinates = Coordinates(
        lambda block: np.asfortranarray(block * units[:, None]), lambda block: block / divisors
    ).then(span)

    def sample(selection: Fold | Array | None) -> Sample:
        held: Array | slice = slice(None)
        if isinstance(selection, Fold):
            held = selection.holds(codes)
        elif selection is not None:
            held = selection[rows.labels()[1] > 0]
        return Sample(small[held], codes[held], weights[held])

    return GramReduction(within, criterion, target, reduced, means, coordinates, sample)
