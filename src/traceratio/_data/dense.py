"""Rows of a NumPy array of any real type and layout."""

from functools import cached_property, partial

import numpy as np

from .. import _threads
from .._core.sweeps import DenseSweeps, subtract_symmetrised
from .._typing import Array
from .local import LocalRows
from .statistics import ClassStatistics
from .storage import Storage

# Wider blocks are faster by GEMM on packed panels.
_WIDEST_FUSED = 40
# Rows are grouped by class only within windows of this size, so that a file is read in order.
_WINDOW_BYTES = 1 << 23
# The column kernel takes rows in multiples of this.
_COLUMN_UNIT = 16
# Summing bytes in single precision repays taking the class means out afterwards from these sizes.
_BYTE_GRAM_COLUMNS = 64
_BYTE_GRAM_CLASS_ROWS = 32


class DenseRows(LocalRows):
    may_be_copied = True

    @property
    def storage(self) -> Storage:
        n_rows, size = len(self.active), self.n_features
        return Storage("dense", n_rows, size, n_rows * size, is_bytes=self.X.itemsize == 1)

    def statistics(self) -> ClassStatistics:
        counts, weights = self.class_sizes()
        # One pass, about a row of each class: nothing cancels, and constants come out exactly.
        members = np.zeros(self.n_classes, np.intp)
        if self.weights is None:
            members[self.codes] = self.active
        else:
            lightest_first = np.argsort(self.weights, kind="stable")
            members[self.codes[lightest_first]] = lightest_first
        origins = np.zeros((self.n_classes, self.n_features))
        origins[counts > 0] = self.X[members[counts > 0]]
        sums, squares = self._sweeps(origins).moments()
        with np.errstate(invalid="ignore", over="ignore"):
            shifts = sums / np.where(counts > 0, weights, 1)[:, None]
            squares = squares - np.einsum("cj,cj->j", shifts, sums)
            return ClassStatistics(counts, weights, origins + shifts, squares, self.precision)

    def product(self, block: Array, about: ClassStatistics) -> Array:
        sweeps = self._sweeps(about.means)
        if block.shape[1] <= _WIDEST_FUSED:
            if sweeps.contiguous_rows:
                return sweeps.row_product(block)
            if sweeps.contiguous_columns and about.near_common_mean:
                product = self._column_product(sweeps, block, about)
                # That kernel also reads rows of weight zero, which may hold anything.
                if np.isfinite(product).all():
                    return product
        return sweeps.panel_product(block)

    def gram(self, about: ClassStatistics) -> Array:
        if (
            self.X.itemsize == 1
            and self.weights is None
            and self.n_features >= _BYTE_GRAM_COLUMNS
            and len(self.X) >= _BYTE_GRAM_CLASS_ROWS * self.n_classes
        ):
            return self._symmetric_gram(partial(self._byte_gram, about))
        return self._symmetric_gram(self._sweeps(about.means, self.active).gram)

    def rough_gram(self, about: ClassStatistics) -> Array:
        sweeps = self._sweeps(about.means, self.active)
        return self._symmetric_gram(partial(sweeps.rough_gram, *_typical_sizes(about)))

    def fourth_moment(self, scale: Array, about: ClassStatistics) -> float:
        return self._sweeps(about.means, self.active).fourth_moment(scale)

    def sample(self, count: int, draw: int, about: ClassStatistics) -> Array:
        chosen = self.active
        if count < len(chosen):
            # A fixed shuffle rather than a stride, which could fall in step with the data.
            shuffled = np.random.default_rng(0).permutation(chosen)
            chosen = np.sort(shuffled[draw * count : (draw + 1) * count])
        rows = self._sweeps(about.means, chosen).copy()
        weights = np.ones(len(chosen)) if self.weights is None else self.weights[chosen]
        rows *= np.sqrt(weights / weights.sum())[:, None]
        return rows

    def centred(self, about: ClassStatistics) -> tuple[Array, Array, Array]:
        return self._sweeps(about.means, self.active).copy(), *self._active_labels()

    def scores(self, block: Array, centre: Array) -> Array:
        sweeps = self._unlabelled_sweeps(centre)
        # Each score ends in a sum across a register, which only long rows repay for wide blocks.
        if sweeps.contiguous_rows and block.shape[1] <= np.clip(self.n_features // 12, 16, 64):
            return sweeps.row_scores(block)
        return sweeps.panel_scores(block)

    def combination(self, scores: Array, centre: Array) -> Array:
        return self._unlabelled_sweeps(centre).combination(scores)

    @cached_property
    def _order(self) -> Array:
        """Class by class, so that the rows of a group share one mean; if rows are contiguous."""
        if self.X.strides[1] != self.X.itemsize:
            return self.active
        window = max(_WINDOW_BYTES // (self.n_features * self.X.itemsize), 64 * self.n_classes)
        keys = self.active // window * self.n_classes + self.codes[self.active]
        keys = keys.astype(np.min_scalar_type(keys.max(initial=0)))  # short keys sort by radix
        return self.active[np.argsort(keys, kind="stable")]

    def _sweeps(self, centres: Array, order: Array | None = None) -> DenseSweeps:
        order = self._order if order is None else order
        return DenseSweeps(self.X, order, self.codes, self.weights, centres, _threads.count())

    def _unlabelled_sweeps(self, centre: Array) -> DenseSweeps:
        codes = np.zeros_like(self.codes)
        return DenseSweeps(self.X, self.active, codes, None, centre[None], _threads.count())

    def _byte_gram(self, about: ClassStatistics, threads: int) -> Array:
        """Exact about the middle of the type's range, and then about the rounded class means.

        Whole numbers vary by at least their mean's fraction, so the last step loses at most a bit.
        """
        middle = np.full_like(about.means, 128 if self.X.dtype.kind == "u" else 0)
        whole, counts = about.means.round(), self.class_sizes()[0][:, None]
        sums = self._sweeps(whole).moments()[0]
        gram = self._sweeps(middle, self.active).byte_gram(threads)
        shift, fraction = whole - middle, about.means - whole
        for step, midway in ((shift, counts / 2 * shift), (fraction, -counts / 2 * fraction)):
            subtract_symmetrised(gram, sums + midway, np.ascontiguousarray(step))
        return gram

    def _column_product(self, sweeps: DenseSweeps, block: Array, about: ClassStatistics) -> Array:
        offsets = about.means - about.mean
        product, totals = sweeps.column_product(block, about.mean, _threads.matmul(offsets, block))
        left_over = self.active[self.active >= len(self.codes) // _COLUMN_UNIT * _COLUMN_UNIT]
        product += self._sweeps(about.means, left_over).panel_product(block)
        return product - _threads.matmul(offsets.T, totals)


def _typical_sizes(about: ClassStatistics) -> tuple[Array, float]:
    """Of d in each column, as a power of two so that scaling is exact, and of a row's weight."""
    spreads = np.sqrt(np.abs(about.squares)) / np.sqrt(about.total_weight)
    return np.ldexp(1.0, np.frexp(spreads)[1]), about.total_weight / about.counts.sum()
