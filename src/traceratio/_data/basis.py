"""Coordinates for the directions in which the rows vary.

The other directions are *null*. They cost nothing in a ratio's denominator, so the trace ratio is
drawn to them, and a fit has to leave them out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from .._linalg import EPS, Array, inner_products
from .._linalg.coordinates import Coordinates, Features, complement_of
from .._linalg.factorisations import Cholesky
from .._linalg.null_space import is_clearly_definite, null_space
from .._linalg.span import Part, span_of
from .._runtime import resources, threads
from .._runtime.threads import matmul
from .rows import Fold, Rows
from .statistics import ClassStatistics

ROW_COPIES = 3
"""Centring, weighting or factorising dense rows holds up to this many arrays of their size."""

# Arithmetic in float32 before the fit, such as centring the rows, can leave a null direction with
# up to `_COMPUTED_NOISE` of its columns' variance. It counts as noise only if it lies below a gap
# in the spectrum, where the next share is over `_NOISE_GAP` times as large.
_COMPUTED_NOISE, _NOISE_GAP = 1e-4, 30
# Class means differ by chance alone while their F statistic is below this.
_CHANCE = 10


class Sample(NamedTuple):
    """Rows less their class means, on a `RowBasis`'s axes, with their codes and weights."""

    rows: Array
    codes: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class RowBasis:
    """Orthonormal `axes` for the rows of X diag(units). A column whose unit is zero is dropped."""

    statistics: ClassStatistics
    units: Array
    axes: Coordinates
    within: Callable[[], Array]
    """Returns S_W on the axes, which it forms only once."""
    means: Array
    """The class means less the overall mean, on the axes."""
    sample: Callable[[Fold | Array | None], Sample]
    """Returns the rows of a fold or a mask, or all of them, on the axes."""
    removed: Array | None = None
    """An orthonormal basis, in the data's own units, of null directions that `lift` takes out."""

    @classmethod
    def of_columns(
        cls, rows: Rows | None, statistics: ClassStatistics, units: Array, within: Array
    ) -> Self:
        """Returns the basis whose axes are the columns themselves, given S_W as `within`."""
        kept = None if units.all() else np.flatnonzero(units)
        scale = units[units != 0]

        def sample(selection: Fold | Array | None) -> Sample:
            assert rows is not None
            chosen = rows
            if isinstance(selection, Fold):
                chosen = rows.split(selection)[1]
            elif selection is not None:
                chosen = rows.subset(selection)
            centred, codes, weights = chosen.centred(statistics)
            centred = centred if kept is None else centred.take(kept, axis=1)
            return Sample(np.multiply(centred, scale, out=centred), codes, weights)

        reduced, means = within.T, statistics.offsets
        if kept is not None:
            reduced, means = reduced[kept].take(kept, axis=1), means[:, kept]
        if (scale != 1).any():
            reduced, means = reduced * scale, means * scale
            reduced *= scale[:, None]
        reduced, axes = np.asfortranarray(reduced.T), Features(len(units), kept).coordinates
        return cls(statistics, units, axes, lambda: reduced, means, sample)

    @classmethod
    def of_rows(
        cls,
        rows: Rows,
        statistics: ClassStatistics,
        units: Array,
        with_means: bool,
        noise: float = 0.0,
    ) -> tuple[Self, Part]:
        """Returns a basis of the span of the centred rows, and those rows times the units.

        With `with_means` it also spans the class means; without, its `means` has no rows.
        Directions shorter than `noise` count as rounding errors. If `noise` is 0, a bound on the
        rounding in the overall mean takes its place.
        """
        centred, codes, weights = rows.centred_in(units, statistics)
        n_rows, offsets = len(codes), [statistics.offsets * units] if with_means else []
        varies = (statistics.total_variances if with_means else statistics.within_variances) > 0
        noise = noise or 8 * EPS * float(np.linalg.norm(statistics.mean * units * varies))
        max_rank = n_rows - (1 if with_means else statistics.n_classes)
        # QR, which ill-conditioned rows need, holds dense copies of them.
        n_bytes = 8 * ROW_COPIES * n_rows * len(units)
        may_copy = resources.fits_in_memory(n_bytes, resources.OPTIONAL_SHARE)
        span = span_of(centred, *offsets, max_rank=max_rank, noise=noise, may_copy=may_copy)
        small, means = span.coordinates[:n_rows], span.coordinates[n_rows:]
        shares = np.append(weights / statistics.total_weight, np.zeros(len(means)))

        def sample(selection: Fold | Array | None) -> Sample:
            held: Array | slice = slice(None)
            if isinstance(selection, Fold):
                held = selection.holds(codes)
            elif selection is not None:
                held = selection[rows.labels()[1] > 0]
            return Sample(small[held], codes[held], weights[held])

        within = cache(lambda: span.scatter(shares))
        return cls(statistics, units, span, within, means, sample), centred

    def lift(self, vectors: Array) -> Array:
        """Returns vectors on the axes as weights for the columns of X."""
        whole = np.multiply(self.axes.lift(vectors), self.units[:, None], order="F")
        if self.removed is not None:
            whole -= matmul(self.removed, matmul(self.removed.T, whole))
        return whole

    def without_null_directions(self, counted: Array | None) -> Self:
        """Returns a basis of columns without the directions in which S_W + S_B vanishes.

        If `counted` marks some classes, only differences among their means count toward S_B.
        """
        if counted is None and is_clearly_definite(self.within()):
            return self
        noise = (self.statistics.rounding_variances * self.units**2)[self.units > 0]
        return self._without(null_space(self._total_scatter(counted), noise))

    def without_noise_directions(self) -> Self:
        """Returns the basis without the directions that look like noise from float32 arithmetic.

        These are eigenvectors of S_W + S_B at unit diagonal, with eigenvalues below
        `_COMPUTED_NOISE` and below a gap, along which the class means differ only by chance.
        """
        total, statistics = self._total_scatter(None), self.statistics
        if Cholesky.in_double(total, -_COMPUTED_NOISE * total.diagonal()):
            return self
        scale = 1 / np.sqrt(total.diagonal())[:, None]
        with threads.blas_pool(len(total)):
            shares, axes = scipy.linalg.eigh(
                total * scale * scale.T, subset_by_value=(-np.inf, _NOISE_GAP * _COMPUTED_NOISE)
            )
        following = np.append(shares[1:], np.inf)
        gaps = np.flatnonzero((shares < _COMPUTED_NOISE) & (following > _NOISE_GAP * shares))
        axes = scale * axes[:, : gaps[0] + 1 if len(gaps) else 0]
        between = statistics.weights @ np.square(self.means @ axes) / (statistics.n_classes - 1)
        within = np.einsum("jk,jk->k", axes, self.within() @ axes)
        by_chance = _CHANCE * within * statistics.total_weight / statistics.n_cases
        return self._without(axes[:, between < by_chance])

    def _total_scatter(self, counted: Array | None) -> Array:
        """Returns S_W + c S_B, with c <= 1 such that c S_B[j, j] <= S_W[j, j] where S_W[j, j] > 0.

        The factor keeps S_W from being lost to rounding when classes are far apart. If `counted`
        marks classes and S_W is not zero, their means' scatter about the first one's replaces S_B.
        """
        means, weights, within = self.means, self.statistics.weights, self.within()
        factor = means * np.sqrt(weights / weights.sum())[:, None]
        if counted is not None and within.any():
            factor = means[counted] - means[counted.argmax()]
        total = inner_products(factor)
        spread = (within.diagonal() > 0) & (total.diagonal() > 0)
        total *= (within.diagonal()[spread] / total.diagonal()[spread]).min(initial=1)
        total += within
        return total

    def _without(self, directions: Array) -> Self:
        """Returns the basis for the orthogonal complement of these independent directions."""
        if not directions.size:
            return self
        complement = complement_of(directions)
        within, means = complement.compress(self.within()), complement.lower(self.means.T).T

        def sample(selection: Fold | Array | None) -> Sample:
            held = self.sample(selection)
            return held._replace(rows=complement.lower(held.rows.T).T)

        # Rescaled to the data's own units, a vector on the new axes would have a null part again.
        is_scaled = (self.units[self.units > 0] != 1).any()
        removed = np.linalg.qr(self.lift(directions))[0] if is_scaled else None
        axes = self.axes.then(complement)
        return type(self)(self.statistics, self.units, axes, lambda: within, means, sample, removed)
