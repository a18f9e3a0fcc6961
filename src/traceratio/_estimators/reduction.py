"""The one reduction: labelled rows as a small S_W and class means, by the smaller Gram matrix.

Its coordinates are orthonormal once each column is multiplied by its entry of `units`. A column
whose entry is zero is left out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .. import _threads
from .._data import ClassStatistics, Rows
from .._data.rows import Fold
from .._linalg import EPS, Array, inner_products
from .._span import span_of

# Up to this ratio of variances, rounding in the largest leaves the smallest several digits.
_GRADED_RANGE = 1e9


class Sample(NamedTuple):
    """Rows less their class means, with their classes' codes and their weights."""

    rows: Array
    codes: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Reduction:
    within: Array
    means: Array
    """Less the overall mean, a class a row."""
    class_weights: Array
    lift: Callable[[Array], Array]
    """From vectors in these coordinates to weights for the columns of X."""
    sample: Callable[[Fold | None], Sample]
    """The rows that a fold holds out, or all of them."""

    @property
    def size(self) -> int:
        return len(self.within)

    @property
    def between_factor(self) -> Array:
        return self.means.T * np.sqrt(self.class_weights / self.class_weights.sum())

    def graded_order(self) -> Array | None:
        """The coordinates by falling variance, if small eigenvalues would be lost in any other."""
        variances = self.within.diagonal()
        totals = variances + np.einsum("cj,cj->j", self.means, self.means) / len(self.means)
        is_graded = variances.max() > _GRADED_RANGE * totals.min()
        return np.argsort(-variances, kind="stable") if is_graded else None

    def without(self, directions: Array) -> "Reduction":
        """On the orthogonal complement of these independent directions."""
        count = directions.shape[1]
        with _threads.blas_pool(self.size):
            # Each is reflected onto a coordinate of its own, so that no other is mixed in.
            places = scipy.linalg.lu(directions, p_indices=True)[0]
            order = np.argsort(places)
            (reflectors, scalars), _ = scipy.linalg.qr(directions[order], mode="raw")

        def reflect(side: str, transpose: str, block: Array) -> Array:
            work = 64 * max(block.shape) + 4224
            with _threads.blas_pool(self.size):
                return lapack.dormqr(side, transpose, reflectors, scalars, block, work)[0]

        def lower(rows: Array) -> Array:
            return reflect("R", "N", rows[:, order])[:, count:] if len(rows) else rows[:, count:]

        def lift(vectors: Array) -> Array:
            padded = np.vstack([np.zeros((count, vectors.shape[1])), vectors])
            return self.lift(reflect("L", "N", padded)[places])

        def sample(fold: Fold | None) -> Sample:
            held = self.sample(fold)
            return held._replace(rows=lower(held.rows))

        within = reflect("L", "T", lower(self.within)[order])[count:]
        within = np.asfortranarray((within + within.T) / 2)
        return Reduction(within, lower(self.means), self.class_weights, lift, sample)

    def less(self, held: Sample) -> tuple["Reduction", Array]:
        """That of the other rows, and the held ones less those rows' mean. No class may vanish."""
        sums = np.zeros(self.means.shape)
        np.add.at(sums, held.codes, held.weights[:, None] * held.rows)
        weights = self.class_weights - np.bincount(held.codes, held.weights, len(sums))
        moved = np.flatnonzero(weights < self.class_weights)
        roots = [np.sqrt(held.weights)[:, None] * held.rows, sums[moved]]
        roots[1] /= np.sqrt(weights[moved])[:, None]
        within = self.class_weights.sum() * self.within
        within -= inner_products(np.concatenate(roots))
        within /= weights.sum()
        means = self.means - sums / weights[:, None]
        centre = (weights / weights.sum()) @ means
        rest = replace(self, within=within, means=means - centre, class_weights=weights)
        return rest, held.rows + (self.means[held.codes] - centre)


def by_columns(within: Array, rows: Rows | None, about: ClassStatistics, units: Array) -> Reduction:
    """From S_W itself. Without `rows` there is nothing to sample."""
    kept: Array | slice = slice(None) if units.all() else np.flatnonzero(units)
    scale, is_scaled = units[kept], bool((units[kept] != 1).any())

    def lower(block: Array) -> Array:
        return block[:, kept] * scale if is_scaled else block[:, kept]

    def lift(vectors: Array) -> Array:
        lifted = np.zeros((len(units), vectors.shape[1]), order="F")
        lifted[kept] = scale[:, None] * vectors
        return lifted

    def sample(fold: Fold | None) -> Sample:
        assert rows is not None
        centred, codes, weights = (rows if fold is None else rows.split(fold)[1]).centred(about)
        centred = centred[:, kept]
        return Sample(np.multiply(centred, scale, out=centred), codes, weights)

    small = lower(within.T[kept]).T
    if is_scaled:
        small *= scale
    means = lower(about.offsets)
    return Reduction(np.asfortranarray(small), means, about.weights, lift, sample)


def by_rows(rows: Rows, about: ClassStatistics, units: Array, may_copy: bool) -> Reduction:
    """From the inner products of the rows. `may_copy` allows QR where those lose too much."""
    centred, codes, weights = rows.centred_in(units, about)
    n_rows = len(codes)
    # Rounding in the class means leaves a trace in the centred rows.
    noise = 8 * EPS * np.linalg.norm(about.mean * units)
    offsets = about.offsets * units
    span = span_of(centred, offsets, max_rank=n_rows - 1, noise=noise, may_copy=may_copy)
    small, means = span.coordinates[:n_rows], span.coordinates[n_rows:]
    within = span.scatter(np.append(weights / about.total_weight, np.zeros(len(means))))

    def lift(vectors: Array) -> Array:
        return np.asfortranarray(span.lift(vectors) * units[:, None])

    def sample(fold: Fold | None) -> Sample:
        held = slice(None) if fold is None else fold.holds(codes)
        return Sample(small[held], codes[held], weights[held])

    return Reduction(within, means, about.weights, lift, sample)
